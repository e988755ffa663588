"""The account of one call: its budget, its deadline, its outages, its best point and its known points.

The rules are those of ledger.f90. A call that is one run of the core has that run's own ledger. Any other call opens
one, and hands it to each of its searches."""

from __future__ import annotations

from math import inf, isfinite, nan
from time import monotonic
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple, NoReturn

import numpy as np

from .._extension import core
from .._input.checks import COVERED, warn
from .._input.options import DEFAULTS
from .._report.history import UNCOSTED, History, Value, values_of
from .._report.status import Status
from .handles import start
from .known import is_whole, onto_bounds, with_gaps_marked
from .repeats import Repeats

if TYPE_CHECKING:
    from collections.abc import Iterator, Mapping, Sequence

    from .._input.problem import Problem
    from .._input.structure import Structure
    from .._types import Array
    from .constraints import Constraints

_EMPTY = np.zeros(0)

#: A cost that overflows is held at this, since an infinite one has failed.
LARGEST_COST = float(np.finfo(float).max)

#: The core's outlook, as in abi_ledger.f90.
_DOUBTFUL_AT_THE_END, _DOUBTFUL, _DOWN = 1, 2, 3


class Known(NamedTuple):
    x: Array
    value: Value
    #: Its place among those that were adopted.
    place: int


class Ledger:
    handle = 0
    #: On the clock of `time.monotonic`.
    deadline = inf
    #: Whether it replays stored rows. Its searches must then not depend on the clock.
    replays = False
    #: The known points that this call could have asked for, best first; and those that it has paid for, in order.
    usable: Sequence[Known] = ()
    paid_before: Sequence[Known] = ()
    #: Whether their values may answer for them.
    is_trusted = True
    #: The best evaluation that has been recorded.
    best: tuple[Array, Value] | None = None
    njev, has_followed_jacobian = 0, False
    #: The sentences that the result's message is to end with, by their subjects.
    remarks: Mapping[str, str] = MappingProxyType({})
    constraints: Constraints | None = None
    #: Only in a ledger that was opened for several searches.
    repeats: Repeats
    _answers: Sequence[Value] = ()

    def __init__(self, handle: int, problem: Problem | None = None, is_fit: bool = False) -> None:
        """A plain call has no `problem`, since C has read its arguments."""
        self.handle, self.problem, self.is_fit = handle, problem, problem.least_squares if problem else is_fit
        self.options = problem.options if problem else DEFAULTS
        self.n, self.n_free = core.sizes(handle)
        if problem and problem.limits:
            from . import constraints

            self.constraints = constraints.Constraints(problem.limits, self.n)

    @classmethod
    def open(cls, problem: Problem, is_noisy: bool = False) -> Ledger:
        ledger = cls(start(problem.with_options(is_ledger=True, maxtime=inf, intervals=None, npt=0)), problem)
        ledger.repeats = Repeats(ledger.handle, is_noisy)
        return ledger

    def close(self) -> None:
        handle, self.handle = self.handle, 0
        if handle:
            core.destroy(handle)

    def __del__(self) -> None:
        self.close()

    def check(self, value: Value) -> Value:
        """With the cost of any residuals. One that failed keeps none. Raises if the core would refuse it."""
        if self.constraints is not None:
            self.constraints.check(self.handle, value)
        if value.residuals is None or not isfinite(value.fun):
            return value
        fits, cost = core.read_value(self.handle, 0, self._outputs(value))
        if not fits:
            self.refuse_count(value.residuals.size)
        if isfinite(cost) and callable(self.options["loss"]):
            from .loss_function import cost_under

            cost = cost_under(self.options, value.residuals)
        return value._replace(fun=cost) if isfinite(cost) else Value(cost, reason=value.reason)

    def refuse_count(self, count: int) -> NoReturn:
        (expected, most), counts = core.count_outputs(self.handle), self.options["counts"]
        if counts is not None and count != len(counts):
            raise ValueError(f"fun returned {count} residuals, but counts has {len(counts)}; give a count for each")
        if count == expected or (not expected and 0 < count <= most):
            raise ValueError(
                "the mask of the residuals has changed; it must not depend on x, so return NaN where the model fails"
            )
        if expected:
            raise ValueError(
                f"fun returned {count} residuals, but {expected} before; their number must not change, "
                "so return NaN where the model fails"
            )
        raise ValueError(
            f"fun returned {count} residuals; with {self.n_free} free variables there must be from 1 to {most}, "
            "so bin the data, or give the sum of their squares to minimize"
        )

    def violation(self, x: Array, value: Value) -> float:
        """The largest, for a value that has been checked. Zero if the point counts as feasible."""
        outputs = _EMPTY if value.outputs is None else value.outputs
        return core.violation(self.handle, x, outputs.size, np.append(outputs, 0))

    def _outputs(self, value: Value) -> Array:
        """As the core takes them."""
        if not isfinite(value.fun):
            return _EMPTY
        residuals = _EMPTY if value.residuals is None else value.residuals
        if value.fun != UNCOSTED and (gaps := np.isnan(residuals)).any():  # it has a cost, so they were left out
            residuals = np.where(gaps, COVERED, residuals)
        if value.outputs is None or self.constraints is None:
            return residuals
        self.constraints.check(self.handle, value)
        return np.concatenate([residuals, value.outputs])

    def record(self, x: Array, value: Value, paid: bool, is_check: bool = False) -> None:
        """Counts a value that has been checked. `is_check` says that it was made to tell an outage."""
        outputs, cost = self._outputs(value), value.fun if callable(self.options["loss"]) else nan
        if core.record(self.handle, x, value.fun, outputs.size, outputs if outputs.size else x, cost, paid, is_check):
            self.best = x, value

    def count_calls(self, calls: int) -> None:
        """Of the objective, that gave no value."""
        core.count_calls(self.handle, calls)

    @property
    def nfev(self) -> int:
        return core.account(self.handle)[0]

    @property
    def nfail(self) -> int:
        return core.account(self.handle)[1]

    @property
    def left(self) -> int:
        """Of the budget."""
        nfev, _, budget, _, _ = core.account(self.handle)
        return budget - nfev

    def is_late(self) -> bool:
        return monotonic() >= self.deadline

    def seconds_for_work(self) -> float:
        """After which a long computation between two evaluations is to be cut short."""
        return inf if self.replays else max(self.deadline - monotonic(), 1e-9)

    def reason_to_stop(self) -> Status | None:
        """Why no further evaluation may be made. Whoever evaluates for a ledger that replays asks `is_late` too."""
        nfev, _, _, reason, outlook = core.account(self.handle)
        if outlook == _DOWN:
            return Status.OUTAGE
        if reason != Status.RUNNING:
            return Status(reason)
        return Status.MAXTIME_REACHED if nfev and not self.replays and self.is_late() else None

    def suspects_outage(self, has_ended: bool) -> bool:
        """Whether the best point must be evaluated again, before the search goes on or its ending is believed."""
        return core.account(self.handle)[4] >= (_DOUBTFUL_AT_THE_END if has_ended else _DOUBTFUL)

    def remark(self, subject: str, text: str, warns: bool = False) -> None:
        """Tells the caller. The last remark on a subject stands, and only the first can be a warning."""
        is_new, self.remarks = subject not in self.remarks, {**self.remarks, subject: text}
        if warns and is_new:
            warn(text)

    def remark_on_unused(self, structure: Structure, reason: str) -> None:
        """It is worth a warning only if the Jacobian never served."""
        if structure.jac or structure.sparsity:
            self.remark("unused", structure.unused(reason, self.has_followed_jacobian), not self.has_followed_jacobian)

    def adopt(self, known: History, is_paid: Sequence[bool] = (), is_trusted: bool = True) -> None:
        """By the contract in adoption.f90. `is_paid` is for the last of them. Unless they are trusted, none answers."""
        if not (count := len(known.fun)) or (problem := self.problem) is None:
            return
        x, values = onto_bounds(known.x, problem), values_of(known)
        outputs = np.hstack([np.empty((count, 0)), *self._columns(problem, known)])
        # f2py takes no empty array.
        points, costs, rows = (np.append(part, 0) for part in (problem.untied(x), known.fun, outputs))
        paid = [False] * (count - len(is_paid)) + [*is_paid]
        outcome, numbers = core.adopt(self.handle, count, outputs.shape[1], points, costs, rows, paid)
        if outcome < 0:
            raise MemoryError(f"no memory for {count} known points; give fewer")
        self.usable = [Known(x[k - 1], values[k - 1], k - 1) for k in numbers.tolist() if k]
        self.paid_before = [Known(x[k], values[k], k) for k in range(count) if paid[k]]
        self._answers, self.is_trusted = values, is_trusted

    def _columns(self, problem: Problem, known: History) -> Iterator[Array]:
        """The residuals, and the values of the nonlinear constraints: NaN unless they suit their limits."""
        if problem.least_squares and known.residuals is not None:
            yield with_gaps_marked(known.residuals, known.fun)
        if (limits := problem.limits) and limits.nonlinear():
            sizes = None if known.outputs is None else limits.sizes_for(known.outputs.shape[1], known._sizes)
            lower, upper = limits.of_outputs(sizes or [len(block.lower) for block in limits.nonlinear()])
            core.limit_outputs(self.handle, lower, upper)
            yield (
                known.outputs if sizes and known.outputs is not None else np.full((len(known.fun), lower.size), np.nan)
            )

    def recall(self, x: Array) -> Value | None:
        """The value that is known at x. Each is handed out once, since a noisy run repeats points."""
        if not (self._answers and self.is_trusted and self.problem):
            return None
        number = core.recall(self.handle, self.problem.untied(x[None])[0])
        return self._answers[number - 1] if number else None

    def withdraw(self, x: Array) -> None:
        """No known value answers for x from now on, so that it is evaluated afresh."""
        while self.recall(x) is not None:
            pass


def best_known(problem: Problem, known: History) -> tuple[Known, float] | None:
    """The best of those that are whole, with its cost for this problem; and its violation."""
    ledger = Ledger.open(problem)
    ledger.adopt(known)
    whole = (row._replace(value=ledger.check(row.value)) for row in ledger.usable if is_whole(row.value, problem))
    ranked = ((row, ledger.violation(row.x, row.value)) for row in whole if isfinite(row.value.fun))
    if callable(problem.options["loss"]):  # the core has ranked them by their squares
        return min(ranked, key=lambda pair: (pair[1], pair[0].value.fun), default=None)
    return next(ranked, None)
