"""The data of a curve, and its residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .checks import InputError, name_of, shown, with_masks

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._portable import Namer
    from .._types import Array


#: Of parameters, as in python_loop.c.
MOST_FOR_LOOP = 64


class Misfit:
    """The residuals. It can be sent to workers."""

    def __init__(
        self, f: Callable[..., Any], xdata: Any, ydata: Any, kept: Any, whitening: Array | None, has_x: Any
    ) -> None:
        self.f, self.xdata, self.ydata, self.whitening, self.__name__ = f, xdata, ydata, whitening, name_of(f)
        self.kept = kept
        #: Which of the user's points have their x, and so reach the model.
        self.has_x = has_x
        #: If `f` does not take each entry of x as it is: what names them, and how many it takes.
        self.namer: Namer | None = None
        self.count: int | None = None

    def arguments(self, x: Array) -> Any:
        return x if self.namer is None else [*self.namer(x).values()][: self.count]

    def curve(self, xdata: Any, x: Array) -> Any:
        """A value for each point."""
        return self._flat(self.f(xdata, *self.arguments(x)))

    def _flat(self, curve: Any) -> Any:
        if type(curve) is not np.ndarray:
            curve = np.asanyarray(with_masks(plain("what f returned", curve)))
        if curve.shape != self.ydata.shape and self.ydata.ndim:
            try:
                curve = np.squeeze(curve) + np.zeros(np.squeeze(self.ydata).shape)
            except ValueError:
                curve = np.asarray(curve)
            if curve.size != self.ydata.size or curve.shape != np.squeeze(self.ydata).shape:
                raise ValueError(f"f returned the shape {curve.shape}; it must be ydata's, {self.ydata.shape}")
        return curve.ravel()

    def __call__(self, x: Array) -> Any:
        return self._residuals(self.f(self.xdata, *self.arguments(x)))

    def for_loop(self, n: int) -> Any:
        """Its parts, if the loop in C can work the residuals out from them."""
        y, weights = self.ydata, self.whitening
        is_plain = type(self.kept) is slice and y.dtype == float and y.flags.c_contiguous and y.flags.aligned
        if not (is_plain and self.namer is None and n <= MOST_FOR_LOOP and (weights is None or weights.ndim == 1)):
            return self
        return self.f, self.xdata, y, weights, self._residuals

    def _residuals(self, curve: Any) -> Any:
        residuals = (self._flat(curve) - self.ydata.ravel())[self.kept]
        if self.whitening is None:
            return residuals
        if self.whitening.ndim == 2:
            return self.whitening @ np.ma.filled(residuals, np.nan)
        return self.whitening * residuals

    def rows_of(self, name: str, matrix: Any) -> Any:
        """Those of the residuals, from a matrix with a row for each point."""
        matrix = matrix.tocsr() if hasattr(matrix, "tocsr") else np.asarray(matrix)
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        if matrix.ndim != 2 or matrix.shape[0] != self.ydata.size:
            raise InputError(
                f"{name} has the shape {matrix.shape}; it needs a row for each of the {self.ydata.size} points"
            )
        return matrix if isinstance(self.kept, slice) else matrix[self.kept]

    def jacobian(self, jac: Callable[..., Any], x: Array) -> Any:
        return self.weighted_rows(jac(self.xdata, *self.arguments(x)), self.whitening)

    def weighted_rows(self, jacobian: Any, weights: Array | None) -> Any:
        """That of the residuals, from that of the curve."""
        matrix = self.rows_of("jac", jacobian)
        if weights is None or weights.ndim == 2:
            return matrix if weights is None else weights @ matrix
        return matrix.multiply(weights[:, None]) if hasattr(matrix, "multiply") else matrix * weights[:, None]


def plain(name: str, data: Any) -> Any:
    """NumPy would drop the units of pint's or astropy's quantities, which may differ."""
    if data is None or type(data) is np.ndarray:
        return data
    for each in (data, *(data[:1] if isinstance(data, (list, tuple)) else ())):
        if hasattr(type(each), "magnitude") or hasattr(type(each), "to_value"):
            raise InputError(f"{name} is {shown(data)}, which has units; give plain numbers, in units that agree")
    return data


def as_numbers(data: Any) -> Any:
    """As they are, if they are not numbers."""
    if type(data) is np.ndarray and data.dtype == float:
        return data
    try:
        data = with_masks(data)
        return np.asanyarray(data, complex if np.iscomplexobj(data) else float)
    except (TypeError, ValueError):
        return data


def is_table(data: Any) -> bool:
    """Whether it is a pandas DataFrame."""
    return hasattr(data, "iloc") and data.ndim == 2


def unread_gaps(table: Any, model: Callable[[Any], Any]) -> list[Any]:
    """The columns that have gaps, but that the model does not read: it gives the same values without them."""
    numbers = table.select_dtypes("number")
    if not (
        columns := [name for name in numbers if not np.isfinite(numbers[name].to_numpy(float, na_value=np.nan)).all()]
    ):
        return []

    def is_unread(name: Any) -> bool:
        try:
            return np.array_equal(model(table.drop(columns=[name])), whole, equal_nan=True)
        except Exception:  # whatever the model does when a column is missing
            return False

    with np.errstate(all="ignore"):
        whole = model(table)
        return [*filter(is_unread, columns)]


def read_misfit(
    f: Any, xdata: Any, y: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None, unread: Any = ()
) -> Misfit:
    """A model may depend on all of x, as a convolution does. So it is spared only the points whose own x is a gap.
    The `unread` columns of a table do not count."""
    if nan_policy not in (None, "omit", "raise"):
        raise InputError(f"nan_policy is {shown(nan_policy)}; it must be 'omit', 'raise' or None")
    if _is_whole(xdata) and _is_whole(y) and (sigma is None or _is_whole(sigma)):
        has_x = np.ones(y.size, bool)
        return Misfit(f, xdata, y, slice(None), None if sigma is None else _whitening(sigma, has_x), has_x)
    read = xdata.drop(columns=[*unread]).select_dtypes("number") if is_table(xdata) else xdata
    read = (
        read.to_numpy(float, na_value=np.nan) if is_table(read) else as_numbers(read) if hasattr(read, "iloc") else read
    )
    gaps = _gaps("xdata", read, check_finite, nan_policy)
    kept, has_x = ~_gaps("ydata", y, check_finite, nan_policy).ravel(), np.ones(y.size, bool)
    is_last = y.ndim > 0 and not is_table(xdata) and gaps.shape[-y.ndim :] == y.shape
    if is_last:
        has_x = ~gaps.reshape(-1, y.size).any(axis=0)
    elif y.ndim and gaps.shape[: y.ndim] == y.shape:
        has_x = ~gaps.reshape(y.size, -1).any(axis=1)
    kept &= has_x
    if np.ma.isMaskedArray(sigma) and sigma.size == y.size:
        kept &= ~np.ma.getmaskarray(sigma).ravel()
    if not kept.any():
        raise InputError("ydata has no point left to fit; all are masked or NaN")
    whitening, shown_x = None if sigma is None else _whitening(sigma, kept), np.ones(y.size, bool)
    if isinstance(xdata, np.ndarray) and y.ndim == 1 and not has_x.all():
        shown_x = has_x
        xdata, y, kept = np.asarray(xdata)[(..., has_x) if is_last else has_x], y[has_x], kept[has_x]
    elif isinstance(xdata, np.ndarray) and not (has_x.all() and np.ma.is_masked(xdata)):
        xdata = np.asarray(xdata)
    return Misfit(f, xdata, np.asarray(y), slice(None) if kept.all() else kept, whitening, shown_x)


def _is_whole(data: Any) -> bool:
    """Whether it plainly has no gap."""
    return type(data) is np.ndarray and data.dtype == float and np.count_nonzero(np.isfinite(data)) == data.size


def _gaps(name: str, data: Any, check_finite: bool | None, nan_policy: str | None) -> Any:
    if not (isinstance(data, np.ndarray) and data.dtype.kind in "fc"):
        return np.zeros((), bool)
    is_gap = np.ma.getmaskarray(data) | (np.isnan(np.asarray(data)) & (nan_policy == "omit"))
    is_bad = ~np.isfinite(np.asarray(data)) & ~is_gap
    if is_bad.any() and (check_finite is not False or nan_policy == "raise"):
        raise InputError(
            f"{name}{np.argwhere(is_bad)[0].tolist()} is {np.asarray(data)[is_bad][0]}; mask it, or if it is NaN, "
            'give nan_policy="omit"'
        )
    return is_gap


def _whitening(sigma: Any, kept: Any) -> Array:
    """What the residuals that are kept are multiplied by."""
    if type(sigma) is np.ndarray and sigma.shape == kept.shape and sigma.dtype == float and sigma.min() > 0:
        return 1 / sigma[kept]  # type: ignore[no-any-return]
    errors, m = np.ma.filled(as_numbers(sigma), np.nan), kept.size
    if errors.dtype.kind != "f" or (errors.size not in (1, m) and errors.shape != (m, m)):
        raise InputError(f"sigma has the shape {errors.shape}; give a number, one for each of {m} points, or a matrix")
    if errors.size in (1, m):
        errors = np.broadcast_to(errors.ravel(), m)
        for i in np.flatnonzero(kept & ~(errors > 0))[:1]:
            raise InputError(f"sigma[{i}] is {errors[i]}; a standard deviation must be positive")
        inverse: Array = 1 / errors[kept]
        return inverse
    errors = errors[np.ix_(kept, kept)]
    try:
        if np.isfinite(errors).all() and np.allclose(errors, errors.T, 1e-6, 1e-9 * abs(errors).max()):
            return np.linalg.inv(np.linalg.cholesky(errors)).astype(float)
    except np.linalg.LinAlgError:
        pass
    raise InputError("sigma is a matrix that is not symmetric and positive definite; give the covariance of ydata")
