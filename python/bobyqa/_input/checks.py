"""Conversions of single arguments, each of which refuses bad input by name.

They work on lists, not arrays: for a small fit a NumPy call costs as much as an evaluation.
"""

from __future__ import annotations

import reprlib
import sys
import warnings
from math import inf, isfinite
from operator import index
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from .._types import Array


class InputError(ValueError):
    """An argument is invalid. Raised before any evaluation; this is E04JCF's IFAIL = 1."""

    __module__ = "bobyqa"


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """At the user's line, however deep the call."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("bobyqa."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


def shown(value: object) -> str:
    """A value for a message, cut short if it is long."""
    return reprlib.repr(value.tolist() if isinstance(value, (np.ndarray, np.generic)) and value.size < 100 else value)


def name_of(function: object) -> str:
    return getattr(function, "__name__", None) or shown(function)


def _real(value: Any) -> float | None:
    """The value as a float, or None if it is no real number."""
    if isinstance(value, (str, bytes, complex, np.complexfloating)):
        return None
    if isinstance(value, np.ndarray):
        if value.size != 1:
            return None
        return float("nan") if np.ma.is_masked(value) else _real(value.item())
    try:
        return float(value)
    except OverflowError:
        return inf if value > 0 else -inf
    except (TypeError, ValueError):
        return None


def real_value(value: Any) -> float | None:
    """A value of the objective, which may be wrapped in a sequence of one."""
    return _real(value[0] if isinstance(value, (list, tuple)) and len(value) == 1 else value)


def objective_value(value: Any, fun: object) -> float:
    """What the objective returned, as a float."""
    real = real_value(value)
    if real is None:
        shape = getattr(value, "shape", ())
        kind = f"an array of shape {shape}" if shape else type(value).__name__
        raise TypeError(
            f"the objective {name_of(fun)} returned {shown(value)} ({kind}); it must return one real number"
        )
    return real


#: As in reader.f90: a residual that is masked, and one that may instead be a failure which a mask has covered.
MASKED, COVERED = (np.array([1, 2]) + 9221120237041090564).view(float)


def _holds_masks(value: Any) -> bool:
    if not isinstance(value, (list, tuple)):
        return np.ma.isMaskedArray(value)
    return any(type(entry) is not float and type(entry) is not np.float64 and _holds_masks(entry) for entry in value)


def with_masks(value: Any) -> Any:
    """A list that holds masked arrays becomes one, since NumPy would drop their masks."""
    if isinstance(value, (list, tuple)) and _holds_masks(value):
        return np.ma.stack([with_masks(entry) for entry in value])
    return value


def masks_as_gaps(value: Any) -> Any:
    """For compiled code, which cannot see a mask. Arithmetic passes on the mark of a gap, as it does any NaN."""
    if type(value) in (tuple, list) and _holds_masks(value):
        return type(value)(map(masks_as_gaps, value))
    if not np.ma.isMaskedArray(value):
        return value
    if not np.ma.is_masked(value):
        return np.ma.getdata(value)
    gap = complex(COVERED, COVERED) if np.iscomplexobj(value) else COVERED
    return np.where(np.ma.getmaskarray(value), np.array([gap]), np.ma.getdata(value))


def unmasked(value: Any) -> NDArray[Any]:
    """As an array, in which a masked entry is NaN."""
    value = with_masks(value)
    return np.ma.filled(value * 1.0, np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)


def real_residuals(value: Any) -> Array | None:
    """A fresh array, in which a complex number has become two. None if they are not numbers."""
    try:
        is_masked = np.ma.isMaskedArray(value := with_masks(value))
        array = np.asarray(np.ma.getdata(value) if is_masked else value)
        if array.dtype.kind not in "fiubc" and (array.dtype.kind != "O" or None in array.ravel().tolist()):
            return None
        real = np.stack([array.real, array.imag], -1) if array.dtype.kind == "c" else array
        residuals = np.array(real, float, order="C")
    except (TypeError, ValueError):
        return None
    if is_masked:
        mask = np.ma.getmaskarray(value)
        residuals[mask] = np.where(np.isfinite(residuals[mask]), MASKED, COVERED)
    return residuals


def residual_values(value: Any, fun: object) -> Array | float:
    """What a residual function returned, flattened; or NaN, which fails the evaluation."""
    residuals = real_residuals(value)
    if residuals is None or not residuals.size:
        raise TypeError(
            f"the residual function {name_of(fun)} returned {shown(value)}; "
            "it must return an array of real or complex numbers"
        )
    return residuals.reshape(-1) if residuals.ndim or np.isfinite(residuals) else float(residuals)


def number(name: str, value: Any) -> float:
    """A real number, possibly infinite."""
    real = value if type(value) is float else _real(value)
    if real is None or real != real:
        raise InputError(f"{name} is {shown(value)}; it must be a real number")
    return real


def integer(name: str, value: Any) -> int:
    """A whole number, which may be written as a float such as 1e4."""
    if not isinstance(value, (bool, np.bool_)):
        try:
            return index(value)
        except TypeError:
            real = _real(value)
            if real is not None and real.is_integer():
                return int(real)
    raise InputError(f"{name} is {shown(value)}; it must be a whole number")


def count(name: str, value: Any) -> int:
    whole = integer(name, value)
    if whole < 1:
        raise InputError(f"{name} is {whole}; it must be at least 1")
    return whole


def numbers(name: str, value: Any, missing: float | None = None) -> list[float]:
    """A number or a flat sequence of them. An entry of None stands for `missing`, if that is given."""
    if type(value) is np.ndarray and value.ndim == 1:
        entries = value.tolist()
    elif isinstance(value, (list, tuple)):
        entries = value
    else:
        array = np.asanyarray(value)
        if array.ndim > 1:
            raise InputError(f"{name} has the shape {array.shape}; it must be one-dimensional, so flatten it")
        entries = array.reshape(-1).tolist()
    return [
        entry
        if type(entry) is float and entry == entry
        else missing
        if entry is None and missing is not None
        else number(f"{name}[{i}]", entry)
        for i, entry in enumerate(entries)
    ]


def per_variable(name: str, value: Any, n: int, missing: float | None = None) -> list[float]:
    """One number for all variables, or one each."""
    if type(value) is float or type(value) is int:
        return [number(name, value)] * n
    entries = numbers(name, value, missing)
    if len(entries) == n:
        return entries
    if np.ndim(value) == 0:
        return entries * n
    raise InputError(f"{name} has length {len(entries)} but there are {n} variables; give one number, or one each")


def start_point(name: str, value: Any) -> list[float]:
    x = numbers(name, value)
    if not x:
        raise InputError(f"{name} is empty; give a starting value for each variable")
    if not all(map(isfinite, x)):
        i = next(i for i, entry in enumerate(x) if not isfinite(entry))
        raise InputError(f"{name}[{i}] is {x[i]}; the start must be finite")
    return x


def flag(name: str, value: Any) -> bool:
    if value is None or (isinstance(value, (int, np.bool_, np.integer)) and value in (0, 1)):
        return bool(value)
    raise InputError(f"{name} is {shown(value)}; it must be True or False")


def optional_callable(name: str, value: object) -> None:
    if value is not None and not callable(value):
        raise InputError(f"{name} is {shown(value)}; it must be callable, or None")


def arguments_for(fun: Any, args: Any, leading: int = 1, is_fit: bool = False) -> tuple[Any, ...]:
    """Anything but a tuple is one argument; unless it is a list or an array, and only its entries suit `fun`. As in
    SciPy, a fit unpacks either whenever they suit."""
    if isinstance(args, tuple):
        return args
    if isinstance(args, list) or (isinstance(args, np.ndarray) and args.ndim and len(args) < 256):
        from inspect import signature

        def takes(count: int) -> bool:
            try:
                return bool(signature(getattr(fun, "py_func", fun)).bind(*[None] * (leading + count)))
            except (TypeError, ValueError):
                return False

        if takes(len(args)) and (is_fit or not takes(1)):
            return tuple(args)
    return (args,)


def exception_types(value: Any) -> tuple[type[Exception], ...]:
    if type(value) is tuple and not value:
        return value
    types = tuple(value) if isinstance(value, (tuple, list, set)) else (value,)
    for entry in types:
        if not (isinstance(entry, type) and issubclass(entry, Exception)):
            raise InputError(f"catch holds {shown(entry)}; it takes subclasses of Exception, such as (ValueError,)")
    return types
