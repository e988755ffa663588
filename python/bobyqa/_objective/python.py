"""A Python objective, whose interface the native ones share."""

from __future__ import annotations

from math import isfinite, nan
from typing import TYPE_CHECKING, Any, NoReturn, Protocol

from .._extension import core
from .._input.checks import name_of, objective_value, residual_values
from .._report.history import Value

if TYPE_CHECKING:
    from .._types import Array


class HasHandle(Protocol):
    """A run of the core, in n variables."""

    handle: int
    n: int

    def ask(self) -> tuple[int, Array] | None: ...
    def tell(self, ticket: int, value: Value) -> None: ...
    def refuse_count(self, count: int) -> NoReturn: ...


def fit_value(residuals: Array | float) -> Value:
    """A failed evaluation keeps no residuals, so their number does not matter."""
    if isinstance(residuals, float):
        return Value(residuals)
    cost = core.cost(residuals)
    return Value(cost, residuals if isfinite(cost) else None)


class PythonObjective:
    """Any callable. The native forms override `drive`, and may override `__call__`."""

    __slots__ = ("args", "catch", "fun", "is_fit")

    #: Whether evaluations release the GIL, so that threads can share them.
    native = False

    def __init__(self, fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...], is_fit: bool) -> None:
        self.fun, self.args, self.catch, self.is_fit = fun, args, catch, is_fit

    def __call__(self, x: Array) -> Any:
        """What the function returns. Raises StopIteration if it asks to stop."""
        return self.fun(x, *self.args)

    def read(self, returned: Any) -> Value:
        if self.is_fit:
            return fit_value(residual_values(returned, self.fun))
        return Value(objective_value(returned, self.fun))

    def value_or_none(self, x: Array) -> Value | None:
        """None for StopIteration, which cannot travel through every kind of future."""
        try:
            returned = self(x)
        except StopIteration:
            return None
        except self.catch:
            return Value(nan)
        return self.read(returned)

    def drive(self, engine: HasHandle) -> None:
        """Evaluates at least the point that is wanted, and as many more as it can."""
        convert = residual_values if self.is_fit else objective_value
        if count := core.run_python(engine.handle, self.fun, self.args, self.catch, convert, self.is_fit):
            engine.refuse_count(count)


class ByName:
    """Gives a function its variables as a dict."""

    def __init__(self, fun: Any, names: tuple[str, ...]) -> None:
        self.fun, self.names, self.__name__ = fun, names, name_of(fun)

    def __call__(self, x: Array, *args: Any) -> Any:
        return self.fun(dict(zip(self.names, x.tolist(), strict=True)), *args)
