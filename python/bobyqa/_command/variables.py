"""The table [variables], as the arguments of the Python doors."""

from __future__ import annotations

from decimal import Decimal
from math import ceil, floor, inf
from typing import Any

from .._input.checks import InputError, shown
from .keys import FLAG, LIST, NUMBER, checked

_KEYS = dict.fromkeys(("lower", "upper", "step", "rhobeg", "rhoend"), NUMBER) | dict.fromkeys(
    ("log", "integer", "fixed"), FLAG
)
_KEYS |= {"choices": LIST, "prior": LIST}

#: The most values of a stepped variable. Without a bound, it has a tenth of that on that side of its start.
MOST_STEPS = 200_000


def read_variables(tables: dict[str, Any], has_budget: bool) -> dict[str, Any]:
    if not tables:
        raise InputError("[variables] is missing or empty; add a line such as width = { start = 1, lower = 0 }")
    variables = {name: _variable(name, table, has_budget) for name, table in tables.items()}

    def by_name(key: str) -> dict[str, Any]:
        return {name: table[key] for name, table in variables.items() if key in table}

    arguments = {key: by_name(key) for key in ("lower", "upper", "log", "rhobeg", "rhoend", "choices")}
    arguments |= {"x0": by_name("start"), "integrality": by_name("integer"), "priors": by_name("prior")}
    held = {"fixed": [name for name, is_fixed in by_name("fixed").items() if is_fixed]}
    return {key: entries for key, entries in (arguments | held).items() if entries}


def _variable(name: str, given: Any, has_budget: bool) -> dict[str, Any]:
    where = f"variables.{name}"
    start = (
        ((int, float, str, bool), "one of its choices") if isinstance(given, dict) and "choices" in given else NUMBER
    )
    table = dict(checked(where, given, _KEYS | {"start": start}))
    lower, upper = table.get("lower", -inf), table.get("upper", inf)
    if sum(("step" in table, "choices" in table, table.get("integer", False))) > 1:
        raise InputError(f"{where} is {shown(table)}; give only one of integer, step and choices")
    for choice in (each for each in table.get("choices", ()) if isinstance(each, (list, dict))):
        raise InputError(f"{where}.choices holds {shown(choice)}; give numbers, or text in quotes")
    if "step" in table:
        table["choices"] = _stepped(where, table.pop("step"), table.get("start", lower), lower, upper)
    if "start" not in table:
        if not (has_budget and (table.get("choices") or upper - lower < inf)):
            other = ", or give it both bounds" * has_budget
            raise InputError(f"{where} has no start; give one, as in {name} = {{ start = 1 }}{other}")
        middle = (lower * upper) ** 0.5 if table.get("log") and lower > 0 else lower / 2 + upper / 2
        table["start"] = (
            table["choices"][len(table["choices"]) // 2]
            if "choices" in table
            else round(middle)
            if table.get("integer")
            else middle
        )
    if not isinstance(table["start"], str) and not lower <= table["start"] <= upper:
        raise InputError(f"{where} is {shown(given)}; keep lower <= start <= upper")
    return table


def _stepped(where: str, step: float, origin: float, lower: float, upper: float) -> list[Any]:
    """From the start, in decimal arithmetic, so that each is written as a person would."""
    if not 0 < step < inf or abs(origin) == inf:
        raise InputError(f"{where}.step is {step}; give a positive step, and a start")
    first, size = Decimal(repr(origin)), Decimal(repr(step))
    low = ceil((Decimal(repr(lower)) - first) / size) if lower > -inf else -MOST_STEPS // 10
    high = floor((Decimal(repr(upper)) - first) / size) if upper < inf else MOST_STEPS // 10
    if high - low >= MOST_STEPS:
        raise InputError(
            f"{where} has {high - low + 1} steps between its bounds; the limit is {MOST_STEPS}, so leave out step"
        )
    kind = int if isinstance(step, int) and float(origin).is_integer() else float
    return [kind(first + k * size) for k in range(low, high + 1)]
