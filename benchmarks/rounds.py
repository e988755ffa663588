"""Rounds of parallel evaluations needed to close all but 1e-6 of the gap, in ten variables."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from compiled import Compiled, problems
from report import geometric_mean, print_table
from rivals import DOUBLES

import bobyqa

WORKERS, DELAY = (1, 2, 4, 8, 16, 32), 0.02


def rounds(problem: Compiled, workers: int) -> float:
    """The wall time with an objective that sleeps, in units of its sleep."""

    def fun(x: Any, delay: float = 0) -> float:
        time.sleep(delay)
        return problem.function(x.size, x.ctypes.data_as(DOUBLES), None)

    box = {"lower": problem.lower, "upper": problem.upper}
    least = bobyqa.minimize(fun, problem.x0, **box).fun
    target = least + 1e-6 * (fun(problem.x0) - least)
    with ThreadPoolExecutor(workers) as threads:
        began = time.perf_counter()
        result = bobyqa.minimize(fun, problem.x0, DELAY, ftarget=target, workers=threads, **box)
        assert result.status is bobyqa.Status.FTARGET_REACHED
        return (time.perf_counter() - began) / DELAY


def main() -> None:
    counts = {problem.name: np.array([rounds(problem, workers) for workers in WORKERS]) for problem in problems(10)}
    rows = [[name, *map(round, own)] for name, own in counts.items()]
    rows.append(["times sooner", *map(geometric_mean, np.transpose([own[0] / own for own in counts.values()]))])
    print_table("Rounds", ["workers", *WORKERS], rows)
