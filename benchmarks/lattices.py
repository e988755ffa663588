"""Seeded families of problems with discrete variables. Each is built round a point, and its minimum is then found by
an exact or exhaustive method."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import optimize


@dataclass
class Case:
    #: Returns f, and the constraints, which must be at most 0.
    fun: Any
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_whole: np.ndarray
    least: float = 0.0


def _frame(rng: Any, n: int, condition: float) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(n, n)))[0] * np.geomspace(1, condition**0.5, n)[:, None]


def _box(rng: Any, n: int, whole: int, widths: Any) -> tuple[np.ndarray, ...]:
    """The start, the box, which are whole, and a point at which those are."""
    is_whole, upper = np.arange(n) < whole, np.resize(np.asarray(widths, float), n)
    x0, aim = (np.where(is_whole, np.round(each), each) for each in rng.uniform(0, 1, (2, n)) * upper)
    return x0, np.zeros(n), upper, is_whole, aim


def _nearest(frame: np.ndarray, aim: np.ndarray, lower: np.ndarray, upper: np.ndarray, is_whole: np.ndarray) -> float:
    """The least of |frame (x - aim)|² over the lattice, by branch and bound."""
    best, boxes = np.inf, [(lower, upper)]
    while boxes:
        low, high = boxes.pop()
        found = optimize.lsq_linear(frame, frame @ aim, (low, high + 1e-9), method="bvls")
        off = abs(found.x - found.x.round()) * is_whole
        if 2 * found.cost >= best or off.max() < 1e-7:
            best = min(best, 2 * found.cost)
            continue
        is_cut, below = np.arange(aim.size) == off.argmax(), np.floor(found.x[off.argmax()])
        halves = [(low, np.where(is_cut, below, high)), (np.where(is_cut, below + 1, low), high)]
        boxes += halves if found.x[off.argmax()] - below > 0.5 else halves[::-1]
    return best


def _bowl(widths: Any, condition: float, warp: Any = lambda q: q) -> Any:
    """The centre is off the lattice, so the best whole numbers are seldom the nearest."""

    def draw(rng: Any, n: int, whole: int) -> Case:
        x0, lower, upper, is_whole, aim = _box(rng, n, whole, widths)
        frame, aim = _frame(rng, n, condition) * np.minimum(1, 20 / upper) ** 0.5 / 2, aim + rng.uniform(-0.5, 0.5, n)
        least = warp(_nearest(frame, aim, lower, upper, is_whole))
        return Case(lambda x: (warp(np.sum((frame @ (x - aim)) ** 2)), []), x0, lower, upper, is_whole, least)

    return draw


def curved_valley(rng: Any, n: int, whole: int) -> Case:
    x0, lower, upper, is_whole, aim = _box(rng, n, whole, 12)
    order = rng.permutation(n)

    def fun(x: np.ndarray) -> Any:
        d = (x - aim)[order] / 4
        return d[0] ** 2 + 4 * np.sum((d[1:] - 0.7 * d[:-1] - 0.3 * d[:-1] ** 2) ** 2), []

    return Case(fun, x0, lower, upper, is_whole)


def sizing(rng: Any, n: int, whole: int) -> Case:
    """The least weight of members under limits on sums of powers of their sizes, which is convex in the logarithms."""
    is_whole, costs, powers = np.arange(n) < whole, rng.uniform(0.5, 2, n), rng.uniform(1, 2, n)
    loads = rng.uniform(0.1, 1, (2, n)) ** 3 * rng.uniform(2, 5, n) ** powers
    loads /= (loads @ 4**-powers)[:, None]
    lower, upper = np.ones(n), np.full(n, 10.0)

    def fun(x: np.ndarray) -> Any:
        return costs @ x / n, loads @ x**-powers - 1

    limit = {"type": "ineq", "fun": lambda x: -fun(x)[1], "jac": lambda x: loads * powers * x ** (-powers - 1)}
    best, boxes = np.inf, [(lower, upper)]
    while boxes:
        low, high = boxes.pop()
        if fun(high)[1].max() > 0:
            continue
        box = optimize.Bounds(low, high + 1e-10)
        found = optimize.minimize(
            lambda x: fun(x)[0], high, jac=lambda _: costs / n, bounds=box, constraints=limit, tol=1e-11
        )
        off = abs(found.x - found.x.round()) * is_whole
        if found.fun >= best or off.max() < 1e-6:
            best = min(best, found.fun)
            continue
        is_cut, below = np.arange(n) == off.argmax(), np.floor(found.x[off.argmax()])
        boxes += [(low, np.where(is_cut, below, high)), (np.where(is_cut, below + 1, low), high)]
    return Case(fun, np.round(rng.uniform(2, 9, n)), lower, upper, is_whole, best)


KINDS = {
    "tilted bowl": _bowl(20, 100),
    "the same, under a root": _bowl(20, 30, lambda q: np.sqrt(0.1 + q)),
    "the same, levelling off": _bowl(12, 30, np.log1p),
    "curved valley": curved_valley,
    "binary": _bowl(1, 30),
    "2 to a million values": _bowl([1, 1e6, 9, 1e3, 99], 30),
    "sizing under limits": sizing,
}

#: The variables, and how many of them are whole.
SIZES = [(4, 4), (5, 2), (7, 4), (8, 8), (10, 5), (10, 10)]


def pipe(rng: Any) -> tuple[Any, dict[str, Any], float]:
    """Three materials, eight bores and one wall: the function, its arguments, and its minimum."""
    bores, materials = [15, 20, 25, 32, 40, 50, 65, 80], ["steel", "copper", "plastic"]
    traits = dict(zip(materials, rng.uniform([0.5, 0.4, 0.5], [2, 3, 2], (3, 3)), strict=True))

    def fun(p: dict[str, Any]) -> float:
        price, friction, weakness = traits[p["material"]]
        return (
            price * p["bore"] * p["wall"] / 60
            + friction * (30 / p["bore"]) ** 3
            + weakness * p["bore"] / 20 / p["wall"] ** 2
        )

    least = min(
        optimize.minimize_scalar(lambda w: fun({"material": m, "bore": b, "wall": w}), bounds=(0.5, 6)).fun  # noqa: B023
        for m, b in product(materials, bores)
    )
    start = {"material": rng.choice(materials).item(), "bore": rng.choice(bores).item(), "wall": rng.uniform(1, 5)}
    return fun, {"x0": start, "bounds": {"wall": (0.5, 6)}, "choices": {"material": materials, "bore": bores}}, least
