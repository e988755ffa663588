"""A journal checks its objective before its rows answer for it."""

import pickle

import numpy as np
import pandas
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


SIZES = [0.1, 0.2, 0.3, 0.5, 0.7, 1.1]


def save_with_fewer_digits(path, form):
    table = pandas.read_csv(path)
    table.to_csv(path, index=False, float_format=form)


def general(number):
    """As a spreadsheet's general format has it, in eleven characters."""
    decimals = max(10 - len(str(int(abs(number)))), 0)
    return f"{number:.{decimals}f}" if 1e-4 <= abs(number) < 1e11 else f"{number:.5E}"


@pytest.mark.parametrize("constant", [0, 1e5, -1e9, 1e12])
@pytest.mark.parametrize("settings", [{}, {"choices": [SIZES, SIZES]}, {"choices": [SIZES, None]}])
@pytest.mark.parametrize("form", [None, "%.15g"])
def test_a_constant_hides_no_change(path, constant, settings, form):
    def run(aim):
        return minimize(lambda x: constant + np.sum(np.hypot(1, 3 * (x - aim))), [0.1, 0.1], journal=path, **settings)

    run([0.2, 0.3])
    if form:
        save_with_fewer_digits(path, form)
    assert "has changed" not in run([0.2, 0.3]).message
    result = run([0.5, 0.7])
    assert "has changed" in result.message
    assert result.x == pytest.approx([0.5, 0.7], abs=0.05)


PROBLEMS = {
    "valley": (minimize, lambda x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, [-1.2, 1], {}),
    "far from zero": (minimize, lambda x: 7 + np.cosh(x[0] - 103.3) + np.cosh(x[1] - x[0] + 101), [100, 1], {}),
    "on a bound": (minimize, lambda x: np.exp(3 * x[0]) + (x[1] - x[0]) ** 4, [2, 1], {"lower": 1 / 3}),
    "limit": (minimize, lambda x: (np.exp(x[0]) + x[1], [x @ x]), [0.3, 0.1], {"output_bounds": [(None, 2)]}),
    "fit": (least_squares, lambda p: p[0] * np.exp(-p[1] * T) - Y, [1, 1], {}),
    "exact fit": (least_squares, lambda p: p[0] * np.exp(-p[1] * T) - np.pi * np.exp(-T / 3), [1, 1], {}),
}


@pytest.mark.parametrize("form", ["%.15g", "%.10g", "%.6g", "%.5g", "%.6f", general])
@pytest.mark.parametrize("budget", [8, None])
@pytest.mark.parametrize("name", PROBLEMS)
def test_lost_digits_are_no_change_and_hide_none(path, name, budget, form):
    solve, fun, start, settings = PROBLEMS[name]
    solve(fun, start, journal=path, maxfev=budget, **settings)
    save_with_fewer_digits(path, form)
    saved = path.read_bytes()
    assert "has changed" not in solve(fun, start, journal=path, maxfev=8, **settings).message
    path.write_bytes(saved)
    assert "has changed" in solve(lambda x: fun(x + 0.3), start, journal=path, maxfev=8, **settings).message


@pytest.mark.parametrize("constant", [0, 1e5])
def test_another_machines_arithmetic_is_no_change(path, constant):
    for error in 0, 1e-13:
        result = minimize(lambda x, e: (constant + np.sum(np.expm1(x) ** 2)) * (1 + e), [1, 2], (error,), journal=path)
    assert "has changed" not in result.message


def priced(p, prices, calls):
    calls.append(p)
    return prices[p["metal"]] + prices[p["coat"]] + np.cosh(p["x"] - 1)


LABELS = {"metal": ["tin", "zinc", "lead", "iron", "gold"], "coat": ["none", "wax", "paint"]}
PRICES = {"tin": 1, "zinc": 2, "lead": 3, "iron": 4, "gold": 5, "none": 1, "wax": 2, "paint": 3}


def choose(path, prices):
    calls, start = [], {"metal": "tin", "coat": "none", "x": 2}
    return minimize(priced, start, (prices, calls), choices=LABELS, journal=path), calls


@pytest.mark.parametrize("label", ["zinc", "lead", "iron", "gold", "wax", "paint"])
@pytest.mark.parametrize("was_failing", [False, True])
def test_a_change_to_any_one_label_is_seen(path, label, was_failing):
    before = PRICES | ({label: np.nan} if was_failing else {})
    first, _ = choose(path, before)
    again, calls = choose(path, before)
    assert (again.fun, again.nfev) == (first.fun, first.nfev)
    assert len(calls) <= 2 + 6
    assert label in choose(path, PRICES | {label: 0.1})[0].params.values()
    assert label in choose(path, PRICES | {label: 0.1})[0].params.values()
