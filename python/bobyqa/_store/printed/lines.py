"""The lines of a program's output, and what each one is when taken alone: a row of numbers, a comment or a note."""

from __future__ import annotations

import re
from collections import defaultdict
from itertools import count
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..cells import cells_of
from ..numerals import is_numeral, is_text

if TYPE_CHECKING:
    from collections.abc import Iterator

    from numpy.typing import NDArray

    Indices = NDArray[np.intp]

#: A spreadsheet's error code, such as #N/A, is no comment. Grace's files, which GROMACS writes, use @ for settings.
_COMMENT = re.compile(r"\s*(#+(?![A-Z][A-Z/0]*[!?]?([,;\t]|$))|%+|!+|//+|@)")
_RULE = re.compile(r"[\s,;=_+|:~#&\u2500-\u257f-]*|\s*\*{20,}\s*")
_TRAILING_COMMENT = re.compile(r"(?<=\d)[ \t]+[#!] .*")
_FIELD = re.compile(r'"[^"]*"\S*|\S+')
#: OpenFOAM prints a vector as numbers in brackets. One number alone in brackets could be a negative amount.
_VECTOR = re.compile(r"\( *[+-]?\.?\d[^\s(),]* +[+-]?\.?\d")
#: Fields that touch, or stars that may fill several.
_RUN_TOGETHER = re.compile(r"[+-]?(\*|\d*\.\d+([de][+-]?\d+)?[+-]\d|\d*\.\d*([de][+-]?\d+)?\.\d)", re.IGNORECASE)
_WARNING = re.compile(r"\W*(warn|error|note|caution|fatal|info)", re.IGNORECASE)
_PLAIN_CHARACTERS = {"\r\n": "\n", "\r": "\n", "\f": "", "\u2502": "|", "\u2503": "|", "\u2212": "-"}

_DIGIT, _BESIDE_DIGIT, _SPACE, _SEPARATOR = 1, 2, 3, 4
_MEMBERS = {_DIGIT: b"0123456789", _BESIDE_DIGIT: b".+-eEdD", _SPACE: b" ", _SEPARATOR: b"\n\t,;|"}
_CLASSES = bytes(next((kind for kind, members in _MEMBERS.items() if byte in members), 0) for byte in range(256))
#: Pieces of this many characters stay in the processor's cache.
_PIECE = 1 << 17


class Printout:
    """A text as lines, each with its form: what is left of it when every number is 0 and the padding is gone.

    A long table has only a few forms, and the lines of one form split alike. So one line of each form is examined in
    Python, and the others cost only a look-up."""

    def __init__(self, text: str) -> None:
        for old, new in _PLAIN_CHARACTERS.items():
            text = text.replace(old, new) if old[0] in text else text
        self.lines = text.split("\n")
        numbers = defaultdict[bytes, int](count().__next__)
        #: The number of each line's form.
        self.forms: Indices = np.concatenate(
            [np.fromiter(map(numbers.__getitem__, _forms(piece)), np.intp) for piece in _pieces(text)]
        )
        last = np.zeros(len(numbers), np.intp)
        np.maximum.at(last, self.forms, np.arange(self.forms.size))
        #: The last line of each form.
        self.samples = [self.lines[line] for line in last.tolist()]


def _pieces(text: str) -> Iterator[str]:
    """Each has whole lines."""
    start = 0
    while (end := text.find("\n", start + _PIECE)) >= 0:
        yield text[start:end]
        start = end + 1
    yield text[start:]


def _forms(text: str) -> list[bytes]:
    data = f"\n{text}\n".encode(errors="replace")
    classes = np.frombuffer(data.translate(_CLASSES), np.uint8)
    in_number = classes == _DIGIT
    in_number[1:-1] |= (classes[1:-1] == _BESIDE_DIGIT) & (in_number[:-2] | in_number[2:])
    is_repeat = in_number[1:] & in_number[:-1]
    is_padding = (classes[1:] == _SPACE) & (classes[:-1] >= _SPACE)
    kept = np.flatnonzero(~(is_repeat | is_padding)) + 1
    form = np.frombuffer(data, np.uint8)[kept]
    form[in_number[kept]] = ord("0")
    return form[:-1].tobytes().split(b"\n")


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def uncommented(line: str) -> str:
    """The comment mark becomes spaces, so that the columns keep their places."""
    return " " * mark.end() + line[mark.end() :] if (mark := _COMMENT.match(line)) else line


def is_filler(line: str) -> bool:
    """Whether it says nothing: it is blank, a rule, or a bare comment mark."""
    return bool(_RULE.fullmatch(uncommented(line)))


def is_blank(line: str) -> bool:
    return not uncommented(line).strip()


def is_warning(line: str) -> bool:
    return bool(_WARNING.match(line))


def without_brackets(text: str) -> str:
    return text.replace("(", " ").replace(")", " ")


def spans_of(line: str) -> list[tuple[int, int]]:
    """Where each field starts and ends, in a line whose fields are separated by spaces."""
    return [match.span() for match in _FIELD.finditer(line)]


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [word.strip("\"'") for word in _FIELD.findall(line)]
    return [cell.strip() for cell in cells_of(line.strip()[1:-1] if _is_boxed(line) else line, delimiter)]


def _is_boxed(line: str) -> bool:
    return len(bare := line.strip()) > 1 and bare[0] == bare[-1] == "|"


def delimiter_of(line: str, preferred: str) -> str:
    """A program may write its header with one separator, and its rows with another."""
    if preferred in ",\t" and preferred in line.strip(" "):
        return preferred
    for delimiter in ";|":
        if delimiter in line:
            return delimiter
    is_listed = re.search(r",\s|\s,|^,|,$", line) or ("," in line and len(line.split()) == 1 and is_text(line))
    return "," if is_listed else " "


def is_numeric(cells: list[str], words_allowed: int = 0) -> bool:
    """Whether they have more numbers than words. If they have as many, they must begin with a number."""
    numerals = sum(bool(cell) and is_numeral(cell) and not cell.isalpha() for cell in cells)
    words = sum(not is_numeral(cell) for cell in cells) - words_allowed
    has_only_gaps = any(cells) and words < 1 and all(is_numeral(cell) for cell in cells[words_allowed:])
    return has_only_gaps or numerals > max(words, 0) or (numerals == words > 0 and is_numeral(cells[0]))


def has_run_together(cells: list[str]) -> bool:
    return any(_RUN_TOGETHER.match(cell) and is_text(cell) for cell in cells)


class Fields(NamedTuple):
    """A line that may be a row of a table."""

    #: The line without a trailing comment, or the brackets of its vectors.
    text: str
    cells: list[str]
    delimiter: str
    has_vectors: bool

    @classmethod
    def of(cls, line: str, preferred: str) -> Fields:
        text = line if '"' in line else _TRAILING_COMMENT.sub("", line)
        if has_vectors := bool(_VECTOR.search(text)) and not re.search('[",;|]', text):
            text, preferred = without_brackets(text), " "
        delimiter = delimiter_of(text, preferred)
        return cls(text, split(text, delimiter), delimiter, has_vectors)

    @property
    def is_boxed(self) -> bool:
        return self.delimiter != " " and _is_boxed(self.text)

    @property
    def words(self) -> int:
        return sum(not is_numeral(cell) for cell in self.cells)

    @property
    def is_labelled(self) -> bool:
        return not is_numeral(self.cells[0])

    @property
    def is_statement(self) -> bool:
        """Whether it names its own numbers, as "Time: 3.2 4.5" and "box = 1 2 3" do."""
        return self.is_labelled and any(cell.endswith((":", "=")) for cell in self.cells)
