"""The Jacobian of the free variables: given by the user, or measured by groups of columns. Either is believed only as
far as its predictions hold."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._input.structure import Entries, check_rows
from ..._report.status import Status
from ..script import Ended
from .pattern import FEWEST_FOR_BLOCKS, Pattern

if TYPE_CHECKING:
    from collections.abc import Callable

    from ..._types import Array, Mask, Places
    from ..script import Script, Steps

#: A prediction holds if it misses by less than this share of the change.
HOLDS = 0.03

#: To find a pattern: the first count of groups, the steps as a share of the variables, and the work that is allowed.
FIRST_GROUPS, FINDING_STEP, MOST_WORK = 12, 1e-6, 2e9

#: The false entries in a row, at which it is cheaper to measure them than to rule them out.
FEW_FALSE = 4

#: The multiple of an ordinary effect that is vast; and the least scale, as a share of the variable, whose differences
#: stand clear of its rounding.
VAST_EFFECT, LEAST_SCALE = 1e4, 1e-5

#: A column is linear if differences over these shares of its variable agree within the last share.
LINEAR_STEPS, LINEAR_MISS = (0.1, 0.05), 1e-3

#: A variable has shrunk if it ends below this share of the size on which its steps were based. Residuals are
#: those of exact data below the second share of a variable's effect.
SHRUNKEN_SHARE, EXACT_SHARE = 1e-5, 1e-7

FAR_GROWTH = 100  # of a variable, over its start
VAST_ERROR = 1e12  # over its size


class Jacobian(NamedTuple):
    pattern: Pattern
    values: Array

    def lengths(self) -> Array:
        return np.sqrt(self.pattern.sums(self.values**2))

    def distances(self, other: Jacobian) -> Array:
        """Between their columns. The patterns must be the same."""
        return self._replace(values=self.values - other.values).lengths()


class Gauge:
    """Evaluates at steps from a point, in the free variables, for a search."""

    def __init__(self, search: Script) -> None:
        self.search, problem = search, search.problem
        self.free = np.array(problem.free())
        self.lower, self.upper, start = np.array([problem.lower, problem.upper, problem.x0])[:, self.free]
        self._start, self.is_log = start, np.isin(self.free, problem.space.log)
        self._sizes = np.where(self.is_log, 0, np.where(start, abs(start), np.minimum(self.upper - self.lower, 1)))
        self._scales, self.generator = np.full(self.free.size, np.inf), np.random.default_rng(0)

    def sizes(self, x: Array) -> Array:
        own = abs(x[self.free])
        return np.minimum(np.maximum(own, self._sizes), np.maximum(self._scales, LEAST_SCALE * own))  # type: ignore[no-any-return]

    def learn_scales(self, x: Array, residuals: Array, jacobian: Jacobian) -> bool:
        """A variable whose size has a vast effect acts on a far smaller scale, which then stands for its size. True if
        that changes any step much."""
        sizes = self.sizes(x)
        effects = sizes * jacobian.lengths() / np.sqrt(np.maximum(jacobian.pattern.counts, 1))
        ordinary = max(np.median(effects), np.sqrt(np.nanmean(residuals**2)))
        is_vast = (effects > VAST_EFFECT * ordinary) & (ordinary > 0)
        self._scales[is_vast] = (sizes * VAST_EFFECT**0.5 * ordinary / effects)[is_vast]
        return bool(np.any(self.sizes(x) < sizes / 10))

    def relative_effects(self, x: Array, residuals: Array, jacobian: Jacobian) -> Array:
        """Of a move of each variable by its own size, beside its share of the residuals that it acts on."""
        pattern = jacobian.pattern
        squares = pattern.sums(np.nan_to_num(residuals**2)[pattern.rows]) * pattern.m / max(pattern.rows.size, 1)
        return self.sizes(x) * jacobian.lengths() / np.sqrt(squares)

    def linear_columns(self, x: Array, residuals: Array, pattern: Pattern, is_tried: Mask) -> Steps[Jacobian | None]:
        """Of those variables that are tried and prove linear, with zero for all others. None if there is none."""
        steps = self.sizes(x) * is_tried
        long = yield from self.measure(x, residuals, pattern, LINEAR_STEPS[0] * steps)
        short = long and (yield from self.measure(x, residuals, pattern, LINEAR_STEPS[1] * steps))
        if (
            long is None
            or short is None
            or not (is_linear := long.distances(short) < LINEAR_MISS * long.lengths()).any()
        ):
            return None
        return Jacobian(pattern, np.where(is_linear[pattern.columns], long.values, 0))

    def has_shrunk(self, x: Array, residuals: Array, jacobian: Jacobian) -> bool:
        """Whether a variable, with its error, has fallen so far that its steps and tolerances mean nothing. That does
        not matter for exact data, which leave residuals that the accuracy of the other variables explains."""
        norm, effects = np.sqrt(np.nansum(residuals**2)), self.sizes(x) * jacobian.lengths()
        is_shrunken = abs(x[self.free]) < SHRUNKEN_SHARE * self._sizes
        is_shrunken &= norm / np.sqrt(residuals.size) < SHRUNKEN_SHARE * effects
        return bool(is_shrunken.any() and norm > EXACT_SHARE * effects[~is_shrunken].max(initial=0))

    def has_fallen_by_decades(self, x: Array) -> bool:
        """A logarithmic variable. Its steps follow its size, so it is never shrunken."""
        return bool(np.any(self.is_log & (x[self.free] < SHRUNKEN_SHARE * self._start)))

    def has_run_off(self, x: Array, errors: Array) -> bool:
        """Whether a variable has grown by decades, to where its error exceeds its size; or has gone where it has next
        to no effect, although its error is finite."""
        errors = errors[self.free]
        is_loose = self.have_grown(x) & (errors > abs(x[self.free]))
        return bool(np.any(is_loose | (np.isfinite(errors) & (errors > VAST_ERROR * self.sizes(x)))))

    def have_grown(self, x: Array) -> Mask:
        """For each variable: whether it has done so by decades."""
        return (abs(x[self.free]) > FAR_GROWTH * abs(self._start)) & (self._start != 0)  # type: ignore[no-any-return]

    def moved(self, x: Array, step: Array) -> Array:
        """Within the bounds. A logarithmic variable stays positive. It falls by over a decade only if the step all but
        cancels it, as it does an amplitude that is far too large."""
        own, moved = x[self.free], x.copy()
        least = np.minimum(np.maximum(abs(own + step), own / 1e8), own / 10)
        moved[self.free] = np.clip(
            np.maximum(own + step, np.where(self.is_log, least, -np.inf)), self.lower, self.upper
        )
        return moved

    def inward(self, x: Array, step: Array) -> Array:
        """Turned where a bound is in the way, and then made exact."""
        own = x[self.free]
        room = np.where(step > 0, self.upper - own, own - self.lower)
        is_turned = (abs(step) > room) & (room < (self.upper - self.lower) / 2)
        return (self.moved(x, np.where(is_turned, -step, step)) - x)[self.free]  # type: ignore[no-any-return]

    def changes(self, x: Array, residuals: Array, steps: list[Array]) -> Steps[list[Array]]:
        """NaN for an evaluation that fails, and zero for a gap in the data."""
        values = yield from self.search.evaluate(self.moved(x, step) for step in steps)
        is_kept = np.isfinite(residuals)
        return [np.where(is_kept, np.nan if v.residuals is None else v.residuals - residuals, 0) for v in values]

    def measure(self, x: Array, residuals: Array, pattern: Pattern, steps: Array) -> Steps[Jacobian | None]:
        """None if an evaluation fails, or changes a residual that the pattern says it cannot. A column whose step is
        zero is left out."""
        steps, groups = self.inward(x, steps), pattern.groups
        values, divisors = np.zeros(pattern.rows.size), np.where(steps == 0, np.inf, steps)
        wanted, batch = np.unique(groups[steps != 0]).tolist(), max(self.search.plan.workers, 8)
        for first in range(0, len(wanted), batch):
            own = wanted[first : first + batch]
            changes = yield from self.changes(x, residuals, [np.where(groups == group, steps, 0) for group in own])
            for group, change in zip(own, changes, strict=True):
                entries, rows, columns = pattern.members[group]
                values[entries] = change.take(rows) / divisors.take(columns)
                whole, change[rows] = np.linalg.norm(change), 0
                if not np.linalg.norm(change) <= HOLDS * whole:
                    return None
        return Jacobian(pattern, values) if np.isfinite(values).all() else None

    def probe_steps(self, x: Array, residuals: Array, jacobian: Jacobian, shortest: float) -> Array:
        """Each changes the residuals by about a hundredth of their size."""
        sizes, size = self.sizes(x), np.sqrt(np.nanmean(residuals**2))
        return np.clip(np.nan_to_num(size / 100 / jacobian.lengths()), shortest * sizes, max(shortest, 1e-3) * sizes)  # type: ignore[no-any-return]

    def predicts(self, x: Array, residuals: Array, jacobian: Jacobian, shortest: float) -> Steps[bool]:
        """Whether it foretells a step in all the variables at once, in the rows of each."""
        (pattern, values), luck = jacobian, self.generator.uniform(0.5, 1, self.free.size)
        signs = self.generator.choice([-1, 1], luck.size)
        step = self.inward(x, luck * signs * self.probe_steps(x, residuals, jacobian, shortest))
        (change,) = yield from self.changes(x, residuals, [step])
        misses, sizes = (change - pattern.times(values, step)) ** 2, pattern.times(values**2, step**2)
        return bool(
            misses.sum() <= HOLDS**2 * sizes.sum()
            and np.all(pattern.sums(misses[pattern.rows]) <= HOLDS**2 * pattern.sums(sizes[pattern.rows]))
        )

    def find_pattern(self, x: Array, residuals: Array) -> Steps[Pattern | None]:
        """A residual that stays exactly as it was depends on none of the variables that moved. Each round moves them
        in random groups, and rules out most of the pairs that are left. None if the Jacobian is not sparse."""
        n, sizes = self.free.size, self.sizes(x)
        if (is_zero := x[self.free] == 0).any():  # a factor of zero would hide the others
            x = self.moved(x, self.inward(x, 1e-3 * sizes * is_zero))
            residuals = (yield from self.search.evaluate([x]))[0].residuals  # type: ignore[assignment]
            if residuals is None:
                return None
        steps = self.inward(x, FINDING_STEP * sizes * self.generator.uniform(0.5, 1, n))
        count, false = FIRST_GROUPS if n > 5 * FIRST_GROUPS else n, np.full(residuals.size, float(n))
        rounds: list[tuple[Places, Mask]] = []
        while np.quantile(false, 0.9) > FEW_FALSE and sum(len(hits) for _, hits in rounds) < n:
            groups = self.generator.permutation(n) % count
            changes = yield from self.changes(x, residuals, [np.where(groups == k, steps, 0) for k in range(count)])
            rounds.append((groups, np.array(changes) != 0))
            shares = rounds[-1][1].mean(axis=0)
            false *= shares * (count < n)
            if np.median(shares) > 0.6 and (count := 3 * count) > min(n / 2, 400):
                return None
        if (pattern := _survivors(rounds, n, self.search.check_time)) is None or count == n:
            return pattern
        found = yield from self.measure(x, residuals, pattern, steps)
        return found and Pattern(pattern.rows[found.values != 0], pattern.columns[found.values != 0], (pattern.m, n))


def _survivors(rounds: list[tuple[Places, Mask]], n: int, check_time: Callable[[], None]) -> Pattern | None:
    """The pairs that no round has ruled out. Rows that have answered alike are taken together."""
    answers = np.ascontiguousarray(np.packbits(np.concatenate([hits for _, hits in rounds]), axis=0).T)
    _, samples, kinds = np.unique(answers.view(f"V{answers.shape[1]}").ravel(), return_index=True, return_inverse=True)
    if samples.size * n > MOST_WORK:
        return None
    rows, columns = [], []
    for sample, alike in zip(samples, np.split(np.argsort(kinds), np.cumsum(np.bincount(kinds))[:-1]), strict=True):
        check_time()
        left = np.arange(n)
        for groups, hits in rounds:
            left = left[hits[:, sample][groups[left]]]
        rows.append(np.repeat(alike, left.size))
        columns.append(np.tile(left, alike.size))
    return Pattern(np.concatenate(rows), np.concatenate(columns), (kinds.size, n))


def in_free_columns(entries: Entries, free: Places) -> Entries:
    place = np.full(entries.shape[1], -1)
    place[free] = np.arange(free.size)
    is_free, shape = place[entries.columns] >= 0, (entries.shape[0], free.size)
    return Entries(entries.rows[is_free], place[entries.columns[is_free]], entries.values[is_free], shape)


class Given:
    """The user's function. Its pattern is all that it has shown so far."""

    def __init__(self, jac: Callable[[Array], Entries], free: Places, search: Script) -> None:
        self._jac, self._free, self._search, self.is_sparse = jac, free, search, False
        self._pattern: Pattern | None = None

    def at(self, x: Array, residuals: Array) -> Jacobian | None:
        self._search.ledger.njev += 1
        try:
            entries = self._jac(x.copy())
        except StopIteration:
            raise Ended(Status.STOPPED) from None
        self.is_sparse = entries.is_sparse
        check_rows("jac", entries, residuals.size, self._search.problem.options.get("priors", 0))
        rows, columns, values, (m, n), _ = in_free_columns(entries, self._free)
        if self._pattern is None:
            held = (rows, columns) if n >= FEWEST_FOR_BLOCKS else np.indices((m, n)).reshape(2, -1)
            self._pattern = Pattern(held[0], held[1], (m, n))
        keys = columns * m + rows
        places = np.searchsorted(self._pattern.keys, keys)
        if not np.array_equal(np.r_[self._pattern.keys, -1][places], keys):
            self._pattern = self._pattern.joined(rows, columns)
            places = np.searchsorted(self._pattern.keys, keys)
        values = np.where(np.isfinite(residuals[rows]), values, 0)
        whole = np.bincount(places, values, self._pattern.keys.size).astype(float)
        return Jacobian(self._pattern, whole) if np.isfinite(whole).all() else None
