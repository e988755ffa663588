"""Reads a table of evaluations: a journal, or any CSV file with a column for f."""

from __future__ import annotations

import codecs
import csv
import os
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ._checks import InputError, shown
from ._numerals import decimal_marks, parse_number
from ._result import History

if TYPE_CHECKING:
    from ._types import Array, Path

VERSION = 1
RUN_COLUMN, VERSION_COLUMN = "run", "journal_version"

_VALUE_NAMES = ("f", "fun", "f(x)", "fx", "fval", "objective", "loss", "cost", "value")
_VARIABLE = re.compile(r"x[\[(]?(\d+)[\])]?")
_ROW_LABEL = re.compile(r"|#|index|nfev|eval|evaluation|unnamed:\d+|run|journalversion")
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_BYTE_ORDER_MARKS = {codecs.BOM_UTF8: "utf-8", codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


@dataclass
class Layout:
    """How a file is written. Columns are numbered from zero."""

    width: int
    variables: list[int]
    value: int
    run: int | None
    version: int | None
    delimiter: str = ","
    decimal: str = "."
    newline: str = "\n"
    encoding: str = "utf-8"


@dataclass
class Table:
    layout: Layout
    x: Array
    fun: Array
    run: Array
    #: The bytes up to the end of the last whole row, and whether a line break ends them.
    size: int
    terminated: bool


def read_journal(path: Path) -> History:
    """Read the evaluations in a journal, or in any CSV file of them.

    The header must name the value ``f``. The variables are the columns ``x1``, ``x2``, ..., or else all
    the others. The file may have been through a spreadsheet.

    Parameters
    ----------
    path : str or os.PathLike

    Returns
    -------
    History
        The points `x`, one a row, and their values `fun`, in the order of the file. A last row that a
        crash cut short is left out.

    Raises
    ------
    InputError
        If the file is unclear. The message gives the line and the cause.
    """
    name = file_name("path", path)
    with open(name, "rb") as file:
        table = parse_table(file.read(), name)
    return History(np.empty((0, 0)), np.empty(0)) if table is None else History(table.x, table.fun)


def file_name(argument: str, path: Any) -> str:
    if not isinstance(path, (str, bytes, os.PathLike)) or not os.fspath(path):
        raise InputError(f"{argument} is {shown(path)}; it must be the path of a CSV file")
    return os.path.expanduser(os.fsdecode(path))


def journal_header(n: int) -> list[str]:
    return [*(f"x{i + 1}" for i in range(n)), "f", RUN_COLUMN, VERSION_COLUMN]


def parse_table(data: bytes, name: str) -> Table | None:
    """None for a file that is empty, or was cut off inside a journal's header."""
    text, encoding, start = _decoded(data, name)
    if not text.strip() or _is_torn_header(text):
        return None
    lines = _LINE.findall(text)
    first, layout = _find_header(lines, name)
    layout.encoding = encoding
    if layout.version is not None and len(lines) > first + 1 and _is_torn(lines[-1], layout):
        text = text[: -len(lines.pop())]
    numbers, rows = _rows(lines, first, layout, name)

    bookkeeping = [column for column in (layout.run, layout.version) if column is not None]
    values = _values(rows, numbers, [*layout.variables, layout.value, *bookkeeping], layout, name)
    n = len(layout.variables)
    for row, column in np.argwhere(~np.isfinite(values[:, :n]))[:1]:
        cell = rows[row][layout.variables[column]]
        raise InputError(f"{name}, line {numbers[row]}: a variable is {cell!r}; give it a value or delete the row")
    if layout.version is not None and (values[:, -1] > VERSION).any():
        raise InputError(f"{name} has {VERSION_COLUMN} {np.nanmax(values[:, -1]):g}; upgrade bobyqa to read it")
    run = np.zeros(len(rows)) if layout.run is None else np.nan_to_num(values[:, n + 1])
    size = start + len(text.encode(encoding))
    return Table(layout, values[:, :n].copy(), values[:, n].copy(), run, size, text.endswith(("\r", "\n")))


def _decoded(data: bytes, name: str) -> tuple[str, str, int]:
    """The text, its encoding, and the length of the byte-order mark. A power cut can leave zeros at the end."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name} is a workbook; save its sheet as CSV")
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            try:
                return (
                    codecs.getincrementaldecoder(encoding)().decode(data[len(mark) :]).rstrip("\0"),
                    encoding,
                    len(mark),
                )
            except UnicodeDecodeError:
                raise InputError(f"{name} is not the {encoding} text that it claims to be; save it again") from None
    data = data.rstrip(b"\0")
    try:
        return data.decode(), "utf-8", 0
    except UnicodeDecodeError:
        return data.decode("latin-1"), "latin-1", 0


def _is_torn_header(text: str) -> bool:
    whole = ",".join(journal_header(max(1, len(re.findall(r"x\d", text)))))
    return text != whole and (whole.startswith(text) or bool(re.fullmatch(r"(x\d+,)*x\d*", text)))


def _is_torn(line: str, layout: Layout) -> bool:
    """The version is written last, so a row that has it has all its digits."""
    cells = line.split(layout.delimiter)
    return not line.endswith(("\r", "\n")) and not (len(cells) > (layout.version or 0) and cells[layout.version or 0])


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line.strip("\r\n\0").lstrip("#")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # one huge cell, or binary data
        return []


def _find_header(lines: list[str], name: str) -> tuple[int, Layout]:
    """A title or a note may look like a header. The last that is as wide as the numbers is taken."""
    found: list[tuple[int, str, list[str]]] = []
    for index, line in enumerate(lines[:100]):
        if found and re.match(r"""[\s,;|"'+-]*[\d.]""", line):
            found.sort(key=lambda header: len(header[2]) == len(_cells(line, header[1])))
            break
        for delimiter in ",;\t| ":
            keys = [re.sub(r"[\s_]", "", cell).lower() for cell in _cells(line, delimiter)]
            if any(key in _VALUE_NAMES for key in keys) and sum(map(bool, keys)) > 1:
                found.append((index, delimiter, keys))
                break
    if not found:
        raise InputError(
            f"{name}, line 1: no header names the values; put one such as 'x1,x2,f' above the numbers "
            f"(the file starts with {shown(lines[0].strip())})"
        )
    index, delimiter, keys = found[-1]
    layout = _layout(keys, f"{name}, line {index + 1}")
    layout.delimiter = delimiter
    layout.newline = lines[index][len(lines[index].rstrip("\r\n")) :] or "\n"
    return index, layout


def _layout(keys: list[str], where: str) -> Layout:
    value = keys.index(next(key for key in _VALUE_NAMES if key in keys))
    numbered = sorted((int(match[1]), column) for column, key in enumerate(keys) if (match := _VARIABLE.fullmatch(key)))
    others = [column for column, key in enumerate(keys) if column != value and not _ROW_LABEL.fullmatch(key)]
    variables = [column for _, column in numbered] or others
    for column in [value, *variables]:
        if keys.count(keys[column]) > 1:
            raise InputError(f"{where}: two columns are called {keys[column]!r}; rename or delete one")
    if not variables or (
        numbered and [number - min(numbered[0][0], 1) for number, _ in numbered] != [*range(len(numbered))]
    ):
        raise InputError(f"{where}: the header lacks a variable; number the columns x1, x2, ... with no gap")
    run, version = (keys.index(key) if key in keys else None for key in (RUN_COLUMN, VERSION_COLUMN.replace("_", "")))
    return Layout(len(keys), variables, value, None if version is None else run, version)


def _rows(lines: list[str], first: int, layout: Layout, name: str) -> tuple[list[int], list[list[str]]]:
    """The rows that hold data, and their line numbers."""
    reader = csv.reader(lines[first:], delimiter=layout.delimiter, skipinitialspace=True)
    needed = max(*layout.variables, layout.value) + 1
    numbers, rows = [], []
    try:
        header = next(reader)
        for cells in reader:
            if cells == header or not "".join(cells).strip() or re.match(r"#(?![A-Z/0]+[!?]|N/A)", cells[0]):
                continue
            if len(cells) < needed or "".join(cells[layout.width :]).strip():
                raise InputError(
                    f"{name}, line {first + reader.line_num}: there are {len(cells)} cells but {layout.width} columns; "
                    "correct or delete the row (decimal commas need semicolons between the cells)"
                )
            numbers.append(first + reader.line_num)
            rows.append(cells + [""] * (layout.width - len(cells)))
    except csv.Error as error:
        raise InputError(f"{name}, line {first + reader.line_num}: {error}; save the file again as CSV") from None
    return numbers, rows


def _values(rows: list[list[str]], numbers: list[int], columns: list[int], layout: Layout, name: str) -> Array:
    """Also sets the layout's decimal mark."""
    cells = [row[column] for row in rows for column in columns]
    if layout.delimiter == "," and not any("_" in cell for cell in cells):
        try:
            return np.array(list(map(float, cells))).reshape(-1, len(columns))
        except ValueError:
            pass
    marks = decimal_marks(cells, layout.delimiter)
    layout.decimal = "," if marks == {","} else "."
    values = np.empty(len(cells))
    for i, cell in enumerate(cells):
        try:
            values[i] = parse_number(cell, marks)
        except ValueError as error:
            row, column = divmod(i, len(columns))
            raise InputError(
                f"{name}, line {numbers[row]}: column {columns[column] + 1} is {shown(cell)}, {error}"
            ) from None
    return values.reshape(-1, len(columns))
