"""The last stage of a noisy search: the answer is put on its limits, given its errors, and evaluated afresh."""

from __future__ import annotations

from math import isfinite
from typing import TYPE_CHECKING

import numpy as np

from ..._extension import core
from ..weights import unit_rise
from .descent import prices_of
from .samples import CLEARLY, mean_and_error
from .smoothing import Smoothed

if TYPE_CHECKING:
    from ..._report.result import Result
    from ..._types import Array
    from ..script import Steps
    from .averaging import Averaging
    from .samples import Mean

#: The evaluations that put the answer on the constraints that have no noise.
MOST_CORRECTIONS = 6

#: The samples for intervals reach this many times as far as the ends of a parabola would.
INTERVAL_REACH = 1.3

#: The share of the samples that the final models should cover.
LATEST_SHARE = 0.3


class Conclusion:
    def __init__(self, averaging: Averaging) -> None:
        self.averaging, self._sampler, self._samples = averaging, averaging.sampler, averaging.samples
        self._problem, self._prices, region = averaging.sampler.problem, averaging.prices, averaging.region
        #: Whether the answer is a minimum, as far as the noise allows.
        self.is_settled = not region.is_moving if region else averaging.is_needless
        #: The result of the smoothed problem, if the errors are wanted and it has one.
        self.smoothed: Result | None = None
        self._models: Smoothed | None = None

    def _smoothed_in(self, centre: Array, axes: Array) -> Smoothed | None:
        models = Smoothed(self._problem, self._samples, self.averaging.coordinates, centre, axes)
        return models if models.has_enough else None

    def _widened(self, centre: Array, axes: Array) -> Array:
        """The region may have shrunk of late. The axes are lengthened to hold most of the latest samples."""
        latest = self._samples.x[-max(int(LATEST_SHARE * len(self._samples.x)), 1) :]
        z = np.linalg.solve(axes, (self.averaging.coordinates.of(np.array(latest)) - centre).T)
        return axes * max(float(np.quantile(np.linalg.norm(z, axis=0), 0.75)) / 1.2, 1)

    def run(self) -> Steps[Mean | None]:
        x, region = self.averaging.estimate()[0], self.averaging.region
        if region is not None and (self._problem.has_errors or self._samples.constraints):
            axes = self._widened(self.averaging.coordinates.of(x), region.unit[:, None] * region.axes)
            if (models := self._smoothed_in(self.averaging.coordinates.of(x), axes)) and self._problem.has_errors:
                x = yield from self._with_errors(x, models, axes)
            self._models = models
        x = yield from self._corrected(x)
        spare = self._sampler.spare
        mean = yield from self._confirm(
            x, min(spare, self._sampler.reserve) if self.averaging.has_reached_target else spare
        )
        if mean and region and self._problem.least_squares:
            found, models = self.smoothed, self._models
            self.is_settled &= found is not None and models is not None and self._bears_out(mean, found, models)
        return mean

    def _bears_out(self, mean: Mean, found: Result, models: Smoothed) -> bool:
        """Whether the repeats at a fit's answer are as its models foretold. Few samples allow only linear models, whose
        minimum may lie beside a curved valley; and wide ones are biased at their centre, which shifts the minimum."""
        rise = unit_rise(self._problem, found, found._varied())[0]
        if self._sampler.value_of(mean).fun - found.fun > rise + CLEARLY * self._samples.error_of_fun(mean):
            return False
        shift, error = mean_and_error(models.shifts(mean))
        return not shift @ shift > 2 * rise + CLEARLY * error @ error

    def _with_errors(self, x: Array, models: Smoothed, axes: Array) -> Steps[Array]:
        """The models of a fit's residuals place its minimum far better than those of its cost. For f alone they must
        agree with the region, or the errors would be those of another point."""
        problem, begin = self._problem, self._sampler.script._begin
        has_curvature = problem.least_squares or models.models.degree > 1
        if not has_curvature or (found := models.minimum(x, begin, self.averaging.noise)) is None:
            self.is_settled &= not has_curvature
            return x
        is_sure = models.has_sure_errors(found)
        if problem.least_squares:
            x, self._prices = found.x, prices_of(found, self._samples.constraints)
            has_failed = self.averaging.is_smooth_fit and np.isnan(found.stderr).all()  # a loss with kinks has none
            self.is_settled &= is_sure and not has_failed
        else:
            gap = models.predict(models.onto_limits(x, self._prices) if self._prices.any() else x) - found.fun
            self.is_settled &= gap < max(problem.options["errordef"], self.averaging.noise / 4)
        if not is_sure:
            return x
        self.smoothed = found
        if self.averaging.for_intervals and (wider := (yield from self._reach_out(x, found, axes))):
            further = wider.solve(x, begin)
            found.update({} if further is None else {"intervals": further.intervals, "levels": further.levels})
        return x

    def _reach_out(self, x: Array, found: Result, axes: Array) -> Steps[Smoothed | None]:
        """Models that hold as far as the ends of the intervals."""
        coordinates, generator = self.averaging.coordinates, self._sampler.generator
        freedom = unit_rise(self._problem, found, found._varied())[1]
        slopes = coordinates.slopes(x)
        reach = INTERVAL_REACH * core.quantile(max(self._problem.options["intervals"]), freedom)
        shape = np.linalg.solve(axes, slopes)
        spread = reach**2 * shape @ np.nan_to_num(found.covariance, posinf=0) @ shape.T
        axes = axes @ np.linalg.cholesky(np.eye(len(axes)) + spread + 1e-9 * np.diag(spread.diagonal()))
        z = generator.standard_normal((self._sampler.left, len(axes)))
        z *= (generator.uniform(0.1, 1.2, len(z)) ** 0.5 / np.linalg.norm(z, axis=1))[:, None]
        y = np.clip(coordinates.of(x) + z @ axes.T, coordinates.lower, coordinates.upper)
        yield from self._sampler.evaluate(coordinates.points(y))
        return self._smoothed_in(coordinates.of(x), axes)

    def _corrected(self, x: Array) -> Steps[Array]:
        """A constraint without noise must hold exactly, so its model is moved through its values."""
        if (models := self._models) is None or self._samples.constraints is None:
            return x
        x, is_exact = models.onto_limits(x, self._prices), self._samples.deviations[1:] == 0
        for _ in range(min(MOST_CORRECTIONS, self._sampler.reserve // 2) * (is_exact & (self._prices != 0)).any()):
            if (mean := self._samples.mean_of(x, (yield from self._sampler.evaluate([x])))) is None:
                break
            models.pass_through(x, mean.outputs[1:], np.where(is_exact, 0, np.inf))
            earlier, x = x, models.onto_limits(x, self._prices)
            if self._sampler.is_feasible(mean) and models.is_same(earlier, x):
                return earlier
        return x

    def _mean_at(self, x: Array, count: int, earlier: Mean | None = None) -> Steps[Mean | None]:
        values = yield from self._sampler.evaluate([x] * count)
        return self._samples.mean_of(x, values + (earlier.values if earlier else []))

    def _confirm(self, x: Array, count: int) -> Steps[Mean | None]:
        """The final repeats, in three parts. After the first, an answer that misses a limit is moved, or one that is
        far worse than another point is compared with that. After the second, one that still breaks a limit gives way
        to a point that did not."""
        sampler, share = self._sampler, count // 3
        mean = yield from self._mean_at(x, count - 2 * share)
        if mean and share and self._models and self._misses_limit(self._models, mean):
            mean = yield from self._mean_at(x := self._models.onto_limits(x, self._prices), share)
        elif mean and share and (rival := self._rival(mean)) is not None:
            theirs = yield from self._mean_at(rival, share)
            if theirs and self._is_clearly_lower(theirs, mean) and sampler.is_feasible(theirs):
                x, mean, self.is_settled = rival, theirs, False
        else:
            mean = yield from self._mean_at(x, share, mean)
        if not (mean and sampler.is_feasible(mean)) and (safe := sampler.safest()):
            x, mean, self.is_settled = safe.x, None if share else safe, False
        mean = yield from self._mean_at(x, share, mean)
        if mean and not sampler.is_feasible(mean) and (safe := sampler.safest()):
            mean, self.is_settled = safe, False
        return mean

    def _misses_limit(self, models: Smoothed, mean: Mean) -> bool:
        """Whether the repeats break a limit, or contradict the model of a noisy one that binds. The models then pass
        through them. Samples lie round the answer, so curvature that is too slight to fit biases a model there."""
        if self._samples.constraints is None:
            return False
        errors = self._samples.errors_of(mean)
        is_shifted = models.pass_through(mean.x, mean.outputs[1:], errors)
        return bool(np.any(is_shifted & (errors > 0) & (self._prices != 0))) or not self._sampler.is_feasible(mean)

    def _is_clearly_lower(self, mean: Mean, other: Mean) -> bool:
        """A few repeats can understate their own noise, and so can the running estimate, so the larger counts."""
        errors = (np.fmax(each.errors[0], self.averaging.noise / len(each.values) ** 0.5) for each in (mean, other))
        return bool(mean.fun < other.fun - (CLEARLY + 1) * np.hypot(*errors))

    def _rival(self, mean: Mean) -> Array | None:
        """A point that did far better than the answer does."""
        sampler, samples, noise = self._sampler, self._samples, self.averaging.noise
        lowest = samples.lowest_inside()
        rivals = [(np.inf, mean.x) if lowest is None else (lowest.fun + 5 * noise, lowest.x)]
        bounds = ((each.fun + 3 * noise / len(each.values) ** 0.5, each) for each in samples.means)
        rivals += [(bound, each.x) for bound, each in bounds if bound < mean.fun and sampler.is_feasible(each, 0)]
        bound, x = min(rivals, key=lambda pair: pair[0])
        return x if isfinite(bound) and bound < mean.fun else None
