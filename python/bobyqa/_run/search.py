"""The interface that all searches share, and the two searches that the others are built on."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

import numpy as np

from .._extension import core
from .._input.options import UNLIMITED
from .._input.problem import check_dense_size
from .._report.result import Result
from .engine import Engine
from .handles import start
from .ledger import LARGEST_COST

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._report.history import Value
    from .._types import Array
    from .ledger import Ledger
    from .plan import Plan

    #: Begins the search that a plan needs, under a ledger. Searches nest through it, and so never import one another.
    Begin = Callable[[Plan, Ledger], "Search"]


class Search(Protocol):
    """It proposes points and takes their values. The call's ledger counts them, and says when no more may be made."""

    def request(self) -> int:
        """VALUE, DONE, or a report that `resume` answers."""

    def ask(self) -> tuple[int, Array] | None:
        """A new point and its ticket. None if it must wait for a value that is out, or has another request."""

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        """The value has been checked by the ledger. A known one is not paid for."""

    def offer(self, x: Array, value: Value) -> None:
        """A value that was not asked for, which it may use."""

    def resume(self) -> None: ...

    def stop(self) -> None: ...

    def summary(self) -> Result:
        """The result so far, without what is slow to work out."""

    def result(self) -> Result: ...

    def core_run(self) -> Engine | None:
        """The run of the core, if the search is nothing else just now, so that a compiled loop may drive it."""


class CoreSearch(Engine):
    """A run of the core that serves a call with a ledger of its own."""

    def __init__(self, plan: Plan, ledger: Ledger, begin: Begin | None = None) -> None:
        problem = plan.problem.with_options(is_stage=True, maxfev=UNLIMITED, maxtime=ledger.seconds_for_work())
        check_dense_size(len(problem.free()) * problem.least_squares)
        if problem.structure and (reason := problem.why_no_jacobian()):
            ledger.remark_on_unused(problem.structure, reason)
        super().__init__(start(problem, *plan.reports, plan.workers), problem)
        #: It gets what this run measures of penalties and tolerances, unless the run is of a problem that is derived.
        self._informed = ledger if begin is not None else None
        self.adopt(plan.known)
        if plan.has_best_value and self.is_warm and (asked := self.ask()):
            self.tell(asked[0], self.usable[0].value, paid=False)

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        super().tell(ticket, value, paid)
        if self._informed is not None:
            core.inform(self._informed.handle, self.handle)

    def summary(self) -> Result:
        result = super().summary()
        if self.is_fit and result.fun == np.inf and result.residuals.size and not np.isinf(result.residuals).any():
            result["fun"] = LARGEST_COST
        return result

    def result(self) -> Result:
        """With `steps`, for later searches: the first step of each variable, as it was measured."""
        steps = np.full(self.n, np.inf)
        if self.n_free:
            steps[core.free_variables(self.handle, self.n_free) - 1] = core.first_steps(self.handle, self.n_free)
        return Result(super().result(), steps=steps)


class Wrapper:
    """A search that passes everything on to another. A subclass changes one thing."""

    def __init__(self, inner: Search) -> None:
        self.inner = inner

    def request(self) -> int:
        return self.inner.request()

    def ask(self) -> tuple[int, Array] | None:
        return self.inner.ask()

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        self.inner.tell(ticket, value, paid)

    def offer(self, x: Array, value: Value) -> None:
        self.inner.offer(x, value)

    def resume(self) -> None:
        self.inner.resume()

    def stop(self) -> None:
        self.inner.stop()

    def summary(self) -> Result:
        return self.inner.summary()

    def result(self) -> Result:
        return self.inner.result()

    def core_run(self) -> Engine | None:
        return None
