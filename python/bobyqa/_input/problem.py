"""A validated problem: all that the core needs to start."""

from __future__ import annotations

from math import inf
from typing import Any, NamedTuple

from .._extension import core
from .bounds import box
from .checks import InputError, count, integer, number, per_variable, start_point

MOST_VARIABLES, MOST_POINTS = core.limits()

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

    def free(self) -> list[int]:
        return [i for i, low in enumerate(self.lower) if low < self.upper[i]]


def clipped(x: list[float], lower: list[float], upper: list[float]) -> list[float]:
    return [low if v <= low else high if v >= high else v for v, low, high in zip(x, lower, upper, strict=True)]


def check_size(name: str, n_free: int, npt: int) -> None:
    if n_free > MOST_VARIABLES:
        raise InputError(f"{name} has {n_free} free variables; the limit is {MOST_VARIABLES}, so fix some of them")
    if npt > MOST_POINTS:
        raise InputError(f"npt is {npt}; the limit is {MOST_POINTS}, and {2 * n_free + 1} is the usual choice")


PROBLEM_ARGUMENTS = ("x0", "bounds", "lower", "upper", "rhobeg", "rhoend", "npt", "maxfev", "maxtime", "ftarget")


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
) -> Problem:
    x = start_point("x0", x0)
    low, high = box(bounds, lower, upper, x)
    n = len(x)
    free = [i for i in range(n) if low[i] < high[i]]
    first = [0.0] * n if rhobeg is None else _lengths("rhobeg", rhobeg, n, free)
    last = [0.0] * n if rhoend is None else _lengths("rhoend", rhoend, n, free)
    if rhobeg is not None and rhoend is not None:
        for i in free:
            if last[i] > first[i]:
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
    return Problem(clipped(x, low, high), low, high, first, last, points, budget, seconds, target)


def _is_infinite(value: object) -> bool:
    return isinstance(value, float) and value == inf


def _lengths(name: str, value: Any, n: int, free: list[int]) -> list[float]:
    lengths = per_variable(name, value, n)
    for i in free or range(n):
        if not 0 < lengths[i] < inf:
            where = name if len(set(lengths)) == 1 else f"{name}[{i}]"
            raise InputError(f"{where} is {lengths[i]}; it must be positive and finite")
    return lengths


def _points(npt: Any, n: int, n_free: int) -> int:
    """A count that suits all the variables is reduced to suit the free ones."""
    points, most = integer("npt", npt), (n + 1) * (n + 2) // 2
    if not n_free + 2 <= points <= most:
        raise InputError(f"npt is {points}; it must be from {n_free + 2} to {most} here, or None to let it vary")
    return min(points, (n_free + 1) * (n_free + 2) // 2)
