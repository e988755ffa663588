"""The run that the caller drives."""

from __future__ import annotations

import os
from collections import Counter
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.checks import InputError, flag, integer, shown, start_point
from .._input.names import has_labels
from .._input.options import takes_options, unknown_options
from .._input.reader import read_problem
from .._objective.constrained import ConstrainedObjective
from .._objective.recognise import objective_for
from .._portable import describe
from .._report.history import Value
from .._run.engine import DONE, VALUE
from .._run.matching import nearest_match
from .._run.plan import Plan
from .._run.session import Session
from .._run.workers.choose import worker_count
from .._store.rows import KNOWN, OUTAGE, VOID
from .._store.solver_state import State, pack, unpack
from .keeping import make_plan, open_journal

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from typing_extensions import Unpack

    from .._input.options import Options
    from .._report.result import Result
    from .._store.rows import Ending, Row
    from .._types import Array, Path
    from .types import (
        Bounds,
        Choices,
        Constraints,
        Fixed,
        Known,
        Lengths,
        Limit,
        Log,
        OutputBounds,
        Priors,
        Start,
        Tied,
    )

#: The fields of a result that a pickle leaves to the replay.
_UNSTORED = ("history", "_covariance", "sizes")


class Solver:
    """`minimize` turned inside out, for an objective that lives in a lab or a job queue.

    It takes the settings of `minimize` and makes the same run. It can be pickled at any point. `workers` is
    the number of points that you mean to keep out.

    Examples
    --------
    >>> from bobyqa import Solver
    >>> solver = Solver([0.0], bounds=[(-5, 5)])
    >>> while not solver.done:
    ...     x = solver.ask()
    ...     solver.tell((x[0] - 2) ** 2)
    >>> solver.result.x.round(6)
    array([2.])
    """

    __module__ = "bobyqa"

    @takes_options()
    def __init__(
        self,
        x0: Start,
        bounds: Bounds = None,
        *,
        lower: Limit = None,
        upper: Limit = None,
        constraints: Constraints = None,
        output_bounds: OutputBounds = None,
        log: Log = None,
        fixed: Fixed = None,
        tied: Tied = None,
        integrality: Log = None,
        choices: Choices = None,
        priors: Priors = None,
        rhobeg: Lengths = None,
        rhoend: Lengths = None,
        least_squares: bool = False,
        noisy: bool = False,
        journal: Path | None = None,
        known: Known = None,
        workers: int | None = None,
        progress: bool = False,
        history: bool = False,
        **options: Unpack[Options],
    ) -> None:
        for name in unknown_options(Solver.__init__, options):
            raise TypeError(f"Solver() got an unexpected keyword argument {name!r}")
        settings: dict[str, Any] = {"rhobeg": rhobeg, "rhoend": rhoend}
        settings |= {"constraints": constraints, "output_bounds": output_bounds}
        settings |= {"fixed": fixed, "tied": tied, "integrality": integrality, "choices": choices, "priors": priors}
        problem = read_problem(x0, bounds, lower, upper, least_squares, None, log=log, **settings, **options)
        size = 1 if workers is None else worker_count(workers)
        self._plan = make_plan(problem.with_options(asynchronous=True), known, noisy, size)
        self._progress, self._history = flag("progress", progress), flag("history", history)
        self._journal = None if journal is None else open_journal(journal, problem)
        self._path = None if self._journal is None else os.path.abspath(self._journal.name)
        self._rows = [] if self._journal is None else list(self._journal.rows)
        self._pending: list[Array] = []
        self._last_told = monotonic()
        self._replay(self._journal.ending if self._journal else None)

    @property
    def done(self) -> bool:
        """Whether the run has ended, and no point is out."""
        return not self._pending and self._session.request() == DONE

    @property
    def result(self) -> Result:
        """The result so far. Its status is `Status.RUNNING` until the run has ended."""
        return self._plan.problem.presenter()(self._session.result())

    @property
    def pending(self) -> Array:
        """The points that have been asked for and not told, one a row, oldest first."""
        return np.array(self._pending).reshape(-1, len(self._plan.problem.x0))

    def ask(self, count: int | None = None) -> Array:
        """Return the point to evaluate: the same one until it is told.

        Parameters
        ----------
        count : int, optional
            Return up to this many new points instead, one a row. There are fewer, or none, only where the search
            must wait for a value that is out.

        Raises
        ------
        RuntimeError
            If the run has ended.
        """
        wanted = int(not self._pending) if count is None else integer("count", count)
        if not 0 <= wanted <= 10**6:
            raise InputError(f"count is {wanted}; it must be from 0 to a million")
        if not self.done:
            self._reopen_journal()
        if self.done:
            raise RuntimeError("ask() was called after the run ended; check solver.done, and read solver.result")
        session = self._session
        if count is not None and self._pending and session.ledger.is_late():
            wanted = 0
        target = len(session.out) - len(self._unsent()) + wanted
        while wanted and session.request() == VALUE and not session.top_up(target):
            pass
        new = self._unsent()[:wanted]
        self._pending += new
        self._settle()
        return self._pending[0].copy() if count is None else np.array(new).reshape(-1, len(self._plan.problem.x0))

    def _unsent(self) -> list[Array]:
        """The points that the search has out, and the caller has not."""
        if self._session.request() == DONE:
            return []
        sent, unsent = Counter(x.tobytes() for x in self._pending), []
        for x in self._session.out.values():
            sent[x.tobytes()] -= 1
            if sent[x.tobytes()] < 0:
                unsent.append(x)
        return unsent

    def tell(self, f: ArrayLike | tuple[ArrayLike, Start] | Exception, x: Start | None = None) -> None:
        """Give the value at a point that is out. NaN says that its evaluation failed.

        Parameters
        ----------
        f : float
            The residuals, for a fit; the pair ``(f, outputs)``, with `output_bounds`. An exception marks a failure, and
            the journal keeps it as the reason.
        x : array_like, optional
            Which point, if several are out. It may have lost digits in a file. One that was never asked for
            joins as a known point.

        Raises
        ------
        RuntimeError
            If no point is waiting for its value, or `x` has been told already.
        TypeError
            If `f` is not one real number. After any error the point still waits.
        """
        point, source = self._identify(x)
        value = self._read(f, point)
        self._reopen_journal()
        session = self._session
        row = session.new_row(point, value, source)
        if self._journal is not None:
            self._journal.append(row, monotonic() - self._last_told)
        self._rows.append(row)
        self._last_told = monotonic()
        for place in [i for i, each in enumerate(self._pending) if np.array_equal(each, point)][:1]:
            del self._pending[place]
        if source:
            session.offer(point, value)
        elif (ticket := session.ticket_of(point)) is not None:
            session.receive(ticket, value, 0)
        else:  # the point was asked for by an earlier release, or before the journal moved on
            self._replay(None)
        if self._session.ledger.is_late() and self._session.request() != DONE:
            self._session.run_out_of_time()
        self._settle()

    def _identify(self, x: Any) -> tuple[Array, str]:
        """The point as it was asked for, and the `source` of its row."""
        problem = self._plan.problem
        if x is None:
            if not self._pending:
                cure = "the run has ended" if self.done else "call ask() first, and tell() once for each point"
                raise RuntimeError(f"tell() was called with no point waiting for its value; {cure}")
            if len(self._pending) > 1:
                raise RuntimeError(f"tell() was called without x, but {len(self._pending)} points are out; say which")
            return self._pending[0], ""
        is_row = np.ndim(x) == 2 and len(x) == 1 and not has_labels(x)
        point = np.array(
            start_point(
                "x",
                problem.space._replace(names=problem.space.names._replace(labels=problem.names or ())).numbers_in(
                    "x", np.ravel(x) if is_row else x
                ),
            )
        )
        if point.size != len(problem.x0):
            raise InputError(f"x has length {point.size} but there are {len(problem.x0)} variables; give one point")
        sizes = np.where(problem.x0, np.abs(problem.x0), 1)
        if (place := nearest_match(point, self._pending, sizes)) is not None:
            return self._pending[place], ""
        if (place := nearest_match(point, unsent := self._unsent(), sizes)) is not None:  # sent before a crash
            return unsent[place], ""
        if nearest_match(point, [row.x for row in self._rows if row.source not in (OUTAGE, VOID)], sizes) is not None:
            raise RuntimeError(f"x is {shown(point)}, whose value has been told already; tell each point once")
        if self._session.request() == DONE:
            raise RuntimeError(f"x is {shown(point)}, but the run has ended; give it to a new run as known")
        return point, KNOWN

    def _read(self, f: Any, x: Array) -> Value:
        if isinstance(f, Exception):
            return Value(np.nan, reason=describe(f))
        reader = objective_for(self._plan.problem, self.tell, (), (), None)
        returned = (f, reader.constraints_at(x)) if isinstance(reader, ConstrainedObjective) else f
        try:
            value = reader.read(returned)
        except TypeError as error:
            raise TypeError(
                f"f is {shown(f)}, and NaN would mean a failure. As an objective's value: {error}"
            ) from None
        return self._session.ledger.check(value)

    def close(self) -> None:
        """Let go of the journal, so that another run can open it. `ask` and `tell` take it up again."""
        journal, self._journal = self._journal, None
        if journal is not None:
            journal.close()

    def _replay(self, ending: Ending | None) -> None:
        self._session = Session(self._plan, self._rows, ending, self._history)
        self._last_told = monotonic()
        if self._progress:
            self._session.show_progress()
        self._settle()

    def _settle(self) -> None:
        self._session.catch_up()
        if self.done:
            self._session.journal, self._journal = self._journal, None
            self._session.close()

    def _reopen_journal(self) -> None:
        """A solver takes up its journal when it goes on. Each gains the rows that only the other has."""
        if self._path is None or self._journal is not None:
            return
        journal = open_journal(self._path, self._plan.problem)
        if not self._is_own(journal.rows):
            journal.close()
            raise InputError(
                f"journal {self._path} now holds another run than this Solver's; "
                "move that file away, and it is written anew"
            )
        written = Counter((row.x.astype(np.float32).tobytes(), row.run) for row in journal.rows)
        for row in self._rows:
            key = row.x.astype(np.float32).tobytes(), row.run
            written[key] -= 1
            if written[key] < 0:
                journal.append(row, 0)
        self._journal = journal
        if len(journal.rows) > len(self._rows):
            self._rows = list(journal.rows)
            self._replay(journal.ending)

    def _is_own(self, theirs: list[Row]) -> bool:
        """Whether the rows of a file go with this solver's: the two share points, and agree on most of them."""
        if not (theirs and self._rows):
            return not theirs or theirs[0].settings in (None, self._session.settings)
        if any(row.source == VOID for row in theirs[sum(row.source == VOID for row in self._rows) :]):
            return False
        stored = {(row.x.astype(np.float32).tobytes(), row.run): row.value.fun for row in theirs[::-1]}
        own = {(row.x.astype(np.float32).tobytes(), row.run): row.value.fun for row in self._rows[::-1]}
        pairs = np.reshape([(stored[key], fun) for key, fun in own.items() if key in stored], (-1, 2))
        is_shared = 2 * len(pairs) >= min(len(stored), len(own))
        return is_shared and bool(np.isclose(pairs[:, 0], pairs[:, 1], rtol=1e-5, atol=0, equal_nan=True).mean() > 0.5)

    def __getstate__(self) -> dict[str, Any]:
        plan, pending = self._plan, self._pending
        ending = None
        if self._session.request() == DONE:
            ending = {name: field for name, field in self._session.result().items() if name not in _UNSTORED}
        kept = self._progress, self._history, self._path, self._rows, pending, monotonic() - plan.began, ending
        return pack(State(plan.problem, plan.known, plan.noisy, *kept, plan.workers, self._session.asks))

    def __setstate__(self, packed: dict[str, Any]) -> None:
        state = unpack(packed)
        problem, began = state.problem.with_options(asynchronous=True), monotonic() - state.seconds
        self._plan = Plan(problem, state.known, began, state.noisy, state.workers)
        self._progress, self._history = state.progress, state.history
        self._journal, self._path, self._rows = None, state.journal, state.rows
        if state.journal is None:  # so that the rows are surely its own
            settings = self._plan.settings()
            self._rows = [row._replace(settings=settings) for row in state.rows]
        self._pending = state.pending
        self._replay(None)
        if self._session.run == max((row.run for row in self._rows), default=1):
            self._session.ask_until(state.asks)
        if state.ending is not None:
            self._session.end_as(state.ending)
            self._settle()

    def __repr__(self) -> str:
        best = self._session.summary()
        return f"<Solver: {best.status.name}, nfev={best.nfev}, fun={best.fun}>"
