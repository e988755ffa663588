"""The main door."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .._input.options import FOR_FITS, takes_options, unknown_options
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

_FOR_SCIPY = (
    "; it uses no derivatives, and takes its settings as keywords. To keep a call of SciPy's as it is, give "
    "method=bobyqa.scipy_method to scipy.optimize.minimize. For the Jacobian of a fit, use least_squares"
)


@takes_options(*FOR_FITS)
def minimize(
    fun: Objective,
    x0: Start,
    args: Any = (),
    bounds: Bounds = None,
    *,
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
    """Find a local minimum of a function within bounds, without derivatives.

    Parameters
    ----------
    fun : callable or native function
        ``fun(x, *args)`` returns one real number. It gets a fresh array, finite and inside the bounds.
        NaN, an infinity or a huge penalty marks a failed evaluation, which the search avoids. A Numba
        function, or a ctypes, cffi or `scipy.LowLevelCallable` pointer, runs without the GIL.
    x0 : array_like, dict or pandas.Series
        The start. Clipped into the box, it is the first point evaluated. A dict or a Series names the variables,
        and the bounds, `rhobeg` and `rhoend` may then be dicts. With a dict, a Python `fun` gets a dict, in which
        an array keeps its shape.
    args : tuple, optional
        Further arguments for `fun`.
    bounds : sequence of (low, high) pairs, or an object with ``lb`` and ``ub``, optional
        ``None`` is no bound, and equal bounds fix a variable.
    lower, upper : array_like or float, optional
        The bounds again, as one array or number for each side.
    constraints : LinearConstraint, NonlinearConstraint, dict, or a list of them, optional
        As in SciPy. Each function is called once a point, after `fun`, and Jacobians are ignored. With
        ``keep_feasible=True``, a linear one holds at every point that is evaluated.
    output_bounds : sequence or dict of (low, high) pairs, optional
        `fun` then returns ``(f, outputs)``, and each output must end within its pair. Both may be dicts.
    log : names, indices or True, optional
        Positive variables to search by their logarithm, for those that span decades. You see only their own units.
    fixed : dict or names, optional
        Variables to hold: at the values given, or at the start.
    tied : dict of functions, optional
        Variables that follow the others, as in ``{"b": lambda p: 2 * p["a"]}``. A bound on one constrains the others.
    integrality : flags, names or True, optional
        The variables that are whole numbers. Their bounds are rounded inwards.
    choices : dict of lists, optional
        The values that a variable may take. Numbers are an ordered list. Anything else is a category, which in `x` is
        its index.
    priors : dict of (mean, deviation) pairs, optional
        Gaussian priors, which need `errordef`.
    budget : int, optional
        Search the whole box with so many evaluations, as `multistart` does.
    ctol : float, optional
        The violation that counts as feasible. The default is 1e-8: less for a constraint whose values are small,
        and more only where their rounding is.
    rhobeg : float or array_like, optional
        The first step, in the units of `x`. One for each variable also scales the problem. By default
        it is chosen for each variable from `x0`, the bounds and the first values.
    rhoend : float or array_like, optional
        The absolute accuracy wanted in `x`. The default is 1e-7 of each first step, or less where the
        objective is still steep at that scale.
    npt : int, optional
        Hold the number of interpolation points at this. By default it varies.
    maxfev : int, optional
        The most evaluations. The default is ``1000(n + 1)`` for ``n`` free variables, and
        usually ``100(n + 1)`` if `noisy` is set and the values show noise.
    maxtime : float, optional
        Start no evaluation after this many seconds.
    ftarget : float, optional
        Stop, with success, at a value this low.
    ftol, fatol : float, optional
        Converge once there is evidence that less than ``max(fatol, ftol * abs(f))`` is left to gain.
    callback : callable, optional
        ``callback(x)`` or ``callback(intermediate_result)`` is called after each iteration.
    monitor : callable, optional
        ``monitor(nfev, x, f, rho)`` is called whenever the resolution `rho` reaches a new low.
    catch : exception type or tuple of them, optional
        Exceptions from `fun` that count as a failed evaluation.
    errordef : float, optional
        The rise in `fun` at one standard error: 0.5 for a negative log-likelihood, 1 for a chi-squared. The run
        then measures the Hessian, and the result has `stderr` and `covariance`.
    intervals : float or dict, optional
        With `errordef`: the level of the profile intervals in ``result.intervals``, for all variables or by name.
    noisy : bool, optional
        The values carry random noise. The whole budget is used, and `x` and `fun` are then estimates
        instead of the luckiest draw.
    journal : path, optional
        A CSV file that receives each evaluation as it is made. The same call resumes from it.
    recheck : bool, optional
        Before resuming, evaluate two rows again to see whether the objective has changed. They do not count.
    known : (xs, fs), (xs, fs, outputs), History or path, optional
        Earlier evaluations. The run starts from the best of them, and they do not count in `maxfev`.
    workers : int, concurrent.futures.Executor, distributed.Client or a function like map, optional
        Evaluate several points at a time. -1 is one for each CPU. ``(executor, 16)`` gives the size of an
        executor that does not tell it.
    asynchronous : bool, optional
        Give each worker a new point as soon as it is free. The run then depends on the order of arrival.
    timeout : float, optional
        Seconds for one evaluation, after which it counts as failed. Needs `workers`.
    progress : bool, optional
        Show a progress bar.
    history : bool, optional
        Keep every evaluation in ``result.history``, for ``result.plot()``.

    Returns
    -------
    Result
        The best point, its value, and why the run ended. Raising `StopIteration` in `fun`, `callback`
        or `monitor` ends the run and returns it.

    Raises
    ------
    InputError
        For an invalid argument, before any evaluation. Any other exception, Ctrl-C included, passes
        through with the result so far as its attribute ``bobyqa_result``.

    Examples
    --------
    >>> from bobyqa import minimize
    >>> result = minimize(lambda x: (x[0] - 1) ** 2 + (x[1] + 2) ** 2, [0, 0], lower=-1, upper=3)
    >>> result.x.round(6)
    array([ 1., -1.])
    """
    given = dict(locals())
    for name in options and unknown_options(minimize, options):
        cure = _FOR_SCIPY * (name in ("jac", "hess", "hessp", "method", "tol", "options"))
        raise TypeError(f"minimize() got an unexpected keyword argument {name!r}{cure}")
    return solve(given, _DEFAULTS)


minimize.__module__ = "bobyqa"
_DEFAULTS = minimize.__kwdefaults__ or {}
