"""Where runs have been, in the unit cube of the free variables."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ..._input.problem import Problem
    from ..._input.starts import Spread
    from ..._types import Array

#: Older places are forgotten, so that a large budget takes no more time for each evaluation.
MEMORY = 400
#: A run is bound for the end of another within this distance, in the mean over the variables.
SAME_WAY = 0.02
CANDIDATES, MARGIN = 15, 0.05


class Terrain:
    def __init__(self, problem: Problem, spread: Spread, generator: np.random.Generator) -> None:
        self._whole, self._free = np.array(problem.x0), problem.free()
        self._lower, self._upper = np.array(spread.box)[:, self._free]
        self._half_width = np.maximum(self._upper / 2 - self._lower / 2, 5e-324)
        self.n, self.generator = len(self._free), generator
        self.best = np.full(self.n, 0.5)
        self._visited, self._ends, self._end_values = np.empty((0, self.n)), np.empty((0, self.n)), np.empty(0)

    def to_x(self, point: Array) -> Array:
        x = self._whole.copy()
        x[self._free] = np.clip((1 - point) * self._lower + point * self._upper, self._lower, self._upper)
        return x

    def to_cube(self, x: Array) -> Array:
        point: Array = (x[self._free] / 2 - self._lower / 2) / self._half_width
        return point

    def lengths(self, step: float) -> Array:
        """In x, and zero for a variable that is fixed."""
        lengths = np.zeros(len(self._whole))
        lengths[self._free] = 2 * step * self._half_width
        return lengths

    def note_visit(self, x: Array) -> None:
        self._visited = np.vstack([self._visited[-MEMORY:], self.to_cube(x)])

    def note_end(self, x: Array, value: float) -> None:
        self.note_visit(x)
        self._ends = np.vstack([self._ends[-MEMORY:], self.to_cube(x)])
        self._end_values = np.r_[self._end_values[-MEMORY:], value]

    def is_near_lower_end(self, x: Array, value: float) -> bool:
        is_near = np.sum((self._ends - self.to_cube(x)) ** 2, axis=1) < self.n * SAME_WAY**2
        return bool(np.any(self._end_values[is_near] <= value))

    def far_point(self) -> Array:
        """Of a few random points, the furthest from where runs have been, and from the corners."""
        points = self.generator.uniform(MARGIN, 1 - MARGIN, (CANDIDATES, self.n))
        gaps = np.sum((points[:, None] - self._visited) ** 2, axis=2).min(axis=1, initial=np.inf)
        furthest: Array = points[np.minimum(gaps, 4 * np.sum(np.minimum(points, 1 - points) ** 2, axis=1)).argmax()]
        return furthest
