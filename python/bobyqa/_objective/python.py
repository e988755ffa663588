"""A Python objective, whose interface the native ones share."""

from __future__ import annotations

from math import nan
from typing import TYPE_CHECKING, Any, Protocol

from .._extension import core
from .._input.checks import objective_value
from .._report.history import Value

if TYPE_CHECKING:
    from .._types import Array


class HasHandle(Protocol):
    """A run of the core, in n variables."""

    handle: int
    n: int


class PythonObjective:
    """Any callable. The native forms override `drive`, and may override `__call__`."""

    __slots__ = ("args", "catch", "fun")

    #: Whether evaluations release the GIL, so that threads can share them.
    native = False

    def __init__(self, fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...]) -> None:
        self.fun, self.args, self.catch = fun, args, catch

    def __call__(self, x: Array) -> float:
        """One evaluation. Raises StopIteration if the objective asks to stop."""
        try:
            value = self.fun(x, *self.args)
        except StopIteration:
            raise
        except self.catch:
            return nan
        return objective_value(value, self.fun)

    def value_or_none(self, x: Array) -> Value | None:
        """None for StopIteration, which cannot travel through every kind of future."""
        try:
            return Value(self(x))
        except StopIteration:
            return None

    def drive(self, engine: HasHandle) -> None:
        """Evaluates at least the point that is wanted, and as many more as it can."""
        core.run_python(engine.handle, self.fun, self.args, self.catch, objective_value)
