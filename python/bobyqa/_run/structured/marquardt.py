"""Levenberg and Marquardt's method, for a fit whose Jacobian is cheap. It serves only while the Jacobian's predictions
hold. On any doubt it stalls, and the usual method goes on from its best point."""

from __future__ import annotations

from math import inf, isfinite, nan
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._extension import core
from ..._input.problem import MOST_DENSE_VARIABLES, check_dense_size
from ..._input.structure import Entries, Structure, check_rows
from ..._report.history import Value, values_of
from ..._report.result import Result
from ..._report.status import Status
from ..script import Script
from ..weights import Scatter, Weights
from .blocks import LEAST_BLOCK_DAMPING, Blocks, Factors
from .covariance import FinalJacobian
from .jacobians import HOLDS, Gauge, Given, Jacobian, in_free_columns
from .pattern import MOST_NUMBERS, Pattern
from .verification import blame_column, holds_where_weakest

if TYPE_CHECKING:
    from ..._types import Array, Mask
    from ..ledger import Ledger
    from ..plan import Plan
    from ..script import Steps
    from ..search import Begin

#: The steps of the differences, as shares of the variables. Only a fit that is too large for the usual method goes
#: past the first.
LADDER = (1.5e-8, 1e-5, 1e-3, 1e-12)

FIRST_DAMPING, MOST_DAMPING, MOST_ITERATIONS, MOST_FINDINGS = 1e-4, 1e16, 200, 2

#: For a measured Jacobian and a given one.
LEAST_DAMPING = 1e-11, 1e-22

#: Where no step gains, a promise below this share of the rise at one standard error is put down to rounding.
ROUNDED_GAIN = 1e-3

#: So many steps in a row that fail have the Jacobian checked.
SUSPICIOUS = 3

#: A variable is weak if its relative effect is below the first share. Below the second, rounding hides whether it is
#: linear, and the usual method must find its scale.
WEAK_EFFECT, ROUNDED_EFFECT = 0.02, 1e-9

#: At this share of its first value, the cost may only be following an amplitude that started far too large.
VANISHED_COST = 1e-16

#: A step that leaves this share of the cost may have shrunk an amplitude, and with it the columns of its shape. Their
#: earlier lengths would then damp every step.
SUDDEN_FALL = 1e-5

#: Residuals beyond this size, or its reciprocal, are left to the usual method, which rescales them.
MOST_SIZE = 1e60


class Marquardt(Script):
    def __init__(self, plan: Plan, ledger: Ledger, begin: Begin) -> None:
        super().__init__(plan, ledger, begin)
        self._gauge, self._told = Gauge(self), self.problem.structure or Structure()
        self._given = None if self._told.jac is None else Given(self._told.jac, self._gauge.free, self)
        self._is_alone = self._gauge.free.size > MOST_DENSE_VARIABLES
        self._least_damping, self._rung = LEAST_DAMPING[self._given is not None], 0
        #: The latest point that a step has led to.
        self._x, self._value = np.array(self.problem.x0), Value(nan)
        self._jacobian: Jacobian | None = None
        self._pattern: Pattern | None = None
        self._blocks: Blocks | None = None
        self._errors: dict[str, Any] = {}
        #: For each column of a given Jacobian, the share by which it could be off, as far as the steps have shown.
        self._doubts: Array = np.empty(0)
        #: Whether it has stalled decades from the start, after a wrong amplitude or along a valley with no end.
        #: The usual method must then begin at the start, since it knows both only by the way from there.
        self.has_lost_scale = False

    def steps(self) -> Steps[Result]:
        self.status = yield from self._fit()
        self.has_lost_scale |= self.status is Status.STALLED and bool(self._gauge.have_grown(self._x).any())
        return self.result()

    def _start(self) -> Steps[None]:
        """At the best known point, if there is one."""
        known = self.plan.known
        if (is_finite := np.isfinite(known.fun)).any():
            best = int(np.where(is_finite, known.fun, inf).argmin())
            self._x, self._value = (
                known.x[best].copy(),
                values_of(known)[best] if self.plan.has_best_value else Value(nan),
            )
        if self._value.residuals is None:
            (self._value,) = yield from self.evaluate([self._x])

    def _fit(self) -> Steps[Status]:
        yield from self._start()
        if self._value.residuals is None or not isfinite(self._value.fun):
            return Status.NO_FINITE_VALUE
        if (
            size := np.abs(self._value.residuals).max(initial=0, where=np.isfinite(self._value.residuals))
        ) and not 1 / MOST_SIZE < size < MOST_SIZE:
            self.ledger.remark_on_unused(
                self._told, f"the residuals are as {'large' if size > 1 else 'small'} as {size:.0e}"
            )
            return Status.STALLED
        if self._given is not None:
            return Status.CONVERGED if (yield from self._descend()) else Status.STALLED
        if (told := self._told.sparsity) is not None:
            check_rows("jac_sparsity", told, self._value.residuals.size, self.problem.options.get("priors", 0))
            rows, columns, _, shape, _ = in_free_columns(told, self._gauge.free)
            self._pattern = Pattern(rows, columns, shape)
            if (yield from self._descend()):
                return Status.CONVERGED
        # An entry may have been zero by accident, or left out. So the pattern is looked for again, further on.
        for _ in range(MOST_FINDINGS if told is None or self._is_alone else 0):
            before = self._value
            if more := (yield from self._gauge.find_pattern(self._x, before.residuals)):  # type: ignore[arg-type]
                self._pattern = self._pattern.joined(more.rows, more.columns) if self._pattern else more
            if self._is_alone and not self._fits(self._pattern):
                check_dense_size(self._gauge.free.size)
            if (yield from self._descend()):
                return Status.CONVERGED
            if self.has_lost_scale or not self._value.fun < 0.9 * before.fun:
                break
        for self._rung in range(1, len(LADDER) * self._is_alone):  # noqa: B020
            if (yield from self._descend()):
                return Status.CONVERGED
        return Status.STALLED

    def _fits(self, pattern: Pattern | None) -> bool:
        """Whether it is sparse enough to pay, and to be held."""
        return pattern is not None and pattern.blocks[1] <= MOST_NUMBERS and pattern.groups.max() < pattern.n / 3

    def _differentiate(self, x: Array, residuals: Array) -> Steps[Jacobian | None]:
        if self._given is not None:
            return self._given.at(x, residuals)
        if self._pattern is None or not self._fits(self._pattern):
            return None
        return (yield from self._gauge.measure(x, residuals, self._pattern, LADDER[self._rung] * self._gauge.sizes(x)))

    def _descend(self, may_be_weak: bool = True) -> Steps[bool]:
        """True if it ends at a minimum, on a Jacobian that has been confirmed."""
        gauge, n, first_cost = self._gauge, self._gauge.free.size, self._value.fun
        damping, lengths, self._doubts = FIRST_DAMPING, np.zeros(n), np.full(n, inf)
        for iteration in range(MOST_ITERATIONS):
            x, cost = self._x, self._value.fun
            r: Any = self._value.residuals
            jacobian = yield from self._differentiate(x, r)
            while not iteration and jacobian and gauge.learn_scales(x, r, jacobian) and self._given is None:
                jacobian = yield from self._differentiate(x, r)
            if jacobian is None or jacobian.pattern.blocks[1] > MOST_NUMBERS:
                return False
            if jacobian.pattern.blocks[0].max() >= 0:
                self._least_damping = LEAST_BLOCK_DAMPING
            if not iteration and may_be_weak:
                effects = gauge.relative_effects(x, r, jacobian)
                is_weak = (effects > 0) & (effects < WEAK_EFFECT)
                if is_weak.any() and (yield from self._fit_linear_variables(jacobian, is_weak)):
                    return (yield from self._descend(may_be_weak=False))
                if np.sum(is_weak & (effects < ROUNDED_EFFECT)) > 1 and not self._is_alone:
                    return False
            if cost < VANISHED_COST * first_cost and not self._is_alone:
                self.has_lost_scale = gauge.has_shrunk(x, r, jacobian) or gauge.has_fallen_by_decades(x)
                if self.has_lost_scale:
                    return False
            self._jacobian, weights, is_checked = jacobian, Weights(r, self.problem.options), False
            self.ledger.has_followed_jacobian = True
            if not iteration and self._given is None and not (is_checked := (yield from self._holds(x, r, jacobian))):
                return False
            lengths, scatter = np.maximum(lengths / 2, jacobian.lengths()), weights.scatter(n, cost)
            for failures in range(99):
                step, gain = self._step(x, weights, lengths, damping)
                may_be_last = not failures and _leaves_little(gain, gain, scatter)
                if may_be_last:
                    lengths = jacobian.lengths()  # the earlier ones may be decades longer, and still damp the step
                    step, gain = self._step(x, weights, lengths, damping := self._least_damping)
                if np.all(abs(step) <= 1e-14 * gauge.sizes(x)) or damping > MOST_DAMPING:
                    is_minimum = self._is_rounding(x, weights, lengths, scatter)
                    return (yield from self._end(x, r, is_checked, is_minimum))
                (trial,) = yield from self.evaluate([point := gauge.moved(x, step)])
                if trial.residuals is not None and not np.array_equal(np.isfinite(trial.residuals), np.isfinite(r)):
                    return False  # what looked like a gap in the data was the model's failure
                if trial.residuals is not None and self._given is not None:
                    predicted = jacobian.pattern.times(jacobian.values, step)
                    miss = np.linalg.norm(np.nan_to_num(trial.residuals - r) - predicted)
                    self._doubts = np.fmin(self._doubts, miss / (abs(step) * jacobian.lengths()))
                made = cost - trial.fun if isfinite(trial.fun) else 0.0
                if made > 0:
                    self._x, self._value = point, trial
                yield from self.report(float(abs(step).max()))
                if may_be_last and _leaves_little(gain, made, scatter) and np.all(abs(step) <= self._accuracy()):
                    return (yield from self._end(x, r, is_checked, True))
                if made > 0:
                    break
                is_suspect = failures >= SUSPICIOUS - 1 and not is_checked
                if is_suspect and not (is_checked := (yield from self._holds(x, r, jacobian))):
                    return False
                length = float(np.linalg.norm(step * lengths)) * (0.25 if trial.fun < 3 * cost else 0.1)
                damping = self._damping_for(length, x, weights, lengths, damping) if gain > 1e-13 * cost else inf
            if self._value.fun < SUDDEN_FALL * cost:
                lengths = np.zeros(n)
            ratio = made / max(gain, 1e-300)
            factor = 0.03 if ratio > 0.9 else 0.3 if ratio > 0.5 else 1 if ratio > 0.25 else 4
            damping = max(damping * factor, self._least_damping)
        return False

    def _damping_for(self, wanted: float, x: Array, weights: Weights, lengths: Array, damping: float) -> float:
        """Enough for a step of about that length, whose reciprocal is nearly linear in it."""
        earlier = None
        for _ in range(8):
            excess = float(np.linalg.norm(self._step(x, weights, lengths, damping)[0] * lengths)) / wanted
            if not excess > 1.3 or damping > MOST_DAMPING:
                break
            more = max(damping * excess, 1e-8)
            if earlier is not None and earlier[1] > 1.001 * excess:
                more = max(more, damping + (damping - earlier[0]) * (excess - 1) * earlier[1] / (earlier[1] - excess))
            elif earlier is not None:
                more *= 100
            earlier, damping = (damping, excess), more
        return damping

    def _accuracy(self) -> Array:
        wanted = np.take(self.problem.rhoend, self._gauge.free)
        return np.where(wanted > 0, wanted, inf)

    def _is_rounding(self, x: Array, weights: Weights, lengths: Array, scatter: Scatter) -> bool:
        """When no step gains: whether what the Jacobian promises is lost in rounding, or is too little to matter."""
        step, gain = self._step(x, weights, lengths, self._least_damping)
        enough = max(scatter.tolerance, ROUNDED_GAIN * scatter.variance / 2) * (10 * step.size if self._rung else 1)
        return gain <= enough or bool(np.all(abs(step) <= 1e-10 * self._gauge.sizes(x)))

    def _blocks_of(self, pattern: Pattern) -> Blocks:
        if self._blocks is None or self._blocks.pattern is not pattern:
            self._blocks = Blocks(pattern)
        return self._blocks

    def _factorise(self, pattern: Pattern, values: Array, residuals: Array, damping: float) -> Factors:
        self.check_time()
        return self._blocks_of(pattern).factorise(values, residuals, min(damping, MOST_DAMPING), None, self.check_time)

    def _step(self, x: Array, weights: Weights, lengths: Array, damping: float) -> tuple[Array, float]:
        """Within the bounds; and the gain that it promises. A variable that it would carry out stays on its bound."""
        (pattern, values), gauge = self._jacobian, self._gauge  # type: ignore[misc]
        slopes, own = weights.slopes, x[gauge.free]
        roots = np.sqrt(weights.step_curvatures)
        gradient = pattern.sums(values * slopes.take(pattern.rows))
        weighted = values if np.ptp(roots) == 0 else values * (roots / roots.max()).take(pattern.rows)
        is_held = ((own <= gauge.lower) & (gradient > 0)) | ((own >= gauge.upper) & (gradient < 0)) | (lengths == 0)
        step, pulls = np.zeros(own.size), np.where(roots > 0, slopes / roots, 0)
        for _ in range(3):
            stretch = np.where(is_held, 0, 1 / lengths / roots.max())
            scaled, fixed = weighted * pattern.spread(stretch * roots.max()), np.where(is_held, step, 0)
            left = pulls + roots * pattern.times(values, fixed) if fixed.any() else pulls
            wanted = fixed + stretch * self._factorise(pattern, scaled, left, damping).step
            step = (gauge.moved(x, wanted) - x)[gauge.free]
            if not (is_cut := ~is_held & (abs(step - wanted) > 1e-6 * abs(wanted) + 1e-15 * abs(own))).any():
                break
            is_held |= is_cut
        change = pattern.times(values, step)
        gain = float(-slopes @ change - np.sum((roots * change) ** 2) / 2)
        return step, gain if gain >= 0 else inf

    def _holds(self, x: Array, residuals: Array, jacobian: Jacobian) -> Steps[bool]:
        if (yield from self._gauge.predicts(x, residuals, jacobian, 10 * LADDER[self._rung])):
            return True
        if self._given is not None:
            yield from blame_column(self._gauge, x, residuals, jacobian)
        return False

    def _weakest_direction(self, x: Array, jacobian: Jacobian) -> Array:
        """By one step of inverse iteration from a random vector. A variable on its bound stays there."""
        (pattern, values), gauge, lengths = jacobian, self._gauge, jacobian.lengths()
        own = x[gauge.free]
        stretch = np.where((lengths > 0) & (gauge.lower < own) & (own < gauge.upper), 1 / lengths, 0)
        factors = self._factorise(pattern, values * pattern.spread(stretch), np.zeros(pattern.m), self._least_damping)
        signs = gauge.generator.choice([-1, 1], own.size)
        return stretch * factors.solve(signs * gauge.generator.uniform(0.5, 1, own.size) * (stretch > 0))

    def _fit_linear_variables(self, jacobian: Jacobian, is_weak: Mask) -> Steps[bool]:
        """A step in all the variables would throw the shape of a model far away while its amplitude is near zero. So
        the linear variables are then fitted first. True if that has moved the point."""
        x, gauge = self._x, self._gauge
        r: Any = self._value.residuals
        is_tried = is_weak | (abs(x[gauge.free]) < WEAK_EFFECT * gauge.sizes(x))
        if (
            is_tried.sum() < 2
            or (linear := (yield from gauge.linear_columns(x, r, jacobian.pattern, is_tried))) is None
        ):
            return False
        self._jacobian = linear
        step = self._step(x, Weights(r, self.problem.options), linear.lengths(), FIRST_DAMPING)[0]
        (trial,) = yield from self.evaluate([point := self._gauge.moved(x, step)])
        if trial.residuals is None or not trial.fun < self._value.fun:
            return False
        self._x, self._value = point, trial
        return True

    def _end(self, x: Array, residuals: Array, is_checked: bool, is_minimum: bool) -> Steps[bool]:
        """The Jacobian is that at x, which the last step may have left. A variable that it does not determine, or
        that has ended many decades below its start, is left to the usual method, where that can take over."""
        jacobian: Any = self._jacobian
        doubt = float(self._doubts.max())
        if not (is_checked or doubt < HOLDS or (yield from self._holds(x, residuals, jacobian))) or not is_minimum:
            return False
        self.check_time()
        errors = self._final(jacobian).errors(Weights(self._value.residuals, self.problem.options))  # type: ignore[arg-type]
        self.has_lost_scale = not self._is_alone and self._gauge.has_run_off(x, errors["stderr"])
        is_unresolved = np.isinf(errors["stderr"]).any() or self._gauge.has_shrunk(x, residuals, jacobian)
        if self.has_lost_scale or (is_unresolved and not self._is_alone):
            return False
        if self._given is not None and x.size > 1:
            direction = self._weakest_direction(x, jacobian)
            if not (yield from holds_where_weakest(self._gauge, x, residuals, jacobian, direction, doubt)):
                return False
        self._errors = errors
        return True

    def _final(self, jacobian: Jacobian) -> FinalJacobian:
        is_sparse = (
            self._given.is_sparse if self._given else bool(self._told.sparsity and self._told.sparsity.is_sparse)
        )
        (pattern, values), is_given, free = jacobian, self._given is not None, self._gauge.free
        return FinalJacobian(pattern, values, free, self._x.size, is_given, is_sparse, self._blocks_of(pattern))

    def so_far(self) -> Result:
        return self.result_at(self._x, self._value)

    def result(self) -> Result:
        result, free = self.summary(), self._gauge.free
        if self.found is not None or self._jacobian is None:
            return result
        pattern, values = self._jacobian
        result.jac[free] = pattern.sums(values * Weights(result.residuals, self.problem.options).slopes[pattern.rows])
        result["jacobian"] = final = self._final(self._jacobian)
        if self._errors:
            del result["covariance"]
            result.update(self._errors)
        if self._errors and self._given is None:
            shape = pattern.m, result.x.size
            result["sparsity"] = Entries(pattern.rows, free[pattern.columns], 1 + 0 * values, shape, final.is_sparse)
        return result


def _leaves_little(predicted: float, gain: float, scatter: Scatter) -> bool:
    return predicted == 0 or (predicted < inf and bool(core.is_last_step(predicted, gain, scatter.tolerance)))
