"""Brings a program's outputs to the rows of the data."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._input.checks import InputError
from .._store.cells import key, without_unit
from .keys import suggestion
from .outputs import MismatchError

if TYPE_CHECKING:
    from .._types import Array
    from .measurements import Measurements, Series
    from .outputs import Output, Reading

#: Data that end within this share of a table's range are taken to be in another unit, unless many rows lie there.
SLIVER = 1 / 45

#: Of the last interval: how far past a table's end a datum may lie because of printed digits.
OVERHANG = 1e-2


class Matching(NamedTuple):
    #: The heading in the data, if the file names one. Otherwise it is the one that a table shares with them, if any.
    heading: str | None
    #: What the data's column is multiplied by, if that is stated.
    scale: float | None

    def headings(self, series: Series) -> list[str]:
        """As the program's table would have them."""
        return [without_unit(heading).strip() for heading in series.beside if self.heading in (None, heading)]

    def column(self, series: Series, reading: Reading) -> str | None:
        shared = [heading for heading in series.beside if without_unit(heading).strip() in reading.beside]
        return self.heading or (shared[0] if len(shared) == 1 else None)

    def model(self, name: str, series: Series, reading: Reading) -> Array:
        """The output at each row of the data. It is interpolated linearly, where they are matched."""
        values, heading = np.array(reading.values), self.column(series, reading)
        if heading is not None and (label := without_unit(heading).strip()) not in reading.beside:
            raise MismatchError(
                f"the table of {name} has no column of numbers headed {label!r}; "
                f"give its heading or its number as outputs.{name}.match"
            )
        if heading is not None:
            printed, wanted = np.array(reading.beside[label]), series.beside[heading] * (self.scale or 1)
            if printed.size == wanted.size and np.allclose(printed[series.kept], wanted[series.kept], 1e-9, 0):
                return values
            if printed.size > 1 and np.all(np.diff(printed) <= 0):
                printed, values = printed[::-1], values[::-1]
            if printed.size > 1 and np.all(np.diff(printed) >= 0) and printed[-1] > printed[0]:
                self._check_range(name, label, printed, wanted, series)
                return np.asarray(np.interp(wanted, printed, values), np.float64)
            if self.heading is not None:
                raise MismatchError(
                    f"the table of {name} has a column {label} that does not rise or fall throughout; print one sweep"
                )
        if values.size != series.values.size:
            raise MismatchError(
                f"the output {name} has {values.size} values, but the data have {series.values.size}; print one for "
                'each row, or read it by column and give match = "time", for a column that both have'
            )
        return values

    def _check_range(self, name: str, label: str, printed: Array, wanted: Array, series: Series) -> None:
        first, last, times = printed[0], printed[-1], wanted[series.kept]
        ranges = (
            f"the data's {label} runs from {times.min():g} to {times.max():g}, and the table of {name} from {first:g} "
            f"to {last:g}"
        )
        cure = "if their units differ, give match_scale, the factor for the data's"
        for row in np.flatnonzero(series.kept & np.isnan(wanted))[:1]:
            raise MismatchError(f"line {series.lines[row]} of the data has no {label}; give it one, or delete the row")
        low, high = first - OVERHANG * (printed[1] - first), last + OVERHANG * (last - printed[-2])
        for row in np.flatnonzero(series.kept & ((wanted < low) | (wanted > high)))[:1]:
            raise MismatchError(
                f"line {series.lines[row]} of the data is outside the table: {ranges}; make the table longer, or {cure}"
            )
        is_sliver = (
            times.max() - first < SLIVER * (last - first) and np.sum(printed[1:] <= times.max()) < printed.size / 4
        )
        if is_sliver and self.scale is None and times.size > 1:
            raise MismatchError(
                f"the data cover only a sliver of the table: {ranges}; {cure}, and if not, give match_scale = 1"
            )


def read_matching(
    heading: str | None, scale: float | None, data: Measurements | None, outputs: dict[str, Output]
) -> Matching:
    if scale is not None and not (np.isfinite(scale) and scale != 0):
        raise InputError(
            f"match_scale is {scale}; give the factor from the data's unit to the program's, such as 0.001"
        )
    if data is None:
        if heading is not None or scale is not None:
            raise InputError('match is for a fit; give data = "a file to fit the outputs to" too, or leave it out')
        return Matching(None, None)
    columns = [*next(iter(data.series.values())).beside]
    if heading is None and any(outputs[name].match for name in data.series):
        if len(columns) != 1:
            raise InputError(
                f'an output has match, but the data have the other columns {columns}; say which, as in match = "time"'
            )
        heading = columns[0]
    if heading is None:
        return Matching(None, scale)
    found = [own for own in columns if key(heading) in (key(own), key(without_unit(own)))]
    if len(found) != 1:
        cure = (
            suggestion(heading, [re.sub(r"\s*[(\[].*", "", own) for own in columns]) if columns else "add that column"
        )
        raise InputError(
            f"match is {heading!r}, which is not the heading of one other column of numbers in the data; {cure}"
        )
    for name in (name for name in data.series if not outputs[name].column):
        raise InputError(f'match needs a table, but outputs.{name} has no column; add column = "{name}"')
    return Matching(found[0], scale)
