"""Fits under a loss, and with gaps in their data."""

import pickle

import numba
import numpy as np
import pytest
from objectives import Inline, Recorder
from scipy import optimize

from bobyqa import InputError, Solver, Status, least_squares, minimize_many, multistart

T = np.linspace(0, 5, 40)
RNG = np.random.default_rng(3)
CLEAN = 30 * np.exp(-0.8 * T) + 4
DATA = CLEAN + RNG.normal(0, 0.5, 40) + 12 * (np.arange(40) % 9 == 4)
COUNTS = RNG.poisson(CLEAN)
START = [20, 1, 2]
ROBUST = ["soft_l1", "huber", "cauchy", "arctan"]
LOSSES = [*({"loss": loss, "f_scale": 0.7} for loss in ROBUST), {"loss": "l1", "quantile": 0.3}, {"loss": "max"}]
LOSSES.append({"loss": "poisson", "counts": COUNTS})
each_loss = pytest.mark.parametrize("settings", LOSSES, ids=lambda settings: settings["loss"])


def curve(b):
    return b[0] * np.exp(np.minimum(-b[1] * T, 40)) + b[2]


def residuals_for(settings):
    return lambda b: curve(b) - settings.get("counts", DATA)


@pytest.mark.parametrize("loss", ROBUST)
def test_robust_losses_are_scipys(loss):
    ours = least_squares(residuals_for({}), START, loss=loss, f_scale=0.7, rhoend=1e-7)
    theirs = optimize.least_squares(residuals_for({}), ours.x * 1.001, loss=loss, f_scale=0.7, ftol=1e-14, xtol=1e-14)
    assert ours.success
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-10)
    assert ours.fun == pytest.approx(curve(ours.x) - DATA)
    assert (abs(ours.x - [30, 0.8, 4]) < 4 * ours.stderr).all()


@pytest.mark.parametrize("n", [1, 3, 8, 25])
@pytest.mark.parametrize("quantile", [0.5, 0.9, None])
def test_kinked_losses_match_a_linear_programme(n, quantile):
    rng, m = np.random.default_rng(n), 6 * n + 21
    matrix = rng.normal(size=(m, n)) * 10 ** rng.uniform(-2, 2, n)
    y = matrix @ (rng.normal(size=n) / matrix.std(axis=0)) + rng.standard_t(2, m)
    if quantile is None:
        rows = np.block([[matrix, -np.ones((m, 1))], [-matrix, -np.ones((m, 1))]])
        exact = optimize.linprog(np.eye(n + 1)[n], rows, np.r_[y, -y], bounds=(None, None))
    else:
        prices, signs = np.repeat([0, 1 - quantile, quantile], [n, m, m]), [(None, None)] * n + [(0, None)] * 2 * m
        exact = optimize.linprog(prices, A_eq=np.c_[matrix, -np.eye(m), np.eye(m)], b_eq=y, bounds=signs)
    settings = {"loss": "max"} if quantile is None else {"loss": "l1", "quantile": quantile}
    fit = least_squares(lambda b: matrix @ b - y, np.zeros(n), **settings)
    assert fit.success
    assert fit.cost == pytest.approx(exact.fun, rel=1e-8)
    assert np.isnan(fit.stderr).all()
    assert "no curvature" in fit.message


def test_poisson_gives_the_likelihoods_answer():
    counts = np.array([0, 3, 1, 0, 2, 0, 0, 5])
    fit = least_squares(lambda b: b[0] - counts, [9], loss="poisson", counts=counts)
    assert (fit.x[0], fit.stderr[0]) == pytest.approx((11 / 8, 11**0.5 / 8), rel=1e-5)
    assert fit.cost == pytest.approx(sum(k * np.log(k / (11 / 8)) for k in counts if k))


@each_loss
def test_every_door_agrees(settings, tmp_path):
    fun, path = residuals_for(settings), tmp_path / "run.csv"
    plain = least_squares(fun, START, **settings)
    least_squares(fun, START, journal=path, maxfev=9, **settings)
    resumed = least_squares(recorder := Recorder(fun), START, journal=path, **settings)
    solver = Solver(START, least_squares=True, **settings)
    while not solver.done:
        solver.tell(fun(solver.ask()))
        solver = pickle.loads(pickle.dumps(solver))
    many = minimize_many(lambda b, rows: np.array(list(map(fun, b))), [START] * 2, least_squares=True, **settings)
    assert len(recorder.xs) == plain.nfev - 9 + 2
    assert resumed.x.tolist() == solver.result.x.tolist() == many.x[1].tolist() == plain.x.tolist()
    least_squares(fun, START, journal=tmp_path / "squares.csv")
    for other in (
        least_squares(fun, START, workers=Inline(5), **settings),
        least_squares(fun, START, known=tmp_path / "squares.csv", **settings),
        least_squares(fun, START, log=True, **settings),
        multistart(fun, lower=[1, 0.1, 0.1], upper=[50, 3, 9], least_squares=True, budget=400, **settings),
    ):
        assert other.success
        slack = (settings.get("loss") == "poisson") * 2.5e-3**2 / 2
        assert other.cost == pytest.approx(plain.cost, rel=1e-7, abs=slack)


@each_loss
def test_a_constraint_binds_as_a_bound_does(settings):
    fun = residuals_for(settings)
    bounded = least_squares(fun, START, upper=[25, 9, 9], **settings)
    constrained = least_squares(fun, START, constraints={"type": "ineq", "fun": lambda b: 625 - b[0] ** 2}, **settings)
    assert bounded.success
    assert constrained.success
    assert constrained.cost <= bounded.cost * (1 + 1e-5)
    assert constrained.x[0] == pytest.approx(25)


@pytest.mark.parametrize("settings", [{}, {"loss": "huber"}])
def test_gaps_count_for_nothing(settings, tmp_path):
    is_gap = np.arange(40) % 7 == 0
    holed, masked = np.where(is_gap, np.nan, DATA), np.ma.array(DATA, mask=is_gap)
    expected = least_squares(lambda b: (curve(b) - DATA)[~is_gap], START, **settings)
    compiled = numba.njit(lambda b, t, y: b[0] * np.exp(-b[1] * t) + b[2] - y)
    least_squares(lambda b: curve(b) - masked, START, journal=tmp_path / "run.csv", maxfev=8, **settings)
    for fit in (
        least_squares(lambda b: curve(b) - holed, START, nan_policy="omit", **settings),
        least_squares(compiled, START, args=(T, holed), nan_policy="omit", **settings),
        least_squares(lambda b: curve(b) - masked, START, **settings),
        least_squares(lambda b: curve(b) - masked, START, journal=tmp_path / "run.csv", **settings),
    ):
        assert (fit.dof, fit.nfail) == (31, 0)
        assert np.r_[fit.x, fit.stderr] == pytest.approx(np.r_[expected.x, expected.stderr], rel=1e-4)
    failed = least_squares(lambda b: curve(b) - np.where(T[5] == T, np.nan, DATA), START)
    assert failed.status is Status.NO_FINITE_VALUE
    assert "residual 5 " in failed.message
    with pytest.raises(ValueError, match="mask"):
        least_squares(lambda b: np.ma.array(curve(b) - DATA, mask=b[0] / 5 < T), START)


def test_complex_and_scalar_residuals():
    measured = 1 / (2 + 3j * T) + 0.01 * np.cos(40 * T)
    whole = least_squares(lambda b: 1 / (b[0] + 1j * b[1] * T) - measured, [1, 1])
    split = least_squares(lambda b: (1 / (b[0] + 1j * b[1] * T) - measured).view(float), [1, 1])
    assert (whole.dof, whole.stderr.tolist()) == (78, split.stderr.tolist())
    assert least_squares(lambda b: b[0] ** 3 - 8, [1]).x == pytest.approx([2])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"loss": "hubert"}, "one of 'linear'"),
        ({"loss": "poisson"}, "counts"),
        ({"loss": "poisson", "counts": [1, -2]}, r"counts\[1\] is -2"),
        ({"loss": "l1", "quantile": 1}, "between 0 and 1"),
        ({"quantile": 0.2}, "l1"),
        ({"loss": "huber", "f_scale": 0}, "f_scale"),
        ({"intervals": 95}, "such as 0.95"),
        ({"loss": "max", "intervals": 0.9}, "smooth loss"),
        ({"nan_policy": "drop"}, "omit"),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(InputError, match=words):
        least_squares(lambda b: 1 / 0, START, **settings)
