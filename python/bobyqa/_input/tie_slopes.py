"""The slopes of ties by the free variables, and the steps along them that bring a point within their bounds."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Iterator

    from .._types import Array, Places
    from .problem import Problem

#: The steps that are tried for the slope of a tie fall by this factor, from the first share of the variable's size or
#: its start to the second share of its size. A variable may act on a scale far below its size, or far above it.
STEP_FACTOR, LONGEST_STEP, SHORTEST_STEP, MOST_STEPS = 0.01, 0.1, 1e-11, 40

#: The share of its size by which a variable is moved to see whether any tie reads it.
TRIAL_MOVE = 1e-5

#: The steps that may bring a point within the bounds of its ties, and how far inside they aim, as a share of its size.
MOST_PROJECTIONS, INSIDE = 30, 1e-14

FAR_MOVE = 30  # the factor on a variable


class TieSlopes:
    def __init__(self, problem: Problem) -> None:
        self._space, self._tied, self._follow = problem.space, problem.space.tied_places(), problem.space.followed
        self._free = np.array([i for i in problem.free() if i not in problem.space.choices], np.intp)
        self._box = np.array(problem.stated_box())[:, self._tied]
        self._lower, self._upper, self._x0 = np.array([problem.lower, problem.upper, problem.x0])

    def _sizes(self, x: Array) -> Array:
        return np.where((sizes := np.maximum(abs(x), abs(self._x0))) > 0, sizes, 1)

    def _sources(self, x: Array, among: Places) -> Iterator[int]:
        """The variables that some tie depends on, by bisection, since most are read by none."""
        moved, shares = x.copy(), TRIAL_MOVE * np.sqrt(2 + among % 89 / 89)
        is_low = x[among] - self._lower[among] <= self._upper[among] - x[among]
        moved[among] += np.where(is_low, shares, -shares) * self._sizes(x)[among]
        if np.array_equal(self._follow(np.clip(moved, self._lower, self._upper))[self._tied], x[self._tied]):
            return
        if among.size == 1:
            yield int(among[0])
        else:
            for half in np.array_split(among, 2):
                yield from self._sources(x, half)

    def _slopes_by(self, x: Array, i: int) -> Array:
        """Of each tie: by the central difference that agrees best with the one before it."""
        found: list[Array] = []
        steps = LONGEST_STEP * self._sizes(x)[i] * STEP_FACTOR ** np.arange(MOST_STEPS)
        for step in steps[steps > SHORTEST_STEP / 2 * (abs(x[i]) or self._sizes(x)[i])]:
            ends = np.tile(x, (2, 1))
            ends[:, i] = np.clip(x[i] + np.array([-step, step]), self._lower[i], self._upper[i])
            found.append((self._values(ends[1]) - self._values(ends[0])) / (ends[1, i] - ends[0, i]))
            if len(found) > 1 and np.allclose(found[-1], found[-2], 1e-7, 0) and found[-1].any():
                return found[-1]
        slopes = np.array(found)
        gaps = np.nan_to_num(abs(np.diff(slopes, axis=0) / slopes[1:]), nan=np.inf)
        best: Array = slopes[1 + gaps.argmin(axis=0), np.arange(len(self._tied))]
        return np.nan_to_num(best, posinf=0, neginf=0)

    def at(self, x: Array) -> Iterator[tuple[int, Array]]:
        """Each variable that the ties depend on, with their slopes by it."""
        x = self._follow(x)
        return ((i, self._slopes_by(x, i)) for i in self._sources(x, self._free))

    def are_within_bounds(self, x: Array) -> bool:
        return bool(np.all((self._box[0] <= x[self._tied]) & (x[self._tied] <= self._box[1])))

    def starts_for(self, x: Array) -> list[Array]:
        """Points within the bounds to start from, in place of x. The nearest shares the move among all the variables
        that the ties read. If that move is far, only one of them was wrong, so each is moved alone."""
        starts, nearest = [], self.within_bounds(x)
        if nearest is None or np.any(abs(np.log(abs(nearest / x)))[self._free] > np.log(FAR_MOVE)):
            starts = [each for i in self._sources(x, self._free) if (each := self.within_bounds(x, i)) is not None]
        return starts or ([] if nearest is None else [nearest])

    def within_bounds(self, x: Array, only: int | None = None) -> Array | None:
        """The point itself, if its tied variables are within their bounds. Otherwise a near one at which
        they are, by Newton's steps of least length; or None if those find none. `only` is the one variable to move."""
        for _ in range(MOST_PROJECTIONS):
            if not np.isfinite(x).all():
                return None
            if self.are_within_bounds(x):
                return x
            is_out = (excess := x[self._tied] - np.clip(x[self._tied], *self._box)) != 0
            if not (found := {i: slopes for i, slopes in self.at(x) if only in (None, i)}):
                return None
            sources, sizes = [*found], np.where(x, abs(x), self._sizes(x))[[*found]]
            rows = np.transpose([*found.values()])[is_out] * sizes
            descent = -excess[is_out] @ rows
            rows *= np.where(descent > 0, x[sources] < self._upper[sources], x[sources] > self._lower[sources])
            # The step aims just inside, since on a curved bound it would never quite arrive.
            wanted = excess[is_out] + np.sign(excess[is_out]) * INSIDE * abs(rows).sum(axis=1)
            x = x.copy()
            x[sources] -= sizes * np.linalg.lstsq(rows, wanted, rcond=None)[0]
            x[sources] = np.clip(x[sources], self._lower[sources], self._upper[sources])
            x[self._tied] = self._values(x)
        return None

    def _values(self, x: Array) -> Array:
        try:
            return self._follow(x)[self._tied]
        except (ArithmeticError, ValueError):  # x is outside a tie's domain
            return np.full(len(self._tied), np.nan)
