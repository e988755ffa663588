"""The rule of watch.f90, for a search that is more than one run of the core."""

from __future__ import annotations

from math import isfinite
from typing import TYPE_CHECKING

from ..._report.result import Result, set_status
from ..._report.status import Status
from ..engine import DONE, VALUE
from .relay import OWN_TICKET, Relay

if TYPE_CHECKING:
    from ..._report.history import Value
    from ..._types import Array
    from ..engine import Search

LONG_RUN, LONG_LAST_RUN, MOST_CHECKS = 20, 5, 10


class Watched(Relay):
    def __init__(self, inner: Search, budget: int) -> None:
        super().__init__(inner)
        self._budget, self._out, self._failures, self._checks = budget, 0, 0, 0
        self._best: Array | None = None  # the point of the latest check
        self._status: Status | None = None

    def _is_suspicious(self) -> bool:
        if self._failures < (LONG_LAST_RUN if self.inner.request() == DONE else LONG_RUN):
            return False
        best = self.inner.summary()
        is_over = best.status in (Status.STOPPED, Status.FTARGET_REACHED) or best.nfev >= self._budget
        return isfinite(best.fun) and not is_over

    def request(self) -> int:
        request = self.inner.request()
        return VALUE if request == DONE and self._is_suspicious() else request

    def ask(self) -> tuple[int, Array] | None:
        if self.request() != VALUE:
            return None
        if self._is_suspicious():
            if self._out:
                return None
            self._out, self._best = 1, self.inner.summary().x
            return OWN_TICKET, self._best
        if self._best is not None and self.inner.summary().nfev + self._out >= self._budget:
            if not self._out:  # the search has not planned for the checks
                self._end(Status.MAXFEV_REACHED)
            return None
        asked = self.inner.ask()
        self._out += asked is not None
        return asked

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        self._out -= 1
        if ticket == OWN_TICKET and self._best is not None:
            self.inner.note(self._best, value, paid)
            self._checks += 1
        else:
            self.inner.tell(ticket, value, paid)
        self._failures += paid
        if paid and isfinite(value.fun):
            self._failures = self._checks = 0
        if self._checks >= MOST_CHECKS:
            self._end(Status.OUTAGE)

    def _end(self, status: Status) -> None:
        self._status = status
        self.inner.stop()

    def summary(self) -> Result:
        return self._concluded(self.inner.summary())

    def result(self) -> Result:
        return self._concluded(self.inner.result())

    def _concluded(self, result: Result) -> Result:
        if self._status is not None:
            set_status(result, self._status)
        return result
