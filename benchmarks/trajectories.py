"""Constrained problems of 30 to 50 variables, beside SciPy's SLSQP with differences."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from math import cos, pi, sin
from typing import Any, NamedTuple

import numpy as np
from report import geometric_mean, print_table
from scipy import optimize

import bobyqa

Random = np.random.Generator
SEEDS, GRADIENTS = 5, 300


class Control(NamedTuple):
    #: f, the outputs that must be zero, and those that must not be positive.
    simulate: Callable[[Any], tuple[float, Any, Any]]
    x0: Any
    lower: float = -np.inf
    upper: float = np.inf


def pendulum(rng: Random, n: int) -> Control:
    """The least effort that swings it up."""
    step, drag = rng.uniform(3, 8) / n, rng.uniform(0, 0.2)

    def simulate(u: Any) -> Any:
        angle = speed = 0.0
        for torque in u.tolist():
            speed += step * (torque - sin(angle) - drag * speed)
            angle += step * speed
        return u @ u, [angle - pi, speed], []

    return Control(simulate, np.full(n, rng.choice([0, 0.1, 0.5])))


def oscillator(rng: Random, n: int) -> Control:
    """Van der Pol's, brought to rest by a limited force."""
    step, start = rng.uniform(4, 8) / n, rng.uniform(0.5, 1.2)

    def simulate(u: Any) -> Any:
        place, speed, cost = start, 0.0, 0.0
        for force in u.tolist():
            speed += step * ((1 - place**2) * speed - place + force)
            place += step * speed
            cost += step * (place**2 + speed**2 + force**2)
        return cost, [place, speed], []

    return Control(simulate, np.zeros(n), -1, 1)


def steering(rng: Random, n: int) -> Control:
    """The smoothest way to a goal and a heading."""
    goal = [rng.uniform(0.4, 0.7), rng.uniform(0.2, 0.5), rng.uniform(-1, 1)]

    def simulate(u: Any) -> Any:
        east = north = heading = 0.0
        for turn in u.tolist():
            heading += turn / n
            east, north = east + cos(heading) / n, north + sin(heading) / n
        return (u @ u + 10 * np.sum(np.diff(u) ** 2)) / n, np.subtract([east, north, heading], goal), []

    return Control(simulate, np.ones(n))


def chain(rng: Random, n: int) -> Control:
    """The heights of a hanging chain of a given length."""
    end, length = rng.uniform(0, 0.5), rng.uniform(1.3, 2)

    def simulate(y: Any) -> Any:
        heights = np.r_[0, y, end]
        links = np.hypot(np.diff(heights), 1 / (n + 1))
        return links @ (heights[1:] + heights[:-1]) / 2, [links.sum() - length], []

    along = np.linspace(0, 1, n + 2)[1:-1]
    return Control(simulate, end * along - along * (1 - along))


def reactor(rng: Random, n: int) -> Control:
    """The temperatures that give the most product, with a limit on waste."""
    limit, ratio = rng.uniform(0.05, 0.15), rng.uniform(0.3, 0.8)

    def simulate(u: Any) -> Any:
        feed, product = 1.0, 0.0
        for rate in u.tolist():
            product += rate * feed / n
            feed -= (rate + ratio * rate**2) * feed / n
        return -product, [], [1 - feed - product - limit]

    return Control(simulate, np.ones(n), 0, 5)


def cantilever(rng: Random, n: int) -> Control:
    """The least weight for a deflection, and a slope at the tip."""
    arm = np.arange(n, 0, -1) / n
    limits = rng.uniform(0.5, 2) * np.array([1, rng.uniform(1.5, 2)])
    return Control(lambda h: (h.mean(), [], np.array([arm**2, arm]) @ h**-3.0 / n - limits), np.ones(n), 0.05, 5)


KINDS = {kind.__name__: kind for kind in (pendulum, oscillator, steering, chain, reactor, cantilever)}


def draw(kind: str, seed: int) -> Control:
    return KINDS[kind](np.random.default_rng(seed), 30 + 5 * (seed % 5))


def trace(solver: str, kind: str, seed: int) -> tuple[Any, bool]:
    """f at each new point, or infinity if that is not feasible; and whether the solver claimed success."""
    case, seen = draw(kind, seed), {}
    n = case.x0.size

    def simulate(x: Any) -> Any:
        if x.tobytes() not in seen:
            seen[x.tobytes()] = case.simulate(x)
        return seen[x.tobytes()]

    _, equal, unequal = simulate(case.x0)
    lowest = np.r_[np.zeros(len(equal)), np.full(len(unequal), -np.inf)]
    stated = {
        "bounds": [(case.lower, case.upper)] * n,
        "constraints": optimize.NonlinearConstraint(lambda x: np.r_[simulate(x)[1], simulate(x)[2]], lowest, 0),
    }
    if solver == "bobyqa":
        result = bobyqa.minimize(lambda x: simulate(x)[0], case.x0, maxfev=GRADIENTS * (n + 1), **stated)
    else:
        options = {"maxiter": GRADIENTS, "ftol": 1e-12}
        result = optimize.minimize(lambda x: simulate(x)[0], case.x0, method="SLSQP", options=options, **stated)
    values = [f if np.r_[np.abs(zero), most].max() <= 1e-6 else np.inf for f, zero, most in seen.values()]
    return np.array(values), result.success


def costs(kind: str, seed: int) -> list[float]:
    """Ours and SLSQP's: the evaluations to within 1e-6 of the lower minimum, and then those of the whole run."""
    traces = [trace(solver, kind, seed)[0] for solver in ("bobyqa", "SLSQP")]
    least, miss = min(map(min, traces)), 2 * GRADIENTS * (draw(kind, seed).x0.size + 1)
    hits = [np.flatnonzero(values <= least + 1e-6 * abs(least)) for values in traces]
    return [hit[0] + 1 if hit.size else miss for hit in hits] + [len(values) for values in traces]


def main() -> None:
    rows = []
    with ProcessPoolExecutor() as pool:
        for kind in KINDS:
            found = np.array(list(pool.map(costs, [kind] * SEEDS, range(SEEDS))))
            rows.append([kind, *(round(geometric_mean(column)) for column in found.T)])
    heads = ["", "ours to the minimum", "SLSQP's", "our whole run", "SLSQP's"]
    print_table(f"Evaluations, over {SEEDS} problems of each kind", heads, rows)
