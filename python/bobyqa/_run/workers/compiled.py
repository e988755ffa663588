"""Finds the functions that Numba has compiled with values that have changed since.

Numba builds the present value of each global into the code. So the caller and a worker compute different functions if
either has code from before a change. Numba keeps no copy of the old values, so the test is to compile again and
compare the code."""

from __future__ import annotations

import hashlib
import re
from types import CodeType, FunctionType, ModuleType
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np

from .restore import UnsentError

if TYPE_CHECKING:
    from collections.abc import Iterator

#: In LLVM's code, what may differ between two compilations of one function: metadata, labels, comments, names, and
#: constants other than the data of arrays, which are the group.
_INCIDENTAL = re.compile(r'(?m)^@\.const\.array\.data\S*(.*)|^[@!].*\n|^\S+:.*|; .*|[%@!#](?:"[^"]*"|[-\w.$]+)')

_DATA = np.ndarray, np.generic, tuple, int, float, complex, str


def dispatcher_of(item: Any) -> Any:
    """What holds the compiled versions of one of Numba's functions or ufuncs. None for anything else."""
    if not type(item).__module__.startswith("numba."):
        return None
    inner = getattr(getattr(item, "gufunc_builder", None), "nb_func", None) or getattr(item, "_dispatcher", item)
    return inner if hasattr(inner, "overloads") and hasattr(inner, "py_func") else None


def names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in (constant for constant in code.co_consts if isinstance(constant, CodeType)):
        yield from names_in(inner)


def used_functions(function: Any) -> list[FunctionType]:
    """The plain ones that it calls, which Numba compiles too or calls back."""
    return [each for each in _reads(function.py_func, {}).values() if isinstance(each, FunctionType)]


def checked_digest(item: Any) -> bytes:
    """Of the globals that it reads. Raises if it, or a function that it calls, was compiled with others."""
    function = dispatcher_of(item)
    for callee in filter(None, map(dispatcher_of, _reads(function.py_func, {}).values())):
        _check(callee)
    return _check(function)


def _check(function: Any) -> bytes:
    """Each version keeps the digest with which it last passed, so that it is not compiled again at every call."""
    reads = _reads(function.py_func, {})
    data = [value if isinstance(value, _DATA) else id(value) for value in reads.values()]
    digest = hashlib.sha256(cloudpickle.dumps(data)).digest()
    for version in function.overloads.values() if reads else ():
        if getattr(version.library, "_bobyqa_digest", None) != digest and not _is_current(function, version):
            raise _refusal(function, reads)
        version.library._bobyqa_digest = digest
    return digest


def check_in_worker(item: Any, callers_digest: bytes) -> None:
    """A worker that outlives a call keeps the function as it first got it, and its import may have compiled it."""
    if vars(function := dispatcher_of(item)).setdefault("_bobyqa_sent", callers_digest) != callers_digest:
        raise _refusal(function, _reads(function.py_func, {}))
    checked_digest(item)


def _refusal(function: Any, reads: dict[str, Any]) -> UnsentError:
    return UnsentError(
        f"Numba compiled {function.py_func.__name__} before {' or '.join(reads)} was changed, so they would not "
        "compute what this process does; define it again, or pass what changes as an argument"
    )


def _is_current(function: Any, version: Any) -> bool:
    """Whether it would be compiled in the same way now. Code from Numba's cache cannot be compared."""
    if not hasattr(version.type_annotation, "blocks"):
        return True
    plain = function.py_func
    copy = FunctionType(plain.__code__, {**plain.__globals__}, None, plain.__defaults__, plain.__closure__)
    again = type(function)(copy, function.locals, {**function.targetoptions})
    copy.__globals__.update({name: again for name, value in plain.__globals__.items() if value is function})
    try:
        again.compile(version.signature)
    except Exception:  # the new value is of a type that does not suit
        return False
    then, *now = (_INCIDENTAL.sub(r"\1", each.library.get_llvm_str()) for each in (version, *again.overloads.values()))
    return then in now


def _reads(plain: FunctionType, found: dict[str, Any]) -> dict[str, Any]:
    """By name: the data and the functions that it takes from its closure, its module and other modules. Those that
    these functions take are included, since their code may have been inlined."""
    names = [*dict.fromkeys(names_in(plain.__code__))]
    cells = zip(plain.__code__.co_freevars, plain.__closure__ or (), strict=True)
    pending = [(name, cell.cell_contents) for name, cell in cells]
    pending += [(name, plain.__globals__[name]) for name in names if name in plain.__globals__]
    modules = set[ModuleType]()
    for name, value in pending:
        inner = getattr(dispatcher_of(value), "py_func", value)
        if isinstance(value, ModuleType) and value not in modules and value.__name__ not in ("math", "numpy", "numba"):
            modules.add(value)
            pending += [(f"{name}.{each}", vars(value)[each]) for each in names if each in vars(value)]
        elif isinstance(inner, (FunctionType, *_DATA)) and found.get(name) is not value:
            key = f"{plain.__name__}'s {name}" if name in found else name
            is_new, found[key] = key not in found, value
            if is_new and isinstance(inner, FunctionType):
                _reads(inner, found)
    return found
