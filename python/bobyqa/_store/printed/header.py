"""A line that holds the heading which is sought, and the field of a row that belongs to that heading."""

from __future__ import annotations

import re
from typing import NamedTuple

from ..._input.checks import shown
from ..cells import columns_headed
from ..numerals import is_text
from .column import Place
from .lines import (
    Fields,
    delimiter_of,
    has_run_together,
    is_numeric,
    is_warning,
    spans_of,
    split,
    uncommented,
    without_brackets,
)

#: A heading between spaces, with any unit; and one that may hold single spaces.
_WORD = re.compile(r""""[^"]*"|'[^']*'|\S+(?: (?:\([^()]*\)|\[[^\[\]]*\]))?""")
_PHRASE = re.compile(r"\S+(?: \S+)*")
#: Grace's files name each column after the first on a line of its own.
_LEGEND = re.compile(r'@\s*s(\d{1,4})\s+legend\s+"(.*)"')
_NOT_A_HEADER = re.compile(r"^\s*@|=\s*[+-]?\.?\d")

Span = tuple[int, int]


class _Reading(NamedTuple):
    """One way to split a header."""

    spans: list[Span]
    #: The indices of the headings that match.
    matches: list[int]
    #: Whether brackets hold the names of a vector's components, and not a unit.
    has_vectors: bool = False


class Header(NamedTuple):
    text: str
    name: str
    delimiter: str
    readings: list[_Reading]
    #: For a legend, which has no readings: the index of the column that it names.
    field: int | None = None

    @classmethod
    def of(cls, line: str, name: str) -> Header | None:
        """None unless the line could be a header with this heading."""
        if (legend := _LEGEND.match(line)) and columns_headed([legend[2]], name):
            return cls(line, name, " ", [], int(legend[1]) + 1)
        if _NOT_A_HEADER.search(re.sub(r"\([^()]*\)", "", line)) and "=" not in name:
            return None
        text = uncommented(line)
        for delimiter in ";|\t,":
            cells = split(text, delimiter)
            if len(cells) > 1 and (matches := columns_headed(cells, name)) and not is_numeric(cells):
                return cls(text, name, delimiter, [_Reading([(0, 0)] * len(cells), matches)])
        readings = []
        for pattern, own in (_WORD, text), (_PHRASE, text), (_WORD, without_brackets(text)):
            found = list(pattern.finditer(own))
            if matches := columns_headed([each[0].strip("\"'") for each in found], name):
                readings.append(_Reading([each.span() for each in found], matches, own != text))
        return cls(text, name, " ", readings) if readings and not is_numeric(text.split()) else None

    @property
    def widths(self) -> set[int]:
        return {len(reading.spans) for reading in self.readings}

    @property
    def is_message(self) -> bool:
        """Whether it reads as a sentence that only mentions the heading."""
        is_spaced = self.delimiter != " " or "  " in self.text.strip()
        return not is_spaced and (_is_sentence(self.text) or (is_warning(self.text) and len(self.text.split()) > 4))

    def place(self, fields: Fields) -> tuple[Place, bool]:
        """The heading's place in a row, and whether it holds for any row of that form. It does not if fixed columns
        may have an empty cell, since the form does not show which one is empty."""
        if self.field is not None:
            return Place(fields, self.field), True
        readings = [each for each in self.readings if fields.has_vectors or not each.has_vectors]
        if any(len(reading.matches) > 1 for reading in readings):
            return Place(fields, 0, "two columns have that heading; give the column's number"), True
        width = len(fields.cells)
        while width > max(self.widths) and not fields.cells[width - 1]:
            width -= 1
        has_spare = self.delimiter != " " and not split(self.text, self.delimiter)[-1]
        found = {each.matches[0] for each in readings if len(each.spans) in (width, width + has_spare)}
        is_general = True
        if self.delimiter == fields.delimiter == " " and _is_padded(self.text) and _is_padded(fields.text):
            readings += self._cut_at_edges(fields)
            layouts = [(each, over) for each in readings if (over := _headings_over(each.spans, fields))]
            aligned = {i for each, over in layouts for i, own in enumerate(over) if own == each.matches}
            is_full = any(len({k for own in over for k in own}) == len(each.spans) for each, over in layouts)
            found, is_general = aligned or found, is_full if aligned else bool(found)
        if len(found) == 1 and (index := found.pop()) < width:
            return Place(fields, index), is_general
        doubt = f"its {width} fields do not fit the header {shown(self.text.strip())}"
        return Place(fields, 0, f"{doubt}; print each field, with a separator between them"), is_general

    def _cut_at_edges(self, fields: Fields) -> list[_Reading]:
        """Headings that fill their columns have only one space between them, so the row must show where they end."""
        ends, words = [end for _, end in spans_of(fields.text)], {end for _, end in spans_of(self.text)}
        if not {*ends} <= words or ends[-1] != max(words):
            return []
        cells = [self.text[start:end].strip() for start, end in zip([0, *ends], ends, strict=False)]
        spans, matches = (
            [(end - len(cell), end) for cell, end in zip(cells, ends, strict=True)],
            columns_headed(cells, self.name),
        )
        return [_Reading(spans, matches)] if len(matches) == 1 else []


def _is_padded(text: str) -> bool:
    return "  " in text and "\t" not in text


def _is_sentence(text: str) -> bool:
    return bool(re.search(r":(\s|$)|[.!]\s*$|=", text))


def _headings_over(headings: list[Span], fields: Fields) -> list[list[int]]:
    """In fixed columns: the headings that stand over each field. It is empty unless every field shares the same edge,
    left or right, with its heading. The first field may be an index that has none."""
    spans = spans_of(fields.text)
    over, first = [], 0
    for left, right in spans:
        while first < len(headings) and headings[first][1] <= left:
            first += 1
        last = first
        while last < len(headings) and headings[last][0] < right:
            last += 1
        over.append([*range(first, last)])
    pairs = [(span, headings[k]) for span, own in zip(spans, over, strict=True) for k in own]
    shares_edge = any(all(span[side] == heading[side] for span, heading in pairs) for side in (0, 1))
    return over if shares_edge and all(over[1:]) and not has_run_together(fields.cells) else []


def stands_over(line: str, fields: Fields) -> bool:
    """Whether the line's words are lined up with the row's fields, as only a header's are."""
    text, edges = uncommented(line), spans_of(fields.text)
    words = [each.span() for each in _WORD.finditer(text)]
    is_lined_up = any({edge[side] for edge in edges} <= {word[side] for word in words} for side in (0, 1))
    return is_lined_up and len(edges) > 1 and _is_padded(text.strip())


def may_head(line: str, fields: Fields) -> bool:
    """Whether the line could be the header of such rows. One with a number, such as "Block 2", is a title."""
    text = uncommented(line)
    counts = {len(split(text, delimiter_of(text, " "))), len(_WORD.findall(text)), len(_PHRASE.findall(text))}
    is_prose = _is_sentence(text) or not all(map(is_text, text.split()))
    return (len(fields.cells) in counts and not is_prose) or stands_over(line, fields)


def gives_units(line: str) -> bool:
    return all(word[0] in "([" or word == "-" for word in re.split(r"[\s,;|]+", uncommented(line)) if word)
