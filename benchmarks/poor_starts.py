"""Fits from starts that say nothing of a parameter's size or sign."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from report import geometric_mean, print_table
from scipy import optimize

import bobyqa

T, SEEDS, LINES = np.linspace(0.1, 9, 50), 30, 1000

#: The first parameter of each is its amplitude.
CURVES: list[tuple[Callable[[Any], np.ndarray], list[float]]] = [
    (lambda p: p[0] * (1 + 2 / np.pi * np.arctan((T - p[1]) / p[2])), [1.2, 4, 0.7]),
    (lambda p: p[0] * np.exp(-(np.log(T / p[1]) ** 2) / p[2] ** 2), [2.5, 3, 0.6]),
    (lambda p: p[0] * np.exp(-((T / p[1]) ** p[2])), [3, 3, 1.6]),
    (lambda p: p[0] * np.sinc((T - p[1]) / p[2]) ** 2, [2, 5, 2]),
    (lambda p: p[0] * (np.exp(-p[1] * T) - np.exp(-p[2] * T)), [4, 0.3, 1.5]),
    (lambda p: p[0] * np.sin(p[1] * T) / (1 + T / p[2]), [2, 0.9, 5]),
]


def fit_amplitude(solver: Callable[..., Any], curve: int, seed: int, first: float, unit: float) -> tuple[bool, int]:
    """Whether it ends above the minimum, and its evaluations."""
    (model, truth), rng, calls = CURVES[curve], np.random.default_rng([curve, seed]), []
    y = rng.normal(model(truth), 0.05)
    least = optimize.least_squares(lambda p: model(p) - y, truth).cost
    start = np.r_[first, truth[1:] * rng.uniform(0.85, 1.15, 2)]
    cost = solver(lambda p: calls.append(0) or model(p) - unit * y, start).cost
    return not cost < 1.01 * least * unit**2, len(calls)


def amplitudes() -> None:
    rows = []
    for first, unit in (1e-2, 1), (1e-6, 1), (1e-12, 1), (1, 1e6), (1, 1e12), (1, 1e-8), (1, 1e-40):
        row = [f"{first:g}", f"{unit:g}"]
        for solver in bobyqa.least_squares, optimize.least_squares:
            cases = ((curve, seed) for curve in range(len(CURVES)) for seed in range(SEEDS))
            failed, calls = np.array([fit_amplitude(solver, *case, first, unit) for case in cases]).T
            row.append(f"{failed.sum()}, {geometric_mean(calls):.0f}")
        rows.append(row)
    title = f"Failures and evaluations, over {len(CURVES) * SEEDS} fits"
    print_table(title, ["the amplitude's start", "the data's unit", "least_squares", "SciPy"], rows)


def agrees_with_odrpack(seed: int) -> bool:
    """Within a tenth of a standard error. ODRPACK starts from the truth, and `curve_fit` from its default."""
    from odrpack import odr_fit

    rng = np.random.default_rng(seed)
    unit, slope = 10 ** rng.uniform(-3, 3), rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 2)
    truth = np.array([unit * rng.normal(0, 10), slope])
    sigma_x, sigma = unit * rng.uniform(0.02, 1, (2, 1)) * rng.uniform(0.5, 1.5, (2, T.size)) * [[1], [abs(slope)]]
    x, y = rng.normal(unit * T, sigma_x), rng.normal(truth[0] + slope * unit * T, sigma)
    theirs = odr_fit(lambda t, b: b[0] + b[1] * t, x, y, truth, weight_x=sigma_x**-2, weight_y=sigma**-2, maxit=500)
    try:
        ours = bobyqa.curve_fit(lambda t, a, b: a + b * t, x, y, sigma=sigma, sigma_x=sigma_x)
    except RuntimeError:
        return False
    return bool(np.all(abs(ours.popt - theirs.beta) < theirs.sd_beta / 10))


def main() -> None:
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        amplitudes()
        print(f"\n{sum(map(agrees_with_odrpack, range(LINES)))} of {LINES} lines with errors in x agree with ODRPACK.")
