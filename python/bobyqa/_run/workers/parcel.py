"""Packs a task for another process, with the state of the modules that it rests on.

A worker imports a module afresh, and so would miss whatever the caller has set in it since. So the data of the
caller's own modules travel too; and of an installed one that defines a part of the task, its plain public data."""

from __future__ import annotations

import io
import os
import random
import socket
import sys
import sysconfig
import zlib
from itertools import count
from types import CodeType, FunctionType, ModuleType
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np

from ..._input.checks import InputError

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_LIBRARIES = {*sys.stdlib_module_names, "bobyqa", "cloudpickle", "numba", "numpy", "pandas", "scipy"} - {"test"}
_PLAIN = bool, int, float, complex, str, bytes, type(None), np.ndarray, np.generic, *_GENERATORS

#: So that two calls do not repeat each other's random numbers.
_CALLS = count()


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    """Notes what the task is made of."""

    def __init__(self, file: Any, contents: _Contents) -> None:
        super().__init__(file)
        self._contents = contents

    def persistent_id(self, part: Any) -> int | None:
        return self._contents.note(part)


class _Contents:
    def __init__(self, stays_behind: Callable[[Any], bool]) -> None:
        self._stays_behind = stays_behind
        self.left_out: list[Any] = []
        self.generators: dict[int, Any] = {}
        self.modules: list[ModuleType] = []

    def packed(self, item: Any) -> bytes:
        _Packer(file := io.BytesIO(), self).dump(item)
        return file.getvalue()

    def note(self, part: Any) -> int | None:
        """The place in `left_out` that stands for it, if any."""
        if isinstance(part, _GENERATORS):
            self.generators[id(part)] = part
        elif isinstance(part, ModuleType):
            self._add(part.__name__)
        elif isinstance(part, CodeType):
            self.note_imports(part)
        elif isinstance(part, (FunctionType, type)) and _is_importable(part):
            self._add(part.__module__)
        if not self._stays_behind(part):
            return None
        self.left_out.append(part)
        return len(self.left_out) - 1

    def note_imports(self, code: CodeType) -> None:
        """Those that a function makes as it runs."""
        for name in (name for name in code.co_names if name in sys.modules and _is_own(sys.modules[name])):
            self._add(name)
        for inner in (each for each in code.co_consts if isinstance(each, CodeType)):
            self.note_imports(inner)

    def _add(self, name: str) -> None:
        module = sys.modules.get(name)
        is_library = name.partition(".")[0] in _LIBRARIES and not (_is_own(module) and not name.startswith("bobyqa"))
        if getattr(module, "__file__", None) and name != "__main__" and not is_library and module not in self.modules:
            self.modules.append(module)  # type: ignore[arg-type]


def _is_importable(part: Any) -> bool:
    found = sys.modules.get(part.__module__)
    for name in part.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is part


def _is_own(module: Any) -> bool:
    path = os.path.realpath(getattr(module, "__file__", None) or sysconfig.get_path("stdlib"))
    return "-packages" + os.sep not in path and not path.startswith(os.path.realpath(sysconfig.get_path("stdlib")))


def _is_plain(value: Any, depth: int = 4) -> bool:
    if type(value) in (list, tuple, set, dict):
        return depth > 0 and all(
            _is_plain(each, depth - 1) for each in (value.values() if type(value) is dict else value)
        )
    return isinstance(value, _PLAIN)


def _state_of(module: ModuleType, contents: _Contents) -> Iterator[tuple[Any, str, Any]]:
    """What has each attribute, its name, and its value."""
    is_own = _is_own(module)
    for name, value in [*vars(module).items()]:
        if name.startswith(("__", "@") if is_own else "_") or not (is_own or _is_plain(value)):
            continue
        if isinstance(value, ModuleType) and not _is_own(value):
            continue
        yield module, name, value
        if not (
            isinstance(value, (FunctionType, type)) and value.__module__ == module.__name__ and _is_importable(value)
        ):
            continue
        members = {"": value} if isinstance(value, FunctionType) else vars(value)
        for key, member in [*members.items()]:
            if isinstance(member, FunctionType):
                contents.note_imports(member.__code__)
            elif not key.startswith("_") and _is_plain(member):
                yield value, key, member
        if isinstance(value, FunctionType):
            yield from ((value, key, own) for key in ("__defaults__", "__kwdefaults__") if (own := getattr(value, key)))


def pack(task: Any, stays_behind: Callable[[Any], bool] = lambda _: False) -> tuple[bytes, list[Any]]:
    """The bytes that `Installed` takes, and the parts that were left out of them."""
    contents, state, absent = _Contents(stays_behind), [], []
    try:
        contents.packed(task)
    except Exception as error:
        raise InputError(
            f"workers are other processes, but fun or its arguments cannot be sent to them ({error}); "
            "give a concurrent.futures.ThreadPoolExecutor instead"
        ) from error
    for module in contents.modules:  # which grows meanwhile
        for owner, name, value in _state_of(module, contents):
            try:
                before = len(contents.left_out)
                if (data := contents.packed(value)) and len(contents.left_out) == before and not _is_plain(value):
                    cloudpickle.loads(data)
                state.append((owner, name, value))
            except Exception:
                absent.append((owner, name, type(value).__name__))
    generators = [each for each in contents.generators.values() if not isinstance(each, random.SystemRandom)]
    seed = [zlib.crc32(cloudpickle.dumps(generators or np.random.get_state())), next(_CALLS)]  # noqa: NPY002
    contents.left_out.clear()
    return contents.packed(
        (task, state, absent, generators, seed, (socket.gethostname(), os.getpid()))
    ), contents.left_out
