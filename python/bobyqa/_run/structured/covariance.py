"""A Jacobian that is held by its entries, and the errors that it gives. Time and memory follow the entries."""

from __future__ import annotations

from math import inf, nan
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._input.problem import MOST_DENSE_VARIABLES
from .blocks import LEAST_BLOCK_DAMPING, Factors
from .pattern import Pattern

if TYPE_CHECKING:
    from ..._types import Array, Places
    from ..weights import Weights
    from .blocks import Blocks

#: A variable is not determined if its correlations magnify its variance by more than this. For a Jacobian that is
#: measured, or held in blocks, rounding could explain such a variance.
MOST_INFLATION = 1e8

#: Up to this size the covariance is formed at once.
MOST_FOR_COVARIANCE = 300

#: The sandwich A⁻¹BA⁻¹ is the slope of -(A + tB)⁻¹ in t, which needs no dense product. This is t, for B of A's size.
SANDWICH_STEP = 1e-5


class Covariance(NamedTuple):
    """It is formed when it is called, as a weighted sum of the inverses that some factors hold."""

    terms: list[tuple[float, Factors]]
    stretch: Array
    stderr: Array
    free: Places

    def __call__(self) -> Array:
        covariance: Any = 0
        for weight, factors in self.terms:
            covariance += weight * factors.inverse()
        covariance *= self.stretch
        covariance *= self.stretch[:, None]
        return _widened(covariance, self.stderr, self.free)


def _widened(covariance: Array, stderr: Array, free: Places) -> Array:
    """To all the variables."""
    if free.size < stderr.size:
        part, covariance = covariance, np.full((stderr.size,) * 2, nan)
        covariance[np.ix_(free, free)] = part
    lost = np.flatnonzero(np.isinf(stderr))
    covariance[lost] = covariance[:, lost] = nan
    covariance[lost, lost] = inf
    return covariance


class FinalJacobian(NamedTuple):
    """That of a result, in the free variables out of n."""

    pattern: Pattern
    values: Array
    free: Places
    n: int
    is_given: bool
    #: Whether the user's own matrix or pattern was sparse.
    is_sparse: bool
    blocks: Blocks

    def scaled(self, factors: Array) -> FinalJacobian:
        """Row by row."""
        return self._replace(values=self.values * factors[self.pattern.rows])

    def from_row(self, first: int) -> FinalJacobian:
        pattern, is_kept = self.pattern, self.pattern.rows >= first
        kept = Pattern(pattern.rows[is_kept] - first, pattern.columns[is_kept], (pattern.m - first, pattern.n))
        return self._replace(pattern=kept, values=self.values[is_kept])

    def for_user(self) -> Any:
        """As in SciPy, it is sparse if the user's was. It also is if it is too large to be dense."""
        pattern, is_large = self.pattern, self.free.size > MOST_DENSE_VARIABLES
        if self.is_sparse or is_large:
            try:
                from scipy.sparse import csr_matrix
            except ImportError:
                if is_large:
                    return None
            else:
                return csr_matrix((self.values, (pattern.rows, self.free[pattern.columns])), (pattern.m, self.n))
        matrix = np.full((pattern.m, self.n), nan)
        matrix[:, self.free] = pattern.dense(self.values)
        return matrix

    def errors(self, weights: Weights) -> dict[str, Any]:
        """The fields of a result."""
        stderr = np.full(self.n, nan)
        if self.pattern.blocks[0].max() < 0:
            error = 0 if self.is_given else MOST_INFLATION**-0.5
            covariance, stderr[self.free] = weights.covariance(self.pattern.dense(self.values), error)
            return {"stderr": stderr, "covariance": _widened(covariance, stderr, self.free)}
        lengths = np.sqrt(self.pattern.sums(self.values**2 * weights.secants[self.pattern.rows]))
        stretch = 1 / np.where(lengths > 0, lengths, 1)
        values = self.values * self.pattern.spread(stretch)
        factors = self._inverse(values, weights.secants)
        is_loose = factors.variances() > MOST_INFLATION
        rank = int(np.sum(~is_loose))
        variance = weights.scatter(rank).variance or np.finfo(float).eps ** 2  # if every residual is exactly zero
        try:
            terms = self._sandwich(values, weights, rank, variance) if weights.is_robust else [(variance, factors)]
        except np.linalg.LinAlgError:  # the cost does not curve upwards
            terms = [(nan, factors)]
        variances = sum(weight * each.variances() for weight, each in terms)
        stderr[self.free] = np.where(is_loose, inf, np.sqrt(variances) * stretch)
        formed = Covariance(terms, stretch, stderr, self.free)
        return {"stderr": stderr} | (
            {"covariance": formed()} if self.n <= MOST_FOR_COVARIANCE else {"_covariance": formed}
        )

    def _inverse(self, values: Array, row_weights: Array) -> Factors:
        """Of Jᵀ W J."""
        weighted = values * np.sqrt(abs(row_weights))[self.pattern.rows]
        signs = np.sign(row_weights) if row_weights.min() < 0 else None
        return self.blocks.factorise(weighted, 0 * row_weights, LEAST_BLOCK_DAMPING, signs)

    def _sandwich(self, values: Array, weights: Weights, rank: int, variance: float) -> list[tuple[float, Factors]]:
        curvature = self._inverse(values, weights.curvatures)
        scatter = weights.slope_variances(rank, self.blocks.hat(values, curvature))
        step = SANDWICH_STEP / (variance if variance > 0 else 1)
        return [(1 / step, curvature), (-1 / step, self._inverse(values, weights.curvatures + step * scatter))]
