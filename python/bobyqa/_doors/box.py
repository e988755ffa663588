"""A search of the whole box: how its arguments are read, and the search within a budget."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._input.checks import arguments_for, count, exception_types, flag, optional_callable
from .._input.names import NamedStart, Names
from .._input.problem import Problem
from .._input.reader import SETTINGS, read_problem
from .._input.space import RESTRICTIONS
from .._input.starts import Spread, read_starts
from .._objective.recognise import objective_for, with_jacobian
from .._report.minima import Ruler, distinct_minima
from .._run.drive import as_iteration_callback
from .keeping import run_session

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._input.bounds import Reading
    from .._objective.python import PythonObjective
    from .._report.result import Result
    from .types import Objective


class Box(NamedTuple):
    spread: Spread
    problem: Problem
    objective: PythonObjective
    each_iteration: Callable[..., Any] | None
    ruler: Ruler
    names: Names
    #: What each run is given in place of the user's own.
    settings: dict[str, Any]


def read_box(
    fun: Objective, budget: int | None, given: dict[str, Any], is_fit: bool, reading: Reading, starts: Any, seed: Any
) -> Box:
    """Everything is checked here, once, so that a slip is not reported as many failed runs."""
    sides = given["bounds"], given["lower"], given["upper"]
    restrictions = {name: given.get(name) for name in RESTRICTIONS}
    spread, space, (names, first, low, high) = read_starts(
        sides, given["x0"], starts, seed, budget, reading, **restrictions
    )
    own: dict[str, Any] = {}
    if space.ties:  # which lmfit's start may have held
        own["tied"] = {tie.key: tie.function for tie in space.ties}
    for tie in space.ties:
        for i, *limits in zip(tie.places, tie.lower, tie.upper, strict=True):
            low[i], high[i] = limits
    half_width = spread.box[1] / 2 - spread.box[0] / 2
    if budget is None and spread.scouts_too and all(given.get(name) is None for name in ("rhobeg", "rhoend", "log")):
        own["rhobeg"] = np.maximum(half_width / 5, 5e-324)  # a scattered start says nothing about scale
    stated = {name: value for name, value in (given | own).items() if name in SETTINGS}
    problem = read_problem(NamedStart(names, first, True), None, low, high, least_squares=is_fit, **stated)
    optional_callable("monitor", given.get("monitor"))
    each_iteration = None if given.get("callback") is None else as_iteration_callback(given["callback"])
    args = arguments_for(fun, given["args"], 1, is_fit)
    problem = with_jacobian(problem, given.get("jac"), given.get("jac_sparsity"), args)
    objective = objective_for(problem, fun, args, exception_types(given.get("catch", ())), given.get("m"))
    ruler = Ruler(half_width, space.log, [*space.choices])
    return Box(
        spread, problem, objective, each_iteration, ruler, names, own | {"args": args, "lower": low, "upper": high}
    )


def search_box(
    fun: Objective,
    budget: Any,
    given: dict[str, Any],
    is_fit: bool,
    reading: Reading,
    starts: Any = None,
    seed: Any = None,
) -> Result:
    """`given` has the arguments of `minimize` or `least_squares`."""
    budget = count("budget", budget)
    spread, problem, objective, each_iteration, ruler, *_ = read_box(fun, budget, given, is_fit, reading, starts, seed)
    present = problem.presenter()

    def shown_as(result: Result) -> Result:
        if "runs" in result:
            result["runs"] = list(map(present, result.runs))
            result["minima"] = distinct_minima(result.runs, ruler)
        return present(result)

    names = "noisy", "asynchronous", "timeout", "history", "journal", "known", "workers"
    keeping: dict[str, Any] = {name: given.get(name) for name in names}
    keeping |= {"progress": flag("progress", given["progress"]), "recheck": given.get("recheck", True)}
    if keeping["noisy"]:
        problem = problem.with_options(maxfev=budget)
    result = run_session(problem, objective, given.get("monitor"), each_iteration, shown_as, spread, **keeping)
    if objective.cause:
        result["message"] += f" {result.nfail} evaluations failed, the last with {objective.cause}"
    return result
