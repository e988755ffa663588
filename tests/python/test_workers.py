"""Parallel evaluations."""

import concurrent.futures
import multiprocessing
import os
import random
import signal
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from objectives import Inline, Recorder, centred_bowl, rosenbrock

from bobyqa import Status, minimize, multistart, read_journal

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
    rounds, wait = [], concurrent.futures.wait
    monkeypatch.setattr(concurrent.futures, "wait", lambda sent, **rest: rounds.append(len(sent)) or wait(sent, **rest))
    serial, parallel = (minimize(fun, np.full(10, 0.5), ftarget=1e-8, workers=workers) for workers in (1, Inline(8)))
    assert serial.status is parallel.status is Status.FTARGET_REACHED
    assert max(rounds) == 8
    assert len(rounds) < serial.nfev / 2.5


def test_order_of_arrival_does_not_matter_and_the_executor_stays_open():
    with ThreadPoolExecutor(4) as threads:
        result = minimize(lambda x: time.sleep(random.random() / 500) or rosenbrock(x), START, workers=threads)
        assert threads.submit(abs, -1).result() == 1
    assert result.success
    assert repr(result) == expected(4)


@pytest.mark.usefixtures("nothing_left_behind")
@pytest.mark.parametrize("has_loky", [True, False])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_count_sends_closures_to_processes(has_loky, monkeypatch):
    if not has_loky:
        monkeypatch.setitem(sys.modules, "loky", None)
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
        result = minimize(lambda x: centred_bowl(x) / int(x[0] > -1.3), START, workers=threads, catch=ZeroDivisionError)
    assert result.success
    assert result.nfail > 0


def test_a_journal_cut_in_mid_round_resumes(tmp_path):
    path = tmp_path / "run.csv"
    whole = minimize(rosenbrock, START, workers=Inline(4), journal=path)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:2] + lines[3:4]))
    objective = Recorder(rosenbrock)
    assert repr(minimize(objective, START, workers=Inline(4), journal=path)) == repr(whole)
    assert len(objective.xs) == whole.nfev - 2


@pytest.mark.usefixtures("nothing_left_behind")
@pytest.mark.parametrize("kind", [BrokenExecutor, KeyboardInterrupt, KeyError])
def test_an_accident_carries_the_result_and_leaves_the_journal_whole(tmp_path, kind):
    path, valley, parent = tmp_path / "run.csv", portable_valley(), os.getpid()

    def fun(x):
        if valley(x) > 4:
            return valley(x)
        if kind is KeyError:
            raise KeyError
        if kind is BrokenExecutor:
            os._exit(1)
        with open(path.with_name("sent"), "a") as sent:
            sent.write(".")
            sent.flush()
            if sent.tell() == 1:
                os.kill(parent, signal.SIGINT)
        return time.sleep(60)

    with pytest.raises(kind) as caught:
        minimize(fun, START, workers=2, journal=path)
    assert caught.value.bobyqa_result.fun == read_journal(path).fun.min() < rosenbrock(np.array(START))
    assert repr(minimize(rosenbrock, START, workers=Inline(2), journal=path)) == expected(2)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_dask_cluster_survives_the_loss_of_a_worker(tmp_path):
    valley, killed = portable_valley(), tmp_path / "killed"

    def fun(x):
        if valley(x) < 10 and not killed.exists():
            killed.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return valley(x)

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(local_directory=tmp_path, **options) as cluster, Client(cluster) as client:
        result = minimize(fun, START, workers=client, maxfev=80)
        assert killed.exists()
        assert repr(result) == expected(2, maxfev=80)
        box = [(-2, 2)] * 2
        assert repr(multistart(valley, box, starts=4, workers=client)) == repr(multistart(valley, box, starts=4))
        assert client.submit(abs, -1).result() == 1
