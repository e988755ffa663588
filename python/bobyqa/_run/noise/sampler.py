"""What every stage of a noisy search shares: its evaluations, its share of the budget, and the measuring of noise."""

from __future__ import annotations

from functools import cached_property
from math import inf, isfinite, nan
from typing import TYPE_CHECKING

import numpy as np

from ..._extension import core
from ..._input.problem import check_dense_size
from ..._report.history import Value, values_of
from ..engine import Engine
from ..known import is_whole
from ..ledger import Ledger
from .coordinates import Coordinates
from .samples import CLEARLY, Mean, Samples

if TYPE_CHECKING:
    from collections.abc import Iterable

    from ..._types import Array
    from ..plan import Plan
    from ..script import Script, Steps

FINAL_SHARE = 0.06  # of the budget, for the estimate of f

#: The evaluations that must be left for a repeat of the start, and then for two points a hair away from it.
FEWEST_FOR_A_REPEAT, FEWEST_FOR_HAIRS = 3, 10

#: Noise may be a function of the digits of x. It shows over a move of this share of each variable.
HAIR = 1e-13

#: Over three points a hair apart, a second difference is noise above this share of the first, plus this of the value.
STRAIGHT, ROUNDING = 0.1, 1e-10


class Sampler:
    def __init__(self, script: Script) -> None:
        self.script, self.plan, self.problem, self.ledger = script, script.plan, script.problem, script.ledger
        check_dense_size(len(self.problem.free()) * self.problem.least_squares)
        self.budget = self.plan.budget
        self.reserve = min(max(3, int(FINAL_SHARE * self.budget)), self.budget // 3)
        self.generator = np.random.default_rng(0)
        self.samples = Samples(self.ledger.constraints if self.problem.limits else None)
        known = self.plan.known
        for x, value in zip(known.x, values_of(known), strict=True):
            if is_whole(value, self.problem):
                self.samples.add(x, value)
        self.start, self.start_value = self._first_point(), Value(nan)
        #: The plan for the first descent, if the usual search has already been made.
        self.first: Plan | None = None
        #: The noise of f and of each constraint, as the first repeat showed it. It is only an order of magnitude.
        self.first_noise: Array = np.full(1, inf)
        self._needs_hair = True

    def _first_point(self) -> Array:
        """The best known point; or the start, which the core moves onto any constraints that are kept."""
        known = self.plan.known
        if known.fun.size and isfinite(known.fun[0]):
            return known.x[0].copy()  # type: ignore[no-any-return]
        asked = Engine.of(self.problem).ask() if self.problem.limits else None
        return np.array(self.problem.x0) if asked is None else asked[1]

    def coordinates_at(self, x: Array, longest: Array | float = np.inf) -> Coordinates:
        """Their first steps are the core's, up to the longest that is given."""
        problem, free = self.problem, self.problem.free()
        plain = Engine.of(problem._replace(limits=None, space=problem.space._replace(choices={})))
        steps = np.zeros(x.size)
        steps[free] = core.first_steps(plain.handle, len(free)) if free else 0
        logs = [*problem.space.log]
        steps[logs] *= x[logs] / np.take(problem.x0, logs)
        return Coordinates(problem, x, np.fmin(steps, longest))

    @property
    def spare(self) -> int:
        """Of the budget."""
        return max(self.budget - self.ledger.nfev, 0)

    @property
    def left(self) -> int:
        """Before the reserve."""
        return self.spare - self.reserve

    def extend_budget(self) -> bool:
        """For a search that is still moving. A default budget grows as far as that of a plain run, which the ledger
        has. False if it can grow no further."""
        if self.plan.limit or self.ledger.left < self.spare + (more := self.plan.budget // 2):
            return False
        self.budget += more
        return True

    def evaluate(self, points: Iterable[Array]) -> Steps[list[Value]]:
        """One that breaks a bound or a kept constraint fails, and costs nothing."""
        points = list(points)
        is_allowed = [not self.problem.limits or self.problem.allows(x) for x in points]
        made = iter((yield from self.script.evaluate(x for x, may in zip(points, is_allowed, strict=True) if may)))
        values = [next(made) if may else Value(nan) for may in is_allowed]
        for x, value in zip(points, values, strict=True):
            self.samples.add(x, value)
        return values

    def _hairs(self, x: Array, shares: Array) -> list[Array]:
        """Points beside x, one for each row of `shares`. Each hair is turned towards the middle of its bounds."""
        coordinates = self.coordinates_at(x)
        y = coordinates.of(x)
        sizes = HAIR * np.maximum(coordinates.steps, abs(x) @ abs(coordinates.slopes(x)).T)
        hair = (y + np.where(y - coordinates.lower <= coordinates.upper - y, sizes, -sizes)) - y
        return list(coordinates.points(np.clip(y + shares * hair, coordinates.lower, coordinates.upper)))

    def shows_noise(self, x: Array) -> Steps[bool]:
        """Whether a repeat at x differs, or points a hair away are not in line. True too if that cannot be told."""
        if self.left < FEWEST_FOR_A_REPEAT:
            return True
        first, again = yield from self.evaluate([x, x])
        mean = self.samples.mean_of(x, [first, again])
        if np.array_equal(x, self.start):
            self.start_value = first
        if mean is None or len(mean.values) < 2:
            return True
        self._needs_hair = not mean.errors.any()
        if not self._needs_hair:
            self.first_noise = mean.errors * 2**0.5
        if not self._needs_hair or self.left < FEWEST_FOR_HAIRS:
            return True
        points = self._hairs(x, np.array([[1.0], [2.0]]))
        values = yield from self.evaluate(points)
        if not all(isfinite(value.fun) for value in values):
            return True
        near, far = (self.samples.row(*pair) - mean.outputs for pair in zip(points, values, strict=True))
        own = slice(1 + (0 if first.outputs is None else first.outputs.size))  # the linear ones have no noise
        is_rough = (abs(far - 2 * near) > STRAIGHT * abs(far) + ROUNDING * abs(mean.outputs))[own]
        if is_rough.any():
            self.first_noise = is_rough * abs(far - 2 * near)[own] / 6**0.5
        return bool(is_rough.any())

    def repeats(self, x: Array, count: int) -> list[Array]:
        if not self._needs_hair:
            return [x] * count
        return self._hairs(x, self.generator.uniform(0, 2, (count, 1)))

    def measure_noise(self, x: Array, count: int) -> Steps[Mean | None]:
        mean = self.samples.mean_of(x, (yield from self.evaluate(self.repeats(x, count))))
        self.samples.learn_noise(mean, 0.5)
        return mean

    def value_of(self, mean: Mean) -> Value:
        """A fit has the cost of its mean residuals. The mean of its costs would hold the squares of the noise too."""
        value = mean.values[0]._replace(fun=mean.fun)
        return value if value.residuals is None else self._costing.check(value._replace(residuals=mean.residuals()))

    @cached_property
    def _costing(self) -> Ledger:
        """The call's ledger cannot give a fit's cost here, since it knows nothing of the rows that priors add."""
        return Ledger.open(self.problem)

    def is_feasible(self, mean: Mean, errors: float = -CLEARLY) -> bool:
        """By default, unless a constraint clearly breaks its limits. One without noise is judged by the ledger."""
        if self.samples.constraints is None:
            return True
        own, is_exact = mean.values[0], self.samples.errors_of(mean) == 0
        if own.outputs is not None:
            within = np.clip(mean.outputs[1:], *self.samples.sides())
            own = own._replace(outputs=np.where(is_exact, mean.outputs[1:], within)[: own.outputs.size])
        return self.samples.is_inside(mean, np.where(is_exact, np.inf, 0), errors) and not self.ledger.violation(
            mean.x, own
        )

    def safest(self) -> Mean | None:
        """The lowest of the points that are clearly feasible; or failing that, of the repeated ones that seem so."""
        means, lowest = self.samples.means, self.samples.lowest_inside()
        clear = [each for each in (*means, lowest) if each and self.is_feasible(each, CLEARLY)]
        noise = self.samples.deviations[0] if self.samples.deviations.size else 0
        return min(
            clear or (each for each in means if self.is_feasible(each, 0)),
            key=lambda each: each.fun + CLEARLY * noise / len(each.values) ** 0.5,
            default=None,
        )
