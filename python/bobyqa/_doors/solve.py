"""The one path from the arguments of `minimize` or `least_squares` to a result."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from .._extension import core
from .._input.bounds import Reading
from .._input.checks import arguments_for, exception_types, optional_callable
from .._input.names import NamedStart, Names
from .._input.problem import Problem, errordef_of
from .._input.reader import SETTINGS, read_problem
from .._objective.recognise import as_objective, objective_for, with_jacobian
from .._portable import Namer
from .._report.present import present
from .._run.drive import as_iteration_callback, drive
from .._run.engine import FIT, PLAIN, Engine

if TYPE_CHECKING:
    from .._objective.python import PythonObjective
    from .._report.result import Result

_UNNAMED = Names()


def solve(given: dict[str, Any], defaults: dict[str, Any], is_fit: bool = False) -> Result:
    """Takes the arguments by name. Each stage below hands on those that it does not know, or declines
    them, so that none can be dropped unread."""
    fun, args, catch, m = given.pop("fun"), given.pop("args"), exception_types(given.pop("catch")), given.pop("m", None)
    args = arguments_for(fun, args, 1, is_fit)
    given |= given.pop("options")
    reading = Reading.SIDES if is_fit else Reading.PAIRS
    if (budget := given.pop("budget")) is not None:
        from .box import search_box

        return search_box(fun, budget, given | {"args": args, "catch": catch, "m": m}, is_fit, reading)
    jac, sparsity = given.pop("jac", None), given.pop("jac_sparsity", None)
    names, entries = _plain_start(given["x0"])
    is_plain = jac is None and sparsity is None and entries is not None
    if is_plain and (handle := core.start_plain(given | {"x0": entries}, defaults, FIT if is_fit else PLAIN)):
        engine, namer = Engine(handle, None, is_fit), Namer(names.labels) if names.labels else None
        objective = as_objective("fun", fun, args, catch, is_fit, m, namer if names.is_dict else None)
        is_open = given["bounds"] is None and given["lower"] is None and given["upper"] is None
        box = None if is_open else core.box(handle, engine.n)
        errordef = errordef_of(given)
        result = drive(engine, objective.drive, None, None, lambda result: present(result, namer, box, 1, 0, errordef))
    else:
        stated = {name: given.pop(name) for name in ("x0", "bounds", "lower", "upper", *SETTINGS) if name in given}
        problem = with_jacobian(read_problem(**stated, least_squares=is_fit, reading=reading), jac, sparsity, args)
        objective = objective_for(problem, fun, args, catch, m)
        result = _watch(problem, objective, defaults, **given)
    if objective.cause and not result["success"]:
        result["message"] += f" The last evaluation to fail did so with {objective.cause}"
    return result


def _plain_start(x0: Any) -> tuple[Names, Any]:
    """With None for its entries, unless any names are plain ones."""
    if type(x0) is not dict and type(x0) is not NamedStart:
        return _UNNAMED, x0
    names, entries = (Names(tuple(x0), True), [*x0.values()]) if type(x0) is dict else x0[:2]
    is_plain = not names.shapes and all(type(label) is str and label.isidentifier() for label in names.labels)
    return names, entries if is_plain else None


def _watch(
    problem: Problem, objective: PythonObjective, defaults: dict[str, Any], monitor: Any, callback: Any, **keeping: Any
) -> Result:
    from .._run.choose import begin_run
    from .._run.plan import Plan

    optional_callable("monitor", monitor)
    each_iteration = None if callback is None else as_iteration_callback(callback)
    shown_as, reports = problem.presenter(), (callback is not None, monitor is not None)
    if any(value is not defaults[name] for name, value in keeping.items()):
        from .keeping import run_session

        return run_session(problem, objective, monitor, each_iteration, shown_as, **keeping)
    run = begin_run(Plan.of(problem, reports=reports))
    if isinstance(run, Engine):
        return drive(run, objective.drive, monitor, each_iteration, shown_as)
    return drive(run, partial(_serve, objective), monitor, each_iteration, shown_as)


def _serve(objective: PythonObjective, run: Any) -> None:
    """By the objective's own loop, while the search is only a run of the core."""
    if not run.lend_to(objective.drive) and (asked := run.ask()) is not None:
        run.tell(asked[0], run.ledger.check(objective.value_at(asked[1])))
