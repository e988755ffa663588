"""A constrained problem that has errors, or is noisy. Inequalities are left out for as long as none is in the way, so
one that never binds changes nothing. Otherwise the constrained method goes on from the points so far."""

from __future__ import annotations

from collections import deque
from math import inf, isfinite
from typing import TYPE_CHECKING

import numpy as np

from ..._extension import core
from ..._input.constraints import violations
from ..._report.history import gathered, values_of
from ..._report.result import Result
from ..._report.status import Status
from ..engine import DONE, VALUE
from ..known import is_whole
from ..script import Script
from ..search import CoreSearch, Wrapper
from ..weights import unit_rise
from .errors import ConstrainedErrors, needs_own_errors

if TYPE_CHECKING:
    from ..._report.history import Value
    from ..._types import Array
    from ..constraints import Constraints
    from ..plan import Plan
    from ..script import Steps
    from ..search import Search

#: An interval stands if every infeasible point that was seen lies this many times as high as its ends.
CLEAR_OF_THE_ENDS = 2

#: Noise matters above this share of the rise at one standard error.
LEAST_NOISE = 1e-4

#: A fit goes on from an infeasible point of its opening if that has at most this share of the least feasible cost.
OPENING_COST_SHARE = 0.5


class ConstrainedSearch(Script):
    def steps(self) -> Steps[Result]:
        plan, constraints, found = self.plan, self.ledger.constraints, None
        if constraints and (relaxed := self._relaxed(constraints)):
            found = yield from self.follow(relaxed)
            if not relaxed.is_in_the_way and not self._limits_intervals(found, relaxed.least_infeasible):
                return found
            if relaxed.is_in_the_way:
                plan, found = relaxed.plan_to_go_on().with_scales_of(found), None
        if found is None:
            found = yield from self.follow(CoreSearch(plan.with_options(intervals=None), self.ledger, self._begin))
            if (noisy := (yield from self._plan_if_noisy(found))) is not None:
                return (yield from self.follow(self.begin(noisy)))
        if not needs_own_errors(self.problem, found):
            return found
        return (yield from self.follow(ConstrainedErrors(self.plan, self.ledger, self._begin, found)))

    def _plan_if_noisy(self, found: Result) -> Steps[Plan | None]:
        """Errors rest on which constraints bind, and random noise hides that from the usual method. So if a repeat
        shows noise that was not announced, the noisy search goes on from here."""
        plan, problem = self.plan, self.problem
        budget = min(plan._replace(problem=problem.with_options(maxfev=0), noisy=True).budget, self.ledger.left)
        if not problem.has_errors or problem.options.get("is_noisy") or problem.space.choices or plan.is_local:
            return None
        if found.status not in (Status.CONVERGED, Status.STALLED) or budget < plan.least_for_averaging:
            return None
        (again,) = yield from self.evaluate([found.x])
        if not LEAST_NOISE * unit_rise(problem, found, found._varied())[0] < abs(again.fun - found.fun) < inf:
            return None
        return plan.after(found).with_options(maxfev=self.ledger.nfev + budget - 1)._replace(noisy=True)

    def _relaxed(self, constraints: Constraints) -> Relaxed | None:
        """None where the constraints are sure to matter."""
        blocks, known = constraints.limits.blocks, self.plan.known
        if self.problem.space.choices or any(np.equal(block.lower, block.upper).any() for block in blocks):
            return None
        rows = [*zip(known.x, values_of(known), strict=True)]
        feasible = [row for row in rows if not (is_whole(row[1], self.problem) and _breaks(constraints, *row))]
        if _least(feasible) > _least(rows):
            return None
        own = gathered([x for x, _ in feasible], [value for _, value in feasible], len(self.problem.x0))
        free = self.plan._replace(problem=self.problem._replace(limits=None), known=own)
        return Relaxed(self.begin(free), self.plan, constraints, feasible)

    def _limits_intervals(self, found: Result, least_infeasible: float) -> bool:
        if not found.success or (levels := self.problem.options["intervals"]) is None:
            return False
        rise, freedom = unit_rise(self.problem, found, found._varied())
        return least_infeasible < found.fun + CLEAR_OF_THE_ENDS * rise * core.quantile(max(levels), freedom) ** 2


def _least(rows: list[tuple[Array, Value]]) -> float:
    return min((value.fun for _, value in rows if isfinite(value.fun)), default=inf)


def _breaks(constraints: Constraints, x: Array, value: Value) -> bool:
    """By any amount, since the tolerances come from the constrained method."""
    if not isfinite(value.fun):
        return False
    if constraints.sizes is None and value.outputs is not None:
        constraints.sizes = constraints.limits.sizes_for(value.outputs.size, value.sizes)
    return bool(violations(constraints.values_at(x, value.outputs), *constraints.sides()).any())


class Relaxed(Wrapper):
    """A search without the constraints. It ends as soon as its best point breaks one, or it asks for a point that
    breaks one which is kept."""

    def __init__(self, inner: Search, plan: Plan, constraints: Constraints, known: list[tuple[Array, Value]]) -> None:
        super().__init__(inner)
        self._plan, self._constraints, self._out = plan, constraints, dict[int, "Array"]()
        self._keeps = any(constraints.linear[3])
        self.is_in_the_way, self.least_infeasible = False, inf
        self._latest = deque[tuple["Array", "Value"]](maxlen=4 * len(plan.problem.x0) + 2)  # as many as a model can use
        whole = [row for row in known if plan.has_best_value and isfinite(row[1].fun)]
        self._best = min(whole, key=lambda row: row[1].fun, default=None)

    def request(self) -> int:
        request = self.inner.request()
        return DONE if request == VALUE and self.is_in_the_way else request

    def ask(self) -> tuple[int, Array] | None:
        asked = None if self.is_in_the_way else self.inner.ask()
        if asked is not None and self._keeps and not self._constraints.limits.are_kept(asked[1]):
            self.is_in_the_way, asked = True, None
        if asked is not None:
            self._out[asked[0]] = asked[1].copy()
        return asked

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        if self._passes(self._out.pop(ticket), value):
            self.inner.tell(ticket, value, paid)

    def offer(self, x: Array, value: Value) -> None:
        if self._passes(x, value):
            self.inner.offer(x, value)

    def _passes(self, x: Array, value: Value) -> bool:
        """Whether the search may see it, and so never has an infeasible answer."""
        self._latest.append((x, value))
        is_lowest = isfinite(value.fun) and (self._best is None or value.fun <= self._best[1].fun)
        if _breaks(self._constraints, x, value):
            self.least_infeasible = min(value.fun, self.least_infeasible)
            self.is_in_the_way |= is_lowest
            return not is_lowest
        self._best = (x, value) if is_lowest else self._best
        return True

    def plan_to_go_on(self) -> Plan:
        """Points from before the first step would pass for a measure of the scales, which they were still seeking."""
        latest = self._latest if self.inner.summary().nit else ()
        plan, rows = self._plan, [*latest, *([self._best] if self._best else [])]
        if not latest and self._best and self._latest and plan.problem.least_squares and not plan.known.fun.size:
            x, value = min(self._latest, key=lambda row: np.nan_to_num(row[1].fun, nan=inf))
            if value.fun < OPENING_COST_SHARE * self._best[1].fun:  # an amplitude has found its size
                return plan.starting_from(x, value)
        if not rows:
            return plan
        earlier = zip(plan.known.x, values_of(plan.known), strict=True)
        rows += [row for row in earlier if is_whole(row[1], plan.problem)]
        known = gathered([x for x, _ in rows], [value for _, value in rows], len(plan.problem.x0))
        return plan._replace(known=known, has_best_value=True)

    def summary(self) -> Result:
        return self._described(self.inner.summary())

    def result(self) -> Result:
        return self._described(self.inner.result())

    def _described(self, result: Result) -> Result:
        rows = (row for row in (self._best, *self._latest) if row and np.array_equal(row[0], result.x))
        values = self._constraints.values_at(result.x, next((value.outputs for _, value in rows), None))
        multipliers = np.full(values.size, 0.0 if isfinite(result.fun) else np.nan)
        result = Result(result, **self._constraints.describe(values, multipliers, isfinite(result.fun)))
        if self.is_in_the_way:
            result.update(status=Status.RUNNING, success=False)
        return result
