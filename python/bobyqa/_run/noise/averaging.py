"""The main stage of a noisy search: rounds of samples in a region that moves and adapts. Under constraints it follows
the Lagrangian, and each round's step gives the multipliers for the next."""

from __future__ import annotations

from math import inf, isfinite
from typing import TYPE_CHECKING

import numpy as np

from ..._input.constraints import violations
from ..plan import value_in
from ..weights import Weights
from .descent import MOST_FOR_REGRESSION, WIDEST_START, prices_of
from .limits import Sampled
from .mirrors import DEPTH, Mirrors, Residuals
from .region import Region
from .samples import CLEARLY, Mean

if TYPE_CHECKING:
    from ..._report.result import Result
    from ..._types import Array, Places
    from ..script import Steps
    from .sampler import Sampler

#: Of the budget, for the samples that reach out to the ends of intervals.
INTERVAL_SHARE = 0.2

#: Steps are taken back if the Lagrangian has risen by so many deviations.
CLEAR_RISE = 5


class Averaging:
    def __init__(self, sampler: Sampler, found: Result) -> None:
        self.sampler, self.samples, self.rho = sampler, sampler.samples, found.rho
        constraints, value = self.samples.constraints, value_in(found, sampler.problem)
        self.prices = self._first_prices = prices_of(found, constraints)
        #: The latest centre whose repeats did not fail.
        self.verified = Mean(found.x, row := self.samples.row(found.x, value), np.nan * row, [value])
        self.is_smooth_fit = sampler.problem.least_squares and sampler.problem.options["loss"] not in ("l1", "max")
        self.coordinates = sampler.coordinates_at(found.x, self._measured_steps(found))
        has_intervals = sampler.problem.options["intervals"] is not None
        self.for_intervals = int(INTERVAL_SHARE * sampler.left) * has_intervals
        self._is_bound = np.isin(np.arange(self.prices.size), self._first_linear() + np.array(self.coordinates.rows))
        self.prices = np.where(self._is_bound, 0, self.prices)
        can_help = bool(self.coordinates.steps.size and self.noise > 0)
        #: Whether the descent's success stands. Otherwise its steps may merely have shrunk into the noise.
        self.is_needless = bool(found.success) and not can_help
        self.region = self._first_region(found) if can_help and self._left > 0 else None
        self._centres: list[Mean] = []  # of the rounds since the last that was taken back
        self._fun, self._sampled, self._least_noise = found.fun, 0, self.noise / 10
        self._reviewed_fun = found.fun

    def _measured_steps(self, found: Result) -> Array:
        """A variable may act on a scale far below its size. The descent has measured that, and a fit's slopes too."""
        steps = WIDEST_START * found.get("steps", np.inf)
        if not self.is_smooth_fit or found.jacobian is None:
            return steps  # type: ignore[no-any-return]
        curvatures = Weights(found.residuals, self.sampler.problem.options).secants @ np.nan_to_num(found.jacobian) ** 2
        return np.fmin(steps, np.sqrt(DEPTH * self.noise / curvatures))  # type: ignore[no-any-return]

    def _first_linear(self) -> int:
        return self.prices.size - (len(self.samples.constraints.linear[1]) if self.samples.constraints else 0)

    @property
    def noise(self) -> float:
        return self.samples.noise(self.prices)

    @property
    def _left(self) -> int:
        return self.sampler.left - self.for_intervals

    def multipliers(self) -> Array:
        """A kept constraint is a bound to the region, so it keeps the descent's."""
        return np.where(self._is_bound, self._first_prices, self.prices)

    def derivatives(self, region: Region | Mirrors) -> tuple[Array, Array]:
        """Of f, by the coordinates. Under a constraint that binds the region knows only the Lagrangian's."""
        return (region.jac * np.nan, region.hess * np.nan) if self.prices.any() else (region.jac, region.hess)

    def estimate(self) -> tuple[Array, float]:
        """The answer so far, and f there."""
        if self.region is None or not isfinite(self._fun):
            return self.verified.x, self.verified.fun
        x = self.coordinates.points(self.region.centre[None])[0]
        return (x, self._fun) if self.sampler.problem.allows(x) else (self.verified.x, self.verified.fun)

    def _lagrangian(self, rows: Array, level: Array) -> Array:
        """It is f at the point whose outputs are `level`."""
        return rows[:, 0] - (rows[:, 1:] - level[1:])[:, self.prices != 0] @ self.prices[self.prices != 0]  # type: ignore[no-any-return]

    def _points(self) -> tuple[Array, Array]:
        """The coordinates and outputs of the samples. One with another choice of discrete variables has NaN."""
        x, table, choices = np.array(self.samples.x), self.samples.table(), [*self.sampler.problem.space.choices]
        table[(x != self.verified.x)[:, choices].any(axis=1)] = np.nan
        return self.coordinates.of(x), table

    def _first_region(self, found: Result) -> Region | Mirrors:
        coordinates = self.coordinates
        centre, box = coordinates.of(found.x), (coordinates.steps, coordinates.lower, coordinates.upper)
        if centre.size > MOST_FOR_REGRESSION or self.is_smooth_fit:
            return Mirrors(centre, coordinates.round_axes(), self._left, *box)
        y, table = self._points()
        return Region(
            centre, y[abs(self._lagrangian(table, self.verified.outputs) - found.fun) <= 30 * self.noise], *box
        )

    def run(self) -> Steps[None]:
        if (region := self.region) is None:
            return
        sampler, n = self.sampler, self.coordinates.steps.size
        size = region.round_size(sampler.budget)
        size += -size % sampler.plan.workers
        while not self._has_surely_reached_target():
            if self._left <= 0 and region.is_moving and self._has_gained():
                sampler.extend_budget()
            if self._left <= 0:
                break
            count = size if self._left >= 1.5 * size else self._left
            centre = self.coordinates.points(region.probe()[None])[0]
            if not sampler.problem.allows(centre):
                region.retreat(self.coordinates.of(centre := self.verified.x))
            spare = count - 2 * n if isinstance(region, Mirrors) else 2 + count // 20
            repeats = sampler.repeats(centre, min(count, max(spare, 2)))
            around = self.coordinates.points(region.sample(count - len(repeats), sampler.generator))
            values, self._sampled = (yield from sampler.evaluate([*repeats, *around]))[: len(repeats)], len(around)
            wildest = 1e8 * self.noise + abs(self.verified.fun)
            self._advance(
                region, self.samples.mean_of(centre, [v for v in values if abs(v.fun - self.verified.fun) < wildest])
            )
            self.rho = min(self.rho, float(abs(self.coordinates.moves(centre) * region.extent()).max()))
            yield from sampler.script.report(self.rho)

    def _has_gained(self) -> bool:
        """Whether f has clearly changed since this was last asked. On a plateau the region moves by chance."""
        before, self._reviewed_fun = self._reviewed_fun, self.verified.fun
        return abs(before - self.verified.fun) > CLEAR_RISE * (self.noise or self._least_noise)

    def _advance(self, region: Region | Mirrors, mean: Mean | None) -> None:
        if mean is None:
            region.retreat(self.coordinates.of(self.verified.x))
            self._fun = np.nan
            return
        self.verified = mean
        self.samples.learn_noise(mean, 0.88)
        if isinstance(region, Mirrors) and (better := self._clearly_better_than(mean)):
            region.take_back(self.coordinates.of(better.x))
            self.verified, self._fun, self._centres = better, better.fun, []
            return
        self._centres.append(mean)
        y, table = self._points()
        rows, sampled = self._limits_that_matter(table, mean)
        # Where only a constraint is noisy, the Lagrangian's noise vanishes whenever that is slack.
        noise = self.noise or self._least_noise
        values = self._lagrangian(table, mean.outputs)
        if isinstance(region, Mirrors):
            prices = region.advance(values, mean.fun, noise, sampled, self._residuals(mean))
        else:
            prices = region.advance(y, values, mean.fun, noise, sampled)
        self._fun = region.estimate
        self.prices = np.zeros(self.prices.size)
        self.prices[rows[rows < self.prices.size]] = prices[rows < self.prices.size]

    def _clearly_better_than(self, mean: Mean) -> Mean | None:
        """An earlier centre. The Lagrangian may be low beyond a limit, so an exact penalty must be lower there too."""
        rows = np.array([each.outputs for each in (*self._centres, mean)])
        excess = np.array([violations(row[1:], *self.samples.sides()) for row in rows])
        penalised = rows[:, 0] + excess @ abs(2 * self.prices)
        is_unpriced = (self.prices == 0) & ~self._is_bound
        penalised[(excess > CLEARLY * self.samples.errors_of(mean))[:, is_unpriced].any(axis=1)] = inf
        levels = np.where(penalised < penalised[-1], self._lagrangian(rows, mean.outputs), inf)
        best = int(levels.argmin())
        return self._centres[best] if levels[best] < mean.fun - CLEAR_RISE * (self.noise or self._least_noise) else None

    def _residuals(self, mean: Mean) -> Residuals | None:
        if not self.is_smooth_fit:
            return None
        centre = mean.residuals()
        latest = (value.residuals for value in self.samples.values[-self._sampled :])
        changes = [np.where(np.isfinite(centre), np.nan if r is None else r - centre, 0) for r in latest]
        return Residuals(np.array(changes), Weights(centre, self.sampler.problem.options))

    def _limits_that_matter(self, table: Array, mean: Mean) -> tuple[Places, Sampled]:
        """Those with a price, or within reach of the latest samples. The bounds of a follower come after the others."""
        followers, problem, (lower, upper) = self.coordinates.followers, self.sampler.problem, self.samples.sides()
        values, level = (
            np.c_[table[:, 1:], np.array(self.samples.x)[:, followers]],
            np.r_[mean.outputs[1:], mean.x[followers]],
        )
        lower, upper = np.r_[lower, np.take(problem.lower, followers)], np.r_[upper, np.take(problem.upper, followers)]
        prices, is_free = (
            np.r_[self.prices, np.zeros(len(followers))],
            np.r_[~self._is_bound, np.ones(len(followers), bool)],
        )
        changes = np.nan_to_num(values[-2 * self.coordinates.steps.size - 4 :] - level)
        reach = 3 * np.linalg.norm(changes, axis=0)
        rows = np.flatnonzero(is_free & ((prices != 0) | (np.minimum(level - lower, upper - level) < reach)))
        return rows, Sampled(values[:, rows], level[rows], lower[rows], upper[rows], prices[rows])

    def _has_surely_reached_target(self) -> bool:
        target = self.sampler.problem.options["ftarget"]
        is_low = target > -inf and self.estimate()[1] <= target and self.verified.fun + 2 * self.noise <= target
        return is_low and len(self.verified.values) > 1 and self.sampler.is_feasible(self.verified)

    @property
    def has_reached_target(self) -> bool:
        return self.estimate()[1] <= self.sampler.problem.options["ftarget"] and self._left > 0
