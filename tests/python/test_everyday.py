"""Fits from a fair guess stay in its basin, end soon, and claim only what they have measured."""

import zlib

import everyday
import numpy as np
import pytest
from everyday_fits import CURVES, KINDS
from objectives import Recorder
from scipy import integrate, optimize, stats

from bobyqa import Status, least_squares, minimize

T = np.linspace(0, 5, 40)


def decay(p, t=T):
    return p[0] * np.exp(-p[1] * t)


Y = decay([3, 0.8]) + 0.02 * np.cos(40 * T)


def runs(solver, kind):
    return np.array([everyday.attempt(solver, kind, curve, seed) for curve in CURVES for seed in range(100, 103)]).T


@pytest.mark.parametrize(("kind", "most"), [("plain", 0.9), ("bounded", 0.9), ("five printed digits", 2.5)])
def test_fewer_evaluations_than_curve_fit(kind, most):
    right, _, calls = runs("least_squares", kind)
    theirs = runs("curve_fit", "plain" if "digits" in kind else kind)[2]
    assert right.mean() >= 0.98
    assert stats.gmean(calls) < most * stats.gmean(theirs)


@pytest.mark.parametrize("solver", ["least_squares", "errordef"])
def test_shifted_fits_stay_in_their_basin(solver):
    assert not runs(solver, "shifted")[1].any()


@pytest.mark.parametrize("curve", CURVES)
def test_a_fit_ends_within_about_a_thousandth_of_an_error(curve):
    fit = KINDS["plain"](curve, np.random.default_rng(zlib.crc32(curve.encode())))
    result = least_squares(lambda x: (fit.model(fit.t, *x) - fit.y) / fit.sigma, fit.x0)
    assert 2 * result.cost - fit.least < 3e-3**2
    assert result.grad @ result.covariance @ result.grad < 1e-2**2


def test_exact_data_converge_to_rounding():
    assert least_squares(lambda p: decay(p) - decay([3, 0.8]), [2, 1]).x == pytest.approx([3, 0.8], rel=1e-12)


@pytest.mark.parametrize("is_fit", [True, False])
def test_a_narrow_line_far_from_zero(is_fit):
    t = np.linspace(62.5, 63.5, 101)

    def residuals(p):
        return p[1] * p[2] / ((t - p[0]) ** 2 + p[2] ** 2) - 0.02 / ((t - 62.97) ** 2 + 4e-4) - 0.5 * np.cos(400 * t)

    fun = Recorder(residuals if is_fit else lambda p: residuals(p) @ residuals(p))
    assert (least_squares if is_fit else minimize)(fun, [63, 3, 0.02]).x == pytest.approx([62.97, 1, 0.02], rel=2e-3)
    assert np.ptp(np.array(fun.xs)[:, 0]) < 3


def test_a_peak_far_lower_than_its_guess():
    fit = least_squares(
        lambda p: p[0] * np.exp(-(((T - p[1]) / p[2]) ** 2)) - 3e-32 * np.exp(-((T - 2.8) ** 2)), [1, 2, 1]
    )
    assert fit.x == pytest.approx([3e-32, 2.8, 1], rel=1e-6, abs=0)


def test_a_valley_that_still_falls_is_no_success():
    t = np.geomspace(0.02, 0.4, 15)
    fit = least_squares(lambda p: p[2] + p[1] * t ** p[0] - (0.4 * t**-0.7 - 1), [1, 1, 1])
    assert fit.status is Status.DIVERGED


def test_rounded_outputs_end_soon():
    fit = least_squares(lambda p: decay(p).round(5) - Y, [2, 1])
    assert fit.nfev <= 35
    assert fit.stderr == pytest.approx(least_squares(lambda p: decay(p) - Y, [2, 1]).stderr, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_an_adaptive_integrator(seed):
    def populations(p):
        def rates(_, z):
            return z[0] * (p[0] - p[1] * z[1]), z[1] * (p[2] * z[0] - p[3])

        return integrate.solve_ivp(rates, (0, 15), [10, 5], t_eval=np.linspace(0, 15, 30)).y.ravel()

    rng, truth = np.random.default_rng(seed), np.array([1.1, 0.4, 0.1, 0.4])
    data = rng.normal(populations(truth), 0.2)
    fit = least_squares(fun := Recorder(lambda p: populations(p) - data), truth * rng.choice([0.95, 1.05], 4))
    assert fit.success
    assert fit.nfev < 300
    assert fit.x == pytest.approx(truth, rel=0.12)
    assert abs(fun.xs / truth - 1).max() < 0.7


def test_a_noisy_limit_is_kept_within_a_few_deviations():
    solved = 0
    for rng in map(np.random.default_rng, range(30)):
        result = minimize(
            lambda x, rng=rng: (x[0] + 2 * x[1], [np.sum(1 / (x - 1)) * rng.normal(1, 0.02)]),
            [3, 3],
            lower=1.05,
            upper=6,
            output_bounds=[(None, 2)],
        )
        assert np.sum(1 / (result.x - 1)) < 2 * (1 + 4 * 0.02) or not result.success
        solved += result.success and result.fun < 6.2
    assert solved >= 27


@pytest.mark.parametrize("is_absolute", [False, True])
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_robust_errors_allow_for_leverage(loss, is_absolute):
    t, truth = np.linspace(0, 10, 20), np.array([3, 1.5, 0.5])
    fits = [
        least_squares(
            lambda p, y=y: (decay(p, t) + p[2] - y) / 0.05, [2, 1, 0], loss=loss, absolute_sigma=is_absolute, f_scale=2
        )
        for y in np.random.default_rng(0).normal(decay(truth, t) + 0.5, 0.05, (200, 20))
    ]
    assert np.median([fit.stderr[0] for fit in fits]) == pytest.approx(0.05, rel=0.15)
    assert np.mean([abs(fit.x - truth) < 2 * fit.stderr for fit in fits]) >= 0.92


def test_the_levels_of_a_step_have_the_errors_of_means():
    y = np.where(T < 2.1, 1, 2) + np.random.default_rng(0).normal(0, 0.1, 40)
    fit = least_squares(lambda p: np.where(p[0] > T, p[1], p[2]) - y, [2.3, 0.8, 2.3])
    assert fit.stderr[1:] == pytest.approx(np.sqrt(2 * fit.cost / 38 / np.array([17, 23])), rel=0.02)


@pytest.mark.parametrize(("digits", "weight"), [(3, 1), (15, 1e4), (15, 1e8)])
def test_errordef_with_a_rounded_parameter_or_a_heavy_row(digits, weight):
    sigma = 0.02 / np.r_[weight, np.ones(39)]
    result = minimize(lambda p: np.sum(((decay([p[0], round(p[1], digits)]) - Y) / sigma) ** 2), [2, 1], errordef=1)
    exact = least_squares(lambda p: (decay(p) - Y) / sigma, [2, 1], absolute_sigma=True)
    assert result.stderr == pytest.approx(exact.stderr, rel=0.1)


def test_an_amplitude_that_may_grow_for_ever_has_no_finite_end():
    t = np.linspace(0, 10, 40)
    y = np.exp(-t / 10) - np.exp(-t / 2.5) + np.random.default_rng(2).normal(0, 0.03, 40)

    def residuals(p):
        with np.errstate(all="ignore"):
            return p[0] * np.exp(-t / p[1]) + p[2] * np.exp(-t / p[3]) - y

    fit = least_squares(residuals, [-1.1, 2.75, 1.1, 11], intervals={0: 0.95})
    assert not np.isfinite(fit.intervals[0, 0])
    held = optimize.least_squares(lambda z: residuals([fit.intervals[0, 1], *z]), fit.x[1:])
    assert held.cost / fit.cost - 1 == pytest.approx(stats.t.ppf(0.975, 36) ** 2 / 36, rel=0.05)
