"""The ways of choosing where the next run starts. No one of them suits every landscape, so they take turns, and one
that has found a new best gets more."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .trend import trend_step

if TYPE_CHECKING:
    from ..._types import Array
    from .terrain import Terrain


def _folded(points: Array) -> Array:
    """Reflected into the cube."""
    return 1 - abs(1 - points % 2)


class Scout:
    """Starts far from where runs have been."""

    #: Of the evaluations, while it has won nothing; and the first step of its next run.
    share, step = 1.0, 0.15

    def __init__(self, terrain: Terrain) -> None:
        self.terrain, self.spent, self.wins = terrain, 0, 0

    def turn(self) -> float:
        """The scout with the least goes next."""
        return (self.spent + 10 * self.terrain.n) / (self.share * (1 + self.wins))

    def probes(self) -> Array:
        """Points whose values it needs first."""
        return np.empty((0, self.terrain.n))

    def start(self, probes: Array, values: Array) -> Array:
        """A value that failed is infinite."""
        lowest: Array = probes[values.argmin()] if len(probes) else self.terrain.far_point()
        return lowest


class Sampler(Scout):
    """Starts at the lowest of several such points."""

    def probes(self) -> Array:
        return np.array([self.terrain.far_point() for _ in range(min(3 * self.terrain.n, 40))])


class Hopper(Scout):
    """Starts near the best point, since good minima often lie together."""

    share = 0.4
    SHORTEST, LONGEST = 0.03, 0.3

    def start(self, probes: Array, values: Array) -> Array:
        luck = self.terrain.generator
        length = self.SHORTEST * (self.LONGEST / self.SHORTEST) ** luck.random()
        self.step = length / 2
        return _folded(self.terrain.best + length * luck.normal(size=self.terrain.n))


class Sweeper(Scout):
    """Takes one variable of the best point through its range, since often only one is in the wrong valley."""

    step, _axis = 0.03, 0
    POINTS = 12

    def probes(self) -> Array:
        points = np.tile(self.terrain.best, (self.POINTS, 1))
        moves = (np.arange(self.POINTS) + 0.5 + self.terrain.generator.random()) / (self.POINTS + 1)
        points[:, self._axis] = (points[:, self._axis] + moves) % 1
        self._axis = (self._axis + 1) % self.terrain.n
        return points


class Smoother(Scout):
    """Starts at the minimum of a quadratic that is fitted to a wide cloud of points, and so ignores ripples. The cloud
    follows that minimum, and shrinks once it has settled."""

    WIDEST, NARROWEST, SHRINKAGE, SETTLED, CLOUDS_KEPT = 0.25, 1e-3, 0.75, 0.7, 4

    def __init__(self, terrain: Terrain) -> None:
        super().__init__(terrain)
        self._points, self._values = np.empty((0, terrain.n)), np.empty(0)
        self._centre: Array = terrain.best
        self._width = 0.0

    def probes(self) -> Array:
        if self._width < self.NARROWEST:
            self._centre, self._width = self.terrain.best, self.WIDEST
        n, self.step = self.terrain.n, self._width / 5
        return _folded(self._centre + self._width * self.terrain.generator.normal(size=(8 * (n + 1), n)))

    def start(self, probes: Array, values: Array) -> Array:
        kept = self.CLOUDS_KEPT * len(probes)
        self._points, self._values = np.vstack([self._points, probes])[-kept:], np.r_[self._values, values][-kept:]
        step = trend_step((self._points - self._centre) / self._width, self._values)
        self._centre = np.clip(self._centre + self._width * step, 0, 1)
        if np.mean(step**2) < self.SETTLED**2:
            self._width *= self.SHRINKAGE
        return self._centre
