"""Finds the rows of a table for a column that is given by its number."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from ..numerals import is_text
from .column import NO_ROW, Column, Place
from .footers import in_doubt, is_footer, may_be_footer, with_doubtful_end
from .gaps import Gap
from .lines import Fields, delimiter_of, has_run_together, is_comment, is_filler, is_numeric

if TYPE_CHECKING:
    from .lines import Indices, Printout

#: So many of the first lines are looked at, beside one of each form, for signs of the delimiter.
_FIRST_LINES = 50


def column_numbered(printout: Printout, number: int) -> Column:
    """All the blocks that reach this column, which counts from 1, are one table. If they differ in width, nothing
    says which is meant, so the rows that differ from the first are in doubt."""
    preferred = _preferred_delimiter([*printout.samples, *printout.lines[:_FIRST_LINES]], number)
    lines = {
        form: Fields.of(line, " " if preferred == "," and ";" in line else preferred)
        for form, line in enumerate(printout.samples)
        if not (is_filler(line) or is_comment(line))
    }
    rows = {form: fields for form, fields in lines.items() if is_numeric(fields.cells)}
    if (first := _first_row(printout, rows, number)) is None:
        return Column.of(printout.lines, np.full(len(printout.lines), NO_ROW), [])
    model = rows[printout.forms[first]]
    for form, fields in lines.items():  # a row may have more words than numbers, if it is like the first
        if len(fields.cells) == len(model.cells) and not any(is_text(fields.cells[k]) for k in (0, number - 1)):
            rows[form] = fields
    places, by_form = (
        [_place(fields, number, model, first) for fields in rows.values()],
        np.full(len(printout.samples), NO_ROW),
    )
    by_form[[*rows]] = range(len(rows))
    kinds = by_form[printout.forms]
    kinds[:first] = NO_ROW
    if unlike := [kind for kind, place in enumerate(places) if not _is_like(place.fields, model)]:
        _drop_other_numbers(printout.lines, kinds, places, unlike)
    return with_doubtful_end(Column.of(printout.lines, kinds, places))


def _preferred_delimiter(lines: list[str], number: int) -> str:
    numeric = [line for line in lines if re.match(r"""[\s"+-]*\.?\d""", line)]
    if any(delimiter_of(line, " ") == "," for line in numeric):
        return ","
    if number > 1 and all(len(line.split()) == 1 for line in numeric):
        return ","
    return "\t" if numeric and all("\t" in line and " " not in line.strip() for line in numeric) else " "


def _first_row(printout: Printout, rows: dict[int, Fields], number: int) -> int | None:
    """Lines that begin with a word are messages if there is a table without labels. A first line such as ",0,1,2" is
    the header that pandas writes for numbered columns."""
    forms = {form for form, fields in rows.items() if len(fields.cells) >= number}
    labelled = {form for form in forms if rows[form].is_labelled}
    if labelled and labelled != forms:
        counts = np.bincount(printout.forms)
        messages = sum(counts[form] for form in labelled if not rows[form].is_statement)
        forms -= labelled if sum(counts[form] for form in forms - labelled) >= min(messages, 2) else set()
    if not forms:
        return None
    first = int(np.argmax(printout.forms == min(forms)))  # the forms are numbered as they first appear
    model = rows[printout.forms[first]]
    if Fields.of(printout.lines[first], model.delimiter).cells == ["", *map(str, range(max(len(model.cells) - 1, 1)))]:
        later = np.flatnonzero(np.isin(printout.forms[first + 1 :], [*forms]))
        return first + 1 + int(later[0]) if later.size else None
    while first and (above := rows.get(printout.forms[first - 1])) and above.is_labelled and _continues(above, model):
        first -= 1
    return first


def _continues(fields: Fields, model: Fields) -> bool:
    """Whether a line with a label could be a row of the model's table, to judge by its fields."""
    return len(fields.cells) == len(model.cells) and fields.delimiter == model.delimiter and not fields.is_statement


def _is_like(fields: Fields, model: Fields) -> bool:
    return len(fields.cells) == len(model.cells) and not _has_new_label(fields, model)


def _has_new_label(fields: Fields, model: Fields) -> bool:
    return fields.is_labelled > model.is_labelled or fields.is_statement > model.is_statement


def _place(fields: Fields, number: int, model: Fields, first: int) -> Place:
    cells, doubt = fields.cells, ""
    if len(cells) != len(model.cells):
        doubt = (
            f"it has {len(cells)} fields, but the table that begins on line {first + 1} has {len(model.cells)}; "
            "give a heading or a pattern instead"
        )
    elif fields.delimiter == " " and has_run_together(cells[: number - 1]):
        doubt = "some of its fields may have run together; print a separator between them"
    elif len(cells) == 1 and "," in cells[0]:
        doubt = f"{cells[0]} could be one number or two; print a decimal point"
    return Place(fields, number - 1, doubt)


def _drop_other_numbers(lines: list[str], kinds: Indices, places: list[Place], unlike: list[int]) -> None:
    """Of the rows that are unlike the table's, it drops messages, footers, and blocks too narrow for the column."""
    rows = np.flatnonzero(kinds != NO_ROW).tolist()
    own = [places[kind] for kind in kinds[rows].tolist()]
    model = own[0].fields
    for k in np.flatnonzero(np.isin(kinds[rows], unlike)).tolist():
        line, above, place, fields = rows[k], rows[k - 1], own[k], own[k].fields
        gap, reaches = Gap.of(lines[above + 1 : line]), len(fields.cells) > place.field
        is_double_spaced = k > 1 and above - rows[k - 2] > 1
        if _has_new_label(fields, model):
            if _continues(fields, model) and not gap.notes and kinds[above] != NO_ROW:
                if is_footer(fields, gap, is_double_spaced):
                    kinds[line] = NO_ROW
                elif may_be_footer(fields, gap, is_double_spaced):
                    kinds[line] = len(places)
                    places.append(in_doubt(place))
                continue
            beside = [own[j].fields for j in (k - 1, k + 1) if j < len(rows) and abs(rows[j] - line) == 1]
            is_in_block = any(each.is_labelled and _continues(each, fields) for each in beside)
            if is_in_block and reaches and fields.delimiter == model.delimiter:
                doubt = "it may belong to another table; give a heading or a pattern instead"
                kinds[line] = len(places)
                places.append(place._replace(doubt=place.doubt or doubt))
            else:
                kinds[line] = NO_ROW
        elif not reaches and (kinds[above] == NO_ROW or gap.sets_apart(fields, is_double_spaced)):
            kinds[line] = NO_ROW
