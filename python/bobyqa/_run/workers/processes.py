"""Worker processes that bobyqa starts. Pebble runs them, and keeps their timeouts."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
import traceback
from concurrent.futures import BrokenExecutor
from concurrent.futures import TimeoutError as TimedOut
from contextlib import contextmanager
from multiprocessing import get_context
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np
import pebble
from pebble.common import RemoteException

from ..._extras import import_extra
from ..._input.checks import InputError
from ..._objective.portable import TIMED_OUT, describe, within_limits
from .parcel import pack, warn_of_generators
from .pools import ExecutorPool
from .reaper import MARK, end_family

if TYPE_CHECKING:
    from collections.abc import Iterator
    from concurrent.futures import Future

    from .pools import Task

#: Seconds in which an idle worker may flush its files.
TIME_TO_LEAVE = 3


class ProcessPool(ExecutorPool):
    executor: Any

    def __init__(self, task: Task, size: int, timeout: float | None) -> None:
        context, payload = _context(task, size)
        self._family, self._seconds = _Family(context), timeout
        pool: Any = pebble.ProcessPool(size, 0, _install, (payload, os.getpid()), self._family)
        super().__init__(task, pool, size)

    def send(self, argument: Any, deadline: float | None) -> Future[Any]:
        return self.executor.schedule(_run_installed, (deadline, argument), timeout=self._seconds)  # type: ignore[no-any-return]

    def read(self, future: Future[Any]) -> tuple[int, Any]:
        try:
            outcome = cloudpickle.loads(future.result())
        except TimedOut:
            return TIMED_OUT, None
        except pebble.ProcessExpired as error:
            raise BrokenExecutor(
                f"a worker's process ended during an evaluation, with the code {error.exitcode}"
            ) from None
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome  # type: ignore[no-any-return]

    def withdraw(self, future: Future[Any]) -> bool:
        """Pebble would cancel a task that has begun, and its value would be lost."""
        return False

    def close(self) -> None:
        self._family.is_idle = all(future.done() for future in self.keys)
        self.executor.stop()
        self.executor.join()


@contextmanager
def process_pool(task: Task, size: int, timeout: float | None) -> Iterator[ProcessPool]:
    """Each process is sent the task once. It may hold lambdas and closures."""
    pool = ProcessPool(task, size, timeout)
    try:
        yield pool
    finally:
        pool.close()


def _context(task: Task, size: int) -> tuple[Any, Task | bytes]:
    try:
        backend = import_extra("loky", "workers with a Python objective", "parallel").backend
    except ImportError:
        if sys.platform != "linux":
            raise
        warn_of_generators(task)
        return get_context("fork"), task  # a forked process inherits it, whatever it holds
    try:
        return backend.get_context("loky"), pack(task)[0]
    except Warning:
        raise
    except Exception as error:
        raise InputError(
            f"workers is {size}, but fun or its arguments cannot be sent to another process ({error}); "
            "give a concurrent.futures.ThreadPoolExecutor instead"
        ) from error


class _Family:
    """A context of multiprocessing, whose processes take their children with them."""

    def __init__(self, context: Any) -> None:
        self._context, self.is_idle = context, False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def Process(self, **settings: Any) -> _Worker:
        return _Worker(self._context.Process(**settings), self)


class _Worker:
    def __init__(self, process: Any, family: _Family) -> None:
        self._process, self._family = process, family

    def __getattr__(self, name: str) -> Any:
        return getattr(self._process, name)

    @property
    def exitcode(self) -> int:
        """Read once it has died. Pebble would wait for ever on one that left with 0, as Fortran's STOP does."""
        _end_worker(self._process.pid)
        return self._process.exitcode or 1

    def terminate(self) -> None:
        if self._family.is_idle and sys.platform != "win32":
            self._process.terminate()
            self._process.join(TIME_TO_LEAVE)
        _end_worker(self._process.pid)
        self._process.terminate()


def _end_worker(pid: int) -> None:
    end_family(pid, f"worker-{pid}-")


#: In a worker process: its task, or why that could not be unpacked.
_installed: Any = None


def _install(task: Task | bytes, parent: int) -> None:
    """Imports happen here, so that they do not count against a timeout."""
    global _installed
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the parent, which then ends its workers
    if sys.platform != "win32":
        os.setsid()
    os.environ[MARK] = f"worker-{os.getpid()}-"
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    np.random.seed()  # noqa: NPY002  # a forked process has a copy of its parent's
    try:
        _installed = cloudpickle.loads(task) if isinstance(task, bytes) else task
    except Exception as error:
        _installed = error
    signal.signal(signal.SIGTERM, _leave)


def _leave(*_: Any) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    sys.exit()


def _die_with(parent: int) -> None:
    if sys.platform == "win32":  # where a process never gets another parent
        import _winapi

        _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(0.2)
    _end_worker(os.getpid())
    os._exit(1)


def _run_installed(deadline: float | None, argument: Any) -> bytes:
    """The task's pair or its exception, whose class may exist only in the parent's script."""
    try:
        if isinstance(_installed, Exception):
            raise _installed
        return cloudpickle.dumps(within_limits(_installed, deadline, None, argument))  # type: ignore[no-any-return]
    except BaseException as error:
        return _packed_error(error)


def _packed_error(error: BaseException) -> bytes:
    try:
        cloudpickle.loads(packed := cloudpickle.dumps(RemoteException(error, traceback.format_exc())))
    except Exception:
        packed = cloudpickle.dumps(RuntimeError(describe(error)))
    return packed  # type: ignore[no-any-return]
