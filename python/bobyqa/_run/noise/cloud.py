"""Quadratics that are fitted to all the outputs of noisy evaluations within an ellipsoid."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ..._types import Array

#: In radii: the points that count, and the reach of a step.
REACH = 1.6

#: The rise in the merit at the edge, in deviations of f, that the shape aims at.
DEPTH = 60.0

#: An output without noise is fitted well enough if it misses by this share of its range.
EXACT_MISFIT = 3e-3


class Cloud:
    """The points are x = centre + axes @ z, for z in the unit ball, in the variables that are free to move."""

    def __init__(self, centre: Array, steps: Array, has_cross_terms: bool) -> None:
        self.centre, self.axes, n = centre, np.diag(steps), centre.size
        self._pairs = np.triu_indices(n) if has_cross_terms else np.diag_indices(n)
        self.coefficients, self.misfits, self.count = np.empty(0), np.empty(0), 0

    def extent(self) -> Array:
        return np.asarray(np.linalg.norm(self.axes, axis=1), np.float64)

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """In opposite pairs, and mostly near the edge."""
        z = generator.standard_normal(((count + 1) // 2, self.centre.size))
        z *= (generator.uniform(0.1, 1.2, len(z)) ** 0.5 / np.linalg.norm(z, axis=1))[:, None]
        return self.centre + np.concatenate([z, -z])[:count] @ self.axes.T

    def terms(self, x: Array) -> Array:
        z = (x - self._origin) @ self._inverse.T
        return np.concatenate(
            [np.ones((*z.shape[:-1], 1)), z, z[..., self._pairs[0]] * z[..., self._pairs[1]]], axis=-1
        )

    def fit(self, x: Array, outputs: Array, noise: Array) -> None:
        """There is a row of outputs for each point. A misfit of 1 leaves only the noise unexplained."""
        self._origin, self._inverse = self.centre, np.linalg.inv(self.axes)
        design, n = self.terms(x), self.centre.size
        is_near = np.sum(design[:, 1 : n + 1] ** 2, axis=1) <= REACH**2
        design, outputs, self.count = design[is_near], outputs[is_near], int(is_near.sum())
        level = outputs.mean(axis=0)
        ridge = np.diag(np.r_[np.full(n + 1, 1e-10), np.full(design.shape[1] - n - 1, 1e-4)])
        self.coefficients = np.linalg.solve(design.T @ design + ridge, design.T @ (outputs - level))
        self.coefficients[0] += level
        squares = np.sum((design @ self.coefficients - outputs) ** 2, axis=0) / max(self.count - design.shape[1], 1)
        self.misfits = np.nan_to_num(squares / np.maximum(noise, EXACT_MISFIT * outputs.std(axis=0)) ** 2)

    def __call__(self, x: Array) -> Array:
        return self.terms(x) @ self.coefficients

    def reshape(self, centre: Array, prices: Array, noise: float, misfit: float, widest: Array) -> None:
        """To suit the sum of the outputs at these prices. It grows for as long as the quadratics fit."""
        n, hessian = centre.size, np.zeros((centre.size, centre.size))
        hessian[self._pairs] = self.coefficients[n + 1 :] @ prices
        curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
        depth = max(DEPTH * noise, 1.5 * float(np.median(abs(curvatures))))
        stretch = np.clip(np.nan_to_num(np.sqrt(depth / abs(curvatures)), nan=1), 0.5, 2.5)
        if misfit > 1.7:
            stretch = stretch / stretch.max() * max(misfit**-0.2, 0.3)
        self.centre, self.axes = centre, self.axes @ directions * stretch
        self.axes = self.axes * np.minimum(widest / self.extent(), 1)[:, None]
