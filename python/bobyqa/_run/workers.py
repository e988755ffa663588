"""Runs one function on many arguments, on whatever the argument `workers` names."""

from __future__ import annotations

import os
import sys
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from .._extras import import_extra
from .._input.checks import InputError, integer, shown

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sequence
    from concurrent.futures import Executor, Future

    Task = Callable[[Any], Any]
    #: Gets the index of an argument and the task's value for it. Returns True if no more are wanted.
    Receive = Callable[[int, Any], bool]

#: Rounds of more points than this gain nothing, and a larger count is surely a slip.
MOST_WORKERS = 4096


class Pool:
    """Works in the calling thread."""

    size = 1

    def __init__(self, task: Task) -> None:
        self.task = task

    def run(self, arguments: Sequence[Any], receive: Receive) -> None:
        for index, argument in enumerate(arguments):
            if receive(index, self.task(argument)):
                return


class ExecutorPool(Pool):
    def __init__(self, task: Task, executor: Executor, size: int) -> None:
        super().__init__(task)
        self.executor, self.size = executor, min(size, MOST_WORKERS)

    def run(self, arguments: Sequence[Any], receive: Receive) -> None:
        """Values are received as they arrive. After an error, the tasks that have begun are still waited
        for, since they are paid for; after Ctrl-C they are not."""
        from concurrent.futures import FIRST_COMPLETED, wait

        pending: dict[Future[Any], int] = {}
        errors: dict[int, BaseException] = {}

        def collect(future: Future[Any]) -> bool:
            index = pending.pop(future)
            try:
                return receive(index, future.result())
            except Exception as error:
                errors[index] = error
                return True

        try:
            for index, argument in enumerate(arguments):
                pending[self.executor.submit(self.task, argument)] = index
            while pending:
                finished = wait(pending, timeout=1, return_when=FIRST_COMPLETED).done  # Windows needs the timeout
                if sum(map(collect, sorted(finished, key=pending.__getitem__))):
                    pending = {future: index for future, index in pending.items() if not self._withdraw(future)}
        finally:
            for future in [future for future in pending if not future.cancel() and future.done()]:
                with suppress(BaseException):
                    collect(future)
        if errors:
            raise errors[min(errors)]

    def _withdraw(self, future: Future[Any]) -> bool:
        return future.cancel()


class DaskPool(ExecutorPool):
    def _withdraw(self, future: Future[Any]) -> bool:
        """Dask would cancel a task that has begun, and its value would be lost."""
        return False


@contextmanager
def open_pool(workers: Any, task: Task, releases_gil: bool) -> Iterator[Pool]:
    """An executor or client of the user's stays open; one made here is shut down."""
    if workers is None:
        yield Pool(task)
    elif hasattr(workers, "get_executor") or type(workers).__module__.startswith("distributed."):
        client = getattr(workers, "_client", workers)
        if not hasattr(client, "nthreads"):
            raise InputError(f"workers is {shown(workers)}; give a Client for the cluster")
        if client.status != "running":
            raise InputError(f"workers is a Dask client whose status is {client.status!r}; give a running one")
        executor = workers if hasattr(workers, "_client") else client.get_executor(pure=False)
        yield DaskPool(task, executor, sum(client.nthreads().values()) or cpu_count())
    elif hasattr(workers, "submit"):
        size = getattr(workers, "_max_workers", None) or getattr(workers, "num_workers", None)
        yield ExecutorPool(task, workers, size if isinstance(size, int) else cpu_count())
    elif (size := worker_count(workers)) == 1:
        yield Pool(task)
    elif releases_gil:
        from concurrent.futures import ThreadPoolExecutor

        with ThreadPoolExecutor(size, "bobyqa") as threads:
            yield ExecutorPool(task, threads, size)
    else:
        with process_pool(task, size) as pool:
            yield pool


def cpu_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_count(workers: Any) -> int:
    with suppress(InputError):
        size = integer("workers", workers)
        if size == -1 or 1 <= size <= MOST_WORKERS:
            return cpu_count() if size == -1 else size
    raise InputError(
        f"workers is {shown(workers)}; give a count from 1 to {MOST_WORKERS}, -1 for every CPU, "
        "a concurrent.futures.Executor or a Dask client"
    )


@contextmanager
def process_pool(task: Task, size: int) -> Iterator[Pool]:
    """Each process is sent the task once. It may hold lambdas and closures."""
    executor = _start_processes(task, size)
    try:
        yield ExecutorPool(_run_installed, executor, size)
    except BaseException:
        for process in list((executor._processes or {}).values()):
            process.terminate()
        raise
    finally:
        executor.shutdown()


def _start_processes(task: Task, size: int) -> Any:
    try:
        loky = import_extra("loky", "workers with a Python objective", "parallel")
    except ImportError:
        if sys.platform != "linux":
            raise
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context

        # A forked process inherits the task, whatever it holds.
        return ProcessPoolExecutor(size, get_context("fork"), _install, (task, os.getpid()))

    import cloudpickle

    try:
        payload = cloudpickle.dumps(task)
    except Exception as error:
        raise InputError(
            f"workers is {size}, but fun or its arguments cannot be sent to another process ({error}); "
            "give a concurrent.futures.ThreadPoolExecutor instead"
        ) from error
    return loky.ProcessPoolExecutor(size, initializer=_install, initargs=(payload, os.getpid()))


#: In a worker process, its task.
_installed: Any = None


def _install(task: Task | bytes, parent: int) -> None:
    import signal
    import threading

    global _installed
    _installed = task
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the parent, which then ends its workers
    if os.name == "posix":
        threading.Thread(target=_die_with, args=(parent,), daemon=True).start()


def _die_with(parent: int) -> None:
    from time import sleep

    while os.getppid() == parent:
        sleep(0.5)
    os._exit(1)


def _run_installed(argument: Any) -> Any:
    global _installed
    if isinstance(_installed, bytes):  # here, so that an error in unpickling reaches the caller
        import pickle

        _installed = pickle.loads(_installed)
    return _installed(argument)
