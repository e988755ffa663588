"""The cells of a column whose rows have been found, as numbers."""

from __future__ import annotations

import csv
from collections import defaultdict
from contextlib import suppress
from itertools import compress
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._input.checks import shown
from ..cells import records
from ..numerals import DETACHED_EXPONENT, UnclearNumberError, decimal_marks, is_text, parse_numbers
from .lines import Fields, without_brackets

if TYPE_CHECKING:
    from collections.abc import Sequence

    from ..._types import Array, Mask
    from .lines import Indices

#: So many of the last rows may show whether a comma or a point marks the decimals.
_GUIDES = 9

#: In place of the index of a place, for a line that is no row of the table.
NO_ROW = -1
_PARSERS_ERRORS = ValueError, IndexError, csv.Error


class UnreadableError(Exception):
    """It holds the number of a line, from 1, and why its value cannot be believed."""


class Place(NamedTuple):
    """Where the column is in one row, and so in all the rows of that form."""

    fields: Fields
    field: int
    #: Why such a row cannot be believed, if it cannot.
    doubt: str = ""

    def fault(self) -> str:
        cells = self.fields.cells
        if self.doubt or self.field >= len(cells):
            return self.doubt or f"it has only {len(cells)} fields"
        for k in range(min(self.field + 1, len(cells) - 1)) if self.fields.delimiter == " " else ():
            if DETACHED_EXPONENT.match(" ".join(cells[k + 1 : k + 4])) and "." in cells[k] and not is_text(cells[k]):
                return f"{shown(' '.join(cells[k : k + 3]))} may be one number; print it without spaces"
        return ""


class _Cut(NamedTuple):
    """How a parser finds a cell. Rows of different forms usually agree in this, and are then parsed together."""

    delimiter: str
    column: int
    has_vectors: bool
    has_quotes: bool

    @classmethod
    def of(cls, place: Place) -> _Cut:
        fields = place.fields
        return cls(fields.delimiter, place.field + fields.is_boxed, fields.has_vectors, '"' in fields.text)

    def parse(self, lines: list[str], kind: type) -> Array:
        if self.has_vectors:
            lines = without_brackets("\n".join(lines)).split("\n")
        delimiter = None if self.delimiter == " " else self.delimiter
        # NumPy takes a quote after a space for an ordinary character.
        if self.has_quotes and delimiter and f"{delimiter} " in "".join(lines):
            cells: Array = np.array([*map(itemgetter(self.column), records(lines, delimiter))], object).astype(kind)
        else:
            cells = np.loadtxt(lines, kind, None, delimiter, usecols=self.column, quotechar='"', ndmin=1)
        if len(cells) != len(lines):
            raise ValueError("a quote is never closed")
        return cells


class Column(NamedTuple):
    lines: list[str]
    #: For each row: the index of its line, in rising order, and the index of its place among `places`.
    rows: Indices
    kinds: Indices
    places: Sequence[Place]

    @classmethod
    def of(cls, lines: list[str], kinds: Indices, places: Sequence[Place]) -> Column:
        """`kinds` has an entry for each line, which is `NO_ROW` for those that are not in the table."""
        rows = np.flatnonzero(kinds != NO_ROW)
        return cls(lines, rows, kinds[rows], places)

    def part(self, rows: slice | Mask) -> Column:
        return self._replace(rows=self.rows[rows], kinds=self.kinds[rows])

    def numbered(self, number: int) -> Column:
        """Another column of the same rows, counting from 1."""
        return self._replace(places=[place._replace(field=number - 1) for place in self.places])

    def last_value(self) -> float:
        return self.part(slice(-1, None))._converted(self._guides())[0]

    def values(self) -> list[float]:
        """All are finite."""
        guides, delimiter = self._guides(), self._place(-1).fields.delimiter
        if delimiter != ";" or decimal_marks(guides, delimiter) == {"."}:  # or else a point may mark thousands
            with suppress(*_PARSERS_ERRORS):
                if np.isfinite(values := self._parsed(float)).all():
                    return values.tolist()  # type: ignore[no-any-return]
        return self._converted(guides)

    def _guides(self) -> list[str]:
        """Numbers that show the decimal mark: the last of the column, or else the others in its last row."""
        own = [cell for cell in self.part(slice(-_GUIDES, None))._cells() if not is_text(cell)]
        is_clear = decimal_marks(own, self._place(-1).fields.delimiter) or not {*".,"} & {*"".join(own)}
        return own if is_clear else [cell for cell in self._split(-1) if not is_text(cell)]

    def _converted(self, guides: list[str]) -> list[float]:
        """The values of cells that a plain parser may not read, such as those with decimal commas."""
        try:
            cells = self._parsed(object).tolist()
        except _PARSERS_ERRORS:
            cells = self._cells()
        return numbers_of(cells, self.rows, self._place(-1).fields.delimiter, guides)

    def _parsed(self, kind: type) -> Array:
        used = np.flatnonzero(np.bincount(self.kinds)).tolist()
        if faults := {number: fault for number in used if (fault := self.places[number].fault())}:
            row = np.isin(self.kinds, [*faults]).argmax()
            raise UnreadableError(self.rows[row] + 1, faults[self.kinds[row]])
        cuts = defaultdict[_Cut, list[int]](list)
        for number in used:
            cuts[_Cut.of(self.places[number])].append(number)
        cells: Array = np.empty(self.rows.size, kind)
        for cut, numbers in cuts.items():
            own = np.isin(self.kinds, numbers) if len(cuts) > 1 else slice(None)
            is_wanted = np.zeros(len(self.lines), bool)
            is_wanted[self.rows[own]] = True
            cells[own] = cut.parse([*compress(self.lines, is_wanted.tobytes())], kind)
        return cells

    def _place(self, row: int) -> Place:
        return self.places[int(self.kinds[row])]

    def _split(self, row: int) -> list[str]:
        return Fields.of(self.lines[self.rows[row]], self._place(row).fields.delimiter).cells

    def _cells(self) -> list[str]:
        """Line by line, which is slow, but copes with stray quotes."""
        return ["".join(self._split(row)[self._place(row).field :][:1]) for row in range(self.rows.size)]


def numbers_of(cells: list[str], rows: Sequence[int] | Indices, delimiter: str, guides: list[str]) -> list[float]:
    """The finite value of each cell. `rows` has the index of each one's line. The guides are other numbers, which may
    show the decimal mark."""
    try:
        values = parse_numbers(lambda: iter([cells + guides]), delimiter)[0][: len(cells)]
    except UnclearNumberError as error:
        row = min(error.index, len(cells) - 1)
        raise UnreadableError(rows[row] + 1, f"it is {shown(cells[row].strip())}, {error.args[0]}") from None
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise UnreadableError(rows[row] + 1, f"it is {shown(cells[row].strip())}, which is no finite number")
    return values.tolist()  # type: ignore[no-any-return]
