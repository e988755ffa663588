"""The residuals of a curve whose x has errors too: each point's distance from it, in its own deviations.

Each point's shift along x is a block of one row, so it is eliminated here, for all the points at once. The fit is then
an ordinary one in the parameters alone, and its errors are those of the whole problem."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .checks import InputError, shown
from .curves import Misfit, as_numbers, is_table

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._types import Array

#: Of the differences, in deviations of x; and the gain in a squared distance at which its shift has settled.
STEP, SETTLED = 1e-3, 1e-13
MOST_ITERATIONS = 60

#: A rough model gets differences of this many times its noise, but of at most one deviation.
ROUGH_STEP = 100


def _by_column(sigma_x: Any, numbers: Any) -> Any:
    """For a table. Where the errors go by name, a column that is left out has none."""
    if not (isinstance(sigma_x, Mapping) or is_table(sigma_x)):
        return sigma_x
    errors = np.zeros(numbers.shape)
    for name in sigma_x:
        if name not in numbers:
            raise InputError(f"sigma_x has {name!r}, which is no column of numbers; xdata has {shown([*numbers])}")
        if np.shape(sigma_x[name]) not in ((), (len(numbers),)):
            raise InputError(f"sigma_x[{name!r}] is {shown(sigma_x[name])}; give a number, or one for each point")
        errors[:, [*numbers].index(name)] = sigma_x[name]
    return errors


class Distances:
    def __init__(self, misfit: Misfit, sigma_x: Any) -> None:
        self.misfit, self.__name__, y = misfit, misfit.__name__, misfit.ydata
        x = misfit.xdata
        if is_table(x):
            numbers = x.select_dtypes("number")
            x, sigma_x = numbers.to_numpy(float, na_value=np.nan), _by_column(sigma_x, numbers)
        x = as_numbers(x)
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
        self._is_turned = x.ndim == 2 and (x.shape[1] != y.size or is_table(misfit.xdata))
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
        self._errors[np.isnan(self._x) | (self._weights == 0)] = 0
        for place in np.argwhere(~((self._errors >= 0) & (self._errors < np.inf)))[:1]:
            raise InputError(
                f"sigma_x is {self._errors[tuple(place)]} at point {place[1]}; it must be finite, and not negative"
            )

    def _shaped(self, columns: Array) -> Array:
        return (columns.T if self._is_turned else columns).reshape(self._shape)

    def _as_xdata(self, columns: Array) -> Any:
        """A pandas object stays one, and its columns without errors stay as they are."""
        xdata = self.misfit.xdata
        if not is_table(xdata):
            return (
                type(xdata)(columns[0], xdata.index, name=xdata.name)
                if hasattr(xdata, "iloc")
                else self._shaped(columns)
            )
        table = xdata.copy(deep=False)
        for name, column, errors in zip(xdata.select_dtypes("number"), columns, self._errors, strict=True):
            if errors.any():
                table[name] = column
        return table

    def _gaps(self, shifts: Array, x: Array) -> Array:
        """In deviations of y, at shifts that are in deviations of x."""
        curve = self.misfit.curve(self._as_xdata(self._x + shifts * self._errors), x)
        return np.where(self._weights > 0, (np.ma.filled(curve, np.nan) - self.misfit.ydata) * self._weights, 0)

    def _differences(self, shifts: Array, gaps: Array, x: Array, length: float) -> tuple[Array, Array]:
        """The slopes, which at the edge of the model's domain are from one side; and the second differences."""
        slopes, seconds = np.zeros((2, *shifts.shape))
        steps = np.maximum(length, np.minimum(np.nan_to_num(1e4 * np.spacing(abs(self._x)) / self._errors), 0.5))
        for k in np.flatnonzero(self._errors.any(axis=1)):
            step = steps * (np.arange(len(shifts)) == k)[:, None]
            ahead, behind = self._gaps(shifts + step, x) - gaps, gaps - self._gaps(shifts - step, x)
            both = np.where(
                np.isfinite(ahead + behind), (ahead + behind) / 2, np.where(np.isfinite(ahead), ahead, behind)
            )
            slopes[k] = np.nan_to_num(both / steps[k], posinf=0, neginf=0)
            seconds[k] = ahead - behind
        return slopes, seconds

    def _noise_in(self, seconds: Array) -> float:
        """That which would explain these second differences, by their upper quartile."""
        rows = (np.sort(np.nan_to_num(abs(row))[errors > 0]) for row, errors in zip(seconds, self._errors, strict=True))
        return float(max((row[3 * row.size // 4] / 3 for row in rows if row.size), default=0))

    def _first_slopes(self, gaps: Array, x: Array) -> tuple[Array, float, float]:
        """With the step that suits the model, and its noise. Noise is told from curvature by how little it grows with
        the step. Rounding may hide a short step altogether."""
        shifts = np.zeros(self._x.shape)
        slopes, seconds = self._differences(shifts, gaps, x, STEP)
        noise = self._noise_in(seconds)
        is_hidden = 4 * np.count_nonzero(slopes) < np.count_nonzero(self._errors)
        if (step := 1.0 if is_hidden else min(ROUGH_STEP * noise, 1.0)) > 4 * STEP:
            longer, seconds = self._differences(shifts, gaps, x, step)
            bend = self._noise_in(seconds)
            if is_hidden and np.count_nonzero(longer) > 2 * np.count_nonzero(slopes):
                return longer, step, min(bend, 1 / ROUGH_STEP)
            if bend < noise * (step / STEP) ** 2 / 4:
                return longer, step, noise
        return slopes, STEP, 0.0

    def nearest(self, x: Array) -> tuple[Array, Array, Array]:
        """The signed distances, the shifts, and the curve's slopes there in deviations. Each point takes Gauss and
        Newton's steps, damped until they gain. A gain that the noise would hide is taken on trust, since trying the
        step would select lucky values."""
        shifts = np.zeros(self._x.shape)
        gaps, reach = self._gaps(shifts, x), np.ones(self._weights.size)
        squares, slopes = gaps**2, shifts
        with np.errstate(all="ignore"):
            for iteration in range(MOST_ITERATIONS if np.isfinite(gaps).all() else 0):
                if iteration == 0:
                    slopes, step, noise = self._first_slopes(gaps, x)
                else:
                    slopes = self._differences(shifts, gaps, x, step)[0]
                level, steepness = gaps - np.sum(slopes * shifts, axis=0), 1 + np.sum(slopes**2, axis=0)
                promised = squares - level**2 / steepness
                trial = shifts + reach * (-slopes * level / steepness - shifts)
                is_hidden = reach * promised < 10 * noise * (abs(gaps) + noise)
                if np.all(is_hidden | ~(reach * promised > SETTLED * squares + 1e-26)):
                    if noise:
                        shifts, gaps = trial, level + np.sum(slopes * trial, axis=0)
                        squares = gaps**2 + np.sum(shifts**2, axis=0)
                    break
                trial = np.where(is_hidden, shifts, trial)
                new_gaps = self._gaps(trial, x)
                gained = np.where(is_hidden, 0, squares - new_gaps**2 - np.sum(trial**2, axis=0))
                shifts, gaps = np.where(gained > 0, trial, shifts), np.where(gained > 0, new_gaps, gaps)
                factors = np.where(gained > reach * promised / 2, 2, np.where(gained > 0, 1 / 2, 1 / 8))
                reach = np.where(is_hidden, reach, np.minimum(factors * reach, 1))
                squares = gaps**2 + np.sum(shifts**2, axis=0)
        return np.copysign(np.sqrt(squares), gaps - np.sum(slopes * shifts, axis=0)), shifts * self._errors, slopes

    def shifts(self, x: Array) -> Array:
        """In the shape of xdata, or of a table's columns of numbers."""
        return self._shaped(self.nearest(x)[1])

    def jacobian(self, jac: Callable[..., Any], x: Array) -> Any:
        """Each shift is the best for its point, so to first order only the curve moves, along its normal there."""
        _, shifts, slopes = self.nearest(x)
        weights = (self._weights / np.sqrt(1 + np.sum(slopes**2, axis=0)))[self.misfit.kept]
        return self.misfit.weighted_rows(jac(self._as_xdata(self._x + shifts), *self.misfit.arguments(x)), weights)

    def __call__(self, x: Array) -> Array:
        return self.nearest(x)[0][self.misfit.kept]  # type: ignore[no-any-return]
