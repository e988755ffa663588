"""Keeps a pool's workers busy with a session's points."""

from __future__ import annotations

from concurrent.futures import BrokenExecutor
from math import inf, isfinite, nan
from time import monotonic
from typing import TYPE_CHECKING, Any

from .._portable import NOT_STARTED, RAISED, RETURNED, STOPS, TIMED_OUT, describe
from .._report.history import Value
from .engine import VALUE

if TYPE_CHECKING:
    from .._objective.python import PythonObjective
    from .._types import Array
    from .session import Session
    from .workers.pools import Pool

#: So many exceptions, with nothing else, are a slip in the objective.
MOST_FIRST_ERRORS = 10


def _as_value(kind: int, payload: Any, objective: PythonObjective) -> Value:
    """Of an evaluation that has ended, or failed."""
    if kind == RETURNED:
        return payload  # type: ignore[no-any-return]
    objective.cause = "a timeout" if kind == TIMED_OUT else describe(payload) if kind == RAISED else payload
    return Value(nan, reason=objective.cause)


def evaluate_aside(pool: Pool, objective: PythonObjective, points: list[Array]) -> list[Value]:
    """Outside any search."""
    values: dict[int, Value] = {}
    while len(values) < len(points):
        for k, x in enumerate(points):
            if k not in values and k not in pool.keys.values() and pool.has_room():
                pool.submit(k, x.copy(), inf)
        for k, kind, payload in pool.collect() if pool.keys else ():
            if kind == STOPS or (kind == RAISED and not isinstance(payload, objective.catch)):
                raise payload or StopIteration
            if kind != NOT_STARTED:
                values[k] = _as_value(kind, payload, objective)
    return [values[k] for k in range(len(points))]


class Dispatcher:
    def __init__(self, session: Session, pool: Pool, objective: PythonObjective) -> None:
        self.session, self.pool, self.objective = session, pool, objective
        self._sent: dict[int, float] = {}  # when each point that is out was sent
        self._stops = 0

    def serve(self, session: Session) -> None:
        """Does some of what the session needs, and may wait for a value."""
        if not session.top_up():
            return
        is_late = session.ledger.is_late()
        for ticket in () if is_late else session.unanswered():
            if ticket not in self._sent and self.pool.has_room():
                began = monotonic()
                self.pool.submit(ticket, session.out[ticket].copy(), session.ledger.deadline)
                self._sent[ticket] = began
        if self._sent:
            self._collect(is_patient=True)
        if self._stops or (is_late and not self._sent):
            self.settle(is_patient=True)
            if is_late and session.request() == VALUE:
                session.run_out_of_time()

    def settle(self, is_patient: bool) -> None:
        """Takes the values of the evaluations that have begun, since they are paid for. Without patience, it takes
        only those that are ready."""
        errors: list[BaseException] = []
        try:
            for turn in range(2**62 if is_patient else 1):
                if not self._sent or not self.pool.keys or len(errors) > self.pool.size:
                    break
                try:
                    self._collect(is_patient=turn > 0)
                except (Exception, SystemExit) as error:
                    errors.append(error)
        finally:
            self.session.flush()
        if self._stops:
            self.session.stop(calls=self._stops)
            self._stops = 0
        if errors:
            raise errors[0]

    def _is_failure(self, error: BaseException) -> bool:
        """A search for several minima outlasts an exception, since it goes to places that the user never meant."""
        is_fatal = isinstance(error, BrokenExecutor) or not isinstance(error, Exception)
        if isinstance(error, self.objective.catch) or not self.session.plan.spread or is_fatal:
            return isinstance(error, self.objective.catch)
        best = self.session.search.summary()
        return isfinite(best.fun) or best.nfev + len(self.session.out) < min(
            MOST_FIRST_ERRORS, self.session.plan.budget
        )

    def _collect(self, is_patient: bool) -> None:
        for ticket, kind, payload in self.pool.collect(is_patient):
            seconds = monotonic() - self._sent.pop(ticket)
            if kind == RAISED and not self._is_failure(payload):
                raise payload
            if kind == STOPS:
                self._stops += 1
            elif kind != NOT_STARTED:
                self.session.receive(ticket, _as_value(kind, payload, self.objective), seconds)
