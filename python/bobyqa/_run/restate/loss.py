"""A loss that is a function. Each residual becomes the signed root of its loss, so that the fit is one of plain
squares. The errors are then worked out again, from the Jacobian and the true weights."""

from __future__ import annotations

from math import inf, isfinite, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._input.structure import check_rows
from ..errors import errors_of_fit
from ..loss_function import signed_roots
from ..restated import Restated, Restatement
from ..script import Script
from ..weights import Weights

if TYPE_CHECKING:
    from ..._input.structure import Entries
    from ..._report.history import Value
    from ..._report.result import Result
    from ..._types import Array
    from ..plan import Plan
    from ..script import Steps
    from ..search import Search

MOST_REWEIGHTINGS = 30


class SignedRoots(Restatement):
    def __init__(self, plan: Plan) -> None:
        self._options, self._first = plan.problem.options, plan.problem.options.get("priors", 0)
        #: The values that a result may rest on, by their points. Unless the lowest so far is the answer, any may.
        self._values: dict[bytes, Value] = {}
        self._keeps_all = bool(plan.spread or plan.problem.limits) or self._options["nan_policy"] == "omit"
        self._least = inf

    def _roots(self, residuals: Array) -> tuple[Array, Array]:
        """The residuals of any priors stay as they are."""
        roots, slopes = signed_roots(self._options, residuals[self._first :])
        return np.r_[residuals[: self._first], roots], np.r_[np.ones(self._first), slopes]

    def value(self, x: Array, value: Value) -> Value:
        if value.residuals is None or not np.isfinite(value.residuals).any():
            return value
        roots = self._roots(value.residuals)[0]
        cost = float(np.nansum(roots**2)) / 2
        if self._keeps_all or cost <= self._least * (1 + 1e-9):
            self._values[x.tobytes()] = value
            self._least = min(cost, self._least)
        return value._replace(fun=cost, residuals=roots)

    def chained(self, jacobian: Entries, x: Array) -> Entries:
        """A search asks for a Jacobian only at its best point."""
        residuals: Any = self._values[x.tobytes()].residuals
        return check_rows("jac", jacobian, residuals.size, self._first).scaled(self._roots(residuals)[1])

    def restore(self, result: Result) -> Result:
        if (value := self._values.get(result.x.tobytes())) is None or value.residuals is None:
            return result
        result.update(fun=value.fun, residuals=value.residuals)
        if result.get("jacobian") is None:
            return result
        slopes = self._roots(value.residuals)[1]
        factors = np.where(slopes > 0, 1 / slopes, 0)
        result["jacobian"] = _scaled(result.jacobian, factors)
        if "along" in result:
            result["along"] = result.along[0], _scaled(result.along[1], factors)
        weights = Weights(value.residuals, self._options)
        if weights.is_robust and np.isfinite(result.stderr).any():
            result.pop("covariance", None)
            result.update(errors_of_fit(result, weights))
        return result


class FixedWeights(SignedRoots):
    """One step of iteratively reweighted least squares: each residual keeps the weight that it has at a point."""

    def __init__(self, plan: Plan, residuals: Array) -> None:
        super().__init__(plan)
        self._factors = np.sqrt(Weights(residuals, self._options).secants)

    def _roots(self, residuals: Array) -> tuple[Array, Array]:
        return residuals * self._factors, self._factors


def _scaled(jacobian: Any, factors: Array) -> Any:
    return jacobian * factors[:, None] if isinstance(jacobian, np.ndarray) else jacobian.scaled(factors)


class LossFunctionSearch(Script):
    def steps(self) -> Steps[Result]:
        """The rise that ends an interval depends on the true weights at the minimum, so intervals take a second run."""
        plan, options = self.plan, self.problem.options
        has_intervals = options["intervals"] is not None
        first = plan.preliminary(self.ledger)[0] if has_intervals else plan
        found = yield from self._reweighted(first, (yield from self.follow(self._search(first))))
        if not has_intervals:
            return found
        if not (found.success or (plan.spread and isfinite(found.fun))):
            return found
        variance = Weights(found.residuals, options).scatter(found._varied()).variance
        return (yield from self.follow(self._search(plan.after(found).with_options(deviation=sqrt(max(variance, 0))))))

    def _reweighted(self, plan: Plan, found: Result) -> Steps[Result]:
        """A signed root bends sharply within a few deviations, which spoils the long differences that a rough model
        needs. So a rough fit is finished on residuals whose weights are held, and updated while that gains."""
        if not (found.success and found.roughness) or plan.spread:
            return found
        for _ in range(MOST_REWEIGHTINGS):
            scatter, before = Weights(found.residuals, self.problem.options).scatter(found._varied()), found.fun
            after = plan.after(found)
            found = yield from self.follow(self._search(after, FixedWeights(after, found.residuals)))
            if not (found.success and before - found.fun > max(found.roughness, scatter.variance / 200)):
                break
        return found

    def _search(self, plan: Plan, weights: FixedWeights | None = None) -> Search:
        roots, structure = weights or SignedRoots(plan), plan.problem.structure
        if structure and (jac := structure.jac) is not None:
            structure = structure._replace(jac=lambda x: roots.chained(jac(x), x))
        problem = plan.problem._replace(structure=structure).with_options(loss="linear", f_scale=1.0, ftarget=-inf)
        return Restated(self.begin(plan._replace(problem=problem, known=roots.known(plan.known))), roots)
