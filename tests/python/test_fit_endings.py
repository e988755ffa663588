"""A fit that has no minimum says so early, and one that is not determined has no error of zero."""

import numpy as np
import pytest
from scipy import optimize

from bobyqa import Status, curve_fit, least_squares, minimize

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of the models, at far points

T = np.linspace(0, 8, 35)

#: A model that levels off, its start, and data that do not.
RUNAWAYS = {
    "saturation": (lambda p: p[0] * np.tanh(T / p[1]) + p[2], [5, 4, 1], 1 + 0.6 * T + 0.01 * T**3),
    "hyperbola": (lambda p: p[0] * T / (p[1] + T), [5, 4], 0.6 * T + 0.03 * T**2),
    "logistic": (lambda p: p[0] / (1 + np.exp((p[1] - T) / p[2])), [30, 6, 2], np.exp(0.3 * T + 0.015 * T**2)),
    "Gompertz": (lambda p: p[0] * np.exp(-p[1] * np.exp(-p[2] * T)), [30, 3, 0.3], np.exp(0.3 * T + 0.015 * T**2)),
}


@pytest.mark.parametrize("name", RUNAWAYS)
def test_growth_that_does_not_level_off(name):
    curve, start, truth = RUNAWAYS[name]
    for seed in range(5):
        y = np.random.default_rng(seed).normal(truth, 0.1)
        fit = least_squares(lambda p, y=y: curve(p) - y, start)
        assert fit.status is Status.DIVERGED
        assert "no finite minimum" in fit.message
        assert fit.nfev < 500 * (len(start) + 1)


@pytest.mark.parametrize("unit", [1e-15, 1, 1e5, 1e12])
def test_a_runaway_whose_valley_is_curved_by_a_logarithm(unit):
    t = np.linspace(0.1, 1, 30)
    for seed in range(8):
        y = unit * np.random.default_rng(seed).normal(2 - t - 0.3 * t**2, 0.01)
        fit = least_squares(lambda p, y=y: p[0] * np.exp(-t / p[1]) + p[2] - y, [1, 1, 1], log=[1])
        assert fit.status is Status.DIVERGED


@pytest.mark.parametrize("n", [2, 5, 10])
def test_a_separated_logistic_regression(n):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        features = np.c_[np.ones(60), rng.normal(size=(60, n - 1))]
        signed = np.sign(features @ np.r_[0.3, rng.uniform(0.5, 1, n - 1)])[:, None] * features
        result = minimize(lambda b, signed=signed: np.logaddexp(0, -signed @ b).sum(), np.zeros(n), errordef=0.5)
        assert result.status is Status.DIVERGED
        assert result.nfev < 300 * (n + 1)


@pytest.mark.parametrize("factor", [1e4, 1e8, 1e13])
def test_a_minimum_that_lies_decades_along_a_valley_is_reached(factor):
    kelvin = np.linspace(300, 360, 25)
    for seed in range(5):
        energy = 330 * np.log(factor)
        y = np.random.default_rng(seed).normal(factor * np.exp(-energy / kelvin), 0.01)
        best = optimize.least_squares(lambda q, y=y: np.exp(q[0] - q[1] / kelvin) - y, [np.log(factor), energy])
        fit = least_squares(lambda p, y=y: p[0] * np.exp(-p[1] / kelvin) - y, [1, 100])
        assert fit.success
        assert fit.cost == pytest.approx(best.cost, rel=1e-4)


def test_a_term_that_the_data_do_not_need_leaves_the_others_their_errors():
    def inhibited(s, top, half, inhibition):
        return top * s / (half + s + s**2 / inhibition)

    y = 3 * T / (2 + T) * (1 + 0.0005 * T**2) + np.random.default_rng(0).normal(0, 0.01, T.size)
    with pytest.warns(optimize.OptimizeWarning):
        fit = curve_fit(inhibited, T, y, [3, 2, 10])
    best, covariance = optimize.curve_fit(lambda s, top, half: top * s / (half + s), T, y)
    assert fit.popt[:2] == pytest.approx(best, rel=1e-3)
    assert fit.stderr[:2] == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.05)
    assert np.isinf(fit.pcov[2]).all()


def test_two_equal_widths_have_no_error_of_zero():
    def two(p):
        return p[0] / (1 + (T / p[1]) ** 2) + p[2] / (1 + (T / p[3]) ** 2)

    equal = 0
    for seed in range(40):
        y = np.random.default_rng(seed).normal(two([2, 1.7, 0, 1]), 0.03)
        fit = least_squares(lambda p, y=y: two(p) - y, [1, 1, 1, 1])
        assert not np.any(fit.stderr == 0)
        equal += np.isclose(abs(fit.x[1]), abs(fit.x[3]))
    assert equal > 5


@pytest.mark.parametrize("is_fit", [False, True])
@pytest.mark.parametrize("digits", [3, 5, 8])
@pytest.mark.parametrize("n", [1, 2, 3])
def test_rounded_values_that_still_fall_into_a_failing_region(is_fit, digits, n):
    for edge in np.linspace(1.25, 1.6, 6):

        def residuals(x, edge=edge):
            return np.r_[np.expm1(x - [2, 1.4, 1.7][:n]), 0.3, 0.2] + (np.nan if x[0] > edge else 0)

        if is_fit:
            result = least_squares(lambda x: residuals(x).round(digits), np.ones(n))
        else:
            result = minimize(lambda x: np.sum(residuals(x) ** 2).round(digits), np.ones(n))
        assert result.status in (Status.BLOCKED, Status.STALLED)


@pytest.mark.parametrize("digits", [5, 8])
def test_a_rounded_minimum_beside_a_failing_region_is_a_success(digits):
    for edge in np.linspace(2.02, 2.3, 8):
        result = minimize(lambda x, e=edge: np.nan if x[0] > e else np.sum(np.cosh(x - 2)).round(digits), [1.0, 1.0])
        assert result.success
        assert result.x == pytest.approx([2, 2], abs=0.02)


@pytest.mark.parametrize("error", [0, 0.001, 0.01])
def test_a_jacobian_that_is_nearly_right_does_not_spoil_the_errors(error, recwarn):
    kelvin = np.linspace(320, 335, 30)

    def rate(p):
        return np.exp(p[0] - p[1] / kelvin)

    def jacobian(p):
        return np.c_[rate(p), -rate(p) / kelvin * (1 + error * np.cos(kelvin))]

    for seed in range(10):
        y = np.random.default_rng(seed).normal(rate([6, 2000]), 0.002)
        best, covariance = optimize.curve_fit(lambda _, *p: rate(p), kelvin, y, [6, 2000])
        fit = least_squares(lambda p, y=y: rate(p) - y, [5.9, 2000], jacobian)
        assert fit.stderr == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.05)
        assert np.all(abs(fit.x - best) < fit.stderr / 3)
    assert error or not recwarn
    assert error < 0.01 or "nearly cancel" in str(recwarn.pop().message)


@pytest.mark.parametrize("n", [2, 40])
@pytest.mark.parametrize("jac", [None, lambda p: np.tile(np.diag(2 * p), (2, 1))])
def test_residuals_that_are_exactly_zero_leave_an_error_of_rounding(n, jac):
    fit = least_squares(lambda p: np.tile(p**2 - 4, 2), np.full(n, 2.0), jac)
    assert fit.cost == 0
    assert np.all((fit.stderr > 0) & (fit.stderr < 1e-14))


@pytest.mark.parametrize("gap", [-3, 0.1])
@pytest.mark.parametrize("digits", [3, 4])
def test_a_rounded_fit_whose_minimum_is_near_the_edge_of_failures(gap, digits):
    def curve(_, size, half):
        return size / (1 + (T / half) ** 2)

    y = np.random.default_rng(0).normal(curve(T, 3, 2), 0.03)
    best, covariance = optimize.curve_fit(curve, T, y)
    errors = np.sqrt(covariance.diagonal())
    for j in range(2):

        def residuals(p, j=j):
            return curve(T, *p).round(digits) - y + (np.nan if p[j] > best[j] + gap * errors[j] else 0)

        fit = least_squares(residuals, 0.7 * best)
        assert fit.success == (gap > 0)
        # With three digits, the rounding of the cost is as large as its rise over 0.4 errors.
        assert gap < 0 or np.all(abs(fit.x - best) < (0.2 if digits > 3 else 0.5) * errors)
        assert gap < 0 or fit.stderr == pytest.approx(errors, rel=0.15)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("j", range(3))
@pytest.mark.parametrize("seed", [0, 113, 159, 311])
def test_a_rounded_valley_that_leads_into_failures_is_blocked(j, side, seed):
    """Along each axis the cost rises from the edge as it does from a minimum."""

    def curve(t, size, rate, floor):
        return size * np.exp(-rate * t) + floor

    y = np.random.default_rng(seed).normal(curve(T, 3, 0.6, 0.5), 0.03)
    best, covariance = optimize.curve_fit(curve, T, y)
    edge, start = best[j] - side * 5 * covariance[j, j] ** 0.5, 1.2 * best
    start[j] = best[j] * (1 - 0.4 * side)
    fit = least_squares(lambda p: curve(T, *p).round(2) - y + (np.nan if side * (p[j] - edge) > 0 else 0), start)
    assert fit.status is Status.BLOCKED


@pytest.mark.parametrize("settings", [{"log": True}, {"loss": "l1"}, {"jac": True}], ids=str)
def test_a_runaway_by_other_routes(settings):
    t = np.linspace(0.05, 1, 30)
    if "jac" in settings:
        settings = {"jac": lambda p: np.c_[t / (p[1] + t), -p[0] * t / (p[1] + t) ** 2]}
    for seed in range(10):
        y = 1e-9 * np.random.default_rng(seed).normal(t / (1 - 0.3 * t), 0.01)
        fit = least_squares(lambda p, y=y: p[0] * t / (p[1] + t) - y, [1e-9, 1], lower=0, **settings)
        assert fit.status is Status.DIVERGED


@pytest.mark.parametrize("gap", [0.3, 1, 3])
def test_an_exact_fit_whose_minimum_is_just_beyond_failures_is_blocked(gap):
    def curve(t, size, time, floor):
        return size * np.exp(-t / time) + floor

    for seed in range(10):
        y = np.random.default_rng(seed).normal(curve(T, 4, 1.5, 0.3), 0.05)
        best, covariance = optimize.curve_fit(curve, T, y)
        edge = best[1] - gap * covariance[1, 1] ** 0.5
        fit = least_squares(lambda p, y=y, edge=edge: curve(T, *p) - y + (np.nan if p[1] > edge else 0), [3, 1, 0.2])
        assert fit.status is Status.BLOCKED


def test_a_curved_valley_with_rounded_outputs_is_followed_to_its_minimum():
    volts, truth = np.linspace(0.02, 0.45, 50), np.array([2e-13, 1.6, 5e-9])

    def diode(p):
        return p[0] * np.expm1(volts / (p[1] * 0.02585)) + p[2] * volts

    deviation = 0.003 * diode(truth).max()
    for rng in map(np.random.default_rng, range(30)):
        y = rng.normal(diode(truth), deviation)
        best = optimize.least_squares(lambda u, y=y: (diode(u * truth) - y) / deviation, np.ones(3))
        fit = least_squares(
            lambda p, y=y: np.char.mod("%.3e", diode(p)).astype(float) - y, truth * rng.uniform(0.8, 1.25, 3)
        )
        assert np.sum((diode(fit.x) - y) ** 2) / deviation**2 - 2 * best.cost < 4


def test_the_error_of_a_logarithmic_floor_that_is_small_beside_it():
    def curve(p):
        return p[0] * np.exp(-p[1] * T) + p[2]

    for seed in range(30):
        y = np.random.default_rng(seed).normal(curve([3, 0.5, 0]), 0.05)
        floor = optimize.least_squares(lambda p, y=y: curve(p) - y, [3, 0.5, 0], ftol=1e-14).x[2]
        y += 5e-4 - floor
        errors = np.sqrt(optimize.curve_fit(lambda _, *p: curve(p), T, y, [3, 0.5, 0.1])[1].diagonal())
        fit = least_squares(lambda p, y=y: curve(p) - y, [2, 0.4, 0.01], log=True)
        assert fit.stderr == pytest.approx(errors, rel=0.05)


@pytest.mark.parametrize("log", [[0], [0, 1]])
@pytest.mark.parametrize("power", [1, 2])
def test_a_runaway_whose_logarithmic_amplitude_cancels_an_offset(log, power):
    u = np.linspace(0.05, 1, 30) ** power
    for seed in range(8):
        y = np.random.default_rng(seed).normal(1 - u - 0.1 * u**2, 0.003)
        fit = least_squares(lambda p, y=y: p[0] * np.exp(-u / p[1] ** power) + p[2] - y, [2, 1, -1], log=log)
        assert fit.status is Status.DIVERGED
        assert fit.nfev < 2000


def test_a_minimum_far_along_a_valley_that_a_logarithm_curves():
    t = np.linspace(0.05, 1, 30)
    for seed in range(8):
        y = np.random.default_rng(seed).normal(1 - t + 0.002 * t**2, 1e-4)
        best = optimize.least_squares(lambda q, y=y: q[0] + q[1] * np.expm1(-q[2] * t) / q[2] - y, [1, 1, 0.004])
        fit = least_squares(lambda p, y=y: p[0] * np.exp(-t / p[1]) + p[2] - y, [2, 1, -1], log=[0])
        assert fit.success
        assert fit.cost == pytest.approx(best.cost, rel=1e-4)
        assert fit.nfev < 2000


def test_the_errors_of_rounded_outputs_beside_failures_are_right_or_unknown():
    t, truth = np.linspace(0, 4e-3, 60), np.array([800, 2e-4, 300, 1.5e-3])

    def curve(_, *p):
        return p[0] * np.exp(-t / p[1]) + p[2] * np.exp(-t / p[3])

    misses = []
    for rng in map(np.random.default_rng, range(300)):
        y = rng.normal(curve(t, *truth), 4)
        best, covariance = optimize.curve_fit(curve, t, y, truth)
        errors = np.sqrt(covariance.diagonal())
        start, normal = truth * rng.uniform(0.8, 1.2, 4), rng.normal(size=4) / errors
        normal *= -np.sign(normal @ (start - best)) / np.sqrt(normal @ covariance @ normal)

        def residuals(p, y=y, best=best, normal=normal):
            return np.char.mod("%.3e", curve(t, *p)).astype(float) - y + (np.nan if normal @ (p - best) > 0.3 else 0)

        misses.append(abs(least_squares(residuals, start).stderr / errors - 1).max())
    assert np.isfinite(misses).mean() > 0.7
    assert np.nanmax(misses) < 0.15


def test_a_runaway_with_errors_in_x():
    t = np.linspace(0.05, 1, 30)
    for rng in map(np.random.default_rng, range(4)):
        y = rng.normal(0.3 + t + 0.2 * t**2, 0.003)
        with pytest.raises(RuntimeError, match="no finite minimum"):
            curve_fit(lambda t, a, k, c: c - a * np.expm1(-t / k), t, y, [1, 1, 1], sigma=0.003, sigma_x=0.001)


def test_two_rates_that_merge_are_no_runaway_if_the_data_accept_one():
    t = np.linspace(0, 5, 40)
    for rng in map(np.random.default_rng, range(20)):
        y = rng.normal(3 * np.exp(-0.8 * t), 0.05)
        assert least_squares(lambda p, y=y: p[::2] @ np.exp(-np.outer(p[1::2], t)) - y, [1, 1, 1, 1]).success


def test_smooth_outputs_have_errors_at_the_edge_of_a_logarithms_domain():
    def curve(p):
        return p[0] * np.log(x + 1 + p[1]) + p[2] * np.log(x + 1 + p[3]) + p[4]

    x, truth = np.arange(100), [30, 500, 0.06, -0.995, -184]
    y = curve(truth) + np.random.default_rng(28).normal(0, 0.1, x.size)
    fit = least_squares(lambda p: curve(p) - y, truth)
    jacobian = np.array([curve(fit.x + 1e-30j * axis).imag * 1e30 for axis in np.eye(5)]).T
    errors = np.linalg.norm(np.linalg.pinv(jacobian * fit.x), axis=1) * abs(fit.x) * np.sqrt(fit.redchi)
    assert fit.stderr == pytest.approx(errors, rel=0.15)
