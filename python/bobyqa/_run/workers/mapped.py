"""Workers behind a callable like `map`, as SciPy takes them. Each round of points is one call of it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..._input.checks import InputError, shown
from ..._portable import RAISED
from .outcomes import accepted, unpacked_outcome
from .pools import Pool, Travelling, on_wall_clock
from .remote import packed_outcome

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from .pools import Task


class _Numbered:
    """Gives each outcome with its number, since a map may return them in any order. An exception is an outcome too,
    or the map would drop the other values of its round."""

    def __init__(self, task: Any, is_remote: bool = False) -> None:
        self._task, self._is_remote = task, is_remote

    def __call__(self, call: tuple[Any, ...]) -> tuple[int, Any]:
        if self._is_remote:
            return call[0], packed_outcome(self._task, call)
        try:
            return call[0], self._task(call)
        except (Exception, SystemExit) as error:
            return call[0], (RAISED, error)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Numbered, (self._task, True)


class MapPool(Pool):
    def __init__(self, task: Task, mapper: Callable[..., Any], size: int) -> None:
        super().__init__(task)
        self.size, self._mapper, self._serial = size, mapper, 0
        self._numbered = _Numbered(Travelling(task, getattr(mapper, "__self__", None)))
        self._unsent: list[tuple[Any, ...]] = []
        #: Of the round that is under way. Some maps give each outcome only when it is asked for.
        self._outcomes: Iterator[Any] = iter(())
        self._is_ready = False

    def submit(self, key: int, argument: Any, deadline: float) -> None:
        self._serial += 1
        self._unsent.append((self._serial, on_wall_clock(deadline), None, argument))
        self.keys[self._serial] = key

    def collect(self, is_patient: bool = True) -> Iterator[tuple[int, int, Any]]:
        if not (is_patient or self._is_ready):
            return
        yield from self._rest_of_round()
        if not (is_patient and self._unsent):
            return
        calls, self._unsent = self._unsent, []
        try:
            outcomes = self._mapper(self._numbered, calls)
        except BaseException:
            self.keys.clear()
            raise
        self._is_ready = isinstance(outcomes, list)
        self._outcomes = iter(outcomes if hasattr(outcomes, "__iter__") else [outcomes])
        yield from self._rest_of_round()

    def _rest_of_round(self) -> Iterator[tuple[int, int, Any]]:
        while len(self.keys) > len(self._unsent):
            returned = next(self._outcomes, None)
            if not (isinstance(returned, tuple) and len(returned) == 2 and returned[0] in self.keys):
                self.keys.clear()
                raise InputError(
                    f"workers is a function that gave {shown(returned)}; like map, workers(function, items) "
                    "must return the function's result for each item"
                )
            serial, outcome = returned
            key = self.keys.pop(serial)
            yield key, *accepted(*(unpacked_outcome(outcome) if isinstance(outcome, bytes) else outcome))
