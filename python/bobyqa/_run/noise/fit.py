"""The residuals, Jacobian and covariance of a noisy fit, by regression on the evaluations round its answer."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._extension import core

if TYPE_CHECKING:
    from ..._input.problem import Problem
    from ..._report.result import Result
    from ..._types import Array


def describe_fit(
    result: Result, problem: Problem, x: list[Array], residuals: list[Array | None], extent: Array
) -> None:
    free, n = problem.free(), len(extent)
    sound = [(point, r) for point, r in zip(x, residuals, strict=True) if r is not None and np.isfinite(r).any()]
    z = (np.array([point for point, _ in sound]) - result.x)[:, free] / extent
    near = np.flatnonzero(abs(z).max(axis=1) <= 1.5)
    result["jacobian"][:] = result["covariance"][:] = result["stderr"][:] = np.nan
    if near.size < 2 * n + 2:
        return
    design, values = np.c_[np.ones(near.size), z[near]], np.array([sound[k][1] for k in near])
    kept = np.isfinite(values).all(axis=0)
    inverse = np.linalg.pinv(design)
    coefficients = inverse @ values
    there = ~z[near].any(axis=1)
    result["residuals"] = values[there].mean(axis=0) if there.any() else coefficients[0]
    result["jacobian"][:, free] = coefficients[1:].T / extent
    if not result.success:
        return
    values, coefficients = values[:, kept], coefficients[:, kept]
    scatter = np.linalg.norm(values - design @ coefficients) / (near.size - n - 1) ** 0.5
    error = float(scatter * np.linalg.norm(inverse[1:], axis=1).mean())
    squares = -1.0 if problem.options["absolute_sigma"] else float(np.nansum(result.residuals**2))
    covariance = core.fit_covariance(n, values.shape[1], coefficients[1:].T, extent, error, squares)
    result["covariance"][np.ix_(free, free)] = covariance
    result["stderr"][free] = np.sqrt(covariance.diagonal())
