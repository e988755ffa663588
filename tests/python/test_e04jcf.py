"""The contract of E04JCF, clause by clause."""

import itertools

import nlopt
import numpy as np
import pytest
from objectives import QUARTIC_LOWER, QUARTIC_START, QUARTIC_UPPER, Recorder, centred_bowl, quartic, rosenbrock

from bobyqa import InputError, Status, e04jcf

EXAMPLE = {
    "objfun": quartic, "npt": 9, "x": QUARTIC_START, "bl": QUARTIC_LOWER, "bu": QUARTIC_UPPER,
    "rhobeg": 0.1, "rhoend": 1e-6, "maxcal": 500,
}  # fmt: skip


def example(**changes):
    return e04jcf(**EXAMPLE | changes)


@pytest.mark.parametrize("npt", range(6, 16))
def test_example_for_every_npt(npt):
    objective = Recorder(quartic)
    result = example(objfun=objective, npt=npt)
    assert result.status is Status.CONVERGED
    assert result.fun == pytest.approx(2.4337875, abs=5e-8)
    assert result.x == pytest.approx([1, -0.0852326, 0.4093036, 1], abs=1e-5)
    assert result.x[0] == result.x[3] == 1
    objective.check(result, QUARTIC_LOWER, QUARTIC_UPPER, 120 if npt == 9 else 500)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"maxcal": 0}, "maxcal = 0"),
        ({"maxcal": None}, "maxcal is None"),
        ({"rhobeg": 0}, "rhobeg = 0"),
        ({"rhobeg": np.nan}, "rhobeg is nan"),
        ({"rhobeg": None}, "rhobeg is None"),
        ({"rhobeg": 1.5}, r"rhobeg = 1.5, bl\[0\] = 1.0 and bu\[0\] = 3.0"),
        ({"rhoend": 0.2}, "rhobeg = 0.1 and rhoend = 0.2"),
        ({"rhoend": 1e-17}, "rhoend = 1e-17"),
        ({"npt": 5}, "npt = 5 with n_r = 4"),
        ({"npt": 16}, "npt = 16 with n_r = 4"),
        ({"npt": 9.5}, "npt is 9.5"),
        ({"npt": None}, "npt is None"),
        ({"npt": 11, "bl": [3, -2, -9, 1]}, "npt = 11 with n_r = 3"),
        ({"bl": [3, 0, -9, 3]}, "n_r = 1"),
        ({"x": [1.0], "bl": [0], "bu": [2], "npt": 3}, "n_r = 1"),
        ({"bl": [1, 1, -9, 1]}, r"bl\[1\] = 1.0 and bu\[1\] = 0.0"),
        ({"bu": [3, 0, 9]}, "bu has length 3"),
        ({"bl": -9}, "bl has length 1"),
        ({"x": [3, np.nan, 0, 1]}, r"x\[1\] is nan"),
        ({"monfun": 3}, "monfun is 3"),
    ],
)
def test_each_constraint_is_refused_with_its_values(changes, message):
    objective = Recorder(quartic)
    with pytest.raises(InputError, match=message):
        example(objfun=objective, **changes)
    assert not objective.xs


def test_limits_of_the_constraints_are_legal():
    assert example(rhobeg=1.0).success
    assert example(rhoend=0.1).success
    assert example(rhoend=2.0**-53).fun == pytest.approx(2.4337875, abs=5e-8)


@pytest.mark.parametrize("maxcal", [1, 2, 8, 9, 10, 30])
def test_maxcal(maxcal):
    objective = Recorder(quartic)
    result = example(objfun=objective, maxcal=maxcal)
    assert (result.status, result.nfev, result.success) == (2, maxcal, False)
    objective.check(result)


def test_start_is_clipped_and_left_unchanged():
    start, objective = np.array([7.0, -5.0, 0.0, 1.03]), Recorder(quartic)
    example(objfun=objective, x=start)
    assert objective.xs[0].tolist() == [3, -2, 0, 1.1]  # the last is moved to rhobeg from its bound
    assert start.tolist() == [7, -5, 0, 1.03]


def test_fixed_variables_keep_their_values():
    objective = Recorder(quartic)
    result = example(objfun=objective, npt=5, bl=[1, -2, -9, 1], bu=[1, 0, 9, 1])
    assert result.fun == pytest.approx(2.4337875, abs=5e-8)
    objective.check(result, [1, -2, -9, 1], [1, 0, 9, 1])


def test_monitor_sees_each_new_rho_with_the_best_point_and_the_data():
    objective, seen = Recorder(quartic), []

    def monitor(nf, x, f, rho, data):
        assert (nf, f, quartic(x), data) == (len(objective.fs), min(objective.fs), f, "data")
        seen.append(rho)

    result = example(objfun=lambda x, data: objective(x), monfun=monitor, data="data")
    assert seen == pytest.approx([1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
    assert (result.fun, result.nfev, result.rho) == (example().fun, example().nfev, 1e-6)


def stop(*_):
    raise StopIteration


def test_either_callback_can_stop_the_run():
    assert example(monfun=stop).status == 5
    objective = Recorder(lambda x: quartic(x) if len(objective.xs) < 20 else stop())
    result = example(objfun=objective)
    assert (result.status, result.nfev, result.fun) == (5, 20, min(objective.fs[:19]))


@pytest.mark.parametrize("failure", [np.nan, np.inf, 1e300])
def test_failed_values_end_cleanly_at_the_best_finite_point(failure):
    objective = Recorder(lambda x: rosenbrock(x) if x @ x < 2.56 else failure)
    result = e04jcf(objective, 5, [-1.2, 1], [-5, -5], [5, 5], 0.5, 1e-7, 2000)
    objective.check(result, -5, 5)
    assert result.nfail > 0
    assert result.fun < 1e-8


def test_nothing_finite_is_no_success():
    result = example(objfun=lambda x: np.nan)
    assert result.status == 3
    assert "no finite value" in result.message


def test_jac_and_hess_of_a_quadratic():
    hessian = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]])
    result = e04jcf(lambda x: x @ hessian @ x / 2, 10, [3, 3, 3], [1, -9, -9], [9, 9, 9], 0.5, 1e-3, 99)
    assert result.jac == pytest.approx(hessian @ result.x, abs=1e-6)
    assert result.hess == pytest.approx(hessian, abs=1e-4)


def test_rounding_exits_are_reached_and_keep_the_best_point():
    """Which input takes which exit depends on rounding, so a family is searched."""
    functions = [lambda x: x[0], lambda x: x[0] + x[1], lambda x: (x[0] - 1) ** 2 + x[1]]
    exits = set()
    for fun, edge, rhobeg, npt in itertools.product(functions, [10, 1e3, 1e10], [1, 0.1, 1e-3, 1e-4], [4, 5, 6]):
        objective = Recorder(fun)
        result = e04jcf(objective, npt, [3, -1], [-edge] * 2, [edge] * 2, rhobeg, 1e-6, 2000)
        objective.check(result, -edge, edge, 2000)
        exits.add(result.status)
    assert exits >= {0, 3, 4}


def smooth_problems():
    for n in (2, 3, 5, 8, 12):
        start = np.random.default_rng(n).uniform(-1, 1, n)
        yield rosenbrock, start, np.full(n, -5.0), np.full(n, 5.0)
        yield centred_bowl, 2 * start, np.full(n, -5.0), np.full(n, 5.0)
        yield centred_bowl, start / 10, np.full(n, -0.5), np.full(n, 0.6)
        yield lambda x: float(np.sum(np.cosh(np.cumsum(x) - 1))), start, np.full(n, -5.0), np.full(n, 5.0)


def test_follows_nlopt_at_first_and_needs_no_more_evaluations():
    ratios = []
    for fun, start, lower, upper in smooth_problems():
        n, ours, theirs = len(start), Recorder(fun), Recorder(fun)
        e04jcf(ours, 2 * n + 1, start, lower, upper, 0.25, 1e-7, 20000)
        peer = nlopt.opt(nlopt.LN_BOBYQA, n)
        peer.set_min_objective(lambda x, _, theirs=theirs: theirs(x))
        peer.set_lower_bounds(lower)
        peer.set_upper_bounds(upper)
        peer.set_initial_step(0.25)
        peer.set_xtol_abs(1e-7)
        peer.optimize(start)
        early = 2 * n + 6
        assert np.array(ours.xs[:early]) == pytest.approx(np.array(theirs.xs[:early]), abs=1e-8)
        ratios.append(len(ours.xs) / len(theirs.xs))
    assert np.exp(np.mean(np.log(ratios))) <= 1.1
