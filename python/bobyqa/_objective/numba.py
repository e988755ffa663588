"""Numba objectives. The loop round the core is itself compiled by Numba, so arguments of any type pass
through it, and an exception in the objective arrives in Python as it was raised.

Imported only once the user has imported Numba.
"""

from __future__ import annotations

import ctypes
from functools import lru_cache
from math import nan
from typing import TYPE_CHECKING, Any, NoReturn

import numba
import numpy as np
from numba.core import errors, types
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.extending import intrinsic

from .._extension import core
from .._input.checks import InputError, name_of
from .native import IN_THIS_PROCESS_ONLY, ctypes_signature, data_address, is_informing
from .python import HasHandle, PythonObjective

if TYPE_CHECKING:
    from .._types import Array

_step = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int64, ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p)(
    core.step_address()
)
_VECTOR = types.Array(types.float64, 1, "C")


def _type_pointer_cast(_context: Any, address: Any, kind: Any) -> Any:
    pointer = kind.instance_type

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(address, kind), generate


_as_pointer = intrinsic(_type_pointer_cast)


class JittedObjective(PythonObjective):
    __slots__ = ("loop", "source")
    native = True

    def __init__(self, fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...]) -> None:
        self.source = fun
        once, self.loop = _wrappers(fun)
        super().__init__(once, args, catch)

    def __reduce__(self) -> tuple[Any, ...]:
        return JittedObjective, (self.source, self.args, self.catch)

    def drive(self, engine: HasHandle) -> None:
        _, x = core.ask(engine.handle, engine.n)
        try:
            self.loop(engine.handle, x, *self.args)
        except StopIteration:
            raise
        except self.catch:
            core.tell(engine.handle, 0, nan, True)


class CfuncObjective(JittedObjective):
    __slots__ = ()

    def __reduce__(self) -> NoReturn:
        raise InputError(IN_THIS_PROCESS_ONLY)


@lru_cache(maxsize=128)
def _wrappers(fun: Any) -> tuple[Any, Any]:
    """One call and the loop, both without the GIL."""

    def once(x: Array, *args: Any) -> float:
        return float(fun(x, *args))

    def loop(handle: int, x: Array, *args: Any) -> None:
        clock = np.zeros(3)
        while _step(handle, float(fun(x.copy(), *args)), x.ctypes.data, clock.ctypes.data):
            pass

    return numba.njit(nogil=True)(once), numba.njit(nogil=True)(loop)


def native_objective(
    name: str, fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...]
) -> PythonObjective | None:
    """None for a function in object mode, which is an ordinary callable."""
    if isinstance(fun, CFunc):
        informs = is_informing(name, fun, ctypes_signature(fun.ctypes.restype, fun.ctypes.argtypes))
        return cfunc_objective(fun, catch, informs, data_address(args))
    is_jitted = isinstance(fun, Dispatcher) and not fun.targetoptions.get("forceobj")
    return jitted_objective(name, fun, args, catch) if is_jitted else None


def jitted_objective(name: str, fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...]) -> PythonObjective:
    try:
        returned = _wrong_return(fun, tuple(map(fun.typeof_pyval, args)))
    except (errors.NumbaError, TypeError) as error:
        raise InputError(
            f"{name} ({name_of(fun)}) cannot be compiled for the signature (x, *args), with x a float64 vector and "
            f"{len(args)} further arguments: {error}"
        ) from error
    if returned is not None:
        raise InputError(f"{name} ({name_of(fun)}) returns {returned}; it must return one real number")
    return JittedObjective(fun, args, catch)


@lru_cache(maxsize=128)
def _wrong_return(fun: Any, kinds: tuple[Any, ...]) -> Any:
    """The type that it returns, or None if that is a real number."""
    signature = numba.typeof(fun).get_call_type(fun.typingctx, (_VECTOR, *kinds), {})
    if signature is None:
        raise TypeError(f"it accepts only {fun.signatures}")
    is_real = isinstance(signature.return_type, (types.Float, types.Integer, types.Boolean))
    return None if is_real else signature.return_type


def cfunc_objective(fun: Any, catch: tuple[type[Exception], ...], informs: bool, data: int) -> PythonObjective:
    """Called through its address, a cfunc that raises returns 0.0, which looks like a minimum. So its
    source is compiled again as a function that can raise. `args` stays alive in the caller."""
    return CfuncObjective(_raising_twin(fun, informs), (data,), catch)


@lru_cache(maxsize=128)
def _raising_twin(fun: Any, informs: bool) -> Any:
    signature = fun._sig
    options = {key: value for key, value in fun._compiler.targetoptions.items() if key != "nopython"}
    twin = numba.njit(signature, **options)(fun.__wrapped__)
    user = signature.args[3 if informs else 2]

    def returning(x: Array, data: int) -> Any:
        return twin(x.size, x.ctypes, _as_pointer(data, user))

    def informing(x: Array, data: int) -> Any:
        f, inform = np.full(1, nan), np.zeros(1, np.intc)
        twin(x.size, x.ctypes, f.ctypes, _as_pointer(data, user), inform.ctypes)
        if inform[0] < 0:
            raise StopIteration
        return f[0]

    return numba.njit(informing if informs else returning)
