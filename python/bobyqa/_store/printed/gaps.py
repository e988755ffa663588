"""The lines between two rows of numbers, which show whether the rows belong to one table."""

from __future__ import annotations

from typing import NamedTuple

from .header import may_head
from .lines import Fields, has_run_together, is_blank, is_comment, is_filler, is_warning


class Gap(NamedTuple):
    #: The lines that say something: titles, messages and comments.
    notes: list[str]
    has_blank: bool
    has_rule: bool

    @classmethod
    def of(cls, lines: list[str]) -> Gap:
        notes, blanks = [line for line in lines if not is_filler(line)], sum(map(is_blank, lines))
        return cls(notes, blanks > 0, len(notes) + blanks < len(lines))

    @property
    def has_filler(self) -> bool:
        return self.has_blank or self.has_rule

    @property
    def has_messages(self) -> bool:
        return not all(map(is_comment, self.notes))

    @property
    def announces(self) -> bool:
        """Whether its last note says what the next numbers are, as "Timings:" does."""
        return bool(self.notes) and self.notes[-1].rstrip().endswith((":", "=")) and not is_warning(self.notes[-1])

    def heads(self, fields: Fields) -> bool:
        return bool(self.notes) and may_head(self.notes[-1], fields)

    def sets_apart(self, fields: Fields, is_double_spaced: bool) -> bool:
        """Whether a row below it that differs from the table's is something else, rather than a row that is spoilt.
        A warning sets nothing apart, since it may be about that very row."""
        if self.heads(fields) or self.announces:
            return True
        if has_run_together(fields.cells):
            return self.has_blank and self.has_messages
        return not all(map(is_warning, self.notes)) or (self.has_blank and not is_double_spaced)
