"""A run that keeps its evaluations: for the journal, known points, the history and everything else that the
compiled loops leave out."""

from __future__ import annotations

from collections import defaultdict, deque
from math import isfinite
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.options import UNLIMITED
from .._report.history import Value
from .._report.progress import progress_bar
from .._report.result import Result, set_status
from .._report.status import Status
from .._store.rows import KNOWN, OUTAGE, VOID, Ending, Row, ending_of, forgive, history_of
from .choose import begin_run
from .doubt import Doubted
from .endings import is_reproduced, restore, stored_fields, under_todays_functions
from .engine import DONE, VALUE
from .known import joined, looks_rounded, onto_bounds
from .ledger import Ledger, best_known
from .plan import FINAL, RECORDED, Plan

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._report.history import History
    from .._store.journal import Journal
    from .._types import Array
    from .run import Run


class Session:
    """Replays the stored rows, and then goes on. If the search asks for other points than they hold, it
    *adopts* them: it starts from them as known points, and counts those that were made for the same task."""

    def __init__(self, plan: Plan, rows: list[Row], ending: Ending | None, history: bool) -> None:
        reports = plan.reports
        self.plan, self.settings = plan, plan.settings()
        self.keeps_history = history
        self.journal: Journal | None = None
        self.bar: Any = None
        #: Fields of the result that the search does not know.
        self.ending: Ending | None = None
        #: The points that have been asked for and need their values, by ticket.
        self.out: dict[int, Array] = {}
        self.run = max((row.run for row in rows), default=1)
        if rows and rows[-1].source == OUTAGE:
            ending = None
        numbers = [number for number, row in enumerate(rows, 1) if row.source not in (OUTAGE, VOID)]
        last, rows = rows[-1:], under_todays_functions([rows[number - 1] for number in numbers], plan.problem)
        is_restated = any(row.settings not in (None, self.settings) for row in last + rows[-1:])
        #: For the first new row.
        self._begins = self._inheritance(rows, numbers) if is_restated else None
        if plan.problem.sign < 0 and (is_restated or not numbers):
            self._begins = (self._begins or {}) | {"maximize": 1}
        #: Gets each point whose value has been taken, and then the best point.
        self.watcher: Callable[[Array, Array], object] | None = None
        #: A sentence for the result's message.
        self.remark = ""
        has_ended = bool(rows) and rows[-1].settings == self.settings and plan.is_ended_by(ending)
        stored = ending if has_ended else None
        if stored is not None:  # no value will be needed, so it can be replayed as it was made
            self.plan = plan.as_in(stored)
        #: The stored fields of a run that this release replays to its end, but to other figures.
        self._as_stored: Ending | None = None
        self._begin(rows, (False, False))
        if rows and not self._follows_the_rows(has_ended):
            self.run += 1
            self._begin(rows, reports, has_ended)
            if stored is not None:
                self.end_as({"status": stored["status"]})
                self.ending = stored_fields(stored, self.search.result(), rows, self.ledger)
            return
        if stored is not None and not is_reproduced(stored, replayed := self.search.result()):
            self._as_stored = stored_fields(stored, replayed, rows, self.ledger)
        if any(reports):  # again, so that callbacks see the whole run
            self._begin(rows, reports)

    def _inheritance(self, rows: list[Row], numbers: list[int]) -> dict[str, Any]:
        """The best of an earlier task's rows for this one, since the file shows them as they were judged then."""
        if (best := best_known(self.plan.problem, history_of(rows, len(self.plan.problem.x0)))) is None:
            return {"row": 0}
        return {"row": numbers[best[0].place], "f": self.plan.problem.sign * best[0].value.fun, "violation": best[1]}

    def _begin(self, rows: list[Row], reports: tuple[bool, bool], has_ended: bool = False) -> None:
        plan, n = self.plan, len(self.plan.problem.x0)
        earlier, present = [row for row in rows if row.run < self.run], [row for row in rows if row.run == self.run]
        #: The evaluations that count, in the order in which the search took them.
        self.told = plan.own_rows(earlier, (present[0].settings if present else None) or self.settings)
        self.told = [row for row in self.told if row.source != KNOWN]
        if present and present[0].settings is None:
            self.told = []
        stored = history_of(earlier, n)
        known, counted = joined(plan.known, stored), set(map(id, self.told))
        is_paid = [id(row) in counted for row in earlier]
        is_spent = has_ended or 0 < plan.budget <= len(self.told)
        is_rounded = looks_rounded(plan.known.fun) or (looks_rounded(stored.fun) and looks_rounded(stored.x))
        # A value that was rounded down would look like a minimum, so it is evaluated again.
        is_trusted = is_spent or not is_rounded
        self._replay: dict[bytes, deque[Row]] = defaultdict(deque)
        self._in_order = deque(row for row in present if row.asked is not None)
        for row in present:
            if row.asked is None:
                self._replay[row.x.tobytes()].append(row)
        self._offered: dict[bytes, Value] = {}
        #: How often the search has been asked for a point.
        self.asks = 0
        self._is_waiting, self._has_moved_on, self._is_serial = False, False, True
        self.out.clear()
        self._values: dict[int, tuple[Value, bool]] = {}  # of points that are out, and whether they were paid for

        def begin(known: History, is_paid: list[bool]) -> Run:
            return begin_run(plan._replace(known=known, reports=reports), is_paid, is_trusted, replays=True)

        known.x[:] = onto_bounds(known.x, plan.problem)
        is_doubted = bool(plan.known.fun.size) and is_trusted and not plan.spends_budget
        self.search: Run = Doubted(begin, known, is_paid) if is_doubted else begin(known, is_paid)
        if is_spent and not isfinite(self.search.summary().fun) and (best := best_known(plan.problem, known)):
            self.search.note(best[0].x, best[0].value, False)  # the search may end before it has looked at any

    @property
    def ledger(self) -> Ledger:
        return self.search.ledger

    def _follows_the_rows(self, has_ended: bool) -> bool:
        """Replays them. Only a lower budget or a target may leave some over."""
        if self._in_order and not self.plan.problem.asynchronous:
            return False
        self.catch_up()
        is_left_over = bool(self._replay or self._in_order)
        if self.request() != DONE:
            return not (is_left_over or has_ended)
        is_cut_short = self.search.summary().status in (Status.MAXFEV_REACHED, Status.FTARGET_REACHED)
        return not is_left_over or (is_cut_short and not self.plan.spends_budget)

    def catch_up(self) -> None:
        """Goes on until a new value is needed, and asks for no more points than that takes."""
        while self.request() == VALUE and not self.top_up(1 if self.plan.problem.asynchronous else None):
            pass
        self.flush(is_final=False)

    def request(self) -> int:
        return self.search.request()

    def top_up(self, count: int | None = None) -> bool:
        """Replays a little, or asks until this many points are out. True if values are then needed.

        Unless the run is asynchronous, its points go out in rounds, whose values are told together."""
        if self._in_order and not self._replay and self._replay_next():
            return False
        while len(self.out) < (count or self.plan.workers) and not (self._in_order and not self._replay and self.out):
            before = len(self.out)
            if not self._ask() or len(self.out) == before:
                break
        if self.request() != VALUE:
            return False
        if len(self._values) == len(self.out) > 0:
            self._tell()
            return False
        return bool(self.out) and not self._has_moved_on

    def _ask(self) -> bool:
        """False if the search has no point to give. Asking changes it even then, so each time is counted."""
        self._has_moved_on = False
        if self._is_waiting or self.request() != VALUE:
            return False
        asked = self.search.ask()
        if asked is None and self.request() not in (VALUE, DONE):
            return False
        self.asks += 1
        self._is_waiting = asked is None
        if asked is not None:
            ticket, self.out[asked[0]] = asked
            if (recalled := self._recall(asked[1])) is not None:
                self._values[ticket] = recalled
                if self.plan.problem.asynchronous:
                    self._tell()
                    self._has_moved_on = True
        self._is_serial &= len(self.out) <= 1 and not self._is_waiting
        return asked is not None

    def ask_until(self, asks: int) -> None:
        while self.asks < asks and self._ask():
            pass

    def _replay_next(self) -> bool:
        """Of the rows that say when they were told. False if the search has not asked for the next."""
        row = self._in_order[0]
        self._is_serial = False
        self.ask_until(row.asked or 0)
        if self.request() not in (VALUE, DONE):
            return True
        if row.source == KNOWN:
            self.offer(row.x, row.value)
        elif (ticket := self.ticket_of(row.x)) is not None:
            self._values[ticket] = row.value, True
            self._tell()
        else:
            return False
        self._in_order.popleft()
        return True

    def ticket_of(self, x: Array) -> int | None:
        return next((ticket for ticket, point in self.out.items() if np.array_equal(point, x)), None)

    def unanswered(self) -> list[int]:
        return [ticket for ticket in self.out if ticket not in self._values]

    def receive(self, ticket: int, value: Value, seconds: float) -> None:
        """Takes a value that cost this long. If it is refused, nothing changes."""
        value = self.ledger.check(value)
        try:
            if self.journal is not None:
                self.journal.append(self.new_row(self.out[ticket], value), seconds)
        finally:
            self._values[ticket] = value, True
            if self.plan.problem.asynchronous or len(self._values) == len(self.out):
                self._tell()

    def offer(self, x: Array, value: Value) -> None:
        """A value that was never asked for. It does not count."""
        self._is_waiting = False
        if self.search.note(onto_bounds(x[None], self.plan.problem)[0], value, False, True):
            self._offered[x.tobytes()] = value

    def flush(self, is_final: bool = True) -> None:
        """Takes the stored values that came back after the run had ended, and those of a round that was cut short."""
        while self._in_order and self.request() == DONE and self._replay_next():
            pass
        if is_final:
            self._tell()

    def run_out_of_time(self) -> None:
        self.end_as({"status": Status.MAXTIME_REACHED})

    def new_row(self, x: Array, value: Value, source: str = "") -> Row:
        """For the file."""
        begins, self._begins = self._begins, None
        return self.row(x, value, source)._replace(begins=begins)

    def row(self, x: Array, value: Value, source: str = "") -> Row:
        self._is_serial &= not source
        asked = None if self._is_serial or not self.plan.problem.asynchronous else self.asks
        return self._judged(Row(x, value, self.run, self.settings, asked, source))

    def _judged(self, row: Row) -> Row:
        if not (self.plan.problem.limits and isfinite(row.value.fun)):
            return row
        return row._replace(violation=self.ledger.violation(row.x, self.ledger.check(row.value)))

    def _recall(self, x: Array) -> tuple[Value, bool] | None:
        """The value, and whether this run paid for it. Each is used once: a noisy run repeats points."""
        if (value := self.ledger.recall(x) or self._offered.pop(x.tobytes(), None)) is not None:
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
            if paid and self.keeps_history:
                self.told.append(self.row(x, value))
            self.search.tell(ticket, value, paid)
            self._is_waiting = False
            if self.watcher is not None:
                self.watcher(x, self.search.summary().x)
        if self.bar is not None:
            best = self.search.summary()
            self.bar.set_postfix_str(f"best={self.plan.problem.sign * best.fun:.8g}, rho={best.rho:.2g}", refresh=False)
            self.bar.update(best.nfev - self.bar.n)

    def end_as(self, ending: Ending) -> None:
        """Stops the search, and gives its result these fields."""
        if not self.out:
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
        left = [*self._in_order, *(row for rows in self._replay.values() for row in rows)]
        for row in () if self.plan.spends_budget else left:  # a lower budget left them over
            self.search.note(row.x, row.value, False)
        result = self._concluded(self.search.result())
        if self.keeps_history:
            problem = self.plan.problem
            rows = [row if row.violation is not None else self._judged(row) for row in self.told]
            result["history"] = history = history_of(rows, len(problem.x0), problem.names)
            history.output_names, history.labels = problem.output_names or None, problem.space.labels()
            forgive(history, ending_of(result))
        return result

    def _concluded(self, result: Result) -> Result:
        if result.status is Status.NO_FINITE_VALUE and isfinite(result.fun):  # stored rows had spent the budget
            set_status(result, Status.MAXFEV_REACHED)
        if fields := self.ending or (self._as_stored if result.status in FINAL else None):
            restore(result, fields, self.plan)
        if self.remark:
            result["remark"] = f"{self.remark} {result.get('remark', '')}".strip()
        return result

    def close(self) -> None:
        """Lets go of the file and the terminal. The result can still be read."""
        journal, self.journal = self.journal, None
        try:
            if journal is not None and self.request() == DONE and self.summary().status in RECORDED:
                journal.conclude(ending_of(self._concluded(self.search.result())) | self.plan.limits_to_record())
        finally:
            if journal is not None:
                journal.close()
            if self.bar is not None:
                self.bar.close()

    def show_progress(self) -> None:
        budget = self.plan.budget
        self.bar = progress_bar(budget if 0 < budget < UNLIMITED else None, " evaluations")
