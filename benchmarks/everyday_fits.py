"""Seeded textbook fits, with noisy data and the guess that a person would make from a plot."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from disguised_fits import to_digits
from numpy import cos, exp, sin
from scipy.optimize import least_squares

Generator = np.random.Generator


@dataclass(frozen=True)
class Parameter:
    value: float
    #: How far off the guess may be: a distance, or for one that must be positive, a factor.
    slack: float
    is_positive: bool = False
    #: Whether it is a place on the axis of the data.
    is_place: bool = False

    def guess(self, rng: Generator) -> float:
        share = rng.uniform(-1, 1)
        if self.is_positive:
            return float(f"{self.value * self.slack**share:.2g}")
        return round(self.value + share * self.slack, 1 - int(np.floor(np.log10(self.slack))))


def size(rng: Generator, low: float, high: float, slack: float = 1.6) -> Parameter:
    return Parameter(low * (high / low) ** rng.random(), slack, is_positive=True)


def level(rng: Generator, spread: float) -> Parameter:
    return Parameter(rng.normal(0, spread), spread / 2)


Curve = tuple[Callable[..., Any], list[Parameter], Any]  # with the places of its data


def lines(shape: Callable[[Any], Any], count: int) -> Callable[[Generator], Curve]:
    def make(rng: Generator) -> Curve:
        height, unit = 10 ** rng.uniform(-1, 4), 10 ** rng.uniform(-1, 1)
        parameters = [level(rng, height / 5)]
        for k in range(count):
            width = size(rng, 0.3 * unit, 0.7 * unit, 1.5)
            centre = Parameter(unit * (4 + 3 * k + rng.uniform(-0.4, 0.4)), 0.5 * width.value, is_place=True)
            parameters += [size(rng, height / 2, height), centre, width]

        def model(t: Any, *p: Any) -> Any:
            return p[0] + sum(p[k] * shape((t - p[k + 1]) / p[k + 2]) for k in range(1, len(p), 3))

        return model, parameters, np.linspace(0, unit * (5 + 3 * count), 60 + 40 * count)

    return make


def gaussian(z: Any) -> Any:
    return exp(-z * z / 2)


def lorentzian(z: Any) -> Any:
    return 1 / (1 + z * z)


def mixed_line(rng: Generator) -> Curve:
    def model(t: Any, a: Any, c: Any, w: Any, share: Any, b: Any, slope: Any) -> Any:
        z = (t - c) / w
        return a * (share * lorentzian(z) + (1 - share) * gaussian(1.177 * z)) + b + slope * (t - t[0])

    centre, share = Parameter(rng.uniform(9, 11), 0.4, is_place=True), Parameter(rng.uniform(0.3, 0.7), 0.25)
    return (
        model,
        [size(rng, 50, 900), centre, size(rng, 0.7, 1.3), share, level(rng, 20), level(rng, 1)],
        np.arange(200) / 10,
    )


def decay(rng: Generator) -> Curve:
    time = size(rng, 0.01, 500, 2)
    parameters = [size(rng, 2, 20), time, level(rng, 1)]
    return lambda t, a, tau, b: a * exp(-t / tau) + b, parameters, np.linspace(0, 5 * time.value, 50)


def two_decays(rng: Generator) -> Curve:
    parameters = [size(rng, 3, 9), size(rng, 2, 4, 2), size(rng, 2, 5), size(rng, 0.2, 0.35, 2)]
    return lambda t, a, k, b, m: a * exp(-k * t) + b * exp(-m * t), parameters, np.linspace(0, 12, 150)


def stretched(rng: Generator) -> Curve:
    parameters = [size(rng, 0.5, 50), size(rng, 1, 3, 2), Parameter(rng.uniform(0.6, 1), 0.3)]
    return lambda t, a, tau, e: a * exp(-((t / tau) ** e)), parameters, np.linspace(0.02, 12, 80)


def wave(rng: Generator) -> Curve:
    cycles, span = rng.uniform(3, 12), 10 ** rng.uniform(0, 2)
    pace = Parameter(2 * np.pi * cycles / span, 1 / span)
    parameters = [size(rng, 1, 9), pace, Parameter(rng.uniform(-3, 3), 0.5), level(rng, 2)]
    return lambda t, a, w, phase, b: a * sin(w * t + phase) + b, parameters, np.linspace(0, span, 160)


def light_curve(rng: Generator) -> Curve:
    period = rng.uniform(0.5, 5)
    epoch = Parameter(period * rng.uniform(2, 3), period / 12, is_place=True)
    parameters = [size(rng, 0.1, 0.5), Parameter(period, period / 40), epoch, Parameter(rng.uniform(9, 14), 0.1)]
    t = np.sort(rng.uniform(0, 5 * period, 120))
    return lambda t, a, p, t0, b: a * sin(2 * np.pi * (t - t0) / p) + b, parameters, t


def ringing(rng: Generator) -> Curve:
    parameters = [size(rng, 1, 30), size(rng, 0.2, 0.5, 2), Parameter(rng.uniform(3, 9), 0.3), level(rng, 0.8)]
    return lambda t, a, k, w, phase: a * exp(-k * t) * cos(w * t + phase), parameters, np.linspace(0, 10, 200)


def seasons(rng: Generator) -> Curve:
    def model(t: Any, b: Any, slope: Any, a: Any, period: Any, t0: Any) -> Any:
        return b + slope * (t - t[0]) + a * cos(2 * np.pi * (t - t0) / period)

    parameters = [Parameter(rng.uniform(300, 400), 2), size(rng, 1, 2, 1.3), size(rng, 2, 4), Parameter(1, 0.01)]
    return model, [*parameters, Parameter(rng.uniform(4, 5), 0.08, is_place=True)], np.arange(120) / 12


def logistic(rng: Generator) -> Curve:
    parameters = [size(rng, 1, 1000, 1.3), Parameter(rng.uniform(20, 30), 4, is_place=True), size(rng, 0.15, 0.5, 2)]
    return lambda t, a, t0, k: a / (1 + exp(-k * (t - t0))), parameters, np.linspace(0, 50, 40)


def dose(rng: Generator) -> Curve:
    half = size(rng, 1e-9, 1e-3, 3)
    parameters = [level(rng, 5), size(rng, 80, 120, 1.2), half, size(rng, 0.8, 2)]
    t = half.value * np.geomspace(0.003, 300, 33)
    return lambda t, b, a, k, h: b + a / (1 + (k / t) ** h), parameters, t


def saturation(rng: Generator) -> Curve:
    half = size(rng, 1e-3, 100, 2)
    return lambda t, v, k: v * t / (k + t), [size(rng, 1e-3, 500), half], half.value * np.linspace(0.1, 8, 20)


def power(rng: Generator) -> Curve:
    parameters = [size(rng, 0.1, 50, 2), Parameter(rng.choice([-1, 1]) * rng.uniform(0.5, 2), 0.4)]
    return lambda t, a, e: a * t**e, parameters, np.linspace(1, 8, 30)


def growth(rng: Generator) -> Curve:
    parameters = [size(rng, 1, 1e4, 1.3), size(rng, 3, 8), size(rng, 0.06, 0.12)]
    return lambda t, a, b, k: a * exp(-b * exp(-k * t)), parameters, np.linspace(0, 80, 40)


def resonance(rng: Generator) -> Curve:
    centre, quality = 10 ** rng.uniform(2, 7), size(rng, 5, 200)
    parameters = [size(rng, 0.5, 5), Parameter(centre, centre / quality.value / 4), quality]
    t = centre * exp(np.linspace(-4, 4, 80) / quality.value)
    return lambda t, a, f, q: a / np.sqrt(1 + (q * (t / f - f / t)) ** 2), parameters, t


def parabola(rng: Generator) -> Curve:
    return lambda t, a, b, c: a + t * (b + t * c), [level(rng, 5), level(rng, 2), level(rng, 1)], np.linspace(0, 6, 25)


CURVES: dict[str, Callable[[Generator], Curve]] = {
    "Gaussian": lines(gaussian, 1),
    "Lorentzian": lines(lorentzian, 1),
    "two lines": lines(lorentzian, 2),
    "four lines": lines(gaussian, 4),
    **{make.__name__.replace("_", " "): make for make in (mixed_line, decay, two_decays, stretched, wave, light_curve)},
    **{
        make.__name__: make
        for make in (ringing, seasons, logistic, dose, saturation, power, growth, resonance, parabola)
    },
}


@dataclass(frozen=True)
class Fit:
    #: As the solver sees it, and without rounding.
    model: Callable[..., Any]
    exact: Callable[..., Any]
    t: np.ndarray
    y: np.ndarray
    sigma: float
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    #: The least χ², and the standard errors there.
    least: float = 0
    stderr: Any = None

    def chi_squared(self, x: Any, model: Any = None) -> float:
        return float(np.sum(((model or self.model)(self.t, *x) - self.y) ** 2) / self.sigma**2)

    def judge(self, x: Any, stderr: Any) -> tuple[bool, bool]:
        """Whether x is within 0.05 of the least χ², or twice the deviation that rounding gives χ²; and whether each
        error is within 15% too."""
        blur = 2 * np.linalg.norm(self.model(self.t, *x) - self.exact(self.t, *x)) / self.sigma
        is_near = self.chi_squared(x, self.exact) <= self.least + max(0.05, 2 * blur)
        return is_near, bool(is_near and np.all(abs(stderr / self.stderr - 1) <= 0.15))


def draw(curve: str, rng: Generator, is_shifted: bool = False, is_bounded: bool = False) -> Fit:
    model, parameters, t = CURVES[curve](rng)
    if is_shifted and any(each.is_place for each in parameters):  # as wavelengths and dates are
        offset = float(f"{np.ptp(t) * 10 ** rng.uniform(1, 5):.2g}")
        t = t + offset
        parameters = [replace(each, value=each.value + offset * each.is_place) for each in parameters]
    truth = np.array([each.value for each in parameters])
    sigma = np.ptp(model(t, *truth)) * 10 ** rng.uniform(-2.5, -1.5)
    y, x0 = rng.normal(model(t, *truth), sigma), np.array([each.guess(rng) for each in parameters])
    lower = [t[0] if each.is_place else 0 if each.is_positive else -np.inf for each in parameters]
    upper = [t[-1] if each.is_place else np.inf for each in parameters]
    box = np.array([lower, upper] if is_bounded else np.full((2, truth.size), [[-np.inf], [np.inf]]))

    def jacobian(x: Any) -> Any:
        return np.transpose([model(t, *(x + step)).imag for step in 1e-40j * np.eye(x.size)]) / (1e-40 * sigma)

    found = least_squares(lambda x: (model(t, *x) - y) / sigma, truth, jacobian, method="lm", xtol=1e-15, ftol=1e-15)
    stderr = np.linalg.norm(np.linalg.inv(np.linalg.qr(found.jac, "r")), axis=1)
    return Fit(model, model, t, y, sigma, x0, *box, 2 * found.cost, stderr)


def printed(curve: str, rng: Generator) -> Fit:
    fit = draw(curve, rng)
    return replace(fit, model=lambda t, *x: to_digits(fit.exact(t, *x), 5))


KINDS: dict[str, Callable[[str, Generator], Fit]] = {
    "plain": draw,
    "shifted": lambda curve, rng: draw(curve, rng, is_shifted=True),
    "bounded": lambda curve, rng: draw(curve, rng, rng.random() < 0.5, is_bounded=True),
    "five printed digits": printed,
}
