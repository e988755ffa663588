"""Seeded designs under constraints, whose minima are known, as a program that rounds or is noisy would give them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from disguised_fits import to_digits
from scipy.optimize import minimize

import bobyqa

Generator = np.random.Generator


@dataclass(frozen=True)
class Design:
    #: f, and then the outputs that must not pass 1. The first is what the solver sees.
    simulate: Callable[[Any], Any]
    exact: Callable[[Any], Any]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    least: float = 0
    #: How much of f a unit of violation buys, and the relative error of an output.
    price: float = 0
    error: float = 1e-8


def beam(rng: Generator) -> Design:
    """The least weight for a deflection."""
    n = rng.integers(2, 9)
    weights, loads = rng.uniform(0.3, 3, n), rng.uniform(1, 60, n)

    def exact(x: Any) -> Any:
        return np.array([weights @ x, loads @ x**-3.0])

    return Design(exact, exact, np.full(n, rng.uniform(5, 20)), np.ones(n), np.full(n, 100.0))


def truss(rng: Generator) -> Design:
    """The least weight for several stresses, each of which depends on a few of the bars."""
    n, count = rng.integers(2, 11), rng.integers(2, 9)
    lengths = rng.uniform(1, 2, n) * 10 ** rng.uniform(0, 3)
    shares = rng.random((count, n)) * (rng.random((count, n)) < 0.6) + 0.02

    def exact(x: Any) -> Any:
        return np.r_[lengths @ x, shares @ (1 / x)]

    return Design(exact, exact, rng.uniform(2, 12, n), np.full(n, 0.1), np.full(n, 40.0))


def within_balls(rng: Generator) -> Design:
    n, count = rng.integers(1, 8), rng.integers(1, 4)
    centres, aim, steepness = rng.normal(size=(count, n)), 3 * rng.normal(size=n), rng.uniform(0.3, 3, n)
    radii = np.sum(centres**2, axis=1) + n / 2

    def exact(x: Any) -> Any:
        return np.r_[2 + steepness @ (x - aim) ** 2, np.sum((x - centres) ** 2, axis=1) / radii]

    return Design(exact, exact, rng.normal(size=n), np.full(n, -10.0), np.full(n, 10.0))


def plain(rng: Generator) -> Design:
    design = (beam, truss, within_balls)[rng.integers(3)](rng)
    size = design.exact(design.x0)[0]

    def least(limit: float) -> float:
        found = minimize(
            lambda x: design.exact(x)[0] / size,
            design.x0,
            jac="3-point",
            method="SLSQP",
            bounds=np.c_[design.lower, design.upper],
            constraints={"type": "ineq", "fun": lambda x: limit - design.exact(x)[1:]},
            options={"ftol": 1e-14, "maxiter": 1000},
        )
        return float(found.fun * size)

    return replace(design, least=least(1), price=max(1000 * (least(1) - least(1.001)), 0))


def printed(rng: Generator, digits: int) -> Design:
    design = plain(rng)
    return replace(design, simulate=lambda x: to_digits(design.exact(x), digits), error=5 * 10.0**-digits)


def noisy(rng: Generator, error: float) -> Design:
    design = plain(rng)

    def simulate(x: Any) -> Any:
        outputs = design.exact(x)
        return outputs * rng.normal(1, error, outputs.size)

    return replace(design, simulate=simulate, error=error)


def shifted(rng: Generator, least: float = 1, most: float = 7) -> Design:
    design = plain(rng)
    by = 10 ** rng.uniform(least, most) * (rng.random(design.x0.size) < 0.5)

    def exact(x: Any) -> Any:
        return design.exact(x - by)

    return replace(
        design, simulate=exact, exact=exact, x0=design.x0 + by, lower=design.lower + by, upper=np.inf * design.upper
    )


KINDS: dict[str, Callable[[Generator], Design]] = {
    "plain": plain,
    "shifted by up to 1e7": shifted,
    "4 printed digits": lambda rng: printed(rng, 4),
    "6 printed digits": lambda rng: printed(rng, 6),
    "noise of 1e-4": lambda rng: noisy(rng, 1e-4),
    "noise of 1e-3": lambda rng: noisy(rng, 1e-3),
}


def solve(design: Design, **options: Any) -> Any:
    def fun(x: Any) -> Any:
        f, *outputs = design.simulate(x)
        return f, outputs

    limits = [(None, 1)] * (design.exact(design.x0).size - 1)
    return bobyqa.minimize(fun, design.x0, lower=design.lower, upper=design.upper, output_bounds=limits, **options)


def judge(design: Design, result: Any) -> tuple[bool, bool]:
    """Whether it is solved to ten times the error of the outputs, and whether it claims more than it has."""
    f, *outputs = design.exact(result.x)
    gap, size = f - design.least, abs(design.least) + design.price
    is_feasible = max(outputs) <= 1 + 10 * design.error
    is_right = is_feasible and gap <= max(10 * design.error, 1e-6) * size
    is_false = not is_feasible or gap > max(10 * result.roughness, 1e-6 * size)
    return bool(result.success and is_right), bool(result.success and is_false)
