"""Constrained problems beside SciPy's COBYQA, COBYLA and SLSQP: evaluations on CUTEst, and solver time."""

import csv
import pickle
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import rivals
from report import BUILD, geometric_mean, print_table
from scipy import optimize

import bobyqa

GRADIENTS, MOST_CONSTRAINTS = 50, 50
PEERS = ("COBYQA", "COBYLA", "SLSQP")


class SpentError(Exception):
    pass


def names() -> list[str]:
    """Those with an objective and up to 20 variables, other than Hock and Schittkowski's."""
    from optiprofiler.problem_libs import s2mpj

    with (Path(s2mpj.__file__).parent / "probinfo_python.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["ptype"] in ("l", "n") and float(row["isfeasibility"]) == 0]
    small = [row for row in rows if float(row["dim"]) <= 20 and float(row["mcon"]) <= MOST_CONSTRAINTS]
    return sorted(row["problem_name"] for row in small if not row["problem_name"].startswith("HS"))


@cache
def load(name: str) -> Any:
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    return s2mpj_load(name)


def solve(solver: str, fun: Any, x0: np.ndarray, bounds: Any, constraints: list[Any], budget: int) -> Any:
    if solver == "bobyqa":
        return bobyqa.minimize(fun, x0, bounds=bounds, constraints=constraints, maxfev=budget)
    options = {
        "COBYQA": {"maxfev": budget, "final_tr_radius": 1e-9},
        "COBYLA": {"maxiter": budget, "tol": 1e-9},
        "SLSQP": {"maxiter": budget, "ftol": 1e-12},
    }
    return optimize.minimize(fun, x0, method=solver, bounds=bounds, constraints=constraints, options=options[solver])


def trace(solver: str, name: str) -> tuple[np.ndarray, Any]:
    """f and the violation at each new point, and the result. The peers' are kept on disk."""
    path = BUILD / "constrained traces" / f"{solver}, {name}.pickle"
    if path.exists():
        return pickle.loads(path.read_bytes())
    problem, seen = load(name), {}
    budget, xl, xu = GRADIENTS * (problem.n + 1), problem.xl, problem.xu
    matrix, limits = np.vstack([problem.aub, problem.aeq]), np.r_[problem.bub, problem.beq]
    floors = np.r_[np.full(problem.m_linear_ub, -np.inf), problem.beq]
    lowest = np.r_[np.full(problem.m_nonlinear_ub, -np.inf), np.zeros(problem.m_nonlinear_eq)]

    def simulate(x: np.ndarray) -> tuple[float, float, np.ndarray]:
        if x.tobytes() not in seen:
            if len(seen) >= budget:
                raise SpentError
            c = np.r_[problem.cub(x), problem.ceq(x)]
            gaps = np.r_[c, lowest - c, matrix @ x - limits, floors - matrix @ x, xl - x, x - xu]
            seen[x.tobytes()] = problem.fun(x), gaps.max(initial=0), c
        return seen[x.tobytes()]

    constraints = [optimize.NonlinearConstraint(lambda x: simulate(x)[2], lowest, 0)] if lowest.size else []
    constraints += [optimize.LinearConstraint(matrix, floors, limits)] if limits.size else []
    stated, result = (lambda x: simulate(x)[0], np.clip(problem.x0, xl, xu), optimize.Bounds(xl, xu), constraints), []
    with suppress(*(() if solver == "bobyqa" else (SpentError, ArithmeticError, ValueError))):
        rivals.quietly(lambda: result.append(solve(solver, *stated, budget)))
    values = np.array([value[:2] for value in seen.values()])
    if solver == "bobyqa":
        return values, result[0]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(pickle.dumps((values, None)))
    return values, None


def costs(traces: list[np.ndarray], n: int) -> list[float]:
    """Gradients' worth of evaluations to the best value that any solver found. A miss costs twice the budget."""
    feasible = [np.where((own[:, 1] <= 1e-6) & np.isfinite(own[:, 0]), own[:, 0], np.inf) for own in traces]
    best = min(own.min() for own in feasible)
    hits = [np.flatnonzero(np.isfinite(own) & (own <= best + 1e-5 * max(1, abs(best)))) for own in feasible]
    return [(own[0] + 1) / (n + 1) if own.size else 2 * GRADIENTS for own in hits]


def compare(problems: list[str]) -> tuple[np.ndarray, list[Any]]:
    """A row of costs for each problem, ours first, and our results."""
    with ProcessPoolExecutor() as pool:
        runs = [list(pool.map(trace, [solver] * len(problems), problems)) for solver in ("bobyqa", *PEERS)]
    results = [result for _, result in runs[0]]
    return np.array([costs([own[i][0] for own in runs], result.x.size) for i, result in enumerate(results)]), results


def seconds_an_evaluation(solver: str, n: int, count: int) -> float:
    """A quartic within random balls, whose own time is taken out."""
    rng, inside = np.random.default_rng(n + count), 0.0
    centres, aim = rng.normal(size=(count, n)), 3 * rng.normal(size=n)
    radii = np.sum(centres**2, axis=1) + n / 4

    def timed(function: Any) -> Any:
        def call(x: np.ndarray) -> Any:
            nonlocal inside
            began, value = perf_counter(), function(x)
            inside += perf_counter() - began
            return value

        return call

    balls = optimize.NonlinearConstraint(timed(lambda x: np.sum((x - centres) ** 2, axis=1)), -np.inf, radii)
    quartic, began = timed(lambda x: np.sum((x - aim) ** 2 + (x - aim) ** 4 / 10)), perf_counter()
    nfev = solve(solver, quartic, np.ones(n), None, [balls], 10 * (n + 1)).nfev
    return (perf_counter() - began - inside) / nfev


def solver_time() -> None:
    rows = []
    for n, count in ((5, 3), (20, 10), (50, 25), (10, 200)):
        own, peer = (
            min(seconds_an_evaluation(s, n, count) for _ in range(k)) for s, k in (("bobyqa", 5), ("COBYQA", 2))
        )
        rows.append([n, count, 1e6 * own, peer / own])
    print_table("Solver time an evaluation", ["n", "constraints", "µs", "times less than COBYQA"], rows)


def main() -> None:
    with ProcessPoolExecutor() as pool:  # COBYQA raises at once on some, which says nothing of its method
        runs = pool.map(trace, ["COBYQA"] * len(names()), names())
        problems = [name for name, (values, _) in zip(names(), runs, strict=True) if len(values) > 1]
    cost, results = compare(problems)
    rows = [
        [name, geometric_mean(cost[:, 0] / cost[:, i]), int(np.sum(cost[:, i] <= GRADIENTS))]
        for i, name in enumerate(("bobyqa", *PEERS))
    ]
    print_table(f"{len(cost)} CUTEst problems", ["", "our evaluations over its", "solved"], rows)
    print(f"\nThe largest violation at a success: {max(result.maxcv for result in results if result.success):.1e}")
    solver_time()
