"""Where runs have been, in the unit cube of the free variables."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._input.elementary import exp, log
from ..._input.starts import point_in_box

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
        self._whole, self._free, self._space = np.array(problem.x0), problem.free(), problem.space
        self._box = np.array([self._whole, self._whole])
        self._box[:, self._free] = spread.box[:, self._free]
        self._lower, upper = (self._coordinates(side) for side in self._box)
        self._half_width = np.maximum(upper / 2 - self._lower / 2, 5e-324)
        self.n, self.generator = len(self._free), generator
        self.best = np.full(self.n, 0.5)
        self._visited, self._ends, self._end_values = np.empty((0, self.n)), np.empty((0, self.n)), np.empty(0)

    def _coordinates(self, x: Array) -> Array:
        if logs := [*self._space.log]:
            x = x.copy()
            x[logs] = log(x[logs])
        return x[self._free]

    def to_x(self, point: Array) -> Array:
        shares = np.zeros(len(self._whole))
        shares[self._free] = point
        return point_in_box(shares, self._box[0], self._box[1], self._space)

    def to_cube(self, x: Array) -> Array:
        point: Array = (self._coordinates(x) / 2 - self._lower / 2) / self._half_width
        return point

    def lengths(self, step: float, x: Array) -> Array:
        """At x, and zero for a variable that is fixed."""
        lengths = np.zeros(len(self._whole))
        lengths[self._free] = 2 * step * self._half_width
        if logs := [*self._space.log]:
            lengths[logs] = x[logs] * (exp(lengths[logs]) - 1)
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
