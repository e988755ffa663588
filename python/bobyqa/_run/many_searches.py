"""Many problems in step, where each needs more than the compiled loop: constraints, or a search in Python."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from math import nan
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.checks import InputError, name_of, shown, with_masks
from .._objective.constrained import ConstrainedObjective
from .._objective.recognise import is_numba, objective_for
from .._portable import describe
from .._report.history import Value
from .._report.status import Status
from .choose import begin_run
from .engine import DONE
from .plan import Plan

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._input.problem import Problem
    from .._types import Array
    from .many import Job
    from .run import Run

GROUP = 128


class InStep:
    is_compiled = False

    def __init__(
        self, fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...], problem_of: Callable[[int], Problem]
    ) -> None:
        if not callable(fun):
            raise InputError(f"fun is {shown(fun)}; minimize_many takes a Python function, or a Numba one from njit")
        self.fun, self.args, self.catch, self._problem_of = fun, args, catch, problem_of
        self._takes_one = is_numba(fun)

    def work(self, job: Job, threads: int, on_progress: Callable[[], object]) -> None:
        self._reader = objective_for(job.problem, self.work, (), (), None)
        rows, searches = iter(range(len(job.x))), dict[int, "Run"]()
        try:
            while self._fill(job, searches, rows):
                asked = {row: point for row, search in searches.items() if (point := search.ask())}
                values = (
                    self._values(job, np.array([x for _, x in asked.values()]), np.array([*asked])) if asked else []
                )
                for (row, (ticket, _)), value in zip(asked.items(), values, strict=True):
                    searches[row].tell(ticket, searches[row].ledger.check(value))
                for row in [row for row, search in searches.items() if search.request() == DONE]:
                    _finish(job, row, searches.pop(row))
                on_progress()
        finally:
            for row, search in searches.items():
                search.stop()
                _finish(job, row, search)

    def _fill(self, job: Job, searches: dict[int, Run], rows: Any) -> bool:
        while len(searches) < GROUP and (row := next(rows, None)) is not None:
            job.status[row] = Status.INVALID_INPUT
            with suppress(InputError):
                searches[row] = begin_run(Plan.of(self._problem_of(row)))
        return bool(searches)

    def _values(self, job: Job, x: Array, rows: Any) -> list[Value]:
        """After an exception that is to be caught, each is tried alone, so that only its own problem fails."""
        reader = self._reader
        try:
            if self._takes_one:
                returned = [self.fun(point.copy(), row, *self.args) for point, row in zip(x, rows, strict=True)]
            else:
                returned = self._by_row(job, self.fun(x.copy(), rows.copy(), *self.args), len(x))
            if isinstance(reader, ConstrainedObjective):
                returned = [(own, reader.constraints_at(point)) for own, point in zip(returned, x, strict=True)]
        except StopIteration:
            raise
        except self.catch as error:
            job.cause = describe(error)
            return (
                [Value(nan)]
                if len(x) == 1
                else [self._values(job, x[k : k + 1], rows[k : k + 1])[0] for k in range(len(x))]
            )
        return list(map(reader.read, returned))

    def _by_row(self, job: Job, returned: Any, count: int) -> list[Any]:
        def rows_of(part: Any) -> list[Any]:
            if isinstance(part, Mapping):
                return [dict(zip(part, own, strict=True)) for own in zip(*map(rows_of, part.values()), strict=True)]
            if np.shape(part := with_masks(part))[:1] != (count,):
                raise ValueError(
                    f"fun ({name_of(self.fun)}) got {count} points and returned the shape {np.shape(part)}; it must "
                    "return a row for each, so index your data by its argument `rows`"
                )
            return list(part)

        if not (job.problem.limits and job.problem.limits.blocks[0].name == "outputs"):
            return rows_of(returned)
        if not (isinstance(returned, (tuple, list)) and len(returned) == 2):
            raise TypeError(f"fun returned {shown(returned)}; with output_bounds it must return the pair (f, outputs)")
        return list(zip(*map(rows_of, returned), strict=True))


def _finish(job: Job, row: int, search: Run) -> None:
    result = search.result()
    job.x[row], job.fun[row], job.roughness[row], job.nfev[row] = result.x, result.fun, result.roughness, result.nfev
    job.status[row], job.sides[row] = result.status, result.active_mask
    for whole, name in (job.covariance, "covariance"), (job.intervals, "intervals"):
        if whole is not None:
            whole[row] = getattr(result, name, nan)  # which forms a covariance that was put off
    for name in {"outputs", "multipliers", "maxcv", "feasible"} & result.keys():
        shape = len(job.x), *np.shape(result[name])
        if name not in job.fields or (job.fields[name].shape != shape and np.isfinite(result.fun)):
            job.fields[name] = np.full(shape, False if name == "feasible" else nan)
        if job.fields[name].shape == shape:
            job.fields[name][row] = result[name]
    job.shared.finished += 1
