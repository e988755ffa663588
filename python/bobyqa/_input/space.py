"""The variables with all that restricts them: the box, and which are discrete, fixed, tied or logarithmic."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from math import inf
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._portable import Namer
from .bounds import Reading, Variables, read_variables
from .checks import InputError, number, shown
from .names import NamedStart, Names, has_labels, named_start, names_of_box

if TYPE_CHECKING:
    from .._types import Array
    from .choices import Choice
    from .ties import Tie

#: The arguments that `read_space` takes by name.
RESTRICTIONS = ("fixed", "tied", "integrality", "choices", "log")


class Space(NamedTuple):
    """What is known of the variables beside their box, in which one that is fixed or tied has equal bounds."""

    names: Names = Names()
    choices: Mapping[int, Choice] = {}
    ties: tuple[Tie, ...] = ()
    #: Those that are searched by their logarithm.
    log: tuple[int, ...] = ()

    def namer(self) -> Namer | None:
        if (labels := self.names.text()) is None:
            return None
        return Namer(labels, self.names.shapes, {i: choice.options for i, choice in self.choices.items()})

    def labels(self) -> dict[int, tuple[str, ...]]:
        """Of each category."""
        return {i: choice.labels() for i, choice in self.choices.items() if choice.is_category}

    def tied_places(self) -> list[int]:
        return [i for tie in self.ties for i in tie.places]

    def followed(self, x: Array) -> Array:
        from .ties import follow_ties

        return follow_ties([*self.ties], x, self.namer()) if self.ties else x

    def snapped(self, x: Array) -> Array:
        """In place, to the nearest choices."""
        for i, choice in self.choices.items():
            x[i] = choice.nearest(x[i])
        return x

    def numbers_in(self, name: str, point: Any) -> Any:
        """A point as the user writes it, in the order of the variables, with each choice as its number."""
        entries = self.names.in_order(name, point)
        if not self.choices or not isinstance(entries, Collection) or len(entries) <= max(self.choices):
            return entries
        entries = list(entries)
        for i, choice in self.choices.items():
            is_index = choice.is_category and not has_labels(point) and isinstance(entries[i], (int, float, np.number))
            if not (is_index and entries[i] in (choice.options or ())):
                entries[i] = choice.number_of(f"{self.names.of(i)} in {name}", entries[i])
        return entries


def read_space(
    name: str, x0: Any, box: tuple[Any, Any, Any], reading: Reading, **given: Any
) -> tuple[Space, Variables]:
    """`box` has bounds, lower and upper. Without a `name` there is no start."""
    if all(value is None for value in given.values()) and not hasattr(x0, "update_constraints"):
        variables = read_variables(name, x0, *box, reading)
        return Space(variables.names), variables
    from .choices import read_choices
    from .ties import expressions

    fixed, tied, integrality, choices, log = (given.get(each) for each in RESTRICTIONS)
    if tied is not None and not isinstance(tied, Mapping):
        raise InputError(f"tied is {shown(tied)}; give a dict of functions, such as {{'b': lambda p: 2 * p['a']}}")
    tied = {**expressions(x0), **(tied or {})}
    names, entries = _start(name, x0, box, reading, choices, tied, fixed)
    sets = read_choices(integrality, choices, names, n := len(entries))
    if name and not (isinstance(x0, NamedStart) and x0.is_numeric):
        entries = Space(names, sets).numbers_in(
            name, dict(zip(names.labels, entries, strict=True)) if names.is_dict else entries
        )
    _, start, lower, upper = read_variables(name, NamedStart(names, entries), *box, reading, tied)
    for i, choice in sets.items():
        was = lower[i], upper[i]
        lower[i], upper[i] = choice.within(*was)
        if lower[i] > upper[i]:
            raise InputError(f"the bounds of {names.of(i)} are {was}, which hold no allowed value; widen them")
    space = Space(names, sets)
    _fix(fixed, space, start, lower, upper)
    if tied:
        space = _tie(tied, space, start, lower, upper)
    variables = Variables(names, start, lower, upper)
    return space._replace(log=_logarithmic(names.places("log", log, n), space, variables)), variables


def _start(
    name: str, x0: Any, box: tuple[Any, Any, Any], reading: Reading, choices: Any, tied: Any, fixed: Any
) -> tuple[Names, list[Any]]:
    """A name that only `tied` has joins the variables. Without a start, so does one in `choices` or `fixed`."""
    if name:
        lists = (
            [key for key, options in choices.items() if _holds_sequences(options)]
            if isinstance(choices, Mapping)
            else ()
        )
        names, entries = named_start(name, x0, lists)
        entries = list(entries) if isinstance(entries, (list, tuple)) else np.atleast_1d(entries).tolist()
        more = [*tied]
    else:
        names = names_of_box(*box)
        more = [key for each in (choices, fixed, tied) if isinstance(each, Mapping) for key in each]
        if all(side is None for side in box) and more and all(isinstance(key, str) for key in more):
            names = Names((), True)
        entries = [0.0] * (len(names.labels) if names.is_dict else len(read_variables("", None, *box, reading).lower))
    taken = {*names.labels, *dict(names.shapes)}
    more = [
        key
        for key in dict.fromkeys(more)
        if isinstance(key, str) and key not in taken and (names.is_dict or names.text())
    ]
    return names._replace(labels=(*names.labels, *more)), entries + [1.0] * len(more)


def _holds_sequences(options: Any) -> bool:
    return isinstance(options, (list, tuple)) and any(isinstance(each, (list, tuple)) for each in options)


def _fix(given: Any, space: Space, x: list[float], lower: list[float], upper: list[float]) -> None:
    names, n = space.names, len(lower)
    if isinstance(given, Mapping):
        values = (names if names.labels else Names(tuple(range(n)))).in_order("fixed", given)
        held = {i: value for i, value in enumerate(values) if value is not None}
    else:
        held = dict.fromkeys(names.places("fixed", given, n))
    for i, value in held.items():
        where = f"{names.of(i)} in fixed"
        if isinstance(value, (bool, np.bool_)) and not (i in space.choices and space.choices[i].is_category):
            raise InputError(
                f"{where} is {value}; give the value at which to hold it, or give fixed as a list of names"
            )
        if value is None and not x:
            raise InputError(f"fixed has {names.of(i)}, but there is no start to hold it at; give fixed as a dict")
        if value is None:
            value = min(max(x[i], lower[i]), upper[i])
        else:
            value = number(where, space.choices[i].number_of(where, value) if i in space.choices else value)
        if not lower[i] <= value <= upper[i] or abs(value) == inf:
            raise InputError(f"{where} is {value}, but its bounds are ({lower[i]}, {upper[i]}); change one of them")
        lower[i] = upper[i] = value


def _tie(given: Any, space: Space, x: list[float], lower: list[float], upper: list[float]) -> Space:
    from .ties import read_ties

    start = space.snapped(np.clip(x or np.ones(len(lower)), lower, upper))
    space = space._replace(ties=tuple(read_ties(given, space.names, start.tolist(), (lower, upper), space.namer())))
    with np.errstate(all="ignore"):
        start = space.followed(start)
    for i in space.tied_places():
        if i in space.choices:
            raise InputError(f"tied has {space.names.of(i)}, which is discrete too; round it in its function instead")
        if x and not np.isfinite(start[i]):
            raise InputError(
                f"tied gives {space.names.of(i)} the value {start[i]} at the start; start where it is finite"
            )
        lower[i] = upper[i] = float(np.nan_to_num(start[i]))
    return space


def _logarithmic(places: list[int], space: Space, variables: Variables) -> tuple[int, ...]:
    """Leaving out the categories, and those that are fixed."""
    names, x0, lower, upper = variables
    places = sorted({i for i in places if lower[i] < upper[i]} - {*space.labels()})
    for i in places:
        is_negative = -inf < lower[i] < 0 or (lower[i] == 0 and i in space.choices)
        if is_negative or upper[i] <= 0 or (x0 and max(x0[i], lower[i]) <= 0):
            start = f"starts at {x0[i]} and " if x0 else ""
            raise InputError(
                f"log has {names.of(i)}, which {start}has the bounds ({lower[i]}, {upper[i]}); "
                "keep it positive, or leave it out of log"
            )
    return tuple(places)
