"""Sees from a fit's first points, at no cost, whether its Jacobian is sparse."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._input.structure import Structure
from ..._report.status import Status
from ..engine import DONE, VALUE
from ..script import Script
from ..search import Wrapper

if TYPE_CHECKING:
    from ..._report.history import Value
    from ..._report.result import Result
    from ..._types import Array
    from ..engine import Engine
    from ..script import Steps
    from ..search import Search

#: It is if so many variables each change at most this share of the residuals.
WITNESSES, SPARSE_SHARE = 3, 0.15


class SparsitySearch(Script):
    """The usual method, until it has shown that the Jacobian is sparse."""

    def steps(self) -> Steps[Result]:
        usual = self.begin(self.plan._replace(is_dense=True))
        start = usual.summary() if self.plan.has_best_value else None
        found = yield from self.follow(Watch(usual, len(self.problem.free()) // 2, start))
        if found.status is not Status.RUNNING:
            return found
        return (yield from self.follow(self.begin(self.plan.after(found).with_structure(Structure()))))


class Watch(Wrapper):
    def __init__(self, inner: Search, count: int, start: Result | None) -> None:
        """It looks at so many points. `start` has the first, if the search will not ask for that."""
        super().__init__(inner)
        self._left, self._out = count, dict[int, "Array"]()
        self._witnesses: set[int] = set()
        self._start = (start.x, start.residuals) if start and start.residuals.size else None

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

    def core_run(self) -> Engine | None:
        return None if self._left or self._out or self.has_seen else self.inner.core_run()
