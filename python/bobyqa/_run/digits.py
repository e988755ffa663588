"""How far the numbers of a file may lie from those that were first written, if a spreadsheet has saved it."""

from __future__ import annotations

from decimal import Decimal
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .._types import Array

#: Numbers with fewer digits than the first are taken to be short by nature. No spreadsheet keeps more than the second.
FEWEST_DIGITS, MOST_DIGITS = 5, 15

#: A spreadsheet's general format has a fixed width. It shows this many digits of a number of ordinary size, and only
#: the last count of one that is very small or very large.
GENERAL_DIGITS, GENERAL_SIZES, EXPONENT_DIGITS = range(9, 12), (0.1, 1e11), 6

#: So many numbers of a column show how it was written.
SAMPLE = 200


class Rounding:
    """That of one column, which may have been cut to a number of digits, or of decimal places."""

    def __init__(self, column: Array) -> None:
        numbers = column[np.isfinite(column) & (column != 0)]
        written = [Decimal(repr(each)).normalize() for each in numbers[:: 1 + numbers.size // SAMPLE].tolist()]
        self._digits = max((len(each.as_tuple().digits) for each in written), default=0)
        self._last_place = min((int(each.as_tuple().exponent) for each in written), default=0)

    def error(self, numbers: Array) -> Array:
        """Half a unit in the last place that the column holds for each."""
        sizes = abs(np.nan_to_num(numbers))
        if self._digits > MOST_DIGITS:
            return 0 * sizes
        is_short = (self._digits in GENERAL_DIGITS) & ((sizes < GENERAL_SIZES[0]) | (sizes >= GENERAL_SIZES[1]))
        digits = np.where(is_short, EXPONENT_DIGITS, max(self._digits, FEWEST_DIGITS))
        with np.errstate(divide="ignore", under="ignore"):
            unit = 10.0 ** (np.floor(np.log10(sizes)) + 1 - digits)
        # Numbers that are short by nature show no count of decimal places.
        return np.maximum(unit, 10.0**self._last_place * (self._digits >= FEWEST_DIGITS - 1)) / 2  # type: ignore[no-any-return]
