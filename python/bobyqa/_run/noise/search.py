"""The search for an objective with random noise.

The usual method descends for as long as its gains stand out from the noise, which repeated evaluations measure.
Regression then takes over, or mirrored pairs where the variables are many. Under constraints both follow the
Lagrangian. The last evaluations are all at the answer, and since they had no part in choosing it, their mean is an
unbiased estimate of f there. An objective that shows no noise gets the usual search, and so does a budget that is too
small for averaging.
"""

from __future__ import annotations

from math import inf, isfinite, nan
from typing import TYPE_CHECKING

import numpy as np

from ..._report.result import Result, set_status
from ..._report.status import NOISY_SUCCESS, Status
from ..script import Script
from .averaging import Averaging
from .conclusion import Conclusion
from .descent import Descent
from .sampler import Sampler

if TYPE_CHECKING:
    from ..ledger import Ledger
    from ..plan import Plan
    from ..script import Steps
    from ..search import Begin
    from .samples import Mean


class NoisySearch(Script):
    def __init__(self, plan: Plan, ledger: Ledger, begin: Begin) -> None:
        super().__init__(plan, ledger, begin)
        self._sampler = Sampler(self)
        self._descent = Descent(self._sampler)
        self._averaging: Averaging | None = None

    def steps(self) -> Steps[Result]:
        sampler, quiet = self._sampler, self.plan._replace(noisy=False)
        if stored := (yield from self._stored_answer()):
            return self._ended(self._at(stored, float(stored.errors[0])), Status.MAXFEV_REACHED)
        if sampler.budget < self.plan.least_for_averaging:
            return (yield from self._without_averaging(quiet))
        if not (yield from sampler.shows_noise(sampler.start)) and (plain := (yield from self._without_noise(quiet))):
            return plain
        self.ledger.is_trusted = False  # a known value is a sample already, and must not stand for a fresh one
        if structure := self.problem.structure:
            self.ledger.remark_on_unused(structure, "the values are noisy")
        found = yield from self._descent.run()
        if found.status in (Status.NO_FINITE_VALUE, Status.DIVERGED) or not isfinite(found.fun):
            return self._ended(found, found.status if isfinite(found.fun) else Status.NO_FINITE_VALUE)
        if not sampler.spare and found.status is Status.RUNNING and found.get("feasible", True):
            return self._ended(found, Status.MAXFEV_REACHED)  # in the descent, so fun is a single value
        if self._descent.has_no_noise(found):
            if self.problem.has_errors or found.status is Status.RUNNING:
                found = yield from self.follow(self.begin(quiet.after(found).with_structure(None)))
            return self._ended(found, Status.MAXFEV_REACHED if found.status is Status.RUNNING else found.status)
        self._averaging = averaging = Averaging(sampler, found)
        yield from averaging.run()
        conclusion = Conclusion(averaging)
        mean = yield from conclusion.run()
        return self._concluded_at(mean, conclusion)

    def _without_averaging(self, plan: Plan) -> Steps[Result]:
        """The usual search. What it leaves of the budget estimates f."""
        found, sampler = (yield from self.follow(self.begin(plan))), self._sampler
        if not (found.success and sampler.spare > 1):
            return found
        self.ledger.is_trusted = False
        mean = sampler.samples.mean_of(found.x, (yield from sampler.evaluate([found.x] * sampler.spare)))
        if mean is None or not mean.errors[0] > 0:
            return found
        means = {name: own for name, own in self._at(mean).items() if name in ("fun", "residuals")}
        return Result(found | means, fun_error=sampler.samples.error_of_fun(mean))

    def _without_noise(self, plan: Plan) -> Steps[Result | None]:
        """The usual search. None if noise shows after all: at half the budget, or where that search ends rough."""
        sampler, search = self._sampler, self.begin(plan)
        for last_evaluation in sampler.budget // 2, inf:
            found, nit = (yield from self.follow(search, last_evaluation)), self.nit
            is_doubtful = found.roughness or found.status in (Status.RUNNING, Status.STALLED)
            if is_doubtful and sampler.left > 2 * sampler.reserve and (yield from sampler.shows_noise(found.x)):
                self.found, sampler.first = None, plan.after(found)
                return None
            if found.status is not Status.RUNNING:
                break
            self.nit = nit - found.nit
        return found

    def _stored_answer(self) -> Steps[Mean | None]:
        """A stored run with little budget left keeps its answer, which is where it repeated its last point.
        Those repeats alone gave the error of f in the journals that record no ending."""
        paid, sampler = self.ledger.paid_before, self._sampler
        if not paid or sampler.left > sampler.reserve:
            return None
        known = zip(sampler.samples.x, sampler.samples.values, strict=True)
        x = self.problem.held_like(paid[-1].x)
        if len(repeats := [value for point, value in known if np.array_equal(point, x) and isfinite(value.fun)]) < 2:
            return None
        self.ledger.is_trusted = False
        return sampler.samples.mean_of(x, repeats + (yield from sampler.evaluate([x] * sampler.spare)))

    def _at(self, mean: Mean, fun_error: float = nan) -> Result:
        value, samples = self._sampler.value_of(mean), self._sampler.samples
        result = Result(self.result_at(mean.x, value), fun_error=fun_error)
        if constraints := samples.constraints:
            prices = np.full(mean.outputs.size - 1, nan) if self._averaging is None else self._averaging.multipliers()
            result.update(constraints.describe(mean.outputs[1:], prices, self._sampler.is_feasible(mean)))
        return result

    def _concluded_at(self, mean: Mean | None, conclusion: Conclusion) -> Result:
        if mean is None:
            return self._ended(self.so_far(), Status.MAXFEV_REACHED)
        result, region = self._at(mean, self._sampler.samples.error_of_fun(mean)), conclusion.averaging.region
        if region is not None:
            coordinates = conclusion.averaging.coordinates
            gradient, result["hess"] = coordinates.derivatives(mean.x, *conclusion.averaging.derivatives(region))
            result.update(jac=gradient, rho=float(abs(coordinates.moves(mean.x) * region.extent()).max()))
        if (smoothed := conclusion.smoothed) is not None:
            names = ("jacobian", "covariance", "stderr", "intervals", "levels", "along", "multipliers")
            result.update(
                {name: smoothed[name] for name in names[: None if conclusion.is_settled else 1] if name in smoothed}
            )
        if result.fun <= self.problem.options["ftarget"] and result.get("feasible", True):
            return self._ended(result, Status.FTARGET_REACHED)
        if not result.get("feasible", True):
            return self._ended(result, Status.INFEASIBLE)
        if not conclusion.is_settled:
            return self._ended(result, Status.MAXFEV_REACHED)
        return self._ended(result, Status.CONVERGED, NOISY_SUCCESS)

    def _ended(self, result: Result, status: Status, message: str | None = None) -> Result:
        result = Result(self._descent.runs() | result)
        set_status(result, status, message or (result.message if status is result.status else None))
        return result

    def summary(self) -> Result:
        return Result({"fun_error": nan} | super().summary())

    def result(self) -> Result:
        return Result({"fun_error": nan} | super().result())

    def so_far(self) -> Result:
        """While it averages, the answer is an estimate, at a point that may not have been evaluated. Under constraints
        it is one that was, and is feasible if any has been."""
        sampler, averaging = self._sampler, self._averaging
        if averaging is None:
            result = Result(self.result_at(sampler.start, sampler.start_value) | self._descent.summary())
        elif sampler.samples.constraints:
            result = Result(self._at(averaging.verified), rho=averaging.rho)
        else:
            x, fun = averaging.estimate()
            result = Result(self._at(averaging.verified._replace(x=x)), fun=fun, rho=averaging.rho)
        if not result.get("feasible", True) and (safe := sampler.safest()):
            result.update(self._at(safe), rho=result.rho)
        return Result(result, fun_error=nan)
