"""A cost that the core does not have, recast as one that it has: a loss that is a function, and priors.

Each residual becomes the signed root of its loss, over the deviation s of the data, and each prior adds its pull. Where
s is to be estimated, the fit is made again from what is known until s has settled."""

from __future__ import annotations

from math import erf, isfinite, sqrt
from typing import TYPE_CHECKING

import numpy as np

from .._extension import core
from .._report.history import History, Value, gathered
from .._report.result import Result
from .script import Script
from .weighing import sandwich, weigh

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._input.problem import Problem
    from .._input.starts import Spread
    from .._report.status import Status
    from .._types import Array
    from .engine import Search
    from .ledger import Ledger
    from .script import Steps

    Nest = Callable[[Problem, History, Spread | None], Search]

MOST_ROUNDS, SETTLED = 12, 2e-3

#: The first s, as a share of the misfit at the start; and the share of a budget that the first round may spend.
FIRST_DEVIATION, FIRST_SHARE = 0.1, 0.8


class Recast(Script):
    def __init__(
        self, ledger: Ledger, workers: int, reports: tuple[bool, bool], nest: Nest, spread: Spread | None
    ) -> None:
        super().__init__(ledger, workers, reports)
        problem, options = self.problem, self.problem.options
        self._nest, self._spread, self._deviation, self._runs = nest, spread, 1.0, None
        is_plain = options["loss"] in ("linear", "poisson")
        has_scale = not problem.least_squares or (
            (is_plain or problem.priors) and (options["absolute_sigma"] or options["loss"] == "poisson")
        )
        self._needs_scale = not has_scale and bool(problem.priors or options["intervals"] is not None)
        self._search = nest(self._inner_problem(None), gathered([], [], len(problem.x0)), None)

    def _inner_problem(self, freedom: int | None) -> Problem:
        options = {"ftarget": -np.inf, "maxtime": np.inf, "maxfev": 2**62, "asynchronous": False}
        if self.problem.least_squares:
            is_scaled = self._needs_scale or bool(self.problem.priors)
            options |= {"loss": "linear", "f_scale": 1.0, "counts": None, "absolute_sigma": is_scaled}  # type: ignore[dict-item]
        if freedom and (levels := self.problem.options["intervals"]) is not None:
            options["intervals"] = [level and erf(core.quantile(level, freedom) / sqrt(2)) for level in levels]  # type: ignore[assignment]
        return self.problem._replace(priors=None, structure=None).with_options(**options)

    def _recast(self, x: Array, value: Value) -> Value:
        pulls = self.problem.priors.pulls(x) if self.problem.priors else np.empty(0)
        if value.residuals is None or not isfinite(value.fun):
            return value._replace(fun=value.fun + self.problem.options["errordef"] * float(pulls @ pulls))
        weights = weigh(value.residuals, self.problem.options)
        roots = np.copysign(np.sqrt(2 * np.maximum(weights.costs, 0)), weights.residuals) / self._deviation
        return value._replace(residuals=np.r_[np.where(np.isfinite(value.residuals), roots, value.residuals), pulls])

    def steps(self) -> Steps[Status]:
        ledger, spread, freedom = self.ledger, self._spread, None
        if self._needs_scale:
            (first,) = yield from self.evaluate([ledger.x])
            if first.residuals is not None and 0 < first.fun < np.inf:
                self._deviation = FIRST_DEVIATION * sqrt(2 * first.fun / first.residuals.size)
        if spread:
            spread = spread._replace(
                budget=max(int((ledger.budget - ledger.nfev) * (FIRST_SHARE if self._needs_scale else 1)), 1)
            )
        for _ in range(MOST_ROUNDS):
            rows = [*ledger.kept.values()]
            known = gathered([x for x, _ in rows], [self._recast(*row) for row in rows], ledger.x.size)
            self._search = self._nest(self._inner_problem(freedom), known, spread)
            found = yield from self.follow(self._search, recast=self._recast)
            self._runs, spread = self._runs or found.get("runs"), None
            value = ledger.recall(found.x)
            if not (self._needs_scale and found.success and value and value.residuals is not None):
                break
            weights, variables = weigh(value.residuals, self.problem.options), self._variables_that_count(found)
            deviation, was = sqrt(weights.dispersion(variables)), (self._deviation, freedom)
            freedom = 0 if weights.has_scale else max(round(weights.kept - variables), 1)
            is_new = self.problem.options["intervals"] is not None and freedom != was[1]
            if not deviation > 0 or (abs(deviation / was[0] - 1) < SETTLED and not is_new):
                break
            self._deviation = deviation
        return found.status

    def _variables_that_count(self, found: Result) -> float:
        """As far as a prior holds a variable, it takes no degree of freedom from the data."""
        count, priors = float(np.sum(abs(found.active_mask) <= 1)), self.problem.priors
        if priors is None:
            return count
        return count - float(np.minimum(np.nan_to_num((found.stderr[priors.places] / priors.deviations) ** 2), 1).sum())

    def summary(self) -> Result:
        return self.counted(self._restored(self._search.summary()))

    def result(self) -> Result:
        result = self._search.result()
        if runs := self._runs or result.get("runs"):
            result["runs"] = [self._restored(Result(run)) for run in runs]
        with np.errstate(all="ignore"):
            return self.counted(self._restored(result))

    def _restored(self, result: Result) -> Result:
        """In terms of the user's own values."""
        options, value = self.problem.options, self.ledger.recall(result.x)
        if value is None or not isfinite(value.fun):
            return result
        result["fun"] = value.fun
        if value.residuals is None:
            return result
        result.update(residuals=value.residuals + 0.0, roughness=result.roughness * self._deviation**2)
        if "intervals" in result:
            result["levels"] = np.array(options["intervals"])
        if options["loss"] != "linear":
            result["loss"] = getattr(
                options["loss"], "__name__", options["loss"] if isinstance(options["loss"], str) else "own"
            )
        if not isinstance(result.get("jacobian"), np.ndarray) or not result.jacobian.size:
            return result
        weights = weigh(value.residuals, options)
        slopes = np.where(
            weights.costs > 0,
            weights.secants * abs(weights.residuals) / np.sqrt(2 * weights.costs),
            np.sqrt(weights.secants),
        )
        jacobian = result.jacobian[: slopes.size] * np.where(slopes > 0, self._deviation / slopes, 0)[:, None]
        result.update(
            jacobian=jacobian,
            jac=result.jac * self._deviation**2,
            hess=None if result.hess is None else result.hess * self._deviation**2,
        )
        known = np.flatnonzero(np.isfinite(result.stderr))
        is_alone = not (self.problem.priors or self.problem.is_bound_by_limits or np.isinf(result.stderr).any())
        if weights.is_robust and is_alone and known.size:
            result.covariance[np.ix_(known, known)] = sandwich(jacobian[:, known], weights, options)
            result["stderr"] = np.sqrt(result.covariance.diagonal())
        return result
