"""Finds the functions that Numba has compiled with values that have changed since.

Numba builds the present value of each global into the code. A worker compiles that code again, with the values as they
are at the call, and so would compute another function than the caller's."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .restore import UnsentError

if TYPE_CHECKING:
    from collections.abc import Iterator


def is_compiled(item: Any) -> bool:
    return type(item).__module__.startswith("numba.") and hasattr(type(item), "recompile")


def check_constants(function: Any, callers: tuple[Any, ...] = ()) -> None:
    """Those of the compiled functions that it calls count too."""
    for name, then, now in _constants(function):
        if is_compiled(then) and then not in (function, *callers):
            check_constants(then, (function, *callers))
        is_data = isinstance(then, (int, float, complex, str, tuple, np.generic, np.ndarray))
        if then is not now and not (is_data and _are_equal(then, now)):
            raise UnsentError(
                f"Numba compiled {function.__name__} before {name} was changed, and they would compile it with the "
                f"new value; call {function.__name__}.recompile(), or pass {name} as an argument"
            )


def _are_equal(first: Any, second: Any) -> bool:
    if isinstance(first, tuple):
        return isinstance(second, tuple) and len(first) == len(second) and all(map(_are_equal, first, second))
    return np.array_equal(first, second) or repr(first) == repr(second) == "nan"


def _constants(function: Any) -> Iterator[tuple[str, Any, Any]]:
    """Each name, with its value in Numba's intermediate code and its present one. Code from Numba's cache has none."""
    plain = function.py_func
    cells = dict(zip(plain.__code__.co_freevars, plain.__closure__ or (), strict=True))
    present = {"Global": plain.__globals__, "FreeVar": {name: cell.cell_contents for name, cell in cells.items()}}
    for compiled in function.overloads.values():
        for block in getattr(compiled.type_annotation, "blocks", {}).values():
            reads: list[Any] = [statement.value for statement in block.body if type(statement).__name__ == "Assign"]
            for read in reads:
                if (now := present.get(type(read).__name__)) and read.name in now:
                    yield read.name, read.value, now[read.name]
