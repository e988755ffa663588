"""Pools run one task on many arguments. No more are handed over than there are workers, so none waits in a queue."""

from __future__ import annotations

from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import partial
from time import monotonic, time
from typing import TYPE_CHECKING, Any
from uuid import uuid4

from ..._portable import NOT_STARTED, RAISED, TIMED_OUT
from .outcomes import accepted
from .remote import run_parcel, within_limits

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from concurrent.futures import Executor, Future

    #: Returns one of the pairs of `portable`.
    Task = Callable[[Any], tuple[int, Any]]

#: Seconds that a worker in another process may take to begin; and the timeouts for which all may be stuck.
TIME_TO_START, PATIENCE = 5, 30


def on_wall_clock(deadline: float) -> float | None:
    """A time on the monotonic clock, as another process can read it. None if it never comes."""
    left = deadline - monotonic()
    return time() + left if left < 1e9 else None


class Pool:
    """Works in the calling thread."""

    size = 1

    def __init__(self, task: Task) -> None:
        self.task = task
        #: The key of each argument that is out.
        self.keys: dict[Any, int] = {}

    def has_room(self) -> bool:
        return len(self.keys) < self.size

    def submit(self, key: int, argument: Any, deadline: float) -> None:
        """`deadline` is the latest start, on the monotonic clock."""
        self._argument, self.keys = argument, {None: key}

    def collect(self, is_patient: bool = True) -> Iterator[tuple[int, int, Any]]:
        """The key and the pair of those that have ended. With patience it waits for one."""
        keys, self.keys = self.keys, {}
        if is_patient:
            try:
                kind, payload = self.task(self._argument)
            except Exception as error:
                kind, payload = RAISED, error
            yield keys[None], kind, payload


def _has_processes(executor: Any) -> bool:
    """Whether it is one of those known to: the standard library's, or loky's."""
    names = {kind.__name__ for kind in type(executor).__mro__}
    return "ProcessPoolExecutor" in names or (hasattr(executor, "imap") and "ThreadPool" not in names)


class Travelling:
    """The task, for an executor that may run it here or in another process. It is packed only if it is sent."""

    def __init__(self, task: Task, executor: Any) -> None:
        self._task, self._key, self._payload = task, uuid4().hex, b""
        #: The caller's context variables, such as NumPy's handling of errors, which another thread would lack.
        self._context = copy_context()
        if _has_processes(executor):  # it would pack in a thread of its own, which lacks the caller's local state
            self.__reduce__()

    def __call__(self, call: tuple[Any, ...]) -> tuple[int, Any]:
        return self._context.copy().run(within_limits, self._task, *call[1:])  # type: ignore[no-any-return]

    def __reduce__(self) -> tuple[Any, ...]:
        from .parcel import pack

        self._payload = self._payload or self._context.copy().run(pack, self._task)[0]
        return partial, (run_parcel, self._key, self._payload)


class ExecutorPool(Pool):
    """An evaluation that has timed out and cannot be ended keeps its worker's place until it returns."""

    def __init__(self, task: Task, executor: Executor, size: int, timeout: float | None = None) -> None:
        super().__init__(task)
        self.executor, self.size, self.timeout = executor, size, timeout
        self._travelling, self._serial = Travelling(task, executor), 0
        self._limits: dict[Future[Any], tuple[float, float]] = {}  # when it began at the latest, and its deadline
        self._abandoned: dict[Future[Any], float] = {}
        self._clocks_agree = True
        self._slack = 0 if isinstance(executor, ThreadPoolExecutor) else TIME_TO_START

    def has_room(self) -> bool:
        if len(self._abandoned) >= self.size and not wait(self._abandoned, 0.25, FIRST_COMPLETED).done:  # noqa: SIM102
            if monotonic() > max(self._abandoned.values()) + PATIENCE * max(self.timeout or 0, 1):
                raise TimeoutError(
                    "every worker is stuck in an evaluation that cannot be stopped; give workers as a count"
                )
        self._abandoned = {future: since for future, since in self._abandoned.items() if not future.done()}
        return len(self.keys) + len(self._abandoned) < self.size

    def submit(self, key: int, argument: Any, deadline: float) -> None:
        self._serial += 1
        future = self.send(
            (self._serial, on_wall_clock(deadline) if self._clocks_agree else None, self.timeout, argument)
        )
        self.keys[future], self._limits[future] = key, (monotonic(), deadline)

    def send(self, call: tuple[Any, ...]) -> Future[Any]:
        """With the arguments of `Installed`."""
        return self.executor.submit(self._travelling, call)

    def read(self, future: Future[Any]) -> tuple[int, Any]:
        return future.result()  # type: ignore[no-any-return]

    def withdraw(self, future: Future[Any]) -> bool:
        """True if it had not begun."""
        return future.cancel()

    def collect(self, is_patient: bool = True) -> Iterator[tuple[int, int, Any]]:
        # On Windows only a wait with a limit sees Ctrl-C.
        ended = wait(
            self.keys, timeout=min(0.25, (self.timeout or 1) / 4) * is_patient, return_when=FIRST_COMPLETED
        ).done
        for future in list(self.keys):
            began, deadline = self._limits[future]
            if future in ended:
                try:
                    kind, payload = self.read(future)
                except (Exception, SystemExit) as error:
                    kind, payload = RAISED, error
                self._clocks_agree &= kind != NOT_STARTED or monotonic() >= deadline - 1
            elif (not is_patient or monotonic() >= deadline) and self.withdraw(future):
                kind, payload = NOT_STARTED, None
            elif self.timeout is not None and monotonic() > began + self.timeout + self._slack:
                kind, payload = NOT_STARTED if self.withdraw(future) else TIMED_OUT, None
                self._abandoned[future] = monotonic()
            else:
                if not (self._slack or future.running()):
                    self._limits[future] = monotonic(), deadline
                continue
            del self._limits[future]
            yield self.keys.pop(future), *accepted(kind, payload)
