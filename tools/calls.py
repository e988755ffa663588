"""Varied calls of every public function, for `./dev compare`. Each takes `watch`, which wraps an objective so that its
points are recorded, and returns a result. They use only the public interface, so that any release can run them."""

import pickle
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from bobyqa import Solver, curve_fit, e04jcf, least_squares, minimize, minimize_many, multistart

Call = Callable[[Callable[[Any], Any]], Any]

T = np.linspace(0, 5, 40)
Y = 3 * np.exp(-0.8 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.05, T.size)
SPOILT = Y + 2 * (np.arange(T.size) % 10 == 5)
COUNTS = np.random.default_rng(1).poisson(20 * np.exp(-0.8 * T) + 2)
START = [2.0, 1.0, 1.0]
DISC = NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, -np.inf, 1.2)


def valley(x: Any) -> float:
    return float(np.sum(30 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def ripples(x: Any) -> float:
    return float(np.sum(x**2 / 10 - np.cos(3 * x - 1)))


def decay(t: Any, size: float, rate: float, floor: float) -> Any:
    return size * np.exp(-rate * t) + floor


def misfit(p: Any, data: Any = Y) -> Any:
    return decay(T, *p) - data


def slopes(p: Any) -> Any:
    return np.c_[np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(T.size)]


def curves(p: Any) -> Any:
    """Twenty decays that share a rate, so that the Jacobian is sparse."""
    return (decay(T, p[1:21, None], p[0], p[21:, None]) - np.linspace(1, 2, 20)[:, None] * Y).ravel()


def dense(p: Any) -> Any:
    return np.tanh(np.cos(np.outer(np.arange(1, 91), np.arange(1, p.size + 1))) @ (p - 1) / 5) + 0.01 * np.sin(
        range(90)
    )


def cauchy(z: Any) -> Any:
    return np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def with_noise(fun: Callable[[Any], Any], deviation: float) -> Callable[[Any], Any]:
    generator = np.random.default_rng(2)
    return lambda x: generator.normal(fun(x), deviation)


def by_solver(fun: Callable[[Any], Any], workers: int) -> Any:
    solver = Solver([-1.2, 1, 0.5], workers=workers)
    while not solver.done:
        solver.ask(workers - len(solver.pending))
        if len(solver.pending):
            solver.tell(fun(solver.pending[-1]), solver.pending[-1])
        solver = pickle.loads(pickle.dumps(solver)) if solver.result.nfev == 20 else solver
    return solver.result


def resumed(fun: Callable[[Any], Any], **changes: Any) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        minimize(fun, [-1.2, 1], journal=Path(folder, "run.csv"), maxfev=30)
        return minimize(fun, [-1.2, 1], journal=Path(folder, "run.csv"), **changes)


def in_rounds(fun: Callable[[Any], Any]) -> Any:
    with ThreadPoolExecutor(1) as thread:  # one thread keeps the order of the points
        return minimize(fun, [-1.2, 1, 0.5], workers=(thread, 3))


def minimized(fun: Callable[[Any], Any], x0: Any, **settings: Any) -> Call:
    return lambda watch: minimize(watch(fun), x0, **settings)


def fitted(fun: Callable[[Any], Any] = misfit, x0: Any = START, **settings: Any) -> Call:
    return lambda watch: least_squares(watch(fun), x0, **settings)


KNOWN = np.random.default_rng(3).uniform(0, 2, (12, 2))

CALLS: dict[str, Call] = {
    "minimize": minimized(valley, [-1.2, 1]),
    "minimize, 12 variables": minimized(valley, np.zeros(12)),
    "minimize, bounds": minimized(valley, [-1.2, 1, 0], lower=-2, upper=[0.5, 2, 2]),
    "minimize, npt": minimized(valley, [-1.2, 1, 0], npt=7),
    "minimize, ftol": minimized(lambda x: 1 + valley(x), [-1.2, 1], ftol=1e-3),
    "minimize, maxfev": minimized(valley, [-1.2, 1], maxfev=25, history=True),
    "minimize, ftarget": minimized(valley, [-1.2, 1], ftarget=0.1, history=True),
    "minimize, log": minimized(lambda x: valley(np.log(x)), [0.1, 50], log=True),
    "minimize, a kink": minimized(lambda x: abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, [-1.2, 1]),
    "minimize, rounded": minimized(lambda x: round(1 + valley(x), 5), [-1.2, 1]),
    "minimize, failures": minimized(lambda x: valley(x) if x[0] < 0.7 else np.nan, [-1.2, 1], history=True),
    "minimize, intervals": minimized(lambda x: 200 * np.sum(misfit(x) ** 2), START, errordef=0.5, intervals=0.95),
    "minimize, a constraint": minimized(valley, [-1.2, 1], constraints=DISC),
    "minimize, a kept equality": minimized(valley, [1, 0, 0], constraints=LinearConstraint([1, 1, 1], 1, 1, True)),
    "minimize, whole numbers": minimized(lambda x: valley(x / 3), [0, 0, 0], integrality=[True, True, False]),
    "minimize, known": minimized(valley, [-1.2, 1], known=(KNOWN, [*map(valley, KNOWN)])),
    "minimize, budget": minimized(ripples, [2, 2], lower=-4, upper=4, budget=200),
    "minimize, noisy": lambda watch: minimize(watch(with_noise(valley, 0.01)), [0, 0], noisy=True),
    "minimize, noisy in 8": lambda watch: minimize(watch(with_noise(ripples, 0.01)), np.zeros(8), noisy=True),
    "minimize, workers": lambda watch: in_rounds(watch(valley)),
    "minimize, resumed": lambda watch: resumed(watch(valley)),
    "minimize, resumed in a box": lambda watch: resumed(watch(valley), upper=0.8),
    "fit": fitted(),
    "fit, absolute_sigma": fitted(lambda p: misfit(p) / 0.05, absolute_sigma=True, intervals=0.9),
    "fit, huber": fitted(lambda p: misfit(p, SPOILT), loss="huber", f_scale=0.1, intervals=0.9),
    "fit, cauchy": fitted(lambda p: misfit(p, SPOILT) / 0.05, loss="cauchy", f_scale=2, absolute_sigma=True),
    "fit, l1": fitted(lambda p: misfit(p, SPOILT), loss="l1"),
    "fit, poisson": fitted(lambda p: misfit(p, COUNTS), [10, 1, 1], lower=0, loss="poisson", counts=COUNTS),
    "fit, a loss function": fitted(lambda p: misfit(p, SPOILT), loss=cauchy, f_scale=0.1),
    "fit, gaps": fitted(lambda p: misfit(p, np.where(SPOILT > Y, np.nan, Y)), nan_policy="omit"),
    "fit, complex": fitted(lambda p: misfit(p) + 1j * misfit(p)[::-1]),
    "fit, rounded": fitted(lambda p: misfit(p).round(4)),
    "fit, jac": fitted(jac=slopes),
    "fit, a tie": fitted(tied={2: lambda p: p[0] / 6}),
    "fit, a prior": fitted(priors={1: (0.7, 0.02)}),
    "fit, an active constraint": fitted(constraints=LinearConstraint([1, 1, 1], ub=4.1), intervals=0.9),
    "fit, sparse": fitted(curves, np.ones(41)),
    "fit, dense in 32": fitted(dense, np.full(32, 1.2)),
    "curve_fit": lambda watch: curve_fit(lambda t, *p: watch(lambda p: decay(t, *p))(p), T, Y, START).result,
    "curve_fit, sigma_x": lambda watch: curve_fit(decay, T, Y, START, 0.05, sigma_x=0.02).result,
    "Solver": lambda watch: by_solver(watch(valley), 1),
    "Solver, three out": lambda watch: by_solver(watch(valley), 3),
    "multistart": lambda watch: multistart(watch(ripples), [(-4, 4)] * 2, starts=4),
    "minimize_many": lambda watch: minimize_many(watch(lambda x, _: [*map(valley, x)]), KNOWN),
    "e04jcf": lambda watch: e04jcf(watch(valley), 5, [-1.2, 1], [-2, -2], [2, 2], 0.1, 1e-6, 500),
}
