"""A fit finds the scale of a parameter whose start is many decades too small or too large."""

import numpy as np
import pytest
from scipy import optimize

from bobyqa import least_squares

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of the models, at far points

T = np.linspace(0.5, 12, 45)

#: The first parameter of each is its amplitude.
CURVES = {
    "edge": (lambda p: p[0] * (1 + np.tanh((T - p[1]) / p[2])), [1.5, 6, 1.4]),
    "line": (lambda p: p[0] / np.cosh((T - p[1]) / p[2]), [2, 5, 0.9]),
    "ringing": (lambda p: p[0] * np.cos(p[1] * T) * np.exp(-T / p[2]), [3, 0.8, 6]),
}


def by_complex_steps(curve):
    return lambda p: np.transpose([curve(p + 1e-100j * each).imag / 1e-100 for each in np.eye(len(p))])


def solved_by_scipy(residuals, start):
    """The minimum and its errors."""
    fit = optimize.least_squares(residuals, start, xtol=1e-14, ftol=1e-14)
    return fit.x, np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal() * 2 * fit.cost / (fit.fun.size - fit.x.size))


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("has_jacobian", [False, True])
@pytest.mark.parametrize(
    ("first", "unit"),
    [
        (1e-2, 1),
        (1e-6, 1),
        (1e-12, 1),
        (1e-15, 1),
        (1, 1e7),
        (1, 1e12),
        (1, 1e16),
        (1e-6, 1e22),
        (1, 1e-9),
        (1, 1e-21),
        (1, 1e-44),
    ],
)
def test_an_amplitude_that_starts_decades_away(name, has_jacobian, first, unit):
    curve, truth = CURVES[name]
    for seed in range(5):
        rng, units = np.random.default_rng(seed), np.array([unit, 1, 1])
        y = rng.normal(curve(truth), 0.04)
        best, errors = solved_by_scipy(lambda p, y=y: curve(p) - y, truth)
        start = np.r_[first, truth[1:] * rng.uniform(0.9, 1.1, 2)]
        with np.errstate(all="ignore"):
            fit = least_squares(
                lambda p, y=y: curve(p) - unit * y, start, by_complex_steps(curve) if has_jacobian else None
            )
        assert fit.success
        assert np.all(abs(abs(fit.x / units) - best) < errors / 20)
        assert fit.stderr / units == pytest.approx(errors, rel=0.03)
        assert fit.nfev < 250


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("unit", [1e-14, 1e-6, 1e-3, 1e5, 1e11])
@pytest.mark.parametrize("log", [[0], True])
@pytest.mark.parametrize("more", ["nothing", "jac", "priors", "rows"])
def test_a_logarithmic_amplitude_that_starts_decades_away(name, unit, log, more):
    """Many rows are held in another form."""
    (curve, truth), copies = CURVES[name], 9 if more == "rows" else 1
    y, units = np.random.default_rng(0).normal(curve(truth), 0.04), np.array([unit, 1, 1])
    best, errors = solved_by_scipy(lambda p: curve(p) - y, truth)
    settings = {"jac": {"jac": by_complex_steps(curve)}, "priors": {"priors": {1: (truth[1], 100)}}}.get(more, {})
    start = [1, 1.05 * truth[1], 0.9 * truth[2]]
    fit = least_squares(lambda p: np.tile(curve(p) - unit * y, copies), start, log=log, **settings)
    assert fit.success
    assert np.all(abs(fit.x / units - best) < errors / 20)
    assert fit.nfev < 150


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("copies", [1, 9])
def test_a_prior_does_not_hide_an_amplitude_that_is_lost_in_rounding(name, copies):
    curve, truth = CURVES[name]
    y, units = np.random.default_rng(0).normal(curve(truth), 0.04), np.array([1e25, 1, 1])
    best, errors = solved_by_scipy(lambda p: curve(p) - y, truth)
    with np.errstate(all="ignore"):
        fit = least_squares(
            lambda p: np.tile(curve(p) / 1e25 - y, copies) / 0.04,
            [1, 1.05 * truth[1], 0.9 * truth[2]],
            priors={1: (truth[1], 3)},
            absolute_sigma=True,
        )
    assert np.all(abs(fit.x / units - best) < errors / 20)


@pytest.mark.parametrize("first", [0, 1e-6])
@pytest.mark.parametrize("has_pattern", [False, True])
def test_the_amplitudes_of_a_sparse_fit_start_near_zero(first, has_pattern):
    def lines(p):
        return (p[:18, None] / np.cosh((T - p[18:36, None]) / p[36])).ravel()

    rng = np.random.default_rng(0)
    truth = np.r_[rng.uniform(1, 3, 18), rng.uniform(4, 8, 18), 0.9]
    y = rng.normal(lines(truth), 0.04)
    best, errors = solved_by_scipy(lambda p: lines(p) - y, truth)
    start = np.r_[[first] * 18, truth[18:] * rng.uniform(0.92, 1.08, 19)]
    fit = least_squares(
        lambda p: lines(p) - y, start, jac_sparsity=by_complex_steps(lines)(truth) if has_pattern else None
    )
    assert np.all(abs(fit.x - best) < errors / 20)
    assert fit.nfev < 150


@pytest.mark.parametrize("has_jacobian", [False, True])
@pytest.mark.parametrize("decades", [4, 7, 11])
@pytest.mark.parametrize("lower", [None, 0])
def test_the_errors_of_a_parameter_that_ends_decades_below_its_start(has_jacobian, decades, lower):
    def diode(p):
        return p[1] * np.arcsinh(T / p[0]) + p[2] * T

    for seed in range(4):
        y = np.random.default_rng(seed).normal(diode([3e-16, 0.04, 0.1]), 0.001)
        best, errors = solved_by_scipy(lambda q, y=y: diode([np.exp(q[0]), *q[1:]]) - y, [-36, 0.04, 0.1])
        best[0], errors[0] = np.exp(best[0]), np.exp(best[0]) * errors[0]
        start, jac = [3e-16 * 10**decades, 0.03, 0.2], by_complex_steps(diode) if has_jacobian else None
        fit = least_squares(lambda p, y=y: diode(p) - y, start, jac, lower=lower)
        assert np.all(abs(fit.x - best) < errors / 20)
        assert fit.stderr == pytest.approx(errors, rel=0.05, abs=0)


@pytest.mark.parametrize("power", [1, 2])
def test_a_minimum_at_zero_is_not_followed_for_ever(power):
    fit = least_squares(lambda x: [np.sinh(x[0] + 2 * x[1]), (x[0] - x[1]) ** power, x[0] * x[1]], [1.0, 2.0])
    assert fit.success
    assert np.all(abs(fit.x) < 1e-9)
    assert fit.nfev < 200


@pytest.mark.parametrize("x_scale", [1e-4, 1e3, 1e6, [1e9, 1, 1e-3], [1e-15, 1, 1]])
@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("first", [0, 0.5])
def test_x_scale_changes_no_answer(name, x_scale, first):
    curve, truth = CURVES[name]
    y = np.random.default_rng(0).normal(curve(truth), 0.04)
    best, errors = solved_by_scipy(lambda p: curve(p) - y, truth)
    fit = least_squares(lambda p: curve(p) - y, np.multiply(truth, [first, 1.1, 0.9]), x_scale=x_scale)
    assert np.all(abs(fit.x - best) < errors / 20)
    assert fit.stderr == pytest.approx(errors, rel=0.03)


@pytest.mark.parametrize("unit", [1e-26, 1e-28, 1e-29, 1e-30, 1e-31])
def test_one_step_that_takes_many_amplitudes_down_to_their_rounding(unit):
    """The shape's column is then noise, and must not make the data look exact."""
    rng, t = np.random.default_rng(0), np.linspace(0.05, 6, 45)

    def curves(p):
        return (p[1:21, None] * np.exp(-p[0] * t) + p[21:, None]).ravel()

    truth = np.r_[0.8, rng.uniform(1, 3, 20), rng.uniform(0.2, 1, 20)]
    y = rng.normal(curves(truth), 0.03)
    best, errors = solved_by_scipy(lambda p: curves(p) - y, truth)
    fit = least_squares(lambda p: curves(p) - unit * y, np.ones(41))
    assert np.all(abs(fit.x / np.r_[1, [unit] * 40] - best) < errors / 20)


#: Models that are not linear in their amplitude, or that have a second one. Each has its true parameters, and those of
#: them that scale with the data. The second parameter is always a rate that the data determine.
POWERS = {
    "square": (lambda p, s: (p[0] * np.exp(-p[1] * T / 2)) ** 2 / s + p[2], [2, 0.5, 0.5], [0, 2]),
    "divisor": (lambda p, s: s * s * np.exp(-p[1] * T) / p[0] + p[2], [0.3, 0.5, 0.5], [0, 2]),
    "root": (lambda p, s: p[0] * np.exp(-p[1] * T) + np.sqrt(p[0] * s * p[1]) * np.exp(-p[2] * T), [6, 2, 0.2], [0]),
    "shifted": (lambda p, s: p[0] * np.exp(-p[1] * (T - p[2])) + p[3], [2, 1, 1, 0.5], [0, 3]),
    "product": (lambda p, s: p[0] * p[2] * np.exp(-p[1] * T) + p[3], [2, 0.5, 1.5, 0.5], [0, 3]),
    "two floors": (lambda p, s: p[0] * np.exp(-p[1] * T) + p[2] + p[3], [3, 0.5, 0.2, 0.3], [0, 2, 3]),
    "beside a floor of the right size": (lambda p, s: p[0] * np.exp(-p[1] * T) + p[2] * s, [3, 0.5, 0.5], [0]),
}


@pytest.mark.parametrize("name", POWERS)
@pytest.mark.parametrize("unit", [1e-25, 1e-9, 1e8, 1e20])
@pytest.mark.parametrize("settings", [{}, {"log": True}, {"lower": 0}], ids=str)
def test_any_power_of_an_amplitude_that_starts_decades_away(name, unit, settings):
    curve, truth, amplitudes = POWERS[name]
    y = np.random.default_rng(0).normal(curve(truth, 1), 0.02)
    best = optimize.least_squares(lambda p: curve(p, 1) - y, truth, xtol=1e-14, ftol=1e-14)
    start = np.array(truth, float)
    start[amplitudes] = 1
    fit = least_squares(lambda p: curve(p, unit) - unit * y, start, **settings)
    assert fit.success
    assert fit.cost / unit**2 == pytest.approx(best.cost, rel=1e-3)
    assert abs(fit.x[1] - best.x[1]) < 0.05 * fit.stderr[1] < 0.01
    assert np.isinf(fit.stderr).sum() == (2 if len(truth) == 4 else 0)


def test_many_amplitudes_that_start_far_too_large_above_their_bounds():
    rng = np.random.default_rng(0)

    def curves(p):
        return (p[1:21, None] * np.exp(-p[0] * T) + p[21:, None]).ravel()

    truth = np.r_[0.5, rng.uniform(1, 3, 20), rng.uniform(0.2, 1, 20)]
    y = rng.normal(curves(truth), 0.03)
    best, errors = solved_by_scipy(lambda p: curves(p) - y, truth)
    fit, units = least_squares(lambda p: curves(p) - 1e-30 * y, np.ones(41), lower=0), np.r_[1, np.full(40, 1e-30)]
    assert fit.success
    assert np.all(abs(fit.x / units - best) < 0.05 * errors)


@pytest.mark.parametrize("unit", [1e-18, 1e21])
def test_amplitudes_keep_their_scale_when_a_limit_comes_in_the_way(unit):
    def lines(p):
        return p[0] / (1 + (T - p[1]) ** 2) + p[2] / (1 + (T - p[3]) ** 2)

    for rng in map(np.random.default_rng, range(8)):
        y = rng.normal(lines([2, 3, 0.7, 9]), 0.002)
        best = optimize.least_squares(lambda p, y=y: lines([p[0], p[1], 2.68 - p[0], p[2]]) - y, [2, 3, 9])
        limit = optimize.LinearConstraint([1, 0, 1, 0], ub=2.68 * unit)
        fit = least_squares(lambda p, y=y: lines(p) - unit * y, [0, rng.normal(3, 0.3), 0, 8.7], constraints=limit)
        assert fit.success
        assert fit.cost / unit**2 == pytest.approx(best.cost, rel=1e-3)


def test_a_given_jacobian_does_not_stop_short_after_a_logarithm_has_fallen_by_decades():
    wavelengths = np.linspace(3e-7, 2.5e-6, 50)

    def planck(p):
        return p[0] / wavelengths**5 / np.expm1(0.014388 / (wavelengths * p[1]))

    truth = np.array([2e-38, 4800])
    deviation = 0.01 * planck(truth).max()
    for rng in map(np.random.default_rng, range(8)):
        y = rng.normal(planck(truth), deviation)
        settings = {"loss": "soft_l1", "f_scale": 2}
        best = optimize.least_squares(lambda u, y=y: (planck(u * truth) - y) / deviation, [1, 1], **settings)
        jac = by_complex_steps(lambda p: planck(p) / deviation)
        fit = least_squares(lambda p, y=y: (planck(p) - y) / deviation, [1, 5850], jac, log=[0], **settings)
        assert fit.cost == pytest.approx(best.cost, rel=1e-4)


def test_redundant_weak_amplitudes_do_not_let_a_given_jacobian_throw_the_shape_away():
    def curve(p):
        return p[0] * p[1] * np.exp(-p[2] * T) + p[3]

    for rng in map(np.random.default_rng, range(40)):
        y = rng.normal(curve([2, 1.5, 0.5, 0.5]), 0.02)
        best = optimize.least_squares(lambda p, y=y: curve([1, *p]) - y, [3, 0.5, 0.5])
        start = np.r_[10 ** rng.uniform(-5, 0, 2), 0.45, 10 ** rng.uniform(-4, 0)]
        fit = least_squares(lambda p, y=y: curve(p) - y, start, by_complex_steps(curve))
        assert not fit.success or fit.cost == pytest.approx(best.cost, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-40, 1e-30, 1e-22, 1e24])
@pytest.mark.parametrize("starts", [(0, 0), (0, 1), (1, 0)])
@pytest.mark.parametrize("total", [None, 2.6])
def test_an_amplitude_starts_at_zero_in_extreme_units(unit, starts, total):
    def curve(p):
        return p[0] / np.cosh(T - p[1]) + p[2] * np.exp(-T / p[3])

    def judged(p):
        return curve(p if total is None else [p[0], p[1], total - p[0], p[3]])

    limit = optimize.NonlinearConstraint(lambda p: p[0] + p[2] - total * unit, 0, 0) if total else ()
    for rng in map(np.random.default_rng, range(3)):
        y = rng.normal(curve([2, 4, 0.7, 6]), 0.02)
        best = optimize.least_squares(lambda p, y=y: judged(p) - y, [2, 4, 0.7, 6])
        start = [starts[0] * unit, 4.3, starts[1] * unit / 2, 5]
        fit = least_squares(lambda p, y=y: curve(p) - unit * y, start, constraints=limit)
        assert fit.success
        assert fit.cost / unit**2 == pytest.approx(best.cost, rel=1e-3)
        assert total is None or (fit.x[0] + fit.x[2]) / unit == pytest.approx(total, rel=1e-7)
