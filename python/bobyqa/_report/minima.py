"""The distinct minima that several runs have found."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .result import Result, rank
from .status import Status

if TYPE_CHECKING:
    from collections.abc import Sequence

    from .._types import Array

#: Two runs ended at the same minimum if no variable differs by more than this share of the starts' range.
SAME_MINIMUM = 1e-3


class Ruler(NamedTuple):
    half_width: Array
    #: The variables whose own size is their scale.
    log: Sequence[int]
    discrete: Sequence[int]


def distinct_minima(runs: list[Result], ruler: Ruler) -> list[Result]:
    """Best first."""
    minima: list[Result] = []
    for run in sorted((run for run in runs if run.status is Status.CONVERGED), key=rank):
        half_width = ruler.half_width.copy()
        half_width[list(ruler.log)] = run.x[list(ruler.log)]
        tolerance = np.maximum(SAME_MINIMUM * half_width, np.minimum(run.rho, half_width / 20))
        tolerance[list(ruler.discrete)] = 0
        same = next((found for found in minima if (abs(found.x / 2 - run.x / 2) <= tolerance).all()), None)
        if same is None:
            minima.append(Result({name: run[name] for name in ("x", "fun", "cost", "params") if name in run}, count=1))
        else:
            same["count"] += 1
    return minima
