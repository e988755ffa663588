"""Finds the rows that stand under a heading, in every table of a log that has it."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from ..cells import key
from ..numerals import is_numeral
from .column import NO_ROW, Column, Place
from .footers import in_doubt, is_footer, may_be_footer, with_doubtful_end
from .gaps import Gap
from .header import Header, gives_units, may_head, stands_over
from .lines import Fields, is_blank, is_comment, is_filler, is_numeric, spans_of, uncommented

if TYPE_CHECKING:
    from .lines import Printout

_UNUSUAL = NO_ROW - 1
_AS_ZEROS = str.maketrans("123456789", "0" * 9)
#: What a form, or the key of a heading, may leave out.
_NOT_IN_FORMS = re.compile(r"""[\d\s.+_de"'-]""")


def column_headed(printout: Printout, name: str) -> Column:
    """A line that has the name counts as a header only if rows follow it. Headers that have the name in its own case
    are preferred, since a log may echo the input that asked for the table."""
    marks = _Marks(printout)
    candidates = _candidates(printout, name, marks)
    ends = [*(start for start, _ in candidates), len(printout.lines)][1:]
    opened = [
        (start, table, row)
        for (start, table), end in zip(candidates, ends, strict=True)
        if (row := table.first_row(start, end)) is not None
    ]
    own_case = re.compile(rf"(?<!\w){re.escape(name)}(?!\w)")
    exact = {table for table in {table for _, table, _ in opened} if own_case.search(table.header.text)}
    opened = [each for each in opened if each[1] in exact] or opened
    ends, previous = [*(start for start, _, _ in opened), len(printout.lines)][1:], None
    for (start, table, row), end in zip(opened, ends, strict=True):
        table.mark_rows(row, end)
        above = marks.place(start - 1) if previous not in (None, table) else None
        if above and table.may_interrupt(above, row):
            marks.doubt(row, end, above, start)
        previous = table
    return with_doubtful_end(Column.of(printout.lines, marks.kinds, marks.places))


class _Marks:
    """The rows that have been found so far, in all the tables."""

    def __init__(self, printout: Printout) -> None:
        self.kinds, self.places = np.full(len(printout.lines), NO_ROW), list[Place]()
        self._forms = printout.forms
        #: The table that is being read has its usual forms here, as an array.
        self._usual, self._loaded = np.full(len(printout.samples), _UNUSUAL), dict[int, int]()

    def add(self, place: Place) -> int:
        self.places.append(place)
        return len(self.places) - 1

    def place(self, line: int) -> Place | None:
        return None if (kind := int(self.kinds[line])) == NO_ROW else self.places[kind]

    def doubt(self, start: int, end: int, place: Place, note: int) -> None:
        """Puts the rows among these lines in doubt, because of the line `note`."""
        kind = self.add(place._replace(doubt=f"line {note + 1} may begin another table; give a pattern instead"))
        self.kinds[start:end][self.kinds[start:end] != NO_ROW] = kind

    def load(self, usual: dict[int, int]) -> None:
        if usual is not self._loaded:
            self._usual[[*self._loaded]] = _UNUSUAL
            self._usual[[*usual]], self._loaded = [*usual.values()], usual

    def learn(self, usual: dict[int, int], form: int, kind: int) -> None:
        usual[form] = kind
        if usual is self._loaded:
            self._usual[form] = kind

    def extend(self, line: int, end: int) -> int:
        """Marks the lines from this one on, as long as their forms are usual. Returns the first that is not."""
        size = 64
        while line < end:
            kinds = self._usual[self._forms[line : min(line + size, end)]]
            count = int(kinds.argmin()) if kinds.min() == _UNUSUAL else kinds.size
            self.kinds[line : line + count] = kinds[:count]
            line, size = line + count, 4 * size
            if count < kinds.size:
                break
        return line


def _candidates(printout: Printout, name: str, marks: _Marks) -> list[tuple[int, _Table]]:
    """The lines that could be headers. Those with the same text, as on each page of a listing, share one table."""
    letters = _NOT_IN_FORMS.sub("", name.lower())
    as_a_word = re.compile(r"(?<![^\W_])" + r"[\s_]*".join(map(re.escape, key(name))) + r"(?![^\W_])")
    may_match = [
        letters in _NOT_IN_FORMS.sub("", line.lower()) and not is_numeric(Fields.of(uncommented(line), " ").cells)
        for line in printout.samples
    ]
    starts = np.flatnonzero(np.array(may_match)[printout.forms]).tolist()
    texts = {printout.lines[start] for start in starts}
    headers = {text: header for text in texts if as_a_word.search(text.lower()) and (header := Header.of(text, name))}
    headers = {text: header for text, header in headers.items() if not header.is_message} or headers
    tables = {text: _Table(printout, header, marks) for text, header in headers.items()}
    return [(start, table) for start in starts if (table := tables.get(printout.lines[start]))]


class _Table:
    """The rows under each occurrence of one header."""

    def __init__(self, printout: Printout, header: Header, marks: _Marks) -> None:
        self.header, self._lines, self._forms, self._marks = header, printout.lines, printout.forms, marks
        #: The first row that fitted, and the count of its words.
        self._model: Fields | None = None
        self._words = 0
        #: The kind of each line that has been examined, by its form or else by its layout; and the forms of the rest.
        self._kinds, self._notes = dict[int | str, int](), set[int]()
        #: The kinds of the forms that can follow a row without a closer look: rows like the model, and asides.
        self._usual: dict[int, int] = {}
        #: By the forms from a header down to a row: whether that row begins the table.
        self._openings: dict[bytes, bool] = {}

    def first_row(self, start: int, end: int) -> int | None:
        """Under the header on the line `start`. None if that line is only a title or a message."""
        for row in range(start + 1, end):
            if place := self._place(row):
                if (forms := self._forms[start + 1 : row + 1].tobytes()) not in self._openings:
                    self._openings[forms] = self._opens(Gap.of(self._lines[start + 1 : row]), place)
                return row if self._openings[forms] else None
        return None

    def _opens(self, gap: Gap, place: Place) -> bool:
        fields, notes = place.fields, [note for note in gap.notes if not gives_units(note)]
        if self.header.field is not None:
            return True
        if notes and not gap.has_blank and len(gap.notes) == 1 and not place.doubt:
            is_listed = self.header.delimiter == fields.delimiter != " "
            if is_listed or stands_over(self.header.text, fields):
                return True  # the note is the header's second line, with units that have no brackets
        if (gap.announces and len(notes) > 1) or (notes and may_head(notes[-1], fields)):
            return False
        if place.doubt or fields.is_labelled:
            return all(map(is_comment, notes)) and not (place.doubt and self._reads_as_prose(fields))
        return True

    def _reads_as_prose(self, fields: Fields) -> bool:
        return fields.is_labelled and self._model is None and not fields.delimiter == self.header.delimiter != " "

    def may_interrupt(self, above: Place, row: int) -> bool:
        """Whether this header, just below a row of another table, could be a message in the middle of that table."""
        place = self._place(row)
        is_alike = place and len(place.fields.cells) == len(above.fields.cells) and place.field != above.field
        return bool(place and is_alike and not stands_over(self.header.text, place.fields))

    def mark_rows(self, first: int, end: int) -> None:
        """From the first row down to where the table ends. Other numbers may interrupt it, and are passed over."""
        marks, line, last = self._marks, first, first
        other = 0  # the latest line of other numbers, if there are any since the table's latest row
        marks.load(self._usual)
        while line < end:
            place, is_unclear = self._place(line), False
            if place and line > first:
                last = last if other else next(row for row in range(line - 1, -1, -1) if marks.place(row))
                gap = Gap.of(self._lines[(other or last) + 1 : line])
                is_double_spaced = last - 2 >= first and not marks.place(last - 1)
                is_unclear = self._has_new_label(place.fields) and may_be_footer(place.fields, gap, is_double_spaced)
                if self._is_other(place, gap, bool(other), is_double_spaced):
                    place, other = None, line
                elif not (goes_on := self._goes_on(place, gap, last, line, bool(other))):
                    if goes_on is None:
                        marks.kinds[line] = self._kind(line)
                        marks.doubt(line, line + 1, place, line - 1 if gap.notes else last + 1)
                    return
            if place:
                marks.kinds[line], other = marks.add(in_doubt(place)) if is_unclear else self._kind(line), 0
            line = marks.extend(line + 1, end) if place else line + 1

    def _has_new_label(self, fields: Fields) -> bool:
        return fields.is_labelled and not (self._model or fields).is_labelled

    def _is_other(self, place: Place, gap: Gap, follows_other: bool, is_double_spaced: bool) -> bool:
        """Whether a row of numbers is plainly none of this table's."""
        fields, model = place.fields, self._model or place.fields
        is_as_wide = len(fields.cells) == len(model.cells) and not (self._model is None and place.doubt)
        if self._has_new_label(fields):
            is_message = not is_as_wide or fields.is_statement or bool(gap.notes) or follows_other
            return is_message or is_footer(fields, gap, is_double_spaced)
        if is_as_wide:
            return False
        return follows_other or (gap.sets_apart(fields, is_double_spaced) and bool(place.doubt or gap.has_blank))

    def _goes_on(self, place: Place, gap: Gap, last: int, line: int, follows_other: bool) -> bool | None:
        """Whether a row that would fit belongs to the table, after notes or other numbers. None if that is unclear.
        `gap` is what stands just above the row, and `last` is the line of the table's latest row."""
        fields, whole = place.fields, Gap.of(self._lines[last + 1 : line]) if follows_other else gap
        if gap.heads(fields):
            is_plain = whole.has_blank or follows_other or stands_over(gap.notes[-1], fields)
            return False if is_plain or len(fields.cells) != len((self._model or fields).cells) else None
        if not (whole.has_messages and (whole.has_blank or gap.announces)):
            return True
        has_same_edges = len({tuple(end for _, end in spans_of(self._lines[row])) for row in (last, line)}) == 1
        is_elsewhere = follows_other or (gap.announces and (whole.has_blank or len(whole.notes) > 1))
        return False if is_elsewhere and not has_same_edges else None

    def _place(self, line: int) -> Place | None:
        """None unless the line is a row of numbers."""
        return None if (kind := self._kind(line)) == NO_ROW else self._marks.places[kind]

    def _kind(self, line: int) -> int:
        form, text = int(self._forms[line]), self._lines[line]
        if form in self._notes:
            return NO_ROW
        if (kind := self._kinds.get(form)) is not None:
            return kind
        if (kind := self._kinds.get(layout := text.translate(_AS_ZEROS))) is not None:
            return kind
        if is_filler(text) or (is_comment(text) and self._model and not may_head(text, self._model)):
            self._marks.learn(self._usual, form, NO_ROW)
        fields = Fields.of(text, self.header.delimiter)
        if is_filler(text) or is_comment(text) or not self._is_row(fields, self._lines[line - 1]):
            self._notes.add(form)
            return NO_ROW
        place, is_general = self.header.place(fields)
        kind = self._kinds[form if is_general else layout] = self._marks.add(place)
        if self._model is None and not place.doubt:
            self._model, self._words = fields, fields.words
            self._notes.clear()  # with as many words allowed as the model has, some may be rows
        model = self._model
        if is_general and model and len(fields.cells) == len(model.cells) and fields.is_labelled <= model.is_labelled:
            self._marks.learn(self._usual, form, kind)
        return kind

    def _is_row(self, fields: Fields, above: str) -> bool:
        """A first row may have more words than numbers, if it stands right under the header or its rule."""
        cells = fields.cells
        if is_numeric(cells, self._words):
            return True
        if len(cells) not in self.header.widths:
            return False
        if fields.delimiter == self.header.delimiter != " ":
            return any(map(is_numeral, cells))
        if self._model or is_blank(above) or not (is_filler(above) or uncommented(above) == self.header.text):
            return False
        place = self.header.place(fields)[0]
        return not (place.doubt or fields.is_statement) and is_numeral(cells[place.field])
