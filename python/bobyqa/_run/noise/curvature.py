"""The Hessian that recent second differences show, each along its own direction.

In a frame that has been fitted to f, the Hessian is c (I + E) for a small E. The second difference along a unit vector
u measures uᵀ E u, so E is estimated by kernel ridge regression with the kernel (u · v)²."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ..._types import Array

#: The differences that are kept: so many for each entry of the Hessian's triangle, up to a limit on the work.
KEPT_AN_ENTRY, MOST_KEPT = 1.5, 600

#: The variance of a second difference, over that of one value. Its centre is a mean of three.
NOISE_GAIN = 2 + 4 / 3

#: The share by which a curvature may change over one length of the frame.
DRIFT = 0.05

#: The most by which a curvature is changed in one round.
MOST_CHANGE = 3


class Curvatures:
    def __init__(self, n: int) -> None:
        self._capacity = min(int(KEPT_AN_ENTRY * n * (n + 1) / 2), MOST_KEPT)
        self._centres, self._offsets, self._differences = np.empty((0, n)), np.empty((0, n)), np.empty(0)
        self._fresh = 0

    def add(self, centre: Array, offsets: Array, differences: Array) -> None:
        """Each row of `offsets` led to both sides of the centre."""
        self._fresh = differences.size
        self._centres = np.r_[self._centres, np.broadcast_to(centre, offsets.shape)][-self._capacity :]
        self._offsets = np.r_[self._offsets, offsets][-self._capacity :]
        self._differences = np.r_[self._differences, differences][-self._capacity :]

    def change_of_frame(self, inverse: Array, typical: float, noise: float) -> Array:
        """(I + E)^(-1/2), scaled to keep the frame's volume. `inverse` turns an offset into the frame's coordinates,
        where c is `typical` times the noise. The latest differences have shaped no frame, so they show E's size."""
        if self._fresh < 2:
            return np.eye(len(inverse))
        z, moves = self._offsets @ inverse.T, (self._centres - self._centres[-1]) @ inverse.T
        squares, unit_variance = np.sum(z * z, axis=1), NOISE_GAIN / typical**2
        u, excess = z / np.sqrt(squares)[:, None], self._differences / (squares * typical * noise) - 1
        variances = unit_variance / squares**2 + DRIFT**2 * (np.sum(moves**2, axis=1) + np.maximum(squares - 0.9, 0.1))
        prior = max(np.mean(excess[-self._fresh :] ** 2) - unit_variance, unit_variance / 10)
        kernel = prior * (1 + (u @ u.T) ** 2)  # the 1 allows for an error in c
        weights = prior * np.linalg.solve(kernel + np.diag(variances), np.clip(excess, -2, 10))
        values, vectors = np.linalg.eigh(u.T * weights @ u)
        logs = np.log(np.clip(1 + values + weights.sum(), 1 / MOST_CHANGE, MOST_CHANGE))
        return vectors * np.exp((logs.mean() - logs) / 2) @ vectors.T  # type: ignore[no-any-return]
