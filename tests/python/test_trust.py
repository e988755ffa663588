"""A success means a minimum, on the functions that people really have."""

import math

import numpy as np
import pytest
from disguises import KINDS
from objectives import Inline, Recorder, centre, centred_bowl, rosenbrock

from bobyqa import minimize


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_disguise(kind):
    seeds = range(6 if "ODE" in kind else 60)
    solved = false = 0
    for seed in seeds:
        with np.errstate(all="ignore"):
            case = KINDS[kind](np.random.default_rng([7, seed]))
            result = minimize(case.fun, case.x0, lower=case.lower, upper=case.upper)
            gap = case.gap(result.x)
        solved += result.success and gap <= case.allowed
        false += result.success and not gap <= case.allowed * (10 if result.roughness else 1)
        assert result.roughness == 0 or kind not in ("easy and smooth", "one variable", "constant added")
    assert false <= len(seeds) // 50
    assert solved >= 0.96 * len(seeds)


T = np.linspace(0, 5, 30)


@pytest.mark.parametrize(
    ("fun", "x0", "box", "least", "allowed"),
    [
        (lambda x: x[0] * x[1], [0, 0], (-4, 4), -16, 0),
        (lambda x: x[0] ** 3 + x[1] ** 3 - 3 * x[0] * x[1], [0, 0], (0, 9), -1, 1e-12),
        (
            lambda x: sum((x[0] * (1 - math.exp(-x[1] * t)) + 3 * math.expm1(-t / 2)) ** 2 for t in T),
            [0, 0],
            (),
            0,
            1e-12,
        ),
        (lambda x: np.log1p((x[0] - 1700000010) ** 2), [1.7e9], (), 0, 1e-10),
        (lambda x: np.sum((x - 1) ** 2), [1e15, 3], (), 0, 1e-12),
        (lambda x: ((3e16 - x[0]) / 4e15) ** 2, [1], (), 0, 1e-12),
        (lambda x: float(f"{rosenbrock(x):.6g}"), [-1.2, 1] * 6 + [1], (), 0, 1e-9),
        (lambda x: round(rosenbrock(x), 2), [0] * 6, (), 0, 0.1),
    ],
)
def test_reported_inputs(fun, x0, box, least, allowed):
    result = minimize(fun, x0, bounds=[box] * len(x0) if box else None)
    assert result.success
    assert result.fun == pytest.approx(least, abs=allowed)


def test_a_penalty_is_followed_and_reported():
    result = minimize(
        lambda x: x.sum() + 1e4 * max(np.sum([61, 37, 19, 7, 1] / x**3) - 1, 0), [7] * 5, lower=1, upper=10
    )
    assert result.success
    assert result.fun == pytest.approx(np.sum(np.array([61, 37, 19, 7, 1]) ** 0.25) ** (4 / 3), abs=1e-4)
    assert 0 < result.roughness < 1e-4
    assert "not smooth" in result.message
    assert "constraints" in result.message


@pytest.mark.parametrize("n", [1, 2, 5])
@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_the_minimum_of_a_kinked_function_is_a_success(n, norm):
    result = minimize(lambda x: np.linalg.norm(x - centre(n), norm), np.full(n, 2.0))
    assert result.success
    assert result.fun < max(1e-4, 5 * result.roughness) < 0.01
    assert result.roughness > 0


@pytest.mark.parametrize("seed", range(10))
def test_many_kinks_are_not_taken_for_noise(seed):
    result = minimize(lambda x: abs(x - centre(6)).max(), np.random.default_rng(seed).normal(size=6))
    assert result.fun < 1e-4


@pytest.mark.parametrize("n", [1, 3, 12])
@pytest.mark.parametrize("deviation", [1e-6, 1e-3])
def test_noise_is_measured_and_its_cure_named(n, deviation):
    rng = np.random.default_rng(n)
    result = minimize(lambda x: centred_bowl(x) + rng.normal(0, deviation), np.full(n, 2.0))
    assert result.success
    assert centred_bowl(result.x) < 5 * deviation
    assert deviation / 5 < result.roughness < 5 * deviation
    assert "noisy=True" in result.message


@pytest.mark.parametrize(
    "fun", [lambda d: np.sum(d**4), lambda d: 1 + np.sum(d**4), lambda d: (d @ d) ** 3, lambda d: d[0] ** 2]
)
@pytest.mark.parametrize("n", [1, 2, 6])
def test_a_flat_bottom_is_not_rough(fun, n):
    result = minimize(lambda x: fun(x - centre(n)), np.full(n, 2.0))
    assert (result.success, result.roughness) == (True, 0)


def test_a_constant_is_named():
    assert "never changed" in minimize(lambda x: 3.0, [1, 2]).message


def test_one_variable_on_a_bound_with_workers():
    objective = Recorder(lambda x: (x[0] - 2) ** 2)
    result = minimize(objective, [0.5], bounds=[(0, 1)], workers=Inline(2))
    assert (result.success, result.x[0]) == (True, 1)
    assert result.nfev < 25


def test_one_variable_never_crawls():
    for seed in range(300):
        case = KINDS["one variable"](np.random.default_rng([11, seed]))
        assert minimize(case.fun, case.x0).nfev <= 60


def test_a_saddle_in_variables_that_only_the_near_points_moved():
    def fun(x):
        return (
            np.sum((np.outer(x[:2], x[2:4]) - [[0.6, -0.3], [0.4, -0.2]]) ** 2) + 0.1 * x[:4] @ x[:4] + (x[4] + 1) ** 2
        )

    assert all(minimize(fun, [0, 0, 0, 0, start]).fun < 0.16 for start in np.linspace(0.1, 3, 30))
