"""One run of the Fortran core, which it owns and frees."""

from __future__ import annotations

from math import isfinite
from typing import TYPE_CHECKING

import numpy as np

from .._extension import core
from .._input.problem import MOST_VARIABLES, Problem
from .._report.result import DISCRETE, FIXED, Result, outcome
from .._report.status import GAP, MESSAGES, Status
from .handles import start
from .ledger import Ledger

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from .._report.history import Value
    from .._types import Array

# The core's requests, as in run.f90.
DONE, VALUE, MONITOR, ITERATION = range(4)

#: The kinds of run that `core.start_plain` can start.
PLAIN, POWELL, FIT = range(3)

_OUTCOMES = {status.value: outcome(status) for status in MESSAGES}


class Engine(Ledger):
    """A ledger with a method, as in run.f90. It is the model of a `Search`, and of a `Run`."""

    @classmethod
    def of(cls, problem: Problem, iterations: bool = False, resolutions: bool = False, workers: int = 1) -> Engine:
        return cls(start(problem, iterations, resolutions, workers), problem)

    @property
    def ledger(self) -> Ledger:
        return self

    @property
    def is_warm(self) -> bool:
        """Whether it begins from the best of its known points."""
        return bool(self.usable) and isfinite(self.usable[0].value.fun)

    def request(self) -> int:
        return core.request(self.handle)

    def ask(self) -> tuple[int, Array] | None:
        ticket, x = core.ask(self.handle, self.n)
        return (ticket, x) if ticket else None

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        if not (outputs := self._outputs(value)).size:
            core.tell(self.handle, ticket, value.fun, paid)
        elif core.tell_outputs(self.handle, ticket, value.fun, outputs, paid) == -2:
            self.refuse_count(0 if value.residuals is None else value.residuals.size)

    def note(self, x: Array, value: Value, paid: bool, is_offered: bool = False) -> bool:
        given = self._outputs(value)
        return bool(core.note(self.handle, x, value.fun, given.size, np.r_[given, 0], paid, is_offered))

    def offer(self, x: Array, value: Value) -> None:
        self.note(x, value, False, True)

    def core_run(self) -> Engine | None:
        return self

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
            result.update(self.constraints.describe_best(self.handle, x, status != Status.RUNNING))
        return result

    def result(self) -> Result:
        result = self.summary()
        jac, hess = core.derivatives(self.handle, self.n_free)
        jacobian = covariance = stderr = None
        if self.is_fit or self.options["errordef"]:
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
        if self.problem and (discrete := [*self.problem.space.choices]):
            result.active_mask[discrete] = np.where(result.active_mask[discrete] == FIXED, FIXED, DISCRETE)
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
