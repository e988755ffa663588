"""The method that `scipy.optimize.minimize` can be given."""

from __future__ import annotations

import warnings
from functools import cache
from inspect import signature
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.bounds import Reading, read_variables
from .._input.checks import InputError, integer, number
from .._report.result import Result, set_status
from .._report.status import Status
from .._run.drive import as_iteration_callback
from .minimize import minimize

if TYPE_CHECKING:
    from collections.abc import Callable

    from numpy.typing import ArrayLike

    from .types import Bounds, Objective

_OPTIONS = [name for name, option in signature(minimize).parameters.items() if option.kind is option.KEYWORD_ONLY]


def scipy_method(
    fun: Objective,
    x0: ArrayLike,
    args: Any = (),
    jac: object = None,
    hess: object = None,
    hessp: object = None,
    bounds: Bounds = None,
    constraints: Any = (),
    callback: Callable[..., object] | None = None,
    tol: float | None = None,
    disp: bool = False,
    maxiter: float | None = None,
    **options: Any,
) -> Result:
    """`minimize`, for ``scipy.optimize.minimize(..., method=bobyqa.scipy_method)``.

    `jac`, `hess` and `hessp` are ignored.

    Parameters
    ----------
    tol : float, optional
        `rhoend`, unless that is among the options. It is relative for a variable that starts below 1, or whose box is
        narrower.
    disp : bool, optional
        Print the result.
    maxiter : int, optional
        The most iterations after the first points. `maxfev` limits evaluations.
    **options
        The keyword arguments of `minimize`.

    Returns
    -------
    Result
        It is also a `scipy.optimize.OptimizeResult`.
    """
    # SciPy requires a method to accept keywords that it does not know.
    for name in sorted(options.keys() - _OPTIONS):
        del options[name]
        warnings.warn(
            f"options has {name!r}, which is ignored; it takes disp, maxiter, {', '.join(_OPTIONS)}", stacklevel=3
        )
    if isinstance(bounds, (list, tuple, np.ndarray)) and len(bounds) == 1:
        bounds = list(bounds) * np.size(x0)
    if tol is not None and options.get("rhoend") is None and number("tol", tol) != 0:
        _, start, lower, upper = read_variables(
            "x0", x0, bounds, options.get("lower"), options.get("upper"), Reading.PAIRS
        )
        widths = np.divide(upper, 2) - np.divide(lower, 2)
        sizes = np.minimum(np.where(start, np.abs(start), 1), widths)
        rhoend = np.maximum(tol * np.where(sizes > 0, np.minimum(sizes, 1), 1), min(tol, 5e-324))
        options["rhoend"] = rhoend if options.get("rhobeg") is None else np.minimum(rhoend, options["rhobeg"])
    limit = None if maxiter is None or maxiter == np.inf else integer("maxiter", maxiter)
    if limit is not None and limit < 0:
        raise InputError(f"maxiter is {limit}; it must be at least 0")
    if limit == 0:
        options["maxfev"] = 1
    each_iteration = None if callback is None else as_iteration_callback(callback)

    def counting(intermediate_result: Result) -> None:
        if each_iteration is not None:
            each_iteration(_for_scipy(intermediate_result))
        if intermediate_result.nit == limit and intermediate_result.status is Status.RUNNING:
            raise StopIteration

    watched = limit is not None or callback is not None
    result = minimize(fun, x0, args, bounds, constraints=constraints, callback=counting if watched else None, **options)
    if result.status in (Status.STOPPED, Status.MAXFEV_REACHED) and result.nit == limit:
        set_status(result, Status.MAXITER_REACHED)
    if disp:
        print(result)
    return _for_scipy(result)


def _for_scipy(fields: dict[str, Any]) -> Result:
    return _result_type()(fields)


@cache
def _result_type() -> type[Result]:
    from scipy.optimize import OptimizeResult

    return type("Result", (Result, OptimizeResult), {"__reduce__": lambda self: (Result, (dict(self),))})
