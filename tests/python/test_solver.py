"""Ask and tell."""

import pickle

import numpy as np
import pytest
from objectives import rosenbrock

from bobyqa import InputError, Solver, Status, minimize, read_journal

START = [-1.2, 1.0]


def finish(solver):
    while not solver.done:
        solver.tell(rosenbrock(solver.ask()))
    return solver.result


@pytest.mark.parametrize("settings", [{}, {"noisy": True, "maxfev": 60}, {"known": ([[0.5, 0.2]], [0.5])}])
def test_pickled_at_every_point_it_makes_the_run_of_minimize(settings):
    solver = Solver(START, [(-2, 2), (-2, 0.9)], history=True, **settings)
    while not solver.done:
        x = solver.ask()
        solver = pickle.loads(pickle.dumps(solver))
        assert solver.result.status is Status.RUNNING
        solver.tell(rosenbrock(x))
        solver = pickle.loads(pickle.dumps(solver))
    expected = minimize(rosenbrock, START, bounds=[(-2, 2), (-2, 0.9)], history=True, **settings)
    assert np.array_equal(solver.result.history.x, expected.history.x)
    assert repr(solver.result) == repr(expected)


def test_misuse_is_refused_and_changes_nothing():
    solver = Solver(START, maxfev=1)
    with pytest.raises(RuntimeError, match="call ask"):
        solver.tell(1.0)
    solver.ask()[:] = 0
    with pytest.raises(TypeError, match="f is None"):
        solver.tell(None)
    assert solver.ask().tolist() == START
    solver.tell(3)
    with pytest.raises(RuntimeError, match="after the run ended"):
        solver.ask()
    with pytest.raises(RuntimeError, match="the run has ended"):
        solver.tell(1.0)
    assert (solver.result.fun, solver.result.nfev) == (3, 1)


def test_an_old_pickle_catches_up_with_its_journal(tmp_path):
    solver = Solver(START, journal=tmp_path / "run.csv")
    solver.tell(rosenbrock(solver.ask()))
    saved = pickle.dumps(solver)
    for _ in range(20):
        solver.tell(rosenbrock(solver.ask()))
    del solver
    result = finish(pickle.loads(saved))
    assert result.nfev == len(read_journal(tmp_path / "run.csv").fun) == minimize(rosenbrock, START).nfev


def test_a_later_format_is_refused():
    solver = Solver(START)
    with pytest.raises(InputError, match="upgrade"):
        solver.__setstate__(solver.__getstate__() | {"version": 99})


KINDS = {
    "plain": ({}, rosenbrock),
    "fit": ({"least_squares": True}, lambda x: np.r_[10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]]),
    "constrained": ({"output_bounds": [(None, 50)]}, lambda x: (rosenbrock(x), [x @ x])),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(6))
def test_points_come_back_in_any_order_with_any_digits(kind, seed, tmp_path):
    rng, (settings, fun) = np.random.default_rng(seed), KINDS[kind]
    workers, digits, path = [2, 8, 32][seed % 3], [17, 8][seed % 2], tmp_path / "run.csv"
    solver = Solver(np.full(2 + seed, 0.5), workers=workers, journal=path, **settings)
    told = 0
    while not solver.done:
        before = len(solver.pending)
        assert len(solver.ask(workers - before)) == len(solver.pending) - before
        if told % 37 == 5:
            pending, saved = solver.pending, pickle.dumps(solver)
            solver.close()
            solver = pickle.loads(saved)
            assert np.array_equal(solver.pending, pending)
        x = rng.choice(solver.pending)
        solver.tell(fun(x) if told != 20 else np.nan, [float(f"{entry:.{digits}g}") for entry in x])
        told += 1
    assert solver.result.success
    assert solver.result.x == pytest.approx(1, abs=1e-4)
    assert solver.result.nfev == told == len(read_journal(path).fun)
    assert {line.split(",")[-5] for line in path.read_text().splitlines()[1:] if "(" not in line} == {"1"}


def test_a_point_told_twice_or_of_the_wrong_length_changes_nothing():
    solver = Solver(START, workers=4)
    first, second, _ = solver.ask(3)
    solver.tell(1.0, second)
    state = solver.__getstate__() | {"seconds": 0}
    for x, words in ((second, "told already"), (None, "without x"), ([1, 2, 3], "length 3"), ([np.nan, 1], "x")):
        with pytest.raises((RuntimeError, InputError), match=words):
            solver.tell(2.0, x)
    assert solver.__getstate__() | {"seconds": 0} == state
    assert np.array_equal(solver.ask(), first)


def test_a_point_that_was_never_asked_for_is_known(tmp_path):
    solver = Solver(START, journal=tmp_path / "run.csv")
    solver.tell(rosenbrock(np.array([0.99, 0.98])), [0.99, 0.98])
    assert (solver.result.nfev, solver.result.x.tolist()) == (0, [0.99, 0.98])
    result = finish(solver)
    assert result.success
    assert result.nfev < minimize(rosenbrock, START).nfev
    assert repr(Solver(START, journal=tmp_path / "run.csv").result) == repr(result)


def test_values_that_were_out_at_a_crash_still_count(tmp_path):
    solver = Solver(START, workers=4, journal=tmp_path / "run.csv")
    points = solver.ask(4)
    solver.tell(rosenbrock(points[2]), points[2])
    del solver
    solver = Solver(START, workers=4, journal=tmp_path / "run.csv")
    solver.tell(rosenbrock(points[0]), points[0])
    assert solver.result.nfev == 2
    assert np.array_equal(solver.ask(2), points[[1, 3]])


@pytest.mark.parametrize("lost_at", [1, 30])
def test_a_point_that_never_returns_does_not_use_up_the_budget(lost_at):
    solver, lost = Solver(np.zeros(4), workers=4), None
    while not solver.done:
        solver.ask(4 - len(solver.pending))
        if solver.result.nfev == lost_at:
            lost = solver.pending[0]
        x = next((x for x in solver.pending if not np.array_equal(x, lost)), lost)
        solver.tell(np.nan if x is lost else rosenbrock(x), x)
    assert (solver.result.success, solver.result.nfail) == (True, 1)
    assert solver.result.nfev < 500


def test_noisy_values_in_any_order():
    solver, rng = Solver([2, 2], noisy=True, workers=4), np.random.default_rng(0)
    while not solver.done:
        solver.ask(4 - len(solver.pending))
        if solver.result.nfev % 50 == 3:
            solver = pickle.loads(pickle.dumps(solver))
        x = rng.choice(solver.pending)
        solver.tell(x @ x + rng.normal(0, 0.01), x)
    assert solver.result.success
    assert solver.result.x @ solver.result.x < 1e-3


@pytest.mark.parametrize(("n", "workers"), [(1, 2), (1, 16), (2, 16)])
def test_the_newest_point_always_comes_back_first(n, workers):
    solver = Solver(np.zeros(n), workers=workers)
    while not solver.done:
        solver.ask(workers - len(solver.pending))
        x = solver.pending[-1]
        solver.tell(rosenbrock(np.r_[x, 1]), x)
    assert solver.result.success
