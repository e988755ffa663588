"""Badly scaled curve fits: textbook models, with data simulated from them and poor starting guesses."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy import exp

Model = Callable[[Any, Any], Any]

# name: (model, true parameters, range of t)
MODELS: dict[str, tuple[Model, list[float], tuple[float, float]]] = {
    "saturation": (lambda b, t: b[0] * (1 - exp(-b[1] * t)), [240, 5.5e-4], (70, 760)),
    "michaelis": (lambda b, t: b[0] * t / (b[1] + t), [2.1e-6, 6.4e-3], (1e-4, 0.02)),
    "power": (lambda b, t: b[0] * t ** b[1], [0.77, 3.9], (1.3, 1.7)),
    "arrhenius": (lambda b, t: b[0] * exp(-b[1] / t), [3e6, 5200], (290, 400)),
    "logistic": (lambda b, t: b[0] / (1 + exp(b[1] - b[2] * t)), [72, 2.6, 0.067], (9, 79)),
    "richards": (lambda b, t: b[0] / (1 + exp(b[1] - b[2] * t)) ** (1 / b[3]), [700, 5.3, 0.76, 1.3], (1, 15)),
    "thermistor": (lambda b, t: b[0] * exp(b[1] / (t + b[2])), [0.02, 4800, 290], (50, 125)),
    "damped": (lambda b, t: exp(-b[0] * t) / (b[1] + b[2] * t), [0.17, 5e-3, 1.2e-2], (0.5, 6)),
    "two_decays": (lambda b, t: b[0] * exp(-b[1] * t) + b[2] * exp(-b[3] * t), [9e3, 0.08, 1.2e3, 4e-3], (0, 400)),
    "offset_decay": (lambda b, t: b[0] + b[1] * exp(-t / b[2]), [295, 0.8, 3.6e3], (0, 1e4)),
    "peak": (lambda b, t: b[0] + b[1] * exp(-(((t - b[2]) / b[3]) ** 2)), [12, 480, 451, 45], (350, 550)),
    "hill": (lambda b, t: b[0] + b[1] / (1 + (b[2] / t) ** b[3]), [40, 2e3, 3e-7, 1.4], (1e-8, 3e-6)),
    "rational": (
        lambda b, t: (b[0] + b[1] * t + b[2] * t**2) / (1 + b[3] * t + b[4] * t**2),
        [1.7, -0.14, 2.6e-3, 1.7e-3, 2.2e-5],
        (10, 370),
    ),
    "cubic": (lambda b, t: b[0] + t * (b[1] + t * (b[2] + t * b[3])), [5, -2e-2, 4e-5, -1e-8], (200, 1500)),
    "gompertz": (lambda b, t: b[0] * exp(-b[1] * exp(-b[2] * t)), [8e4, 9, 0.035], (0, 150)),
    "decay_and_peak": (
        lambda b, t: b[0] * exp(-b[1] * t) + b[2] * exp(-(((t - b[3]) / b[4]) ** 2)),
        [99, 0.011, 100, 110, 40],
        (1, 250),
    ),
}


def fits() -> Iterator[tuple[str, str, Callable[[Any], Any], np.ndarray, np.ndarray]]:
    """(family, name, residuals, start, true parameters), from three starts for each model."""
    for index, (family, (model, values, span)) in enumerate(MODELS.items()):
        rng = np.random.default_rng(index)
        truth, t = np.array(values, float), np.linspace(*span, 30)
        y = model(truth, t)
        y = y + 0.003 * np.ptp(y) * rng.standard_normal(t.size)
        for spread in (0.2, 0.5, 1.0):
            start = truth * np.exp(spread * rng.uniform(-1, 1, truth.size))
            yield family, f"{family}_{spread}", lambda b, model=model, t=t, y=y: model(b, t) - y, start, truth
