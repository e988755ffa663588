"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import re
from collections.abc import Iterable

#: Ways of saying that there is no value. Spreadsheets' error codes start with "#".
_MISSING = {"", "na", "n/a", "none", "null", "-", "fail", "failed", "error"}
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u221e": "inf"})
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\u00a0\u202f\u2009\u2019](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def _tidied(cell: str) -> str:
    text = _SPACED_THOUSANDS.sub("", cell.strip().lstrip("'").translate(_TIDY).lower())
    return re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", text)  # Fortran's exponent


def _own_mark(text: str) -> str | None:
    """The decimal mark that this number proves, if any."""
    if _EITHER.fullmatch(text):
        return None
    for mark, grouped in _GROUPED.items():
        if grouped.fullmatch(text):
            return mark
    return "," if "," in text else "." if "." in text else None


def decimal_marks(cells: Iterable[str], delimiter: str) -> set[str]:
    """The marks for which there is evidence. With none, commas between cells imply points within them."""
    texts = [_tidied(cell) for cell in cells]
    marks = {mark for mark in map(_own_mark, texts) if mark}
    if marks or not any("," in text or "." in text for text in texts):
        return marks
    if delimiter == ";":
        return set() if any("." in text for text in texts) else {","}
    return set() if any("," in text for text in texts) else {"."}


def parse_number(cell: str, marks: set[str]) -> float:
    """NaN for a missing value. Raises ValueError, worded to follow the cell, for anything unclear."""
    text = _tidied(cell)
    if text in _MISSING or text.startswith("#"):
        return float("nan")
    mark = _own_mark(text) or "."
    if either := _EITHER.fullmatch(text):
        if marks != {either[1]}:
            raise ValueError(f"in which {either[1]!r} could mark decimals or thousands; write it without grouping")
        mark = either[1]
    if _GROUPED[mark].fullmatch(text):
        text = text.replace("," if mark == "." else ".", "")
    try:
        return float(text.replace(mark, ".").replace("_", " "))
    except ValueError:
        raise ValueError("which is not a number; correct it or delete the row") from None
