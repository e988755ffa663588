"""A run that keeps its evaluations: for the journal, known points, the history and everything else that the
compiled loops leave out."""

from __future__ import annotations

from collections import defaultdict, deque
from copy import deepcopy
from math import inf
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.problem import UNLIMITED
from .._report.history import Value, values_of
from .._report.progress import progress_bar
from .._report.result import Result, set_status
from .._report.status import Status
from .._store.rows import Ending, Row, as_fields, ending_of, history_of
from .engine import DONE, VALUE, Search
from .known import Shelf, joined, looks_rounded, start_engine, usable
from .plan import FINAL, Plan

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._store.journal import Journal
    from .._types import Array

    #: Evaluates the points, and hands each index and value to the function, which may return True to stop early.
    Evaluate = Callable[[list[Array], Callable[[int, Value | None], bool]], object]


class Session:
    """Replays the stored rows, and then goes on. If the search asks for other points than they hold, it
    *adopts* them: it starts from them as known points, and counts those that were made for the same task."""

    def __init__(
        self,
        plan: Plan,
        rows: list[Row],
        ending: Ending | None,
        history: bool,
        reports: tuple[bool, bool] = (False, False),
    ) -> None:
        """`reports` asks for the requests ITERATION and MONITOR."""
        self.plan, self.settings = plan, plan.settings()
        self.keeps_history = history
        self.journal: Journal | None = None
        self.bar: Any = None
        self.deadline = monotonic() + plan.problem.maxtime
        #: Fields of the result that the search does not know.
        self.ending: Ending | None = None
        #: The points that have been asked for and need their values, by ticket.
        self.out: dict[int, Array] = {}
        self.run = max((row.run for row in rows), default=1)
        has_ended = bool(rows) and rows[-1].settings == self.settings and plan.is_ended_by(ending)
        self._begin(rows, (False, False))
        if rows and not self._follows_the_rows(has_ended):
            self.run += 1
            self._begin(rows, reports, has_ended)
            if has_ended and ending is not None:
                self.end_as(as_fields(ending, len(plan.problem.x0)))
        elif any(reports):  # again, so that callbacks see the whole run
            self._begin(rows, reports)

    def _begin(self, rows: list[Row], reports: tuple[bool, bool], has_ended: bool = False) -> None:
        plan, n = self.plan, len(self.plan.problem.x0)
        earlier, present = [row for row in rows if row.run < self.run], [row for row in rows if row.run == self.run]
        #: The evaluations that count, in the order in which the search took them.
        self.told = plan.own_rows(earlier, (present[0].settings if present else None) or self.settings)
        if present and present[0].settings is None:
            self.told = []
        stored = history_of(earlier, n)
        known = usable(joined(plan.known, stored), plan.problem)
        is_spent = has_ended or 0 < plan.problem.maxfev <= len(self.told)
        is_rounded = looks_rounded(plan.known.fun) or (looks_rounded(stored.fun) and looks_rounded(stored.x))
        free_values = history_of([], n) if is_rounded and not is_spent else known
        self._shelf = Shelf(history_of([], n) if plan.noisy else free_values, plan.problem)  # noise wants fresh ones
        self._replay: dict[bytes, deque[Row]] = defaultdict(deque)
        for row in present:
            self._replay[row.x.tobytes()].append(row)
        self.out.clear()
        self._values: dict[int, tuple[Value, bool]] = {}  # of points that are out, and whether they were paid for

        problem = plan.problem._replace(maxtime=inf)  # replaying must not depend on the clock
        paid = history_of(self.told, n)
        self.search: Search
        if plan.noisy:
            from .noise.search import NoisySearch

            self.search = NoisySearch(problem, known, Shelf(free_values, problem), paid, *reports, plan.workers)
        else:
            self.search = start_engine(problem, known, *reports, plan.workers, paid.fun)

    def _follows_the_rows(self, has_ended: bool) -> bool:
        """Replays them. Only a lower budget or a target may leave some over."""
        self.catch_up()
        if self.request() != DONE:
            return not (self._replay or has_ended)
        is_cut_short = self.search.summary().status in (Status.MAXFEV_REACHED, Status.FTARGET_REACHED)
        return not self._replay or (is_cut_short and not self.plan.noisy)

    def catch_up(self) -> None:
        """Goes on until a new value is needed."""
        while self.request() == VALUE and self.serve(None):
            pass

    def request(self) -> int:
        return self.search.request()

    def serve(self, evaluate: Evaluate | None) -> bool:
        """Finds the values of the next points: in the rows, among the known, or else by evaluating. Without
        `evaluate`, it returns False where that would be needed."""
        if not self.out:
            while len(self.out) < self.plan.workers and (asked := self.search.ask()):
                ticket, x = asked
                self.out[ticket] = x
                if (recalled := self._recall(x)) is not None:
                    self._values[ticket] = recalled
        wanted = [ticket for ticket in self.out if ticket not in self._values]
        if wanted and evaluate is None:
            return False
        stops, began = 0, monotonic()

        def receive(index: int, value: Value | None) -> bool:
            nonlocal stops
            if value is None:
                stops += 1
                return True
            self.search.check(value)
            self._values[wanted[index]] = value, True
            if self.journal is not None:
                self.journal.append(self.row(self.out[wanted[index]], value), monotonic() - began)
            return monotonic() >= self.deadline

        try:
            if wanted and evaluate is not None:
                evaluate([self.out[ticket].copy() for ticket in wanted], receive)
        finally:
            self._tell()
        if stops:
            self.search.stop(calls=stops)
        elif wanted and monotonic() >= self.deadline and self.request() != DONE:
            self.end_as({"status": Status.MAXTIME_REACHED})
        return True

    def row(self, x: Array, value: Value) -> Row:
        return Row(x, value, self.run, self.settings)

    def _recall(self, x: Array) -> tuple[Value, bool] | None:
        """The value, and whether this run paid for it. Each is used once: a noisy run repeats points."""
        if (value := self._shelf.take(x)) is not None:
            return value, False
        if (key := x.tobytes()) not in self._replay:
            return None
        row = self._replay[key].popleft()
        if not self._replay[key]:
            del self._replay[key]
        return row.value, True

    def _tell(self) -> None:
        """In the order of asking, so that the order of arrival leaves no trace."""
        for ticket in sorted(self._values):
            x, (value, paid) = self.out.pop(ticket), self._values.pop(ticket)
            self.search.tell(ticket, value, paid)
            if paid and self.keeps_history:
                self.told.append(self.row(x, value))
        if self.bar is not None:
            best = self.search.summary()
            self.bar.set_postfix_str(f"best={best.fun:.8g}, rho={best.rho:.2g}", refresh=False)
            self.bar.update(best.nfev - self.bar.n)

    def end_as(self, ending: Ending) -> None:
        """Stops the search, and gives its result these fields."""
        self.catch_up()
        self.ending = ending
        self.search.stop()

    def resume(self) -> None:
        self.search.resume()

    def stop(self, calls: int = 0) -> None:
        self.search.stop(calls)

    def summary(self) -> Result:
        return self._concluded(self.search.summary())

    def result(self) -> Result:
        if self._replay and not self.plan.noisy:  # a lower budget left some rows over
            left = [row for rows in self._replay.values() for row in rows]
            best = usable(history_of(left, len(self.plan.problem.x0)), self.plan.problem)
            if np.isfinite(best.fun[:1]).any():
                self.search.note(best.x[0], values_of(best)[0], False)
        result = self._concluded(self.search.result())
        if self.keeps_history:
            result["history"] = history_of(self.told, len(self.plan.problem.x0), self.plan.problem.names)
        return result

    def _concluded(self, result: Result) -> Result:
        if self.ending is not None:
            result["roughness"] = self.ending.get("roughness", result.roughness)
            set_status(result, self.ending["status"])
            result.update(deepcopy(self.ending))
        return result

    def close(self) -> None:
        """Lets go of the file and the terminal. The result can still be read."""
        journal, self.journal = self.journal, None
        try:
            if journal is not None and self.request() == DONE and self.summary().status in FINAL:
                budget = {"maxfev": self.plan.problem.maxfev} if self.plan.noisy else {}
                journal.conclude(ending_of(self._concluded(self.search.result())) | budget)
        finally:
            if journal is not None:
                journal.close()
            if self.bar is not None:
                self.bar.close()

    def show_progress(self) -> None:
        budget = self.plan.problem.maxfev
        self.bar = progress_bar(budget if 0 < budget < UNLIMITED else None, " evaluations")
