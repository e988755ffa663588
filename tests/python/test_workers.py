"""Parallel evaluations."""

import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import dask
import numba
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from objectives import Inline, Recorder, centred_bowl, rosenbrock
from programs import python

import bobyqa._run.workers.pools as pools
from bobyqa import InputError, Status, least_squares, minimize, multistart, read_journal

START = [-1.2, 1.0, 0.5]


def portable_valley():
    """A closure, which travels by value: the workers cannot import the tests."""
    return lambda x: float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def expected(workers, **settings):
    return repr(minimize(rosenbrock, START, workers=Inline(workers), **settings))


@pytest.fixture
def nothing_left_behind():
    threads = set(threading.enumerate())
    yield
    assert set(threading.enumerate()) <= threads
    assert not multiprocessing.active_children()


@pytest.mark.parametrize("fun", [rosenbrock, centred_bowl])
def test_eight_workers_need_far_fewer_rounds(fun, monkeypatch):
    rounds, wait = [], pools.wait
    monkeypatch.setattr(pools, "wait", lambda sent, **rest: rounds.append(len(sent)) or wait(sent, **rest))
    starts = [np.full(10, start) for start in (0.5, 0, -0.5)]  # from one, either run may chance on a short cut
    serial, parallel = (
        [minimize(fun, x0, ftarget=1e-8, workers=workers) for x0 in starts] for workers in (1, Inline(8))
    )
    assert {result.status for result in serial + parallel} == {Status.FTARGET_REACHED}
    assert max(rounds) == 8
    assert len(rounds) < sum(result.nfev for result in serial) / 2.5


def test_order_of_arrival_does_not_matter_and_the_executor_stays_open():
    with ThreadPoolExecutor(4) as threads:
        result = minimize(lambda x: time.sleep(random.random() / 500) or rosenbrock(x), START, workers=threads)
        assert threads.submit(abs, -1).result() == 1
    assert result.success
    assert repr(result) == expected(4)


@pytest.mark.usefixtures("nothing_left_behind")
def test_a_count_sends_closures_to_processes():
    valley, parent = portable_valley(), os.getpid()
    assert repr(minimize(lambda x: valley(x) if os.getpid() != parent else np.nan, START, workers=2)) == expected(2)


@pytest.mark.parametrize("budget", [1, 5, 7, 8, 30])
def test_budget(budget):
    objective = Recorder(rosenbrock)
    result = minimize(objective, START, workers=Inline(4), maxfev=budget)
    objective.check(result)
    assert result.nfev == budget


def test_catch():
    with ThreadPoolExecutor(4) as threads:
        result = minimize(lambda x: centred_bowl(x) / int(x[1] <= 1), START, workers=threads, catch=ZeroDivisionError)
    assert result.success
    assert result.nfail > 0


def test_a_journal_cut_in_mid_round_resumes(tmp_path):
    path = tmp_path / "run.csv"
    whole = minimize(rosenbrock, START, workers=Inline(4), journal=path)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:2] + lines[3:4]))
    objective = Recorder(rosenbrock)
    assert repr(minimize(objective, START, workers=Inline(4), journal=path)) == repr(whole)
    assert len(objective.xs) == whole.nfev - 2 + 2


@pytest.mark.usefixtures("nothing_left_behind")
@pytest.mark.parametrize("kind", [BrokenExecutor, KeyboardInterrupt, KeyError])
def test_an_accident_carries_the_result_and_leaves_the_journal_whole(tmp_path, kind):
    path, valley = tmp_path / "run.csv", portable_valley()

    def fun(x):
        if valley(x) > 4:
            return valley(x)
        if kind is KeyError:
            raise KeyError
        if kind is BrokenExecutor:
            os._exit(1)
        path.with_name("waiting").touch()
        return time.sleep(60)

    def interrupt():
        while kind is KeyboardInterrupt and not path.with_name("waiting").exists():
            time.sleep(0.01)
        if kind is KeyboardInterrupt:
            signal.raise_signal(signal.SIGINT)

    (watcher := threading.Thread(target=interrupt)).start()
    with pytest.raises(kind) as caught:
        minimize(fun, START, workers=2, journal=path)
    watcher.join()
    assert caught.value.bobyqa_result.fun == read_journal(path).fun.min() < rosenbrock(np.array(START))
    assert repr(minimize(rosenbrock, START, workers=Inline(2), journal=path)) == expected(2)


@pytest.fixture
def patient_cluster():
    """By default a cluster gives up a worker that happens to be restarting 15 s after an earlier death."""
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}):
        yield


@pytest.mark.usefixtures("patient_cluster")
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_dask_cluster_survives_the_loss_of_a_worker(tmp_path):
    valley, killed = portable_valley(), tmp_path / "killed"

    def fun(x):
        if valley(x) < 10 and not killed.exists():
            killed.touch()
            os.kill(os.getpid(), 9)
        return valley(x)

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(local_directory=tmp_path, scheduler_kwargs={"allowed_failures": 1}, **options) as cluster,
        Client(cluster) as client,
    ):
        result = minimize(fun, START, workers=client, maxfev=80)
        assert killed.exists()
        assert repr(result) == expected(2, maxfev=80)
        box = [(-2, 2)] * 2
        assert repr(multistart(valley, box, starts=4, workers=client)) == repr(multistart(valley, box, starts=4))
        client.wait_for_workers(2)  # or the scattered data would be lost with the next worker to die
        killed.unlink()
        hung = tmp_path / "hung"

        def worse(x, offset):
            if valley(x) < 5 and not hung.exists():
                hung.touch()
                time.sleep(600)
            return fun(x) + offset[0]

        free = minimize(
            worse, START, (client.scatter(np.ones(1), broadcast=True),), workers=client, asynchronous=True, timeout=2
        )
        assert (killed.exists(), hung.exists(), free.success) == (True, True, True)
        assert free.fun == pytest.approx(1, abs=1e-9)
        noisy = minimize(lambda x: x @ x + random.random(), [1], noisy=True, maxfev=50, workers=client.get_executor())
        assert noisy.fun_error > 0
        runs = multistart(lambda x: os._exit(1) if x[0] > 5 else x @ x, starts=[[1], [9]], workers=client).runs
        assert ["error" in run for run in runs] == [False, True]
        client.wait_for_workers(2)
        client.run(lambda: sys.modules.update({name: None for name in [*sys.modules, "bobyqa"] if "bobyqa" in name}))
        assert minimize(lambda p: (p["a"] - 1) ** 2, {"a": 0}, workers=client).success
        assert client.submit(abs, -1).result() == 1


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.usefixtures("nothing_left_behind")
@pytest.mark.parametrize(("workers", "asynchronous"), [(1, False), (2, True)])
def test_a_timeout_ends_the_evaluation_and_its_children(tmp_path, workers, asynchronous):
    valley, record = portable_valley(), tmp_path / "children"

    def fun(x):
        if valley(x) < 10 and not record.exists():
            sleeper = [sys.executable, "-c", "import time; time.sleep(60)"]
            children = [subprocess.Popen(sleeper, start_new_session=apart) for apart in (False, True)]
            record.write_text(" ".join(str(child.pid) for child in children))
            children[0].wait()
        return valley(x)

    result = minimize(fun, START, workers=workers, asynchronous=asynchronous, timeout=2)
    assert result.success
    assert result.nfail >= 1
    assert result.fun < 1e-10
    assert not any(is_running(int(pid)) for pid in record.read_text().split())


def test_a_thread_that_has_timed_out_keeps_its_place():
    running, most = [], []

    def fun(x):
        running.append(x)
        most.append(len(running))
        time.sleep(0.4)
        return running.pop()[0]

    with ThreadPoolExecutor(6) as threads:
        result = minimize(fun, [0, 0], workers=(threads, 2), timeout=0.01, maxfev=6, history=True)
    assert max(most) <= 2
    assert "a timeout" in result.history.reasons.values()


@pytest.mark.skipif(sys.platform == "win32", reason="needs an alarm")
def test_a_timeout_ends_an_evaluation_in_the_users_process():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        minimize(lambda x: x[0] ** 2, [3], workers=processes, maxfev=1)  # so that its start is not timed
        result = minimize(lambda x: time.sleep(600 * (x[0] == 3)) or x[0] ** 2, [3], workers=processes, timeout=2)
    assert (result.success, result.nfail) == (True, 1)


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize("claimed", [2, 12])
def test_nothing_starts_after_maxtime(asynchronous, claimed):
    """Each evaluation lasts until the time is up, so only the first of each thread may start."""
    starts = []

    def fun(x):
        starts.append(x)
        time.sleep(1.05)
        return x @ x

    with ThreadPoolExecutor(2) as threads:
        result = minimize(fun, np.ones(10), workers=(threads, claimed), asynchronous=asynchronous, maxtime=1)
    assert result.status is Status.MAXTIME_REACHED
    assert result.nfev == len(starts) == 2


@pytest.mark.parametrize("settings", [{}, {"ftarget": 1e-3}, {"maxfev": 40}, {"noisy": True, "maxfev": 90}])
def test_an_asynchronous_run_resumes_from_any_row(tmp_path, settings):
    path, calls = tmp_path / "run.csv", []

    def solve():
        calls.clear()
        with ThreadPoolExecutor(5) as threads:
            return minimize(
                fun, START, workers=threads, asynchronous=True, journal=path, history=True, recheck=False, **settings
            )

    def fun(x):
        calls.append(x)
        time.sleep(random.random() / 1000)
        return rosenbrock(x)

    whole = solve()
    assert whole.nfev == len(calls) == len(read_journal(path).fun)
    assert repr(solve()) == repr(whole)
    assert not calls
    lines = path.read_text().splitlines(keepends=True)
    for rows in (3, 11, 30):
        path.write_text("".join(lines[: rows + 1]))
        resumed = solve()
        assert resumed.nfev == rows + len(calls)
        assert np.array_equal(resumed.history.x[:rows], whole.history.x[:rows])
        assert set(pd.read_csv(path).run) == {1}


def test_an_error_in_a_callback_loses_no_value_that_is_out(tmp_path):
    objective = Recorder(lambda x: time.sleep(0.01) or rosenbrock(x))
    with ThreadPoolExecutor(4) as threads, pytest.raises(ZeroDivisionError) as caught:
        minimize(objective, START, workers=threads, asynchronous=True, callback=lambda x: 1 / 0, journal=tmp_path / "j")
    assert caught.value.bobyqa_result.nfev == len(objective.xs) == len(read_journal(tmp_path / "j").fun)


def test_a_monitor_does_not_change_the_rounds():
    assert expected(4, monitor=lambda *_: None, callback=lambda x: None) == expected(4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"workers": ThreadPoolExecutor}, "give an instance"),
        ({"workers": lambda fun, items: None}, "like map"),
        ({"workers": map, "timeout": 5}, "a map cannot be stopped"),
        ({"asynchronous": True}, "give workers"),
        ({"timeout": 5}, "workers=1"),
        ({"timeout": 0, "workers": 2}, "positive"),
        ({"workers": (Inline(2), 0)}, "count from 1"),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(InputError, match=words):
        minimize(rosenbrock, START, **settings)


@pytest.mark.parametrize(
    ("mapper", "size"),
    [(map, 1), ((map, 3), 3), ((lambda fun, items: [fun(item) for item in items][::-1], 4), 4)],
)
def test_a_map_makes_the_run_of_that_many_workers(mapper, size):
    assert repr(minimize(rosenbrock, START, workers=mapper)) == expected(size)


def test_the_maps_of_pools_and_executors():
    valley, parent, box = portable_valley(), os.getpid(), [(-2, 2)] * 2
    with multiprocessing.get_context("spawn").Pool(2) as pool, ThreadPoolExecutor(3) as threads:
        for mapper in pool.map, pool.imap_unordered, (lambda fun, items: pool.map(fun, items), 2):
            result = minimize(lambda x: valley(x) if os.getpid() != parent else np.nan, START, workers=mapper)
            assert repr(result) == expected(2)
        assert repr(minimize(rosenbrock, START, workers=threads.map)) == expected(3)
        assert repr(multistart(valley, box, starts=3, workers=pool.map)) == repr(multistart(valley, box, starts=3))
        fit = least_squares(lambda p: [np.exp(p[0]) - 2, p[0] * p[1] - 1], [1, 1], workers=pool.map)
        assert fit.x == pytest.approx([np.log(2), 1 / np.log(2)])
        with pytest.raises(ZeroDivisionError):
            minimize(lambda x: 1 / 0, START, workers=pool.map)
        lock = threading.Lock()
        with pytest.raises(InputError, match="variable lock cannot be sent"):
            minimize(lambda x: lock.locked(), START, workers=(lambda *call: pool.map(*call), 2), catch=Exception)


@pytest.mark.parametrize("mapper", [map, lambda fun, items: list(map(fun, items))])
def test_an_error_within_a_map_loses_no_value_of_its_round(tmp_path, mapper):
    calls = []

    def fun(x):
        calls.append(x)
        return rosenbrock(x) if len(calls) != 2 else 1 / 0

    with pytest.raises(ZeroDivisionError):
        minimize(fun, START, workers=(mapper, 4), journal=tmp_path / "run.csv")
    assert len(read_journal(tmp_path / "run.csv").fun) == len(calls) - 1


def test_threads_have_the_callers_handling_of_errors():
    with ThreadPoolExecutor(2) as threads, np.errstate(divide="raise"):
        mode = minimize(lambda x: float(np.geterr()["divide"] == "raise"), [0], workers=threads, maxfev=2).fun
    assert mode == 1


def test_an_executor_of_unknown_size():
    with pytest.warns(UserWarning, match="executor, count"):
        minimize(rosenbrock, START, workers=Inline(None), maxfev=5)
    assert repr(minimize(rosenbrock, START, workers=(Inline(None), 3))) == expected(3)


@pytest.mark.parametrize("workers", [None, Inline(2)])
def test_a_caught_typo_is_named(workers):
    assert "'y' is not defined" in minimize(lambda x: eval("y"), [0], catch=Exception, workers=workers).message


def test_numbas_workqueue_is_not_entered_twice():
    program = """if 1:
        import bobyqa, numba, numpy as np
        idle = numba.njit(parallel=True)(lambda x: x[0] ** 2)
        print(bobyqa.minimize(idle, [3, 3], workers=2).success)
        fun = numba.njit(parallel=True)(lambda x: np.sum((np.ones(100_000) * x[0] - 1) ** 2))
        print(bobyqa.minimize(fun, [3, 3], workers=2).success)
        print(bobyqa.multistart(numba.njit(lambda x: fun(x)), [(-3, 3)], workers=2).success)
        print(bobyqa.minimize_many(numba.njit(lambda x, row: fun(x)), np.zeros((40, 1)), workers=2).success.all())"""
    assert python(program, env={"NUMBA_THREADING_LAYER": "workqueue"}).split() == ["True"] * 4


@pytest.mark.parametrize(
    ("offsets", "change", "named"),
    [
        ("numba.njit(lambda x: x - AIM)", "AIM = 2 * AIM", "AIM"),
        ("numba.njit(lambda x: x - AIM)", "AIM[1] = 2", "AIM"),
        ("numba.njit(parallel=True)(lambda x: x - AIM)", "AIM *= 2", "AIM"),
        ("numba.vectorize(lambda x: x - AIM[0])", "AIM[0] = 2", "AIM"),
        ("numba.njit(lambda x: x - settings.aim)", "settings.aim = 2", "settings.aim"),
    ],
)
def test_a_function_that_numba_compiled_with_other_values_is_refused(tmp_path, offsets, change, named):
    (tmp_path / "settings.py").write_text("aim = 1")
    program = f"""if 1:
        import bobyqa, numba, numpy as np, settings
        AIM = np.ones(2)
        offsets = {offsets}
        compiled = numba.njit(lambda x: np.sum(np.cosh(offsets(x))))
        fun = lambda x: compiled(x)
        bobyqa.minimize(fun, [0, 0], maxfev=2)
        print(bobyqa.minimize(fun, [0, 0], workers=2).x.round(3))
        {change}
        try:
            bobyqa.minimize(fun, [0, 0], workers=2)
        except bobyqa.InputError as error:
            print(error)"""
    unchanged, changed = python(program, env={"PYTHONPATH": str(tmp_path)}).splitlines()
    assert unchanged == "[1. 1.]"
    assert f"before {named} was changed" in changed


def test_a_global_that_numba_reads_through_a_plain_function_is_sent(tmp_path):
    (tmp_path / "model.py").write_text(
        "import numba\nAIM = 1\n@numba.extending.register_jitable\ndef offset(x): return x - AIM\n"
        "@numba.njit\ndef square(x): return offset(x) ** 2"
    )
    program = """if 1:
        import bobyqa, model
        model.AIM, square = 2, model.square
        print(bobyqa.minimize(lambda x: square(x[0]), [0], workers=2).x.round(3))"""
    assert python(program, env={"PYTHONPATH": str(tmp_path)}).strip() == "[2.]"


def test_a_worker_that_has_numbas_code_from_an_earlier_call_refuses_new_values():
    program = """if 1:
        import bobyqa, loky, numba, numpy as np
        AIM = np.ones(2)
        compiled = numba.njit(lambda x: np.sum(np.cosh(x - AIM)))
        with loky.ProcessPoolExecutor(1) as pool:
            for AIM[0] in 1, 1, 2:
                try:
                    print(bobyqa.minimize(lambda x: compiled(x), [0, 0], workers=pool).x.round(3))
                except bobyqa.InputError as error:
                    print(error)"""
    *unchanged, changed = python(program).splitlines()
    assert unchanged == ["[1. 1.]"] * 2
    assert "before AIM was changed" in changed


def test_ctrl_c_stops_native_runs_in_threads():
    @numba.njit
    def endless(x):
        return np.sum(np.sin(np.arange(100_000) * x[0])) + random.random()

    minimize(endless, [0], maxfev=2)
    threading.Timer(1, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        multistart(endless, [(0, 1)] * 40, workers=2)
    assert caught.value.bobyqa_result.nfev > 0


def test_a_worker_that_stops_quietly_is_noticed():
    assert minimize(
        lambda x: os._exit(0) if x[0] > 3 else x[0] ** 2, [3], workers=1, timeout=99, catch=BrokenExecutor
    ).nfail


def test_a_worker_may_grow():
    hoard = []

    def fun(x):
        hoard.append(np.ones(50_000_000) if not hoard else None)
        time.sleep(0.3 if len(hoard) < 6 else 99 * (len(hoard) == 6))
        return x[0] ** 2

    result = minimize(fun, [3], workers=1, timeout=5, maxfev=7, history=True)
    assert result.history.reasons == {5: "a timeout"}


MODEL = """
import numpy as np
import helper

TARGET, rng, handle = 0, np.random.default_rng(0), None


class Settings:
    scale = 0


def f(x, options=helper.options):
    import late

    return (x[0] - TARGET - Settings.scale - options["shift"] - late.SHIFT) ** 2


def draw(x):
    return rng.random() + np.random.random()
"""

SCRIPT = """
import multiprocessing, threading
from concurrent.futures import ProcessPoolExecutor
import numpy as np, bobyqa, helper, late, model

model.TARGET, model.Settings.scale, helper.options["shift"], late.SHIFT = 1, 2, 4, 8
own = np.random.default_rng(0)
with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
    for workers in 2, processes:
        print(bobyqa.minimize(model.f, [1], workers=workers).x.round(4)[0])
        for fun in model.draw, lambda x: own.random():
            runs = [bobyqa.minimize(fun, [1, 1], workers=workers, maxfev=10, history=True) for _ in range(2)]
            print(len({value for run in runs for value in run.history.fun}))
model.handle = threading.Lock()
try:
    bobyqa.minimize(model.f, [1], workers=2)
except bobyqa.InputError as error:
    print("model.handle" in str(error))
"""


def test_workers_see_the_callers_modules_and_draw_their_own_numbers(tmp_path):
    for name, text in {"model": MODEL, "helper": "options = {'shift': 0}", "late": "SHIFT = 0"}.items():
        (tmp_path / f"{name}.py").write_text(text)
    assert python(SCRIPT, cwd=tmp_path).split() == ["15.0", "20", "20"] * 2 + ["True"]


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_dask_places_scattered_data_and_blames_only_the_fatal_start(tmp_path):
    def fun(x, aim):
        time.sleep(0.02)
        return os.kill(os.getpid(), 9) if x[0] == 9 else (x[0] - aim[0]) ** 2

    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(local_directory=tmp_path, scheduler_kwargs={"allowed_failures": 0}, **options) as cluster,
        Client(cluster) as client,
    ):
        aim = client.scatter(np.array([2.0]), direct=False)
        limit = {"type": "ineq", "fun": lambda x, aim: x[0] - aim[0] - 1, "args": (aim,)}
        assert minimize(fun, [5], (aim,), constraints=limit, workers=client).x == pytest.approx([3])
        assert multistart(fun, starts=[[0], [5]], args=(aim,), workers=client).x == pytest.approx([2])
        runs = multistart(fun, starts=[[9], [5]], args=([2],), workers=(client, 2)).runs
    assert [run.success for run in runs] == [False, True]
