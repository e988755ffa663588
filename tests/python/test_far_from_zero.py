"""A line whose position is a million widths from zero is fitted as well by every route as one near zero."""

import numpy as np
import pytest
from scipy import optimize

from bobyqa import least_squares, minimize

T = np.linspace(-5, 5, 60)
TRUTH = np.array([2.0, 0.3, 0.9, 0.4])
OFFSETS = [1e4, 1e6, 1e8]


def line(p):
    return p[0] / np.cosh(np.clip((T - p[1]) / p[2], -300, 300)) + p[3]


DATA = np.random.default_rng(0).normal(line(TRUTH), 0.02)


def misfit(p):
    return (line(p) - DATA) / 0.02


def starts(offset):
    return TRUTH * np.random.default_rng(1).uniform(0.85, 1.15, (5, 4)) + [0, offset, 0, 0]


def moved(offset):
    return lambda p: misfit(p - [0, offset, 0, 0])


def answer(fun=misfit, start=TRUTH):
    """By SciPy, near zero: the cost, and the errors for a known sigma."""
    best = optimize.least_squares(fun, start, "3-point", xtol=1e-13, ftol=1e-13)
    return best.cost, np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())


@pytest.mark.parametrize("offset", OFFSETS)
@pytest.mark.parametrize("setting", ["npt", "rhobeg", "known"])
def test_an_idle_setting(offset, setting):
    cost, errors = answer()
    for start in starts(offset):
        value = {"npt": 6, "rhobeg": 0.1}.get(setting) or least_squares(moved(offset), start, history=True).history
        fit = least_squares(moved(offset), start, absolute_sigma=True, **{setting: value})
        assert fit.success
        assert fit.cost == pytest.approx(cost, abs=1e-3)
        assert fit.stderr == pytest.approx(errors, rel=0.02)


@pytest.mark.parametrize("offset", OFFSETS)
@pytest.mark.parametrize(("lower", "is_kept"), [(2.7, False), (2.7, True), (0, False), (0, True)])
def test_a_constraint_that_binds(offset, lower, is_kept):
    cost, errors = answer(lambda p: misfit(np.r_[2.7 - p[1], p]), TRUTH[1:])
    limit = optimize.LinearConstraint([1, 0, 1, 0], lower, 2.7, keep_feasible=is_kept)
    for start in starts(offset):
        fit = least_squares(moved(offset), start, constraints=limit, absolute_sigma=True)
        assert fit.success
        assert fit.cost == pytest.approx(cost, abs=1e-2)
        assert fit.stderr[1:] == pytest.approx(errors, rel=0.02)


@pytest.mark.parametrize("offset", OFFSETS)
def test_a_prior_while_the_scatter_is_estimated(offset):
    for start in starts(offset):
        fit = least_squares(moved(offset), start, priors={0: (2.02, 0.01)})
        deviation = np.sqrt(fit.redchi)
        errors = answer(lambda p, deviation=deviation: np.r_[misfit(p) / deviation, (p[0] - 2.02) / 0.01])[1]
        assert fit.success
        assert fit.stderr == pytest.approx(errors, rel=0.03)


@pytest.mark.parametrize("offset", OFFSETS)
@pytest.mark.parametrize("noisy", [False, True])
def test_a_fit_with_noise(offset, noisy):
    rng, cost = np.random.default_rng(0), answer()[0]
    for start in starts(offset):
        fit = least_squares(lambda p: rng.normal(moved(offset)(p), 0.02), start, noisy=noisy)
        assert np.sum(moved(offset)(fit.x) ** 2) / 2 < cost + (0.01 if noisy else 1)


@pytest.mark.parametrize("offset", OFFSETS)
def test_a_noisy_likelihood(offset):
    rng, (cost, errors) = np.random.default_rng(0), answer()

    def exact(p):
        return np.sum(moved(offset)(p) ** 2) / 2

    for start in starts(offset):
        result = minimize(lambda p: rng.normal(exact(p), 0.02), start, noisy=True, errordef=0.5)
        assert exact(result.x) < cost + 0.01
        assert result.stderr == pytest.approx(errors, rel=0.1)


@pytest.mark.parametrize("offset", [1e2, 1e3, *OFFSETS])
@pytest.mark.parametrize("constraints", [None, optimize.LinearConstraint([1, 0, 1, 0], -1e3, 1e3)])
def test_noise_that_is_not_announced(offset, constraints):
    rng, cost = np.random.default_rng(0), answer()[0]

    def exact(p):
        return np.sum(moved(offset)(p) ** 2) / 2

    for start in starts(offset):
        result = minimize(lambda p: rng.normal(exact(p), 0.02), start, constraints=constraints)
        assert exact(result.x) < cost + 1


@pytest.mark.parametrize("offset", [30, 1e2, 1e3, 1e4])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_two_lines_whose_heights_have_a_known_sum(offset, noise):
    """A long step takes a line out of the data, yet a short check may seem to agree with it."""
    rng, truth, shift = np.random.default_rng(0), np.array([3, -1, 0.9, 2, 1.5]), np.array([0, offset, 0, 0, offset])

    def lines(p):
        return p[0] * np.exp(-(((T - p[1]) / p[2]) ** 2)) + p[3] * np.exp(-2 * (T - p[4]) ** 2)

    data = rng.normal(lines(truth), 0.03)
    cost = answer(lambda p: (lines(np.r_[p[:3], 5 - p[0], p[3]]) - data) / 0.03, np.delete(truth, 3))[0]
    total = optimize.LinearConstraint([1, 0, 0, 1, 0], 5, 5)
    for start in truth * rng.uniform(0.85, 1.15, (5, 5)) + shift:
        fit = least_squares(lambda p: rng.normal((lines(p - shift) - data) / 0.03, noise), start, constraints=total)
        assert np.sum(((lines(fit.x - shift) - data) / 0.03) ** 2) / 2 < cost + (1 if noise else 1e-3)


CONE_AXES = np.linalg.qr(np.random.default_rng(4).normal(size=(4, 4)))[0] * [1, 1.5, 2, 3]
UNITS = {"one far": ([2.4e9, 0, 0, 0], [1e3, 1, 1, 1]), "mixed": ([2.4e9, 3e-9, 1.7e9, 1e7], [1e3, 1e-9, 10, 2e6])}


def cone(u):
    """A bowl whose sides are straight, so that no long step levels off or rises wildly. Its least value is 1."""
    return 1 + np.sum(np.sqrt(1 + (u @ CONE_AXES) ** 2) - 1)


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("flaw", [1e-4, 1e-2, "four digits"])
def test_a_bowl_with_straight_sides(units, noisy, flaw):
    (centre, scale), rng = UNITS[units], np.random.default_rng(0)

    def fun(x):
        exact = cone((x - centre) / scale)
        return float(f"{exact:.4g}") if flaw == "four digits" else exact * rng.normal(1, flaw)

    for start in rng.uniform(1.2, 1.8, (4, 4)):
        assert cone((minimize(fun, centre + scale * start, noisy=noisy).x - centre) / scale) < 1.1


def test_a_noisy_bowl_under_a_kept_limit():
    (centre, scale), rng = np.array(UNITS["mixed"]), np.random.default_rng(0)
    least = optimize.minimize(cone, np.ones(4), constraints=optimize.LinearConstraint(np.ones(4), 2.8)).fun
    limit = optimize.LinearConstraint(1 / scale, 2.8 + np.sum(centre / scale), keep_feasible=True)
    for start in rng.uniform(1.2, 1.8, (4, 4)):
        found = minimize(
            lambda x: rng.normal(cone((x - centre) / scale), 0.01),
            centre + scale * start,
            constraints=limit,
            noisy=True,
        )
        assert cone((found.x - centre) / scale) < least + 0.01


@pytest.mark.parametrize("offset", [0, 2.4e6])
def test_a_start_that_breaks_a_kept_limit_on_a_difference(offset):
    def pair(p):
        return (line(np.r_[p[:3], 0]) + line(np.r_[p[3:], 0]) - data) / 0.02

    shift, truth = np.array([0, offset, 0] * 2), np.array([2, -2, 0.7, 1.5, 2, 0.8])
    data = np.random.default_rng(0).normal(line(np.r_[truth[:3], 0]) + line(np.r_[truth[3:], 0]), 0.02)
    cost = answer(lambda p: pair(np.insert(p, 4, p[1] + 4.2)), np.delete(truth, 4))[0]
    apart = optimize.LinearConstraint([0, -1, 0, 0, 1, 0], 4.2, keep_feasible=True)
    fit = least_squares(lambda p: pair(p - shift), truth + 0.1 + shift, constraints=apart)
    assert (fit.success, fit.cost) == (True, pytest.approx(cost, abs=1e-2))


@pytest.mark.parametrize("offset", [0, 1e8])
@pytest.mark.parametrize("lower", [0, 2.7])
@pytest.mark.parametrize("noise", [0.02, 0.2])
def test_errors_on_a_constraint_under_noise_that_is_not_announced(offset, lower, noise):
    rng, (cost, errors) = np.random.default_rng(0), answer(lambda p: misfit(np.r_[2.7 - p[1], p]), TRUTH[1:])
    limit = optimize.LinearConstraint([1, 0, 1, 0], lower, 2.7)
    for start in starts(offset)[:2]:
        fit = least_squares(
            lambda p: rng.normal(moved(offset)(p), noise), start, constraints=limit, absolute_sigma=True
        )
        assert fit.success
        assert np.sum(moved(offset)(fit.x) ** 2) / 2 < cost + 0.1
        assert fit.stderr[1:] == pytest.approx(errors, rel=0.1)


def test_noise_that_is_not_announced_under_a_kept_limit():
    (centre, scale), rng = np.array(UNITS["mixed"]), np.random.default_rng(0)
    least = optimize.minimize(cone, np.ones(4), constraints=optimize.LinearConstraint(np.ones(4), 2.8)).fun
    limit = optimize.LinearConstraint(1 / scale, 2.8 + np.sum(centre / scale), keep_feasible=True)
    for start in centre + scale * rng.uniform(1.2, 1.8, (15, 4)):
        found = minimize(lambda x: rng.normal(cone((x - centre) / scale), 0.003), start, constraints=limit)
        assert cone((found.x - centre) / scale) < least + 0.1


@pytest.mark.parametrize("offset", [0, 1e9])
def test_unannounced_noise_leaves_no_parameter_behind(offset):
    """The noise is a fifth of the scatter, so the slope by the width is clear only over a narrow range of steps."""
    least, errors = answer()
    for rng in map(np.random.default_rng, range(40)):
        start = TRUTH + rng.uniform(-0.25, 0.25, 4) + [0, offset, 0, 0]
        fit = least_squares(lambda p, rng=rng: rng.normal(moved(offset)(p), 0.2), start)
        assert np.sum(moved(offset)(fit.x) ** 2) / 2 < least + 3 * 0.2 * 60**0.5
        assert fit.stderr == pytest.approx(errors * (2 * least / 56) ** 0.5, rel=0.3)


@pytest.mark.parametrize("offset", [1e4, 1e6])
@pytest.mark.parametrize("loss", ["linear", "cauchy"])
def test_logarithms_of_a_model_that_prints_five_digits(offset, loss):
    def printed(p):
        return (line(p - [0, offset, 0, 0]).round(4) - DATA) / 0.02

    best = optimize.least_squares(misfit, TRUTH, loss=loss, xtol=1e-13, ftol=1e-13).x
    for start in starts(offset):
        fit = least_squares(printed, start, log=True, loss=loss, absolute_sigma=True)
        assert np.all(abs(fit.x - [0, offset, 0, 0] - best) < answer()[1] / 2)
        assert fit.stderr == pytest.approx(answer()[1], rel=0.05 if loss == "linear" else 0.4)


def test_a_logarithm_on_a_curved_equality():
    def outputs(x):
        z = x[0] / 3 - 1e5
        return z**2 + (x[1] - 1) ** 2, [1e5 * (np.arcsinh(z) - 0.7)]

    result = minimize(outputs, [3e5, 2], log=[0], output_bounds=[(0, 0)])
    assert (result.success, result.fun) == (True, pytest.approx(np.sinh(0.7) ** 2))
