"""One run of the Fortran core, which it owns and frees."""

from __future__ import annotations

from typing import TYPE_CHECKING

from . import _core
from ._result import Result, outcome
from ._status import MESSAGES

if TYPE_CHECKING:
    from ._problem import Problem
    from ._types import Array

# The core's requests, as in run.f90.
DONE, VALUE, MONITOR, ITERATION = range(4)

_OUTCOMES = {status.value: outcome(status) for status in MESSAGES}


def start(problem: Problem, iterations: bool = False, resolutions: bool = False, workers: int = 1) -> int:
    """The handle of a new run. `iterations` and `resolutions` ask for the requests ITERATION and MONITOR."""
    free = problem.free()
    columns = problem.lower, problem.upper, problem.rhobeg, problem.rhoend
    lower, upper, rhobeg, rhoend = ([column[i] for i in free] for column in columns)
    handle = _core.create(
        problem.x0, len(free), [i + 1 for i in free], lower, upper, rhobeg, rhoend, problem.powell, problem.npt,
        workers, problem.maxfev, problem.maxtime, problem.ftarget, iterations, resolutions,
    )  # fmt: skip
    if not handle:
        n, npt = len(free), problem.npt or 2 * len(free) + 1
        raise MemoryError(
            f"no memory for {n} free variables and npt = {npt}, which need about "
            f"{8e-9 * (npt * (npt + n) + 2 * n * n):.2g} GB; fix some variables or lower npt"
        )
    return handle


class Engine:
    __slots__ = ("handle", "n")

    def __init__(self, handle: int) -> None:
        self.handle = handle
        self.n = _core.variables(handle)

    def __del__(self) -> None:
        self.close()

    def close(self) -> None:
        handle, self.handle = self.handle, 0
        if handle:
            _core.destroy(handle)

    def request(self) -> int:
        return _core.request(self.handle)

    def points(self, most: int) -> list[Array]:
        """The point that is wanted, and those after it that do not depend on its value."""
        points = []
        for ahead in range(max(1, min(most, _core.remaining(self.handle)))):
            x, found = _core.preview(self.handle, ahead, self.n)
            if not found:
                break
            points.append(x)
        return points

    def tell(self, f: float, paid: bool = True) -> None:
        _core.tell(self.handle, f, paid)

    def note(self, x: Array, f: float, paid: bool) -> None:
        """Counts a value that the search will not see."""
        _core.note(self.handle, x, f, paid)

    def resume(self) -> None:
        _core.resume(self.handle)

    def stop(self, calls: int = 0) -> None:
        """Ends the run. `calls` is 1 if it was a call of the objective that asked."""
        _core.halt(self.handle, calls)

    def summary(self) -> Result:
        """The result without the model's derivatives, which cost n³ operations."""
        x, fun, nfev, nit, nfail, rho, status = _core.summary(self.handle, self.n)
        return Result(_OUTCOMES[status], fun=fun, x=x, nfev=nfev, nit=nit, nfail=nfail, rho=rho)

    def result(self) -> Result:
        result = self.summary()
        result["jac"], result["hess"] = _core.derivatives(self.handle, self.n)
        return result
