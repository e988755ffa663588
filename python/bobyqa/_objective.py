"""The objective, in whichever form it came, behind one interface."""

from __future__ import annotations

from functools import cache
from importlib import import_module
from math import nan
from types import FunctionType
from typing import TYPE_CHECKING, Any

from . import _core
from ._checks import InputError, objective_value, shown

if TYPE_CHECKING:
    from ._engine import Engine
    from ._types import Array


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

    def value_or_none(self, x: Array) -> float | None:
        """None for StopIteration, which cannot travel through every kind of future."""
        try:
            return self(x)
        except StopIteration:
            return None

    def drive(self, engine: Engine) -> None:
        """Evaluates at least the point that is wanted, and as many more as it can."""
        _core.run_python(engine.handle, self.fun, self.args, self.catch, objective_value)


@cache
def private_module(name: str) -> Any:
    """Imported on first use, and cheaper than an import statement after that."""
    return import_module(f".{name}", __package__)


def as_objective(name: str, fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...]) -> PythonObjective:
    if type(fun) is not FunctionType:
        native: PythonObjective | None = private_module("_native").native_objective(name, fun, args, catch)
        if native is not None:
            return native
        if not callable(fun):
            raise InputError(f"{name} is {shown(fun)}; it must be a function of x, or a native function")
    return PythonObjective(fun, args, catch)
