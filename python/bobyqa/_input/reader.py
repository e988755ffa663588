"""The one reader of a problem, for every door."""

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING, Any

from .bounds import Reading
from .checks import InputError, flag, per_variable
from .fit_options import check_fit_options, read_counts, read_levels, read_priors
from .options import DEFAULTS, read_options
from .problem import MOST_DENSE_VARIABLES, MOST_MIXED_VARIABLES, Problem, check_dense_size, check_size, clipped
from .scipy_options import SomeSteps
from .space import RESTRICTIONS, read_space

if TYPE_CHECKING:
    from .names import Names

#: What `read_problem` takes, beside the start and the box.
SETTINGS = ("rhobeg", "rhoend", "constraints", "output_bounds", "priors", *RESTRICTIONS, *DEFAULTS)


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
    if space.ties:
        from .tie_bounds import with_bounds_of_ties

        problem = with_bounds_of_ties(problem)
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


def _lengths(name: str, value: Any, names: Names, n: int, free: list[int]) -> list[float]:
    """A variable that a dict leaves out has zero, for the default."""
    ordered = [*value] if isinstance(value, SomeSteps) else names.in_order(name, value)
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
