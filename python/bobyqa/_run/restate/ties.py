"""Ties. The search holds the tied variables fixed, and they follow on the way out. A Jacobian and the errors follow by
the chain rule."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._input.structure import Entries, Structure
from ..._input.tie_slopes import TieSlopes
from ..._report.result import TIED, Result
from ..restated import Restated, Restatement

if TYPE_CHECKING:
    from ..._input.problem import Problem
    from ..._types import Array
    from ..ledger import Ledger
    from ..plan import Plan
    from ..search import Begin


class Ties(Restatement):
    def __init__(self, problem: Problem) -> None:
        self._problem, self._tied, self._follow = problem, problem.space.tied_places(), problem.space.followed
        self._slopes = TieSlopes(problem)

    def point(self, z: Array) -> Array | None:
        return x if np.isfinite(x := self._follow(z)).all() else None

    def inner_point(self, x: Array) -> Array:
        held: Array = self._problem.untied(x[None])[0]
        return held

    def chained(self, entries: Entries, x: Array, is_pattern: bool = False) -> Entries:
        """The column of each tied variable is added to those of the variables that it follows."""
        order = np.argsort(entries.columns, kind="stable")
        firsts, ends = (np.searchsorted(entries.columns[order], self._tied, side) for side in ("left", "right"))
        parts = [entries[:3]]
        for i, slopes in self._slopes.at(x):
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
        found = dict(self._slopes.at(result.x))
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
