"""The one reader of a problem, for every door: all that the core needs to start."""

from __future__ import annotations

from functools import partial
from math import inf
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._extension import core
from .._report.present import present
from .bounds import Reading
from .checks import InputError, flag, per_variable
from .fit_options import Priors, check_fit_options, read_counts, read_levels, read_priors
from .options import DEFAULTS, read_options
from .space import RESTRICTIONS, Space, read_space

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._portable import Namer
    from .._report.result import Result
    from .._types import Array
    from .constraints import Limits
    from .names import Names
    from .structure import Structure

MOST_VARIABLES, MOST_POINTS, MOST_DENSE_VARIABLES, _, MOST_MIXED_VARIABLES = core.limits()

#: A fit with so many free variables looks for a pattern in its Jacobian.
FEWEST_FOR_A_PATTERN = 30

#: What `read_problem` takes, beside the start and the box.
SETTINGS = ("rhobeg", "rhoend", "constraints", "output_bounds", "priors", *RESTRICTIONS, *DEFAULTS)


class Problem(NamedTuple):
    """A zero asks the core for its default. Every list has an entry for each variable, fixed or free."""

    x0: list[float]
    lower: list[float]
    upper: list[float]
    rhobeg: list[float]
    rhoend: list[float]
    #: By their names in the core's table. Those that users may give are all there. The loss may be a function.
    options: dict[str, Any]
    least_squares: bool = False
    space: Space = Space()
    limits: Limits | None = None
    priors: Priors | None = None
    #: What the user has said of a fit's Jacobian.
    structure: Structure | None = None
    #: -1 if the user sees minus the value that is minimised.
    sign: int = 1

    def free(self) -> list[int]:
        return [i for i, low in enumerate(self.lower) if low < self.upper[i]]

    def with_options(self, **options: Any) -> Problem:
        return self._replace(options=self.options | options)

    def held_at(self, x: Array, places: Any) -> Problem:
        """Starting at x, with these variables fixed there."""
        box = np.array([self.lower, self.upper])
        box[:, places] = x[places]
        return self._replace(x0=x.tolist(), lower=box[0].tolist(), upper=box[1].tolist())

    def allows(self, x: Array) -> bool:
        """Whether the run could ask for this point."""
        is_inside = (x >= self.lower) & (x <= self.upper)
        is_inside[self.space.tied_places()] = True
        if not is_inside.all() or not np.array_equal(self.space.snapped(x.copy()), x):
            return False
        if np.isnan(self.untied(x[None])).any():
            return False
        return not self.limits or self.limits.are_kept(x)

    def presenter(self) -> Callable[[Result], Result]:
        """What gives a result the form that the user sees."""
        return partial(present, namer=self.space.namer(), box=(self.lower, self.upper), sign=self.sign)

    def key_namer(self) -> Namer | None:
        """For the user's functions, if they take a dict."""
        return self.space.namer() if self.space.names.is_dict else None

    def untied(self, points: Array) -> Array:
        """With the tied variables at their starts, as a search holds them; or NaN where a point breaks a tie."""
        if not (places := self.space.tied_places()):
            return points
        held = points.copy()
        with np.errstate(all="ignore"):
            for x, own in zip(points, held, strict=True):
                own[places] = np.take(self.x0, places) if np.allclose(self.space.followed(x), x, 1e-9, 0) else np.nan
        return held

    def held_like(self, x: Array) -> Array:
        """With the variables that are fixed here at their values."""
        return np.where(np.less(self.lower, self.upper), x, self.lower)

    def why_no_jacobian(self) -> str:
        """What keeps a fit from following its Jacobian, which needs a smooth cost and only bounds. Empty if nothing."""
        if self.options["loss"] in ("l1", "max"):
            return f"the loss {self.options['loss']!r} is not smooth"
        if self.space.choices:
            return "some variables are discrete"
        return "a constraint was in the way" if self.limits else ""

    @property
    def names(self) -> tuple[str, ...] | None:
        return self.space.names.text()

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
    priors: Any = None,
    **given: Any,
) -> Problem:
    is_fit = flag("least_squares", least_squares)
    restrictions = {name: given.pop(name) for name in RESTRICTIONS if name in given}
    space, (names, x, low, high) = read_space(
        "x0", x0, (bounds, lower, upper), reading or Reading.usual(is_fit), **restrictions
    )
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
    limits = None
    if constraints is not None or output_bounds is not None:
        from .constraints import read_limits

        limits = read_limits(constraints, output_bounds, n, space.tied_places())
    problem = Problem(clipped(x, low, high), low, high, first, last, options, is_fit, space, limits)
    if limits:
        for name in {*problem.output_names} & {*(problem.names or ())}:
            raise InputError(f"output_bounds has {name!r}, which is a variable's name too; rename one")
    if given:
        _read_fit_options(problem, names)
    if priors is not None:
        problem = problem._replace(priors=read_priors(priors, names, n, options, is_fit))
    _check_kind(problem, len(free))
    return problem


def _read_fit_options(problem: Problem, names: Names) -> None:
    options = problem.options
    check_fit_options(options, problem.least_squares)
    if options["intervals"] is not None:
        options["intervals"] = read_levels(options["intervals"], names, len(problem.x0))
    if options["counts"] is not None:
        options["counts"] = read_counts(options["counts"], options["nan_policy"] == "omit").ravel()


def _check_kind(problem: Problem, n_free: int) -> None:
    if (errordef := problem.options["errordef"]) and problem.least_squares:
        raise InputError(f"errordef is {errordef:g}, but a fit has its standard errors already; see absolute_sigma")
    if problem.space.choices and n_free > MOST_MIXED_VARIABLES:
        raise InputError(
            f"x0 has {n_free} free variables; "
            f"the limit is {MOST_MIXED_VARIABLES} if any is discrete, so fix some of them"
        )
    may_be_sparse = problem.least_squares and not (problem.why_no_jacobian() or problem.options["npt"])
    if n_free > MOST_DENSE_VARIABLES and may_be_sparse and problem.options["intervals"] is None:
        return
    check_size("x0", n_free, problem.options["npt"])
    if problem.has_errors or problem.limits:
        check_dense_size(n_free)


def check_dense_size(n_free: int) -> None:
    if n_free > MOST_DENSE_VARIABLES:
        raise InputError(
            f"x0 has {n_free} free variables; the limit for a fit, errordef or constraints is {MOST_DENSE_VARIABLES}, "
            "other than for one smooth fit within bounds whose Jacobian is sparse. Fix some of them, or use minimize "
            "alone"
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
