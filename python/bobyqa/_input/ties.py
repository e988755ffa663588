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
    from .._types import Array
    from .names import Names


class Tie(NamedTuple):
    key: Any
    places: list[int]
    function: Any
    #: As in lmfit, what follows is clipped to its bounds.
    lower: list[float]
    upper: list[float]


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
    return {name: Expression(own, name) for name, parameter in start.items() if parameter.expr}


def follow_ties(ties: list[Tie], x: Array, namer: Namer | None) -> Array:
    """A copy of x, in which those that are tied have followed."""
    x = x.copy()
    values = None if namer is None else namer(x)
    for key, places, function, lower, upper in ties:
        returned = function(x.copy() if values is None else values)
        try:
            x[places] = np.clip(np.ravel(np.array(returned, float)), lower, upper)
        except (TypeError, ValueError):
            raise InputError(f"tied[{key!r}] returned {shown(returned)}; it must return its real value") from None
        if namer is not None and values is not None:
            values = namer(x) if namer.arrays else values | {namer.names[places[0]]: float(x[places[0]])}
    return x


def read_ties(given: Any, names: Names, x: list[float], box: tuple[list[float], ...], namer: Namer | None) -> list[Tie]:
    """Each comes after those that it reads. Without names, they stay in the order given."""
    ties, reads = {}, dict[Any, set[Any]]()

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
        ties[key] = Tie(key, places, function, *([side[i] for i in places] for side in box))
        if namer is not None:
            with np.errstate(all="ignore"):
                function(Watched(namer(np.array(x))))
    try:
        return [
            ties[key]
            for key in TopologicalSorter({key: sorted(read & {*ties}) for key, read in reads.items()}).static_order()
        ]
    except CycleError as error:
        raise InputError(f"tied has the circle {' -> '.join(error.args[1])}; leave one of them free") from None
