"""Fits and constrained runs in many variables."""

import os
import signal
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from report import geometric_mean, print_table
from scipy import optimize

import bobyqa

Model = tuple[Callable[[Any], Any], Any, Any]  # with its true parameters, and a start


def mixture(rng: np.random.Generator, n: int) -> Model:
    matrix, truth = rng.normal(size=(3 * n, n)) / n**0.5, rng.normal(size=n)
    return lambda p: np.tanh(matrix @ p), truth, truth + 0.5 * rng.normal(size=n)


def rates(rng: np.random.Generator, n: int) -> Model:
    matrix, truth = rng.normal(size=(4 * n, n)) / n**0.5, rng.normal(0, 0.7, n)
    return lambda p: np.exp(matrix @ p), truth, np.zeros(n)


def peaks(rng: np.random.Generator, n: int) -> Model:
    count = n // 3
    t = np.linspace(0, 3 * count + 3, 4 * n)[:, None]
    truth = np.r_[
        rng.uniform(1, 3, count), 3 * np.arange(1, count + 1) + rng.normal(0, 0.2, count), np.full(count, 0.8)
    ]
    start = np.r_[np.full(count, 2), 3 * np.arange(1, count + 1), np.ones(count)]
    return lambda p: (1 / (1 + ((t - p[count : 2 * count]) / p[2 * count :]) ** 2)) @ p[:count], truth, start


def decays(rng: np.random.Generator, n: int) -> Model:
    """A global fit: two rates that all the curves share, and two amplitudes for each."""
    t, truth = np.linspace(0, 6, 12)[:, None], np.r_[2, 0.3, rng.uniform(1, 3, n // 2 * 2 - 2)]
    return (
        lambda p: (np.exp(-t * p[:2]) @ p[2:].reshape(2, -1)).ravel(),
        truth,
        np.r_[1.5, 0.5, np.ones(truth.size - 2)],
    )


MODELS = (mixture, rates, peaks, decays)
SEEDS = (10, 11, 12)  # none was used in tuning


def draw(model: Callable[..., Model], n: int, seed: int = 0) -> tuple[Callable[[Any], Any], Any]:
    curve, truth, start = model(rng := np.random.default_rng(seed), n)
    data = rng.normal(curve(truth), 0.01)
    return lambda p: curve(p) - data, start


def timed(solve: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        began, result = time.perf_counter(), solve()
        times.append(time.perf_counter() - began)
    return min(times), result


def against_minpack(model: Callable[..., Model], n: int, seed: int) -> list[float]:
    residuals, start = draw(model, n, seed)
    ours, fit = timed(lambda: bobyqa.least_squares(residuals, start))
    theirs, (_, _, info, *_) = timed(lambda: optimize.leastsq(residuals, start, full_output=True))
    is_as_low = fit.success and fit.cost <= np.sum(info["fvec"] ** 2) / 2 * (1 + 1e-8)
    return [ours / theirs, fit.nfev / info["nfev"], is_as_low]


def fits() -> None:
    sizes, rows = (50, 100, 200, 300), []
    for model in MODELS:
        runs = np.array([[against_minpack(model, n, seed) for seed in SEEDS] for n in sizes])
        cells = ("{:.2f}, {:.2f}".format(*ratios) for ratios in np.exp(np.log(runs[..., :2]).mean(axis=1)))
        rows.append([model.__name__, *cells, f"{runs[..., 2].sum():.0f} of {runs[..., 2].size}"])
    print_table("Whole time, and evaluations, over leastsq's", ["n", *sizes, "as low a cost"], rows)


def growth() -> None:
    sizes, rows = (125, 250, 500, 1000), []
    for n in sizes:
        times = []
        for model in (mixture, decays):
            residuals, start = draw(model, n)
            seconds, fit = timed(lambda fun=residuals, start=start: bobyqa.least_squares(fun, start), 1)
            times.append(seconds / fit.nfev - timed(lambda fun=residuals, start=start: fun(start), 20)[0])
        rows.append(1e9 * geometric_mean(times) / n**2)
    print_table("A fit's solver time an evaluation", ["n", *sizes], [["ns, over n²", *rows]])


def design(n: int, seed: int = 0) -> tuple[Callable[[Any], float], dict[str, Any]]:
    """A convex quartic; a plane that misses its minimum; and ten balls, of which three do."""
    rng = np.random.default_rng(seed)
    weights, centres = rng.uniform(1, 5, n), rng.normal(size=(10, n)) / 2
    sizes = np.sum((centres - 1) ** 2, axis=1) * np.where(np.arange(10) < 3, 0.6, 3)

    def fun(x: Any) -> float:
        squares = (x - 1) ** 2
        return float(weights @ (squares + squares**2 / 10) + np.sum(np.diff(x) ** 2))

    def balls(x: Any) -> Any:
        return ((x - centres) ** 2).sum(axis=1)

    return fun, {
        "one linear equality": optimize.LinearConstraint(np.ones(n), n / 2, n / 2),
        "ten nonlinear, three active": optimize.NonlinearConstraint(balls, -np.inf, sizes),
    }


def constraints(n: int = 150) -> None:
    fun, kinds = design(n)
    rows = []
    for name, limits in {"none": None, **kinds}.items():
        seconds, result = timed(lambda limits=limits: bobyqa.minimize(fun, np.zeros(n), constraints=limits))
        assert result.success
        rows.append([name, result.nfev, 1e6 * seconds / result.nfev])
    rows = [[*row, row[2] / rows[0][2]] for row in rows]
    print_table(f"Constraints at n = {n}", ["", "evaluations", "µs each, with the functions", "over none"], rows)


def delays(solve: Callable[..., Any], limits: tuple[float, ...] = (0.7, 1.1, 1.6, 2.3, 4, 8)) -> list[float]:
    """The most by which a run outlasts its maxtime, and a Ctrl-C."""

    def interrupted(seconds: float) -> None:
        with subprocess.Popen(f"sleep {seconds}; kill -INT {os.getpid()}", shell=True), suppress(KeyboardInterrupt):
            solve()
            raise AssertionError("the run ended by itself")

    signal.signal(signal.SIGINT, signal.default_int_handler)
    runs = (lambda seconds: solve(maxtime=seconds)), interrupted
    return [max(timed(partial(run, seconds), 1)[0] - seconds for seconds in limits) for run in runs]


def pauses(n: int = 1000) -> None:
    (fun, kinds), (residuals, start) = design(n), draw(mixture, n)
    settings = {"plain": {}, "errordef": {"errordef": 1}} | {
        name: {"constraints": each} for name, each in kinds.items()
    }
    rows = [[name, *delays(partial(bobyqa.minimize, fun, np.zeros(n), **own))] for name, own in settings.items()]
    settings = {"fit": {}, "with bounds": {"lower": -1, "upper": 1}, "huber": {"loss": "huber", "f_scale": 0.02}}
    settings |= {"l1": {"loss": "l1"}, "constrained fit": {"constraints": optimize.LinearConstraint(np.ones(n), 0, 0)}}
    rows += [[name, *delays(partial(bobyqa.least_squares, residuals, start, **own))] for name, own in settings.items()]
    print_table(f"The longest delay at n = {n}, in seconds", ["", "maxtime", "Ctrl-C"], rows)


def main() -> None:
    for part in (fits, growth, constraints, pauses):
        part()
