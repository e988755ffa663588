"""Errors and intervals at a minimum that constraints hold.

The errors are those of a run along the tangent to the active constraints: of the residuals, or of the Lagrangian. An
interval ends at the furthest value of its variable that keeps to all the constraints, within the rise allowed."""

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING

import numpy as np

from ..._extension import core
from ..._input.constraints import Block, Limits
from ..._input.options import DEFAULTS, NOT_INHERITED
from ..._input.problem import Problem
from ..._report.history import Value
from ..._report.result import Result
from ..._report.status import Status
from ..plan import FINE_SCALE, Plan, value_in
from ..restated import Restated, Restatement
from ..script import Script
from ..search import CoreSearch
from ..tangent import Tangent
from ..weights import Weights, unit_rise

if TYPE_CHECKING:
    from collections.abc import Callable

    from ..._types import Array, Mask
    from ..ledger import Ledger
    from ..script import Steps
    from ..search import Begin

#: The rise over a step that measures slopes, as a share of that at one standard error; and the tries to find one.
PROBE_RISE, MOST_TRIES = 0.1, 6

#: The least of that rise, as a multiple of the roughness.
CLEAR_OF_ROUGHNESS = 10

#: In standard errors: how far the run along the tangent may end from x, and the accuracy of an interval's end.
FURTHEST, END_ACCURACY = 1.0, 1e-3


def needs_own_errors(problem: Problem, found: Result) -> bool:
    if found.status is not Status.CONVERGED or not problem.has_errors or problem.options["loss"] in ("l1", "max"):
        return False
    return problem.options["intervals"] is not None or bool(_active(found).any())


def _active(found: Result) -> Mask:
    lower, upper = np.reshape([*found.limits.values()], (-1, 2)).T
    return (np.nan_to_num(found.multipliers) != 0) | (lower == upper)  # type: ignore[no-any-return]


class _Derived(Restatement):
    def __init__(self, point: Callable[[Array], Array | None], value: Callable[[Array, Value], Value]) -> None:
        self.point, self.value = point, value  # type: ignore[method-assign, assignment]


class ConstrainedErrors(Script):
    def __init__(self, plan: Plan, ledger: Ledger, begin: Begin, found: Result) -> None:
        super().__init__(plan, ledger, begin)
        problem, limits = plan.problem, plan.problem.limits or Limits([])
        self._found, self._limits, self._best = Result(found, nit=0), limits, value_in(found, problem)
        self._found.pop("intervals", None)
        self._covariance, self._ends = found.covariance, np.full((found.x.size, 2), np.nan)
        #: The tangent and a fit's Jacobian along it, from which its errors can be worked out under other weights.
        self._along: dict[str, tuple[Tangent, Array]] = {}
        self._order = [place for _, _, place in limits.places(found.sizes)]
        self._scales = np.maximum(abs(found.x), np.abs(problem.x0))
        self._scales[self._scales == 0] = 1
        self._scales = np.fmin(self._scales, found.get("steps", inf) / FINE_SCALE)
        # The multipliers of the nonlinear constraints, in the order of a value's outputs.
        self._prices = np.nan_to_num(found.multipliers)[np.argsort(self._order)][: sum(found.sizes)]

    def _run(self, problem: Problem, derived: _Derived, first: Value | None = None) -> Steps[Result]:
        """`first` is the value at its start, if that is known."""
        plan, x0 = Plan.of(problem, workers=self.plan.workers), np.array(problem.x0)
        run = CoreSearch(plan if first is None else plan.starting_from(x0, first), self.ledger)
        return (yield from self.follow(Restated(run, derived), is_aside=True))

    def steps(self) -> Steps[Result]:
        found, n = self._found, self._found.x.size
        is_moving = (found.active_mask == 0) | ((abs(found.active_mask) == 1) & self.problem.least_squares)
        is_active, count = _active(found)[np.argsort(self._order)], sum(found.sizes)
        tangent, is_on_bound = Tangent.of(np.flatnonzero(is_moving), n), found.active_mask != 0
        rows = self._limits.linear_rows(n)[0][is_active[count:]]
        tangent = tangent.holding(rows @ tangent.basis, self._scales, is_on_bound)
        steps = np.where(np.isfinite(found.stderr) & (found.stderr > 0), found.stderr, self._scales / 100)
        if is_active.any():
            steps[tangent.leaders], slopes = yield from self._measure(tangent)
            if np.isfinite(slopes[is_active[:count]]).all():
                tangent = tangent.holding(slopes[is_active[:count]], steps, is_on_bound)
                self._covariance = yield from self._errors_along(tangent, steps)
                self._covariance[~is_moving] = self._covariance[:, ~is_moving] = np.nan
        levels, (rise, freedom) = (
            self.problem.options["intervals"] or (),
            unit_rise(self.problem, found, tangent.leaders.size),
        )
        for i in (i for i, level in enumerate(levels) if level and abs(found.active_mask[i]) <= 1 and rise > 0):
            for end, side in enumerate((-1, 1)):
                self._ends[i, end] = yield from self._furthest(i, side, core.quantile(levels[i], freedom), rise, steps)
        return self.so_far()

    def _lagrangian(self, value: Value) -> float:
        own, best = value.outputs, self._best.outputs
        return value.fun - (0 if own is None or best is None else float(self._prices @ (own - best)))

    def _within(self, x: Array) -> Array | None:
        return x if self.problem.allows(x) else None

    def _measure(self, tangent: Tangent) -> Steps[tuple[Array, Array]]:
        """A step for each leader that is a fraction of its error; and the slopes of the nonlinear constraints."""
        x, scales = self._found.x, self._scales[tangent.leaders]
        rise = unit_rise(self.problem, self._found, scales.size)[0]
        rise = max(rise, CLEAR_OF_ROUGHNESS * self._found.roughness / PROBE_RISE)
        steps, slopes = scales / 1000, np.full((self._prices.size, scales.size), np.nan)
        left = list(range(scales.size))
        for _ in range(MOST_TRIES):
            sides = {k: self._sides(steps[k] * tangent.basis[:, k]) for k in left}
            points = (x + side * steps[k] * tangent.basis[:, k] for k in left for side in sides[k])
            values = iter((yield from self.evaluate(points)))
            for k, pair in sides.items():
                own = [next(values) for _ in pair]
                factor = 0.01
                if pair and all(np.isfinite(value.fun) for value in own):
                    slopes[:, k], bend = self._differences(pair, own)
                    slopes[:, k] /= steps[k]
                    factor = float(
                        np.clip(np.nan_to_num(np.sqrt(np.divide(PROBE_RISE * rise, bend)), nan=1), 1e-4, 100)
                    )
                step = float(np.clip(steps[k] * factor, 1e-11 * scales[k], scales[k] / 20))
                if 0.2 < step / steps[k] < 5:
                    left.remove(k)
                steps[k] = step
        return steps / PROBE_RISE**0.5, slopes

    def _sides(self, step: Array) -> tuple[float, ...]:
        """Two multiples of it that the bounds allow, if there are any."""
        pairs = (-1.0, 1.0), (0.5, 1.0), (-0.5, -1.0)
        return next(
            (pair for pair in pairs if all(self.problem.allows(self._found.x + side * step) for side in pair)), ()
        )

    def _differences(self, sides: tuple[float, ...], values: list[Value]) -> tuple[Array, float]:
        """Over a step: the change in the outputs to first order, and in the cost to second."""
        (a, b), best = sides, self._best

        def parts(value: Value) -> Array:
            return np.append(self._lagrangian(value), () if value.outputs is None else value.outputs)

        first, second = ((parts(value) - parts(best)) / side for side, value in zip(sides, values, strict=True))
        bend = abs(second[0] - first[0]) / abs(b - a)
        if best.residuals is not None and values[1].residuals is not None:
            secants = Weights(best.residuals, self.problem.options).secants
            bend = float(np.nansum(secants * (values[1].residuals - best.residuals) ** 2)) / 2
        return ((b * first - a * second) / (b - a))[1:], bend

    def _errors_along(self, tangent: Tangent, steps: Array) -> Steps[Array]:
        x, (leaders, basis), problem = self._found.x, tangent, self.problem
        if not leaders.size:
            return np.zeros((x.size, x.size))
        vectors = (np.take(each, leaders).tolist() for each in (x, problem.lower, problem.upper, steps / 3, 0 * x))
        along = Problem(*vectors, problem.options | NOT_INHERITED | {"intervals": None}, problem.least_squares)  # type: ignore[call-arg]

        def recast(_: Array, value: Value) -> Value:
            return Value(value.fun if problem.least_squares else self._lagrangian(value), value.residuals)

        def point(y: Array) -> Array | None:
            moved = x + basis @ (y - x[leaders])
            moved[leaders] = y
            return self._within(moved)

        found = yield from self._run(along, _Derived(point, recast), recast(x, self._best))
        self._along = {"along": (tangent, found.jacobian)} if problem.least_squares else {}
        has_strayed = np.any(abs(found.x - x[leaders]) > FURTHEST * found.stderr + steps[leaders])
        return tangent.spread(found.covariance, found.stderr + (np.nan if has_strayed else 0))

    def _furthest(self, i: int, side: int, quantile: float, rise: float, steps: Array) -> Steps[float]:
        x, problem = self._found.x, self.problem
        bound, stderr = (problem.lower if side < 0 else problem.upper)[i], np.sqrt(self._covariance.diagonal())
        if x[i] == bound:
            return bound
        is_known = np.isfinite(stderr) & (stderr > 0)
        lengths = np.where(is_known, stderr, steps)
        guess = np.nan_to_num(self._covariance[i] / stderr[i], posinf=0, neginf=0) if is_known[i] else 0
        start = np.clip(x + side * quantile * guess, problem.lower, problem.upper)
        outputs = Limits([Block("outputs", [-inf], [1.0]), *self._limits.blocks])
        options = DEFAULTS | {"ctol": problem.options["ctol"]}
        inner = problem.held_at(np.where(abs(self._found.active_mask) <= 1, start, x), abs(self._found.active_mask) > 1)
        inner = inner._replace(
            rhobeg=(lengths / 3).tolist(),
            rhoend=(END_ACCURACY * lengths).tolist(),
            options=options,
            least_squares=False,
            limits=outputs,
            structure=None,
            space=problem.space._replace(choices={}, log=()),
        )

        def recast(point: Array, value: Value) -> Value:
            risen = (value.fun - self._best.fun) / (rise * quantile**2)
            own = () if value.outputs is None else value.outputs
            return Value(-side * (point[i] - x[i]) / lengths[i], None, np.r_[risen, own], (1, *self._found.sizes))

        found = yield from self._run(inner, _Derived(lambda point: point, recast))
        return float(found.x[i]) if found.success else side * inf if found.status is Status.DIVERGED else np.nan

    def so_far(self) -> Result:
        result = Result(self._found, covariance=self._covariance, stderr=np.sqrt(abs(self._covariance.diagonal())))
        if (levels := self.problem.options["intervals"]) is not None:
            result.update(intervals=self._ends, levels=np.array(levels))
        return Result(result, **self._along)
