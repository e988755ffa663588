"""Calibrates an epidemic model to simulated case counts. Kill it at any time; run it again, and it resumes.

Usage: python calibrate.py [JOURNAL]. Needs SciPy, tqdm and matplotlib.
"""

import sys
import time

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import solve_ivp

from bobyqa import minimize

Array = NDArray[np.float64]
POPULATION, DAYS = 50_000, np.arange(1, 61)


def infected(parameters: Array) -> Array:
    contact_rate, days_ill, first_cases = parameters

    def rates(_day: float, state: Array) -> list[float]:
        infections = contact_rate * state[0] * state[1]
        return [-infections, infections - state[1] / days_ill]

    start = [POPULATION - first_cases, first_cases]
    return solve_ivp(rates, (0, DAYS[-1]), start, t_eval=DAYS, method="DOP853", rtol=1e-10, atol=1e-10).y[1]


OBSERVED = np.random.default_rng(1).poisson(infected(np.array([1e-5, 5, 12])))
calls = 0


def misfit(parameters: Array) -> float:
    global calls
    calls += 1
    time.sleep(0.03)  # as if the simulation were slow
    return float(np.sum((np.sqrt(abs(infected(parameters))) - np.sqrt(OBSERVED)) ** 2))


result = minimize(
    misfit,
    [2e-5, 3, 5],
    bounds=[(1e-6, 1e-4), (1, 20), (1, 100)],
    journal=sys.argv[1] if len(sys.argv) > 1 else "calibration.csv",
    progress=True,
    history=True,
)
print("contact rate {:.3g}, days ill {:.3g}, first cases {:.3g}".format(*result.x))
print(f"misfit {result.fun!r} after {result.nfev} evaluations")
print(f"{calls} of them were made by this process")
result.plot().savefig("calibration.png")
