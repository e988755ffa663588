"""Fits two decays to simulated counts. The parameters are six orders of magnitude apart, and need no scaling."""

import numpy as np
from numpy.typing import NDArray

from bobyqa import minimize

Array = NDArray[np.float64]


def model(b: Array, t: Array) -> Array:
    return b[0] * np.exp(-b[1] * t) + b[2] * np.exp(-b[3] * t)


def chi_squared(b: Array, t: Array, counts: Array) -> float:
    return float(np.sum((model(b, t) - counts) ** 2 / counts))


t, truth = np.linspace(0, 600, 121), np.array([9000, 0.06, 1500, 0.004])
counts = np.random.default_rng(0).poisson(model(truth, t))
result = minimize(chi_squared, [5000, 0.1, 1000, 0.01], args=(t, counts), lower=0)

print("A fit to data:")
for name, fitted, true in zip(["fast counts", "fast rate", "slow counts", "slow rate"], result.x, truth, strict=True):
    print(f"  {name:11} = {fitted:<9.4g} (simulated with {true:g})")
print(f"  chi-squared = {result.fun:.1f} for {t.size} points, in {result.nfev} evaluations. {result.message}")
raise SystemExit(not result.success)
