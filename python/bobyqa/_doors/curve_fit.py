"""SciPy's `curve_fit`."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from inspect import Parameter, signature
from types import FunctionType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._input.bounds import Reading, check_reading, read_sides, read_variables
from .._input.checks import InputError, flag, name_of, shown, warn
from .._input.curves import Misfit, as_numbers, is_table, plain, read_misfit, unread_gaps
from .._input.names import NamedStart, Names, has_labels, labelled_start, named_start
from .._input.scipy_options import transposed
from .._input.space import RESTRICTIONS, read_space
from .._report.result import DISCRETE, FIXED, attach_result
from .._report.status import Status
from .least_squares import least_squares

if TYPE_CHECKING:
    from collections.abc import Callable

    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from .._input.bounds import Variables
    from .._input.space import Space
    from .._portable import Namer
    from .._report.curve_plot import Panel
    from .._report.result import Result
    from .._types import Array
    from .types import Start

PLOTTED_POINTS = 400


class _NoFiniteValue(RuntimeError, ValueError):
    """SciPy raises a `ValueError` for a model that is not finite at the start."""


class _Pair(NamedTuple):
    popt: Array
    pcov: Array


class CurveFit(_Pair):
    """It unpacks as ``popt, pcov``. It has the whole `result`, whose fields it shows as its own."""

    result: Result
    _curve: tuple[Misfit, Any]

    def plot(self) -> Figure:
        """Draw the data, the curve with its band, and the residuals below. Needs matplotlib."""
        from .._report.curve_plot import plot_curves

        if "_curve" not in vars(self):
            raise ValueError("plot() needs the model, which a pickle does not keep; make the fit again")
        return plot_curves(_panels(self._curve[0], self.result, self._curve[1]))

    def __getattr__(self, name: str) -> Any:
        if name == "result" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.result, name)

    def __getstate__(self) -> dict[str, Any]:
        return {"result": self.result}


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: Start | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = None,
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    sigma_x: ArrayLike | None = None,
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
    sigma_x : array_like, optional
        The standard deviation of each x. The residuals are then the points' distances from the curve, and the
        result's `delta` has their shifts in x. `f` must give each y from its own x alone. For a DataFrame it may
        be a dict by column.
    jac : callable, optional
        ``jac(xdata, *parameters)`` returns the Jacobian of `f`.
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
        plain(name, given)
    if isinstance(xdata, (list, tuple, np.ndarray)):
        xdata = as_numbers(xdata)
    y = as_numbers(ydata)
    if not isinstance(y, np.ndarray) or not y.size:
        raise InputError(f"ydata is {shown(ydata)}; it must be an array of numbers, and not empty")
    if not y.ndim and sigma is not None and np.ndim(sigma):
        y = np.full(len(np.asarray(sigma)), y)
    start, count = _start(f, p0, bounds, settings)
    namer, size = _shape_arguments(start, count, bounds, settings)
    unread: list[Any] = []
    if is_table(xdata):
        x = _first_point(start, bounds, settings)
        unread = unread_gaps(xdata, lambda table: f(table, *(x if namer is None else [*namer(x).values()][:count])))
    misfit = read_misfit(f, xdata, y, sigma, check_finite, nan_policy, unread)
    misfit.namer, misfit.count = namer, count
    if settings.get("loss") == "poisson":
        if sigma is not None or sigma_x is not None:
            raise InputError("sigma was given with the loss 'poisson', which knows the errors of counts; leave it out")
        settings.setdefault("counts", misfit.ydata.ravel()[misfit.kept])
    if settings.get("jac_sparsity") is not None:
        is_mixed = misfit.whitening is not None and misfit.whitening.ndim == 2
        settings["jac_sparsity"] = None if is_mixed else misfit.rows_of("jac_sparsity", settings["jac_sparsity"])
    if settings.pop("col_deriv", None) and callable(jac):
        jac = transposed(jac)
    if method is not None:
        settings["method"] = method
    if absolute_sigma is not False:
        settings["absolute_sigma"] = absolute_sigma
    if sigma_x is None:
        result = least_squares(
            misfit, start, partial(misfit.jacobian, jac) if callable(jac) else jac, bounds, **settings
        )
    else:
        from .orthogonal import fit_distances

        result = fit_distances(misfit, sigma_x, start, jac, bounds, settings)
    if not result.success:
        kind = _NoFiniteValue if result.status is Status.NO_FINITE_VALUE else RuntimeError
        attach_result(error := kind(f"Optimal parameters not found: {result.message}"), result)
        raise error
    result["_data"] = misfit.ydata.ravel()[misfit.kept], misfit.whitening
    if sigma_x is not None:
        result["_data"] = result["_data"][0], None, (misfit.curve(misfit.xdata, result.x) - misfit.ydata)[misfit.kept]
    pcov, sides = result.covariance, result.active_mask
    if not (sum(result.stderr.tolist()) < np.inf):
        is_held = (sides == FIXED) | (sides == DISCRETE)
        pcov = np.where(is_held | is_held[:, None], 0.0, np.where(np.isnan(pcov), np.inf, pcov))
        if not np.isfinite(result.stderr[~is_held]).all() and result.get("loss") not in ("l1", "max"):
            category = getattr(sys.modules.get("scipy.optimize"), "OptimizeWarning", UserWarning)
            warn(f"Covariance of the parameters could not be estimated. {result.message}", category)
    popt, pcov = (result.x, pcov) if size is None else (result.x[:size], pcov[:size, :size])
    if full_output is not False and flag("full_output", full_output):
        return popt, pcov, {"nfev": result.nfev, "fvec": result.fun}, result.message, 1
    fit = CurveFit(popt, pcov)
    fit.result, fit._curve = result, (misfit, sigma_x)
    return fit


def _read_space(start: NamedStart, bounds: Any, settings: dict[str, Any]) -> tuple[Space, Variables]:
    box = bounds, settings.get("lower"), settings.get("upper")
    return read_space("p0", start, box, Reading.SIDES, **{name: settings.get(name) for name in RESTRICTIONS})


def _first_point(start: NamedStart, bounds: Any, settings: dict[str, Any]) -> Array:
    space, (_, x, lower, upper) = _read_space(start, bounds, settings)
    return space.snapped(np.clip(x, lower, upper))


def _shape_arguments(
    start: NamedStart, count: int, bounds: Any, settings: dict[str, Any]
) -> tuple[Namer | None, int | None]:
    """For `f`, which takes the first `count` parameters: what makes those from x, and the entries of x that they fill.
    Both are None if `f` takes each entry as it is."""
    is_restricted = settings and any(settings.get(name) is not None for name in ("tied", "integrality", "choices"))
    if not (start.names.shapes or is_restricted):
        return None, None
    space = _read_space(start, bounds, settings)[0]
    if not space.names.text():
        space = space._replace(names=Names(tuple(f"x[{i}]" for i in range(count))))
    sizes = {key: int(np.prod(shape)) for key, shape in space.names.shapes}
    keys = dict.fromkeys(
        label.partition("[")[0] if label.partition("[")[0] in sizes else label for label in space.names.labels
    )
    return space.namer(), sum(sizes.get(key, 1) for key in [*keys][:count])


def _panels(misfit: Misfit, result: Result, sigma_x: Any) -> list[Panel]:
    """Against the number of the point, unless x is one real number. Complex data have a panel for each part."""
    from .._report.curve_plot import Panel

    y, x = misfit.ydata.ravel(), as_numbers(misfit.xdata)
    is_line = isinstance(x, np.ndarray) and x.dtype.kind == "f" and x.size == y.size
    x = np.ravel(x) if is_line else np.arange(y.size, dtype=float)
    order = np.argsort(x)
    curve_x = x[order]
    curve: Callable[[Any], Any] = lambda p: np.ma.filled(misfit.curve(misfit.xdata, np.asarray(p)), np.nan)[order]  # noqa: E731
    if is_line and x.size < PLOTTED_POINTS:
        grid = np.union1d(x, np.linspace(np.nanmin(x), np.nanmax(x), PLOTTED_POINTS))
        with suppress(Exception), np.errstate(all="ignore"):  # a model may take only the data's own x
            if np.allclose(
                misfit.f(grid, *misfit.arguments(result.x))[np.searchsorted(grid, curve_x)], curve(result.x)
            ):
                curve_x, curve = grid, lambda p: misfit.f(grid, *misfit.arguments(np.asarray(p)))
    whitening, kept = misfit.whitening, misfit.kept
    sigma = (
        None
        if whitening is None
        else 1 / whitening
        if whitening.ndim == 1
        else np.linalg.norm(np.linalg.inv(whitening), axis=1)
    )
    bars = np.broadcast_to(sigma_x, misfit.has_x.size)[misfit.has_x][kept] if is_line and sigma_x is not None else None
    gaps = (y - misfit.curve(misfit.xdata, result.x))[kept] / (1 if sigma is None else sigma)
    panels = []
    for name, part in [("real part", np.real), ("imaginary part", np.imag)] if np.iscomplexobj(y) else [("y", np.real)]:
        value, band = result.propagate(lambda p: part(curve(p)))  # noqa: B023
        panels.append(
            Panel(
                x[kept],
                part(y[kept]),
                part(gaps),
                curve_x,
                value,
                band,
                sigma,
                bars,
                ("x" if is_line else "point", name),
            )
        )
    return panels


def _parameters(f: Callable[..., Any]) -> list[str]:
    f = getattr(f, "py_func", f)
    if type(f) is FunctionType and not f.__dict__:  # `signature` would take as long as several evaluations
        return list(f.__code__.co_varnames[1 : f.__code__.co_argcount])
    try:
        parameters = signature(f).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p.name for p in parameters if p.kind in (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)][1:]


def _start(f: Callable[..., Any], p0: Any, bounds: Any, settings: dict[str, Any]) -> tuple[NamedStart, int]:
    """And how many parameters `f` is to be given. Any others only serve the ties."""
    labels = _parameters(f)
    if isinstance(p0, (list, tuple, np.ndarray)) or not (p0 is None or has_labels(p0)):
        is_mixed = isinstance(p0, (list, tuple)) and settings.get("choices") is not None
        entries: Any = list(p0) if is_mixed else np.asanyarray(p0).ravel().tolist()
        count = len(entries)
        return NamedStart(Names(tuple(labels[:count]) if count <= len(labels) else ()), entries), count
    if p0 is None:
        if not labels:
            raise InputError(f"the signature of f ({name_of(f)}) does not tell how many parameters it has; give p0")
        names = Names(tuple(labels))
        box = read_variables(
            "", None, *_by_name(names, bounds, settings.get("lower"), settings.get("upper")), Reading.PAIRS
        )
        return NamedStart(names, _allowed(list(map(_within, box.lower, box.upper)), names, settings)), len(labels)
    if hasattr(p0, "update_constraints"):
        from .._input.ties import expressions

        settings["tied"] = {**expressions(p0), **(settings.get("tied") or {})} or None
    names, entries = labelled_start("p0", p0)
    given, has_ties = dict(zip(names.labels, entries, strict=True)), settings.get("tied") is not None
    labels = _with_prefix(labels, given)
    others = [name for name in given if name not in labels]
    if others and not (has_ties and len(others) < len(given)):
        if names.is_dict and len(labels) >= len(entries):
            raise InputError(f"p0 has the names {shown(list(names.labels))}, but f has {labels}; rename them")
        names, flat = named_start("p0", p0)
        return NamedStart(names._replace(is_dict=False), flat), len(entries)
    held = [name for key in ("fixed", "tied") if isinstance(settings.get(key), Mapping) for name in settings[key]]
    taken = labels[: max((labels.index(name) for name in (*given, *held) if name in labels), default=-1) + 1]
    names, flat = named_start("p0", dict.fromkeys(taken, 1.0) | given)
    return NamedStart(names._replace(is_dict=False), flat), len(taken)


def _with_prefix(labels: list[str], given: Mapping[Any, Any]) -> list[str]:
    """The names that the start has for the parameters of `f`. A model of lmfit's may put a prefix before each."""
    if not labels or labels[0] in given:
        return labels
    prefixes = [name[: -len(labels[0])] for name in given if isinstance(name, str) and name.endswith(labels[0])]
    return [prefixes[0] + label for label in labels] if len(prefixes) == 1 else labels


def _allowed(x: list[Any], names: Names, settings: dict[str, Any]) -> list[Any]:
    """A start that nobody gave moves to the choices."""
    if settings.get("integrality") is not None or settings.get("choices") is not None:
        from .._input.choices import read_choices

        for i, choice in read_choices(settings.get("integrality"), settings.get("choices"), names, len(x)).items():
            x[i] = round(x[i]) if choice.options is None else [*choice.options.values()][(len(choice.options) - 1) // 2]
    return x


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
