"""One local run among many, and whether it can still win."""

from __future__ import annotations

from collections import deque
from math import inf, isfinite
from typing import TYPE_CHECKING

import numpy as np

from ..._report.result import Result, rank, set_status
from ..._report.status import Status
from ..engine import DONE

if TYPE_CHECKING:
    from ..._input.problem import Problem
    from ..._report.history import Value
    from ..._types import Array
    from ..search import Search

#: A run goes on while this many times its recent gain would make it the best.
PACE = 3

CANNOT_WIN = "Given up, since it was gaining too slowly to beat another run."
KNOWN_WAY = "Given up, since it was heading for where another run had ended."


class Contender:
    def __init__(self, search: Search, problem: Problem) -> None:
        """The problem's `maxfev` limits this run, and its `x0` is the start."""
        self.search, self.x0, self._most = search, np.array(problem.x0), problem.maxfev or inf
        #: How many of its points are out, how many it has paid for, and why it was given up.
        self.out, self.nfev, self.reason = 0, 0, ""
        self._result: Result | None = None
        n = len(problem.free())
        self._grace = n + 4 + (1 if problem.least_squares else 2) * n + 1  # the first points gain nothing
        self._values, self._bests = deque([inf], n + 4), deque([inf], n + 5)
        self.look()
        if isfinite(self.best.fun):  # it began with a value that was known
            self._note(self.best.fun)

    @property
    def is_live(self) -> bool:
        return self._result is None and self.search.request() != DONE and self.nfev < self._most

    def look(self) -> None:
        self.best = self._counted(self.search.summary())
        self.rank = rank(self.best)[:2]

    def _counted(self, result: Result) -> Result:
        result["nfev"] = self.nfev
        if result.status is Status.RUNNING and self.nfev >= self._most:
            set_status(result, Status.MAXFEV_REACHED)
        return result

    def ask(self) -> tuple[int, Array] | None:
        asked = self.search.ask() if self.nfev + self.out < self._most else None
        self.out += asked is not None
        return asked

    def tell(self, ticket: int, value: Value, paid: bool) -> None:
        self.search.tell(ticket, value, paid)
        self.search.request()  # which lets a search of several stages go on
        self.out, self.nfev = self.out - 1, self.nfev + paid
        self.look()
        self._note(value.fun)

    def _note(self, fun: float) -> None:
        self._grace -= 1
        self._values.append(fun if isfinite(fun) else inf)
        self._bests.append(self.rank[1])

    def cannot_reach(self, goal: float) -> bool:
        """Under constraints its latest points may be lower than its best feasible one, and so count too."""
        before, now = self._bests[0], min(self._bests[-1], *self._values)
        return self._grace <= 0 and not now - PACE * abs(before - now) <= goal

    def give_up(self, reason: str) -> None:
        self.reason = reason
        self.search.stop()

    def retire(self) -> None:
        """Frees the search. No point may be out."""
        self.look()
        self._result = self.result()
        del self.search

    def result(self) -> Result:
        if self._result is not None:
            return Result(self._result)
        result = Result(self._counted(self.search.result()), x0=self.x0.copy())
        if self.reason:
            set_status(result, Status.STOPPED, self.reason)
        return result
