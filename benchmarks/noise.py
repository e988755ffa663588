"""The true error at the point returned, when the values carry additive Gaussian noise."""

import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from report import geometric_mean, print_table

import bobyqa

DEVIATIONS, SEEDS, WIDE_SIZES = (1e-4, 1e-2, 0.3), 5, (8, 14, 30)


def problems() -> Iterator[tuple[Callable[[Any], float], np.ndarray]]:
    """Smooth functions whose least value is zero, and their starts. The box is ±5."""
    for n in (2, 4, 6):
        rng = np.random.default_rng(n)
        axes = np.linalg.qr(rng.standard_normal((n, n)))[0] * np.logspace(0, 0.7, n)
        start = rng.uniform(-3, 3, n)
        yield lambda x, axes=axes: np.sum(((x - 0.5) @ axes) ** 2), start
        yield lambda x, axes=axes: np.sum(np.log(np.cosh((x - 0.5) @ axes))), start
        yield lambda x: np.sum(np.exp(x) - 1 - x) + np.sum(np.diff(x) ** 4), start
        yield lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), np.resize([0.0, 0.5], n)


def wide_problems() -> Iterator[tuple[Callable[[Any], float], np.ndarray]]:
    """Bowls and wells in many variables."""
    for n in WIDE_SIZES:
        rng = np.random.default_rng(n)
        axes = np.linalg.qr(rng.standard_normal((n, n)))[0] * np.logspace(0, 0.7, n)
        start, centre = rng.uniform(-1, 1, (2, n))
        yield lambda x, c=centre: np.sum((x - c) ** 2), 3 * start
        yield lambda x, c=centre, axes=axes: np.sum(((x - c) @ axes) ** 2), 3 * start
        yield lambda x, c=centre, axes=axes: np.sum(np.log(np.cosh((x - c) @ axes))), 2 * start
        yield lambda x: np.sum(np.exp(x) - 1 - x) + np.sum(np.diff(x) ** 4), 2 * start
        yield lambda x, n=n: 1 - np.exp(-x @ x / n), start
        yield lambda x, c=centre: np.log1p(np.sum((x - c) ** 2)), 2 * start


def cma_es(fun: Callable[[Any], float], x0: np.ndarray, maxfev: int) -> Any:
    import cma

    options = {"maxfevals": maxfev, "verbose": -9, "seed": 1, "tolstagnation": maxfev}
    return cma.CMAEvolutionStrategy(x0, 0.5, options).optimize(fun).result.xfavorite


def py_bobyqa(fun: Callable[[Any], float], x0: np.ndarray, maxfev: int) -> Any:
    import pybobyqa

    box = np.full(x0.size, -5.0), np.full(x0.size, 5.0)
    return pybobyqa.solve(fun, x0, bounds=box, maxfun=maxfev, objfun_has_noise=True, do_logging=False).x


SOLVERS = {
    "noisy=True": lambda fun, x0, maxfev: bobyqa.minimize(fun, x0, lower=-5, upper=5, maxfev=maxfev, noisy=True).x,
    "plain minimize": lambda fun, x0, maxfev: bobyqa.minimize(fun, x0, lower=-5, upper=5, maxfev=maxfev).x,
    "Py-BOBYQA, noise mode": py_bobyqa,
    "CMA-ES": cma_es,
}


def median_error(solver: str, family: Any, problem: int, deviation: float) -> float:
    """In units of the noise."""
    fun, x0 = list(family())[problem]
    errors = []
    for rng in map(np.random.default_rng, range(SEEDS)):
        x = SOLVERS[solver](lambda x, rng=rng: fun(x) + rng.normal(0, deviation), x0, 100 * (x0.size + 1))
        errors.append(fun(x) / deviation)
    return float(np.median(errors))


def compare(title: str, family: Any, deviations: tuple[float, ...], names: list[str]) -> None:
    cases = list(itertools.product([family], range(len(list(family()))), deviations))
    with ProcessPoolExecutor() as pool:
        errors = {
            name: np.array(list(pool.map(median_error, [name] * len(cases), *zip(*cases, strict=True))))
            for name in names
        }
    ours = errors["noisy=True"]
    rows = [[name, geometric_mean(own), float(np.max(ours / own))] for name, own in errors.items()]
    print_table(title, ["solver", "median true error, in deviations", "noisy=True over it, at worst"], rows)


def main() -> None:
    compare("Noise in 2 to 6 variables", problems, DEVIATIONS, list(SOLVERS))
    compare("Noise in 8 to 30 variables", wide_problems, (1e-3, 0.05), ["noisy=True", "plain minimize", "CMA-ES"])
