"""Curves that share two parameters, and have three of their own, beside MINPACK and SciPy with `jac_sparsity`."""

import tracemalloc
from time import perf_counter
from typing import Any

import numpy as np
from report import geometric_mean, print_table
from scipy import optimize, sparse

import bobyqa

T = np.linspace(0, 8, 30)


def decays(shared: np.ndarray, own: np.ndarray) -> np.ndarray:
    return own[:, :1] * np.exp(-shared[0] * T) + own[:, 1:2] * np.exp(-shared[1] * T / 6) + own[:, 2:]


def lines(shared: np.ndarray, own: np.ndarray) -> np.ndarray:
    return own[:, :1] / (1 + ((T - 2 * own[:, 1:2]) / shared[0]) ** 2) ** shared[1] + own[:, 2:]


def waves(shared: np.ndarray, own: np.ndarray) -> np.ndarray:
    return own[:, :1] * np.exp(-shared[0] * T / 6) * np.cos(shared[1] * T + own[:, 1:2]) + own[:, 2:]


MODELS = decays, lines, waves


def draw(model: Any, curves: int, seed: int) -> tuple[Any, np.ndarray, Any]:
    """The residuals, a fair start, and the pattern."""
    rng = np.random.default_rng(seed)
    truth = np.r_[1.3, 1.5, rng.uniform(1, 3, 3 * curves)]
    data = rng.normal(model(truth[:2], truth[2:].reshape(-1, 3)), 0.03)
    pattern = sparse.hstack([np.ones((data.size, 2)), sparse.kron(sparse.eye(curves), np.ones((T.size, 3)))], "csr")
    start = truth * rng.uniform(0.85, 1.15, truth.size)
    return lambda x: (model(x[:2], x[2:].reshape(-1, 3)) - data).ravel(), start, pattern


def counted(solve: Any, fun: Any, *arguments: Any, **settings: Any) -> tuple[Any, int]:
    calls = []
    return solve(lambda x: calls.append(0) or fun(x), *arguments, **settings), len(calls)


def fifty_curves() -> None:
    rows = []
    for model in MODELS:
        runs = []
        for seed in range(5):
            fun, x0, pattern = draw(model, 50, seed)
            (x, inverse, *_), minpack = counted(optimize.leastsq, fun, x0, full_output=True)
            stderr = np.sqrt(inverse.diagonal() * np.sum(fun(x) ** 2) / (pattern.shape[0] - x.size))
            untold, told = bobyqa.least_squares(fun, x0), bobyqa.least_squares(fun, x0, jac_sparsity=pattern)
            scipy = counted(optimize.least_squares, fun, x0, jac_sparsity=pattern)[1]
            gap = max(abs(fit.stderr / stderr - 1).max() for fit in (untold, told))
            runs.append([untold.nfev, untold.nfev / minpack, told.nfev, told.nfev / scipy, gap])
        rows.append([model.__name__, *map(geometric_mean, np.transpose(runs)[:-1]), float(np.max(runs, axis=0)[-1])])
    header = ["", "untold", "over MINPACK's", "told", "over SciPy's", "the largest share by which an error differs"]
    print_table("Evaluations for 50 curves", header, rows)


def many_curves() -> None:
    rows = []
    for curves in (2000, 20_000):
        fun, x0, pattern = draw(decays, curves, 0)
        times = []
        for solve in (bobyqa.least_squares, optimize.least_squares):
            began = perf_counter()
            cost = solve(fun, x0, jac_sparsity=pattern).cost
            times.append((perf_counter() - began, cost))
        tracemalloc.start()
        fit = bobyqa.least_squares(fun, x0, jac_sparsity=pattern)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        (own, cost), (peer, their_cost) = times
        rows.append(
            [
                curves,
                fit.nfev,
                own,
                own / peer,
                peak / 1e6,
                f"{cost / their_cost:.6f}",
                bool(np.isfinite(fit.stderr).all()),
            ]
        )
    print_table(
        "Told the pattern",
        ["curves", "evaluations", "seconds", "over SciPy's", "MB", "cost over SciPy's", "every error"],
        rows,
    )


def given_jacobian() -> None:
    rows = []
    for model in MODELS:
        calls = []
        for seed in range(30):
            fun, x0, _ = draw(model, 1, seed)

            def jac(x: np.ndarray, fun: Any = fun) -> np.ndarray:
                return np.transpose([fun(x + 1e-30j * unit).imag * 1e30 for unit in np.eye(x.size)])

            calls.append([counted(solve, fun, x0, jac)[1] for solve in (bobyqa.least_squares, optimize.least_squares)])
        rows.append([model.__name__, *map(geometric_mean, np.transpose(calls))])
    print_table("Calls of fun for one curve, with jac", ["", "least_squares", "SciPy's"], rows)


def main() -> None:
    fifty_curves()
    many_curves()
    given_jacobian()
