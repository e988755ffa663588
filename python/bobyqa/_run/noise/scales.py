"""Finds the variables that act on a scale far below their size, as a line's position does.

The core finds them by very short steps, whose effects noise would hide. So this begins with the long ones. Where f is
smooth on the scale of a step, a far shorter step has a far smaller effect. If the effect stays, the step has left the
feature altogether, and is shortened until the effect falls."""

from __future__ import annotations

from math import isfinite
from typing import TYPE_CHECKING

import numpy as np

from ..._report.result import Result

if TYPE_CHECKING:
    from ..._report.history import Value
    from ..._types import Array, Mask
    from ..plan import Plan
    from ..script import Steps
    from .sampler import Sampler

#: The factor between two lengths, and the most lengths that are tried after the first.
SHORTENING, MOST_LENGTHS = 30, 7

#: An effect has stayed if it keeps this share, and exceeds so many times the largest difference between repeats.
KEPT_SHARE, CLEAR_EFFECT = 0.25, 10


def _outputs(value: Value) -> Array:
    return np.array([value.fun]) if value.residuals is None else np.nan_to_num(value.residuals, posinf=0, neginf=0)


class _Effects:
    """Of steps from the start, in the coordinates of the search."""

    def __init__(self, sampler: Sampler, repeats: list[Value]) -> None:
        self._sampler, self._repeats = sampler, [*map(_outputs, repeats)]
        self.coordinates = coordinates = sampler.coordinates_at(sampler.start)
        self._y = y = coordinates.of(sampler.start)
        self._signs = np.where(y - coordinates.lower <= coordinates.upper - y, 1, -1)

    def at(self, steps: Array) -> Steps[Array]:
        """One for each row; infinite where the evaluation fails."""
        coordinates, centre = self.coordinates, np.mean(self._repeats, axis=0)
        moved = np.clip(self._y + self._signs * steps, coordinates.lower, coordinates.upper)
        values = yield from self._sampler.evaluate(coordinates.points(moved))
        return np.array([np.linalg.norm(_outputs(v) - centre) if isfinite(v.fun) else np.inf for v in values])

    def repeat(self, count: int) -> Steps[None]:
        values = yield from self._sampler.evaluate(self._sampler.repeats(self._sampler.start, count))
        self._repeats += [_outputs(value) for value in values if isfinite(value.fun)]

    def have_stayed(self, longer: Array, shorter: Array) -> Mask:
        """A lone failure may be chance."""
        least = np.maximum(KEPT_SHARE * longer, CLEAR_EFFECT * np.linalg.norm(np.ptp(self._repeats, axis=0)))
        return (shorter >= least) & (np.isfinite(shorter) | np.isinf(longer))  # type: ignore[no-any-return]


def with_measured_scales(sampler: Sampler) -> Steps[Plan]:
    """The sampler's plan, with a first step for each such variable. Two steps in all the variables at once show whether
    there is any."""
    plan, x = sampler.plan, sampler.start
    repeats = next((mean.values for mean in sampler.samples.means if np.array_equal(mean.x, x)), None)
    if plan.spread or all(plan.problem.rhobeg) or not repeats or sampler.left < 20 + 10 * x.size:
        return plan
    effects = _Effects(sampler, repeats)
    steps = first_steps = effects.coordinates.steps
    together = yield from effects.at(steps / [[SHORTENING], [SHORTENING**2]])
    if np.isfinite(together).all() and not effects.have_stayed(*together):
        return plan
    yield from effects.repeat(2)
    is_open, is_found = np.ones(steps.size, bool), np.zeros(steps.size, bool)
    longer = yield from effects.at(np.diag(steps))
    for _ in range(MOST_LENGTHS):
        shorter = np.zeros(steps.size)
        shorter[is_open] = yield from effects.at(np.diag(steps / SHORTENING)[is_open])
        has_stayed = is_open & effects.have_stayed(longer, shorter)
        is_found |= is_open & ~has_stayed & (steps < first_steps)
        is_open, longer, steps = has_stayed, shorter, np.where(has_stayed, steps / SHORTENING, steps)
        if not is_open.any() or sampler.left < sampler.budget // 2:
            break
    # The last length that was too long still had the whole effect, so the scale lies below it.
    lengths = abs(effects.coordinates.moves(x) * np.where(is_found, steps / SHORTENING**0.5, 0)).max(axis=1, initial=0)
    return plan.with_scales_of(Result(x=x, steps=np.where(lengths > 0, lengths, np.inf)))
