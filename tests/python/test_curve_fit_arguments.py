"""The calls that SciPy's `curve_fit` and `least_squares` take, and errors in x."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from bobyqa import curve_fit, least_squares, minimize

T = np.linspace(0.2, 5, 30)
Y = np.random.default_rng(0).normal(2 * T * np.exp(-0.9 * T), 0.02)


def pulse(t, size, rate):
    return size * t * np.exp(-rate * t)


def slopes_by_row(t, size, rate):
    return [pulse(t, 1, rate), -t * pulse(t, size, rate)]


BEST, COVARIANCE = optimize.curve_fit(pulse, T, Y)


def test_every_argument_by_position():
    arguments = pulse, T, Y, [1, 0.5], None, False, True, (0, [5, 0.8])
    assert curve_fit(*arguments)[0] == pytest.approx(optimize.curve_fit(*arguments)[0], rel=1e-4)


def test_a_jacobian_with_a_row_for_each_parameter():
    fit = curve_fit(pulse, T, Y, sigma=0.02 + 0 * T, jac=slopes_by_row, col_deriv=True)
    assert fit.pcov == pytest.approx(COVARIANCE, rel=1e-3)
    assert fit.njev > 0


def test_an_array_of_further_arguments_is_unpacked():
    def residuals(p, gain=1, offset=0):
        return gain * pulse(T, *p) + offset - Y

    args = np.array([2, 0.01])
    best = optimize.least_squares(residuals, [1, 1], args=args).x
    assert least_squares(residuals, [1, 1], args=args).x == pytest.approx(best, rel=1e-4)


def test_a_covariance_that_is_unknown_is_infinite():
    with pytest.warns(optimize.OptimizeWarning):
        assert np.isinf(curve_fit(lambda t, a, b: a * b * np.sqrt(t), T, Y)[1]).all()


def test_a_model_that_is_never_finite():
    with pytest.raises(ValueError, match="finite"):
        curve_fit(lambda t, a: a * t * np.nan, T, Y)


def test_minimize_says_what_to_use_for_a_gradient():
    with pytest.raises(TypeError, match="scipy_method"):
        minimize(np.sum, [1], jac=np.ones_like)


@pytest.mark.parametrize("model", [lambda x, a, k: pulse(x["t"], a, k), lambda x, a, k: pulse(x.t.to_numpy(), a, k)])
def test_gaps_in_a_table_count_only_in_the_columns_that_the_model_reads(model):
    table = pd.DataFrame({"note": "x", "unused": np.where(T > 2, np.nan, 1), "t": T})
    for nan_policy in None, "omit":
        assert curve_fit(model, table, Y, nan_policy=nan_policy).pcov == pytest.approx(COVARIANCE, rel=1e-3)
    table.loc[3, "t"] = np.nan
    best = optimize.curve_fit(pulse, np.delete(T, 3), np.delete(Y, 3))[0]
    assert curve_fit(model, table, Y, nan_policy="omit").popt == pytest.approx(best, rel=1e-4)
    with pytest.raises(ValueError, match="nan_policy"):
        curve_fit(model, table, Y)


@pytest.mark.parametrize("sigma_x", [0.05, {"t": 0.05}, pd.DataFrame({"t": 0.05 + 0 * T})])
def test_errors_in_the_columns_of_a_table(sigma_x):
    whole = optimize.least_squares(
        lambda z: np.r_[(pulse(T + 0.05 * z[2:], *z[:2]) - Y) / 0.02, z[2:]], np.r_[BEST, 0 * T]
    )
    table = pd.DataFrame({"note": "x", "unused": np.where(T > 2, np.nan, 1), "t": T})
    fit = curve_fit(lambda x, a, k: pulse(x["t"], a, k), table, Y, sigma=0.02, sigma_x=sigma_x)
    assert fit.popt == pytest.approx(whole.x[:2], rel=1e-4)
    assert fit.delta[:, 1] == pytest.approx(0.05 * whole.x[2:], abs=1e-4)


def test_straight_lines_of_either_sign_from_the_default_start():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        slope, unit = rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 2), 10 ** rng.uniform(-3, 3)
        sigma_x, sigma = unit * rng.uniform(0.02, 0.4), unit * abs(slope) * rng.uniform(0.02, 0.4)
        x, y = rng.normal(unit * T, sigma_x), rng.normal(unit * (slope * T + rng.normal(0, 5)), sigma)
        # In units of the deviations, the best line is the first principal axis.
        along = np.linalg.eigh(np.cov(x / sigma_x, y / sigma))[1][:, 1] * [sigma_x, sigma]
        fit = curve_fit(lambda t, a, b: a + b * t, x, y, sigma=sigma, sigma_x=sigma_x)
        assert abs(fit.popt[1] - along[1] / along[0]) < fit.stderr[1] / 50


def test_the_start_of_a_fit_with_errors_in_x_counts_in_its_budget():
    with pytest.raises(RuntimeError) as caught:
        curve_fit(pulse, T, Y, [9, 4], sigma=0.02, sigma_x=0.05, maxfev=18)
    assert caught.value.bobyqa_result.nfev == 18


def test_information_criteria_where_the_errors_are_known():
    least = np.sum((pulse(T, *BEST) - Y) ** 2) / 0.1**2
    for more in {}, {"history": True}:
        fit = curve_fit(pulse, T, Y, sigma=0.1, absolute_sigma=True, **more)
        assert [fit.aic, fit.bic] == pytest.approx([least + 4, least + 2 * np.log(T.size)])
        result = minimize(lambda p: np.sum((pulse(T, *p) - Y) ** 2) / 0.1**2 / 2, [1, 1], errordef=0.5, **more)
        assert result.aic == pytest.approx(least + 4)
