"""Packs a task for another process, with the state that it rests on."""

from __future__ import annotations

import os
import socket
import zlib
from itertools import count
from types import FunctionType, ModuleType
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np

from .compiled import checked_digest, names_in
from .forms import FORMS, is_atom
from .outcomes import refusal
from .remote import Settings
from .restore import UnsentError, can_pickle
from .snapshot import Snapshot

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

#: So that two calls do not repeat each other's random numbers.
_CALLS = count()


def pack(task: Any, stays_behind: Callable[[Any], bool] = lambda _: False) -> tuple[bytes, list[Any]]:
    """The bytes that `Installed` takes, and the parts that were left out of them."""
    try:
        try:
            snapshot = Snapshot(task, stays_behind, imports_closures=False)
        except Exception:  # a closure's global may be a lock, say, which a worker gets by importing its module
            snapshot = Snapshot(task, stays_behind, imports_closures=True)
        compiled = [(function, checked_digest(function)) for function in snapshot.compiled]
        generators = snapshot.generators()
        packed_task = snapshot.pickle((task, generators, compiled, Settings.current()))[0]
    except UnsentError as error:
        raise refusal(str(error)) from error
    except Exception as error:
        raise refusal(f"{_unpicklable_part(task)} cannot be sent to them ({error})") from error
    seed = [zlib.crc32(cloudpickle.dumps(generators or np.random.get_state())), next(_CALLS)]  # noqa: NPY002
    state = list(map(tuple, snapshot.records)), snapshot.own_modules
    caller = socket.gethostname(), os.getpid()
    return cloudpickle.dumps((packed_task, state, seed, caller)), snapshot.left_out


def _unpicklable_part(task: Any) -> str:
    """The name by which the user's code knows it. The search goes down through the parts that cannot be pickled."""
    name, item, path = "", task, {id(task): task}
    while True:
        for step, part in _named_parts(item):
            if not (
                is_atom(part) or id(part) in path or can_pickle(part, lambda each: 0 if id(each) in path else None)
            ):
                is_internal = type(item).__module__.startswith("bobyqa") and step.startswith(".")
                name = step[1:] if is_internal else name + step if step[:1] in ".[" else step
                item = path[id(part)] = part
                break
        else:
            return name or "fun"


def _named_parts(item: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(item, FunctionType):
        used = [name for name in names_in(item.__code__) if name in item.__globals__]
        yield from ((f"the global {name}", item.__globals__[name]) for name in used)
        for name, cell in zip(item.__code__.co_freevars, item.__closure__ or (), strict=True):
            yield from ((f"{item.__name__}'s variable {name}", value) for value in FORMS["cell"].contents(cell))
        yield f"a default of {item.__name__}", [item.__defaults__, item.__kwdefaults__]
    elif isinstance(item, dict):
        yield from ((f"[{key!r}]", value) for key, value in item.items())
    elif isinstance(item, (list, tuple)):
        yield from ((f"[{index}]", value) for index, value in enumerate(item))
    elif isinstance(item, (type, ModuleType)):
        yield from ((f"{item.__name__}.{name}", value) for name, value in FORMS["class"].attributes(item).items())
    else:
        yield from ((f".{name}", value) for name, value in FORMS["instance"].attributes(item).items())
        yield from (("", getattr(item, name, None)) for name in ("__self__", "__func__", "func", "args", "keywords"))
        yield "", type(item)
