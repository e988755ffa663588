"""A polynomial fitted to noisy values, in coordinates z in which the samples fill the unit ball."""

from __future__ import annotations

from functools import lru_cache
from itertools import combinations_with_replacement
from math import comb
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from ..._types import Array

MOST_TERMS = 330

#: Samples further from the centre than this are left out.
REACH = 2.0

#: Candidates for the size of each degree above the second, as a share of the degree below.
DECAYS = (0.01, 0.05, 0.15, 0.4, 1.0)


@lru_cache(maxsize=16)
def _terms(n: int) -> NDArray[np.intp]:
    """Each row lists the factors of a term, as indices into (1, z)."""
    degree = max(degree for degree in (2, 3, 4) if comb(n + degree, degree) <= MOST_TERMS)
    return np.array(list(combinations_with_replacement(range(n + 1), degree)))


class Surface:
    """Bayesian regression, with the values in units of the noise. The prior is a round bowl, and the
    evidence decides how freely the terms of higher degree may bend it."""

    def __init__(self, z: Array, values: Array, depth: float) -> None:
        """`depth` is the rise that is expected at the unit sphere."""
        self.n = z.shape[1]
        self.terms = _terms(self.n)
        degree = np.count_nonzero(self.terms, axis=1)
        weights = 1 / (1 + (np.sum(z * z, axis=1) / 2) ** 4)
        design = self._design(z)
        bowl = depth * ((degree == 2) & (self.terms[:, -1] == self.terms[:, -2]))
        target = values - design @ bowl
        size = max(depth, float(np.sqrt(weights @ target**2 / weights.sum())))
        gram, moments = design.T * weights @ design, design.T @ (weights * target)

        best = -np.inf
        for decay in DECAYS if degree.max() > 2 else DECAYS[:1]:
            prior = size * np.where(degree < 2, 10.0, decay ** (degree - 2.0))
            system = gram * prior * prior[:, None]
            system[np.diag_indices_from(system)] = system.diagonal() * (1 + 1e-13) + 1
            scaled = np.linalg.solve(system, prior * moments)
            squares = weights @ (target - design @ (prior * scaled)) ** 2
            evidence = -(squares + scaled @ scaled + np.linalg.slogdet(system)[1])
            if evidence > best or best == -np.inf:
                best, self.decay, self.coefficients = evidence, decay, bowl + prior * scaled
                #: The mean squared residual, which is about 1 if the surface explains all but the noise.
                self.misfit = float(squares / max(weights.sum() - min(len(prior), weights.sum() / 2), 1))

    def _design(self, z: Array) -> Array:
        extended = np.concatenate([np.ones((*z.shape[:-1], 1)), z], axis=-1)
        design: Array = extended[..., self.terms[:, 0]]
        for factors in self.terms.T[1:]:
            design = design * extended[..., factors]
        return design

    def __call__(self, z: Array) -> Array:
        return np.asarray(self._design(z) @ self.coefficients, np.float64)

    def derivatives(self, z: Array, step: float) -> tuple[Array, Array]:
        """Central differences: a long step gives the curvature across the whole ball."""
        steps = step * np.eye(self.n)
        up, down = self(z + steps), self(z - steps)
        hessian = np.diag(up + down - 2 * self(z))
        for i in range(1, self.n):
            ahead, behind, others = z + steps[i], z - steps[i], steps[:i]
            cross = self(ahead + others) - self(ahead - others) - self(behind + others) + self(behind - others)
            hessian[i, :i] = hessian[:i, i] = cross / 4
        return (up - down) / (2 * step), hessian / step**2
