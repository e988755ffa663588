"""Warm starts."""

import numpy as np
import pytest
from objectives import Recorder, centre, centred_bowl, rosenbrock

from bobyqa import minimize

BOX = {"lower": -5, "upper": 5}
CASES = [(rosenbrock, [-1.2, 1]), (rosenbrock, [0.5] * 6), *((centred_bowl, [2] * n) for n in (2, 4, 10, 20))]


def two_thirds(fun, x0):
    whole = minimize(fun, x0, history=True, **BOX)
    return whole, *(column[: 2 * whole.nfev // 3] for column in whole.history)


@pytest.mark.parametrize(("fun", "x0"), CASES)
def test_two_thirds_of_a_run_in_any_order_save_most_of_it(fun, x0):
    whole, xs, fs = two_thirds(fun, x0)
    order, objective = np.random.default_rng(0).permutation(len(fs)), Recorder(fun)
    rest = minimize(objective, x0, known=(xs[order], fs[order]), **BOX)
    assert rest.success
    assert rest.x == pytest.approx(whole.x, abs=1e-5)
    assert rest.nfev == len(objective.xs) < 0.7 * whole.nfev
    assert repr(rest) == repr(minimize(fun, x0, known=(xs, fs), **BOX))


def test_duplicates_failures_and_points_outside_the_box():
    whole, xs, fs = two_thirds(centred_bowl, [2, 2, 2])
    xs = np.vstack([xs, xs[::2], [[9, 9, 9], [4, 4, 4], [3, 4, 4], [np.nan, 0, 0]]])
    fs = np.concatenate([fs, fs[::2], [-100, np.nan, -np.inf, -100]])
    rest = minimize(centred_bowl, [2, 2, 2], known=(xs, fs), **BOX)
    assert rest.x == pytest.approx(centre(3), abs=1e-5)
    assert rest.nfev < 0.7 * whole.nfev


@pytest.mark.parametrize(
    "xs",
    [np.empty((0, 3)), np.ones((1, 3)), np.outer(np.arange(9), [0.1, 0.2, 0.3]), np.mgrid[:3, :3, :3].reshape(3, -1).T],
    ids=["none", "one", "a line", "a grid"],
)
def test_any_layout_of_points(xs):
    result = minimize(centred_bowl, [2, 2, 2], known=(xs, list(map(centred_bowl, xs))), **BOX)
    assert result.success
    assert result.x == pytest.approx(centre(3), abs=1e-5)


@pytest.mark.parametrize("digits", [3, 6, 10])
def test_rounded_digits_in_a_file_do_not_spoil_the_answer(tmp_path, digits):
    def fun(x):
        return 1.2345678 + rosenbrock(x)

    _, xs, fs = two_thirds(fun, [-1.2, 1])
    np.savetxt(tmp_path / "old.csv", np.column_stack([xs, fs]), f"%.{digits}g", ",", header="x1,x2,f", comments="")
    result = minimize(fun, [-1.2, 1], known=tmp_path / "old.csv", **BOX)
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-5)
    assert result.fun == fun(result.x)


def test_a_known_point_that_stays_the_best_is_returned():
    result = minimize(rosenbrock, [-1.2, 1], known=([[1, 1]], [0]), maxfev=2)
    assert (result.x.tolist(), result.fun, result.nfev) == ([1, 1], 0, 2)
