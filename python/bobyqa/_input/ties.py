"""Variables that follow from the others."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .checks import InputError, shown

if TYPE_CHECKING:
    from .._portable import Namer
    from .._types import Array, Places
    from .names import Names

#: A slight move, as a share of a variable's start; and the share of a tie's terms that their rounding may explain.
SLIGHT_SHARE = 1e-12


class Tie(NamedTuple):
    key: Any
    places: list[int]
    function: Any
    #: The bounds of those places, which become constraints.
    lower: list[float]
    upper: list[float]
    #: Of every variable: its lower bound, its upper bound, and a slight move.
    box: Array
    #: For a linear tie with bounds: the variables that it reads, and the sizes of its slopes by them.
    terms: tuple[Places, Array] | None = None


class Expression:
    """One of lmfit's, by its own evaluator."""

    def __init__(self, parameters: Any, name: str) -> None:
        self.parameters, self.name = parameters, name

    def __call__(self, values: Mapping[str, Any]) -> Any:
        for name, parameter in self.parameters.items():
            if not parameter.expr:
                parameter.value = values[name]
        self.parameters.update_constraints()
        return self.parameters[self.name].value


def expressions(start: Any) -> dict[str, Expression]:
    """Those of lmfit's `Parameters`, which are left unchanged."""
    if not hasattr(start, "update_constraints"):
        return {}
    own = deepcopy(start)
    for parameter in own.values():  # lmfit would clip each value to its bounds
        parameter.min, parameter.max = -np.inf, np.inf
    return {name: Expression(own, name) for name, parameter in start.items() if parameter.expr}


def follow_ties(ties: list[Tie], x: Array, namer: Namer | None) -> Array:
    """A copy of x, in which those that are tied have followed."""
    x = x.copy()
    values = None if namer is None else namer(x)
    for tie in ties:
        places, own = tie.places, _value_of(tie, x, values, namer)
        if tie.terms is not None:  # a constraint keeps it within its bounds, but only to rounding
            within, (sources, slopes) = np.clip(own, tie.lower, tie.upper), tie.terms
            own = np.where(abs(own - within) <= SLIGHT_SHARE * (slopes @ abs(x[sources])), within, own)
        x[places] = own
        if namer is not None and values is not None:
            values = namer(x) if namer.arrays else values | {namer.names[places[0]]: float(x[places[0]])}
    return x


def _value_of(tie: Tie, x: Array, values: Any, namer: Namer | None) -> Array:
    """A tie that is singular on a bound, as a ratio or a logarithm may be, takes its value just inside.
    Anywhere else, a division by zero makes the point a failure, as it would in NumPy."""
    try:
        with np.errstate(all="ignore"):
            if np.isfinite(own := _read(tie, tie.function(x.copy() if values is None else values))).all():
                return own
    except InputError:
        raise
    except (ArithmeticError, ValueError):
        pass
    lower, upper, slight = tie.box
    inside = x + slight * np.where(lower < upper, (x == lower).astype(float) - (x == upper), 0)
    try:
        return _read(tie, tie.function(inside if namer is None else namer(inside)))
    except ArithmeticError:
        return np.full(len(tie.places), np.nan)


def _read(tie: Tie, returned: Any) -> Array:
    try:
        return np.broadcast_to(np.ravel(np.array(returned, float)), len(tie.places))
    except (TypeError, ValueError):
        raise InputError(f"tied[{tie.key!r}] returned {shown(returned)}; it must return its real value") from None


def box_for_ties(x: list[float], lower: list[float], upper: list[float]) -> Array:
    return np.array([lower, upper, SLIGHT_SHARE * np.where(x, np.abs(x), 1)])


def read_ties(given: Any, names: Names, x: list[float], box: tuple[list[float], ...], namer: Namer | None) -> list[Tie]:
    """Each comes after those that it reads. Without names, they stay in the order given."""
    ties, reads = {}, dict[Any, set[Any]]()
    sides = box_for_ties(x, *box)

    class Watched(dict[str, Any]):
        def __getitem__(self, name: str) -> Any:
            if name not in self:
                raise InputError(f"tied[{key!r}] reads {name!r}, which is no variable; they are {shown([*self])}")
            reads[key].add(name)
            return super().__getitem__(name)

    for key, function in given.items():
        if not callable(function):
            raise InputError(f"tied[{key!r}] is {shown(function)}; give a function, such as lambda p: 2 * p['a']")
        places, reads[key] = names.places("tied", [key], len(x)), set()
        ties[key] = Tie(key, places, function, sides[0, places].tolist(), sides[1, places].tolist(), sides)
        if namer is not None:
            with np.errstate(all="ignore"):
                _value_of(ties[key], np.array(x), Watched(namer(np.array(x))), namer)
    try:
        return [
            ties[key]
            for key in TopologicalSorter({key: sorted(read & {*ties}) for key, read in reads.items()}).static_order()
        ]
    except CycleError as error:
        raise InputError(f"tied has the circle {' -> '.join(error.args[1])}; leave one of them free") from None
