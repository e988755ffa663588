"""Answers a search that asks again for a point of a discrete problem. The ledger's record in the core numbers them."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._extension import core

if TYPE_CHECKING:
    from .._report.history import Value
    from .._types import Array

#: After so many points in a row that are not new, the searches are taken to have nothing more to find.
MOST_REPEATS = 1000


class Repeats:
    """Every point counts as new if no free variable is discrete, or if noise calls for repeats."""

    def __init__(self, handle: int, is_noisy: bool) -> None:
        self._handle, self._is_active = handle, not is_noisy and bool(core.has_record(handle))
        self._values: dict[int, Value] = {}
        #: The tickets that wait for each point that is out, other than its own.
        self._waiting: dict[int, list[int]] = {}
        self._in_a_row = 0

    def is_exhausted(self) -> bool:
        return self._is_active and (bool(core.is_exhausted(self._handle)) or self._in_a_row > MOST_REPEATS)

    def waiting(self) -> int:
        return sum(map(len, self._waiting.values()))

    def _number(self, x: Array) -> int:
        if not (number := core.number_point(self._handle, x)):
            raise MemoryError("no memory to record another point; lower maxfev or budget")
        return number

    def is_new(self, ticket: int, x: Array) -> bool:
        """If it is not, it has a value, or the ticket now waits for one."""
        if not self._is_active:
            return True
        is_new = (number := self._number(x)) not in self._values and number not in self._waiting
        self._in_a_row = 0 if is_new else self._in_a_row + 1
        if number not in self._values:
            self._waiting.setdefault(number, []).extend([] if is_new else [ticket])
        return is_new

    def value_at(self, x: Array) -> Value | None:
        return self._values.get(self._number(x))

    def note(self, x: Array, value: Value) -> list[int]:
        """The tickets that waited for it."""
        if not self._is_active:
            return []
        self._values[number := self._number(x)] = value
        return self._waiting.pop(number, [])
