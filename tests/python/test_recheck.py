"""A journal checks its objective before its rows answer for it."""

import pickle

import numpy as np
import pytest
from objectives import Inline

from bobyqa import Solver, Status, curve_fit, least_squares, minimize, multistart, read_journal

T = np.linspace(0, 4, 25)
Y = 3 * np.exp(-0.7 * T) + np.random.default_rng(0).normal(0, 0.02, T.size)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.csv"


def bowl(x, centre, calls):
    calls.append(x.copy())
    return 1 + np.sum((x - centre) ** 2)


@pytest.mark.parametrize(
    "settings", [{}, {"workers": Inline(3)}, {"budget": 120}, {"log": True}, {"integrality": [1, 0]}]
)
def test_other_args_give_the_new_answer_and_the_same_cost_two_calls(path, settings):
    def run(centre):
        calls = []
        return minimize(bowl, [3, 3], (centre, calls), lower=0.1, upper=9, journal=path, **settings), len(calls)

    first, paid = run(1.0)
    again, calls = run(1.0)
    assert (calls, again.fun, again.nfev) == (2, first.fun, first.nfev)
    changed, calls = run(2.0)
    assert changed.x == pytest.approx([2, 2], abs=1e-4)
    assert "has changed" in changed.message
    rows = read_journal(path)
    assert len(rows.fun) >= paid + changed.nfev
    assert rows.best.x.tolist() == changed.x.tolist()
    assert run(2.0)[1] == 2
    assert run(1.0)[0].x == pytest.approx([1, 1], abs=1e-4)


def test_a_change_that_leaves_the_best_value_is_seen(path):
    minimize(lambda x: x @ x, [1, 2], journal=path)
    result = minimize(lambda x: min(x @ x, np.sum((x - [1.5, 2]) ** 2) - 1), [1, 2], journal=path)
    assert result.fun == pytest.approx(-1)


@pytest.mark.parametrize("count", [T.size, T.size - 1, T.size + 3])
def test_other_data_give_the_new_fit(path, count):
    def decay(t, size, rate):
        return size * np.exp(-rate * t)

    curve_fit(decay, T, Y, journal=path)
    rows, t, y = len(read_journal(path).fun), np.resize(T, count), np.resize(Y, count)
    y[3] += 0.01
    assert curve_fit(decay, t, y, journal=path)[0] == pytest.approx(curve_fit(decay, t, y)[0], rel=1e-4)
    assert len(read_journal(path).fun) > rows


def test_a_changed_constraint_is_seen(path):
    def run(weight):
        return minimize(lambda x: (x @ x, [weight * x[0]]), [3, 1], output_bounds=[(1, None)], journal=path)

    run(1)
    assert run(2).x == pytest.approx([0.5, 0], abs=1e-5)


@pytest.mark.parametrize("is_noisy", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_noise_is_no_change(path, seed, is_noisy):
    rng = np.random.default_rng(seed)

    def run(centre):
        return minimize(lambda x: np.sum((x - centre) ** 2) + rng.normal(0, 0.01), [3, 3], journal=path, noisy=is_noisy)

    first = run(1)
    assert run(1).x.tolist() == first.x.tolist()
    assert run(-1).x == pytest.approx([-1, -1], abs=0.3)


def test_noisy_residuals_are_no_change(path):
    rng = np.random.default_rng(0)
    first, again = (
        least_squares(lambda p: p[0] * np.exp(-p[1] * T) - Y + rng.normal(0, 1e-3, T.size), [1, 1], journal=path)
        for _ in range(2)
    )
    assert again.x.tolist() == first.x.tolist()


def test_an_objective_that_is_down_loses_no_row(path):
    first = minimize(bowl, [3, 3], (1, []), journal=path, maxfev=9)
    assert minimize(lambda x: np.nan, [3, 3], journal=path).status is Status.OUTAGE
    calls = []
    result = minimize(bowl, [3, 3], (1, calls), journal=path, maxfev=9)
    assert (result.fun, len(calls)) == (first.fun, 2)


def test_it_can_be_skipped(path):
    first, calls = minimize(bowl, [3, 3], (1, []), journal=path), []
    assert minimize(bowl, [3, 3], (2, calls), journal=path, recheck=False).fun == first.fun
    assert not calls


def test_each_start_checks_its_own_journal(path):
    for centre in 1, 2:
        result = multistart(bowl, [(0, 5)] * 2, starts=3, args=(centre, []), journal=path)
        assert result.x == pytest.approx([centre] * 2, abs=1e-5)


def test_a_solver_never_asks_and_goes_on_from_the_new_rows(path):
    for centre in 1, 2:
        last = minimize(bowl, [3, 3], (centre, []), journal=path)
    solver = Solver([3, 3], journal=path)
    assert solver.done
    assert pickle.loads(pickle.dumps(solver)).result.x.tolist() == last.x.tolist()
