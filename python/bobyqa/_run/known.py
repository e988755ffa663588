"""Evaluations made earlier, and the run that starts from them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._extension import core
from .._input.constraints import violations
from .._report.history import History, Value, gathered, new_history, values_of
from .engine import Engine, start

if TYPE_CHECKING:
    from .._input.problem import Problem
    from .._types import Array

#: Points that differ by this share of each variable are the same: a spreadsheet keeps 15 digits.
SAME_POINT = 1e-14


def joined(first: History, second: History) -> History:
    return gathered([*first.x, *second.x], values_of(first) + values_of(second), first.x.shape[1])


def onto_bounds(x: Array, problem: Problem) -> Array:
    """A value that is outside the box only because it is a bound with fewer digits becomes that bound."""
    x = x + 0.0
    for bounds, outside in ((problem.lower, x < problem.lower), (problem.upper, x > problem.upper)):
        for i in np.flatnonzero(outside.any(axis=0)):
            rounded = np.isin(x[:, i], [float(f"{bounds[i]:.{digits}g}") for digits in range(6, 17)])
            rounded |= abs(x[:, i] / 2 - bounds[i] / 2) <= SAME_POINT * abs(bounds[i])
            x[outside[:, i] & rounded, i] = bounds[i]
    return x


def usable(known: History, problem: Problem) -> History:
    """Those in the box, best first and failures last. The order in which they came leaves no trace."""
    x, fun = onto_bounds(known.x, problem), np.where(np.isfinite(known.fun), known.fun, np.nan)
    inside = np.flatnonzero((np.isfinite(x) & (x >= problem.lower) & (x <= problem.upper)).all(axis=1))
    violation, outputs, sizes = _violation(x, known, problem)
    inside = inside[violation[inside] >= 0]
    order = inside[np.lexsort((*x[inside].T, fun[inside], violation[inside], np.isnan(fun[inside])))]
    parts = known.residuals if problem.least_squares else None, outputs
    residuals, outputs = (None if part is None else part[order] for part in parts)
    return new_history(x[order], fun[order], residuals, outputs, None, sizes)


def _violation(x: Array, known: History, problem: Problem) -> tuple[Array, Array | None, tuple[int, ...] | None]:
    """For each point: 0 if it is feasible, infinite if that is unknown, and -1 if it may not be evaluated. Then the
    outputs and their sizes, if they suit the constraints."""
    if (limits := problem.limits) is None:
        return np.zeros(len(x)), None, None
    matrix, lower, upper, keep = limits.linear_rows(x.shape[1])
    with np.errstate(all="ignore"):
        gaps = violations(x @ matrix.T, lower, upper)
        is_barred = (gaps > SAME_POINT * 10 * (abs(x) @ abs(matrix.T)))[:, keep].any(axis=1)
    largest, outputs = gaps.max(axis=1, initial=0), known.outputs
    sizes = None if outputs is None else limits.sizes_for(outputs.shape[1], known._sizes)
    if outputs is not None and sizes:
        largest = np.maximum(largest, violations(outputs, *limits.of_outputs(sizes)).max(axis=1, initial=0))
    elif limits.nonlinear():
        largest[:] = np.inf
    largest = np.where(largest <= (limits.ctol or 1e-8), 0, np.nan_to_num(largest, nan=np.inf))
    return np.where(is_barred, -1, largest), outputs if sizes else None, sizes


def looks_rounded(numbers: Array) -> bool:
    """Whether they have few digits, and are not just simple fractions."""
    sample = numbers[np.isfinite(numbers)]
    sample = sample[:: 1 + sample.size // 200].tolist()
    return all(float(f"{f:.14g}") == f for f in sample) and not all((f * 2**20).is_integer() for f in sample)


def is_whole(value: Value, problem: Problem) -> bool:
    """Whether it has all that an evaluation of this problem gives."""
    needed = [value.residuals] * problem.least_squares + [value.outputs] * bool(
        problem.limits and problem.limits.nonlinear()
    )
    return not np.isfinite(value.fun) or all(part is not None and np.isfinite(part).all() for part in needed)


class Shelf:
    """Values that can be had for nothing. Each is handed out once, since a noisy run repeats points."""

    def __init__(self, known: History, problem: Problem) -> None:
        self._weights = np.sqrt(np.arange(2, known.x.shape[1] + 2)) / 4 / known.x.shape[1] ** 1.5
        keys = known.x @ self._weights
        self._order = np.argsort(keys, kind="stable")
        self._keys, self._x = keys[self._order], known.x
        self._values = {index: value for index, value in enumerate(values_of(known)) if is_whole(value, problem)}

    def take(self, x: Array) -> Value | None:
        if not self._values:
            return None
        key, slack = x @ self._weights, 2 * SAME_POINT * (abs(x) @ self._weights)
        first, last = self._keys.searchsorted(key - slack), self._keys.searchsorted(key + slack, "right")
        for index in sorted(self._order[first:last].tolist()):
            if index in self._values and (abs(self._x[index] / 2 - x / 2) <= SAME_POINT / 2 * abs(x)).all():
                return self._values.pop(index)
        return None


class WarmEngine(Engine):
    """Its first point is the best known one. That is evaluated again only if its digits were rounded,
    since a value rounded down would look like a minimum."""

    __slots__ = ("is_out", "known")

    def __init__(self, handle: int, problem: Problem, known: History) -> None:
        """`known` must be `usable`, with a finite value."""
        super().__init__(handle, problem)
        self.known: History | None = known
        self.is_out = False

    def ask(self) -> tuple[int, Array] | None:
        if self.known is None:
            return super().ask()
        was_out, self.is_out = self.is_out, True
        return None if was_out else (-1, self.known.x[0].copy())

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        known, self.known = self.known, None
        if known is None:
            super().tell(ticket, value, paid)
            return
        self.note(known.x[0], value, paid)
        if not np.isfinite(value.fun):
            self.resume()  # from x0
            return
        x, fun = known
        distinct = np.concatenate([[False], (x[1:] != x[:-1]).any(axis=1)])
        # A value that came out differently shows how far the others can be trusted.
        doubt = 1000 * abs(value.fun - float(fun[0]))
        keep = distinct & ~(fun < value.fun + doubt if self.constraints is None else abs(fun - value.fun) < doubt)
        parts = [np.empty((len(fun), 0))]
        for own, theirs in ((value.residuals, known.residuals), (value.outputs, known.outputs)):
            if own is not None:
                is_alike = theirs is not None and theirs.shape[1] == own.size
                parts.append(theirs if is_alike and theirs is not None else np.full((len(fun), own.size), np.nan))
        outputs = np.hstack(parts)
        keep &= np.isfinite(outputs).all(axis=1) | ~np.isfinite(fun)
        flat = (np.r_[part[keep].ravel(), 0] for part in (x, fun, np.nan_to_num(outputs)))  # f2py takes no empty array
        core.learn(self.handle, self.n, int(keep.sum()), outputs.shape[1], *flat)


def start_engine(
    problem: Problem, known: History, iterations: bool, resolutions: bool, workers: int, paid: Array | None = None
) -> Engine:
    """`paid` holds the values, among the known, that count against the budget."""
    handle = start(problem, iterations, resolutions, workers)
    if paid is not None:
        core.count(handle, paid.size, count_failures(paid, len(problem.x0)))
    if np.isfinite(known.fun[:1]).any():
        return WarmEngine(handle, problem, known)
    core.resume(handle)
    return Engine(handle, problem)


def count_failures(values: Array, n: int) -> int:
    """As the gate did: a penalty dwarfs the first values."""
    finite = values[np.isfinite(values)]
    ordinary = np.sort(abs(finite[: 2 * n + 1]))[:2].max(initial=0)
    return values.size - finite.size + (int(np.sum(finite / 1e15 > ordinary)) if ordinary else 0)
