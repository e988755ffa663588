"""One call: a search under the ledger that counts its evaluations, and ends it when a limit is reached."""

from __future__ import annotations

from math import inf, isfinite, nan
from typing import TYPE_CHECKING, Protocol

import numpy as np

from .._extension import core
from .._input.constraints import violations
from .._report.result import Result, set_status
from .._report.status import GAP, Status
from .engine import DONE, MONITOR, VALUE, Engine
from .plan import value_in

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._report.history import Value
    from .._types import Array
    from .ledger import Ledger
    from .plan import Plan
    from .search import Search

#: Of a point that is evaluated again as a check. Searches count from 1.
CHECK_TICKET = -1

#: The fields of a result that only other searches read.
_FOR_SEARCHES = "along", "sparsity", "steps"


class Run(Protocol):
    """What evaluations are made for: an `Engine`, or a `Supervisor`. The methods are those of a `Search`."""

    @property
    def ledger(self) -> Ledger: ...
    def request(self) -> int: ...
    def ask(self) -> tuple[int, Array] | None: ...
    def tell(self, ticket: int, value: Value, paid: bool = True) -> None: ...
    def resume(self) -> None: ...
    def summary(self) -> Result: ...
    def result(self) -> Result: ...
    def close(self) -> None: ...

    def note(self, x: Array, value: Value, paid: bool, is_offered: bool = False) -> bool:
        """Counts a value that was not asked for, unless the run could not have asked. The search sees it only if it
        is offered."""

    def stop(self, calls: int = 0) -> None:
        """Ends the run. `calls` counts the calls of the objective that asked for that."""


class Supervisor:
    """Every value passes through it to the ledger, and then to the search."""

    def __init__(self, plan: Plan, ledger: Ledger, search: Search) -> None:
        self.ledger, self._plan, self._search = ledger, plan, search
        self._status: Status | None = None
        self._out: dict[int, Array] = {}
        self._rho = inf

    def request(self) -> int:
        while self._status is None:
            request = self._search.request()
            if request == MONITOR and not self._search.summary().rho < self._rho:  # a later stage begins with more
                self._search.resume()
            elif request not in (VALUE, DONE):
                return request
            elif request == DONE and not self.ledger.suspects_outage(has_ended=True):
                return DONE
            elif (reason := self.ledger.reason_to_stop()) is None or (self._out and reason != Status.FTARGET_REACHED):
                return VALUE
            elif reason == Status.FTARGET_REACHED or not self._answer_next():
                self._end(reason)
        return DONE

    def _answer_next(self) -> bool:
        """With no budget left, the search still gets the known values that it asks for."""
        asked = self._search.ask() if self.ledger.usable else None
        if asked is None or (value := self.ledger.recall(asked[1])) is None:
            return False
        self._out[asked[0]] = asked[1]
        self.tell(asked[0], value, paid=False)
        return True

    def ask(self) -> tuple[int, Array] | None:
        if self.request() != VALUE or self.ledger.left <= len(self._out):
            return None
        if not self.ledger.suspects_outage(has_ended=self._search.request() == DONE):
            asked = self._new_point()
        else:  # one of the points that are out may lift the suspicion
            asked = None if self._out or self.ledger.best is None else (CHECK_TICKET, self.ledger.best[0])
        if asked is None:
            return None
        self._out[asked[0]] = asked[1]
        return asked[0], asked[1].copy()

    def _new_point(self) -> tuple[int, Array] | None:
        """One that has been asked for before gets its value for nothing, now or when that comes back."""
        repeats = self.ledger.repeats
        while (asked := self._search.ask()) and not repeats.is_new(*asked):
            if (value := repeats.value_at(asked[1])) is not None:
                self._search.tell(asked[0], value, False)
        return asked

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        value = value if paid else self.ledger.check(value)
        self.ledger.record(x := self._out.pop(ticket), value, paid, is_check=ticket == CHECK_TICKET)
        if ticket != CHECK_TICKET:
            self._search.tell(ticket, value, paid)
            for other in self.ledger.repeats.note(x, value):
                self._search.tell(other, value, False)

    def note(self, x: Array, value: Value, paid: bool, is_offered: bool = False) -> bool:
        if is_allowed := self._plan.problem.allows(x):
            self.ledger.record(x, value := self.ledger.check(value), paid)
            if is_offered:
                self._search.offer(x, value)
        return is_allowed

    def lend_to(self, loop: Callable[[Engine], object]) -> bool:
        """Lets a compiled loop drive the search, if that is only a run of the core just now."""
        if (engine := self._search.core_run()) is None or self.ledger.suspects_outage(has_ended=False):
            return False
        core.lend(self.ledger.handle, engine.handle)
        try:
            loop(engine)
        finally:
            core.take_back(self.ledger.handle, engine.handle)
            if isfinite((best := engine.summary()).fun):
                self.ledger.record(best.x, self.ledger.check(value_in(best, self._plan.problem)), paid=False)
        return True

    def resume(self) -> None:
        if self._search.request() == MONITOR:
            self._rho = self._search.summary().rho
        self._search.resume()

    def stop(self, calls: int = 0) -> None:
        self.ledger.count_calls(calls)
        self._end(Status.STOPPED)

    def _end(self, status: Status) -> None:
        self._status = status
        self._search.stop()

    def close(self) -> None:
        """The ledger and each run of the core free themselves."""

    def summary(self) -> Result:
        return self._concluded(self._search.summary())

    def result(self) -> Result:
        result = self._concluded(self._search.result())
        for each in result, *result.get("runs", ()):
            self._describe_fit(each)
        return result

    def _concluded(self, result: Result) -> Result:
        ledger, status = self.ledger, self._status or result.status
        if status not in (Status.RUNNING, Status.STOPPED, Status.INFEASIBLE):
            status = Status.FTARGET_REACHED if ledger.reason_to_stop() is Status.FTARGET_REACHED else status
            status = status if ledger.best or isfinite(result.fun) else Status.NO_FINITE_VALUE
        is_mean = self._plan.noisy or "fun_error" in result  # noise may have shown without being announced
        is_estimate = is_mean or (self._plan.problem.priors and status is not Status.FTARGET_REACHED)
        if ledger.best is not None and not (is_estimate and isfinite(result.fun)):
            self._take_if_better(result, *ledger.best)
        result.update(nfev=ledger.nfev, nfail=max(ledger.nfail, result.nfail), rho=min(self._rho, result.rho))
        if status is not result.status:
            set_status(result, status)
        if status is Status.NO_FINITE_VALUE and (gap := core.first_gap(ledger.handle)):
            result["message"] = GAP.format(gap - 1)
        if (structure := self._plan.problem.structure) and structure.jac is not None:
            result["njev"] = ledger.njev
        if ledger.remarks:
            result["remark"] = " ".join(ledger.remarks.values())
        return result

    def _take_if_better(self, result: Result, x: Array, value: Value) -> None:
        """The ledger has seen every point: also those of an unfinished batch, and those that measured the errors."""
        constraints = self.ledger.constraints
        if result.fun <= value.fun and (not constraints or result.feasible or self.ledger.violation(x, value)):
            return
        if constraints:
            values = constraints.values_at(x, value.outputs)
            if violations(values, *constraints.sides()).max(initial=0) > np.nan_to_num(result.maxcv, nan=inf):
                return
            is_feasible = result.feasible or not self.ledger.violation(x, value)
            result.update(constraints.describe(values, np.full(values.size, nan), is_feasible), **self._prices(result))
        result.update(
            x=x.copy(), fun=value.fun, **({} if value.residuals is None else {"residuals": value.residuals + 0})
        )

    @staticmethod
    def _prices(result: Result) -> dict[str, Array]:
        return {"multipliers": result.multipliers} if isfinite(result.fun) else {}

    def _describe_fit(self, result: Result) -> None:
        """In the user's terms, whichever search made it."""
        options = self._plan.problem.options
        if (covariance := result.get("covariance")) is not None and not covariance.flags.writeable:
            result["covariance"] = covariance.copy()
        for name in _FOR_SEARCHES:
            result.pop(name, None)
        if hasattr(jacobian := result.get("jacobian"), "for_user"):
            result["jacobian"] = jacobian.for_user()  # type: ignore[union-attr]
        if (loss := options["loss"]) != "linear":
            result["loss"] = loss if isinstance(loss, str) else getattr(loss, "__name__", "own")
        if options["intervals"] is not None:
            result.setdefault("intervals", np.full((result.x.size, 2), nan))
            result["levels"] = np.array(options["intervals"])
