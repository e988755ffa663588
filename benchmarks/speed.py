"""Solver time beside the system's NLopt, both calling the same compiled objective."""

import ctypes
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial

import libnlopt
import numpy as np
from compiled import HERE, RHOBEG, RHOEND, Compiled, budget, charged, library, problems
from matplotlib.figure import Figure
from report import BUILD, print_table, save
from timing import race

import bobyqa
from bobyqa._command.linking import KERNELS

SIZES = (5, 10, 20, 50, 100, 200)


def e04jcf(problem: Compiled, kernels: str = "", npt: int = 0) -> Callable[[], int]:
    n = problem.x0.size
    npt = npt or 2 * n + 1
    box = problem.x0, problem.lower, problem.upper
    solve = partial(bobyqa.e04jcf, problem.function, npt, *box, RHOBEG, RHOEND, budget(n) - 2 * n - 1 + npt)

    def runner() -> int:
        os.putenv("BOBYQA_KERNELS", kernels)
        return solve()["nfev"]

    return runner


def minimize(problem: Compiled) -> Callable[[], int]:
    box, most = {"lower": problem.lower, "upper": problem.upper}, 100 * (problem.x0.size + 1)
    solve = partial(bobyqa.minimize, problem.function, problem.x0, rhoend=RHOEND, maxfev=most, **box)
    return lambda: solve()["nfev"]


def nlopt(problem: Compiled, rhobeg: float | None, maxfev: int) -> Callable[[], int]:
    peer, counted = libnlopt.Nlopt(problem.lower, problem.upper, maxfev, rhobeg, RHOEND), problem.counted()

    def runner() -> int:
        counted.calls = 0
        peer.solve(library().for_nlopt, ctypes.byref(counted), problem.x0)
        return counted.calls

    return runner


def microseconds(*makers: Callable[[Compiled], Callable[[], int]], n: int, take: int = 4) -> np.ndarray:
    """An evaluation, for each solver: the geometric mean over the objectives."""
    races = [race(*(make(problem) for make in makers)) for problem in problems(n)[:take]]
    return np.exp(
        np.mean(np.log([[1e6 * time / charged(count, n) for time, count in times] for times in races]), axis=0)
    )


def against_n() -> None:
    kernels = KERNELS[max(bobyqa._core.instruction_set(), 0) :: -1]
    ours = [partial(e04jcf, kernels=name) for name in kernels]
    sizes = [*SIZES, 1000]
    times = np.array(
        [
            microseconds(partial(nlopt, rhobeg=RHOBEG, maxfev=budget(n)), *ours, n=n, take=4 if n < 1000 else 1)
            for n in sizes
        ]
    ).T
    os.putenv("BOBYQA_KERNELS", os.environ.get("BOBYQA_KERNELS", ""))
    rows = [[f"NLopt {libnlopt.version()}, µs", *times[0]], [f"e04jcf, {kernels[0]}, µs", *times[1]]]
    rows += [[f"times less, {name}", *(times[0] / own)] for name, own in zip(kernels, times[1:], strict=True)]
    print_table("Time an evaluation", ["n", *sizes], rows)

    figure = Figure((6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, own in zip(["NLopt", *(f"e04jcf, {name}" for name in kernels)], times, strict=True):
        axes.loglog(sizes, own, "o-", label=name)
    axes.set(xlabel="variables (npt = 2n + 1)", ylabel="microseconds an evaluation")
    axes.set_xticks(sizes, list(map(str, sizes)))
    axes.grid(alpha=0.3)
    axes.legend()
    save(figure, "speed.png")


def against_npt(n: int = 20) -> None:
    counts = [n + 2, 2 * n + 1, 4 * n + 1, (n + 1) * (n + 2) // 2]
    ours = [partial(e04jcf, npt=npt) for npt in counts]
    peer, *times = microseconds(partial(nlopt, rhobeg=RHOBEG, maxfev=budget(n)), *ours, n=n)
    rows = [["µs an evaluation", *times], ["times less than NLopt at 2n + 1", *(peer / np.array(times))]]
    print_table(f"Time against npt, for n = {n}", ["npt", *counts], rows)


def from_c() -> None:
    sizes, program = (2, 3, 5, 8, 10, 20, 50), BUILD / "from_c"
    flags = subprocess.check_output([sys.executable, "-m", "bobyqa", "--cflags", "--libs"], text=True).split()
    subprocess.run(["cc", "-O2", HERE / "from_c.c", *flags, "-lnlopt", "-o", program], check=True)

    def measure(door: str) -> np.ndarray:
        return np.loadtxt(subprocess.check_output([program, door, *map(str, sizes)]).splitlines()).T

    ours, theirs, calls, their_calls = measure("minimize")
    rows = [
        ["a whole minimize, µs", *ours],
        ["times as fast as NLopt", *(theirs / ours)],
        ["its evaluations over NLopt's", *(calls / their_calls)],
    ]
    ours, theirs, calls, their_calls = measure("e04jcf")
    rows.append(["E04JCF, times less time an evaluation", *(theirs / their_calls / (ours / calls))])
    print_table("From C", ["n", *sizes], rows)


def main() -> None:
    against_n()
    against_npt()
    from_c()
