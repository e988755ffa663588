import os

import numpy as np
import pytest
from objectives import Recorder

from bobyqa import InputError, multistart, read_journal


def make_branin():
    """A closure, which travels to workers by value."""

    def branin(x):
        valley = x[1] - 5.1 * x[0] ** 2 / (4 * np.pi**2) + 5 * x[0] / np.pi - 6
        return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10

    return branin


branin, BOX = make_branin(), [(-5, 10), (0, 15)]


def hartmann(widths, centres):
    return lambda x: -np.dot([1, 1.2, 3, 3.2], np.exp(-np.sum(widths * (x - 1e-4 * np.array(centres)) ** 2, axis=1)))


def shekel(m):
    centres = [[4] * 4, [1] * 4, [8] * 4, [6] * 4, [3, 7] * 2, [2, 9] * 2, [5, 5, 3, 3], [8, 1] * 2, [6, 2] * 2]
    centres, depths = np.array([*centres, [7, 3.6] * 2]), np.array([1, 2, 2, 4, 4, 6, 3, 7, 5, 5]) / 10
    return lambda x: -np.sum(1 / (np.sum((x - centres[:m]) ** 2, axis=1) + depths[:m]))


hartmann_3 = hartmann(
    [[3, 10, 30], [0.1, 10, 35]] * 2,
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
)
hartmann_6 = hartmann(
    [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]],
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ],
)


@pytest.mark.parametrize("seed", [None, 1, 2])
@pytest.mark.parametrize(
    ("fun", "bounds", "published"),
    [
        (branin, BOX, 0.397887),
        (hartmann_3, [(0, 1)] * 3, -3.86278),
        (hartmann_6, [(0, 1)] * 6, -3.32237),
        (shekel(5), [(0, 10)] * 4, -10.1532),
        (shekel(7), [(0, 10)] * 4, -10.4029),
        (shekel(10), [(0, 10)] * 4, -10.5364),
    ],
)
def test_published_global_minima(fun, bounds, published, seed):
    result = multistart(fun, bounds, seed=seed)
    assert result.success
    assert result.fun == pytest.approx(published, rel=1e-5)


def test_distinct_minima_are_counted_and_the_starts_fill_the_box():
    objective = Recorder(branin)
    result = multistart(objective, BOX, starts=15)
    assert sorted(found.x[0] for found in result.minima) == pytest.approx([-np.pi, np.pi, 3 * np.pi], abs=1e-4)
    assert sum(found.count for found in result.minima) == len(result.runs) == 15
    assert sorted(int(run.x0[1]) for run in result.runs) == list(range(15))
    assert result.nfev == len(objective.xs)
    assert "found by" in repr(result)


def test_same_answer_in_parallel():
    serial, parallel = (multistart(branin, BOX, starts=6, seed=3, workers=workers) for workers in (None, 2))
    assert repr(serial) == repr(parallel)
    assert list(map(repr, serial.runs)) == list(map(repr, parallel.runs))


def test_unbounded_variables_need_given_starts():
    with pytest.raises(InputError, match=r"variable 1 has the bounds \(0.0, inf\)"):
        multistart(branin, [(-5, 10), (0, None)])
    assert len(multistart(branin, starts=[[3, 3], [-3, 12]]).minima) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"starts": 0}, "starts is 0"),
        ({"starts": [[1, 2, 3]]}, "starts.0. has length 3"),
        ({"seed": -1}, "seed is -1"),
        ({"maxfev": 0}, "maxfev is 0"),
        ({"x0": [1, 2, 3]}, "x0 has length 3"),
        ({"popsize": 5}, "no setting 'popsize'"),
        ({"budget": 0}, "budget is 0"),
        ({"budget": 2.5}, "budget is 2.5"),
        ({"timeout": 5}, "give a budget"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        multistart(branin, BOX, **arguments)


@pytest.mark.parametrize(("workers", "accident"), [(None, lambda: 1 / 0), (2, lambda: os._exit(1))])
def test_a_run_that_fails_does_not_cost_the_others(workers, accident):
    fun = make_branin()
    starts = [[3, 3], [10, 15], [-3, 12]]
    result = multistart(lambda x: accident() if x.sum() == 25 else fun(x), BOX, starts=starts, workers=workers)
    assert [run.success for run in result.runs] == [True, False, True]
    assert isinstance(result.runs[1].error, Exception)
    assert "1 of 3 runs raised" in result.message


def test_if_every_run_raises_so_does_multistart():
    with pytest.raises(ZeroDivisionError):
        multistart(lambda x: 1 / 0, BOX, starts=3)


def test_journals_resume_every_run(tmp_path):
    first, objective = multistart(branin, BOX, starts=3, journal=tmp_path / "runs.csv"), Recorder(branin)
    assert repr(multistart(objective, BOX, starts=3, journal=tmp_path / "runs.csv")) == repr(first)
    assert len(objective.xs) == 3 * 2
    assert len(read_journal(tmp_path / "runs-2.csv").fun) == first.runs[1].nfev


def test_x0_and_known_without_a_budget():
    result = multistart(branin, BOX, x0=[3, 3], starts=4)
    assert (len(result.runs), result.runs[0].x0.tolist()) == (4, [3, 3])
    assert multistart(branin, BOX, starts=1, known=([[-3, 12]], [branin([-3, 12])])).x[0] == pytest.approx(-np.pi)
