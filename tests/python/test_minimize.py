"""The settings of `minimize`, and its result."""

import pickle
import signal
import time

import numpy as np
import pytest
from objectives import Recorder, bowl, centre, centred_bowl, rosenbrock
from scipy.optimize import Bounds

from bobyqa import Result, Status, e04jcf, minimize

START = [-1.2, 1.0]


@pytest.mark.parametrize("n", [1, 2, 3, 7, 8, 9, 13, 25, 41, 70])
def test_finds_the_minimum_in_any_dimension(n):
    result = minimize(centred_bowl, np.zeros(n))
    assert result.success
    assert result.x == pytest.approx(centre(n), abs=1e-5)


def test_works_beyond_the_size_that_has_a_metric():
    result = minimize(lambda x: float(np.sum((x - centre(210)) ** 2 * np.arange(1, 211))), np.zeros(210), upper=0.6)
    assert result.success
    assert result.x == pytest.approx(np.minimum(centre(210), 0.6), abs=1e-5)


@pytest.mark.parametrize(
    "box",
    [
        {"bounds": [(None, 0.5), (-2, None)]},
        {"bounds": np.array([[-np.inf, 0.5], [-2, np.inf]])},
        {"bounds": Bounds([-np.inf, -2], [0.5, np.inf])},
        {"lower": [None, -2], "upper": (0.5, np.inf)},
        {"upper": 0.5},
    ],
)
def test_ways_of_writing_the_box(box):
    result = minimize(rosenbrock, START, **box)
    assert result.x[0] == 0.5
    assert result.x[1] == pytest.approx(0.25, abs=1e-6)


def test_args():
    assert minimize(lambda x, a, b: (x[0] - a * b) ** 2, [0], (2, 3)).x == pytest.approx([6])
    assert minimize(lambda x, a: bowl(x - a), [0, 0], np.array([1, 2])).x == pytest.approx([1, 2], abs=1e-6)


def test_rhobeg_is_the_first_step_of_each_variable():
    objective = Recorder(centred_bowl)
    minimize(objective, [0, 0], rhobeg=[0.5, 0.01], maxfev=3)
    assert np.array(objective.xs).tolist() == [[0, 0], [0.5, 0], [0, 0.01]]


def test_rhoend_trades_accuracy_for_evaluations():
    rough, fine = (minimize(rosenbrock, START, rhoend=rhoend) for rhoend in (1e-3, 1e-10))
    assert rough.nfev < fine.nfev
    assert rough.x == pytest.approx([1, 1], abs=1e-2)
    assert fine.x == pytest.approx([1, 1], abs=1e-9)


@pytest.mark.parametrize("npt", range(5, 11))
def test_every_npt(npt):
    result = minimize(centred_bowl, [2, 2, 2], npt=npt)
    assert result.success
    assert result.x == pytest.approx(centre(3), abs=1e-5)


def test_ftarget_stops_at_the_first_value_that_low():
    objective = Recorder(rosenbrock)
    result = minimize(objective, START, ftarget=0.5)
    assert (result.status, result.success) == (Status.FTARGET_REACHED, True)
    assert min(objective.fs[:-1]) > 0.5 >= result.fun


@pytest.mark.parametrize("history", [False, True])
def test_maxtime(history):
    result = minimize(lambda x: time.sleep(0.02) or rosenbrock(x), START, maxtime=0.05, history=history)
    assert (result.status, result.success) == (Status.MAXTIME_REACHED, False)
    assert 1 <= result.nfev <= 3


def test_both_forms_of_callback_see_every_iteration_and_change_nothing():
    points, results = [], []
    plain = minimize(rosenbrock, START)
    assert minimize(rosenbrock, START, callback=points.append).nfev == plain.nfev
    minimize(rosenbrock, START, callback=lambda intermediate_result: results.append(intermediate_result))
    assert [result.nit for result in results] == list(range(1, plain.nit + 1))
    assert [rosenbrock(x) for x in points] == [result.fun for result in results]


def test_monitor_sees_rho_fall():
    seen = []
    result = minimize(rosenbrock, START, monitor=lambda nfev, x, f, rho: seen.append(rho))
    assert len(seen) > 3
    assert seen == sorted(set(seen), reverse=True)
    assert seen[-1] == result.rho


def test_catch_counts_named_exceptions_as_failures():
    def fun(x):
        if x @ x >= 2.56:
            raise FloatingPointError
        return rosenbrock(x)

    result = minimize(fun, START, catch=ArithmeticError)
    assert result.nfail > 0
    assert result.x == pytest.approx([1, 1], abs=1e-5)
    with pytest.raises(FloatingPointError):
        minimize(fun, START, catch=(KeyError,))


DOORS = [
    lambda fun: minimize(fun, START),
    lambda fun: minimize(fun, START, history=True),
    lambda fun: e04jcf(fun, 5, START, [-5, -5], [5, 5], 0.1, 1e-8, 999),
]


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_carries_the_result_and_the_next_solve_works(door, kind):
    def fun(x):
        if len(objective.xs) == 12:
            signal.raise_signal(signal.SIGINT) if kind is KeyboardInterrupt else 1 / 0
        return rosenbrock(x)

    objective = Recorder(fun)
    with pytest.raises(kind) as caught:
        door(objective)
    assert caught.value.bobyqa_result.fun == min(objective.fs[:11])
    assert not caught.value.bobyqa_result.success
    assert door(rosenbrock).success


@pytest.mark.parametrize("name", ["callback", "monitor"])
def test_callbacks_can_stop_or_raise(name):
    assert minimize(rosenbrock, START, **{name: lambda *_: next(iter(()))}).status is Status.STOPPED
    with pytest.raises(ZeroDivisionError) as caught:
        minimize(rosenbrock, START, **{name: lambda *_: 1 / 0})
    assert caught.value.bobyqa_result.fun < rosenbrock(np.array(START))


def test_jac_and_hess_are_in_the_units_of_x():
    unit, hessian = np.array([1e-3, 1, 1e3]), np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]])
    result = minimize(lambda x: (x / unit) @ hessian @ (x / unit) / 2, 3 * unit, lower=[1e-3, None, None])
    assert result.jac * unit == pytest.approx(hessian @ (result.x / unit), abs=1e-4)
    assert result.hess * np.outer(unit, unit) == pytest.approx(hessian, abs=0.1)


def test_result_reads_pickles_and_prints():
    result = minimize(rosenbrock, START, history=True)
    assert result.fun == result["fun"]
    copy = pickle.loads(pickle.dumps(result))
    assert type(copy) is Result
    assert repr(copy) == repr(result)
    assert "status: CONVERGED (0)" in repr(result)
    with pytest.raises(AttributeError, match="history=True"):
        _ = minimize(rosenbrock, START).history


def test_needs_far_fewer_evaluations_than_powells_policy():
    ratios = []
    for n in (2, 4, 6, 10, 20):
        rotation = np.linalg.qr(np.random.default_rng(n).standard_normal((n, n)))[0] * np.logspace(0, 1.5, n)

        def fun(x, rotation=rotation):
            return bowl((x - 1) @ rotation / 10)

        powell, ours = Recorder(fun), Recorder(fun)
        e04jcf(powell, 2 * n + 1, np.zeros(n), [-9] * n, [9] * n, 0.5, 1e-8, 50000)
        assert minimize(ours, np.zeros(n)).success
        needed = [np.flatnonzero(np.array(run.fs) < 1e-6 * run.fs[0])[0] for run in (ours, powell)]
        ratios.append(needed[0] / needed[1])
    assert np.exp(np.mean(np.log(ratios))) < 0.6
