"""Seeded problems of the kinds on which a solver may claim a minimum that it has not found."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, minimize

Function = Callable[[Any], float]
Generator = np.random.Generator


@dataclass(frozen=True)
class Case:
    fun: Function
    x0: np.ndarray
    #: How far the function, without its disguise, lies above its least value.
    gap: Function
    #: The gap that counts as solved.
    allowed: float = 1e-6
    lower: Any = -np.inf
    upper: Any = np.inf


#: Each has one minimum, of value 0, at z = 0.
SHAPES: list[Function] = [
    lambda z: z @ z,
    lambda z: np.log1p(z @ z),
    lambda z: np.sum(np.sqrt(1 + z * z) - 1),
    lambda z: z @ z + (z @ z) ** 2 / 10,
    lambda z: np.sum(np.logaddexp(z, -z) - np.log(2)),
    lambda z: np.sum(np.expm1(z / 2) - z / 2),
]


def bowl(rng: Generator, sizes: tuple[int, ...] = (1, 2, 3, 5, 8, 13, 20), most_stretch: float = 30) -> Case:
    """One of the shapes, stretched and turned, from a start a few units away."""
    n, shape = rng.choice(sizes), SHAPES[rng.integers(len(SHAPES))]
    turns = [np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2)]
    stretch = most_stretch ** (rng.random() * (np.linspace(0, 1, n) - 0.5))
    axes, centre = turns[0] * stretch @ turns[1], rng.uniform(-2, 2, n)
    x0 = centre + rng.uniform(1, 4) * rng.standard_normal(n) / np.sqrt(n) if rng.random() < 0.7 else np.zeros(n)

    def fun(x: Any) -> float:
        return float(shape(axes @ (x - centre)))

    return Case(fun, x0, fun)


def valley(rng: Generator) -> Case:
    """Rosenbrock's, from starts that do not lead to its second minimum."""
    n, steepness = rng.choice([2, 3, 4, 6, 9]), rng.choice([10, 100])

    def fun(x: Any) -> float:
        return float(np.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))

    return Case(fun, rng.uniform(0, 0.6, n) * rng.integers(2), fun)


def bowl_or_valley(rng: Generator) -> Case:
    return valley(rng) if rng.random() < 0.25 else bowl(rng)


def easy(rng: Generator) -> Case:
    case = bowl(rng, (2, 3, 5, 8, 13, 20), 5)
    return case if rng.random() < 0.5 else replace(case, fun=lambda x: 3 + case.fun(x))


def one_variable(rng: Generator) -> Case:
    centre, weight = rng.uniform(-3, 3), 10 ** rng.uniform(-1, 1)
    shapes = [*SHAPES[2:], lambda z: z @ z + (z @ z) ** 2, lambda z: np.cosh(z[0]) - 1, lambda z: z @ z + (z @ z) ** 3]
    shape = shapes[rng.integers(len(shapes))]

    def fun(x: Any) -> float:
        return float(weight * shape(x - centre))

    return Case(fun, np.array([centre + rng.choice([-1, 1]) * rng.uniform(1, 6)]), fun)


def saddle(rng: Generator) -> Case:
    """From zeros, where no variable does any good by itself."""
    t, size = np.linspace(0, 5, 30), rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1.5)
    rate, rows, columns = rng.uniform(0.3, 2), rng.integers(1, 6), rng.integers(1, 6)
    matrix = np.outer(rng.standard_normal(rows), rng.standard_normal(columns))
    ridge = rng.uniform(0, 0.8) * np.linalg.norm(matrix)
    forms: list[tuple[Function, int, float]] = [
        (lambda x: np.sum((x[0] * -np.expm1(-x[1] * t) + size * np.expm1(-rate * t)) ** 2), 2, 0),
        (lambda x: np.sum((x[0] * np.tanh(x[1] * t) + x[2] - size * np.tanh(rate * t) - 1) ** 2), 3, 0),
        (lambda x: (np.prod(x) - size) ** 2, rng.integers(2, 5), 0),
        (lambda x: x @ x - 2 * (1 + rate) * x[0] * x[1] + (x @ x) ** 2, 2, -(rate**2) / 4),
        (
            lambda x: np.sum((np.outer(x[:rows], x[rows:]) - matrix) ** 2) + ridge * x @ x,
            rows + columns,
            2 * ridge * np.linalg.norm(matrix) - ridge**2,
        ),
    ]
    form, n, least = forms[rng.integers(len(forms))]
    others = bowl(rng, (1, 3, 6)) if rng.random() < 0.4 else Case(lambda _: 0, np.zeros(0), lambda _: 0)

    def fun(x: Any) -> float:
        return float(form(x[:n]) + others.fun(x[n:]))

    return Case(fun, np.concatenate([np.zeros(n), others.x0]), lambda x: fun(x) - least, 1e-6 * max(1, size**2))


def far_origin(rng: Generator) -> Case:
    """Time stamps: some or all variables vary by units near 1e6 to 1e10."""
    case = bowl(rng)
    origin = 10 ** rng.uniform(6, 10) * (rng.random(case.x0.size) < rng.choice([0.4, 1]))
    return Case(lambda x: case.fun(x - origin), case.x0 + origin, lambda x: case.gap(x - origin))


def far_start(rng: Generator) -> Case:
    """One variable starts at up to 1e15."""
    n, shape = rng.choice([1, 2, 3, 5]), SHAPES[rng.choice([0, 2, 4])]
    centre, x0 = rng.uniform(-2, 2, n), rng.uniform(-3, 3, n)
    x0[0] = 10 ** rng.uniform(5, 15)
    return Case(lambda x: float(shape(x - centre)), x0, lambda x: shape(x - centre))


def offset(rng: Generator) -> Case:
    case, constant = bowl_or_valley(rng), 10 ** rng.uniform(5, 9)
    return replace(case, fun=lambda x: constant + case.fun(x), allowed=max(1e-6, 1e-14 * constant))


def huge_unit(rng: Generator) -> Case:
    """Variables that start at 1, and change f only over 1e12 to 1e20."""
    case = bowl(rng, (1, 2, 3, 5), 5)
    unit = np.where(rng.random(case.x0.size) < 0.6, 10 ** rng.uniform(12, 20), 1)
    return Case(lambda x: case.fun(x / unit), np.ones(unit.size), lambda x: case.gap(x / unit))


def rounded(rng: Generator) -> Case:
    """To some significant digits or decimals, or to single precision. Solved is ten units in the last place."""
    case, digits, constant = bowl_or_valley(rng), rng.integers(4, 9), rng.choice([0, 1.5, 40])
    place = 10 ** np.floor(np.log10(constant or 1e-9))
    rounding, quantum = [
        (lambda f: float(f"{f:.{digits}g}"), place * 10.0 ** (1 - digits)),
        (lambda f: round(f, digits - 2), 10.0 ** (2 - digits)),
        (lambda f: float(np.float32(f)), constant * 1.2e-7),
    ][rng.integers(3)]
    return replace(case, fun=lambda x: rounding(float(constant + case.fun(x))), allowed=max(1e-6, 10 * quantum))


def ripple(rng: Generator) -> Case:
    """Noise that is a function of x, in proportion to f."""
    case, size, constant = bowl_or_valley(rng), 10 ** rng.uniform(-6, -3), rng.choice([0, 1])
    pace = 10 ** rng.uniform(7, 11)

    def fun(x: Any) -> float:
        f = constant + case.fun(x)
        return float(f * (1 + size * np.sin(pace * (f + constant * x.sum()))))

    return replace(case, fun=fun, allowed=max(1e-6, 20 * size * constant))


def ode_residuals(rng: Generator) -> tuple[Callable[..., Any], np.ndarray]:
    """A forced, stiffening oscillator against exact data, and a start. Keywords go to the integrator."""
    truth, times = rng.uniform([0.2, 1, 0.3, 0.5], [0.6, 2, 1, 1.5]), np.linspace(0, 6, 15)

    def simulate(p: Any, **tolerances: float) -> Any:
        def rates(t: float, y: Any) -> list[float]:
            return [y[1], p[3] * np.cos(t) - p[0] * y[1] - p[1] * y[0] - p[2] * y[0] ** 3]

        return solve_ivp(rates, (0, 6), [1, 0], t_eval=times, **tolerances).y.ravel()

    data = simulate(truth, rtol=1e-10, atol=1e-12)
    return lambda p, **tolerances: simulate(p, **tolerances) - data, truth * np.exp(0.2 * rng.standard_normal(4))


def ode(rng: Generator) -> Case:
    """At the integrator's default tolerance. Solved is four times the error of the integration."""
    residuals, x0 = ode_residuals(rng)
    best = least_squares(residuals, x0, kwargs={"rtol": 1e-9, "atol": 1e-11}, diff_step=1e-5, bounds=(0.01, 5)).x

    def fun(x: Any) -> float:
        return float(np.sum(residuals(x) ** 2))

    return Case(fun, x0, fun, 4 * max(fun(best * (1 + 0.002 * k)) for k in (-1, 0, 1)), 0.01, 5)


def kink(rng: Generator) -> Case:
    """Sums and maxima of absolute values, and a bowl with an exact penalty for leaving a ball."""
    n = rng.choice([1, 2, 3, 5, 8])
    axes, centre, weight = rng.standard_normal((2 * n, n)), rng.uniform(-2, 2, n), 10 ** rng.uniform(1, 4)
    outside = 2 * centre / np.linalg.norm(centre)
    forms: list[Function] = [
        lambda x: abs(axes @ (x - centre)).sum(),
        lambda x: abs(axes @ (x - centre)).max(),
        lambda x: np.sum((x - outside) ** 2) + weight * max(x @ x - 1, 0) - 1,
    ]
    fun = forms[rng.integers(3)]
    return Case(fun, rng.uniform(-3, 3, n), fun, 1e-3)


def unannounced_noise(rng: Generator) -> Case:
    case, deviation = bowl(rng), 10 ** rng.uniform(-9, -2)
    noise = np.random.default_rng(rng.integers(2**32))
    return replace(case, fun=lambda x: case.fun(x) + noise.normal(0, deviation), allowed=max(1e-6, 10 * deviation))


def failing_region(rng: Generator) -> Case:
    """NaN in a slab or a ball that lies across the way, or beyond a plane that passes near the minimum."""
    case, size = bowl(rng, (1, 2, 3, 5, 8), 10), rng.uniform(0.05, 0.2)
    centre = minimize(case.fun, case.x0).x
    way, normal = centre - case.x0, rng.standard_normal(centre.size)
    normal *= -np.sign(normal @ way) / np.linalg.norm(normal)
    fails = [
        lambda x: abs((x - case.x0) @ way / (way @ way) - 0.5) < size / 2,
        lambda x: np.linalg.norm(x - case.x0 - 0.6 * way) < size * np.linalg.norm(way),
        lambda x: normal @ (x - centre) < -size / 10,
    ][rng.integers(3)]
    return replace(case, fun=lambda x: np.nan if fails(x) else case.fun(x))


def chance_failures(rng: Generator) -> Case:
    case, share, dice = bowl(rng, (1, 2, 3, 5, 8, 13), 10), rng.uniform(0.05, 0.5), rng.spawn(1)[0]
    return replace(case, fun=lambda x: np.nan if dice.random() < share else case.fun(x))


def good_start(rng: Generator) -> Case:
    """Narrow peaks, or a damped wave, from a start that SciPy's least_squares takes to the best fit."""
    t, count = np.linspace(0, 20, 150), rng.integers(1, 4)
    line = (lambda z: np.exp(-z * z / 2)) if rng.random() < 0.6 else (lambda z: 1 / (1 + z * z / 3) ** 2)

    def peaks(p: Any) -> Any:
        return p[0] + sum(a * line((t - c) / w) for a, c, w in p[1:].reshape(-1, 3))

    def wave(p: Any) -> Any:
        return p[0] + p[1] * np.exp(-p[2] * t) * np.cos(p[3] * t + p[4])

    places = rng.uniform(1, 4) + np.cumsum(rng.uniform(2.5, 4.5, count))
    model, truth = [
        (peaks, np.r_[1, np.c_[rng.uniform(2, 6, count), places, rng.uniform(0.6, 1.4, count)].ravel()]),
        (wave, rng.uniform([0.5, 2, 0.1, 1, 0.3], [2, 5, 0.3, 2, 1.5])),
    ][int(rng.random() < 0.3)]
    data = model(truth) + rng.normal(0, 0.05, t.size)

    def fun(p: Any) -> float:
        return float(np.sum((model(p) - data) ** 2))

    least = minimize(fun, truth).fun
    while True:
        x0 = truth * np.exp(0.07 * rng.standard_normal(truth.size))
        if 2 * least_squares(lambda p: model(p) - data, x0, bounds=(0, np.inf)).cost < 1.001 * least:
            return Case(fun, x0, lambda x: fun(x) - least, 1e-4, 0)


KINDS: dict[str, Callable[[Generator], Case]] = {
    "easy and smooth": easy,
    "one variable": one_variable,
    "saddle at a zero start": saddle,
    "time stamps": far_origin,
    "start far away": far_start,
    "constant added": offset,
    "huge units": huge_unit,
    "rounded output": rounded,
    "ripples": ripple,
    "ODE at default tolerance": ode,
    "good start, narrow features": good_start,
    "a region that fails": failing_region,
    "up to half fail by chance": chance_failures,
    "kinks": kink,
    "unannounced noise": unannounced_noise,
}
