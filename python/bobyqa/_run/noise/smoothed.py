"""A noisy run of any kind: with constraints, a loss, priors, errors, intervals or discrete variables.

A plain run comes as near as single values allow. Quadratics are then fitted to every output round its answer, and the
problem is solved on them, just as it was stated. So it gives all that a plain run does, of the smoothed problem."""

from __future__ import annotations

from math import inf, isfinite, nan
from typing import TYPE_CHECKING

import numpy as np

from ..._input.constraints import violations
from ..._report.history import Value, gathered
from ..._report.result import Result, set_status
from ..._report.status import Status
from ..engine import DONE, Engine
from ..script import Script
from .cloud import REACH, Cloud

if TYPE_CHECKING:
    from ..._input.problem import Problem
    from ..._report.history import History
    from ..._types import Array
    from ..ledger import Ledger
    from ..recast import Nest
    from ..script import Steps

#: The shares of the budget for the plain run, and for the estimate of f; and the rounds between.
FIRST_SHARE, FINAL_SHARE, ROUNDS = 0.35, 0.06, 6

#: A first step changes some output by this many deviations.
CLEAR_CHANGE = 60

#: The evaluations that put the answer on the constraints that have no noise.
MOST_CORRECTIONS = 6

_MESSAGE = "Converged as far as the noise allows within maxfev; fun is the mean of {} fresh evaluations at x."


class Smoothed(Script):
    def __init__(self, ledger: Ledger, workers: int, reports: tuple[bool, bool], nest: Nest, known: History) -> None:
        super().__init__(ledger, workers, reports)
        self._nest, self._generator = nest, np.random.default_rng(0)
        self._inner = self.problem.with_options(maxtime=inf, ftarget=-inf, asynchronous=False)
        plain = self._inner.with_options(
            errordef=self.problem.options["errordef"] * bool(self.problem.priors), intervals=None
        )
        self._first = nest(
            plain.with_options(maxfev=max(int(FIRST_SHARE * (ledger.budget - ledger.nfev)), 1)), known, None
        )
        self._free = [i for i in self.problem.free() if i not in self.problem.space.choices]
        self._answer: Result | None = None
        self._points: list[Array] = []
        self._rows: list[Array] = []

    def _sampled(self, points: list[Array]) -> Steps[Array]:
        """A row for each that has not failed: f, any residuals, and the constraints."""
        before = len(self._rows)
        for x, value in zip(points, (yield from self.evaluate(points, may_recall=False)), strict=True):
            if isfinite(value.fun):
                self._like = value
                self._points.append(x[self._free])
                self._rows.append(np.nan_to_num(np.hstack([part for part in value[:3] if part is not None])))
        return np.array(self._rows[before:])

    def _as_value(self, row: Array) -> Value:
        like = self._like
        m = 0 if like.residuals is None else like.residuals.size
        residuals = (
            None if like.residuals is None else np.where(np.isfinite(like.residuals), row[1 : m + 1], like.residuals)
        )
        return Value(float(row[0]), residuals, None if like.outputs is None else row[m + 1 :], like.sizes)

    def steps(self) -> Steps[Status]:
        first = yield from self.follow(self._first)
        if not isfinite(first.fun) or first.status in (Status.OUTAGE, Status.DIVERGED):
            return first.status
        x, ledger, n = first.x, self.ledger, len(self._free)
        self._x, reserve = x, max(3, int(FINAL_SHARE * ledger.budget))
        repeats = yield from self._sampled([x] * reserve)
        if len(repeats) < 2:
            return Status.OUTAGE if reserve > 5 else Status.BLOCKED
        self._noise = np.where(np.ptp(repeats, axis=0) > 0, repeats.std(axis=0, ddof=1), 0)
        self._offsets = np.zeros(self._noise.size)
        if not n:
            return self._conclude(first, repeats, first.success)
        steps = yield from self._first_steps(repeats.mean(axis=0))
        left = ledger.budget - ledger.nfev - reserve - MOST_CORRECTIONS * bool(self.problem.limits)
        self._cloud = cloud = Cloud(x[self._free], steps, left > (n + 1) * (n + 2))
        rounds = max(min(ROUNDS, left // ((n + 1) * (n + 2) // 2 + 4)), 2)
        for turn in range(rounds):
            yield from self._sampled(
                [self._allowed(part) for part in cloud.sample(max(left // rounds, 1), self._generator)]
            )
            cloud.fit(np.array(self._points), np.array(self._rows), self._noise)
            found = self._solved(is_final=False)
            self._answer, self._x = found, found.x
            yield from self.report(True, float(cloud.extent().max()))
            if turn < rounds - 1:
                self._reshape(found)
        is_settled = found.success and bool(
            np.all(abs(found.x[self._free] - cloud.centre) < 0.99 * REACH * cloud.extent())
        )
        found = yield from self._corrected(found)
        final = self._solved(is_final=True)
        if np.all(abs(final.x - found.x)[self._free] <= cloud.extent()):
            found = Result(final, x=found.x)
        return self._conclude(found, (yield from self._sampled([found.x] * (ledger.budget - ledger.nfev))), is_settled)

    def _widest(self) -> Array:
        lower, upper, x0 = np.array([self.problem.lower, self.problem.upper, self.problem.x0])[:, self._free]
        x = self._x[self._free]
        sizes = np.where(np.isin(self._free, self.problem.space.log), x / 2, np.maximum(abs(x), abs(x0)) + (x0 == 0))
        return np.minimum(upper / 2 - lower / 2, sizes)  # type: ignore[no-any-return]

    def _allowed(self, part: Array) -> Array:
        """The core moves a start onto the constraints that are kept."""
        x = self._x.copy()
        x[self._free] = np.where(
            np.isin(self._free, self.problem.space.log), np.maximum(part, x[self._free] / 10), part
        )
        x = np.clip(x, self.problem.lower, self.problem.upper)
        if self.problem.allows(x):
            return x
        held = self._held(x).with_options(loss="linear", counts=None, intervals=None)
        asked = Engine.of(held).ask()
        return self._x if asked is None else asked[1]

    def _held(self, x: Array) -> Problem:
        problem = self._inner.held_at(x, [*self.problem.space.choices]).with_options(maxfev=0)
        return problem._replace(space=problem.space._replace(choices={}), rhobeg=[0.0] * x.size, rhoend=[0.0] * x.size)

    def _first_steps(self, level: Array) -> Steps[Array]:
        """Each is lengthened or shortened until it changes f, or the residuals, well beyond the noise."""
        widest, x = self._widest(), self._x[self._free]
        steps, noisy = widest / 20, self._noise > 0
        for _ in range(2):
            for k in range(x.size if noisy.any() else 0):
                rows = yield from self._sampled(
                    [self._allowed(x + side * steps[k] * np.eye(x.size)[k]) for side in (-1, 1)]
                )
                change = (abs(rows - level)[:, noisy] / self._noise[noisy]).max() if len(rows) else inf
                steps[k] = min(steps[k] * np.clip(np.sqrt(CLEAR_CHANGE / change), 0.05, 5), widest[k])
        return steps

    def _solved(self, is_final: bool) -> Result:
        """On the quadratics: within their reach, or else with all that was asked for."""
        cloud, problem = self._cloud, self._held(self._x)
        vectors = np.array([problem.lower, problem.upper, problem.rhobeg])
        vectors[2, self._free] = cloud.extent() / 5
        if not is_final:
            vectors[0, self._free] = np.maximum(vectors[0, self._free], cloud.centre - REACH * cloud.extent())
            vectors[1, self._free] = np.minimum(vectors[1, self._free], cloud.centre + REACH * cloud.extent())
            problem = problem.with_options(intervals=None)
        lower, upper, rhobeg = vectors.tolist()
        problem = problem._replace(lower=lower, upper=upper, rhobeg=rhobeg, space=problem.space._replace(log=()))
        search = self._nest(problem, gathered([], [], len(lower)), None)
        while search.request() != DONE:
            if asked := search.ask():
                search.tell(asked[0], search.check(self._as_value(cloud(asked[1][self._free]) + self._offsets)))
            else:
                search.resume()
        return search.result()

    def _reshape(self, found: Result) -> None:
        value = self._as_value(self._cloud.misfits)
        prices = np.eye(self._noise.size)[0]
        if value.outputs is not None and self.problem.limits:
            is_own = [block.matrix is None for block, _, _ in self.problem.limits.places(found.sizes)]
            prices[-value.outputs.size :] = -np.nan_to_num(found.multipliers[is_own])
        misfit = value.fun if value.residuals is None else float(np.nanmean(value.residuals))
        misfit = max(misfit, self._cloud.misfits[1:][prices[1:] != 0].max(initial=0))
        noise = float(np.linalg.norm(prices * self._noise))
        self._cloud.reshape(found.x[self._free], prices, noise, misfit, self._widest())

    def _corrected(self, found: Result) -> Steps[Result]:
        """A constraint without noise must hold exactly, so its quadratic is moved through its values."""
        count = 0 if self._like.outputs is None else self._like.outputs.size
        is_exact = (self._noise == 0) & (np.arange(self._noise.size) >= self._noise.size - count)
        for _ in range(MOST_CORRECTIONS * is_exact.any()):
            for row in (yield from self._sampled([found.x])):
                self._offsets[is_exact] = (row - self._cloud(found.x[self._free]))[is_exact]
                if not self.violation(
                    found.x, self._as_value(np.where(is_exact, row, self._cloud(found.x[self._free])))
                ):
                    return found
            found = self._solved(is_final=False)
            self._x = found.x
        return found

    def _conclude(self, found: Result, rows: Array, is_settled: bool) -> Status:
        """The last values had no part in choosing the answer, so their mean is unbiased."""
        self._answer = answer = Result(found, nit=0, roughness=0.0)
        if not len(rows):
            return Status.MAXFEV_REACHED
        errors = np.maximum(self._noise, rows.std(axis=0)) / len(rows) ** 0.5
        value = self._as_value(rows.mean(axis=0))
        answer.update(fun=value.fun, fun_error=float(errors[0]))
        if value.outputs is not None and (limits := self.problem.limits):
            is_own = [block.matrix is None for block, _, _ in limits.places(found.sizes)]
            answer.outputs[is_own] = value.outputs
            gaps = violations(value.outputs, *limits.of_outputs(found.sizes))
            slack = 4 * errors[-gaps.size :] + (self.problem.options["ctol"] or 1e-8) * np.maximum(
                abs(value.outputs), 1
            )
            answer.update(
                maxcv=max(found.maxcv, float(gaps.max())), feasible=found.feasible and bool(np.all(gaps <= slack))
            )
        status = (
            Status.INFEASIBLE
            if not answer.get("feasible", True)
            else Status.CONVERGED
            if is_settled
            else Status.MAXFEV_REACHED
        )
        set_status(answer, status, _MESSAGE.format(len(rows)) if status is Status.CONVERGED else None)
        return status

    def summary(self) -> Result:
        return self.counted(Result({"fun_error": nan} | (self._answer or self._first.summary())))

    def result(self) -> Result:
        result = self.counted(Result({"fun_error": nan} | (self._answer or self._first.result())))
        if (discrete := [*self.problem.space.choices]) and self._answer is not None:
            result.active_mask[discrete] = self._first.result().active_mask[discrete]
        return result
