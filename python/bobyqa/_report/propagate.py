"""The standard error of a function of the estimates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._types import Array

#: Of the differences, in standard errors. The first is long enough for single precision, and short beside any
#: curvature. The others are for a function whose rounding hides it.
STEPS = (0.01, 1.0, 100.0, 1e4)
#: The roundings that a step, or the change that it makes, must span.
CLEAR = 1000


class _Point(np.ndarray[Any, np.dtype[np.float64]]):
    """x, which can also be read by name, as whatever the objective got can."""

    #: The place of each, which for an array has its shape.
    places: dict[str, Any]

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[self.places[key] if isinstance(key, str) else key]

    def keys(self) -> list[str]:
        return list(self.places)

    def values(self) -> list[Any]:
        return [self[name] for name in self.places]

    def items(self) -> list[tuple[str, Any]]:
        return list(zip(self.places, self.values(), strict=True))


def propagate(
    g: Callable[[Any], Any], x: Array, covariance: Array, stderr: Array, sides: Any, params: dict[str, Any]
) -> tuple[Any, Any]:
    places, first = {}, 0
    for name, shape in ((name, own.shape if isinstance(own, np.ndarray) else ()) for name, own in params.items()):
        places[name] = first + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        first += places[name].size

    def at(point: Array) -> Array:
        named = point.view(_Point)
        named.places = places
        return np.array(g(named if places else point), float)

    value, known = at(x.copy()), np.flatnonzero(np.isfinite(stderr) & (stderr > 0))
    with np.errstate(all="ignore"):
        correlation = covariance[np.ix_(known, known)] / stderr[known] / stderr[known, None]
    np.fill_diagonal(correlation, 1)
    if known.size > 1 and not all(1e-150 < error < 1e150 for error in stderr[known]):
        raise ValueError("propagate() needs the covariance, which overflows or underflows; rescale the parameters")
    # Along the principal axes, so that correlation does not magnify the errors of the differences.
    sizes, axes = np.linalg.eigh(np.where(np.isfinite(correlation), correlation, 0))
    deviations = np.zeros((known.size, x.size))
    deviations[:, known] = (np.sqrt(np.maximum(sizes, 0)) * axes).T * stderr[known]
    error, is_hidden = np.zeros(value.shape), np.ones(value.shape, bool)
    for length in STEPS:
        try:
            with np.errstate(**({} if length == STEPS[0] else {"all": "ignore"})):  # type: ignore[arg-type]
                found = _error_over(at, x, value, deviations, sides, length)
        except (ArithmeticError, ValueError):  # g need not bear the long steps
            if length == STEPS[0]:
                raise
            break
        error = np.where(is_hidden & (np.isfinite(found) | (length == STEPS[0])), found, error)
        is_hidden &= length * found < CLEAR * np.spacing(np.abs(value))
        if not is_hidden.any():
            break
    for i in np.flatnonzero(~np.isfinite(stderr) & (sides < 2)):
        step = 1e-6 * (abs(x[i]) or 1) * np.eye(x.size)[i] * (-sides[i] or 1)
        error = np.where(at(x + step) != value, error + stderr[i], error)
    return value[()], error[()]


def _error_over(
    at: Callable[[Array], Array], x: Array, value: Array, deviations: Array, sides: Any, length: float
) -> Any:
    """A variable that is on a bound, or whose own rounding would hide the step, has its slope measured by itself."""
    steps, grains = length * np.hypot.reduce(deviations, initial=0.0), CLEAR * np.spacing(np.abs(x))
    is_apart = (steps > 0) & ((steps < grains) | (abs(sides) == 1))
    changes = np.zeros((len(deviations), *value.shape))
    for i in np.flatnonzero(is_apart):
        moved = x.copy()
        moved[i] += (-sides[i] or 1) * max(steps[i] * STEPS[0], grains[i])
        changes += np.multiply.outer(deviations[:, i] / (moved[i] - x[i]), at(moved.copy()) - value)
    for k, step in enumerate(length * np.where(is_apart, 0, deviations)):
        changes[k] += (at(x + step) - at(x - step)) / (2 * length)
    return np.hypot.reduce(changes, initial=0.0)
