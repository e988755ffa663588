"""Objectives that several test files share, and a recorder that checks the promises of both doors."""

from concurrent.futures import Future
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from bobyqa import least_squares, minimize

CENTRE = np.array([0.7, -0.4])
QUARTIC_START = [3.0, -1.0, 0.0, 1.0]
QUARTIC_LOWER = [1.0, -2.0, -1e77, 1.0]
QUARTIC_UPPER = [3.0, 0.0, 1e77, 3.0]


def quartic(x):
    """Powell's singular function, which is the example in E04JCF's manual."""
    return (x[0] + 10 * x[1]) ** 2 + 5 * (x[2] - x[3]) ** 2 + (x[1] - 2 * x[2]) ** 4 + 10 * (x[0] - x[3]) ** 4


def rosenbrock(x):
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def bowl(d):
    """Convex, least at zero, and not quadratic. Any dimension."""
    s = float(np.arange(1, len(d) + 1) @ d**2 + d[1:] @ d[:-1])
    return s + s * s / 10


def centre(n):
    return np.resize(CENTRE, n)


def centred_bowl(x):
    return bowl(x - centre(len(x)))


def solve_reference_problem():
    """x, f and the count for the problem that the Fortran and C tests solve."""

    def valley(x):
        u, v = x[0] - x[1], x[2] - x[0] * x[0]
        return u * u + 9 * (v * v)

    result = minimize(valley, [-1.2, 0, 7], lower=[-5, 2, -5], upper=[5, 2, 3])
    return [*result.x, result.fun, result.nfev]


class Recorder:
    def __init__(self, fun):
        self.fun, self.xs, self.fs = fun, [], []

    def __call__(self, x):
        self.xs.append(np.array(x))
        self.fs.append(np.nan)
        self.fs[-1] = self.fun(x)
        return self.fs[-1]

    def check(self, result, lower=-np.inf, upper=np.inf, budget=np.inf):
        xs, fs = np.array(self.xs), np.array(self.fs, float)
        assert np.isfinite(xs).all()
        assert ((xs >= lower) & (xs <= upper)).all()
        assert result.nfev == len(fs) <= budget
        finite = np.isfinite(fs)
        assert result.nfail >= np.sum(~finite)
        if finite.any():
            assert result.fun == fs[finite].min()
            assert any(np.array_equal(x, result.x) for x in xs[fs == result.fun])
        else:
            assert not result.success


class Inline:
    """An executor that works in the calling thread, so that a Recorder sees a fixed order."""

    def __init__(self, workers):
        self._max_workers = workers

    def submit(self, task, *arguments):
        future = Future()
        future.set_result(task(*arguments))
        return future


@dataclass
class Mixed:
    """A convex problem with every difficulty at once, built round a known minimum."""

    seed: int

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        n = self.n = int(rng.integers(1, 11))
        self.unit, self.size = 10 ** rng.uniform(-7, 7, n), 10 ** rng.uniform(-150, 150)
        rotation = np.linalg.qr(rng.standard_normal((n, n)))[0]
        self.hessian = rotation * 10 ** rng.uniform(-1, 1, n) @ rotation.T
        self.best = rng.uniform(-2, 2, n)
        low, high = self.best - rng.uniform(1, 6, n), self.best + rng.uniform(1, 6, n)
        start = rng.uniform(low, high)
        role = rng.choice(["boxed", "open", "low", "high", "fixed"], n, p=[0.4, 0.2, 0.13, 0.13, 0.14])
        low = np.where(role == "open", -np.inf, np.where((role == "low") | (role == "fixed"), self.best, low))
        high = np.where(role == "open", np.inf, np.where((role == "high") | (role == "fixed"), self.best, high))
        self.slope = rng.uniform(0.1, 3, n) * ((role == "low") * 1.0 - (role == "high"))
        self.offset = rng.choice([0.0, 1.0, -7.0])
        self.failure = rng.choice([np.nan, np.inf, 1e300])
        self.shape = rng.choice(["none", "half-space", "outside a ball", "inside a ball"])
        self.normal = rng.standard_normal(n)
        self.normal /= np.linalg.norm(self.normal)
        self.margin = 10 ** rng.uniform(-1.5, 0.3)
        start = np.clip(start, low, high)
        while self.fails(start - self.best) and rng.random() < 0.9:
            start = (start + self.best) / 2
        self.x0, self.lower, self.upper = start * self.unit, low * self.unit, high * self.unit
        self.first_gap = self.gap(self.x0)

    def fails(self, d):
        if self.shape == "half-space":
            return d @ self.normal > self.margin
        if self.shape == "outside a ball":
            return np.linalg.norm(d + 3 * self.normal) > 3 + self.margin
        return self.shape == "inside a ball" and np.linalg.norm(d - (1 + self.margin) * self.normal) < 1

    def gap(self, x):
        d = x / self.unit - self.best
        s = d @ self.hessian @ d
        return s + s * s / 10 + self.slope @ d

    def __call__(self, x):
        with np.errstate(over="ignore", invalid="ignore"):
            return self.failure if self.fails(x / self.unit - self.best) else self.size * (self.offset + self.gap(x))

    def solved_by(self, result):
        return result.success and self.gap(result.x) <= 1e-8 * max(self.first_gap, 1)


def solve_reference_kinds():
    """What kinds_tests.c and kinds_tests.f90 print."""
    t = np.arange(8)
    fit = least_squares(lambda x: x[0] / (1 + x[1] * t) + x[2] - (9 - t) ** 2 / 16, [1, 1, 3])
    design = minimize(
        lambda x: (x[0] + 2 * x[1] - x[2], [x[0] * x[0] + x[1] * x[1] + x[2] * x[2]]),
        [1, 1, 3],
        output_bounds=[(None, 2)],
        constraints=SimpleNamespace(A=[0, 0, 1], lb=None, ub=0.5),
    )
    gears = minimize(
        lambda x: (x[0] * x[1] - 17) * (x[0] * x[1] - 17) + (x[0] - 7 * x[2]) * (x[0] - 7 * x[2]) + x[2] + 1 / x[2],
        [1, 1, 3],
        integrality=[1, 0, 0],
        choices={1: [1, 2.5, 4]},
        log=[2],
        known=([[5, 4, 1]], [15]),
    )
    return [*fit.x, fit.covariance[0, 1], fit.nfev, *design.x, design.multipliers[0], design.nfev, *gears.x, gears.nfev]
