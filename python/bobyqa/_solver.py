"""The run that the caller drives."""

from __future__ import annotations

import os
from collections import Counter
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np

from ._checks import InputError, flag, real_value, shown
from ._engine import DONE
from ._journal import Journal, Row
from ._problem import Problem, problem_for_minimize
from ._result import History, Result
from ._session import Plan, Session, make_plan

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from ._types import Array, Bounds, Known, Limit, Path

#: Of the pickled state, which holds only built-in types. docs/journal.md lists its keys.
STATE_VERSION = 1

_PROBLEM_KEYS = ("x0", "lower", "upper", "rhobeg", "rhoend", "npt", "maxfev", "maxtime", "ftarget")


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
        x0: ArrayLike,
        bounds: Bounds = None,
        *,
        lower: Limit = None,
        upper: Limit = None,
        rhobeg: ArrayLike | None = None,
        rhoend: ArrayLike | None = None,
        npt: int | None = None,
        maxfev: float | None = None,
        maxtime: float | None = None,
        ftarget: float | None = None,
        noisy: bool = False,
        journal: Path | None = None,
        known: Known = None,
        progress: bool = False,
        history: bool = False,
    ) -> None:
        problem = problem_for_minimize(x0, bounds, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, ftarget)
        self._plan = make_plan(problem, known, noisy)
        self._progress, self._history = flag("progress", progress), flag("history", history)
        self._journal = None if journal is None else Journal(journal, len(problem.x0))
        self._path = None if self._journal is None else os.path.abspath(self._journal.name)
        self._rows = [] if self._journal is None else self._journal.rows
        self._asked: Array | None = None
        self._began = monotonic()
        self._replay()

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._asked is None and self._session.request() == DONE

    @property
    def result(self) -> Result:
        """The result so far. Its status is `Status.RUNNING` until the run has ended."""
        return self._session.result()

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
            self._asked = self._session.search.points(1)[0]
        return self._asked.copy()

    def tell(self, f: float) -> None:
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
        value = real_value(f)
        if value is None:
            raise TypeError(f"f is {shown(f)}; tell() takes one real number, or NaN if the evaluation failed")
        self._reopen_journal()
        row = Row(self._asked, value, self._session.run)
        if self._journal is not None:
            self._journal.append(row)
        self._rows.append(row)
        self._asked = None
        if self._session.request() != DONE and np.array_equal(row.x, self._session.search.points(1)[0]):
            self._session.serve(lambda _points, receive: receive(0, value))
            self._settle()
        else:  # the point was asked for by an earlier release, or before the journal moved on
            self._replay()

    def _replay(self) -> None:
        self._session = Session(self._plan, self._rows)
        self._session.told = [] if self._history else None
        self._session.deadline = self._began + self._plan.problem.maxtime
        if self._progress:
            self._session.show_progress()
        self._settle()

    def _settle(self) -> None:
        self._session.catch_up()
        if self.done:
            self._session.close()
            if self._journal is not None:
                self._journal.close()
                self._journal = None

    def _reopen_journal(self) -> None:
        """An unpickled solver takes up its journal when it goes on. Each gains the rows that only the other has."""
        if self._path is None or self._journal is not None:
            return
        journal = Journal(self._path, len(self._plan.problem.x0))
        written = Counter((row.x.tobytes(), row.run) for row in journal.rows)
        for row in self._rows:
            written[row.x.tobytes(), row.run] -= 1
            if written[row.x.tobytes(), row.run] < 0:
                journal.append(row)
                journal.rows.append(row)
        moved_on = len(journal.rows) > len(self._rows)
        self._journal, self._rows = journal, journal.rows
        if moved_on:
            self._replay()

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": STATE_VERSION,
            **{key: getattr(self._plan.problem, key) for key in _PROBLEM_KEYS},
            "noisy": self._plan.noisy,
            "progress": self._progress,
            "history": self._history,
            "journal": self._path,
            "known": (self._plan.known.x.tolist(), self._plan.known.fun.tolist()),
            "evaluations": [(row.x.tolist(), row.fun, row.run) for row in self._rows],
            "asked": None if self._asked is None else self._asked.tolist(),
            "seconds": monotonic() - self._began,
            "timed_out": self._session.timed_out,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > STATE_VERSION:
            raise InputError(f"the pickled Solver has the format version {state['version']}; upgrade bobyqa to open it")
        problem = Problem(**{key: state[key] for key in _PROBLEM_KEYS})
        xs, fs = state["known"]
        self._plan = Plan(problem, History(np.reshape(xs, (len(fs), len(problem.x0))), np.array(fs)), state["noisy"])
        self._progress, self._history = state["progress"], state["history"]
        self._journal, self._path = None, state["journal"]
        self._rows = [Row(np.array(x), f, run) for x, f, run in state["evaluations"]]
        self._asked = None if state["asked"] is None else np.array(state["asked"])
        self._began = monotonic() - state["seconds"]
        self._replay()
        if state["timed_out"]:
            self._session.time_out()

    def __repr__(self) -> str:
        best = self._session.summary()
        return f"<Solver: {best.status.name}, nfev={best.nfev}, fun={best.fun}>"
