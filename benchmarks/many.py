"""Thousands of small fits in one call, beside a loop over SciPy's leastsq; and fits from C, beside C MINPACK."""

import ctypes
import resource
import subprocess
import sys
from functools import cache
from typing import Any

import numba
import numpy as np
from compiled import HERE
from report import BUILD, print_table
from scipy import optimize
from timing import race

import bobyqa

T = np.linspace(0, 5, 30)
START = np.array([2.0, 0.5, 0.2])


def simulate(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    b = rng.uniform([2, 0.5, 0.2], [4, 1.2, 0.8], (count, 3))
    return b[:, :1] * np.exp(-b[:, 1:2] * T) + b[:, 2:] + rng.normal(0, 0.05, (count, T.size))


def one(b: np.ndarray, row: int, data: np.ndarray) -> np.ndarray:
    return b[0] * np.exp(-b[1] * T) + b[2] - data[row % len(data)]


def together(b: np.ndarray, rows: np.ndarray, data: np.ndarray) -> np.ndarray:
    return b[:, :1] * np.exp(-b[:, 1:2] * T) + b[:, 2:] - data[rows]


@cache
def compiled_fits() -> ctypes.CDLL:
    ours = subprocess.check_output([sys.executable, "-m", "bobyqa", "--cflags", "--libs"], text=True)
    peer = subprocess.check_output(["pkg-config", "--cflags", "--libs", "cminpack"], text=True)
    BUILD.mkdir(parents=True, exist_ok=True)
    target = BUILD / "minpack.so"
    command = ["cc", "-O2", "-shared", "-fPIC", HERE / "minpack.c", *ours.split(), *peer.split(), "-o", target]
    subprocess.run(command, check=True)
    return ctypes.CDLL(str(target))


def fit_in_c(solver: str, data: np.ndarray, n: int = 3) -> tuple[np.ndarray, int]:
    """The answers and the evaluations, with n / 3 rows in each fit."""
    x = np.tile(START, (len(data), 1))
    return x, getattr(compiled_fits(), f"by_{solver}")(x.size // n, n, data.ctypes, x.ctypes)


def from_c(sizes: tuple[int, ...] = (3, 9, 30, 60, 150)) -> None:
    data, columns = simulate(300), []
    for n in sizes:
        runners = (lambda solver=solver, n=n: fit_in_c(solver, data, n)[1] for solver in ("bobyqa", "minpack"))
        (ours, calls), (theirs, their_calls) = race(*runners, seconds=2)
        assert np.allclose(fit_in_c("bobyqa", data, n)[0], fit_in_c("minpack", data, n)[0], atol=1e-3)
        columns.append([1e6 * ours * n / (3 * len(data)), ours / theirs, calls / their_calls])
    names = ["a whole fit, µs", "over C MINPACK's time", "over its evaluations"]
    print_table("Fits from C", ["n", *sizes], zip(names, *columns, strict=True))


def main(count: int = 5000, most: int = 10**6) -> None:
    data, jitted = simulate(count), numba.njit(one)

    def ours(fun: Any, workers: int = 1, rows: int = count) -> Any:
        return bobyqa.minimize_many(
            fun, np.broadcast_to(START, (rows, 3)), args=data, least_squares=True, workers=workers
        ).x

    def loop() -> Any:
        return np.array([optimize.leastsq(one, START, (row, data))[0] for row in range(count)])

    runners = loop, lambda: ours(together), lambda: ours(jitted), lambda: ours(jitted, 2)
    times = race(*(lambda r=r: len(r()) for r in (*runners, lambda: fit_in_c("minpack", data))), seconds=5)
    peer, plain, single, double, minpack = (seconds for seconds, _ in times)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    ours(jitted, 2, most)
    rows = [
        ["a fit with a NumPy model, µs", 1e6 * plain / count],
        ["times as fast as the loop", peer / plain],
        ["the largest difference between their answers", abs(ours(together) - loop()).max()],
        ["a fit with Numba, µs", 1e6 * single / count],
        ["over the time of a loop over C MINPACK", single / minpack],
        ["two threads over one", single / double],
        [
            f"peak bytes a problem for {most:,}, of which the results take 161",
            1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak) / most,
        ],
    ]
    print_table(f"{count:,} fits of 3 parameters to 30 points", ["", "measured"], rows)
    from_c()
