"""Damped least squares with shared columns and blocks. Each block is eliminated by its own normal equations, so time
and memory follow the entries; and blocks of about the same size are taken together."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .pattern import Pattern, ranks_within

if TYPE_CHECKING:
    from collections.abc import Callable

    from ..._types import Array, Places

#: With blocks, less damping than this would be lost in the rounding of the normal equations.
LEAST_BLOCK_DAMPING = 1e-11

#: Blocks are padded to a height that is a power of this.
PADDING = 1.3

#: The most operations for the blocks that are taken together, so that a deadline is seen in good time.
MOST_STACK_WORK = 3e8


class _Stack(NamedTuple):
    #: For each block: its rows, padded with the one after the last; and its columns.
    rows: Places
    columns: Places
    #: The entries that they hold, and where each goes.
    entries: Places
    places: Places


class Factors(NamedTuple):
    """The inverse of the damped normal matrix is shared @ shared.T, plus each block's own product."""

    step: Array
    shared: Array
    blocks: list[tuple[Places, Array]]

    def variances(self) -> Array:
        variances: Array = np.sum(self.shared**2, axis=1)
        for columns, roots in self.blocks:
            variances[columns] += np.sum(roots**2, axis=2)
        return variances

    def solve(self, vector: Array) -> Array:
        """The inverse times a vector."""
        product: Array = self.shared @ (vector @ self.shared)
        for columns, roots in self.blocks:
            product[columns] += (roots @ (roots.swapaxes(1, 2) @ vector[columns][..., None]))[..., 0]
        return product

    def inverse(self) -> Array:
        inverse: Array = self.shared @ self.shared.T
        for columns, roots in self.blocks:
            inverse[columns[:, :, None], columns[:, None]] += roots @ roots.swapaxes(1, 2)
        return inverse


class Blocks:
    def __init__(self, pattern: Pattern) -> None:
        self.pattern, of_columns = pattern, pattern.blocks[0]
        of_rows, of_entries = pattern.block_of_rows(of_columns), of_columns[pattern.columns]
        row_ranks, column_ranks = ranks_within(of_rows), ranks_within(of_columns)
        self._shared = np.flatnonzero(of_columns < 0)
        self._shared_entries = np.flatnonzero(of_entries < 0)
        self._shared_places = (self._shared.size + 1) * pattern.rows[self._shared_entries]
        self._shared_places += column_ranks[pattern.columns[self._shared_entries]]
        count = int(of_columns.max()) + 1
        heights, widths = (np.bincount(each + 1, minlength=count + 1)[1:] for each in (of_rows, of_columns))
        kinds = np.unique(np.log(heights + 1.0) // np.log(PADDING) * (pattern.n + 1) + widths, return_inverse=True)[1]
        capacity = np.maximum(MOST_STACK_WORK // ((heights + 1.0) * widths * (widths + self._shared.size)), 1)
        kinds = np.unique(ranks_within(kinds) // capacity * count + kinds, return_inverse=True)[1]
        self._stacks = []
        for kind in range(kinds.max(initial=-1) + 1):
            is_member = np.r_[kinds == kind, False]  # the last is for -1
            number, size = np.cumsum(is_member) - 1, int(is_member.sum())
            rows, columns, entries = (np.flatnonzero(is_member[each]) for each in (of_rows, of_columns, of_entries))
            own_rows = np.full((size, heights[kinds == kind].max()), pattern.m)
            own_rows[number[of_rows[rows]], row_ranks[rows]] = rows
            own_columns = np.empty((size, widths[kinds == kind][0]), np.intp)
            own_columns[number[of_columns[columns]], column_ranks[columns]] = columns
            places = number[of_entries[entries]] * own_columns.shape[1] + column_ranks[pattern.columns[entries]]
            places = places * own_rows.shape[1] + row_ranks[pattern.rows[entries]]
            self._stacks.append(_Stack(own_rows, own_columns, entries, places))

    def factorise(
        self,
        values: Array,
        residuals: Array,
        damping: float,
        signs: Array | None = None,
        check_time: Callable[[], None] = lambda: None,
    ) -> Factors:
        """For the least of |J step + residuals|² + damping |step|². With blocks, each row's square may have a sign."""
        width, root = self._shared.size, damping**0.5
        border = np.zeros((self.pattern.m + 1, width + 1))
        border.reshape(-1)[self._shared_places], border[:-1, -1] = values.take(self._shared_entries), residuals
        triangle: Any
        if self._stacks:
            triangle, solved = self._eliminate(values, border, damping, signs, check_time)
        else:
            triangle, solved = np.linalg.qr(np.r_[border, root * np.eye(width + 1)], mode="r"), []
        step, shared = np.zeros(self.pattern.n), np.zeros((self.pattern.n, width))
        shared[self._shared] = inverse = np.linalg.inv(triangle[:width, :width])
        step[self._shared] = shared_step = -inverse @ triangle[:width, width]
        for columns, _, links in solved:
            step[columns], shared[columns] = (
                -links[..., width] - links[..., :width] @ shared_step,
                -links[..., :width] @ inverse,
            )
        return Factors(step, shared, [(columns, roots) for columns, roots, _ in solved])

    def _stacked(self, values: Array, stack: _Stack) -> Array:
        """For each of its blocks, a row for each of that block's columns."""
        own = np.zeros((len(stack.rows), stack.columns.shape[1], stack.rows.shape[1]))
        own.reshape(-1)[stack.places] = values.take(stack.entries)
        return own

    def _eliminate(
        self, values: Array, border: Array, damping: float, signs: Array | None, check_time: Callable[[], None]
    ) -> tuple[Array, list[Any]]:
        """The triangle of the shared columns; and for each block, the root of its inverse and its links to them."""
        signs = None if signs is None else np.append(signs, 0)
        signed = border if signs is None else border * signs[:, None]
        normal, solved = signed.T @ border + damping * np.eye(border.shape[1]), []
        for stack in self._stacks:
            check_time()
            own = self._stacked(values, stack)
            signed = own if signs is None else own * signs[stack.rows][:, None]
            roots = np.linalg.inv(np.linalg.cholesky(signed @ own.swapaxes(1, 2) + damping * np.eye(own.shape[1])))
            parts = roots @ (signed @ border.take(stack.rows, axis=0))
            flat = parts.reshape(-1, border.shape[1])
            normal -= flat.T @ flat
            solved.append((stack.columns, roots.swapaxes(1, 2), roots.swapaxes(1, 2) @ parts))
        normal[-1, -1] = 2 * border[:, -1] @ border[:, -1] + 1  # which only has to keep it definite
        return np.linalg.cholesky(normal).T.astype(float, copy=False), solved

    def hat(self, values: Array, factors: Factors) -> Array:
        """The diagonal of J A⁻¹ Jᵀ, where the factors are those of A."""
        images = np.zeros((self.pattern.m + 1, self._shared.size + 1))
        images.reshape(-1)[self._shared_places] = values.take(self._shared_entries)
        images, hat = images[:, :-1] @ factors.shared[self._shared], np.zeros(self.pattern.m + 1)
        for stack, (columns, roots) in zip(self._stacks, factors.blocks, strict=True):
            own = self._stacked(values, stack).swapaxes(1, 2)
            images[stack.rows] += own @ factors.shared[columns]
            hat[stack.rows] = np.sum((own @ roots) ** 2, axis=2)
        return (hat + np.sum(images**2, axis=1))[:-1]  # type: ignore[no-any-return]
