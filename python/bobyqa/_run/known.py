"""Evaluations made earlier, and the run that starts from them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._extension import core
from .._input.checks import COVERED
from .._report.history import UNCOSTED, History, Value, gathered, values_of
from .engine import Engine, start

if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from .._input.problem import Problem
    from .._types import Array

#: The share of a bound that a spreadsheet's 15 digits may lose.
LAST_DIGITS = 1e-14


def joined(first: History, second: History) -> History:
    return gathered([*first.x, *second.x], values_of(first) + values_of(second), first.x.shape[1])


def onto_bounds(x: Array, problem: Problem) -> Array:
    """A value that is outside the box only because it is a bound with fewer digits becomes that bound."""
    x = x + 0.0
    for bounds, outside in ((problem.lower, x < problem.lower), (problem.upper, x > problem.upper)):
        for i in np.flatnonzero(outside.any(axis=0)):
            rounded = np.isin(x[:, i], [float(f"{bounds[i]:.{digits}g}") for digits in range(6, 17)])
            rounded |= abs(x[:, i] / 2 - bounds[i] / 2) <= LAST_DIGITS * abs(bounds[i])
            x[outside[:, i] & rounded, i] = bounds[i]
    return x


def looks_rounded(numbers: Array) -> bool:
    """Whether they have few digits, and are not just simple fractions."""
    sample = numbers[np.isfinite(numbers)]
    sample = sample[:: 1 + sample.size // 200].tolist()
    return all(float(f"{f:.14g}") == f for f in sample) and not all((f * 2**20).is_integer() for f in sample)


def with_gaps_marked(residuals: Array, fun: Array) -> Array:
    """Those that are missing from every row that has a cost were left out of the fit."""
    is_missing = np.isnan(residuals)
    rows = np.isfinite(fun) & (fun != UNCOSTED) & ~is_missing.all(axis=1)
    gaps = rows[:, None] & is_missing[rows].all(axis=0)
    return np.where(gaps, COVERED, residuals) if gaps.any() else residuals


class WarmEngine(Engine):
    """A run that has adopted earlier evaluations, by the contract in adoption.f90."""

    __slots__ = ("_values", "is_warm", "usable")
    usable: list[tuple[Array, Value]]

    def __init__(self, problem: Problem, known: History, is_paid: Sequence[bool] = (), *reports: Any) -> None:
        """`is_paid` is for the last of them. `reports` are the further arguments of `start`."""
        super().__init__(start(problem, *reports), problem)
        self._values, x, count = values_of(known), onto_bounds(known.x, problem), len(known.fun)
        #: Whether it begins from the best; and the points and values that it can use, best first.
        self.is_warm, self.usable = False, []
        if not count:
            return
        outputs = np.hstack([np.empty((count, 0)), *self._columns(problem, known)])
        flat = (np.r_[part.ravel(), 0] for part in (x, known.fun, outputs))  # f2py takes no empty array
        paid = [False] * (count - len(is_paid)) + [*is_paid]
        outcome, numbers = core.adopt(self.handle, count, outputs.shape[1], *flat, paid)  # type: ignore[call-arg]
        if outcome < 0:
            raise MemoryError(f"no memory for {count} known points; give fewer")
        self.is_warm, self.usable = bool(outcome), [(x[k - 1], self._values[k - 1]) for k in numbers.tolist() if k]

    def _columns(self, problem: Problem, known: History) -> Iterator[Array]:
        """The residuals, and the values of the nonlinear constraints: NaN unless they suit their limits."""
        if problem.least_squares and known.residuals is not None:
            yield with_gaps_marked(known.residuals, known.fun)
        if (limits := problem.limits) and limits.nonlinear():
            sizes = None if known.outputs is None else limits.sizes_for(known.outputs.shape[1], known._sizes)
            lower, upper = limits.of_outputs(sizes or [len(block.lower) for block in limits.nonlinear()])
            core.limit_outputs(self.handle, lower, upper)
            yield (
                known.outputs if sizes and known.outputs is not None else np.full((len(known.fun), lower.size), np.nan)
            )

    def recall(self, x: Array) -> Value | None:
        """The value that is known at x. Each is handed out once, since a noisy run repeats points."""
        number = core.recall(self.handle, x) if self.usable else 0
        return self._values[number - 1] if number else None
