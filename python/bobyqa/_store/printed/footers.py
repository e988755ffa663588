"""Tells a table's rows from its footer: a line of means, totals or timings that is as wide as they are."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from .gaps import Gap

if TYPE_CHECKING:
    from .column import Column, Place
    from .lines import Fields

#: Solvers mark some iterations with a letter or a sign, as in 12r and H12.
_MARKED_NUMBER = re.compile(r"\D?\d+\D?")

#: A footer is sought only among so many of a table's last blocks, since a long table may have a gap after each row.
_MOST_GAPS = 10

_SUMMARY = re.compile(r"\W*((grand|sub)\W?)?(total|sum|mean|average|avg|overall)s?\b", re.IGNORECASE)
_FIRST_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?", re.IGNORECASE)

#: Of two steps in a row, in a series that goes on.
_MOST_STEP_RATIO = 2.5
_SERIES_ROWS = 10  # that must be in order, if there are so many


def is_footer(fields: Fields, gap: Gap, is_double_spaced: bool) -> bool:
    """Whether a line with a label, in a table whose rows begin with numbers, is plainly no row. It is if blank lines
    or rules set it apart, and they do not stand between the rows too."""
    return gap.has_filler and not is_double_spaced and not _begins_with_number(fields)


def may_be_footer(fields: Fields, gap: Gap, is_double_spaced: bool) -> bool:
    """Whether such a line, if it is not plainly a footer, is not plainly a row either."""
    return (gap.has_filler and not is_double_spaced) or not _begins_with_number(fields)


def _begins_with_number(fields: Fields) -> bool:
    """One with a mark, or a spreadsheet's error code such as #N/A in its place."""
    return bool(_MARKED_NUMBER.fullmatch(fields.cells[0])) or fields.text.startswith("#")


def in_doubt(place: Place) -> Place:
    doubt = "it may be a row of the table or its footer; give a pattern instead"
    return place._replace(doubt=place.doubt or doubt)


def with_doubtful_end(column: Column) -> Column:
    """Puts the last rows in doubt if they may be a footer that its first field does not give away, as in a table
    where every row has a label. Such a row has a label like Total; or it is one of a few that are set apart from the
    rest of their page, and look different."""
    rows, start, gap = column.rows, 0, None
    if rows.size > 2 and _SUMMARY.match(column.lines[rows[-1]]) and not _SUMMARY.match(column.lines[rows[0]]):
        return _doubtful_from(column, rows.size - 1)
    first_apart = rows.size
    for count, row in enumerate(np.flatnonzero(np.diff(rows) > 1)[::-1] + 1):
        above = Gap.of(column.lines[rows[row - 1] + 1 : rows[row]])
        if above.notes and _SUMMARY.match(above.notes[-1]) and rows.size - row < row:
            return _doubtful_from(column, row)
        if above.notes or count == _MOST_GAPS:
            start = row
            break
        first_apart, gap = row, above
    if gap is None or rows.size - first_apart >= first_apart - start:
        return column
    last, below = (column.places[kind].fields for kind in column.kinds[first_apart - 1 : first_apart + 1])
    is_apart = _looks_different(below, last, gap) or (not last.is_labelled and _breaks_series(column, first_apart, gap))
    return _doubtful_from(column, first_apart) if is_apart else column


def _doubtful_from(column: Column, row: int) -> Column:
    kinds = column.kinds.copy()
    kinds[row:] = len(column.places)
    return column._replace(kinds=kinds, places=[*column.places, in_doubt(column.places[column.kinds[row]])])


def _breaks_series(column: Column, row: int, gap: Gap) -> bool:
    """Whether its first number neither goes on from the rows above nor begins their series again, as a count or a
    time would. Where the first column is no series, only a rule is a sign of a footer."""
    firsts = [
        _FIRST_NUMBER.search(column.lines[k]) for k in column.rows[[0, *range(max(row - _SERIES_ROWS, 0), row + 1)]]
    ]
    start, *above, own = (float(found[0].upper().replace("D", "E")) if found else np.nan for found in firsts)
    steps = np.diff(above)
    if not (np.all(steps > 0) or np.all(steps < 0)):
        return gap.has_rule
    return not (own == start or 0 < (own - above[-1]) / steps[-1] < _MOST_STEP_RATIO)


def _looks_different(fields: Fields, above: Fields, gap: Gap) -> bool:
    """It has more words or another kind of label; or it stands under a rule with cells left empty, as sums do."""
    labels = {re.sub(r"\d+", "0", each.cells[0]) for each in (fields, above)}
    has_fewer = sum(map(bool, fields.cells)) < sum(map(bool, above.cells))
    return fields.words > above.words or (fields.is_labelled and len(labels) > 1) or (has_fewer and gap.has_rule)
