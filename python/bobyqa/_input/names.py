"""Variables by name: from a dict or a pandas object, which is known by its attributes."""

from __future__ import annotations

import re
from collections.abc import Container, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._portable import element_labels
from .checks import InputError, shown

_LOWER, _UPPER = re.compile(r"lo.*|min.*|lb?|left|from|start"), re.compile(r"up.*|hi.*|max.*|ub?|right|to|stop|end")

#: The arguments that have a pair for each variable.
_PAIRED = ("bounds", "priors")


class Names(NamedTuple):
    labels: tuple[Any, ...] = ()
    #: Whether x0 was a dict, so that the user's functions get one.
    is_dict: bool = False
    #: Of the entries of that dict that are arrays. Each element has its own label.
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = ()

    def text(self) -> tuple[str, ...] | None:
        """None if the variables are only numbered."""
        return None if _are_numbers(self.labels) else tuple(map(str, self.labels))

    def in_order(self, name: str, value: Any, missing: Any = None) -> Any:
        """An argument that has labels, as a list with an entry for each variable. Any other comes back as it is."""
        labels, entries = _labelled(_by_variable(name, value, self.labels))
        if labels is None:
            return value
        is_positional = not self.labels or (_are_numbers(labels) and not {*labels} <= {*self.labels})
        if is_positional and not isinstance(value, Mapping):
            return entries
        if not self.labels:
            raise InputError(f"{name} is {shown(value)}, but the variables have no names; give x0 as a dict too")
        if self.shapes:
            labels, entries = self._by_element(name, labels, entries)
        known = {*self.labels}
        for label in labels:
            if label not in known:
                raise InputError(f"{name} has {label!r}, which x0 lacks; its names are {shown(list(self.labels))}")
        if len(given := dict(zip(labels, entries, strict=True))) < len(labels):
            raise InputError(f"{name} has a label twice, among {shown(labels)}; give each variable once")
        return [given.get(label, missing) for label in self.labels]

    def _by_element(self, name: str, labels: list[Any], entries: list[Any]) -> tuple[list[Any], list[Any]]:
        """What is given for an array broadcasts over it."""
        shapes, spread = dict(self.shapes), {}
        for label, entry in zip(labels, entries, strict=True):
            if label not in shapes:
                spread[label] = entry
                continue
            try:
                parts = [
                    np.broadcast_to(np.array(part, object), shapes[label]).ravel()
                    for part in (entry if name in _PAIRED else [entry])
                ]
            except (TypeError, ValueError):
                form = "a pair, each of which is " * (name in _PAIRED)
                raise InputError(
                    f"{name}[{label!r}] is {shown(entry)}; "
                    f"give {form}a number, or an array of the shape {shapes[label]}"
                ) from None
            own = zip(*parts, strict=True) if name in _PAIRED else parts[0]
            spread = dict(zip(element_labels(label, shapes[label]), own, strict=True)) | spread
        return list(spread), list(spread.values())

    def places(self, name: str, given: Any, n: int) -> list[int]:
        """Those that an argument picks: all or none by one flag, some by a flag each, or by names or indices."""
        if given is None or _is_flag(given):
            return list(range(n if given else 0))
        if isinstance(given, Mapping) or (hasattr(given, "iloc") and given.dtype == bool and self.labels):
            given = [label for label, is_chosen in given.items() if is_chosen]
        entries = list(given) if isinstance(given, Iterable) and not isinstance(given, (str, bytes)) else [given]
        if len(entries) == n and all(map(_is_flag, entries)):
            return np.flatnonzero(entries).tolist()
        named: dict[Any, list[int]] = {label: [i] for i, label in enumerate(self.labels)}
        named |= {key: [named[label][0] for label in element_labels(key, shape)] for key, shape in self.shapes}
        places = []
        for entry in entries:
            if isinstance(entry, (str, int)) and not _is_flag(entry) and entry in named:
                places += named[entry]
            elif isinstance(entry, (int, np.integer)) and not _is_flag(entry) and -n <= entry < n:
                places.append(int(entry) % n)
            else:
                names = f"names among {shown(list(self.labels))}, " * bool(self.labels)
                raise InputError(f"{name} has {shown(entry)}, which is no variable; give {names}or indices below {n}")
        return places

    def of(self, i: int) -> str:
        """For a message."""
        return repr(self.labels[i]) if self.text() else f"variable {i}"


def _is_flag(value: Any) -> bool:
    return isinstance(value, (bool, np.bool_))


def _are_numbers(labels: Any) -> bool:
    return list(labels) == list(range(len(labels)))


def has_labels(value: Any) -> bool:
    return isinstance(value, Mapping) or hasattr(value, "iloc")


def _side_order(labels: Any) -> list[int] | None:
    """The places of the lower and the upper bound, if that is what these two labels say."""
    words = [str(label).strip().lower() for label in labels]
    orders = ([0, 1], [1, 0]) if len(words) == 2 else ()
    return next((o for o in orders if _LOWER.fullmatch(words[o[0]]) and _UPPER.fullmatch(words[o[1]])), None)


def _by_variable(name: str, table: Any, labels: tuple[Any, ...]) -> Any:
    """A table, turned if need be to have a row for each variable. With one entry for each, it becomes a Series."""
    if not hasattr(table, "iloc") or table.ndim != 2:
        return table
    in_rows, in_columns = (not _are_numbers(axis) and not {*axis}.isdisjoint(labels) for axis in table.axes)
    if not (in_rows or in_columns) and name == "bounds":
        in_columns = len(table) == 2 and (table.shape[1] != 2 or _side_order(table.index) is not None)
        if table.shape == (2, 2) and not (in_columns or _are_numbers(table.columns) or _side_order(table.columns)):
            raise InputError(f"bounds has the columns {list(table.columns)}; call them, or the rows, lower and upper")
    elif not (in_rows or in_columns):
        in_columns = True
    table = table.T if in_columns and not in_rows else table
    if name == "bounds" and (order := _side_order(table.columns)):
        table = table.iloc[:, order]
    return table.iloc[:, 0] if table.shape[1] == 1 else table


def names_of_box(bounds: Any, lower: Any, upper: Any) -> Names:
    sides = [*bounds] if isinstance(bounds, tuple) and len(bounds) == 2 else []
    for name, side in zip(("bounds", "lower", "upper", "lower", "upper"), (bounds, lower, upper, *sides), strict=False):
        if has_labels(side):
            table = _by_variable(name, side, ())
            return labelled_start(name, table.iloc[:, 0] if getattr(table, "ndim", 1) > 1 else table)[0]
    return Names()


def _labelled(value: Any) -> tuple[list[Any] | None, list[Any]]:
    if isinstance(value, Mapping):
        return list(value), list(value.values())
    if hasattr(value, "iloc"):
        return value.index.tolist(), value.to_numpy().tolist()
    return None, []


class NamedStart(NamedTuple):
    """A start whose names have been read already."""

    names: Names
    x: Any
    #: Whether each category is its index already.
    is_numeric: bool = False


def named_start(name: str, x0: Any, whole: Container[Any] = ()) -> tuple[Names, Any]:
    """With an entry for each element of an array in a dict, unless its key is one of those to be left whole."""
    if isinstance(x0, NamedStart):
        return x0[:2]
    names, entries = labelled_start(name, x0)
    if not names.is_dict or not any(isinstance(entry, (list, tuple, np.ndarray)) for entry in entries):
        return names, entries
    labels, flat, shapes = [], [], []
    for key, entry in zip(names.labels, entries, strict=True):
        if (
            key in whole
            or not isinstance(entry, (list, tuple, np.ndarray))
            or not (array := np.array(entry, object)).ndim
        ):
            labels.append(key)
            flat.append(entry)
            continue
        if not array.size:
            raise InputError(f"{name}[{key!r}] is empty; give it at least one number, or leave it out")
        shapes.append((key, array.shape))
        labels += element_labels(key, array.shape)
        flat += array.ravel().tolist()
    if len({*labels}) < len(labels):
        raise InputError(f"{name} has a key that is also an element of an array, among {shown(labels)}; rename it")
    return Names(tuple(labels), True, tuple(shapes)), flat


def labelled_start(name: str, x0: Any) -> tuple[Names, Any]:
    labels, entries = _labelled(x0)
    if labels is None:
        return Names(), x0
    if getattr(x0, "ndim", 1) > 1:
        raise InputError(f"{name} is a table of the shape {x0.shape}; give one of its rows or columns, or a dict")
    if not isinstance(x0, Mapping):
        return Names(tuple(labels) if len(set(map(str, labels))) == len(labels) else ()), entries
    for label in labels:
        if not (isinstance(label, str) and label.strip() and label.isprintable()):
            raise InputError(f"{name} has the key {label!r}; a name must be one line of text, and not blank")
    return Names(tuple(labels), is_dict=True), entries
