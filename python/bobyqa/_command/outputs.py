"""Finds numbers in what a program wrote. One that could be misread fails the evaluation."""

from __future__ import annotations

import re
from contextlib import suppress
from math import isfinite
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

from .._input.checks import InputError, shown
from .._store.numerals import UnclearNumberError, is_numeral, is_text, parse_numbers
from .._store.printed import Cell, column_cells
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

    def read(self, text: str, is_series: bool = False, old_lines: int = 0, others: Iterable[str] = ()) -> Reading:
        """The last value that the text gives, or all of them. Its first lines may be an earlier run's. `others` are
        the headings of columns to read too, if its table has them."""
        text, unit = _COLOUR.sub("", text), ""
        if self.column:
            cells = [cell for cell in column_cells(text, self.column) if cell.line > old_lines]
        else:
            finds = self._after_pattern(text) if self.pattern else self._after_name(text)
            finds = [(line, rest) for line, rest in finds if line > old_lines]
            parts = [self._numbers_in(*find, not is_series) for find in (finds if is_series else finds[-1:])]
            cells, unit = [cell for part, _ in parts for cell in part], parts[-1][1] if parts else ""
        if not cells:
            sought = f"match for {self.pattern!r}" if self.pattern else f"line '{self.name} = value'"
            sought = f"numbers in column {self.column}" if self.column else sought
            raise MismatchError(f"the output {self.name} was not found: {self.file} has no {sought}")
        beside, lines = {}, {cell.line for cell in cells}
        for heading in others if self.column else ():
            own = [cell for cell in column_cells(text, self.match or heading) if cell.line in lines]
            with suppress(EvaluationError):
                beside.update({heading: self._values(own, own)} if len(own) == len(cells) else {})
        return Reading(self._values(cells if is_series else cells[-1:], cells), unit, beside)

    def _refuse(self, line: int, cause: str) -> NoReturn:
        raise EvaluationError(f"the output {self.name} cannot be read from line {line} of {self.file}: {cause}")

    def _values(self, cells: list[Cell], others: list[Cell]) -> list[float]:
        """The others may show which mark is the decimal one."""
        for cell in (cell for cell in cells if cell.doubt):
            self._refuse(cell.line, cell.doubt)
        words = [cell.text for cell in cells] + [cell.text for cell in others[-9:-1] if not is_text(cell.text)]
        try:
            values = parse_numbers(lambda: iter([words]), cells[-1].delimiter)[0].tolist()[: len(cells)]
        except UnclearNumberError as error:
            cell = cells[min(error.index, len(cells) - 1)]
            self._refuse(cell.line, f"it is {shown(cell.text)}, {error.args[0]}")
        for cell, value in zip(cells, values, strict=True):
            if not isfinite(value):
                self._refuse(cell.line, f"it is {shown(cell.text)}, which is no finite number")
        return values  # type: ignore[no-any-return]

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
            finds.append((line, match[1] or ""))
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

    def _numbers_in(self, line: int, text: str, is_one: bool) -> tuple[list[Cell], str]:
        """Those with which the text begins, and the word that follows them."""
        words = _WORD.findall(text) or [""]
        count = next((i for i, word in enumerate(words) if i and is_text(word) and word.lower() != "nan"), len(words))
        following, after = [*words[count:], "", ""][:2]
        if after.startswith("=") or "=" in following:
            following = ""
        if _MULTIPLIER.fullmatch(following) and (following not in "x+-" or (is_numeral(after) and after)):
            self._refuse(
                line, f"{shown(' '.join(words[count - 1 : count + 2]))} has a multiplier; print a plain number"
            )
        if is_one and count > 1:
            self._refuse(line, f"{shown(text.strip())} is {count} numbers, or one with spaces; give a pattern")
        if "," in words[0].rpartition(".")[2] and not self.pattern:
            self._refuse(line, f"{shown(words[0])} could be one number or two; print a decimal point")
        return [Cell(line, word, " ") for word in words[:count]], following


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
