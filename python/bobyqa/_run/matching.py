"""Finds the point that is meant by one that has lost digits in a file."""

from __future__ import annotations

from decimal import Decimal
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Sequence

    from .._types import Array


def nearest_match(x: Array, points: Sequence[Array], sizes: Array) -> int | None:
    """The place of the nearest point that x could be a rounding of. `sizes` are the variables' usual sizes."""
    if not len(points):
        return None
    numerals = [Decimal(repr(entry)).normalize().as_tuple() for entry in x.tolist()]
    digits = max(5, *(len(numeral.digits) for numeral in numerals))
    decimals = max(4, *(-int(numeral.exponent) for numeral in numerals))
    with np.errstate(all="ignore"):
        share = max(5.01 * 10.0**-digits, 1e-14, 1.2e-7 * np.array_equal(x, x.astype(np.float32)))
        slack = np.maximum(share * abs(x), np.minimum(0.501 * 10.0**-decimals, 1e-3 * sizes))
        gaps = (abs(np.array(points) - x) / np.maximum(slack, 5e-324)).max(axis=1)
    return int(gaps.argmin()) if gaps.min() <= 1 else None
