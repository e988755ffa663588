"""Objectives with kinks, whose minima are known, drawn afresh from a generator; and how `minimize` does on them."""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from report import print_table
from scipy.optimize import linprog

import bobyqa

Random = np.random.Generator
SIZES, SEEDS = (3, 5, 8, 12, 20), 6


class Kinked(NamedTuple):
    fun: Callable[[Any], float]
    x0: Any
    least: float = 0
    lower: Any = None
    upper: Any = None


def _turned(rng: Random, n: int, of_z: Callable[[Any], float], least: float = 0) -> Kinked:
    """z is a rotation of x less a random centre."""
    turn, centre = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=n)
    return Kinked(lambda x: float(of_z(turn @ (x - centre))), centre + 2 * rng.normal(size=n), least)


def sum_of_sizes(rng: Random, n: int) -> Kinked:
    a = rng.normal(size=(2 * n, n))
    return _turned(rng, n, lambda z: abs(a @ z).sum())


def largest_size(rng: Random, n: int) -> Kinked:
    a = rng.normal(size=(2 * n, n))
    return _turned(rng, n, lambda z: abs(a @ z).max())


def sharp_ridge(rng: Random, n: int) -> Kinked:
    return _turned(rng, n, lambda z: z[0] ** 2 + 100 * np.sqrt(z[1:] @ z[1:]))


def lasso(rng: Random, n: int) -> Kinked:
    a = rng.normal(size=(2 * n, n))
    return _turned(rng, n, lambda z: np.sum((a @ z) ** 2) / n + 5 * abs(z[::2]).sum())


def planes(rng: Random, n: int) -> Kinked:
    a = rng.normal(size=(n // 2 + 1, n))
    a -= a.mean(axis=0)
    return _turned(rng, n, lambda z: (a @ z).max() + z @ z / 2)


def penalty(rng: Random, n: int) -> Kinked:
    weight, aim = 10 ** rng.uniform(1, 4), np.eye(n)[0] * 2
    return _turned(rng, n, lambda z: (z - aim) @ (z - aim) + weight * max(z @ z - 1, 0), 1)


def curved_creases(rng: Random, n: int) -> Kinked:
    """Not convex: each odd variable must follow a parabola in the one before it."""
    half = n // 2
    return _turned(rng, n, lambda z: z[::2] @ z[::2] + 8 * abs(z[1::2] - z[::2][:half] ** 2 / 2).sum())


def jump_in_curvature(rng: Random, n: int) -> Kinked:
    weights = np.r_[1, np.full(n - 1, 10 ** rng.uniform(2, 6))]
    return _turned(rng, n, lambda z: weights @ (z * z * np.where(z > 0, 10, 1)))


def quantile(rng: Random, n: int, lower: float | None = None) -> Kinked:
    """A regression, whose minimum a linear programme gives."""
    m, share = 10 * n + 20, rng.choice([0.1, 0.5, 0.5, 0.75])
    a = np.c_[np.ones(m), rng.normal(size=(m, n - 1)) + rng.normal(size=(m, 1))]
    y = a @ rng.normal(size=n) + rng.standard_t(2, m)
    costs = np.r_[np.zeros(n), np.full(m, share), np.full(m, 1 - share)]
    box = [(lower, None)] * n + [(0, None)] * (2 * m)
    least = linprog(costs, A_eq=np.c_[a, np.eye(m), -np.eye(m)], b_eq=y, bounds=box).fun

    def loss(x: Any) -> float:
        r = y - a @ x
        return float(np.maximum(share * r, (share - 1) * r).sum())

    return Kinked(loss, np.zeros(n), least, lower)


def in_other_units(rng: Random, n: int) -> Kinked:
    """One of the first five, with each variable shifted and rescaled, and f too."""
    case = [sum_of_sizes, largest_size, sharp_ridge, lasso, planes][rng.integers(5)](rng, n)
    unit, shift = 10 ** rng.uniform(-4, 4, n), rng.choice([0, 10, 1000], n)
    return Kinked(lambda x: case.fun(x / unit - shift) + 1000, (case.x0 + shift) * unit, 1000)


KINDS: dict[str, Callable[[Random, int], Kinked]] = {
    "sum of sizes": sum_of_sizes,
    "largest size": largest_size,
    "sharp ridge": sharp_ridge,
    "lasso": lasso,
    "maximum of planes": planes,
    "penalty": penalty,
    "curved creases": curved_creases,
    "jump in curvature": jump_in_curvature,
    "quantile regression": quantile,
    "the same, not negative": lambda rng, n: quantile(rng, n, 0),
    "in other units": in_other_units,
}


def attempt(kind: str, n: int, seed: int) -> tuple[bool, bool, float]:
    """Whether it came within 1e-4 of the minimum, whether its success was false, and its evaluations over n + 1."""
    case = KINDS[kind](np.random.default_rng([seed, n, zlib.crc32(kind.encode())]), n)
    result = bobyqa.minimize(case.fun, case.x0, lower=case.lower, upper=case.upper)
    gap = result.fun - case.least
    return gap <= 1e-4, result.success and gap > max(10 * result.roughness, 1e-6), result.nfev / (n + 1)


def main() -> None:
    runs = np.array([[[attempt(kind, n, seed) for seed in range(SEEDS)] for n in SIZES] for kind in KINDS])
    rows = [
        [kind, f"{part[..., 0].mean():.0%}", f"{part[..., 1].mean():.1%}"]
        + [round(np.median(part[..., i, :, 2])) for i in range(len(SIZES))]
        for kind, part in [*zip(KINDS, runs, strict=True), ("all", runs)]
    ]
    heads = ["", "solved", "false", *(f"n = {n}" for n in SIZES)]
    print_table(
        f"Kinks, and the median evaluations over n + 1, which is {np.median(runs[..., 2]):.0f} in all", heads, rows
    )
