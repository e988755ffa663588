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
