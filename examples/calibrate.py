"""Calibrates an epidemic model to simulated case counts. Kill it at any time; run it again, and it resumes.

Usage: python calibrate.py [JOURNAL]. Needs SciPy, tqdm and matplotlib.
"""

import sys
import time

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import solve_ivp

from bobyqa import least_squares

Array = NDArray[np.float64]
POPULATION, DAYS = 50_000, np.arange(1, 61)


def infected(contact_rate: float, days_ill: float, first_cases: float) -> Array:
    def rates(_day: float, state: Array) -> list[float]:
        infections = contact_rate * state[0] * state[1]
        return [-infections, infections - state[1] / days_ill]

    start = [POPULATION - first_cases, first_cases]
    return solve_ivp(rates, (0, DAYS[-1]), start, t_eval=DAYS, method="DOP853", rtol=1e-10, atol=1e-10).y[1]


OBSERVED = np.random.default_rng(1).poisson(infected(1e-5, 5, 12))
calls = 0


def misfit(parameters: dict[str, float]) -> Array:
    global calls
    calls += 1
    time.sleep(0.05)  # as if the simulation were slow
    return np.sqrt(abs(infected(**parameters))) - np.sqrt(OBSERVED)  # the root gives counts an even variance


result = least_squares(
    misfit,
    {"contact_rate": 2e-5, "days_ill": 3, "first_cases": 5},
    bounds={"contact_rate": (1e-6, 1e-4), "days_ill": (1, 20), "first_cases": (1, 100)},
    journal=sys.argv[1] if len(sys.argv) > 1 else "calibration.csv",
    progress=True,
    history=True,
)
print(result.summary())
print(f"cost {result.cost!r} after {result.nfev} evaluations")
print(f"{calls} of them were made by this process")
result.plot().savefig("calibration.png")
