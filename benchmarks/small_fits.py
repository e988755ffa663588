"""The time of a whole everyday fit by `curve_fit`, beside SciPy's."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from everyday_fits import CURVES, Fit, draw
from report import geometric_mean, print_table
from scipy import optimize
from timing import race

import bobyqa

SEEDS = 3


@numba.njit
def decay(t: Any, size: float, time: float, floor: float) -> Any:
    return size * np.exp(-t / time) + floor


@numba.njit
def gaussian(t: Any, floor: float, size: float, place: float, width: float) -> Any:
    return floor + size * np.exp(-(((t - place) / width) ** 2) / 2)


@numba.njit
def two_lines(t: Any, floor: float, a: float, b: float, c: float, d: float, e: float, f: float) -> Any:
    return floor + a / (1 + ((t - b) / c) ** 2) + d / (1 + ((t - e) / f) ** 2)


COMPILED = {"decay": decay, "Gaussian": gaussian, "two lines": two_lines}
SETTINGS: dict[str, Callable[[Fit], dict[str, Any]]] = {
    "plain": lambda _: {},
    "with sigma": lambda fit: {"sigma": np.full(fit.t.size, fit.sigma)},
    "with bounds": lambda fit: {"bounds": (fit.lower, fit.upper)},
}


def ratio(curve: str, seed: int, model: Any, kind: str) -> tuple[float, float]:
    """Our time over SciPy's, and ours in µs."""
    fit = draw(curve, np.random.default_rng(seed), is_bounded=True)
    arguments, settings = (model or fit.model, fit.t, fit.y, fit.x0), SETTINGS[kind](fit)
    optimize.curve_fit(*arguments, **settings)  # which compiles a Numba model
    runners = (partial(door, *arguments, **settings) for door in (bobyqa.curve_fit, optimize.curve_fit))
    (ours, _), (theirs, _) = race(*(lambda runner=runner: len(runner()) for runner in runners), seconds=0.03)
    return ours / theirs, 1e6 * ours


def main() -> None:
    np.seterr(all="ignore")
    rows = []
    for name, models in ("NumPy", dict.fromkeys(CURVES)), ("Numba", COMPILED):
        for kind in SETTINGS:
            cases = [ratio(curve, seed, model, kind) for curve, model in models.items() for seed in range(SEEDS)]
            ratios, times = np.transpose(cases)
            rows.append([f"{name}, {kind}", geometric_mean(times), geometric_mean(ratios), ratios.max()])
    print_table("Whole small fits", ["model", "µs", "over SciPy's time", "at worst"], rows)
