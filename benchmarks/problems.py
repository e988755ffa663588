"""The problems on which evaluations are counted. The Moré-Wild and Cartis-Roberts sets come from optimagic."""

import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from curve_fits import fits
from optimagic.benchmarking.cartis_roberts import CARTIS_ROBERTS_PROBLEMS
from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS
from scipy.optimize import least_squares

#: The Cartis-Roberts problems that are quick to evaluate, with sizes from 25 to 100.
LARGE = """arglale argtrig artif bdvalues bratu_3d brownale broydn_3d cbratu_2d chnrsbne freurone hatfldg
    integreq luksan13 luksan14 methanb8 penalty_1 qr3d vardimne watsonne""".split()  # noqa: SIM905

#: Moré-Wild functions that take any n, and their starts.
SCALABLE: dict[str, Callable[[int], Any]] = {
    "bdqrtic_8": np.ones,
    "brown_almost_linear": lambda n: np.full(n, 0.5),
    "cube_5": lambda n: np.full(n, 0.5),
}


@dataclass(frozen=True)
class Problem:
    family: str
    name: str
    residuals: Callable[[Any], Any]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    hint: Any = None  # a point near the minimum

    def __call__(self, x: Any) -> float:
        with np.errstate(all="ignore"):
            r = self.residuals(x)
            return float(r @ r)

    @property
    def held_out(self) -> bool:
        """A third of the families, fixed by a hash of their names, were never used in tuning."""
        return zlib.crc32(self.family.encode()) % 3 == 0

    def polished(self, x: Any) -> tuple[np.ndarray, float]:
        """The minimum that a least-squares solver, which sees the residuals, finds from x."""
        x = np.clip(x, self.lower, self.upper)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 2000 if x.size < 20 else 100}
            size = np.where(x == 0, 1, np.abs(x))
            box = (self.lower / size, self.upper / size)
            fit = least_squares(lambda z: self.residuals(z * size), x / size, "3-point", box, x_scale="jac", **tight)
        return fit.x * size, 2 * fit.cost


def _unbounded(family: str, name: str, residuals: Any, x0: Any, hint: Any = None) -> Problem:
    x0 = np.array(x0, float)
    return Problem(family, name, residuals, x0, np.full(x0.size, -np.inf), np.full(x0.size, np.inf), hint)


def _listed(name: str, entry: dict[str, Any]) -> Problem:
    function = getattr(entry["fun"], "func", entry["fun"])
    return _unbounded(function.__name__, name, entry["fun"], entry["start_x"], entry["solution_x"])


def more_wild() -> list[Problem]:
    return [_listed(name, entry) for name, entry in MORE_WILD_PROBLEMS.items() if len(entry["start_x"]) <= 12]


def with_active_bounds(problem: Problem, seed: int) -> Problem:
    """Some variables are stopped short of the minimum; of the others, half get a box that holds it."""
    rng = np.random.default_rng([seed, zlib.crc32(problem.name.encode())])
    x0, n = problem.x0, problem.x0.size
    best = problem.polished(x0)[0] if problem.hint is None else np.array(problem.hint, float)
    span = np.abs(best - x0) + 0.1 * np.abs(x0) + 0.01
    boxed = rng.random(n) < 0.5
    lower = np.where(boxed, np.minimum(x0, best) - rng.uniform(0.5, 3, n) * span, -np.inf)
    upper = np.where(boxed, np.maximum(x0, best) + rng.uniform(0.5, 3, n) * span, np.inf)
    moving = np.flatnonzero(np.abs(best - x0) > 0.01 * span)
    for i in rng.permutation(moving)[: max(1, n // 3)]:
        (upper if best[i] > x0[i] else lower)[i] = x0[i] + rng.uniform(0.5, 0.9) * (best[i] - x0[i])
    return replace(problem, name=f"{problem.name}_{seed}", lower=lower, upper=upper, hint=None)


def badly_scaled(problem: Problem) -> Problem:
    """Each variable is measured in a unit from 1e-3 to 1e3, from a shifted origin."""
    rng = np.random.default_rng(zlib.crc32(problem.name.encode()))
    unit = 10 ** rng.uniform(-3, 3, problem.x0.size)
    origin = rng.uniform(-1, 1, problem.x0.size) * np.abs(problem.x0)
    hint = None if problem.hint is None else (problem.hint - origin) * unit
    x0 = (problem.x0 - origin) * unit
    return _unbounded(problem.family, problem.name, lambda z: problem.residuals(z / unit + origin), x0, hint)


def _large() -> Iterator[Problem]:
    for name in LARGE:
        yield _listed(name, CARTIS_ROBERTS_PROBLEMS[name])
    for n in (20, 40):
        for name, start in SCALABLE.items():
            fun = MORE_WILD_PROBLEMS[name]["fun"]
            yield _unbounded(fun.__name__, f"{fun.__name__}_{n}", fun, start(n))
        for name in ("argtrig", "broydn_3d", "integreq", "penalty_1", "vardimne", "freurone"):
            entry = CARTIS_ROBERTS_PROBLEMS[name]
            thinned = np.array(entry["start_x"])[np.linspace(0, 99, n).astype(int)]
            yield _unbounded(name, f"{name}_{n}", entry["fun"], thinned)


@cache
def problem_sets() -> dict[str, list[Problem]]:
    return {
        "Moré-Wild": more_wild(),
        "active bounds": [with_active_bounds(problem, seed) for problem in more_wild() for seed in (1, 2)],
        "bad scaling": [badly_scaled(problem) for problem in more_wild()],
        "curve fits": [_unbounded(*fit) for fit in fits()],
        "n from 20 to 100": list(_large()),
    }
