"""Objectives on a box, most with many minima, drawn afresh from a generator. The least value of each is zero."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Random = np.random.Generator


class Landscape(NamedTuple):
    """Of the unit cube."""

    fun: Callable[[Any], float]
    #: If `fun` is half the sum of their squares.
    residuals: Callable[[Any], Any] | None = None


def _axes(rng: Random, n: int, spread: float) -> Any:
    """A rotation, and stretches of up to `spread`."""
    return spread ** rng.permutation(np.linspace(0, 1, n))[:, None] * np.linalg.qr(rng.normal(size=(n, n)))[0]


def _centre(rng: Random, n: int) -> Any:
    return rng.uniform(0.1, 0.9, n)


def one_valley(rng: Random, n: int) -> Landscape:
    """Nobody knows beforehand that there is only one minimum."""
    axes, centre, bend = _axes(rng, n, 10 ** rng.uniform(0, 2.5)), _centre(rng, n), rng.uniform(0, 4)

    def fun(x: Any) -> float:
        d = x - centre
        d[1:] -= bend * d[:-1] ** 2 / n
        z = axes @ d
        return float(z @ z + np.sum(z**4) / (1 + z @ z))

    return Landscape(fun)


def wells(rng: Random, n: int) -> Landscape:
    """Each has its own depth and shape, and their places say nothing of each other."""
    count = rng.choice([5, 15, 50])
    centres, floors = rng.uniform(0.05, 0.95, (count, n)), np.r_[0, rng.uniform(0.05, 0.8, count - 1)]
    axes = np.array([_axes(rng, n, 4) for _ in range(count)]) * rng.uniform(1, 2, (count, 1, 1)) / np.sqrt(n)

    def fun(x: Any) -> float:
        squares = np.sum(np.einsum("kij,kj->ki", axes, x - centres) ** 2, axis=1) * 4
        return float(np.min(floors + (1 - floors) * squares / (1 + squares)))

    return Landscape(fun)


def _dimpled(rng: Random, n: int, axes: Any) -> Callable[[Any], float]:
    waves, depth = rng.uniform(3, 9, n), 10 ** rng.uniform(-1.7, -0.5)
    return lambda d: float(np.sum((z := axes @ d) ** 2 + depth * np.sin(np.pi * waves * z) ** 2))


def dimpled_bowl(rng: Random, n: int) -> Landscape:
    dimpled, centre = _dimpled(rng, n, _axes(rng, n, rng.uniform(1, 4))), _centre(rng, n)
    return Landscape(lambda x: dimpled(x - centre))


def two_funnels(rng: Random, n: int) -> Landscape:
    first, second = (_dimpled(rng, n, _axes(rng, n, 2) * size) for size in (1, 0.7))
    here, there, rise = _centre(rng, n), _centre(rng, n), rng.uniform(0.005, 0.03) * n
    return Landscape(lambda x: min(first(x - here), second(x - there) + rise))


def separate_choices(rng: Random, n: int) -> Landscape:
    """Each variable has a few good values, and they are weakly coupled."""
    centre, axes, waves = _centre(rng, n), _axes(rng, n, 2), rng.uniform(1.5, 5, (2, n))

    def fun(x: Any) -> float:
        d = x - centre
        return float(np.sum(np.sin(np.pi * waves * d) ** 2) + 0.3 * np.sum((axes @ d) ** 2))

    return Landscape(fun)


def rugged_cone(rng: Random, n: int) -> Landscape:
    """Roughness in proportion to the distance, so on every scale."""
    axes, centre, ways = _axes(rng, n, 5), _centre(rng, n), rng.normal(size=(3, n))

    def fun(x: Any) -> float:
        z = axes @ (x - centre)
        size = np.linalg.norm(z) + 1e-300
        return float(size * (1 + 0.25 * np.sum(np.sin(9 * np.log(size) + 3 * ways @ z / size) ** 2)))

    return Landscape(fun)


def terraces(rng: Random, n: int) -> Landscape:
    """A bowl whose variables act in steps, as on a mesh."""
    axes, centre, steps = _axes(rng, n, 6), _centre(rng, n), rng.uniform(10, 60)
    return Landscape(lambda x: float(np.sum((np.round(steps * axes @ (x - centre)) / steps) ** 2)))


def _calibration(model: Callable[[Any], Any], truth: Any) -> Landscape:
    data = model(truth)
    return Landscape(lambda x: float(np.sum((model(x) - data) ** 2) / 2), lambda x: model(x) - data)


def tones(rng: Random, n: int) -> Landscape:
    """The frequencies and phases of a sum of damped waves."""
    t, count = np.linspace(0, 1, 80)[:, None], (n + 1) // 2
    highest, sizes = rng.uniform(20, 50), 0.7 ** np.arange(count)

    def model(x: Any) -> Any:
        phases = np.r_[x[count:], 0][:count]
        return (np.exp(-t) * np.sin(highest * x[:count] * t + 2 * np.pi * phases)) @ sizes

    return _calibration(model, _centre(rng, n))


def peaks(rng: Random, n: int) -> Landscape:
    """The places and widths of the lines in a spectrum."""
    t, count = np.linspace(0, 1, 120)[:, None], (n + 1) // 2
    sizes = rng.uniform(0.4, 1, count)

    def model(x: Any) -> Any:
        widths = 0.01 + 0.06 * np.r_[x[count:], 0.5][:count]
        return (1 / (1 + ((t - x[:count]) / widths) ** 2)) @ sizes

    return _calibration(model, _centre(rng, n))


def coating(rng: Random, n: int) -> Landscape:
    """The thicknesses of thin layers, from the light that they reflect."""
    colours, indices = np.linspace(1, 2, 40), np.where(np.arange(n) % 2, 1.45, 2.3) + rng.uniform(-0.1, 0.1, n)
    thickest = rng.uniform(1.5, 3) / np.sqrt(n)

    def model(x: Any) -> Any:
        admittance = np.full(colours.size, 1.5 + 0j)
        for index, tangent in zip(indices, np.tan(np.outer(thickest * indices * x, colours)), strict=True):
            admittance = (admittance + 1j * index * tangent) / (1 + 1j * admittance * tangent / index)
        return abs((1 - admittance) / (1 + admittance)) ** 2

    return _calibration(model, _centre(rng, n))


def springs(rng: Random, n: int) -> Landscape:
    """The stiffnesses in a chain of masses, from the motion of its two ends."""
    t = np.linspace(0, rng.uniform(10, 25), 50)

    def model(x: Any) -> Any:
        k = 0.3 + 3 * x
        squares, modes = np.linalg.eigh(np.diag(k + np.r_[k[1:], 0]) - np.diag(k[1:], -1))
        return (modes[[0, -1]] * modes[-1] @ np.cos(np.outer(np.sqrt(squares), t))).ravel()

    return _calibration(model, _centre(rng, n))


KINDS = {
    kind.__name__.replace("_", " "): kind
    for kind in (one_valley, wells, dimpled_bowl, two_funnels, separate_choices, rugged_cone, terraces)
} | {f"calibration: {kind.__name__}": kind for kind in (tones, peaks, coating, springs)}
