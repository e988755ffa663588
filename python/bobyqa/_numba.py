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

from . import _core
from ._checks import InputError, name_of
from ._native import IN_THIS_PROCESS_ONLY
from ._objective import PythonObjective

if TYPE_CHECKING:
    from ._engine import Engine
    from ._types import Array

_step = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int64, ctypes.c_double)(_core.step_address())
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

    def drive(self, engine: Engine) -> None:
        _core.begin_slice(engine.handle)
        try:
            self.loop(engine.handle, _core.point_address(engine.handle), engine.n, *self.args)
        except StopIteration:
            raise
        except self.catch:
            engine.tell(nan)


class CfuncObjective(JittedObjective):
    __slots__ = ()

    def __reduce__(self) -> NoReturn:
        raise InputError(IN_THIS_PROCESS_ONLY)


@lru_cache(maxsize=128)
def _wrappers(fun: Any) -> tuple[Any, Any]:
    """One call and the loop, both without the GIL."""

    def once(x: Array, *args: Any) -> float:
        return float(fun(x, *args))

    def loop(handle: int, address: int, n: int, *args: Any) -> None:
        x = numba.carray(_as_pointer(address, types.voidptr), n, np.float64)
        while _step(handle, float(fun(x.copy(), *args))):
            pass

    return numba.njit(nogil=True)(once), numba.njit(nogil=True)(loop)


def is_jitted(fun: object) -> bool:
    """Functions in object mode are ordinary callables."""
    return isinstance(fun, Dispatcher) and not fun.targetoptions.get("forceobj")


def is_cfunc(fun: object) -> bool:
    return isinstance(fun, CFunc)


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


def cfunc_objective(
    fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...], informs: bool, data: int
) -> PythonObjective:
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
