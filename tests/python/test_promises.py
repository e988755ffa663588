"""What both doors promise, over random boxes, scales, budgets and failures.

BOBYQA_EXAMPLES sets the length of a longer campaign.
"""

import gc
import os
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from objectives import Inline, Recorder, bowl, rosenbrock

from bobyqa import Solver, e04jcf, minimize

campaign = settings(
    max_examples=int(os.environ.get("BOBYQA_EXAMPLES", 150)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

magnitudes = st.one_of(st.integers(-3, 3), st.integers(-12, 12), st.integers(-323, 307)).map(lambda power: 10.0**power)
SHAPES = [
    bowl,
    lambda d: rosenbrock(d) + d[0] ** 2,
    np.sum,
    lambda d: np.abs(d).sum(),
    lambda d: -d @ d,
    lambda d: np.floor(d).sum(),
    lambda d: np.sin(1e3 * d).sum(),
    lambda d: np.exp(d).sum(),
    lambda d: 1.0,
]


@st.composite
def problems(draw, fewest=1):
    n = draw(st.one_of(st.integers(fewest, 5), st.integers(fewest, 18)))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    unit = rng.choice(draw(st.lists(magnitudes, min_size=1, max_size=3)), n)
    lower = rng.choice([-np.inf, -5, -1, 0, 1], n) * unit
    upper = np.where(np.isinf(lower), 0, lower) + rng.choice([0, 1e-15, 1e-3, 2, 2, 9, 9, np.inf], n) * unit
    x0 = rng.choice([0, 1e-12, 1, -1, 0.3, 7], n) * unit
    shape, size = draw(st.sampled_from(SHAPES)), draw(magnitudes)
    failure = draw(st.sampled_from([np.nan, np.inf, -np.inf, 1e300, 1.7e308, -1.7e308]))
    share, edge = draw(st.sampled_from([0, 0, 0.1, 0.6, 1])), draw(st.sampled_from([np.inf, np.inf, 1, 0.1]))

    def fun(x):
        with np.errstate(all="ignore"):
            fails = hash(tuple(x.tolist())) % 1000 < 1000 * share or x[0] / unit[0] > edge
            return failure if fails else float(size * shape(x / unit - 0.4))

    return fun, x0, lower, upper, unit, draw(st.sampled_from([1, 2, 7, 40, 400, 1500]))


def assert_promises(run, fun, x0, lower, upper, budget):
    inputs, first, second = np.array([x0, lower, upper]), Recorder(fun), Recorder(fun)
    result = run(first)
    first.check(result, lower, upper, budget)
    assert np.array_equal(inputs, [x0, lower, upper])
    assert np.isfinite(result.fun) or not result.success
    run(second)
    assert np.array_equal(first.xs, second.xs)
    return first


@campaign
@given(problems(), st.sampled_from([None, 1e-9, 0.1, 1e6]), st.sampled_from([None, 0, 0.5, 1]))
def test_minimize(problem, step, fullness):
    fun, x0, lower, upper, unit, budget = problem
    n = len(x0)
    options = {"lower": lower, "upper": upper, "maxfev": budget}
    if step is not None:
        options["rhobeg"] = np.clip(step * np.minimum(unit, 1e300), 5e-324, None)
    if fullness is not None:
        options["npt"] = n + 2 + int(fullness * n * (n + 1) / 2 - fullness)
    seen = assert_promises(lambda fun: minimize(fun, x0, **options), fun, x0, lower, upper, budget)
    assert np.array_equal(seen.xs[0], np.clip(x0, lower, upper))

    solver = Solver(x0, **options)
    for x, f in zip(seen.xs, seen.fs, strict=True):
        assert np.array_equal(solver.ask(), x)
        solver.tell(f)
    assert solver.done


@campaign
@given(problems(fewest=2), st.sampled_from([1e-9, 0.1, 1]), st.sampled_from([0, 0.3, 1]))
def test_e04jcf(problem, step, fullness):
    fun, x0, lower, upper, unit, budget = problem
    rhobeg = max(step * unit.min(), 1e-15)
    upper = np.where((upper / 2 - lower / 2 >= rhobeg) | np.isinf(lower), upper, lower)
    free = int(np.sum(lower < upper))
    assume(free >= 2)
    npt = free + 2 + int(fullness * free * (free + 1) / 2 - fullness)
    rhoend = max(1e-8 * rhobeg, 2.0**-53)
    assert_promises(
        lambda fun: e04jcf(fun, npt, x0, lower, upper, rhobeg, rhoend, budget), fun, x0, lower, upper, budget
    )


@campaign
@given(problems(), st.sampled_from([2, 5, 16]))
def test_workers(problem, workers):
    fun, x0, lower, upper, _, budget = problem
    options = {"lower": lower, "upper": upper, "maxfev": min(budget, 400), "workers": Inline(workers)}
    assert_promises(lambda fun: minimize(fun, x0, **options), fun, x0, lower, upper, budget)


@campaign
@given(problems(), st.booleans())
def test_warm_and_noisy_runs_stay_in_the_box_and_the_budget(problem, noisy):
    fun, x0, lower, upper, _, budget = problem
    known = minimize(fun, x0, maxfev=min(budget, 60), lower=lower, history=True).history
    objective, budget = Recorder(fun), min(budget, 150)
    result = minimize(objective, x0, lower=lower, upper=upper, maxfev=budget, known=known, noisy=noisy)
    assert result.nfev == len(objective.xs) <= budget
    assert all(np.isfinite(x).all() and (lower <= x).all() and (x <= upper).all() for x in [*objective.xs, result.x])
    assert np.isfinite(result.fun) or not result.success


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_nothing_leaks_over_100000_solves():
    def failing(x):
        raise KeyError

    def pages_after(rounds):
        for _ in range(rounds):
            minimize(np.ndarray.item, [1.0], maxfev=4)
            minimize(len, [1.0, 2.0], lower=[1, 0], upper=[1, 5], maxfev=4)
            e04jcf(len, 4, [0, 0], [-1, -1], [1, 1], 0.1, 0.1, 5)
            with suppress(KeyError):
                minimize(failing, [1.0, 2.0])
            with suppress(TypeError):
                minimize(type, [1.0])
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]), sys.getallocatedblocks()

    before, after = pages_after(1000), pages_after(20000)
    assert after[0] - before[0] < 200  # a leak of 16 bytes a solve would be 390
    assert after[1] - before[1] < 500
