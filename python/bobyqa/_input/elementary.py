"""The core's logarithm and exponential. Those of the system's library differ in their last bits between machines."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._extension import core

if TYPE_CHECKING:
    from .._types import Array


def log(x: Array) -> Array:
    return core.logarithms(x.size, np.append(x, 0.0)).reshape(x.shape)  # f2py takes no empty array


def exp(x: Array) -> Array:
    return core.exponentials(x.size, np.append(x, 0.0)).reshape(x.shape)
