"""What runs in a worker. Like `_portable`, it can travel by value to a machine that lacks the package."""

from __future__ import annotations

import io
import os
import pickle
import random
import signal
import socket
import sys
import threading
import time
from typing import Any

import numpy as np

from ..._portable import NOT_STARTED, TIMED_OUT, Call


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


class Installed:
    """A task that has been unpacked in a worker. The caller's modules get the state that they had at the call."""

    def __init__(self, payload: bytes, left_out: Any = ()) -> None:
        class Unpacker(pickle.Unpickler):
            def persistent_load(self, place: int) -> Any:
                return left_out[place]

        self.task, state, absent, self.generators, self.seed, origin = Unpacker(io.BytesIO(payload)).load()
        if origin != (socket.gethostname(), os.getpid()):
            for owner, name, kind in absent:
                if type(getattr(owner, name, None)).__name__ != kind:
                    raise pickle.UnpicklingError(
                        f"{owner.__name__}.{name} is a {kind}, which cannot be sent to a worker, and importing does "
                        "not make it; make it inside fun, or give workers a ThreadPoolExecutor"
                    )
            for owner, name, value in state:
                setattr(owner, name, value)
            self.generators += [np.random, random]

    def __call__(self, serial: int, deadline: float | None, timeout: float | None, argument: Any) -> Any:
        """Each evaluation has its own random numbers, whichever worker makes it."""
        for place, generator in enumerate(self.generators):
            words = np.random.SeedSequence([*self.seed, serial, place]).generate_state(4)
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = type(generator.bit_generator)(words).state
            else:
                generator.seed(
                    words.tobytes() if generator is random or isinstance(generator, random.Random) else words
                )
        return within_limits(self.task, deadline, timeout, argument)


def run_parcel(key: str, payload: bytes, call: tuple[Any, ...], *left_out: Any) -> Any:
    """For a worker that outlives the run. It unpacks the task once. This module may be a copy, so `sys` keeps it."""
    if (kept := vars(sys).get("_bobyqa_parcel", ("", None)))[0] != key:
        kept = vars(sys)["_bobyqa_parcel"] = key, Installed(payload, left_out)
    return kept[1](*call)


class WithArguments:
    def __init__(self, call: Call, args: tuple[Any, ...]) -> None:
        self.call, self.args = call, args

    def __call__(self, x: Any) -> tuple[int, Any]:
        return self.call(x, *self.args)
