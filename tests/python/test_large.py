"""Fits and constrained runs in so many variables that they take other steps."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from objectives import Inline
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

from bobyqa import Solver, Status, least_squares, minimize


def rates(n, seed=0):
    """Residuals, and their Jacobian."""
    rng = np.random.default_rng([n, seed])
    matrix = rng.normal(size=(4 * n, n)) / n**0.5
    data = rng.normal(np.exp(matrix @ rng.normal(0, 0.7, n)), 0.01)
    return lambda p: np.exp(matrix @ p) - data, lambda p: np.exp(matrix @ p)[:, None] * matrix


def exact_fit(n, seed=0, **settings):
    fun, jac = rates(n, seed)
    return optimize.least_squares(fun, np.zeros(n), jac, xtol=1e-15, ftol=1e-15, gtol=1e-15, **settings)


def errors_of(fit):
    return np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) * 2 * fit.cost / (fit.fun.size - fit.x.size))


@pytest.mark.parametrize("n", [20, 45, 110])
@pytest.mark.parametrize("seed", range(3))
def test_a_fit_needs_few_jacobians(n, seed):
    fit, exact = least_squares(rates(n, seed)[0], np.zeros(n)), exact_fit(n, seed)
    assert fit.success
    assert fit.cost == pytest.approx(exact.cost, rel=1e-8)
    assert fit.stderr == pytest.approx(errors_of(exact), rel=1e-3)
    assert fit.nfev < 7 * n + 40
    assert fit.nit < 60


@pytest.mark.parametrize(
    "settings",
    [{"npt": 61}, {"ftol": 1e-9}, {"workers": Inline(4)}, {"workers": Inline(4), "asynchronous": True}, {"rhobeg": 1}],
    ids=lambda settings: "+".join(settings),
)
def test_a_fit_with_other_settings(settings):
    fit, exact = least_squares(rates(30)[0], np.zeros(30), **settings), exact_fit(30)
    assert fit.success
    assert fit.cost == pytest.approx(exact.cost, rel=1e-8)
    assert fit.stderr == pytest.approx(errors_of(exact), rel=1e-3)


def test_a_fit_is_resumed_and_started_warm(tmp_path):
    fun, path = rates(30)[0], tmp_path / "fit.csv"
    whole = least_squares(fun, np.zeros(30))
    least_squares(fun, np.zeros(30), journal=path, maxfev=70)
    warm, resumed = (least_squares(fun, np.zeros(30), **{name: path}) for name in ("known", "journal"))
    assert (resumed.nfev, resumed.x.tolist()) == (whole.nfev, whole.x.tolist())
    assert warm.cost == pytest.approx(whole.cost, rel=1e-8)
    assert warm.nfev < whole.nfev


def test_rhoend_is_kept_to_the_letter():
    assert least_squares(rates(45)[0], np.zeros(45), rhoend=1e-9).x == pytest.approx(exact_fit(45).x, abs=1e-8)


@pytest.mark.parametrize("spoil", [lambda r: r.round(5), lambda r: r.astype("f4")], ids=["printed", "float32"])
def test_a_rough_fit_needs_no_cross_terms(spoil):
    fun, exact = rates(60)[0], exact_fit(60)
    fit = least_squares(lambda p: spoil(fun(p)), np.zeros(60))
    assert fit.success
    assert np.all(abs(fit.x - exact.x) < 0.1 * errors_of(exact))
    assert fit.stderr == pytest.approx(errors_of(exact), rel=0.02)
    assert fit.nfev < 40 * 60


def test_a_fit_meets_many_bounds():
    fit = least_squares(rates(70)[0], np.zeros(70), lower=-0.4, upper=0.4, rhoend=1e-7)
    exact = exact_fit(70, bounds=(-0.4, 0.4))
    assert fit.cost == pytest.approx(exact.cost, rel=1e-8)
    assert np.array_equal(fit.active_mask, exact.active_mask)
    assert np.count_nonzero(fit.active_mask) > 20
    assert fit.stderr == pytest.approx(errors_of(exact), rel=1e-3)


def test_two_of_many_parameters_are_not_determined():
    fun = rates(40)[0]
    fit = least_squares(lambda p: fun(np.r_[p[0] + p[-1], p[1:-1]]), np.zeros(41))
    assert fit.stderr == pytest.approx(np.r_[np.inf, errors_of(exact_fit(40))[1:], np.inf], rel=0.02)


def test_the_sandwich_of_many_parameters():
    fun, jac = rates(45)
    fit = least_squares(fun, np.zeros(45), loss="soft_l1", f_scale=0.01)
    assert fit.cost == pytest.approx(exact_fit(45, loss="soft_l1", f_scale=0.01).cost, rel=1e-8)
    j, weights = jac(fit.x), (1 + (fit.fun / 0.01) ** 2) ** -0.5
    bread = np.linalg.inv(j.T * weights**3 @ j)
    leverage, pulls = weights**3 * np.sum(j @ bread * j, axis=1), (weights * fit.fun) ** 2
    usual = pulls.sum() / fit.dof / (1 - leverage * (1 - np.mean(weights**3))) ** 2
    share = np.minimum(10 * leverage, 1)
    meat = j.T * ((1 - share) * pulls / (1 - share / 10) + share * usual) @ j
    assert fit.stderr == pytest.approx(np.sqrt(np.diag(bread @ meat @ bread)), rel=1e-3)


def test_the_sandwich_of_more_residuals_than_the_stack_holds():
    data = np.random.default_rng(0).normal(3, 1, 1_200_000)
    fit = least_squares(lambda p: p[0] - data, [3.0], loss="huber", f_scale=100)
    assert fit.stderr == pytest.approx([data.std() / data.size**0.5], rel=1e-3)


@pytest.mark.parametrize("n", [30, 50])
def test_the_largest_of_many_residuals(n):
    """At a minimum the linearised problem has nothing left to gain."""
    fun, jac = rates(n)
    fit = least_squares(fun, np.zeros(n), loss="max")
    rows, r = np.c_[np.r_[jac(fit.x), -jac(fit.x)], -np.ones(8 * n)], fit.fun / fit.cost
    assert fit.success
    assert optimize.linprog(np.eye(n + 1)[n], rows, np.r_[-r, r], bounds=(None, None)).fun == pytest.approx(1, 1e-7)


N = 72
RNG = np.random.default_rng(1)
WEIGHTS, SLOPES, ROWS = RNG.uniform(1, 5, N), RNG.normal(size=N), RNG.normal(size=(30, N))


def bowl(x):
    return WEIGHTS @ (x - 1) ** 2 + np.sum(np.diff(x) ** 2) + np.sum(x**4) / 10


DESIGNS = {
    "an equality": (bowl, LinearConstraint(np.ones(N), 3, 3), None),
    "inequalities": (bowl, LinearConstraint(ROWS, -np.inf, 1), None),
    "a ball and a box": (bowl, NonlinearConstraint(lambda x: x @ x, 0, 9), [(-1, top) for top in abs(SLOPES)]),
    "a plane on a sphere": (lambda x: SLOPES @ x, NonlinearConstraint(lambda x: x @ x, 1, 1), None),
    "a simplex": (lambda x: bowl(x) + 9 * SLOPES @ x, LinearConstraint(np.ones(N), 1, 1), [(0, 1)] * N),
    "curved equalities": (bowl, NonlinearConstraint(lambda x: x[::8] ** 3 + 2 * x[1::8], 1, 1), None),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_agrees_with_slsqp(name):
    fun, limits, bounds = DESIGNS[name]
    start = np.full(N, 1 / N)
    result = minimize(fun, start, bounds=bounds, constraints=limits)
    options = {"ftol": 1e-12, "maxiter": 1000}
    peer = optimize.minimize(fun, start, method="SLSQP", bounds=bounds, constraints=limits, options=options)
    assert result.success
    assert result.fun == pytest.approx(peer.fun, rel=1e-7)


def test_maxtime_cuts_a_step_short():
    """Each step of this fit takes longer than the last, and the time is up during one of the first."""
    fit = least_squares(rates(600)[0], np.zeros(600), loss="l1", rhobeg=0.35, maxtime=0.5)
    assert fit.status is Status.MAXTIME_REACHED
    assert fit.nfev <= 603


@pytest.mark.skipif(sys.platform == "win32", reason="needs kill")
def test_a_step_that_ctrl_c_cut_short_is_found_again():
    fun, presses = rates(110)[0], []

    def points():
        solver, asked = Solver(np.zeros(110), least_squares=True, loss="huber"), []
        while not solver.done:
            asked.append(solver.ask())
            solver.tell(fun(asked[-1]))
        return asked

    def fitted_points():
        asked = []
        least_squares(lambda p: asked.append(p) or fun(p), np.zeros(110), loss="huber")
        return asked

    quiet, handler = points(), signal.signal(signal.SIGINT, lambda *_: presses.append(1))
    try:
        with subprocess.Popen(["sh", "-c", f"while kill -INT {os.getpid()}; do sleep 0.02; done"]) as finger:
            try:
                disturbed = [points(), fitted_points()]
            finally:
                finger.kill()
    finally:
        signal.signal(signal.SIGINT, handler)
    assert presses
    assert np.array_equal(disturbed, [quiet, quiet])
