"""The search holds the tied variables fixed, and they follow on the way out."""

from __future__ import annotations

from math import nan
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._input.problem import FEWEST_FOR_A_PATTERN
from ..._input.structure import Structure
from ..._report.history import History, Value
from ..._report.result import TIED, Result
from .relay import Relay

if TYPE_CHECKING:
    from collections.abc import Callable

    from ..._input.problem import Problem
    from ..._types import Array
    from ..engine import Search

#: Of the differences of the ties: in standard errors, and at least as a share of the variable.
STEP, LEAST_STEP = 1e-3, 1e-9


class Tied(Relay):
    def __init__(self, problem: Problem, begin: Callable[[Problem, Callable[[History], History]], Search]) -> None:
        """`begin` gets the problem without its ties, and what puts known points into its terms."""
        self._problem, self._places = problem, problem.space.tied_places()
        is_sparse = problem.structure and len(problem.free()) >= FEWEST_FOR_A_PATTERN  # and its pattern is found anew
        untied = problem._replace(space=problem.space._replace(ties=()), structure=Structure() if is_sparse else None)
        super().__init__(begin(untied, self._known))

    def held(self, x: Array) -> Array:
        """NaN, which no search takes, if x does not keep to the ties."""
        held = x.copy()
        with np.errstate(all="ignore"):
            is_tied = np.allclose(self._problem.space.followed(x), x, 1e-9, 0)
        held[self._places] = np.take(self._problem.x0, self._places) if is_tied else nan
        return held

    def _known(self, known: History) -> History:
        held = History(np.reshape(list(map(self.held, known.x)), known.x.shape), known.fun)
        vars(held).update(vars(known))
        return held

    def ask(self) -> tuple[int, Array] | None:
        while (asked := self.inner.ask()) is not None:
            if np.isfinite(x := self._problem.space.followed(asked[1])).all():
                return asked[0], x
            self.inner.tell(asked[0], Value(nan), paid=False)
        return None

    def note(self, x: Array, value: Value, paid: bool, is_offered: bool = False) -> bool:
        return self.inner.note(self.held(x), value, paid, is_offered)

    def summary(self) -> Result:
        return self._followed(self.inner.summary())

    def result(self) -> Result:
        return self._followed(self.inner.result())

    def _followed(self, held: Result) -> Result:
        result: Any = Result(
            held, **{name: self._problem.space.followed(held[name]) for name in ("x", "x0") if name in held}
        )
        if "runs" in result:
            result["runs"] = list(map(self._followed, result.runs))
        if "active_mask" in result:
            result["active_mask"] = result.active_mask.copy()
            result.active_mask[self._places] = TIED
        if result.get("stderr") is not None:
            with np.errstate(all="ignore"):
                self._add_errors(result)
        return result  # type: ignore[no-any-return]

    def _add_errors(self, result: Any) -> None:
        """To first order. One that follows a single variable has that one's interval."""
        free, tied, follow = np.flatnonzero(abs(result.active_mask) <= 1), self._places, self._problem.space.followed
        slopes = np.zeros((len(tied), free.size))
        for column, i in enumerate(free):
            step = max(STEP * np.nan_to_num(result.stderr[i], posinf=0), LEAST_STEP * abs(result.x[i])) or LEAST_STEP
            ends = np.tile(result.x, (2, 1))
            ends[:, i] = np.clip(ends[:, i] + [-step, step], self._problem.lower[i], self._problem.upper[i])
            slopes[:, column] = (follow(ends[1]) - follow(ends[0]))[tied] / (ends[1, i] - ends[0, i])
        covariance, stderr = result.covariance.copy(), result.stderr.copy()
        for row, follower in enumerate(tied):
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
                    result.intervals[follower] = sorted(follow(end)[follower] for end in ends)
        result.update(covariance=covariance, stderr=stderr)
