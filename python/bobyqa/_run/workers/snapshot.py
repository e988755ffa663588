"""Records the state that a task rests on, so that a `Restorer` can give it to a worker.

A worker imports modules afresh, and would miss whatever the caller has changed in them since. So everything that can
be reached from the user's own modules is recorded. A library has much state that belongs to its process, so only its
settings are recorded, and the functions that the user has put into it."""

from __future__ import annotations

import copyreg
import random
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from contextvars import ContextVar
from ctypes import CDLL
from enum import Enum
from functools import _lru_cache_wrapper, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import TYPE_CHECKING, Any
from weakref import ProxyTypes, WeakKeyDictionary, WeakMethod, WeakValueDictionary, ref

import numpy as np

from .compiled import dispatcher_of, used_functions
from .forms import FORMS, is_atom, is_resource, loaded_modules
from .ownership import Owner, owners
from .restore import Record, UnsentError, pickled

if TYPE_CHECKING:
    from collections.abc import Callable

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random

_FORM_OF_TYPE: dict[Any, str] = {
    tuple: "tuple",
    deque: "deque",
    CellType: "cell",
    ContextVar: "context variable",
    MethodType: "method",
    staticmethod: "static method",
    classmethod: "class method",
    property: "property",
    partial: "partial",
    _lru_cache_wrapper: "cache",
    WeakKeyDictionary: "weak dict",
    WeakValueDictionary: "weak dict",
    **dict.fromkeys([ref, WeakMethod, *ProxyTypes], "weak reference"),
}

_PICKLING_HOOKS = "__reduce_ex__", "__getstate__", "__setstate__", "__getnewargs__", "__getnewargs_ex__"

#: These pickle nothing but an object's attributes and contents.
_PLAIN_REDUCERS = [kind.__reduce__ for kind in (object, set, Counter, OrderedDict, defaultdict, SimpleNamespace)]

#: Code that uses one of these names may reach a module whose name it has only as a string.
_DYNAMIC_IMPORTS = frozenset({"import_module", "__import__", "modules"})

#: The flag of a class that is written in C, and whose attributes cannot be set.
_IMMUTABLE_CLASS = 1 << 8

#: A view takes the whole of its base along, unless that is larger than both so many bytes and so many times the view.
_SMALL_BASE, _BASE_TO_VIEW = 2**24, 16


class Snapshot:
    def __init__(self, task: Any, stays_behind: Callable[[Any], bool], imports_closures: bool) -> None:
        """With `imports_closures`, a worker imports the module of each of the user's closures and lambdas. Otherwise
        they travel with copies of their globals, unless that module is needed anyway."""
        self._stays_behind, self._imports_closures = stays_behind, imports_closures
        self._namespaces, self._owners = loaded_modules(), owners()
        self.own_modules = {name for name, owner in self._owners.items() if owner is Owner.USER}
        self._homes = self._library_globals()
        self.records: list[Record] = []
        self.left_out: list[Any] = []
        self._items: list[Any] = []  # which keeps them alive, and so their ids their own
        self._places: dict[int, int] = {}
        self._unread: deque[tuple[Any, tuple[int | None, str]]] = deque()
        self._partial: list[int] = []
        #: The names that the user's code uses, and the strings that it has.
        self._names, self._strings = set[str](), set[str]()
        #: The modules of libraries that define a function or a class which the user's code has.
        self._used_libraries = set[str]()
        #: The task's functions that the user's modules define, but that no name leads to.
        self._closures: dict[int, FunctionType] = {}
        self._unpickled, self._in_progress = set[int](), set[int]()
        # The functions of the script share their globals, although several pickles may hold them.
        script = self._namespaces.get("__main__", {})
        shared = {name: script[name] for name in ("__name__", "__package__", "__file__") if name in script}
        self._script_globals = {id(script): shared}
        self._add(shared, (None, "__main__"))
        #: The functions of Numba's that the task holds. Those in the user's modules count only if they are named.
        self.compiled: list[Any] = []
        self._read_task(task)
        if self.compiled:  # Numba's own pickling hides what these use
            self._read_task([used_functions(dispatcher_of(each)) for each in self.compiled])
        in_modules = ((item, dispatcher_of(item)) for item in self._items)
        self.compiled += [item for item, inner in in_modules if inner and inner.py_func.__name__ in self._names]
        for place in sorted(self._unpickled):
            self._pickle_record(place)

    def generators(self) -> list[Any]:
        return [item for item, record in zip(self._items, self.records, strict=True) if record.form == "generator"]

    def pickle(self, item: Any, is_recorded: bool = False) -> tuple[bytes, list[int]]:
        """With the places of the records that it refers to."""
        places = []

        def stand_in(part: Any) -> int | None:
            if self._stays_behind(part):
                self.left_out.append(part)
                return -len(self.left_out)
            place = self._places.get(id(part))
            if place is None or (is_recorded and part is item):
                return None
            if self.records[place].form == "pickled":  # two such pickles cannot each be loaded before the other
                if place in self._in_progress:
                    return None
                self._pickle_record(place)
            places.append(place)
            return place

        return pickled(item, stand_in, self.own_modules, self._script_globals), places

    def _pickle_record(self, place: int) -> None:
        if place in self._unpickled:
            self._unpickled.remove(place)
            self._in_progress.add(place)
            try:
                self.records[place] = self.records[place]._replace(pickled=self.pickle(self._items[place], True))
            except Exception as error:
                self.records[place] = self.records[place]._replace(obstacle=str(error))
            self._in_progress.remove(place)

    def _library_globals(self) -> dict[int, tuple[str, str]]:
        """By the id of each object: the first module that has it, and its name there."""
        homes: dict[int, tuple[str, str]] = {}
        for module, namespace in reversed(self._namespaces.items()):
            if self._owners.get(module) in (Owner.LIBRARY, Owner.SYSTEM) and module != "builtins":
                homes |= {id(value): (module, name) for name, value in namespace.copy().items()}
        return homes

    def _add(self, item: Any, origin: tuple[int | None, str]) -> Any:
        """What stands for it in a record."""
        if is_atom(item):
            if type(item) is str:
                self._strings.add(item)
            return item
        if id(item) not in self._places:
            self._places[id(item)] = len(self._items)
            self._items.append(item)
            self._unread.append((item, origin))
        return (self._places[id(item)],)

    def _add_module(self, name: str) -> None:
        self._add(sys.modules[name], (None, name))

    def _read_task(self, task: Any) -> None:
        """A part that cannot be pickled may be a global of a module that has been met, and so need no pickle."""
        while True:
            try:
                self._explore(task, None)
            except Exception:
                if not self._unread:
                    raise
                self._read_all()
            else:
                return self._read_all()

    def _read_all(self) -> None:
        """What is read may name more modules, and more of a library's attributes, so this goes on until none is new."""
        while self._unread:
            while self._unread:
                self.records.append(self._record(*self._unread.popleft()))
            for place in self._partial:
                self._add_settings(place)
            for function in self._closures.values():  # it must share its globals with the module's other functions
                if id(sys.modules[self._module_of(function)]) in self._places:
                    self._add(function, (None, function.__qualname__))
            names = self._names | (self._strings if self._names & _DYNAMIC_IMPORTS else set())
            packages = {part for name in names for part in name.split(".")}
            for name in sorted(self.own_modules):
                top, last = name.partition(".")[0], name.rpartition(".")[2]
                if last in packages and (top in packages or id(sys.modules.get(top)) in self._places):
                    self._add_module(name)

    def _record(self, item: Any, origin: tuple[int | None, str]) -> Record:
        place = len(self.records)
        if type(item) in (dict, list) and id(item) not in self._homes:  # a short cut, since data may have millions
            form, kind = type(item).__name__, self._add(type(item), origin)
            contents = self._add_contents(place, form, FORMS[form].contents(item))
            return Record(form, ("builtins", form), origin, (), [kind], {}, contents)
        form, home = self._form_of(item), self._home_of(item)
        owner, obstacle = self._owner_of(item), "it is a library of ctypes" if form == "resource" else ""
        if form == "module":
            origin = None, home[0]
            self._check_import(item, home[0])
        elif form in ("function", "cache", "class"):
            self._note_definition(item)
        is_special = form == "instance" and (owner is Owner.LIBRARY or issubclass(type(item), Enum))
        if form in ("pickled", "generator", "class", "built-in class") or is_special:
            try:
                self._explore(item, place)
                self._unpickled.add(place)
            except Exception as error:  # a worker must have its own, whose attributes can still be set
                obstacle = str(error) or type(error).__name__
                has_attributes = FORMS["instance"].attributes(item) and not is_resource(item)
                form = form if form.endswith("class") else "instance" if has_attributes else "resource"
                if hasattr(type(item), "__next__") and type(item).__module__ in ("builtins", "itertools"):
                    form = "iterator"
        try:
            label, arguments = FORMS[form].label(item), FORMS[form].arguments(item)
        except TypeError as error:
            raise UnsentError(f"{getattr(item, '__qualname__', origin[1])} cannot be sent to them ({error})") from None
        if form == "instance":
            is_partial = owner is Owner.LIBRARY
        else:
            is_partial = form in ("module", "class") and owner is not Owner.USER
        if is_partial or (obstacle and owner is not Owner.USER and form != "iterator"):
            arguments = ()  # its classes are the library's own affair
        self._partial += [place] * is_partial
        attributes, contents = ({}, []) if is_partial else (FORMS[form].attributes(item), FORMS[form].contents(item))
        return Record(
            form,
            label,
            origin,
            home,
            [self._add(part, (place, step)) for part, step in zip(arguments, _steps(form, item), strict=False)],
            {name: self._add(part, (place, f".{name}")) for name, part in attributes.items()},
            [item] if form == "array" else self._add_contents(place, form, contents),
            is_partial,
            None,
            obstacle,
        )

    def _add_contents(self, place: int, form: str, contents: list[Any]) -> list[Any]:
        def step(index: int) -> str:
            if form.endswith("dict"):
                return f"[{contents[index - 1]!r}]" if index % 2 and is_atom(contents[index - 1]) else "[...]"
            return "" if form == "cell" else f"[{index}]"

        self._strings.update(part for part in contents if type(part) is str and part in self.own_modules)
        return [part if is_atom(part) else self._add(part, (place, step(k))) for k, part in enumerate(contents)]

    def _form_of(self, item: Any) -> str:
        kind = type(item)
        if issubclass(kind, ModuleType):
            return "module" if self._home_of(item) and self._owner_of(item) is not Owner.SCRIPT else "pickled"
        if issubclass(kind, type):
            if FORMS["C type"].arguments(item):
                return "C type"
            owner = self._owner_of(item)
            is_recorded = owner is Owner.USER or (owner is Owner.LIBRARY and self._home_of(item))
            return "built-in class" if item.__flags__ & _IMMUTABLE_CLASS else "class" if is_recorded else "pickled"
        if kind is FunctionType:
            is_imported = self._owners.get(self._module_of(item)) in (Owner.USER, Owner.LIBRARY, Owner.SYSTEM)
            return "function" if is_imported and not self._is_library_function(item) else "pickled"
        if issubclass(kind, _GENERATORS) and not issubclass(kind, random.SystemRandom):
            return "generator"
        home = self._homes.get(id(item))
        if home and self._owners[home[0]] is Owner.SYSTEM and kind is not tuple and not self._is_users(item):
            return "pickled" if home[0].startswith("bobyqa") or _is_named(item) else "global"
        if kind is _lru_cache_wrapper and self._is_library_function(item):
            return "pickled"
        if kind is np.ndarray and not item.dtype.hasobject:
            return "view" if _is_view(item) else "array"
        if kind in _FORM_OF_TYPE or (issubclass(kind, tuple) and hasattr(kind, "_fields") and _is_named(kind)):
            return _FORM_OF_TYPE.get(kind, "tuple")
        if issubclass(kind, Enum) and self._owner_of(item) is Owner.USER:
            return "instance"
        if issubclass(kind, CDLL):  # it would pickle an address that means nothing elsewhere
            return "resource"
        if is_resource(item) or self._owner_of(item) is Owner.SCRIPT or not _pickles_plainly(item):
            return "pickled"
        is_whole = self._owner_of(item) is Owner.LIBRARY and not home  # only the library knows what its parts mean
        containers = (base.__name__ for base in (dict, list, set) if issubclass(kind, base))
        return next(containers, "pickled" if is_whole else "instance")

    def _home_of(self, item: Any) -> tuple[str, ...]:
        if issubclass(type(item), ModuleType):
            name = getattr(item, "__name__", "")
            return (name,) if sys.modules.get(name) is item else ()
        if issubclass(type(item), (type, FunctionType, _lru_cache_wrapper)) and _is_named(item):
            return item.__module__, *item.__qualname__.split(".")
        return self._homes.get(id(item), ())

    def _module_of(self, function: FunctionType) -> str:
        """The module whose globals it has, if any. A decorator's wrapper claims another."""
        name = function.__globals__.get("__name__", "")
        return name if self._namespaces.get(name) is function.__globals__ else ""

    def _owner_of(self, item: Any) -> Owner | None:
        """Of the module that defines it, or its class."""
        if issubclass(type(item), ModuleType):
            return self._owners.get(getattr(item, "__name__", ""))
        is_definition = issubclass(type(item), (type, FunctionType, _lru_cache_wrapper))
        return self._owners.get(getattr(item if is_definition else type(item), "__module__", ""))

    def _is_users(self, item: Any) -> bool:
        owner = self._owners.get(self._module_of(item)) if type(item) is FunctionType else self._owner_of(item)
        return owner in (Owner.USER, Owner.SCRIPT)

    def _is_library_function(self, function: Any) -> bool:
        """Whether its name alone gives a worker the same function."""
        is_in_library = self._owner_of(function) in (Owner.LIBRARY, Owner.SYSTEM) and not self._is_users(function)
        return is_in_library and _is_named(function)

    def _check_import(self, module: ModuleType, name: str) -> None:
        if name in self.own_modules and getattr(module.__spec__, "_initializing", False):
            raise UnsentError(
                f"they would have to import {name}, which makes this call as it is imported; "
                "move the call into a function"
            )

    def _note_definition(self, item: Any) -> None:
        """Of a function or a class: the modules that it needs, and the names that its code uses."""
        modules = [getattr(item, "__module__", "")]
        if type(item) is FunctionType:
            modules.append(self._module_of(item))
            if self._is_users(item):
                self._note_code(item.__code__)
        for name in modules:
            if self._owners.get(name) in (Owner.USER, Owner.LIBRARY):
                self._add_module(name)
                self._used_libraries.add(name)

    def _note_code(self, code: CodeType) -> None:
        self._names.update(code.co_names)
        for constant in code.co_consts:
            if type(constant) is CodeType:
                self._note_code(constant)
            elif type(constant) is str:
                self._strings.add(constant)

    def _explore(self, item: Any, place: int | None) -> None:
        """Pickles it, to find the parts that need records of their own. Raises if it cannot be pickled."""

        def stand_in(part: Any) -> int | None:
            kind = type(part)
            if kind is FunctionType and self._owners.get(self._module_of(part)) not in (Owner.LIBRARY, Owner.SYSTEM):
                self._note_code(part.__code__)
            if dispatcher_of(part) and (place is None or part is not item):
                self.compiled.append(part)
            if kind is str:
                self._strings.add(part)
            elif is_atom(part):
                return None
            elif self._stays_behind(part):
                return 0
            elif kind is FunctionType and self._is_library_function(part):
                self._note_definition(part)
            elif place is not None and part is item:
                return None
            elif id(part) in self._places or self._needs_record(part, place is not None):
                self._add(part, (place, "") if place is not None else (None, getattr(part, "__qualname__", "args")))
                return 0
            return None

        pickled(item, stand_in, self.own_modules)

    def _needs_record(self, part: Any, is_in_module: bool) -> bool:
        """Whether a copy of it would not do."""
        kind = type(part)
        if issubclass(kind, (FunctionType, type, _lru_cache_wrapper)):
            owner = self._owner_of(part)
            if _is_named(part):
                return owner is Owner.USER or (owner is Owner.LIBRARY and issubclass(kind, type))
            module = self._module_of(part) if kind is FunctionType else getattr(part, "__module__", "")
            if module in self.own_modules and kind is FunctionType:
                self._closures[id(part)] = part
            return module in self.own_modules and (is_in_module or self._imports_closures)
        if issubclass(kind, ModuleType):
            return self._form_of(part) == "module" and not part.__name__.startswith("bobyqa")
        return issubclass(kind, _GENERATORS) or (kind is object and id(part) in self._homes)

    def _add_settings(self, place: int) -> None:
        """Those of a library's module, class or global object."""
        record, item = self.records[place], self._items[place]
        is_system = self._owner_of(item) is Owner.SYSTEM
        is_used = record.form != "module" or record.home[0] in self._used_libraries
        shows_all = record.form == "instance" and bool(self._names & {*record.home[1:]})  # its properties may set any
        for name, value in FORMS[record.form].attributes(item).items():
            is_named = name in self._names and not record.obstacle
            # A private value may be a handle or an address, but a float is neither.
            is_public = shows_all or not name.startswith("_") or (record.form == "instance" and type(value) is float)
            if self._is_users(value):
                is_sent = (
                    type(value) is FunctionType and is_named if is_system else is_named or is_public or callable(value)
                )
            elif is_system:
                is_sent = is_named and (type(value) is float or self._is_submodule(value, item))
            else:
                is_setting = is_used and is_public and (_is_data(value) or self._holds_settings(value, record))
                is_sent = is_setting or (is_named and (_is_data(value) or self._can_be_looked_up(value)))
            if is_sent and name not in record.attributes:
                record.attributes[name] = self._add(value, (place, f".{name}"))

    def _can_be_looked_up(self, value: Any) -> bool:
        """Whether it is a module, a class, a function or a global object, and so leads to more that may be set."""
        return bool(self._home_of(value)) and not is_resource(value)

    def _holds_settings(self, value: Any, module: Record) -> bool:
        """Whether it is a class that this module defines, or a plain object of such a class."""
        kind = value if issubclass(type(value), type) else type(value)
        return module.home == (kind.__module__,) and self._form_of(value) in ("class", "instance")

    def _is_submodule(self, value: Any, module: Any) -> bool:
        return type(value) is ModuleType and value.__name__.startswith(f"{getattr(module, '__name__', '')}.")


def _steps(form: str, item: Any) -> list[str]:
    """How a message names each of its arguments."""
    count = len(FORMS[form].arguments(item))
    if form == "function":
        names = item.__code__.co_freevars
        return [""] * (count - len(names)) + [f"'s variable {name}" for name in names]
    return [f"[{index - 1}]" for index in range(count)] if form == "tuple" else [""] * count


def _is_named(item: Any) -> bool:
    """Whether its module and its qualified name lead to it."""
    module, path = getattr(item, "__module__", None), getattr(item, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(path, str)):
        return False
    found = sys.modules.get(module)
    for name in path.split("."):
        found = getattr(found, name, None)
    return found is item


def _is_view(array: Any) -> bool:
    base = array.base
    if type(base) is not np.ndarray or base.dtype.hasobject or not (base.flags.forc and array.size):
        return False
    return bool(base.nbytes <= max(_SMALL_BASE, _BASE_TO_VIEW * array.nbytes))


def _is_data(value: Any, depth: int = 4) -> bool:
    if type(value) in (list, tuple, set, dict):
        parts = [*value, *value.values()] if type(value) is dict else value
        return depth > 0 and all(_is_data(part, depth - 1) for part in parts)
    return is_atom(value) or issubclass(type(value), (np.ndarray, *_GENERATORS))


def _pickles_plainly(item: Any) -> bool:
    """Whether its attributes and contents are all of its state."""
    kind: Any = type(item)
    if kind in (dict, list, set):
        return True
    has_hook = any(getattr(kind, name, None) is not getattr(object, name, None) for name in _PICKLING_HOOKS)
    if has_hook or kind.__reduce__ not in _PLAIN_REDUCERS or kind in copyreg.dispatch_table:
        return False
    try:
        return bool(item.__reduce_ex__(2))
    except Exception:  # a class that is written in C has more state
        return False
