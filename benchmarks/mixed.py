"""Seeded families of small problems with discrete and continuous variables, and the judge of a success on them: SciPy
solves the continuous problem of each choice, in the variables' natural units and from several starts."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize

import bobyqa

#: A neighbour is better if it gains this share of the larger of |f| and 1.
BETTER = 1e-5


@dataclass(eq=False)
class Mixed:
    """`fun` takes the choice and the continuous variables, and returns f and the outputs."""

    fun: Any
    #: For each discrete variable: a range of whole numbers, a list of sizes, or a string of labels.
    options: list[Any]
    start: tuple[Any, ...]
    u0: np.ndarray
    box: tuple[float, float]
    limits: list[tuple[float, float]] = field(default_factory=list)
    #: The solver sees shift + scale * u, and no box unless `is_bounded`.
    scale: Any = 1.0
    shift: Any = 0.0
    is_bounded: bool = True

    def solve(self, **settings: Any) -> Any:
        count, size = len(self.options), self.u0.size

        def fun(p: dict[str, Any]) -> Any:
            f, outputs = self.fun(tuple(p[f"d{i}"] for i in range(count)), (p["u"] - self.shift) / self.scale)
            return (f, outputs) if self.limits else f

        start = {f"d{i}": value for i, value in enumerate(self.start)} | {"u": self.shift + self.scale * self.u0}
        ranges = {f"d{i}": (own[0], own[-1]) for i, own in enumerate(self.options) if isinstance(own, range)}
        lists = {f"d{i}": list(own) for i, own in enumerate(self.options) if not isinstance(own, range)}
        box = (
            {"u": tuple(self.shift + self.scale * np.full(size, side) for side in self.box)} if self.is_bounded else {}
        )
        return bobyqa.minimize(
            fun,
            start,
            bounds=ranges | box or None,
            integrality=list(ranges) or None,
            choices=lists or None,
            output_bounds=self.limits or None,
            **settings,
        )

    def neighbours(self, choice: tuple[Any, ...]) -> list[tuple[Any, ...]]:
        found = []
        for i, own in enumerate(self.options):
            place = own.index(choice[i])
            others = own if isinstance(own, str) else own[max(place - 1, 0) : place + 2]
            found += [(*choice[:i], other, *choice[i + 1 :]) for other in others if other != choice[i]]
        return found

    @cache  # noqa: B019
    def least(self, choice: tuple[Any, ...]) -> float:
        """Infinite if the choice cannot be made feasible."""
        lower, upper = np.reshape(self.limits, (-1, 2)).T
        limit = optimize.NonlinearConstraint(lambda u: self.fun(choice, u)[1], lower, upper)
        least = np.inf
        for share in 0.5, 0.2, 0.8:
            u = np.full(self.u0.size, self.box[0] + share * (self.box[1] - self.box[0]))
            settings = {"bounds": [self.box] * u.size, "constraints": limit if self.limits else (), "tol": 1e-12}
            f, outputs = self.fun(
                choice, optimize.minimize(lambda u: self.fun(choice, u)[0], u, method="SLSQP", **settings).x
            )
            if np.all((outputs > lower - 1e-7) & (outputs < upper + 1e-7)):
                least = min(least, f)
        return least

    def judge(self, result: Any) -> tuple[bool, bool]:
        """Whether it is a success with no better neighbour, and whether it is a success with one."""
        choice = tuple(result.params[f"d{i}"] for i in range(len(self.options)))
        level = result.fun - BETTER * max(abs(result.fun), 1)
        is_beaten = any(self.least(other) < level for other in (choice, *self.neighbours(choice)))
        return result.success and not is_beaten, result.success and is_beaten


def _axes(rng: Any, size: int, condition: float) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(1, condition**0.5, size)


def _mixed(rng: Any, fun: Any, options: list[Any], size: int, box: tuple[float, float], **rest: Any) -> Mixed:
    start = tuple(own[rng.integers(len(own))] for own in options)
    return Mixed(fun, options, start, box[0] + rng.uniform(0.15, 0.85, size) * (box[1] - box[0]), box, **rest)


def labels(rng: Any, size: int = 2) -> Mixed:
    """Each label has its own best point, curvature and shape, and the levels are close."""
    shapes = [lambda q: q, lambda q: np.sqrt(1 + q) - 1, np.log1p]
    own = {
        label: (rng.uniform(-3, 3, size), _axes(rng, size, 30) * 10 ** rng.uniform(-0.7, 0.3), shapes[rng.integers(3)])
        for label in "abcd"
    }
    levels = dict(zip(own, rng.uniform(0, 1, 4), strict=True))

    def fun(choice: Any, u: np.ndarray) -> Any:
        centre, axes, shape = own[choice[0]]
        return levels[choice[0]] + shape(np.sum(((u - centre) @ axes) ** 2)), []

    return _mixed(rng, fun, ["abcd"], size, (-6, 6))


def curved(rng: Any, size: int = 2) -> Mixed:
    """The best continuous values move along a curve with two whole numbers, far beyond the valley's width."""
    aim, pull, axes = rng.uniform(1, 9, 2), rng.normal(size=(2, size)), _axes(rng, size, 30)

    def fun(choice: Any, u: np.ndarray) -> Any:
        d = choice - aim
        return d @ d / 20 + np.log1p(np.sum(((u - np.tanh(d / 4) @ pull * 1.5) @ axes) ** 2)), []

    return _mixed(rng, fun, [range(11)] * 2, size, (-8, 8))


def catalogue(rng: Any, size: int = 2) -> Mixed:
    """A material and a stock size, under a limit on a sum of powers."""
    traits = dict(zip("pqr", rng.uniform(0.5, 2, (3, size + 1)), strict=True))

    def fun(choice: Any, u: np.ndarray) -> Any:
        (*prices, strength), bore = traits[choice[0]], choice[1]
        return bore * (prices @ u) / 10 + (20 / bore) ** 2, [np.sum(bore / 10 / u**2) / strength]

    return _mixed(rng, fun, ["pqr", [10, 12, 16, 20, 25, 32, 40]], size, (0.3, 8), limits=[(-np.inf, 1)])


def equality(rng: Any, size: int = 2) -> Mixed:
    """So many alike parts must add up to a given capacity."""
    powers, prices, total = rng.uniform(0.7, 1.5, size), rng.uniform(0.5, 2, size), rng.uniform(20, 120)
    fixed = rng.uniform(0.5, 4)

    def fun(choice: Any, u: np.ndarray) -> Any:
        return choice[0] * (fixed + prices @ u**3 / 10), [choice[0] * np.prod(u ** (2 * powers / size)) / total]

    return _mixed(rng, fun, [range(1, 31)], size, (0.2, 8), limits=[(1, 1)])


def distant(rng: Any, size: int = 2) -> Mixed:
    """Each choice is feasible only in a small ball, which lies many radii from those of its neighbours."""
    centres, levels, slope = rng.uniform(-4, 4, (7, size)), rng.uniform(0, 1, 7), rng.normal(size=size) / 10

    def fun(choice: Any, u: np.ndarray) -> Any:
        return levels[choice[0]] + slope @ u, [np.sum((u - centres[choice[0]]) ** 2)]

    return _mixed(rng, fun, [range(7)], size, (-6, 6), limits=[(-np.inf, 0.1)])


def partly_infeasible(rng: Any, size: int = 2) -> Mixed:
    """Fewer parts are cheaper, until no continuous values can carry the load."""
    load, aim = rng.uniform(2, 9), rng.uniform(0.5, 2, size)

    def fun(choice: Any, u: np.ndarray) -> Any:
        return 3 * choice[0] + np.sum((u - 4) ** 2) / 10, [choice[0] / (1 + np.sum((u - aim) ** 2))]

    return _mixed(rng, fun, [range(1, 16)], size, (-3, 6), limits=[(load, np.inf)])


def _in_units(rng: Any, size: int = 2) -> Mixed:
    case = (labels, curved, catalogue, equality)[rng.integers(4)](rng, size)
    return replace(case, scale=10 ** rng.uniform(-6, 6, size), is_bounded=bool(case.limits) or rng.random() < 0.5)


def _shifted(rng: Any, size: int = 2) -> Mixed:
    case = _in_units(rng, size)
    return replace(case, shift=case.scale * 10 ** rng.uniform(1, 5, size))


KINDS = {
    "labels with their own minima": labels,
    "a curved valley": curved,
    "a catalogue under a limit": catalogue,
    "a count on an equality": equality,
    "feasible only far away": distant,
    "some choices infeasible": partly_infeasible,
    "units from 1e-6 to 1e6": _in_units,
    "the same, far from zero": _shifted,
}
