"""What a fitter expects beside the estimates, against lmfit and ODRPACK."""

import lmfit
import matplotlib as mpl
import numpy as np
import pytest
import scipy.optimize
from odrpack import odr_fit

from bobyqa import InputError, curve_fit, least_squares, minimize

mpl.use("agg")
X = np.linspace(-4, 6, 80)
START = {"a1": 2.5, "c1": -0.8, "w1": 1.0, "a2": 1.5, "c2": 2.2, "w2": 1.0, "floor": 0.2}


def peaks(x, a1, c1, w1, a2, c2, w2, floor):
    return a1 * np.exp(-(((x - c1) / w1) ** 2)) + a2 * np.exp(-(((x - c2) / w2) ** 2)) + floor


Y = np.random.default_rng(1).normal(peaks(X, 3, -1, 0.8, 2, 2, 1.6, 0.25), 0.05)


def misfit(p):
    return peaks(X, **p) - Y


def parameters():
    given = lmfit.create_params(**START)
    given["floor"].set(value=0.25, vary=False)
    given["w2"].set(expr="2 * w1")
    return given


@pytest.mark.parametrize("door", ["least_squares", "curve_fit", "parameters"])
def test_values_errors_and_statistics_are_lmfits(door):
    theirs = lmfit.Model(peaks).fit(Y, parameters(), x=X)
    settings = {"fixed": {"floor": 0.25}, "tied": {"w2": lambda p: 2 * p["w1"]}}
    ours = {
        "least_squares": lambda: least_squares(misfit, START, **settings),
        "curve_fit": lambda: curve_fit(peaks, X, Y, START, **settings).result,
        "parameters": lambda: least_squares(misfit, parameters()),
    }[door]()
    for name in START.keys() - {"floor"}:
        assert ours.params[name] == pytest.approx(theirs.params[name].value, abs=0.01 * ours.errors[name])
        assert ours.errors[name] == pytest.approx(theirs.params[name].stderr, rel=2e-3)
    for name in ("chisqr", "redchi", "aic", "bic", *["rsquared"] * (door == "curve_fit")):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-6)
    assert ours.correlation[0, 2] == pytest.approx(theirs.params["a1"].correl["w1"], abs=2e-3)
    assert ours.to_frame().state.tolist() == ["free"] * 5 + ["tied", "fixed"]
    assert all(word in ours.summary() for word in ("AIC", "BIC", "tied", "fixed"))


def test_an_array_keeps_its_shape():
    target = np.arange(6.0).reshape(2, 3)
    fit = least_squares(
        lambda p: np.r_[(p["table"] - target).ravel(), p["scale"] - 1.9, p["scale"] - 2.1],
        {"table": np.zeros((2, 3)), "scale": 1},
        upper={"table": [9, 9, 4]},
    )
    assert fit.params["table"] == pytest.approx(np.minimum(target, [9, 9, 4]), abs=1e-3)
    assert fit.errors["table"].shape == (2, 3)
    assert fit.params["scale"] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("is_absolute", [False, True])
def test_a_prior_is_not_rescaled(is_absolute):
    data = np.random.default_rng(0).normal(10, 3, 50)
    fit = least_squares(lambda p: p["m"] - data, {"m": 1}, priors={"m": (8, 0.5)}, absolute_sigma=is_absolute)
    weight = data.size / (1 if is_absolute else np.sum((data - fit.x) ** 2) / fit.dof)
    assert fit.stderr[0] == pytest.approx((weight + 4) ** -0.5, rel=0.01)
    assert fit.x[0] == pytest.approx((weight * data.mean() + 4 * 8) / (weight + 4), abs=0.02 * fit.stderr[0])


def test_a_prior_on_a_likelihood():
    result = minimize(lambda p: (p["m"] - 3) ** 2 / 2, {"m": 0}, errordef=0.5, priors={"m": (1, 1)})
    assert [result.x[0], result.stderr[0]] == pytest.approx([2, 0.5**0.5], rel=1e-3)


@pytest.mark.parametrize("size", [12, 2000])
def test_errors_in_x_are_odrpacks(size):
    rng, true = np.random.default_rng(size), np.linspace(0.2, 3, size)
    across, up = rng.uniform(0.02, 0.08, size), rng.uniform(0.03, 0.1, size)
    x, y = rng.normal(true, across), rng.normal(4 * np.exp(-1.3 * true) + 1, up)

    def decay(x, size, rate, floor):
        return size * np.exp(-rate * x) + floor

    theirs = odr_fit(lambda x, b: decay(x, *b), x, y, np.array([3.0, 1, 1]), weight_x=across**-2, weight_y=up**-2)
    ours = curve_fit(decay, x, y, [3, 1, 1], sigma=up, sigma_x=across).result
    assert abs((ours.x - theirs.beta) / theirs.sd_beta).max() < 0.02
    assert ours.stderr == pytest.approx(theirs.sd_beta, rel=0.01)
    assert ours.delta == pytest.approx(theirs.delta, abs=1e-3)


def test_a_loss_may_be_a_function():
    def soft(z):
        return np.array([2 * ((1 + z) ** 0.5 - 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5])

    own, named = (least_squares(misfit, START, loss=loss, f_scale=0.05) for loss in (soft, "soft_l1"))
    assert abs((own.x - named.x) / named.stderr).max() < 0.02
    assert own.cost == pytest.approx(named.cost, rel=1e-5)
    assert own.stderr == pytest.approx(named.stderr, rel=0.1)


def test_a_budget_needs_no_guess():
    wave = np.sin(2.9 * X)
    popt, _ = curve_fit(lambda x, k: np.sin(k * x), X, wave, bounds=(0.1, 5), budget=200)
    assert popt == pytest.approx([2.9])


def test_the_plot_has_the_data_the_curve_and_the_residuals():
    fit = curve_fit(peaks, X, Y, START)
    above, below = fit.plot().axes
    assert any(np.array_equal(line.get_ydata(), Y) for line in above.lines)
    assert above.collections
    assert any(
        np.allclose(line.get_ydata(), -fit.result.fun) for line in below.lines if len(line.get_ydata()) == Y.size
    )


def decay(p):
    return p[0] * np.exp(-p[1] * X[40:]) - 3 * np.exp(-0.6 * X[40:]) - 0.01 * np.sin(9 * X[40:])


def slopes(p):
    return np.c_[np.exp(-p[1] * X[40:]), -p[0] * X[40:] * np.exp(-p[1] * X[40:])]


def test_a_jacobian_saves_evaluations():
    ours, theirs = least_squares(decay, [2, 1], slopes), scipy.optimize.least_squares(decay, [2, 1], slopes)
    assert ours.nfev <= theirs.nfev
    assert ours.njev > 0
    assert abs((ours.x - theirs.x) / ours.stderr).max() < 0.01
    assert ours.stderr == pytest.approx(least_squares(decay, [2, 1]).stderr, rel=0.01)


@pytest.mark.parametrize("factor", [-1, 0, 0.5, 3])
def test_a_wrong_jacobian_is_named(factor):
    with pytest.warns(UserWarning, match="jac is (wrong.*variable 1|zero)"):
        fit = least_squares(decay, [2, 1], lambda p: slopes(p) * [1, factor])
    assert fit.success
    assert fit.stderr == pytest.approx(least_squares(decay, [2, 1]).stderr, rel=0.01)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"fixed": ["flor"]}, "flor"),
        ({"tied": {"w2": 2}}, "tied"),
        ({"tied": {"w2": lambda p: p["w1"], "w1": lambda p: p["w2"]}}, "w1"),
        ({"priors": {"w1": (1, 0)}}, "prior of 'w1'"),
        ({"fixed": {"w1": 9}, "upper": 5}, "w1"),
    ],
)
def test_slips_are_named(settings, words):
    with pytest.raises(InputError, match=words):
        least_squares(misfit, START, **settings)
