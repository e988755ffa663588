"""Shares one budget among local runs. The best so far goes on to its end; the others must show that they can win."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import count
from math import inf, isfinite
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._report.history import Value, gathered, values_of
from ..._report.result import Result, set_status
from ..._report.status import Status
from ..engine import DONE, VALUE
from ..known import is_whole
from .contender import CANNOT_WIN, KNOWN_WAY, Contender
from .scouts import Hopper, Sampler, Scout, Smoother, Sweeper
from .terrain import Terrain

if TYPE_CHECKING:
    from ..._types import Array
    from ..ledger import Ledger
    from ..plan import Plan
    from ..search import Begin

#: From the centre, as a share of the box.
FIRST_STEP = 0.2
#: With workers, so many evaluations for each variable must be left for each run that is under way.
ROOM_FOR_A_RUN = 20
#: Values that differ by this share of the spread of the runs' ends are the same minimum's.
SAME_VALUE = 1e-12
#: And so are points within this share of a standard error.
SAME_POINT = 0.02

_OF_THE_POINT = "x", "fun", "residuals", "outputs", "maxcv", "x0"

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
    """Its result is the best run's, with `runs`."""

    def __init__(self, plan: Plan, ledger: Ledger, begin: Begin) -> None:
        spread: Any = plan.spread
        problem, known = plan.problem, plan.known
        self._local = plan.with_options(asynchronous=False)._replace(spread=None, workers=1, is_local=True)
        self.spread, self._ledger, self._begin_search, self._reports = spread, ledger, begin, plan.reports
        self._status = Status.RUNNING
        self._terrain = Terrain(problem, spread, np.random.default_rng([spread.seed, len(known.fun)]))
        # A probe could break a constraint that is kept, and its value would say little beside the others.
        kinds = (Scout, Hopper) if problem.limits else (Sampler, Smoother, Sweeper, Hopper)
        self._scouts = [kind(self._terrain) for kind in kinds if spread.scouts_too and self._terrain.n]
        self._waiting = list(spread.starts[::-1])
        self._runs: list[Contender] = []
        self._out: dict[int, _Ticket] = {}
        self._tickets, self._repeats = count(1), ledger.repeats
        self._ventures = [_Venture(None, self._begin(self._waiting.pop(), None))] if self._waiting else []
        if known.fun.size and isfinite(known.fun[0]):  # they are in order, best first
            has_value = ledger.is_trusted and is_whole(values_of(known)[0], problem)
            warm = self._local._replace(has_best_value=has_value)
            self._ventures.append(_Venture(None, self._begin(known.x[0], None, warm)))
        if not spread.starts.size:
            self._ventures.append(_Venture(None, self._begin(np.array(problem.x0), FIRST_STEP)))
        self._leader = min(self._runs, key=lambda run: run.rank)
        self._follow(self._leader)

    @property
    def _left(self) -> int:
        return int(self.spread.budget) - self._ledger.nfev

    def _begin(self, x: Array, step: float | None, plan: Plan | None = None) -> Contender:
        """By default it has no known points."""
        plan = plan or self._local._replace(known=gathered([], [], x.size), has_best_value=False)
        problem = plan.problem._replace(x0=x.tolist())
        if step is not None:
            lengths = np.where(
                problem.rhobeg, problem.rhobeg, np.maximum(self._terrain.lengths(step, x), problem.rhoend)
            )
            problem = problem._replace(rhobeg=lengths.tolist())
        run = Contender(self._begin_search(plan._replace(problem=problem), self._ledger), problem)
        self._runs.append(run)
        self._terrain.note_visit(x)
        return run

    def _begin_at(self, x: Array, value: Value, scout: Scout | None) -> Contender:
        return self._begin(x, (scout or Sweeper).step, self._local.starting_from(x, value))

    def _reporting(self) -> Contender | None:
        runs = (venture.run for venture in self._ventures if venture.run and any(self._reports))
        return next((run for run in runs if run.search.request() not in (VALUE, DONE)), None)

    def request(self) -> int:
        if run := self._reporting():
            return run.search.request()
        has_work = self._ventures or self._may_open()
        return VALUE if self._status is Status.RUNNING and self._left > 0 and has_work else DONE

    def resume(self) -> None:
        if run := self._reporting():
            run.search.resume()

    def _may_open(self) -> bool:
        has_starts = bool(self._waiting or self._scouts) and not self._repeats.is_exhausted()
        return has_starts and len(self._runs) < self.spread.most_runs

    def ask(self) -> tuple[int, Array] | None:
        """Each run gets one point, and only then do some get more."""
        while self.request() == VALUE and len(self._out) - self._repeats.waiting() < self._left:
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

    def offer(self, x: Array, value: Value) -> None:
        """No run has a use for it."""

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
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

    def stop(self) -> None:
        self._status, self._reports = Status.STOPPED, (False, False)

    def core_run(self) -> None:
        return None

    def summary(self) -> Result:
        return self._of_all(Result(self._leader.best, x=self._leader.best.x.copy()))

    def result(self) -> Result:
        runs = [run.result() for run in self._runs if run.best.nfev or run is self._leader]
        result = self._leader.result()
        if result.status is Status.RUNNING and (confirmed := self._confirmed()):  # which has the errors
            result = Result(confirmed, **{name: result[name] for name in _OF_THE_POINT if name in result})
        result = self._of_all(result)
        for run in runs:
            if run.status is Status.RUNNING and self.request() == DONE:
                set_status(run, Status.STOPPED, "The search ended before this run had.")
        return Result(result, runs=runs)

    def _of_all(self, result: Result) -> Result:
        result["nfail"] = sum(run.best.nfail for run in self._runs)
        if self._status is not Status.RUNNING or self.request() != DONE:
            set_status(result, self._status)
        elif result.status is Status.RUNNING and not isfinite(result.fun):
            set_status(result, Status.NO_FINITE_VALUE)
        elif result.status is Status.RUNNING and self._confirmed():
            set_status(result, Status.CONVERGED)
        elif result.status is Status.RUNNING:
            set_status(result, Status.MAXFEV_REACHED, _SPENT)
        return result

    def _confirmed(self) -> Result | None:
        """The result of a run that has confirmed the minimum for which the best was heading when it was cut short."""
        best, ends = self._leader.best, [run for run in self._runs if isfinite(run.rank[1])]
        if self._leader.rank[0] or not ends:
            return None
        slack = SAME_VALUE * max(abs(best.fun), float(np.median([run.best.fun for run in ends])) - best.fun)
        for found in (run.result() for run in ends if run.best.success):
            errors = 0 if found.stderr is None else np.nan_to_num(found.stderr, posinf=0)
            is_near = found.stderr is not None and np.all(abs(found.x - best.x) <= SAME_POINT * errors)
            if is_near or found.fun - best.fun <= max(slack, found.roughness):
                return found
        return None
