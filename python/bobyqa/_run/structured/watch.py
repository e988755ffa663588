"""Sees from a fit's first points, at no cost, whether its Jacobian is sparse."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..engine import DONE, VALUE, Engine
from ..relays.relay import Relay

if TYPE_CHECKING:
    from ..._report.history import Value
    from ..._types import Array

#: It is if so many variables each change at most this share of the residuals.
WITNESSES, SPARSE_SHARE = 3, 0.15


class Watch(Relay):
    """It ends the run's opening as soon as that is so."""

    inner: Engine

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine)
        self._left, self._out = engine.n_free // 2, dict[int, "Array"]()
        self._witnesses: set[int] = set()
        self._start: tuple[Array, Array] | None = None

    @property
    def has_seen(self) -> bool:
        return len(self._witnesses) >= WITNESSES

    def request(self) -> int:
        request = self.inner.request()
        return DONE if request == VALUE and self.has_seen else request

    def ask(self) -> tuple[int, Array] | None:
        asked = None if self.has_seen else self.inner.ask()
        if asked is not None and self._left > 0:
            self._out[asked[0]], self._left = asked[1].copy(), self._left - 1
        return asked

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        self.inner.tell(ticket, value, paid)
        if (x := self._out.pop(ticket, None)) is None or value.residuals is None:
            return
        self._start = self._start or (x, value.residuals)
        moved, changes = np.flatnonzero(x != self._start[0]), np.subtract(value.residuals, self._start[1])
        if moved.size == 1 and 0 < np.sum(abs(changes) > 0) <= SPARSE_SHARE * changes.size:
            self._witnesses.add(int(moved[0]))

    def bare(self) -> Engine | None:
        return None if self._left or self._out or self.has_seen else self.inner
