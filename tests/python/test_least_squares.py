"""Fits: their answers, their standard errors, and every setting."""

import ctypes
import pickle

import numba
import numpy as np
import pytest
from objectives import Inline
from scipy import integrate, optimize

from bobyqa import InputError, Solver, Status, least_squares, minimize, multistart, read_journal

T = np.linspace(0, 5, 30)
Y = 3 * np.exp(-0.8 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.05, 30)
START = [2.0, 0.5, 0.2]


def decay(b, t=T, y=Y):
    return b[0] * np.exp(-b[1] * t) + b[2] - y


def jacobian(b, t=T):
    return np.c_[np.exp(-b[1] * t), -b[0] * t * np.exp(-b[1] * t), np.ones_like(t)]


BEST = optimize.least_squares(decay, START, jacobian, xtol=1e-15, ftol=1e-15, gtol=1e-15)
ABSOLUTE = np.linalg.inv(BEST.jac.T @ BEST.jac)
COVARIANCE = ABSOLUTE * 2 * BEST.cost / 27


def test_the_result_is_scipys():
    fit = least_squares(lambda b: decay(b).reshape(5, 6), START, rhoend=1e-7)
    assert (fit.success, fit.roughness) == (True, 0)
    assert fit.nfev < 35
    assert fit.x == pytest.approx(BEST.x, rel=1e-6)
    assert np.array_equal(fit.fun, decay(fit.x))
    assert fit.cost == pytest.approx(fit.fun @ fit.fun / 2, rel=1e-14)
    assert fit.jac == pytest.approx(jacobian(fit.x), abs=1e-5)
    assert fit.covariance == pytest.approx(COVARIANCE, rel=1e-4)
    assert least_squares(decay, START, absolute_sigma=True, rhoend=1e-7).covariance == pytest.approx(ABSOLUTE, rel=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_standard_errors_in_any_units(seed):
    rng = np.random.default_rng(seed)
    unit, size = 10 ** rng.uniform(-12, 12, 3), 10 ** rng.uniform(-20, 20)
    fit = least_squares(lambda z: size * decay(z / unit), START * unit)
    assert fit.stderr / unit == pytest.approx(COVARIANCE.diagonal() ** 0.5, rel=1e-3)
    chi2 = minimize(lambda z: 1e4 + np.sum(decay(z / unit) ** 2) / 0.05**2, START * unit, errordef=1)
    curved = np.zeros((3, 3))
    curved[0, 1] = curved[1, 0] = -BEST.fun @ (T * np.exp(-BEST.x[1] * T))
    curved[1, 1] = BEST.x[0] * BEST.fun @ (T * T * np.exp(-BEST.x[1] * T))
    exact = 0.05**2 * np.linalg.inv(BEST.jac.T @ BEST.jac + curved)
    assert chi2.covariance / np.outer(unit, unit) == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("n", [1, 7, 50])
@pytest.mark.parametrize("count", [3, 300])
@pytest.mark.parametrize("start", [0, 1000])
def test_linear_models(n, count, start):
    rng = np.random.default_rng(n)
    a, y = rng.normal(size=(count * n, n)), rng.normal(size=count * n)
    fit = least_squares(lambda x: a @ x - y, np.full(n, start), absolute_sigma=True)
    assert fit.x == pytest.approx(np.linalg.lstsq(a, y, rcond=None)[0], abs=1e-6)
    assert fit.stderr == pytest.approx(np.linalg.inv(a.T @ a).diagonal() ** 0.5, rel=1e-3)
    assert abs(fit.jac - a).max() < 1e-4
    assert fit.nfev < 8 * n + 30


def both_ways(residuals, x0, **settings):
    yield least_squares(residuals, x0, **settings)
    yield minimize(lambda x: np.sum(residuals(x) ** 2) / 0.05**2, x0, errordef=1, **settings)


@pytest.mark.parametrize("mix", [np.add, np.multiply, lambda a, b: a])
def test_what_the_data_do_not_determine_is_infinite(mix):
    for fit in both_ways(lambda b: decay([mix(b[0], b[3]), b[1], b[2]]), [*START, 1]):
        assert np.isinf(fit.stderr).tolist() == [mix in (np.add, np.multiply), False, False, True]
        assert fit.stderr[1:3] == pytest.approx(COVARIANCE.diagonal()[1:] ** 0.5, rel=0.3)
        assert "x[3]" in fit.message


def test_errors_on_a_bound_and_when_fixed():
    for fit in both_ways(decay, START, lower=[0, 0, 0.2], upper=[9, 0.5, 0.2]):
        assert np.isnan(fit.stderr).tolist() == [False, "cost" not in fit, True]
        assert fit.active_mask.tolist() == [0, 1, 2]
        assert "x[1]" in fit.message
    assert fit.stderr[0] == pytest.approx(0.05 / np.linalg.norm(jacobian(fit.x)[:, 0]), rel=1e-3)


def test_no_errors_without_convergence_or_errordef():
    for fit in both_ways(decay, START, maxfev=9):
        assert np.isnan(fit.stderr).all()
        assert "no standard errors" in fit.message
    assert minimize(lambda x: x @ x, [1]).stderr is None


def test_a_kink_has_no_standard_error():
    assert not np.isfinite(minimize(lambda x: abs(x[0] - 1) + (x[1] - 2) ** 2, [3, 3], errordef=1).stderr[0])


def test_strong_correlation():
    t = np.linspace(100, 101, 20)
    design = np.vander(t, 3)
    y = design @ [1e-3, -0.2, 7] + np.random.default_rng(1).normal(0, 0.05, 20)
    exact = 0.05 * np.linalg.norm(np.linalg.pinv(design), axis=1)
    assert least_squares(lambda b: (design @ b - y) / 0.05, [1, 1, 1], absolute_sigma=True).stderr == pytest.approx(
        exact, rel=0.01
    )
    assert list(both_ways(lambda b: design @ b - y, [1e-3, -0.1, 5]))[1].stderr == pytest.approx(exact, rel=0.01)


def test_fewer_residuals_than_variables():
    fit = least_squares(lambda x: [x @ x - 4, x[0] - x[1]], [1, 0.5, 3, 0])
    assert fit.success
    assert fit.cost < 1e-16
    assert np.isinf(fit.stderr).all()


def test_a_saddle_at_the_start():
    assert least_squares(lambda b: b[0] * (1 - np.exp(-b[1] * T)) - 3 * (1 - np.exp(-T / 2)), [0, 0]).cost < 1e-14


@pytest.mark.parametrize("seed", range(4))
def test_an_ode_at_its_default_tolerance(seed):
    def simulate(p, **tolerances):
        def rates(_, y):
            return [y[0] * (p[0] - p[1] * y[1]), y[1] * (p[2] * y[0] - p[3])]

        return integrate.solve_ivp(rates, (0, 10), [2, 1], t_eval=np.linspace(0, 10, 15), **tolerances).y

    truth = np.array([1, 0.5, 0.3, 0.8])
    data = simulate(truth, rtol=1e-9, atol=1e-11)
    start = truth * np.exp(0.15 * np.random.default_rng(seed).normal(size=4))
    fit = least_squares(lambda p: simulate(p) - data, start, bounds=(0.05, 3))
    assert fit.success
    assert fit.cost <= np.sum((simulate(truth) - data) ** 2) / 2


@pytest.mark.parametrize("failure", [np.nan, [np.inf], np.r_[np.nan, np.zeros(29)], np.full(30, 1e200), KeyError])
def test_failed_evaluations(failure):
    def fun(b):
        if b[1] > 0.5 and b[0] < 2.3:
            return {}[0] if failure is KeyError else failure
        return decay(b)

    for history in (False, True):
        fit = least_squares(fun, [2, 0.51, 0.2], catch=KeyError, history=history, rhoend=1e-7)
        assert fit.nfail > 0
        assert fit.x == pytest.approx(BEST.x, rel=1e-5)


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize(
    ("late", "kind", "words"),
    [(1.0, ValueError, "1 residuals, but 30"), (Y + 1j, ValueError, "60 residuals, but 30"),
     (Y[:5], ValueError, "5 residuals, but 30"),
     ([], TypeError, "array of real"), (["a"], TypeError, "array of real")],
)  # fmt: skip
def test_a_bad_return_loses_nothing(late, kind, words, history):
    with pytest.raises(kind, match=words) as caught:
        least_squares(lambda b: decay(b) if b[2] == 0.2 else late, START, history=history)
    assert (caught.value.bobyqa_result.nfev, caught.value.bobyqa_result.fun.size) == (3, 30)


def test_too_many_residuals_are_refused():
    with pytest.raises(ValueError, match="bin the data"):
        least_squares(lambda x: np.ones(1_000_000), np.ones(300))


def test_the_ways_of_giving_bounds():
    expected = least_squares(decay, START, lower=0, upper=[2.5, 9, 9]).x
    for bounds in ((0, [2.5, 9, 9]), [(0, 2.5), (0, 9), (0, 9)], optimize.Bounds(0, [2.5, 9, 9])):
        assert np.array_equal(least_squares(decay, START, bounds=bounds).x, expected)
    assert least_squares(lambda x: x - 9, [1, 1], bounds=([0, 0], [2, 3])).x.tolist() == [2, 3]
    with pytest.raises(InputError, match=r"lower=\.\.\., upper="):
        least_squares(lambda x: x, [0.5, 3.5], bounds=[(0, 4), (3, 5)])
    with pytest.raises(InputError, match=r"lower=\.\.\., upper="):
        minimize(lambda x: x @ x, [2, 3], bounds=([0, 1], [4, 5]))
    assert least_squares(decay, START, max_nfev=2).status is Status.MAXFEV_REACHED


def test_native_residuals_make_the_same_run():
    @numba.njit
    def rational(b, t, y):
        return b[0] / (1 + b[1] * t) + b[2] - y

    doubles = ctypes.POINTER(ctypes.c_double)

    @ctypes.CFUNCTYPE(None, ctypes.c_int, doubles, ctypes.c_int, doubles, ctypes.c_void_p, ctypes.POINTER(ctypes.c_int))
    def pointer(n, x, m, r, _data, _inform):
        np.ctypeslib.as_array(r, (m,))[:] = rational(np.array(x[:n]), T, Y)

    expected = repr(least_squares(rational.py_func, START, args=(T, Y)))
    for workers in (None, 1):
        assert repr(least_squares(rational, START, args=(T, Y), workers=workers)) == expected
        assert repr(least_squares(pointer, START, m=30, workers=workers)) == expected
    with pytest.raises(InputError, match="m is None"):
        least_squares(pointer, START)
    with pytest.raises(InputError, match="array of residuals"):
        least_squares(numba.njit(lambda x: "text"), START)


def test_a_journal_keeps_the_residuals(tmp_path):
    path, whole, calls = tmp_path / "fit.csv", least_squares(decay, START), []
    least_squares(decay, START, journal=path, maxfev=9)
    for _ in range(2):
        assert repr(least_squares(lambda b: calls.append(b) or decay(b), START, journal=path)) == repr(whole)
    stored = read_journal(path)
    assert len(calls) == whole.nfev - 9 + 2 * 2  # each call checks two rows
    assert np.array_equal(stored.residuals, list(map(decay, stored.x)))
    for known in (path, stored, (stored.x, stored.residuals)):
        again = least_squares(decay, [9, 9, 9], known=known)
        assert again.nfev < 20
        assert again.stderr == pytest.approx(whole.stderr, rel=1e-3)
    for start in ((stored.x, stored.fun), whole):  # of which only the best point is of use
        assert least_squares(decay, [9, 9, 9], known=start).x == pytest.approx(whole.x, rel=1e-5)
    with pytest.raises(InputError, match="residuals"):
        minimize(lambda x: x @ x, START, journal=path)


def test_solver_workers_callbacks_and_multistart():
    whole, seen = least_squares(decay, START), []
    solver = Solver(START, least_squares=True)
    while not solver.done:
        x = solver.ask()
        solver = pickle.loads(pickle.dumps(solver))
        solver.tell(decay(x))
    assert repr(pickle.loads(pickle.dumps(solver)).result) == repr(whole)
    watched = least_squares(decay, START, callback=lambda intermediate_result: seen.append(intermediate_result))
    assert repr(watched) == repr(whole)
    assert np.array_equal(seen[0].fun, decay(seen[0].x))
    assert least_squares(decay, START, ftarget=0.1).status is Status.FTARGET_REACHED
    for fit in (
        least_squares(decay, START, workers=Inline(5), rhoend=1e-7),
        least_squares(decay, START, npt=7, rhoend=1e-7),
        multistart(decay, (0, [5, 5, 5]), starts=5, least_squares=True, rhoend=1e-7),
    ):
        assert fit.covariance == pytest.approx(COVARIANCE, rel=1e-3)
    assert fit.minima[0].cost == pytest.approx(BEST.cost)


def test_noisy_residuals():
    rng = np.random.default_rng(0)
    fit = least_squares(lambda b: decay(b) + rng.normal(0, 0.003, 30), START, noisy=True)
    assert fit.success
    assert (abs(fit.x - BEST.x) < COVARIANCE.diagonal() ** 0.5 / 4).all()
    assert fit.stderr == pytest.approx(COVARIANCE.diagonal() ** 0.5, rel=0.1)
    assert fit.fun == pytest.approx(decay(fit.x), abs=0.003)
