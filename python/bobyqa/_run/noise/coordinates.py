"""The coordinates y in which a noisy search samples, chosen so that its only hard limits are bounds.

They are the continuous variables that are free, or their logarithms. A kept linear constraint that is near takes the
place of one variable, which then follows it. So a kept equality leaves one coordinate fewer."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ..._input.problem import Problem
    from ..._types import Array

#: A kept constraint or a bound is near within so many first steps.
NEAR = 3

#: A constraint repeats the others if it adds less than this share of its own slope.
REPEATS = 1e-9


class Coordinates:
    def __init__(self, problem: Problem, origin: Array, steps: Array) -> None:
        """The discrete variables stay as at `origin`. `steps` has a first step there for every variable."""
        self._origin, self._box = origin, np.array([problem.lower, problem.upper])
        self._free = free = np.array([i for i in problem.free() if i not in problem.space.choices], np.intp)
        matrix, low, high, keep = problem.limits.linear_rows(origin.size) if problem.limits else _no_rows(origin.size)
        self._is_log = np.isin(free, problem.space.log) & ~matrix[np.array(keep, bool)][:, free].any(axis=0)
        self._map, self._centre = np.eye(free.size), self._plain(origin)
        self._sides = np.clip(self._plain(self._box), -np.finfo(float).max, np.finfo(float).max)
        self._steps = np.maximum(steps[free] / np.where(self._is_log, origin[free], 1), 1e-300)
        self._own_steps = self._steps.copy()
        #: The linear constraints that have become coordinates, and the variables that follow them.
        self.rows: list[int] = []
        self.followers: list[int] = []
        values = matrix @ origin
        margins = np.minimum(values - low, high - values) / (abs(matrix[:, free]) @ steps[free])
        for k in np.argsort(np.where(low == high, -np.inf, margins), kind="stable").tolist():
            if keep[k] and not margins[k] > NEAR:
                self._take_row(k, matrix[k, free], np.array([low[k], high[k]]) - values[k])
        self._moves = self._sides[0] < self._sides[1]
        self._inverse = np.linalg.inv(self._map)[:, self._moves] if self.rows else self._map
        (self.lower, self.upper), self.steps = self._sides[:, self._moves], self._steps[self._moves]

    def _take_row(self, k: int, row: Array, sides: Array) -> None:
        """The variable that follows is the one with the most room, since its bounds are no longer those of y."""
        effects = abs(np.linalg.solve(self._map.T, row)) * self._steps
        room = np.clip(
            np.minimum(self._centre - self._sides[0], self._sides[1] - self._centre) / self._steps, 1e-6, NEAR
        )
        effects[np.isin(self._free, self.followers) | (effects <= REPEATS * effects.sum())] = 0
        if effects.any():
            j = int(np.argmax(effects * room))
            self._map[j], self._steps[j] = row, effects[j]
            self._sides[:, j] = (0, 0) if sides[0] == sides[1] else (min(sides[0], 0), max(sides[1], 0))
            self.rows.append(k)
            self.followers.append(int(self._free[j]))

    def round_axes(self) -> Array:
        """In first steps of y, the axes of a ball in first steps of the variables. A follower takes up the moves of all
        the others, so a ball in y would be far too long in the direction that moves it most."""
        if not self.rows:
            return np.eye(self.steps.size)
        _, lengths, directions = np.linalg.svd(self._inverse * self.steps / self._own_steps[:, None], False)
        return directions.T / lengths @ directions  # type: ignore[no-any-return]

    def _plain(self, x: Array) -> Array:
        own = x[..., self._free]
        if self._is_log.any():
            own[..., self._is_log] = np.log(np.maximum(own / self._origin[self._free], 0)[..., self._is_log])
        return own

    def of(self, x: Array) -> Array:
        """For a point, or for one in each row."""
        y = self._plain(x)
        if self.rows:
            is_row = np.isin(self._free, self.followers)
            y[..., is_row] = (y - self._centre) @ self._map[is_row].T
        return y[..., self._moves]

    def points(self, y: Array) -> Array:
        """One for each row. A follower may lie outside its bounds."""
        own = self._centre + (y - self.of(self._origin)) @ self._inverse.T if self.rows else y.copy()
        own[:, self._is_log] = self._origin[self._free][self._is_log] * np.exp(np.clip(own[:, self._is_log], -600, 600))
        x = np.tile(self._origin, (len(y), 1))
        x[:, self._free] = own
        clipped: Array = np.clip(x, *self._box)
        is_rounding = np.isclose(x, clipped, 1e-14, 1e-15 * abs(x).max(initial=0))
        clipped[:, self.followers] = np.where(is_rounding, clipped, x)[:, self.followers]
        return clipped

    def slopes(self, x: Array) -> Array:
        """Of y by all the variables, at x."""
        slopes = np.zeros((self._free.size, x.size))
        slopes[:, self._free] = self._map / np.where(self._is_log, x[self._free], 1)
        return slopes.compress(self._moves, axis=0)

    def moves(self, x: Array) -> Array:
        """Of all the variables by y, at x."""
        moves = np.zeros((x.size, self.steps.size))
        moves[self._free] = self._inverse * np.where(self._is_log, x[self._free], 1)[:, None]
        return moves

    def derivatives(self, x: Array, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """By the variables, from those by y. NaN for a variable that cannot move alone."""
        slopes, is_known = self.slopes(x), np.isin(np.arange(x.size), self._free) & self._moves.all()
        by_x, second = gradient @ slopes, slopes.T @ hessian @ slopes
        logs = self._free[self._is_log]
        second[logs, logs] -= by_x[logs] / x[logs]
        return np.where(is_known, by_x, np.nan), np.where(is_known & is_known[:, None], second, np.nan)


def _no_rows(n: int) -> tuple[Array, Array, Array, list[bool]]:
    return np.empty((0, n)), np.empty(0), np.empty(0), []
