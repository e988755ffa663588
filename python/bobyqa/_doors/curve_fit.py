"""SciPy's `curve_fit`."""

from __future__ import annotations

from inspect import Parameter, signature
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._input.bounds import Reading, check_reading, read_sides, read_variables
from .._input.checks import InputError, flag, name_of, shown, warn, with_masks
from .._input.names import NamedStart, Names, has_labels, named_start
from .._report.result import attach_result
from .least_squares import least_squares

if TYPE_CHECKING:
    from collections.abc import Callable

    from numpy.typing import ArrayLike

    from .._report.result import Result
    from .._types import Array
    from .types import Start


class _Pair(NamedTuple):
    popt: Array
    pcov: Array


class CurveFit(_Pair):
    """It unpacks as ``popt, pcov``, and has the whole `result`."""

    result: Result


class _Misfit:
    """The residuals. It can be sent to workers."""

    def __init__(self, f: Callable[..., Any], xdata: Any, ydata: Any, kept: Any, whitening: Array | None) -> None:
        self.f, self.xdata, self.ydata, self.whitening, self.__name__ = f, xdata, ydata, whitening, name_of(f)
        self.kept = kept

    def __call__(self, x: Array) -> Any:
        curve = np.asanyarray(with_masks(_plain("what f returned", self.f(self.xdata, *x))))
        if curve.shape != self.ydata.shape and self.ydata.ndim:
            try:
                curve = np.squeeze(curve) + np.zeros(np.squeeze(self.ydata).shape)
            except ValueError:
                curve = np.asarray(curve)
            if curve.size != self.ydata.size or curve.shape != np.squeeze(self.ydata).shape:
                raise ValueError(f"f returned the shape {curve.shape}; it must be ydata's, {self.ydata.shape}")
        residuals = (curve.ravel() - self.ydata.ravel())[self.kept]
        if self.whitening is None:
            return residuals
        if self.whitening.ndim == 2:
            return self.whitening @ np.ma.filled(residuals, np.nan)
        return self.whitening * residuals


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: Start | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    check_finite: bool | None = None,
    nan_policy: str | None = None,
    full_output: bool = False,
    **settings: Any,
) -> Any:
    """Fit ``f(xdata, *parameters)`` to `ydata`, as `scipy.optimize.curve_fit` does.

    Parameters
    ----------
    p0 : array_like or dict, optional
        The start. By default the parameters are those of `f`'s signature, and start at 1 or within their bounds.
    sigma : array_like, optional
        The standard deviation of each datum, or their covariance matrix.
    bounds : (lower, upper) or dict, optional
        A dict goes by the names in `f`'s signature, as do `intervals` and the other settings.
    nan_policy : "omit" or "raise", optional
        "omit" leaves out the points that have NaN in `xdata` or `ydata`. Masked ones are always left out.
        `f` still gets every value of `xdata` that is there.
    **settings
        Those of `least_squares`. With ``loss="poisson"``, `ydata` are the counts.

    Returns
    -------
    tuple
        ``popt, pcov``. Its attribute `result` is that of `least_squares`, with a residual for each point that is kept.

    Raises
    ------
    RuntimeError
        If the fit does not converge. Its attribute ``bobyqa_result`` has the result.

    Examples
    --------
    >>> from bobyqa import curve_fit
    >>> fit = curve_fit(lambda t, slope, start: slope * t + start, [0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9])
    >>> round(fit.result.params["slope"], 2)
    1.96
    """
    if not callable(f):
        raise InputError(f"f is {shown(f)}; it must be a function of xdata and the parameters")
    if "args" in settings:
        raise InputError("args is not an argument of curve_fit; put further data in xdata, or use functools.partial")
    if settings.get("output_bounds") is not None:
        raise InputError("output_bounds is not an argument of curve_fit, since f returns a curve; give constraints")
    if settings.get("maxfev") == 0:  # SciPy's default
        del settings["maxfev"]
    for name, given in ("xdata", xdata), ("ydata", ydata), ("sigma", sigma), ("p0", p0):
        _plain(name, given)
    if isinstance(xdata, (list, tuple, np.ndarray)):
        xdata = _numbers(xdata)
    y = _numbers(ydata)
    if not isinstance(y, np.ndarray) or not y.size:
        raise InputError(f"ydata is {shown(ydata)}; it must be an array of numbers, and not empty")
    if not y.ndim and sigma is not None and np.ndim(sigma):
        y = np.full(len(np.asarray(sigma)), y)
    misfit = _misfit(f, xdata, y, sigma, check_finite, nan_policy)
    if settings.get("loss") == "poisson":
        if sigma is not None:
            raise InputError("sigma was given with the loss 'poisson', which knows the errors of counts; leave it out")
        settings.setdefault("counts", misfit.ydata.ravel()[misfit.kept])
    start = _start(f, p0, bounds, settings.get("lower"), settings.get("upper"))
    result = least_squares(misfit, start, bounds=bounds, absolute_sigma=absolute_sigma, **settings)
    if not result.success:
        attach_result(error := RuntimeError(f"Optimal parameters not found: {result.message}"), result)
        raise error
    if not np.isfinite(result.stderr[result.active_mask != 2]).all() and result.get("loss") not in ("l1", "max"):
        warn(f"Covariance of the parameters could not be estimated. {result.message}")
    is_fixed = result.active_mask == 2
    pcov = np.where(is_fixed | is_fixed[:, None], 0.0, result.covariance)
    if flag("full_output", full_output):
        return result.x, pcov, {"nfev": result.nfev, "fvec": result.fun}, result.message, 1
    fit = CurveFit(result.x, pcov)
    fit.result = result
    return fit


def _plain(name: str, data: Any) -> Any:
    """NumPy would drop the units of pint's or astropy's quantities, which may differ."""
    for each in (data, *(data[:1] if isinstance(data, (list, tuple)) else ())):
        if hasattr(type(each), "magnitude") or hasattr(type(each), "to_value"):
            raise InputError(f"{name} is {shown(data)}, which has units; give plain numbers, in units that agree")
    return data


def _numbers(data: Any) -> Any:
    """As they are, if they are not numbers."""
    try:
        data = with_masks(data)
        return np.asanyarray(data, complex if np.iscomplexobj(data) else float)
    except (TypeError, ValueError):
        return data


def _misfit(f: Any, xdata: Any, y: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None) -> _Misfit:
    """A model may depend on all of x, as a convolution does. So it is spared only the points whose own x is a gap."""
    if nan_policy not in (None, "omit", "raise"):
        raise InputError(f"nan_policy is {shown(nan_policy)}; it must be 'omit', 'raise' or None")
    gaps = _gaps("xdata", _numbers(xdata) if hasattr(xdata, "iloc") else xdata, check_finite, nan_policy)
    kept, has_x = ~_gaps("ydata", y, check_finite, nan_policy).ravel(), np.ones(y.size, bool)
    is_last = y.ndim > 0 and gaps.shape[-y.ndim :] == y.shape
    if is_last:
        has_x = ~gaps.reshape(-1, y.size).any(axis=0)
    elif y.ndim and gaps.shape[: y.ndim] == y.shape:
        has_x = ~gaps.reshape(y.size, -1).any(axis=1)
    kept &= has_x
    if np.ma.isMaskedArray(sigma) and sigma.size == y.size:
        kept &= ~np.ma.getmaskarray(sigma).ravel()
    if not kept.any():
        raise InputError("ydata has no point left to fit; all are masked or NaN")
    whitening = None if sigma is None else _whitening(sigma, kept)
    if isinstance(xdata, np.ndarray) and y.ndim == 1 and not has_x.all():
        xdata, y, kept = np.asarray(xdata)[(..., has_x) if is_last else has_x], y[has_x], kept[has_x]
    elif isinstance(xdata, np.ndarray) and not (has_x.all() and np.ma.is_masked(xdata)):
        xdata = np.asarray(xdata)
    return _Misfit(f, xdata, np.asarray(y), slice(None) if kept.all() else kept, whitening)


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
    errors, m = np.ma.filled(_numbers(sigma), np.nan), kept.size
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


def _parameters(f: Callable[..., Any]) -> list[str]:
    try:
        parameters = signature(f).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p.name for p in parameters if p.kind in (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)][1:]


def _start(f: Callable[..., Any], p0: Any, bounds: Any, lower: Any, upper: Any) -> NamedStart:
    labels = _parameters(f)
    if has_labels(p0):
        names, entries = named_start("p0", p0)
        if {*names.labels} <= {*labels}:
            ordered = Names(tuple(labels[: max(map(labels.index, names.labels), default=-1) + 1]))
            return NamedStart(ordered, ordered.in_order("p0", p0, 1.0))
        if names.is_dict and len(labels) >= len(entries):
            raise InputError(f"p0 has the names {shown(list(names.labels))}, but f has {labels}; rename them")
        return NamedStart(Names(names.labels), entries)
    if p0 is not None:
        return NamedStart(Names(tuple(labels[: np.size(p0)]) if np.size(p0) <= len(labels) else ()), np.ravel(p0))
    if not labels:
        raise InputError(f"the signature of f ({name_of(f)}) does not tell how many parameters it has; give p0")
    far = NamedStart(Names(tuple(labels)), [1.0] * len(labels))
    box = read_variables("", None, *_by_name(far.names, bounds, lower, upper), Reading.PAIRS)
    return far._replace(x=list(map(_within, box.lower, box.upper)))


def _by_name(names: Names, bounds: Any, lower: Any, upper: Any) -> tuple[None, Any, Any]:
    sides, are_pairs = read_sides(bounds, lower, upper, names, len(names.labels), Reading.SIDES)
    low, high = (side if np.ndim(side) else [side] * len(names.labels) for side in sides)
    if not are_pairs and bounds is not None and len(low) == 2:
        check_reading(bounds, read_variables("", None, None, low, high, Reading.PAIRS)[2:], False, [])
    return None, low, high


def _within(low: float, high: float) -> float:
    if low > -np.inf:
        return low / 2 + high / 2 if high < np.inf else low + 1
    return high - 1 if high < np.inf else 1.0


curve_fit.__module__ = "bobyqa"
