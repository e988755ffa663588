"""What comes back from another process."""

from __future__ import annotations

import pickle
from typing import Any

from ..._input.checks import InputError
from ..._portable import RAISED, REFUSED


class RefusalError(InputError):
    """Of a task that other processes cannot run as the caller would."""


def refusal(cause: str) -> InputError:
    """`cause` names what cannot be sent."""
    return RefusalError(
        f"workers are other processes, but {cause}; make it inside fun or when its module is imported, "
        "or give workers a concurrent.futures.ThreadPoolExecutor"
    )


def accepted(kind: int, payload: Any) -> tuple[int, Any]:
    """A refusal is raised here, so that `catch` cannot take it for an evaluation that failed."""
    if kind == REFUSED:
        raise refusal(payload)
    if kind == RAISED and isinstance(payload, RefusalError):  # an executor has tried to pack the task
        raise payload
    return kind, payload


def unpacked_outcome(message: bytes) -> tuple[int, Any]:
    """The reverse of `packed_outcome`."""
    kind, payload, *trace = pickle.loads(message)
    if trace:
        payload.__cause__ = RuntimeError(f"in a worker:\n{trace[0]}")
    return kind, payload
