"""The file that receives each evaluation as it is made. docs/journal.md describes its format."""

from __future__ import annotations

import csv
import io
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice
from math import inf, isfinite
from typing import TYPE_CHECKING

import numpy as np

from .._input.checks import InputError
from .cells import cells_of, key
from .header import (
    BOOKKEEPING,
    VERSION_COLUMN,
    Layout,
    Wanted,
    heading,
    headings,
    label_cell,
    read_header,
)
from .locked_file import LockedFile
from .rows import OUTAGE, VOID, Ending, Row, write_ending, write_fields
from .table import VERSION, Sheet, Table, file_name, find_sheet, parse_table
from .text import Text, decoded

if TYPE_CHECKING:
    from collections.abc import Iterator, Mapping, Sequence

    from .._types import Path

#: Every row reaches the operating system at once. Rows are also forced to the disk as soon as they have cost
#: this many seconds between them: a power cut then loses only evaluations that are quick to repeat.
SECONDS_AT_RISK = 0.2
LONGEST_REASON = 1000


class Journal:
    """Open, locked and read. The file is not changed until the first row is appended."""

    def __init__(self, path: Path, n: int, wanted: Wanted) -> None:
        self.name = file_name("journal", path)
        self._is_named = bool(wanted.variables)
        self._variables = wanted.variables or tuple(f"x{i + 1}" for i in range(n))
        self._wanted = wanted._replace(variables=self._variables)
        self._at_risk: float | None = None  # seconds; None if every row is on the disk
        self._file = LockedFile(self.name)
        try:
            self.rows, self.ending = self._read()
        except BaseException:
            self._file.close()
            raise

    def _text(self) -> Text:
        data = self._file.read()
        start = _csv_line([*headings(self._variables), "f"], ",", "").encode()
        if b"\n" not in data and b"\r" not in data and start.startswith(data[: len(start)].rstrip(b"\0")):
            data = b""  # a crash cut the header short
        return decoded(data, f"journal {self.name}")

    def _read(self) -> tuple[list[Row], Ending | None]:
        self._layout: Layout | None = None
        self._size, self._prefix, self._labels = 0, "", self._wanted.labels
        self._last: tuple[int, Row] | None = None  # the row last written here, and where it starts
        table = parse_table(self._text(), f"journal {self.name}", self._wanted)
        if table is None:
            return [], None
        self._check(table)
        self._layout = layout = table.sheet.layout
        self._size, self._labels = table.sheet.text.size(), table.history.labels
        if last := table.sheet.text.last_line():
            missing = len(layout.header) - len(cells_of(last, layout.delimiter))
            self._prefix = layout.delimiter * missing + layout.newline
        history, values, ending, counts = table.history, table.values(self._wanted.sign), table.ending(), table.counts
        sources = table.sources | dict.fromkeys(table.outage(), OUTAGE) | dict.fromkeys(range(table.first_valid), VOID)
        del table  # and with it the text
        blank = np.full(len(history.fun), np.nan)
        run, settings, asked = (
            [int(count) if isfinite(count) else None for count in counts.get(column, blank).tolist()]
            for column in ("run", "settings", "asked")
        )
        columns = history.x, values, [r or 0 for r in run], settings, asked
        return list(map(Row, *columns, (sources.get(row, "").lower() for row in range(len(run))))), ending

    def _check(self, table: Table) -> None:
        history, layout, n = table.history, table.sheet.layout, len(self._variables)
        others = {*read_header(layout.header, Wanted(), self.name).variables} - {*layout.variables}
        found = history.x.shape[1] + sum(map(table.sheet.holds_numbers, others))
        if found != n:
            raise InputError(f"journal {self.name} has {found} variables but x0 has {n}; use another file")
        if not layout.bookkeeping.keys() >= {"run", VERSION_COLUMN}:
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
        theirs, wanted = history.output_names, self._wanted.outputs
        if theirs and wanted and [*map(key, theirs)] != [*map(key, wanted)]:
            raise InputError(
                f"journal {self.name} has the outputs {list(theirs)} but output_bounds has {list(wanted)}; "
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
                self._put(offset, _row_line(row, self._layout, self._labels, self._wanted.sign, write_ending(ending)))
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
            header = _widened(Layout([*headings(self._variables), "f"], 0), row, self._wanted)
            self._layout, self._prefix = read_header(header, self._wanted, self.name), _csv_line(header, ",", "\n")
        elif not _has_room(self._layout, row) or not self._can_encode_labels():
            self._widen(row)
        offset = self._size + len(self._prefix.encode(self._layout.encoding))
        self._put(self._size, self._prefix + _row_line(row, self._layout, self._labels, self._wanted.sign))
        self._prefix, self._last = "", (offset, row)

    def _can_encode_labels(self) -> bool:
        text, encoding = "".join(map("".join, self._labels.values())), self._layout.encoding  # type: ignore[union-attr]
        return text.encode(encoding, "replace").decode(encoding) == text

    def _put(self, offset: int, text: str) -> None:
        data = text.encode(self._layout.encoding if self._layout else "utf-8")
        self._file.write(offset, data)
        self._size = offset + len(data)

    def _widen(self, row: Row) -> None:
        """Writes the file again with the columns that this row needs. Every cell and comment is kept."""
        sheet, old = find_sheet(self._text(), self.name, self._wanted), self._layout
        if sheet is None or old is None:  # a pipe, which cannot be read back
            return
        new = read_header(_widened(old, row, self._wanted), self._wanted, self.name)
        new = replace(new, delimiter=old.delimiter, decimal=old.decimal, newline=old.newline)
        new.encoding = old.encoding if self._can_encode_labels() else "utf-8"
        self._size = self._file.replace(line.encode(new.encoding) for line in _with_columns(sheet, new))
        self._layout, self._prefix = new, ""


def _with_columns(sheet: Sheet, new: Layout) -> Iterator[str]:
    """Those that are new lie together before the version, or last."""
    old, lines, done = sheet.layout, sheet.text.lines(), sheet.header_line + 1
    place, added = old.bookkeeping[VERSION_COLUMN], new.bookkeeping[VERSION_COLUMN] - old.bookkeeping[VERSION_COLUMN]
    last = [""] * (len(new.header) - len(old.header) - added)
    yield sheet.text.mark()
    yield from list(islice(lines, done))[:-1]
    yield _csv_line(new.header, new.delimiter, new.newline)
    for span, cells in sheet.rows():
        yield from list(islice(lines, span.stop - done))[: span.start - done]
        yield _csv_line([*cells[:place], *[""] * added, *cells[place:], *last], new.delimiter, new.newline)
        done = span.stop
    yield from (line if line.endswith(("\r", "\n")) else line + new.newline for line in lines)


def _needed(row: Row) -> list[str]:
    optional = {"asked": row.asked is not None, "source": bool(row.source)}
    optional |= {"violation": row.violation is not None, "reason": bool(row.value.reason), "begins": bool(row.begins)}
    return [column for column in BOOKKEEPING if optional.get(column, True)]


def _has_room(layout: Layout, row: Row) -> bool:
    return (
        layout.bookkeeping.keys() >= {*_needed(row)}
        and (row.value.residuals is None or row.value.residuals.size <= len(layout.residuals))
        and (row.value.outputs is None or not row.value.outputs.size or bool(layout.outputs))
    )


def _widened(layout: Layout, row: Row, wanted: Wanted) -> list[str]:
    """New columns go before the version, which closes the numbers of a row; `ending` goes after it."""
    header, (_, residuals, outputs, sizes, _) = layout.header, row.value
    new = [f"residual_{i + 1}" for i in range(len(layout.residuals), 0 if residuals is None else len(residuals))]
    if outputs is not None and not layout.outputs:
        if sizes and len(sizes) > 1 and set(sizes) != {1}:
            numbered = [f"output_{block + 1}[{i + 1}]" for block, size in enumerate(sizes) for i in range(size)]
        else:
            numbered = [f"output_{i + 1}" for i in range(len(outputs))]
        new += [*map(heading, wanted.outputs), *numbered[len(wanted.outputs) :]]
    new += [column for column in _needed(row) if column not in layout.bookkeeping]
    place = layout.bookkeeping.get(VERSION_COLUMN, len(header))
    last = [column for column in new if column == "ending"]
    return [*header[:place], *new[: len(new) - len(last)], *header[place:], *last]


def _row_line(row: Row, layout: Layout, labels: Mapping[int, Sequence[str]], sign: int, ending: str = "") -> str:
    cells = [""] * len(layout.header)
    fun, residuals, outputs, _, reason = row.value
    groups = (layout.variables, row.x), (layout.residuals, residuals), (layout.outputs, outputs)
    cells[layout.value] = repr(sign * float(fun)).replace(".", layout.decimal)
    for columns, values in groups:
        if values is not None:
            for column, text in zip(columns, map(repr, values.tolist()), strict=columns is not layout.residuals):
                cells[column] = text.replace(".", layout.decimal)
    for place, own in labels.items():
        cells[layout.variables[place]] = label_cell(own[int(row.x[place])])
    violation = None if row.violation is None else repr(row.violation).replace(".", layout.decimal)
    reason = reason and heading(" ".join(reason.split())[:LONGEST_REASON].encode("ascii", "backslashreplace").decode())
    entries = (
        violation,
        row.run,
        row.settings,
        row.asked,
        row.source,
        reason,
        row.begins and write_fields(row.begins),
        VERSION,
        ending,
    )
    for name, entry in zip(BOOKKEEPING, entries, strict=True):
        if name in layout.bookkeeping and entry is not None:
            cells[layout.bookkeeping[name]] = str(entry)
    return _csv_line(cells, layout.delimiter, layout.newline)


def _csv_line(cells: list[str], delimiter: str, newline: str) -> str:
    text = io.StringIO()
    # Empty cells between spaces would vanish, unless they are quoted.
    quoting: int = csv.QUOTE_ALL if delimiter == " " else csv.QUOTE_MINIMAL
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerow(cells)  # type: ignore[arg-type]
    return text.getvalue()[:-2] + newline
