"""Finds numbers in what a program wrote."""

from __future__ import annotations

import re
from math import isfinite
from typing import Any, NamedTuple

from .._input.checks import InputError, shown
from .._store.numerals import printed_number
from .keys import NUMBER, TEXT, checked, either

#: In an evaluation's folder.
PRINTED, COMPLAINTS = "stdout.txt", "stderr.txt"

_KINDS = {"lower": NUMBER, "upper": NUMBER, "file": TEXT, "pattern": TEXT, "column": either(NUMBER, TEXT)}
#: A comma between two digits is no separator, unless a number has shown its decimal point: 1,5 is unclear.
_WORD = re.compile(r"[+-]?\d+,\d+(?![.,\d])|[^\s,;]+")


class EvaluationError(Exception):
    """It fails one evaluation."""


class Output(NamedTuple):
    name: str
    lower: float | None = None
    upper: float | None = None
    file: str = PRINTED
    pattern: str | None = None
    #: Of a table: its heading, or its number from 1.
    column: int | str | None = None

    def read(self, text: str, count: int | None = None) -> list[float]:
        """The last value that the text gives, or with a count, all of them."""
        finds = self._in_column(text) if self.column else self._after_name(text)
        if not finds:
            sought = f"match for {self.pattern!r}" if self.pattern else f"line '{self.name} = value'"
            sought = f"numbers in column {self.column}" if self.column else sought
            raise EvaluationError(f"the output {self.name} was not found: {self.file} has no {sought}")
        words = finds[-1][:1] if count is None else [word for find in finds for word in _leading_numbers(find)]
        for word in words:
            if not (_is_number(word) and isfinite(printed_number(word))):
                raise EvaluationError(
                    f"the output {self.name} is {shown(word)} in {self.file}, which is no finite number"
                )
        if count not in (None, len(words)):
            raise EvaluationError(f"the output {self.name} has {len(words)} values, but the data have {count}")
        return list(map(printed_number, words))

    def _after_name(self, text: str) -> list[list[str]]:
        """The words of each find. The name begins its line, or else follows another value."""
        patterns = [self.pattern] if self.pattern else []
        for start in () if self.pattern else (r"^[ \t]*", r"[\d,;][ \t]*(?<=[ \t,;])"):
            patterns += [rf"{case}{start}{re.escape(self.name)}[ \t]*=(.*)" for case in ("", "(?i)")]
        for pattern in patterns:
            if finds := re.findall(pattern, text, re.MULTILINE):
                return [_WORD.findall(find) or [""] for find in finds]
        return []

    def _in_column(self, text: str) -> list[list[str]]:
        """Of the lines that begin with a number."""
        place, finds = self.column - 1 if isinstance(self.column, int) else None, []
        for words in (re.findall(r"[^\s,;]+", line.lstrip("# ")) for line in text.splitlines()):
            if words and _is_number(words[0]) and place is not None:
                finds.append(words[place : place + 1] or [""])
            elif self.column in words:
                place = words.index(self.column)
        return finds


def _is_number(word: str) -> bool:
    try:
        printed_number(word)
    except ValueError:
        return False
    return True


def _leading_numbers(words: list[str]) -> list[str]:
    """At least one word."""
    return words[: next((i for i, word in enumerate(words) if i and not _is_number(word)), None)]


def read_output(name: str, table: Any) -> Output:
    output = Output(name, **checked(where := f"outputs.{name}", table, _KINDS))
    if output.column is not None and (output.pattern or output.column in ("", 0) or isinstance(output.column, float)):
        raise InputError(f"{where}.column is {output.column!r}; give a heading or a number from 1, and no pattern")
    if isinstance(output.column, int) and output.column < 0:
        raise InputError(f"{where}.column is {output.column}; count the columns from 1")
    try:
        if output.pattern is not None and re.compile(output.pattern).groups != 1:
            raise re.error("it needs one group")
    except re.error as error:
        raise InputError(
            f"{where}.pattern is {output.pattern!r}, and {error}; put brackets round the number, as in 'gain: (\\S+)'"
        ) from None
    if output.lower is not None and output.upper is not None and output.lower > output.upper:
        raise InputError(f"{where} has lower = {output.lower} above upper = {output.upper}; swap them")
    return output
