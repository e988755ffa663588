"""A search of a problem that has been restated: its points, values and results are translated on the way."""

from __future__ import annotations

from math import isfinite, nan
from typing import TYPE_CHECKING

import numpy as np

from .._report.history import History, Value, gathered, values_of
from .._report.result import Result
from .search import Wrapper

if TYPE_CHECKING:
    from .._types import Array
    from .search import Search


class Restatement:
    """It changes nothing. A subclass overrides what it changes."""

    def point(self, z: Array) -> Array | None:
        """The outer point for one of the inner search's, or None if it cannot be evaluated."""
        return z

    def inner_point(self, x: Array) -> Array:
        return x

    def value(self, x: Array, value: Value) -> Value:
        """What the inner search sees at the outer point x, where the evaluation has not failed."""
        return value

    def restore(self, result: Result) -> Result:
        """From the inner search's terms to the outer. The result may be changed in place."""
        return result

    def known(self, known: History) -> History:
        """In the inner search's terms."""
        values = [
            self.value(x, value) if isfinite(value.fun) else Value(value.fun)
            for x, value in zip(known.x, values_of(known), strict=True)
        ]
        return gathered(list(map(self.inner_point, known.x)), values, known.x.shape[1])


class Restated(Wrapper):
    def __init__(self, inner: Search, restatement: Restatement) -> None:
        super().__init__(inner)
        self._restatement, self._out = restatement, dict[int, "Array"]()

    def ask(self) -> tuple[int, Array] | None:
        while (asked := self.inner.ask()) is not None:
            if (x := self._restatement.point(asked[1])) is not None:
                self._out[asked[0]] = x
                return asked[0], x.copy()
            self.inner.tell(asked[0], Value(nan), paid=False)
        return None

    def _seen(self, x: Array, value: Value) -> Value:
        with np.errstate(all="ignore"):
            return self._restatement.value(x, value) if isfinite(value.fun) else value

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        self.inner.tell(ticket, self._seen(self._out.pop(ticket), value), paid)

    def offer(self, x: Array, value: Value) -> None:
        self.inner.offer(self._restatement.inner_point(x), self._seen(x, value))

    def summary(self) -> Result:
        return self._restored(self.inner.summary())

    def result(self) -> Result:
        return self._restored(self.inner.result())

    def _restored(self, inner: Result) -> Result:
        with np.errstate(all="ignore"):
            result = self._restatement.restore(Result(inner))
        if "runs" in result:
            result["runs"] = list(map(self._restored, result.runs))
        return result
