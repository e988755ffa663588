"""What runs in a worker. Like `_portable`, it can travel by value to a machine that lacks the package."""

from __future__ import annotations

import decimal
import logging
import os
import pickle
import random
import signal
import socket
import sys
import threading
import time
import traceback
import warnings
from contextlib import ExitStack
from contextvars import copy_context
from importlib import import_module
from typing import Any

import cloudpickle
import numpy as np

from ..._portable import NOT_STARTED, RAISED, REFUSED, TIMED_OUT, Call, describe
from .compiled import check_in_worker
from .restore import Record, Restorer, UnsentError


class _TimeIsUp(BaseException):
    pass


def within_limits(task: Any, deadline: float | None, timeout: float | None, *arguments: Any) -> Any:
    """The task's pair. It is not started after the deadline. The timeout ends it if a signal can reach this thread."""
    if deadline is not None and time.time() >= deadline:
        return NOT_STARTED, None
    if timeout is None or not hasattr(signal, "setitimer") or threading.current_thread() is not threading.main_thread():
        return task(*arguments)

    def ring(*_: Any) -> None:
        raise _TimeIsUp

    earlier = signal.signal(signal.SIGALRM, ring)
    try:
        try:
            signal.setitimer(signal.ITIMER_REAL, timeout)
            return task(*arguments)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except _TimeIsUp:
        return TIMED_OUT, None
    finally:
        signal.signal(signal.SIGALRM, earlier)


class _Category(type):
    """Stands for a category of warnings by its name, so that a worker need not import the module of every filter."""

    def __subclasscheck__(cls, other: type) -> bool:
        return any((base.__module__, base.__name__) == (cls.__module__, cls.__name__) for base in other.__mro__)


class Settings:
    """The settings of the caller's process. A worker may have other work, so they hold only while it evaluates."""

    @staticmethod
    def current() -> tuple[Any, ...]:
        """The arguments that make them in a worker."""
        filters = [
            (action, text, category.__module__, category.__name__, *rest)
            for action, text, categories, *rest in warnings.filters
            for category in (categories if isinstance(categories, tuple) else [categories])
        ]
        loggers = {"": logging.root, **logging.root.manager.loggerDict}
        levels = {name: each.level for name, each in loggers.items() if isinstance(each, logging.Logger)}
        printing = {name: value for name, value in np.get_printoptions().items() if value is not None}
        special = sys.modules["scipy.special"].geterr() if "scipy.special" in sys.modules else {}
        return filters, levels, np.geterr(), printing, decimal.getcontext(), special

    def __init__(self, is_caller: bool, filters: list[Any], levels: dict[str, int], *of_thread: Any) -> None:
        self._filters = [
            (action, text, _Category(name, (Warning,), {"__module__": module}), *rest)
            for action, text, module, name, *rest in filters
        ]
        self._levels, self._of_thread = levels, of_thread
        self._lock, self._running = threading.Lock(), int(is_caller)  # the caller's process has them already
        if not is_caller:
            with warnings.catch_warnings():  # this makes Python forget which warnings it has dealt with
                pass

    def applied(self) -> ExitStack:
        errors, printing, context, special = self._of_thread
        is_special_set = any(action != "ignore" for kind, action in special.items() if kind != "memory")
        with ExitStack() as stack:
            if is_special_set or (special and "scipy.special" in sys.modules):  # its import is slow
                stack.enter_context(import_module("scipy.special").errstate(**special))
            stack.enter_context(np.errstate(**errors))
            stack.enter_context(np.printoptions(**printing))
            stack.enter_context(decimal.localcontext(context))
            self._count(1)
            stack.callback(self._count, -1)
            return stack.pop_all()

    def _count(self, change: int) -> None:
        """Threads share filters and levels, so the first evaluation to begin swaps them, and the last to end too."""
        with self._lock:
            self._running += change
            if self._running == max(change, 0):
                warnings.filters[:], self._filters = self._filters, list(warnings.filters)  # type: ignore[index]
                for name, level in self._levels.items():
                    if (logger := logging.getLogger(name)).level != level:
                        self._levels[name] = logger.level
                        logger.setLevel(level)


class Installed:
    """A task that has been unpacked in a worker. The caller's modules get the state that they had at the call."""

    def __init__(self, payload: bytes, left_out: Any = ()) -> None:
        #: Why the task cannot be run here, if it cannot.
        self._refusal = ""
        try:
            task, (records, own_modules), self._seed, caller = pickle.loads(payload)
            is_caller = caller == (socket.gethostname(), os.getpid())
            self._restorer = Restorer(list(map(Record._make, records)), own_modules, left_out, is_caller)
            self._task, self._generators, compiled, settings = self._restorer.load(task)
            for function, digest in compiled * (not is_caller):
                check_in_worker(function, digest)
            self._settings = Settings(is_caller, *settings)
        except Exception as error:
            is_named = isinstance(error, UnsentError)
            self._refusal = str(error) if is_named else f"fun could not be set up in them ({describe(error)})"
            return
        if is_caller:  # whose own generators must not be seeded
            self._generators = [each for each in self._generators if not self._restorer.was_found(each)]
        else:
            self._generators += [np.random, random]
        self._context = copy_context()

    def __call__(self, serial: int, deadline: float | None, timeout: float | None, argument: Any) -> Any:
        """Each evaluation has its own random numbers, whichever worker makes it."""
        if self._refusal:
            return REFUSED, self._refusal
        for place, generator in enumerate(self._generators):
            words = np.random.SeedSequence([*self._seed, serial, place]).generate_state(4)
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = type(generator.bit_generator)(words).state
            else:
                generator.seed(
                    words.tobytes() if generator is random or isinstance(generator, random.Random) else words
                )
        return self._context.copy().run(self._evaluate, deadline, timeout, argument)

    def uninstall(self) -> None:
        if not self._refusal:
            self._restorer.restore_libraries()

    def _evaluate(self, *call: Any) -> Any:
        with self._settings.applied():
            return within_limits(self._task, *call)


def run_parcel(key: str, payload: bytes, call: tuple[Any, ...], *left_out: Any) -> Any:
    """For a worker that outlives the run. It unpacks the task once. This module may be a copy, so `sys` keeps it."""
    with vars(sys).setdefault("_bobyqa_lock", threading.RLock()):  # a worker of Dask has several threads
        if (kept := vars(sys).get("_bobyqa_parcel", ("", None)))[0] != key:
            if kept[1] is not None:
                kept[1].uninstall()
            kept = vars(sys)["_bobyqa_parcel"] = key, Installed(payload, left_out)
    return kept[1](*call)


def packed_outcome(task: Any, *arguments: Any) -> bytes:
    """The task's pair, or what it raised with the traceback. The class of an error may exist only in the caller's
    script, and one that cannot be unpickled would hang some pools."""
    try:
        return cloudpickle.dumps(task(*arguments))  # type: ignore[no-any-return]
    except BaseException as error:
        trace = traceback.format_exc()
        try:
            pickle.loads(packed := cloudpickle.dumps((RAISED, error, trace)))
        except Exception:
            packed = cloudpickle.dumps((RAISED, RuntimeError(describe(error)), trace))
        return packed  # type: ignore[no-any-return]


class WithArguments:
    def __init__(self, call: Call, args: tuple[Any, ...]) -> None:
        self.call, self.args = call, args

    def __call__(self, x: Any) -> tuple[int, Any]:
        return self.call(x, *self.args)
