"""The method that `scipy.optimize.minimize` can be given."""

from __future__ import annotations

from functools import cache
from inspect import signature
from typing import TYPE_CHECKING, Any

from .._input.checks import InputError, count, shown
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
    maxiter: int | None = None,
    **options: Any,
) -> Result:
    """`minimize`, for ``scipy.optimize.minimize(..., method=bobyqa.scipy_method)``.

    `jac`, `hess` and `hessp` are ignored, and `constraints` are refused.

    Parameters
    ----------
    tol : float, optional
        `rhoend`, unless that is among the options.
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
    if constraints is not None and (not hasattr(constraints, "__len__") or len(constraints)):
        raise InputError(f"constraints is {shown(constraints)}, but BOBYQA takes only bounds; try method='COBYQA'")
    for name in options.keys() - _OPTIONS:
        raise InputError(f"options has {name!r}; the options are disp, maxiter, {', '.join(_OPTIONS)}")
    if tol is not None and options.get("rhoend") is None:
        options["rhoend"] = tol
    limit = None if maxiter is None else count("maxiter", maxiter)
    each_iteration = None if callback is None else as_iteration_callback(callback)

    def counting(intermediate_result: Result) -> None:
        if each_iteration is not None:
            each_iteration(_for_scipy(intermediate_result))
        if intermediate_result.nit == limit and intermediate_result.status is Status.RUNNING:
            raise StopIteration

    watched = limit is not None or callback is not None
    result = minimize(fun, x0, args, bounds, callback=counting if watched else None, **options)
    if result.status is Status.STOPPED and result.nit == limit:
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
