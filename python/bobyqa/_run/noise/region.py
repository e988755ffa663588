"""The noisy search in few variables, which moves and reshapes its ellipsoid by regression."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .ellipsoid import Ellipsoid
from .limits import Sampled, minimise
from .polynomials import REACH, Polynomials
from .surface import Surface

if TYPE_CHECKING:
    from collections.abc import Callable

    from ..._types import Array

#: The rise from the centre to the edge, in units of the noise: at first, and its limits.
FIRST_DEPTH, LEAST_DEPTH, MOST_DEPTH = 30.0, 6.0, 1000.0

#: In radii: the longest step. The samples reach a little beyond the edge.
LONGEST_STEP = 1.3

MOST_STRETCH = 2.0  # of an axis, in one round

BATCHES = 40  # over the whole budget


class Region(Ellipsoid):
    def __init__(self, centre: Array, near: Array, first_steps: Array, lower: Array, upper: Array) -> None:
        """It starts with the shape of the points `near`, whose values are close to the least."""
        super().__init__(centre, first_steps, lower, upper)
        self.depth = FIRST_DEPTH
        #: Until it has once spanned the curvature in every direction, noise may hide the slope along a valley.
        self._is_too_narrow = True
        self._has_gained = False  # in the last round, by more than the noise
        offsets = self._offsets(near)
        offsets = offsets[np.linalg.norm(offsets, axis=1) > 1e-9]  # repeats say nothing of the shape
        spread = offsets.T @ offsets * self.n / max(len(offsets), 1)
        spread += np.diag(spread.diagonal() * 0.1 + spread.trace() * 1e-3 / self.n + 1e-12)
        self.axes = np.asarray(np.linalg.cholesky(spread), np.float64)
        self._confine()

    def _offsets(self, x: Array) -> Array:
        return np.clip((x - self.centre) / self.unit, -1e100, 1e100)

    def _coordinates(self, x: Array) -> Array:
        return np.asarray(np.linalg.solve(self.axes, self._offsets(x).T).T, np.float64)

    def round_size(self, budget: int) -> int:
        return max(2 * self.n + 4, budget // BATCHES)

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """Opposite pairs, so that curvature does not leak into the gradient; most are near the edge."""
        z = generator.standard_normal(((count + 1) // 2, self.n))
        z *= (generator.uniform(0.2, 1.3, len(z)) ** 0.5 / np.linalg.norm(z, axis=1))[:, None]
        x = self.centre + self.unit * (np.concatenate([z, -z])[:count] @ self.axes.T)
        return np.clip(x, self.lower, self.upper)

    def retreat(self, centre: Array) -> None:
        self.centre = centre
        self.axes = self.axes / 2
        self._confine()

    def advance(self, x: Array, values: Array, level: float, noise: float, limits: Sampled) -> Array:
        """Fits the values of the Lagrangian near the centre, where it is about `level`, and moves to the minimum of the
        fit. Returns the new multipliers."""
        z, rises = self._coordinates(x), (values - level) / noise
        inside = np.sum(z * z, axis=1) <= REACH**2
        sound = inside & (abs(rises) <= 1e4 * self.depth)
        if sound.sum() <= self.n:
            self.retreat(self.centre)
            return limits.prices
        surface = Surface(z[sound], rises[sound], self.depth)
        changes = Polynomials(z[sound], limits.values[sound] - limits.level) if limits.level.size else None

        def rise(z: Array) -> float:
            """Of f."""
            return float(surface(z) + (0 if changes is None else limits.prices @ changes(z) / noise))

        best, prices = self._minimum(rise, float(abs(surface.coefficients).sum()), changes, limits, noise)
        at = self._coordinates(best)
        self.estimate = level + noise * rise(at)
        # Along a curved valley, one round may gain nothing by chance.
        had_gained, self._has_gained = self._has_gained, bool(surface(0 * at) - surface(at) > 1)
        self.is_moving = had_gained or self._has_gained or bool(prices.any() and at @ at > 0.8)
        inverse = np.linalg.inv(self.axes) / self.unit
        gradient, hessian = surface.derivatives(at, 1e-3)
        self.jac, self.hess = noise * gradient @ inverse, noise * inverse.T @ hessian @ inverse
        self.centre = best
        self._reshape(surface, at, sound.sum() / inside.sum())
        self.is_moving |= self._is_too_narrow
        return noise * prices

    def _minimum(
        self,
        rise: Callable[[Array], float],
        stiffness: float,
        changes: Polynomials | None,
        limits: Sampled,
        noise: float,
    ) -> tuple[Array, Array]:
        """Within about the longest step; with the multipliers, in units of the noise."""
        inverse, step = np.linalg.inv(self.axes), np.maximum(self.extent() / 4, 1e-300)
        stiffness += abs(rise(np.eye(self.n)[0])) * limits.prices.any()

        def confined(x: Array) -> float:
            z = inverse @ self._offsets(x)
            return rise(z) + stiffness * max(float(z @ z) - LONGEST_STEP**2, 0) ** 3

        best = self.centre if limits.prices.any() else minimise(confined, self.centre, (self.lower, self.upper), step).x
        if changes is None:
            return best, limits.prices
        low, high, at_best = limits.lower - limits.level, limits.upper - limits.level, changes(self._coordinates(best))
        if not limits.prices.any() and np.all((low <= at_best) & (at_best <= high)):
            return best, limits.prices
        sizes = np.maximum(np.linalg.norm(changes.slopes(np.zeros(self.n)), axis=1), 1e-300)

        def outputs(x: Array) -> Array:
            z = inverse @ self._offsets(x)
            return np.append(changes(z) / sizes, z @ z)

        limited = outputs, np.append(low / sizes, -np.inf), np.append(high / sizes, LONGEST_STEP**2)
        step = np.minimum(step, 0.3 * self.unit / np.linalg.norm(inverse, axis=0))
        found = minimise(confined, self.centre, (self.lower, self.upper), step, limited)
        prices = np.nan_to_num(found.multipliers[:-1])
        if not found.feasible:
            return found.x, limits.prices / noise
        if found.multipliers[-1]:
            # A linear f always steps to the edge, and only the prices give its Lagrangian a curvature. But the edge may
            # pull against a limit, so none may exceed what the slope of f explains.
            at, steps = self._coordinates(found.x), 1e-3 * np.eye(self.n)
            steepness = np.linalg.norm([rise(at + step) - rise(at - step) for step in steps]) / 2e-3
            prices = np.clip(prices, -steepness, steepness)
        return found.x, prices / sizes

    def _reshape(self, surface: Surface, at: Array, sound_share: float) -> None:
        """A wider region drowns the noise, for as long as the surface still fits."""
        widest = MOST_STRETCH
        if surface.misfit > 2 or surface.decay >= 1 or sound_share < 0.7:
            self.depth = max(self.depth / 1.5, LEAST_DEPTH)
            widest = 0.8 if surface.misfit > 4 or sound_share < 0.7 else 1.3
        elif surface.decay < 0.1 and surface.misfit < 1.5:
            self.depth = min(self.depth * 1.5, MOST_DEPTH)
        curvatures, directions = np.linalg.eigh(surface.derivatives(at, 0.7)[1])
        stretch = np.sqrt(self.depth / np.maximum(abs(curvatures) / 2, 1e-9))
        earlier, self.axes = self.axes, self.axes @ directions * np.clip(stretch, 0.4, widest)
        self._confine()
        is_stretched = np.linalg.norm(np.linalg.solve(earlier, self.axes), 2) > 0.99 * widest
        self._is_too_narrow &= bool(is_stretched and stretch.max() > MOST_STRETCH)
