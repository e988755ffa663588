"""Puts together the search that a plan asks for. Each kind of problem has its own, which may drive another."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from .._input.problem import MOST_DENSE_VARIABLES, check_dense_size
from .._input.structure import Structure
from .._report.history import History, gathered
from .._report.status import Status
from .known import WarmEngine
from .ledger import Ledger, value_in
from .relays.doubt import Doubted
from .relays.outage import Watched
from .relays.sequel import Sequel, begun_from_best

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._input.problem import Problem
    from .._input.starts import Spread
    from .._report.history import Value
    from .._report.result import Result
    from .._types import Array
    from .engine import Search

    #: Gives the value that is known at a point, once.
    Recall = Callable[[Array], Value | None]

#: Of a noisy search for several minima, the share of the budget that goes to finding them.
FINDING_SHARE = 0.6


class Order(NamedTuple):
    """All that decides a search."""

    problem: Problem
    #: Known points, and then the stored rows, of which `is_paid` speaks.
    known: History
    is_paid: tuple[bool, ...] = ()
    #: Whether their values may answer for them; and whether the best may be wrong all the same.
    is_trusted: bool = True
    is_doubted: bool = False
    noisy: bool = False
    spread: Spread | None = None
    workers: int = 1
    #: Whether it is to make the requests ITERATION and MONITOR.
    reports: tuple[bool, bool] = (False, False)

    def nest(self, problem: Problem, known: History, spread: Spread | None) -> Search:
        return begin_search(Order(problem, known, spread=spread, workers=self.workers, reports=self.reports))[0]

    def ledger(self, remembers: bool = False) -> Ledger:
        ledger = Ledger(self.problem, remembers).adopt(self.known, self.is_paid, self.is_trusted)
        ledger.budget = self.spread.budget if self.spread else ledger.budget
        return ledger

    def after(self, found: Result, budget: int) -> Order:
        """For a search that goes on from where another has ended."""
        problem = self.problem.with_options(maxfev=budget - found.nfev)
        known = gathered([found.x], [value_in(found, problem)], found.x.size)
        return self._replace(problem=problem, known=known, is_paid=(), is_trusted=True, is_doubted=False, spread=None)


def begin_search(order: Order) -> tuple[Search, Recall]:
    problem = order.problem
    if problem.space.ties:
        return _tied(order)
    if order.noisy:
        return _noisy(order), _nothing
    if problem.priors or callable(problem.options["loss"]):
        from .recast import Recast

        return Recast(order.ledger(remembers=True), order.workers, order.reports, order.nest, order.spread), _nothing
    if problem.has_errors and problem.is_bound_by_limits:
        return _analysed(order)
    return _core(order) if order.spread or not problem.may_be_structured() else _structured(order)


def _nothing(x: Array) -> None:
    return None


def _core(order: Order) -> tuple[Search, Recall]:
    problem, known, is_paid, is_trusted, is_doubted, _, spread, workers, reports = order
    if problem.least_squares:
        check_dense_size(len(problem.free()))
    if spread:
        from .spread.search import SpreadSearch

        search = SpreadSearch(problem, spread, known, [*is_paid], is_trusted, *reports)
        return Watched(search, spread.budget), search.gate.recall if is_trusted else _nothing

    def begin(known: History, is_paid: list[bool]) -> WarmEngine:
        return WarmEngine(problem, known, is_paid, *reports, workers)

    engine = Doubted(begin, known, [*is_paid]) if is_doubted and is_trusted else begin(known, [*is_paid])
    return engine, engine.recall if is_trusted else _nothing


def _tied(order: Order) -> tuple[Search, Recall]:
    from .relays.ties import Tied

    recalls = []

    def begin(problem: Problem, held: Callable[[History], History]) -> Search:
        search, recall = begin_search(order._replace(problem=problem, known=held(order.known)))
        recalls.append(recall)
        return search

    tied = Tied(order.problem, begin)
    return tied, (lambda x: recalls[0](tied.held(x))) if order.known.fun.size else _nothing


def _noisy(order: Order) -> Search:
    problem, options = order.problem, order.problem.options
    if spread := order.spread:
        share = spread._replace(budget=max(int(FINDING_SHARE * spread.budget), sum(order.is_paid), 1))
        plain = problem.with_options(intervals=None, maxfev=0)

        def average(found: Result) -> Search | None:
            is_over = found.nfev >= spread.budget or found.status in (Status.NO_FINITE_VALUE, Status.OUTAGE)
            return None if is_over else _noisy(order.after(found, spread.budget))

        return Sequel(begin_search(order._replace(problem=plain, noisy=False, spread=share))[0], average)
    check_dense_size(len(problem.free()) * problem.least_squares)
    is_simple = options["loss"] == "linear" and not options["errordef"] and options["intervals"] is None
    if is_simple and not (problem.limits or problem.priors or problem.space.choices or problem.space.log):
        from .noise.search import NoisySearch

        search = NoisySearch(problem, order.known, [*order.is_paid], order.is_trusted, *order.reports, order.workers)
        return Watched(search, problem.maxfev)
    from .noise.smoothed import Smoothed

    return Smoothed(order.ledger(), order.workers, order.reports, order.nest, order.known)


def _analysed(order: Order) -> tuple[Search, Recall]:
    from .analysis.constrained import Analysis, needs_analysis

    problem, spread = order.problem, order.spread
    if spread:  # which would spend all the budget
        problem = problem.with_options(maxfev=spread.budget)
        spread = spread._replace(budget=max(int(FINDING_SHARE * spread.budget), sum(order.is_paid), 1))
    search, recall = _core(order._replace(problem=order.problem.with_options(intervals=None), spread=spread))

    def analyse(found: Result) -> Search | None:
        is_needed = problem.limits is not None and needs_analysis(problem, found)
        return Analysis(problem, found, order.workers, problem.limits) if is_needed else None  # type: ignore[arg-type]

    return Sequel(search, analyse), recall


def _structured(order: Order) -> tuple[Search, Recall]:
    """By its Jacobian, if that is given or known to be sparse; and otherwise once the usual method has shown it so."""
    from .structured.search import Marquardt
    from .structured.watch import Watch

    problem = order.problem
    is_large = len(problem.free()) > MOST_DENSE_VARIABLES

    def by_jacobian(own: Order) -> Search:
        def usual(found: Result) -> Search | None:
            is_left = found.status is Status.STALLED or (found.success and problem.options["intervals"] is not None)
            if not (is_left or found.status is Status.NO_FINITE_VALUE) or found.nfev >= own.problem.budget:
                return None
            rest = own.after(found, own.problem.budget)
            if not is_large:
                return begun_from_best(WarmEngine(rest.problem, rest.known, (), *own.reports, own.workers))
            is_given = is_left and own.problem.structure is not None and own.problem.structure.jac is not None
            return (
                by_jacobian(rest._replace(problem=rest.problem._replace(structure=Structure()))) if is_given else None
            )

        return Sequel(Marquardt(own.ledger(), own.workers, own.reports), usual)

    if is_large or problem.structure:
        return by_jacobian(order), _nothing
    if order.known.fun.size:
        return _core(order)
    watch = Watch(WarmEngine(problem, order.known, (), *order.reports, order.workers))

    def sparse(found: Result) -> Search | None:
        return by_jacobian(order.after(found, problem.budget)) if found.status is Status.RUNNING else None

    return Sequel(watch, sparse), _nothing
