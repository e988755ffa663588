"""An objective together with the functions of its nonlinear constraints."""

from __future__ import annotations

from collections.abc import Mapping
from math import isfinite, nan
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.checks import real_value, shown, unmasked
from .._portable import ByName, Call, Namer
from .._report.history import Value
from .python import PythonObjective

if TYPE_CHECKING:
    from .._input.constraints import Block, Limits
    from .._types import Array
    from .python import HasHandle


class ConstrainedObjective(PythonObjective):
    __slots__ = ("blocks", "functions", "inner")

    def __init__(self, inner: PythonObjective, limits: Limits, keys: Namer | None) -> None:
        super().__init__(None, inner.args, inner.catch, inner.is_fit)
        self.inner, self.blocks = inner, limits.nonlinear()
        self.functions = [
            (block.function if keys is None or block.takes_array else ByName(block.function, keys), block.args)
            for block in self.blocks
            if block.function is not None
        ]

    def call(self) -> Call:
        return Call(self.inner.call().fun, self.functions, self.catch)

    def constraints_at(self, x: Array) -> list[Any]:
        return [function(x.copy(), *args) for function, args in self.functions]

    def read(self, returned: tuple[Any, list[Any]]) -> Value:
        main, parts = returned
        if len(parts) < len(self.blocks):
            if not (isinstance(main, (tuple, list)) and len(main) == 2):
                if (alone := real_value(main)) is not None and not isfinite(alone):
                    return Value(alone)
                raise TypeError(f"fun returned {shown(main)}; with output_bounds it must return the pair (f, outputs)")
            main, parts = main[0], [main[1], *parts]
        value = self.inner.read(main)
        if not isfinite(value.fun):
            return value
        if value.residuals is not None and not np.isfinite(value.residuals).any():
            return Value(nan)
        arrays = list(map(_values, self.blocks, parts))
        outputs = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
        if not np.isfinite(outputs).all():
            return Value(nan, reason="a constraint or an output was not finite")
        for block, array in zip(self.blocks, arrays, strict=True):
            if not block.takes(array.size):
                raise ValueError(f"{block.name} has {array.size} values but {len(block.lower)} limits; make them equal")
        return Value(value.fun, value.residuals, outputs, tuple(map(len, arrays)))

    def drive(self, engine: HasHandle) -> None:
        while asked := engine.ask():
            engine.tell(asked[0], self.value_at(asked[1]))


def _values(block: Block, returned: Any) -> Array:
    if isinstance(returned, Mapping) or (block.labels and hasattr(returned, "iloc")):
        if not block.labels:
            raise TypeError(f"{block.name} is {shown(returned)}; for outputs by name, give output_bounds as a dict")
        for label in (label for label in block.labels if label not in returned):
            raise ValueError(
                f"fun gave the outputs {shown([*dict(returned)])}, but output_bounds has {label!r}; add it"
            )
        returned = [returned[label] for label in block.labels]
    try:
        array = unmasked(returned)
    except ValueError:  # of mixed shapes
        array = np.hstack(returned)
    if array.dtype.kind not in "fiu":
        raise TypeError(
            f"{block.name} gave {shown(returned)}; a constraint's values must be real numbers, not true or false"
        )
    return array.astype(float).reshape(-1)
