"""The example problem of E04JCF's manual: Powell's quartic, with bounds on three of its four variables."""

import numpy as np
from numpy.typing import NDArray

from bobyqa import e04jcf


def quartic(x: NDArray[np.float64]) -> float:
    return (x[0] + 10 * x[1]) ** 2 + 5 * (x[2] - x[3]) ** 2 + (x[1] - 2 * x[2]) ** 4 + 10 * (x[0] - x[3]) ** 4


def show(nf: int, x: NDArray[np.float64], f: float, rho: float) -> None:
    print(f"  rho = {rho:.0e} after {nf:3} evaluations, F = {f:.7f}")


print("E04JCF's example:")
result = e04jcf(
    quartic, npt=9, x=[3, -1, 0, 1], bl=[1, -2, -1e77, 1], bu=[3, 0, 1e77, 3],
    rhobeg=0.1, rhoend=1e-6, maxcal=500, monfun=show,
)  # fmt: skip
print(f"  F = {result.fun:.7f} at x = {result.x.round(7).tolist()}, in {result.nfev} evaluations")
