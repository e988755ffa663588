"""A Python objective, whose interface the native ones share."""

from __future__ import annotations

from math import nan
from typing import TYPE_CHECKING, Any, NoReturn, Protocol

from .._extension import core
from .._input.checks import objective_value, residual_values
from .._input.curves import Misfit
from .._portable import CAUGHT, RETURNED, STOPS, Call, describe
from .._report.history import UNCOSTED, Value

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
    return Value(residuals) if isinstance(residuals, float) else Value(UNCOSTED, residuals)


class PythonObjective:
    """Any callable. The native forms override `drive`, and may override `call`."""

    __slots__ = ("args", "catch", "cause", "fun", "is_fit")

    #: Whether evaluations release the GIL, so that threads can share them.
    native = False

    def __init__(self, fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...], is_fit: bool) -> None:
        self.fun, self.args, self.catch, self.is_fit = fun, args, catch, is_fit
        #: Of the last evaluation that failed by an exception or a timeout.
        self.cause = ""

    def read(self, returned: Any) -> Value:
        if self.is_fit:
            return fit_value(residual_values(returned, self.fun))
        return Value(objective_value(returned, self.fun))

    def call(self) -> Call:
        """Takes x and `args`."""
        return Call(self.fun, None, self.catch)

    def evaluate(self, x: Array) -> tuple[int, Any]:
        """As `call` does, but what is returned has been read."""
        kind, payload = self.call()(x, *self.args)
        return kind, self.read(payload) if kind == RETURNED else payload

    def value_at(self, x: Array) -> Value:
        kind, value = self.evaluate(x)
        if kind == STOPS:
            raise StopIteration
        if kind == CAUGHT:
            self.cause = value
        return Value(nan) if kind == CAUGHT else value

    def note_caught(self, error: Exception) -> None:
        self.cause = describe(error)

    def drive(self, engine: HasHandle) -> None:
        """Evaluates at least the point that is wanted, and as many more as it can."""
        convert = residual_values if self.is_fit else objective_value
        fun = self.fun.for_loop(engine.n) if type(self.fun) is Misfit else self.fun
        if count := core.run_python(engine.handle, fun, self.args, self.catch, self.note_caught, convert, self.is_fit):
            engine.refuse_count(count)
