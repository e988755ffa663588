"""The first stage of a noisy search: the usual method, for as long as its gains stand out from the noise."""

from __future__ import annotations

from itertools import islice
from math import inf, isfinite
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._report.history import gathered
from ..._report.result import Result, rank
from ..engine import DONE, ITERATION, MONITOR, VALUE

if TYPE_CHECKING:
    from ..._types import Array
    from ..constraints import Constraints
    from ..plan import Plan
    from ..script import Steps
    from ..search import Search
    from .sampler import Sampler

MOST_FOR_REGRESSION = 6  # variables
FEWEST_REPEATS = 6

#: The shares of the budget for finding the best of several minima, and the best choice of discrete variables.
SPREAD_SHARE, CHOOSING_SHARE = 0.6, 0.35

#: In deviations: the spread of the latest values at which the noise is measured closely, and at which the descent ends.
DOUBTFUL_SIGNAL, LOST_SIGNAL = 20, 10

#: Above this many deviations, the noise need not be measured again, and the descent may spend most of the reserve.
CLEAR_SIGNAL = 300

#: Noise below this share of f leaves the usual first differences their slopes, so the descent starts as a plain run.
SLIGHT_NOISE = 1e-7

#: The noise is measured closely again only if a pair of repeats differs from it by this factor.
CHANGED_NOISE = 6

#: In deviations: the gain at which a further descent's point is taken, since a lucky value is no reason to leave the
#: first basin; and that at which one more descent is likely to gain more than the averaging would.
CLEAR_GAIN, GAIN_FOR_ANOTHER = 5, 50

#: The evaluations, over n + 1, in which the descent must gain more than the noise could.
REVIEW = 10

#: A later stage begins with steps of at most so many of the first ones, as the descent measured those.
WIDEST_START = 3


def prices_of(found: Result, constraints: Constraints | None) -> Array:
    """Its multipliers, in the core's order."""
    order = constraints.order() if constraints else []
    return np.nan_to_num(found.get("multipliers", np.empty(0)))[np.argsort(order).astype(np.intp)]  # type: ignore[no-any-return]


class Descent:
    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self._samples, self._script = sampler, sampler.samples, sampler.script
        self._n = len(sampler.problem.free())
        self._search: Search | None = None
        #: f when the steps last shrank into the noise; and the count of evaluations and f at the last review.
        self._lost_at, self._reviewed = inf, (0, inf)
        #: The noise of f when it was last measured closely.
        self._close_noise = inf
        self._earlier, self._runs = Result(), dict[str, Any]()

    def summary(self) -> Result:
        return min(
            (each for each in (self._earlier, self._search and self._search.summary()) if each),
            key=rank,
            default=Result(),
        )

    def runs(self) -> dict[str, Any]:
        """Those of a search for several minima, as a field of the result."""
        return self._runs

    def _noise(self, found: Result) -> float:
        return self._samples.noise(prices_of(found, self._samples.constraints))

    def run(self) -> Steps[Result]:
        sampler, problem = self._sampler, self._sampler.problem
        plan = sampler.first or sampler.plan
        if not (plan.spread or plan.known.fun.size) and isfinite(sampler.start_value.fun):
            plan = plan.starting_from(sampler.start, sampler.start_value)
        is_slight = sampler.first_noise[0] < SLIGHT_NOISE * abs(sampler.start_value.fun) and not problem.least_squares
        plan = plan.with_options(errordef=0.0, intervals=None, asynchronous=False, is_noisy=not is_slight)
        plan = plan.with_structure(None)
        plan = plan._replace(noisy=False, is_dense=True, tries_without_limits=True, reports=(True, plan.reports[1]))
        budget = sampler.budget
        if plan.spread or problem.space.choices:
            last = max(int((SPREAD_SHARE if plan.spread else CHOOSING_SHARE) * budget), sampler.ledger.nfev + 1)
            plan = plan._replace(spread=plan.spread and plan.spread._replace(budget=last))
            found = yield from self._drive(plan, last)
            self._runs = {"runs": found.runs} if "runs" in found else {}
            return found
        found = yield from self._drive(plan)
        # Its steps may have shrunk into the noise while there was still a way down.
        while sampler.left > budget // 3 and 0 < self._noise(found) < inf and self._n <= MOST_FOR_REGRESSION:
            if self._has_ended():
                break
            self._earlier, again = found, (yield from self._drive(self._afresh(plan, found)))
            gain, noise = found.fun - again.fun if rank(again) < rank(found) else 0, self._noise(again)
            found = again if gain > CLEAR_GAIN * noise else found
            if not gain > GAIN_FOR_ANOTHER * noise:
                break
        return found

    def _has_ended(self) -> bool:
        return self._search is not None and self._search.request() == DONE

    def _afresh(self, plan: Plan, found: Result) -> Plan:
        coordinates = self._sampler.coordinates_at(x := found.x, WIDEST_START * found.get("steps", inf))
        steps = abs(coordinates.moves(x) * coordinates.steps).max(axis=1, initial=0) / 3
        problem = plan.problem._replace(x0=x.tolist(), rhobeg=np.maximum(steps, plan.problem.rhoend).tolist())
        return plan._replace(
            problem=problem, known=gathered([], [], x.size), has_best_value=False, reports=(True, False)
        )

    def has_no_noise(self, found: Result) -> bool:
        """At the answer: none could be measured, or the descent converged, and repeats differ only by rounding."""
        noise, values = self._noise(found), self._samples.table()[:, 0]
        rounding = 1e-10 * np.median(abs(values[np.isfinite(values)] - found.fun)) + 1e-14 * abs(found.fun)
        has_noisy_limit = self._samples.deviations[1:].any()
        return noise == inf or (not has_noisy_limit and noise <= (rounding if self._has_ended() else 0))

    def _drive(self, plan: Plan, last_evaluation: float = inf) -> Steps[Result]:
        """It ends at that count of evaluations, if one is given. Otherwise it ends once the noise hides its gains."""
        sampler, ledger, script = self._sampler, self._sampler.ledger, self._script
        self._search = search = script.begin(plan)
        checked_rho, next_check = inf if plan.known.fun.size > 1 else search.summary().rho, 0
        self._lost_at, self._reviewed = inf, (ledger.nfev, inf)
        while (request := search.request()) != DONE:
            left = min(self._left(search), last_evaluation - ledger.nfev)
            if left <= 0 or (last_evaluation == inf and (yield from self._has_stagnated(search))):
                break
            if request == VALUE:
                asked = dict(islice(iter(search.ask, None), int(min(left, plan.workers))))
                for ticket, value in zip(asked, (yield from sampler.evaluate(asked.values())), strict=True):
                    search.tell(ticket, value)
                continue
            script.nit += request == ITERATION
            if request == MONITOR or sampler.plan.reports[0]:
                yield request
            best = search.summary()
            is_wide = self._n > MOST_FOR_REGRESSION and self._noise(best) > 0
            is_due = best.rho < checked_rho / 4 or (is_wide and ledger.nfev >= next_check)
            if request == ITERATION and is_due and sampler.left > 8 and last_evaluation == inf:
                checked_rho, next_check = best.rho, ledger.nfev + 3 * self._n
                if (yield from self._is_lost(best)):
                    return search.result()
            search.resume()
        found = search.result()
        if sampler.left > 4 and isfinite(found.fun):
            yield from sampler.measure_noise(found.x, 4)
        return found

    def _signal(self, best: Result) -> float:
        latest = [value.fun for value in self._samples.values[-2 * self._n - 1 :]]
        return float(np.nanmedian(abs(np.array([*latest, best.fun]) - best.fun)))

    def _is_clear(self, best: Result) -> bool:
        """Whether the latest values differ by so much that a rough estimate of the noise shows it to be harmless."""
        noise, first = self._noise(best), self._sampler.first_noise
        return self._signal(best) > CLEAR_SIGNAL * (first[0] if noise == inf and not first[1:].any() else noise) > 0

    def _left(self, search: Search) -> int:
        """While it gains far more than the noise, the reserve does more good in the descent than in repeats. A noisy
        constraint needs a few all the same, to show that the answer is feasible."""
        sampler = self._sampler
        if sampler.left > 0 or not isfinite((best := search.summary()).fun) or sampler.extend_budget():
            return sampler.left
        if self._is_clear(best) and not self._samples.deviations[1:].any():
            return sampler.spare
        is_gaining = self._signal(best) > LOST_SIGNAL * self._noise(best)
        return sampler.spare - min(sampler.reserve, FEWEST_REPEATS) if is_gaining else 0

    def _has_stagnated(self, search: Search) -> Steps[bool]:
        """The usual method may go on measuring with long steps, whose values differ by far more than the noise."""
        (count, fun), nfev = self._reviewed, self._sampler.ledger.nfev
        if (
            nfev < count + REVIEW * (self._n + 1)
            or self._sampler.left < 8
            or not isfinite((best := search.summary()).fun)
        ):
            return False
        self._reviewed = nfev, best.fun
        if abs(fun - best.fun) > CLEAR_SIGNAL * self._sampler.first_noise[0] > 0:
            return False
        if fun < inf and self._noise(best) == inf:
            yield from self._sampler.measure_noise(best.x, 4)
        return bool(abs(fun - best.fun) < LOST_SIGNAL * self._noise(best) < inf)

    def _is_lost(self, best: Result) -> Steps[bool]:
        """In many variables the steps may shrink into the noise for a while, so the descent must also have stopped
        gaining since they last did."""
        if self._is_clear(best):
            return False
        signal = self._signal(best)
        pair = yield from self._sampler.measure_noise(best.x, 2)
        is_known = pair is not None and 1 / CHANGED_NOISE < pair.errors[0] / self._close_noise < CHANGED_NOISE
        if signal < DOUBTFUL_SIGNAL * self._noise(best) and not is_known:
            yield from self._sampler.measure_noise(best.x, 4)
            self._close_noise = self._samples.noise(np.empty(0)) or inf
        if not signal < LOST_SIGNAL * self._noise(best) < inf:
            return False
        gain, self._lost_at = abs(self._lost_at - best.fun), best.fun
        return self._n <= MOST_FOR_REGRESSION or gain < CLEAR_SIGNAL * self._noise(best)
