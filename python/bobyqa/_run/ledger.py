"""The evaluations of a search that is not one run of the core: their count, the best, and those that can answer."""

from __future__ import annotations

from math import inf, isfinite, nan
from time import monotonic
from typing import TYPE_CHECKING

import numpy as np

from .._report.history import History, Value, values_of
from .._report.result import Result, outcome
from .._report.status import Status
from .engine import reader_for
from .weighing import weigh

if TYPE_CHECKING:
    from collections.abc import Sequence

    from .._input.problem import Problem
    from .._types import Array


class Ledger:
    def __init__(self, problem: Problem, remembers: bool = False) -> None:
        """Unless it remembers, it keeps only the best and those that it adopts."""
        self.problem, self._reader, self._remembers = problem, reader_for(problem), remembers
        self.budget, self._deadline = problem.budget, monotonic() + problem.options["maxtime"]
        self.nfev = self.nfail = 0
        self.x, self.value = np.array(problem.x0), Value(nan)
        #: Of the best: its violation and its value; and its place among those that were adopted.
        self.rank, self.place = (inf, inf), -1
        self.kept: dict[bytes, tuple[Array, Value]] = {}

    def adopt(self, known: History, is_paid: Sequence[bool] = (), is_trusted: bool = True) -> Ledger:
        """`is_paid` is for the last of them. One that this run could not have asked for is ignored."""
        paid = [False] * (len(known.fun) - len(is_paid)) + [*is_paid]
        for place, (x, value) in enumerate(zip(known.x, values_of(known), strict=True)):
            self.nfev, self.nfail = self.nfev + paid[place], self.nfail + (paid[place] and not isfinite(value.fun))
            if is_whole(value, self.problem) and self.problem.allows(x):
                self.place = place if self._keep(x, self.check(value), is_trusted) else self.place
        return self

    def check(self, value: Value) -> Value:
        value = self._reader.check(value)
        if callable(self.problem.options["loss"]) and isfinite(value.fun) and value.residuals is not None:
            value = value._replace(fun=float(weigh(value.residuals, self.problem.options).costs.sum()))
        return value

    def violation(self, x: Array, value: Value) -> float:
        return self._reader.violation(x, value) if self.problem.limits else 0.0

    def note(self, x: Array, value: Value, paid: bool) -> None:
        """The value has been checked."""
        self.nfev, self.nfail = self.nfev + paid, self.nfail + (paid and not isfinite(value.fun))
        self._keep(x, value, self._remembers)

    def _keep(self, x: Array, value: Value, may_answer: bool) -> bool:
        """True if it is the best so far."""
        if may_answer:
            self.kept[x.tobytes()] = x, value
        if not isfinite(value.fun) or not (rank := (self.violation(x, value), value.fun)) < self.rank:
            return False
        self.x, self.value, self.rank = x, value, rank
        return True

    def recall(self, x: Array) -> Value | None:
        return self.kept.get(x.tobytes(), (x, None))[1] if self.kept else None

    def reason_to_stop(self) -> Status | None:
        if self.rank <= (0, self.problem.options["ftarget"]):
            return Status.FTARGET_REACHED
        if self.nfev >= self.budget:
            return Status.MAXFEV_REACHED
        return Status.MAXTIME_REACHED if self.nfev and monotonic() >= self._deadline else None

    def summary(self, status: Status) -> Result:
        result = Result(outcome(status), fun=self.value.fun, x=self.x.copy(), nfev=self.nfev, nit=0, nfail=self.nfail)
        result.update(rho=inf, roughness=0.0)
        if self.problem.least_squares:
            result["residuals"] = np.empty(0) if self.value.residuals is None else self.value.residuals + 0.0
        return result


def is_whole(value: Value, problem: Problem) -> bool:
    """Whether it has all that an evaluation of this problem gives."""
    if not np.isfinite(value.fun):
        return True
    if problem.least_squares and (value.residuals is None or not np.isfinite(value.residuals).any()):
        return False
    needs_outputs = problem.limits and problem.limits.nonlinear()
    return not needs_outputs or (value.outputs is not None and bool(np.isfinite(value.outputs).all()))


def value_in(result: Result, problem: Problem) -> Value:
    """The evaluation that a result rests on."""
    if not (problem.limits and problem.limits.nonlinear()):
        return Value(result.fun, result.get("residuals"))
    is_own = [block.matrix is None for block, _, _ in problem.limits.places(result.sizes)]
    return Value(result.fun, result.get("residuals"), result.outputs[is_own], tuple(result.sizes))
