"""Finds numbers in what a program wrote. One that could be misread fails the evaluation."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np

from .._input.checks import InputError, shown
from .._store.numerals import DETACHED_EXPONENT, is_numeral, is_text
from .._store.printed.column import Column, UnreadableError, numbers_of
from .._store.printed.headed import column_headed
from .._store.printed.lines import Printout
from .._store.printed.numbered import column_numbered
from .keys import NUMBER, TEXT, checked, either

if TYPE_CHECKING:
    from collections.abc import Iterable, Mapping

#: In an evaluation's folder.
PRINTED, COMPLAINTS = "stdout.txt", "stderr.txt"
_KINDS = {"lower": NUMBER, "upper": NUMBER, "file": TEXT, "pattern": TEXT, "column": either(NUMBER, TEXT)}
_KINDS["match"] = _KINDS["column"]
_COLOUR = re.compile(r"\x1b\[[\d;]*[A-Za-z]")
#: A comma between digits belongs to the number, unless that has shown its decimal point.
_WORD = re.compile(r"[+-]?\d+(?:[,.]\d{3})*,\d+(?:\.\d+)?(?:[eEdD][+-]?\d+)?(?![\w.,])|[^\s,;\[\]|]+")
#: What may stand before a name: nothing, a value, or punctuation. After a word, it may be the end of another name.
_OWN_NAME = re.compile(r"\W*|.*([\d,;:|>\])\"][ \t]*|\t|  |=\s*\S+\s+(\S+\s+)?)")
#: A word after a number that makes it another number.
_MULTIPLIER = re.compile(
    r"[kMGu\u00b5\u03bcnp]|(?i:meg|thousand|[mb]illion|[de][+-]?\d+|[de][+-]|x?\s*10\^?\S*)|[x\u00d7\u00b7*/^+-]"
)
#: Within a pattern's brackets, such a number is known to be one.
_SPACED_EXPONENT = re.compile(r"^\s*([+-]?[\d.]+) *([eEdD]) *([+-]?) *(\d+)\s*$")
_WHOLE_NUMBER = "print it without spaces, or give a pattern whose brackets hold all of it, as '(\\S+ e \\S+)' does"
_PREFIXES = "TGMkcmu\u00b5\u03bcnpf"


class EvaluationError(Exception):
    """It fails one evaluation."""


class MismatchError(EvaluationError):
    """The program ran, but wrote something else than the file describes. At the start, that is a slip."""


class Reading(NamedTuple):
    values: list[float]
    #: The word that follows the last.
    unit: str = ""
    #: Other columns of its table, in the same rows.
    beside: Mapping[str, list[float]] = {}


class Output(NamedTuple):
    name: str
    lower: float | None = None
    upper: float | None = None
    file: str = PRINTED
    pattern: str | None = None
    #: Of a table: its heading, or its number from 1.
    column: int | str | None = None
    #: The column of that table that goes with the data's `match`, if its heading differs.
    match: int | str | None = None

    def read(
        self,
        text: str,
        is_series: bool = False,
        old_lines: int = 0,
        others: Iterable[str] = (),
        needs_others: bool = False,
    ) -> Reading:
        """The last value that the text gives, or all of them. Its first lines may be an earlier run's. `others` are
        the headings of columns to read too, if its table has them. If they are needed, a cell of theirs that cannot be
        read is an error."""
        text = _COLOUR.sub("", text) if "\x1b" in text else text
        try:
            if self.column:
                return self._in_table(Printout(text), self.column, is_series, old_lines, others, needs_others)
            return self._in_lines(text, is_series, old_lines)
        except UnreadableError as error:
            self._refuse(*error.args)

    def _in_table(
        self,
        printout: Printout,
        sought: int | str,
        is_series: bool,
        old_lines: int,
        others: Iterable[str],
        needs_others: bool,
    ) -> Reading:
        column = column_numbered(printout, sought) if isinstance(sought, int) else column_headed(printout, sought)
        column = column.part(column.rows >= old_lines)
        if not column.rows.size:
            self._miss(f"numbers in column {sought}")
        values, beside = column.values() if is_series else [column.last_value()], {}
        for heading in others:
            try:
                if (own := _beside(printout, column, self.match or heading)).rows.size == column.rows.size:
                    beside[heading] = own.values()
            except UnreadableError as error:
                if needs_others:
                    line, cause = error.args
                    where = f"line {line} of {self.file}"
                    raise MismatchError(f"the {heading} of {self.name} cannot be read from {where}: {cause}") from None
        return Reading(values, "", beside)

    def _in_lines(self, text: str, is_series: bool, old_lines: int) -> Reading:
        finds = self._after_pattern(text) if self.pattern else self._after_name(text)
        finds = [(line, rest) for line, rest in finds if line > old_lines][0 if is_series else -1 :]
        if not finds:
            self._miss(f"match for {self.pattern!r}" if self.pattern else f"line '{self.name} = value'")
        parts = [self._numbers_in(line, rest, not is_series) for line, rest in finds]
        rows = [line - 1 for (line, _), (words, _) in zip(finds, parts, strict=True) for _ in words]
        return Reading(numbers_of([word for words, _ in parts for word in words], rows, " ", []), parts[-1][1])

    def _miss(self, sought: str) -> NoReturn:
        raise MismatchError(f"the output {self.name} was not found: {self.file} has no {sought}")

    def _refuse(self, line: int, cause: str) -> NoReturn:
        message = f"the output {self.name} cannot be read from line {line} of {self.file}: {cause}"
        raise EvaluationError(message) from None

    def _after_pattern(self, text: str) -> list[tuple[int, str]]:
        """The line and the text of each find. Brackets must not cut a number short."""
        finds, line, place = [], 1, 0
        for match in re.finditer(self.pattern or "", text, re.MULTILINE):
            start, end = match.span(1) if match[1] is not None else match.span()
            line, place = line + text.count("\n", place, start), start
            before = re.search(
                r"(?<![\w.])[+-]?[\d.]*(?<=[\d.])([eEdD][+-]?)?$|(?<![\w-])-$", text[max(start - 40, 0) : start]
            )
            after = re.match(r"\d+|[.,]\d+|[eEdD][+-]?\d+", text[end : end + 40]) if end == match.end() else None
            if (before or (after and after[0][0] != "," and text[end - 1 : end].isdigit())) and is_numeral(
                match[1] or ""
            ):
                self._refuse(line, f"the pattern's brackets hold {shown(match[1])}, a part of a number; write (\\S+)")
            found = match[1] or ""
            if exponent := _detached_exponent(found, text[end : end + 40]):
                self._refuse(line, f"{shown(exponent)} may be one number; {_WHOLE_NUMBER}")
            finds.append((line, _SPACED_EXPONENT.sub(r"\1\2\3\4", found)))
        return finds

    def _after_name(self, text: str) -> list[tuple[int, str]]:
        """The name in its own case, if it is there, and otherwise in any."""
        for case in ("", "(?i)"):
            pattern = re.compile(rf"{case}(?<![\w.]){re.escape(self.name)}[ \t]*=")
            finds, doubtful = list[tuple[int, str]](), (0, "")
            for number, line in enumerate(text.split("\n"), 1):
                for match in pattern.finditer(line):
                    if _OWN_NAME.fullmatch(line[max(match.start() - 80, 0) : match.start()]):
                        finds.append((number, line[match.end() :]))
                    elif line[match.start() - 1] == " " and not _qualifies(line[: match.start()]):
                        doubtful = number, line[: match.end()].strip()
            if doubtful[0] > (finds[-1][0] if finds else 0):
                self._refuse(doubtful[0], f"{shown(doubtful[1])} may or may not be meant; give a pattern")
            if finds:
                return finds
        return []

    def _numbers_in(self, line: int, text: str, is_one: bool) -> tuple[list[str], str]:
        """Those with which the text begins, and the word that follows them."""
        words = _WORD.findall(text) or [""]
        count = next((i for i, word in enumerate(words) if i and is_text(word) and word.lower() != "nan"), len(words))
        following, after = [*words[count:], "", ""][:2]
        if after.startswith("=") or "=" in following:
            following = ""
        if exponent := _detached_exponent(words[count - 1], " ".join(["", *words[count : count + 3]])):
            self._refuse(line, f"{shown(exponent)} may be one number; {_WHOLE_NUMBER}")
        if _MULTIPLIER.fullmatch(following) and (following not in "x+-" or (is_numeral(after) and after)):
            self._refuse(
                line, f"{shown(' '.join(words[count - 1 : count + 2]))} has a multiplier; print a plain number"
            )
        if is_one and count > 1:
            self._refuse(line, f"{shown(text.strip())} is {count} numbers, or one with spaces; give a pattern")
        if "," in words[0].rpartition(".")[2] and not self.pattern:
            self._refuse(line, f"{shown(words[0])} could be one number or two; print a decimal point")
        return words[:count], following


def _beside(printout: Printout, column: Column, sought: int | str) -> Column:
    """Another column, in those of the same rows that have it."""
    if isinstance(sought, int):
        return column.numbered(sought)
    other = column_headed(printout, sought)
    return other.part(np.isin(other.rows, column.rows))


def _detached_exponent(number: str, rest: str) -> str:
    """The number together with the exponent that follows it after a space. It is empty if none does."""
    exponent = DETACHED_EXPONENT.match(rest.lstrip(" \t")) if rest[:1].isspace() or number[-1:].isspace() else None
    return f"{number.strip()} {exponent[0]}" if exponent and not is_text(number) else ""


def _qualifies(words: str) -> bool:
    """Whether they plainly make another quantity of the name that follows."""
    return bool(re.search(r"(?i)\b(max|min|delta|grad|norm|mean|std|abs|rel|initial|old|previous)\w*\W*$", words))


def differ_by_prefix(unit: str, other: str) -> bool:
    """As Hz and kHz do."""
    stems = [{word, word[1:]} if word[:1] in _PREFIXES else {word} for word in (unit, other)]
    return unit != other and bool(stems[0] & stems[1])


def read_output(name: str, table: Any) -> Output:
    output = Output(name, **checked(where := f"outputs.{name}", table, _KINDS))
    if output.column is not None and (output.pattern or output.column in ("", 0) or isinstance(output.column, float)):
        raise InputError(f"{where}.column is {output.column!r}; give a heading or a number from 1, and no pattern")
    if output.match is not None and (not output.column or output.match in ("", 0) or isinstance(output.match, float)):
        raise InputError(f"{where}.match is {output.match!r}; give a heading or a number from 1, and column too")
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
