"""States a problem to the core, which returns a handle on a run or on a ledger."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._extension import core
from .._input.options import LISTS, by_id

if TYPE_CHECKING:
    from .._input.problem import Problem
    from .._types import Array

NO_OUTPUTS = np.zeros(1)  # f2py takes no empty array


def lists_of(problem: Problem) -> dict[str, Array | None]:
    """The options of the core that are lists."""
    space, n = problem.space, len(problem.x0)
    forms = None
    if space.choices:
        forms = [entry for i in range(n) for entry in (space.choices[i].form() if i in space.choices else [0])]
    lists = (
        problem.options["counts"],
        problem.options["intervals"],
        np.isin(range(n), space.log) if space.log else None,
        forms,
    )
    return {name: None if part is None else np.asarray(part, float) for name, part in zip(LISTS, lists, strict=True)}


def start(problem: Problem, iterations: bool = False, resolutions: bool = False, workers: int = 1) -> int:
    """The handle of a new run. `iterations` and `resolutions` ask for the requests ITERATION and MONITOR."""
    rows, limits = NO_OUTPUTS, problem.limits
    keep: list[bool] = []
    if limits:
        matrix, lower, upper, keep = limits.linear_rows(len(problem.x0))
        rows = np.r_[lower, upper, matrix.ravel(), 0]
    lists = lists_of(problem)
    options = (
        problem.options
        | lists
        | {
            "least_squares": problem.least_squares,
            "constrained": bool(limits),
            "workers": workers,
        }
    )
    options |= {"report_iterations": iterations, "report_resolutions": resolutions}
    vectors = problem.x0, problem.lower, problem.upper, problem.rhobeg, problem.rhoend
    numbers = np.concatenate([*(part for part in lists.values() if part is not None), NO_OUTPUTS])
    handle = core.create(*vectors, by_id(options), len(keep), rows, [*keep, 0], numbers)
    if not handle:
        n = len(problem.free())
        npt = options["npt"] or 2 * n + 1
        raise MemoryError(
            f"no memory for {n} free variables and npt = {npt}, which need about "
            f"{8e-9 * (npt * (npt + n) + 2 * n * n):.2g} GB; fix some variables or lower npt"
        )
    return handle
