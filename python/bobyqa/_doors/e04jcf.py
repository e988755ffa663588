"""The door for programs written against NAG's E04JCF."""

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING, Any

from .._extension import core
from .._input.checks import InputError, integer, number, numbers, optional_callable, start_point
from .._input.options import DEFAULTS, UNLIMITED
from .._input.problem import Problem, check_size, clipped
from .._objective.recognise import as_objective
from .._report.result import Result, set_status
from .._report.status import Status
from .._run.drive import drive
from .._run.engine import POWELL, Engine
from .._run.handles import start

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from .._types import Monitor
    from .types import Objective

#: X02AJF: the unit roundoff, half of NumPy's eps.
MACHEPS = 2.0**-53


def e04jcf(
    objfun: Objective,
    npt: int,
    x: ArrayLike,
    bl: ArrayLike,
    bu: ArrayLike,
    rhobeg: float,
    rhoend: float,
    maxcal: int,
    monfun: Monitor | None = None,
    data: Any = None,
) -> Result:
    """Minimise a function within bounds by Powell's BOBYQA, under the contract of NAG's E04JCF.

    New code should use `minimize`, which needs no settings and fewer evaluations.

    Parameters
    ----------
    objfun : callable or native function
        ``objfun(x)`` returns the value at `x`. Raising `StopIteration` ends the run.
    npt : int
        The number of interpolation points: from ``n + 2`` to ``(n + 1)(n + 2)/2`` for ``n`` free
        variables, of which there must be at least two. The usual choice is ``2n + 1``.
    x : array_like
        The start, which is clipped into the box. It is not changed.
    bl, bu : array_like
        The bounds. Equal bounds fix a variable; others must be at least ``2*rhobeg`` apart.
    rhobeg, rhoend : float
        The first and last lower limits on the trust-region radius: about a tenth of the largest
        expected change in a variable, and the accuracy wanted.
    maxcal : int
        The most calls of `objfun` to make.
    monfun : callable, optional
        ``monfun(nf, x, f, rho)`` is called at each new `rho`, with the best point so far. Raising
        `StopIteration` ends the run.
    data : object, optional
        Passed as a last argument to `objfun` and `monfun`.

    Returns
    -------
    Result
        Its `status` is IFAIL: 0, or 2 to 5.

    Raises
    ------
    InputError
        For IFAIL = 1. Any other exception passes through, carrying the result so far as its
        attribute ``bobyqa_result``.
    """
    optional_callable("monfun", monfun)
    objective = as_objective("objfun", objfun, () if data is None else (data,), ())
    monitor = monfun if monfun is None or data is None else lambda *state: monfun(*state, data)
    given = {"x0": x, "lower": bl, "upper": bu, "rhobeg": rhobeg, "rhoend": rhoend, "npt": npt, "maxfev": maxcal}
    handle = core.start_plain(given, {}, POWELL) if monfun is None else 0
    handle = handle or start(_problem(npt, x, bl, bu, rhobeg, rhoend, maxcal), resolutions=monfun is not None)
    result = drive(Engine(handle), objective.drive, monitor)
    if result["status"] in (Status.NO_FINITE_VALUE, Status.BLOCKED):  # the manual has no IFAIL for these
        set_status(result, Status.NO_PREDICTED_REDUCTION, result.message)
    if result["status"] is Status.MAXFEV_REACHED:
        result["message"] = "The limit on evaluations was reached before convergence. Raise maxcal, or carry on from x."
    return result


e04jcf.__module__ = "bobyqa"


def _problem(npt: Any, x: Any, bl: Any, bu: Any, rhobeg: Any, rhoend: Any, maxcal: Any) -> Problem:
    x, lower, upper = start_point("x", x), numbers("bl", bl), numbers("bu", bu)
    npt, maxcal = integer("npt", npt), integer("maxcal", maxcal)
    rhobeg, rhoend = number("rhobeg", rhobeg), number("rhoend", rhoend)
    n = len(x)
    for name, bound in (("bl", lower), ("bu", upper)):
        if len(bound) != n:
            raise InputError(f"{name} has length {len(bound)} but x has length {n}; give one bound for each variable")
    if maxcal < 1:
        raise InputError(f"maxcal = {maxcal}; it must be at least 1")
    if not 0 < rhobeg < inf:
        raise InputError(f"rhobeg = {rhobeg}; it must be positive and finite")
    if rhoend < MACHEPS:
        raise InputError(f"rhoend = {rhoend}; it must be at least the machine precision, {MACHEPS}")
    if rhoend > rhobeg:
        raise InputError(f"rhobeg = {rhobeg} and rhoend = {rhoend}; rhoend must not exceed rhobeg")
    n_free = _count_free(lower, upper, rhobeg)
    if n_free < 2:
        raise InputError(f"bl and bu leave n_r = {n_free} variables free; e04jcf needs at least 2, minimize takes any")
    most = (n_free + 1) * (n_free + 2) // 2
    if not n_free + 2 <= npt <= most:
        raise InputError(f"npt = {npt} with n_r = {n_free} free variables; it must be from {n_free + 2} to {most}")
    check_size("x", n_free, npt)
    options = DEFAULTS | {"npt": npt, "maxfev": min(maxcal, UNLIMITED), "powell": True}
    return Problem(clipped(x, lower, upper), lower, upper, [rhobeg] * n, [rhoend] * n, options)


def _count_free(lower: list[float], upper: list[float], rhobeg: float) -> int:
    n_free = 0
    for i, (low, high) in enumerate(zip(lower, upper, strict=True)):
        if high / 2 - low / 2 >= rhobeg:
            n_free += 1
        elif low != high or abs(low) == inf:
            raise InputError(
                f"rhobeg = {rhobeg}, bl[{i}] = {low} and bu[{i}] = {high}; "
                f"bu[{i}] - bl[{i}] must be at least 2*rhobeg, unless equal finite bounds fix the variable"
            )
    return n_free
