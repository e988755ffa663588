"""Where a Jacobian may not be zero; its shared columns and its blocks; and the groups that measure it."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from math import isqrt
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Iterator

    from ..._types import Array, Mask, Places

#: The numbers that one factorisation may hold, and the most thresholds that are tried for the shared columns.
MOST_NUMBERS, MOST_TRIES = 3e8, 8

#: With fewer columns, blocks do not repay their bookkeeping.
FEWEST_FOR_BLOCKS = 20


def ranks_within(block: Places) -> Places:
    """The place of each among those of its block."""
    order, ranks = np.argsort(block, kind="stable"), np.empty(block.size, np.intp)
    ranks[order] = np.arange(block.size) - np.searchsorted(block[order], block[order])
    return ranks


class Pattern:
    """The entries are sorted by column, and then by row."""

    def __init__(self, rows: Places, columns: Places, shape: tuple[int, int]) -> None:
        self.m, self.n = shape
        keys = np.sort(columns * self.m + rows)
        self.keys = keys[np.diff(keys, prepend=-1) > 0]
        #: Where each column's entries begin, and how many it has.
        self.starts = np.searchsorted(self.keys, self.m * np.arange(self.n))
        self.counts = np.diff(self.starts, append=self.keys.size)
        self.columns = np.repeat(np.arange(self.n), self.counts)
        self.rows = self.keys - self.m * self.columns

    def joined(self, rows: Places, columns: Places) -> Pattern:
        return Pattern(np.r_[self.rows, rows], np.r_[self.columns, columns], (self.m, self.n))

    def times(self, values: Array, step: Array) -> Array:
        return np.bincount(self.rows, values * self.spread(step), self.m).astype(float, copy=False)

    def sums(self, values: Array) -> Array:
        """Down each column."""
        sums, is_filled = np.zeros(self.n), self.counts > 0
        sums[is_filled] = np.add.reduceat(values, self.starts[is_filled], dtype=float)
        return sums

    def spread(self, of_columns: Array) -> Array:
        """To the entries."""
        return np.repeat(of_columns, self.counts)

    def dense(self, values: Array) -> Array:
        matrix = np.zeros((self.m, self.n))
        matrix[self.rows, self.columns] = values
        return matrix

    @cached_property
    def blocks(self) -> tuple[Places, float]:
        """The block of each column, or -1 if it is shared; and the numbers that a factorisation then holds."""
        best = np.full(self.n, -1), float(self.m + self.n) * self.n
        for is_shared in self._choices_of_shared() if self.n >= FEWEST_FOR_BLOCKS else ():
            if (border := float(self.m + self.n) * is_shared.sum()) >= best[1]:
                continue
            block = self._components(is_shared)
            widths, heights = (
                np.bincount(block[~is_shared]),
                np.bincount(self.block_of_rows(block) + 1, minlength=block.max() + 2)[1:],
            )
            if (numbers := border + float(widths @ (heights + widths))) < best[1]:
                best = block, numbers
            if best[1] < 1.5 * self.keys.size:  # it cannot be bettered by much
                break
        return best

    def block_of_rows(self, block: Places) -> Places:
        """-1 for a row that has only shared columns."""
        of_rows, is_local = np.full(self.m, -1), block[self.columns] >= 0
        of_rows[self.rows[is_local]] = block[self.columns[is_local]]
        return of_rows

    def _choices_of_shared(self) -> Iterator[Mask]:
        """The fullest columns, down to each of the widest gaps in their counts. For a band, also those at which it
        can be cut."""
        counts = self.counts
        levels = np.unique(counts)
        for threshold in [*np.sort(levels[1:][np.argsort(levels[:-1] / levels[1:])[:MOST_TRIES]])[::-1], self.m + 1]:
            yield counts >= threshold
        is_full = counts > 4 * np.median(counts)
        pieces, is_local = np.zeros(self.m, np.intp), ~is_full[self.columns]
        pieces[self.rows[is_local]] = self.columns[is_local] // (2 * isqrt(self.n))
        yield is_full | (self.sums(pieces[self.rows] != self.columns // (2 * isqrt(self.n))) > 0)

    def _components(self, is_shared: Mask) -> Places:
        """Columns that share a row are hooked together, and the chains of hooks are then halved."""
        is_local = ~is_shared[self.columns]
        rows, columns, root = self.rows[is_local], self.columns[is_local], np.arange(self.n)
        while True:
            least = np.full(self.m, self.n)
            np.minimum.at(least, rows, root[columns])
            if np.array_equal(least[rows], root[columns]):
                break
            np.minimum.at(root, root[columns], least[rows])
            while not np.array_equal(root[root], root):
                root = root[root]
        block = np.full(self.n, -1)
        block[~is_shared] = np.unique(root[~is_shared], return_inverse=True)[1]
        return block

    @cached_property
    def members(self) -> list[tuple[Places, Places, Places]]:
        """The entries of each group, with their rows and columns."""
        of_entries = np.repeat(self.groups, self.counts)
        entries = (np.flatnonzero(of_entries == group) for group in range(self.groups.max() + 1))
        return [(each, self.rows[each], self.columns[each]) for each in entries]

    @cached_property
    def groups(self) -> Places:
        """Of each column. Those in one group share no row, so one evaluation measures them all."""
        block = self.blocks[0]
        group = ranks_within(block)
        group[block >= 0] += np.sum(block < 0)
        if group.max() < np.bincount(self.rows, minlength=1).max():
            return group
        taken: list[Mask] = []
        for j, (first, end) in enumerate(pairwise([*self.starts, self.keys.size])):
            rows = self.rows[first:end]
            group[j] = next((k for k, is_taken in enumerate(taken) if not is_taken[rows].any()), len(taken))
            if group[j] == len(taken):
                taken.append(np.zeros(self.m, bool))
            taken[group[j]][rows] = True
        return group
