"""Shares one budget among local runs. The best so far goes on to its end; the others must show that they can win."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import count
from math import inf, isfinite
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._report.history import History, Value, gathered
from ..._report.result import Result, set_status
from ..._report.status import Status
from ..engine import DONE, VALUE
from ..known import WarmEngine
from .contender import CANNOT_WIN, KNOWN_WAY, Contender
from .scouts import Hopper, Sampler, Scout, Smoother, Sweeper
from .terrain import Terrain
from .visits import Visits

if TYPE_CHECKING:
    from ..._input.problem import Problem
    from ..._input.starts import Spread
    from ..._types import Array

#: From the centre, as a share of the box.
FIRST_STEP = 0.2
#: With workers, so many evaluations for each variable must be left for each run that is under way.
ROOM_FOR_A_RUN = 20
#: Values that differ by this share of the spread of the runs' ends are the same minimum's.
SAME_VALUE = 1e-12

_SPENT = "The budget was spent before the best run had converged. Raise it, or carry on from x with minimize."


@dataclass(eq=False)
class _Venture:
    """A scout's probes, and then the run that they lead to."""

    scout: Scout | None
    run: Contender | None = None
    probes: Array = field(default_factory=lambda: np.empty(0))
    asked: int = 0
    values: dict[int, Value] = field(default_factory=dict)

    @property
    def is_probing(self) -> bool:
        return len(self.values) < len(self.probes)


class _Ticket(NamedTuple):
    venture: _Venture
    #: None for a probe.
    run: Contender | None
    number: int
    x: Array


class SpreadSearch:
    """It answers as an `Engine` does. Its result is the best run's, with `runs`."""

    def __init__(
        self, problem: Problem, spread: Spread, known: History, is_paid: list[bool], is_trusted: bool, *reports: bool
    ) -> None:
        self.problem, self.spread, self._reports = problem.with_options(asynchronous=False), spread, reports
        #: It counts every value, and holds the known ones. It is never asked for a point.
        self.gate = WarmEngine(problem, known, is_paid)
        self._left, self._status = spread.budget - sum(is_paid), Status.RUNNING
        self._terrain = Terrain(problem, spread, np.random.default_rng([spread.seed, len(known.fun)]))
        # A probe could break a constraint that is kept, and its value would say little beside the others.
        kinds = (Scout, Hopper) if problem.limits else (Sampler, Smoother, Sweeper, Hopper)
        self._scouts = [kind(self._terrain) for kind in kinds if spread.scouts_too and self._terrain.n]
        self._waiting = list(spread.starts[::-1])
        self._runs: list[Contender] = []
        self._out: dict[int, _Ticket] = {}
        self._tickets, self._visits = count(1), Visits(problem, self.gate.usable)
        self._ventures = [_Venture(None, self._begin(self._waiting.pop(), None))] if self._waiting else []
        if self.gate.is_warm:
            self._ventures.append(_Venture(None, self._begin(self.gate.usable[0][0], None, known, is_trusted)))
        if not spread.starts.size:
            self._ventures.append(_Venture(None, self._begin(np.array(problem.x0), FIRST_STEP)))
        self._leader = min(self._runs, key=lambda run: run.rank)
        self._follow(self._leader)

    def _begin(self, x: Array, step: float | None, known: History | None = None, is_trusted: bool = True) -> Contender:
        """A run that has known points begins with the best of them."""
        problem = self.problem._replace(x0=x.tolist())
        if step is not None:
            lengths = np.where(
                problem.rhobeg, problem.rhobeg, np.maximum(self._terrain.lengths(step, x), problem.rhoend)
            )
            problem = problem._replace(rhobeg=lengths.tolist())
        engine = WarmEngine(problem, known or gathered([], [], x.size), (), *self._reports)
        run = Contender(engine, x)
        if engine.is_warm and is_trusted and (asked := run.ask()):
            run.tell(asked[0], engine.usable[0][1], paid=False)
        self._runs.append(run)
        self._terrain.note_visit(x)
        return run

    def _begin_at(self, x: Array, value: Value, scout: Scout | None) -> Contender:
        return self._begin(x, (scout or Sweeper).step, gathered([x], [value], x.size))

    def _reporting(self) -> Contender | None:
        runs = (venture.run for venture in self._ventures if venture.run and any(self._reports))
        return next((run for run in runs if run.engine.request() not in (VALUE, DONE)), None)

    def request(self) -> int:
        if run := self._reporting():
            return run.engine.request()
        has_work = self._ventures or self._may_open()
        return VALUE if self._status is Status.RUNNING and self._left > 0 and has_work else DONE

    def resume(self) -> None:
        if run := self._reporting():
            run.engine.resume()

    def _may_open(self) -> bool:
        has_starts = bool(self._waiting or self._scouts) and not self._visits.is_exhausted()
        return has_starts and len(self._runs) < self.spread.most_runs

    def ask(self) -> tuple[int, Array] | None:
        while (asked := self._next_point()) and not self._visits.is_new(*asked):
            if (value := self._visits.value_at(asked[1])) is not None:
                self._pass_on(asked[0], value, False)
        return asked

    def _next_point(self) -> tuple[int, Array] | None:
        """Each run gets one point, and only then do some get more."""
        while self.request() == VALUE and len(self._out) - self._visits.waiting() < self._left:
            for venture in self._ventures:
                if venture.asked < len(venture.probes):
                    venture.asked += 1
                    probe = self._terrain.to_x(venture.probes[venture.asked - 1])
                    return self._issue(_Ticket(venture, None, venture.asked - 1, probe))
            ready = sorted(
                ((venture, venture.run) for venture in self._ventures if venture.run and not venture.is_probing),
                key=lambda pair: (pair[1].out > 0, pair[1].rank),
            )
            has_room = len(self._ventures) < max(self._left // (ROOM_FOR_A_RUN * (self._terrain.n + 1)), 1)
            if has_room and self._may_open() and all(run.out for _, run in ready):
                self._open()
                continue
            for venture, run in ready:
                if asked := run.ask():
                    return self._issue(_Ticket(venture, run, *asked))
                if not run.is_live and not run.out:
                    self._close(venture, run)
                    break
            else:
                break
        return None

    def _issue(self, ticket: _Ticket) -> tuple[int, Array]:
        self._out[number := next(self._tickets)] = ticket
        return number, ticket.x

    def _open(self) -> None:
        if self._waiting:
            self._ventures.append(_Venture(None, self._begin(self._waiting.pop(), None)))
            return
        scout = min(self._scouts, key=Scout.turn)
        self._ventures.append(venture := _Venture(scout, probes=scout.probes()))
        scout.spent += len(venture.probes) + 1
        if not venture.is_probing:
            self._launch(venture, scout)

    def _launch(self, venture: _Venture, scout: Scout) -> None:
        values = [venture.values[number] for number in range(len(venture.probes))]
        point = scout.start(venture.probes, np.array([v.fun if isfinite(v.fun) else inf for v in values]))
        if venture.run is None:
            x, same = self._terrain.to_x(point), np.flatnonzero((venture.probes == point).all(axis=1))
            venture.run = self._begin_at(x, values[same[0]], scout) if same.size else self._begin(x, scout.step)

    def _close(self, venture: _Venture, run: Contender) -> None:
        self._ventures.remove(venture)
        run.retire()
        self._terrain.note_end(run.best.x, inf if run.rank[0] else run.rank[1])
        if run is self._leader and venture.scout:
            venture.scout.wins += 1

    def check(self, value: Value) -> Value:
        return self.gate.check(value)

    def violation(self, x: Array, value: Value) -> float:
        return self.gate.violation(x, value)

    def note(self, x: Array, value: Value, paid: bool, is_offered: bool = False) -> bool:
        self._left -= paid
        return paid and self.gate.note(x, value, paid)

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        x = self._out[ticket].x
        self._left -= paid
        self.gate.note(x, value, paid)
        self._pass_on(ticket, value, paid)
        for other in self._visits.note(x, value):
            self._pass_on(other, value, False)

    def _pass_on(self, ticket: int, value: Value, paid: bool) -> None:
        """A new best point that no live run owns begins one."""
        venture, run, number, x = self._out.pop(ticket)
        if run is None:
            self._tell_probe(venture, number, x, value)
            return
        run.tell(number, value, paid)
        if venture.scout:
            venture.scout.spent += 1
        if run.reason and run.rank < self._leader.rank:
            self._ventures.append(_Venture(venture.scout, heir := self._begin_at(x, value, venture.scout)))
            self._follow(heir)
        elif run is self._leader or run.rank < self._leader.rank:
            self._follow(run)
        elif run.is_live and self._terrain.is_near_lower_end(run.best.x, run.rank[1]):
            run.give_up(KNOWN_WAY)
        elif run.is_live and run.cannot_reach(inf if self._leader.rank[0] else self._leader.rank[1]):
            run.give_up(CANNOT_WIN)
        if not run.is_live and not run.out:
            self._close(venture, run)

    def _tell_probe(self, venture: _Venture, number: int, x: Array, value: Value) -> None:
        venture.values[number] = value
        if isfinite(value.fun) and value.fun < self._leader.rank[1]:
            if venture.run is not None:
                self._runs.remove(venture.run)
            venture.run = self._begin_at(x, value, venture.scout)
            self._follow(venture.run)
        if venture.scout and not venture.is_probing:
            self._launch(venture, venture.scout)

    def _follow(self, run: Contender) -> None:
        self._leader, self._terrain.best = run, self._terrain.to_cube(run.best.x)
        if run.best.status is Status.FTARGET_REACHED:
            self._status = Status.FTARGET_REACHED

    def stop(self, calls: int = 0) -> None:
        self.gate.stop(calls)
        self._status = Status.STOPPED
        self._reports = ()

    def close(self) -> None:
        """Each engine frees itself with its run."""

    def summary(self) -> Result:
        return self._of_all(Result(self._leader.best, x=self._leader.best.x.copy()))

    def result(self) -> Result:
        runs = [run.result() for run in self._runs if run.best.nfev or run is self._leader]
        result = self._of_all(self._leader.result())
        for run in runs:
            if run.status is Status.RUNNING and self.request() == DONE:
                set_status(run, Status.STOPPED, "The search ended before this run had.")
        return Result(result, runs=runs)

    def _of_all(self, result: Result) -> Result:
        seen = self.gate.summary()
        result.update(nfev=seen.nfev, nfail=sum(run.best.nfail for run in self._runs))
        result["nfail"] = max(result.nfail, seen.nfail)
        if self._status is not Status.RUNNING or self.request() != DONE:
            set_status(result, self._status)
        elif result.status is Status.RUNNING and not isfinite(result.fun):
            set_status(result, Status.NO_FINITE_VALUE)
        elif result.status is Status.RUNNING and self._is_confirmed():
            set_status(result, Status.CONVERGED)
        elif result.status is Status.RUNNING:
            set_status(result, Status.MAXFEV_REACHED, _SPENT)
        return result

    def _is_confirmed(self) -> bool:
        """Whether the best run was cut short on its way to a minimum no lower than one that another had confirmed."""
        best, ends = self._leader.rank, [run.best for run in self._runs if isfinite(run.rank[1])]
        slack = SAME_VALUE * max(abs(best[1]), float(np.median([end.fun for end in ends])) - best[1])
        return not best[0] and any(end.success and end.fun - best[1] <= max(slack, end.roughness) for end in ends)
