"""The problems of objectives.c, ready for each solver."""

import ctypes
import math
import subprocess
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from report import BUILD

HERE = Path(__file__).parent
RHOBEG, RHOEND = 0.2, 1e-6


def endless(x: np.ndarray) -> float:
    """A winding valley that falls for ever, so that a run uses any budget."""
    return 1e3 * (x[1] - math.sin(x[0])) ** 2 - x[0]


def budget(n: int) -> int:
    """Enough iterations after the first points for a steady time."""
    return min(100 * (n + 1), 2 * n + (2001 if n < 1000 else 301))


def charged(evaluations: int, n: int) -> int:
    """The first points take no solver time, so where they are most of the run they are not counted."""
    return evaluations if n < 1000 else evaluations - 2 * n - 1


@cache
def library() -> ctypes.CDLL:
    source, target = HERE / "objectives.c", BUILD / "objectives.so"
    if not target.exists() or target.stat().st_mtime < source.stat().st_mtime:
        BUILD.mkdir(parents=True, exist_ok=True)
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", target], check=True)
    return ctypes.CDLL(str(target))


class Counted(ctypes.Structure):
    _fields_ = (("objective", ctypes.c_void_p), ("n", ctypes.c_int), ("calls", ctypes.c_long))


@dataclass
class Compiled:
    name: str
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def function(self) -> Any:
        function = getattr(library(), self.name)
        function.restype = ctypes.c_double
        function.argtypes = (ctypes.c_int, ctypes.POINTER(ctypes.c_double), ctypes.c_void_p)
        return function

    def counted(self) -> Counted:
        return Counted(ctypes.cast(self.function, ctypes.c_void_p), self.x0.size, 0)


def problems(n: int) -> list[Compiled]:
    """Four objectives; bounds are active at the minima of the last two."""
    wobble = 0.1 * np.sin(np.arange(n) * 2.4)
    wide = np.full(n, 10.0)
    return [
        Compiled("rosenbrock", wobble - 1, -wide, wide),
        Compiled("arrowhead", wobble + 1, -wide, wide),
        Compiled("chain", wobble, np.full(n, -0.35), np.full(n, 0.35)),
        Compiled("coupled", wobble, -wide, np.where(np.arange(n) % 3 == 0, 0.8, 10.0)),
    ]
