"""The loop that answers the core's requests."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeVar

from .._input.checks import optional_callable
from .._report.result import Result, attach_result
from .engine import DONE, MONITOR, VALUE

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._types import Monitor
    from .engine import Run

AnyRun = TypeVar("AnyRun", bound="Run")


def drive(
    engine: AnyRun,
    evaluate: Callable[[AnyRun], object],
    monitor: Monitor | None,
    callback: Callable[[Result], object] | None = None,
    present: Callable[[Result], Result] = lambda result: result,
) -> Result:
    """Runs the engine to its end, and closes it. `evaluate` tells it at least one value, and `present` gives a
    result the form that the user sees."""
    try:
        while (request := engine.request()) != DONE:
            try:
                if request == VALUE:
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
        return present(engine.result())
    except BaseException as error:
        attach_result(error, present(engine.result()))
        raise
    finally:
        engine.close()


def as_iteration_callback(callback: Callable[..., Any]) -> Callable[[Result], object]:
    """Tells SciPy's two forms apart as SciPy does: by the name of the parameter."""
    from inspect import signature

    optional_callable("callback", callback)
    try:
        wants_result = set(signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in with no signature
        wants_result = False
    if wants_result:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x)
