"""Gaussian priors. Each adds a residual to a fit: its pull, times the deviation s of the data. Where s is estimated,
the fit is made again from its latest points until s has settled. With `errordef` the pulls are added to f."""

from __future__ import annotations

from collections import deque
from math import inf, isfinite, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._input.problem import MOST_DENSE_VARIABLES
from ..._input.structure import Entries, Structure
from ..._report.history import gathered, values_of
from ..ledger import LARGEST_COST
from ..restated import Restated, Restatement
from ..script import Script
from ..weights import Weights

if TYPE_CHECKING:
    from collections.abc import Sequence

    from ..._input.fit_options import Priors
    from ..._report.history import Value
    from ..._report.result import Result
    from ..._types import Array
    from ..plan import Plan
    from ..script import Steps
    from ..search import Search

MOST_ROUNDS = 12

#: s has settled when a change in it moves no estimate by this many standard errors, and no variance by this share.
SETTLED = 3e-3

#: The first s, as a share of the misfit at the start.
FIRST_DEVIATION = 0.1


def _root_mean_square(residuals: Array) -> float:
    """With no square that could overflow."""
    counted = abs(residuals[np.isfinite(residuals)])
    return float(np.hypot.reduce(counted)) / sqrt(counted.size)


class Pulls(Restatement):
    def __init__(self, plan: Plan, priors: Priors, deviation: float) -> None:
        """A deviation of zero is chosen from the first value."""
        self._priors, self.deviation, self._errordef = priors, deviation, plan.problem.options["errordef"]
        n, self._is_noisy = len(plan.problem.x0), plan.noisy
        self.first: list[tuple[Array, Value]] = []
        #: As many as a model can use.
        self.latest = deque[tuple["Array", "Value"]](maxlen=4 * n + 2 if n <= MOST_DENSE_VARIABLES else 0)
        self._costs: dict[int, float] = {}  # by the hash of x, since taking the pulls off again would round them

    def _added(self, x: Array) -> float:
        pulls = self._priors.pulls(x)
        return float((self._errordef or np.square(self.deviation) / 2) * (pulls @ pulls))

    def value(self, x: Array, value: Value) -> Value:
        self._costs[hash(x.tobytes())] = value.fun
        self.first = self.first or [(x, value)]
        self.latest.append((x, value))
        if value.residuals is None or not np.isfinite(value.residuals).any():  # the second is a known cost alone
            return value._replace(fun=value.fun + self._added(x), residuals=None)
        self.deviation = self.deviation or FIRST_DEVIATION * _root_mean_square(value.residuals) or 1.0
        residuals = np.concatenate([self.deviation * self._priors.pulls(x), value.residuals])
        return value._replace(fun=min(value.fun + self._added(x), LARGEST_COST), residuals=residuals)

    def rows(self, entries: Entries, deviation: float) -> Entries:
        """A Jacobian, or its pattern, with a row in front for each prior."""
        count, (m, n) = len(self._priors.places), entries.shape
        return Entries(
            np.r_[np.arange(count), entries.rows + count],
            np.r_[self._priors.places, entries.columns],
            np.r_[deviation / np.array(self._priors.deviations), entries.values],
            (m + count, n),
            entries.is_sparse,
        )

    def restore(self, result: Result) -> Result:
        count, exact = len(self._priors.places), None if self._is_noisy else self._costs.get(hash(result.x.tobytes()))
        result["fun"] = result.fun - self._added(result.x) if exact is None else exact
        if "residuals" in result:
            result["residuals"] = result.residuals[count:]
        if (jacobian := result.get("jacobian")) is not None:
            result["jacobian"] = jacobian[count:] if isinstance(jacobian, np.ndarray) else jacobian.from_row(count)
        if "sparsity" in result:
            result["sparsity"] = result.sparsity.from_row(count)
        return result


class PriorSearch(Script):
    _start: Sequence[tuple[Array, Value]] = ()

    def steps(self) -> Steps[Result]:
        plan, options = self.plan, self.problem.options
        if not self.problem.least_squares or options["absolute_sigma"] or options["loss"] == "poisson":
            return (yield from self.follow(self._search(plan, 1.0)))
        (trial, last_evaluation), deviation = plan.preliminary(self.ledger), 0.0
        for _ in range(MOST_ROUNDS):
            found = yield from self.follow(self._search(trial, deviation), last_evaluation)
            is_cut_short = isfinite(found.fun) and (plan.noisy or trial.spread is not None) and not found.success
            if not (found.success or is_cut_short):
                return found
            self._start = self._start or self._pulls.first
            deviation, share, is_settled = self._estimate(found, trial.problem.options)
            trial = self._after(trial, found).with_options(prior_share=share)
            if (is_settled and not is_cut_short) or self.ledger.nfev >= last_evaluation:
                break
        if options["intervals"] is None and not plan.noisy:
            return found
        last = trial.with_options(intervals=options["intervals"])._replace(noisy=plan.noisy)
        return (yield from self.follow(self._search(last, deviation)))

    def _search(self, plan: Plan, deviation: float) -> Search:
        priors: Any = self.problem.priors
        self._pulls = pulls = Pulls(plan, priors, deviation)
        if structure := plan.problem.structure:
            jac, sparsity = structure
            structure = Structure(
                jac and (lambda x: pulls.rows(jac(x), pulls.deviation)), sparsity and pulls.rows(sparsity, 1.0)
            )
        count = len(priors.places) * plan.problem.least_squares
        problem = plan.problem._replace(priors=None, structure=structure).with_options(priors=count, ftarget=-inf)
        return Restated(self.begin(plan._replace(problem=problem, known=pulls.known(plan.known))), pulls)

    def _after(self, plan: Plan, found: Result) -> Plan:
        """The latest points give the next run its first model, and the start shows how far the variables range."""
        after, latest = plan.after(found), [*self._start, *self._pulls.latest]
        if plan.spread or "sparsity" in found:
            return after
        values = [*values_of(after.known), *(value for _, value in latest)]
        return after._replace(known=gathered([found.x, *(x for x, _ in latest)], values, found.x.size))

    def _estimate(self, found: Result, options: dict[str, Any]) -> tuple[float, float, bool]:
        """s; how many variables' worth the priors determine; and whether the fit was made with both nearly right."""
        priors: Any = self.problem.priors
        was, told = self._pulls.deviation, options.get("prior_share", 0)
        in_deviations = options | {"f_scale": options["f_scale"] / was} if options["loss"] != "linear" else options
        scatter = Weights(found.residuals / was, in_deviations).scatter(found._varied())
        ratio = 1 / scatter.variance if scatter.variance > 0 else 1.0
        shares = np.minimum(np.nan_to_num(ratio * (found.stderr[priors.places] / priors.deviations) ** 2, posinf=1), 1)
        influence = np.max(shares + np.sqrt(ratio * shares) * abs(priors.pulls(found.x)))
        change = abs(1 / ratio - 1) * influence + abs(shares.sum() - told) / max(scatter.freedom, 1)
        return was / sqrt(ratio), float(shares.sum()), bool(change < SETTLED)
