"""The evaluations of a noisy search, and the noise that repeats have shown."""

from __future__ import annotations

from math import inf, isfinite, nan
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._extension import core
from ..._input.constraints import violations

if TYPE_CHECKING:
    from ..._report.history import Value
    from ..._types import Array
    from ..constraints import Constraints

#: The mean of a constraint breaks its limit if it lies so many standard errors outside.
CLEARLY = 3

#: The degrees of freedom for the error of f: the fewest, and those that need no widening. A search that understates its
#: noise by chance sees no need for more repeats, so a very few are worse than Student's t allows.
LEAST_FREEDOM, ENOUGH_FREEDOM = 6, 20

THREE_SIGMA = 0.9973


class Mean(NamedTuple):
    """Of repeats at one point."""

    x: Array
    #: Of f, and then of each constraint.
    outputs: Array
    errors: Array
    values: list[Value]

    @property
    def fun(self) -> float:
        return float(self.outputs[0])

    def residuals(self) -> Array:
        """Of a fit."""
        return np.mean([value.residuals for value in self.values], axis=0)  # type: ignore[arg-type, no-any-return]


def mean_and_error(rows: Array) -> tuple[Array, Array]:
    """Of each column. Scaling keeps the squares from overflowing, and equal values give exactly themselves."""
    unit = np.where(rows.any(axis=0), abs(rows).max(axis=0), 1)
    scaled = rows / unit - rows[0] / unit
    error = scaled.std(axis=0, ddof=1) / len(rows) ** 0.5 if len(rows) > 1 else np.full(unit.shape, nan)
    return np.where(scaled.any(axis=0), unit * (rows[0] / unit + scaled.mean(axis=0)), rows[0]), unit * error


class Samples:
    def __init__(self, constraints: Constraints | None) -> None:
        self.constraints = constraints
        self.x: list[Array] = []
        self.values: list[Value] = []
        #: Each point that was repeated.
        self.means: list[Mean] = []
        #: Of f and of each constraint: a running estimate, since noise often falls with f. Empty until it is measured.
        self.deviations: Array = np.empty(0)
        self._learned: list[Mean] = []
        self._rows: list[Array | None] = []

    def add(self, x: Array, value: Value) -> None:
        self.x.append(x)
        self.values.append(value)
        self._rows.append(self.row(x, value) if isfinite(value.fun) else None)

    def row(self, x: Array, value: Value) -> Array:
        return np.append(value.fun, () if self.constraints is None else self.constraints.values_at(x, value.outputs))

    def table(self) -> Array:
        """A row for each evaluation, of f and the constraints. One that failed has NaN."""
        blank = next((np.full(row.size, nan) for row in self._rows if row is not None), np.full(1, nan))
        return np.array([blank if row is None else row for row in self._rows])

    def sides(self) -> tuple[Array, Array]:
        return (np.empty(0), np.empty(0)) if self.constraints is None else self.constraints.sides()

    def mean_of(self, x: Array, values: list[Value]) -> Mean | None:
        """Of those that have not failed."""
        if not (sound := [value for value in values if isfinite(value.fun)]):
            return None
        self.means.append(Mean(x, *mean_and_error(np.array([self.row(x, value) for value in sound])), sound))
        return self.means[-1]

    def learn_noise(self, mean: Mean | None, memory: float) -> None:
        """`memory` is the weight that the earlier estimate keeps, for each degree of freedom in this one."""
        if mean is None or (count := len(mean.values)) < 2:
            return
        self._learned.append(mean)
        fresh, kept = mean.errors * count**0.5, memory ** (count - 1)
        self.deviations = (
            np.hypot(fresh * (1 - kept) ** 0.5, self.deviations * kept**0.5) if self.deviations.size else fresh
        )

    def noise(self, prices: Array) -> float:
        """Of the Lagrangian, with these multipliers. Infinite until it is measured."""
        if not self.deviations.size:
            return inf
        return (
            float(np.hypot.reduce(abs(self.deviations * np.append(1, prices))))
            if prices.size
            else float(self.deviations[0])
        )

    def error_of_fun(self, mean: Mean) -> float:
        """A few repeats can understate their noise many times over, so the latest others are pooled with them. If
        that leaves too few, the error is widened by Student's t, so that three errors still cover what they should."""
        pooled, freedom = list[float](), 0
        for each in mean, *reversed(self._learned):
            if freedom < ENOUGH_FREEDOM and (count := len(each.values)) > 1:
                pooled.append(each.errors[0] * (count * (count - 1)) ** 0.5)
                freedom += count - 1
        if freedom < LEAST_FREEDOM:
            return nan
        widening = max(core.quantile(THREE_SIGMA, freedom) / core.quantile(THREE_SIGMA, ENOUGH_FREEDOM), 1)
        return float(widening * np.hypot.reduce(pooled) / (freedom * len(mean.values)) ** 0.5)

    def errors_of(self, mean: Mean) -> Array:
        """Of its constraints."""
        known = self.deviations / len(mean.values) ** 0.5 if self.deviations.size else mean.errors
        return np.nan_to_num(np.fmax(known, mean.errors))[1:]

    def is_inside(self, mean: Mean, tolerance: Array | float, errors: float) -> bool:
        """Whether each constraint lies so many standard errors within its limits, or if that is negative, outside."""
        (lower, upper), margins = self.sides(), errors * self.errors_of(mean)
        margins = np.where(lower == upper, -CLEARLY * self.errors_of(mean), margins) - tolerance
        return not violations(mean.outputs[1:], lower + margins, upper - margins).any()

    def lowest_inside(self) -> Mean | None:
        """The lowest single value whose constraints lie clearly within their limits."""
        table, (lower, upper) = self.table(), self.sides()
        if not self.x or table.shape[1] != 1 + lower.size:
            return None
        margins = CLEARLY * self.deviations[1:] if self.deviations.size else 0
        is_inside = np.all((table[:, 1:] >= lower + margins) & (table[:, 1:] <= upper - margins), axis=1)
        k = int(np.where(is_inside := is_inside & np.isfinite(table[:, 0]), table[:, 0], inf).argmin())
        return Mean(self.x[k], table[k], nan * table[k], [self.values[k]]) if is_inside[k] else None
