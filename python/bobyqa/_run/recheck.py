"""Whether the objective still gives what a journal holds."""

from __future__ import annotations

from functools import partial
from math import isfinite, nan
from typing import TYPE_CHECKING

import numpy as np

from .._report.history import Value
from .._store.rows import OUTAGE, VOID, Row, history_of
from .digits import SAMPLE, Rounding
from .known import onto_bounds
from .ledger import best_known

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._input.problem import Problem
    from .._types import Array

#: Another machine's arithmetic may change a value by this share of it. But a constant in f must not hide a change, so
#: no more is allowed than the second share of the spread of the values, or else than the third share of the value.
LAST_BITS, OF_THE_SPREAD, FEW_ROUNDINGS = 1e-10, 1e-6, 4e-15

#: Of the spread: the error of a value that is near zero because its terms cancel.
CANCELLATION = 1e-13

#: The slope at a row may be so many times steeper than the other rows show.
SLOPE_MARGIN = 30

#: A noisy value has changed if it lies so many deviations from so many fresh ones. The best row was a lucky draw.
DEVIATIONS, MOST_REPEATS = 10, 8

#: Of a point that fails: the tries in all, and after which it is no chance in a journal that has no failures.
MOST_TRIES, FEW_TRIES = 6, 2


class Recheck:
    """Evaluates the best row again, a distant one, and one for each other label of a category. More calls are made
    only to tell noise from change."""

    def __init__(self, problem: Problem, rows: list[Row], roughness: float) -> None:
        self._problem, self._roughness = problem, roughness
        self._valid = {place: row for place, row in enumerate(rows) if row.source not in (OUTAGE, VOID)}
        valid = list(self._valid.values())
        self._tries = FEW_TRIES if all(isfinite(row.value.fun) for row in valid) else MOST_TRIES
        self.history = history_of(valid, len(problem.x0))
        self.history.x[:] = onto_bounds(self.history.x, problem)
        self._rows = [
            row._replace(x=x) for row, x in zip(valid, self.history.x, strict=True) if isfinite(row.value.fun)
        ]
        #: Those that were made, in order.
        self.fresh: list[tuple[Array, Value]] = []
        self.is_down = False

    def _samples(self) -> list[Row]:
        """Only such as the run itself could ask for."""
        allows, by_value = self._problem.allows, sorted(self._rows, key=lambda row: row.value.fun)
        try:
            best = best_known(self._problem, self.history)
        except ValueError:  # they do not suit today's counts
            rows = [row for row in by_value if allows(row.x)][:1]
        else:
            rows = [row for row in self._rows if best and np.array_equal(row.x, best[0].x)][:1]
        if not rows:
            return []
        gaps = abs(np.array([row.x for row in self._rows]) / 2 - rows[0].x / 2)
        distances = np.sum(gaps / np.maximum(gaps.max(axis=0), 5e-324), axis=1)
        furthest = (self._rows[k] for k in np.argsort(-distances, kind="stable") if distances[k] > 0)
        if (distant := next((row for row in furthest if allows(row.x)), None)) is not None:
            rows.append(distant)
        places = list(self._problem.space.labels())
        seen = {(place, row.x[place]) for row in rows for place in places}
        for row in by_value if places else ():
            if (labels := {(place, row.x[place]) for place in places}) - seen and allows(row.x):
                rows.append(row)
                seen |= labels
        return rows

    def finds_change(self, evaluate: Callable[[list[Array]], list[Value]], is_noisy: bool) -> bool:
        def again(rows: list[Row]) -> list[Value]:
            values = evaluate([row.x for row in rows])
            self.fresh += zip((row.x for row in rows), values, strict=True)
            return values

        rows = self._samples()
        values = again(rows)
        for _ in range(self._tries - 1):
            for k in [k for k, value in enumerate(values) if not _has_value(value)]:
                values[k] = again([rows[k]])[0]
        self.is_down = bool(rows) and not any(map(_has_value, values))
        if self.is_down or (not all(map(_has_value, values)) and self._tries == FEW_TRIES):
            return not self.is_down
        return any(
            _has_value(value) and self._differs(row, value, partial(again, [row]), is_noisy)
            for row, value in zip(rows, values, strict=True)
        )

    def mended_rows(self, evaluate: Callable[[list[Array]], list[Value]]) -> list[int]:
        """The places of the rows of each label that had only failed, and now has a value. That may be chance, so it
        says nothing against the other rows."""
        failed = {place: row for place, row in self._valid.items() if not isfinite(row.value.fun)}
        mended: set[int] = set()
        for column in self._problem.space.labels():
            for label in sorted({row.x[column] for row in failed.values()} - {row.x[column] for row in self._rows}):
                places = [place for place, row in failed.items() if row.x[column] == label]
                points = [failed[place].x for place in places if self._problem.allows(failed[place].x)]
                if any(map(_has_value, evaluate(points[:1]))):
                    mended.update(places)
        return sorted(mended)

    def _differs(self, row: Row, value: Value, again: Callable[[], list[Value]], is_noisy: bool) -> bool:
        old, samples = _numbers(row.value), [_numbers(value)]
        if old.shape != samples[0].shape or not np.array_equal(np.isnan(old), np.isnan(samples[0])):
            return True
        if np.array_equal(old, samples[0], equal_nan=True):
            return False
        count = 1 if row.value.residuals is None else row.value.residuals.size
        with np.errstate(over="ignore"):
            slack = self._slack(row, count)
        for _ in range(MOST_REPEATS):
            scatter = _sizes(np.std(np.subtract(samples, old), axis=0, ddof=int(len(samples) > 1)), count)
            deviations = np.r_[DEVIATIONS if count < 20 else 3, np.full(old.size - count, DEVIATIONS)]
            if np.all(_sizes(np.mean(np.subtract(samples, old), axis=0), count) <= slack + deviations * scatter):
                return False
            may_be_noise = is_noisy or (abs(value.fun - row.value.fun) < DEVIATIONS * self._roughness and count == 1)
            if len(samples) > 1 and not scatter.any() and not may_be_noise:
                return True
            if _has_value(repeat := again()[0]) and _numbers(repeat).shape == old.shape:
                samples.append(_numbers(repeat))
        return True

    def _slack(self, row: Row, count: int) -> Array:
        """The differences from this row that are no change: those of another machine's arithmetic, and those of the
        digits that the file has lost, in its values and in its points."""
        old = _numbers(row.value)
        alike = [each for each in self._rows if _numbers(each.value).shape == old.shape]
        lowest = min(alike, key=lambda each: each.value.fun)
        # The first rows show how far the run has come. Their median is proof against a huge value for a failure.
        first = _gaps(alike[: 2 * row.x.size + 2], lowest, count)
        spread = np.array([np.median(column[column > 0]) if column.any() else 0 for column in first.T])
        size = _sizes(old, count)
        arithmetic = np.clip(OF_THE_SPREAD * spread, FEW_ROUNDINGS * size, LAST_BITS * size) + CANCELLATION * spread

        table = np.array([_numbers(each.value) for each in alike[:: 1 + len(alike) // SAMPLE]])
        columns = [slice(count), *(slice(k, k + 1) for k in range(count, old.size))]
        in_values = _sizes(np.concatenate([Rounding(table[:, k].ravel()).error(old[k]) for k in columns]), count)
        in_point = self._effect_of_rounded_point(row, alike, np.maximum(spread, _gaps([row], lowest, count)[0]), count)
        return arithmetic + in_values + SLOPE_MARGIN * in_point  # type: ignore[no-any-return]

    def _effect_of_rounded_point(self, row: Row, rows: list[Row], rise: Array, count: int) -> Array:
        """By the steeper of two slopes: that to a neighbour, and that of the whole rise over a variable's range."""
        points = np.array([each.x for each in rows])
        as_stored = np.array([each.x for each in self._valid.values()])
        errors = np.array([Rounding(column).error(x) for column, x in zip(as_stored.T, row.x, strict=True)])
        errors[list(self._problem.space.choices)] = 0
        if not errors.any():
            return np.zeros(rise.size)
        with np.errstate(all="ignore"):  # distances count in these errors
            steps = np.nan_to_num(abs(points - row.x) / errors).max(axis=1).clip(1)
            shares = np.nan_to_num(errors / np.ptp(points, axis=0), posinf=0)
        nearest = np.argsort(steps)[: 4 * row.x.size + 4]
        to_neighbours = _gaps([rows[k] for k in nearest], row, count) / steps[nearest, None]
        return np.maximum(to_neighbours.max(axis=0), rise * min(shares.sum(), 1))  # type: ignore[no-any-return]


def _gaps(rows: list[Row], origin: Row, count: int) -> Array:
    """For each row, the sizes of its differences from the origin."""
    return np.array([_sizes(_numbers(row.value) - _numbers(origin.value), count) for row in rows])


def _has_value(value: Value) -> bool:
    return isfinite(value.fun) and (value.residuals is None or bool(np.isfinite(value.residuals).any()))


def _numbers(value: Value) -> Array:
    own = np.r_[
        value.fun if value.residuals is None else value.residuals, () if value.outputs is None else value.outputs
    ]
    return np.where(np.isfinite(own), own, nan)


def _sizes(numbers: Array, count: int) -> Array:
    """Of the first so many together, which are f or the residuals; and then of each constraint."""
    sizes = abs(np.nan_to_num(numbers))
    return np.append(np.hypot.reduce(sizes[:count]), sizes[count:])
