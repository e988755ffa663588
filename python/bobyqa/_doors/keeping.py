"""The rest of `minimize`, when it is to keep or spread its evaluations. Imported on first use."""

from __future__ import annotations

import os
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.checks import InputError, flag, real_residuals, shown
from .._input.names import Names, has_labels, named_start
from .._input.options import UNLIMITED
from .._report.history import UNCOSTED, History, Value, gathered, new_history, values_of
from .._run.dispatch import Dispatcher
from .._run.drive import drive
from .._run.engine import Engine
from .._run.known import is_whole, with_gaps_marked
from .._run.plan import Plan
from .._run.session import Session
from .._run.workers.choose import open_pool
from .._store.header import Wanted, columns_by_name
from .._store.journal import Journal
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
) -> Result:
    progress, history = flag("progress", progress), flag("history", history)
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
        rows, ending = (file.rows, file.ending) if file else ([], None)
        session = Session(plan, rows, ending, history, (callback is not None, monitor is not None))
        session.journal = file
        if progress:
            session.show_progress()
        dispatcher = Dispatcher(session, pool, objective)
        return drive(session, dispatcher.serve, monitor, callback, shown_as, dispatcher.settle)


def open_journal(path: Any, problem: Problem) -> Journal:
    journal = Journal(path, len(problem.x0), Wanted(problem.names or (), problem.output_names))
    gaps: set[bytes] = set()
    for row in journal.rows:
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


def make_plan(problem: Problem, known: Any, noisy: Any, workers: int = 1) -> Plan:
    if flag("noisy", noisy):
        if problem.options["errordef"]:
            raise InputError("errordef needs curvature to many digits, which noisy=True cannot give; leave one out")
        if problem.options["loss"] != "linear" or problem.options["intervals"] is not None:
            raise InputError("noisy=True takes neither loss nor intervals; leave it out, and the noise is measured")
        if problem.limits:
            raise InputError(
                "noisy=True cannot tell whether constraints hold; leave it out, and give ctol above the noise"
            )
        if problem.maxfev >= UNLIMITED:
            raise InputError("maxfev is unlimited, but noisy=True uses the whole budget; give a finite maxfev")
        problem = problem.with_options(maxfev=problem.maxfev or 100 * (len(problem.free()) + 1))
    return Plan(problem, as_history(known, problem), bool(noisy), workers)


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
    return new_history(
        x[:, _order(names, problem)], fun, residuals if problem.least_squares else None, outputs, None, sizes
    )


def _costs(residuals: Array, stated: Array, problem: Problem) -> Array:
    """Under this problem's loss. A row whose residuals were not kept has the cost that is stated."""
    reader = Engine.of(problem._replace(limits=None))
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
            table = read_table(file_name("known", known), Wanted(problem.names or (), problem.output_names))
        except OSError as error:
            raise InputError(f"known is {known!r}, which cannot be read ({error.strerror}); check the path") from error
        known = table and _without(table.history, table.outage())
    elif isinstance(known, dict) and "fun" in known and "x" in known:  # a Result
        if not known.get("history"):
            residuals = known["fun"] if "cost" in known else None
            return known["x"], known.get("cost", known["fun"]), residuals, None, known.get("params"), None
        known = known["history"]
    if hasattr(known, "x") and hasattr(known, "fun"):
        parts = "residuals", "outputs", "names", "_sizes", "output_names"
        residuals, outputs, variables, sizes, labels = (getattr(known, part, None) for part in parts)
        if labels and outputs is not None and problem.output_names:
            order = columns_by_name(labels, labels, problem.output_names)
            outputs = outputs[:, order + list(range(len(labels), outputs.shape[1]))] if order else None
        return known.x, known.fun, residuals, outputs, variables, sizes
    try:
        xs, fs, *rest = ((), ()) if known is None else known
        (outputs,) = rest or [None]
    except (TypeError, ValueError):
        return None, "", None, None, None, None
    if problem.output_names and outputs is not None:
        outputs = _by_name(outputs, problem.output_names)
    points = [xs] if has_labels(xs) and not hasattr(xs, "columns") and np.size(fs) == 1 < len(xs) else xs
    if isinstance(points, (list, tuple)) and points and all(map(has_labels, points)):
        names = Names(named_start("known", points[0])[0].labels)
        return [names.in_order("known", x) for x in points], fs, None, outputs, names.labels or None, None
    return xs, fs, None, outputs, getattr(xs, "columns", None), None


def _by_name(outputs: Any, names: tuple[str, ...]) -> Any:
    """A table of outputs, or a dict for each point, in the order of the names."""
    try:
        if has_labels(outputs):
            return np.transpose([outputs[name] for name in names])
        return [[row[name] for name in names] if has_labels(row) else row for row in outputs]
    except (KeyError, TypeError):
        raise InputError(f"known has the outputs {shown(outputs)}; give each of {list(names)} for each point") from None


def _without(history: History, rows: set[int]) -> History:
    if not rows:
        return history
    kept = [
        (x, value) for row, (x, value) in enumerate(zip(history.x, values_of(history), strict=True)) if row not in rows
    ]
    others = gathered([x for x, _ in kept], [value for _, value in kept], history.x.shape[1], history.names)
    others.output_names = history.output_names
    return others


def _order(names: Any, problem: Problem) -> list[int]:
    """The column of each variable. Where either side has no names, they go by position."""
    if names is None or problem.names is None or list(names) == list(range(len(names))):
        return list(range(len(problem.x0)))
    names = list(map(str, names))
    if not (order := columns_by_name(names, names, problem.names)):
        raise InputError(f"known has the variables {shown(names)} but x0 has {shown(problem.names)}; rename them")
    return order
