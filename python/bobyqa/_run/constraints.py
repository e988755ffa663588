"""What an engine knows of its constraints."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._extension import core
from .._input.constraints import MOST_CONSTRAINTS, violations

if TYPE_CHECKING:
    from .._input.constraints import Limits
    from .._report.history import Value
    from .._types import Array


class Constraints:
    """The number of nonlinear ones may be known only from the first values."""

    def __init__(self, limits: Limits) -> None:
        self.limits, self.sizes = limits, None if limits.nonlinear() else ()

    sizes: tuple[int, ...] | None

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

    def describe(self, handle: int, x: Array, is_final: bool) -> dict[str, Any]:
        """The fields of a result. `worst` is for its message, and `sizes` for other searches."""
        nonlinear = self.limits.nonlinear()
        sizes = tuple(len(block.lower) for block in nonlinear) if self.sizes is None else self.sizes
        places = self.limits.places(sizes)
        values, multipliers, maxcv, is_feasible = core.constraints(handle, len(places))
        order = [place for _, _, place in places]
        fields: dict[str, Any] = {
            "maxcv": maxcv,
            "feasible": bool(is_feasible),
            "outputs": values[order],
            "multipliers": multipliers[order],
            "limits": self.limits.by_label(sizes),
            "sizes": sizes,
        }
        if is_feasible or not is_final:
            return fields
        values[sum(sizes) :] = self.limits.linear_rows(x.size)[0] @ x  # which is known even if nothing was evaluated
        lower, upper = np.reshape([*fields["limits"].values()], (-1, 2)).T
        gaps = np.nan_to_num(violations(values[order], lower, upper))
        if gaps.max(initial=0) > 0:
            worst = int(gaps.argmax())
            text = (
                f"x is not feasible. The worst is {[*fields['limits']][worst]}: {values[order][worst]:.6g}, which is "
            )
            text += f"{gaps[worst]:.3g} outside its limits of ({lower[worst]:g}, {upper[worst]:g})."
            fields.update(maxcv=float(gaps[worst]), outputs=values[order], worst=text)
        return fields
