"""`multistart` within a budget."""

import time
from itertools import product

import landscapes
import numpy as np
import pytest
from objectives import Inline, Recorder
from scipy.optimize import LinearConstraint, NonlinearConstraint

from bobyqa import Status, minimize, multistart, read_journal

BOX, LEAST = [(-2, 5), (-4, 3)], [3.3, -2.1]


def egg_box(x):
    d = np.subtract(x, LEAST)
    return d @ d / 10 + np.sum(np.sin(2 * d) ** 2)


@pytest.mark.parametrize("workers", [None, Inline(3), Inline(16)])
@pytest.mark.parametrize("budget", [1, 2, 7, 33, 60, 101, 300])
def test_the_promises_hold_for_any_budget(budget, workers):
    objective = Recorder(egg_box)
    result = multistart(objective, BOX, budget=budget, workers=workers, history=True)
    assert result.nfev == len(objective.xs) == len(result.history.fun) == budget
    assert result.fun == min(map(egg_box, objective.xs)) == egg_box(result.x)
    assert objective.xs[0].tolist() == [1.5, -0.5]
    assert np.all((np.min(objective.xs, axis=0) >= [-2, -4]) & (np.max(objective.xs, axis=0) <= [5, 3]))
    assert result.success or (result.status is Status.MAXFEV_REACHED and "budget" in result.message)


@pytest.mark.parametrize(
    "settings", [{}, {"workers": Inline(4)}, {"workers": Inline(4), "asynchronous": True}, {"rhoend": 1e-5}]
)
def test_it_finds_what_one_run_misses(settings):
    assert minimize(egg_box, [1.5, -0.5], bounds=BOX, rhobeg=0.3).fun > 0.1
    result = multistart(egg_box, BOX, budget=400, **settings)
    assert result.success
    assert result.minima[0].x == pytest.approx(LEAST, abs=1e-4)
    assert any("Given up" in run.message for run in result.runs)


def test_it_beats_whole_runs_of_the_same_cost():
    ours = theirs = 0
    for kind, seed in product(["wells", "dimpled bowl", "separate choices"], range(12)):
        fun = landscapes.KINDS[kind](np.random.default_rng(seed), 4).fun
        whole = multistart(fun, [(0, 1)] * 4, starts=8)
        theirs += whole.fun < 1e-6
        ours += multistart(fun, [(0, 1)] * 4, budget=whole.nfev, ftarget=1e-6).fun <= 1e-6
    assert ours > 1.3 * theirs


@pytest.mark.parametrize("n", [1, 50])
def test_few_and_many_variables_far_from_zero(n):
    def fun(x):
        return np.sum((x - 1e6 - 0.7) ** 2)

    result = multistart(fun, lower=[1e6] * n, upper=1e6 + 1, budget=40 * n)
    assert (result.success, result.nfev) == (True, 40 * n)
    assert result.fun < 1e-12


def test_x0_names_and_fixed_variables():
    seen = []
    result = multistart(
        lambda p: seen.append(p) or egg_box([p["a"], p["b"]]),
        {"a": BOX[0], "c": (1, 1), "b": BOX[1]},
        x0={"b": 0, "a": 1, "c": 1},
        budget=400,
    )
    assert seen[0] == {"b": 0, "a": 1, "c": 1}
    assert result.params == pytest.approx({"a": 3.3, "b": -2.1, "c": 1})
    assert multistart(egg_box, [(1, 1), (2, 2)], budget=9).nfev == 1


def test_starts_limit_the_runs():
    given = multistart(egg_box, starts=[[0, 0], [3, -2]], budget=1000)
    assert (given.success, len(given.runs), given.nfev < 200) == (True, 2, True)
    assert len(multistart(egg_box, BOX, starts=3, budget=1000).runs) == 3


def test_known_points_are_free():
    objective = Recorder(egg_box)
    result = multistart(objective, BOX, known=([[3.2, -2]], [egg_box([3.2, -2])]), budget=50)
    assert (result.success, result.nfev) == (True, 50)
    assert result.x == pytest.approx(LEAST)
    assert [3.2, -2] not in np.array(objective.xs).tolist()


def test_a_target_and_the_clock_end_the_whole_search():
    objective = Recorder(egg_box)
    result = multistart(objective, BOX, budget=5000, ftarget=0.05)
    assert (result.status, result.fun) == (Status.FTARGET_REACHED, egg_box(objective.xs[-1]))
    late = multistart(lambda x: time.sleep(0.002) or egg_box(x), BOX, budget=10**9, maxtime=0.2)
    assert late.status is Status.MAXTIME_REACHED


def test_a_fit_has_its_errors():
    t = np.linspace(0, 10, 60)
    y = 2 * np.sin(4.1 * t) + np.random.default_rng(0).normal(0, 0.1, 60)
    result = multistart(lambda p: p[0] * np.sin(p[1] * t) - y, lower=0, upper=[5, 9], least_squares=True, budget=200)
    assert result.success
    assert np.all(abs(result.x - [2, 4.1]) < 4 * result.stderr)
    assert result.cost == result.minima[0].cost == pytest.approx(result.fun @ result.fun / 2)


def test_constraints():
    ring, wall = NonlinearConstraint(lambda x: x @ x, 9, 9), LinearConstraint([1, 1], -np.inf, 2, keep_feasible=True)
    objective = Recorder(egg_box)
    result = multistart(objective, BOX, constraints=[ring, wall], budget=600)
    circle = 3 * np.exp(1j * np.linspace(-2.3, -0.3, 20001))
    assert (result.success, result.feasible) == (True, True)
    assert result.fun == pytest.approx(min(egg_box([z.real, z.imag]) for z in circle), abs=1e-5)
    assert np.sum(objective.xs, axis=1).max() <= 2 + 1e-14


@pytest.mark.parametrize("workers", [None, Inline(4)])
def test_a_journal_resumes_and_a_larger_budget_goes_on(tmp_path, workers):
    def interrupted(x):
        if len(first.xs) == 150:
            raise KeyboardInterrupt
        return egg_box(x)

    call = {"bounds": BOX, "journal": tmp_path / "all.csv", "workers": workers}
    first, second, third = Recorder(interrupted), Recorder(egg_box), Recorder(egg_box)
    with pytest.raises(KeyboardInterrupt) as caught:
        multistart(first, budget=300, **call)
    assert caught.value.bobyqa_result.runs
    kept = len(read_journal(call["journal"]).fun)
    assert kept >= 146
    call["recheck"] = False
    resumed = multistart(second, budget=300, **call)
    assert len(second.xs) == 300 - kept
    assert repr(resumed) == repr(multistart(egg_box, BOX, budget=300, workers=workers))
    assert repr(multistart(third, budget=300, **call)) == repr(resumed)
    assert multistart(third, budget=100, **call).fun == resumed.fun
    assert not third.xs
    assert multistart(third, budget=400, **call).nfev == 400
    assert len(third.xs) == 100


def test_callbacks_see_the_best_so_far_and_may_stop():
    values = []

    def callback(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 70:
            raise StopIteration

    assert multistart(egg_box, BOX, budget=1000, callback=callback, monitor=lambda *_: None).status is Status.STOPPED
    assert values == sorted(values, reverse=True)


def test_an_exception_fails_one_evaluation_unless_all_raise():
    result = multistart(lambda x: egg_box(x) if x[0] > 1.6 else 1 / 0, BOX, budget=400)
    assert result.x == pytest.approx(LEAST)
    assert "ZeroDivisionError" in result.message
    objective = Recorder(lambda x: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        multistart(objective, BOX, budget=400)
    assert len(objective.xs) <= 10
    assert multistart(lambda x: np.nan, BOX, budget=30).status is Status.NO_FINITE_VALUE
