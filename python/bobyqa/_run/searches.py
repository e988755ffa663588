"""Puts together the search that a plan asks for."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .known import WarmEngine, onto_bounds
from .relays.doubt import Doubted
from .relays.logarithms import Logarithmic, LogScale
from .relays.outage import Watched

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._report.history import History, Value
    from .._types import Array
    from .engine import Search
    from .plan import Plan

    #: Gives the value that is known at a point, once.
    Recall = Callable[[Array], Value | None]


def begin_search(
    plan: Plan, known: History, is_paid: list[bool], is_trusted: bool, reports: tuple[bool, bool]
) -> tuple[Search, Recall]:
    """`known` has the plan's known points, and then the stored rows, of which `is_paid` speaks."""
    problem = plan.problem
    if problem.log:
        scale = LogScale(problem)
        known.x[:] = onto_bounds(known.x, problem)
        searched = plan._replace(problem=scale.problem(problem), spread=plan.spread and scale.spread(plan.spread))
        search, recall = begin_search(searched, scale.known(known), is_paid, is_trusted, reports)
        return Logarithmic(search, scale), lambda x: recall(scale.to_search(x))
    if plan.noisy:
        from .noise.search import NoisySearch

        return Watched(NoisySearch(problem, known, is_paid, is_trusted, *reports, plan.workers), plan.budget), _nothing
    if plan.spread:
        from .spread.search import SpreadSearch

        spread = SpreadSearch(problem, plan.spread, known, is_paid, is_trusted, *reports)
        return Watched(spread, plan.budget), spread.gate.recall if is_trusted else _nothing

    def begin(known: History, is_paid: list[bool]) -> WarmEngine:
        return WarmEngine(problem, known, is_paid, *reports, plan.workers)

    engine = Doubted(begin, known, is_paid) if plan.known.fun.size and is_trusted else begin(known, is_paid)
    return engine, engine.recall if is_trusted else _nothing


def _nothing(x: Array) -> None:
    return None
