"""Evaluations made earlier, as files and users give them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._input.checks import COVERED
from .._report.history import UNCOSTED, History, Value, gathered, values_of

if TYPE_CHECKING:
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


def is_whole(value: Value, problem: Problem) -> bool:
    """Whether it has all that an evaluation of this problem gives."""
    if not np.isfinite(value.fun):
        return True
    if problem.least_squares and (value.residuals is None or not np.isfinite(value.residuals).any()):
        return False
    needs_outputs = problem.limits and problem.limits.nonlinear()
    return not needs_outputs or (value.outputs is not None and bool(np.isfinite(value.outputs).all()))
