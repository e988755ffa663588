"""Fits two decays to simulated counts. The parameters are six orders of magnitude apart, and need no scaling."""

import numpy as np
from numpy.typing import NDArray

from bobyqa import least_squares

Array = NDArray[np.float64]


def model(p: dict[str, float], t: Array) -> Array:
    return p["fast counts"] * np.exp(-p["fast rate"] * t) + p["slow counts"] * np.exp(-p["slow rate"] * t)


t = np.linspace(0, 600, 121)
truth = {"fast counts": 9000, "fast rate": 0.06, "slow counts": 1500, "slow rate": 0.004}
counts = np.random.default_rng(0).poisson(model(truth, t))

start = {"fast counts": 5000, "fast rate": 0.1, "slow counts": 1000, "slow rate": 0.01}
fit = least_squares(lambda p: (model(p, t) - counts) / np.sqrt(counts), start, lower=0, absolute_sigma=True)

print(f"A fit to data simulated with {truth}:")
print(fit.summary())
print(f"chi-squared = {2 * fit.cost:.1f} for {t.size} points, in {fit.nfev} evaluations. {fit.message}")
raise SystemExit(not fit.success)
