"""The system's NLopt as a black box, through ctypes. PyPI's wheel is several times slower, so is no baseline."""

import ctypes
import ctypes.util
from collections.abc import Callable
from typing import Any

import numpy as np

DOUBLES = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_uint, DOUBLES, DOUBLES, ctypes.c_void_p)

_lib = ctypes.CDLL(ctypes.util.find_library("nlopt") or "libnlopt.so.0")
_lib.nlopt_create.restype = ctypes.c_void_p
_BOBYQA = _lib.nlopt_algorithm_from_string(b"LN_BOBYQA")


def version() -> str:
    parts = [ctypes.c_int() for _ in range(3)]
    _lib.nlopt_version(*map(ctypes.byref, parts))
    return ".".join(str(part.value) for part in parts)


class Nlopt:
    """NLopt's BOBYQA, set up once so that `solve` is all that a timing sees."""

    def __init__(self, lower: Any, upper: Any, maxfev: int, rhobeg: float | None, rhoend: float) -> None:
        lower, upper = np.array(lower, float), np.array(upper, float)
        self._opt = ctypes.c_void_p(_lib.nlopt_create(_BOBYQA, lower.size))
        _lib.nlopt_set_lower_bounds(self._opt, lower.ctypes.data_as(DOUBLES))
        _lib.nlopt_set_upper_bounds(self._opt, upper.ctypes.data_as(DOUBLES))
        _lib.nlopt_set_maxeval(self._opt, maxfev)
        _lib.nlopt_set_xtol_abs1(self._opt, ctypes.c_double(rhoend))
        if rhobeg is not None:
            _lib.nlopt_set_initial_step1(self._opt, ctypes.c_double(rhobeg))

    def __del__(self) -> None:
        _lib.nlopt_destroy(self._opt)

    def solve(self, function: Any, data: Any, x0: Any) -> tuple[np.ndarray, float]:
        """`function` is a C function of NLopt's form."""
        x, f = np.array(x0, float), ctypes.c_double()
        _lib.nlopt_set_min_objective(self._opt, function, data)
        self.has_converged = _lib.nlopt_optimize(self._opt, x.ctypes.data_as(DOUBLES), ctypes.byref(f)) in (1, 3, 4)
        return x, f.value

    def solve_python(self, fun: Callable[[np.ndarray], float], x0: Any) -> tuple[np.ndarray, float]:
        """`fun` may raise StopIteration to end the run."""

        def call(n: int, x: Any, _gradient: Any, _data: Any) -> float:
            try:
                return fun(np.array(x[:n]))
            except StopIteration:
                _lib.nlopt_force_stop(self._opt)
                return 0.0

        return self.solve(_CALLBACK(call), None, x0)
