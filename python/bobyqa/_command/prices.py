"""The prices of the limits that bind, from the slopes that the evaluations show at the best point.

At a minimum, the objective's gradient is a sum of the gradients of the limits that bind, and the factors of that sum,
the Lagrange multipliers, are the prices. The search's own multipliers come from its last models, which can be far off
after short steps. So they serve only to confirm a price."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .effects import TOLERANCE, Effect, agreed

if TYPE_CHECKING:
    from collections.abc import Iterable

    from .._types import Array, Mask
    from .effects import Slopes

#: The share of the objective's gradient that may be left over when the limits that bind have been taken out of it.
UNEXPLAINED = 0.02


def measure_prices(estimates: Iterable[Slopes], outputs: list[int], is_bound: Mask, stated: Array) -> Array:
    """For these outputs' limits, and then for each variable's bound. A price that is not measured is NaN. Output 0 is
    the objective, `is_bound` marks the variables that are on a bound, and `stated` has the search's multipliers."""
    found: list[list[Effect]] = [[] for _ in range(len(outputs) + is_bound.size)]
    for slopes in estimates:
        for k, (price, bound) in enumerate(zip(*_multipliers(slopes, outputs, is_bound), strict=True)):
            found[k] += [Effect(1, price, bound / abs(price))] if bound < TOLERANCE * abs(price) else []
    for own, price in zip(found, stated, strict=False):
        if len(own) == 1 and abs(price / own[0].change - 1) < TOLERANCE:
            own.append(Effect(1, price, TOLERANCE))
    return np.array([effect.change if (effect := agreed(own)) else np.nan for own in found])


def explain_slope(estimates: Iterable[Slopes], outputs: list[int], is_bound: Mask) -> bool:
    """Whether these outputs' limits and the bounds account for the objective's gradient, so that no other limit is
    needed to hold the point where it is. Two estimates must show that, with their errors counted against it."""
    count = 0
    for slopes in estimates:
        prices = _multipliers(slopes, outputs, is_bound)[0][: len(outputs)]
        gradients, errors = (
            (each[[0, *outputs]] * slopes.extent)[:, ~is_bound] for each in (slopes.values, slopes.bounds)
        )
        left = abs(gradients[0] - prices @ gradients[1:]) + errors[0] + abs(prices) @ errors[1:]
        count += bool(np.linalg.norm(left) <= UNEXPLAINED * np.linalg.norm(gradients[0]))
    return count > 1


def _multipliers(slopes: Slopes, outputs: list[int], is_bound: Mask) -> tuple[Array, Array]:
    """From one estimate of the slopes, with bounds on their errors."""
    gradients, errors = (each[[0, *outputs]] * slopes.extent for each in (slopes.values, slopes.bounds))
    normals, unknown = gradients[1:, ~is_bound].T, np.full(len(outputs) + is_bound.size, np.nan)
    lengths = np.linalg.norm(normals, axis=0)
    if outputs and not (np.isfinite(gradients[:, ~is_bound]).all() and lengths.all()):
        return unknown, unknown
    if outputs and np.linalg.matrix_rank(normals / lengths) < len(outputs):  # the prices are not unique
        return unknown, unknown
    inverse = np.linalg.pinv(normals / lengths) / lengths[:, None]
    prices = inverse @ gradients[0, ~is_bound]
    # What the outputs' limits leave of the gradient is the price of a bound; for a free variable it is an error.
    left, error = gradients[0] - prices @ gradients[1:], errors[0] + abs(prices) @ errors[1:]
    bounds = abs(inverse) @ (error + abs(left))[~is_bound] if outputs else np.zeros(0)
    unexplained = np.nanmax((abs(left) - error)[~is_bound], initial=0)
    error += bounds @ abs(gradients[1:]) + unexplained
    return np.r_[prices, np.where(is_bound, left / slopes.extent, np.nan)], np.r_[bounds, error / slopes.extent]
