"""Where the runs of `multistart` begin."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .bounds import Reading, Variables, read_variables
from .checks import InputError, count, shown, start_point
from .elementary import exp, log
from .logarithms import read_log
from .names import NamedStart, has_labels, names_of_box

if TYPE_CHECKING:
    from .._types import Array, Mask

MOST_STARTS = 1_000_000


class Spread(NamedTuple):
    #: One a row. With a budget, only those that were given.
    starts: Array
    #: The bounds, or where they are not finite, a range that holds the starts.
    box: Array
    #: Whether starts may be chosen in the box.
    scouts_too: bool
    most_runs: int
    #: Zero for none.
    budget: int
    seed: int


def read_starts(
    bounds: Any,
    lower: Any,
    upper: Any,
    x0: Any,
    starts: Any,
    seed: Any,
    budget: int | None,
    reading: Reading,
    logs: Any,
) -> tuple[Spread, Variables]:
    """The variables begin at the first start. The names are those of the starts, or else of the box."""
    try:
        generator = np.random.default_rng(0 if seed is None else seed)
    except (TypeError, ValueError):
        raise InputError(f"seed is {shown(seed)}; give a whole number from 0 up, or a NumPy Generator") from None
    are_given = hasattr(starts, "__len__") and getattr(starts, "ndim", 1) > 0
    if x0 is None:
        points, variables = _given(bounds, lower, upper, starts, reading) if are_given else (None, None)
        variables = variables or read_variables("", None, bounds, lower, upper, reading)
    else:
        first = x0 if has_labels(x0) else NamedStart(names_of_box(bounds, lower, upper), x0)
        variables = read_variables("x0", first, bounds, lower, upper, reading)
        points = _joined(variables, [variables.x0, *(_rows(starts) if are_given else ())], "x0", -1)
    low, high = np.array(variables.lower), np.array(variables.upper)
    points, is_finite = np.empty((0, low.size)) if points is None else points, np.isfinite(low) & np.isfinite(high)
    is_log = np.isin(np.arange(low.size), read_log(logs, variables))
    is_finite &= ~is_log | (low > 0)
    for i in () if are_given else np.flatnonzero(~is_finite):
        raise InputError(
            f"variable {i} has the bounds ({low[i]}, {high[i]}), over which no starts can be spread; "
            f"make them finite{' and positive' * bool(is_log[i])}, or give starts as an array of points"
        )
    usual = MOST_STARTS if budget else min(10 * (int(np.sum(low < high)) + 1), 200)
    number = usual if are_given or starts is None else count("starts", starts)
    if number > MOST_STARTS:
        raise InputError(f"starts is {number}; the limit is {MOST_STARTS}")
    if not (are_given or budget):
        points = np.vstack([points, _within(_hypercube(generator, number - len(points), low.size), low, high, is_log)])
    sizes = np.abs(points).max(axis=0, initial=0) / 2
    box = np.where(is_finite, [low, high], [-sizes, sizes])
    spread = Spread(points, box, not are_given, number, budget or 0, int(generator.integers(10**9)) if budget else 0)
    return spread, variables._replace(
        x0=(points[0] if len(points) else _within(np.full(low.size, 0.5), low, high, is_log)).tolist()
    )


def _hypercube(generator: np.random.Generator, number: int, n: int) -> Array:
    """Each variable takes one value in each of `number` equal slices."""
    slices = generator.permuted(np.tile(np.arange(number), (n, 1)), axis=1).T
    shares: Array = (slices + generator.random(slices.shape)) / max(number, 1)
    return shares


def _within(share: Array, low: Array, high: Array, is_log: Mask) -> Array:
    points: Array = (1 - share) * low + share * high
    points[..., is_log] = exp((1 - share[..., is_log]) * log(low[is_log]) + share[..., is_log] * log(high[is_log]))
    np.clip(points, low, high, out=points)
    return points


def _rows(starts: Any) -> list[Any]:
    if not len(starts):
        raise InputError("starts is empty; give a count, or one point a row")
    if hasattr(starts, "columns"):
        return [row for _, row in starts.iterrows()]
    return list(np.asarray(starts) if hasattr(starts, "ndim") else starts)


def _given(bounds: Any, lower: Any, upper: Any, starts: Any, reading: Reading) -> tuple[Array, Variables]:
    first, *others = _rows(starts)
    if not has_labels(first):
        first = NamedStart(names_of_box(bounds, lower, upper), first)
    variables = read_variables("starts[0]", first, bounds, lower, upper, reading)
    return _joined(variables, [variables.x0, *others], "starts[0]", 0), variables


def _joined(variables: Variables, rows: list[Any], first: str, offset: int) -> Array:
    """`offset` is the place of the first row in `starts`."""
    points = rows[:1]
    for i, row in enumerate(rows[1:], offset + 1):
        points.append(start_point(f"starts[{i}]", variables.names.in_order(f"starts[{i}]", row)))
        if len(points[-1]) != len(points[0]):
            raise InputError(
                f"starts[{i}] has length {len(points[-1])} but {first} has {len(points[0])}; make them equal"
            )
    clipped: Array = np.clip(points, variables.lower, variables.upper)
    return clipped
