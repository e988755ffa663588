"""A validated problem: all that the core needs to start."""

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING, Any, NamedTuple

from .._extension import core
from .bounds import as_sides, box, box_of_sides, warn_if_transposed
from .checks import InputError, count, flag, integer, number, per_variable, start_point
from .names import Names, named_start

if TYPE_CHECKING:
    from .constraints import Limits

MOST_VARIABLES, MOST_POINTS, MOST_DENSE_VARIABLES, _ = core.limits()

#: More evaluations than any run will make, and still a 64-bit integer.
UNLIMITED = 2**62


class Problem(NamedTuple):
    """A zero asks the core for its default. Every list has an entry for each variable, fixed or free."""

    x0: list[float]
    lower: list[float]
    upper: list[float]
    rhobeg: list[float]
    rhoend: list[float]
    npt: int = 0
    maxfev: int = 0
    maxtime: float = inf
    ftarget: float = -inf
    powell: bool = False
    least_squares: bool = False
    absolute_sigma: bool = False
    errordef: float = 0
    names: tuple[str, ...] | None = None
    #: Whether the user's functions take a dict.
    takes_dict: bool = False
    limits: Limits | None = None
    #: Whether each value is taken as it arrives, and no worker is left to wait.
    asynchronous: bool = False

    def free(self) -> list[int]:
        return [i for i, low in enumerate(self.lower) if low < self.upper[i]]


def clipped(x: list[float], lower: list[float], upper: list[float]) -> list[float]:
    return [low if v <= low else high if v >= high else v for v, low, high in zip(x, lower, upper, strict=True)]


def check_size(name: str, n_free: int, npt: int) -> None:
    if n_free > MOST_VARIABLES:
        raise InputError(f"{name} has {n_free} free variables; the limit is {MOST_VARIABLES}, so fix some of them")
    if npt > MOST_POINTS:
        raise InputError(f"npt is {npt}; the limit is {MOST_POINTS}, and {2 * n_free + 1} is the usual choice")


def problem_for_minimize(
    x0: Any,
    bounds: Any = None,
    lower: Any = None,
    upper: Any = None,
    rhobeg: Any = None,
    rhoend: Any = None,
    npt: Any = None,
    maxfev: Any = None,
    maxtime: Any = None,
    ftarget: Any = None,
    least_squares: Any = False,
    absolute_sigma: Any = False,
    errordef: Any = None,
    constraints: Any = None,
    output_bounds: Any = None,
    ctol: Any = None,
    prefers_sides: bool = False,
) -> Problem:
    """`prefers_sides` says how two variables read two pairs: as SciPy's least_squares does, or as its minimize."""
    names, x = named_start("x0", x0)
    x, is_fit = start_point("x0", x), flag("least_squares", least_squares)
    n = len(x)
    sides = as_sides(bounds) if is_fit and lower is None and upper is None and (prefers_sides or n != 2) else None
    if sides:
        low, high = box_of_sides(sides, x, names)
    else:
        low, high = box(bounds, lower, upper, x, names)
        warn_if_transposed(bounds, low, high, x)
    free = [i for i in range(n) if low[i] < high[i]]
    first = [0.0] * n if rhobeg is None else _lengths("rhobeg", rhobeg, names, n, free)
    last = [0.0] * n if rhoend is None else _lengths("rhoend", rhoend, names, n, free)
    if rhobeg is not None and rhoend is not None:
        for i in free:
            if last[i] > first[i] > 0:
                raise InputError(
                    f"rhoend is {last[i]} but rhobeg is {first[i]} for variable {i}; make rhoend no larger"
                )
    points = 0 if npt is None else _points(npt, n, len(free))
    check_size("x0", len(free), points)
    budget = 0 if maxfev is None else UNLIMITED if _is_infinite(maxfev) else min(count("maxfev", maxfev), UNLIMITED)
    seconds = inf if maxtime is None else number("maxtime", maxtime)
    if seconds <= 0:
        raise InputError(f"maxtime is {seconds}; it must be a positive number of seconds")
    target = -inf if ftarget is None else number("ftarget", ftarget)
    sigma, rise = flag("absolute_sigma", absolute_sigma), _errordef(errordef, is_fit)
    if sigma and not is_fit:
        raise InputError("absolute_sigma is True, but this is no fit; give least_squares=True too, or use errordef")
    limits = None
    if constraints is not None or output_bounds is not None or ctol is not None:
        from .constraints import read_limits

        limits = read_limits(constraints, output_bounds, ctol, n)
    if limits and rise:
        raise InputError("errordef cannot allow for constraints; find the minimum first, and then leave them out")
    if (is_fit or rise or limits) and len(free) > MOST_DENSE_VARIABLES:
        raise InputError(
            f"x0 has {len(free)} free variables; the limit for a fit, errordef or constraints is "
            f"{MOST_DENSE_VARIABLES}, so fix some of them, or use minimize alone"
        )
    ends = first, last, points, budget, seconds, target
    return Problem(
        clipped(x, low, high), low, high, *ends, False, is_fit, sigma, rise, names.text(), names.is_dict, limits
    )


PROBLEM_ARGUMENTS = problem_for_minimize.__code__.co_varnames[: problem_for_minimize.__code__.co_argcount]


def _errordef(errordef: Any, is_fit: bool) -> float:
    if errordef is None:
        return 0.0
    if is_fit:
        raise InputError(f"errordef is {errordef}, but a fit has its standard errors already; see absolute_sigma")
    if isinstance(errordef, bool) or not 0 < (rise := number("errordef", errordef)) < inf:
        raise InputError(f"errordef is {errordef}; give 0.5 for a negative log-likelihood, or 1 for a chi-squared")
    return rise


def _is_infinite(value: object) -> bool:
    return isinstance(value, float) and value == inf


def _lengths(name: str, value: Any, names: Names, n: int, free: list[int]) -> list[float]:
    """A variable that a dict leaves out has zero, for the default."""
    ordered = names.in_order(name, value)
    lengths = per_variable(name, ordered, n, None if ordered is value else 0.0)
    for i in free or range(n):
        if not 0 < lengths[i] < inf and (ordered is value or ordered[i] is not None):
            where = name if len(set(lengths)) == 1 else f"{name}[{i}]"
            raise InputError(f"{where} is {lengths[i]}; it must be positive and finite")
    return lengths


def _points(npt: Any, n: int, n_free: int) -> int:
    """A count that suits all the variables is reduced to suit the free ones."""
    points, most = integer("npt", npt), (n + 1) * (n + 2) // 2
    if not n_free + 2 <= points <= most:
        raise InputError(f"npt is {points}; it must be from {n_free + 2} to {most} here, or None to let it vary")
    return min(points, (n_free + 1) * (n_free + 2) // 2)
