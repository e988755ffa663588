"""Numba objectives. The loop round the core is itself compiled by Numba, so arguments of any type pass
through it, and an exception in the objective arrives in Python as it was raised.

Imported only once the user has imported Numba.
"""

from __future__ import annotations

from ctypes import CFUNCTYPE, c_double, c_int, c_int64, c_void_p
from functools import lru_cache
from math import nan
from typing import TYPE_CHECKING, Any

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from .._extension import core
from .._input.checks import InputError, name_of
from . import native
from .python import HasHandle, PythonObjective

if TYPE_CHECKING:
    from .._types import Array

_step = CFUNCTYPE(c_int, c_int64, c_double, c_void_p, c_void_p)(core.step_addresses()[0])
_step_residuals = CFUNCTYPE(c_int, c_int64, c_int, c_void_p, c_void_p, c_void_p)(core.step_addresses()[1])
_VECTOR = types.Array(types.float64, 1, "C")
_REAL = types.Float, types.Integer, types.Boolean


class JittedObjective(PythonObjective):
    __slots__ = ("loop", "source")
    native = True

    def __init__(self, fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...], is_fit: bool) -> None:
        self.source = fun
        once, self.loop = _wrappers(fun, is_fit)
        super().__init__(once, args, catch, is_fit)

    def __reduce__(self) -> tuple[Any, ...]:
        return JittedObjective, (self.source, self.args, self.catch, self.is_fit)

    def drive(self, engine: HasHandle) -> None:
        _, x = core.ask(engine.handle, engine.n)
        try:
            refused = self.loop(engine.handle, x, *self.args)
        except StopIteration:
            raise
        except self.catch:
            core.tell(engine.handle, 0, nan, True)
        else:
            if refused >= 0:
                engine.refuse_count(refused)


@lru_cache(maxsize=128)
def _wrappers(fun: Any, is_fit: bool) -> tuple[Any, Any]:
    """One call and the loop, both without the GIL. The loop returns -1, or a count of residuals that was refused."""

    def once(x: Array, *args: Any) -> Any:
        return fun(x, *args)

    def loop(handle: int, x: Array, *args: Any) -> int:
        clock = np.zeros(3)
        while _step(handle, float(fun(x.copy(), *args)), x.ctypes.data, clock.ctypes.data):
            pass
        return -1

    def fit_loop(handle: int, x: Array, *args: Any) -> int:
        clock = np.zeros(3)
        while True:
            residuals = np.asarray(np.ascontiguousarray(fun(x.copy(), *args)), np.float64)
            going = _step_residuals(handle, residuals.size, residuals.ctypes.data, x.ctypes.data, clock.ctypes.data)
            if going <= 0:
                return residuals.size if going else -1

    return numba.njit(nogil=True)(once), numba.njit(nogil=True)(fit_loop if is_fit else loop)


def native_objective(
    name: str, fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...], is_fit: bool, m: Any
) -> PythonObjective | None:
    """None for a function in object mode, which is an ordinary callable."""
    if not is_jitted(fun):
        pointer = native.native_objective(name, getattr(fun, "ctypes", fun), args, catch, is_fit, m)
        if pointer is not None:
            pointer.fun = fun  # which owns the code
        return pointer
    if fun.targetoptions.get("forceobj"):
        return None
    try:
        returned = _wrong_return(fun, tuple(map(fun.typeof_pyval, args)), is_fit)
    except (NumbaError, TypeError) as error:
        raise InputError(
            f"{name} ({name_of(fun)}) cannot be compiled for the signature (x, *args), with x a float64 vector and "
            f"{len(args)} further arguments: {error}"
        ) from error
    if returned is not None:
        wanted = "an array of real residuals" if is_fit else "one real number"
        raise InputError(f"{name} ({name_of(fun)}) returns {returned}; it must return {wanted}")
    return JittedObjective(fun, args, catch, is_fit)


@lru_cache(maxsize=128)
def _wrong_return(fun: Any, kinds: tuple[Any, ...], is_fit: bool) -> Any:
    """The type that it returns, or None if that is right."""
    signature = numba.typeof(fun).get_call_type(fun.typingctx, (_VECTOR, *kinds), {})
    if signature is None:
        raise TypeError(f"it accepts only {fun.signatures}")
    kind = signature.return_type
    is_array = isinstance(kind, types.Array) and kind.ndim > 0
    return None if is_array == is_fit and isinstance(kind.dtype if is_array else kind, _REAL) else kind
