"""Worker processes that bobyqa starts. Loky makes them afresh, since a fork can hang a library that has threads."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
import traceback
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from math import inf
from multiprocessing.connection import wait
from typing import TYPE_CHECKING, Any

import cloudpickle
from loky.backend import get_context

from ..._input.checks import InputError
from ..._portable import TIMED_OUT, describe
from .parcel import pack
from .pools import RAISED, Pool
from .reaper import MARK, end_family
from .remote import Installed

if TYPE_CHECKING:
    from collections.abc import Iterator

    from .pools import Task

#: Seconds in which an idle worker may flush its files.
TIME_TO_LEAVE = 3

#: What a worker says as it begins an evaluation, so that its start and its imports do not count against a timeout.
_BEGUN = b""


class _Worker:
    def __init__(self) -> None:
        context = get_context("loky")
        self.line, other_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(other_end, os.getpid()))
        self.process.start()
        other_end.close()
        self.has_task, self.deadline = False, inf

    def end(self, patience: float = 0) -> None:
        """With all that it has started."""
        self.line.close()
        if patience:
            self.process.join(patience)
        _end_family_of(self.process.pid)
        self.process.terminate()
        self.process.join()


class ProcessPool(Pool):
    """Each process is sent the task once. It may hold lambdas and closures."""

    def __init__(self, task: Task, size: int, timeout: float | None) -> None:
        super().__init__(task)
        self.size, self._timeout, self._payload, self._serial = size, timeout or inf, pack(task)[0], 0
        self._idle: list[_Worker] = []

    def submit(self, key: int, argument: Any, deadline: float) -> None:
        while len(self._idle) + len(self.keys) < self.size:
            self._idle.insert(0, _Worker())
        worker, left = self._idle.pop(), deadline - time.monotonic()
        self.keys[worker], worker.deadline, self._serial = key, inf, self._serial + 1
        with suppress(OSError):  # its death is then seen by `collect`
            if not worker.has_task:
                worker.line.send_bytes(self._payload)
            worker.line.send_bytes(
                cloudpickle.dumps((self._serial, time.time() + left if left < 1e9 else None, None, argument))
            )
        worker.has_task = True

    def collect(self, is_patient: bool = True) -> Iterator[tuple[int, int, Any]]:
        # On Windows only a wait with a limit sees Ctrl-C.
        left = min(0.25 * is_patient, *(worker.deadline - time.monotonic() for worker in self.keys), inf)
        wait([worker.line for worker in self.keys], max(left, 0))
        for worker in list(self.keys):
            if (outcome := self._outcome(worker)) is not None:
                yield self.keys.pop(worker), *outcome

    def _outcome(self, worker: _Worker) -> tuple[int, Any] | None:
        is_alive = worker.process.is_alive()
        try:
            while worker.line.poll():
                if (message := worker.line.recv_bytes()) == _BEGUN:
                    worker.deadline = time.monotonic() + self._timeout
                    continue
                self._idle.append(worker)
                kind, payload, *trace = cloudpickle.loads(message)
                if trace:
                    payload.__cause__ = RuntimeError(f"in a worker:\n{trace[0]}")
                return kind, payload
        except (EOFError, OSError):
            is_alive = False
        if is_alive and time.monotonic() < worker.deadline:
            return None
        worker.end(0 if is_alive else TIME_TO_LEAVE)
        if is_alive:
            return TIMED_OUT, None
        return RAISED, BrokenExecutor(
            f"a worker's process ended during an evaluation, with the code {worker.process.exitcode}"
        )

    def close(self) -> None:
        for worker in self._idle:
            worker.line.close()
        for worker in [*self.keys, *self._idle]:
            worker.end(TIME_TO_LEAVE * (worker.has_task and worker not in self.keys))


def _end_family_of(pid: int) -> None:
    end_family(pid, f"worker-{pid}-")


def _serve(line: Any, parent: int) -> None:
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the parent, which then ends its workers
    if sys.platform != "win32":
        os.setsid()
    os.environ[MARK] = f"worker-{os.getpid()}-"
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    with suppress(EOFError, OSError):
        task = _installed(line.recv_bytes())
        while call := cloudpickle.loads(line.recv_bytes()):
            line.send_bytes(_BEGUN)
            try:
                message = cloudpickle.dumps(task(*call))
            except BaseException as error:
                message = _packed_error(error)
            line.send_bytes(message)


def _installed(payload: bytes) -> Any:
    try:
        return Installed(payload)
    except Exception as error:
        refusal = InputError(f"workers are other processes, in which fun could not be set up ({describe(error)})")

    def refuse(*_: Any) -> None:
        raise refusal

    return refuse


def _die_with(parent: int) -> None:
    if sys.platform == "win32":  # where a process never gets another parent
        import _winapi

        _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(0.2)
    _end_family_of(os.getpid())
    os._exit(1)


def _packed_error(error: BaseException) -> bytes:
    """Its class may exist only in the parent's script."""
    try:
        cloudpickle.loads(packed := cloudpickle.dumps((RAISED, error, traceback.format_exc())))
    except Exception:
        packed = cloudpickle.dumps((RAISED, RuntimeError(describe(error)), traceback.format_exc()))
    return packed  # type: ignore[no-any-return]
