"""The one reader of a problem, for every door: all that the core needs to start."""

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING, Any, NamedTuple

from .._extension import core
from .bounds import Reading, read_variables
from .checks import InputError, flag, per_variable
from .fit_options import check_fit_options, read_counts, read_levels
from .options import DEFAULTS, read_options

if TYPE_CHECKING:
    from collections.abc import Sequence

    from .constraints import Limits
    from .names import Names

MOST_VARIABLES, MOST_POINTS, MOST_DENSE_VARIABLES, _ = core.limits()

#: What `read_problem` takes, beside the start and the box.
SETTINGS = ("rhobeg", "rhoend", "constraints", "output_bounds", "log", *DEFAULTS)


class Problem(NamedTuple):
    """A zero asks the core for its default. Every list has an entry for each variable, fixed or free."""

    x0: list[float]
    lower: list[float]
    upper: list[float]
    rhobeg: list[float]
    rhoend: list[float]
    #: By their names in the core's table. Those that users may give are all there.
    options: dict[str, Any]
    least_squares: bool = False
    names: tuple[str, ...] | None = None
    #: Whether the user's functions take a dict.
    takes_dict: bool = False
    limits: Limits | None = None
    #: The variables that are searched by their logarithm.
    log: Sequence[int] = ()

    def free(self) -> list[int]:
        return [i for i, low in enumerate(self.lower) if low < self.upper[i]]

    def with_options(self, **options: Any) -> Problem:
        return self._replace(options=self.options | options)

    @property
    def maxfev(self) -> int:
        return int(self.options["maxfev"])

    @property
    def asynchronous(self) -> bool:
        """Whether each value is taken as it arrives, and no worker is left to wait."""
        return bool(self.options.get("asynchronous"))

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self.limits.blocks[0].labels or ()) if self.limits else ()

    @property
    def has_errors(self) -> bool:
        return self.least_squares or self.options["errordef"] > 0


def clipped(x: list[float], lower: list[float], upper: list[float]) -> list[float]:
    return [low if v <= low else high if v >= high else v for v, low, high in zip(x, lower, upper, strict=True)]


def check_size(name: str, n_free: int, npt: int) -> None:
    if n_free > MOST_VARIABLES:
        raise InputError(f"{name} has {n_free} free variables; the limit is {MOST_VARIABLES}, so fix some of them")
    if npt > MOST_POINTS:
        raise InputError(f"npt is {npt}; the limit is {MOST_POINTS}, and {2 * n_free + 1} is the usual choice")


def read_problem(
    x0: Any,
    bounds: Any = None,
    lower: Any = None,
    upper: Any = None,
    least_squares: Any = False,
    reading: Reading | None = None,
    *,
    rhobeg: Any = None,
    rhoend: Any = None,
    constraints: Any = None,
    output_bounds: Any = None,
    log: Any = None,
    **given: Any,
) -> Problem:
    is_fit = flag("least_squares", least_squares)
    names, x, low, high = variables = read_variables("x0", x0, bounds, lower, upper, reading or Reading.usual(is_fit))
    n = len(x)
    free = [i for i in range(n) if low[i] < high[i]]
    first = [0.0] * n if rhobeg is None else _lengths("rhobeg", rhobeg, names, n, free)
    last = [0.0] * n if rhoend is None else _lengths("rhoend", rhoend, names, n, free)
    for i in free:
        if last[i] > first[i] > 0:
            raise InputError(f"rhoend is {last[i]} but rhobeg is {first[i]} for variable {i}; make rhoend no larger")
    options = read_options(given)
    if given.get("npt") is not None:
        options["npt"] = _points(options["npt"], n, len(free))
    check_size("x0", len(free), options["npt"])
    limits = None
    if constraints is not None or output_bounds is not None:
        from .constraints import read_limits

        limits = read_limits(constraints, output_bounds, n)
    problem = Problem(
        clipped(x, low, high), low, high, first, last, options, is_fit, names.text(), names.is_dict, limits
    )
    if log is not None:
        from .logarithms import read_log

        problem = problem._replace(log=read_log(log, variables, limits))
    for name in {*problem.output_names} & {*(problem.names or ())}:
        raise InputError(f"output_bounds has {name!r}, which is a variable's name too; rename one")
    _check_kind(problem, len(free))
    if given:
        _read_fit_options(problem, names)
    return problem


def _read_fit_options(problem: Problem, names: Names) -> None:
    options = problem.options
    check_fit_options(options, problem.least_squares, bool(problem.limits and problem.limits.can_bind()))
    if options["intervals"] is not None:
        options["intervals"] = read_levels(options["intervals"], names, len(problem.x0))
    if options["counts"] is not None:
        options["counts"] = read_counts(options["counts"], options["nan_policy"] == "omit").ravel()


def _check_kind(problem: Problem, n_free: int) -> None:
    if (errordef := problem.options["errordef"]) and problem.least_squares:
        raise InputError(f"errordef is {errordef:g}, but a fit has its standard errors already; see absolute_sigma")
    if (problem.has_errors or problem.limits) and n_free > MOST_DENSE_VARIABLES:
        raise InputError(
            f"x0 has {n_free} free variables; the limit for a fit, errordef or constraints is "
            f"{MOST_DENSE_VARIABLES}, so fix some of them, or use minimize alone"
        )


def _lengths(name: str, value: Any, names: Names, n: int, free: list[int]) -> list[float]:
    """A variable that a dict leaves out has zero, for the default."""
    ordered = names.in_order(name, value)
    lengths = per_variable(name, ordered, n, None if ordered is value else 0.0)
    for i in free or range(n):
        if not 0 < lengths[i] < inf and (ordered is value or ordered[i] is not None):
            where = name if len(set(lengths)) == 1 else f"{name}[{i}]"
            raise InputError(f"{where} is {lengths[i]}; it must be positive and finite")
    return lengths


def _points(points: int, n: int, n_free: int) -> int:
    """A count that suits all the variables is reduced to suit the free ones."""
    most = (n + 1) * (n + 2) // 2
    if not n_free + 2 <= points <= most:
        raise InputError(f"npt is {points}; it must be from {n_free + 2} to {most} here, or None to let it vary")
    return min(points, (n_free + 1) * (n_free + 2) // 2)
