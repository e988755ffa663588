"""The rest of `minimize`, when it is to keep or spread its evaluations. Imported on first use."""

from __future__ import annotations

import os
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.checks import InputError, flag, shown
from .._input.problem import UNLIMITED
from .._report.history import History
from .._run.drive import drive
from .._run.plan import Plan
from .._run.session import Session
from .._run.workers import open_pool
from .._store.journal import Journal
from .._store.table import file_name, read_table

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._input.problem import Problem
    from .._objective.python import PythonObjective
    from .._report.result import Result
    from .._types import Monitor


def run_session(
    problem: Problem,
    objective: PythonObjective,
    monitor: Monitor | None,
    callback: Callable[[Result], object] | None,
    *,
    noisy: Any,
    journal: Any,
    known: Any,
    workers: Any,
    progress: Any,
    history: Any,
) -> Result:
    progress, history = flag("progress", progress), flag("history", history)
    with ExitStack() as stack:
        pool = stack.enter_context(open_pool(workers, objective.value_or_none, objective.native))
        plan = make_plan(problem, known, noisy, pool.size)
        file = None if journal is None else Journal(journal, len(problem.x0))
        if file is not None:
            stack.callback(file.close)
        rows, ending = (file.rows, file.ending) if file else ([], None)
        session = Session(plan, rows, ending, history, (callback is not None, monitor is not None))
        session.journal = file
        if progress:
            session.show_progress()
        return drive(session, lambda session: session.serve(pool.run), monitor, callback)


def make_plan(problem: Problem, known: Any, noisy: Any, workers: int = 1) -> Plan:
    if flag("noisy", noisy):
        if problem.maxfev >= UNLIMITED:
            raise InputError("maxfev is unlimited, but noisy=True uses the whole budget; give a finite maxfev")
        problem = problem._replace(maxfev=problem.maxfev or 100 * (len(problem.free()) + 1))
    return Plan(problem, as_history(known, len(problem.x0)), bool(noisy), workers)


def as_history(known: Any, n: int) -> History:
    """The argument `known`, checked and copied."""
    if known is None:
        known = ((), ())
    elif isinstance(known, (str, bytes, os.PathLike)):
        try:
            known = read_table(file_name("known", known), None)
        except OSError as error:
            raise InputError(f"known is {known!r}, which cannot be read ({error.strerror}); check the path") from error
    elif isinstance(known, dict) and "fun" in known and "x" in known:  # a Result
        known = known.get("history") or (known["x"], known["fun"])
    elif hasattr(known, "x") and hasattr(known, "fun"):
        known = known.x, known.fun
    try:
        xs, fs = known
        if np.iscomplexobj(xs) or np.iscomplexobj(fs):
            raise TypeError
        x, fun = np.array(xs, float), np.array(fs, float).reshape(-1)
    except (TypeError, ValueError):
        raise InputError(f"known is {shown(known)}; give (xs, fs) of real numbers, a history or a CSV path") from None
    if x.size == n * fun.size and (x.ndim == 1 or x.size == 0) and (fun.size <= 1 or n == 1):
        x = x.reshape(fun.size, n)
    if x.shape != (fun.size, n):
        raise InputError(
            f"known has points of the shape {x.shape} and {fun.size} values; it needs one row for each value, "
            f"with the {n} variables of x0"
        )
    return History(x, fun)
