"""One search after another."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..._report.result import Result
from ..._report.status import Status
from ..engine import DONE, VALUE, Engine
from .relay import Relay

if TYPE_CHECKING:
    from collections.abc import Callable

    from ..._report.history import Value
    from ..._types import Array
    from ..engine import Search
    from ..known import WarmEngine

#: The fields that add up, and those that only the first search may know.
_COUNTS, _CARRIED = ("nfev", "nfail", "nit"), ("njev", "remark", "runs")


class Sequel(Relay):
    def __init__(self, first: Search, then: Callable[[Result], Search | None]) -> None:
        """`then` gets the first's result, unless that was stopped, and may give a second search."""
        super().__init__(first)
        self._then: Callable[[Result], Search | None] | None = then
        self._out, self._earlier = 0, Result()

    def request(self) -> int:
        if (request := self.inner.request()) != DONE or self._then is None:
            return request
        if self._out:
            return DONE if self.inner.summary().status is Status.FTARGET_REACHED else VALUE
        then, self._then = self._then, None
        if (second := then(earlier := self.inner.result())) is not None:
            self.inner, self._earlier = second, earlier
        return self.inner.request()

    def ask(self) -> tuple[int, Array] | None:
        asked = self.inner.ask() if self.request() == VALUE else None
        self._out += asked is not None
        return asked

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        self._out -= 1
        self.inner.tell(ticket, value, paid)

    def stop(self, calls: int = 0) -> None:
        self._then = None
        self.inner.stop(calls)

    def bare(self) -> Engine | None:
        return (
            self.inner.bare()
            if isinstance(self.inner, Relay)
            else self.inner
            if isinstance(self.inner, Engine)
            else None
        )

    def summary(self) -> Result:
        return self._of_both(self.inner.summary(), _CARRIED[:-1])

    def result(self) -> Result:
        return self._of_both(self.inner.result(), _CARRIED)

    def _of_both(self, result: Result, carried: tuple[str, ...]) -> Result:
        if earlier := self._earlier:
            result.update({name: result[name] + earlier[name] for name in _COUNTS})
            result.update({name: earlier[name] for name in carried if name in earlier and name not in result})
        return result


def begun_from_best(engine: WarmEngine) -> WarmEngine:
    """Answers the known point with which it begins."""
    if engine.is_warm and (asked := engine.ask()):
        engine.tell(asked[0], engine.usable[0][1], paid=False)
    return engine
