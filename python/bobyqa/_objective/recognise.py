"""Tells the forms of objective apart."""

from __future__ import annotations

from functools import cache
from importlib import import_module
from types import FunctionType
from typing import TYPE_CHECKING, Any

from .._input.checks import InputError, masks_as_gaps, shown
from .._input.curves import Misfit
from .._input.structure import read_structure
from .._portable import ByName
from .python import PythonObjective

if TYPE_CHECKING:
    from .._input.problem import Problem
    from .._portable import Namer


@cache
def _sibling(name: str) -> Any:
    """Imported on first use, and cheaper than an import statement after that."""
    return import_module(f".{name}", __package__)


def is_numba(fun: object) -> bool:
    """Told without importing Numba."""
    return type(fun).__module__.partition(".")[0] == "numba"


def as_objective(
    name: str,
    fun: Any,
    args: tuple[Any, ...],
    catch: tuple[type[Exception], ...],
    is_fit: bool = False,
    m: Any = None,
    keys: Namer | None = None,
) -> PythonObjective:
    """With `keys`, a Python function gets a dict. A native one always gets an array."""
    if type(fun) is not FunctionType and type(fun) is not Misfit:
        reader = _sibling("numba" if is_numba(fun) else "native")
        native: PythonObjective | None = reader.native_objective(name, fun, args, catch, is_fit, m)
        if native is not None:
            return native
        if not callable(fun):
            raise InputError(f"{name} is {shown(fun)}; it must be a function of x, or a native function")
    return PythonObjective(fun if keys is None else ByName(fun, keys), args, catch, is_fit)


def objective_for(problem: Problem, fun: Any, args: Any, catch: tuple[type[Exception], ...], m: Any) -> PythonObjective:
    keys, blocks = problem.key_namer(), problem.limits.nonlinear() if problem.limits else []
    if blocks and blocks[0].function is None and callable(fun):  # it returns a pair, which no native loop takes
        called = fun if keys is None or is_numba(fun) else ByName(fun, keys)
        inner = PythonObjective(called, masks_as_gaps(args) if is_numba(fun) else args, catch, problem.least_squares)
    else:
        inner = as_objective("fun", fun, args, catch, problem.least_squares, m, keys)
    return _sibling("constrained").ConstrainedObjective(inner, problem.limits, keys) if blocks else inner


def with_jacobian(problem: Problem, jac: Any, sparsity: Any, args: tuple[Any, ...]) -> Problem:
    """`jac` takes what `fun` does."""
    if jac is None and sparsity is None:
        return problem
    namer = None if is_numba(jac) else problem.key_namer()
    bound = (lambda x: jac(x if namer is None else namer(x), *args)) if callable(jac) else jac
    return problem._replace(structure=read_structure(bound, sparsity, len(problem.x0)))
