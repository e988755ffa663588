"""The errors of a fit, from its Jacobian at the minimum."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .tangent import Tangent

if TYPE_CHECKING:
    from .._report.result import Result
    from .weights import Weights

#: Of a column of a Jacobian that a run has measured, as a share of its length.
MEASURED_ERROR = 1e-7


def errors_of_fit(result: Result, weights: Weights) -> dict[str, Any]:
    """The fields of a result under other weights. A variable that was not determined stays so."""
    if not isinstance(result.jacobian, np.ndarray):
        return result.jacobian.errors(weights)  # type: ignore[no-any-return]
    free = np.flatnonzero(abs(result.active_mask) <= 1)
    tangent, jacobian = result.get("along") or (Tangent.of(free, result.x.size), result.jacobian[:, free])
    covariance, stderr = weights.covariance(jacobian, MEASURED_ERROR)
    covariance = tangent.spread(covariance, np.where(np.isinf(result.stderr[tangent.leaders]), np.inf, stderr))
    is_held = np.isnan(result.stderr)
    covariance[is_held] = covariance[:, is_held] = np.nan
    return {"covariance": covariance, "stderr": np.sqrt(covariance.diagonal())}
