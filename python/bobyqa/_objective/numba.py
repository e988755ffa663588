"""Numba objectives. The loop round the core is itself compiled by Numba, so arguments of any type pass
through it, and an exception in the objective arrives in Python as it was raised.

Imported only once the user has imported Numba.
"""

from __future__ import annotations

import threading
from contextlib import AbstractContextManager, nullcontext
from ctypes import CFUNCTYPE, c_double, c_int, c_int64, c_void_p
from functools import lru_cache, partial
from math import nan
from operator import is_not
from typing import TYPE_CHECKING, Any

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError
from numba.extending import is_jitted, overload

from .._extension import core
from .._input.checks import InputError, masks_as_gaps, name_of
from .._portable import Call
from . import native
from .python import HasHandle, PythonObjective

if TYPE_CHECKING:
    from .._types import Array

_step = CFUNCTYPE(c_int, c_int64, c_double, c_void_p, c_void_p)(core.step_addresses()[0])
_step_residuals = CFUNCTYPE(c_int, c_int64, c_int, c_void_p, c_void_p, c_void_p)(core.step_addresses()[1])
_VECTOR = types.Array(types.float64, 1, "C")
_NO_POINT = np.zeros(0)
_workqueue = threading.RLock()


def as_residuals(returned: Any) -> Any:
    """Only for compiled code: what a residual function returned, as contiguous doubles."""
    raise NotImplementedError


@overload(as_residuals)
def _compile_as_residuals(returned):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
    kind = getattr(returned, "dtype", returned)
    if isinstance(kind, types.Complex):
        return lambda returned: np.asarray(np.asarray(returned).ravel(), np.complex128).view(np.float64)
    if isinstance(kind, (types.Number, types.Boolean)):
        return lambda returned: np.asarray(np.asarray(returned).ravel(), np.float64)
    return None


class JittedObjective(PythonObjective):
    __slots__ = ("loop", "source")
    native = True

    def __init__(self, fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...], is_fit: bool) -> None:
        self.source = fun
        once, self.loop = _wrappers(current(fun), is_fit)
        super().__init__(once, args, catch, is_fit)

    def __reduce__(self) -> tuple[Any, ...]:
        return JittedObjective, (self.source, self.args, self.catch, self.is_fit)

    def call(self) -> Call:
        return Call(partial(_in_turn, self.fun) if needs_turns(self.loop) else self.fun, None, self.catch)

    def drive(self, engine: HasHandle) -> None:
        ticket, x = core.ask(engine.handle, engine.n)
        if not ticket:  # it was cut short
            return
        try:
            with turn(self.loop):
                refused = self.loop(engine.handle, x, *self.args)
        except StopIteration:
            raise
        except self.catch as error:
            self.note_caught(error)
            core.tell(engine.handle, 0, nan, True)
        else:
            if refused >= 0:
                engine.refuse_count(refused)


def current(fun: Any) -> Any:
    """The function that a loop is to call: a new one after `recompile()`, since loops are kept by their function, and
    one that is not inlined, since Numba cannot inline a call that has *args."""
    callee, seen = vars(fun).get("_bobyqa_callee", (fun, ()))
    compiled = tuple(dict.values(fun.overloads))  # its own method would hash each signature, which is slow
    is_stale = len(compiled) < len(seen) or any(map(is_not, compiled, seen))
    if is_stale or (callee is fun and fun.targetoptions.get("inline", "never") != "never"):
        callee = numba.jit(locals=fun.locals, **(fun.targetoptions | {"inline": "never"}))(fun.py_func)
    vars(fun)["_bobyqa_callee"] = callee, compiled
    return callee


def needs_turns(loop: Any) -> bool:
    """Numba's simplest threading layer aborts the process if two threads enter it. The loop must be compiled."""
    try:
        layer = numba.threading_layer()
    except ValueError:  # nothing parallel has been compiled
        return False
    return layer == "workqueue" and any(_is_parallel(loop, kinds) for kinds in loop.signatures)


@lru_cache(maxsize=128)
def _is_parallel(loop: Any, kinds: Any) -> bool:
    return "numba_parallel_for" in loop.inspect_llvm(kinds)


def turn(loop: Any) -> AbstractContextManager[Any]:
    return _workqueue if needs_turns(loop) else nullcontext()


def _in_turn(fun: Any, *arguments: Any) -> Any:
    with _workqueue:
        return fun(*arguments)


@lru_cache(maxsize=128)
def _wrappers(fun: Any, is_fit: bool) -> tuple[Any, Any]:
    """One call and the loop, both without the GIL. The loop returns -1, or a count of residuals that was refused.
    Without a handle it does nothing, which shows whether it compiles."""

    def once(x: Array, *args: Any) -> Any:
        return fun(x, *args)

    def loop(handle: int, x: Array, *args: Any) -> int:
        if not handle:
            return -1
        clock = np.zeros(3)
        while _step(handle, float(fun(x.copy(), *args)), x.ctypes.data, clock.ctypes.data):
            pass
        return -1

    def fit_loop(handle: int, x: Array, *args: Any) -> int:
        if not handle:
            return -1
        clock = np.zeros(3)
        while True:
            residuals = as_residuals(fun(x.copy(), *args))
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
    args = masks_as_gaps(args)
    objective = JittedObjective(fun, args, catch, is_fit)
    try:
        objective.loop(0, _NO_POINT, *args)
    except (NumbaError, TypeError) as error:
        raise InputError(f"{name} ({name_of(fun)}) {_fault(objective, error)}") from error
    current(fun)  # which notes the code that has just been compiled
    return objective


def _fault(objective: JittedObjective, error: Exception) -> str:
    try:
        objective.fun.compile(
            kinds := (_VECTOR, types.StarArgTuple.from_types(list(map(numba.typeof, objective.args))))
        )
    except (NumbaError, TypeError, ValueError):
        return (
            "cannot be compiled for the signature (x, *args), with x a float64 vector and "
            f"{len(objective.args)} further arguments: {error}"
        )
    returned = next(each.return_type for each in objective.fun.nopython_signatures if each.args == kinds)
    return f"returns {returned}; it must return {'an array of residuals' if objective.is_fit else 'one real number'}"
