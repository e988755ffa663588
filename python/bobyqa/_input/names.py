"""Variables by name: from a dict or a pandas object, which is known by its attributes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from .checks import InputError, shown


class Names(NamedTuple):
    labels: tuple[Any, ...] = ()
    #: Whether x0 was a dict, so that the user's functions get one.
    is_dict: bool = False

    def text(self) -> tuple[str, ...] | None:
        """None if the variables are only numbered."""
        return None if _are_numbers(self.labels) else tuple(map(str, self.labels))

    def in_order(self, name: str, value: Any, missing: Any = None) -> Any:
        """An argument that has labels, as a list with an entry for each variable. Any other comes back as it is."""
        labels, entries = _labelled(value)
        if labels is None:
            return value
        is_positional = not self.labels or (_are_numbers(labels) and not {*labels} <= {*self.labels})
        if is_positional and not isinstance(value, Mapping):
            return entries
        if not self.labels:
            raise InputError(f"{name} is {shown(value)}, but the variables have no names; give x0 as a dict too")
        for label in labels:
            if label not in self.labels:
                raise InputError(f"{name} has {label!r}, which x0 lacks; its names are {shown(list(self.labels))}")
        if len(given := dict(zip(labels, entries, strict=True))) < len(labels):
            raise InputError(f"{name} has a label twice, among {shown(labels)}; give each variable once")
        return [given.get(label, missing) for label in self.labels]


def _are_numbers(labels: Any) -> bool:
    return list(labels) == list(range(len(labels)))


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


def named_start(name: str, x0: Any) -> tuple[Names, Any]:
    if isinstance(x0, NamedStart):
        return x0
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
