"""Objectives behind a C pointer. No library is imported here: if the user has not, the object is not one of its."""

from __future__ import annotations

import ctypes
import re
import sys
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from .._extension import core
from .._input.checks import InputError, name_of, shown
from .python import HasHandle, PythonObjective

if TYPE_CHECKING:
    from .._types import Array

_RETURNING = "double (int, double *, void *)"
_INFORMING = "void (int, double *, double *, void *, int *)"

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

    __slots__ = ("address", "data", "informs")
    native = True

    def __init__(self, fun: Any, args: tuple[Any, ...], address: int, informs: bool, data: int) -> None:
        super().__init__(fun, args, ())
        self.address, self.informs, self.data = address, informs, data

    def __call__(self, x: Array) -> float:
        f, inform = core.call_native(self.address, self.informs, self.data, x)
        if inform < 0:
            raise StopIteration
        return f

    def __reduce__(self) -> NoReturn:
        raise InputError(IN_THIS_PROCESS_ONLY)

    def drive(self, engine: HasHandle) -> None:
        core.run_native(engine.handle, self.address, self.informs, self.data, engine.n)


def native_objective(
    name: str, fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...]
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
    informs = is_informing(name, fun, signature)
    if not address:
        raise InputError(f"{name} is a null pointer; it must point to a function")
    return PointerObjective(fun, args, address, informs, data or data_address(args))


@lru_cache(maxsize=64)
def ctypes_signature(restype: Any, argtypes: tuple[Any, ...] | None) -> str:
    def spelled(kind: Any) -> str:
        if getattr(kind, "_dtype_", None) == np.float64:  # numpy.ctypeslib.ndpointer
            return "double *"
        pointee = getattr(kind, "_type_", None)
        return _CTYPES_NAMES.get(kind) or (f"{pointee.__name__} *" if isinstance(pointee, type) else kind.__name__)

    arguments = "argtypes not set" if argtypes is None else ", ".join(map(spelled, argtypes))
    return f"{spelled(restype)} ({arguments})"


def is_informing(name: str, fun: object, signature: str) -> bool:
    """Which of the two forms the function has. Its data may be a pointer to anything."""
    if signature in (_RETURNING, _INFORMING):
        return signature == _INFORMING
    plain = re.sub(r"\bconst\b|\s", "", signature)
    if re.fullmatch(r"double\(int,double\*,\w+\*\)", plain):
        return False
    if re.fullmatch(r"void\(int,double\*,double\*,\w+\*,int\*\)", plain):
        return True
    raise InputError(
        f"{name} ({name_of(fun)}) has the signature {signature}; "
        f"a native objective must be {_RETURNING} or {_INFORMING}"
    )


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
