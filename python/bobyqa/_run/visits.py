"""The points that the searches of a call with discrete variables have asked for, so that each is paid for once."""

from __future__ import annotations

from math import inf, prod
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .._input.problem import Problem
    from .._report.history import Value
    from .._types import Array

#: After so many points in a row that are not new, the searches are taken to have nothing more to find.
MOST_REPEATS = 1000


class Visits:
    """It keeps nothing without discrete variables, or if noise calls for repeats."""

    def __init__(self, problem: Problem, is_noisy: bool) -> None:
        choices, lower, upper = problem.space.choices, problem.lower, problem.upper
        self._keeps = bool(choices) and not is_noisy
        self._size = prod(choices[i].count_within(lower[i], upper[i]) if i in choices else inf for i in problem.free())
        self._values: dict[bytes, Value] = {}
        #: The tickets that wait for each point that is out, other than its own.
        self._waiting: dict[bytes, list[int]] = {}
        self._repeats = 0

    def is_exhausted(self) -> bool:
        return len(self._values) >= self._size or self._repeats > MOST_REPEATS

    def waiting(self) -> int:
        return sum(map(len, self._waiting.values()))

    def is_new(self, ticket: int, x: Array) -> bool:
        """If it is not, it has a value, or the ticket now waits for one."""
        if not self._keeps:
            return True
        is_new = (key := _key(x)) not in self._values and key not in self._waiting
        self._repeats = 0 if is_new else self._repeats + 1
        if key not in self._values:
            self._waiting.setdefault(key, []).extend([] if is_new else [ticket])
        return is_new

    def value_at(self, x: Array) -> Value | None:
        return self._values.get(_key(x))

    def note(self, x: Array, value: Value) -> list[int]:
        """The tickets that waited for it."""
        if not self._keeps:
            return []
        self._values[_key(x)] = value
        return self._waiting.pop(_key(x), [])


def _key(x: Array) -> bytes:
    return (x + 0.0).tobytes()
