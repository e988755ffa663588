"""Whether the objective still gives what a journal holds."""

from __future__ import annotations

from math import isfinite, nan
from typing import TYPE_CHECKING

import numpy as np

from .._report.history import Value
from .._store.rows import OUTAGE, VOID, Row, history_of
from .known import looks_rounded, onto_bounds
from .ledger import best_known

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._input.problem import Problem
    from .._types import Array

#: Of a value: the change that another machine's arithmetic may make, and that a spreadsheet's digits may.
LAST_BITS, LAST_DIGITS = 1e-10, 1e-4

#: A noisy value has changed if it lies so many deviations from so many fresh ones. The best row was a lucky draw.
DEVIATIONS, MOST_REPEATS = 10, 8

#: Of a point that fails: the tries in all, and after which it is no chance in a journal that has no failures.
MOST_TRIES, FEW_TRIES = 6, 2


class Recheck:
    """Evaluates the best row again, and a distant one. More calls are made only to tell noise from change."""

    def __init__(self, problem: Problem, rows: list[Row], roughness: float) -> None:
        self._problem, self._roughness = problem, roughness
        valid = [row for row in rows if row.source not in (OUTAGE, VOID)]
        self._tries = FEW_TRIES if all(isfinite(row.value.fun) for row in valid) else MOST_TRIES
        self.history = history_of(valid, len(problem.x0))
        self._share = LAST_DIGITS if looks_rounded(self.history.x) else LAST_BITS
        self.history.x[:] = onto_bounds(self.history.x, problem)
        self._rows = [
            row._replace(x=x) for row, x in zip(valid, self.history.x, strict=True) if isfinite(row.value.fun)
        ]
        #: Those that were made, in order.
        self.fresh: list[tuple[Array, Value]] = []
        self.is_down = False

    def _samples(self) -> list[Row]:
        """Only such as the run itself could ask for."""
        try:
            best = best_known(self._problem, self.history)
        except ValueError:  # they do not suit today's counts
            rows = sorted((row for row in self._rows if self._problem.allows(row.x)), key=lambda row: row.value.fun)
        else:
            rows = [row for row in self._rows if best and np.array_equal(row.x, best[0].x)]
        if not rows:
            return []
        gaps = abs(np.array([row.x for row in self._rows]) / 2 - rows[0].x / 2)
        distances = np.sum(gaps / np.maximum(gaps.max(axis=0), 5e-324), axis=1)
        order = np.argsort(-distances, kind="stable")
        furthest = next(
            (self._rows[k] for k in order if distances[k] > 0 and self._problem.allows(self._rows[k].x)), None
        )
        return rows[:1] + [furthest] * (furthest is not None)  # type: ignore[list-item]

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
        floor = (
            self._share
            * 1e-3
            * max((abs(row.value.fun) for row in rows), default=0)
            * (not self._problem.least_squares)
        )
        for row, value in zip(rows, values, strict=True):
            if _has_value(value) and self._differs(row, value, floor, lambda: again([row])[0], is_noisy):  # noqa: B023
                return True
        return False

    def _differs(self, row: Row, value: Value, floor: float, again: Callable[[], Value], is_noisy: bool) -> bool:
        old, samples = _numbers(row.value), [_numbers(value)]
        if old.shape != samples[0].shape or not np.array_equal(np.isnan(old), np.isnan(samples[0])):
            return True
        count = 1 if row.value.residuals is None else row.value.residuals.size

        def sizes(numbers: Array) -> Array:
            """Of f or the residuals together, and of each constraint."""
            return np.append(np.hypot.reduce(abs(np.nan_to_num(numbers[:count]))), abs(numbers[count:]))

        slack = (
            self._share * sizes(old)
            + np.r_[floor, np.full(old.size - count, self._share * 1e-3 * (self._share > LAST_BITS))]
        )
        if row.value.residuals is not None:
            slack[0] += self._share * 1e-3 * np.hypot.reduce(abs(np.nan_to_num(self.history.residuals[0])))  # type: ignore[index]
        for _ in range(MOST_REPEATS):
            scatter = sizes(np.std(samples, axis=0, ddof=1) if len(samples) > 1 else 0 * old)
            deviations = np.r_[DEVIATIONS if count < 20 else 3, np.full(old.size - count, DEVIATIONS)]
            if np.all(sizes(np.mean(samples, axis=0) - old) <= slack + deviations * scatter):
                return False
            may_be_noise = is_noisy or (abs(value.fun - row.value.fun) < DEVIATIONS * self._roughness and count == 1)
            if len(samples) > 1 and not scatter.any() and not may_be_noise:
                return True
            if _has_value(repeat := again()) and _numbers(repeat).shape == old.shape:
                samples.append(_numbers(repeat))
        return True


def _has_value(value: Value) -> bool:
    return isfinite(value.fun) and (value.residuals is None or bool(np.isfinite(value.residuals).any()))


def _numbers(value: Value) -> Array:
    own = np.r_[
        value.fun if value.residuals is None else value.residuals, () if value.outputs is None else value.outputs
    ]
    return np.where(np.isfinite(own), own, nan)
