"""Where the runs of `multistart` begin."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .bounds import Reading, Variables
from .checks import InputError, count, shown, start_point
from .elementary import exp, log
from .names import NamedStart, has_labels, names_of_box
from .space import Space, read_space

if TYPE_CHECKING:
    from .._types import Array

MOST_STARTS = 1_000_000

#: How far each way the starts of a logarithmic variable without bounds are taken to spread.
OPEN_FACTOR = 7.0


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
    box: tuple[Any, Any, Any],
    x0: Any,
    starts: Any,
    seed: Any,
    budget: int | None,
    reading: Reading,
    **restrictions: Any,
) -> tuple[Spread, Space, Variables]:
    """The variables begin at the first start. The names are those of the starts, or else of the box."""
    try:
        generator = np.random.default_rng(0 if seed is None else seed)
    except (TypeError, ValueError):
        raise InputError(f"seed is {shown(seed)}; give a whole number from 0 up, or a NumPy Generator") from None
    are_given = hasattr(starts, "__len__") and getattr(starts, "ndim", 1) > 0
    rows = [(f"starts[{i}]", row) for i, row in enumerate(_rows(starts) if are_given else ())]
    name, first = ("x0", x0) if x0 is not None else rows.pop(0) if rows else ("", None)
    if name and not (has_labels(first) or isinstance(first, NamedStart)):
        first = NamedStart(names_of_box(*box), first)
    space, variables = read_space(name, first, box, reading, **restrictions)
    points = _joined(space, variables, rows, name)
    low, high = np.array(variables.lower), np.array(variables.upper)
    is_finite = np.isfinite(low) & np.isfinite(high)
    is_log = np.isin(np.arange(low.size), space.log)
    is_finite &= ~is_log | (low > 0)
    for i in () if are_given else np.flatnonzero(~is_finite).tolist():
        raise InputError(
            f"{space.names.of(i)} has the bounds ({low[i]}, {high[i]}), over which no starts can be spread; "
            f"make them finite{' and positive' * bool(is_log[i])}, or give starts as an array of points"
        )
    usual = MOST_STARTS if budget else min(10 * (int(np.sum(low < high)) + 1), 200)
    number = usual if are_given or starts is None else count("starts", starts)
    if number > MOST_STARTS:
        raise InputError(f"starts is {number}; the limit is {MOST_STARTS}")
    if not (are_given or budget):
        shares = _hypercube(generator, number - len(points), low.size)
        points = np.vstack([points, *(point_in_box(share, low, high, space) for share in shares)])
    sizes = np.abs(points).max(axis=0, initial=0) / 2
    ranges = np.where(
        is_finite, [low, high], np.where(is_log, [sizes / OPEN_FACTOR, sizes * OPEN_FACTOR], [-sizes, sizes])
    )
    spread = Spread(points, ranges, not are_given, number, budget or 0, int(generator.integers(10**9)) if budget else 0)
    return (
        spread,
        space,
        variables._replace(
            x0=(points[0] if len(points) else point_in_box(np.full(low.size, 0.5), low, high, space)).tolist()
        ),
    )


def _hypercube(generator: np.random.Generator, number: int, n: int) -> Array:
    """Each variable takes one value in each of `number` equal slices."""
    slices = generator.permuted(np.tile(np.arange(number), (n, 1)), axis=1).T
    shares: Array = (slices + generator.random(slices.shape)) / max(number, 1)
    return shares


def point_in_box(share: Array, low: Array, high: Array, space: Space) -> Array:
    """At these shares of each range, or of its logarithm. A discrete one's ends are as likely as the rest."""
    point: Array = (1 - share) * low + share * high
    for i, choice in space.choices.items():
        if choice.options is None and i not in space.log:
            point[i] += share[i] - 0.5
    if logs := [*space.log]:
        point[logs] = exp((1 - share[logs]) * log(low[logs]) + share[logs] * log(high[logs]))
    for i in space.labels():
        point[i] = np.floor(low[i] + share[i] * (high[i] + 1 - low[i]))
    return space.snapped(np.clip(point, low, high))


def _rows(starts: Any) -> list[Any]:
    if not len(starts):
        raise InputError("starts is empty; give a count, or one point a row")
    if hasattr(starts, "columns"):
        return [row for _, row in starts.iterrows()]
    return list(np.asarray(starts) if hasattr(starts, "ndim") else starts)


def _joined(space: Space, variables: Variables, rows: list[tuple[str, Any]], first: str) -> Array:
    points = [variables.x0] if first else []
    for name, row in rows:
        points.append(start_point(name, space.numbers_in(name, row)))
        if len(points[-1]) != len(points[0]):
            raise InputError(f"{name} has length {len(points[-1])} but {first} has {len(points[0])}; make them equal")
    clipped: Array = np.clip(np.reshape(points, (-1, len(variables.lower))), variables.lower, variables.upper)
    return clipped
