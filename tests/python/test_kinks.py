"""An abs or a max is followed to its minimum, and a long trajectory is found within constraints."""

import kinked
import numpy as np
import pytest
import trajectories
from objectives import Inline, Recorder
from scipy.optimize import LinearConstraint, NonlinearConstraint

from bobyqa import minimize


@pytest.mark.parametrize("kind", kinked.KINDS)
def test_each_family(kind):
    runs = np.array([kinked.attempt(kind, n, seed) for n in (3, 5, 8) for seed in (100, 101, 102)])
    assert runs[:, 0].all()
    assert not runs[:, 1].any()
    assert np.median(runs[:, 2]) < (300 if kind == "curved creases" else 200)


@pytest.mark.parametrize("workers", [None, Inline(4)])
def test_the_bounds_and_a_kept_sum_hold_along_a_kink(workers):
    aims = np.array([0.5, 0.4, 0.3, -0.2, 0.1])
    objective = Recorder(lambda x: abs(x - aims).max())
    whole = LinearConstraint(np.ones(5), -np.inf, 0.5, keep_feasible=True)
    result = minimize(objective, np.zeros(5), lower=0, constraints=whole, workers=workers)
    assert result.success
    assert result.fun == pytest.approx(0.7 / 3, abs=1e-5)
    assert np.min(objective.xs) >= 0
    assert np.sum(objective.xs, axis=1).max() <= 0.5 + 1e-14


@pytest.mark.parametrize("seed", range(5))
def test_a_kink_in_a_constraint(seed):
    diamond = NonlinearConstraint(lambda x: abs(x).sum(), -np.inf, 1)
    aims, start = np.array([1.0, 0.8, 0.1, -0.2]), np.random.default_rng(seed).normal(size=4)
    result = minimize(lambda x: np.sum((x - aims) ** 2), start, constraints=diamond)
    assert result.success
    assert result.x == pytest.approx([0.6, 0.4, 0, 0], abs=2e-3)


def test_failures_by_chance_do_not_hide_a_kink():
    rng = np.random.default_rng(0)
    for _ in range(10):
        case = kinked.sum_of_sizes(rng, 4)
        assert minimize(lambda x, case=case: case.fun(x) if rng.random() > 0.2 else np.nan, case.x0).fun < 1e-4


def test_a_cusp_is_followed_too():
    for seed in range(6):
        case = kinked.sum_of_sizes(np.random.default_rng(seed), 4)
        assert case.fun(minimize(lambda x, case=case: case.fun(x) ** 0.5, case.x0).x) < 1e-8


@pytest.mark.parametrize("kind", ["pendulum", "oscillator"])
def test_a_trajectory_takes_fewer_evaluations_than_slsqp(kind):
    ours, theirs, our_whole, their_whole = np.log([trajectories.costs(kind, seed) for seed in range(5)]).mean(axis=0)
    assert ours < theirs
    assert our_whole < their_whole
