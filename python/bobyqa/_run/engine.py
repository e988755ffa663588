"""One run of the Fortran core, which it owns and frees."""

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING, Protocol

import numpy as np

from .._extension import core
from .._input.problem import MOST_VARIABLES
from .._report.result import Result, outcome
from .._report.status import MESSAGES, Status

if TYPE_CHECKING:
    from .._input.problem import Problem
    from .._report.history import Value
    from .._types import Array

# The core's requests, as in run.f90.
DONE, VALUE, MONITOR, ITERATION = range(4)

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
    def tell(self, ticket: int, value: Value, paid: bool = True) -> None: ...
    def note(self, x: Array, value: Value, paid: bool) -> None: ...


def start(problem: Problem, iterations: bool = False, resolutions: bool = False, workers: int = 1) -> int:
    """The handle of a new run. `iterations` and `resolutions` ask for the requests ITERATION and MONITOR."""
    handle = core.create(
        problem.x0, problem.lower, problem.upper, problem.rhobeg, problem.rhoend, problem.powell, problem.npt,
        workers, problem.maxfev, problem.maxtime if problem.maxtime < inf else 0, problem.ftarget, iterations,
        resolutions,
    )  # fmt: skip
    if not handle:
        n = len(problem.free())
        npt = problem.npt or 2 * n + 1
        raise MemoryError(
            f"no memory for {n} free variables and npt = {npt}, which need about "
            f"{8e-9 * (npt * (npt + n) + 2 * n * n):.2g} GB; fix some variables or lower npt"
        )
    return handle


class Engine:
    __slots__ = ("handle", "n", "n_free")

    def __init__(self, handle: int) -> None:
        self.handle = handle
        self.n, self.n_free = core.sizes(handle)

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

    def tell(self, ticket: int, value: Value, paid: bool = True) -> None:
        core.tell(self.handle, ticket, value.fun, paid)

    def note(self, x: Array, value: Value, paid: bool) -> None:
        """Counts a value that the search will not see."""
        core.note(self.handle, x, value.fun, paid)

    def resume(self) -> None:
        core.resume(self.handle)

    def stop(self, calls: int = 0) -> None:
        """Ends the run. `calls` counts the calls of the objective that asked for that."""
        core.halt(self.handle, calls)

    def summary(self) -> Result:
        """The result without the model's derivatives, which cost n³ operations."""
        x, fun, rho, roughness, nfev, nit, nfail, status, is_flat = core.summarise(self.handle, self.n)
        fields = outcome(Status(status), None, roughness, is_flat) if roughness or is_flat else _OUTCOMES[status]
        return Result(fields, fun=fun, x=x, nfev=nfev, nit=nit, nfail=nfail, rho=rho, roughness=roughness)

    def result(self) -> Result:
        result = self.summary()
        jac, hess = core.derivatives(self.handle, self.n_free)
        if self.n_free < self.n:
            free = core.free_variables(self.handle, self.n_free) - 1
            jac, free_jac = np.full(self.n, np.nan), jac
            jac[free] = free_jac
            if self.n <= MOST_VARIABLES:  # beyond which the NaNs alone would take gigabytes
                hess, free_hess = np.full((self.n, self.n), np.nan), hess
                hess[np.ix_(free, free)] = free_hess
        result["jac"], result["hess"] = jac, hess
        return result
