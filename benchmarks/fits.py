"""Least squares beside DFO-LS and SciPy: evaluations, solver time, and growth with the number of residuals."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from time import perf_counter
from typing import Any

import numpy as np
import rivals
from evaluations import GRADIENTS, costs, trace
from problems import Problem, problem_sets
from report import BUILD, geometric_mean, print_table
from scipy import optimize
from timing import race

import bobyqa


def ours(fun: Any, problem: Problem, budget: int) -> None:
    bobyqa.least_squares(fun, problem.x0, lower=problem.lower, upper=problem.upper, maxfev=budget)


def dfo_ls(fun: Any, problem: Problem, budget: int) -> None:
    import dfols

    has_box = np.isfinite([problem.lower, problem.upper]).any()
    box = np.clip([problem.lower, problem.upper], -1e20, 1e20)
    first = min(0.1 * max(abs(problem.x0).max(), 1), np.min(box[1] - box[0]) / 2.01)
    options = {"rhobeg": first, "rhoend": min(1e-8, first / 10), "maxfun": budget, "do_logging": False}
    dfols.solve(fun, problem.x0.copy(), bounds=tuple(box) if has_box else None, **options)


def scipy(fun: Any, problem: Problem, budget: int) -> None:
    most = budget // (problem.x0.size + 1) + 1
    optimize.least_squares(fun, problem.x0, bounds=(problem.lower, problem.upper), max_nfev=most)


SOLVERS = {"least_squares": ours, "DFO-LS": dfo_ls, "SciPy": scipy}


def fit_trace(solver: str, set_name: str, index: int) -> tuple[np.ndarray, float]:
    """The best sum of squares after each evaluation, and the solver's seconds for each. The peers' are kept on disk."""
    problem, values, inside = problem_sets()[set_name][index], [], 0.0
    path = BUILD / "whole fits" / f"{solver}, {set_name}, {problem.name}.pickle"
    if path.exists():
        return pickle.loads(path.read_bytes())

    def fun(x: np.ndarray) -> np.ndarray:
        nonlocal inside
        began = perf_counter()
        residuals = np.asarray(problem.residuals(x), float)
        values.append(residuals @ residuals)
        inside += perf_counter() - began
        return residuals

    budget, began = GRADIENTS * (problem.x0.size + 1), perf_counter()
    if solver == "DFO-LS" and problem.x0.size > 12:
        budget = budget // 5  # at which it has ended on nearly all, and already takes minutes
    with suppress(*(() if solver == "least_squares" else (ArithmeticError, ValueError))):
        rivals.quietly(SOLVERS[solver], fun, problem, budget)
    found = np.fmin.accumulate(values[:budget]), (perf_counter() - began - inside) / len(values)
    if solver != "least_squares":
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(found))
    return found


def compare(set_name: str) -> tuple[dict[str, np.ndarray], float]:
    """The cost of each problem to each solver, and DFO-LS's time an evaluation over ours."""
    problems = problem_sets()[set_name]
    jobs = [set_name] * len(problems), range(len(problems))
    with ProcessPoolExecutor() as pool:
        runs = {name: list(pool.map(fit_trace, [name] * len(problems), *jobs)) for name in SOLVERS}
        traces = {name: [best for best, _ in own] for name, own in runs.items()}
        traces["reference"] = list(pool.map(trace, ["reference"] * len(problems), *jobs))
    times = [theirs[1] / own[1] for theirs, own in zip(runs["DFO-LS"], runs["least_squares"], strict=True)]
    return costs(problems, traces, True), geometric_mean(times)


def decay(b: np.ndarray, t: np.ndarray, y: np.ndarray) -> np.ndarray:
    return b[0] * np.exp(-b[1] * t) + b[2] - y


def decay_data(count: int) -> tuple[np.ndarray, np.ndarray]:
    t = np.linspace(0, 5, count)
    return t, decay(np.array([3, 0.8, 0.5]), t, np.random.default_rng(0).normal(0, 0.05, count))


def small_fit() -> None:
    import numba

    fun, x0, data = numba.njit(decay), np.array([2.0, 0.5, 0.2]), decay_data(30)
    own, peer = race(
        lambda: bobyqa.least_squares(fun, x0, args=data).nfev, lambda: optimize.leastsq(fun, x0, data)[1], seconds=2
    )
    rows = [[1e6 * own[0], 1e6 * peer[0], own[0] / peer[0]]]
    print_table("A whole fit of 3 parameters to 30 points, with Numba", ["µs", "leastsq, µs", "ratio"], rows)


def growth() -> None:
    from memory import allocated

    rows = []
    for count in (1000, 10_000, 100_000):
        data, spent, held = decay_data(count), [0.0], [0]

        def fun(b: np.ndarray, data: Any = data, spent: Any = spent, held: Any = held) -> np.ndarray:
            began = perf_counter()
            held[0] = max(held[0], allocated())
            residuals = decay(b, *data)
            spent[0] += perf_counter() - began
            return residuals

        times, before = [], allocated()
        for _ in range(5):
            spent[0], began = 0, perf_counter()
            nfev = bobyqa.least_squares(fun, [2, 0.5, 0.2]).nfev
            times.append((perf_counter() - began - spent[0]) / nfev)
        rows.append([count, 1e9 * min(times) / count, (held[0] - before) / count])
    print_table("Three parameters", ["residuals", "ns an evaluation, for each", "bytes for each"], rows)


def main() -> None:
    rows = []
    for set_name in problem_sets():
        cost, speed = compare(set_name)
        solved = [f"{np.mean(own <= GRADIENTS):.0%}" for own in cost.values()]
        ratios = [geometric_mean(cost["least_squares"] / cost[name]) for name in ("DFO-LS", "SciPy")]
        rows.append([set_name, *ratios, ", ".join(solved), speed])
    header = ["", "over DFO-LS", "over SciPy", f"solved: {', '.join(SOLVERS)}", "times less solver time than DFO-LS"]
    print_table("Whole runs that close all but 1e-6 of the gap", header, rows)
    small_fit()
    growth()
