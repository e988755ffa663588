"""The best of several minima within a budget, beside CMA-ES, `dual_annealing`, DIRECT and plain restarts."""

import zlib
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from itertools import product
from typing import Any

import cma
import numpy as np
from landscapes import KINDS
from report import print_table
from scipy import optimize

import bobyqa

SIZES, SEEDS, BUDGETS = (2, 3, 5, 10), 10, (50, 200)

#: Shares of the median value over the box.
ACCURACIES = np.logspace(-1, -9, 41)


class SpentError(Exception):
    pass


def multistart(fun: Any, n: int, budget: int, seed: int) -> None:
    bobyqa.multistart(fun, [(0, 1)] * n, budget=budget, seed=seed)


def restarts(fun: Any, n: int, _budget: int, seed: int) -> None:
    rng, start = np.random.default_rng(seed), np.full(n, 0.5)
    while True:
        bobyqa.minimize(fun, start, lower=0, upper=1)
        start = rng.random(n)


def cma_es(fun: Any, n: int, _budget: int, seed: int) -> None:
    rng, options = np.random.default_rng(seed), {"bounds": [0, 1], "verbose": -9, "seed": seed + 1}
    starts = (rng.random(n) if k else np.full(n, 0.5) for k in range(100))
    cma.fmin2(fun, lambda: next(starts), 0.25, options, restarts=20)


def dual_annealing(fun: Any, n: int, budget: int, seed: int) -> None:
    optimize.dual_annealing(fun, [(0, 1)] * n, maxfun=budget, seed=seed, x0=np.full(n, 0.5))


def direct(fun: Any, n: int, budget: int, _seed: int) -> None:
    optimize.direct(fun, [(0, 1)] * n, maxfun=budget, maxiter=budget, vol_tol=0, len_tol=0, eps=0)


SOLVERS = {
    "multistart": multistart,
    "plain restarts": restarts,
    "CMA-ES": cma_es,
    "dual_annealing": dual_annealing,
    "DIRECT": direct,
}


def share_reached(solver: str, kind: str, per_variable: int, n: int, seed: int) -> float:
    rng = np.random.default_rng([seed, n, zlib.crc32(kind.encode())])
    landscape, budget, values = KINDS[kind](rng, n), per_variable * n, []
    usual = np.median([landscape.fun(x) for x in rng.random((50, n))])

    def fun(x: Any) -> float:
        if len(values) == budget and solver != "DIRECT":  # which cannot be interrupted
            raise SpentError
        values.append(landscape.fun(np.array(x)))
        return values[-1]

    with suppress(SpentError):
        SOLVERS[solver](fun, n, budget, seed)
    return float(np.mean(min(values[:budget]) <= usual * ACCURACIES))


def main() -> None:
    with ProcessPoolExecutor() as pool:
        for budget in BUDGETS:
            jobs = list(product(SOLVERS, KINDS, [budget], SIZES, range(SEEDS)))
            shares = np.reshape(
                list(pool.map(share_reached, *zip(*jobs, strict=True))), (-1, len(KINDS), len(SIZES), SEEDS)
            )
            rows = [[kind, *shares[:, i].mean(axis=(1, 2))] for i, kind in enumerate(KINDS)]
            rows += [[f"all, n = {n}", *shares[:, :, i].mean(axis=(1, 2))] for i, n in enumerate(SIZES)]
            print_table(f"The share of accuracies reached in {budget}n evaluations", ["", *SOLVERS], rows)
