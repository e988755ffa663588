"""Constraints: their answers, their endings, and every setting."""

import pickle

import numba
import numpy as np
import pandas as pd
import pytest
from objectives import Inline
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from bobyqa import InputError, Solver, Status, least_squares, minimize, multistart, read_journal, scipy_method

DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 2)


def plane(x):
    return x[0] + x[1]


def convex_problem(seed):
    """A bowl, and balls and planes through a chosen point, with multipliers that make it the minimum."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([1, 2, 3, 5, 8, 12]))
    best, count = rng.normal(size=n), int(rng.integers(1, n + 3))
    normals, bends = rng.normal(size=(count, n)), rng.choice([0, 0.5], count)
    is_active = np.arange(count) < rng.integers(0, n + 1)
    is_equality = is_active & (bends == 0) & (rng.random(count) < 0.5)
    multipliers = is_active * rng.uniform(0.2, 2, count)
    root = np.eye(n) + rng.normal(size=(n, n)) / 4 / n**0.5

    def fun(x):
        return np.sum((root @ (x - best)) ** 2) + np.sum((x - best) ** 4) / 10 - multipliers @ normals @ (x - best)

    def outputs(x):
        return normals @ (x - best) + bends * np.sum((x - best) ** 2) - ~is_active

    return fun, outputs, np.where(is_equality, 0, -np.inf), best, -multipliers, rng


@pytest.mark.parametrize("seed", range(60))
def test_convex_problems_in_any_units(seed):
    fun, outputs, lower, best, multipliers, rng = convex_problem(seed)
    spread = 6 * (seed % 2)
    unit, size, sizes = (10 ** rng.uniform(-spread, spread, k) for k in (best.size, (), lower.size))
    start = (best + rng.choice([1, 30]) * rng.normal(size=best.size)) * bool(seed % 6)
    constraint = NonlinearConstraint(lambda z: sizes * outputs(z / unit), lower, 0)
    result = minimize(lambda z: size * fun(z / unit), start * unit, constraints=constraint)
    assert (result.status, result.roughness) == (Status.CONVERGED, 0)
    assert result.x / unit == pytest.approx(best, abs=1e-3)
    assert abs(result.fun / size) < 1e-5
    assert (result.outputs / sizes).max() < 1e-6
    assert result.multipliers * sizes / size == pytest.approx(multipliers, abs=0.01)


@pytest.mark.parametrize("seed", range(40))
def test_linear_constraints_that_are_kept(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([2, 3, 6, 12]))
    inner, aim, a = rng.uniform(0.1, 0.9, n), rng.normal(size=n), rng.normal(size=(rng.integers(1, 2 * n), n))
    is_equality = np.arange(len(a)) < rng.integers(0, n)
    upper = a @ inner + ~is_equality * rng.uniform(0.01, 0.5, len(a))
    lower, start = np.where(is_equality, upper, -np.inf), rng.choice([0, 1, 0.5], n)

    def fun(x):
        return np.sum(np.cosh(x - aim))

    kept = LinearConstraint(a, lower, upper, keep_feasible=True)
    workers = Inline(4) if seed % 4 == 0 else None
    result = minimize(fun, start, lower=0, upper=1, constraints=kept, history=True, workers=workers)
    x, values = result.history.x, result.history.x @ a.T
    assert ((x >= 0) & (x <= 1)).all()
    assert np.maximum(values - upper, lower - values).max() < 1e-13
    rows = [LinearConstraint(a[part], lower[part], upper[part]) for part in (is_equality, ~is_equality) if part.any()]
    exact = optimize.minimize(fun, inner, method="SLSQP", bounds=[(0, 1)] * n, constraints=rows, tol=1e-14)
    assert (result.success, result.maxcv) == (True, 0)
    assert result.fun == pytest.approx(exact.fun, abs=1e-7)


@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize("n", [1, 10, 50])
def test_weights_that_sum_to_one(n, keep):
    """A point may gain by a violation below ctol, which costs digits of x; so those need a lower ctol."""
    scores = np.linspace(1, 2, n)
    total, least = LinearConstraint(np.ones(n), 1, 1, keep_feasible=keep), 1 / np.sum(1 / scores)
    for x0 in np.zeros(n), *np.random.default_rng(n).uniform(0, 2 / n, (2, n)):
        usual, fine = (minimize(lambda w: scores @ w**2, x0, lower=0, constraints=total, ctol=c) for c in (None, 1e-14))
        assert (usual.success, fine.success) == (True, True)
        assert usual.fun == pytest.approx(least, rel=2.1e-8)  # the multiplier is twice f
        assert fine.x == pytest.approx(least / scores, abs=1e-6)
        assert usual.nfev < (40 if n > 10 else 15) * (n + 1) or x0.any()


@pytest.mark.parametrize("keep", [False, True])
def test_redundant_and_degenerate_constraints(keep):
    rows = LinearConstraint([[1, 1, 0], [2, 2, 0], [-1, -1, 0], [0, 0, 0]], -np.inf, [1, 2, -1, 0], keep_feasible=keep)
    twice = [NonlinearConstraint(lambda x: x[2] ** 2, 0, 1)] * 2
    result = minimize(lambda x: np.sum((x - [2, 1, 3]) ** 2), [0, 0, 0], constraints=[rows, *twice])
    assert result.success
    assert result.x == pytest.approx([1, 0, 1], abs=1e-6)
    pinned = LinearConstraint([1, 1, 0], ub=0, keep_feasible=keep)
    assert minimize(lambda x: np.sum((x - 1) ** 2), [3, 3, 3], lower=0, constraints=pinned).x == pytest.approx(
        [0, 0, 1], abs=1e-6
    )


@pytest.mark.parametrize("n", [2, 4])
def test_a_saddle_at_the_start(n):
    assert minimize(lambda x: -x[0] * x[1], np.zeros(n), constraints=DISC).fun == pytest.approx(-1)


def test_contradictions_name_the_worst():
    far = NonlinearConstraint(lambda x: [x[1], 10 * x[0]], [-5, 30], np.inf)
    result = minimize(plane, [0, 0], upper=[2, 9], constraints=[NonlinearConstraint(plane, -9, 9), far])
    assert (result.status, result.success, result.feasible) == (Status.INFEASIBLE, False, False)
    assert (result.x[0], result.maxcv) == (2, 10)
    assert "value 2 of constraints[1]: 20, which is 10 outside" in result.message
    assert minimize(plane, [3, 1], constraints=NonlinearConstraint(DISC.fun, -1, -1)).maxcv == pytest.approx(1)
    never = minimize(lambda x: 1 / 0, [0, 0], upper=1, constraints=LinearConstraint([1, 1], 3, keep_feasible=True))
    assert (never.status, never.nfev, never.maxcv) == (Status.INFEASIBLE, 0, pytest.approx(1))
    assert minimize(plane, [2, 2], lower=2, upper=2, constraints=DISC).status is Status.INFEASIBLE


def test_other_endings():
    cut = minimize(plane, [5, 5], constraints=DISC, maxfev=3)
    assert "not feasible" in cut.message
    target = minimize(plane, [-5, -5], constraints=DISC, ftarget=-1.9)
    assert (target.status, target.feasible) == (Status.FTARGET_REACHED, True)
    assert minimize(plane, [0, 0], constraints={"type": "eq", "fun": lambda x: x[0] - x[1]}).status is Status.DIVERGED
    assert minimize(lambda x: 0, [5, 5], constraints=DISC).success


@pytest.mark.parametrize("ctol", [0, 1e-12, 1e-3])
def test_ctol(ctol):
    result = minimize(plane, [3, 0], constraints=NonlinearConstraint(lambda x: 1e6 * (x @ x), 0, 2e6), ctol=ctol)
    assert result.success
    assert result.maxcv <= ctol
    assert result.fun == pytest.approx(-2, abs=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_roughness_is_reported(seed):
    start = np.random.default_rng(seed).normal(size=3)
    rounded = minimize(lambda x: round(np.sum((x - 2) ** 2), 6), start, constraints=DISC)
    assert rounded.fun == pytest.approx((12**0.5 - 2**0.5) ** 2, abs=1e-3)
    kinked = minimize(lambda x: 3 * abs(x[0] - x[1]) + x @ [1, 2, 1], start, constraints=DISC)
    assert (kinked.success, kinked.feasible) == (True, True)
    assert kinked.fun == pytest.approx(-(11**0.5), abs=1e-5)


def test_variables_far_from_zero():
    origin = np.array([1.7e9, 0])
    ring = NonlinearConstraint(lambda x: np.hypot(*(x - origin)), 0, 1)
    result = minimize(lambda x: np.hypot(*(x - origin - [3, 4])), origin + 20, constraints=ring)
    assert result.fun == pytest.approx(4, abs=1e-4)


@pytest.mark.parametrize("failure", [np.nan, np.inf, KeyError])
def test_failed_evaluations(failure):
    def disc(x):
        if x[0] > 1.2 or hash(x[1]) % 9 == 0:
            return {}[0] if failure is KeyError else failure
        return x @ x

    result = minimize(plane, [1, 3], constraints=NonlinearConstraint(disc, 0, 2), catch=KeyError)
    assert result.success
    assert result.nfail > 0
    assert result.fun == pytest.approx(-2, abs=1e-6)


def test_each_form_and_the_order_of_the_outputs():
    calls = []

    def simulate(p):
        calls.append("fun")
        return -p["a"] - p["b"] - p["c"], [p["a"] ** 2]

    below = {"type": "ineq", "fun": lambda p, top: calls.append("c") or top - p["c"], "args": (3,)}
    constraints = [LinearConstraint(sparse.csr_array([[0, 1, 0]]), ub=2), below]
    result = minimize(simulate, dict.fromkeys("abc", 0), output_bounds=[(None, 1)], constraints=constraints)
    assert calls == ["fun", "c"] * result.nfev
    assert result.outputs == pytest.approx([1, 2, 0], abs=1e-7)
    assert result.multipliers == pytest.approx([-0.5, -1, 1], rel=1e-5)
    assert result.jac == pytest.approx([-1, -1, -1])
    through_scipy = optimize.minimize(plane, [1, 0], method=scipy_method, constraints=DISC)
    assert np.array_equal(through_scipy.x, minimize(plane, [1, 0], constraints=DISC).x)
    for constraint in (DISC, LinearConstraint(np.eye(2), -1)):
        assert minimize(numba.njit(plane), [1, 0], constraints=constraint).fun == pytest.approx(-2)
    pair = numba.njit(lambda x: (x.sum(), np.array([np.sum(x * x)])))
    assert minimize(pair, [1, 0], output_bounds=[(2, 2)]).fun == pytest.approx(-2)


def test_fits():
    t = np.linspace(0, 1, 20)
    y = 2 * np.exp(-3 * t) + np.random.default_rng(0).normal(0, 0.01, 20)

    def residuals(b):
        return b[0] * np.exp(-b[1] * t) - y

    idle = least_squares(residuals, [1, 1], constraints=NonlinearConstraint(np.prod, 0, 50))
    assert idle.stderr == pytest.approx(least_squares(residuals, [1, 1]).stderr, rel=1e-3)
    active = least_squares(lambda b: (residuals(b), np.prod(b)), [1, 1], output_bounds=[(0, 4)])
    exact = optimize.minimize_scalar(lambda a: np.sum(residuals([a, 4 / a]) ** 2) / 2, (1, 2))
    assert active.cost == pytest.approx(exact.fun, rel=1e-7)
    assert np.array_equal(active.fun, residuals(active.x))
    along = least_squares(lambda a: residuals([a[0], 4 / a[0]]), [1]).stderr[0]
    assert active.stderr == pytest.approx([along, 4 * along / active.x[0] ** 2], rel=0.01)


BLOCKS = [NonlinearConstraint(lambda x: x**2, 0, 1.5), {"type": "ineq", "fun": lambda x: [2 - x @ x, x[0] + 0.5]}]


def test_journals_and_known_points(tmp_path):
    path, whole, calls = tmp_path / "run.csv", minimize(plane, [3, 1], constraints=BLOCKS), []
    minimize(plane, [3, 1], constraints=BLOCKS, journal=path, maxfev=7)
    for _ in range(2):
        assert repr(minimize(lambda x: calls.append(x) or plane(x), [3, 1], constraints=BLOCKS, journal=path)) == repr(
            whole
        )
    stored = read_journal(path)
    assert len(calls) == whole.nfev - 7 + 2 * 2  # each call checks two rows
    assert np.array_equal(stored.outputs[:, :2], stored.x**2)
    assert "output_2[1]" in pd.read_csv(path)
    for known in (path, stored, (stored.x, stored.fun), whole):
        again = minimize(plane, [9, 9], constraints=BLOCKS, known=known)
        assert (again.success, again.fun) == (True, pytest.approx(whole.fun))
    assert minimize(plane, [9, 9], constraints=BLOCKS, known=path).nfev < whole.nfev
    tighter = [NonlinearConstraint(BLOCKS[0].fun, 0, 1), BLOCKS[1]]
    assert minimize(plane, [3, 1], constraints=tighter, journal=path).fun == pytest.approx(-1.5)
    with pytest.raises(InputError, match="do not match"):
        minimize(plane, [3, 1], journal=path)


def test_solver_workers_and_multistart():
    solver = Solver([3, 1], output_bounds=[(None, 2)], constraints=NonlinearConstraint(np.prod, -9, 9))
    while not solver.done:
        x = solver.ask()
        solver = pickle.loads(pickle.dumps(solver))
        solver.tell((plane(x), [x @ x]))
    told, called = solver.result, minimize(plane, [3, 1], constraints=[DISC, NonlinearConstraint(np.prod, -9, 9)])
    assert [*told.pop("limits").values()] == [*called.pop("limits").values()]
    assert repr(told) == repr(called)
    for workers in (2, Inline(8)):
        assert minimize(plane, [3, 1], constraints=DISC, workers=workers).fun == pytest.approx(-2)
    islands = NonlinearConstraint(lambda x: np.cos(3 * x[0]) + x[0] / 8, 0.9, np.inf)
    result = multistart(lambda x: x[0], pd.DataFrame([[-5, 5]], ["a"]), constraints=islands, starts=12)
    assert any(run.status is Status.INFEASIBLE for run in result.runs)
    assert result.success
    assert -0.2 < result.params["a"] < 0


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"constraints": LinearConstraint([1, 1, 1], 0, 1)}, "a column for each"),
        ({"constraints": LinearConstraint([1, np.nan], 0, 1)}, "finite"),
        ({"constraints": NonlinearConstraint(plane, 1, 0)}, "must not exceed"),
        ({"constraints": NonlinearConstraint(plane, np.nan, 0)}, "real number"),
        ({"constraints": NonlinearConstraint(plane, [0, 0], [1, 1, 1])}, "2 lower and 3 upper"),
        ({"constraints": NonlinearConstraint(plane, 0, 1, keep_feasible=True)}, "keep_feasible"),
        ({"constraints": [{"type": "less", "fun": plane}]}, r"constraints\[0\]"),
        ({"constraints": plane}, "NonlinearConstraint"),
        ({"constraints": LinearConstraint(np.ones((10_001, 2)))}, "the limit is 10000"),
        ({"output_bounds": (0, 1)}, "pair for each output"),
        ({"constraints": DISC, "ctol": -1}, "ctol"),
        ({"output_bounds": {"": (0, 1)}}, "not blank"),
        ({"constraints": {"type": "eq", "fun": plane, "arg": 1}}, "may have 'args'"),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(InputError, match=words):
        minimize(lambda x: 1 / 0, [0, 0], **settings)


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize(("late", "words"), [([1, 2], "must not change"), (True, "real numbers"), (1j, "real numbers")])
def test_a_bad_return_loses_nothing(late, words, history):
    constraint = NonlinearConstraint(lambda x: late if x[1] else 1, 0, 5)
    with pytest.raises((TypeError, ValueError), match=words) as caught:
        minimize(plane, [0, 0], constraints=constraint, history=history)
    assert caught.value.bobyqa_result.nfev == 2
    with pytest.raises(TypeError, match="the pair"):
        minimize(plane, [0, 0], output_bounds=[(0, 1)])


def test_a_kink_does_not_pass_for_a_smooth_minimum():
    starts = np.random.default_rng(0).normal(size=(100, 3))
    runs = [minimize(lambda x: 3 * abs(x[0] - x[1]) + x @ [1, 2, 1], x0, constraints=DISC) for x0 in starts]
    assert all(run.fun < max(1e-6, 10 * run.roughness) - 11**0.5 for run in runs if run.success)
    assert sum(run.success and run.fun < 1e-4 - 11**0.5 for run in runs) >= 97


def test_a_ragged_constraint_is_met_as_nearly_as_it_allows():
    ragged_circle = NonlinearConstraint(lambda x: x @ x + 1e-4 * np.sin(1e9 * x[0]), 2, 2)
    runs = [minimize(plane, x0, constraints=ragged_circle) for x0 in np.random.default_rng(0).normal(size=(30, 2))]
    assert all(run.success and abs(run.fun + 2) < 5 * run.roughness < 2e-3 for run in runs)


@pytest.mark.parametrize("unit", [1, 1e4, 1e9])
def test_a_start_far_outside_kept_limits_that_pinch_one_variable(unit):
    """The first variable starts at zero, which says nothing of its scale, and must take over the second one's share."""
    limits = LinearConstraint(
        [[1, 1, 1], [0, 1, 0], [0, 0, 1]], [3 * unit, -np.inf, -np.inf], [3 * unit, 0, 1.5 * unit], True
    )
    result = minimize(
        lambda x: np.exp(x / unit) @ [1, 1, np.e], [0, 2.8 * unit, 0.2 * unit], lower=0, constraints=limits
    )
    assert (result.success, result.x / unit) == (True, pytest.approx([2, 0, 1], abs=1e-5))


@pytest.mark.parametrize("digits", [8, 10, 12])
def test_the_multiplier_of_outputs_that_are_printed_with_many_digits(digits):
    """On the sphere of radius r the least of the exponential is exp(-r), so its slope by r² is known."""
    for seed in range(30):
        rng = np.random.default_rng(seed)
        slope, radius = rng.normal(size=3), rng.uniform(0.5, 2)
        slope /= np.linalg.norm(slope)

        def printed(x, slope=slope):
            return float(f"{np.exp(slope @ x):.{digits}g}"), [float(f"{x @ x:.{digits}g}")]

        result = minimize(printed, rng.uniform(0.1, 0.3, 3), output_bounds=[(None, radius**2)])
        assert result.multipliers == pytest.approx([-np.exp(-radius) / (2 * radius)], rel=0.1)


@pytest.mark.parametrize("limit", [0, 2.5e-10])
def test_a_small_constraint_is_broken_from_the_first_evaluation(limit):
    def run(**settings):
        def outputs(x):
            return x @ x, [1e-9 / x.prod() - 2.5e-10 + limit]

        return minimize(outputs, [1, 1], lower=0.1, output_bounds=[(None, limit)], **settings)

    assert not run(maxfev=1).feasible
    assert run(ftarget=9).x.prod() > 4 - 1e-6
    assert run(history=True).history.best.x == pytest.approx([2, 2], rel=1e-3)


def test_a_weak_amplitude_whose_best_size_breaks_a_limit():
    t = np.linspace(0, 8, 45)

    def line(a, m, w, b):
        return a / (1 + ((t - m) / w) ** 2) + b

    ratio = NonlinearConstraint(lambda p: p[0] / p[1], -np.inf, 0.3)
    for rng in map(np.random.default_rng, range(30)):
        y, start = rng.normal(line(2, 4, 0.9, 0.7), 0.04), rng.uniform(0.8, 1.25, 4) * [2e-5, 4, 0.9, 0.7]
        best = optimize.least_squares(lambda q, y=y: line(0.3 * q[0], *q) - y, [4, 0.9, 0.7])
        fit = least_squares(lambda p, y=y: line(*p) - y, start, constraints=ratio)
        assert fit.cost == pytest.approx(best.cost, rel=1e-4)
    for maxfev in range(1, 40):
        assert least_squares(lambda p: line(*p) - y, start, constraints=ratio, maxfev=maxfev).feasible
