"""The one record of a run's settings, and which stored rows belong to it."""

from __future__ import annotations

import zlib
from itertools import groupby
from math import inf
from time import monotonic
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._input.options import DEFAULTS, WORDS
from .._input.structure import Structure
from .._report.history import Value, gathered
from .._report.status import Status
from .ledger import Ledger

if TYPE_CHECKING:
    from .._input.problem import Problem
    from .._input.starts import Spread
    from .._report.history import History
    from .._report.result import Result
    from .._store.rows import Ending, Row
    from .._types import Array

#: The endings that no larger budget would change, and that the rows alone do not show.
FINAL = (Status.CONVERGED, Status.DIVERGED, Status.BLOCKED, Status.STALLED, Status.INFEASIBLE)
#: With those after which the last failures are tried again.
RECORDED = (*FINAL, Status.NO_FINITE_VALUE, Status.OUTAGE)

#: They count only where they are set, so that older numbers stay as they are.
_LATER_OPTIONS = ("loss", "f_scale", "quantile", "counts", "nan_policy", "intervals", "ftol", "fatol")

#: The share of the budget for a preliminary search: among several minima, and under noise.
_SPREAD_SHARE, _NOISY_SHARE = 0.8, 0.25

#: The default budget under noise, over n + 1.
_NOISY_BUDGET = 100

#: The evaluations, over n + 1, below which repeats cost a descent more than averaging gains; and below which averaging
#: has too few samples for standard errors.
_LEAST_FOR_AVERAGING, _LEAST_FOR_ERRORS = 20, 30

#: A first step below this share of its variable could not have been guessed from the size.
FINE_SCALE = 0.03


class Plan(NamedTuple):
    """All that decides the points of a search. A search that begins another changes what it has dealt with."""

    problem: Problem
    known: History
    #: When the call began, on the clock of `time.monotonic`.
    began: float
    noisy: bool = False
    workers: int = 1
    #: For a search for several minima.
    spread: Spread | None = None
    #: Whether it is to make the requests ITERATION and MONITOR.
    reports: tuple[bool, bool] = (False, False)

    # The rest are set only by a search, for another.
    #: Whether the best known point was evaluated in this call, so that its value is not asked for again.
    has_best_value: bool = False
    #: Whether a fit is not to look for a pattern in its Jacobian.
    is_dense: bool = False
    #: Whether constraints are to be left out while none is in the way, as they are where there are errors.
    tries_without_limits: bool = False
    #: Whether it is one of several local runs, whose first steps are not the user's.
    is_local: bool = False

    @classmethod
    def of(cls, problem: Problem, known: History | None = None, **settings: Any) -> Plan:
        """For a call that begins now."""
        return cls(problem, gathered([], [], len(problem.x0)) if known is None else known, monotonic(), **settings)

    @property
    def budget(self) -> int:
        """Zero for the core's default. Noise has a smaller one, since all of it is spent."""
        return self.limit or _NOISY_BUDGET * (len(self.problem.free()) + 1) * self.noisy

    @property
    def least_for_averaging(self) -> int:
        """The budget that the noisy search needs, to do better than the usual one."""
        return (_LEAST_FOR_ERRORS if self.problem.has_errors else _LEAST_FOR_AVERAGING) * (len(self.problem.free()) + 1)

    @property
    def limit(self) -> int:
        """The budget that was given, or zero."""
        return self.spread.budget if self.spread else self.problem.maxfev

    def with_options(self, **options: Any) -> Plan:
        return self._replace(problem=self.problem.with_options(**options))

    def with_structure(self, structure: Structure | None) -> Plan:
        return self._replace(problem=self.problem._replace(structure=structure))

    def starting_from(self, x: Array, value: Value) -> Plan:
        """For a local search from a point that this call has evaluated."""
        return self._replace(known=gathered([x], [value], x.size), has_best_value=True, spread=None)

    def with_scales_of(self, found: Result) -> Plan:
        """A variable that was found to act on a scale far from its size, or from that of its start, keeps the first
        step that was measured."""
        if "steps" not in found:
            return self
        problem, start, logs = self.problem, np.abs(self.problem.x0), [*self.problem.space.log]
        measured, sizes = found.steps.copy(), np.maximum(abs(found.x), start)
        # The step of a logarithmic variable is a share of its size, which rhobeg gives at the start.
        measured[logs] *= start[logs] / found.x[logs]
        sizes[logs] = start[logs]
        is_coarse = np.isfinite(measured) & (FINE_SCALE * measured > np.where(start, start, 1))
        is_kept = ((measured < FINE_SCALE * sizes) | is_coarse) & np.equal(problem.rhobeg, 0)
        steps = np.where(is_kept, np.maximum(measured, problem.rhoend), problem.rhobeg)
        return self._replace(problem=problem._replace(rhobeg=steps.tolist()))

    def after(self, found: Result) -> Plan:
        """For a search that goes on from where another has ended, with any pattern that it found."""
        plan = self.starting_from(found.x, value_in(found, self.problem)).with_scales_of(found)
        if "sparsity" not in found:
            return plan
        return plan.with_structure((self.problem.structure or Structure())._replace(sparsity=found.sparsity))

    def preliminary(self, ledger: Ledger) -> tuple[Plan, float]:
        """For a search that only has to come near the minimum, and must leave some of a budget that is to be spent.
        With the count of evaluations at which it is to be cut short."""
        last = ledger.nfev + max(int((_NOISY_SHARE if self.noisy else _SPREAD_SHARE) * (self.budget - ledger.nfev)), 1)
        plan = self.with_options(intervals=None)._replace(noisy=False)
        if self.spread:
            plan = plan._replace(spread=self.spread._replace(budget=last))
        return plan, last if self.noisy else inf

    @property
    def spends_budget(self) -> bool:
        """Whether it ends with its budget, so that a larger one takes it further."""
        return self.noisy or self.spread is not None

    def settings(self) -> int:
        """A number for the task that was set, whatever the limits and the workers. It is stored, so its
        recipe can never change. The last digits are left out, since they vary between machines."""
        problem, options = self.problem, self.problem.options
        known = self._usable() if self.known.fun.size else []
        best = [np.r_[x, value.fun if np.isfinite(value.fun) else np.nan] for x, value in known[:1]]
        parts = problem.x0, problem.lower, problem.upper, problem.rhobeg, problem.rhoend, [options["npt"], self.noisy]
        numbers = np.concatenate([*parts, [len(known)], *best]) + 0.0
        if any(kind := [problem.least_squares, options["absolute_sigma"], options["errordef"]]):
            numbers = np.concatenate([numbers, kind])
        for block in problem.limits.blocks if problem.limits else ():
            numbers = np.r_[numbers, block.lower, block.upper, np.ravel(block.matrix or ()), block.keep or ()]
        if problem.limits:
            numbers = np.r_[numbers, options["ctol"]]
        for place, name in enumerate(_LATER_OPTIONS):
            if options[name] is not None and (name == "counts" or options[name] != DEFAULTS[name]):
                value = -1 if callable(options[name]) else options[name]
                value = WORDS[name][1].index(value) if isinstance(value, str) else value
                numbers = np.r_[numbers, place, value]
        numbers = np.r_[numbers, problem.space.log, problem.space.tied_places(), np.ravel(problem.priors or ())]
        for place, choice in problem.space.choices.items():
            numbers = np.r_[numbers, place, choice.form(), zlib.crc32(repr(choice.labels()).encode())]
        numbers = np.r_[numbers, [-1] * (problem.sign < 0)]
        if self.spread:
            numbers = np.r_[numbers, self.spread.seed, self.spread.starts.ravel()]
        return zlib.crc32(" ".join(f"{number:.11e}" for number in numbers.tolist()).encode()) % 10**9

    def _usable(self) -> list[tuple[Array, Value]]:
        """The known points, best first."""
        ledger = Ledger.open(self.problem)
        ledger.adopt(self.known)
        return [(x, value) for x, value, _ in ledger.usable]

    def own_rows(self, rows: list[Row], settings: int) -> list[Row]:
        """The last runs among the rows, as far back as they were set this task. They count as this run's."""
        runs = [list(group) for _, group in groupby(rows, lambda row: row.run)]
        own: list[Row] = []
        for run in reversed(runs):
            if run[-1].settings is None:  # version 1, which has a new run only for a new task
                return run + own if self._may_have_made(run, is_first=run is runs[0]) else own
            if run[-1].settings != settings:
                break
            own = run + own
            if run[0].settings is None:
                break
            settings = run[0].settings
        return own

    def _may_have_made(self, run: list[Row], is_first: bool) -> bool:
        """A run that had no known points began at x0, though with workers that row may not be its first."""
        if not is_first or self.known.fun.size:
            return True
        start = np.array(self.problem.x0)
        return any(np.allclose(row.x / 2, start / 2, 1e-9, 0) for row in run[: max(self.workers, 1)])

    def limits_to_record(self) -> Ending:
        """Those that `as_in` and `is_ended_by` read."""
        limits = {"workers": self.workers, "asynchronous": int(self.problem.asynchronous)}
        limits |= {"structure": 1} if self.problem.structure else {}
        return limits | ({"maxfev": self.budget} if self.spends_budget else {})

    def as_in(self, ending: Ending) -> Plan:
        problem = self.problem.with_options(asynchronous=bool(ending.get("asynchronous", self.problem.asynchronous)))
        return self._replace(problem=problem, workers=int(min(max(ending.get("workers", self.workers), 1), 4096)))

    def is_ended_by(self, ending: Ending | None) -> bool:
        """Whether an ending that was stored under this task's checksum can stand for its own.

        The checksum covers no function, nor a Jacobian's pattern, so with those the task may have been another. With
        priors the answer need not be the lowest row, so the ending must say which it was."""
        if ending is None or ending["status"] not in FINAL or "structure" in ending:
            return False
        problem = self.problem
        if callable(problem.options["loss"]) or problem.space.ties or problem.structure:
            return False
        if problem.priors and "x" not in ending:
            return False
        return not self.spends_budget or self.budget <= ending.get("maxfev", 0)


def value_in(result: Result, problem: Problem) -> Value:
    """The evaluation that a result rests on."""
    if not np.isfinite(result.fun):
        return Value(result.fun)
    if not (problem.limits and problem.limits.nonlinear()):
        return Value(result.fun, result.get("residuals"))
    is_own = [block.matrix is None for block, _, _ in problem.limits.places(result.sizes)]
    return Value(result.fun, result.get("residuals"), result.outputs[is_own], tuple(result.sizes))
