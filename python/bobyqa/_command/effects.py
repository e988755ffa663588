"""What a step in one variable alone does to each output at the best point, where the evaluations show that.

An evaluation that differs from the best point only in that variable gives the change as it is. Otherwise a local fit
takes out what the other variables did, and counts only if its error is small beside the change. Either way, the step
is one that an evaluation took."""

from __future__ import annotations

from collections import defaultdict
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .local_fits import LocalFit, local_fits

if TYPE_CHECKING:
    from collections.abc import Iterator

    from .._input.problem import Problem
    from .._types import Array, Mask

NOT_MEASURED = "not measured"

#: The step that is preferred for a continuous variable, as a share of its size.
PREFERRED_STEP = 0.1

#: A fit is not believed over a larger share than this.
LONG_STEP = 0.25

#: Over a smaller share than this, a change may be only the rounding or the noise of the output.
SMALL_STEP = 1e-3

#: A change counts as measured if the bound on its error is under this share of it. Under half of that, it is precise.
TOLERANCE = 0.2

#: A change must be so many times the output's scatter. If that is random, the best point's value is the lowest of many
#: draws, and so alone may be several of them off.
ABOVE_NOISE = 20

#: A difference of a curve holds at the best point if it was taken within so many of its own steps of that.
STEPS_AWAY = 1000

#: So many of a discrete variable's nearest values are tried.
MOST_LEVELS = 6


class Effect(NamedTuple):
    step: float
    #: With its sign; or for a curve, the norm of the change.
    change: float
    #: The bound on its error, as a share of it.
    error: float = 0
    #: Whether a step the other way was found to change the output in the same direction. None if nothing shows.
    turns: bool | None = None


class Slopes(NamedTuple):
    """One estimate of the derivatives at the best point, with a row for each output that is one number, and a column
    for each continuous variable. It is NaN for a variable that did not move."""

    values: Array
    bounds: Array
    #: The distance over which each variable's were measured.
    extent: Array


class Effects:
    def __init__(
        self, problem: Problem, best: Array, points: Array, changes: list[Array], is_noisy: bool, is_smooth: bool
    ) -> None:
        """`changes` has, for each output, a row for each point: its value there, less that at the best point.
        `is_smooth` says that the run has converged, and found no roughness."""
        self._checked_curves = [k for k, own in enumerate(changes) if is_smooth and own.shape[1] > 1]
        self._problem, self._best, self._points = problem, best, points
        repeats = _repeat_scatters(points, changes)
        self._is_noisy = (repeats > 0) | is_noisy
        # A long curve is turned to as few columns as there are points, which keeps every norm.
        self._changes = [
            np.transpose(np.linalg.qr(own.T, mode="r")) if own.shape[1] > len(own) else own for own in changes
        ]
        self._differs = points != best
        #: The continuous variables that have moved.
        self.continuous = [i for i in problem.free() if i not in problem.space.choices and self._differs[:, i].any()]
        self._moves = points - best
        for i in {*problem.space.log} & {*self.continuous}:
            self._moves[:, i] = np.log(points[:, i] / best[i])
        self._sizes = np.array([self._size(i) for i in self.continuous])
        self._near = self._with_choices(None, 0)
        self._fits = self._fits_to(self._near)
        self._noise = self._noise_levels(repeats)

    def of(self, i: int) -> list[Effect | None]:
        """For each output: the effect of this variable, or None if it has not been measured."""
        predictions = self._between_levels(i) if i in self._problem.space.choices else self._fitted(i)
        found: list[list[Effect]] = [[] for _ in self._changes]
        for k, effect in (*self._direct(i), *_confirmed(predictions)):
            if effect.change == 0 or np.inf > abs(effect.change) >= ABOVE_NOISE * self.noise(k):
                found[k].append(effect)
        for k, effect in self._paired(i):
            found[k].append(effect)
        return [self._chosen(i, k, own) if own else None for k, own in enumerate(found)]

    def slopes(self, count: int) -> Iterator[Slopes]:
        """Of the first outputs, from each local fit."""
        units = np.array([self._best[i] if i in self._problem.space.log else 1 for i in self.continuous])
        for fit in self._fits:
            moves = 1e-6 * fit.extent  # so short that the quadratic terms vanish
            predictions = [*islice(fit.predict(np.diag(moves), 0 * moves), count)]
            steps = np.where(moves > 0, moves * units, np.nan)
            values, bounds = ([each[part].ravel() / steps for each in predictions] for part in (0, 1))
            yield Slopes(np.array(values), np.array(bounds), fit.extent * units)

    def preferred_step(self, i: int) -> float:
        return float(PREFERRED_STEP * self._size(i) * (self._best[i] if i in self._problem.space.log else 1))

    def nearby(self, count: int) -> Array:
        """The changes of the first outputs, at each point whose discrete variables are the best point's."""
        return np.hstack(self._changes[:count])[self._near]

    def varies(self, k: int) -> bool:
        """Whether the continuous variables have been seen to change this output."""
        return bool(self._changes[k][self._near].any())

    def noise(self, k: int) -> float:
        """The scatter of this output, or 0 if nothing shows any."""
        return float(np.nan_to_num(self._noise[k]))

    def knows_noise(self, k: int) -> bool:
        """Whether anything shows how far this output would repeat: a scatter, or one value at two evaluations."""
        return not np.isnan(self._noise[k]) or len(np.unique(self._changes[k], axis=0)) < len(self._points)

    def _with_choices(self, i: int | None, value: float) -> Mask:
        """The points whose discrete variables are the best point's, except that variable `i` has this value."""
        others = [j for j in range(self._best.size) if j != i and j not in self.continuous]
        is_same: Mask = ~self._differs[:, others].any(axis=1)
        return is_same if i is None else is_same & (self._points[:, i] == value)

    def _fits_to(self, rows: Mask) -> list[LocalFit]:
        return [*local_fits(self._moves[rows][:, self.continuous], [own[rows] for own in self._changes])]

    def _size(self, i: int) -> float:
        """Of a continuous variable, in the unit of its moves."""
        problem = self._problem
        size = min(problem.upper[i] - problem.lower[i], max(abs(self._best[i]), abs(problem.x0[i])) or np.inf)
        return 1 if i in problem.space.log or np.isinf(size) else size

    def _noise_levels(self, repeats: Array) -> Array:
        """Of each output: how much its values differ where a point was repeated; or if it is more, the least scatter
        about any fit. It is NaN if nothing shows it."""
        scatters = [[_raised(errors.mean(), fit.freedom) for errors in fit.errors] for fit in self._fits]
        return np.maximum(repeats, np.min(scatters, axis=0)) if scatters else np.where(repeats, repeats, np.nan)

    def _direct(self, i: int) -> Iterator[tuple[int, Effect]]:
        for row in np.flatnonzero(self._differs[:, i] & (self._differs.sum(axis=1) == 1)):
            is_long = i not in self.continuous or abs(self._moves[row, i]) >= SMALL_STEP * self._size(i)
            for k, own in enumerate(self._changes):
                change = _signed_size(own[row])
                if (is_long and not self._is_noisy[k]) or (change != 0 and self._noise[k] > 0):
                    yield k, Effect(self._points[row, i] - self._best[i], change)

    def _paired(self, i: int) -> Iterator[tuple[int, Effect]]:
        """A fit ends by differencing its curves at a point just beside the best, and checks those differences."""
        if i not in self.continuous or not self._checked_curves:
            return
        is_close = self._near & (abs(self._moves[:, self.continuous]) <= SMALL_STEP * self._sizes).all(axis=1)
        bases: dict[bytes, int] = {}
        for row in np.flatnonzero(is_close).tolist():
            base = bases.setdefault(np.delete(self._points[row], i).tobytes(), row)
            for k in self._checked_curves:
                change = float(np.linalg.norm(self._changes[k][row] - self._changes[k][base]))
                if np.linalg.norm(self._changes[k][base]) < STEPS_AWAY * change:
                    yield k, Effect(self._points[row, i] - self._points[base, i], change, TOLERANCE)

    def _fitted(self, i: int) -> Iterator[tuple[int, Effect]]:
        """Over the steps that evaluations took, of which one is tried for each direction and each factor of 1.5."""
        longest = LONG_STEP * self._size(i)
        if i not in self._problem.space.log and (np.sign(self._points[:, i]) * self._best[i] > 0).all():
            longest = min(longest, abs(self._best[i]))  # a quantity of one sign often acts by its ratio
        rows = np.flatnonzero(self._near & self._differs[:, i] & (abs(self._moves[:, i]) <= longest))
        moves = self._moves[rows, i]
        rows = rows[np.unique(np.round(np.log(abs(moves)) / np.log(1.5)) + 0.5 * (moves > 0), return_index=True)[1]]
        for fit in self._fits if rows.size else ():
            reach = self._moves[self._near, i][fit.rows]
            own = rows[(reach.min() <= self._moves[rows, i]) & (self._moves[rows, i] <= reach.max())]
            along = np.outer(self._moves[own, i], np.equal(self.continuous, i))
            for k, (changes, bounds) in enumerate(fit.predict(along, np.zeros(len(self.continuous)))):
                yield from _measured(k, self._points[own, i] - self._best[i], changes, bounds + fit.errors[k].mean())

    def _between_levels(self, i: int) -> Iterator[tuple[int, Effect]]:
        """At another value of a discrete variable, the search has usually moved the continuous ones too. So a fit to
        the evaluations with that value gives the outputs where the continuous ones are the best point's."""
        levels = np.unique(self._points[self._differs[:, i], i])
        for level in levels[np.argsort(abs(levels - self._best[i]))][:MOST_LEVELS]:
            moves = self._moves[rows := self._with_choices(i, level)][:, self.continuous]
            for fit in (fit for fit in self._fits_to(rows) if _reaches_centre(moves[fit.rows], self._sizes)):
                for k, (changes, bounds) in enumerate(fit.predict(np.zeros((1, len(self.continuous))))):
                    yield from _measured(k, np.array([level - self._best[i]]), changes, bounds + fit.errors[k].mean())

    def _chosen(self, i: int, k: int, found: list[Effect]) -> Effect:
        """The one whose step is nearest to the preferred, which for a discrete variable is the shortest."""
        found = [each for each in found if each.error <= TOLERANCE / 2] or [min(found, key=lambda each: each.error)]
        if i in self.continuous:
            preferred = self.preferred_step(i)
            effect = min(found, key=lambda each: (abs(np.log(abs(each.step) / preferred)), each.error))
        else:
            effect = min(found, key=lambda each: (abs(each.step), each.step < 0, each.error))
        # A shorter step the other way may fall and a longer one rise, so only one of about the same length counts.
        opposite = [each for each in found if -1.5 <= each.step / effect.step <= -0.8]
        other = min(opposite, key=lambda each: abs(each.step + effect.step), default=None)
        change = other.change if other else self._mirrored(i, k, effect)
        return effect._replace(turns=None if change is None else bool(np.sign(change) * np.sign(effect.change) > 0))

    def _mirrored(self, i: int, k: int, effect: Effect) -> float | None:
        """The change over the opposite step, if the fits that reach about so far agree on its sign. It is 0 where a
        bound leaves no such step, and None where it is not known."""
        problem, best = self._problem, self._best[i]
        if best == (problem.lower[i] if effect.step > 0 else problem.upper[i]):
            return 0
        if i not in self.continuous:
            return None
        move = -np.log1p(effect.step / best) if i in problem.space.log else -effect.step
        along, changes = move * np.equal(self.continuous, i), []
        for fit in self._fits:
            if fit.extent[self.continuous.index(i)] >= abs(move) / 2:
                change, bound = next(islice(fit.predict(along[None], 0 * along), k, None))
                changes += [_signed_size(change[0])] if bound[0] < np.linalg.norm(change) / 2 else []
        return changes[0] if len(changes) > 1 and len({*np.sign(changes)}) == 1 else None


def _reaches_centre(moves: Array, sizes: Array) -> bool:
    """Whether a fit to these points may be believed where the moves are 0: one of them is near that, and in each
    variable they spread at least as far as they are from it."""
    is_near = (abs(moves) <= PREFERRED_STEP * sizes).all(axis=1).any()
    return bool(is_near and (abs(moves).min(axis=0) <= np.ptp(moves, axis=0)).all())


def _repeat_scatters(points: Array, changes: list[Array]) -> Array:
    """For each output: the root mean square by which it differed where a point was evaluated again."""
    _, firsts, same = np.unique(points, axis=0, return_index=True, return_inverse=True)
    count = max(len(points) - len(firsts), 1)
    norms = np.array([np.linalg.norm(own - own[firsts[same.ravel()]]) for own in changes])
    return np.array([_raised(norm / count**0.5, count) for norm in norms])


def _raised(scatter: float, freedom: int) -> float:
    """A scatter with few degrees of freedom may be small by chance."""
    return scatter * (1 + 10 / freedom**2)


def _measured(k: int, steps: Array, changes: Array, bounds: Array) -> Iterator[tuple[int, Effect]]:
    """Of an output's changes as a fit predicts them, those that are within the tolerance."""
    sizes = np.linalg.norm(changes, axis=1)
    for row in np.flatnonzero(bounds < TOLERANCE * sizes):
        yield k, Effect(steps[row], _signed_size(changes[row]), bounds[row] / sizes[row])


def _confirmed(predictions: Iterator[tuple[int, Effect]]) -> Iterator[tuple[int, Effect]]:
    by_step = defaultdict[tuple[int, float], list[Effect]](list)
    for k, effect in predictions:
        by_step[k, effect.step].append(effect)
    return ((k, best) for (k, _), effects in by_step.items() if (best := agreed(effects)))


def agreed(estimates: list[Effect]) -> Effect | None:
    """The most precise. Among many fits one may look good by chance, so at least two are needed, and all must agree."""
    if len(estimates) < 2:
        return None
    best = min(estimates, key=lambda each: each.error)
    return best if all(abs(each.change / best.change - 1) < 2 * TOLERANCE for each in estimates) else None


def _signed_size(change: Array) -> float:
    return float(change[0] if change.size == 1 else np.linalg.norm(change))
