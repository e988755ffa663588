"""Exceptions in a callback behind a C pointer. ctypes, cffi and Numba cannot pass one to the caller: they report it
to `sys.unraisablehook` and return zero, which looks like a minimum."""

from __future__ import annotations

import sys
import threading
from typing import Any

from .._extension import core

_lock = threading.Lock()

#: For each thread that is calling a pointer, its watches, the innermost last.
_watches: dict[int, list[Watch]] = {}
_earlier_hook: Any = None


class Watch:
    """Within it, `error` receives such an exception, and the compiled loop learns of it."""

    error: BaseException | None = None

    def __enter__(self) -> Watch:
        global _earlier_hook
        with _lock:
            if sys.unraisablehook is not _hook:
                _earlier_hook, sys.unraisablehook = sys.unraisablehook, _hook
            _watches.setdefault(threading.get_ident(), []).append(self)
        return self

    def __exit__(self, *_: object) -> None:
        with _lock:
            _watches[thread := threading.get_ident()].pop()
            if not _watches[thread]:
                del _watches[thread]
            if not _watches and sys.unraisablehook is _hook:
                sys.unraisablehook = _earlier_hook


def _hook(report: Any) -> None:
    """Numba names its callback by a string. Other reports, such as those from `__del__`, pass on."""
    own = _watches.get(threading.get_ident())
    text = report.err_msg or ""
    if own and (isinstance(report.object, str) or "ctypes callback" in text or "cffi callback" in text):
        own[-1].error = report.exc_value
        core.note_raised()
    else:
        _earlier_hook(report)
