"""A best known value may be wrong: unfinished, mistyped, or from an older model. It then looks like a pit that the
values round it never approach, and its point is evaluated again."""

from __future__ import annotations

from math import isfinite
from typing import TYPE_CHECKING

import numpy as np

from .._report.history import History, Value, gathered, values_of
from .engine import VALUE
from .run import CHECK_TICKET

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._report.result import Result
    from .._types import Array
    from .ledger import Ledger
    from .run import Run

#: The values, for each variable, in each of the two spells that are compared; and the share of the gap that is left.
SPELL, STUBBORN_GAP = 2, 0.8

DOUBT_TICKET = CHECK_TICKET - 1


class Doubted:
    """A `Run` that begins another if the best known value proves wrong."""

    def __init__(self, begin: Callable[[History, list[bool]], Run], known: History, is_paid: list[bool]) -> None:
        """`begin` makes a run from evaluations, the last of which may be paid for."""
        self.inner = begin(known, is_paid)
        self._begin, self._out = begin, dict[int, "Array"]()
        self._x, self._values = list(known.x), values_of(known)
        self._is_paid = [False] * (len(self._x) - len(is_paid)) + is_paid
        self._watch()

    def _watch(self) -> None:
        self._suspect = next((row for row in self.ledger.usable[:1] if isfinite(row.value.fun)), None)
        self._gaps: list[float] = []

    @property
    def ledger(self) -> Ledger:
        return self.inner.ledger

    def _is_due(self) -> bool:
        spell = SPELL * (self.ledger.n_free + 1)
        if self._suspect is None or len(self._gaps) < 2 * spell or self.request() != VALUE:
            return False
        return min(self._gaps[-spell:]) > STUBBORN_GAP * min(self._gaps[:-spell]) > 0

    def ask(self) -> tuple[int, Array] | None:
        if self._suspect is not None and self._is_due():
            asked = None if self._out else (DOUBT_TICKET, self._suspect[0])
            self.ledger.withdraw(self._suspect[0])
        else:
            asked = self.inner.ask()
        if asked is not None:
            self._out[asked[0]] = asked[1]
        return asked

    def note(self, x: Array, value: Value, paid: bool, is_offered: bool = False) -> bool:
        self._keep(x, value, paid)
        return self.inner.note(x, value, paid, is_offered)

    def _keep(self, x: Array, value: Value, paid: bool) -> None:
        if self._suspect is not None:
            self._x.append(x)
            self._values.append(value)
            self._is_paid.append(paid)

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        x = self._out.pop(ticket)
        if paid:
            self._keep(x, value, paid)
        if ticket == DOUBT_TICKET:
            self._judge(x, value)
            return
        self.inner.tell(ticket, value, paid)
        if self._suspect is not None and paid and isfinite(value.fun):
            self._gaps.append(abs(value.fun - self._suspect[1].fun))
            if not np.array_equal(self.inner.summary().x, self._suspect[0]) or np.array_equal(x, self._suspect[0]):
                self._suspect = None

    def _judge(self, x: Array, value: Value) -> None:
        suspect, self._suspect = self._suspect, None
        if suspect is None or not value.fun - suspect[1].fun > min(self._gaps) / 2:
            self.inner.note(x, value, True)
            return
        kept = [k for k, point in enumerate(self._x) if self._is_paid[k] or not np.array_equal(point, x)]
        self._x, self._values = [self._x[k] for k in kept], [self._values[k] for k in kept]
        self._is_paid = [self._is_paid[k] for k in kept]
        self.inner = self._begin(gathered(self._x, self._values, x.size), list(self._is_paid))
        self._watch()

    def request(self) -> int:
        return self.inner.request()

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
