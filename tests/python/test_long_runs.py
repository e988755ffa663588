"""Outages, tolerances on f, logarithms, named outputs, and what a history knows."""

import errno
import os
import pickle
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pandas as pd
import pytest
from objectives import Inline, Recorder, rosenbrock
from scipy.optimize import LinearConstraint

from bobyqa import InputError, Solver, Status, least_squares, minimize, multistart, read_journal

START = [-1.2, 1.0]
BOX = [(-2, 2)] * 2


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.csv"


def breaking(fun, healthy_calls, failure=np.nan):
    calls = count()
    return Recorder(lambda x: fun(x) if next(calls) < healthy_calls else failure)


def valley(x):
    return np.array([1 - x[0], 10 * (x[1] - x[0] ** 2), 0.1])


DOORS = {
    "minimize": (rosenbrock, lambda fun, **settings: minimize(fun, START, **settings)),
    "fit": (valley, lambda fun, **settings: least_squares(fun, [-3, 1], **settings)),
    "constrained": (
        rosenbrock,
        lambda fun, **settings: minimize(fun, START, constraints=LinearConstraint([1, 1], ub=1), **settings),
    ),
    "rounds": (rosenbrock, lambda fun, **settings: minimize(fun, START, workers=Inline(6), **settings)),
    "asynchronous": (
        rosenbrock,
        lambda fun, **settings: minimize(fun, START, workers=Inline(6), asynchronous=True, **settings),
    ),
    "noisy": (rosenbrock, lambda fun, **settings: minimize(fun, START, noisy=True, **settings)),
    "budget": (rosenbrock, lambda fun, **settings: multistart(fun, BOX, budget=400, **settings)),
}


@pytest.mark.parametrize("healthy_calls", [1, 7, 11])
@pytest.mark.parametrize("door", DOORS)
def test_an_outage_is_cheap_and_the_same_call_finishes(door, healthy_calls, path):
    fun, solve = DOORS[door]
    unbroken = solve(fun)
    for calls in (healthy_calls, 0):  # it is still down at the second try
        broken = breaking(fun, calls)
        assert solve(broken, journal=path).status is Status.OUTAGE
        assert len(broken.xs) <= calls + 40
    resumed = solve(fun, journal=path)
    assert (resumed.status, resumed.nfail) == (unbroken.status, 0)
    assert resumed.x == pytest.approx(unbroken.x, abs=1e-5 if door == "asynchronous" else 0)
    assert solve(lambda x: 1 / 0, journal=path, recheck=False).nfev == resumed.nfev


def test_an_outage_at_any_moment_is_seen():
    whole = minimize(rosenbrock, START, errordef=1).nfev
    for calls in range(1, whole - 5):
        assert minimize(breaking(rosenbrock, calls), START, errordef=1).status is Status.OUTAGE


@pytest.mark.parametrize(("calls", "failure"), [(0, np.nan), (30, 1e30)])
def test_other_breakdowns_are_tried_again(calls, failure, path):
    assert not minimize(breaking(rosenbrock, calls, failure), START, journal=path).success
    assert minimize(rosenbrock, START, journal=path).nfev == minimize(rosenbrock, START).nfev


def test_chance_and_regions_are_no_outage():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        centre = rng.normal(size=1 + seed % 6)
        for fails in (lambda x, rng=rng: rng.random() < 0.5, lambda x, centre=centre: x @ centre > centre @ centre / 2):
            result = minimize(lambda x, c=centre, fails=fails: np.nan if fails(x) else (x - c) @ (x - c), 0 * centre)
            assert result.status is not Status.OUTAGE


@pytest.mark.parametrize("n", [1, 4, 12])
@pytest.mark.parametrize("settings", [{"ftol": 1e-3}, {"fatol": 5e-3}])
def test_a_tolerance_on_f_is_met_for_less(n, settings):
    def fun(x):
        return 5 + np.sum(np.arange(1, n + 1) * (np.cumsum(x) - 1) ** 4) + np.sum((np.cumsum(x) - 1) ** 2) / 100

    result = minimize(fun, np.zeros(n), **settings)
    assert result.success
    assert result.fun - 5 < 5e-3
    assert result.nfev < minimize(fun, np.zeros(n)).nfev


def decades(x):
    return np.r_[np.log(x[:2] / [3e-9, 2e4]) @ [[1, 1], [1, -2]], x[2] + 1, 0.1, 0.2]


def test_logarithms_leave_no_trace(path):
    start, box = [1e-5, 7.0, 0.3], {"lower": [1e-12, 0, -5], "upper": [1, 1e9, 5]}
    fit = least_squares(fun := Recorder(decades), start, log=[0, 1], journal=path, **box)
    direct = least_squares(decades, fit.x, **box)
    assert fit.x == pytest.approx([3e-9, 2e4, -1], rel=1e-6, abs=0)
    assert fit.nfev < 25
    assert fit.stderr == pytest.approx(direct.stderr, rel=0.01, abs=0)
    assert np.diag(fit.jac) == pytest.approx(np.diag(direct.jac), rel=0.01)
    assert read_journal(path).x.tolist() == np.array(fun.xs).tolist()
    assert fun.xs[0].tolist() == start
    assert (
        least_squares(lambda x: 1 / 0, start, log=[0, 1], journal=path, recheck=False, **box).x.tolist()
        == fit.x.tolist()
    )
    assert least_squares(decades, start, log=[0, 1], known=path, **box).nfev < 15
    assert minimize(lambda p: p["a"], {"a": 0.7}, lower=0.013, log="a").x.tolist() == [0.013]
    solver = Solver(start, least_squares=True, log=[0, 1], **box)
    while not solver.done:
        solver.tell(decades(solver.ask()))
        solver = pickle.loads(pickle.dumps(solver))
    assert solver.result.x.tolist() == fit.x.tolist()


@pytest.mark.parametrize("settings", [{"budget": 200}, {"starts": 30}])
def test_starts_are_spread_over_the_decades(settings):
    result = multistart(lambda x: np.cos(np.log(x[0])) + np.log(x[0]) / 50, [(1e-9, 1e3)], log=True, **settings)
    assert np.log(result.x[0]) == pytest.approx(-5 * np.pi, abs=0.1)
    assert len(result.minima) > 1


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"log": "c"}, "no variable"),
        ({"log": [2]}, "no variable"),
        ({"log": True}, "'b', which starts at 0"),
        ({"log": "a", "lower": -1}, "keep it positive"),
        ({"output_bounds": {"a": (0, 1)}}, "variable's name"),
        ({"ftol": -1}, "ftol"),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(InputError, match=words):
        minimize(lambda x: 1 / 0, {"a": 1, "b": 0}, **settings)


def design(p):
    if p["w"] > 3.5:
        raise OSError('no licence, "try" later\n=1+1')
    return p["w"] + p["h"], {"unused": "text", "=area": p["w"] * p["h"], "violation": p["w"]}


def test_named_outputs_and_feasible_rows(path):
    def solve(limits, **settings):
        return minimize(design, {"w": 3, "h": 2}, lower=0.1, output_bounds=limits, catch=OSError, **settings)

    limits = {"violation": (None, 9), "=area": (4, None)}
    result = solve(limits, journal=path, history=True)
    assert result.x == pytest.approx([2, 2], rel=1e-5)
    assert "=area" in result.summary()
    assert path.read_text().startswith("w,h,f,'violation,'=area,violation,run,")
    for history in (result.history, read_journal(path)):
        assert history.output_names == ("violation", "=area")
        assert history.fun[np.isfinite(history.fun)].min() < history.best.fun == result.fun
        assert (history.best.params, history.best.feasible) == (result.params, True)
        assert history.plot().axes[0].lines[-2].get_ydata()[-1] == result.fun
        frame = history.to_frame()
        assert frame["feasible"].tolist() == (frame["=area"] > 4 - 1e-8).tolist()
        assert frame["reason"][1].startswith('OSError: no licence, "try" later')
    reverse = dict(reversed(limits.items()))
    for settings in ({"known": result.history}, {"known": path}, {"journal": path}):
        again = solve(reverse, **settings)
        assert again.outputs == pytest.approx([4, 2], rel=1e-5)
        assert again.nfev == result.nfev if "journal" in settings else again.nfev < 8
    with pytest.raises(InputError, match="has the outputs"):
        solve({"violation": (0, 9), "unused": (0, 9)}, journal=path)
    with pytest.raises(ValueError, match="'gain'"):
        solve({"gain": (0, 1)})


def test_a_wrong_known_value_is_evaluated_again(path):
    def solve(fun):
        points = np.random.default_rng(0).uniform(-2, 2, (12, 2))
        return minimize(fun, START, known=(points, [-5, *map(rosenbrock, points[1:])]), journal=path)

    result = solve(fun := Recorder(rosenbrock))
    assert (result.success, result.nfev) == (True, len(fun.xs))
    assert result.x == pytest.approx([1, 1], abs=1e-4)
    assert solve(rosenbrock).fun == result.fun


def test_other_programs_tables(path):
    trials = {"number": [0, 1], "value": [3, -9], "params_a": [1, 2], "state": ["COMPLETE", "PRUNED"]}
    pd.DataFrame(trials).to_csv(path)
    assert read_journal(path).fun.tolist() == [3]
    for name in ("obj_fn", "response_fn_1"):
        path.write_text(f"%eval_id interface   w    h   {name} \n1    NO_ID   0.5   2   7.25 \n")
        assert (read_journal(path).best.params, read_journal(path).best.fun) == ({"w": 0.5, "h": 2}, 7.25)


@pytest.mark.parametrize("name", ["params_a", "reason", "violation", "objfn"])
def test_any_name_can_be_resumed(name, path):
    def solve(**settings):
        return minimize(lambda p: 1 / (p[name] != 1) + p[name] ** 2, {name: 1}, catch=ZeroDivisionError, **settings)

    solve(journal=path, maxfev=4)
    assert solve(journal=path).nfev == solve().nfev
    assert read_journal(path).names == (name,)


def test_a_finished_fit_reopens_with_other_workers(path):
    first = least_squares(valley, START, journal=path, workers=Inline(5))
    assert repr(least_squares(lambda x: 1 / 0, START, journal=path, recheck=False)) == repr(first)


def test_a_full_disk_at_the_end_loses_nothing(path, monkeypatch):
    write = os.write

    def fill(descriptor, data):
        if b"CONVERGED" not in data:
            return write(descriptor, data)
        write(descriptor, data[: data.index(b"CONV") + 3])
        raise OSError(errno.ENOSPC, "No space")

    monkeypatch.setattr(os, "write", fill)
    with pytest.raises(OSError, match="free some space") as caught:
        minimize(rosenbrock, START, journal=path)
    assert caught.value.bobyqa_result.success
    assert path.read_text().endswith(",4,\n")


def test_an_exit_in_a_thread_keeps_the_result():
    with ThreadPoolExecutor(3) as pool, pytest.raises(SystemExit) as caught:
        minimize(lambda x: sys.exit() if x[0] > 0 else rosenbrock(x), START, workers=pool)
    assert caught.value.bobyqa_result.fun < 24


def test_no_point_is_out_twice():
    for seed in range(30):
        rng, solver = np.random.default_rng(seed), Solver([0.75, 0.75], lower=-0.5, upper=0.75, workers=6)
        while not solver.done:
            solver.ask(6 - len(solver.pending))
            assert len(np.unique(solver.pending, axis=0)) == len(solver.pending)
            x = solver.pending[rng.integers(len(solver.pending)) if seed else -1]
            solver.tell((x[0] - 2) ** 2 + (x[1] + 2) ** 2, x)


def test_a_wide_journal_is_never_held_as_cells(path):
    t = np.linspace(0, 1, 5000)

    def solve():
        return least_squares(lambda b: np.outer(valley(b) + 0.1, np.exp(t)).ravel(), [-3, 1], npt=6, journal=path)

    solve()
    tracemalloc.start()
    solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * path.stat().st_size
