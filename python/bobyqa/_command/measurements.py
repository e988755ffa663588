"""The data that a program's outputs are fitted to."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._input.checks import InputError, shown
from .._store.cells import cells_of, columns_headed, key, without_unit
from .._store.header import Layout
from .._store.numerals import UnclearNumberError, is_text, parse_numbers
from .._store.table import Sheet
from .._store.text import decoded
from .keys import read_bytes

if TYPE_CHECKING:
    from collections.abc import Collection
    from pathlib import Path

    from .._types import Array, Mask


class Series(NamedTuple):
    """A value that is missing is NaN."""

    values: Array
    sigma: Array | None
    #: The line of each in the file, and the other columns of numbers, by their headings.
    lines: list[int]
    beside: dict[str, Array]

    @property
    def kept(self) -> Mask:
        return ~np.isnan(self.values)


class Measurements(NamedTuple):
    series: dict[str, Series]
    #: The headings of the columns that are neither fitted nor errors; and the lines of rows without a number.
    others: list[str]
    skipped: list[int]


def read_measurements(path: Path, outputs: Collection[str]) -> Measurements:
    """By output. A column has its name, or else the rows have, under the headings `name` and `value`."""
    sheet = _find_sheet(path, outputs)
    keys = _keys(sheet.layout.header, outputs)
    lines, rows = [span.stop for span, _ in sheet.rows()], [cells for _, cells in sheet.rows()]
    is_datum = [len(keys) == 1 or "name" in keys or not all(map(is_text, cells)) for cells in rows]  # not units, say
    rows = [cells if is_kept else [""] * len(keys) for cells, is_kept in zip(rows, is_datum, strict=True)]
    names = [name for name in outputs if key(name) in keys]
    if not any(is_datum):
        raise InputError(f"data ({path.name}) has no rows below its header; add the measurements")
    for name in {*map(key, names), "sigma", "value"} & {each for each in keys if keys.count(each) > 1}:
        raise InputError(f"data ({path.name}) has two columns called {name!r}; rename or delete one")
    wanted = {name: (key(name), np.flatnonzero(is_datum).tolist()) for name in names}
    if not names:
        labels = [key(cells[keys.index("name")]) for cells in rows]
        for label in {*labels} - {*map(key, outputs)}:
            raise InputError(f"data ({path.name}) has the name {label!r}; add it to [outputs], or delete its row")
        wanted = {name: ("value", [i for i, each in enumerate(labels) if each == key(name)]) for name in outputs}
    sigmas = {
        own: next((k for k in (f"{own}sigma", f"sigma{own}", "sigma") if k in keys), "") for own, _ in wanted.values()
    }
    numbers = _numbers(sheet, rows, keys, [column for column in dict.fromkeys([*sigmas, *sigmas.values()]) if column])
    others = {
        cell.strip(): own
        for cell, own in zip(sheet.layout.header, keys, strict=True)
        if own not in {*numbers, "name"} and cell.strip()
    }
    beside = {}
    for heading, own in others.items():
        with suppress(InputError):
            beside[heading] = _numbers(sheet, rows, keys, [own], [*numbers])[own]
    series = {
        name: Series(
            numbers[own][places],
            numbers[sigmas[own]][places] if sigmas[own] else None,
            [lines[i] for i in places],
            {heading: column[places] for heading, column in beside.items() if np.isfinite(column).any()},
        )
        for name, (own, places) in wanted.items()
        if places
    }
    for name, (values, sigma, *_) in series.items():
        if np.isinf(values).any() or np.isnan(values).all():
            raise InputError(f"data ({path.name}) has {shown(values)} for {name}; give finite numbers")
        if sigma is not None and not ((sigma > 0) & (sigma < np.inf) | np.isnan(values)).all():
            raise InputError(f"data ({path.name}) has the sigma {shown(sigma)} for {name}; make each positive")
    if len({each.sigma is None for each in series.values()}) > 1:
        raise InputError(f"data ({path.name}) has a sigma for only some outputs; give one for each, or for none")
    return Measurements(
        series, list(others), [line for line, is_kept in zip(lines, is_datum, strict=True) if not is_kept]
    )


def _keys(header: list[str], outputs: Collection[str]) -> list[str]:
    """Without their units, unless an output's own name has those, or another column suits it better."""
    names = {place: key(name) for name in outputs for place in columns_headed(header, name)}
    others = (key(without_unit(cell)) for cell in header)
    return [names.get(i, "?" + other if other in names.values() else other) for i, other in enumerate(others)]


def _find_sheet(path: Path, outputs: Collection[str]) -> Sheet:
    """A title may name an output too, so the header is the last such line above the numbers."""
    text, found = decoded(read_bytes("data", path), str(path)), None
    for index, line in enumerate(text.lines()):
        for delimiter in ";\t,| ":
            keys = {*_keys(cells := cells_of(line, delimiter), outputs)}
            if (keys & {*map(key, outputs)} and not (found and found.layout.value)) or keys >= {"name", "value"}:
                if not all(map(is_text, cells)):
                    continue
                if len(cells) == 1:  # which shows no delimiter, so none may imply a decimal mark
                    delimiter = "\t"
                layout = Layout(cells, int(keys >= {"name", "value"}), [0], delimiter=delimiter)
                found = Sheet(f"data ({path.name})", text, layout, index)
                break
        else:
            if found and any(not is_text(cell) for cell in cells_of(line, found.layout.delimiter)):
                break
    if found is None:
        raise InputError(
            f"data ({path.name}) has no column named after an output; head the measurements with one of "
            f"{list(outputs)}, or list their heading under [outputs]"
        )
    return found


def _numbers(
    sheet: Sheet, rows: list[list[str]], keys: list[str], headings: list[str], guides: Collection[str] = ()
) -> dict[str, Array]:
    """The guides may show which mark is the decimal one."""
    headings = [*headings, *guides]
    columns = [keys.index(heading) for heading in headings]
    cells = [row[column] for row in rows for column in columns]
    try:
        values, _ = parse_numbers(lambda: iter([cells]), sheet.layout.delimiter)
    except UnclearNumberError as error:
        where, cell = sheet.locate(error.index // len(columns), columns[error.index % len(columns)])
        raise InputError(f"{where}: a cell is {shown(cell)}, {error}") from None
    return dict(zip(headings, values.reshape(-1, len(columns)).T, strict=True))
