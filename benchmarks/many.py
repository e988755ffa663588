"""Thousands of small fits in one call, beside a loop over SciPy's leastsq."""

import resource
from typing import Any

import numba
import numpy as np
from report import print_table
from scipy import optimize
from timing import race

import bobyqa

T = np.linspace(0, 5, 30)


def simulate(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    b = rng.uniform([2, 0.5, 0.2], [4, 1.2, 0.8], (count, 3))
    return b[:, :1] * np.exp(-b[:, 1:2] * T) + b[:, 2:] + rng.normal(0, 0.05, (count, T.size))


def one(b: np.ndarray, row: int, data: np.ndarray) -> np.ndarray:
    return b[0] * np.exp(-b[1] * T) + b[2] - data[row % len(data)]


def together(b: np.ndarray, rows: np.ndarray, data: np.ndarray) -> np.ndarray:
    return b[:, :1] * np.exp(-b[:, 1:2] * T) + b[:, 2:] - data[rows]


def main(count: int = 5000, most: int = 10**6) -> None:
    data, start, jitted = simulate(count), np.array([2.0, 0.5, 0.2]), numba.njit(one)

    def ours(fun: Any, workers: int = 1, rows: int = count) -> Any:
        return bobyqa.minimize_many(
            fun, np.broadcast_to(start, (rows, 3)), args=data, least_squares=True, workers=workers
        ).x

    def loop() -> Any:
        return np.array([optimize.leastsq(one, start, (row, data))[0] for row in range(count)])

    runners = loop, lambda: ours(together), lambda: ours(jitted), lambda: ours(jitted, 2)
    peer, plain, single, double = (seconds for seconds, _ in race(*(lambda r=r: len(r()) for r in runners), seconds=5))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    ours(jitted, 2, most)
    rows = [
        ["a fit with a NumPy model, µs", 1e6 * plain / count],
        ["times as fast as the loop", peer / plain],
        ["the largest difference between their answers", abs(ours(together) - loop()).max()],
        ["a fit with Numba, µs", 1e6 * single / count],
        ["two threads over one", single / double],
        [
            f"peak bytes a problem for {most:,}, of which the results take 77",
            1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak) / most,
        ],
    ]
    print_table(f"{count:,} fits of 3 parameters to 30 points", ["", "measured"], rows)
