"""The loop that answers the core's requests."""

from __future__ import annotations

import sys
import threading
from contextlib import suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from .._extension import core
from .._input.checks import optional_callable
from .._report.result import Result, attach_result
from .engine import DONE, MONITOR, VALUE

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._types import Monitor


class Driven(Protocol):
    """A `Run`, or a session round one."""

    def request(self) -> int: ...
    def resume(self) -> None: ...
    def stop(self, calls: int = 0) -> None: ...
    def summary(self) -> Result: ...
    def result(self) -> Result: ...
    def close(self) -> None: ...


AnyRun = TypeVar("AnyRun", bound=Driven)

#: Set in a thread that Ctrl-C cannot reach, to a function that tells when its run should stop.
cancellation: ContextVar[Callable[[], bool] | None] = ContextVar("cancellation", default=None)

core.watch_interrupts(threading.main_thread().ident or 0)


def drive(
    engine: AnyRun,
    evaluate: Callable[[AnyRun], object],
    monitor: Monitor | None,
    callback: Callable[[Result], object] | None = None,
    present: Callable[[Result], Result] = lambda result: result,
    settle: Callable[[bool], object] = lambda _is_patient: None,
) -> Result:
    """Runs the engine to its end, and closes it. `evaluate` tells it at least one value, and `present` gives a
    result the form that the user sees. `settle` takes the values of the points that are still out."""
    is_cancelled, result = cancellation.get(), None
    try:
        while (request := engine.request()) != DONE:
            try:
                if request == VALUE:
                    if is_cancelled is not None and is_cancelled():
                        engine.stop()
                    else:
                        evaluate(engine)
                    continue
                best = engine.summary()
                if request == MONITOR and monitor is not None:
                    monitor(best.nfev, best.x, best.fun, best.rho)
                elif request != MONITOR and callback is not None:
                    callback(present(best))
                engine.resume()
            except StopIteration:
                engine.stop(calls=request == VALUE)
        settle(True)
        return (result := present(engine.result()))
    except BaseException as error:
        with suppress(Exception, SystemExit):  # the first error is the one to report
            settle(isinstance(error, Exception))
        attach_result(error, result := present(engine.result()))
        raise
    finally:
        try:
            engine.close()
        except OSError as error:
            if result is not None:
                attach_result(error, result)
            raise


def as_iteration_callback(callback: Callable[..., Any]) -> Callable[[Result], object]:
    """Tells SciPy's two forms apart as SciPy does: by the name of the parameter."""
    from inspect import signature

    optional_callable("callback", callback)
    try:
        if sys.version_info >= (3, 14):  # which would evaluate the annotations
            from annotationlib import Format

            parameters = signature(callback, annotation_format=Format.FORWARDREF).parameters
        else:
            parameters = signature(callback).parameters
        wants_result = set(parameters) == {"intermediate_result"}
    except ValueError:  # a built-in with no signature
        wants_result = False
    if wants_result:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x)
