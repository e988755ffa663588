"""Evaluations made earlier, and the run that starts from them."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _core
from ._checks import InputError, shown
from ._engine import Engine, start
from ._result import History

if TYPE_CHECKING:
    from ._problem import Problem
    from ._types import Array


def as_history(known: Any, n: int) -> History:
    """The argument `known`, checked and copied."""
    if known is None:
        known = ((), ())
    elif isinstance(known, (str, bytes, os.PathLike)):
        from ._table import read_journal

        try:
            known = read_journal(os.fsdecode(known))
        except OSError as error:
            raise InputError(f"known is {known!r}, which cannot be read ({error.strerror}); check the path") from error
    elif isinstance(known, dict) and "fun" in known and "x" in known:  # a Result
        known = known.get("history") or (known["x"], known["fun"])
    elif hasattr(known, "x") and hasattr(known, "fun"):
        known = known.x, known.fun
    try:
        xs, fs = known
        if np.iscomplexobj(xs) or np.iscomplexobj(fs):
            raise TypeError
        x, fun = np.array(xs, float), np.array(fs, float).reshape(-1)
    except (TypeError, ValueError):
        raise InputError(f"known is {shown(known)}; give (xs, fs) of real numbers, a history or a CSV path") from None
    if x.size == n * fun.size and (x.ndim == 1 or x.size == 0) and (fun.size <= 1 or n == 1):
        x = x.reshape(fun.size, n)
    if x.shape != (fun.size, n):
        raise InputError(
            f"known has points of the shape {x.shape} and {fun.size} values; it needs one row for each value, "
            f"with the {n} variables of x0"
        )
    return History(x, fun)


def usable(known: History, problem: Problem) -> History:
    """Those in the box, best first and failures last. The order in which they came leaves no trace."""
    inside = (np.isfinite(known.x) & (known.x >= problem.lower) & (known.x <= problem.upper)).all(axis=1)
    x, fun = known.x[inside] + 0.0, np.where(np.isfinite(known.fun), known.fun, np.nan)[inside]
    order = np.lexsort((*x.T, fun))
    return History(x[order], fun[order])


def looks_rounded(fun: Array) -> bool:
    """Whether the values have few digits, and are not just simple fractions."""
    sample = fun[np.isfinite(fun)]
    sample = sample[:: 1 + sample.size // 200].tolist()
    return all(float(f"{f:.14g}") == f for f in sample) and not all((f * 2**20).is_integer() for f in sample)


class WarmEngine(Engine):
    """Its first point is the best known one. That is evaluated again only if its digits were rounded,
    since a value rounded down would look like a minimum."""

    __slots__ = ("free", "known")

    def __init__(self, handle: int, problem: Problem, known: History) -> None:
        """`known` must be `usable`, with a finite value."""
        super().__init__(handle)
        self.known: History | None = known
        self.free = problem.free()

    def points(self, most: int) -> list[Array]:
        return super().points(most) if self.known is None else [self.known.x[0].copy()]

    def tell(self, f: float, paid: bool = True) -> None:
        known, self.known = self.known, None
        if known is None:
            super().tell(f, paid)
            return
        self.note(known.x[0], f, paid)
        if not np.isfinite(f):
            self.resume()  # from x0
            return
        x, fun = known
        distinct = np.concatenate([[False], (x[1:] != x[:-1]).any(axis=1)])
        # A value that came out differently shows how far the others can be trusted.
        keep = distinct & ~(fun < f + 1000 * abs(f - float(fun[0])))
        points, values = x[keep][:, self.free].ravel(), fun[keep]
        _core.learn(self.handle, values.size, points, values)


def start_engine(problem: Problem, known: History, iterations: bool, resolutions: bool, workers: int) -> Engine:
    handle = start(problem, iterations, resolutions, workers)
    return WarmEngine(handle, problem, known) if np.isfinite(known.fun[:1]).any() else Engine(handle)
