"""Reads a table of evaluations: a journal, or any CSV file with a column for f."""

from __future__ import annotations

import csv
import os
import re
from dataclasses import dataclass
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.checks import InputError, shown
from .._report.history import History, Value, gathered, new_history, values_of
from .cells import cells_of, records
from .header import VERSION_COLUMN, Layout, Wanted, find_header, name_in
from .numerals import UnclearNumberError, is_error_code, is_text, is_word, parse_numbers
from .rows import Ending, forgive, outage_rows, read_ending, read_fields
from .text import Text, decoded

if TYPE_CHECKING:
    from collections.abc import Iterator

    from .._types import Array, Path

#: Of the journals that are written.
VERSION = 4

_COUNTS = ("violation", "run", "settings", "asked", VERSION_COLUMN)
_CELLS_IN_A_BATCH = 5000


@dataclass
class Sheet:
    """The text of a table, without a last row that was cut short. Its cells are found anew each time."""

    name: str
    text: Text
    layout: Layout
    header_line: int

    def rows(self) -> Iterator[tuple[range, list[str]]]:
        """The lines that each row of data takes, and its cells."""
        layout, first = self.layout, self.header_line
        reader: Any = records(islice(self.text.lines(), first, None), layout.delimiter)
        needed, width = max(*layout.variables, layout.value) + 1, len(layout.header)
        try:
            header = next(reader)
            end = first + reader.line_num
            for cells in reader:
                start, end = end, first + reader.line_num
                if cells == header or not any(map(str.strip, cells)):
                    continue
                if cells[0].startswith("#") and not (is_error_code(cells[0]) and not all(map(is_text, cells[1:]))):
                    continue
                if len(cells) < needed or "".join(cells[width:]).strip():
                    raise InputError(
                        f"{self.name}, line {end}: there are {len(cells)} cells but {width} columns; "
                        "correct or delete the row (decimal commas need semicolons between the cells)"
                    )
                cells[width:] = [""] * (width - len(cells))
                if layout.state is None or cells[layout.state].strip().upper() not in ("PRUNED", "RUNNING", "WAITING"):
                    yield range(start, end), cells
        except csv.Error as error:
            raise InputError(f"{self.name}, line {first + reader.line_num}: {error}; save it again as CSV") from None

    def holds_numbers(self, column: int) -> bool:
        return not all(is_text(cells[column]) for _, cells in self.rows())

    def locate(self, row: int, column: int) -> tuple[str, str]:
        """For a message: where a cell is, and what it holds."""
        lines, cells = next(islice(self.rows(), row, None))
        return f"{self.name}, line {lines.stop}", cells[column]


@dataclass
class Table:
    sheet: Sheet
    history: History
    #: The journal's own columns of numbers, with NaN for an empty cell.
    counts: dict[str, Array]
    #: These two are by row, where there is one.
    sources: dict[int, str]
    endings: dict[int, Ending]
    #: The rows before this are an earlier objective's.
    first_valid: int = 0

    def outage(self) -> set[int]:
        return outage_rows(self.history.fun, self.endings)

    def values(self, sign: int) -> list[Value]:
        """Today's objective may have fewer residuals than the file has columns."""
        values, width = values_of(self.history), self.history._width
        values = values if sign > 0 else [value._replace(fun=-value.fun) for value in values]
        for row, value in enumerate(values[self.first_valid :] if width is not None else (), self.first_valid):
            values[row] = value._replace(residuals=value.residuals[:width] if width else None)  # type: ignore[index]
        return values

    def usable(self, sign: int) -> History:
        """Without the rows of an outage, or of an earlier objective."""
        history, unusable = self.history, self.outage()
        if not (unusable or self.first_valid or sign < 0):
            return history
        rows, values = (
            [row for row in range(self.first_valid, len(history.fun)) if row not in unusable],
            self.values(sign),
        )
        usable = gathered(list(history.x[rows]), [values[row] for row in rows], history.x.shape[1], history.names)
        usable.output_names, usable.labels = history.output_names, history.labels
        return usable

    def ending(self) -> Ending | None:
        return self.endings.get(len(self.history.fun) - 1)


def read_journal(path: Path) -> History:
    """Read the evaluations in a journal, or in any CSV file of them.

    The header must name the value ``f``. The variables are the columns ``x1``, ``x2``, ..., or else all
    the others that hold numbers. The file may have been through a spreadsheet.

    Parameters
    ----------
    path : str or os.PathLike

    Returns
    -------
    History
        The points `x`, one a row, and their values `fun`, in the order of the file, with the `names`,
        `residuals`, `outputs` and `violation` if it has them. A last row that a crash cut short is left out.

    Raises
    ------
    InputError
        If the file is unclear. The message gives the line and the cause.
    """
    table = read_table(file_name("path", path), Wanted())
    return History(np.empty((0, 0)), np.empty(0)) if table is None else table.history


read_journal.__module__ = "bobyqa"


def read_table(name: str, wanted: Wanted) -> Table | None:
    with open(name, "rb") as file:
        text = decoded(file.read(), name)
    return parse_table(text, name, wanted)


def file_name(argument: str, path: Any) -> str:
    if not isinstance(path, (str, bytes, os.PathLike)) or not os.fspath(path):
        raise InputError(f"{argument} is {shown(path)}; it must be the path of a CSV file")
    return os.path.expanduser(os.fsdecode(path))


def find_sheet(text: Text, name: str, wanted: Wanted) -> Sheet | None:
    """None for a file that is empty, or was cut off inside a journal's header."""
    if re.compile(r"\s*|(x\d+,)*(x\d*)?|(x\d+,)+f(,\w*)*").fullmatch(text.whole, text.start, text.end):
        return None
    first, layout = find_header(text.lines(), name, wanted)
    layout.encoding = text.encoding
    if _is_torn(last := text.last_line(), layout) and next(islice(text.lines(), first + 1, None), None):
        text = text._replace(end=text.end - len(last))
    return Sheet(name, text, layout, first)


def parse_table(text: Text, name: str, wanted: Wanted) -> Table | None:
    if (sheet := find_sheet(text, name, wanted)) is None:
        return None
    layout = sheet.layout
    if layout.is_guess:
        layout.variables = list(filter(sheet.holds_numbers, layout.variables)) or layout.variables
    labels = _labels(sheet, wanted)
    counted = [column for column in _COUNTS if column in layout.bookkeeping]
    groups = [layout.variables, [layout.value], layout.residuals, layout.outputs]
    groups.append([layout.bookkeeping[column] for column in counted])
    values, words = _read_cells(sheet, list(chain(*groups)), labels)
    x, fun, residuals, outputs, counts = np.hsplit(values, np.cumsum([len(group) for group in groups[:-1]]))
    for row, place in np.argwhere(~np.isfinite(x))[:1]:
        where, cell = sheet.locate(row, layout.variables[place])
        raise InputError(f"{where}: a variable is {cell!r}; give it a value or delete the row")
    if VERSION_COLUMN in counted and (counts[:, -1] > VERSION).any():
        raise InputError(f"{name} has {VERSION_COLUMN} {np.nanmax(counts[:, -1]):g}; upgrade bobyqa to read it")
    parts = residuals if layout.residuals else None, outputs if layout.outputs else None
    history = new_history(x.copy(), fun[:, 0].copy(), *parts, layout.names(), layout.sizes)
    endings = {row: ending for row, cell in words["ending"].items() if (ending := read_ending(cell))}
    table = Table(sheet, history, dict(zip(counted, counts.T, strict=True)), words["source"], endings)
    history.output_names, history.violation = layout.output_names(), table.counts.get("violation")
    history.reasons.update({row: name_in(cell) for row, cell in words["reason"].items()})
    history.labels = {place: tuple(own) for place, own in labels.items()}
    for row, cell in words["begins"].items():
        begins = read_fields(cell) or {}
        history._task = row, begins
        if "changed" in begins:
            table.first_valid, history._width = row, int(begins.get("residuals", 0))
    forgive(history, table.ending() or {})
    return table


def _holds_labels(sheet: Sheet, column: int, may_be_numbers: bool) -> bool:
    """A journal writes each label as a word, or after an apostrophe. A spreadsheet may put one before a number too."""
    has_text = False
    for cell in (cells[column] for _, cells in sheet.rows()):
        if not (cell.startswith("'") or is_word(cell)):
            return False
        has_text = has_text or not may_be_numbers or is_text(cell)
    return has_text


def _labels(sheet: Sheet, wanted: Wanted) -> dict[int, dict[str, int]]:
    """The number of each label, for the variables that are categories. One that is not wanted comes after those."""
    layout, labels = sheet.layout, {}
    is_journal = "settings" in layout.bookkeeping
    for place, column in enumerate(layout.variables):
        if place in wanted.labels or (is_journal and _holds_labels(sheet, column, bool(wanted.variables))):
            found = (name_in(cells[column]) for _, cells in sheet.rows())
            labels[place] = {label: k for k, label in enumerate(dict.fromkeys([*wanted.labels.get(place, ()), *found]))}
    return labels


def _read_cells(
    sheet: Sheet, columns: list[int], labels: dict[int, dict[str, int]]
) -> tuple[Array, dict[str, dict[int, str]]]:
    """The numbers in these columns, and the journal's own words by column and row."""
    layout = sheet.layout
    words: dict[str, dict[int, str]] = {"source": {}, "reason": {}, "ending": {}, "begins": {}}
    places = [(words[name], layout.bookkeeping[name]) for name in words if name in layout.bookkeeping]

    def batches() -> Iterator[list[str]]:
        batch: list[str] = []
        for row, (_, cells) in enumerate(sheet.rows()):
            for found, place in places:
                if word := cells[place].strip():
                    found[row] = word
            for place, numbers in labels.items():
                cells[columns[place]] = str(numbers[name_in(cells[columns[place]])])
            batch += map(cells.__getitem__, columns)
            if len(batch) >= _CELLS_IN_A_BATCH:
                yield batch
                batch = []
        yield batch

    try:
        values, layout.decimal = parse_numbers(batches, layout.delimiter)
    except UnclearNumberError as error:
        row, place = divmod(error.index, len(columns))
        where, cell = sheet.locate(row, columns[place])
        raise InputError(f"{where}: column {columns[place] + 1} is {shown(cell)}, {error}") from None
    return values.reshape(-1, len(columns)), words


def _is_torn(line: str, layout: Layout) -> bool:
    """The version is written after all the numbers, so a row that has it has all their digits."""
    place = layout.bookkeeping.get(VERSION_COLUMN)
    return place is not None and bool(line) and not any(cells_of(line, layout.delimiter)[place : place + 1])
