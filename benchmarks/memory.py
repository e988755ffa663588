"""Memory held during a solve, as glibc's allocator counts it."""

import ctypes
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from compiled import endless
from report import print_table

import bobyqa


class Statistics(ctypes.Structure):
    _fields_ = (("fields", ctypes.c_size_t * 10),)


def allocated() -> int:
    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = Statistics
    fields = mallinfo().fields
    return fields[4] + fields[7]  # mapped, and in use on the heap


def workspace(n: int) -> int:
    """What E04JCF's manual says that it allocates for npt = 2n + 1, in bytes."""
    return 8 * ((2 * n + 7) * (3 * n + 1) + n * (3 * n + 21) // 2) + 4 * n


def held(solve: Callable[[Any, np.ndarray], object], n: int) -> float:
    start, seen = np.ones(n), []

    def fun(x: np.ndarray) -> float:
        seen.append(allocated())
        raise StopIteration  # all the memory is taken at the start

    for _ in range(20 if n < 500 else 1):  # until the allocator's caches are full
        solve(fun, start)
    before = allocated()
    solve(fun, start)
    return (seen[-1] - before) / workspace(n)


def growth(evaluations: int) -> int:
    count, seen = itertools.count(), []

    def fun(x: np.ndarray) -> float:
        if next(count) in (1000, evaluations - 1):
            seen.append(allocated())
        return endless(x)

    assert bobyqa.minimize(fun, np.zeros(2), maxfev=evaluations).nfev == evaluations
    return seen[1] - seen[0]


def main() -> None:
    sizes = (50, 100, 200, 500, 1000, 2000)
    doors = {
        "e04jcf": lambda fun, x: bobyqa.e04jcf(fun, 2 * x.size + 1, x, -9 * x, 9 * x, 0.5, 1e-6, 2 * x.size + 9),
        "minimize": lambda fun, x: bobyqa.minimize(fun, x, maxfev=2 * x.size + 9),
    }
    rows = [[name, *(held(solve, n) for n in sizes)] for name, solve in doors.items()]
    print_table("Memory, as a multiple of the workspace in E04JCF's manual", ["n", *sizes], rows)
    print(f"\nGrowth over a million evaluations: {growth(10**6)} bytes")
