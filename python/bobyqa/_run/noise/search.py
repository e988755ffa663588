"""The run for an objective with random noise.

The core descends for as long as its gains stand out from the noise, which repeated evaluations measure.
Regression then takes over, or mirrored pairs where the variables are many. The last evaluations are all at the
answer, and since they had no part in choosing it, their mean is an unbiased estimate of f there.
"""

from __future__ import annotations

from itertools import islice
from math import inf, nan
from typing import TYPE_CHECKING

import numpy as np

from ..._extension import core
from ..._report.history import Value
from ..._report.result import Result, set_status
from ..._report.status import Status
from ..engine import DONE, ITERATION, MONITOR, VALUE, Engine
from ..known import WarmEngine
from .fit import describe_fit
from .mirrors import Mirrors
from .region import Region

if TYPE_CHECKING:
    from collections.abc import Generator

    from ..._input.problem import Problem
    from ..._report.history import History
    from ..._types import Array

    #: Yields the points that it wants, or another request, and is sent the values.
    Steps = Generator[list[Array] | int, Array, None]

FINAL_SHARE = 0.06  # of the budget, for the estimate of f
MOST_FOR_REGRESSION = 6  # variables

_MESSAGE = "Converged as far as the noise allows within maxfev; fun is the mean of {} fresh evaluations at x."


class NoisySearch:
    """It answers as an `Engine` does."""

    def __init__(
        self,
        problem: Problem,
        known: History,
        is_paid: list[bool],
        is_trusted: bool,
        iterations: bool,
        resolutions: bool,
        workers: int,
    ) -> None:
        problem = problem.with_options(asynchronous=False)  # its points come in batches
        self.problem, self.workers, self.free = problem, workers, problem.free()
        self.iterations, self.resolutions = iterations, resolutions
        self.reserve = min(max(3, int(FINAL_SHARE * problem.maxfev)), problem.maxfev // 3)
        #: Every value passes this run's gate, which counts them and keeps the best. It is never asked for a point.
        self.gate = WarmEngine(problem, known, is_paid)
        self.engine: Engine = WarmEngine(problem, known, (), True, resolutions, workers)
        self.x = [x for x, _ in self.gate.usable]
        self.fun = [value.fun if np.isfinite(value.fun) else nan for _, value in self.gate.usable]
        self.residuals = [value.residuals for _, value in self.gate.usable]
        self.nit, self._is_trusted = 0, is_trusted
        paid = len(known.fun) - len(is_paid) + np.flatnonzero(is_paid)
        self._paid_before = known.x[paid], known.fun[paid]
        self.status, self.message = Status.RUNNING, ""
        self.generator = np.random.default_rng(0)
        self.first_steps = np.maximum(core.first_steps(self.gate.handle, len(self.free)), 1e-300)
        limit = np.finfo(float).max
        self.lower, self.upper = np.clip([problem.lower, problem.upper], -limit, limit)[:, self.free]
        self.region: Region | Mirrors | None = None
        self._is_wide = len(self.free) > MOST_FOR_REGRESSION
        self.noise = self.rho = inf
        self.answer: tuple[Array, float, float] | None = None  # x, f and its standard error
        self._centres: list[tuple[Array, float, int]] = []  # each with the mean and the count of its values
        self._values: dict[int, float] = {}
        self._steps = self._run()
        self._want(next(self._steps, DONE))

    @property
    def nfev(self) -> int:
        return core.summarise(self.gate.handle, self.gate.n)[4]

    def _want(self, wanted: list[Array] | int) -> None:
        self._wanted, self._batch, self._asked = wanted, [] if isinstance(wanted, int) else wanted, 0

    def request(self) -> int:
        return self._wanted if isinstance(self._wanted, int) else VALUE

    def ask(self) -> tuple[int, Array] | None:
        if isinstance(self._wanted, int) or self._asked == len(self._wanted):
            return None
        self._asked += 1
        return self._asked, self._wanted[self._asked - 1]

    def check(self, value: Value) -> Value:
        return self.gate.check(value)

    def violation(self, x: Array, value: Value) -> float:
        return self.gate.violation(x, value)

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        """A batch ends the lists in the order of asking, however it arrives."""
        self._keep(len(self.x) - sum(told > ticket for told in self._values), self._batch[ticket - 1], value)
        self.gate.note(self._batch[ticket - 1], value, paid)
        self._values[ticket] = value.fun
        if len(self._values) == len(self._batch) and self.request() == VALUE:
            self.resume()

    def note(self, x: Array, value: Value, paid: bool, is_offered: bool = False) -> bool:
        if is_usable := self.gate.note(x, value, paid):
            self._keep(0, x, value)
        return is_usable

    def _keep(self, place: int, x: Array, value: Value) -> None:
        self.x.insert(place, x)
        self.fun.insert(place, value.fun)
        self.residuals.insert(place, value.residuals)

    def resume(self) -> None:
        try:
            with np.errstate(all="ignore"):
                self._want(self._steps.send(np.array([self._values[ticket] for ticket in sorted(self._values)])))
        except StopIteration:
            self._wanted = DONE
        self._values = {}

    def stop(self, calls: int = 0) -> None:
        self.gate.stop(calls)
        self.status, self._wanted = Status.STOPPED, DONE

    def close(self) -> None:
        self.engine.close()

    def summary(self) -> Result:
        result, seen = self.engine.summary(), self.gate.summary()
        if self.answer is None and np.isfinite(seen.fun) and not result.fun <= seen.fun:
            result.update(x=seen.x, fun=seen.fun)
        x, fun, error = self.answer or (result.x, result.fun, nan)
        result.update(x=x.copy(), fun=fun, fun_error=error, nfev=seen.nfev, nit=self.nit, rho=min(self.rho, result.rho))
        result["nfail"] = max(result.nfail, seen.nfail)
        set_status(result, self.status, self.message)
        return result

    def result(self) -> Result:
        result, model = self.summary(), self.engine.result()
        if self.region is not None:
            model.jac[self.free], model.hess[np.ix_(self.free, self.free)] = self.region.jac, self.region.hess
            result["rho"] = float(self.region.extent().max())
        sides = np.where(result.x <= self.problem.lower, -1, result.x >= self.problem.upper).astype(np.intc)
        result = Result(model | result, active_mask=np.where(model.active_mask == 2, model.active_mask, sides))
        if self.problem.least_squares and self.region is not None:
            describe_fit(result, self.problem, self.x, self.residuals, self.region.extent())
        return result

    def _left(self) -> int:
        return self.problem.maxfev - self.reserve - self.nfev

    def _adopt(self) -> Steps:
        """A stored run with little budget left keeps its answer, which is where it repeated its last point."""
        x, fun = self._paid_before
        repeats = fun[(x == x[-1]).all(axis=1) & np.isfinite(fun)]
        if repeats.size > 1:
            if (spare := self.problem.maxfev - self.nfev) > 0:
                repeats = np.concatenate([repeats, (yield [x[-1]] * spare)])
            self.answer = x[-1], *_mean_and_error(repeats[np.isfinite(repeats)])
        self.status = Status.MAXFEV_REACHED if self.answer or self.nfev >= self.problem.maxfev else Status.RUNNING

    def _run(self) -> Steps:
        if self.nfev and self._left() <= self.reserve:
            yield from self._adopt()
            if self.status is not Status.RUNNING:
                return
        yield from self._descend()
        while self._left() > self.problem.maxfev // 3 and 0 < self.noise < inf and self.engine.request() != DONE:
            if self._is_wide or not (yield from self._descend_again()):
                break
        best = self.engine.summary()
        if best.status in (Status.NO_FINITE_VALUE, Status.DIVERGED) or not np.isfinite(best.fun):
            self.status = best.status if np.isfinite(best.fun) else Status.NO_FINITE_VALUE
            return
        if self.free and self._left() > 0 and self.noise > 0:
            yield from self._regress(best.x)
        x = best.x if self.answer is None else self.answer[0]
        spare = self.problem.maxfev - self.nfev
        values = np.empty(0)
        if count := min(spare, self.reserve) if self._reached_target() else spare * (self.noise > 0):
            x, values = yield from self._confirm(x, count)
        values = values[np.isfinite(values)]
        if values.size:
            self.answer = x, *_mean_and_error(values)
        elif self.region is not None:
            self.answer = self._verified
        self._conclude(best.status, values.size)

    def _confirm(self, x: Array, count: int) -> Generator[list[Array] | int, Array, tuple[Array, Array]]:
        """The answer and its fresh values. If any point did far better than x does, the two are compared."""
        values = yield [x] * (count - 2 * (count // 3))
        if (share := count // 3) and np.isfinite(values).any():
            fun = np.where(np.isfinite(self.fun), self.fun, inf)
            rivals = [(mean + 3 * self.noise / size**0.5, centre) for centre, mean, size in self._centres]
            bound, rival = min([(fun.min() + 5 * self.noise, self.x[fun.argmin()]), *rivals], key=lambda pair: pair[0])
            if bound < np.nanmean(values):
                theirs = yield [rival] * share
                count -= share
                if np.isfinite(theirs).any() and np.nanmean(theirs) < np.nanmean(values):
                    x, values, count = rival, theirs, count + share - len(values)
        if count > len(values):
            values = np.concatenate([values, (yield [x] * (count - len(values)))])
        return x, values

    def _conclude(self, core_status: Status, repeats: int) -> None:
        self.status = Status.MAXFEV_REACHED if core_status is Status.RUNNING else core_status
        if self.region is not None or self.status is Status.FTARGET_REACHED:
            self.status = Status.MAXFEV_REACHED
            if self.region is not None and not self.region.is_moving and repeats:
                self.status, self.message = Status.CONVERGED, _MESSAGE.format(repeats)
        if self._reached_target():
            self.status, self.message = Status.FTARGET_REACHED, ""

    def _reached_target(self) -> bool:
        return self.answer is not None and self.answer[1] <= self.problem.options["ftarget"]

    def _descend_again(self) -> Generator[list[Array] | int, Array, bool]:
        """The core's steps may have shrunk into the noise while there was still a way down. True if there was."""
        earlier, before = self.engine, self.engine.summary()
        steps = np.zeros(len(before.x))
        steps[self.free] = self.first_steps / 3
        problem = self.problem._replace(x0=before.x.tolist(), rhobeg=np.maximum(steps, self.problem.rhoend).tolist())
        self.engine, self.rho = Engine.of(problem, True, False, self.workers), min(self.rho, before.rho)
        yield from self._descend()
        after = self.engine.summary().fun
        if not after < before.fun:
            self.engine = earlier
        return bool(after < before.fun - 5 * self.noise)

    def _descend(self) -> Steps:
        """Runs the core until its values differ by little more than the noise."""
        engine, n = self.engine, len(self.free)
        checked_rho = inf if isinstance(engine, WarmEngine) and engine.is_warm else engine.summary().rho
        next_check = 0
        while (request := engine.request()) != DONE and self._left() > 0:
            if request == VALUE:
                asked = dict(islice(iter(engine.ask, None), min(self._left(), self.workers)))
                known = {ticket: self.gate.recall(x) if self._is_trusted else None for ticket, x in asked.items()}
                wanted = [x for ticket, x in asked.items() if known[ticket] is None]
                if wanted:
                    yield wanted
                values = map(
                    Value, self.fun[len(self.fun) - len(wanted) :], self.residuals[len(self.fun) - len(wanted) :]
                )
                for ticket, value in known.items():
                    engine.tell(ticket, value or next(values), value is None)
                continue
            self.nit += request == ITERATION
            if request == MONITOR or self.iterations:
                yield request
            best = engine.summary()
            is_due = best.rho < checked_rho / 4 or (self._is_wide and self.noise > 0 and best.nfev >= next_check)
            if request == ITERATION and is_due and self._left() > 8:
                checked_rho, next_check = best.rho, best.nfev + 3 * n
                signal = np.nanmedian([*self.fun[-2 * n - 1 :], best.fun]) - best.fun
                yield from self._measure_noise(best.x, 2)
                if signal < 20 * self.noise:
                    yield from self._measure_noise(best.x, 4)
                    if signal < 10 * self.noise < inf:
                        return
            engine.resume()
        if n and self._left() > 4 and np.isfinite(engine.summary().fun):
            yield from self._measure_noise(engine.summary().x, 4)

    def _measure_noise(self, x: Array, count: int) -> Steps:
        self._note_repeats(x, (yield self._repeats(x, count)))

    def _note_repeats(self, x: Array, repeats: Array) -> None:
        if (repeats := repeats[np.isfinite(repeats)]).size:
            self._centres.append((x, _mean_and_error(repeats)[0], repeats.size))
        self._learn_noise(repeats)

    def _repeats(self, x: Array, count: int) -> list[Array]:
        """Moved by a hair, so that noise which depends on the digits of x shows too."""
        size = np.maximum(self.first_steps, abs(x[self.free]))
        moved = x[self.free] + 1e-13 * size * self.generator.uniform(-1, 1, (count, len(self.free)))
        return self._whole(np.clip(moved, self.lower, self.upper))

    def _whole(self, free_parts: Array) -> list[Array]:
        points = np.tile(self.problem.x0, (len(free_parts), 1))
        points[:, self.free] = free_parts
        return list(points)

    def _learn_noise(self, repeats: Array) -> None:
        """A running estimate, since noise often falls with f."""
        if repeats.size < 2:
            return
        deviation = _mean_and_error(repeats)[1] * repeats.size**0.5
        share = 1 if self.noise == inf else 1 - (0.5 if self.region is None else 0.88) ** (repeats.size - 1)
        self.noise = float(np.hypot(deviation * share**0.5, self.noise * (1 - share) ** 0.5 if share < 1 else 0))

    def _regress(self, start: Array) -> Steps:
        least = self.engine.summary().fun
        if self.noise == inf or (self.engine.request() == DONE and self._is_noise_free(start, least)):
            self.noise = 0
            return
        region = self.region = self._first_region(start, least)
        self._verified = self.answer = start, least, nan
        size = region.round_size(self.problem.maxfev)
        size += -size % self.workers
        while self._left() > 0 and not self._reached_target_surely():
            count = size if self._left() >= 1.5 * size else self._left()
            centre = self._whole(region.probe()[None])[0]
            spare = count - 2 * len(self.free) if self._is_wide else 2 + count // 20
            repeats = self._repeats(centre, min(count, max(spare, 2)))
            values = (yield repeats + self._whole(region.sample(count - len(repeats), self.generator)))[: len(repeats)]
            self._advance(region, centre, values[abs(values - self._verified[1]) < 1e8 * self.noise + abs(least)])
            self.nit += 1
            if self.iterations:
                yield ITERATION
            if self.resolutions and region.extent().max() < self.summary().rho:
                self.rho = float(region.extent().max())
                yield MONITOR

    def _first_region(self, best: Array, least: float) -> Region | Mirrors:
        box = self.first_steps, self.lower, self.upper
        if not self._is_wide:
            near = np.array(self.x)[abs(np.array(self.fun) - least) <= 30 * self.noise]
            return Region(best[self.free], near[:, self.free], *box)
        return Mirrors(best[self.free], self._left(), *box)

    def _is_noise_free(self, x: Array, least: float) -> bool:
        """The core converged, and repeats differ only as the hair's breadth between them explains."""
        values = np.array(self.fun)
        return bool(self.noise <= 1e-10 * np.median(abs(values[np.isfinite(values)] - least)) + 1e-14 * abs(least))

    def _advance(self, region: Region | Mirrors, centre: Array, repeats: Array) -> None:
        if repeats.size:
            self._note_repeats(centre, repeats)
            self._verified = centre, *_mean_and_error(repeats)
            region.advance(np.array(self.x)[:, self.free], np.array(self.fun), self._verified[1], self.noise)
            self.answer = self._whole(region.centre[None])[0], region.estimate, nan
        else:
            region.retreat(self._verified[0][self.free])
        if not (repeats.size and np.isfinite(region.estimate)):
            self.answer = self._verified

    def _reached_target_surely(self) -> bool:
        return (
            self.nit > 0
            and self._reached_target()
            and self._verified[1] + 2 * self.noise <= self.problem.options["ftarget"]
        )


def _mean_and_error(values: Array) -> tuple[float, float]:
    """Scaled first, so that no square overflows."""
    unit = float(abs(values).max()) or 1.0
    scaled = values / unit
    error = float(scaled.std(ddof=1)) / values.size**0.5 if values.size > 1 else nan
    return unit * float(scaled.mean()), unit * error
