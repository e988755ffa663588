"""Noise or rounding that was not announced does not spoil a fit's answer or its errors, whatever the settings."""

import numpy as np
import pytest
from scipy import optimize

from bobyqa import curve_fit, least_squares, minimize

T, SIGMA = np.linspace(0.2, 6, 30), 0.02


def uptake(t, top, rate):
    """The two parameters are strongly correlated, along a curved valley."""
    return top * np.arcsinh(rate**2 * t)


def measured(seed):
    """The data; and by SciPy, the best parameters with their errors."""
    y = np.random.default_rng(seed).normal(uptake(T, 0.9, 1.7), SIGMA)
    best, covariance = optimize.curve_fit(uptake, T, y, [0.9, 1.7], np.full(T.size, SIGMA), True)
    return y, best, np.sqrt(covariance.diagonal())


def noisy_chi_squared_fit(seed, deviation):
    """The result, with the true minimum and its errors."""
    (y, best, errors), rng = measured(seed), np.random.default_rng(seed)

    def chi_squared(p):
        return rng.normal(np.sum((uptake(T, *p) - y) ** 2) / SIGMA**2, deviation)

    return minimize(chi_squared, [1, 1.5], errordef=1), best, errors


@pytest.mark.parametrize("deviation", [1e-4, 0.003, 0.02])
def test_the_errors_of_a_noisy_sum_of_squares(deviation):
    known = 0
    for seed in range(20):
        result, best, errors = noisy_chi_squared_fit(seed, deviation)
        assert np.all(abs(abs(result.x) - best) < errors)
        assert np.isnan(result.stderr).all() or result.stderr == pytest.approx(errors, rel=0.2)
        known += np.isfinite(result.stderr).all()
    assert known >= 18


@pytest.mark.parametrize("sigma_x", [1e-7, 0.03])
@pytest.mark.parametrize("is_rounded", [False, True])
def test_errors_in_x(sigma_x, is_rounded):
    for seed in range(5):
        y, rng = measured(seed)[0], np.random.default_rng(seed)

        def rough(t, top, rate, rng=rng):
            return uptake(t, top, rate).round(3) if is_rounded else rng.normal(uptake(t, top, rate), SIGMA / 100)

        def orthogonal(z, y=y):
            return np.r_[(uptake(T + sigma_x * z[2:], *z[:2]) - y) / SIGMA, z[2:]]

        whole = optimize.least_squares(orthogonal, np.r_[0.9, 1.7, 0 * T], xtol=1e-12, ftol=1e-12)
        errors = np.sqrt(np.linalg.inv(whole.jac.T @ whole.jac).diagonal()[:2])
        fit = curve_fit(rough, T, y, [1, 1.5], sigma=SIGMA, sigma_x=sigma_x, absolute_sigma=True).result
        assert np.all(abs(fit.x - whole.x[:2]) < errors / 2)
        assert fit.stderr == pytest.approx(errors, rel=0.1)


def test_a_loss_function():
    def cauchy(z):
        return np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])

    for seed in range(30):
        y, rng = measured(seed)[0], np.random.default_rng(seed)

        def residuals(p, y=y):
            return (uptake(T, *p) - y) / SIGMA

        best = optimize.least_squares(residuals, [0.9, 1.7], loss="cauchy", f_scale=2, xtol=1e-12).x
        errors = least_squares(residuals, best, loss="cauchy", f_scale=2).stderr
        fit = least_squares(lambda p, rng=rng: rng.normal(residuals(p), 0.04), [1.1, 1.4], loss=cauchy, f_scale=2)
        assert np.all(abs(fit.x - best) < errors)
        assert fit.stderr == pytest.approx(errors, rel=0.25)


def test_a_jacobian_of_a_model_that_rounds():
    def jacobian(p):
        return np.c_[np.arcsinh(p[1] ** 2 * T), 2 * p[0] * p[1] * T / np.hypot(1, p[1] ** 2 * T)] / SIGMA

    for seed in range(100):
        y, best, errors = measured(seed)
        fit = least_squares(lambda p, y=y: (uptake(T, *p).round(2) - y) / SIGMA, [1, 1.5], jac=jacobian)
        assert np.all(abs(fit.x - best) < 3 * errors)
        assert not np.isinf(fit.stderr).any()


@pytest.mark.parametrize(("deviation", "fewest_known"), [(0.5, 150), (2, 0), (8, 0)])
def test_noise_near_errordef_or_above_gives_the_right_errors_or_none(deviation, fewest_known):
    known = 0
    for seed in range(300):
        result, _, errors = noisy_chi_squared_fit(seed, deviation)
        assert np.isnan(result.stderr).all() or result.stderr == pytest.approx(errors, rel=0.25)
        known += np.isfinite(result.stderr).all()
    assert known >= fewest_known


@pytest.mark.parametrize("loss", ["linear", "cauchy"])
def test_a_jump_in_rounded_values_is_not_taken_for_the_scale_of_a_parameter(loss):
    for seed in range(200):
        y, best, errors = measured(seed)
        start = best * np.random.default_rng(seed).uniform(0.97, 1.03, 2)
        fit = least_squares(lambda p, y=y: (uptake(T, *p).round(3) - y) / SIGMA, start, loss=loss, f_scale=5)
        smooth = least_squares(lambda p, y=y: (uptake(T, *p) - y) / SIGMA, best, loss=loss, f_scale=5)
        assert np.all(abs(fit.x - best) < 2 * errors)
        assert fit.stderr == pytest.approx(smooth.stderr, rel=0.15)
