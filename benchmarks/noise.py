"""The true error at the point returned, when the values carry additive Gaussian noise."""

import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from report import geometric_mean, print_table

import bobyqa

DEVIATIONS, SEEDS = (1e-4, 1e-2, 0.3), 5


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


def py_bobyqa(fun: Callable[[Any], float], x0: np.ndarray, maxfev: int) -> Any:
    import pybobyqa

    box = np.full(x0.size, -5.0), np.full(x0.size, 5.0)
    return pybobyqa.solve(fun, x0, bounds=box, maxfun=maxfev, objfun_has_noise=True, do_logging=False).x


SOLVERS = {
    "noisy=True": lambda fun, x0, maxfev: bobyqa.minimize(fun, x0, lower=-5, upper=5, maxfev=maxfev, noisy=True).x,
    "plain minimize": lambda fun, x0, maxfev: bobyqa.minimize(fun, x0, lower=-5, upper=5, maxfev=maxfev).x,
    "Py-BOBYQA, noise mode": py_bobyqa,
}


def median_error(solver: str, problem: int, deviation: float) -> float:
    """In units of the noise."""
    fun, x0 = list(problems())[problem]
    errors = []
    for rng in map(np.random.default_rng, range(SEEDS)):
        x = SOLVERS[solver](lambda x, rng=rng: fun(x) + rng.normal(0, deviation), x0, 100 * (x0.size + 1))
        errors.append(fun(x) / deviation)
    return float(np.median(errors))


def main() -> None:
    cases = list(itertools.product(range(len(list(problems()))), DEVIATIONS))
    with ProcessPoolExecutor() as pool:
        errors = {
            name: np.array(list(pool.map(median_error, [name] * len(cases), *zip(*cases, strict=True))))
            for name in SOLVERS
        }
    ours = errors["noisy=True"]
    rows = [
        [name, geometric_mean(own), "" if own is ours else f"{np.sum(ours < own)} of {len(cases)}"]
        for name, own in errors.items()
    ]
    print_table("Noise", ["solver", "median true error, in deviations", "cases where noisy=True is lower"], rows)
