"""A fit is right by every route, and the caller is told of an argument that a search cannot use."""

import time

import numpy as np
import pytest
from scipy import optimize, sparse

from bobyqa import InputError, Status, curve_fit, least_squares, minimize

DOSE = np.geomspace(0.05, 40, 30)
TRUTH = np.array([7.0, 2.5, 1.4])


def response(p, dose=DOSE):
    return p[0] / (1 + (p[1] / dose) ** p[2])


def slopes(p, dose=DOSE):
    return np.transpose([response(p + 1e-30j * unit, dose).imag * 1e30 for unit in np.eye(3)])


DATA = np.random.default_rng(3).normal(response(TRUTH), 0.1)


def misfit(p):
    return response(p) - DATA


def squares(z):
    return z, 1 + 0 * z, 0 * z


def by_scipy(fun=misfit, **settings):
    return optimize.least_squares(fun, TRUTH, xtol=1e-13, ftol=1e-13, gtol=1e-13, **settings)


def errors_of(fit):
    return np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal() * 2 * fit.cost / (fit.fun.size - fit.x.size))


@pytest.mark.parametrize("loss", ["huber", "soft_l1"])
def test_a_robust_fit_with_a_jacobian_from_starts_where_every_point_is_an_outlier(loss):
    settings = {"loss": loss, "f_scale": 0.05}
    best = by_scipy(**settings)
    for start in TRUTH * 10 ** np.random.default_rng(0).uniform(-0.5, 0.5, (20, 3)):
        fit = least_squares(misfit, start, slopes, lower=0.01, **settings)
        assert (fit.success, fit.njev > 0) == (True, True)
        assert fit.cost == pytest.approx(best.cost, rel=1e-5)


def test_known_errors_under_a_loss_in_a_large_sparse_fit():
    """The data scatter far less than is stated, so none is discounted, and the errors are those of plain squares."""

    def curves(p):
        return response(p.reshape(-1, 3, 1).swapaxes(0, 1)).ravel()

    data = np.random.default_rng(0).normal(curves(np.tile(TRUTH, 110)), 0.01)
    fit = least_squares(
        lambda p: (curves(p) - data) / 0.2, [6, 2, 1] * 110, loss="huber", f_scale=3, absolute_sigma=True
    )
    expected = 0.2 * np.sqrt(np.linalg.inv(slopes(TRUTH).T @ slopes(TRUTH)).diagonal())
    assert fit.stderr == pytest.approx(np.tile(expected, 110), rel=0.03)


def test_known_errors_with_a_loss_function_under_a_constraint_that_binds():
    limit = optimize.NonlinearConstraint(lambda p: p[0] * p[2], -np.inf, 9)
    settings = {"constraints": limit, "absolute_sigma": True, "loss": squares}
    fit = least_squares(lambda p: misfit(p) / 0.5, [6, 2, 1], **settings)
    along = optimize.least_squares(lambda p: misfit([*p, 9 / p[0]]) / 0.5, TRUTH[:2], xtol=1e-13, ftol=1e-13)
    assert fit.x[:2] == pytest.approx(along.x, rel=1e-4)
    assert fit.stderr[:2] == pytest.approx(np.sqrt(np.linalg.inv(along.jac.T @ along.jac).diagonal()), rel=0.01)


@pytest.mark.parametrize("jac", [None, slopes])
def test_a_loss_that_is_negative(jac):
    def welsch(z):
        return np.exp(-z) * np.array([[-1], [1], [-1]])

    fit, best = least_squares(misfit, [6.5, 2, 1.2], jac, loss=welsch, f_scale=0.8), by_scipy(loss=welsch, f_scale=0.8)
    assert fit.x == pytest.approx(best.x, rel=1e-4)
    assert fit.cost == pytest.approx(best.cost, rel=1e-7)


def test_a_loss_that_falls_is_refused():
    with pytest.raises(InputError, match="least at zero"):
        least_squares(misfit, [6, 2, 1], loss=lambda z: (-z, -1 + 0 * z, 0 * z))


def test_a_prior_on_a_tied_variable_with_a_jacobian():
    settings = {"tied": {2: lambda p: np.sqrt(p[1])}, "priors": {2: (1.3, 0.02)}, "absolute_sigma": True}
    fit = least_squares(lambda p: misfit(p) / 0.1, [6, 2, 1], lambda p: slopes(p) / 0.1, **settings)
    best = optimize.least_squares(lambda p: np.r_[misfit([*p, p[1] ** 0.5]) / 0.1, (p[1] ** 0.5 - 1.3) / 0.02], [6, 2])
    assert fit.njev > 0
    assert fit.x[:2] == pytest.approx(best.x, rel=1e-4)
    assert fit.stderr[:2] == pytest.approx(np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal()), rel=0.01)


def test_errors_in_x_with_a_jacobian():
    """The independent answer has the shifts as further variables."""
    sigma_x = 0.08 * DOSE
    fit = curve_fit(
        lambda x, *p: response(p, x), DOSE, DATA, [6, 2, 1], 0.1, jac=lambda x, *p: slopes(p, x), sigma_x=sigma_x
    ).result
    whole = optimize.least_squares(
        lambda p: np.r_[(response(p, DOSE + sigma_x * p[3:]) - DATA) / 0.1, p[3:]], np.r_[TRUTH, 0 * DOSE]
    )
    assert fit.njev > 0
    assert fit.x == pytest.approx(whole.x[:3], rel=1e-4)
    assert fit.stderr == pytest.approx(errors_of(whole)[:3], rel=0.01)


@pytest.mark.parametrize("size", [1e-200, 1e-50, 1e50, 1e200])
@pytest.mark.parametrize("setting", ["jac", "priors", "budget"])
@pytest.mark.filterwarnings("ignore:jac was not used")
def test_residuals_of_any_size(size, setting):
    settings = {setting: {"jac": lambda p: size * slopes(p), "priors": {0: (5, 1e5)}, "budget": 200}[setting]}
    fit, best = least_squares(lambda p: size * misfit(p), [6, 2, 1], lower=0.5, upper=9, **settings), by_scipy()
    assert fit.x == pytest.approx(best.x, rel=1e-4)
    assert fit.stderr == pytest.approx(errors_of(best), rel=0.01)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"loss": "l1"}, "not smooth"),
        ({"integrality": [1, 0, 0]}, "discrete"),
        ({"constraints": optimize.LinearConstraint([1, 1, 0], 9, 9)}, "constraint"),
        ({"noisy": True}, "noisy"),
    ],
)
def test_the_caller_is_told_when_jac_is_not_used(settings, reason):
    rng, deviation = np.random.default_rng(0), 1e-3 * ("noisy" in settings)
    with pytest.warns(UserWarning, match=f"jac was not used, since .*{reason}"):
        fit = least_squares(lambda p: rng.normal(misfit(p), deviation), [6, 2, 1], slopes, **settings)
    assert (fit.success, fit.njev) == (True, 0)
    assert "jac was not used" in fit.message


def test_the_caller_is_told_when_jac_is_given_up_or_leaves_npt_idle():
    bound = least_squares(misfit, [5, 2, 1], slopes, constraints=optimize.LinearConstraint([1, 1, 0], ub=9))
    assert bound.njev > 0
    assert "jac was given up" in bound.message
    assert "npt had no effect" in least_squares(misfit, [5, 2, 1], slopes, npt=7).message


@pytest.mark.parametrize(
    "settings",
    [
        {"constraints": optimize.NonlinearConstraint(np.prod, -np.inf, 20)},
        {"priors": {0: (6, 0.1)}},
        {"loss": squares},
        {"jac": slopes},
    ],
)
def test_one_deadline_and_one_budget_serve_every_stage(settings):
    """Each evaluation before the slow one is quick, so the deadline passes in whichever stage holds that."""
    whole = least_squares(misfit, [6, 2, 1], intervals=0.9, **settings).nfev
    for count in whole // 2, whole - 2:
        calls = []

        def counted(p, calls=calls, count=count):
            calls.append(p)
            time.sleep(1.0 * (len(calls) == count))
            return misfit(p)

        late = least_squares(counted, [6, 2, 1], intervals=0.9, maxtime=1, **settings)
        assert (late.status, late.nfev) == (Status.MAXTIME_REACHED, len(calls))
        assert len(calls) <= count
        assert least_squares(misfit, [6, 2, 1], intervals=0.9, maxfev=count, **settings).nfev == count


def test_a_deadline_that_has_passed_cuts_a_factorisation_short(monkeypatch):
    n, factorised, cholesky = 6000, [], np.linalg.cholesky
    pattern = sparse.vstack([sparse.eye(n), sparse.eye(n - 1, n) + sparse.eye(n - 1, n, 1)])

    def slow(matrix):
        factorised.append(time.sleep(2))
        return cholesky(matrix)

    monkeypatch.setattr(np.linalg, "cholesky", slow)
    fit = least_squares(lambda p: np.r_[np.sinh(p) - 1, np.diff(p)], np.zeros(n), jac_sparsity=pattern, maxtime=2)
    assert fit.status is Status.MAXTIME_REACHED
    assert len(factorised) <= 1


def test_a_budget_with_known_points_that_lack_the_outputs():
    def cost(p):
        return np.sum(misfit(p) ** 2)

    box = {"lower": 0.5, "upper": 10}
    known = minimize(cost, [6, 2, 1], history=True, **box).history
    found = minimize(
        lambda p: (cost(p), [p[0] * p[2]]), [6, 2, 1], budget=300, known=known, output_bounds=[(0, 9)], **box
    )
    along = optimize.least_squares(lambda p: misfit([*p, 9 / p[0]]), TRUTH[:2])
    assert found.nfev <= 300
    assert found.x[:2] == pytest.approx(along.x, rel=1e-3)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_complex_residuals_with_a_complex_jacobian(form):
    frequency, rng = np.geomspace(0.1, 30, 20), np.random.default_rng(0)
    measured = 5 / (1 + 0.4j * frequency) + rng.normal(0, 0.03, (20, 2)) @ [1, 1j]

    def gaps(p):
        return p[0] / (1 + 1j * p[1] * frequency) - measured

    def derivatives(p):
        return form(
            np.c_[1 + 1j * p[1] * frequency, -1j * p[0] * frequency] / (1 + 1j * p[1] * frequency[:, None]) ** 2
        )

    fit = least_squares(gaps, [3, 1], derivatives)
    best = optimize.least_squares(lambda p: gaps(p).view(float), [5, 0.4], xtol=1e-13, ftol=1e-13)
    assert fit.nfev < 2 * fit.njev
    assert fit.x == pytest.approx(best.x, rel=1e-4)
    assert fit.stderr == pytest.approx(errors_of(best), rel=0.01)
