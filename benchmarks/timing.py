"""Timings that a busy machine disturbs as little as it can."""

from collections.abc import Callable
from time import perf_counter


def race(*runners: Callable[[], int], seconds: float = 0.5) -> list[tuple[float, int]]:
    """The least time of each, and the count that it returns. They take turns, so all see the same machine."""
    best, deadline = [(float("inf"), 0)] * len(runners), perf_counter() + seconds
    for turn in range(1, 10**6):
        for i, runner in enumerate(runners):
            for _ in range(3 if best[i][0] < 1e-3 else 1):  # a short run should find its code in the cache
                began = perf_counter()
                count = runner()
                best[i] = min(best[i], (perf_counter() - began, count))
        if perf_counter() > deadline + (turn < 3) * 4 * seconds:
            break
    return best
