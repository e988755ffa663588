"""The relay that changes nothing."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..._report.history import Value
    from ..._report.result import Result
    from ..._types import Array
    from ..engine import Engine, Search

#: Of a point that a relay asks for itself. The search behind it counts from 1.
OWN_TICKET = -1


class Relay:
    def __init__(self, inner: Search) -> None:
        self.inner = inner

    def request(self) -> int:
        return self.inner.request()

    def ask(self) -> tuple[int, Array] | None:
        return self.inner.ask()

    def check(self, value: Value) -> Value:
        return self.inner.check(value)

    def violation(self, x: Array, value: Value) -> float:
        return self.inner.violation(x, value)

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        self.inner.tell(ticket, value, paid)

    def note(self, x: Array, value: Value, paid: bool, is_offered: bool = False) -> bool:
        return self.inner.note(x, value, paid, is_offered)

    def bare(self) -> Engine | None:
        """The run of the core, if a compiled loop may now drive it directly."""
        return None

    def resume(self) -> None:
        self.inner.resume()

    def stop(self, calls: int = 0) -> None:
        self.inner.stop(calls)

    def summary(self) -> Result:
        return self.inner.summary()

    def result(self) -> Result:
        return self.inner.result()

    def close(self) -> None:
        self.inner.close()
