"""Worker processes that bobyqa starts. Loky makes them afresh, since a fork can hang a library that has threads."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from math import inf
from multiprocessing import current_process
from multiprocessing.connection import wait
from typing import TYPE_CHECKING, Any

import cloudpickle
from loky.backend import get_context

from ..._portable import RAISED, TIMED_OUT
from .outcomes import accepted, unpacked_outcome
from .parcel import pack
from .pools import Pool, on_wall_clock
from .reaper import MARK, end_family
from .remote import Installed, packed_outcome

if TYPE_CHECKING:
    from collections.abc import Iterator

    from .pools import Task

#: Seconds in which an idle worker may flush its files.
TIME_TO_LEAVE = 3

#: What a worker says as it begins an evaluation, so that its start and its imports do not count against a timeout.
_BEGUN = b""


_STARTING = threading.Lock()


def _start(process: Any) -> None:
    """Python forbids children to a daemonic process, such as a worker of a `multiprocessing.Pool` or of Dask, because
    they would be orphaned when it is ended. These end with their parent, so the rule is lifted for them."""
    with _STARTING:
        parent = current_process()
        was_daemonic, parent.daemon = parent.daemon, False
        try:
            process.start()
        finally:
            parent.daemon = was_daemonic


class _Worker:
    def __init__(self) -> None:
        context = get_context("loky")
        self.line, other_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(other_end, os.getpid()))
        _start(self.process)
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
        worker = self._idle.pop()
        self.keys[worker], worker.deadline, self._serial = key, inf, self._serial + 1
        with suppress(OSError):  # its death is then seen by `collect`
            if not worker.has_task:
                worker.line.send_bytes(self._payload)
            worker.line.send_bytes(cloudpickle.dumps((self._serial, on_wall_clock(deadline), None, argument)))
        worker.has_task = True

    def collect(self, is_patient: bool = True) -> Iterator[tuple[int, int, Any]]:
        # On Windows only a wait with a limit sees Ctrl-C.
        left = min(0.25 * is_patient, *(worker.deadline - time.monotonic() for worker in self.keys), inf)
        wait([worker.line for worker in self.keys], max(left, 0))
        for worker in list(self.keys):
            if (outcome := self._outcome(worker)) is not None:
                yield self.keys.pop(worker), *accepted(*outcome)

    def _outcome(self, worker: _Worker) -> tuple[int, Any] | None:
        is_alive = worker.process.is_alive()
        try:
            while worker.line.poll():
                if (message := worker.line.recv_bytes()) == _BEGUN:
                    worker.deadline = time.monotonic() + self._timeout
                    continue
                self._idle.append(worker)
                return unpacked_outcome(message)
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
        task = Installed(line.recv_bytes())
        while call := cloudpickle.loads(line.recv_bytes()):
            line.send_bytes(_BEGUN)
            line.send_bytes(packed_outcome(task, *call))


def _die_with(parent: int) -> None:
    if sys.platform == "win32":  # where a process never gets another parent
        import _winapi

        _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(0.2)
    _end_family_of(os.getpid())
    os._exit(1)
