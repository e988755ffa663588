"""The ellipsoid in which a noisy run samples, and which it moves and reshapes by regression."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._input.problem import read_problem
from ..._objective.python import PythonObjective
from ..drive import drive
from ..engine import Engine, start
from .surface import REACH, Surface

if TYPE_CHECKING:
    from ..._types import Array

#: The rise from the centre to the edge, in units of the noise: at first, and its limits.
FIRST_DEPTH, LEAST_DEPTH, MOST_DEPTH = 30.0, 6.0, 1000.0

BATCHES = 40  # over the whole budget


class Region:
    """The points x = centre + unit * (axes @ z), for z in the unit ball, of the free variables."""

    def __init__(self, centre: Array, near: Array, first_steps: Array, lower: Array, upper: Array) -> None:
        """It starts with the shape of the points `near`, whose values are close to the least."""
        self.centre, self.unit, self.lower, self.upper = centre, first_steps, lower, upper
        self.n = len(centre)
        self.depth = FIRST_DEPTH
        self.is_moving = True
        self.estimate = np.nan
        self.jac, self.hess = np.full(self.n, np.nan), np.full((self.n, self.n), np.nan)
        offsets = self._offsets(near)
        spread = offsets.T @ offsets * self.n / max(len(near), 1)
        spread += np.diag(spread.diagonal() * 0.1 + spread.trace() * 1e-3 / self.n + 1e-12)
        self.axes: Array = np.asarray(np.linalg.cholesky(spread), np.float64)
        self._confine()

    def _offsets(self, x: Array) -> Array:
        return np.clip((x - self.centre) / self.unit, -1e100, 1e100)

    def _coordinates(self, x: Array) -> Array:
        return np.asarray(np.linalg.solve(self.axes, self._offsets(x).T).T, np.float64)

    def round_size(self, budget: int) -> int:
        return max(2 * self.n + 4, budget // BATCHES)

    def probe(self) -> Array:
        return self.centre

    def extent(self) -> Array:
        return np.asarray(self.unit * np.hypot.reduce(abs(self.axes), axis=1), np.float64)

    def _confine(self) -> None:
        """No wider than the box, nor much wider than the variable itself, nor lost in its rounding."""
        widest = np.minimum(self.upper / 2 - self.lower / 2, 2 * np.maximum(self.unit, abs(self.centre))) / self.unit
        narrowest = np.minimum(1e-12 * np.maximum(1, abs(self.centre) / self.unit), widest)
        extent = self.extent() / self.unit
        self.axes = self.axes * (np.clip(extent, narrowest, np.maximum(widest, 1e-12)) / extent)[:, None]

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

    def advance(self, x: Array, values: Array, level: float, noise: float) -> None:
        """Fits the values near the centre, where f is about `level`, and moves to the minimum of the fit."""
        z, rises = self._coordinates(x), (values - level) / noise
        inside = np.sum(z * z, axis=1) <= REACH**2
        sound = inside & (abs(rises) <= 1e4 * self.depth)
        if sound.sum() <= self.n:
            self.retreat(self.centre)
            return
        surface = Surface(z[sound], rises[sound], self.depth)
        best = self._minimum(surface)
        at = self._coordinates(best)
        self.estimate = level + noise * float(surface(at))
        self.is_moving = bool(surface(0 * at) - surface(at) > 1)
        inverse = np.linalg.inv(self.axes) / self.unit
        gradient, hessian = surface.derivatives(at, 1e-3)
        self.jac, self.hess = noise * gradient @ inverse, noise * inverse.T @ hessian @ inverse
        self.centre = best
        self._reshape(surface, at, sound.sum() / inside.sum())

    def _minimum(self, surface: Surface) -> Array:
        inverse, stiffness = np.linalg.inv(self.axes), float(abs(surface.coefficients).sum())

        def confined(x: Array) -> float:
            z = inverse @ self._offsets(x)
            return float(surface(z) + stiffness * max(z @ z - 1, 0) ** 3)

        step = np.maximum(self.extent() / 4, 1e-300)
        limits: dict[str, Any] = {"lower": self.lower, "upper": self.upper, "maxfev": 50 * (self.n + 1)}
        problem = read_problem(self.centre, rhobeg=step, rhoend=step * 1e-4, **limits)
        return drive(Engine(start(problem)), PythonObjective(confined, (), (), False).drive, None).x

    def _reshape(self, surface: Surface, at: Array, sound_share: float) -> None:
        """A wider region drowns the noise, for as long as the surface still fits."""
        widest = 2.0
        if surface.misfit > 2 or surface.decay >= 1 or sound_share < 0.7:
            self.depth = max(self.depth / 1.5, LEAST_DEPTH)
            widest = 0.8 if surface.misfit > 4 or sound_share < 0.7 else 1.3
        elif surface.decay < 0.1 and surface.misfit < 1.5:
            self.depth = min(self.depth * 1.5, MOST_DEPTH)
        curvatures, directions = np.linalg.eigh(surface.derivatives(at, 0.7)[1])
        stretch = np.sqrt(self.depth / np.maximum(abs(curvatures) / 2, 1e-9))
        self.axes = self.axes @ directions * np.clip(stretch, 0.4, widest)
        self._confine()
