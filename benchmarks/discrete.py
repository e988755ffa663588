"""Whole numbers and categories, beside NOMAD, CMA-ES, Optuna and SciPy's differential_evolution."""

import os
import pickle
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import perf_counter
from typing import Any

import mixed
import numpy as np
from lattices import KINDS, SIZES, Case, pipe
from report import BUILD, geometric_mean, print_table
from scipy import optimize

import bobyqa

SEEDS, GRADIENTS, ACCURACY = 6, 100, 1e-3  # the budget is GRADIENTS * (n + 1)
PEER_SEEDS = 1  # since they take minutes


def penalised(fun: Any) -> Any:
    return lambda x: (both := fun(np.array(x, float)))[0] + 100 * np.maximum(both[1], 0).sum()


def minimize(fun: Any, case: Case, budget: int) -> None:
    limits = [(None, 0)] * len(case.fun(case.x0)[1])
    settings = {"lower": case.lower, "upper": case.upper, "integrality": case.is_whole, "maxfev": budget}
    bobyqa.minimize(fun if limits else lambda x: fun(x)[0], case.x0, output_bounds=limits or None, **settings)


def nomad(fun: Any, case: Case, budget: int) -> None:
    import PyNomad

    def box(point: Any) -> int:
        f, limits = fun(np.array([point.get_coord(i) for i in range(point.size())]))
        point.setBBO(" ".join(map(repr, map(float, [f, *limits]))).encode())
        return 1

    count, kinds = len(case.fun(case.x0)[1]), " ".join("I" if each else "R" for each in case.is_whole)
    settings = [
        f"BB_OUTPUT_TYPE OBJ{' PB' * count}",
        f"BB_INPUT_TYPE ({kinds})",
        f"MAX_BB_EVAL {budget}",
        "DISPLAY_DEGREE 0",
    ]
    PyNomad.optimize(box, case.x0.tolist(), case.lower.tolist(), case.upper.tolist(), settings)


def cma_es(fun: Any, case: Case, budget: int) -> None:
    import cma

    options = {"bounds": [case.lower, case.upper], "CMA_stds": case.upper - case.lower, "maxfevals": budget, "seed": 1}
    options |= {"integer_variables": np.flatnonzero(case.is_whole).tolist(), "verbose": -9, "verb_log": 0}
    cma.fmin2(lambda x: penalised(fun)(np.where(case.is_whole, np.round(x), x)), case.x0, 0.25, options, restarts=5)


def optuna(fun: Any, case: Case, budget: int) -> None:
    import optuna as peer

    def trial(own: Any) -> float:
        ranges = enumerate(zip(case.lower, case.upper, case.is_whole, strict=True))
        return penalised(fun)(
            [
                own.suggest_int(str(i), int(a), int(b)) if w else own.suggest_float(str(i), a, b)
                for i, (a, b, w) in ranges
            ]
        )

    peer.logging.set_verbosity(peer.logging.CRITICAL)
    peer.create_study(sampler=peer.samplers.TPESampler(seed=1)).optimize(trial, budget)


def evolution(fun: Any, case: Case, _budget: int) -> None:
    box = optimize.Bounds(case.lower, case.upper)
    optimize.differential_evolution(penalised(fun), box, x0=case.x0, integrality=case.is_whole, seed=1, tol=0)


SOLVERS = {
    "minimize": minimize,
    "NOMAD": nomad,
    "CMA-ES": cma_es,
    "Optuna": optuna,
    "differential_evolution": evolution,
}


def attempt(solver: str, kind: str, size: tuple[int, int], seed: int) -> tuple[float, int]:
    """The evaluations until it is solved, and in all. A peer's process then ends, and its count is kept on disk."""
    path = BUILD / "lattices" / f"{solver}, {kind}, {size}, {seed}.pickle"
    if path.exists():
        return pickle.loads(path.read_bytes())
    case = KINDS[kind](np.random.default_rng([seed, *size, zlib.crc32(kind.encode())]), *size)
    budget, calls, first = GRADIENTS * (case.x0.size + 1), 0, np.inf

    def leave() -> None:
        path.write_bytes(pickle.dumps((first, calls)))
        os._exit(0)

    def fun(x: np.ndarray) -> Any:
        nonlocal calls, first
        calls += 1
        f, limits = case.fun(x)
        if f <= case.least + ACCURACY * max(abs(case.least), 1) and np.max(limits, initial=0) <= 1e-6:
            first = min(first, calls)
        if solver != "minimize" and (calls >= budget or first < np.inf):
            leave()
        return f, limits

    if solver == "minimize":
        minimize(fun, case, budget)
        return first, calls
    path.parent.mkdir(parents=True, exist_ok=True)
    process = get_context("fork").Process(target=lambda: (SOLVERS[solver](fun, case, budget), leave()))
    process.start()
    process.join()
    return pickle.loads(path.read_bytes())


def families(solvers: Any = SOLVERS) -> None:
    jobs = [(kind, size, seed) for kind in KINDS for size in SIZES for seed in range(SEEDS)]
    shared = np.array([seed < PEER_SEEDS for *_, seed in jobs])
    runs = {name: np.full((len(jobs), 2), np.nan) for name in solvers}
    with ProcessPoolExecutor() as pool:
        for name in solvers:
            own = np.flatnonzero(shared | (name == "minimize"))
            runs[name][own] = [*pool.map(attempt, [name] * own.size, *zip(*(jobs[k] for k in own), strict=True))]
    rows, (first, whole) = [], runs.pop("minimize").T
    for kind in [*KINDS, "all"]:
        is_own = np.array([kind in (job[0], "all") for job in jobs])
        row: list[Any] = [kind, f"{np.mean(first[is_own] < np.inf):.0%}"]
        row += [geometric_mean(first[is_own & (first < np.inf)]), geometric_mean(whole[is_own])]
        for theirs in (own[:, 0] for own in runs.values()):
            both = is_own & (first + theirs < np.inf)
            ratio = f", {geometric_mean(first[both] / theirs[both]):.2f}" if both.any() else ""
            row.append(f"{np.mean(theirs[is_own & shared] < np.inf):.0%}{ratio}")
        rows.append(row)
    title = "The share solved; and for a peer, our evaluations over its where both are"
    print_table(title, ["", "minimize", "to the minimum", "whole run", *runs], rows)


def pipes() -> None:
    runs = [
        (bobyqa.minimize(fun, **given), least)
        for fun, given, least in map(pipe, map(np.random.default_rng, range(200)))
    ]
    counts = [run.nfev for run, _ in runs]
    row = [
        f"{np.mean([run.success and run.fun < least + 1e-6 for run, least in runs]):.1%}",
        float(np.median(counts)),
        max(counts),
    ]
    print_table(
        "200 pipes: three materials, eight bores and a wall", ["the best of all", "evaluations", "at most"], [row]
    )


def attempt_mixed(kind: str, size: int, seed: int) -> tuple[bool, bool, int]:
    case = mixed.KINDS[kind](np.random.default_rng([seed, size, zlib.crc32(kind.encode())]), size)
    result = case.solve()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SLSQP's, when it clips a step to the box
        return *case.judge(result), result.nfev


def neighbours(seeds: int = 100) -> None:
    rows = {kind: [kind] for kind in (*mixed.KINDS, "all")}
    with ProcessPoolExecutor() as pool:
        for size, count in (2, seeds), (5, seeds // 4):
            runs = {k: [*pool.map(attempt_mixed, [k] * count, [size] * count, range(count))] for k in mixed.KINDS}
            for kind, own in (runs | {"all": np.concatenate([*runs.values()])}).items():
                right, false, calls = np.transpose(own)
                rows[kind].append(f"{right.mean():.1%}, {false.mean():.1%}, {geometric_mean(calls):.0f}")
    title = "Runs that end right, successes with a better neighbour, and evaluations"
    print_table(title, ["", "2 continuous variables", "5 continuous variables"], [*rows.values()])


def timed_quadratic(n: int, whole: int, coupling: float, seed: int) -> tuple[float, int, float, float]:
    """The value over that at the rounded centre; the evaluations; and the mean and longest wait for one, in ms."""
    rng, times, is_whole = np.random.default_rng(seed), [], np.arange(n) < whole
    frame, aim = coupling * rng.normal(size=(n, n)) / (1.2 * n) ** 0.5 + np.eye(n), rng.uniform(2, 18, n)

    def fun(x: np.ndarray) -> float:
        times.append(perf_counter())
        return np.sum((frame @ (x - aim)) ** 2)

    result = bobyqa.minimize(fun, np.full(n, 10), lower=0, upper=20, integrality=is_whole)
    waits = 1e3 * np.diff(times)
    return result.fun / fun(np.where(is_whole, aim.round(), aim)), result.nfev, waits.mean(), waits.max()


def solver_time() -> None:
    rows = []
    for n, whole, coupling in (20, 10, 1), (100, 100, 1), (200, 200, 0):
        runs = np.array([timed_quadratic(n, whole, coupling, seed) for seed in range(8)])
        name = f"{n}, {whole}, {'coupled' if coupling else 'separable'}"
        rows.append([name, *map(geometric_mean, runs.T[:3]), float(runs[:, 3].max())])
    columns = [
        "variables, and whole ones",
        "f over that of rounding",
        "evaluations",
        "ms each",
        "longest, ms",
    ]
    print_table("Quadratics in many variables", columns, rows)


def main() -> None:
    neighbours()
    families()
    pipes()
    solver_time()
