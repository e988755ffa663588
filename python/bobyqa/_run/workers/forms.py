"""How each kind of object is taken apart, made again and updated in place. The caller and its workers both use it.

Like `_portable`, this module can travel by value to a machine that lacks the package."""

from __future__ import annotations

import ctypes
import gc
import io
import sys
import weakref
from collections import OrderedDict, defaultdict, deque
from contextlib import suppress
from contextvars import ContextVar
from functools import lru_cache, partial
from importlib import import_module
from itertools import islice
from types import CellType, CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np

_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, CodeType})
_NUMPY_ATOMS = np.number, np.bool_, np.dtype

#: The objects of these modules stand for something that belongs to one process.
_RESOURCE_MODULES = frozenset(
    {"_io", "asyncio", "concurrent", "distributed", "logging", "loky", "multiprocessing", "socket", "sqlite3"}
    | {"subprocess", "tempfile", "threading"}
)


def is_atom(item: Any) -> bool:
    """Whether it has a value alone: no parts, and no identity that matters."""
    kind = type(item)
    return kind in _ATOMS or (kind is not dict and kind is not list and issubclass(kind, _NUMPY_ATOMS))


def is_same(first: Any, second: Any) -> bool:
    if first is second or type(first) is not type(second) or not is_atom(first):
        return first is second
    may_hold_zero = not first if type(first) is float else isinstance(first, (complex, np.inexact))
    if may_hold_zero and repr(complex(first)) != repr(complex(second)):
        return False  # equality does not see the sign of a zero
    return bool(first == second or (first != first and second != second))


def are_same(first: Any, second: Any) -> bool:
    return len(first) == len(second) and all(map(is_same, first, second))


def is_resource(item: Any) -> bool:
    kind = type(item)
    modules = {str(base.__module__).partition(".")[0] for base in kind.__mro__}
    is_lock = "_thread" in modules and hasattr(kind, "acquire")
    return is_lock or issubclass(kind, ctypes.CDLL) or not modules.isdisjoint(_RESOURCE_MODULES)


def loaded_modules() -> dict[str, dict[str, Any]]:
    """The namespace of each. It is read in a way that does not make a lazy module load itself."""
    modules = sys.modules.copy().items()
    return {
        name: object.__getattribute__(each, "__dict__") for name, each in modules if issubclass(type(each), ModuleType)
    }


def _own_dict(item: Any) -> dict[str, Any]:
    with suppress(Exception):  # it has none, or is a proxy that cannot answer
        return dict(item.__dict__)
    return {}


def _slots(kind: type) -> dict[str, Any]:
    members = (pair for base in kind.__mro__[::-1] if "__slots__" in vars(base) for pair in vars(base).items())
    return {name: member for name, member in members if isinstance(member, MemberDescriptorType)}


class Form:
    """An object has arguments, which are fixed when it is made, and attributes and contents, which may change later.

    This base has none of them. It serves objects that are pickled whole."""

    def label(self, item: Any) -> tuple[Any, ...]:
        """An object in a worker can stand for the caller's only if their labels are equal."""
        return type(item).__module__, type(item).__qualname__

    def arguments(self, item: Any) -> tuple[Any, ...]:
        return ()

    def build(self, *arguments: Any) -> Any:
        raise NotImplementedError

    def attributes(self, item: Any) -> dict[str, Any]:
        return {}

    def assign(self, item: Any, name: str, value: Any) -> None:
        raise NotImplementedError

    def delete(self, item: Any, name: str) -> None:
        raise NotImplementedError

    def contents(self, item: Any) -> list[Any]:
        return []

    def counterparts(self, item: Any, contents: list[Any]) -> list[Any]:
        """For each of the caller's contents in turn, the part of this object that has the same place."""
        return self.contents(item)

    def refill(self, item: Any, contents: list[Any]) -> None:
        """Gives it these contents, unless it has them."""


class Resource(Form):
    """A lock, an open file or the like, which belongs to one process. A worker can only use its own."""

    def label(self, item: Any) -> tuple[Any, ...]:
        """With what can be seen of its state, where that may decide the objective's value."""
        if issubclass(type(item), io.IOBase):
            is_input = not item.closed and item.readable() and isinstance(getattr(item, "name", None), str)
            return ("file", item.name) if is_input else ("file",)
        if hasattr(type(item), "get_obj"):  # a Value or an Array of multiprocessing
            return *super().label(item), bytes(item.get_obj())
        if issubclass(type(item), ctypes.CDLL):
            return *super().label(item), item._name
        if hasattr(type(item), "total_changes"):  # a connection of sqlite3
            with suppress(Exception):  # it is closed, or another thread's
                files = [file for _, _, file in item.execute("PRAGMA database_list")]
                return *super().label(item), files, item.total_changes * (not all(files))
        return *super().label(item), hasattr(type(item), "is_set") and item.is_set()


class Iterator(Form):
    """A generator, or an iterator that draws on one. It cannot be made, so a worker's own must be at the same
    instruction and hold the same objects. Only the garbage collector can list those, with the state of each loop."""

    def label(self, item: Any) -> tuple[Any, ...]:
        return *super().label(item), getattr(getattr(item, "gi_frame", None), "f_lasti", None)

    def arguments(self, item: Any) -> tuple[Any, ...]:
        frame = getattr(item, "gi_frame", None)
        skipped = {id(frame), id(frame.f_globals), id(frame.f_builtins)} if frame else set()
        return tuple(part for part in gc.get_referents(item, frame) if id(part) not in skipped)


class WeakReference(Form):
    """A reference or a proxy. Its arguments are what makes it, and its target unless that has gone."""

    def arguments(self, item: Any) -> tuple[Any, ...]:
        if type(item) not in weakref.ProxyTypes:
            return type(item), item()
        with suppress(ReferenceError):  # a proxy shows its target only as the owner of a method
            method: Any = item.__init_subclass__ if isinstance(item, type) else item.__sizeof__
            return None, method.__self__
        return None, None

    def build(self, *arguments: Any) -> Any:
        kind, target = arguments
        return (kind or weakref.proxy)(set() if target is None else target)


class Instance(Form):
    """Attributes are read and written directly, so that no property runs, and a frozen class is no obstacle."""

    def arguments(self, item: Any) -> tuple[Any, ...]:
        return (type(item),)

    def build(self, *arguments: Any) -> Any:
        bases = OrderedDict, defaultdict, dict, list, set, object
        with suppress(TypeError):  # it rests on another class that is written in C
            return next(base for base in bases if issubclass(arguments[0], base)).__new__(arguments[0])
        return arguments[0].__new__(arguments[0])

    def attributes(self, item: Any) -> dict[str, Any]:
        found = _own_dict(item)
        for name, slot in _slots(type(item)).items():
            with suppress(AttributeError):
                found[name] = slot.__get__(item)
        return found

    def assign(self, item: Any, name: str, value: Any) -> None:
        if slot := _slots(type(item)).get(name):
            slot.__set__(item, value)
        else:
            vars(item)[name] = value

    def delete(self, item: Any, name: str) -> None:
        if slot := _slots(type(item)).get(name):
            slot.__delete__(item)
        else:
            del vars(item)[name]


class List(Instance):
    def contents(self, item: Any) -> list[Any]:
        return list.copy(item)

    def refill(self, item: Any, contents: list[Any]) -> None:
        if not are_same(self.contents(item), contents):
            list.__setitem__(item, slice(None), contents)


class Deque(Form):
    def arguments(self, item: Any) -> tuple[Any, ...]:
        return (item.maxlen,)

    def build(self, *arguments: Any) -> Any:
        return deque(maxlen=arguments[0])

    def contents(self, item: Any) -> list[Any]:
        return list(item)

    def refill(self, item: Any, contents: list[Any]) -> None:
        if not are_same(item, contents):
            item.clear()
            item.extend(contents)


class Set(Instance):
    def contents(self, item: Any) -> list[Any]:
        return list(item)

    def refill(self, item: Any, contents: list[Any]) -> None:
        own = {member: member for member in item}  # equal members may differ, as 1 and 1.0 do
        if len(own) != len(contents) or not all(each in own and is_same(own[each], each) for each in contents):
            set.clear(item)
            set.update(item, contents)


class Dict(Instance):
    """Its contents are its keys and values in turn."""

    def _base(self, item: Any) -> Any:
        return OrderedDict if isinstance(item, OrderedDict) else dict

    def arguments(self, item: Any) -> tuple[Any, ...]:
        return (type(item), item.default_factory) if isinstance(item, defaultdict) else (type(item),)

    def build(self, *arguments: Any) -> Any:
        item = super().build(*arguments)
        if isinstance(item, defaultdict):
            item.default_factory = arguments[1]
        return item

    def contents(self, item: Any) -> list[Any]:
        return [part for pair in list(self._base(item).items(item)) for part in pair]

    def counterparts(self, item: Any, contents: list[Any]) -> list[Any]:
        """Values go by their keys where those are atoms, and otherwise by their order."""
        own = self.contents(item)
        by_key = {key: value for key, value in zip(own[::2], own[1::2], strict=True) if is_atom(key)}
        own += [None] * (len(contents) - len(own))
        for place in range(0, len(contents), 2):
            if is_atom(contents[place]):
                own[place + 1] = by_key.get(contents[place])
        return own

    def refill(self, item: Any, contents: list[Any]) -> None:
        if not are_same(self.contents(item), contents):
            self._base(item).clear(item)
            for key, value in zip(contents[::2], contents[1::2], strict=True):
                self._base(item).__setitem__(item, key, value)


class WeakDict(Dict):
    def _base(self, item: Any) -> Any:
        return type(item)

    def build(self, *arguments: Any) -> Any:
        return arguments[0]()

    def attributes(self, item: Any) -> dict[str, Any]:
        return {}


def _offset(array: Any) -> int | None:
    """In bytes, within the array whose memory it shares."""
    return int(array.ctypes.data - array.base.ctypes.data) if type(array.base) is np.ndarray else None


class Array(Form):
    """It is updated in place, since views and compiled code may share its memory."""

    def arguments(self, item: Any) -> tuple[Any, ...]:
        return item.dtype, "F" if np.isfortran(item) else "C", _offset(item), *item.shape

    def build(self, *arguments: Any) -> Any:
        return np.zeros(arguments[3:], *arguments[:2])

    def refill(self, item: Any, contents: list[Any]) -> None:
        if item.tobytes() != contents[0].tobytes():
            was_writeable, item.flags.writeable = item.flags.writeable, True
            item[...] = contents[0]
            item.flags.writeable = was_writeable


class View(Form):
    """An array that shares the memory of another, so that a write to either shows in both."""

    def arguments(self, item: Any) -> tuple[Any, ...]:
        return item.base, item.dtype, _offset(item), *item.shape, *item.strides

    def build(self, *arguments: Any) -> Any:
        base, dtype, offset, *lengths = arguments
        memory = base.ravel("A").view(np.uint8)
        return np.ndarray(lengths[: len(lengths) // 2], dtype, memory, offset, lengths[len(lengths) // 2 :])


class Namespace(Instance):
    """Names such as `__doc__` are Python's own bookkeeping, unless they hold functions."""

    def arguments(self, item: Any) -> tuple[Any, ...]:
        return ()

    def attributes(self, item: Any) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(item).copy().items()
            if not (name.startswith("__") and name.endswith("__"))
            or (type(value) is FunctionType and not name.startswith("__annotate"))
        }


class Module(Namespace):
    def label(self, item: Any) -> tuple[Any, ...]:
        return "module", item.__name__

    def delete(self, item: Any, name: str) -> None:
        """A worker may have imported more of a package than the caller has."""
        if vars(item)[name] is not sys.modules.get(f"{item.__name__}.{name}", self):
            del vars(item)[name]


class Class(Namespace):
    def label(self, item: Any) -> tuple[Any, ...]:
        return "class", item.__module__, item.__qualname__

    def arguments(self, item: Any) -> tuple[Any, ...]:
        return item.__bases__  # type: ignore[no-any-return]

    def assign(self, item: Any, name: str, value: Any) -> None:
        setattr(item, name, value)

    def delete(self, item: Any, name: str) -> None:
        delattr(item, name)

    def contents(self, item: Any) -> list[Any]:
        """Its bases again, since a class that has a name is looked up, and so is not made from its arguments."""
        return list(item.__bases__)

    def refill(self, item: Any, contents: list[Any]) -> None:
        if contents and not are_same(item.__bases__, contents):
            item.__bases__ = tuple(contents)


class BuiltInClass(Form):
    """One that is written in C. Its name says all about it."""

    def label(self, item: Any) -> tuple[Any, ...]:
        return item.__module__, item.__qualname__, isinstance(item, type)


class CType(Form):
    """A type of pointer, array or function that ctypes makes on demand. It claims the first module to ask for it."""

    def arguments(self, item: Any) -> tuple[Any, ...]:
        """Nothing for any other class."""
        base, own = item.__base__.__name__ if item.__base__ else "", vars(item)
        if item.__name__ == "CFunctionType" and base == "CFuncPtr" and "_argtypes_" in own:
            is_plain = own["_flags_"] == ctypes.CFUNCTYPE(None)._flags_
            return ("function", own["_restype_"], *own["_argtypes_"]) if is_plain else ()
        if item.__base__ is ctypes.Array and "_length_" in own and item is own["_type_"] * own["_length_"]:
            return "array", own["_type_"], own["_length_"]
        is_pointer = item.__base__ is ctypes._Pointer and "_type_" in own and item is ctypes.POINTER(own["_type_"])
        return ("pointer", own["_type_"]) if is_pointer else ()

    def build(self, *arguments: Any) -> Any:
        kind, first, *rest = arguments
        if kind == "function":
            return ctypes.CFUNCTYPE(first, *rest)
        return first * rest[0] if kind == "array" else ctypes.POINTER(first)


class Function(Instance):
    """One whose globals are those of a module that the worker imports."""

    def label(self, item: Any) -> tuple[Any, ...]:
        return item.__globals__["__name__"], item.__qualname__

    def arguments(self, item: Any) -> tuple[Any, ...]:
        names = item.__module__, item.__name__, item.__qualname__
        return item.__globals__["__name__"], item.__code__, *names, *(item.__closure__ or ())

    def build(self, *arguments: Any) -> Any:
        home, code, module, name, qualified_name, *cells = arguments
        function = FunctionType(code, vars(import_module(home)), name, None, tuple(cells))
        function.__module__, function.__qualname__ = module, qualified_name
        return function

    def attributes(self, item: Any) -> dict[str, Any]:
        return {"__defaults__": item.__defaults__, "__kwdefaults__": item.__kwdefaults__, **vars(item)}

    def assign(self, item: Any, name: str, value: Any) -> None:
        setattr(item, name, value)


class Cell(Form):
    """A variable of a closure."""

    def build(self, *arguments: Any) -> Any:
        return CellType()

    def contents(self, item: Any) -> list[Any]:
        with suppress(ValueError):  # it has no value yet
            return [item.cell_contents]
        return []

    def refill(self, item: Any, contents: list[Any]) -> None:
        if contents and not are_same(self.contents(item), contents):
            item.cell_contents = contents[0]


class ContextVariable(Form):
    def arguments(self, item: Any) -> tuple[Any, ...]:
        return (item.name,)

    def build(self, *arguments: Any) -> Any:
        return ContextVar(arguments[0])

    def contents(self, item: Any) -> list[Any]:
        with suppress(LookupError):
            return [item.get()]
        return []

    def refill(self, item: Any, contents: list[Any]) -> None:
        if contents:
            item.set(contents[0])


class Tuple(Instance):
    def arguments(self, item: Any) -> tuple[Any, ...]:
        return type(item), *item

    def build(self, *arguments: Any) -> Any:
        return tuple.__new__(arguments[0], arguments[1:])


class Wrapper(Form):
    """A method, a property or the like, which is made from a few of its attributes."""

    def __init__(self, kind: Any, *names: str) -> None:
        self._kind, self._names = kind, names

    def arguments(self, item: Any) -> tuple[Any, ...]:
        return tuple(getattr(item, name) for name in self._names)

    def build(self, *arguments: Any) -> Any:
        return self._kind(*arguments)


class Partial(Instance):
    def arguments(self, item: Any) -> tuple[Any, ...]:
        return item.func, item.args, item.keywords

    def build(self, *arguments: Any) -> Any:
        return partial(arguments[0], *arguments[1], **arguments[2])


class Cache(Instance):
    """A function under `functools.lru_cache`. What it has cached is state like any other: a result may have been
    changed in place, or rest on settings that have changed since. Only the garbage collector can list the entries."""

    def arguments(self, item: Any) -> tuple[Any, ...]:
        """The function, the cache's two settings, the mark before a key's keywords, and each key and its result.
        A resource is left out, so that the worker opens its own."""
        settings, parts = item.cache_parameters(), gc.get_referents(item)
        mark = next(part for part in reversed(parts) if type(part) is object)
        table = next(part for part in reversed(parts) if type(part) is dict and part is not vars(item))
        entries = list(table.items())
        if settings["maxsize"] is not None:  # the table holds links, and each result follows its key among the parts
            keys, rest = set(map(id, table)), iter(parts)
            entries = list(islice(((part, next(rest)) for part in rest if id(part) in keys), len(table)))
        if len(entries) != item.cache_info().currsize:
            raise TypeError("its cache cannot be read; call its cache_clear()")
        kept = (part for entry in entries if not is_resource(entry[1]) for part in entry)
        return item.__wrapped__, settings["maxsize"], settings["typed"], mark, *kept

    def build(self, *arguments: Any) -> Any:
        function, size, is_typed, mark, *entries = arguments
        waiting: list[Any] = []
        cached = lru_cache(size, is_typed)(lambda *a, **k: waiting.pop() if waiting else function(*a, **k))
        for key, result in zip(entries[::2], entries[1::2], strict=True):
            waiting[:] = [result]
            positional, keywords = _call_in(key, mark, is_typed)
            cached(*positional, **keywords)
        waiting.clear()
        return cached

    def attributes(self, item: Any) -> dict[str, Any]:
        return {
            name: value for name, value in vars(item).items() if name not in ("cache_parameters", "__annotations__")
        }


def _call_in(key: Any, mark: object, is_typed: bool) -> tuple[list[Any], dict[str, Any]]:
    """A cache's key has the positional arguments, then any mark and keywords, and then any types of them all."""
    parts = list(key) if type(key) is tuple else [key]
    count = next((place for place, part in enumerate(parts) if part is mark), None)
    if count is None:
        return parts[: len(parts) // (1 + is_typed)], {}
    pairs = (len(parts) - 1 - count * (1 + is_typed)) // (2 + is_typed)
    keywords = parts[count + 1 : count + 1 + 2 * pairs]
    return parts[:count], dict(zip(keywords[::2], keywords[1::2], strict=True))


#: By the names that records hold.
FORMS: dict[str, Form] = {
    "pickled": Form(),
    "generator": Instance(),
    "global": Form(),
    "built-in class": BuiltInClass(),
    "resource": Resource(),
    "iterator": Iterator(),
    "weak reference": WeakReference(),
    "instance": Instance(),
    "list": List(),
    "deque": Deque(),
    "set": Set(),
    "dict": Dict(),
    "weak dict": WeakDict(),
    "array": Array(),
    "view": View(),
    "module": Module(),
    "class": Class(),
    "function": Function(),
    "cell": Cell(),
    "context variable": ContextVariable(),
    "tuple": Tuple(),
    "method": Wrapper(MethodType, "__func__", "__self__"),
    "static method": Wrapper(staticmethod, "__func__"),
    "class method": Wrapper(classmethod, "__func__"),
    "property": Wrapper(property, "fget", "fset", "fdel"),
    "C type": CType(),
    "partial": Partial(),
    "cache": Cache(),
}
