"""Pools run one task on many arguments. No more are handed over than there are workers, so none waits in a queue."""

from __future__ import annotations

from concurrent.futures import FIRST_COMPLETED, wait
from time import monotonic, time
from typing import TYPE_CHECKING, Any

from ..._objective.portable import NOT_STARTED, TIMED_OUT, within_limits

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from concurrent.futures import Executor, Future

    #: Returns one of the pairs of `portable`.
    Task = Callable[[Any], tuple[int, Any]]

#: In place of a pair's first entry, for a task that raised.
RAISED = -1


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


class ExecutorPool(Pool):
    def __init__(self, task: Task, executor: Executor, size: int, timeout: float | None = None) -> None:
        super().__init__(task)
        self.executor, self.size, self.timeout = executor, size, timeout
        self._limits: dict[Future[Any], tuple[float, float]] = {}  # when it was sent, and its deadline
        self._abandoned: list[Future[Any]] = []
        self._clocks_agree = True

    def has_room(self) -> bool:
        self._abandoned = [future for future in self._abandoned if not future.done()]
        if len(self._abandoned) >= self.size:
            raise TimeoutError("every worker is stuck in an evaluation that cannot be stopped; give workers as a count")
        return len(self.keys) + len(self._abandoned) < self.size

    def submit(self, key: int, argument: Any, deadline: float) -> None:
        left = deadline - monotonic()
        future = self.send(argument, time() + left if left < 1e9 and self._clocks_agree else None)
        self.keys[future], self._limits[future] = key, (monotonic(), deadline)

    def send(self, argument: Any, deadline: float | None) -> Future[Any]:
        if deadline is None and self.timeout is None:
            return self.executor.submit(self.task, argument)
        return self.executor.submit(within_limits, self.task, deadline, self.timeout, argument)

    def read(self, future: Future[Any]) -> tuple[int, Any]:
        return future.result()  # type: ignore[no-any-return]

    def withdraw(self, future: Future[Any]) -> bool:
        """True if it had not begun."""
        return future.cancel()

    def collect(self, is_patient: bool = True) -> Iterator[tuple[int, int, Any]]:
        # On Windows only a wait with a limit sees Ctrl-C.
        ended = wait(self.keys, timeout=0.25 * is_patient, return_when=FIRST_COMPLETED).done
        for future in list(self.keys):
            sent, deadline = self._limits[future]
            if future in ended:
                try:
                    kind, payload = self.read(future)
                except (Exception, SystemExit) as error:
                    kind, payload = RAISED, error
                self._clocks_agree &= kind != NOT_STARTED or monotonic() >= deadline - 1
            elif not is_patient or monotonic() >= deadline:
                if not self.withdraw(future) and not self._is_overdue(sent):
                    continue
                kind, payload = NOT_STARTED if future.cancelled() else TIMED_OUT, None
            elif self._is_overdue(sent):
                kind, payload = NOT_STARTED if self.withdraw(future) else TIMED_OUT, None
                self._abandoned.append(future)
            else:
                continue
            del self._limits[future]
            yield self.keys.pop(future), kind, payload

    def _is_overdue(self, sent: float) -> bool:
        """The worker keeps the timeout itself, unless the evaluation holds its interpreter."""
        return self.timeout is not None and monotonic() > sent + 2 * self.timeout + 10
