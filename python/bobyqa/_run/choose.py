"""The one place where the search for a plan is chosen."""

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING

from .._input.problem import FEWEST_FOR_A_PATTERN, MOST_DENSE_VARIABLES
from .._report.history import gathered
from .engine import Engine
from .ledger import Ledger
from .search import CoreSearch

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from .plan import Plan
    from .run import Run
    from .search import Begin, Search


def choose_search(plan: Plan) -> Callable[[Plan, Ledger, Begin], Search]:
    """The outermost search. It deals with one setting, and begins other searches for the plan without that setting.

    Noise comes before a loss function, since the raw residuals are the smooth ones. Each search is imported only when
    it is chosen, to keep a plain call quick."""
    problem = plan.problem
    if problem.priors:
        from .restate.priors import PriorSearch

        return PriorSearch
    if problem.nonlinear_bounds:
        from .restate.tie_bounds import TieBoundSearch

        return TieBoundSearch
    if problem.space.ties:
        from .restate.ties import TiedSearch

        return TiedSearch
    if plan.noisy:
        from .noise.search import NoisySearch

        return NoisySearch
    if callable(problem.options["loss"]):
        from .restate.loss import LossFunctionSearch

        return LossFunctionSearch
    if plan.spread:
        from .spread.search import SpreadSearch

        return SpreadSearch
    if problem.limits and (problem.has_errors or plan.tries_without_limits):
        from .constrained.search import ConstrainedSearch

        return ConstrainedSearch
    if problem.least_squares and not plan.is_dense and not problem.why_no_jacobian():
        n_free = len(problem.free())
        if (problem.structure and n_free) or n_free > MOST_DENSE_VARIABLES:
            from .structured.search import JacobianSearch

            return JacobianSearch
        if n_free >= FEWEST_FOR_A_PATTERN and not problem.options["npt"]:
            from .structured.watch import SparsitySearch

            return SparsitySearch
    return CoreSearch


def begin_search(plan: Plan, ledger: Ledger) -> Search:
    return choose_search(plan)(plan, ledger, begin_search)


def is_one_run(plan: Plan) -> bool:
    """Whether the core needs no help, so that its own ledger can serve the call."""
    return choose_search(plan) is CoreSearch and not plan.problem.structure


def begin_run(plan: Plan, is_paid: Sequence[bool] = (), is_trusted: bool = True, replays: bool = False) -> Run:
    """The whole call. `is_paid` and `is_trusted` speak of the known points, as in `Ledger.adopt`."""
    problem = plan.problem
    if is_one_run(plan):
        ledger: Ledger = Engine.of(
            problem.with_options(maxtime=inf) if replays else problem, *plan.reports, plan.workers
        )
    else:  # under noise a single value that reaches the target proves nothing
        limits = {"maxfev": plan.limit} | ({"ftarget": -inf} if plan.noisy else {})
        ledger = Ledger.open(problem.with_options(**limits), plan.noisy)
    ledger.deadline, ledger.replays = plan.began + problem.options["maxtime"], replays
    ledger.adopt(plan.known, is_paid, is_trusted)
    if isinstance(ledger, Engine):
        return ledger
    from .run import Supervisor

    known = gathered([row.x for row in ledger.usable], [row.value for row in ledger.usable], ledger.n)
    return Supervisor(plan, ledger, begin_search(plan._replace(known=known), ledger))
