"""A polynomial fitted to noisy values, in coordinates z in which the samples fill the unit ball."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .polynomials import design_of, highest_degree, terms_of, weights_of

if TYPE_CHECKING:
    from ..._types import Array

#: Candidates for the size of each degree above the second, as a share of the degree below.
DECAYS = (0.01, 0.05, 0.15, 0.4, 1.0)


class Surface:
    """Bayesian regression, with the values in units of the noise. The prior is a round bowl, and the
    evidence decides how freely the terms of higher degree may bend it."""

    def __init__(self, z: Array, values: Array, depth: float) -> None:
        """`depth` is the rise that is expected at the unit sphere."""
        self.n = z.shape[1]
        self.terms = terms_of(self.n, highest_degree(self.n))
        degree = np.count_nonzero(self.terms, axis=1)
        weights = weights_of(z)
        design = design_of(z, self.terms)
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

    def __call__(self, z: Array) -> Array:
        return np.asarray(design_of(z, self.terms) @ self.coefficients, np.float64)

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
