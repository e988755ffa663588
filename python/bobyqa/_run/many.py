"""Many solves in step. many.c advances them; this owns their memory, and calls the objective."""

from __future__ import annotations

from ctypes import Structure, addressof, c_int64, c_void_p, sizeof
from typing import TYPE_CHECKING, Any

import numpy as np

from .._extension import core
from .._input.checks import name_of, real_residuals, shown, unmasked, with_masks
from .._input.options import by_id
from .._portable import describe
from .._report.status import Status
from .handles import lists_of

if TYPE_CHECKING:
    from collections.abc import Callable

    from numpy.typing import NDArray

    from .._input.problem import Problem
    from .._types import Array

#: The bytes that a group's solvers may take. More would leave the cache; fewer would need more calls of `fun`.
GROUP_BYTES = 4_000_000


def _fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class _Job(Structure):
    _fields_ = _fields(
        (c_void_p, "x0 lower upper rhobeg rhoend options counts levels logs sets"),
        (c_int64, "x0_stride lower_stride upper_stride counts_stride"),
        (c_void_p, "x fun roughness covariance intervals nfev status sides"),
        (c_int64, "rows n taken finished is_cancelled"),
    )


class _Group(Structure):
    _fields_ = _fields((c_void_p, "work runs rows x covariance free"), (c_int64, "size count"))


class Job:
    """The problems and their results. `problem` has the settings that they share, and `counts` one row or all."""

    def __init__(self, x0: Array, lower: Array, upper: Array, problem: Problem, counts: Array | None) -> None:
        self.problem, (rows, n) = problem, x0.shape
        self.x, self.fun, self.roughness = np.array(x0, order="C"), np.full(rows, np.nan), np.zeros(rows)
        self.nfev, self.status = np.zeros(rows, np.int64), np.full(rows, Status.RUNNING, np.intc)
        self.covariance = np.full((rows, n, n), np.nan) if problem.has_errors else None
        lists = lists_of(problem) | {"counts": None if counts is None else counts[0]}
        #: Those of the result that only a run with constraints has.
        self.fields: dict[str, Any] = {}
        self.intervals = None if lists["intervals"] is None else np.full((rows, n, 2), np.nan)
        self.sides = np.zeros((rows, n), np.intc)
        #: Of the last evaluation that failed by an exception.
        self.cause = ""
        boxes = [self.x, *(np.ascontiguousarray(side if side.strides[0] else side[:1]) for side in (lower, upper))]
        steps = [np.array(lengths) if any(lengths) else None for lengths in (problem.rhobeg, problem.rhoend)]
        loss = "linear" if callable(problem.options["loss"]) else problem.options["loss"]
        options = np.array(by_id(problem.options | lists | {"least_squares": problem.least_squares, "loss": loss}))
        self._inputs = [*boxes, *steps, options, counts, lists["intervals"], lists["log"], lists["choices"]]
        strides = [0 if part is None or len(part) == 1 else part.shape[1] for part in (*boxes, counts)]
        results = self.x, self.fun, self.roughness, self.covariance, self.intervals, self.nfev, self.status, self.sides
        self.shared = _Job(*map(_address, self._inputs), *strides, *map(_address, results), rows, n)

    def cancel(self) -> None:
        self.shared.is_cancelled = 1


def _address(array: NDArray[Any] | None) -> int | None:
    return None if array is None else array.ctypes.data


class Group:
    """The solvers of one thread. The first `count` rows of `x` are the points that they want."""

    def __init__(self, job: Job, size: int) -> None:
        n = job.x.shape[1]
        parts = [
            ("runs", np.int64, (size,)), ("rows", np.int64, (size,)), ("x", float, (size, n)),
            ("covariance", float, (1 if job.covariance is None else n * n,)), ("free", np.intc, (n,)),
        ]  # fmt: skip
        # In one block with margins, since threads that write to the same cache line stall each other.
        self._room = np.zeros((), [("before", "V128"), ("shared", f"V{sizeof(_Group)}"), *parts, ("after", "V128")])
        self.job, self.rows, self.x = job, self._room["rows"], self._room["x"]
        shared = _Group(addressof(job.shared), *(_address(self._room[part[0]]) for part in parts), size)
        self._room["shared"] = bytes(shared)
        self.address = self._room["shared"].ctypes.data

    def advance(self, values: Array | None = None) -> int:
        """`values` has a row for each point."""
        width, flat = (0, self.x[0]) if values is None else (values.shape[1], values.reshape(-1))
        if (count := core.advance(self.address, width, flat)) < 0:
            raise refusal(width)
        return count

    def close(self) -> None:
        core.abandon(self.address)


def refusal(width: int) -> ValueError:
    return ValueError(
        f"fun returned {width} residuals for a problem whose counts or "
        "earlier residuals had another number or mask, or they are too many"
    )


def group_size(job: Job, threads: int) -> int:
    rows, n = job.x.shape
    state = 16_000 + 8 * (3 * n + 20) ** 2 * 2
    return int(min(max(GROUP_BYTES // state, 16), -(-rows // threads)))


class Vectorised:
    """A function that takes the points of many problems at once."""

    is_compiled = False

    def __init__(self, fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...]) -> None:
        self.fun, self.args, self.catch = fun, args, catch

    def work(self, job: Job, threads: int, on_progress: Callable[[], object]) -> None:
        group = Group(job, group_size(job, threads))
        try:
            count = group.advance()
            while count:
                count = group.advance(self._values(job, group.x[:count], group.rows[:count]))
                on_progress()
        finally:
            group.close()

    def _values(self, job: Job, x: Array, rows: NDArray[np.int64]) -> Array:
        """After an exception that is to be caught, the halves are tried apart, so that only its own problem fails."""
        try:
            returned = with_masks(self.fun(x.copy(), rows.copy(), *self.args))
        except StopIteration:
            raise
        except self.catch as error:
            job.cause, half = describe(error), len(x) // 2
            if not half:
                return np.full((1, 1), np.nan)
            parts = self._values(job, x[:half], rows[:half]), self._values(job, x[half:], rows[half:])
            width = max(part.shape[1] for part in parts)
            return np.vstack([np.broadcast_to(part, (len(part), width)) for part in parts])
        is_fit, values = job.problem.least_squares, unmasked(returned)
        if is_fit and (values.dtype.kind == "c" or np.ma.isMaskedArray(returned)):
            values = np.asarray(real_residuals(returned))
        is_shaped = values.shape[:1] == (len(x),) and (values.size if is_fit else values.size == len(x))
        if values.dtype.kind not in "fiub":
            raise TypeError(
                f"fun ({name_of(self.fun)}) returned {shown(returned)}; it must return an array of real numbers"
            )
        if not is_shaped:
            wanted = f"({len(x)}, residuals)" if is_fit else f"({len(x)},)"
            raise ValueError(
                f"fun ({name_of(self.fun)}) got {len(x)} points and returned the shape {values.shape}; it must return "
                f"{wanted}, so index your data by its argument `rows`"
            )
        return np.ascontiguousarray(values, float).reshape(len(x), -1)
