"""Ties. The search holds the tied variables fixed, and they follow on the way out. A Jacobian and the errors follow by
the chain rule."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._input.structure import Entries, Structure
from ..._report.result import TIED, Result
from ..restated import Restated, Restatement

if TYPE_CHECKING:
    from collections.abc import Iterator

    from ..._input.problem import Problem
    from ..._types import Array, Places
    from ..ledger import Ledger
    from ..plan import Plan
    from ..search import Begin

#: The steps that are tried for the slope of a tie, as shares of the variable's size. A variable may act on a scale far
#: below its size, or far above it.
STEPS = 10.0 ** -np.arange(1, 12, 2)


class Ties(Restatement):
    def __init__(self, problem: Problem) -> None:
        self._problem, self._tied, self._follow = problem, problem.space.tied_places(), problem.space.followed
        self._lower, self._upper, self._x0 = np.array([problem.lower, problem.upper, problem.x0])
        self._free = np.array([i for i in problem.free() if i not in problem.space.choices], np.intp)

    def point(self, z: Array) -> Array | None:
        return x if np.isfinite(x := self._follow(z)).all() else None

    def inner_point(self, x: Array) -> Array:
        held: Array = self._problem.untied(x[None])[0]
        return held

    def _sizes(self, x: Array) -> Array:
        return np.where((sizes := np.maximum(abs(x), abs(self._x0))) > 0, sizes, 1)

    def _sources(self, x: Array, among: Places) -> Iterator[int]:
        """The variables that some tie depends on, by bisection, since most are read by none."""
        moved, shares = x.copy(), STEPS[2] * np.sqrt(2 + among % 89 / 89)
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
        for step in STEPS * self._sizes(x)[i]:
            ends = np.tile(x, (2, 1))
            ends[:, i] = np.clip(x[i] + np.array([-step, step]), self._lower[i], self._upper[i])
            try:
                found.append((self._follow(ends[1]) - self._follow(ends[0]))[self._tied] / (ends[1, i] - ends[0, i]))
            except (ArithmeticError, ValueError):  # the step left the tie's domain
                found.append(np.full(len(self._tied), np.nan))
            if len(found) > 1 and np.allclose(found[-1], found[-2], 1e-7, 0) and found[-1].any():
                return found[-1]
        slopes = np.array(found)
        gaps = np.nan_to_num(abs(np.diff(slopes, axis=0) / slopes[1:]), nan=np.inf)
        best: Array = slopes[1 + gaps.argmin(axis=0), np.arange(len(self._tied))]
        return np.nan_to_num(best, posinf=0, neginf=0)

    def slopes(self, x: Array) -> Iterator[tuple[int, Array]]:
        """Each variable that the ties depend on, with their slopes by it."""
        x = self._follow(x)
        return ((i, self._slopes_by(x, i)) for i in self._sources(x, self._free))

    def chained(self, entries: Entries, x: Array, is_pattern: bool = False) -> Entries:
        """The column of each tied variable is added to those of the variables that it follows."""
        order = np.argsort(entries.columns, kind="stable")
        firsts, ends = (np.searchsorted(entries.columns[order], self._tied, side) for side in ("left", "right"))
        parts = [entries[:3]]
        for i, slopes in self.slopes(x):
            for k in np.flatnonzero(slopes):
                own = order[firsts[k] : ends[k]]
                parts.append((entries.rows[own], np.full(own.size, i), slopes[k] * entries.values[own]))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return entries._replace(rows=rows, columns=columns, values=abs(values) if is_pattern else values)

    def restore(self, result: Result) -> Result:
        result.update({name: self._follow(result[name]) for name in ("x", "x0") if name in result})
        if "active_mask" in result:
            result["active_mask"] = result.active_mask.copy()
            result.active_mask[self._tied] = TIED
        if result.get("stderr") is not None and not np.isnan(result.stderr).all():
            self._add_errors(result)
        return result

    def _add_errors(self, result: Any) -> None:
        """To first order. One that follows a single variable has that one's interval."""
        found = dict(self.slopes(result.x))
        free, slopes = np.array([*found], np.intp), np.reshape([*found.values()], (-1, len(self._tied))).T
        covariance, stderr = result.covariance.copy(), result.stderr.copy()
        result.update({"intervals": result.intervals.copy()} if "intervals" in result else {})
        for row, follower in enumerate(self._tied):
            sources, weights = free[slopes[row] != 0], slopes[row][slopes[row] != 0]
            covariance[follower] = covariance[:, follower] = weights @ covariance[sources]
            covariance[follower, follower] = weights @ covariance[sources, follower]
            stderr[follower] = (
                np.inf if np.isinf(stderr[sources]).any() else np.sqrt(abs(covariance[follower, follower]))
            )
            if "intervals" in result and sources.size == 1 and np.isfinite(result.intervals[sources]).all():
                ends = np.tile(result.x, (2, 1))
                ends[:, sources[0]] = result.intervals[sources[0]]
                if result.levels[sources[0]] == result.levels[follower]:
                    result.intervals[follower] = sorted(self._follow(end)[follower] for end in ends)
        result.update(covariance=covariance, stderr=stderr)


class TiedSearch(Restated):
    def __init__(self, plan: Plan, ledger: Ledger, begin: Begin) -> None:
        problem, ties = plan.problem, Ties(plan.problem)
        if structure := problem.structure:
            jac, sparsity = structure

            def chained(x: Array) -> Entries:
                followed = problem.space.followed(x)
                return ties.chained(jac(followed), followed)  # type: ignore[misc]

            with np.errstate(all="ignore"):
                structure = Structure(jac and chained, sparsity and ties.chained(sparsity, np.array(problem.x0), True))
        untied = problem._replace(space=problem.space._replace(ties=()), structure=structure)
        super().__init__(begin(plan._replace(problem=untied, known=ties.known(plan.known)), ledger), ties)
