"""Finds the header of a table of evaluations, and what each column holds."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from itertools import islice, takewhile
from typing import TYPE_CHECKING, NamedTuple

from .._input.checks import InputError, shown
from .cells import cells_of, key
from .numerals import is_word

if TYPE_CHECKING:
    from collections.abc import Iterable, Mapping, Sequence

VERSION_COLUMN = "journal_version"

#: The journal's own columns, in their order. Those from the version on are written last.
BOOKKEEPING = ("violation", "run", "settings", "asked", "source", "reason", "begins", VERSION_COLUMN, "ending")
#: A variable in an older journal may have one of these names, so they count only after f.
LATER_COLUMNS = ("violation", "reason", "begins")

_VALUE_NAMES = ("f", "fun", "f(x)", "fx", "fval", "objective", "loss", "cost", "value", "objfn", "responsefn1")
_VARIABLE = re.compile(r"x[\[(]?(\d+)[\])]?")
_OUTPUT = re.compile(r"(residual|output)(\d+)(?:\[(\d+)\])?")
_ROW_LABEL = re.compile(
    r"|#|index|nfev|eval|evaluation|iteration|number|trial|trial(id|number)|unnamed:\d+|run|%?evalid"
)
_OPTUNA_PREFIX = "params_"


class Wanted(NamedTuple):
    """The names that a run gives to its variables and to its first outputs, if any."""

    variables: Sequence[str] = ()
    outputs: Sequence[str] = ()
    #: Of each variable that is a category, by its place.
    labels: Mapping[int, Sequence[str]] = {}
    #: -1 if the file has minus the value that is minimised.
    sign: int = 1


@dataclass
class Layout:
    """How a file is written. Columns are numbered from zero."""

    header: list[str]
    value: int
    variables: list[int] = field(default_factory=list)
    #: Whether the variables are only those columns that are nothing else, so that some may hold text.
    is_guess: bool = False
    residuals: list[int] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)
    #: How many of them, at the front, have names.
    named_outputs: int = 0
    #: In Optuna's export, the column that says whether a trial was finished.
    state: int | None = None
    #: How many outputs each constraint has, if they are headed output_1[1], output_1[2], output_2[1], ...
    sizes: tuple[int, ...] | None = None
    bookkeeping: dict[str, int] = field(default_factory=dict)
    delimiter: str = ","
    decimal: str = "."
    newline: str = "\n"
    encoding: str = "utf-8"

    def names(self) -> tuple[str, ...] | None:
        """None if the variables are only numbered."""
        names = tuple(name_in(self.header[column].removeprefix(_OPTUNA_PREFIX)) for column in self.variables)
        return None if _numbered([key(name) for name in names], range(len(names))) == [*range(len(names))] else names

    def output_names(self) -> tuple[str, ...] | None:
        return tuple(name_in(self.header[column]) for column in self.outputs[: self.named_outputs]) or None


def heading(name: str) -> str:
    """An apostrophe keeps a spreadsheet from taking the name for a formula or a number, and this
    module from taking it for one of the journal's own columns."""
    is_plain = re.fullmatch(r"[^\W\d](.*\S)?", name) and not _OUTPUT.fullmatch(key(name))
    is_taken = name in ("f", *BOOKKEEPING) or name.startswith(_OPTUNA_PREFIX) or key(name).startswith("unnamed:")
    return name if is_plain and not is_taken else f"'{name}"


def headings(names: Sequence[str]) -> list[str]:
    """Names such as x2, x1 would be read back in the order of their numbers."""
    order = _numbered([key(name) for name in names], range(len(names))) or []
    return [heading(name) if order == sorted(order) else f"'{name}" for name in names]


def label_cell(label: str) -> str:
    """A category's, so that neither a spreadsheet nor this module takes it for a number, a formula or a gap."""
    return heading(label) if is_word(label) else f"'{label}"


def name_in(cell: str) -> str:
    return cell[1:] if cell.startswith("'") else cell.strip()


def find_header(lines: Iterable[str], name: str, wanted: Wanted) -> tuple[int, Layout]:
    """A title or a note may look like a header. The last that is as wide as the numbers is taken. A journal's
    own header ends the search, since a row of its labels may look like one too."""
    found: list[tuple[int, str, list[str], str]] = []
    first = ""
    for index, line in enumerate(islice(lines, 100)):
        first = first or line
        if found and re.match(r"""[\s,;|"'+-]*[\d.]""", line):
            found.sort(key=lambda header: len(header[2]) == len(cells_of(line, header[1])))
            break
        for delimiter in ",;\t| ":
            keys = list(map(key, cells := cells_of(line, delimiter)))
            if any(name in keys for name in _VALUE_NAMES) and sum(bool(cell.strip()) for cell in cells) > 1:
                found.append((index, delimiter, cells, line))
                break
        if found and key(VERSION_COLUMN) in map(key, found[-1][2]):
            break
    if not found:
        raise InputError(
            f"{name}, line 1: no header names the values; put one such as 'x1,x2,f' above the numbers "
            f"(the file starts with {shown(first.strip())})"
        )
    index, delimiter, cells, line = found[-1]
    layout = read_header(cells, wanted, f"{name}, line {index + 1}")
    layout.delimiter = delimiter
    layout.newline = line[len(line.rstrip("\r\n")) :] or "\n"
    return index, layout


def read_header(cells: list[str], wanted: Wanted, where: str) -> Layout:
    """The variables are the columns with the `wanted` names, if it has them all."""
    keys, names = list(map(key, cells)), list(map(name_in, cells))
    is_journal = key(VERSION_COLUMN) in keys
    named, labelled = (columns_by_name(cells, names, group) for group in wanted[:2])
    left = sorted({*range(len(cells))} - {*named, *labelled})

    def find(name: str, after: int = -1) -> int | None:
        sought = key(name)
        matches = [column for column in left if keys[column] == sought and column > after]
        exact = [column for column in matches if cells[column] == name]
        if len(matches) > 1 and not (is_journal and len(exact) == 1):
            raise InputError(f"{where}: two columns are called {key(name)!r}; rename or delete one")
        return next(iter(exact or matches), None)

    value = next((column for name in _VALUE_NAMES if (column := find(name)) is not None), None)
    if value is None:
        raise InputError(f"{where}: every column that could hold the values is a variable; add one called 'f'")
    layout = Layout(cells, value)
    if is_journal:
        found = {name: find(name, value if name in LATER_COLUMNS else -1) for name in BOOKKEEPING}
        layout.bookkeeping = {name: column for name, column in found.items() if column is not None}
    elif any(cell.startswith(_OPTUNA_PREFIX) for cell in cells):
        layout.state = find("state")
    left = sorted({*left} - {value, *layout.bookkeeping.values()})
    outputs = sorted(
        (m[1], (int(m[2]), int(m[3] or 0)), column) for column in left if (m := _OUTPUT.fullmatch(keys[column]))
    )
    layout.residuals = [column for kind, _, column in outputs if kind == "residual"]
    taken = {column for _, _, column in outputs}
    if not labelled and "violation" in layout.bookkeeping:  # which follows the outputs
        before = range(layout.bookkeeping["violation"] - 1, value, -1)
        labelled = sorted({*takewhile({*left}.__contains__, before)} - taken)
    layout.outputs = labelled + [column for kind, _, column in outputs if kind == "output"]
    layout.named_outputs = len(labelled)
    if blocks := [block for kind, (block, place), _ in outputs if kind == "output" and place]:
        blocks = [1] * len(labelled) + blocks
        layout.sizes = tuple(blocks.count(block + 1) for block in range(min(blocks[-1], 10_000)))
    taken |= {*labelled}
    if named:
        layout.variables = named
    else:
        _guess_variables(layout, keys, [column for column in left if column not in taken], where)
    return layout


def columns_by_name(cells: list[str], names: list[str], wanted: Sequence[str]) -> list[int]:
    """As a journal heads them, or else as a person would. Empty unless each has its own column."""
    keys = list(map(key, names))
    columns = []
    for name in wanted:
        tries = [(cells, heading(name)), (names, name), (names, _OPTUNA_PREFIX + name), (keys, key(name))]
        columns.append(next((found.index(form) for found, form in tries if found.count(form) == 1), -1))
    return columns if -1 not in columns and len(set(columns)) == len(columns) else []


def _numbered(keys: Sequence[str], columns: Sequence[int]) -> list[int] | None:
    """The columns x1, x2, ... or x0, x1, ... in order. None if there is a gap."""
    found = sorted((int(match[1]), column) for column in columns if (match := _VARIABLE.fullmatch(keys[column])))
    is_whole = [number - min(found[0][0], 1) for number, _ in found] == [*range(len(found))]
    return [column for _, column in found] if is_whole else None


def _guess_variables(layout: Layout, keys: list[str], columns: list[int], where: str) -> None:
    keys = [each or cell.strip() for each, cell in zip(keys, layout.header, strict=True)]  # which keeps "_" a name
    leading = [c for c in columns if c < layout.value and not re.fullmatch(r"|unnamed:\d+", keys[c])]
    if "settings" in layout.bookkeeping and leading:
        numbered = _numbered(keys, leading)
        layout.variables = numbered if numbered and len(numbered) == len(leading) else leading
        return
    numbered = _numbered(keys, columns)
    marked = [column for column in columns if layout.header[column].startswith(_OPTUNA_PREFIX)]
    layout.is_guess = not (numbered or marked)
    layout.variables = numbered or marked or [column for column in columns if not _ROW_LABEL.fullmatch(keys[column])]
    for column in layout.variables:
        if keys.count(keys[column]) > 1:
            raise InputError(f"{where}: two columns are called {keys[column]!r}; rename or delete one")
    if numbered is None or not layout.variables:
        raise InputError(f"{where}: the header lacks a variable; number the columns x1, x2, ... with no gap")
