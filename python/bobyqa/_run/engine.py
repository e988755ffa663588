"""One run of the Fortran core, which it owns and frees."""

from __future__ import annotations

from math import isfinite
from typing import TYPE_CHECKING, NoReturn, Protocol

import numpy as np

from .._extension import core
from .._input.checks import COVERED
from .._input.options import DEFAULTS, LISTS, by_id
from .._input.problem import MOST_VARIABLES, Problem
from .._report.history import UNCOSTED, Value
from .._report.result import DISCRETE, FIXED, Result, outcome
from .._report.status import GAP, MESSAGES, Status

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from .._types import Array
    from .constraints import Constraints

# The core's requests, as in run.f90.
DONE, VALUE, MONITOR, ITERATION = range(4)

#: The kinds of run that `core.start_plain` can start.
PLAIN, POWELL, FIT = range(3)

NO_OUTPUTS = np.zeros(1)  # f2py takes no empty array
_EMPTY = np.zeros(0)

_OUTCOMES = {status.value: outcome(status) for status in MESSAGES}


class Run(Protocol):
    """What `drive` needs. `Engine` is the model for each method."""

    def request(self) -> int: ...
    def resume(self) -> None: ...
    def stop(self, calls: int = 0) -> None: ...
    def summary(self) -> Result: ...
    def result(self) -> Result: ...
    def close(self) -> None: ...


class Search(Run, Protocol):
    """What a `Session` needs."""

    def ask(self) -> tuple[int, Array] | None: ...
    def check(self, value: Value) -> Value: ...
    def tell(self, ticket: int, value: Value, paid: bool = True) -> None: ...
    def note(self, x: Array, value: Value, paid: bool, is_offered: bool = False) -> bool: ...
    def violation(self, x: Array, value: Value) -> float: ...


def lists_of(problem: Problem) -> dict[str, Array | None]:
    """The options of the core that are lists."""
    space, n = problem.space, len(problem.x0)
    forms = None
    if space.choices:
        forms = [entry for i in range(n) for entry in (space.choices[i].form() if i in space.choices else [0])]
    lists = (
        problem.options["counts"],
        problem.options["intervals"],
        np.isin(range(n), space.log) if space.log else None,
        forms,
    )
    return {name: None if part is None else np.asarray(part, float) for name, part in zip(LISTS, lists, strict=True)}


def start(problem: Problem, iterations: bool = False, resolutions: bool = False, workers: int = 1) -> int:
    """The handle of a new run. `iterations` and `resolutions` ask for the requests ITERATION and MONITOR."""
    rows, limits = NO_OUTPUTS, problem.limits
    keep: list[bool] = []
    if limits:
        matrix, lower, upper, keep = limits.linear_rows(len(problem.x0))
        rows = np.r_[lower, upper, matrix.ravel(), 0]
    lists = lists_of(problem)
    options = (
        problem.options
        | lists
        | {
            "least_squares": problem.least_squares,
            "constrained": bool(limits),
            "workers": workers,
        }
    )
    options |= {"report_iterations": iterations, "report_resolutions": resolutions}
    vectors = problem.x0, problem.lower, problem.upper, problem.rhobeg, problem.rhoend
    numbers = np.concatenate([*(part for part in lists.values() if part is not None), NO_OUTPUTS])
    handle = core.create(*vectors, by_id(options), len(keep), rows, [*keep, 0], numbers)
    if not handle:
        n = len(problem.free())
        npt = options["npt"] or 2 * n + 1
        raise MemoryError(
            f"no memory for {n} free variables and npt = {npt}, which need about "
            f"{8e-9 * (npt * (npt + n) + 2 * n * n):.2g} GB; fix some variables or lower npt"
        )
    return handle


def reader_for(problem: Problem) -> Engine:
    """One that only reads values. Without constraints it needs no variables, so the problem may have any size."""
    if not problem.limits:
        problem = Problem([0.0], [-1.0], [1.0], [0.0], [0.0], problem.options | {"npt": 0}, problem.least_squares)
    loss = problem.options["loss"]
    return Engine.of(problem.with_options(intervals=None, loss="linear" if callable(loss) else loss))


class Engine:
    __slots__ = ("constraints", "discrete", "handle", "has_errors", "is_fit", "n", "n_free", "options")

    def __init__(self, handle: int, problem: Problem | None = None, is_fit: bool = False) -> None:
        self.handle, self.is_fit = handle, problem.least_squares if problem else is_fit
        self.has_errors = problem.has_errors if problem else is_fit
        self.options = problem.options if problem else DEFAULTS
        self.discrete = [*problem.space.choices] if problem else []
        self.n, self.n_free = core.sizes(handle)
        self.constraints: Constraints | None = None
        if problem and problem.limits:
            from . import constraints

            self.constraints = constraints.Constraints(problem.limits)

    @classmethod
    def of(cls, problem: Problem, iterations: bool = False, resolutions: bool = False, workers: int = 1) -> Engine:
        return cls(start(problem, iterations, resolutions, workers), problem)

    def __del__(self) -> None:
        self.close()

    def close(self) -> None:
        handle, self.handle = self.handle, 0
        if handle:
            core.destroy(handle)

    def request(self) -> int:
        return core.request(self.handle)

    def ask(self) -> tuple[int, Array] | None:
        """A new point and its ticket. None if it must wait for a value that is out, or has another request."""
        ticket, x = core.ask(self.handle, self.n)
        return (ticket, x) if ticket else None

    def check(self, value: Value) -> Value:
        """With the cost of any residuals. One that failed keeps none. Raises if the core would refuse it."""
        if self.constraints is not None:
            self.constraints.check(self.handle, value)
        if value.residuals is None or not isfinite(value.fun):
            return value
        fits, cost = core.read_value(self.handle, 0, self._outputs(value))
        if not fits:
            self.refuse_count(value.residuals.size)
        return value._replace(fun=cost) if isfinite(cost) else Value(cost, reason=value.reason)

    def refuse_count(self, count: int) -> NoReturn:
        (expected, most), counts = core.count_outputs(self.handle), self.options["counts"]
        if counts is not None and count != len(counts):
            raise ValueError(f"fun returned {count} residuals, but counts has {len(counts)}; give a count for each")
        if count == expected or (not expected and 0 < count <= most):
            raise ValueError(
                "the mask of the residuals has changed; it must not depend on x, so return NaN where the model fails"
            )
        if expected:
            raise ValueError(
                f"fun returned {count} residuals, but {expected} before; their number must not change, "
                "so return NaN where the model fails"
            )
        raise ValueError(
            f"fun returned {count} residuals; with {self.n_free} free variables there must be from 1 to {most}, "
            "so bin the data, or give the sum of their squares to minimize"
        )

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        if not (outputs := self._outputs(value)).size:
            core.tell(self.handle, ticket, value.fun, paid)
        elif core.tell_outputs(self.handle, ticket, value.fun, outputs, paid) == -2:
            self.refuse_count(0 if value.residuals is None else value.residuals.size)

    def note(self, x: Array, value: Value, paid: bool, is_offered: bool = False) -> bool:
        """Counts a value that was not asked for, unless the run could not have asked. The search sees it only if it
        is offered."""
        given = self._outputs(value)
        return bool(core.note(self.handle, x, value.fun, given.size, np.r_[given, 0], paid, is_offered))

    def violation(self, x: Array, value: Value) -> float:
        """The largest, for a value that has been checked. Zero if the point counts as feasible."""
        outputs = _EMPTY if value.outputs is None else value.outputs
        return core.violation(self.handle, x, outputs.size, np.r_[outputs, 0])

    def _outputs(self, value: Value) -> Array:
        """As the core takes them."""
        if not isfinite(value.fun):
            return _EMPTY
        residuals = _EMPTY if value.residuals is None else value.residuals
        if value.fun != UNCOSTED and (gaps := np.isnan(residuals)).any():  # it has a cost, so they were left out
            residuals = np.where(gaps, COVERED, residuals)
        if value.outputs is None or self.constraints is None:
            return residuals
        self.constraints.check(self.handle, value)
        return np.concatenate([residuals, value.outputs])

    def resume(self) -> None:
        core.resume(self.handle)

    def stop(self, calls: int = 0) -> None:
        """Ends the run. `calls` counts the calls of the objective that asked for that."""
        core.halt(self.handle, calls)

    def summary(self) -> Result:
        """The result without the model's derivatives, which cost n³ operations."""
        x, fun, rho, roughness, nfev, nit, nfail, status, is_flat = core.summarise(self.handle, self.n)
        fields = outcome(Status(status), None, roughness, is_flat, fun) if roughness or is_flat else _OUTCOMES[status]
        result = Result(fields, fun=fun, x=x, nfev=nfev, nit=nit, nfail=nfail, rho=rho, roughness=roughness)
        if self.is_fit:
            result["residuals"] = core.best_outputs(self.handle, core.count_outputs(self.handle)[0])
            if status == Status.NO_FINITE_VALUE and (gap := core.first_gap(self.handle)):
                result["message"] = GAP.format(gap - 1)
        if self.constraints is not None:
            result.update(self.constraints.describe(self.handle, x, status != Status.RUNNING))
        return result

    def result(self) -> Result:
        result = self.summary()
        jac, hess = core.derivatives(self.handle, self.n_free)
        jacobian = covariance = stderr = None
        if self.has_errors:
            count = len(result.get("residuals", ()))
            jacobian, errors = core.uncertainty(self.handle, self.n_free, count, self.n_free + 1)
            covariance, stderr = errors[:-1], errors[-1]
        if self.n_free < self.n:
            free = core.free_variables(self.handle, self.n_free) - 1
            jac = self._widened(jac, free)
            # Beyond this size the NaNs alone would take gigabytes.
            hess = self._widened(self._widened(hess, free).T, free) if self.n <= MOST_VARIABLES else hess
            if jacobian is not None and covariance is not None and stderr is not None:
                jacobian, stderr = self._widened(jacobian, free), self._widened(stderr, free)
                covariance = self._widened(self._widened(covariance, free).T, free)
        result.update(jac=jac, hess=hess, active_mask=core.active_bounds(self.handle, self.n))
        result.update(covariance=covariance, stderr=stderr)
        if self.discrete:
            result.active_mask[self.discrete] = np.where(result.active_mask[self.discrete] == FIXED, FIXED, DISCRETE)
        if self.is_fit:
            result["jacobian"] = jacobian
        if self.options["loss"] != "linear":
            result["loss"] = self.options["loss"]
        if self.options["intervals"] is not None:
            result.update(intervals=core.intervals(self.handle, self.n), levels=np.array(self.options["intervals"]))
        return result

    def _widened(self, part: Array, free: NDArray[np.intc]) -> Array:
        """Along its last axis, with NaN for the fixed variables."""
        whole = np.full((*part.shape[:-1], self.n), np.nan)
        whole[..., free] = part
        return whole
