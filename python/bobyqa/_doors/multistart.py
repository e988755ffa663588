"""Many local runs, from starts spread over the box."""

from __future__ import annotations

import os
import pickle
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from inspect import signature
from math import inf, isfinite
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.bounds import Reading
from .._input.checks import InputError, exception_types, flag, optional_callable
from .._input.names import NamedStart, Names
from .._input.problem import SETTINGS, read_problem
from .._input.starts import starting_points
from .._objective.portable import RETURNED, describe
from .._objective.recognise import objective_for
from .._report.progress import progress_bar
from .._report.result import Result, attach_result, set_status
from .._report.status import Status
from .._run.drive import cancellation
from .._run.engine import Engine, start
from .._run.workers.choose import open_pool
from .._run.workers.pools import RAISED
from .._store.table import file_name
from .least_squares import least_squares as fit
from .minimize import minimize

if TYPE_CHECKING:
    from collections.abc import Callable

    from numpy.typing import ArrayLike

    from .._types import Array, Path
    from .types import Bounds, Limit, Objective, Workers

#: Two runs ended at the same minimum if no variable differs by more than this share of the starts' range.
SAME_MINIMUM = 1e-3


def multistart(
    fun: Objective,
    bounds: Bounds = None,
    *,
    lower: Limit = None,
    upper: Limit = None,
    starts: int | ArrayLike | None = None,
    seed: int | np.random.Generator | None = None,
    workers: Workers = None,
    args: Any = (),
    journal: Path | None = None,
    progress: bool = False,
    least_squares: bool = False,
    **settings: Any,
) -> Result:
    """Search for the global minimum by running `minimize` from many starts.

    Parameters
    ----------
    fun, bounds, lower, upper, args
        As for `minimize`.
    starts : int or array_like, optional
        A count of starts to spread over the box, which must then be finite, or the starts themselves,
        one a row. The default is ``10(n + 1)`` for ``n`` free variables, and at most 200.
    seed : int or numpy.random.Generator, optional
        Chooses the spread. The default is the same every time.
    workers : int, concurrent.futures.Executor or distributed.Client, optional
        Each worker takes whole runs, so the answer does not depend on them.
    journal : path, optional
        ``runs.csv`` gives the runs the journals ``runs-1.csv``, ``runs-2.csv`` and so on.
    progress : bool, optional
        Show a bar that counts the runs.
    least_squares : bool, optional
        `fun` returns residuals, and each run is one of `least_squares`, whose settings it takes.
    **settings
        Other arguments of `minimize`, which apply to each run by itself.

    Returns
    -------
    Result
        The best run's, with `nfev` and `nfail` summed over all. `runs` holds each run's result, with its
        start as `x0`. `minima` holds the distinct minima, best first, each with `x`, `fun` and `count`.
        A run that raised has the exception as its `error`; if every run raises, so does this function.
    """
    is_fit = flag("least_squares", least_squares)
    for name in (name for name in ("asynchronous", "timeout") if settings.get(name)):
        raise InputError(
            f"{name} is for single evaluations, but each worker of multistart takes whole runs; see maxtime"
        )
    for name in settings.keys() - (signature(fit if is_fit else minimize).parameters.keys() - {"x0", "known"}):
        raise InputError(
            f"multistart has no setting {name!r}; it takes starts, and minimize's settings but x0 and known"
        )
    points, (names, _, *box) = starting_points(bounds, lower, upper, starts, seed, Reading.usual(is_fit))
    low, high = np.array(box)
    width = np.where(np.isfinite(low) & np.isfinite(high), high / 2 - low / 2, np.abs(points).max(axis=0) / 2)
    if settings.get("rhobeg") is None and settings.get("rhoend") is None and (starts is None or np.ndim(starts) == 0):
        settings["rhobeg"] = np.maximum(width / 5, 5e-324)  # a scattered start says nothing about scale

    # Everything is checked here, once, so that a slip is not reported as many failed runs.
    stated = {name: settings[name] for name in SETTINGS if name in settings}
    problem = read_problem(NamedStart(names, points[0]), None, low, high, least_squares=is_fit, **stated)
    for name in ("callback", "monitor"):
        optional_callable(name, settings.get(name))
    args = args if isinstance(args, tuple) else (args,)
    native = objective_for(problem, fun, args, exception_types(settings.get("catch", ())), settings.get("m")).native
    path = None if journal is None else file_name("journal", journal)
    task = _Run(fun, native, {"args": args, "lower": low, "upper": high, **settings}, path, is_fit, names)

    runs: dict[int, Result] = {}
    bar = progress_bar(len(points), " runs") if flag("progress", progress) else None

    def receive(index: int, run: Result) -> None:
        runs[index] = run
        if bar is not None:
            bar.set_postfix_str(f"best={min(map(_rank, runs.values()))[1]:.8g}", refresh=False)
            bar.update()

    try:
        _run_all(task, points, workers, receive)
    except BaseException as error:
        partial = [*runs.values(), getattr(error, "bobyqa_result", None) or _unstarted(problem.x0)]
        result = _combined(partial, [runs[i] for i in sorted(runs)], width)
        set_status(result, Status.RUNNING)
        attach_result(error, result)
        raise
    finally:
        if bar is not None:
            bar.close()
    ordered = [runs[i] for i in range(len(points))]
    result = _combined(ordered, ordered, width)
    if all("error" in run for run in ordered):
        attach_result(ordered[0].error, result)
        raise ordered[0].error
    return result


@dataclass
class _Run:
    """One run, wherever it is sent."""

    fun: Any
    native: bool
    settings: dict[str, Any]
    journal: str | None
    is_fit: bool
    names: Names
    #: For runs in threads, which Ctrl-C does not reach: they stop when it gets an entry.
    cancelled: list[bool] | None = None

    def __call__(self, job: tuple[int, Array]) -> tuple[int, Result]:
        token = cancellation.set(None if self.cancelled is None else lambda: bool(self.cancelled))
        try:
            return RETURNED, self._solve(job)
        finally:
            cancellation.reset(token)

    def _solve(self, job: tuple[int, Array]) -> Result:
        index, x0 = job
        journal = self.journal and f"-{index + 1}".join(os.path.splitext(self.journal))
        try:
            solve: Any = fit if self.is_fit else minimize
            result: Result = solve(self.fun, NamedStart(self.names, x0), journal=journal, **self.settings)
        except Exception as error:
            if "bobyqa_result" not in vars(error):
                raise  # before any evaluation, so it is no fault of this start
            return _failed(vars(error).pop("bobyqa_result"), x0, error)
        result["x0"] = x0
        return result


def _unstarted(x0: ArrayLike) -> Result:
    return Engine(start(read_problem(x0))).result()


def _failed(result: Result, x0: Array, error: Exception) -> Result:
    description = describe(error)
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:  # it could not come back from a worker
        error = RuntimeError(description)
    result.update(x0=x0, error=error)
    set_status(result, Status.STOPPED, f"The run failed with {description}")
    return result


def _run_all(task: _Run, starts: Array, workers: Any, receive: Callable[[int, Result], object]) -> None:
    with open_pool(workers, task, task.native) as pool:
        task.cancelled = [] if isinstance(workers, int) and task.native else None
        cancelled = task.cancelled
        waiting = list(enumerate(starts))[::-1]
        try:
            while waiting or pool.keys:
                while waiting and pool.has_room():
                    pool.submit(waiting[-1][0], waiting.pop(), inf)
                for index, kind, outcome in pool.collect():
                    if kind == RAISED and not _is_death(outcome, workers):
                        raise outcome
                    receive(
                        index, _failed(_unstarted(starts[index]), starts[index], outcome) if kind == RAISED else outcome
                    )
        except BaseException:
            if cancelled is not None:
                cancelled.append(True)
            while pool.keys:
                for index, kind, outcome in pool.collect(is_patient=cancelled is not None):
                    if kind == RETURNED:
                        receive(index, outcome)
                if cancelled is None:
                    break
            raise


def _is_death(error: Exception, workers: Any) -> bool:
    """Whether the run took its process down, and the others can go on."""
    return type(error).__name__ == "KilledWorker" or (isinstance(error, BrokenExecutor) and isinstance(workers, int))


def _rank(run: Result) -> tuple[float, float, bool]:
    value = run.get("cost", run.fun)
    violation = 0 if run.get("feasible", True) else run.maxcv
    return (violation, value, not run.success) if isfinite(value) else (inf, inf, True)


def _combined(candidates: list[Result], runs: list[Result], half_width: Array) -> Result:
    minima: list[Result] = []
    for run in sorted((run for run in runs if run.status is Status.CONVERGED), key=_rank):
        tolerance = np.maximum(SAME_MINIMUM * half_width, np.minimum(run.rho, half_width / 20))
        same = next((found for found in minima if (abs(found.x / 2 - run.x / 2) <= tolerance).all()), None)
        if same is None:
            minima.append(Result({name: run[name] for name in ("x", "fun", "cost", "params") if name in run}, count=1))
        else:
            same["count"] += 1
    result = Result(min(candidates, key=_rank), minima=minima, runs=runs)
    result.update({name: sum(run[name] for run in candidates) for name in ("nfev", "nfail")})
    if failed := [run for run in runs if "error" in run]:
        result["message"] += f" {len(failed)} of {len(runs)} runs raised, the first with {failed[0].error!r}."
    return result
