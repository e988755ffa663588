"""The residuals of a curve whose x has errors too: each point's distance from it, in its own deviations.

Each point's shift along x is a block of one row, so it is eliminated here, for all the points at once. The fit is then
an ordinary one in the parameters alone, and its errors are those of the whole problem."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .checks import InputError, shown
from .curves import Misfit, as_numbers

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._types import Array

#: Of the differences, in deviations of x; and the gain in a squared distance at which its shift has settled.
STEP, SETTLED = 1e-3, 1e-13
MOST_ITERATIONS = 60


class Distances:
    def __init__(self, misfit: Misfit, sigma_x: Any) -> None:
        self.misfit, self.__name__, y = misfit, misfit.__name__, misfit.ydata
        x = as_numbers(misfit.xdata)
        if not (
            isinstance(x, np.ndarray)
            and x.dtype.kind == y.dtype.kind == "f"
            and y.ndim == 1
            and x.ndim in (1, 2)
            and y.size in x.shape
        ):
            raise InputError(
                "sigma_x needs real ydata with one value a point, and real xdata with one value, or one column, a point"
            )
        if misfit.whitening is not None and misfit.whitening.ndim == 2:
            raise InputError("sigma is a matrix, but with sigma_x each point must have its own errors; give a vector")
        self._is_turned = x.ndim == 2 and x.shape[1] != y.size
        self._shape, self._x = x.shape, np.atleast_2d(np.asarray(x).T if self._is_turned else np.asarray(x))
        try:
            errors = np.array(np.ma.filled(sigma_x, np.nan), float)
            errors = errors.T if self._is_turned else errors
            errors = (
                errors[:, None] if errors.shape == (len(self._x),) and len(self._x) != misfit.has_x.size else errors
            )
            self._errors = np.broadcast_to(errors, (len(self._x), misfit.has_x.size))[:, misfit.has_x].copy()
        except (TypeError, ValueError):
            raise InputError(f"sigma_x is {shown(sigma_x)}; give a number, or an array of xdata's shape") from None
        self._weights = np.zeros(y.size)
        self._weights[misfit.kept] = 1 if misfit.whitening is None else misfit.whitening
        self._errors[:, self._weights == 0] = 0
        for place in np.argwhere(~((self._errors >= 0) & (self._errors < np.inf)))[:1]:
            raise InputError(
                f"sigma_x is {self._errors[tuple(place)]} at point {place[1]}; it must be finite, and not negative"
            )

    def _as_xdata(self, columns: Array) -> Array:
        return (columns.T if self._is_turned else columns).reshape(self._shape)

    def _gaps(self, shifts: Array, x: Array) -> Array:
        """In deviations of y, at shifts that are in deviations of x."""
        curve = self.misfit.curve(self._as_xdata(self._x + shifts * self._errors), x)
        return np.where(self._weights > 0, (np.ma.filled(curve, np.nan) - self.misfit.ydata) * self._weights, 0)

    def _slopes(self, shifts: Array, gaps: Array, x: Array) -> Array:
        """At the edge of the model's domain, from one side."""
        slopes = np.zeros(shifts.shape)
        steps = np.minimum(np.maximum(STEP, np.nan_to_num(1e4 * np.spacing(abs(self._x)) / self._errors)), 0.5)
        for k in np.flatnonzero(self._errors.any(axis=1)):
            step = steps * (np.arange(len(shifts)) == k)[:, None]
            ahead, behind = self._gaps(shifts + step, x) - gaps, gaps - self._gaps(shifts - step, x)
            both = np.where(
                np.isfinite(ahead + behind), (ahead + behind) / 2, np.where(np.isfinite(ahead), ahead, behind)
            )
            slopes[k] = np.nan_to_num(both / steps[k], posinf=0, neginf=0)
        return slopes

    def nearest(self, x: Array) -> tuple[Array, Array, Array]:
        """The signed distances, the shifts, and the curve's slopes there in deviations. Each point takes Gauss and
        Newton's steps, damped until they gain."""
        shifts = np.zeros(self._x.shape)
        gaps, reach = self._gaps(shifts, x), np.ones(self._weights.size)
        squares, slopes = gaps**2, shifts
        with np.errstate(all="ignore"):
            for _ in range(MOST_ITERATIONS if np.isfinite(gaps).all() else 0):
                slopes = self._slopes(shifts, gaps, x)
                level, steepness = gaps - np.sum(slopes * shifts, axis=0), 1 + np.sum(slopes**2, axis=0)
                promised = squares - level**2 / steepness
                if not np.any(reach * promised > SETTLED * squares + 1e-26):
                    break
                trial = shifts + reach * (-slopes * level / steepness - shifts)
                new_gaps = self._gaps(trial, x)
                gained = squares - new_gaps**2 - np.sum(trial**2, axis=0)
                shifts, gaps = np.where(gained > 0, trial, shifts), np.where(gained > 0, new_gaps, gaps)
                reach = np.where(
                    gained > reach * promised / 2, np.minimum(2 * reach, 1), reach / np.where(gained > 0, 2, 8)
                )
                squares = gaps**2 + np.sum(shifts**2, axis=0)
        return np.copysign(np.sqrt(squares), gaps - np.sum(slopes * shifts, axis=0)), shifts * self._errors, slopes

    def shifts(self, x: Array) -> Array:
        """In the shape of xdata."""
        return self._as_xdata(self.nearest(x)[1])

    def jacobian(self, jac: Callable[..., Any], x: Array) -> Any:
        """Each shift is the best for its point, so to first order only the curve moves, along its normal there."""
        _, shifts, slopes = self.nearest(x)
        weights = (self._weights / np.sqrt(1 + np.sum(slopes**2, axis=0)))[self.misfit.kept]
        return self.misfit.weighted_rows(jac(self._as_xdata(self._x + shifts), *self.misfit.arguments(x)), weights)

    def __call__(self, x: Array) -> Array:
        return self.nearest(x)[0][self.misfit.kept]  # type: ignore[no-any-return]
