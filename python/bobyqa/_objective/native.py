"""Objectives behind a C pointer. No library is imported here: if the user has not, the object is not one of its."""

from __future__ import annotations

import ctypes
import re
import sys
from functools import lru_cache
from math import nan
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from .._extension import core
from .._input.checks import InputError, count, masks_as_gaps, name_of, shown
from .._portable import Call
from .python import HasHandle, PythonObjective
from .unraisable import Watch

if TYPE_CHECKING:
    from .._types import Array

# As in native_loop.c: the forms of function, and what can come of a call.
_RETURNING, _INFORMING, _RESIDUALS = range(3)
_EVALUATED, _STOPS, _RAISED = range(3)

_FORMS = {
    "double (int, double *, void *)": _RETURNING,
    "void (int, double *, double *, void *, int *)": _INFORMING,
    "void (int, double *, int, double *, void *, int *)": _RESIDUALS,
}

IN_THIS_PROCESS_ONLY = (
    "fun is a C pointer, which means nothing in another process; give workers as a count or a ThreadPoolExecutor"
)

_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_capsule_context = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(("PyCapsule_GetContext", ctypes.pythonapi))

_CTYPES_NAMES: dict[object, str] = {
    None: "void",
    ctypes.c_double: "double",
    ctypes.c_int: "int",
    ctypes.c_void_p: "void *",
    ctypes.POINTER(ctypes.c_double): "double *",
    ctypes.POINTER(ctypes.c_int): "int *",
}


class PointerObjective(PythonObjective):
    """A C function. `fun` and `args` are kept so that the addresses stay valid."""

    __slots__ = ("address", "data", "form", "m")
    native = True

    def __init__(
        self, fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...], pointer: tuple[int, int, int], m: int
    ) -> None:
        self.address, self.form, self.data = pointer
        self.m = m
        super().__init__(fun, args, catch, self.form == _RESIDUALS)

    def call(self) -> Call:
        return Call(self._once, None, self.catch)

    def _once(self, x: Array, *_args: Any) -> Any:
        with Watch() as watch:
            outcome, values = core.call_native(self.address, self.form, self.data, x, self.m)
        if outcome != _EVALUATED:
            raise watch.error or StopIteration
        return values if self.is_fit else float(values[0])

    def __reduce__(self) -> NoReturn:
        raise InputError(IN_THIS_PROCESS_ONLY)

    def drive(self, engine: HasHandle) -> None:
        with Watch() as watch:
            outcome = core.run_native(engine.handle, self.address, self.form, self.data, engine.n, self.m)
        if outcome < 0:
            engine.refuse_count(self.m)
        if isinstance(watch.error, self.catch) and not isinstance(watch.error, StopIteration):
            self.note_caught(watch.error)
            core.tell(engine.handle, 0, nan, True)
        elif outcome != _EVALUATED:
            raise watch.error or StopIteration


def native_objective(
    name: str, fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...], is_fit: bool, m: Any
) -> PythonObjective | None:
    """None if `fun` is not native."""
    library = type(fun).__module__.partition(".")[0]
    data = 0
    if isinstance(fun, ctypes._CFuncPtr):  # type: ignore[attr-defined]
        signature = ctypes_signature(fun.restype, fun.argtypes and tuple(fun.argtypes))
        address = ctypes.c_void_p.from_address(ctypes.addressof(fun)).value or 0
    elif library == "_cffi_backend":
        ffi = sys.modules[library].FFI()
        signature, address = ffi.typeof(fun).cname.replace("(*)", ""), _cffi_address(fun)
    elif library == "scipy" and type(fun).__name__ == "LowLevelCallable":
        capsule, signature = tuple.__getitem__(fun, 0), fun.signature
        address, data = _capsule_pointer(capsule, signature.encode()), _capsule_context(capsule) or 0
        if data and args:
            raise InputError(f"{name} already carries user_data, so it can take no further argument")
    else:
        return None
    form = _form(name, fun, signature, is_fit)
    if is_fit and (m is None or count("m", m) >= 2**31):
        raise InputError(f"m is {m}, but {name} is a C function; give the number of residuals that it writes")
    if not address:
        raise InputError(f"{name} is a null pointer; it must point to a function")
    args = masks_as_gaps(args)
    return PointerObjective(fun, args, catch, (address, form, data or data_address(args)), int(m) if is_fit else 1)


@lru_cache(maxsize=64)
def ctypes_signature(restype: Any, argtypes: tuple[Any, ...] | None) -> str:
    def spelled(kind: Any) -> str:
        if getattr(kind, "_dtype_", None) == np.float64:  # numpy.ctypeslib.ndpointer
            return "double *"
        pointee = getattr(kind, "_type_", None)
        return _CTYPES_NAMES.get(kind) or (f"{pointee.__name__} *" if isinstance(pointee, type) else kind.__name__)

    arguments = "argtypes not set" if argtypes is None else ", ".join(map(spelled, argtypes))
    return f"{spelled(restype)} ({arguments})"


@lru_cache(maxsize=64)
def _find_form(signature: str) -> int | None:
    """Its data may be a pointer to anything."""
    plain = re.sub(r"\bconst\b|\s", "", signature)
    if ctypes.c_int is ctypes.c_long:  # type: ignore[comparison-overlap]  # as on Windows, where SciPy says "long"
        plain = re.sub(r"\blong\b", "int", plain)
    for spelled, form in _FORMS.items():
        if re.fullmatch(re.escape(spelled.replace(" ", "")).replace(r"void\*", r"\w+\*"), plain):
            return form
    return None


def _form(name: str, fun: object, signature: str, is_fit: bool) -> int:
    form = _find_form(signature)
    if form is None or (form == _RESIDUALS) != is_fit:
        allowed = " or ".join(spelled for spelled, form in _FORMS.items() if (form == _RESIDUALS) == is_fit)
        raise InputError(f"{name} ({name_of(fun)}) has the signature {signature}; a native objective must be {allowed}")
    return form


def _cffi_address(pointer: object) -> int:
    ffi = sys.modules["_cffi_backend"].FFI()
    return int(ffi.cast("uintptr_t", pointer)) if ffi.typeof(pointer).kind in ("pointer", "array", "function") else 0


def data_address(args: tuple[Any, ...]) -> int:
    """The `void *data` of a C function, from the one extra argument that it can take."""
    if len(args) > 1:
        raise InputError(f"args has {len(args)} entries, but a C function takes one pointer; put them in a structure")
    data = args[0] if args else None
    if data is None:
        return 0
    if isinstance(data, np.ndarray) and (data.flags.c_contiguous or data.flags.f_contiguous):
        return data.ctypes.data
    if type(data).__module__ == "_cffi_backend":
        return _cffi_address(data)
    if isinstance(data, (ctypes.c_void_p, ctypes.c_char_p, ctypes._Pointer, type(ctypes.byref(ctypes.c_int())))):
        return ctypes.cast(data, ctypes.c_void_p).value or 0
    try:
        return ctypes.addressof(data)
    except TypeError:
        raise InputError(
            f"args (or data) holds {shown(data)}, which has no address for a C function; give a contiguous NumPy "
            "array, or a ctypes or cffi object (ctypes.c_void_p for a bare address)"
        ) from None
