import pickle

import numpy as np
import pytest
from objectives import rosenbrock
from scipy import optimize

import bobyqa


def solve(x0=(-1.2, 1), **arguments):
    return optimize.minimize(rosenbrock, x0, method=bobyqa.scipy_method, **arguments)


def test_is_minimize_and_ignores_derivatives():
    result = solve(jac=optimize.rosen_der, hess=optimize.rosen_hess, tol=1e-4, options={"rhobeg": 0.5})
    assert isinstance(result, optimize.OptimizeResult)
    assert result.x.tolist() == bobyqa.minimize(rosenbrock, [-1.2, 1], rhobeg=0.5, rhoend=1e-4).x.tolist()
    assert pickle.loads(pickle.dumps(result)).fun == result.fun


def test_raw_bounds_and_start():
    result = solve(np.array([3, 4], np.float32), bounds=optimize.Bounds(2, 9))
    assert result.x == pytest.approx([2, 4], abs=1e-6)


def test_maxiter_counts_iterations_and_disp_prints(capsys):
    seen = []
    result = solve(callback=seen.append, options={"maxiter": 7, "disp": True})
    assert (result.nit, len(seen), result.status) == (7, 7, bobyqa.Status.MAXITER_REACHED)
    assert "maxiter" in capsys.readouterr().out


def test_what_scipy_lets_its_users_write():
    with pytest.warns(UserWarning, match="options has 'xtol'"):
        assert solve(options={"xtol": 1}).success
    assert solve(tol=0, options={"maxiter": np.inf}).x == pytest.approx(1, abs=1e-5)
    assert solve(options={"maxiter": 0}).status is bobyqa.Status.MAXITER_REACHED
    assert optimize.minimize(sum, [1, 2], method=bobyqa.scipy_method, bounds=[(0, 5)]).x.tolist() == [0, 0]
    small = optimize.minimize(lambda x: np.cosh(1e6 * x[0] - 3), [1e-6], method=bobyqa.scipy_method, tol=1e-3)
    assert small.x == pytest.approx(3e-6, rel=1e-2)


def test_serves_basinhopping():
    found = optimize.basinhopping(rosenbrock, [-1.2, 1], 2, minimizer_kwargs={"method": bobyqa.scipy_method})
    assert found.x == pytest.approx([1, 1], abs=1e-5)


def test_tol_suits_a_narrow_box():
    result = optimize.minimize(
        lambda x: optimize.rosen(1e6 * x), [0, 0], bounds=[(-2e-6, 2e-6)] * 2, method=bobyqa.scipy_method, tol=1e-3
    )
    assert 1e6 * result.x == pytest.approx([1, 1], abs=0.02)


def test_arguments_as_scipy_takes_them():
    assert bobyqa.least_squares(lambda x, a, b: x - a * b, [0], args=[2, 3]).x == pytest.approx([6])
    assert bobyqa.least_squares(lambda x, both: x - sum(both), [0], args=[2, 3]).x == pytest.approx([5])
    limit = {"type": "ineq", "fun": lambda x, a, b: x[0] - a * b, "args": np.array([2, 3]), "name": "least"}
    assert bobyqa.minimize(lambda x: x[0] ** 2, [9], constraints=limit).x == pytest.approx([6])


def test_the_limit_on_constraints_holds_for_those_of_unknown_number():
    with pytest.raises(ValueError, match="the limit is 10000"):
        bobyqa.minimize(lambda x: x[0] ** 2, [9], constraints={"type": "ineq", "fun": lambda x: x + np.arange(10_001)})
