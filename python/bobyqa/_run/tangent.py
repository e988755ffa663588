"""The directions in which x can move while some constraints hold."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from .._types import Array, Mask, Places

#: A constraint repeats the others if it adds less than this share of its own slope.
REPEATS = 1e-7


class Tangent(NamedTuple):
    #: The variables that move as they like; and for each, how all the variables move with it.
    leaders: Places
    basis: Array

    @classmethod
    def of(cls, places: Places, n: int) -> Tangent:
        return cls(places, np.eye(n)[:, places])

    def holding(self, slopes: Array, scales: Array, is_on_bound: Mask) -> Tangent:
        """`slopes` has a row for each constraint, by the leaders. For each, one of those becomes a follower."""
        leaders, basis = self
        rows = slopes / np.maximum(abs(slopes * scales[leaders]).max(axis=1, keepdims=True, initial=0), 1e-300)
        while rows.size and (sizes := abs(rows * scales[leaders])).max() > REPEATS:
            preferred = np.where(sizes > REPEATS, sizes * np.where(is_on_bound[leaders], REPEATS, 1), 0)
            row, column = np.unravel_index(preferred.argmax(), sizes.shape)
            link, others = rows[row] / rows[row, column], np.arange(leaders.size) != column
            basis, rows = ((part - np.outer(part[:, column], link))[:, others] for part in (basis, rows))
            leaders = leaders[others]
        return Tangent(leaders, basis)

    def spread(self, covariance: Array, stderr: Array) -> Array:
        """The covariance of all the variables, from the leaders'. A follower of one without an error has none."""
        is_known = np.isfinite(stderr)
        whole: Array = self.basis[:, is_known] @ covariance[np.ix_(is_known, is_known)] @ self.basis[:, is_known].T
        for column in np.flatnonzero(~is_known):
            lost = np.flatnonzero(self.basis[:, column])
            whole[lost] = whole[:, lost] = np.nan
            whole[lost, lost] = stderr[column]
        return whole
