"""The profiled deviance of seeded linear mixed models, whose minima often lie on or near a bound of zero."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from report import geometric_mean, print_table
from scipy import linalg

import bobyqa

#: For each factor, the number of effects that vary with it. Their covariance's root holds the variables.
DESIGNS = [(1,), (1, 1), (2,), (1, 1, 1), (2, 1), (3,), (2, 2), (3, 1), (3, 2), (4,)]
SEEDS = 12


def draw(design: tuple[int, ...], seed: int) -> tuple[Callable[[Any], float], Any, Any]:
    """The deviance, the start, and the lower bounds."""
    rng = np.random.default_rng([seed, *design])
    fixed = np.c_[np.ones(160), rng.normal(size=(160, 3))]
    blocks, y = [], fixed @ rng.normal(size=4) + rng.normal(size=160)
    for width in design:
        groups = rng.integers(count := rng.integers(6, 16), size=160)
        blocks.append((np.eye(count)[groups][:, :, None] * fixed[:, None, :width], np.tril_indices(width)))
        deviations = rng.choice([0, 0.1, 0.3, 1, 2], width)
        y = y + np.einsum("igk,gk->i", blocks[-1][0], deviations * rng.normal(size=(count, width)))
    is_diagonal = np.concatenate([rows == columns for _, (rows, columns) in blocks])

    def deviance(theta: Any) -> float:
        parts, used = [], 0
        for effects, places in blocks:
            root = np.zeros(2 * effects.shape[2:])
            root[places], used = theta[used : used + len(places[0])], used + len(places[0])
            parts.append((effects @ root).reshape(160, -1))
        whole = np.hstack([*parts, fixed, y[:, None]])
        random = whole.shape[1] - 5
        products = whole.T @ whole + np.diag(np.arange(whole.shape[1]) < random)
        pivots = linalg.cholesky(products, check_finite=False).diagonal()
        return float(2 * np.log(pivots[:-1]).sum() + 156 * (1 + np.log(2 * np.pi * pivots[-1] ** 2 / 156)))

    return deviance, is_diagonal * 1.0, np.where(is_diagonal, 0, -np.inf)


def attempt(design: tuple[int, ...], seed: int) -> list[float]:
    """For each solver, the gap to the lower of their answers, and the evaluations."""
    import nlopt

    deviance, x0, lower = draw(design, seed)
    result, peer = bobyqa.minimize(deviance, x0, lower=lower), nlopt.opt(nlopt.LN_BOBYQA, x0.size)
    values: list[float] = []
    peer.set_min_objective(lambda x, _: values.append(deviance(x)) or values[-1])
    peer.set_lower_bounds(lower)
    peer.set_ftol_abs(1e-8)
    peer.set_xtol_abs(1e-8)
    try:
        peer.optimize(x0)
    except nlopt.RoundoffLimited:
        values.append(min(values))
    least = min(result.fun, *values)
    return [result.fun - least if result.success else np.inf, result.nfev, min(values) - least, len(values)]


def main() -> None:
    with ProcessPoolExecutor() as pool:
        jobs = [(design, seed) for design in DESIGNS for seed in range(SEEDS)]
        runs = np.array(list(pool.map(attempt, *zip(*jobs, strict=True)))).T
    rows = [
        [name, f"{np.mean(gaps <= 1e-5):.1%}", geometric_mean(calls)]
        for name, gaps, calls in [("minimize", *runs[:2]), ("NLopt, with tolerances of 1e-8", *runs[2:])]
    ]
    print_table(f"{len(jobs)} mixed models of 1 to 10 variables", ["", "within 1e-5", "evaluations"], rows)
