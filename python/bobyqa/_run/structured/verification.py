"""Checks a Jacobian against the changes in the residuals, and tells the user if a given one is wrong."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .jacobians import HOLDS

if TYPE_CHECKING:
    from ..._types import Array
    from ..script import Steps
    from .jacobians import Gauge, Jacobian

#: Along the weakest combination of columns: the share by which a prediction may miss, and so the errors be off.
WEAKEST_HOLDS = 0.05

#: The step along it changes the residuals by this share of their norm. A second one is shorter by the factor, in case
#: the first was long enough for the model to bend.
WEAKEST_EFFECT, SHORTENING = 0.003, 30

#: The range of that step, as a share of the variable that it moves most.
SHORTEST_STEP, LONGEST_STEP = 1e-7, 1e-2


def blame_column(gauge: Gauge, x: Array, residuals: Array, jacobian: Jacobian) -> Steps[None]:
    """For a given Jacobian that has missed a prediction. A column is named only if differences at two lengths agree
    with each other, and not with it."""
    steps, pattern = gauge.probe_steps(x, residuals, jacobian, 1e-7), jacobian.pattern
    near = yield from gauge.measure(x, residuals, pattern, steps / 10)
    far = near and (yield from gauge.measure(x, residuals, pattern, steps))
    if near is None or far is None:
        _blame(gauge, "is zero where the residuals change")
        return
    misses = jacobian.distances(near) / np.maximum(near.lengths(), jacobian.lengths())
    misses = np.nan_to_num(np.where(far.distances(near) < HOLDS * near.lengths(), misses, 0))
    if misses.max() > HOLDS / 3:
        name = gauge.search.problem.space.names.of(int(gauge.free[misses.argmax()]))
        _blame(gauge, f"is wrong: its column for {name} is {misses.max():.0%} off the differences of fun")


def holds_where_weakest(
    gauge: Gauge, x: Array, residuals: Array, jacobian: Jacobian, direction: Array, doubt: float
) -> Steps[bool]:
    """Whether a given Jacobian predicts the change along the weakest combination of its columns, which decides the
    standard errors. The columns nearly cancel there, so an error of 1% in one of them can be most of that change.
    No evaluation is needed if `doubt`, the most by which any column could be off, is too small for that."""
    pattern, values = jacobian
    reach = float(np.max(abs(direction) / gauge.sizes(x)))
    if not 0 < reach < np.inf:
        return True
    effect = np.linalg.norm(pattern.times(values, direction / reach))
    if doubt * np.sum(abs(direction / reach) * jacobian.lengths()) < WEAKEST_HOLDS * effect:
        return True
    share = np.nan_to_num(WEAKEST_EFFECT * np.linalg.norm(np.nan_to_num(residuals)) / effect)
    step = direction / reach * np.clip(share, SHORTEST_STEP, LONGEST_STEP)

    def is_near(change: Array, other: Array) -> bool:
        """In the rows of each column, since each block of a sparse fit has its own weakest combination."""
        misses, sizes = (pattern.sums((each**2)[pattern.rows]) for each in (change - other, other))
        return bool(np.all(misses <= WEAKEST_HOLDS**2 * np.maximum(sizes, 1e-6 * sizes.max())))

    slopes = []
    for length in 1, 1 / SHORTENING:
        ahead, behind = ((gauge.moved(x, sign * length * step) - x)[gauge.free] for sign in (1, -1))
        (change,) = yield from gauge.changes(x, residuals, [ahead])
        if is_near(change, pattern.times(values, ahead)):
            return True
        (back,) = yield from gauge.changes(x, residuals, [behind])
        if is_near(change - back, pattern.times(values, ahead - behind)):
            return True
        slopes.append((change - back) / (2 * length))
    if is_near(*slopes) and slopes[0].any():
        miss = np.linalg.norm(slopes[0] - pattern.times(values, step)) / np.linalg.norm(slopes[0])
        _blame(
            gauge, f"is not exact enough: where its columns nearly cancel, it is {miss:.0%} off the differences of fun"
        )
    return False


def _blame(gauge: Gauge, fault: str) -> None:
    text = f"jac {fault}. So the Jacobian was measured instead; correct jac, or leave it out."
    gauge.search.ledger.remark("wrong", text, True)
