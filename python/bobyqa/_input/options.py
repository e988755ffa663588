"""The options of the core's table, which says what each may be."""

from __future__ import annotations

from inspect import Parameter, signature
from itertools import count, takewhile
from math import inf
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict, TypeVar

from .._extension import core
from .checks import InputError, flag, integer, number

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping

Door = TypeVar("Door", bound="Callable[..., Any]")

#: More evaluations than any run will make, and still a 64-bit integer.
UNLIMITED = 2**62
_SWITCH, _WHOLE, _REAL = range(3)  # as in options.f90
_ROOM = 32


class Options(TypedDict, total=False):
    """Those that users give. Every door takes them by these names."""

    npt: int | None
    maxfev: float | None
    maxtime: float | None
    ftarget: float | None
    errordef: float | None
    ctol: float | None
    absolute_sigma: bool


class _Option(NamedTuple):
    form: int
    cure: str
    default: float
    least: float
    most: float


_TABLE = {
    name.tobytes().decode().strip(): _Option(form, cure.tobytes().decode().strip(), *numbers.tolist())
    for form, name, cure, numbers in takewhile(lambda row: row[0] >= 0, map(core.option, count(1)))
}
DEFAULTS: dict[str, Any] = {
    name: (bool, int, float)[_TABLE[name].form](_TABLE[name].default) for name in Options.__annotations__
}


def read_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """All that users may give, with the default for each that is missing or None."""
    return DEFAULTS | {name: _read(name, value) for name, value in given.items() if value is not None}


def _read(name: str, given: Any) -> float:
    option = _TABLE[name]
    if option.form == _SWITCH:
        return flag(name, given)
    if option.form == _REAL or (isinstance(given, float) and given == option.most == inf):
        value = number(name, given)
    else:
        value = integer(name, given)
    # True would pass for 1, which is no way to turn on what is off at zero.
    if not option.least <= value <= option.most or (given is True and option.default == 0 < option.least):
        raise InputError(f"{name} is {given}; {option.cure}")
    if option.form == _WHOLE:
        return min(value, UNLIMITED) if option.most == inf else value
    return 5e-324 if value == 0 == option.default else value  # a zero that is given must not ask for the default


def by_id(options: Mapping[str, float]) -> list[float]:
    """As the core takes them."""
    return [float(options.get(name, option.default)) for name, option in _TABLE.items()] + [0.0] * (_ROOM - len(_TABLE))


def takes_options(*refused: str) -> Callable[[Door], Door]:
    """Shows them in the signature of a door that takes them as keywords."""

    def list_them(door: Door) -> Door:
        own = signature(door)
        listed = [
            Parameter(name, Parameter.KEYWORD_ONLY, default=False if _TABLE[name].form == _SWITCH else None)
            for name in DEFAULTS
            if name not in refused
        ]
        vars(door)["__signature__"] = own.replace(parameters=[*list(own.parameters.values())[:-1], *listed])
        return door

    return list_them


def unknown_options(door: Callable[..., Any], given: Mapping[str, Any]) -> list[str]:
    return [name for name in given if name not in vars(door)["__signature__"].parameters]
