"""Nonlinear problems whose answers and standard errors are worked out without bobyqa, for the test of invariance.

Each model has natural parameters u, which are near 1. The solver sees x = shift + scale * u."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

SIZES = (1, 3, 10, 40, 310)
POINTS = 24  # for each three parameters
DEVIATION = 0.02

#: In natural units: how far the start lies from the truth at most, and the half-width of a box with one minimum.
GUESS, BOX = 0.12, 0.45


def peak(t: Any, own: Any, shared: Any) -> Any:
    return own[0] / (1 + ((t - 2 * own[1] - 0.5) / (0.7 * own[2])) ** 2) + shared / 5


def decay(t: Any, own: Any, shared: Any) -> Any:
    return 2 * own[0] * np.exp(-((own[1] * t) ** shared)) + own[2]


def wave(t: Any, own: Any, shared: Any) -> Any:
    return own[0] * np.exp(-shared * t / 4) * np.cos(2 * own[1] * t + own[2])


def count(t: Any, own: Any, shared: Any) -> Any:
    return 200 * own[0] * np.exp(-(((t - 2 * own[1] - 0.5) / own[2]) ** 2)) + 5 * shared


SHAPES = {"peaks": peak, "decays": decay, "oscillations": wave, "counts": count, "likelihood": decay}


class Kind(NamedTuple):
    family: str
    n: int
    absolute_sigma: bool = False
    has_outliers: bool = False
    seed: int = 0


def complex_steps(fun: Callable[[Any], Any], u: Any, directions: Any) -> Any:
    """The derivatives along each direction, exact to rounding."""
    return np.transpose([fun(u + 1e-30j * direction).imag * 1e30 for direction in directions])


@dataclass
class Problem:
    """One curve for each three parameters, and from ten on, a last parameter that all share. In up to 40 variables the
    peaks lie side by side in one spectrum, so that their Jacobian is dense."""

    kind: Kind

    def __post_init__(self) -> None:
        family, n, absolute_sigma, has_outliers, _ = self.kind
        rng = np.random.default_rng(zlib.crc32(repr(tuple(self.kind)).encode()))
        self.curves, self.is_dense = max(n // 3, 1), n <= 3 or (family == "peaks" and n <= 40)
        self.curve_of = np.repeat(np.arange(self.curves), POINTS)
        self.t = np.tile(np.linspace(0.1, 5, POINTS), self.curves) + 5 * self.curve_of * self.is_dense
        self.truth = rng.uniform(0.85, 1.15, n)
        self.scale = 10 ** rng.uniform(-4, 4, n)
        self.shift = self.scale * 10 ** rng.uniform(0, 8, n) * (rng.random(n) < 0.3)
        self.x0 = self.shift + self.scale * (self.truth + rng.uniform(-GUESS, GUESS, n))
        self.lower, self.upper = (self.shift + self.scale * (self.truth + side * BOX) for side in (-1, 1))
        #: What the residuals are multiplied by, and the settings that state the problem.
        self.weight = 1 / DEVIATION if absolute_sigma else 10 ** rng.uniform(-5, 5)
        self.settings: dict[str, Any] = {"absolute_sigma": absolute_sigma}
        exact = self.curve(self.t, self.truth)
        self.y = rng.normal(exact, DEVIATION)
        if has_outliers:
            self.y[5::12] += DEVIATION * rng.uniform(10, 30, self.y[5::12].size)
            loss = ("huber", "soft_l1", "cauchy")[rng.integers(3)]
            self.settings |= {"loss": loss, "f_scale": 2.5 * DEVIATION * self.weight}
        if family == "counts":
            self.y, self.weight = rng.poisson(exact) + 0.0, 1.0
            self.settings = {"loss": "poisson", "counts": self.y}
        if family == "likelihood":
            self.y, self.settings = exact + DEVIATION * rng.logistic(size=exact.size), {"errordef": 0.5}

    @property
    def is_fit(self) -> bool:
        return "errordef" not in self.settings

    def curve(self, t: Any, u: Any) -> Any:
        shape, shared = SHAPES[self.kind.family], u[-1] if u.size > 3 else 1.0
        own = np.array([[1], u, [1]]) if u.size == 1 else u[: 3 * self.curves].reshape(-1, 3).T
        if not self.is_dense:
            return shape(t, own[:, self.curve_of], shared)
        return shape(t[:, None] - 5 * np.arange(self.curves), own, shared / self.curves).sum(axis=1)

    def natural(self, x: Any) -> Any:
        return (np.asarray(x) - self.shift) / self.scale

    def residuals(self, u: Any) -> Any:
        return self.weight * (self.curve(self.t, u) - self.y)

    def minus_log_likelihood(self, u: Any) -> Any:
        """Of errors with the logistic distribution."""
        z = (self.curve(self.t, u) - self.y) / DEVIATION
        z = z * np.sign(z.real)
        return np.sum(z + 2 * np.log(1 + np.exp(-z)))

    @cached_property
    def pattern(self) -> Any:
        """Where the Jacobian is not zero."""
        column = np.arange(self.kind.n)
        return (self.curve_of[:, None] == column // 3) | (column == 3 * self.curves) | self.is_dense

    def slopes(self, t: Any, u: Any) -> Any:
        """Of the curve. Curves that share no point are differentiated together."""
        groups = np.arange(u.size) if self.is_dense else np.r_[np.tile([0, 1, 2], self.curves), 3]
        directions = groups == np.unique(groups)[:, None]
        return complex_steps(lambda u: self.curve(t, u), u, directions)[:, groups] * self.pattern

    @cached_property
    def answer(self) -> tuple[Any, Any]:
        """The minimum, by SciPy from the truth, and its standard errors. A robust loss has no closed form for them."""
        if not self.is_fit:
            return self._answer_of_likelihood()
        loss, u = self.settings.get("loss", "linear"), self.truth
        robust = {} if loss == "poisson" else {"loss": loss, "f_scale": self.settings.get("f_scale", 1) / self.weight}
        for _ in range(12 if loss == "poisson" else 1):  # reweighting solves the likelihood's equations
            roots = self.curve(self.t, u) ** -0.5 if loss == "poisson" else np.ones(self.t.size)
            u = optimize.least_squares(
                lambda u, roots=roots: roots * (self.curve(self.t, u) - self.y),
                u,
                lambda u, roots=roots: roots[:, None] * self.slopes(self.t, u),
                **robust,
                **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-12),
            ).x
        jacobian = (self.weight * roots)[:, None] * self.slopes(self.t, u)
        is_known = self.kind.absolute_sigma or loss == "poisson"
        variance = 1 if is_known else np.sum(self.residuals(u) ** 2) / (self.y.size - u.size)
        errors = np.sqrt(variance * np.linalg.inv(jacobian.T @ jacobian).diagonal())
        return self.shift + self.scale * u, None if self.kind.has_outliers else self.scale * errors

    def _answer_of_likelihood(self) -> tuple[Any, Any]:
        def gradient(u: Any) -> Any:
            return np.tanh((self.curve(self.t, u) - self.y) / DEVIATION / 2) @ self.slopes(self.t, u) / DEVIATION

        u, steps = optimize.minimize(self.minus_log_likelihood, self.truth, jac=gradient).x, 1e-6 * np.eye(self.kind.n)
        hessian = np.array([gradient(u + step) - gradient(u - step) for step in steps]) / 2e-6
        return self.shift + self.scale * u, self.scale * np.sqrt(np.linalg.inv(hessian).diagonal())


def kinds(sizes: tuple[int, ...] = SIZES, seed: int = 0) -> list[Kind]:
    """The Hessian of a likelihood in 310 variables would take 100,000 evaluations, so there the counts stand for it."""
    curves = [
        Kind(family, n, absolute_sigma, has_outliers, seed)
        for family in ("peaks", "decays", "oscillations")
        for n in sizes
        for absolute_sigma in (False, True)
        for has_outliers in (False, True)
    ]
    likelihoods = [Kind(family, n, seed=seed) for family in ("counts", "likelihood") for n in sizes]
    return curves + [kind for kind in likelihoods if kind.family == "counts" or kind.n <= 40]
