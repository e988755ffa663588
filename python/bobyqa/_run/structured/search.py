"""Levenberg and Marquardt's method, for a fit whose Jacobian is cheap. It serves only while the Jacobian's predictions
hold. On any doubt it stalls, and the usual method goes on from its best point."""

from __future__ import annotations

from math import inf, isfinite
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._input.checks import warn
from ..._input.problem import MOST_DENSE_VARIABLES, check_dense_size
from ..._input.structure import Structure
from ..._report.result import FIXED, Result
from ..._report.status import Status
from ..script import Script
from ..weighing import Weights, sandwich, weigh
from .blocks import LEAST_BLOCK_DAMPING, Blocks, Factors
from .jacobians import HOLDS, Gauge, Given, Jacobian, in_free_columns
from .pattern import MOST_NUMBERS, Pattern

if TYPE_CHECKING:
    from ..._report.history import Value
    from ..._types import Array
    from ..ledger import Ledger
    from ..script import Steps

#: The steps of the differences, as shares of the variables. Only a fit that is too large for the usual method goes
#: past the first.
LADDER = (1.5e-8, 1e-5, 1e-3, 1e-12)

FIRST_DAMPING, MOST_DAMPING, MOST_ITERATIONS, MOST_FINDINGS = 1e-4, 1e16, 200, 2

#: For a measured Jacobian and a given one. A variance within a thousandth of the limit that this sets is in doubt.
LEAST_DAMPING = 1e-11, 1e-22

#: The last step gains less than this share of the rise at one standard error.
LAST_GAIN = 1e-4

#: So many steps in a row that fail have the Jacobian checked.
SUSPICIOUS = 3

#: Up to this size the covariance is formed at once.
MOST_FOR_COVARIANCE = 300


class Covariance:
    """It is formed when it is called."""

    def __init__(self, factors: Factors, stretch: Array, stderr: Array, free: Any) -> None:
        self.factors, self.stretch, self.stderr, self.free = factors, stretch, stderr, free

    def __call__(self) -> Array:
        covariance = self.factors.inverse()
        covariance *= self.stretch
        covariance *= self.stretch[:, None]
        if self.free.size < self.stderr.size:
            part, covariance = covariance, np.full((self.stderr.size,) * 2, np.nan)
            covariance[np.ix_(self.free, self.free)] = part
        lost = np.flatnonzero(np.isinf(self.stderr))
        covariance[lost] = covariance[:, lost] = np.nan
        covariance[lost, lost] = inf
        return covariance


class Marquardt(Script):
    def __init__(self, ledger: Ledger, workers: int, reports: tuple[bool, bool]) -> None:
        super().__init__(ledger, workers, reports)
        self._gauge, self._told = Gauge(self), self.problem.structure or Structure()
        self._given = None if self._told.jac is None else Given(self._told.jac, self._gauge.free)
        self._is_alone = self._gauge.free.size > MOST_DENSE_VARIABLES
        self._least_damping, self._rung, self._remark = LEAST_DAMPING[self._given is not None], 0, ""
        self._jacobian: Jacobian | None = None
        self._pattern: Pattern | None = None
        self._blocks: Blocks | None = None
        self._errors: dict[str, Any] = {}

    def steps(self) -> Steps[Status]:
        (value,) = yield from self.evaluate([x := self.ledger.x])
        if value.residuals is None or not isfinite(value.fun):
            return Status.NO_FINITE_VALUE
        if self._given is not None:
            return Status.CONVERGED if (yield from self._descend(x, value)) else Status.STALLED
        if (told := self._told.sparsity) is not None:
            rows, columns, _, shape = in_free_columns("jac_sparsity", told, self._gauge.free, value.residuals.size)
            self._pattern = Pattern(rows, columns, shape)
            if (yield from self._descend(x, value)):
                return Status.CONVERGED
        # An entry may have been zero by accident, or left out. So the pattern is looked for again, further on.
        for _ in range(MOST_FINDINGS if told is None or self._is_alone else 0):
            x, value = self.ledger.x, self.ledger.value
            if more := (yield from self._gauge.find_pattern(x, value.residuals)):  # type: ignore[arg-type]
                self._pattern = self._pattern.joined(more.rows, more.columns) if self._pattern else more
            if self._is_alone and not self._fits(self._pattern):
                check_dense_size(self._gauge.free.size)
            if (yield from self._descend(x, value)):
                return Status.CONVERGED
            if not self.ledger.value.fun < 0.9 * value.fun:
                break
        for self._rung in range(1, len(LADDER) * self._is_alone):  # noqa: B020
            if (yield from self._descend(self.ledger.x, self.ledger.value)):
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

    def _descend(self, x: Array, value: Value) -> Steps[bool]:
        """True if it ends at a minimum, on a Jacobian that has been confirmed."""
        gauge, options = self._gauge, self.problem.options
        damping, lengths, is_confirmed = FIRST_DAMPING, np.zeros(gauge.free.size), np.zeros(gauge.free.size, bool)
        for iteration in range(MOST_ITERATIONS):
            r: Any = value.residuals
            jacobian = yield from self._differentiate(x, r)
            if jacobian is None or jacobian.pattern.blocks[1] > MOST_NUMBERS:
                return False
            if jacobian.pattern.blocks[0].max() >= 0:
                self._least_damping = LEAST_BLOCK_DAMPING
            self._jacobian, weights, is_checked = jacobian, weigh(r, options), False
            if not iteration and self._given is None and not (is_checked := (yield from self._holds(x, r, jacobian))):
                return False
            lengths = np.maximum(lengths / 2, jacobian.lengths())
            enough = max(
                LAST_GAIN * np.nan_to_num(weights.dispersion(lengths.size)) / 2,
                options["fatol"],
                options["ftol"] * value.fun,
            )
            for failures in range(99):
                step, gain = self._step(x, weights, lengths, damping)
                is_last = False
                if gain <= enough and not failures:
                    step, gain = self._step(x, weights, lengths, damping := self._least_damping)
                    is_last = gain <= enough and bool(np.all(abs(step) <= self._accuracy()))
                if np.all(abs(step) <= 1e-14 * gauge.sizes(x)) or damping > MOST_DAMPING:
                    return (
                        yield from self._end(
                            x, r, is_checked or all(is_confirmed), self._is_rounding(x, weights, lengths, enough)
                        )
                    )
                (trial,) = yield from self.evaluate([point := gauge.moved(x, step)])
                if trial.residuals is not None and self._given is not None:
                    miss = np.linalg.norm(
                        np.nan_to_num(trial.residuals - r) - jacobian.pattern.times(jacobian.values, step)
                    )
                    is_confirmed |= miss < HOLDS * abs(step) * jacobian.lengths()
                yield from self.report(True, float(abs(step).max()))
                if is_last:
                    return (yield from self._end(x, r, is_checked or all(is_confirmed), True))
                if trial.fun < value.fun:
                    break
                if (
                    failures >= SUSPICIOUS - 1
                    and not is_checked
                    and not (is_checked := (yield from self._holds(x, r, jacobian)))
                ):
                    return False
                length = float(np.linalg.norm(step * lengths)) * (0.25 if trial.fun < 3 * value.fun else 0.1)
                damping = self._damping_for(length, x, weights, lengths, damping) if gain > 1e-13 * value.fun else inf
            ratio = (value.fun - trial.fun) / max(gain, 1e-300)
            damping = max(
                damping * (0.03 if ratio > 0.9 else 0.3 if ratio > 0.5 else 1 if ratio > 0.25 else 4),
                self._least_damping,
            )
            x, value = point, trial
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

    def _is_rounding(self, x: Array, weights: Weights, lengths: Array, enough: float) -> bool:
        """When no step gains: whether what the Jacobian promises is lost in rounding, or is too little to matter."""
        step, gain = self._step(x, weights, lengths, self._least_damping)
        return gain <= enough * (10 if not self._rung else 100 * step.size) or bool(
            np.all(abs(step) <= 1e-10 * self._gauge.sizes(x))
        )

    def _factorise(self, values: Array, residuals: Array, damping: float) -> Factors:
        pattern = self._jacobian.pattern  # type: ignore[union-attr]
        if self._blocks is None or self._blocks.pattern is not pattern:
            self._blocks = Blocks(pattern)
        return self._blocks.factorise(values, residuals, min(damping, MOST_DAMPING))

    def _step(self, x: Array, weights: Weights, lengths: Array, damping: float) -> tuple[Array, float]:
        """Within the bounds; and the gain that it promises. A variable that it would carry out stays on its bound."""
        (pattern, values), gauge = self._jacobian, self._gauge  # type: ignore[misc]
        slopes, own = weights.secants * weights.residuals, x[gauge.free]
        roots = np.sqrt(np.maximum(weights.bends, weights.secants / 4))
        gradient = pattern.sums(values * slopes.take(pattern.rows))
        weighted = values if np.ptp(roots) == 0 else values * (roots / roots.max()).take(pattern.rows)
        is_held = ((own <= gauge.lower) & (gradient > 0)) | ((own >= gauge.upper) & (gradient < 0)) | (lengths == 0)
        step, pulls = np.zeros(own.size), np.where(roots > 0, slopes / roots, 0)
        for _ in range(3):
            stretch = np.where(is_held, 0, 1 / lengths / roots.max())
            scaled, fixed = weighted * pattern.spread(stretch * roots.max()), np.where(is_held, step, 0)
            left = pulls + roots * pattern.times(values, fixed) if fixed.any() else pulls
            wanted = fixed + stretch * self._factorise(scaled, left, damping).step
            step = (gauge.moved(x, wanted) - x)[gauge.free]
            if not (is_cut := ~is_held & (abs(step - wanted) > 1e-6 * abs(wanted) + 1e-15 * abs(own))).any():
                break
            is_held |= is_cut
        change = pattern.times(values, step)
        gain = float(-slopes @ change - np.sum((roots * change) ** 2) / 2)
        return step, gain if gain >= 0 else inf

    def _holds(self, x: Array, residuals: Array, jacobian: Jacobian) -> Steps[bool]:
        gauge = self._gauge
        if (yield from gauge.predicts(x, residuals, jacobian, 10 * LADDER[self._rung])):
            return True
        if self._given is None:
            return False
        # It is named only if differences at two lengths agree with each other, and not with it.
        steps, pattern = gauge.probe_steps(x, residuals, jacobian, 1e-7), jacobian.pattern
        near = yield from gauge.measure(x, residuals, pattern, steps / 10)
        far = near and (yield from gauge.measure(x, residuals, pattern, steps))
        if near is None or far is None:
            self._blame("is zero where the residuals change")
            return False
        misses = np.sqrt(pattern.sums((jacobian.values - near.values) ** 2)) / np.maximum(
            near.lengths(), jacobian.lengths()
        )
        misses = np.nan_to_num(
            np.where(np.sqrt(pattern.sums((far.values - near.values) ** 2)) < HOLDS * near.lengths(), misses, 0)
        )
        if misses.max() > HOLDS / 3:
            name = self.problem.space.names.of(int(gauge.free[misses.argmax()]))
            self._blame(f"is wrong: its column for {name} is {misses.max():.0%} off the differences of fun")
        return False

    def _blame(self, fault: str) -> None:
        self._remark = f"jac {fault}. So the Jacobian was measured instead; correct jac, or leave it out."
        warn(self._remark)

    def _end(self, x: Array, residuals: Array, is_confirmed: bool, is_minimum: bool) -> Steps[bool]:
        jacobian: Any = self._jacobian
        if not (is_confirmed or (yield from self._holds(x, residuals, jacobian))) or not is_minimum:
            return False
        (pattern, values), free, n = jacobian, self._gauge.free, x.size
        weights = weigh(self.ledger.value.residuals, self.problem.options)  # type: ignore[arg-type]
        values = values * np.sqrt(weights.secants[pattern.rows] if not weights.is_robust else 1)
        lengths = np.sqrt(pattern.sums(values**2))
        stretch = np.where(lengths > 0, 1 / lengths, 1)
        factors = self._factorise(values * pattern.spread(stretch), weights.residuals, self._least_damping)
        is_loose = (variances := factors.variances()) * self._least_damping > 1e-3
        if is_loose.any() and not self._is_alone:
            return False
        stretch *= np.sqrt(
            weights.dispersion(free.size - is_loose.sum())
            / (weights.bends.sum() / weights.kept if weights.is_robust else 1)
        )
        stderr = np.full(n, np.nan)
        stderr[free] = np.where(is_loose, inf, np.sqrt(variances) * stretch)
        self._errors = {"stderr": stderr, "_covariance": Covariance(factors, stretch, stderr, free)}
        if n <= MOST_FOR_COVARIANCE:
            self._errors["covariance"] = covariance = self._errors.pop("_covariance")()
            if weights.is_robust and pattern.m * n <= MOST_NUMBERS / 10:
                covariance[np.ix_(free, free)] = sandwich(pattern.dense(values), weights, self.problem.options)
                stderr[:] = np.sqrt(covariance.diagonal())
        return True

    def summary(self) -> Result:
        result = super().summary()
        result.update(
            {"njev": self._given.calls} if self._given else {}, **{"remark": self._remark} if self._remark else {}
        )
        return result

    def result(self) -> Result:
        result, problem, free = self.summary(), self.problem, self._gauge.free
        x, n = result.x, result.x.size
        sides = np.full(n, FIXED, np.intc)
        sides[free] = np.where(x <= problem.lower, -1, x >= problem.upper)[free]
        result.update(jac=np.full(n, np.nan), hess=None, active_mask=sides, jacobian=None)
        result.update(
            self._errors
            or {"stderr": np.full(n, np.nan), "covariance": np.full((n, n), np.nan) if not self._is_alone else None}
        )
        if problem.options["loss"] != "linear":
            result["loss"] = problem.options["loss"]
        if self._jacobian is not None:
            (pattern, values), weights = self._jacobian, weigh(result.residuals, problem.options)
            result.jac[free] = pattern.sums(values * (weights.secants * weights.residuals)[pattern.rows])
            result["jacobian"] = self._matrix(pattern, values, n)
        return result

    def _matrix(self, pattern: Pattern, values: Array, n: int) -> Any:
        """As in SciPy, it is sparse if the user's was. It also is if it is too large to be dense."""
        free, is_told = self._gauge.free, self._given.is_sparse if self._given else self._told.sparsity is not None
        if is_told or self._is_alone:
            try:
                from scipy.sparse import csr_matrix
            except ImportError:
                if self._is_alone:
                    return None
            else:
                return csr_matrix((values, (pattern.rows, free[pattern.columns])), (pattern.m, n))
        matrix = np.full((pattern.m, n), np.nan)
        matrix[:, free] = pattern.dense(values)
        return matrix
