"""Calls a loss that is the user's own function. As in SciPy, it takes z = (r / f_scale)² for all the residuals, and
returns the loss of each z and its two derivatives."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._extension import core
from .._input.checks import InputError, name_of

if TYPE_CHECKING:
    from .._types import Array

#: Below this z, the rise of the loss from zero would be lost in rounding, so its derivatives are integrated.
SMALL = 1e-4

#: The core divides by a weight, so one that is zero is raised to this.
LEAST_WEIGHT = 1e-100


def _called(options: dict[str, Any], residuals: Array) -> tuple[Array, Array]:
    """z, which is zero at a gap in the data; and what the function returns."""
    loss = options["loss"]
    with np.errstate(all="ignore"):
        z = np.where(np.isfinite(residuals), residuals / options["f_scale"], 0) ** 2
        rho = np.asarray(loss(z.copy()), float)
    if rho.shape != (3, z.size):
        raise InputError(
            f"loss ({name_of(loss)}) returned the shape {rho.shape}; as in SciPy it must be (3, {z.size}), "
            "with the loss of each z, and its two derivatives"
        )
    return z, rho


def cost_under(options: dict[str, Any], residuals: Array) -> float:
    """The residuals of any priors come first, and are only squared."""
    pulls, data = np.split(residuals, [options.get("priors", 0)])
    return float(pulls @ pulls + options["f_scale"] ** 2 * _called(options, data)[1][0, np.isfinite(data)].sum()) / 2


def signed_roots(options: dict[str, Any], residuals: Array) -> tuple[Array, Array]:
    """Residuals whose plain cost is that of these under the loss, less its value at zero; and the slope of each."""
    (z, rho), at_zero = _called(options, residuals), _called(options, 0 * residuals)[1]
    integrated = z * (at_zero[1] + rho[1]) / 2 + z * z * (at_zero[2] - rho[2]) / 12
    rise = np.where((z < SMALL) & np.isfinite(integrated), integrated, rho[0] - at_zero[0])
    for i in np.flatnonzero(np.isfinite(residuals) & ~(rise >= -1e-12 * abs(at_zero[0])) & np.isfinite(rho[0]))[:1]:
        raise InputError(
            f"loss ({name_of(options['loss'])}) is {rho[0, i]:g} at z = {z[i]:g}, but {at_zero[0, i]:g} at z = 0; "
            "it must be finite, and least at zero"
        )
    roots = np.copysign(options["f_scale"] * np.sqrt(np.maximum(rise, 0)), residuals)
    slopes = np.where(rise > 0, rho[1] * np.sqrt(z / rise), np.sqrt(abs(rho[1])))
    return np.where(np.isfinite(residuals), roots, residuals), slopes


def fill_terms(options: dict[str, Any], terms: Array) -> float:
    """As `core.loss_terms` does for a loss of the core's. A function with no curvature in z is not robust."""
    first = options.get("priors", 0)
    z, rho = _called(options, terms[0, first:])
    terms[1:, :first] = 1
    terms[1:, first:] = np.maximum(rho[1], LEAST_WEIGHT), rho[1] + 2 * np.where(z > 0, z * rho[2], 0)
    if not (rho[2].any() or _called(options, np.geomspace(1e-3, 1e6, z.size) * options["f_scale"])[1][2].any()):
        return 0.0
    nodes = core.noise_nodes()  # in pieces, since the function may rely on the number of residuals
    pieces = np.resize(nodes, (-(-nodes.size // z.size), z.size))
    return core.pull_of_secants(np.concatenate([_called(options, piece)[1][1] for piece in pieces])[: nodes.size])
