"""What surrounds the solver: the way in, threads, the import and the journal."""

import itertools
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import nlopt
import numba
import numpy as np
from compiled import endless, problems
from report import geometric_mean, print_table
from speed import minimize
from timing import race

import bobyqa

T = np.linspace(0, 4, 12)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.01 * np.sin(40 * T)


def valley(x: Any) -> float:
    return (1 - x[0]) ** 2 + (1 - x[1]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2 + 10 * (x[2] - x[1] ** 2) ** 2


def bowl(x: Any) -> float:
    return (x[0] - 1) ** 2 + 2 * (x[1] + x[0] - 0.3) ** 2 + 3 * (x[2] - 0.7) ** 2 + 0.1 * (x[0] * x[2]) ** 2


def decay(x: Any) -> float:
    residuals = x[0] * np.exp(-x[1] * T) + x[2] - Y
    return (residuals * residuals).sum()


def pypi_nlopt(fun: Callable[[Any], float], x0: list[float]) -> int:
    peer = nlopt.opt(nlopt.LN_BOBYQA, 3)
    peer.set_min_objective(lambda x, _: fun(x))
    peer.set_lower_bounds(-5)
    peer.set_upper_bounds(5)
    peer.set_xtol_abs(1e-7)
    peer.optimize(x0)
    return peer.get_numevals()


def small_fits() -> None:
    def ratio(fun: Any) -> float:
        x0 = [0.5, 0.4, 0.3]
        theirs, ours = race(
            lambda: pypi_nlopt(fun, x0), lambda: bobyqa.minimize(fun, x0, lower=-5, upper=5, rhoend=1e-7).nfev
        )
        return ours[0] / theirs[0]

    functions = [valley, bowl, decay]
    rows = [["Python objective", *map(ratio, functions)], ["Numba objective", *map(ratio, map(numba.njit, functions))]]
    rows = [[*row, geometric_mean(row[1:])] for row in rows]
    header = ["", *(fun.__name__ for fun in functions), "mean"]
    print_table("A three-variable solve, as a share of its time through PyPI's nlopt", header, rows)


def solves_in_half_a_second(_: int) -> int:
    solve, deadline = minimize(problems(20)[0]), perf_counter() + 0.5
    return next(count for count in itertools.count(1) if solve() and perf_counter() > deadline)


def gain_from_two(executor: Callable[[int], Executor]) -> float:
    with executor(2) as pool:
        gains = [sum(pool.map(solves_in_half_a_second, [0, 1])) / solves_in_half_a_second(0) for _ in range(9)]
    return float(np.median(gains))


def import_milliseconds() -> float:
    program = "import numpy, time; t = time.perf_counter(); import bobyqa; print(time.perf_counter() - t)"
    return 1e3 * min(float(subprocess.check_output([sys.executable, "-c", program])) for _ in range(10))


def resume_seconds(rows: int) -> float:
    """Of a journal that replays to its end."""
    with TemporaryDirectory() as directory:
        settings = {"maxfev": rows, "journal": Path(directory, "run.csv")}
        assert bobyqa.minimize(endless, np.zeros(2), **settings).nfev == rows
        began = perf_counter()
        bobyqa.minimize(endless, np.zeros(2), **settings)
        return perf_counter() - began


def main() -> None:
    small_fits()
    entry = race(lambda: bobyqa.minimize(len, [1.0, 2.0, 3.0], lower=0, upper=5, maxfev=1).nfev)[0][0]
    rows = [
        ["checks, set-up and result of one call, µs", 1e6 * entry],
        ["solves by two threads over one, n = 20, C objective", gain_from_two(ThreadPoolExecutor)],
        ["the same by two processes, which is what the machine gives", gain_from_two(ProcessPoolExecutor)],
        ["import after NumPy's, ms", import_milliseconds()],
        *([f"resuming a journal of {rows:,} rows, s", resume_seconds(rows)] for rows in (10_000, 100_000)),
    ]
    print_table("Overheads", ["", "measured"], rows)
