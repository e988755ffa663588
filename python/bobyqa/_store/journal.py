"""The file that receives each evaluation as it is made. docs/journal.md describes its format."""

from __future__ import annotations

import csv
import io
from contextlib import contextmanager, suppress
from dataclasses import replace
from math import inf, isfinite
from typing import TYPE_CHECKING

import numpy as np

from .._input.checks import InputError
from .._report.history import values_of
from .header import BOOKKEEPING, VERSION_COLUMN, Layout, headings, read_header
from .locked_file import LockedFile
from .numerals import is_text
from .rows import Ending, Row, read_ending, write_ending
from .table import VERSION, Table, file_name, parse_table

if TYPE_CHECKING:
    from collections.abc import Iterator

    from .._types import Path

#: Every row reaches the operating system at once. Rows are also forced to the disk as soon as they have cost
#: this many seconds between them: a power cut then loses only evaluations that are quick to repeat.
SECONDS_AT_RISK = 0.2


class Journal:
    """Open, locked and read. The file is not changed until the first row is appended."""

    def __init__(self, path: Path, n: int, names: tuple[str, ...] | None = None) -> None:
        self.name = file_name("journal", path)
        self._is_named = names is not None
        self._variables = names or tuple(f"x{i + 1}" for i in range(n))
        self._at_risk: float | None = None  # seconds; None if every row is on the disk
        self._file = LockedFile(self.name)
        try:
            self.rows, self.ending = self._read()
        except BaseException:
            self._file.close()
            raise

    def _parse(self) -> Table | None:
        data = self._file.read()
        start = _csv_line([*headings(self._variables), "f"], ",", "").encode()
        if b"\n" not in data and b"\r" not in data and data[: len(start)] == start[: len(data)]:
            return None  # a crash cut the header short
        return parse_table(data, f"journal {self.name}", self._variables)

    def _read(self) -> tuple[list[Row], Ending | None]:
        self._layout: Layout | None = None
        self._size, self._prefix = 0, ""
        self._last: tuple[int, Row] | None = None  # the row last written here, and where it starts
        table = self._parse()
        if table is None:
            return [], None
        self._check(table)
        self._layout = layout = table.layout
        text = "".join(table.lines)
        self._size = len(table.mark) + len(text.encode(layout.encoding))
        if not text.endswith(("\r", "\n")):
            missing = len(layout.header) - 1 - table.lines[-1].count(layout.delimiter)
            self._prefix = layout.delimiter * missing + layout.newline
        blank = np.full(len(table.cells), np.nan)
        run, settings, asked = (
            [int(count) if isfinite(count) else None for count in table.counts.get(column, blank).tolist()]
            for column in ("run", "settings", "asked")
        )
        columns = table.history.x, values_of(table.history), [r or 0 for r in run], settings, asked
        rows = list(map(Row, *columns, [source.strip().lower() for source in table.text("source")]))
        return rows, read_ending(table.text("ending")[-1]) if rows else None

    def _check(self, table: Table) -> None:
        history, n = table.history, len(self._variables)
        others = {*read_header(table.layout.header, None, self.name).variables} - {*table.layout.variables}
        found = history.x.shape[1] + sum(not all(is_text(row[column]) for row in table.cells) for column in others)
        if found != n:
            raise InputError(f"journal {self.name} has {found} variables but x0 has {n}; use another file")
        if not table.layout.bookkeeping.keys() >= {"run", VERSION_COLUMN}:
            raise InputError(
                f"journal {self.name} has no columns run and {VERSION_COLUMN}, so bobyqa did not write it; "
                "pass it as known, and give journal a new file"
            )
        ours = [name.strip().lower() for name in self._variables]
        if self._is_named and history.names and [name.strip().lower() for name in history.names] != ours:
            raise InputError(
                f"journal {self.name} has the variables {list(history.names)} but x0 has {list(self._variables)}; "
                "rename its columns, or use another file"
            )

    def append(self, row: Row, seconds: float = inf) -> None:
        """`seconds` is what the evaluation cost. If the write fails, the file is left with whole rows only."""
        with self._writing():
            try:
                self._follow_changes()
                self._write(row)
            except KeyboardInterrupt:  # the row is paid for
                if self._last is None or self._last[1] is not row:
                    self._write(row)
                self._force()
                raise
            self.rows.append(row)
            self._at_risk = (self._at_risk or 0) + seconds
            if self._at_risk >= SECONDS_AT_RISK:
                self._force()

    def conclude(self, ending: Ending) -> None:
        """Writes how the run ended into its last row, if that was written here. The row only grows, and
        its numbers are written over themselves, so a crash cannot harm it."""
        with self._writing():
            self._follow_changes()
            if self._last is not None and self._layout is not None:
                (offset, row), self._last = self._last, None
                self._put(offset, _row_line(row, self._layout, write_ending(ending)))
                self._force()

    def close(self) -> None:
        try:
            if self._file.is_open and self._at_risk is not None:
                with self._writing(), suppress(InputError):
                    self._follow_changes()
                    self._force()
        finally:
            self._file.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cure = "the journal could not be written; free some space, and the same call will resume from it"
            raise OSError(error.errno, f"{error.strerror or error}: {cure}", self.name) from None

    def _force(self) -> None:
        self._at_risk = None
        self._file.force()

    def _follow_changes(self) -> None:
        """If another program has replaced or deleted the file, the rows after the last that it kept are put back."""
        if not self._file.was_changed():
            return
        self._file.reopen()
        theirs, _ = self._read()
        kept = 0
        if theirs:
            gaps = abs(np.array([row.x / 2 for row in self.rows]).reshape(-1, theirs[-1].x.size) - theirs[-1].x / 2)
            nearest = np.flatnonzero(gaps.max(axis=1) == gaps.max(axis=1).min(initial=inf)) + 1
            kept = min(nearest.tolist(), key=lambda count: abs(count - len(theirs)), default=0)
        for row in self.rows[kept:]:
            self._write(row)
        self._force()

    def _write(self, row: Row) -> None:
        if self._layout is None:
            header = _widened([*headings(self._variables), "f"], row)
            self._layout, self._prefix = read_header(header, self._variables, self.name), _csv_line(header, ",", "\n")
        elif not _has_room(self._layout, row):
            self._widen(row)
        offset = self._size + len(self._prefix.encode(self._layout.encoding))
        self._put(self._size, self._prefix + _row_line(row, self._layout))
        self._prefix, self._last = "", (offset, row)

    def _put(self, offset: int, text: str) -> None:
        data = text.encode(self._layout.encoding if self._layout else "utf-8")
        self._file.write(offset, data)
        self._size = offset + len(data)

    def _widen(self, row: Row) -> None:
        """Writes the file again with the columns that this row needs. Every cell and comment is kept."""
        table = self._parse()
        assert table is not None
        old, lines = table.layout, list(table.lines)
        header = _widened(old.header, row)
        new = replace(read_header(header, self._variables, self.name), delimiter=old.delimiter, decimal=old.decimal)
        added = {*header} - {*old.header}
        lines[table.header_line] = _csv_line(header, old.delimiter, old.newline)
        for cells, span in zip(table.cells, table.spans, strict=True):
            kept = iter(cells)
            line = _csv_line(["" if name in added else next(kept) for name in header], old.delimiter, old.newline)
            lines[span.start : span.stop] = [line] + [""] * (len(span) - 1)
        lines[-1] += "" if not lines[-1] or lines[-1].endswith(("\r", "\n")) else old.newline
        data = table.mark + "".join(lines).encode(old.encoding)
        self._file.replace(data)
        self._layout = replace(new, newline=old.newline, encoding=old.encoding)
        self._size, self._prefix = len(data), ""


def _needed(row: Row) -> list[str]:
    optional = {"asked": row.asked is not None, "source": bool(row.source)}
    return [column for column in BOOKKEEPING if optional.get(column, True)]


def _has_room(layout: Layout, row: Row) -> bool:
    return (
        layout.bookkeeping.keys() >= {*_needed(row)}
        and (row.value.residuals is None or bool(layout.residuals))
        and (row.value.outputs is None or not row.value.outputs.size or bool(layout.outputs))
    )


def _widened(header: list[str], row: Row) -> list[str]:
    """New columns go before the version, which closes the numbers of a row; `ending` goes after it."""
    layout = read_header(header, None, "") if VERSION_COLUMN in "".join(header).lower() else Layout(header, 0)
    _, residuals, outputs, sizes = row.value
    new = [] if residuals is None or layout.residuals else [f"residual_{i + 1}" for i in range(len(residuals))]
    if outputs is not None and not layout.outputs:
        if sizes and len(sizes) > 1 and set(sizes) != {1}:
            new += [f"output_{block + 1}[{i + 1}]" for block, size in enumerate(sizes) for i in range(size)]
        else:
            new += [f"output_{i + 1}" for i in range(len(outputs))]
    new += [column for column in _needed(row) if column not in layout.bookkeeping]
    place = layout.bookkeeping.get(VERSION_COLUMN, len(header))
    last = [column for column in new if column == "ending"]
    return [*header[:place], *new[: len(new) - len(last)], *header[place:], *last]


def _row_line(row: Row, layout: Layout, ending: str = "") -> str:
    cells = [""] * len(layout.header)
    fun, residuals, outputs, _ = row.value
    groups = (layout.variables, row.x), (layout.residuals, residuals), (layout.outputs, outputs)
    cells[layout.value] = repr(float(fun)).replace(".", layout.decimal)
    for columns, values in groups:
        if values is not None:
            for column, value in zip(columns, values.tolist(), strict=True):
                cells[column] = repr(value).replace(".", layout.decimal)
    for name, entry in zip(BOOKKEEPING, (row.run, row.settings, row.asked, row.source, VERSION, ending), strict=True):
        if name in layout.bookkeeping and entry is not None:
            cells[layout.bookkeeping[name]] = str(entry)
    return _csv_line(cells, layout.delimiter, layout.newline)


def _csv_line(cells: list[str], delimiter: str, newline: str) -> str:
    text = io.StringIO()
    # Empty cells between spaces would vanish, unless they are quoted.
    quoting: int = csv.QUOTE_ALL if delimiter == " " else csv.QUOTE_MINIMAL
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerow(cells)  # type: ignore[arg-type]
    return text.getvalue()[:-2] + newline
