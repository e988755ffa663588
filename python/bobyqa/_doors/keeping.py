"""The rest of `minimize`, when it is to keep or spread its evaluations. Imported on first use."""

from __future__ import annotations

import os
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.checks import InputError, flag, real_residuals, shown
from .._input.names import Names, has_labels, named_start
from .._input.options import UNLIMITED
from .._report.history import UNCOSTED, History, Value, new_history
from .._report.result import attach_result, flat_names
from .._report.status import Status
from .._run.dispatch import Dispatcher, evaluate_aside
from .._run.drive import drive
from .._run.known import is_whole, with_gaps_marked
from .._run.ledger import Ledger
from .._run.plan import Plan
from .._run.recheck import Recheck
from .._run.session import Session
from .._run.workers.choose import open_pool
from .._store.header import Wanted, columns_by_name
from .._store.journal import Journal
from .._store.rows import OUTAGE, VOID, Row
from .._store.table import file_name, read_table

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._input.problem import Problem
    from .._input.starts import Spread
    from .._objective.python import PythonObjective
    from .._report.result import Result
    from .._types import Array, Monitor


def run_session(
    problem: Problem,
    objective: PythonObjective,
    monitor: Monitor | None,
    callback: Callable[[Result], object] | None,
    shown_as: Callable[[Result], Result],
    spread: Spread | None = None,
    *,
    noisy: Any,
    journal: Any,
    known: Any,
    workers: Any,
    asynchronous: Any,
    timeout: Any,
    progress: Any,
    history: Any,
    recheck: Any,
    watcher: Callable[[Array, Array], object] | None = None,
) -> Result:
    progress, history, recheck = flag("progress", progress), flag("history", history), flag("recheck", recheck)
    if flag("asynchronous", asynchronous):
        if workers is None:
            raise InputError("asynchronous is True, but there are no workers to keep busy; give workers too")
        problem = problem.with_options(asynchronous=True)
    with ExitStack() as stack:
        pool = stack.enter_context(open_pool(workers, objective.evaluate, objective.native, timeout, objective))
        plan = make_plan(problem, known, noisy, pool.size)._replace(spread=spread)
        file = None if journal is None else open_journal(journal, problem)
        if file is not None:
            stack.callback(file.close)
        accident, remark = None, ""
        if file is not None and file.rows and recheck:
            try:
                remark = _recheck(file, plan, partial(evaluate_aside, pool, objective))
            except BaseException as error:
                accident = error
        rows, ending = (file.rows, file.ending) if file else ([], None)
        reports = (callback is not None, monitor is not None) if accident is None else (False, False)
        session = Session(plan._replace(reports=reports), rows, ending, history)
        session.remark = remark
        if accident is not None:
            session.end_as({"status": Status.OUTAGE if isinstance(accident, _Down) else Status.STOPPED})
            if isinstance(accident, (_Down, StopIteration)):
                return shown_as(session.result())
            attach_result(accident, shown_as(session.result()))
            raise accident
        session.journal, session.watcher = file, watcher
        if progress:
            session.show_progress()
        dispatcher = Dispatcher(session, pool, objective)
        return drive(session, dispatcher.serve, monitor, callback, shown_as, dispatcher.settle)


class _Down(Exception):
    """The objective fails where the journal has values."""


def _recheck(journal: Journal, plan: Plan, evaluate: Callable[[list[Array]], list[Value]]) -> str:
    """If the objective has changed, the fresh values begin the journal anew. Returns what the message is to say."""
    check = Recheck(plan.problem, journal.rows, (journal.ending or {}).get("roughness", 0))
    if not check.finds_change(evaluate, plan.noisy):
        if check.is_down:
            raise _Down
        for place in check.mended_rows(evaluate):  # like the failures of an outage, they are to be tried again
            journal.rows[place], journal.ending = journal.rows[place]._replace(source=OUTAGE), None
        return ""
    count = len(journal.rows)
    begin_anew(journal, plan, [*{x.tobytes(): (x, value) for x, value in check.fresh}.values()])
    return (
        f"The objective has changed since {os.path.basename(journal.name)} was written, so its first {count} rows "
        "answer nothing."
    )


def begin_anew(journal: Journal, plan: Plan, fresh: list[tuple[Array, Value]], source: str = "") -> None:
    """With these evaluations of a new objective. The earlier rows stay in the file."""
    ledger, settings = Ledger.open(plan.problem), plan.settings()
    run = max((row.run for row in journal.rows), default=0) + 1
    values = [ledger.check(value) for _, value in fresh]
    begins: Any = {"changed": 1, "residuals": max(0 if v.residuals is None else v.residuals.size for v in values)}
    begins |= {"maximize": 1} if plan.problem.sign < 0 else {}
    journal.rows[:], journal.ending = [row._replace(source=VOID) for row in journal.rows], None
    for (x, _), value in zip(fresh, values, strict=True):
        violation = ledger.violation(x, value) if plan.problem.limits and np.isfinite(value.fun) else None
        journal.append(Row(x, value, run, settings, None, source, violation, begins))
        begins = None


def open_journal(path: Any, problem: Problem) -> Journal:
    journal = Journal(path, len(problem.x0), _wanted(problem))
    gaps: set[bytes] = set()
    for row in (row for row in journal.rows if row.source != VOID):
        if np.isfinite(row.value.fun) and row.value.residuals is not None:
            gaps.add(np.isfinite(row.value.residuals).tobytes())
        if (len(gaps) > 1 and problem.options["nan_policy"] != "omit") or not is_whole(row.value, problem):
            fault = f"lacks the {'residuals or ' * problem.least_squares}outputs of some rows"
        elif (outputs := row.value.outputs) is not None and not (
            problem.limits and problem.limits.sizes_for(outputs.size, row.value.sizes)
        ):
            fault = f"holds {outputs.size} outputs for each point, which do not match the constraints"
        elif row.value.residuals is not None and not problem.least_squares:
            fault = "holds a fit's residuals"
        else:
            continue
        journal.close()
        raise InputError(f"journal {journal.name} {fault}; pass it as known, and give journal a new file")
    return journal


def _wanted(problem: Problem) -> Wanted:
    return Wanted(problem.names or (), problem.output_names, problem.space.labels(), problem.sign)


def make_plan(problem: Problem, known: Any, noisy: Any, workers: int = 1) -> Plan:
    if flag("noisy", noisy) and problem.maxfev >= UNLIMITED:
        raise InputError("maxfev is unlimited, but noisy=True uses the whole budget; give a finite maxfev")
    return Plan.of(problem, as_history(known, problem), noisy=bool(noisy), workers=workers)


def as_history(known: Any, problem: Problem) -> History:
    """The argument `known`, checked and copied."""
    n = len(problem.x0)
    xs, fs, residuals, outputs, names, sizes = _parts(known, problem)
    try:
        if problem.least_squares and residuals is None and np.ndim(fs) > 1:
            residuals, fs = fs, np.full(len(fs), UNCOSTED)
        x, fun = _real(xs), _real(fs).reshape(-1)
        residuals = None if residuals is None else np.reshape(real_residuals(residuals), (fun.size, -1))  # type: ignore[arg-type]
        outputs = None if outputs is None else _real(outputs).reshape(len(np.atleast_1d(fun)), -1)
    except (TypeError, ValueError):
        raise InputError(f"known is {shown(known)}; give (xs, fs) of real numbers, a history or a CSV path") from None
    if residuals is not None and problem.least_squares:
        fun = _costs(residuals, fun, problem)
    if x.size == n * fun.size and (x.ndim == 1 or x.size == 0) and (fun.size <= 1 or n == 1):
        x = x.reshape(fun.size, n)
    if x.shape != (fun.size, n):
        raise InputError(
            f"known has points of the shape {x.shape} and {fun.size} values; it needs one row for each value, "
            f"with the {n} variables of x0"
        )
    x = x[:, _order(names, problem)]
    for i, choice in problem.space.choices.items():
        if not choice.is_category:
            x[:, i] = [choice.number_of(f"{problem.space.names.of(i)} in known", each) for each in x[:, i].tolist()]
        elif not np.isin(x[:, i], list(choice.options or ())).all():
            raise InputError(
                f"known has a value of {problem.space.names.of(i)} that is not among {list(choice.labels())}; "
                "leave out that point"
            )
    return new_history(x, fun, residuals if problem.least_squares else None, outputs, None, sizes)


def _costs(residuals: Array, stated: Array, problem: Problem) -> Array:
    """Under this problem's loss. A row whose residuals were not kept has the cost that is stated."""
    reader = Ledger.open(problem._replace(limits=None))
    try:
        costs = np.array([reader.check(Value(UNCOSTED, row)).fun for row in with_gaps_marked(residuals, stated)])
    except ValueError as error:
        raise InputError(f"known does not suit this fit: {error}") from None
    return np.where(np.isfinite(costs) | (stated == UNCOSTED), costs, stated)


def _real(numbers: Any) -> Array:
    """A masked entry is NaN."""
    if np.iscomplexobj(numbers):
        raise TypeError
    return np.array(np.ma.filled(np.ma.array(numbers, float), np.nan))


def _parts(known: Any, problem: Problem) -> tuple[Any, ...]:
    """The points, values, residuals, outputs, names, and sizes of the constraints."""
    if isinstance(known, (str, bytes, os.PathLike)):
        try:
            table = read_table(file_name("known", known), _wanted(problem))
        except OSError as error:
            raise InputError(f"known is {known!r}, which cannot be read ({error.strerror}); check the path") from error
        known = table and table.usable(problem.sign)
    elif isinstance(known, dict) and "fun" in known and "x" in known:  # a Result
        if not known.get("history"):
            residuals = known["fun"] if "cost" in known else None
            names = flat_names(known["params"]) if "params" in known else None
            return known["x"], known.get("cost", known["fun"]), residuals, None, names, None
        known = known["history"]
    if hasattr(known, "x") and hasattr(known, "fun"):
        parts = "residuals", "outputs", "names", "_sizes", "output_names"
        residuals, outputs, variables, sizes, labels = (getattr(known, part, None) for part in parts)
        if labels and outputs is not None and problem.output_names:
            order = columns_by_name(labels, labels, problem.output_names)
            outputs = outputs[:, order + list(range(len(labels), outputs.shape[1]))] if order else None
        return _relabelled(known, problem), known.fun, residuals, outputs, variables, sizes
    try:
        xs, fs, *rest = ((), ()) if known is None else known
        (outputs,) = rest or [None]
    except (TypeError, ValueError):
        return None, "", None, None, None, None
    if problem.output_names and outputs is not None:
        outputs = _by_name(outputs, problem.output_names)
    points: Any = [xs] if has_labels(xs) and not hasattr(xs, "columns") and np.size(fs) == 1 < len(xs) else xs
    if problem.space.labels() or problem.space.names.shapes:
        points = points.to_dict("records") if hasattr(points, "columns") else points
        return [problem.space.numbers_in("known", x) for x in points], fs, None, outputs, None, None
    if isinstance(points, (list, tuple)) and points and all(map(has_labels, points)):
        own = Names(named_start("known", points[0])[0].labels)
        return [own.in_order("known", x) for x in points], fs, None, outputs, own.labels or None, None
    return xs, fs, None, outputs, getattr(xs, "columns", None), None


def _by_name(outputs: Any, names: tuple[str, ...]) -> Any:
    """A table of outputs, or a dict for each point, in the order of the names."""
    try:
        if has_labels(outputs):
            return np.transpose([outputs[name] for name in names])
        return [[row[name] for name in names] if has_labels(row) else row for row in outputs]
    except (KeyError, TypeError):
        raise InputError(f"known has the outputs {shown(outputs)}; give each of {list(names)} for each point") from None


def _relabelled(known: Any, problem: Problem) -> Any:
    """Its points, with each category numbered as this problem does."""
    if not (theirs := getattr(known, "labels", None)):
        return known.x
    x, ours = known.x.copy(), problem.space.labels()
    for i, column in enumerate(_order(known.names, problem)):
        if column in theirs and i in ours:
            numbers = [ours[i].index(label) if label in ours[i] else -1 for label in theirs[column]]
            x[:, column] = np.take(numbers, x[:, column].astype(int))
    return x


def _order(names: Any, problem: Problem) -> list[int]:
    """The column of each variable. Where either side has no names, they go by position."""
    if names is None or problem.names is None or list(names) == list(range(len(names))):
        return list(range(len(problem.x0)))
    names = list(map(str, names))
    if not (order := columns_by_name(names, names, problem.names)):
        raise InputError(f"known has the variables {shown(names)} but x0 has {shown(problem.names)}; rename them")
    return order
