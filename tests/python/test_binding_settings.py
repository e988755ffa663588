"""Settings that change the answer, each beside every other setting, against SLSQP on a nonlinear fit.

The pairs take the entry points in turn. test_idle_settings.py has the settings that should change nothing."""

import warnings
from functools import cache
from itertools import combinations

import numpy as np
import pytest
from objectives import Inline
from scipy import optimize

from bobyqa import InputError, Solver, curve_fit, least_squares, minimize, minimize_many, multistart

T = np.linspace(0, 4, 14)


def curve(x):
    return x[0] ** 2 / 2 * np.exp(-x[1] * T / 3) + x[2] * np.sin(T * np.sqrt(x[2] / 3))


def slopes(x):
    return np.transpose([curve(x + 1e-30j * unit).imag * 1e30 for unit in np.eye(3)])


Y = curve([2.3, 1.2, 3.4]) + 0.3 * np.cos(37 * T)
START, NAMES, BOX = [2.0, 2.0, 3.0], ("a", "b", "c"), {"lower": 0.5, "upper": 6}


def soft(z):
    return 2 * (np.sqrt(1 + z) - 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5


def ball(p):
    a, b, _ = p.values() if isinstance(p, dict) else p
    return a * a + b * b


#: Each as it is given, and what it asks of the answer.
SETTINGS = {
    "fixed": ({"fixed": {"c": 3.0}}, {"equal": lambda x: x[2] - 3}),
    "tied": ({"tied": {"b": lambda p: p["a"] ** 2 / 4}}, {"equal": lambda x: x[1] - x[0] ** 2 / 4}),
    "log": ({"log": ["a", "b"]}, {}),
    "integer": ({"integrality": ["c"]}, {"values": range(1, 7)}),
    "choices": ({"choices": {"c": [1.5, 3.0, 3.3, 5.0]}}, {"values": [1.5, 3.0, 3.3, 5.0]}),
    "linear": ({"constraints": [optimize.LinearConstraint([1, 1, 1], ub=6.4)]}, {"below": lambda x: sum(x) - 6.4}),
    "kept": (
        {"constraints": [optimize.LinearConstraint([1, 0, 1], 5, 5, keep_feasible=True)]},
        {"equal": lambda x: x[0] + x[2] - 5},
    ),
    "nonlinear": (
        {"constraints": [optimize.NonlinearConstraint(ball, -np.inf, 5.5)]},
        {"below": lambda x: ball(x) - 5.5},
    ),
    "priors": ({"priors": {"a": (2.0, 0.4)}}, {"cost": lambda x: ((x[0] - 2) / 0.4) ** 2 / 2}),
    "loss": ({"loss": "soft_l1"}, {}),
    "own loss": ({"loss": soft}, {}),
    "l1": ({"loss": "l1"}, {}),
    "jac": ({}, {}),
    "intervals": ({"intervals": 0.9}, {}),
    "ftol": ({"ftol": 1e-6}, {}),
    "npt": ({"npt": 7}, {}),
    "noisy": ({"noisy": True}, {}),
    "budget": ({"budget": 900}, {}),
    "workers": ({"workers": Inline(3)}, {}),
    "journal": ({}, {}),
    "known": ({}, {}),
}
LOSSES = {"loss", "own loss", "l1"}
BINDING = LOSSES | {name for name, (_, asks) in SETTINGS.items() if asks}

#: With these, a fit may have to do without its Jacobian.
WITHOUT_JAC = {"integer", "choices", "linear", "kept", "nonlinear", "l1"}

#: What has no meaning in a door, which then has no such argument.
DOORS = {
    "minimize": {*LOSSES, "jac"},
    "least_squares": set(),
    "curve_fit": set(),
    "Solver": {"budget", "workers", "jac"},
    "multistart": {"jac"},
    "minimize_many": {"budget", "workers", "journal", "known", "noisy", "jac"},
}

#: The pairs that have no meaning, as docs/reference.md lists them.
REFUSED = [{"l1", "intervals"}, {"l1", "priors"}]
ONE_ARGUMENT = [{"integer", "choices"}, *map(set, combinations(LOSSES, 2))]


def cost(x, pair):
    r = curve(x) - Y
    losses = np.sqrt(r * r + 1e-10) if "l1" in pair else soft(r * r)[0] if LOSSES & pair else r * r
    return losses.sum() / 2 + sum(SETTINGS[name][1].get("cost", lambda _: 0)(x) for name in pair)


@cache
def least_cost(pair):
    asks = [SETTINGS[name][1] for name in pair]
    limits = [{"type": "eq", "fun": ask["equal"]} for ask in asks if "equal" in ask]
    limits += [{"type": "ineq", "fun": lambda x, ask=ask: -ask["below"](x)} for ask in asks if "below" in ask]
    values = next((ask["values"] for ask in asks if "values" in ask and "fixed" not in pair), None)
    boxes = [[(0.5, 6)] * 2 + [(value, value) if value else (0.5, 6)] for value in values or [None]]
    options = {"ftol": 1e-13, "maxiter": 500}
    runs = [
        optimize.minimize(cost, START, (pair,), "SLSQP", bounds=box, constraints=limits, options=options)
        for box in boxes
    ]
    return min(run.fun for run in runs if miss(run.x, pair) < 1e-6)


def miss(x, pair):
    asks = [SETTINGS[name][1] for name in pair]
    return max(
        max(abs(ask["equal"](x)) if "equal" in ask else 0, ask["below"](x) if "below" in ask else 0) for ask in asks
    )


def solve(door, settings, residuals):
    start = dict(zip(NAMES, START, strict=True))

    def by_name(p):
        return residuals(np.array([*p.values()], float))

    if door == "minimize":
        return minimize(lambda p: np.sum(by_name(p) ** 2) / 2, start, errordef=0.5, **settings)
    settings = settings | {"absolute_sigma": True}
    if door == "least_squares":
        return least_squares(by_name, start, **settings)
    if door == "curve_fit":
        return curve_fit(lambda _, a, b, c: residuals(np.array([a, b, c])) + Y, T, Y, START, **settings).result
    if door == "multistart":
        starts = {} if "budget" in settings else {"starts": 2}
        return multistart(by_name, x0=start, least_squares=True, **starts, **settings)
    if door == "minimize_many":
        many = minimize_many(
            lambda x, _: np.array([*map(residuals, x)]),
            {k: [v] for k, v in start.items()},
            least_squares=True,
            **settings,
        )
        return type(many)({name: many[name][0] for name in ("x", "success", "stderr", "intervals") if name in many})
    solver = Solver(start, least_squares=True, **settings)
    while not solver.done:
        solver.tell(residuals(solver.ask()))
    return solver.result


def cases():
    pairs = [frozenset(pair) for pair in combinations(SETTINGS, 2) if set(pair) not in ONE_ARGUMENT]
    for number, pair in enumerate(pair for pair in pairs if pair & BINDING):
        doors = [door for door, lacking in DOORS.items() if not pair & lacking]
        for door in {doors[number % len(doors)], "least_squares"}:
            yield door, pair


CASES = sorted(cases(), key=lambda case: (case[0], sorted(case[1])))


@pytest.mark.parametrize(("door", "pair"), CASES, ids=["-".join([door, *sorted(pair)]) for door, pair in CASES])
def test_a_pair(door, pair, tmp_path):
    settings, rng = dict(BOX), np.random.default_rng(0)
    for name in sorted(pair):
        own = SETTINGS[name][0]
        settings |= {
            key: settings.get(key, []) + value if key == "constraints" else value for key, value in own.items()
        }

    def residuals(x):
        assert ((x >= 0.5) & (x <= 6)).all()
        assert all(x[2] in SETTINGS[name][1]["values"] for name in pair & {"integer", "choices"})
        assert miss(x, pair & {"fixed", "kept"} | {"log"}) < 1e-12
        return curve(x) - Y + (rng.normal(0, 1e-3, Y.size) if "noisy" in pair else 0)

    if "known" in pair:
        points = np.array([START, [2, 1, 3], [1, 2, 3]])
        values = np.array([*map(curve, points)]) - Y
        settings["known"] = points, np.sum(values**2, axis=1) / 2 if door == "minimize" else values
    if "jac" in pair:
        settings["jac"] = (lambda _, *x: slopes(x)) if door == "curve_fit" else lambda p: slopes([*p.values()])
    if "journal" in pair:
        settings["journal"] = tmp_path / "run.csv"
    if pair in REFUSED:
        with pytest.raises(InputError, match="l1"):
            solve(door, settings, residuals)
        return
    for _ in range(1 + ("journal" in pair)):
        with warnings.catch_warnings():
            if pair & WITHOUT_JAC:
                warnings.filterwarnings("ignore", "jac was not used")
            result = solve(door, settings, residuals)
        assert result.success
        if "jac" in pair:
            assert "jac was " in result.message if pair & WITHOUT_JAC else result.njev > 0
        assert miss(result.x, pair) < 1e-6
        assert cost(result.x, pair) < least_cost(pair) + (5e-3 if "noisy" in pair else 1e-4)
        assert np.isfinite(result.stderr[0]) or "l1" in pair
        if "intervals" in pair:
            assert result.intervals[0, 0] <= result.x[0] <= result.intervals[0, 1]
