"""Packs a task for another process."""

from __future__ import annotations

import io
import random
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np

from ..._input.checks import warn

if TYPE_CHECKING:
    from collections.abc import Callable

#: Each process seeds these for itself.
_GLOBAL_GENERATORS = np.random.random.__self__, random.random.__self__  # type: ignore[attr-defined]


def pack(item: Any, stays_behind: Callable[[Any], bool] = lambda _: False) -> tuple[bytes, list[Any]]:
    """The bytes, and the parts that were left out of them, whose places in the list stand for them."""
    left_out: list[Any] = []
    generators: list[Any] = []

    class Packer(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, part: Any) -> int | None:
            if isinstance(part, (np.random.Generator, np.random.RandomState, random.Random)):
                generators.append(part)
            if not stays_behind(part):
                return None
            left_out.append(part)
            return len(left_out) - 1

    Packer(file := io.BytesIO()).dump(item)
    if any(generator not in _GLOBAL_GENERATORS for generator in generators):
        warn(
            "fun or its arguments hold a random generator, which each worker gets a copy of, so they will repeat each "
            "other's draws; make one inside fun, as by np.random.default_rng(), or give workers a ThreadPoolExecutor"
        )
    return file.getvalue(), left_out


def warn_of_generators(task: Any) -> None:
    """For a task that travels in some other way."""
    with suppress(TypeError, ValueError, AttributeError, RuntimeError, cloudpickle.pickle.PickleError):
        pack(task)
