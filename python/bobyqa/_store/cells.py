"""Lines as cells, and cells as headings. Journals, data and the output of programs are all split and matched here."""

from __future__ import annotations

import csv
import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator, Sequence

#: After a name, as in "height (m)", "height [m]" or "height / m".
_UNIT = re.compile(r"(?<=\S)(\s*(\([^()]*\)|\[[^\[\]]*\])|\s+/\s*\S+)\s*$")


def records(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def cells_of(line: str, delimiter: str) -> list[str]:
    try:
        return next(records([line.strip("\r\n\0").lstrip("#")], delimiter), [])
    except csv.Error:  # one huge cell, or binary data
        return []


def key(cell: str) -> str:
    return re.sub(r"[\s_]", "", cell).lower()


def without_unit(cell: str) -> str:
    return _UNIT.sub("", cell)


def columns_headed(cells: Sequence[str], name: str) -> list[int]:
    """Those that match best: as they are written, in any case and spacing, or without their units."""
    for form in (str.strip, key):
        for shorten in (str, without_unit):
            if found := [i for i, cell in enumerate(cells) if form(shorten(cell)) == form(name) != ""]:
                return found
    return []
