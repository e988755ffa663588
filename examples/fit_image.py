"""Fits a decay to each pixel of a simulated stack of images, and plots the maps. Needs matplotlib."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from bobyqa import minimize_many

SIDE, TIMES = 64, np.linspace(0, 5, 24)
u, v = np.meshgrid(*[np.linspace(-1, 1, SIDE)] * 2)
brightness, rate = 2 + np.cos(3 * u), np.where(u**2 + v**2 < 0.3, 1.6, 0.8)
stack = brightness.reshape(-1, 1) * np.exp(-rate.reshape(-1, 1) * TIMES) + 0.2
stack += np.random.default_rng(0).normal(0, 0.03, stack.shape)


def residuals(b: NDArray[np.float64], pixels: NDArray[np.int64]) -> NDArray[np.float64]:
    return b[:, :1] * np.exp(-b[:, 1:2] * TIMES) + b[:, 2:] - stack[pixels]


fits = minimize_many(residuals, np.tile([2, 1, 0.1], (SIDE**2, 1)), lower=0, least_squares=True)
within = np.mean(abs(fits.x[:, 1] - rate.ravel()) < 2 * fits.stderr[:, 1])
print(f"{fits.message} The true rate is within two standard errors for {within:.0%} of them.")

figure = Figure((10, 3), layout="constrained")
maps = {"brightness": fits.x[:, 0], "rate": fits.x[:, 1], "standard error of the rate": fits.stderr[:, 1]}
for axes, (title, values) in zip(figure.subplots(1, 3), maps.items(), strict=True):
    figure.colorbar(axes.imshow(values.reshape(SIDE, SIDE)))
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("maps.png")
