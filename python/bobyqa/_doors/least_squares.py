"""The door for fits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .._input.checks import InputError
from .._input.options import takes_options, unknown_options
from .._input.scipy_options import translate
from .solve import solve

if TYPE_CHECKING:
    from collections.abc import Callable

    from typing_extensions import Unpack

    from .._input.options import Options
    from .._report.result import Result
    from .._types import Monitor, Path
    from .types import (
        Bounds,
        Catch,
        Choices,
        Constraints,
        Fixed,
        Known,
        Lengths,
        Limit,
        Log,
        Objective,
        OutputBounds,
        Priors,
        Start,
        Tied,
        Workers,
    )

_SEE_HELP = "leave it out; help(bobyqa.least_squares) lists the arguments"


@takes_options("errordef")
def least_squares(
    fun: Objective,
    x0: Start | None = None,
    jac: Callable[..., Any] | str | None = None,
    bounds: Bounds | tuple[Limit, Limit] = None,
    *,
    args: Any = (),
    m: int | None = None,
    jac_sparsity: Any = None,
    lower: Limit = None,
    upper: Limit = None,
    constraints: Constraints = None,
    output_bounds: OutputBounds = None,
    log: Log = None,
    fixed: Fixed = None,
    tied: Tied = None,
    integrality: Log = None,
    choices: Choices = None,
    priors: Priors = None,
    budget: int | None = None,
    rhobeg: Lengths = None,
    rhoend: Lengths = None,
    callback: Callable[..., object] | None = None,
    monitor: Monitor | None = None,
    catch: Catch = (),
    noisy: bool = False,
    journal: Path | None = None,
    recheck: bool = True,
    known: Known = None,
    workers: Workers = None,
    asynchronous: bool = False,
    timeout: float | None = None,
    progress: bool = False,
    history: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Minimise a sum of squares within bounds, without derivatives, and give standard errors.

    The arguments that are not listed here are those of `minimize`. `ftarget`, `monitor`, the history and the
    journal speak of the cost, which by default is half the sum of squares. SciPy's `x_scale` and `kwargs` are taken
    too, as is `max_nfev`, which allows n + 1 evaluations for each. The options that only tune its own
    methods are ignored with a warning.

    Parameters
    ----------
    fun : callable or native function
        ``fun(x, *args)`` returns the residuals, always as many. More dimensions are flattened, and a complex one
        counts as two. Masked ones are left out, and any other that is not finite fails that evaluation.
    jac : callable, optional
        ``jac(x, *args)`` returns the Jacobian, dense or sparse. It is checked by its predictions, and `njev` counts it.
        It has a column for every variable, tied and fixed ones included. If it cannot be used, the message says why.
    jac_sparsity : array_like or sparse matrix, optional
        Not zero wherever the Jacobian may not be. Without it, a large fit finds its own pattern.
    bounds : (lower, upper), dict, or an object with ``lb`` and ``ub``, optional
        As in `scipy.optimize.least_squares`. A pair for each variable is also taken, unless there are two.
    absolute_sigma : bool, optional
        The residuals are already divided by their standard deviations. By default their scale is estimated from
        their sum of squares.
    loss : str or callable, optional
        "linear"; SciPy's "soft_l1", "huber", "cauchy" or "arctan", which discount outliers; "l1" for least absolute
        values; "max" for the largest; or "poisson". A function is as in SciPy.
    f_scale : float, optional
        The size of residual at which SciPy's losses begin to discount it.
    quantile : float, optional
        For "l1": the share of the data that the curve is to lie above, where `fun` is model less data.
    counts : array_like, optional
        For "poisson": the data. `fun` returns what is expected, less these.
    nan_policy : "propagate" or "omit", optional
        "omit" leaves out the residuals that are NaN at every point.
    intervals : float or dict, optional
        The level of the profile intervals in ``result.intervals``, for all variables or by name.
    m : int, optional
        The number of residuals that a C function writes.
    known : (xs, residuals), History or path, optional
        Earlier evaluations, with a row of residuals for each.

    Returns
    -------
    Result
        With `cost`, the residuals as `fun`, their Jacobian as `jac`, `stderr` and `covariance`.

    Examples
    --------
    >>> import numpy as np
    >>> from bobyqa import least_squares
    >>> t, y = np.arange(5.0), np.array([3.0, 1.9, 1.1, 0.6, 0.4])
    >>> fit = least_squares(lambda p: p["size"] * np.exp(-p["rate"] * t) - y, {"size": 1, "rate": 1})
    >>> fit.x.round(2), fit.stderr.round(2)
    (array([3.03, 0.51]), array([0.06, 0.02]))
    """
    given = dict(locals())
    if x0 is None and budget is None:
        raise InputError("x0 is missing; give a start, or finite bounds and a budget")
    if options:
        translate(given)
    for name in options and unknown_options(least_squares, options):
        cure = "a fit has its standard errors already; see absolute_sigma" if name == "errordef" else _SEE_HELP
        raise InputError(f"least_squares has no argument {name!r}; {cure}")
    return solve(given, _DEFAULTS, is_fit=True)


least_squares.__module__ = "bobyqa"
_DEFAULTS = least_squares.__kwdefaults__ or {}
