"""A run that keeps its evaluations: for the journal, known points, the history and everything else that the
compiled loops leave out."""

from __future__ import annotations

from collections import defaultdict, deque
from contextlib import ExitStack
from math import inf
from time import monotonic
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ._checks import flag
from ._drive import drive
from ._engine import DONE, VALUE
from ._journal import Journal, Row
from ._known import as_history, looks_rounded, start_engine, usable
from ._problem import UNLIMITED
from ._progress import progress_bar
from ._result import History, Result, set_status
from ._status import Status

if TYPE_CHECKING:
    from collections.abc import Callable

    from ._objective import PythonObjective
    from ._problem import Problem
    from ._types import Array, Monitor, Search

    #: Evaluates the points, and hands each index and value to the function, which may return True to stop early.
    Evaluate = Callable[[list[Array], Callable[[int, float | None], bool]], object]


class Plan(NamedTuple):
    """Everything that decides which points a run asks for."""

    problem: Problem
    known: History
    noisy: bool = False
    workers: int = 1


class Session:
    """Replays the rows that it is given, and then goes on. If the last run among them is not this one,
    they all serve as known points."""

    def __init__(self, plan: Plan, rows: list[Row], iterations: bool = False, resolutions: bool = False) -> None:
        self.plan = plan
        self.journal: Journal | None = None
        self.bar: Any = None
        #: The evaluations, in the order in which the search took them; None if nobody will want them.
        self.told: list[Row] | None = None
        self.deadline = monotonic() + plan.problem.maxtime
        self.timed_out = False
        self.run = max((row.run for row in rows), default=1)
        self._begin(rows, False, False)
        if rows and not self.catch_up():
            self.run += 1
        if rows or iterations or resolutions:  # again, so that callbacks see the whole run
            self._begin(rows, iterations, resolutions)

    def _begin(self, rows: list[Row], iterations: bool, resolutions: bool) -> None:
        plan, earlier = self.plan, [row for row in rows if row.run < self.run]
        given = as_rows_history(earlier, len(plan.problem.x0))
        known = usable(History(*map(np.concatenate, zip(plan.known, given, strict=True))), plan.problem)
        self._known = {x.tobytes(): f for x, f in zip(known.x[::-1], known.fun[::-1].tolist(), strict=True)}
        if self._known and (looks_rounded(plan.known.fun) or looks_rounded(given.fun)):
            self._known.clear()
        self._replay: dict[bytes, deque[Row]] = defaultdict(deque)
        for row in rows:
            if row.run == self.run:
                self._replay[row.x.tobytes()].append(row)

        problem = plan.problem._replace(maxtime=inf)  # replaying must not depend on the clock
        self.search: Search
        if plan.noisy:
            from ._noisy import NoisySearch

            self.search = NoisySearch(problem, known, iterations, resolutions, plan.workers)
        else:
            self.search = start_engine(problem, known, iterations, resolutions, plan.workers)

    def catch_up(self) -> bool:
        """Goes on until a new value is needed. False if rows of this run are then left over."""
        try:
            while self.request() == VALUE:
                self.serve(_refuse)
        except _NewValueNeededError:
            return not self._replay
        return True

    def request(self) -> int:
        return self.search.request()

    def serve(self, evaluate: Evaluate) -> None:
        """Finds the values of the next points: in the rows, among the known, or else by evaluating."""
        points = self.search.points(1 if self.plan.workers == 1 else UNLIMITED)
        values = [self._recall(x) for x in points]
        wanted = [i for i, value in enumerate(values) if value is None]
        stops = 0

        def receive(index: int, f: float | None) -> bool:
            nonlocal stops
            if f is None:
                stops += 1
                return True
            values[wanted[index]] = f, True
            if self.journal is not None:
                self.journal.append(Row(points[wanted[index]], f, self.run))
            return monotonic() >= self.deadline

        try:
            if wanted:
                evaluate([points[i].copy() for i in wanted], receive)
        finally:
            self._tell(points, values)
        if stops:
            self.search.stop(calls=stops)
        elif wanted and monotonic() >= self.deadline:
            self.time_out()

    def _recall(self, x: Array) -> tuple[float, bool] | None:
        """The value, and whether this run paid for it. Each is used once: a noisy run repeats points."""
        key = x.tobytes()
        if key in self._known:
            return self._known.pop(key), False
        if key not in self._replay:
            return None
        row = self._replay[key].popleft()
        if not self._replay[key]:
            del self._replay[key]
        return row.fun, True

    def _tell(self, points: list[Array], values: list[tuple[float, bool] | None]) -> None:
        """In order, up to the first gap. Those beyond it still count, and may be the best."""
        in_order = True
        for x, value in zip(points, values, strict=True):
            in_order = in_order and value is not None and self.request() == VALUE
            if value is None:
                continue
            if in_order:
                self.search.tell(*value)
            else:
                self.search.note(x, *value)
            if value[1] and self.told is not None:
                self.told.append(Row(x, value[0], self.run))
        if self.bar is not None:
            best = self.search.summary()
            self.bar.set_postfix_str(f"best={best.fun:.8g}, rho={best.rho:.2g}", refresh=False)
            self.bar.update(best.nfev - self.bar.n)

    def time_out(self) -> None:
        if self.request() != DONE:
            self.timed_out = True
            self.search.stop()

    def resume(self) -> None:
        self.search.resume()

    def stop(self, calls: int = 0) -> None:
        self.search.stop(calls)

    def summary(self) -> Result:
        return self.search.summary()

    def result(self) -> Result:
        n = len(self.plan.problem.x0)
        if self._replay and not self.plan.noisy:  # a lower budget left some rows over
            left = usable(
                as_rows_history([row for rows in self._replay.values() for row in rows], n), self.plan.problem
            )
            if np.isfinite(left.fun[:1]).any():
                self.search.note(left.x[0], left.fun[0], False)
        result = self.search.result()
        if self.timed_out:
            set_status(result, Status.MAXTIME_REACHED)
        if self.told is not None:
            result["history"] = as_rows_history(self.told, n)
        return result

    def close(self) -> None:
        """Lets go of the file and the terminal. The result can still be read."""
        if self.journal is not None:
            self.journal.close()
        if self.bar is not None:
            self.bar.close()

    def show_progress(self) -> None:
        budget = self.plan.problem.maxfev
        self.bar = progress_bar(budget if 0 < budget < UNLIMITED else None, " evaluations")


class _NewValueNeededError(Exception):
    pass


def _refuse(points: list[Array], receive: object) -> None:
    raise _NewValueNeededError


def as_rows_history(rows: list[Row], n: int) -> History:
    return History(np.array([row.x for row in rows]).reshape(-1, n), np.array([row.fun for row in rows]))


def make_plan(problem: Problem, known: Any, noisy: Any, workers: int = 1) -> Plan:
    if flag("noisy", noisy):
        from ._noisy import with_budget

        problem = with_budget(problem)
    return Plan(problem, as_history(known, len(problem.x0)), bool(noisy), workers)


def run_session(
    problem: Problem,
    objective: PythonObjective,
    monitor: Monitor | None,
    callback: Callable[[Result], object] | None,
    noisy: Any,
    journal: Any,
    known: Any,
    workers: Any,
    progress: Any,
    history: Any,
) -> Result:
    """The rest of `minimize`, when it is given any of these arguments."""
    from ._workers import open_pool

    progress, history = flag("progress", progress), flag("history", history)
    with ExitStack() as stack:
        pool = stack.enter_context(open_pool(workers, objective.value_or_none, objective.native))
        plan = make_plan(problem, known, noisy, pool.size)
        file = None if journal is None else Journal(journal, len(problem.x0))
        if file is not None:
            stack.callback(file.close)
        session = Session(plan, file.rows if file else [], callback is not None, monitor is not None)
        session.journal, session.told = file, [] if history else None
        if progress:
            session.show_progress()
        return drive(session, lambda session: session.serve(pool.run), monitor, callback)
