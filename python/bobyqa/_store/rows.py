"""Stored evaluations, and what they say about the run that made them."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._report.history import History, Value, gathered
from .._report.status import Status

if TYPE_CHECKING:
    from collections.abc import Sequence

    from .._types import Array

#: Fields of the result of a run that has ended, `status` among them.
Ending = dict[str, Any]

#: What a row's `source` says of a point that its run did not ask for.
KNOWN = "known"


class Row(NamedTuple):
    """One evaluation. docs/journal.md describes the fields."""

    x: Array
    value: Value
    run: int
    settings: int | None = None
    asked: int | None = None
    source: str = ""


def history_of(rows: Sequence[Row], n: int, names: tuple[str, ...] | None = None) -> History:
    return gathered([row.x for row in rows], [row.value for row in rows], n, names)


def ending_of(result: dict[str, Any]) -> Ending:
    """What the rows cannot show. A spreadsheet's cell holds the covariance of about 35 variables."""
    ending: Ending = {name: result[name] for name in ("status", "rho", "roughness")}
    if (covariance := result.get("covariance")) is not None and len(covariance) <= 35:
        ending["covariance"] = covariance
    elif covariance is not None:
        ending["variance"] = covariance.diagonal()
    if "intervals" in result:
        ending["intervals"] = result["intervals"]
    return ending


def as_fields(ending: Ending, n: int) -> Ending:
    """The fields of a result, from an ending that was read."""
    fields: Ending = {name: ending[name] for name in ("status", "rho", "roughness") if name in ending}
    if np.size(ending.get("covariance", ())) == n * n:
        fields["covariance"] = np.reshape(ending["covariance"], (n, n))
    elif np.size(ending.get("variance", ())) == n:
        fields["covariance"] = np.where(np.eye(n, dtype=bool), ending["variance"], np.nan)
    if np.size(ending.get("intervals", ())) == 2 * n:
        fields["intervals"] = np.reshape(ending["intervals"], (n, 2))
    return fields


def write_ending(ending: Ending) -> str:
    """Free of every separator, and closed by a bracket, so that a cell which was cut short is known."""
    fields = {name: np.ravel(value).tolist() for name, value in ending.items() if name != "status"}
    words = (f"{name}={'/'.join(map(repr, values))}" for name, values in fields.items())
    return f"{Status(ending['status']).name} ({' '.join(words)})"


def read_ending(cell: str) -> Ending | None:
    """None unless the cell is whole."""
    match = re.fullmatch(r"(\w+) \((.*)\)", cell.strip())
    if match is None or match[1] not in Status.__members__:
        return None
    try:
        words = (word.split("=") for word in match[2].split())
        fields = {name: list(map(float, values.replace(",", ".").split("/"))) for name, values in words}
    except ValueError:
        return None
    return {name: values[0] if len(values) == 1 else values for name, values in fields.items()} | {
        "status": Status[match[1]]
    }
