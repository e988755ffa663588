"""Worker processes that bobyqa starts. Each has its own executor, so that one can be ended without the others."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

from ..._extras import import_extra
from ..._input.checks import InputError
from ..._objective.portable import NOT_STARTED, TIMED_OUT
from .pools import ExecutorPool

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from concurrent.futures import Future

    from .pools import Task


class ProcessPool(ExecutorPool):
    """A thread watches each evaluation. A process that has been ended is replaced when it is next needed."""

    def __init__(self, task: Task, size: int, timeout: float | None) -> None:
        self._start, self._seconds = _starter(task, size), timeout
        self._lock, self._is_closed = threading.Lock(), False
        self._live: dict[Any, Future[int]] = {}  # each executor, and its process's number to come
        self._idle: SimpleQueue[Any] = SimpleQueue()
        super().__init__(task, ThreadPoolExecutor(size, "bobyqa"), size)

    def open(self) -> None:
        for _ in range(self.size):
            self._idle.put(self._new_worker())

    def _new_worker(self) -> Any:
        with self._lock:
            if self._is_closed:
                raise BrokenExecutor("the run has ended")
            worker = self._start()
            self._live[worker] = worker.submit(os.getpid)
        return worker

    def send(self, argument: Any, deadline: float | None) -> Future[Any]:
        return self.executor.submit(self._watch, argument, deadline)

    def _watch(self, argument: Any, deadline: float | None) -> Any:
        worker = self._idle.get()
        try:
            worker = worker if worker in self._live else self._new_worker()
            worker.submit(_unpack).result()  # so that imports do not count against the timeout
            if deadline is not None and time.time() >= deadline:
                return NOT_STARTED, None
            if wait([future := worker.submit(_run_installed, argument)], self._seconds).done:
                return future.result()
            self._end(worker)
            return TIMED_OUT, None
        except BrokenExecutor:
            self._end(worker)
            raise
        finally:
            self._idle.put(worker)

    def _end(self, worker: Any, is_idle: bool = False) -> None:
        with self._lock:
            started = self._live.pop(worker, None)
        if started is None:
            return
        with suppress(BrokenExecutor):
            pid = started.result()
            if is_idle and sys.platform != "win32":
                worker.shutdown()  # so that it flushes its files
            _kill_tree(pid, is_alive=not is_idle)
        worker.shutdown()

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
        is_idle = all(future.done() for future in self.keys)
        for worker in list(self._live):
            self._end(worker, is_idle)
        self.executor.shutdown()


@contextmanager
def process_pool(task: Task, size: int, timeout: float | None) -> Iterator[ProcessPool]:
    """Each process is sent the task once. It may hold lambdas and closures."""
    pool = ProcessPool(task, size, timeout)
    try:
        pool.open()
        yield pool
    finally:
        pool.close()


def _starter(task: Task, size: int) -> Callable[[], Any]:
    try:
        loky = import_extra("loky", "workers with a Python objective", "parallel")
    except ImportError:
        if sys.platform != "linux":
            raise
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context

        # A forked process inherits the task, whatever it holds.
        return lambda: ProcessPoolExecutor(1, get_context("fork"), _install, (task, os.getpid()))

    import cloudpickle

    try:
        payload = cloudpickle.dumps(task)
    except Exception as error:
        raise InputError(
            f"workers is {size}, but fun or its arguments cannot be sent to another process ({error}); "
            "give a concurrent.futures.ThreadPoolExecutor instead"
        ) from error
    return lambda: loky.ProcessPoolExecutor(1, initializer=_install, initargs=(payload, os.getpid()))


def _kill_tree(pid: int, is_alive: bool = True) -> None:
    """A worker leads its own group of processes. psutil also finds those that have left the group."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True, check=False)
        return
    with suppress(ImportError):
        import psutil

        with suppress(psutil.Error):
            for child in psutil.Process(pid).children(recursive=True) if is_alive else ():
                with suppress(psutil.Error):
                    child.kill()
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(pid, signal.SIGKILL)


#: In a worker process, its task.
_installed: Any = None


def _install(task: Task | bytes, parent: int) -> None:
    global _installed
    _installed = task
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the parent, which then ends its workers
    if sys.platform != "win32":
        os.setsid()
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()


def _die_with(parent: int) -> None:
    if sys.platform == "win32":  # where a process never gets another parent
        import _winapi

        _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(0.2)
    _kill_tree(os.getpid())
    os._exit(1)


def _unpack() -> None:
    """Apart from `_install`, so that an error in unpickling reaches the caller."""
    global _installed
    if isinstance(_installed, bytes):
        import pickle

        _installed = pickle.loads(_installed)


def _run_installed(argument: Any) -> Any:
    return _installed(argument)
