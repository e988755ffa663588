"""The way down that a cloud of values shows, whatever its ripples."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ..._types import Array

MOST_FOR_CROSS_TERMS = 20  # variables
#: The pull towards a round bowl; the least curvature, as a share of the mean; and the longest step in each variable.
RIDGE, LEAST_CURVATURE, LONGEST = 0.2, 0.1, 1.5


def trend_step(points: Array, values: Array) -> Array:
    """To the minimum of a fitted quadratic. The points are in units of the cloud's width, from its centre."""
    n, finite = points.shape[1], np.sort(values[np.isfinite(values)]) / 4
    if not finite.size or not (span := finite[4 * finite.size // 5] - finite[0]) > 0:
        return np.zeros(n)
    rises = np.minimum(values / 4 - finite[0], 2 * span) / span  # so that a few wild ones do not decide it
    radii = np.mean(points**2, axis=1, keepdims=True)
    i, j = np.triu_indices(n if n <= MOST_FOR_CROSS_TERMS else 0, 1)
    terms = np.c_[np.ones(len(points)), radii, points, points**2 - radii, points[:, i] * points[:, j]] / (1 + radii)
    ridge = np.diag(np.r_[np.full(n + 2, 1e-9), np.full(n + i.size, RIDGE)])
    fitted = np.linalg.solve(terms.T @ terms + ridge, terms.T @ (rises / (1 + radii[:, 0])))
    _, roundness, slopes, bends, crosses = np.split(fitted, [1, 2, n + 2, 2 * n + 2])
    half = np.diag(bends - bends.mean() + roundness / n)
    half[i, j] = crosses
    curvatures, axes = np.linalg.eigh(half + half.T)
    step: Array = -axes @ (slopes @ axes / np.maximum(curvatures, LEAST_CURVATURE * abs(curvatures).mean() + 1e-12))
    step /= max(np.sqrt(np.mean(step**2)) / LONGEST, 1)
    return step
