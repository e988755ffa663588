"""Numbers as people, programs and spreadsheets write them."""

from __future__ import annotations

import re
from array import array
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator

    from .._types import Array

#: Ways of saying that there is no value: words, spreadsheets' error codes, Windows' NaNs, Fortran's overflow.
_MISSING = re.compile(r"|n/?a|<na>|none|null|-|fail(ed)?|error|#.*|[a-z]+: ?\d{3}|[+-]?(nan\(\w*\)|1\.#\w+)|\*+")
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u221e": "inf"})
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\u00a0\u202f\u2009\u2019](?=\d{3}(?!\d))")
#: Fortran's exponents: a D, or no letter at all before three digits.
_FORTRAN_EXPONENT = re.compile(r"^([+-]?[\d.]+(?=d)|[+-]?\d?\.\d+(?=[+-]\d{3}$))d?(?=[+-]?\d)")
#: After a number and a space: an exponent that belongs to it, as in XFOIL's "2.500 e 6", or a power of ten.
DETACHED_EXPONENT = re.compile(r"[eEdD] *[+-]? *\d+(?![\w.])|[xX*\u00d7\u00b7] *10(?![.,]?\d)")
_SCIENTIFIC = re.compile(r"[+-]?\d?\.\d+e[+-]\d+")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


class UnclearNumberError(ValueError):
    """The cause and the cure, worded to follow the cell, whose place is `index`."""

    index = 0

    def __str__(self) -> str:
        return "; ".join(self.args)


def is_error_code(cell: str) -> bool:
    """A spreadsheet's, in any language: #N/A, #NV, #DIV/0!."""
    return bool(re.fullmatch(r"#\S+", cell)) and (cell.isupper() or not cell.strip("#"))


def is_text(cell: str) -> bool:
    """Whether the cell is surely no number. An empty one is none."""
    try:
        return bool(np.isnan(_parse_number(_tidied(cell), None)))
    except UnclearNumberError:
        return True


def is_word(cell: str) -> bool:
    """Whether it is neither a number nor a way of saying that one is missing."""
    try:
        _parse_number(_tidied(cell), None)
    except UnclearNumberError:
        return True
    return False


def parse_numbers(batches: Callable[[], Iterator[list[str]]], delimiter: str) -> tuple[Array, str]:
    """The values, with NaN for those that are missing, and the decimal mark. The cells come in batches, so that they
    are never all held at once, and may be asked for again."""
    values, marks = array("d"), set[str]()
    for cells in batches():
        quick = _parse_plain(cells, delimiter)
        if quick is None or len(marks := marks | quick[1]) > 1:
            break
        values.extend(quick[0])
    else:
        return np.frombuffer(values), min(marks, default=".")
    del values[:]
    marks = decimal_marks((cell for cells in batches() for cell in cells), delimiter)
    try:
        for cells in batches():
            values.extend(_parse_number(_tidied(cell), marks) for cell in cells)
    except UnclearNumberError as error:
        error.index = len(values)
        raise
    return np.frombuffer(values), "," if marks == {","} else "."


def is_numeral(cell: str) -> bool:
    """Whether the cell stands where a number would: it is one, or says that there is none, or is one that is spoilt."""
    text = _tidied(cell)
    return bool(_MISSING.fullmatch(text) or re.match(r"[+-]?(\.?\d|inf(inity)?$|nan$)|\*", text))


def _parse_plain(cells: list[str], delimiter: str) -> tuple[list[float], set[str]] | None:
    """Most files have one mark, which some cell proves, and nothing else that Python cannot read."""
    joined = "\0".join(cells)
    mark = "," if "," in joined else "."
    if "_" in joined or (mark == "," and "." in joined):
        return None
    marks = {mark} if mark in joined else set()
    if marks - {_usual_mark(delimiter)} and not any(_own_mark(_tidied(cell)) == mark for cell in reversed(cells)):
        return None
    texts = joined.replace(",", ".").replace("D", "e").replace("d", "e").split("\0")
    if len(texts) != len(cells):
        return None
    with suppress(ValueError):
        return [*map(float, texts)], marks
    values = []
    for cell, text in zip(cells, texts, strict=True):
        try:
            values.append(float(text) if text else np.nan)
        except ValueError:
            if _MISSING.fullmatch(tidy := _tidied(cell)):
                values.append(np.nan)
            elif _SCIENTIFIC.fullmatch(tidy):  # Fortran left out the letter before an exponent of three digits
                values.append(float(tidy))
            else:
                return None
    return values, marks


def _usual_mark(delimiter: str) -> str:
    return "," if delimiter == ";" else "."


def _tidied(cell: str) -> str:
    text = _SPACED_THOUSANDS.sub("", cell.strip().lstrip("'").translate(_TIDY).lower())
    return _FORTRAN_EXPONENT.sub(r"\1e", text)


def _own_mark(text: str) -> str | None:
    """The decimal mark that this number proves, if any."""
    if _EITHER.fullmatch(text) or _MISSING.fullmatch(text):
        return None
    for mark, grouped in _GROUPED.items():
        if grouped.fullmatch(text):
            return mark
    return "," if "," in text else "." if "." in text else None


def decimal_marks(cells: Iterable[str], delimiter: str) -> set[str]:
    """The marks for which there is evidence. With none, commas between cells imply points within them."""
    marks, seen = set(), set()
    for text in map(_tidied, cells):
        seen |= {".", ","} & {*text}
        if mark := _own_mark(text):
            marks.add(mark)
    usual = {_usual_mark(delimiter)}
    return marks or (usual if seen == usual else set())


def _parse_number(text: str, marks: set[str] | None) -> float:
    """Without `marks`, any reading will do."""
    if _MISSING.fullmatch(text):
        return float("nan")
    mark = _own_mark(text) or "."
    if either := _EITHER.fullmatch(text):
        if marks not in (None, {either[1]}):
            raise UnclearNumberError(
                f"in which {either[1]!r} could mark decimals or thousands", "write it without grouping"
            )
        mark = either[1]
    if _GROUPED[mark].fullmatch(text):
        text = text.replace("," if mark == "." else ".", "")
    try:
        return float.fromhex(text) if "0x" in text else float(text.replace(mark, ".").replace("_", " "))
    except (ValueError, OverflowError):
        raise UnclearNumberError("which is not a number", "correct it or delete the row") from None
