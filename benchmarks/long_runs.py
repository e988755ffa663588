"""What a tolerance on f saves, and what a large journal costs."""

import tempfile
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from problems import problem_sets
from report import geometric_mean, print_table

import bobyqa

FTOL = 1e-3


def tolerant(set_name: str, index: int, is_fit: bool) -> list[float]:
    """The gap to where the run ends without ftol, in tolerances; the ratio of the evaluations; and its success.
    A minimum of zero would switch ftol off, so each f is raised by a millionth of its start."""
    problem = problem_sets()[set_name][index]
    floor, box = 1e-6 * problem(problem.x0), {"lower": problem.lower, "upper": problem.upper}
    fun = (lambda x: np.r_[problem.residuals(x), floor**0.5]) if is_fit else (lambda x: problem(x) + floor)
    solve, budget = bobyqa.least_squares if is_fit else bobyqa.minimize, 300 * (problem.x0.size + 1)
    with np.errstate(all="ignore"):
        early, whole = (solve(fun, problem.x0, ftol=ftol, maxfev=budget, **box) for ftol in (FTOL, None))
    gap = early.get("cost", early.fun) / whole.get("cost", whole.fun) - 1
    return [gap / FTOL, early.nfev / whole.nfev, early.success]


def tolerances() -> None:
    rows = []
    for is_fit in (False, True):
        jobs = [(name, i, is_fit) for name, problems in problem_sets().items() for i in range(len(problems))]
        with ProcessPoolExecutor() as pool:
            gaps, ratios, successes = np.array(list(pool.map(tolerant, *zip(*jobs, strict=True)))).T
        door = "least_squares" if is_fit else "minimize"
        rows.append([door, len(jobs), int(successes.sum()), f"{np.mean(gaps <= 3):.1%}", geometric_mean(ratios)])
    heads = ["", "runs", "successes", "within three tolerances", "evaluations over those without"]
    print_table(f"With ftol = {FTOL}", heads, rows)


def journal(residuals: int, folder: str) -> list[object]:
    t, path = np.linspace(0, 1, residuals // 2), Path(folder) / f"{residuals}.csv"

    def solve() -> float:
        began = time.perf_counter()
        bobyqa.least_squares(lambda b: np.outer([1 - b[0], 30 * (b[1] - b[0] ** 2)], np.exp(t)), [-3, 1], journal=path)
        return time.perf_counter() - began

    writing, resuming = solve(), solve()
    began = time.perf_counter()
    table = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(residuals))
    loading = time.perf_counter() - began
    np.savetxt(path.with_suffix(".txt"), table)
    saving = time.perf_counter() - began - loading
    tracemalloc.start()
    solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [residuals, len(table), writing / saving, resuming / loading, peak / path.stat().st_size]


def main() -> None:
    tolerances()
    with tempfile.TemporaryDirectory() as folder:
        rows = [journal(residuals, folder) for residuals in (100, 1000, 10_000, 100_000)][1:]  # the first warms up
    heads = ["residuals", "rows", "writing over savetxt", "resuming over loadtxt", "memory over the file's size"]
    print_table("A fit's journal", heads, rows)
