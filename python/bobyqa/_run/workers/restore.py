"""Brings a worker's modules to the state that a `Snapshot` of the caller's holds.

The worker imports the modules, and pairs each record with the object that it finds in the same place. It then changes
only what differs, in place where it can, and makes the objects that it lacks. So an object that has not changed since
its import is left alone, and objects that were one in the caller are one here.

Like `_portable`, this module can travel by value to a machine that lacks the package."""

from __future__ import annotations

import copyreg
import io
import pickle
from collections import deque
from contextlib import contextmanager, suppress
from enum import Enum
from functools import partial
from importlib import import_module
from types import FunctionType
from typing import TYPE_CHECKING, Any, NamedTuple

import cloudpickle
import numpy as np

from ..._portable import describe
from .forms import FORMS, are_same, is_atom, is_resource, is_same, loaded_modules

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator


class Record(NamedTuple):
    """One of the caller's objects. Each of its parts is an atom, or a tuple that holds the place of another record."""

    form: str
    label: tuple[Any, ...]
    #: For messages: the place of the record that it was found in, if any, and the step from there, such as ".size".
    origin: tuple[int | None, str]
    #: The module and the attributes by which it can be looked up, if it has such a name.
    home: tuple[str, ...]
    arguments: list[Any]
    attributes: dict[str, Any]
    contents: list[Any]
    #: Whether it is a library's, so that only some of its attributes were recorded.
    is_partial: bool = False
    #: If its form does not make it: its pickle, and the places of the records that this refers to.
    pickled: tuple[bytes, list[int]] | None = None
    #: Why it cannot be made at all, so that a worker must have its own.
    obstacle: str = ""


class UnsentError(Exception):
    """Its text names what could not be sent, and says why."""


def pickled(
    item: Any,
    stand_in: Callable[[Any], int | None],
    own_modules: set[str] | None = None,
    script_globals: dict[int, Any] | None = None,
) -> bytes:
    """`stand_in` may give a number to be stored in place of a part.

    A class's own pickling may omit attributes, as that of an array does for its subclasses. Given the user's modules,
    this adds them: all that can be pickled if the class is the user's, and otherwise the public numbers and arrays."""
    verdicts: dict[int, tuple[bool, Any]] = {}  # by id, with the value to keep that id in use

    def is_added(owner: Any, name: str, value: Any) -> bool:
        if type(owner).__module__ != "__main__" and type(owner).__module__ not in (own_modules or ()):
            return (is_atom(value) or type(value) is np.ndarray) and name[:1] != "_" and not is_resource(owner)
        if not is_atom(value) and id(value) not in verdicts:
            verdicts[id(value)] = can_pickle(value, lambda part: 0 if part is owner else stand_in(part)), value
        return is_atom(value) or verdicts[id(value)][0]

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, part: Any) -> int | str | None:
            return "set state" if part is _set_state else stand_in(part)  # a worker may lack this module

        def reducer_override(self, part: Any) -> Any:
            kind, reducer = type(part), copyreg.dispatch_table.get(type(part))
            is_special = issubclass(kind, (type, FunctionType, Enum)) or (kind in self.dispatch_table and not reducer)
            if own_modules is None or is_special or not (attributes := FORMS["instance"].attributes(part)):
                return super().reducer_override(part)
            recipe: Any = reducer(part) if reducer else part.__reduce_ex__(cloudpickle.DEFAULT_PROTOCOL)
            if isinstance(recipe, str):
                return recipe
            make, arguments, state, items, pairs, setter = (*recipe, None, None, None, None)[:6]
            for held in state if type(state) is tuple else [state]:
                if type(held) is dict:
                    attributes = {
                        name: value for name, value in attributes.items() if held.get(name, held) is not value
                    }
            added = {name: value for name, value in attributes.items() if is_added(part, name, value)}
            whole = make, arguments, state, setter, added
            return (make, arguments, whole, items, pairs, _set_state) if added else recipe

    pickler = Pickler(file := io.BytesIO())
    pickler.globals_ref.update(script_globals or {})
    pickler.dump(item)
    return file.getvalue()


def can_pickle(item: Any, stand_in: Callable[[Any], int | None]) -> bool:
    try:
        pickled(item, stand_in)
    except Exception:
        return False
    return True


def _set_state(item: Any, whole: tuple[Any, ...]) -> dict[str, Any]:
    """Does what unpickling would, and then sets the attributes that were added. Returns those that it had without them.

    An integer or a string that the class makes differently for each copy is a handle, an address or the name of a
    temporary file, so the copy keeps its own. A second copy is made to find that out."""
    make, arguments, state, setter, added = whole
    form = FORMS["instance"]
    if state is not None and (setter := setter or getattr(type(item), "__setstate__", None)):
        setter(item, state)
    elif state is not None:
        for held in state if type(state) is tuple else [state]:
            for name, value in (held or {}).items():
                form.assign(item, name, value)
    own = form.attributes(item)
    differing = [name for name in added if name not in own or not is_same(own[name], added[name])]
    doubtful = [name for name in differing if type(own.get(name)) in (int, str)]
    second = _set_state(make(*arguments), (*whole[:4], {})) if doubtful else {}
    for name in differing:
        if name not in doubtful or is_same(own[name], second.get(name)):
            form.assign(item, name, added[name])
    return own


def _places(parts: Iterable[Any]) -> list[int]:
    return [part[0] for part in parts if type(part) is tuple]


class Restorer:
    def __init__(self, records: list[Record], own_modules: set[str], left_out: Any, is_caller: bool) -> None:
        """A worker may be a thread of the caller's process, whose objects are then right already."""
        self._records, self._left_out, self._is_caller = records, left_out, is_caller
        #: By place: the worker's object that was paired with a record, and the object that stands for it in the end.
        self._found: dict[int, Any] = {}
        self._objects: dict[int, Any] = {}
        self._arguments: dict[int, tuple[Any, ...]] = {}
        self._places: dict[int, int] = {}  # of those found, by their ids
        self._undoing: list[Callable[[], None]] = []
        self._own_modules = own_modules
        self._pair_all(own_modules)
        for place in self._parts_first():
            with self._naming(place):
                self._update(place)

    def load(self, data: bytes) -> Any:
        """A pickle that refers to records by their places, and to what was left out by negative numbers."""
        left_out, object_at = self._left_out, self._object_at

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, place: int | str) -> Any:
                if isinstance(place, str):
                    return _set_state
                return left_out[~place] if place < 0 else object_at(place)

        return Unpickler(io.BytesIO(data)).load()

    def restore_libraries(self) -> None:
        """Takes back the changes to them, since the next snapshot may record other attributes of theirs."""
        while self._undoing:
            with suppress(Exception):  # the objective has deleted the attribute
                self._undoing.pop()()

    def was_found(self, item: Any) -> bool:
        return id(item) in self._places

    def _pair_all(self, own_modules: set[str]) -> None:
        """Breadth first, so that an object is paired by its shortest name."""
        for place, record in enumerate(self._records):
            if record.form in ("module", "global"):
                with self._naming(place):
                    import_module(record.home[0])
        modules, waiting = loaded_modules(), deque[int]()
        for place, record in enumerate(self._records):
            with suppress(KeyError, AttributeError):
                if record.home and record.home[0] in modules:
                    item = import_module(record.home[0])
                    for name in record.home[1:]:
                        item = vars(item)[name]
                    waiting += self._pair(place, item)
        # A name of the user's may have stood for a library's object at its import, which must not be overwritten.
        foreign = {id(each) for name in modules.keys() - own_modules for each in modules[name].copy().values()}
        while waiting:
            for part, item in self._counterparts(waiting.popleft()):
                if type(part) is tuple and not (id(item) in foreign and self._would_change(part[0])):
                    waiting += self._pair(part[0], item)

    def _would_change(self, place: int) -> bool:
        return self._records[place].form not in ("pickled", "resource", "tuple", "built-in class")

    def _pair(self, place: int, item: Any) -> list[int]:
        """The place, if the object can stand for that record, and neither has been paired before."""
        record, form = self._records[place], FORMS[self._records[place].form]
        if record.form == "global":
            self._objects[place] = item
        if place in self._found or id(item) in self._places:
            return []
        try:
            if form.label(item) != record.label:
                return []
            self._arguments[place] = form.arguments(item)
        except Exception:  # it is quite another kind of object
            return []
        self._found[place], self._places[id(item)] = item, place
        return [place]

    def _counterparts(self, place: int) -> Iterator[tuple[Any, Any]]:
        record, item = self._records[place], self._found[place]
        form = FORMS[record.form]
        attributes = form.attributes(item)
        yield from zip(record.arguments, self._arguments[place], strict=False)
        yield from ((part, attributes[name]) for name, part in record.attributes.items() if name in attributes)
        yield from zip(record.contents, form.counterparts(item, record.contents), strict=False)

    def _parts_first(self) -> Iterator[int]:
        """Every place, after those of its parts, as far as cycles allow. A chain of objects may be too long for
        recursion. Classes and modules wait for their own turn, since they lead to almost everything."""
        records, seen = self._records, set[int]()
        for first in range(len(records)):
            stack = [(first, False)]
            while stack:
                place, is_ready = stack.pop()
                if is_ready:
                    yield place
                elif place not in seen:
                    seen.add(place)
                    record = records[place]
                    parts = _places([*record.arguments, *record.attributes.values(), *record.contents])
                    parts += record.pickled[1] if record.pickled else []
                    stack.append((place, True))
                    stack += ((part, False) for part in parts if records[part].form not in ("module", "class"))

    def _update(self, place: int) -> None:
        record, item = self._records[place], self._object_at(place)
        if self._is_caller and self.was_found(item):
            return
        form = FORMS[record.form]
        present = form.attributes(item)
        for name, part in record.attributes.items():
            value = self._value(part)
            if name not in present or not is_same(present[name], value):
                form.assign(item, name, value)
                if record.is_partial and name in present:
                    self._undoing.append(partial(form.assign, item, name, present[name]))
                elif record.is_partial:
                    self._undoing.append(partial(form.delete, item, name))
        for name in () if record.is_partial else present.keys() - record.attributes.keys():
            form.delete(item, name)
        form.refill(item, list(map(self._value, record.contents)))

    def _value(self, part: Any) -> Any:
        return self._object_at(part[0]) if type(part) is tuple else part

    def _object_at(self, place: int) -> Any:
        if place not in self._objects:
            with self._naming(place):
                self._objects[place] = self._found[place] if self._can_keep(place) else self._make(place)
        return self._objects[place]

    def _can_keep(self, place: int) -> bool:
        record = self._records[place]
        if place not in self._found:
            return False
        if self._is_caller or record.is_partial or (record.obstacle and not record.arguments):
            return True
        if record.form != "pickled" or record.pickled is None:
            return are_same(self._arguments[place], list(map(self._value, record.arguments)))
        item, (data, places) = self._found[place], record.pickled
        with suppress(Exception):  # the worker's own cannot be pickled, so it differs
            own = pickled(item, lambda part: None if part is item else self._places.get(id(part)), self._own_modules)
            if own != data:
                return False
            return all(self._object_at(each) is self._found[each] for each in places)
        return False

    def _make(self, place: int) -> Any:
        record = self._records[place]
        if record.obstacle:
            raise UnsentError(
                f"{self._name(place)} cannot be sent to them ({record.obstacle}), and importing its module does not "
                "make it as it is now"
            )
        if record.pickled is not None:
            item, form = self.load(record.pickled[0]), FORMS["instance"]
            for name, value in form.attributes(self._found.get(place)).items():  # its pickling may drop a lock, say
                if record.form == "pickled" and is_resource(value) and name not in form.attributes(item):
                    form.assign(item, name, value)
            return item
        if record.form == "module":
            return import_module(record.home[0])
        return FORMS[record.form].build(*map(self._value, record.arguments))

    def _name(self, place: int | None) -> str:
        steps = []
        while place is not None:
            place, step = self._records[place].origin
            steps.append(step)
        return "".join(reversed(steps))

    @contextmanager
    def _naming(self, place: int) -> Iterator[None]:
        try:
            yield
        except UnsentError:
            raise
        except Exception as error:
            raise UnsentError(f"{self._name(place)} could not be set up in them ({describe(error)})") from error
