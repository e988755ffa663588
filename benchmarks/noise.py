"""The true error at the point returned, when the values carry additive Gaussian noise."""

import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from report import geometric_mean, print_table
from scipy import optimize

import bobyqa

DEVIATIONS, WIDE_DEVIATIONS, SEEDS, WIDE_SIZES = (1e-4, 1e-2, 0.3), (1e-3, 0.05), 5, (8, 14, 30)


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


def run_with(setting: str, family: Any, problem: int, deviation: float, seed: int, noisy: bool) -> tuple[float, bool]:
    """The true error in deviations, and whether the run ends infeasible.

    The constraint that binds is a ball whose surface passes through the minimum, and f is tilted towards its outside.
    So the answer stays where it was, with a multiplier of 1. A violation counts twice in the error."""
    (fun, x0), rng = list(family())[problem], np.random.default_rng(seed)
    best, direction = optimize.minimize(fun, x0, tol=1e-12).x, np.ones(x0.size) / x0.size**0.5
    settings: dict[str, Any] = {"lower": -5, "upper": 5, "maxfev": 100 * (x0.size + 1), "noisy": noisy}

    def limited(x: np.ndarray) -> float:
        return (x - best) @ direction + np.sum((x - best) ** 2) / 20

    if "binds" not in setting:
        idle = optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 1e4)
        settings |= {"errordef": {"errordef": 1}, "an idle constraint": {"constraints": idle}}.get(setting, {})
        found = bobyqa.minimize(lambda x: rng.normal(fun(x), deviation), x0, **settings)
        return fun(found.x) / deviation, False
    scatter = deviation * np.array([1, "noisy" in setting])

    def outputs(x: np.ndarray) -> tuple[float, list[float]]:
        f, value = rng.normal([fun(x) - limited(x), limited(x)], scatter)
        return f, [value]

    found = bobyqa.minimize(outputs, x0, output_bounds=[(None, 0)], **settings)
    return (fun(found.x) + abs(limited(found.x))) / deviation, not found.feasible


def compare_settings(title: str, family: Any, deviations: tuple[float, ...]) -> None:
    cases, rows = list(itertools.product([family], range(len(list(family()))), deviations, range(SEEDS))), []
    with ProcessPoolExecutor() as pool:
        for setting in ("none", "errordef", "an idle constraint", "an exact one that binds", "a noisy one that binds"):
            runs = (pool.map(partial(run_with, setting, noisy=z), *zip(*cases, strict=True)) for z in (True, False))
            ours, plain = (np.reshape([*each], (-1, SEEDS, 2)) for each in runs)
            errors, without = (np.median(each[..., 0], axis=1) for each in (ours, plain))
            figures = geometric_mean(errors), geometric_mean(without), float(np.max(errors / without))
            rows.append([setting, *figures, f"{ours[..., 1].sum():.0f} of {len(cases)}"])
    print_table(title, ["setting", "noisy=True", "without it", "their ratio, at worst", "infeasible"], rows)


def main() -> None:
    compare("Noise in 2 to 6 variables", problems, DEVIATIONS, list(SOLVERS))
    compare("Noise in 8 to 30 variables", wide_problems, WIDE_DEVIATIONS, ["noisy=True", "plain minimize", "CMA-ES"])
    compare_settings("With other settings, in 2 to 6 variables", problems, DEVIATIONS)
    compare_settings("With other settings, in 8 to 30 variables", wide_problems, WIDE_DEVIATIONS)
