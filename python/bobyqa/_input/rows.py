"""The starts and boxes of many problems, a row for each."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf, nan
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from .bounds import Reading, check_reading, read_sides
from .checks import InputError, shown, unmasked
from .names import Names, has_labels, labelled_start

if TYPE_CHECKING:
    from .._types import Array


def read_rows(x0: Any, bounds: Any, lower: Any, upper: Any, is_fit: bool) -> tuple[Names, Array, Array, Array]:
    """The core checks the numbers, row by row."""
    if isinstance(x0, Mapping):
        names = Names(labelled_start("x0", x0)[0].labels)
        try:
            starts = np.stack(np.broadcast_arrays(*(_array("x0", column, nan) for column in x0.values())), axis=-1)
        except ValueError:
            raise InputError(f"x0 is {shown(x0)}; give each name a number, or one for each problem") from None
    else:
        names, starts = Names(tuple(getattr(x0, "columns", ()))), _array("x0", x0, nan)
    if starts.ndim != 2 or not starts.shape[1]:
        raise InputError(
            f"x0 has the shape {starts.shape}; it needs a row for each problem, as from np.tile(x0, (count, 1))"
        )
    reading = Reading.SIDES if is_fit else Reading.PAIRS
    if _has_pairs_for_each(bounds, starts.shape[1]) and not (is_fit and len(bounds) == 2):
        bounds = SimpleNamespace(lb=_array("bounds", bounds, -inf)[..., 0], ub=_array("bounds", bounds, inf)[..., 1])
    sides, are_pairs = read_sides(bounds, lower, upper, names, starts.shape[1], reading)
    given = (
        (lower, upper) if bounds is None else bounds if isinstance(bounds, (list, tuple)) and not are_pairs else (0, 0)
    )
    low, high = (
        _broadcast(name, side, has_labels(as_given), missing, starts.shape)
        for name, side, as_given, missing in zip(("lower", "upper"), sides, given, (-inf, inf), strict=True)
    )
    if len(starts):
        check_reading(bounds, (low[0].tolist(), high[0].tolist()), are_pairs, starts[0].tolist())
    return names, starts, low, high


def _has_pairs_for_each(bounds: Any, n: int) -> bool:
    try:
        return not has_labels(bounds) and np.ndim(bounds) == 3 and np.shape(bounds)[1:] == (n, 2)
    except ValueError:  # of mixed shapes
        return False


def _broadcast(name: str, side: Any, is_by_variable: bool, missing: float, shape: tuple[int, ...]) -> Array:
    if is_by_variable:
        side = np.stack(np.broadcast_arrays(*(_array(name, entry, missing) for entry in side)), axis=-1)
    array = _array(name, side, missing)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"the {name} bounds have the shape {array.shape}; it must broadcast to x0's {shape}") from None


def _array(name: str, given: Any, missing: float) -> Array:
    try:
        array = unmasked(given)
        if array.dtype.kind == "O":
            array = np.where(np.equal(array, np.array(None)), missing, array).astype(float)
        if array.dtype.kind in "fiub":
            return array.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} is {shown(given)}; it must be an array of real numbers")
