"""The bounds of a nonlinear tie. To the search they are a constraint, but no evaluation may break them.

A point that would break them is drawn back onto them, and its value is extrapolated from there and from two points
further inside. The value at the bound alone would put a kink just where a minimum is likely to lie."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from itertools import count
from math import inf, isfinite, nan
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..._input.constraints import Block, Limits
from ..._input.tie_slopes import TieSlopes
from ..._report.history import UNCOSTED, Value, gathered
from ..._report.present import hide_constraints
from ..._report.result import Result, rank
from ..engine import DONE, VALUE
from ..ledger import Ledger
from ..restated import Restatement
from ..search import Wrapper

if TYPE_CHECKING:
    from ..._input.problem import Problem
    from ..._types import Array
    from ..plan import Plan
    from ..search import Begin, Search

#: Of the values at equal steps inwards from the bound, for the parabola's value one step outside.
WEIGHTS = (3, -3, 1)

#: Two answers are different ones if a variable differs by this share of its size.
APART = 1e-3


@dataclass
class Request:
    """A point of the inner search's, and the values that have come back for it."""

    ticket: int
    x: Array
    points: list[Array]
    values: dict[int, Value] = field(default_factory=dict)


class TieOutputs(Restatement):
    """The tied variables as further outputs, each in the unit of its bounds: a constraint's tolerance follows its first
    values, which may be far larger."""

    def __init__(self, problem: Problem) -> None:
        self._places = [*problem.nonlinear_bounds]
        sides = np.array(problem.stated_box())[:, self._places].T
        self._units = [min(abs(each[np.isfinite(each) & (each != 0)]), default=1) for each in sides]
        self.blocks = [
            Block(f"the tie of {problem.space.names.of(i)}", [low / unit], [high / unit])
            for i, (low, high), unit in zip(self._places, sides.tolist(), self._units, strict=True)
        ]

    def value(self, x: Array, value: Value) -> Value:
        own = x[self._places] / self._units
        if value.outputs is None:
            return value._replace(outputs=own, sizes=(1,) * own.size)
        return value._replace(outputs=np.r_[value.outputs, own], sizes=value.sizes and (*value.sizes, *[1] * own.size))


class LedgerWithTies:
    """The call's ledger, as the inner search sees it. Only what concerns the constraints is its own, since the call has
    no need of those that stand for bounds: every point that it evaluates keeps them."""

    _OWN = ("constraints", "check", "violation", "handle")

    def __init__(self, ledger: Ledger, plan: Plan) -> None:
        (own := Ledger.open(plan.problem)).adopt(plan.known)
        vars(self).update(_shared=ledger, _own=own)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own if name in self._OWN else self._shared, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._shared, name, value)


class TieBoundSearch(Wrapper):
    def __init__(self, plan: Plan, ledger: Ledger, begin: Begin) -> None:
        problem = self._problem = plan.problem
        self._slopes, self._outputs = TieSlopes(problem), TieOutputs(problem)
        self._tickets, self._waiting = count(1), deque[tuple[Request, int, "Array"]]()
        self._out: dict[int, tuple[Request, int]] = {}
        #: The latest points outside, each with what was evaluated on the bound for it.
        self._drawn = deque[tuple["Array", "Array", Value]](maxlen=10 * len(problem.x0) + 50)
        self._plan, self._shared, self._begin = plan, ledger, begin
        with np.errstate(all="ignore"):
            starts = self._slopes.starts_for(problem.space.followed(problem.space.snapped(np.array(problem.x0))))
        #: Those that are still to be searched from; and the searches that have ended. Known points make one enough.
        self._starts = [*filter(problem.allows, starts)][: 1 if plan.known.fun.size or plan.spends_budget else None]
        self._ended: list[Search] = []
        #: Of the points that were evaluated in place of another, the lowest feasible one, with its value.
        self._lowest: tuple[float, Array | None] = inf, None
        super().__init__(self._next_search())

    def _next_search(self) -> Search:
        problem = self._problem._replace(
            x0=self._problem.held_like(self._starts.pop(0)).tolist() if self._starts else self._problem.x0,
            limits=Limits([*(self._problem.limits.blocks if self._problem.limits else ()), *self._outputs.blocks]),
            nonlinear_bounds=(),
        )
        plan = self._plan._replace(problem=problem, known=self._outputs.known(self._plan.known))
        self._ledger = cast("Ledger", LedgerWithTies(self._shared, plan))
        return self._begin(plan, self._ledger)

    def _best_search(self) -> Search:
        return min(*self._ended, self.inner, key=lambda each: rank(each.summary())) if self._ended else self.inner

    def _inside(self, x: Array) -> Array | None:
        with np.errstate(all="ignore"):
            near = self._slopes.within_bounds(x)
        return near if near is x or (near is not None and self._problem.allows(near)) else None

    def _points_for(self, x: Array) -> list[Array]:
        """Only the point on the bound, if there is no room for the others."""
        if (near := self._inside(x)) is None or near is x:
            return [] if near is None else [x]
        points = [near]
        for steps in range(1, len(WEIGHTS)):
            further = self._problem.held_like(near + steps * (near - x))
            if np.any(further < self._problem.lower) or np.any(further > self._problem.upper):
                return [near]
            with np.errstate(all="ignore"):
                points.append(further := self._problem.space.followed(further))
            if not (self._slopes.are_within_bounds(further) and self._problem.allows(further)):
                return [near]
        return points

    def _has_another_start(self) -> bool:
        """The search has seen only extrapolations of the points on a bound, so one of those may beat its answer."""
        (fun, x), found = self._lowest, self._best_search().summary()
        if x is not None and not self._starts and fun < found.fun and "fun_error" not in found:
            sizes = np.maximum(abs(x), np.abs(self._problem.x0))
            if np.any(abs(x - found.x) > APART * sizes):
                self._starts, self._plan = [x], self._plan._replace(known=gathered([], [], x.size), spread=None)
            self._lowest = fun, None
        return bool(self._starts)

    def request(self) -> int:
        while (request := self.inner.request()) == DONE and not self._out and self._has_another_start():
            self._ended.append(self.inner)
            self._waiting.clear()
            self.inner = self._next_search()
        return VALUE if self._waiting and request != DONE else request

    def ask(self) -> tuple[int, Array] | None:
        while not self._waiting:
            if (asked := self.inner.ask()) is None:
                return None
            if not (points := self._points_for(asked[1])):
                self.inner.tell(asked[0], Value(nan), paid=False)
            request = Request(*asked, points)
            self._waiting.extend((request, place, point) for place, point in enumerate(points))
        request, place, point = self._waiting.popleft()
        self._out[ticket := next(self._tickets)] = request, place
        return ticket, point.copy()

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        request, place = self._out.pop(ticket)
        request.values[place] = value
        if (x := request.points[place]) is not request.x and value.fun < self._lowest[0]:
            self._lowest = self._lowest if self._shared.violation(x, value) else (value.fun, x)
        if len(request.values) == len(request.points):
            if request.points[0] is not request.x:
                self._drawn.append((request.x, request.points[0], request.values[0]))
            self.inner.tell(request.ticket, self._value_for(request), paid)

    def _value_for(self, request: Request) -> Value:
        values = [request.values[place] for place in range(len(request.points))]
        if not isfinite((value := values[0]).fun):
            return value

        def extrapolated(name: str) -> Any:
            parts = [getattr(each, name) for each in values]
            return None if parts[0] is None else sum(weight * part for weight, part in zip(WEIGHTS, parts, strict=True))

        if len(values) > 1 and all(isfinite(each.fun) for each in values):
            value = value._replace(**{name: extrapolated(name) for name in ("fun", "residuals", "outputs")})
            value = value if value.residuals is None else value._replace(fun=UNCOSTED)
        return self._ledger.check(self._outputs.value(request.x, value))

    def offer(self, x: Array, value: Value) -> None:
        self.inner.offer(x, self._ledger.check(self._outputs.value(x, value)) if isfinite(value.fun) else value)

    def stop(self) -> None:
        self._starts, self._lowest = [], (-inf, None)
        self.inner.stop()

    def summary(self) -> Result:
        return self._restored(self._best_search().summary())

    def result(self) -> Result:
        return self._restored(self._best_search().result())

    def _restored(self, inner: Result) -> Result:
        """The answer may break the constraint by as much as its tolerance. It is then the point that was evaluated."""
        result = Result(inner, x=inner.x if (x := self._inside(inner.x)) is None else x)
        for outside, near, value in self._drawn if "fun_error" not in inner else ():
            if np.array_equal(outside, inner.x) and isfinite(value.fun):
                result.update(x=near.copy(), fun=value.fun)
                result.update({} if value.residuals is None else {"residuals": value.residuals.copy()})
        hide_constraints(result, hidden := len(self._outputs.blocks))
        result["sizes"] = result.sizes[:-hidden]
        for name in () if self._problem.limits else ("feasible", "maxcv", "sizes"):
            del result[name]
        if "runs" in result:
            result["runs"] = list(map(self._restored, result.runs))
        return result
