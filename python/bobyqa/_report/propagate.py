"""The standard error of a function of the estimates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._types import Array

#: Of the differences, in standard errors: long enough for single precision, and short beside any curvature.
STEP = 0.01


class _Point(np.ndarray[Any, np.dtype[np.float64]]):
    """x, which can also be read by name, as whatever the objective got can."""

    names: list[str]

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[self.names.index(key) if isinstance(key, str) else key]

    def keys(self) -> list[str]:
        return self.names

    def values(self) -> list[float]:
        return list(np.asarray(self))

    def items(self) -> list[tuple[str, float]]:
        return list(zip(self.names, self.values(), strict=True))


def propagate(g: Callable[[Any], Any], x: Array, covariance: Array, is_fixed: Any, names: list[str]) -> tuple[Any, Any]:
    def at(point: Array) -> Array:
        named = point.view(_Point)
        named.names = names
        return np.array(g(named if names else point), float)

    value, stderr = at(x.copy()), np.sqrt(covariance.diagonal())
    known = np.flatnonzero(np.isfinite(stderr) & (stderr > 0))
    # Along the principal axes, so that correlation does not magnify the errors of the differences.
    sizes, axes = np.linalg.eigh(covariance[np.ix_(known, known)] / stderr[known] / stderr[known, None])
    variance = np.zeros(value.shape)
    for size, axis in zip(np.maximum(sizes, 0), axes.T, strict=True):
        step = np.zeros(x.size)
        step[known] = STEP * np.sqrt(size) * axis * stderr[known]
        variance = variance + ((at(x + step) - at(x - step)) / (2 * STEP)) ** 2
    for i in np.flatnonzero(~np.isfinite(stderr) & ~is_fixed):
        step = 1e-6 * (abs(x[i]) or 1) * np.eye(x.size)[i] * (-1 if x[i] > 0 else 1)
        variance = np.where(at(x + step) != value, variance + stderr[i], variance)
    return value[()], np.sqrt(variance)[()]
