"""A search that is written as a generator, which yields the points that it wants. It may drive other searches."""

from __future__ import annotations

from itertools import islice
from math import inf
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._report.history import Value
from .._report.result import Result, set_status
from .._report.status import Status
from .engine import DONE, ITERATION, MONITOR, VALUE

if TYPE_CHECKING:
    from collections.abc import Callable, Generator, Iterable

    from .._types import Array
    from .engine import Search
    from .ledger import Ledger

    Outcome = TypeVar("Outcome")
    #: Yields a batch of points and is sent their values, or yields another request.
    Steps = Generator[list[Array] | int, list[Value], Outcome]


class Ended(Exception):
    """A limit of the ledger's has been reached."""


class Script:
    """It answers as an `Engine` does. A subclass writes `steps`, which returns the status, and `result`."""

    def __init__(self, ledger: Ledger, workers: int, reports: tuple[bool, bool]) -> None:
        """`reports` asks for the requests ITERATION and MONITOR."""
        self.ledger, self.problem, self.workers, self.reports = ledger, ledger.problem, workers, reports
        self.status, self.nit, self.rho = Status.RUNNING, 0, inf
        self._steps = self.steps()
        self._batch: list[Array] = []
        self._values: dict[int, Value] = {}
        self._request, self._asked, self._has_begun = VALUE, 0, False

    def steps(self) -> Steps[Status]:
        raise NotImplementedError

    def result(self) -> Result:
        raise NotImplementedError

    def evaluate(self, points: Iterable[Array], may_recall: bool = True) -> Steps[list[Value]]:
        """Within the budget, and for nothing where the ledger has the value."""
        points = list(points)
        values = [self.ledger.recall(x) if may_recall else None for x in points]
        while wanted := [k for k, value in enumerate(values) if value is None]:
            if (reason := self.ledger.reason_to_stop()) is not None:
                raise Ended(reason)
            wanted = wanted[: self.ledger.budget - self.ledger.nfev]
            for k, value in zip(wanted, (yield [points[k] for k in wanted]), strict=True):
                values[k] = value
        return values  # type: ignore[return-value]

    def follow(
        self,
        search: Search,
        point: Callable[[Array], Array | None] = lambda z: z,
        recast: Callable[[Array, Value], Value] = lambda _, value: value,
    ) -> Steps[Result]:
        """Drives another search to its end. `point` gives x for each of its points, or None for one that must fail;
        and `recast` gives it the value that it is to see at x."""
        seen: set[bytes] = set()
        while (request := search.request()) != DONE:
            if request != VALUE:
                yield from self.report(request == ITERATION, search.summary().rho)
                search.resume()
                continue
            asked = {ticket: point(z) for ticket, z in islice(iter(search.ask, None), self.workers)}
            wanted = {ticket: x for ticket, x in asked.items() if x is not None}
            is_repeat = any(x.tobytes() in seen for x in wanted.values())  # which is a check, and must be made
            seen.update(x.tobytes() for x in wanted.values())
            values = dict(zip(wanted, (yield from self.evaluate(wanted.values(), not is_repeat)), strict=True))
            for ticket in asked:
                is_sound = ticket in values and np.isfinite(values[ticket].fun)
                value = recast(wanted[ticket], values[ticket]) if is_sound else Value(np.nan)
                search.tell(ticket, search.check(value))
        return search.result()

    def report(self, is_iteration: bool, rho: float) -> Steps[None]:
        is_lower, self.rho = rho < self.rho, min(rho, self.rho)
        self.nit += is_iteration
        if is_iteration and self.reports[0]:
            yield ITERATION
        if is_lower and self.reports[1]:
            yield MONITOR

    def request(self) -> int:
        if not self._has_begun:
            self.resume()
        return self._request

    def resume(self) -> None:
        values: Any = [self._values[ticket] for ticket in sorted(self._values)] if self._has_begun else None
        self._values, self._asked, self._batch, self._has_begun = {}, 0, [], True
        self._request = DONE  # as it stays if the user's own function raises
        try:
            with np.errstate(all="ignore"):
                wanted = self._steps.send(values)
        except (StopIteration, Ended) as end:
            self.status = end.args[0]
        else:
            self._request, self._batch = (wanted, []) if isinstance(wanted, int) else (VALUE, wanted)

    def ask(self) -> tuple[int, Array] | None:
        if self.request() != VALUE or self._asked == len(self._batch):
            return None
        self._asked += 1
        return self._asked, self._batch[self._asked - 1].copy()

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        self._values[ticket] = value = self.check(value)
        self.ledger.note(self._batch[ticket - 1], value, paid)
        if len(self._values) == len(self._batch) and self._request == VALUE:
            self.resume()

    def check(self, value: Value) -> Value:
        return self.ledger.check(value)

    def violation(self, x: Array, value: Value) -> float:
        return self.ledger.violation(x, value)

    def note(self, x: Array, value: Value, paid: bool, is_offered: bool = False) -> bool:
        if is_allowed := self.problem.allows(x):
            self.ledger.note(x, self.check(value), paid)
        return is_allowed

    def stop(self, calls: int = 0) -> None:
        self.ledger.nfev += calls
        self.status, self._request, self._has_begun = Status.STOPPED, DONE, True

    def close(self) -> None:
        """Each engine frees itself."""

    def summary(self) -> Result:
        return self.counted(self.ledger.summary(self.status))

    def counted(self, result: Result) -> Result:
        """With this search's own counts and status."""
        result.update(
            nfev=self.ledger.nfev, nfail=self.ledger.nfail, nit=max(self.nit, result.nit), rho=min(self.rho, result.rho)
        )
        if result.status is not self.status:
            set_status(result, self.status)
        return result
