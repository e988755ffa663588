"""Workers on a simulated clock: the time to close all but 1e-6 of the gap, in ten variables."""

import heapq
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np
from compiled import Compiled, problems
from report import geometric_mean, print_table
from rivals import DOUBLES

import bobyqa

WORKERS, SEEDS = (1, 2, 4, 8, 16, 32), 8

Duration = Callable[[], float]


class Rounds:
    """An executor that only counts the time. A round ends when one of its values is read."""

    def __init__(self, workers: int, duration: Duration) -> None:
        self._max_workers, self.duration, self.free_at, self.busy = workers, duration, [0.0] * workers, 0.0

    def submit(self, task: Any, *arguments: Any) -> Future[Any]:
        self.busy += (duration := self.duration())
        heapq.heapreplace(self.free_at, self.free_at[0] + duration)
        future: Any = Future()
        future.set_result(value := task(*arguments))
        future.result = lambda: self.end_round() or value
        return future

    def end_round(self) -> None:
        self.free_at = [max(self.free_at)] * self._max_workers


def in_rounds(fun: Any, workers: int, duration: Duration, **settings: Any) -> tuple[float, float]:
    """The time, and the share of it for which the workers were busy."""
    bobyqa.minimize(fun, workers=(clock := Rounds(workers, duration)), **settings)
    return max(clock.free_at), clock.busy / workers / max(clock.free_at)


def asynchronously(fun: Any, workers: int, duration: Duration, **settings: Any) -> tuple[float, float]:
    solver, now, busy = bobyqa.Solver(workers=workers, **settings), 0.0, 0.0
    running: list[tuple[float, list[float]]] = []
    while solver.result.status is bobyqa.Status.RUNNING:
        for x in solver.ask(workers - len(running)):
            heapq.heappush(running, (now + duration(), x.tolist()))
        busy += len(running) * (running[0][0] - now)
        now, point = heapq.heappop(running)
        solver.tell(fun(np.array(point)), point)
    return now, busy / workers / now


def measure(way: Any, problem: Compiled, workers: int, sigma: float, to_the_end: bool = False) -> np.ndarray:
    def fun(x: Any) -> float:
        return problem.function(x.size, x.ctypes.data_as(DOUBLES), None)

    settings = {"x0": problem.x0, "lower": problem.lower, "upper": problem.upper}
    least = bobyqa.minimize(fun, **settings).fun
    settings["ftarget"] = None if to_the_end else least + 1e-6 * (fun(problem.x0) - least)
    generators = map(np.random.default_rng, range(SEEDS if sigma else 1))
    return np.mean(
        [way(fun, workers, lambda g=g: g.lognormal(-(sigma**2) / 2, sigma), **settings) for g in generators], axis=0
    )


def main() -> None:
    def mean(*arguments: Any) -> tuple[float, float]:
        times, shares = np.transpose([measure(arguments[0], problem, *arguments[1:]) for problem in problems(10)])
        return geometric_mean(times), shares.mean()

    rows = []
    for workers in WORKERS:
        (even, _), (even_free, _) = mean(in_rounds, workers, 0), mean(asynchronously, workers, 0)
        (uneven, idle), (free, busy) = mean(in_rounds, workers, 1), mean(asynchronously, workers, 1)
        shares = (f"{share:.0%}" for share in (idle, busy, mean(asynchronously, workers, 1, True)[1]))
        rows.append([workers, even, even_free, uneven, free, *shares])
    header = ["workers", "equal times: rounds", "asynchronous", "lognormal times: rounds", "asynchronous"]
    print_table("Time, in mean evaluations", [*header, "busy: rounds", "asynchronous", "over a whole run"], rows)
