"""Seeded fits whose estimates and standard errors are known, in disguises that must change neither."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

Generator = np.random.Generator
Function = Callable[[Any], Any]


@dataclass(frozen=True)
class Fit:
    #: Of the parameters as the solver sees them.
    model: Function
    data: np.ndarray
    sigma: np.ndarray
    x0: np.ndarray
    #: How far each parameter may move before the model stops being linear in it.
    widths: np.ndarray
    #: The answer, and its standard errors.
    x: np.ndarray
    stderr: np.ndarray
    #: How far χ², without the disguise, lies above its least value.
    gap: Callable[[Any], float]
    #: What becomes of χ² where that is the output.
    finish: Callable[[float], float] = float

    def residuals(self, x: Any) -> Any:
        return (self.model(x) - self.data) / self.sigma

    def chi_squared(self, x: Any) -> float:
        return self.finish(np.sum(self.residuals(x) ** 2))


def peaks(b: Any, t: Any) -> Any:
    return b[0] + sum(a * np.exp(-(((t - mu) / s) ** 2) / 2) for a, mu, s in b[1:].reshape(-1, 3))


#: The model, its usual parameters, their widths, and the range of its variable.
CURVES: list[tuple[Any, list[float], list[float], tuple[float, float]]] = [
    (lambda b, t: b[0] * np.exp(-b[1] * t) + b[2], [3, 0.8, 0.5], [3, 0.8, 1], (0, 5)),
    (peaks, [1, 5, 0.3, 1], [1, 5, 1, 1], (-8, 8)),
    (peaks, [1, 5, -4, 1, 3, 1, 0.8, 4, 6, 1.2], [1, 5, 1, 1, 3, 0.8, 0.8, 4, 1.2, 1.2], (-10, 12)),
    (lambda b, t: b[0] / (1 + ((t - b[1]) / b[2]) ** 2), [4, 0.5, 0.6], [4, 0.6, 0.6], (-4, 5)),
    (lambda b, t: b[0] * np.sin(b[1] * t + b[2]), [2, 5, 0.7], [2, 0.3, 1], (0, 6)),
    (lambda b, t: b[0] / (1 + np.exp((b[1] - t) / b[2])) + b[3], [6, 2, 0.7, 1], [6, 1, 0.7, 2], (-3, 7)),
    (lambda b, t: b[0] * t / (b[1] + t), [2, 1.5], [2, 1.5], (0.1, 10)),
    (lambda b, t: b[0] * t ** b[1], [0.7, 1.4], [0.7, 0.5], (0.2, 4)),
    (lambda b, t: np.exp(-b[0] * t) * 3, [0.6], [0.6], (0, 6)),
    (lambda b, t: b[0] * np.exp(-b[1] * t) + b[2] * np.exp(-b[3] * t), [4, 3, 2, 0.3], [4, 3, 2, 0.3], (0, 8)),
    (lambda b, t: np.polyval(b, t), [0.3, -1, 0.5, 2], [1, 1, 1, 2], (0, 3)),
]


def solved(model: Function, data: Any, sigma: Any, x0: Any, widths: Any, truth: Any) -> Fit:
    """By complex steps, which give the Jacobian to full precision."""

    def residuals(x: Any) -> Any:
        return (model(x) - data) / sigma

    found = least_squares(residuals, truth, "cs", method="lm", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    stderr = np.linalg.norm(np.linalg.inv(np.linalg.qr(found.jac, "r")), axis=1)
    return Fit(model, data, sigma, x0, widths, found.x, stderr, lambda x: np.sum(residuals(x) ** 2) - 2 * found.cost)


def plain(rng: Generator, first_weight: float = 1) -> Fit:
    curve, usual, widths, ends = CURVES[rng.integers(len(CURVES))]
    t = np.linspace(*ends, rng.choice([60, 100, 200]))
    truth = usual + widths * rng.uniform(-0.2, 0.2, len(usual))
    sigma = np.full(t.size, 10 ** rng.uniform(-2.3, -1))
    sigma[0] /= first_weight
    x0 = truth + widths * rng.uniform(-0.3, 0.3, truth.size)
    data = curve(truth, t) + rng.normal(0, sigma)
    return solved(lambda x: curve(x, t.astype(x.real.dtype)), data, sigma, x0, np.array(widths, float), truth)


def moved(fit: Fit, offsets: Any, units: Any = 1) -> Fit:
    def back(x: Any) -> Any:
        return (x - offsets) / units

    return replace(
        fit,
        model=lambda x: fit.model(back(x)),
        x0=fit.x0 * units + offsets,
        widths=fit.widths * units,
        x=fit.x * units + offsets,
        stderr=fit.stderr * units,
        gap=lambda x: fit.gap(back(x)),
    )


def shifted(rng: Generator, least: float = 1, most: float = 9) -> Fit:
    """Some of the parameters, by between 10**least and 10**most of their widths."""
    fit = plain(rng)
    chosen = rng.random(fit.x.size) < 0.3
    chosen[rng.integers(fit.x.size)] = True
    return moved(fit, chosen * fit.widths * 10 ** rng.uniform(least, most))


def rescaled(rng: Generator) -> Fit:
    fit = plain(rng)
    return moved(fit, 0, 10 ** rng.uniform(-12, 12, fit.x.size))


def to_digits(values: Any, digits: int) -> Any:
    """As a program would print them."""
    unit = 10 ** (np.floor(np.log10(np.maximum(abs(values), 1e-300))) + 1 - digits)
    return np.round(values / unit) * unit


def single_outputs(rng: Generator) -> Fit:
    fit = plain(rng)
    return replace(fit, model=lambda x: fit.model(x).astype("f4"), finish=lambda f: float(np.float32(f)))


def single_throughout(rng: Generator) -> Fit:
    fit = shifted(rng, -1, 2)
    return replace(fit, model=lambda x: fit.model(x.astype("f4").astype(float)).astype("f4"))


def printed_outputs(rng: Generator) -> Fit:
    fit, digits = plain(rng), rng.integers(6, 9)
    return replace(fit, model=lambda x: to_digits(fit.model(x), digits), finish=lambda f: float(to_digits(f, digits)))


def printed_inputs(rng: Generator) -> Fit:
    fit, digits = plain(rng), rng.integers(6, 9)
    return replace(fit, model=lambda x: fit.model(to_digits(x, digits)))


def on_a_pedestal(rng: Generator) -> Fit:
    """A constant is added to the model and the data, so that printing leaves steps of up to a tenth of sigma."""
    fit = plain(rng)
    pedestal = fit.sigma[0] * 10 ** rng.uniform(2.5, 4)
    return replace(fit, model=lambda x: to_digits(fit.model(x) + pedestal, 6), data=fit.data + pedestal)


def constant_added(rng: Generator) -> Fit:
    fit, constant = plain(rng), 10 ** rng.uniform(3, 9)
    return replace(
        fit, model=lambda x: fit.model(x) + constant, data=fit.data + constant, finish=lambda f: f + constant
    )


KINDS: dict[str, Callable[[Generator], Fit]] = {
    "plain": plain,
    "shifted by up to 1e9 widths": shifted,
    "units from 1e-12 to 1e12": rescaled,
    "constant added": constant_added,
    "float32 outputs": single_outputs,
    "float32 throughout, shifted": single_throughout,
    "printed outputs": printed_outputs,
    "printed inputs": printed_inputs,
    "printed on a pedestal": on_a_pedestal,
    "one heavy row": lambda rng: plain(rng, 10 ** rng.uniform(2, 8)),
}


def judge(fit: Fit, result: Any, rise: float) -> tuple[bool, bool]:
    """Whether it is right, and whether it misleads. The result's f rises by `rise` at one standard error."""
    is_near = fit.gap(result.x) <= max(0.01, 10 * result.roughness / rise)
    is_close = abs(result.stderr / fit.stderr - 1) <= 0.15
    misleads = result.success and (not is_near or (np.isfinite(result.stderr) & ~is_close).any())
    return bool(result.success and is_near and is_close.all()), bool(misleads)


def joined(make: Callable[[Generator], Fit], rng: Generator, least: int = 24) -> Fit:
    """As many fits of one kind, side by side, as have so many parameters."""
    parts = [make(rng)]
    while sum(part.x.size for part in parts) < least:
        parts.append(make(rng))
    cuts = np.cumsum([part.x.size for part in parts])[:-1]

    def pieces(x: Any) -> Any:
        return zip(parts, np.split(x, cuts), strict=True)

    names = "data", "sigma", "x0", "widths", "x", "stderr"
    return Fit(
        lambda x: np.concatenate([part.model(own) for part, own in pieces(x)]),
        **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names},
        gap=lambda x: sum(part.gap(own) for part, own in pieces(x)),
    )
