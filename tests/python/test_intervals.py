"""Profile intervals, and what else is read from a fit."""

import numpy as np
import pytest
from objectives import Recorder
from scipy import optimize, stats

from bobyqa import InputError, Status, curve_fit, least_squares, minimize

T = np.linspace(0.1, 4, 15)
Y = 3 * np.exp(-0.9 * T) + np.random.default_rng(1).normal(0, 0.25, 15)


def decay(t, size, rate):
    return size * np.exp(np.minimum(-rate * t, 40))


def residuals(b):
    return decay(T, *b) - Y


def profile(rate):
    shape = np.exp(-rate * T)
    return np.sum((shape * (shape @ Y) / (shape @ shape) - Y) ** 2)


def exact_ends(rise):
    best = optimize.minimize_scalar(profile, (0.5, 1.5))
    return [optimize.brentq(lambda rate: profile(rate) - best.fun - rise(best.fun), best.x, far) for far in (0, 9)]


@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (1e6, 1), (0, 1e-9)])
@pytest.mark.parametrize("digits", [np.float64, np.float32])
def test_ends_follow_the_profile(shift, unit, digits):
    def fun(b):
        return decay(T, b[0], (b[1] - shift) / unit).astype(digits) - Y

    start = [1, shift + unit]
    known = exact_ends(lambda _: 0.25**2 * stats.chi2.ppf(0.95, 1))
    for result, expected in (
        (least_squares(fun, start, intervals=0.95), exact_ends(lambda least: least * stats.f.ppf(0.95, 1, 13) / 13)),
        (least_squares(lambda b: fun(b) / 0.25, start, intervals=0.95, absolute_sigma=True), known),
        (minimize(lambda b: np.sum(fun(b) ** 2) / 0.25**2, start, errordef=1, intervals=0.95), known),
    ):
        assert (result.intervals[1] - shift) / unit == pytest.approx(expected, abs=0.005)


def test_an_upper_limit_and_an_open_end():
    counts = np.zeros(4)
    limit = least_squares(lambda b: b[0] + 0.1 - counts, [1], lower=0, loss="poisson", counts=counts, intervals=0.9)
    assert limit.intervals[0] == pytest.approx([0, stats.chi2.ppf(0.9, 1) / 8], rel=0.01)
    level = minimize(lambda x: 2 * (1 - np.exp(-x[0])) ** 2, [1], errordef=1, intervals=0.95)
    assert level.intervals[0] == pytest.approx([-np.log(1 + 1.96 / 2**0.5), np.inf], rel=0.01)
    assert "open" in level.message


def test_a_lower_minimum_is_taken():
    result = minimize(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 2, [1.0], rhobeg=0.05, errordef=1, intervals=0.95)
    assert result.success
    assert result.x[0] < -1


def test_names_budgets_and_journals(tmp_path):
    def fit(**settings):
        fun = Recorder(residuals)
        start = {"size": 1, "rate": 1}
        return least_squares(lambda p: fun(np.array([*p.values()])), start, intervals={"rate": 0.9}, **settings), fun

    whole, _ = fit()
    cut, _ = fit(maxfev=whole.nfev - 2, journal=tmp_path / "run.csv")
    resumed, calls = fit(journal=tmp_path / "run.csv")
    assert np.isnan(whole.intervals[0]).all()
    assert (cut.status, len(calls.xs)) == (Status.MAXFEV_REACHED, 2 + 2)
    assert resumed.intervals[1].tolist() == whole.intervals[1].tolist()
    assert fit(log=True)[0].intervals[1] == pytest.approx(whole.intervals[1], rel=0.005)


def test_errordef_with_an_idle_constraint():
    free = minimize(lambda b: residuals(b) @ residuals(b), [1, 1], errordef=1)
    idle = minimize(lambda b: residuals(b) @ residuals(b), [1, 1], errordef=1, constraints={"type": "ineq", "fun": sum})
    assert idle.stderr == pytest.approx(free.stderr, rel=0.01)


@pytest.mark.parametrize("sigma", [None, 0.2 + T / 10, 0.06 * np.exp(-abs(T - T[:, None]))])
@pytest.mark.parametrize("is_absolute", [False, True])
def test_curve_fit_is_scipys(sigma, is_absolute):
    popt, pcov = fit = curve_fit(decay, T, Y, None, sigma, is_absolute)
    theirs = optimize.curve_fit(decay, T, Y, None, sigma, is_absolute)
    assert abs(popt - theirs[0]) / fit.result.stderr == pytest.approx(0, abs=2e-3)
    assert pcov == pytest.approx(theirs[1], rel=1e-3)
    assert list(fit.result.params) == ["size", "rate"]


def test_a_sigma_that_is_no_covariance_is_refused():
    with pytest.raises(InputError, match="positive definite"):
        curve_fit(decay, T, Y, sigma=np.ones((15, 15)) - np.eye(15))


def test_propagation():
    fit = least_squares(lambda p: p["a"] + p["b"] * T + p["c"] - Y, {"a": 0, "b": 0, "c": 1}, bounds={"c": (1, 1)})
    value, error = fit.propagate(lambda p: p["a"] + p["b"] * T + p["c"])
    rows = np.c_[np.ones(15), T]
    assert value == pytest.approx(fit.fun + Y)
    assert error == pytest.approx(np.sqrt(np.diag(rows @ fit.covariance[:2, :2] @ rows.T)), rel=1e-6)


def test_the_summary_is_a_report_and_keeps_names_as_text():
    fit = least_squares(lambda p: residuals([*p.values()]), {"<b>": 1, "rate": 1}, intervals=0.9)
    assert f"13 degrees of freedom, reduced chi-squared {2 * fit.cost / 13:.6g}" in fit.summary()
    assert "90%" in fit.summary()
    assert "bound" not in fit.summary()
    assert "<td>&lt;b&gt;</td>" in fit.summary()._repr_html_()
