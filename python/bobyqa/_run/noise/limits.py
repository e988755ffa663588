"""The constraints of a noisy search, as it has sampled them; and the small problems that its steps solve on models."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._input.constraints import Block, Limits
from ..._input.reader import read_problem
from ..._objective.python import PythonObjective
from ..._report.history import Value
from ..drive import drive
from ..engine import Engine

if TYPE_CHECKING:
    from collections.abc import Callable

    from ..._report.result import Result
    from ..._types import Array


class Sampled(NamedTuple):
    """A column for each constraint that may matter."""

    #: A row for each evaluation; and the mean of those at the centre.
    values: Array
    level: Array
    lower: Array
    upper: Array
    #: The multipliers that the values of the Lagrangian were made with.
    prices: Array


def minimise(
    fun: Callable[[Array], float],
    start: Array,
    box: tuple[Array, Array],
    steps: Array,
    limited: tuple[Callable[[Array], Array], Array, Array] | None = None,
) -> Result:
    """A function that costs nothing to evaluate. `limited` has its constraints, and their lower and upper limits."""
    problem = read_problem(start, None, *box, rhobeg=steps, rhoend=steps * 1e-4, maxfev=50 * (start.size + 1))
    if limited is None:
        return drive(Engine.of(problem), PythonObjective(fun, (), (), False).drive, None)
    outputs, lower, upper = limited
    engine = Engine.of(problem._replace(limits=Limits([Block("outputs", lower.tolist(), upper.tolist())])))
    while asked := engine.ask():
        engine.tell(asked[0], Value(fun(asked[1]), None, outputs(asked[1]), (lower.size,)))
    return engine.summary()


def project(point: Array, rows: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The nearest u with lower <= rows @ u <= upper, or else the least infeasible; and the multipliers for half the
    square of the distance. The move lies in the span of the rows, so the problem has no more variables than rows."""
    lengths = np.linalg.norm(rows, axis=1)
    lengths, multipliers = np.where(lengths > 0, lengths, np.inf), np.zeros(len(rows))
    low, high = ((side - rows @ point) / lengths for side in (lower, upper))
    low, high = np.nan_to_num(low, nan=-np.inf, neginf=-np.inf), np.nan_to_num(high, nan=np.inf, posinf=np.inf)
    if not (gap := max(low.max(initial=0), -high.min(initial=0))) > 0:
        return point, multipliers
    near = np.flatnonzero((np.maximum(low, -high) > -30 * gap) & (lengths < np.inf))
    basis, triangle = np.linalg.qr((rows[near] / lengths[near, None]).T)
    size = np.ones(len(triangle))
    limited = (lambda w: w @ triangle), low[near] / gap, high[near] / gap
    found = minimise(lambda w: float(w @ w) / 2, 0 * size, (-100 * size, 100 * size), size, limited)
    multipliers[near] = np.nan_to_num(found.multipliers) * gap / lengths[near] * found.feasible
    return point + gap * basis @ found.x, multipliers
