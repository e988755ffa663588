"""Reads a table of evaluations: a journal, or any CSV file with a column for f."""

from __future__ import annotations

import codecs
import csv
import os
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.checks import InputError, shown
from .._report.history import History, new_history
from .header import VERSION_COLUMN, Layout, find_header
from .numerals import UnclearNumberError, is_error_code, is_text, parse_numbers

if TYPE_CHECKING:
    from collections.abc import Sequence

    from .._types import Array, Path

#: Of the journals that are written.
VERSION = 2

_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_BYTE_ORDER_MARKS = {codecs.BOM_UTF8: "utf-8", codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_COUNTS = ("run", "settings", "asked", VERSION_COLUMN)


@dataclass
class Table:
    layout: Layout
    history: History
    #: The journal's own columns of numbers, with NaN for an empty cell.
    counts: dict[str, Array]
    #: The file as it was read, without a last row that was cut short: its byte-order mark, and its lines.
    mark: bytes
    lines: list[str]
    #: The cells of each row of data, and the lines that it and the header take.
    cells: list[list[str]]
    spans: list[range]
    header_line: int

    def text(self, column: str) -> list[str]:
        place = self.layout.bookkeeping.get(column)
        return ["" if place is None else row[place] for row in self.cells]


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
        `residuals` and `outputs` if it has them. A last row that a crash cut short is left out.

    Raises
    ------
    InputError
        If the file is unclear. The message gives the line and the cause.
    """
    return read_table(file_name("path", path), None)


read_journal.__module__ = "bobyqa"


def read_table(name: str, variables: Sequence[str] | None) -> History:
    with open(name, "rb") as file:
        table = parse_table(file.read(), name, variables)
    return History(np.empty((0, 0)), np.empty(0)) if table is None else table.history


def file_name(argument: str, path: Any) -> str:
    if not isinstance(path, (str, bytes, os.PathLike)) or not os.fspath(path):
        raise InputError(f"{argument} is {shown(path)}; it must be the path of a CSV file")
    return os.path.expanduser(os.fsdecode(path))


def parse_table(data: bytes, name: str, variables: Sequence[str] | None) -> Table | None:
    """None for a file that is empty, or was cut off inside a journal's header."""
    text, encoding, mark = _decoded(data, name)
    if not text.strip() or re.fullmatch(r"(x\d+,)*(x\d*)?|(x\d+,)+f(,\w*)*", text):
        return None
    lines = _LINE.findall(text)
    first, layout = find_header(lines, name, variables)
    layout.encoding = encoding
    if len(lines) > first + 1 and _is_torn(lines[-1], layout):
        lines.pop()
    spans, cells = _rows(lines, first, layout, name)
    if layout.is_guess and cells:
        numeric = [column for column in layout.variables if not all(is_text(row[column]) for row in cells)]
        layout.variables = numeric or layout.variables

    counted = [column for column in _COUNTS if column in layout.bookkeeping]
    groups = [layout.variables, [layout.value], layout.residuals, layout.outputs]
    groups.append([layout.bookkeeping[column] for column in counted])
    columns = [column for group in groups for column in group]
    try:
        values, layout.decimal = parse_numbers([row[column] for row in cells for column in columns], layout.delimiter)
    except UnclearNumberError as error:
        row, place = divmod(error.index, len(columns))
        cell = shown(cells[row][columns[place]])
        raise InputError(f"{name}, line {spans[row].stop}: column {columns[place] + 1} is {cell}, {error}") from None
    edges = np.cumsum([len(group) for group in groups[:-1]])
    x, fun, residuals, outputs, counts = (part.copy() for part in np.hsplit(values.reshape(-1, len(columns)), edges))
    for row, place in np.argwhere(~np.isfinite(x))[:1]:
        cell = repr(cells[row][layout.variables[place]])
        raise InputError(f"{name}, line {spans[row].stop}: a variable is {cell}; give it a value or delete the row")
    if counted and (counts[:, -1] > VERSION).any():
        raise InputError(f"{name} has {VERSION_COLUMN} {np.nanmax(counts[:, -1]):g}; upgrade bobyqa to read it")
    history = new_history(
        x,
        fun[:, 0],
        residuals if layout.residuals else None,
        outputs if layout.outputs else None,
        layout.names(),
        layout.sizes,
    )
    return Table(layout, history, dict(zip(counted, counts.T, strict=True)), mark, lines, cells, spans, first)


def _decoded(data: bytes, name: str) -> tuple[str, str, bytes]:
    """The text, its encoding, and the byte-order mark. A power cut can leave zeros at the end."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name} is a workbook; save its sheet as CSV")
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            try:
                return codecs.getincrementaldecoder(encoding)().decode(data[len(mark) :]).rstrip("\0"), encoding, mark
            except UnicodeDecodeError:
                raise InputError(f"{name} is not the {encoding} text that it claims to be; save it again") from None
    data = data.rstrip(b"\0")
    for encoding in ("utf-8", "cp1252"):
        try:
            return data.decode(encoding), encoding, b""
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1"), "latin-1", b""


def _is_torn(line: str, layout: Layout) -> bool:
    """The version is written after all the numbers, so a row that has it has all their digits."""
    place = layout.bookkeeping.get(VERSION_COLUMN)
    if place is None or line.endswith(("\r", "\n")):
        return False
    cells = line.split(layout.delimiter)
    return not (len(cells) > place and cells[place])


def _rows(lines: list[str], first: int, layout: Layout, name: str) -> tuple[list[range], list[list[str]]]:
    """The rows that hold data, and the lines that each takes."""
    reader = csv.reader(lines[first:], delimiter=layout.delimiter, skipinitialspace=True)
    needed, width = max(*layout.variables, layout.value) + 1, len(layout.header)
    spans, rows = [], []
    try:
        header = next(reader)
        end = first + reader.line_num
        for cells in reader:
            start, end = end, first + reader.line_num
            if cells == header or not "".join(cells).strip():
                continue
            if cells[0].startswith("#") and not (is_error_code(cells[0]) and not all(map(is_text, cells[1:]))):
                continue
            if len(cells) < needed or "".join(cells[width:]).strip():
                raise InputError(
                    f"{name}, line {end}: there are {len(cells)} cells but {width} columns; "
                    "correct or delete the row (decimal commas need semicolons between the cells)"
                )
            spans.append(range(start, end))
            rows.append(cells[:width] + [""] * (width - len(cells)))
    except csv.Error as error:
        raise InputError(f"{name}, line {first + reader.line_num}: {error}; save the file again as CSV") from None
    return spans, rows
