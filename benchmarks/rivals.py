"""Other BOBYQAs and their kin, as black boxes behind one signature. None is a dependency of the package."""

import ctypes
import shutil
import subprocess
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from report import BUILD

Function = Callable[[np.ndarray], float]
DOUBLES = ctypes.POINTER(ctypes.c_double)


@cache
def prima_library() -> ctypes.CDLL | None:
    """PRIMA comes from conda-forge, so it needs micromamba or conda."""
    prefix = BUILD / "prima"
    if not prefix.exists() and (conda := shutil.which("micromamba") or shutil.which("conda")):
        subprocess.run([conda, "create", "-qy", "-p", prefix, "-c", "conda-forge", "prima=0.7"], stdout=sys.stderr)
    found = sorted(prefix.glob("lib/libprimac.*"))
    if not found:
        print("PRIMA is left out: install micromamba to have it fetched", file=sys.stderr)
    return ctypes.CDLL(str(found[0])) if found else None


def pdfo_python() -> Path | None:
    """PDFO needs NumPy 1, so it gets an environment of its own."""
    python = BUILD / "pdfo" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parent.parent], check=True)
    if subprocess.run([python, "-m", "pip", "install", "-q", "numpy<2", "pdfo"], capture_output=True).returncode:
        print("PDFO is left out: it could not be installed for this Python", file=sys.stderr)
        return None
    return python


def prima_compiled(function: Any, data: Any, x0: Any, lower: Any, upper: Any, maxfev: int, *rho: float) -> None:
    box = (np.array(x0, float), np.clip(lower, -1e300, 1e300), np.clip(upper, -1e300, 1e300))
    x, low, high = (array.ctypes.data_as(DOUBLES) for array in box)
    f, count, lengths = ctypes.c_double(), ctypes.c_int(), map(ctypes.c_double, (*rho, -np.inf))
    outputs = x, ctypes.byref(f), low, high, ctypes.byref(count)
    prima_library().prima_bobyqa(function, data, len(x0), *outputs, *lengths, maxfev, 2 * len(x0) + 1, 0)


def prima(fun: Function, x0: Any, lower: Any, upper: Any, maxfev: int, rhobeg: float | None, rhoend: float) -> None:
    def call(x: Any, f: Any, _data: Any) -> None:
        f[0] = -np.inf  # which is its ftarget
        with suppress(StopIteration):
            f[0] = fun(np.array(x[: len(x0)]))

    function = ctypes.CFUNCTYPE(None, DOUBLES, DOUBLES, ctypes.c_void_p)(call)
    prima_compiled(function, None, x0, lower, upper, maxfev, rhobeg or min(1, np.min(upper - lower) / 4), rhoend)


def nlopt(fun: Function, x0: Any, lower: Any, upper: Any, maxfev: int, rhobeg: float | None, rhoend: float) -> None:
    from libnlopt import Nlopt

    Nlopt(lower, upper, maxfev, rhobeg, rhoend).solve_python(fun, x0)


def cobyqa(fun: Function, x0: Any, lower: Any, upper: Any, maxfev: int, rhobeg: float | None, rhoend: float) -> None:
    from scipy.optimize import Bounds, minimize

    options = {"maxfev": maxfev, "maxiter": 10**9, "initial_tr_radius": rhobeg or 1.0, "final_tr_radius": rhoend}
    minimize(fun, x0, method="COBYQA", bounds=Bounds(lower, upper), options=options)


def l_bfgs_b(fun: Function, x0: Any, lower: Any, upper: Any, maxfev: int, _rhobeg: None, _rhoend: float) -> None:
    """With SciPy's forward differences, and its tolerances off."""
    from scipy.optimize import Bounds, minimize

    minimize(fun, x0, method="L-BFGS-B", bounds=Bounds(lower, upper), options={"maxfun": maxfev, "ftol": 0, "gtol": 0})


def nelder_mead(fun: Function, x0: Any, lower: Any, upper: Any, maxfev: int, _rhobeg: None, rhoend: float) -> None:
    from scipy.optimize import Bounds, minimize

    options = {"maxfev": maxfev, "xatol": rhoend, "fatol": 0, "adaptive": True}
    minimize(fun, x0, method="Nelder-Mead", bounds=Bounds(lower, upper), options=options)


def py_bobyqa(fun: Function, x0: Any, lower: Any, upper: Any, maxfev: int, rhobeg: float | None, rhoend: float) -> None:
    import pybobyqa

    rhobeg = rhobeg or min(0.1 * max(np.max(np.abs(x0)), 1), np.min(upper - lower) / 2.01)  # it refuses a narrower box
    box = np.clip(lower, -1e20, 1e20), np.clip(upper, -1e20, 1e20)
    pybobyqa.solve(fun, x0, bounds=box, maxfun=maxfev, rhobeg=rhobeg, rhoend=rhoend, do_logging=False)


def powell(fun: Function, x0: Any, lower: Any, upper: Any, maxfev: int, rhobeg: float | None, rhoend: float) -> None:
    """Through PDFO, which breaks if its caller is named pdfo."""
    import pdfo

    options = {"maxfev": maxfev, "radius_init": rhobeg, "radius_final": rhoend}
    pdfo.pdfo(fun, x0, method="bobyqa", bounds=np.column_stack([lower, upper]), options=options)


def quietly(solver: Callable[..., object], *arguments: Any) -> None:
    """The objective may raise StopIteration to end the run."""
    with warnings.catch_warnings(), np.errstate(all="ignore"), suppress(StopIteration):
        warnings.simplefilter("ignore")
        solver(*arguments)
