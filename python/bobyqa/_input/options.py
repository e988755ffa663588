"""The options of the core's table, which says what each may be."""

from __future__ import annotations

from inspect import Parameter, signature
from itertools import count, takewhile
from math import inf
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict, TypeVar

from .._extension import core
from .checks import InputError, flag, integer, number, shown

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping, Sequence

    from numpy.typing import ArrayLike

Door = TypeVar("Door", bound="Callable[..., Any]")

#: More evaluations than any run will make, and still a 64-bit integer.
UNLIMITED = 2**62
_SWITCH, _WHOLE, _REAL, _LIST = range(4)  # as in options.f90
_ROOM = 32


class Options(TypedDict, total=False):
    """Those that users give. Every door takes them by these names."""

    npt: int | None
    maxfev: float | None
    maxtime: float | None
    ftarget: float | None
    errordef: float | None
    ctol: float | None
    ftol: float | None
    fatol: float | None
    intervals: float | Mapping[Any, float] | Sequence[float] | None
    absolute_sigma: bool
    loss: str | Callable[[Any], Any]
    f_scale: float
    quantile: float
    counts: ArrayLike | None
    nan_policy: str


#: Those of the core that are lists, in the order in which it takes them.
LISTS = ("counts", "intervals", "log", "choices")

#: Those that only a fit takes.
FOR_FITS = ("absolute_sigma", "loss", "f_scale", "quantile", "counts", "nan_policy")
#: Those that are words here, each with its name in the core, and its words in the order of their numbers there.
WORDS = {
    "loss": ("loss", ("linear", "soft_l1", "huber", "cauchy", "arctan", "l1", "max", "poisson")),
    "nan_policy": ("omit_nan", ("propagate", "omit")),
}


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
_TYPES: tuple[Callable[[float], Any], ...] = bool, int, float, lambda _: None
DEFAULTS: dict[str, Any] = {
    name: WORDS[name][1][0] if name in WORDS else _TYPES[_TABLE[name].form](_TABLE[name].default)
    for name in Options.__annotations__
}

#: What a run on a problem that is derived from the user's does not inherit.
NOT_INHERITED = {name: DEFAULTS[name] for name in ("ftarget", "ftol", "fatol", "npt")} | {"asynchronous": False}


def read_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """All that users may give, with the default for each that is missing or None."""
    return DEFAULTS | {name: _read(name, value) for name, value in given.items() if value is not None}


def _read(name: str, given: Any) -> Any:
    """A list comes back as it is."""
    if name in WORDS and not (name == "loss" and callable(given)):
        if not (isinstance(given, str) and given in WORDS[name][1]):
            raise InputError(f"{name} is {shown(given)}; it must be one of {', '.join(map(repr, WORDS[name][1]))}")
        return given
    option = _TABLE[name]
    if option.form == _LIST or name == "loss":
        return given
    if option.form == _SWITCH:
        return flag(name, given)
    if option.form == _REAL or (isinstance(given, float) and given == option.most == inf):
        value = number(name, given)
    else:
        value = integer(name, given)
    # True would pass for 1, which is no way to turn on what is off at zero.
    if not option.least <= value <= option.most or (
        given is True and (option.default == 0 < option.least or name == "fatol")
    ):
        raise InputError(f"{name} is {given}; {option.cure}")
    if option.form == _WHOLE:
        return min(value, UNLIMITED) if option.most == inf else value
    return 5e-324 if value == 0 == option.default else value  # a zero that is given must not ask for the default


def by_id(options: Mapping[str, Any]) -> list[float]:
    """As the core takes them. It cannot call a loss function, so it reads those residuals as plain ones."""
    numbers = {
        own: 0 if callable(options[name]) else words.index(options[name]) for name, (own, words) in WORDS.items()
    }
    numbers |= {name: 0 if options.get(name) is None else len(options[name]) for name in LISTS}
    listed = [float(numbers.get(name, options.get(name, option.default))) for name, option in _TABLE.items()]
    return listed + [0.0] * (_ROOM - len(_TABLE))


def takes_options(*refused: str) -> Callable[[Door], Door]:
    """Shows them in the signature of a door that takes them as keywords."""

    def list_them(door: Door) -> Door:
        own = signature(door)
        listed = [
            Parameter(name, Parameter.KEYWORD_ONLY, default=default if isinstance(default, (bool, str)) else None)
            for name, default in DEFAULTS.items()
            if name not in refused
        ]
        vars(door)["__signature__"] = own.replace(parameters=[*list(own.parameters.values())[:-1], *listed])
        return door

    return list_them


def unknown_options(door: Callable[..., Any], given: Mapping[str, Any]) -> list[str]:
    return [name for name in given if name not in vars(door)["__signature__"].parameters]
