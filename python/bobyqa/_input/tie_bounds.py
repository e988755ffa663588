"""Turns the bounds of tied variables into constraints on the others.

The start may be many decades from the answer, so a tie's linear form is not read from differences there. Its constant
is its value at zero, and each slope comes from a step so long that the constant is lost in its rounding."""

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING

import numpy as np

from .constraints import Block, Limits
from .ties import follow_ties

if TYPE_CHECKING:
    from collections.abc import Iterator

    from .._types import Array, Places
    from .problem import Problem

LONG_STEP = 2.0**300

#: A tie is linear if its form predicts it at points so many sizes from the start, within the last share of its terms.
FAR_POINTS, LINEAR_MISS = (0, 0.3, -0.7, 3, -5, 100, -100), 1e-11


class LinearForms:
    """Of each tied variable: `constants + rows @ x[sources]`. The constant is NaN if its tie is not linear."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._space, self._tied = problem, problem.space, problem.space.tied_places()
        self._start = self._space.snapped(np.array(problem.x0))
        continuous = np.array([i for i in problem.free() if i not in self._space.choices], np.intp)
        self._origin = self._start.copy()
        self._origin[continuous] = 0
        self._level = self._values(self._origin)
        found = dict(self._slopes(continuous)) | {i: self._chord(i) for i in self._space.choices}
        self.sources = np.array([*found], np.intp)
        self.rows = np.nan_to_num(np.reshape([*found.values()], (-1, len(self._tied))).T, posinf=0, neginf=0)
        self.constants = self._level - self.rows @ self._origin[self.sources]
        for x in self._trial_points():
            misses = self._values(x) - self.constants - self.rows @ x[self.sources]
            terms = abs(self.constants) + abs(self.rows) @ abs(x[self.sources])
            self.constants[~(abs(misses) <= LINEAR_MISS * terms)] = np.nan

    def _values(self, x: Array) -> Array:
        """NaN for each tie that fails."""
        followed = x
        for tie in self._space.ties:
            try:
                followed = follow_ties([tie], followed, self._space.namer())
            except Exception:  # these points may be far outside its domain
                followed = np.where(np.isin(np.arange(x.size), tie.places), np.nan, followed)
        return followed[self._tied]

    def _slopes(self, among: Places) -> Iterator[tuple[int, Array]]:
        """By each variable that a tie reads. Those are found by bisection, since most are read by none."""
        moved = self._origin.copy()
        moved[among] = LONG_STEP * (np.sqrt(2 + among % 89 / 89) if among.size > 1 else 1)
        changes = np.where(np.isfinite(self._level), self._values(moved) - self._level, 0)
        if among.size == 1 and changes.any():
            yield int(among[0]), changes / LONG_STEP
        elif among.size > 1 and changes.any():
            for half in np.array_split(among, 2):
                yield from self._slopes(half)

    def _chord(self, i: int) -> Array:
        """Between two allowed values of a discrete variable."""
        ends, reach = np.tile(self._origin, (2, 1)), 1e3 * (abs(self._origin[i]) or 1)
        ends[:, i] = np.clip(ends[:, i] + [-reach, reach], self._problem.lower[i], self._problem.upper[i])
        low, high = map(self._space.snapped, ends)
        chord: Array = (self._values(high) - self._values(low)) / (high[i] - low[i])
        return chord

    def _trial_points(self) -> Iterator[Array]:
        generator, sizes = np.random.default_rng(0), np.where(self._start, abs(self._start), 1)
        for reach in FAR_POINTS:
            far = self._start + reach * sizes * generator.uniform(-0.5, 1, sizes.size)
            yield self._space.snapped(np.clip(far, self._problem.lower, self._problem.upper))


def with_bounds_of_ties(problem: Problem) -> Problem:
    """With a kept constraint for each linear tie whose bounds could be in the way. A nonlinear tie that has bounds is
    only marked, since a search of its own deals with it."""
    (lower, upper), tied, n = problem.stated_box(), problem.space.tied_places(), len(problem.x0)
    if all(lower[i] == -inf and upper[i] == inf for i in tied):
        return problem
    with np.errstate(all="ignore"):
        forms = LinearForms(problem)
        ends = np.where(forms.rows == 0, 0, forms.rows * np.array([lower, upper])[:, None, forms.sources])
        least, most = (forms.constants + side.sum(axis=1) for side in (ends.min(axis=0), ends.max(axis=0)))
    blocks, curved = [*problem.limits.blocks] if problem.limits else [], []
    for k, i in enumerate(tied):
        name, sides, constant = f"the tie of {problem.space.names.of(i)}", (lower[i], upper[i]), forms.constants[k]
        if np.isnan(constant):
            curved += [i] * (sides != (-inf, inf))
        elif least[k] < sides[0] or most[k] > sides[1]:
            row = np.bincount(forms.sources, forms.rows[k], n).tolist()
            blocks.append(Block(name, [sides[0] - constant], [sides[1] - constant], [row], [True], is_bound=True))
    terms = dict(zip(tied, np.where(np.isnan(forms.constants)[:, None], 0, abs(forms.rows)), strict=True))
    ties = (tie._replace(terms=(forms.sources, np.array([terms[i] for i in tie.places]))) for tie in problem.space.ties)
    space = problem.space._replace(ties=tuple(ties))
    return problem._replace(limits=Limits(blocks) if blocks else None, space=space, nonlinear_bounds=tuple(curved))
