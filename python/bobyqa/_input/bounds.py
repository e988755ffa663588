"""The variables and their box, from any of the ways of writing them."""

from __future__ import annotations

from enum import Enum, auto
from math import inf
from typing import Any, NamedTuple

import numpy as np

from .checks import InputError, number, numbers, per_variable, shown, start_point
from .names import Names, has_labels, named_start, names_of_box

_USE_LOWER_UPPER = "If you meant bounds=(lower, upper), write lower=..., upper=... instead"


class Reading(Enum):
    """What a door makes of `bounds` that has two entries."""

    #: A pair for each of two variables, as in SciPy's minimize.
    PAIRS = auto()
    #: (lower, upper), as in SciPy's least_squares.
    SIDES = auto()
    #: Pairs if there are two variables, and otherwise sides.
    EITHER = auto()

    @classmethod
    def usual(cls, is_fit: bool) -> Reading:
        return cls.EITHER if is_fit else cls.PAIRS


class Variables(NamedTuple):
    names: Names
    #: Empty if there is no start.
    x0: list[float]
    lower: list[float]
    upper: list[float]


def read_variables(
    name: str, x0: Any, bounds: Any, lower: Any, upper: Any, reading: Reading, tied: Any = ()
) -> Variables:
    """Without a `name` there is no start, and the box tells the number of the variables and their names."""
    names, entries = named_start(name, x0) if name or x0 else (names_of_box(bounds, lower, upper), [])
    x = start_point(name, entries) if name else []
    n = len(x or names.labels) or _dimension(bounds, lower, upper, reading)
    sides, are_pairs = read_sides(bounds, lower, upper, names, n, reading, name)
    labels = ("lower", "upper") if bounds is None else ("bounds[0]", "bounds[1]")
    low, high = (
        [missing] * n if side is None else per_variable(label, side, n, missing)
        for label, side, missing in zip(labels, sides, (-inf, inf), strict=True)
    )
    for i, parameter in enumerate(entries if names.labels else ()):
        if not hasattr(parameter, "vary"):  # as lmfit's have
            continue
        if parameter.expr and names.labels[i] not in tied:
            raise InputError(
                f"{name}[{names.labels[i]!r}] has the expr {parameter.expr!r}; give lmfit's whole Parameters, or tied"
            )
        least, most = (parameter.min, parameter.max) if parameter.vary or parameter.expr else (x[i], x[i])
        low[i], high[i] = max(low[i], least), min(high[i], most)
    for i in range(n):
        if not low[i] <= high[i] or low[i] == inf or high[i] == -inf:
            which = f"bounds[{i}] is" if are_pairs else f"lower[{i}] and upper[{i}] are"
            which = f"the bounds of {names.labels[i]!r} are" if names.text() else which
            hint = f". {_USE_LOWER_UPPER}" if are_pairs and n == 2 and low[0] <= low[1] and high[0] <= high[1] else ""
            raise InputError(
                f"{which} ({low[i]}, {high[i]}), which holds no point; the lower bound must not exceed the upper{hint}"
            )
    check_reading(bounds, (low, high), are_pairs, x)
    return Variables(names, x, low, high)


def read_sides(
    bounds: Any, lower: Any, upper: Any, names: Names, n: int, reading: Reading, start: str = "x0"
) -> tuple[list[Any], bool]:
    """The lower and the upper side in the order of the variables, and whether they were written as pairs."""
    if bounds is None:
        return [names.in_order("lower", lower), names.in_order("upper", upper)], False
    if lower is not None or upper is not None:
        raise InputError("bounds was given together with lower or upper; give the box in one way only")
    if not has_labels(bounds) and (hasattr(bounds, "A") or hasattr(bounds, "fun")):
        raise InputError(f"bounds is a {type(bounds).__name__}, which is no box; give it as constraints=")
    if _is_scipy_bounds(bounds):
        sides = bounds.lb, bounds.ub
    elif _has_two(bounds) and (reading is Reading.SIDES or (reading is Reading.EITHER and n != 2)):
        sides = bounds
    else:
        return _pairs(names.in_order("bounds", bounds, (None, None)), n, start or "the box"), True
    ordered = (names.in_order(f"bounds[{i}]", side) for i, side in enumerate(sides))
    # SciPy keeps a scalar as an array of length one.
    return [side[0] if _is_sequence(side) and len(side) == 1 else side for side in ordered], False


def _is_scipy_bounds(value: Any) -> bool:
    return not has_labels(value) and hasattr(value, "lb") and hasattr(value, "ub")


def _is_sequence(value: Any) -> bool:
    return isinstance(value, (list, tuple)) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _has_two(value: Any) -> bool:
    return _is_sequence(value) and len(value) == 2


def _dimension(bounds: Any, lower: Any, upper: Any, reading: Reading) -> int:
    if _is_scipy_bounds(bounds):
        lower, upper = bounds.lb, bounds.ub
    elif _has_two(bounds) and reading is not Reading.PAIRS:
        lower, upper = bounds
    elif hasattr(bounds, "__len__") and len(bounds):
        return len(bounds)
    sides = [(name, side) for name, side in (("lower", lower), ("upper", upper)) if hasattr(side, "__len__")]
    if not (n := max((len(numbers(name, side, 0.0)) for name, side in sides), default=0)):
        raise InputError("bounds does not tell how many variables there are; give a pair for each, or give starts")
    return n


def _pairs(bounds: Any, n: int, start: str) -> list[Any]:
    try:
        pairs = list(bounds)
    except TypeError:
        raise InputError(f"bounds is {shown(bounds)}; give one (low, high) pair for each variable") from None
    hint = f". {_USE_LOWER_UPPER}" if len(pairs) == 2 else ""
    if len(pairs) != n:
        raise InputError(
            f"bounds has length {len(pairs)} but {start} has length {n}; "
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
    return [low, high]


def _holds(box: Any, x0: list[float]) -> bool:
    return all(a <= x <= b for a, x, b in zip(box[0], x0 or box[0], box[1], strict=True))


def check_reading(bounds: Any, box: Any, are_pairs: bool, x0: list[float]) -> None:
    """Two variables can read two pairs in either way. They are refused if the other way may be the one that was meant.
    A list of tuples is how pairs are written, and a tuple of lists or arrays is how (lower, upper) is."""
    if len(box[0]) != 2 or not (_has_two(bounds) and all(_has_two(row) and not _is_sequence(row[0]) for row in bounds)):
        return
    absent = [(-inf, -inf), (inf, inf)] if are_pairs else [(-inf, inf)] * 2
    first, second = (
        [a if v is None else float(v) for v, a in zip(*row, strict=True)] for row in zip(bounds, absent, strict=True)
    )
    other = (first, second) if are_pairs else tuple(zip(first, second, strict=True))
    if bounds[0][1] == bounds[1][0] is not None or not _holds(other, x0):
        return
    has_tuples = [isinstance(row, tuple) for row in bounds]
    is_written_as_pairs = isinstance(bounds, list) and all(has_tuples)
    is_written_as_sides = isinstance(bounds, tuple) and not any(has_tuples)
    if are_pairs and is_written_as_pairs:
        return
    if (is_written_as_sides if are_pairs else is_written_as_pairs) or not _holds(box, x0):
        read, meant = ("a (low, high) pair for each variable", "(lower, upper)")[:: 1 if are_pairs else -1]
        raise InputError(
            f"bounds is {shown(bounds)}, which is read here as {read}, but could be meant as {meant}; "
            "write lower=..., upper=... instead"
        )
