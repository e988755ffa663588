"""Discrete variables: whole numbers, ordered lists and categories."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import pairwise
from math import ceil, floor, inf, isfinite
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .checks import InputError, shown

if TYPE_CHECKING:
    from .names import Names

_WHOLE_NUMBERS, _CATEGORY = -1, -2  # as in choices.f90
MOST_CATEGORIES = 1000


class Choice(NamedTuple):
    """The values that a variable may take. Without options it is any whole number."""

    #: As they were given, by their numbers in x, which ascend.
    options: dict[float, Any] | None = None
    is_category: bool = False

    def form(self) -> list[float]:
        """As the core takes it."""
        if self.options is None or self.is_category:
            return [_CATEGORY if self.is_category else _WHOLE_NUMBERS]
        return [len(self.options), *self.options]

    def labels(self) -> tuple[str, ...]:
        """Of a category, as files hold them."""
        return tuple(map(label_of, self.options.values())) if self.options and self.is_category else ()

    def number_of(self, where: str, value: Any) -> float:
        """Digits that a file has lost do not matter."""
        if self.options is None:
            if isinstance(value, Real) and isfinite(value) and float(value) % 1:
                raise InputError(f"{where} is {value}, but it must be a whole number; round it")
            if isinstance(value, Real) and 2**53 < abs(float(value)) < inf:
                raise InputError(f"{where} is {value}, but whole numbers are exact only up to 2**53; use a larger unit")
            return value  # type: ignore[no-any-return]
        for number, option in self.options.items():
            if self.is_category:
                is_same = option is value or label_of(option) == label_of(value)
            else:
                is_same = _is_number(value) and abs(number - float(value)) <= 1e-12 * abs(number)
            if is_same:
                return number
        raise InputError(
            f"{where} is {shown(value)}, which is not allowed; give one of {shown([*self.options.values()])}"
        )

    def within(self, lower: float, upper: float) -> tuple[float, float]:
        """The bounds, rounded inwards."""
        if self.options is None:
            return float(ceil(lower)) if lower > -inf else lower, float(floor(upper)) if upper < inf else upper
        allowed = [number for number in self.options if lower <= number <= upper]
        return min(allowed, default=inf), max(allowed, default=-inf)

    def nearest(self, value: float) -> float:
        if self.options is None:
            return float(round(value))
        return value if value in self.options else min(self.options, key=lambda each: abs(each - value))


def label_of(option: Any) -> str:
    return str(getattr(option, "__name__", option))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def read_choices(integrality: Any, choices: Any, names: Names, n: int) -> dict[int, Choice]:
    """By place."""
    if not isinstance(integrality, Mapping) and np.size(integrality) in (1, n):
        flags = np.ravel(integrality)
        if flags.dtype.kind in "biuf" and np.isin(flags, (0, 1)).all() and not hasattr(integrality, "iloc"):
            integrality = np.broadcast_to(flags != 0, n)  # as in SciPy, so 1 is no index
    sets = dict.fromkeys(names.places("integrality", integrality, n), Choice())
    if choices is not None and not isinstance(choices, Mapping):
        if not isinstance(choices, (list, tuple)) or len(choices) != n:
            raise InputError(f"choices is {shown(choices)}; give a dict of lists, or a list or None for each variable")
        choices = {i: options for i, options in enumerate(choices) if options is not None}
    for key, options in (choices or {}).items():
        choice = _listed(f"choices[{key!r}]", options)
        for i in names.places("choices", [key], n):
            if choice.is_category and key in dict(names.shapes):
                raise InputError(f"choices[{key!r}] has categories, which an array cannot hold; give each a name")
            sets[i] = choice
    return dict(sorted(sets.items()))


def _listed(where: str, given: Any) -> Choice:
    if not isinstance(given, Iterable) or isinstance(given, (str, bytes, Mapping)):
        raise InputError(f"{where} is {shown(given)}; give a list of the values that it may take")
    options = given.tolist() if isinstance(given, np.ndarray) else list(given)
    if not options:
        raise InputError(f"{where} is empty; give at least one value")
    is_category = not all(map(_is_number, options))
    if not is_category and not all(map(isfinite, options)):
        raise InputError(f"{where} is {shown(options)}; its numbers must be finite")
    if is_category and len(options) > MOST_CATEGORIES:
        raise InputError(
            f"{where} has {len(options)} categories; the limit is {MOST_CATEGORIES}, so describe them by numbers"
        )
    for first, second in pairwise(sorted(map(label_of, options) if is_category else options)):
        if first == second:
            raise InputError(f"{where} has {shown(first)} twice; give each choice once")
    if not is_category:
        return Choice({float(option): option for option in sorted(options)})
    for label in (label for label in map(label_of, options) if not (label.strip() and label.isprintable())):
        raise InputError(f"{where} has {label!r}; a category must be one line of text, and not blank")
    options = sorted(options, key=label_of) if isinstance(given, (set, frozenset)) else options
    return Choice({float(i): option for i, option in enumerate(options)}, True)
