"""Evaluations, one at a time and as arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Sequence

    from .._types import Array


#: In place of the cost of residuals that no run has read yet.
UNCOSTED = -1.0


class Value(NamedTuple):
    """All that one evaluation gives. A failed one may have only `fun`."""

    fun: float
    residuals: Array | None = None
    outputs: Array | None = None
    #: How many of the outputs each constraint gave.
    sizes: tuple[int, ...] | None = None


class _Columns(NamedTuple):
    x: Array
    fun: Array


class History(_Columns):
    """Evaluations: the points `x`, one a row, and their values `fun`. It unpacks as these two.

    Attributes
    ----------
    residuals, outputs : ndarray or None
        A row for each point: a fit's residuals, and the values of nonlinear constraints.
    names : tuple of str or None
        Of the variables.
    """

    __module__ = "bobyqa"

    residuals: Array | None = None
    outputs: Array | None = None
    names: tuple[str, ...] | None = None
    _sizes: tuple[int, ...] | None = None


def new_history(
    x: Array,
    fun: Array,
    residuals: Array | None = None,
    outputs: Array | None = None,
    names: tuple[str, ...] | None = None,
    sizes: tuple[int, ...] | None = None,
) -> History:
    history = History(x, fun)
    history.residuals, history.outputs, history.names, history._sizes = residuals, outputs, names, sizes
    return history


def gathered(points: Sequence[Array], values: Sequence[Value], n: int, names: tuple[str, ...] | None = None) -> History:
    residuals, outputs = _matrix([value.residuals for value in values]), _matrix([value.outputs for value in values])
    x, fun = np.array(points, float).reshape(-1, n), np.array([value.fun for value in values], float)
    return new_history(x, fun, residuals, outputs, names, next((value.sizes for value in values if value.sizes), None))


def values_of(history: History) -> list[Value]:
    residuals, outputs = (
        [None] * len(history.fun) if matrix is None else list(matrix) for matrix in (history.residuals, history.outputs)
    )
    return list(map(Value, history.fun.tolist(), residuals, outputs, [history._sizes] * len(history.fun)))


def _matrix(rows: list[Array | None]) -> Array | None:
    """A row that is missing is NaN."""
    blank = next((np.full(len(row), np.nan) for row in rows if row is not None), None)
    return None if blank is None else np.array([blank if row is None else row for row in rows])
