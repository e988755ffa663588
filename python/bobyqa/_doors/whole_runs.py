"""`multistart` without a budget: each start has a whole run, and each worker takes whole runs."""

from __future__ import annotations

import os
import pickle
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING, Any

from .._input.names import NamedStart, Names
from .._input.reader import read_problem
from .._portable import RAISED, RETURNED, describe
from .._report.minima import Ruler, distinct_minima
from .._report.progress import progress_bar
from .._report.result import Result, attach_result, rank, set_status
from .._report.status import Status
from .._run.drive import cancellation
from .._run.engine import Engine
from .._run.workers.choose import open_pool
from .least_squares import least_squares as fit
from .minimize import minimize

if TYPE_CHECKING:
    from collections.abc import Callable

    from numpy.typing import ArrayLike

    from .._types import Array


def run_each(task: WholeRun, points: Array, ruler: Ruler, workers: Any, progress: bool) -> Result:
    runs: dict[int, Result] = {}
    bar = progress_bar(len(points), " runs") if progress else None

    def receive(index: int, run: Result) -> None:
        runs[index] = run
        if bar is not None:
            bar.set_postfix_str(f"best={min(map(rank, runs.values()))[1]:.8g}", refresh=False)
            bar.update()

    try:
        _run_all(task, points, workers, receive)
    except BaseException as error:
        partial = [*runs.values(), getattr(error, "bobyqa_result", None) or _unstarted(points[0])]
        result = _combined(partial, [runs[i] for i in sorted(runs)], ruler)
        set_status(result, Status.RUNNING)
        attach_result(error, result)
        raise
    finally:
        if bar is not None:
            bar.close()
    ordered = [runs[i] for i in range(len(points))]
    result = _combined(ordered, ordered, ruler)
    if all("error" in run for run in ordered):
        attach_result(ordered[0].error, result)
        raise ordered[0].error
    return result


@dataclass
class WholeRun:
    """One run, wherever it is sent."""

    fun: Any
    native: bool
    settings: dict[str, Any]
    journal: str | None
    is_fit: bool
    names: Names
    #: For the first run.
    known: Any = None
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
            result: Result = solve(
                self.fun,
                NamedStart(self.names, x0, True),
                journal=journal,
                known=None if index else self.known,
                **self.settings,
            )
        except Exception as error:
            if "bobyqa_result" not in vars(error):
                raise  # before any evaluation, so it is no fault of this start
            return _failed(vars(error).pop("bobyqa_result"), x0, error)
        result["x0"] = x0
        return result


def _unstarted(x0: ArrayLike) -> Result:
    return Engine.of(read_problem(x0)).result()


def _failed(result: Result, x0: Array, error: Exception) -> Result:
    description = describe(error)
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:  # it could not come back from a worker
        error = RuntimeError(description)
    result.update(x0=x0, error=error)
    set_status(result, Status.STOPPED, f"The run failed with {description}")
    return result


def _run_all(task: WholeRun, starts: Array, workers: Any, receive: Callable[[int, Result], object]) -> None:
    with open_pool(workers, task, task.native) as pool:
        task.cancelled = [] if isinstance(workers, int) and task.native else None
        cancelled = task.cancelled
        waiting = list(enumerate(starts))[::-1]
        suspects: list[tuple[int, Array]] = []
        most = pool.size
        try:
            while waiting or pool.keys or suspects:
                if not (waiting or pool.keys):
                    waiting, suspects, most = suspects, [], 1
                while waiting and pool.has_room() and len(pool.keys) < most:
                    pool.submit(waiting[-1][0], waiting.pop(), inf)
                for index, kind, outcome in pool.collect():
                    if kind == RAISED and not _is_death(outcome, workers):
                        raise outcome
                    if kind == RAISED and most > 1 and not isinstance(workers, int):
                        # Dask blames every task that shared the worker, so each is tried again alone.
                        suspects.append((index, starts[index]))
                        continue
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


def _combined(candidates: list[Result], runs: list[Result], ruler: Ruler) -> Result:
    result = Result(min(candidates, key=rank), minima=distinct_minima(runs, ruler), runs=runs)
    result.update({name: sum(run[name] for run in candidates) for name in ("nfev", "nfail")})
    if failed := [run for run in runs if "error" in run]:
        result["message"] += f" {len(failed)} of {len(runs)} runs raised, the first with {failed[0].error!r}."
    return result
