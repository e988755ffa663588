"""Finds a table in what a program printed, which may be a log with titles, messages and other tables round it."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, NamedTuple

from .._input.checks import shown
from .cells import cells_of, columns_headed
from .numerals import is_numeral, is_text

if TYPE_CHECKING:
    from collections.abc import Iterator

_COMMENT = re.compile(r"^\s*(#+(?![A-Z/]+[!?]?([,;\t]|$))|%+|!+|//+)")
_RULE = re.compile(r"[\s,;=_+|:~#\u2500-\u257f-]*|\s*\*{20,}\s*")
#: A heading between spaces, with any unit; and one that may hold single spaces.
_WORD = re.compile(r""""[^"]*"|'[^']*'|\S+(?: (?:\([^()]*\)|\[[^\[\]]*\]))?""")
_PHRASE = re.compile(r"\S+(?: \S+)*")
#: Fields that touch, or stars that may fill several.
_RUN_TOGETHER = re.compile(r"\*|\d*\.\d+([de][+-]?\d+)?[+-]\d|\d*\.\d*([de][+-]?\d+)?\.\d", re.IGNORECASE)


class Cell(NamedTuple):
    line: int
    text: str
    delimiter: str
    #: Why it cannot be believed, if it cannot.
    doubt: str = ""


class _Line(NamedTuple):
    number: int
    text: str
    is_comment: bool


class _Header(NamedTuple):
    text: str
    delimiter: str
    #: The ways to split it: for each, the spans of its headings, and the places of those that are sought.
    readings: list[tuple[list[tuple[int, int]], list[int]]]


def column_cells(text: str, column: int | str) -> list[Cell]:
    """Those under a heading, or in a column that counts from 1: one for each row."""
    lines = list(_lines(text))
    if isinstance(column, int):
        return _by_number(lines, column)
    cells: list[Cell] = []
    starts = [(i, header) for i, line in enumerate(lines) if (header := _header(line.text, column))]
    ends = [start for start, _ in starts[1:]] + [len(lines)]
    for (start, header), end in zip(starts, ends, strict=False):
        cells += _under(header, lines[start + 1 : end])
    return cells


def _lines(text: str) -> Iterator[_Line]:
    """A comment mark becomes spaces, so that the columns keep their places."""
    for number, line in enumerate(text.split("\n"), 1):
        bare = _COMMENT.sub(lambda mark: " " * len(mark[0]), re.sub("[\u2502\u2503]", "|", line).replace("\f", ""))
        if not bare.strip() or not _RULE.fullmatch(bare):
            yield _Line(number, bare, bool(_COMMENT.match(line)))


def _split(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [word.strip("\"'") for word in re.findall(r'"[^"]*"|\S+', text)]
    return [cell.strip() for cell in cells_of(re.sub(r"^\s*\|(.*)\|\s*$", r"\1", text), delimiter)]


def _header(text: str, name: str) -> _Header | None:
    if re.search(r"=\s*[+-]?\.?\d", re.sub(r"\(.*?\)", "", text)) and "=" not in name:
        return None
    for delimiter in ";|\t,":
        cells = _split(text, delimiter)
        if len(cells) > 1 and (places := columns_headed(cells, name)) and not _is_row(cells):
            return _Header(text, delimiter, [([(0, 0)] * len(cells), places)])
    readings = []
    for pattern in (_WORD, _PHRASE):
        matches = list(pattern.finditer(text))
        if places := columns_headed([match[0].strip("\"'") for match in matches], name):
            readings.append(([match.span() for match in matches], places))
    return _Header(text, " ", readings) if readings and not _is_row(text.split()) else None


def _delimiter(text: str, preferred: str) -> str:
    """A program may write its header with one separator, and its rows with another."""
    if preferred in ",\t" and preferred in text.strip(" "):
        return preferred
    for delimiter in ";|":
        if delimiter in text:
            return delimiter
    is_listed = re.search(r",\s|\s,|^,|,$", text) or ("," in text and len(text.split()) == 1 and is_text(text))
    return "," if is_listed else " "


def _is_row(cells: list[str], words_allowed: int = 0) -> bool:
    """Whether it has more numbers than words. If it has as many, it must begin with one."""
    numerals = sum(bool(cell) and is_numeral(cell) and not cell.isalpha() for cell in cells)
    words = sum(not is_numeral(cell) for cell in cells) - words_allowed
    has_only_gaps = any(cells) and words < 1 and all(is_numeral(cell) for cell in cells[words_allowed:])
    return has_only_gaps or numerals > max(words, 0) or (numerals == words > 0 and is_numeral(cells[0]))


def _under(header: _Header, lines: list[_Line]) -> Iterator[Cell]:
    """Up to the next table."""
    widths, between, labels, first = {len(spans) for spans, _ in header.readings}, list[_Line](), 0, list[str]()
    for line in lines:
        delimiter = _delimiter(line.text, header.delimiter)
        cells = _split(line.text, delimiter)
        is_listed = delimiter == header.delimiter != " " and len(cells) in widths and any(map(is_numeral, cells))
        is_first = not first and len(cells) in widths and not between and not all(map(is_text, cells))
        if line.is_comment or not (is_listed or is_first or _is_row(cells, labels)):
            between.append(line)
            continue
        cell = _cell(header, line, cells, delimiter)
        notes = [each for each in between if each.text.strip()]
        if notes and (not first and _may_head(notes[-1], len(cells)) and not _gives_units(notes[-1])):
            return  # the header was a title, and this table has its own
        if notes and first:
            is_apart, is_alike = len(notes) < len(between), len(cells) == len(first)
            if _may_head(notes[-1], len(cells)) and (is_apart or not is_alike):
                return
            if is_apart and not is_alike:
                return
            if _may_head(notes[-1], len(cells)) or (is_apart and not all(note.is_comment for note in notes)):
                yield cell._replace(doubt=f"line {notes[-1].number} may begin another table; give a pattern instead")
                return
        if not first and not cell.doubt:
            first, labels = cells, sum(not is_numeral(each) for each in cells)
        between = []
        yield cell


def _may_head(line: _Line, width: int) -> bool:
    """Whether it could be the header of rows this wide. A message has a colon or a full stop."""
    delimiter = _delimiter(line.text, " ")
    counts = {len(_split(line.text, delimiter)), len(_WORD.findall(line.text)), len(_PHRASE.findall(line.text))}
    return width in counts and not re.search(r":(\s|$)|[.!]\s*$|=", line.text)


def _gives_units(line: _Line) -> bool:
    return all(word[0] in "([" or word == "-" for word in re.split(r"[\s,;|]+", line.text) if word)


def _cell(header: _Header, line: _Line, cells: list[str], delimiter: str) -> Cell:
    while len(cells) > max(len(spans) for spans, _ in header.readings) and not cells[-1]:
        cells = cells[:-1]
    found, is_doubled = set[int](), False
    for spans, places in header.readings:
        is_doubled |= len(places) > 1
        has_spare = header.delimiter != " " and not _split(header.text, header.delimiter)[-1]
        if len(cells) == len(spans) or (has_spare and len(cells) == len(spans) - 1):
            found.add(places[0])
    is_spaced = all("  " in text and "\t" not in text for text in (header.text, line.text))
    if header.delimiter == delimiter == " " and is_spaced:
        aligned = {place for spans, places in header.readings for place in _beneath(spans, places[0], line.text)}
        found = aligned or found
    if is_doubled:
        return Cell(line.number, "", delimiter, "two columns have that heading; give the column's number")
    if len(found) != 1:
        doubt = f"its {len(cells)} fields do not fit the header {shown(header.text.strip())}"
        return Cell(line.number, "", delimiter, f"{doubt}; print each field, with a separator between them")
    return Cell(line.number, cells[found.pop()], delimiter)


def _beneath(spans: list[tuple[int, int]], place: int, text: str) -> list[int]:
    """In fixed columns: the field that stands under this heading and no other, and shares an edge with it."""
    fields = [match.span() for match in re.finditer(r'"[^"]*"|\S+', text)]
    over = [[k for k, (start, end) in enumerate(spans) if start < right and left < end] for left, right in fields]
    pairs = [(field, spans[k]) for field, ks in zip(fields, over, strict=True) for k in ks]
    is_whole = not any(
        _RUN_TOGETHER.match(text[left:right].lstrip("+-")) for left, right in fields if is_text(text[left:right])
    )
    is_aligned = (
        is_whole and all(over[1:]) and any(all(field[side] == span[side] for field, span in pairs) for side in (0, 1))
    )
    return [i for i, ks in enumerate(over) if is_aligned and ks == [place]]


def _by_number(lines: list[_Line], column: int) -> list[Cell]:
    """All the rows must be as wide as each other, once one has reached this column."""
    numeric = [line.text for line in lines if not line.is_comment and re.match(r"""[\s"+-]*\.?\d""", line.text)]
    is_listed = any(_delimiter(text, " ") == "," for text in numeric) or (
        column > 1 and all(len(t.split()) == 1 for t in numeric)
    )
    is_tabbed = bool(numeric) and all("\t" in text and " " not in text.strip() for text in numeric)
    cells, width = list[Cell](), 0
    for line in lines:
        delimiter = _delimiter(line.text, "," if is_listed and ";" not in line.text else "\t" if is_tabbed else " ")
        fields, doubt = _split(line.text, delimiter), ""
        is_labelled = len(fields) == width and not is_text(fields[0]) and not is_text(fields[column - 1])
        if line.is_comment or not (is_labelled or _is_row(fields)) or (not width and len(fields) < column):
            continue
        if not (width or fields[0]):  # as pandas heads its numbered columns
            continue
        width = width or len(fields)
        if len(fields) != width:
            doubt = f"it has {len(fields)} fields, but the rows above have {width}; give a heading or a pattern instead"
        elif delimiter == " " and any(_RUN_TOGETHER.match(each.lstrip("+-")) for each in fields[: column - 1]):
            doubt = "some of its fields may have run together; print a separator between them"
        elif width == 1 and "," in fields[0]:
            doubt = f"{fields[0]} could be one number or two; print a decimal point"
        cells.append(Cell(line.number, "" if doubt else fields[column - 1], delimiter, doubt))
    return cells
