"""Where the runs of `multistart` begin."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .bounds import box
from .checks import InputError, count, numbers, shown, start_point
from .names import Names, named_start

if TYPE_CHECKING:
    from .._types import Array

MOST_STARTS = 1_000_000


def without_names(bounds: Any, lower: Any, upper: Any, starts: Any) -> tuple[Names, list[Any]]:
    """The names are those of the starts, if they have any, or else of the box."""
    names = Names()
    if hasattr(starts, "columns"):
        names = Names(tuple(starts.columns))
    elif isinstance(starts, (list, tuple)) and starts:
        names = named_start("starts[0]", starts[0])[0]
        starts = [names.in_order(f"starts[{i}]", start) for i, start in enumerate(starts)]
    labelled = next((side for side in (bounds, lower, upper) if isinstance(side, dict) or hasattr(side, "iloc")), None)
    if labelled is not None and not names.labels:
        names = named_start("bounds", labelled.iloc[:, 0] if getattr(labelled, "ndim", 1) > 1 else labelled)[0]
    box = names.in_order("bounds", bounds, (None, None)), names.in_order("lower", lower), names.in_order("upper", upper)
    return names, [*box, starts]


def starting_points(bounds: Any, lower: Any, upper: Any, starts: Any, seed: Any) -> tuple[Array, Array, Array]:
    """The starts, one a row, and the lower and upper bounds. None of the arguments may have labels."""
    try:
        generator = np.random.default_rng(0 if seed is None else seed)
    except (TypeError, ValueError):
        raise InputError(f"seed is {shown(seed)}; give a whole number from 0 up, or a NumPy Generator") from None
    if hasattr(starts, "__len__") and getattr(starts, "ndim", 1) > 0:
        return _given(bounds, lower, upper, starts)

    low, high = map(np.array, box(bounds, lower, upper, [0.0] * _dimension(bounds, lower, upper), Names()))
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
    return np.clip((1 - share) * low + share * high, low, high), low, high


def _given(bounds: Any, lower: Any, upper: Any, starts: Any) -> tuple[Array, Array, Array]:
    rows = np.asarray(starts) if hasattr(starts, "ndim") else starts
    points = [start_point(f"starts[{i}]", row) for i, row in enumerate(rows)]
    if not points:
        raise InputError("starts is empty; give a count, or one point a row")
    for i, point in enumerate(points):
        if len(point) != len(points[0]):
            raise InputError(f"starts[{i}] has length {len(point)} but starts[0] has {len(points[0])}; make them equal")
    if (n := _dimension(bounds, lower, upper, len(points[0]))) not in (1, len(points[0])):
        raise InputError(
            f"starts has rows of length {len(points[0])} but the box has {n} variables; give one point a row"
        )
    low, high = map(np.array, box(bounds, lower, upper, points[0], Names()))
    return np.clip(points, low, high), low, high


def _dimension(bounds: Any, lower: Any, upper: Any, default: int = 0) -> int:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = bounds.lb, bounds.ub
    elif hasattr(bounds, "__len__") and len(bounds):
        return len(bounds)
    sides = [(name, side) for name, side in (("lower", lower), ("upper", upper)) if hasattr(side, "__len__")]
    n = max((len(numbers(name, side, 0.0)) for name, side in sides), default=default)
    if not n:
        raise InputError("bounds does not tell how many variables there are; give a pair for each, or give starts")
    return n
