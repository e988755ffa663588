"""One evaluation, wherever it is sent. This module imports nothing of bobyqa's, so that it can travel by value to
a machine that lacks the package."""

from __future__ import annotations

import threading
import time
from typing import Any

#: What can come of a task, beside an exception. Each is the first of a pair.
RETURNED, STOPS, CAUGHT, TIMED_OUT, NOT_STARTED = range(5)


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


class ByName:
    """Gives a function its variables as a dict."""

    def __init__(self, fun: Any, names: tuple[str, ...]) -> None:
        self.fun, self.names, self.__name__ = fun, names, getattr(fun, "__name__", "fun")

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fun(dict(zip(self.names, x.tolist(), strict=True)), *args)


class Call:
    """Calls the objective, and then each constraint."""

    def __init__(self, fun: Any, constraints: list[Any] | None, catch: tuple[type[Exception], ...]) -> None:
        self.fun, self.constraints, self.catch = fun, constraints, catch

    def __call__(self, x: Any, *args: Any) -> tuple[int, Any]:
        try:
            if self.constraints is None:
                return RETURNED, self.fun(x, *args)
            return RETURNED, (self.fun(x.copy(), *args), [fun(x.copy(), *own) for fun, own in self.constraints])
        except StopIteration:  # which cannot travel through every kind of future
            return STOPS, None
        except self.catch as error:
            return CAUGHT, describe(error)


def within_limits(task: Any, deadline: float | None, timeout: float | None, *arguments: Any) -> Any:
    """The task's pair. It is not started after the deadline, and is abandoned in its own thread after the timeout."""
    if deadline is not None and time.time() >= deadline:
        return NOT_STARTED, None
    if timeout is None:
        return task(*arguments)
    outcome: list[Any] = []

    def work() -> None:
        try:
            outcome.append(task(*arguments))
        except BaseException as error:
            outcome.append(error)

    thread = threading.Thread(target=work, name="bobyqa evaluation", daemon=True)
    thread.start()
    thread.join(timeout)
    if outcome and isinstance(outcome[0], BaseException):
        raise outcome[0]
    return outcome[0] if outcome else (TIMED_OUT, None)
