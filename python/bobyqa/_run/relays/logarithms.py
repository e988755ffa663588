"""Variables that are searched as u = log(x / x0), so that the start is exact and the units leave no trace."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._input.elementary import exp, log
from ..._report.history import History
from ..._report.result import Result
from .relay import Relay

if TYPE_CHECKING:
    from ..._input.problem import Problem
    from ..._input.starts import Spread
    from ..._report.history import Value
    from ..._types import Array
    from ..engine import Search

_LEAST, _MOST = 5e-324, np.finfo(float).max
#: In u: the first step, and how far each way the starts of an open box are taken to spread.
FIRST_STEP, OPEN_RANGE = 0.7, 2.0


class LogScale:
    def __init__(self, problem: Problem) -> None:
        self.places, self._problem = list(problem.log), problem
        self._origin, self._lower, self._upper = np.array([problem.x0, problem.lower, problem.upper])[:, self.places]
        self._ends = self.to_search(np.array([problem.lower, problem.upper]))[:, self.places]
        #: The points that the user gave, which must come back with the same bits.
        self._given: dict[bytes, Array] = {}

    def to_search(self, x: Array) -> Array:
        u = np.array(x, float)
        with np.errstate(all="ignore"):
            own = np.maximum(u[..., self.places], 0)
            logs = log(own / self._origin)
            u[..., self.places] = np.where(abs(logs) < 700, logs, log(own) - log(self._origin))
        return u

    def remembered(self, x: Array) -> Array:
        u = self.to_search(x)
        self._given.update(zip(map(np.ndarray.tobytes, np.atleast_2d(u)), np.atleast_2d(x), strict=True))
        return u

    def to_user(self, u: Array) -> Array:
        x, logs = u.copy(), u[self.places]
        with np.errstate(all="ignore"):
            own = np.where(abs(logs) < 700, self._origin * exp(logs), exp(logs + log(self._origin)))
        own = np.where(logs <= self._ends[0], self._lower, np.where(logs >= self._ends[1], self._upper, own))
        x[self.places] = np.clip(own, np.maximum(self._lower, _LEAST), np.minimum(self._upper, _MOST))
        return self._given.get(u.tobytes(), x).copy()

    def problem(self, problem: Problem) -> Problem:
        """The user's lengths hold at the start."""
        vectors = np.array([problem.x0, problem.lower, problem.upper, problem.rhobeg, problem.rhoend])
        vectors[:3] = self.to_search(vectors[:3])
        with np.errstate(all="ignore"):
            shares = vectors[3:, self.places] / self._origin
            first, last = np.minimum(np.where(shares < 1e-8, shares, log(1 + shares)), 700)
        vectors[3:, self.places] = np.where(first > 0, first, np.maximum(FIRST_STEP, last)), last
        x0, lower, upper, rhobeg, rhoend = vectors.tolist()
        return problem._replace(x0=x0, lower=lower, upper=upper, rhobeg=rhobeg, rhoend=rhoend, log=())

    def known(self, known: History) -> History:
        searched = History(self.remembered(known.x), known.fun)
        vars(searched).update(vars(known))
        return searched

    def spread(self, spread: Spread) -> Spread:
        box = spread.box.copy()
        box[:, self.places] = np.where(np.isfinite(self._ends).all(axis=0), self._ends, [[-OPEN_RANGE], [OPEN_RANGE]])
        return spread._replace(starts=self.remembered(spread.starts), box=box)

    def result(self, searched: Result) -> Result:
        result: Any = Result(searched, x=self.to_user(searched.x))
        slope = np.ones(result.x.size)  # of x by u
        slope[self.places] = result.x[self.places]
        with np.errstate(all="ignore"):
            result["rho"] = result.rho * float(slope[self._problem.free()].max())
            if "jac" in result:
                result["hess"] = result.hess.copy()
                result.hess[self.places, self.places] -= result.jac[self.places]
                result.update(jac=result.jac / slope, hess=result.hess / slope / slope[:, None])
            if result.get("jacobian") is not None:
                result["jacobian"] = result.jacobian / slope
            if result.get("covariance") is not None:
                result.update(covariance=result.covariance * slope * slope[:, None], stderr=result.stderr * slope)
            if "intervals" in result:
                ends = np.transpose([self.to_user(side) for side in result.intervals.T])
                result["intervals"] = np.where(ends == _MOST, np.inf, np.where(ends == _LEAST, 0, ends))
        if "x0" in result:
            result["x0"] = self.to_user(result.x0)
        if "runs" in result:
            result["runs"] = list(map(self.result, result.runs))
        return result  # type: ignore[no-any-return]


class Logarithmic(Relay):
    def __init__(self, inner: Search, scale: LogScale) -> None:
        super().__init__(inner)
        self._scale = scale

    def ask(self) -> tuple[int, Array] | None:
        asked = self.inner.ask()
        return asked and (asked[0], self._scale.to_user(asked[1]))

    def note(self, x: Array, value: Value, paid: bool, is_offered: bool = False) -> bool:
        return self.inner.note(self._scale.remembered(x), value, paid, is_offered)

    def violation(self, x: Array, value: Value) -> float:
        return self.inner.violation(self._scale.to_search(x), value)

    def summary(self) -> Result:
        return self._scale.result(self.inner.summary())

    def result(self) -> Result:
        return self._scale.result(self.inner.result())
