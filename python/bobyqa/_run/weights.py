"""The core's formulas for the residuals of a fit, for the searches that run outside it. See abi_fits.f90."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._extension import core
from .._input.options import by_id
from .handles import NO_OUTPUTS
from .loss_function import fill_terms

if TYPE_CHECKING:
    from .._input.problem import Problem
    from .._report.result import Result
    from .._types import Array


class Scatter(NamedTuple):
    #: Twice the rise in the cost at one standard error. It is not positive if that is unknown.
    variance: float
    #: The degrees of freedom with which that was estimated; zero if it is known.
    freedom: int
    #: The gain that may be left at the end of a fit.
    tolerance: float


class Weights:
    """How each residual counts under the loss: by its slope, its slope over itself, and its curvature. A gap in the
    data has zeros."""

    def __init__(self, residuals: Array, options: dict[str, Any]) -> None:
        self._options, counts = by_id(options), options["counts"]
        self._terms = np.tile(residuals, (3, 1))
        if callable(options["loss"]):
            self._pull = fill_terms(options, self._terms)
        else:
            self._pull = core.loss_terms(self._options, NO_OUTPUTS if counts is None else counts, self._terms)
        self.residuals, self.secants, self.curvatures = np.where(np.isfinite(residuals), self._terms, 0)
        self.slopes: Array = self.secants * self.residuals
        self.is_robust = self._pull > 0

    @property
    def step_curvatures(self) -> Array:
        """For a Newton step. An outlier's own curvature may be zero or negative, so a share of its secant stands in."""
        curvatures: Array = np.maximum(self.curvatures, self.secants / 4)
        return curvatures

    def scatter(self, rank: int, cost: float = np.inf) -> Scatter:
        return Scatter(*core.fit_scatter(self._options, self._terms, self._pull, rank, cost))

    def covariance(self, jacobian: Array, error: float = 0) -> tuple[Array, Array]:
        """With the standard errors. `error` is that of each column of the Jacobian, as a share of its length."""
        jacobian = np.where(self.secants[:, None] > 0, jacobian, 0)
        lengths = np.sqrt(self.secants @ jacobian**2)
        steps = 1 / np.where(lengths > 0, lengths, 1)
        found = core.fit_covariance(self._options, self._terms, self._pull, jacobian * steps, steps, error)
        return found[:-1], found[-1]

    def slope_variances(self, rank: int, hat: Array) -> Array:
        """For a robust loss. `hat` is the diagonal of J A⁻¹ Jᵀ, where A is the curvature of the cost."""
        return np.where(self.secants > 0, core.slope_variances(self._options, self._terms, self._pull, rank, hat), 0)


def unit_rise(problem: Problem, found: Result, rank: int) -> tuple[float, int]:
    """In f at one standard error; and the degrees of freedom, if that is estimated."""
    if not problem.least_squares:
        return problem.options["errordef"], 0
    scatter = Weights(found.residuals, problem.options).scatter(rank)
    return scatter.variance / 2, scatter.freedom
