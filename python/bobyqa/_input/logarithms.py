"""Which variables are searched by their logarithm."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from math import inf
from operator import index
from typing import TYPE_CHECKING, Any

import numpy as np

from .checks import InputError, shown

if TYPE_CHECKING:
    from .bounds import Variables
    from .constraints import Limits


def read_log(given: Any, variables: Variables, limits: Limits | None = None) -> tuple[int, ...]:
    """Their places, leaving out those that are fixed."""
    names, x0, lower, upper = variables
    places = sorted({i for i in _places(given, names.labels, len(lower)) if lower[i] < upper[i]})
    for i in places:
        label = repr(names.labels[i]) if names.text() else f"variable {i}"
        if -inf < lower[i] < 0 or upper[i] <= 0 or (x0 and max(x0[i], lower[i]) <= 0):
            start = f"starts at {x0[i]} and " if x0 else ""
            raise InputError(
                f"log has {label}, which {start}has the bounds ({lower[i]}, {upper[i]}); "
                "keep it positive, or leave it out of log"
            )
        if limits and limits.linear_rows(len(lower))[0][:, i].any():
            raise InputError(
                f"log has {label}, in whose logarithm a LinearConstraint is not linear; "
                "give that as a NonlinearConstraint, or leave the variable out of log"
            )
    return tuple(places)


def _places(given: Any, labels: tuple[Any, ...], n: int) -> Iterable[int]:
    if given is None or _is_flag(given):
        return range(n if given else 0)
    if isinstance(given, Mapping) or (hasattr(given, "iloc") and given.dtype == bool and labels):
        given = [label for label, is_chosen in given.items() if is_chosen]
    entries = list(given) if isinstance(given, Iterable) and not isinstance(given, (str, bytes)) else [given]
    if len(entries) == n and all(map(_is_flag, entries)):
        return np.flatnonzero(entries).tolist()
    places = []
    for entry in entries:
        if isinstance(entry, (str, int)) and not _is_flag(entry) and entry in labels:
            places.append(labels.index(entry))
        elif isinstance(entry, (int, np.integer)) and not _is_flag(entry) and -n <= entry < n:
            places.append(index(entry) % n)
        else:
            names = f"names among {shown(list(labels))}, " * bool(labels)
            raise InputError(f"log has {shown(entry)}, which is no variable; give {names}indices below {n}, or True")
    return places


def _is_flag(value: Any) -> bool:
    return isinstance(value, (bool, np.bool_))
