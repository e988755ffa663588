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
#: And of one that failed only because the objective was down. It is not written, since the row's ending shows it.
OUTAGE = "outage"

#: And of one that an earlier objective gave. Nor is that written, since a later row's `begins` shows it.
VOID = "void"

#: Releases that knew of no outage ended one as a region that fails, with at least so many failures in a row.
UNCHECKED_FAILURES = 30

#: The numbers that a spreadsheet's cell has room for; and the fields that an ending holds while that room lasts.
NUMBERS_IN_A_CELL, DETAILS = 1300, ("x", "jac", "hess", "jacobian")


class Row(NamedTuple):
    """One evaluation. docs/journal.md describes the fields."""

    x: Array
    value: Value
    run: int
    settings: int | None = None
    asked: int | None = None
    source: str = ""
    violation: float | None = None
    #: In the first row of a new task or a new objective.
    begins: dict[str, Any] | None = None


def history_of(rows: Sequence[Row], n: int, names: tuple[str, ...] | None = None) -> History:
    history = gathered([row.x for row in rows], [row.value for row in rows], n, names)
    if any(row.violation is not None for row in rows):
        history.violation = np.array([row.violation for row in rows], float)
    return history


def forgive(history: History, ending: Ending) -> None:
    """The tolerance of a rough constraint rises as it is measured, so the run's last word on it holds."""
    if history.violation is not None and "ctol" in ending:
        history.violation[history.violation <= ending["ctol"]] = 0


def outage_rows(fun: Array, endings: dict[int, Ending]) -> set[int]:
    """Those that are to be tried again. An objective that is down may return one huge number."""
    rows: set[int] = set()
    for last, ending in endings.items():
        first = last + 1
        while first and (not np.isfinite(fun[first - 1]) or (fun[first - 1] == fun[last] and fun[last] > 0)):
            first -= 1
        was_unchecked = last + 1 - first >= UNCHECKED_FAILURES and not np.isfinite(fun[last])
        if ending["status"] in (Status.OUTAGE, Status.NO_FINITE_VALUE) or was_unchecked:
            rows.update(range(first, last + 1))
    return rows


def ending_of(result: dict[str, Any]) -> Ending:
    """What the rows cannot show. A spreadsheet's cell holds the covariance of about 35 variables."""
    ending: Ending = {name: result[name] for name in ("status", "rho", "roughness", "nit")}
    if (covariance := result.get("covariance")) is not None and len(covariance) <= 35:
        ending["covariance"] = covariance
    elif covariance is not None:
        ending["variance"] = covariance.diagonal()
    elif result.get("stderr") is not None and result["stderr"].size <= 1000:
        ending["variance"] = result["stderr"] ** 2
    if result.get("feasible") and result["maxcv"] > 0:
        ending["ctol"] = result["maxcv"]
    if 0 < np.size(result.get("multipliers", ())) <= 500:
        ending["multipliers"] = result["multipliers"]
    if "intervals" in result:
        ending |= {"intervals": result["intervals"], "levels": result["levels"]}
    for name in DETAILS:
        room = NUMBERS_IN_A_CELL - sum(map(np.size, ending.values()))
        if isinstance(field := result.get(name), np.ndarray) and 0 < field.size <= room:
            ending[name] = field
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
        fields["levels"] = np.resize(ending.get("levels", 0), n)
    return fields


def write_fields(fields: dict[str, Any]) -> str:
    """Free of every separator, and closed by a bracket, so that a cell which was cut short is known."""
    words = (f"{name}={'/'.join(map(repr, np.ravel(value).tolist()))}" for name, value in fields.items())
    return f"({' '.join(words)})"


def read_fields(text: str) -> dict[str, Any] | None:
    """None unless the text is whole."""
    if (match := re.fullmatch(r"\((.*)\)", text.strip())) is None:
        return None
    try:
        words = (word.split("=") for word in match[1].split())
        fields = {name: list(map(float, values.replace(",", ".").split("/"))) for name, values in words}
    except ValueError:
        return None
    return {name: values[0] if len(values) == 1 else values for name, values in fields.items()}


def write_ending(ending: Ending) -> str:
    return f"{Status(ending['status']).name} {write_fields({k: v for k, v in ending.items() if k != 'status'})}"


def read_ending(cell: str) -> Ending | None:
    name, _, text = cell.strip().partition(" ")
    fields = read_fields(text)
    return None if fields is None or name not in Status.__members__ else fields | {"status": Status[name]}
