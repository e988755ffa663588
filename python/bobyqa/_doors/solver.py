"""The run that the caller drives."""

from __future__ import annotations

import os
from collections import Counter
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.checks import flag
from .._input.problem import problem_for_minimize
from .._objective.constrained import ConstrainedObjective
from .._objective.recognise import objective_for
from .._report.present import present
from .._run.engine import DONE
from .._run.plan import Plan
from .._run.session import Session
from .._store.solver_state import State, pack, unpack
from .keeping import make_plan, open_journal

if TYPE_CHECKING:
    from collections.abc import Sequence

    from numpy.typing import ArrayLike

    from .._report.history import Value
    from .._report.result import Result
    from .._store.rows import Ending
    from .._types import Array, Path
    from .types import Bounds, Constraints, Known, Lengths, Limit, Pair, Start


class Solver:
    """`minimize` turned inside out, for an objective that lives in a lab or a job queue.

    It takes the settings of `minimize` and makes the same run. It can be pickled at any point.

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

    def __init__(
        self,
        x0: Start,
        bounds: Bounds = None,
        *,
        lower: Limit = None,
        upper: Limit = None,
        constraints: Constraints = None,
        output_bounds: Sequence[Pair] | None = None,
        ctol: float | None = None,
        rhobeg: Lengths = None,
        rhoend: Lengths = None,
        npt: int | None = None,
        maxfev: float | None = None,
        maxtime: float | None = None,
        ftarget: float | None = None,
        least_squares: bool = False,
        absolute_sigma: bool = False,
        errordef: float | None = None,
        noisy: bool = False,
        journal: Path | None = None,
        known: Known = None,
        progress: bool = False,
        history: bool = False,
    ) -> None:
        problem = problem_for_minimize(
            x0,
            bounds,
            lower,
            upper,
            rhobeg,
            rhoend,
            npt,
            maxfev,
            maxtime,
            ftarget,
            least_squares,
            absolute_sigma,
            errordef,
            constraints,
            output_bounds,
            ctol,
        )
        self._plan = make_plan(problem, known, noisy)
        self._progress, self._history = flag("progress", progress), flag("history", history)
        self._journal = None if journal is None else open_journal(journal, problem)
        self._path = None if self._journal is None else os.path.abspath(self._journal.name)
        self._rows = [] if self._journal is None else list(self._journal.rows)
        self._asked: Array | None = None
        self._began = monotonic()
        self._replay(self._journal.ending if self._journal else None)

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._asked is None and self._session.request() == DONE

    @property
    def result(self) -> Result:
        """The result so far. Its status is `Status.RUNNING` until the run has ended."""
        return present(self._session.result(), self._plan.problem.names)

    def ask(self) -> Array:
        """Return the point to evaluate: the same one until it is told.

        Raises
        ------
        RuntimeError
            If the run has ended.
        """
        if not self.done:
            self._reopen_journal()
        if self.done:
            raise RuntimeError("ask() was called after the run ended; check solver.done, and read solver.result")
        if self._asked is None:
            self._asked = next(iter(self._session.out.values()))
        return self._asked.copy()

    def tell(self, f: ArrayLike) -> None:
        """Give the value at the point that was asked for. NaN says that its evaluation failed.

        Raises
        ------
        RuntimeError
            If no point is waiting for its value.
        TypeError
            If `f` is not one real number. The point still waits, as it does after an `OSError` from the journal.
        """
        if self._asked is None:
            cure = "the run has ended" if self.done else "call ask() first, and tell() once for each point"
            raise RuntimeError(f"tell() was called with no point waiting for its value; {cure}")
        value = self._read(f, self._asked)
        self._reopen_journal()
        row = self._session.row(self._asked, value)
        if self._journal is not None:
            self._journal.append(row, monotonic() - self._last_told)
        self._rows.append(row)
        self._asked = None
        if any(np.array_equal(row.x, x) for x in self._session.out.values()):
            self._session.serve(lambda _points, receive: receive(0, row.value))
            self._settle()
        else:  # the point was asked for by an earlier release, or before the journal moved on
            self._replay(None)

    def _read(self, f: Any, x: Array) -> Value:
        reader = objective_for(self._plan.problem, self.tell, (), (), None)
        value = reader.read((f, reader.constraints_at(x)) if isinstance(reader, ConstrainedObjective) else f)
        self._session.search.check(value)
        return value

    def close(self) -> None:
        """Let go of the journal, so that another run can open it. `ask` and `tell` take it up again."""
        journal, self._journal = self._journal, None
        if journal is not None:
            journal.close()

    def _replay(self, ending: Ending | None) -> None:
        self._session = Session(self._plan, self._rows, ending, self._history)
        self._session.deadline = self._began + self._plan.problem.maxtime
        if self._progress:
            self._session.show_progress()
        self._settle()

    def _settle(self) -> None:
        self._session.catch_up()
        self._last_told = monotonic()
        if self.done:
            self._session.journal, self._journal = self._journal, None
            self._session.close()

    def _reopen_journal(self) -> None:
        """A solver takes up its journal when it goes on. Each gains the rows that only the other has."""
        if self._path is None or self._journal is not None:
            return
        journal = open_journal(self._path, self._plan.problem)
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

    def __getstate__(self) -> dict[str, Any]:
        plan, pending = self._plan, [] if self._asked is None else [self._asked]
        ending = None
        if self._session.request() == DONE:
            ending = {name: field for name, field in self._session.result().items() if name != "history"}
        kept = self._progress, self._history, self._path, self._rows, pending, monotonic() - self._began, ending
        return pack(State(plan.problem, plan.known, plan.noisy, *kept))

    def __setstate__(self, packed: dict[str, Any]) -> None:
        state = unpack(packed)
        self._plan = Plan(state.problem, state.known, state.noisy)
        self._progress, self._history = state.progress, state.history
        self._journal, self._path, self._rows = None, state.journal, state.rows
        if state.journal is None:  # so that the rows are surely its own
            settings = self._plan.settings()
            self._rows = [row._replace(settings=settings) for row in state.rows]
        self._asked = next(iter(state.pending), None)
        self._began = monotonic() - state.seconds
        self._replay(None)
        if state.ending is not None:
            self._session.end_as(state.ending)
            self._settle()

    def __repr__(self) -> str:
        best = self._session.summary()
        return f"<Solver: {best.status.name}, nfev={best.nfev}, fun={best.fun}>"
