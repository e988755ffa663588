"""The problem as it was stated, on polynomials that are fitted to all its outputs round a noisy search's answer.
Solving that gives a fit's estimates, the errors and the intervals, by the same searches as without noise."""

from __future__ import annotations

from math import inf, isfinite
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._input.options import NOT_INHERITED
from ..._report.history import UNCOSTED, Value
from ..engine import DONE
from ..ledger import Ledger
from ..plan import Plan
from ..run import Supervisor
from ..weights import Weights
from .limits import project
from .polynomials import REACH, Polynomials

if TYPE_CHECKING:
    from ..._input.problem import Problem
    from ..._report.result import Result
    from ..._types import Array, Mask
    from ..search import Begin
    from .coordinates import Coordinates
    from .samples import Mean, Samples

#: The answer is put so many standard errors inside a noisy limit.
MARGIN = 1.5

#: A standard error is reported only if its own is below this share of it.
MOST_DOUBT = 0.1


class Smoothed:
    """The polynomials are in z, where y = centre + axes @ z. They model f, the constraints, and any residuals."""

    def __init__(
        self, problem: Problem, samples: Samples, coordinates: Coordinates, centre: Array, axes: Array
    ) -> None:
        self._problem, self._samples, self._coordinates = problem, samples, coordinates
        self._centre, self._axes, self._inverse = centre, axes, np.linalg.inv(axes)
        points, table = np.array(samples.x), samples.table()
        z, self._start = self._z(points), coordinates.points(centre[None])[0]
        is_same_choice = (points == self._start)[:, [*problem.space.choices]].all(axis=1)
        near = np.flatnonzero((np.sum(z * z, axis=1) <= REACH**2) & np.isfinite(table).all(axis=1) & is_same_choice)
        near = near[[samples.values[k].residuals is not None or not problem.least_squares for k in near]]
        self.has_enough, self._count = near.size >= 2 * centre.size + 2, table.shape[1] - 1
        if not self.has_enough:
            return
        self._like = samples.values[near[-1]]
        residuals = np.array([samples.values[k].residuals if problem.least_squares else () for k in near], float)
        self.models = Polynomials(z[near], np.c_[table[near], np.nan_to_num(residuals)], 2)
        #: What is added to each constraint, so that it agrees with the values at the answer; and its standard error.
        self._offsets, self._offset_errors = np.zeros((2, self._count))

    def _z(self, x: Array) -> Array:
        return (self._coordinates.of(x) - self._centre) @ self._inverse.T

    def covers(self, x: Array) -> bool:
        return bool(np.linalg.norm(self._z(x)) <= REACH)

    def is_same(self, x: Array, other: Array) -> bool:
        """Whether the two are too near for the noise to tell apart."""
        return bool(np.linalg.norm(self._z(x) - self._z(other)) < 1e-4)

    def predict(self, x: Array) -> float:
        return float(self.models(self._z(x))[0])

    def has_sure_errors(self, found: Result) -> bool:
        """Whether the samples fix what these errors rest on, along each column of the covariance over its error.

        For f alone that is the second difference, which is twice errordef; the error goes as its inverse root. For a
        fit it is the change in the residuals. Noise in their slopes adds to its square, and so makes errors too small
        and a minimum seem near."""
        z, to_z = self._z(found.x), self._inverse @ self._coordinates.slopes(found.x)
        for i in np.flatnonzero(np.isfinite(found.stderr) & (found.stderr > 0)):
            step = to_z @ np.nan_to_num(found.covariance[i], posinf=0) / found.stderr[i]
            share = 0.1 / np.linalg.norm(step)
            if self._problem.least_squares:
                rows, step = slice(1 + self._count, None), share * step
                changes = (self.models(z + step) - self.models(z - step))[rows]
                doubt = np.sum(self.models.change_errors(z, step)[rows] ** 2) / (changes @ changes) / 2
            else:
                doubt = self.models.bend_error(z, share * step) / share**2 / (4 * self._problem.options["errordef"])
            if not doubt < MOST_DOUBT:
                return False
        return True

    def shifts(self, mean: Mean) -> Array:
        """For each repeat of a fit: how far the minimum would move, if the models passed through its residuals. Half
        the square of a row's length is the rise in the cost."""
        z, rows = self._z(mean.x), slice(1 + self._count, None)
        roots = np.sqrt(Weights(mean.residuals(), self._problem.options).secants)
        gaps = np.array([value.residuals for value in mean.values]) - self.models(z)[rows]
        basis = np.linalg.qr(roots[:, None] * self.models.slopes(z)[rows])[0]
        return np.asarray(np.where(roots > 0, roots * gaps, 0) @ basis)

    def pass_through(self, x: Array, values: Array, errors: Array) -> Mask:
        """Shifts each constraint that these values contradict, and says which those are."""
        gaps = values - self.models(self._z(x))[1 : 1 + self._count]
        is_shifted: Mask = abs(gaps - self._offsets) >= 2 * errors
        self._offsets[is_shifted], self._offset_errors[is_shifted] = gaps[is_shifted], errors[is_shifted]
        return is_shifted

    def onto_limits(self, x: Array, prices: Array) -> Array:
        """The nearest point that is on each limit with a price, and within the others. A noisy one gets a margin."""
        coordinates, (lower, upper), own = self._coordinates, self._samples.sides(), slice(1, 1 + self._count)
        noise, z = self._samples.deviations[1:], self._z(x)
        errors = np.maximum(noise * self.models.errors(z)[own], self._offset_errors)
        margins = np.minimum(MARGIN * errors, upper / 2 - lower / 2)
        low, high = (
            np.where(prices < 0, upper - margins, lower + margins),
            np.where(prices > 0, lower + margins, upper - margins),
        )
        for _ in range(3):
            y, values = self._centre + self._axes @ z, self.models(z)[own] + self._offsets
            sides = np.r_[low - values, coordinates.lower - y], np.r_[high - values, coordinates.upper - y]
            z = z + project(0 * z, np.r_[self.models.slopes(z)[own], self._axes], *sides)[0]
        y = np.clip(self._centre + self._axes @ z, coordinates.lower, coordinates.upper)
        moved: Array = coordinates.points(y[None])[0]
        return moved if self.covers(moved) and self._problem.allows(moved) else x

    def _value(self, x: Array) -> Value:
        like, outputs = self._like, self.models(self._z(x))
        own = None if like.outputs is None else (outputs[1 : 1 + self._count] + self._offsets)[: like.outputs.size]
        if like.residuals is None:
            return Value(float(outputs[0]), None, own, like.sizes)
        residuals = np.where(np.isfinite(like.residuals), outputs[1 + self._count :], like.residuals)
        return Value(UNCOSTED, residuals, own, like.sizes)

    def minimum(self, x: Array, begin: Begin, noise: float) -> Result | None:
        """With its errors. The samples may span a small part of one, so a Hessian is measured over a rise of no more
        than the noise, and the errors are scaled up."""
        errordef = self._problem.options["errordef"]
        rise = min(errordef, noise or inf)
        if (found := self.solve(x, begin, intervals=None, errordef=rise)) is not None and rise < errordef:
            found.update(
                covariance=found.covariance * (errordef / rise), stderr=found.stderr * (errordef / rise) ** 0.5
            )
        return found

    def solve(self, x: Array, begin: Begin, **options: Any) -> Result | None:
        """From x, with the discrete variables held. None unless it converges where the polynomials hold."""
        problem, slopes = self._problem, self._inverse @ self._coordinates.slopes(x)
        steps = np.nan_to_num(0.3 / np.linalg.norm(slopes, axis=0), posinf=0)
        held = problem.held_at(x, [*problem.space.choices])._replace(rhobeg=steps.tolist(), rhoend=[0.0] * x.size)
        held = held._replace(space=held.space._replace(choices={}), structure=None)
        held = held.with_options(**NOT_INHERITED | {"maxfev": 0} | options)
        plan, ledger = Plan.of(held, is_dense=True), Ledger.open(held)
        run = Supervisor(plan, ledger, search := begin(plan, ledger))
        while run.request() != DONE:
            if asked := run.ask():
                value = self._value(asked[1]) if np.linalg.norm(self._z(asked[1])) < 2 * REACH else Value(np.nan)
                run.tell(asked[0], ledger.check(value))
        found = search.result()
        if not (run.summary().success and isfinite(found.fun) and self.covers(found.x)):
            return None
        if "intervals" in found:  # an end is known only as far as there are samples
            reach = REACH * np.linalg.norm(self._coordinates.moves(x) @ self._axes, axis=1)
            found.intervals[abs(found.intervals - found.x[:, None]) > reach[:, None]] = np.nan
        return found
