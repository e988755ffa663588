"""Where the runs of `multistart` begin."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .bounds import Reading, Variables, read_variables
from .checks import InputError, count, shown, start_point
from .names import NamedStart, has_labels, names_of_box

if TYPE_CHECKING:
    from .._types import Array

MOST_STARTS = 1_000_000


def starting_points(
    bounds: Any, lower: Any, upper: Any, starts: Any, seed: Any, reading: Reading
) -> tuple[Array, Variables]:
    """The starts, one a row. The names are those of the starts, if they have any, or else of the box."""
    try:
        generator = np.random.default_rng(0 if seed is None else seed)
    except (TypeError, ValueError):
        raise InputError(f"seed is {shown(seed)}; give a whole number from 0 up, or a NumPy Generator") from None
    if hasattr(starts, "__len__") and getattr(starts, "ndim", 1) > 0:
        return _given(bounds, lower, upper, starts, reading)
    variables = read_variables("", None, bounds, lower, upper, reading)
    low, high = np.array(variables.lower), np.array(variables.upper)
    for i in np.flatnonzero(~(np.isfinite(low) & np.isfinite(high))):
        raise InputError(
            f"variable {i} has the bounds ({low[i]}, {high[i]}), over which no starts can be spread; "
            "make them finite, or give starts as an array of points"
        )
    number = min(10 * (int(np.sum(low < high)) + 1), 200) if starts is None else count("starts", starts)
    if number > MOST_STARTS:
        raise InputError(f"starts is {number}; the limit is {MOST_STARTS}")
    # A Latin hypercube: each variable takes one value in each of `number` equal slices.
    slices = generator.permuted(np.tile(np.arange(number), (low.size, 1)), axis=1).T
    share = (slices + generator.random(slices.shape)) / number
    return np.clip((1 - share) * low + share * high, low, high), variables


def _given(bounds: Any, lower: Any, upper: Any, starts: Any, reading: Reading) -> tuple[Array, Variables]:
    if not len(starts):
        raise InputError("starts is empty; give a count, or one point a row")
    rows = list(np.asarray(starts) if hasattr(starts, "ndim") else starts)
    first = starts.iloc[0] if hasattr(starts, "columns") else rows[0]
    if not has_labels(first):
        first = NamedStart(names_of_box(bounds, lower, upper), first)
    variables = read_variables("starts[0]", first, bounds, lower, upper, reading)
    points = [variables.x0]
    for i, row in enumerate(rows[1:], 1):
        points.append(start_point(f"starts[{i}]", variables.names.in_order(f"starts[{i}]", row)))
    for i, point in enumerate(points):
        if len(point) != len(points[0]):
            raise InputError(f"starts[{i}] has length {len(point)} but starts[0] has {len(points[0])}; make them equal")
    return np.clip(points, variables.lower, variables.upper), variables
