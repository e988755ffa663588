"""What a ledger knows of its constraints."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._extension import core
from .._input.constraints import MOST_CONSTRAINTS, violations

if TYPE_CHECKING:
    from .._input.constraints import Limits
    from .._report.history import Value
    from .._types import Array


class Constraints:
    """The number of nonlinear ones may be known only from the first values. Arrays are in the core's order, with the
    nonlinear ones first."""

    def __init__(self, limits: Limits, n: int) -> None:
        self.limits, self._n = limits, n
        self.sizes: tuple[int, ...] | None = None if limits.nonlinear() else ()

    @cached_property
    def linear(self) -> tuple[Array, Array, Array, list[bool]]:
        return self.limits.linear_rows(self._n)

    def check(self, handle: int, value: Value) -> None:
        if value.outputs is None or (value.sizes == self.sizes is not None):
            return
        count, sizes = value.outputs.size, self.limits.sizes_for(value.outputs.size, value.sizes)
        if sizes is None or self.sizes not in (None, sizes):
            raise ValueError(
                f"the constraints gave {value.sizes or count} values, but {self.sizes} before; their number must not "
                "change, so return NaN where they fail"
            )
        if self.sizes is None and count and not core.limit_outputs(handle, *self.limits.of_outputs(sizes)):
            raise ValueError(
                f"the constraints gave {count} values; the limit is {MOST_CONSTRAINTS}, or 2e8 over the square of the "
                "number of variables, so leave out those that never bind"
            )
        self.sizes = sizes

    def _known_sizes(self) -> tuple[int, ...]:
        return tuple(len(block.lower) for block in self.limits.nonlinear()) if self.sizes is None else self.sizes

    def order(self) -> list[int]:
        """The place in the core of each of the user's."""
        return [place for _, _, place in self.limits.places(self._known_sizes())]

    def sides(self) -> tuple[Array, Array]:
        lower, upper = self.limits.of_outputs(self._known_sizes())
        return np.concatenate([lower, self.linear[1]]), np.concatenate([upper, self.linear[2]])

    def values_at(self, x: Array, outputs: Array | None) -> Array:
        """NaN for nonlinear ones that are not known."""
        own = np.full(sum(self._known_sizes()), np.nan) if outputs is None else outputs
        return np.concatenate([own, self.linear[0] @ x])

    def describe_best(self, handle: int, x: Array, is_final: bool) -> dict[str, Any]:
        """The fields of a result, for the best point of a run of the core."""
        count = sum(self._known_sizes())
        values, multipliers, maxcv, is_feasible = core.constraints(handle, count + len(self.linear[1]))
        if is_final and not is_feasible:  # the linear ones are known even if nothing was evaluated
            return self.describe(self.values_at(x, values[:count]), multipliers, False)
        return self._fields(values, multipliers, maxcv, bool(is_feasible))

    def describe(self, values: Array, multipliers: Array, is_feasible: bool) -> dict[str, Any]:
        """The fields of a result. `worst` is for its message."""
        order, (lower, upper) = self.order(), self.sides()
        gaps = violations(values, lower, upper)
        fields = self._fields(values, multipliers, float(gaps.max(initial=0)), is_feasible)
        if not is_feasible and np.nan_to_num(gaps).max(initial=0) > 0:
            worst = int(np.nan_to_num(gaps).argmax())
            fields["maxcv"] = float(gaps[worst])
            fields["worst"] = (
                f"x is not feasible. The worst is {[*fields['limits']][order.index(worst)]}: {values[worst]:.6g}, "
                f"which is {gaps[worst]:.3g} outside its limits of ({lower[worst]:g}, {upper[worst]:g})."
            )
        return fields

    def _fields(self, values: Array, multipliers: Array, maxcv: float, is_feasible: bool) -> dict[str, Any]:
        """`sizes` is for other searches."""
        sizes, order = self._known_sizes(), self.order()
        return {
            "maxcv": maxcv,
            "feasible": is_feasible,
            "outputs": values[order],
            "multipliers": multipliers[order],
            "limits": self.limits.by_label(sizes),
            "sizes": sizes,
            "worst": None,
        }
