"""The box, from any of the ways of writing it."""

from __future__ import annotations

import warnings
from math import inf
from typing import Any

from .checks import InputError, number, numbers, per_variable, shown
from .names import Names

_USE_LOWER_UPPER = "If you meant bounds=(lower, upper), write lower=..., upper=... instead"


def box(bounds: Any, lower: Any, upper: Any, x0: list[float], names: Names) -> tuple[list[float], list[float]]:
    """The lower and upper bounds, one each for the variables of x0."""
    n = len(x0)
    bounds = names.in_order("bounds", bounds, (None, None))
    lower, upper = names.in_order("lower", lower), names.in_order("upper", upper)
    if bounds is None:
        low = [-inf] * n if lower is None else per_variable("lower", lower, n, -inf)
        high = [inf] * n if upper is None else per_variable("upper", upper, n, inf)
    elif lower is not None or upper is not None:
        raise InputError("bounds was given together with lower or upper; give the box in one way only")
    elif hasattr(bounds, "A") or hasattr(bounds, "fun"):
        raise InputError(f"bounds is a {type(bounds).__name__}, which is no box; give it as constraints=")
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        low, high = _side("bounds.lb", bounds.lb, n, -inf), _side("bounds.ub", bounds.ub, n, inf)
    else:
        low, high = _pairs(bounds, x0)
    for i in range(n):
        if not low[i] <= high[i] or low[i] == inf or high[i] == -inf:
            which = f"lower[{i}] and upper[{i}] are" if bounds is None else f"bounds[{i}] is"
            which = f"the bounds of {names.labels[i]!r} are" if names.text() else which
            hint = f". {_USE_LOWER_UPPER}" if bounds is not None and _valid_transposed(low, high) else ""
            raise InputError(
                f"{which} ({low[i]}, {high[i]}), which holds no point; the lower bound must not exceed the upper{hint}"
            )
    return low, high


def _holds(low: Any, high: Any, x0: list[float]) -> bool:
    return all(a <= x <= b for a, x, b in zip(low, x0, high, strict=True))


def warn_if_transposed(bounds: Any, low: list[float], high: list[float], x0: list[float]) -> None:
    """Two pairs can also be read as the lower and the upper bounds."""
    is_ambiguous = len(x0) == 2 and (isinstance(bounds, (list, tuple)) or type(bounds).__name__ == "ndarray")
    if is_ambiguous and not _holds(low, high, x0) and _holds((low[0], high[0]), (low[1], high[1]), x0):
        text = f"bounds is {shown(bounds)}, read as a (low, high) pair for each variable, and x0 lies outside them"
        warnings.warn(f"{text}. {_USE_LOWER_UPPER}", stacklevel=5)


def as_sides(bounds: Any) -> tuple[Any, Any] | None:
    """SciPy's (lower, upper), if `bounds` can be that."""
    is_sequence = isinstance(bounds, (list, tuple)) or (type(bounds).__name__ == "ndarray" and bounds.ndim > 0)
    return (bounds[0], bounds[1]) if is_sequence and len(bounds) == 2 else None


def box_of_sides(sides: tuple[Any, Any], x0: list[float], names: Names) -> tuple[list[float], list[float]]:
    low = _side("bounds[0]", names.in_order("bounds[0]", sides[0]), len(x0), -inf)
    high = _side("bounds[1]", names.in_order("bounds[1]", sides[1]), len(x0), inf)
    if len(x0) == 2 and all(isinstance(side, (list, tuple)) or type(side).__name__ == "ndarray" for side in sides):
        pairs = [numbers("bounds", side, x) for side, x in zip(sides, x0, strict=True)]
        is_in_pairs = all(len(pair) == 2 and pair[0] <= x <= pair[1] for pair, x in zip(pairs, x0, strict=True))
        if is_in_pairs and not _holds(low, high, x0):
            raise InputError(
                f"bounds is {shown(sides)}, which least_squares reads as (lower, upper), and x0 lies outside them. "
                "If you meant a pair for each variable, write lower=..., upper=... instead"
            )
    return box(None, low, high, x0, names)


def _side(name: str, value: Any, n: int, missing: float) -> list[float]:
    """SciPy's Bounds keeps a scalar as an array of length one."""
    entries = numbers(name, value, missing)
    return entries * n if len(entries) == 1 else per_variable(name, entries, n)


def _pairs(bounds: Any, x0: list[float]) -> tuple[list[float], list[float]]:
    try:
        pairs = list(bounds)
    except TypeError:
        raise InputError(f"bounds is {shown(bounds)}; give one (low, high) pair for each variable") from None
    hint = f". {_USE_LOWER_UPPER}" if len(pairs) == 2 else ""
    if len(pairs) != len(x0):
        raise InputError(
            f"bounds has length {len(pairs)} but x0 has length {len(x0)}; "
            f"give one (low, high) pair for each variable{hint}"
        )
    low, high = [], []
    for i, pair in enumerate(pairs):
        try:
            a, b = pair
        except (TypeError, ValueError):
            raise InputError(f"bounds[{i}] is {shown(pair)}; it must be a (low, high) pair{hint}") from None
        low.append(-inf if a is None else a if type(a) is float and a == a else number(f"bounds[{i}][0]", a))
        high.append(inf if b is None else b if type(b) is float and b == b else number(f"bounds[{i}][1]", b))
    if low == high and _is_box_round(bounds, pairs, low, x0):
        raise InputError(f"bounds is {shown(bounds)}, which fixes both variables away from x0{hint}")
    return low, high


def _valid_transposed(low: list[float], high: list[float]) -> bool:
    return len(low) == 2 and low[0] <= low[1] and high[0] <= high[1]


def _is_box_round(bounds: object, pairs: list[Any], values: list[float], x0: list[float]) -> bool:
    """Whether ([a, a], [b, b]) is surely the square from a to b, and not two fixed variables."""
    written_as_pairs = isinstance(bounds, list) and isinstance(pairs[0], tuple)
    return len(x0) == 2 and not written_as_pairs and x0 != values and values[0] <= min(x0) <= max(x0) <= values[1]
