"""Evaluations, one at a time and as arrays."""

from __future__ import annotations

from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._extras import import_extra

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from matplotlib.figure import Figure

    from .._types import Array, Mask


#: In place of the cost of residuals that no run has read yet.
UNCOSTED = -1.0


class Value(NamedTuple):
    """All that one evaluation gives. A failed one may have only `fun`."""

    fun: float
    residuals: Array | None = None
    outputs: Array | None = None
    #: How many of the outputs each constraint gave.
    sizes: tuple[int, ...] | None = None
    #: Why it failed, if more is known than that.
    reason: str = ""


class _Columns(NamedTuple):
    x: Array
    fun: Any


class Best(_Columns):
    """The best evaluation of a history. It unpacks as `x` and `fun`."""

    row: int
    feasible: bool | None
    params: dict[str, Any] | None
    residuals: Array | None
    outputs: Array | None


class History(_Columns):
    """Evaluations: the points `x`, one a row, and their values `fun`. It unpacks as these two.

    Attributes
    ----------
    residuals, outputs : ndarray or None
        A row for each point: a fit's residuals, and the values of nonlinear constraints.
    violation, feasible : ndarray or None
        With constraints: each point's largest violation, which is 0 if it is feasible and NaN if it is unknown.
    names, output_names : tuple of str or None
        Of the variables, and of the first outputs.
    labels : dict
        For each variable that is a category, by its place: the labels that its numbers in `x` stand for.
    reasons : dict
        Why evaluations failed, by row, where an exception or a timeout said so.
    """

    __module__ = "bobyqa"

    fun: Array
    residuals: Array | None = None
    outputs: Array | None = None
    violation: Array | None = None
    names: tuple[str, ...] | None = None
    output_names: tuple[str, ...] | None = None
    labels: Mapping[int, tuple[str, ...]] = MappingProxyType({})
    _sizes: tuple[int, ...] | None = None
    #: Of a journal: the row at which today's task begins, with its cell `begins`; and today's count of residuals.
    _task: tuple[int, Mapping[str, float]] = 0, MappingProxyType({})
    _width: int | None = None

    @property
    def reasons(self) -> dict[int, str]:
        return vars(self).setdefault("_reasons", {})  # type: ignore[no-any-return]

    @property
    def feasible(self) -> Mask | None:
        return None if self.violation is None else self.violation == 0

    @property
    def best(self) -> Best | None:
        """The lowest feasible evaluation, or else the least infeasible, as `x`, `fun`, `row`, `feasible`, `params`,
        `residuals` and `outputs`. None if none has a value. In a journal it is the best for the latest task,
        and so the highest if that was to maximise."""
        return self._row(int(self._leaders()[-1])) if np.isfinite(self._standing()[0]).any() else None

    def _row(self, row: int) -> Best:
        fun, violation = self._standing()
        best = Best(self.x[row].copy(), float(fun[row]))
        best.row, best.params = row, dict(zip(self.names, self._shown(best.x), strict=True)) if self.names else None
        is_unknown = self.outputs is not None if violation is None else np.isnan(violation[row])
        best.feasible = None if is_unknown else violation is None or bool(violation[row] == 0)
        best.residuals = None if self.residuals is None else self.residuals[row, : self._width].copy()
        best.outputs = None if self.outputs is None else self.outputs[row].copy()
        return best

    def _shown(self, x: Array) -> list[Any]:
        return [self.labels[i][int(value)] if i in self.labels else value for i, value in enumerate(x.tolist())]

    def _standing(self) -> tuple[Array, Array | None]:
        """The values and violations that hold today. Of an earlier task's rows, only the best has been judged again."""
        (first, begins), fun = self._task, self.fun.copy()
        violation = None if self.violation is None else self.violation.copy()
        fun[:first] = np.nan
        if violation is not None:
            violation[:first] = np.nan
            if first and np.isnan(violation).all():  # the constraints have been dropped
                violation = None
        if 0 <= (row := int(begins.get("row", 0)) - 1) < first:
            fun[row] = begins.get("f", np.nan)
            if violation is not None:
                violation[row] = begins.get("violation", 0)
        return fun, violation

    def _leaders(self) -> Any:
        """For each row, the best row so far."""
        fun, violation = self._standing()
        order = np.lexsort(
            (
                -fun if "maximize" in self._task[1] else fun,
                np.zeros(len(fun)) if violation is None else violation,
                ~np.isfinite(fun),
            )
        )
        return order[np.minimum.accumulate(np.argsort(order))]

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each evaluation, and the columns that a journal has."""
        pandas = import_extra("pandas", "to_frame()")
        parts = [pandas.DataFrame(self.x, columns=labels("x", self.x, self.names)), pandas.DataFrame({"f": self.fun})]
        for i, own in self.labels.items():
            parts[0].isetitem(i, pandas.Categorical.from_codes(self.x[:, i].astype(int), own))
        for prefix, matrix, names in ("residual_", self.residuals, None), ("output_", self.outputs, self.output_names):
            if matrix is not None:
                parts.append(pandas.DataFrame(matrix, columns=labels(prefix, matrix, names)))
        if self.violation is not None:
            parts.append(pandas.DataFrame({"violation": self.violation, "feasible": self.feasible}))
        if self.reasons:
            parts.append(pandas.DataFrame({"reason": [self.reasons.get(row, "") for row in range(len(self.fun))]}))
        return pandas.concat(parts, axis=1)

    def plot(self) -> Figure:
        """Draw the best value and the path of each variable against evaluations. Needs matplotlib."""
        from .plot import plot

        label = "objective" if self.residuals is None else "cost"
        fun, violation = self._standing()
        return plot(
            self.x,
            fun,
            self._leaders(),
            None if violation is None else violation == 0,
            self.names,
            label,
            self._task[0],
        )


def labels(prefix: str, matrix: Array, names: tuple[str, ...] | None) -> list[str]:
    return [*(names or ()), *(f"{prefix}{i + 1}" for i in range(len(names or ()), matrix.shape[-1]))]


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
    history = new_history(x, fun, residuals, outputs, names, next((each.sizes for each in values if each.sizes), None))
    history.reasons.update({row: value.reason for row, value in enumerate(values) if value.reason})
    return history


def values_of(history: History) -> list[Value]:
    count = len(history.fun)
    residuals, outputs = ([None] * count if m is None else list(m) for m in (history.residuals, history.outputs))
    reasons = [history.reasons.get(row, "") for row in range(count)]
    return list(map(Value, history.fun.tolist(), residuals, outputs, [history._sizes] * count, reasons))


def _matrix(rows: list[Array | None]) -> Array | None:
    """A row that is missing is NaN."""
    blank = next((np.full(len(row), np.nan) for row in rows if row is not None), None)
    return None if blank is None else np.array([blank if row is None else row for row in rows])
