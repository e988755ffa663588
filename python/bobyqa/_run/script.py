"""A search that is written as a generator. It yields the points that it wants, or another search to run as a stage."""

from __future__ import annotations

from math import inf, isfinite, nan
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._input.problem import MOST_DENSE_VARIABLES
from .._report.history import Value
from .._report.result import DISCRETE, FIXED, Result, outcome, set_status
from .._report.status import Status
from .engine import DONE, ITERATION, MONITOR, VALUE

if TYPE_CHECKING:
    from collections.abc import Generator, Iterable

    from .._types import Array
    from .engine import Engine
    from .ledger import Ledger
    from .plan import Plan
    from .search import Begin, Search

    Outcome = TypeVar("Outcome")
    #: Yields a batch of points and is sent their values; or yields a report, or a stage.
    Steps = Generator[list[Array] | int | Search, list[Value], Outcome]


class Ended(Exception):
    """Ends a script at once, with the status that it holds."""


class Script:
    """A subclass writes `steps`. Until that returns, the result is the present stage's, or else `found`."""

    def __init__(self, plan: Plan, ledger: Ledger, begin: Begin) -> None:
        self.plan, self.problem, self.ledger, self._begin = plan, plan.problem, ledger, begin
        self.status, self.nit, self.rho = Status.RUNNING, 0, inf
        self.found: Result | None = None
        self._steps, self._has_begun = self.steps(), False
        self._request, self._batch, self._values, self._asked = VALUE, list["Array"](), dict[int, Value](), 0
        self._stage: Search | None = None
        self._out, self._last_evaluation, self._shows_stage = 0, inf, False

    def steps(self) -> Steps[Result]:
        raise NotImplementedError

    def begin(self, plan: Plan) -> Search:
        return self._begin(plan, self.ledger)

    def evaluate(self, points: Iterable[Array]) -> Steps[list[Value]]:
        return (yield batch) if (batch := list(points)) else []

    def follow(self, stage: Search, last_evaluation: float = inf, is_aside: bool = False) -> Steps[Result]:
        """Runs a stage to its end, or until the ledger has counted that many evaluations. Its result becomes `found`,
        unless it is of another problem, aside from this one."""
        self._last_evaluation, self._shows_stage = last_evaluation, not is_aside
        yield stage
        result = stage.result()
        if not is_aside:
            self.found = result = self._with_runs(result)
            self.nit += result.nit
        elif result.status is Status.MAXTIME_REACHED:
            raise Ended(result.status)
        return result

    def report(self, rho: float) -> Steps[None]:
        """Of an iteration that has ended."""
        is_lower, self.rho = rho < self.rho, min(rho, self.rho)
        self.nit += 1
        if self.plan.reports[0]:
            yield ITERATION
        if is_lower and self.plan.reports[1]:
            yield MONITOR

    def check_time(self) -> None:
        """In a long computation between evaluations."""
        if self.ledger.reason_to_stop() is Status.MAXTIME_REACHED:
            raise Ended(Status.MAXTIME_REACHED)

    def _advance(self) -> None:
        values: Any = [self._values[ticket] for ticket in sorted(self._values)] if self._has_begun else None
        self._values, self._asked, self._batch, self._stage, self._has_begun = {}, 0, [], None, True
        self._request = DONE  # as it stays if the user's own function raises
        try:
            with np.errstate(all="ignore"):
                wanted = self._steps.send(values)
        except StopIteration as end:
            self.found, self.status = end.value, end.value.status
        except Ended as end:
            self.status = end.args[0]
        else:
            self._request = wanted if isinstance(wanted, int) else VALUE
            if isinstance(wanted, list):
                self._batch = wanted
            elif not isinstance(wanted, int):
                self._stage = wanted

    def request(self) -> int:
        if not self._has_begun:
            self._advance()
        while self._stage is not None and self._request != DONE:
            request = self._stage.request()
            if request not in (VALUE, DONE):
                return request
            if self._out or (request == VALUE and self._has_room()):
                return VALUE
            self._advance()
        return self._request

    def _has_room(self) -> bool:
        return self._last_evaluation == inf or self.ledger.nfev + self._out < self._last_evaluation

    def ask(self) -> tuple[int, Array] | None:
        if self.request() != VALUE:
            return None
        if self._stage is not None:
            asked = self._stage.ask() if self._has_room() else None
            self._out += asked is not None
            has_ended = asked is None and not self._out and self._stage.request() == DONE
            return self.ask() if has_ended else asked
        if self._asked == len(self._batch):
            return None
        self._asked += 1
        return self._asked, self._batch[self._asked - 1].copy()

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        if self._stage is not None:
            self._out -= 1
            self._stage.tell(ticket, value, paid)
            return
        self._values[ticket] = value
        if len(self._values) == len(self._batch) and self._request == VALUE:
            self._advance()

    def offer(self, x: Array, value: Value) -> None:
        if self._stage is not None and self._shows_stage:
            self._stage.offer(x, value)

    def resume(self) -> None:
        if self._stage is not None:
            self._stage.resume()
        elif self._request != DONE:
            self._advance()

    def stop(self) -> None:
        self.status, self._request, self._has_begun = Status.STOPPED, DONE, True

    def core_run(self) -> Engine | None:
        is_open = self._stage is not None and self._last_evaluation == inf and not self._out
        return self._stage.core_run() if self._stage and is_open else None

    def summary(self) -> Result:
        return self._concluded(self._stage.summary() if self._stage and self._shows_stage else None)

    def result(self) -> Result:
        return self._concluded(self._stage.result() if self._stage and self._shows_stage else None)

    def _concluded(self, of_stage: Result | None) -> Result:
        """A stage that has no value yet leaves the earlier result standing."""
        nit = self.nit + (of_stage.nit if of_stage else 0)
        if of_stage and (isfinite(of_stage.fun) or self.found is None):
            result = self._with_runs(of_stage)
        else:
            result = Result(self.found or self.so_far())
        result.update(x=result.x.copy(), nit=nit, rho=min(self.rho, result.rho))
        if result.status is not self.status:
            set_status(result, self.status)
        return result

    def _with_runs(self, result: Result) -> Result:
        """Only the first stage looks for several minima."""
        return Result({"runs": self.found.runs} | result) if self.found and "runs" in self.found else result

    def so_far(self) -> Result:
        """The result while nothing has been found."""
        return self.result_at(np.array(self.problem.x0), Value(nan))

    def result_at(self, x: Array, value: Value) -> Result:
        """With every field that a run of the core has, and NaN where nothing more is known than this value."""
        problem, n = self.problem, x.size
        sides = np.where(x <= problem.lower, -1, x >= problem.upper).astype(np.intc)
        sides[[*problem.space.choices]] = DISCRETE
        sides[np.equal(problem.lower, problem.upper)] = FIXED
        result = Result(outcome(self.status), fun=value.fun, x=x.copy(), nfev=0, nit=0, nfail=0, rho=inf, roughness=0.0)
        result.update(jac=np.full(n, nan), hess=None, active_mask=sides, covariance=None, stderr=None)
        if problem.has_errors:
            blank = np.broadcast_to(nan, (n, n)) if n <= MOST_DENSE_VARIABLES else None
            result.update(stderr=np.full(n, nan), covariance=blank)
        if problem.least_squares:
            result.update(residuals=np.empty(0) if value.residuals is None else value.residuals + 0.0, jacobian=None)
        if problem.limits and (constraints := self.ledger.constraints):
            values = constraints.values_at(x, value.outputs)
            is_feasible = isfinite(value.fun) and not self.ledger.violation(x, value)
            result.update(constraints.describe(values, np.full(values.size, nan), is_feasible))
        return result
