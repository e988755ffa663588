"""Fits forty decays that share two rates, and plots them. Needs matplotlib."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from bobyqa import least_squares

CURVES, TIMES = 40, np.linspace(0, 6, 50)
rng = np.random.default_rng(0)


def model(rates: NDArray[np.float64], sizes: NDArray[np.float64], floors: NDArray[np.float64]) -> NDArray[np.float64]:
    return sizes @ np.exp(-rates[:, None] * TIMES) + floors[:, None]


data = rng.normal(model(np.array([0.5, 3]), rng.uniform(0.5, 3, (CURVES, 2)), rng.uniform(0, 4, CURVES)), 0.03)
start = {"rates": np.array([0.3, 2]), "sizes": np.ones((CURVES, 2)), "floors": data[:, -1]}
fit = least_squares(lambda p: model(**p) - data, start, lower={"rates": 0})
rates = " and ".join(f"{a:.3f} +/- {b:.3f}" for a, b in zip(fit.params["rates"], fit.errors["rates"], strict=True))
print(f"{fit.x.size} parameters in {fit.nfev} evaluations. The rates are {rates}.")

figure = Figure((9, 3.5), layout="constrained")
curves, residuals = figure.subplots(1, 2)
curves.plot(TIMES, data[:8].T, ".")
curves.set_prop_cycle(None)
curves.plot(TIMES, model(**fit.params)[:8].T)
curves.set(xlabel="time", ylabel="signal", title="eight of the curves")
figure.colorbar(residuals.pcolormesh(TIMES, range(CURVES), fit.fun.reshape(data.shape), cmap="RdBu"))
residuals.set(xlabel="time", ylabel="curve", title="all the residuals")
figure.savefig("global_fit.png", dpi=80)
