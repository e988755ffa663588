"""The one path from the arguments of `minimize` or `least_squares` to a result."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from .._extension import core
from .._input.bounds import Reading
from .._input.checks import arguments_for, exception_types, optional_callable
from .._input.problem import SETTINGS, Problem, read_problem
from .._objective.recognise import as_objective, objective_for
from .._report.present import present
from .._run.drive import as_iteration_callback, drive
from .._run.engine import FIT, PLAIN, Engine

if TYPE_CHECKING:
    from .._objective.python import PythonObjective
    from .._report.result import Result


def solve(given: dict[str, Any], defaults: dict[str, Any], is_fit: bool = False) -> Result:
    """Takes the arguments by name. Each stage below hands on those that it does not know, or declines
    them, so that none can be dropped unread."""
    fun, args, catch, m = given.pop("fun"), given.pop("args"), exception_types(given.pop("catch")), given.pop("m", None)
    args = arguments_for(fun, args, 1, is_fit)
    given |= given.pop("options")
    is_plain = not is_fit or given["bounds"] is None
    if is_plain and (handle := core.start_plain(given, defaults, FIT if is_fit else PLAIN)):
        engine, objective = Engine(handle, None, is_fit), as_objective("fun", fun, args, catch, is_fit, m)
        result = drive(engine, objective.drive, None, None, present)
    else:
        stated = {name: given.pop(name) for name in ("x0", "bounds", "lower", "upper", *SETTINGS) if name in given}
        problem = read_problem(**stated, least_squares=is_fit, reading=Reading.SIDES if is_fit else Reading.PAIRS)
        objective = objective_for(problem, fun, args, catch, m)
        result = _watch(problem, objective, defaults, **given)
    if objective.cause and not result["success"]:
        result["message"] += f" The last evaluation to fail did so with {objective.cause}"
    return result


def _watch(
    problem: Problem, objective: PythonObjective, defaults: dict[str, Any], monitor: Any, callback: Any, **keeping: Any
) -> Result:
    optional_callable("monitor", monitor)
    each_iteration = None if callback is None else as_iteration_callback(callback)
    shown_as = partial(present, names=problem.names)
    if not problem.log and all(value is defaults[name] for name, value in keeping.items()):
        engine = Engine.of(problem, callback is not None, monitor is not None)
        return drive(engine, objective.drive, monitor, each_iteration, shown_as)

    from .keeping import run_session

    return run_session(problem, objective, monitor, each_iteration, shown_as, **keeping)
