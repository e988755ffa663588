"""Inputs that break other solvers, with no settings at all."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from objectives import Mixed, Recorder, bowl, centre, centred_bowl, rosenbrock
from scipy.optimize import least_squares

from bobyqa import Status, minimize

any_dimension = pytest.mark.parametrize("n", [1, 2, 3, 6, 15])


def start(n):
    return np.resize([-2.0, 3.0], n)


def solve(fun, x0, lower=-5.0, upper=5.0, **settings):
    objective = Recorder(fun)
    result = minimize(objective, x0, lower=lower, upper=upper, **settings)
    objective.check(result, lower, upper)
    return result


def assert_solved(result, expected, unit=1.0):
    assert result.success, result.message
    assert result.x / unit == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf, 1e300, 1e30])
def test_failed_region(failure):
    objective = Recorder(lambda x: rosenbrock(x) if x @ x < 2.56 else failure)
    result = minimize(objective, [-1.2, 1], lower=-5, upper=5)
    assert_solved(result, [1, 1])
    assert result.nfail == sum(x @ x >= 2.56 for x in objective.xs) > 0


@any_dimension
@pytest.mark.parametrize("failure", [np.nan, 1e300])
def test_failed_start(n, failure):
    assert_solved(solve(lambda x: centred_bowl(x) if x.any() else failure, np.zeros(n)), centre(n))


@any_dimension
def test_start_deep_in_a_failed_region(n):
    assert_solved(solve(lambda x: centred_bowl(x) if x[0] > -0.5 else np.nan, start(n)), centre(n))


@any_dimension
def test_scattered_failures(n):
    rng = np.random.default_rng(n)
    assert_solved(solve(lambda x: centred_bowl(x) if rng.random() > 0.15 else np.nan, start(n)), centre(n))


@pytest.mark.parametrize("n", [2, 15])
def test_frequent_failures_never_give_a_false_success(n):
    successes = 0
    for rng in map(np.random.default_rng, range(25)):
        result = minimize(lambda x, rng=rng: centred_bowl(x) if rng.random() > 0.5 else np.nan, start(n))
        assert result.fun < 1e-8 or not result.success
        successes += result.success
    assert successes >= 10


@any_dimension
def test_failed_band_across_the_way(n):
    assert_solved(solve(lambda x: np.nan if -1 < x[0] < -0.5 else centred_bowl(x), start(n)), centre(n))


@any_dimension
def test_minimum_inside_a_failed_region_is_no_success(n):
    result = solve(lambda x: centred_bowl(x) if x[0] < 0 else np.nan, start(n))
    assert result.status is Status.BLOCKED
    assert result.x[0] == pytest.approx(0, abs=1e-4)


@any_dimension
def test_nothing_finite(n):
    result = solve(lambda x: np.nan, start(n))
    assert result.status is Status.NO_FINITE_VALUE
    assert "no finite value" in result.message


@any_dimension
@pytest.mark.parametrize("size", [1e300, 1e150, 1e-150, 1e-290])
def test_scale_of_f(n, size):
    assert_solved(solve(lambda x: size * centred_bowl(x), start(n)), centre(n))


@any_dimension
def test_no_minimum(n):
    result = solve(lambda x: float(x.sum()), start(n), -np.inf, np.inf)
    assert result.status is Status.DIVERGED


def test_an_endless_valley_is_no_success_however_long_the_run():
    result = minimize(lambda x: 1e3 * (x[1] - math.sin(x[0])) ** 2 - x[0], [0, 0], maxfev=10**6)
    assert result.status is Status.MAXFEV_REACHED


@any_dimension
@pytest.mark.parametrize("value", [3.0, 0.0])
def test_flat(n, value):
    result = solve(lambda x: value, start(n))
    assert result.success
    assert result.nfev <= 10 * (n + 1)


@pytest.mark.parametrize("n", [1, 5, 20])
def test_corner(n):
    result = solve(lambda x: -x.sum(), np.resize([0.0, 2.0], n), 0, 2)
    assert result.success
    assert result.x.tolist() == [2] * n


def test_bound_after_scaling():
    result = solve(lambda x: (x[0] + 1) ** 2 + (x[1] - 10) ** 2, [2.9, 0.37], [1e-4, 0.1], [3, 3])
    assert result.success
    assert result.x.tolist() == [1e-4, 3]


@any_dimension
@pytest.mark.parametrize("tiny", [1e-5, 1e-10, 1e-300])
def test_tiny_start(n, tiny):
    assert_solved(solve(centred_bowl, np.full(n, tiny), -np.inf, np.inf), centre(n))


@any_dimension
@pytest.mark.parametrize(("offset", "unit"), [(1e9, 1), (0, 1e-9)])
def test_first_steps_far_too_long_for_the_scale_of_f(n, offset, unit):
    result = solve(lambda x: centred_bowl((x - offset) / unit), np.full(n, float(offset)), -np.inf, np.inf)
    assert result.success
    assert result.fun < 1e-7


@any_dimension
def test_good_start_is_evaluated_as_given(n):
    assert solve(lambda x: bowl(x - 0.01), np.full(n, 0.01), 0, 5, maxfev=8).fun == 0


@any_dimension
@pytest.mark.parametrize("from_zero", [False, True])
def test_mixed_scales(n, from_zero):
    unit = np.resize([1e-9, 1e9], n)
    result = solve(lambda x: centred_bowl(x / unit), start(n) * unit * (not from_zero), -5 * unit, 5 * unit)
    assert_solved(result, centre(n), unit)


@any_dimension
def test_huge_box(n):
    assert_solved(solve(centred_bowl, start(n), -1.79e308, 1.79e308), centre(n))


@pytest.mark.parametrize("n", [2, 3, 6])
@pytest.mark.parametrize("width", [2e-307, 5e-324, 1e-20])
def test_vanishing_box(n, width):
    edge = np.array([3] + [width] * (n - 1))
    result = solve(lambda x: (x[0] - 1) ** 2, np.zeros(n), -edge, edge)
    assert result.success
    assert result.x[0] == pytest.approx(1, abs=1e-6)


def test_few_free():
    assert_solved(solve(lambda x: np.sum((x - 1) ** 2), [0, 0, 0], [2, -5, 3], [2, 5, 3]), [2, 1, 3])
    result = solve(np.sum, [0, 0, 0], [1, 2, 3], [1, 2, 3])
    assert (result.success, result.nfev, result.fun) == (True, 1, 6)


@any_dimension
def test_small_budget(n):
    result = solve(centred_bowl, start(n), maxfev=3)
    assert (result.success, result.nfev) == (False, 3)


def test_objective_that_changes_or_keeps_x():
    kept = []

    def fun(x):
        value = centred_bowl(x)
        x[:] = len(kept)
        kept.append(x)
        return value

    assert_solved(minimize(fun, start(2)), centre(2))
    assert [x[0] for x in kept] == list(range(len(kept)))


@any_dimension
@pytest.mark.parametrize("wrap", [np.float32, np.atleast_1d, np.atleast_2d, np.array, lambda f: [f]])
def test_types_of_value(n, wrap):
    assert_solved(minimize(lambda x: wrap(centred_bowl(x)), start(n), lower=-5, upper=5), centre(n))


@pytest.mark.parametrize(("value", "shown"), [(None, "None"), (1j, "1j"), (np.ones(2), r"\[1.0, 1.0\]"), ("1", "'1'")])
def test_wrong_return(value, shown):
    def misfit(x):
        return value

    with pytest.raises(TypeError, match=f"the objective misfit returned {shown}"):
        minimize(misfit, start(2))


def test_nested_solves_and_threads_give_the_same_bits():
    alone = solve(centred_bowl, start(3))

    def nesting(x):
        assert minimize(centred_bowl, start(3), lower=-5, upper=5).x.tolist() == alone.x.tolist()
        return centred_bowl(x)

    def sleeping(x):
        time.sleep(1e-4)
        return centred_bowl(x)

    with ThreadPoolExecutor(4) as threads:
        for result in threads.map(lambda fun: solve(fun, start(3)), [nesting, sleeping, sleeping, sleeping]):
            assert (result.x.tolist(), result.nfev) == (alone.x.tolist(), alone.nfev)


@pytest.mark.parametrize("guess", [(500, 1e-4), (250, 5e-4), (50, 3e-3)])
def test_badly_scaled_fit(guess):
    t = np.linspace(77, 760, 14)
    y = 240 * (1 - np.exp(-5.5e-4 * t)) + 0.1 * np.random.default_rng(0).standard_normal(t.size)

    def residuals(b):
        with np.errstate(over="ignore"):
            return y - b[0] * (1 - np.exp(-b[1] * t))

    best = least_squares(residuals, [240, 5.5e-4], "cs", x_scale=[240, 5.5e-4], xtol=1e-15, ftol=1e-15).x
    assert_solved(minimize(lambda b: np.sum(residuals(b) ** 2), guess), [1, 1], best)


def test_every_difficulty_at_once():
    solved = 0
    for problem in map(Mixed, range(300)):
        result = solve(problem, problem.x0, problem.lower, problem.upper)
        assert problem.solved_by(result) or not result.success
        solved += problem.solved_by(result)
    assert solved >= 294
