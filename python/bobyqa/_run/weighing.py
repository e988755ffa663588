"""How residuals count under a smooth loss, for the searches that are not the core's. weighing.f90 has the reasons."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._input.checks import InputError, name_of

if TYPE_CHECKING:
    from .._types import Array

FULL_LEVERAGE, OUTLYING = 0.1, 3

#: In SciPy's form: the loss of a squared residual, and its two derivatives.
_LOSSES: dict[str, Any] = {
    "soft_l1": lambda z: (2 * z / (1 + (1 + z) ** 0.5), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5),
    "huber": lambda z: np.where(z <= 1, [z, 1 + 0 * z, 0 * z], [2 * z**0.5 - 1, z**-0.5, -0.5 * z**-1.5]),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z * z), -2 * z / (1 + z * z) ** 2),
}


class Weights(NamedTuple):
    """Each residual's share of the cost, its slope over the residual, and its curvature. A gap has zeros."""

    residuals: Array
    costs: Array
    secants: Array
    bends: Array
    kept: int
    is_robust: bool
    has_scale: bool

    def dispersion(self, variables: float) -> float:
        """Twice the rise in the cost at one standard error. NaN if there are too few residuals to tell."""
        if self.has_scale and not self.is_robust:
            return 1.0
        freedom, curvature = self.kept - variables, self.bends.sum() / self.kept
        squares = np.sum((self.secants * self.residuals) ** 2)
        return float(squares / freedom / curvature) if freedom > 0 and curvature > 0 else np.nan


def weigh(residuals: Array, options: dict[str, Any]) -> Weights:
    is_kept, loss, unit = np.isfinite(residuals), options["loss"], options["f_scale"]
    r = np.where(is_kept, residuals, 0)
    with np.errstate(all="ignore"):
        if loss == "linear":
            terms: Any = r * r / 2, 1.0, 1.0
        elif loss == "poisson":
            counts = options["counts"]
            expected = np.maximum(r + counts, 1e-12 * abs(r).max())
            terms = r - np.where(counts > 0, counts * np.log1p(r / counts), 0), 1 / expected, 1 / expected
        else:
            z = (r / unit) ** 2
            rho = np.asarray((loss if callable(loss) else _LOSSES[loss])(z.copy()), float)
            if rho.shape != (3, r.size):
                raise InputError(
                    f"loss ({name_of(loss)}) returned the shape {rho.shape}; as in SciPy it must be (3, {r.size}), "
                    "with the loss of each z, and its two derivatives"
                )
            terms = unit * unit * rho[0] / 2, rho[1], rho[1] + 2 * np.where(z > 0, z * rho[2], 0)
    costs, secants, bends = (np.where(is_kept, term, 0.0) for term in terms)
    is_robust = loss not in ("linear", "poisson")
    return Weights(
        r, costs, secants, bends, int(is_kept.sum()), is_robust, options["absolute_sigma"] or loss == "poisson"
    )


def sandwich(jacobian: Array, weights: Weights, options: dict[str, Any]) -> Array:
    """The covariance of a robust fit, allowing for each datum's leverage. NaN unless its cost curves upwards."""
    n, lengths = jacobian.shape[1], np.linalg.norm(jacobian, axis=0)
    scaled = jacobian / lengths
    try:
        root = np.linalg.inv(np.linalg.cholesky(scaled.T * weights.bends @ scaled)).T
    except np.linalg.LinAlgError:
        root = np.full((n, n), np.nan)
    images, slopes = scaled @ root, weights.secants * weights.residuals
    leverage = np.clip(weights.bends * np.sum(images**2, axis=1), 0, 1)
    share, usual = np.minimum(leverage / FULL_LEVERAGE, 1), np.sum(slopes**2) / max(weights.kept - n, 0)
    if weights.has_scale:
        nodes, chances = np.polynomial.hermite_e.hermegauss(100)
        usual = np.average((weigh(nodes, options).secants * nodes) ** 2, weights=chances)
        share[abs(weights.residuals) < OUTLYING] = 1
    curvature = max(weights.bends.sum() / weights.kept, FULL_LEVERAGE)
    scatter = slopes**2 * (1 - share) / (1 - np.minimum(leverage, FULL_LEVERAGE))
    scatter += share * usual / (1 - leverage * (1 - curvature)) ** 2
    spread = root @ (images.T * np.sqrt(scatter)) / lengths[:, None]
    covariance: Array = spread @ spread.T
    return covariance
