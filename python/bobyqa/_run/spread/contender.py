"""One local run among many, and whether it can still win."""

from __future__ import annotations

from collections import deque
from math import inf, isfinite
from typing import TYPE_CHECKING

from ..._report.result import Result, rank, set_status
from ..._report.status import Status
from ..engine import DONE

if TYPE_CHECKING:
    from ..._report.history import Value
    from ..._types import Array
    from ..engine import Engine

#: A run goes on while this many times its recent gain would make it the best.
PACE = 3

CANNOT_WIN = "Given up, since it was gaining too slowly to beat another run."
KNOWN_WAY = "Given up, since it was heading for where another run had ended."


class Contender:
    def __init__(self, engine: Engine, x0: Array) -> None:
        self.engine, self.x0 = engine, x0
        #: How many of its points are out, and why it was given up.
        self.out, self.reason = 0, ""
        self._result: Result | None = None
        window = engine.n_free + 4
        self._grace = window + (1 if engine.is_fit else 2) * engine.n_free + 1  # the first points gain nothing
        self._values, self._bests = deque([inf], window), deque([inf], window + 1)
        self.look()

    @property
    def is_live(self) -> bool:
        return self._result is None and self.engine.request() != DONE

    def look(self) -> None:
        self.best = self.engine.summary()
        self.rank = rank(self.best)[:2]

    def ask(self) -> tuple[int, Array] | None:
        asked = self.engine.ask()
        self.out += asked is not None
        return asked

    def tell(self, ticket: int, value: Value, paid: bool) -> None:
        self.engine.tell(ticket, value, paid)
        self.out -= 1
        self._grace -= 1
        self.look()
        self._values.append(value.fun if isfinite(value.fun) else inf)
        self._bests.append(self.rank[1])

    def cannot_reach(self, goal: float) -> bool:
        """Under constraints its latest points may be lower than its best feasible one, and so count too."""
        before, now = self._bests[0], min(self._bests[-1], *self._values)
        return self._grace <= 0 and not now - PACE * abs(before - now) <= goal

    def give_up(self, reason: str) -> None:
        self.reason = reason
        self.engine.stop()

    def retire(self) -> None:
        """Frees the engine. No point may be out."""
        self.look()
        self._result = self.result()
        self.engine.close()

    def result(self) -> Result:
        if self._result is not None:
            return Result(self._result)
        result = Result(self.engine.result(), x0=self.x0.copy())
        if self.reason:
            set_status(result, Status.STOPPED, self.reason)
        return result
