"""Constraints, from SciPy's classes and dicts, which are read by their attributes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from difflib import get_close_matches
from functools import partial
from math import inf, nan
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._extension import core
from .checks import InputError, arguments_for, numbers, shown

if TYPE_CHECKING:
    from collections.abc import Sequence

    from .._types import Array

MOST_CONSTRAINTS = core.limits()[3]


class Block(NamedTuple):
    """One constraint as it was given. A nonlinear one with a single limit on each side may have any size."""

    name: str
    lower: list[float]
    upper: list[float]
    matrix: list[list[float]] | None = None
    keep: list[bool] | None = None
    #: None for a linear one, and for the outputs of `fun`.
    function: Any = None
    args: tuple[Any, ...] = ()
    #: Of the outputs, if `fun` returns them by name.
    labels: list[str] | None = None
    #: Whether its function takes x as an array, even if `fun` takes a dict.
    takes_array: bool = False
    #: Whether it stands for the bounds of a tied variable. These come last, and a result does not list them.
    is_bound: bool = False

    def takes(self, size: int) -> bool:
        return size == len(self.lower) or (len(self.lower) == 1 and self.function is not None)


class Limits(NamedTuple):
    """All the constraints. The core has the nonlinear ones first."""

    blocks: list[Block]

    def linear(self) -> list[Block]:
        return [block for block in self.blocks if block.matrix is not None]

    def nonlinear(self) -> list[Block]:
        return [block for block in self.blocks if block.matrix is None]

    def linear_rows(self, n: int) -> tuple[Array, Array, Array, list[bool]]:
        """The matrix, its lower and upper limits, and whether each row is kept."""
        rows = [row for b in self.linear() for row in zip(b.matrix or (), b.lower, b.upper, b.keep or (), strict=True)]
        matrix, lower, upper, keep = zip(*rows, strict=True) if rows else ((),) * 4
        return np.array(matrix, float).reshape(-1, n), np.array(lower, float), np.array(upper, float), list(keep)

    def are_kept(self, x: Array) -> bool:
        """Whether x satisfies the linear ones that must hold at every point."""
        matrix, lower, upper, keep = self.linear_rows(x.size)
        return bool(
            np.all(violations(matrix @ x, lower, upper) <= 1e-13 * (abs(matrix) @ abs(x)), where=np.array(keep, bool))
        )

    def sizes_for(self, count: int, sizes: Sequence[int] | None) -> tuple[int, ...] | None:
        """How this many outputs are shared among the nonlinear ones. None if they do not fit, or that is unclear."""
        blocks = self.nonlinear()
        if sizes is None or len(sizes) != len(blocks):
            sizes = [len(block.lower) for block in blocks]
            if len(open_ones := [i for i, block in enumerate(blocks) if block.takes(0)]) == 1:
                sizes[open_ones[0]] += count - sum(sizes)
        fits = sum(sizes) == count and all(size >= 0 and b.takes(size) for b, size in zip(blocks, sizes, strict=True))
        return tuple(sizes) if fits else None

    def of_outputs(self, sizes: Sequence[int]) -> tuple[Array, Array]:
        """The lower and upper limit of each nonlinear output."""
        pairs = [np.broadcast_to([b.lower, b.upper], (2, k)) for b, k in zip(self.nonlinear(), sizes, strict=True)]
        lower, upper = np.hstack([np.empty((2, 0)), *pairs])
        return lower, upper

    def places(self, sizes: Sequence[int]) -> list[tuple[Block, int, int]]:
        """For each value in the user's order: its block, its place there, and its place in the core."""
        ends, counts, places = {True: sum(sizes), False: 0}, iter(sizes), []
        for block in self.blocks:
            is_linear = block.matrix is not None
            size = len(block.lower) if is_linear else next(counts)
            places += [(block, i, ends[is_linear] + i) for i in range(size)]
            ends[is_linear] += size
        return places

    def by_label(self, sizes: Sequence[int]) -> dict[str, tuple[float, float]]:
        """The limits of each value, in the user's order. Outputs are labelled as in a journal."""
        places, limits = self.places(sizes), {}
        counts = Counter(block.name for block, _, _ in places)
        for block, i, _ in places:
            label = f"value {i + 1} of {block.name}" if counts[block.name] > 1 else block.name
            if block.name == "outputs":
                label = block.labels[i] if block.labels else f"output_{i + 1}"
            limits[label] = block.lower[i % len(block.lower)], block.upper[i % len(block.upper)]
        return limits


def read_limits(constraints: Any, output_bounds: Any, n: int, tied: list[int]) -> Limits | None:
    is_one = isinstance(constraints, Mapping) or not hasattr(constraints, "__iter__")
    given = [] if constraints is None else [constraints] if is_one else list(constraints)
    blocks = [] if output_bounds is None else _output_block(output_bounds)
    blocks += [_block("constraints" if is_one else f"constraints[{i}]", each, n) for i, each in enumerate(given)]
    if (count := sum(len(block.lower) for block in blocks)) > MOST_CONSTRAINTS:
        raise InputError(
            f"constraints has {count} rows; the limit is {MOST_CONSTRAINTS}, so leave out those that never bind"
        )
    return Limits([_past_ties(block, tied) for block in blocks]) if blocks else None


def _past_ties(block: Block, tied: list[int]) -> Block:
    """One that involves a tied variable is not linear in the free ones."""
    if not (block.matrix and tied and np.array(block.matrix)[:, tied].any()):
        return block
    if any(block.keep or ()):
        raise InputError(
            f"{block.name} has keep_feasible=True, but involves a tied variable, in which it is not linear; "
            "leave that out"
        )
    return Block(block.name, block.lower, block.upper, function=partial(np.dot, block.matrix), takes_array=True)


def _output_block(pairs: Any) -> list[Block]:
    if hasattr(pairs, "lb") and hasattr(pairs, "ub"):
        return [Block("outputs", *_sides("output_bounds", pairs.lb, pairs.ub))]
    labels = list(pairs) if isinstance(pairs, Mapping) else None
    for label in labels or ():
        if not (isinstance(label, str) and label.strip() and label.isprintable()):
            raise InputError(f"output_bounds has the key {label!r}; a name must be one line of text, and not blank")
    try:
        sides = [(low, high) for low, high in (pairs.values() if labels else pairs)]
    except (TypeError, ValueError):
        raise InputError(
            f"output_bounds is {shown(pairs)}; give a list or a dict with a (low, high) pair for each output"
        ) from None
    lower, upper = _sides("output_bounds", [low for low, _ in sides], [high for _, high in sides])
    return [Block("outputs", lower, upper, labels=labels)]


def _block(name: str, given: Any, n: int) -> Block:
    if isinstance(given, Mapping):
        kind, args = str(given.get("type")).lower(), given.get("args", ())
        if (
            kind not in ("eq", "ineq")
            or not callable(given.get("fun"))
            or ("args" not in given and get_close_matches("args", [str(key).lower() for key in given]))
        ):
            raise InputError(
                f"{name} is {shown(given)}; it needs a 'type' of 'eq' or 'ineq' and a 'fun', and may have 'args'"
            )
        args = tuple(args) if isinstance(args, list) else arguments_for(given["fun"], args)
        return Block(name, [0.0], [0.0 if kind == "eq" else inf], function=given["fun"], args=args)
    if not (hasattr(given, "lb") and hasattr(given, "ub") and (hasattr(given, "A") or hasattr(given, "fun"))):
        raise InputError(
            f"{name} is {shown(given)}; give a LinearConstraint, a NonlinearConstraint or a dict, as in SciPy"
        )
    keep = np.ravel(getattr(given, "keep_feasible", False)).astype(bool)
    if hasattr(given, "A"):
        matrix = _matrix(name, given.A, n)
        if keep.size not in (1, len(matrix)):
            raise InputError(f"{name}.keep_feasible has length {keep.size}; give one flag, or one for each row")
        return Block(
            name, *_sides(name, given.lb, given.ub, len(matrix)), matrix, np.resize(keep, len(matrix)).tolist()
        )
    if not callable(given.fun):
        raise InputError(f"{name}.fun is {shown(given.fun)}; it must be a function of x")
    if keep.any():
        raise InputError(
            f"{name} has keep_feasible=True, but a nonlinear constraint is known only after the evaluation; "
            "leave it out, and return NaN where fun cannot be evaluated"
        )
    return Block(name, *_sides(name, given.lb, given.ub), function=given.fun)


def _matrix(name: str, given: Any, n: int) -> list[list[float]]:
    matrix = np.atleast_2d(given.toarray() if hasattr(given, "toarray") else given)
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise InputError(f"{name}.A has the shape {matrix.shape}; it needs a column for each of the {n} variables")
    if matrix.dtype.kind not in "fiub" or not np.isfinite(matrix).all():
        raise InputError(f"{name}.A is {shown(matrix)}; its entries must be real and finite")
    return matrix.astype(float).tolist()  # type: ignore[no-any-return]


def _sides(name: str, low: Any, high: Any, size: int | None = None) -> tuple[list[float], list[float]]:
    lower, upper = numbers(f"the lower limit of {name}", low, -inf), numbers(f"the upper limit of {name}", high, inf)
    size = (len(upper) if len(lower) == 1 else len(lower)) if size is None else size
    if {len(lower), len(upper)} - {1, size}:
        raise InputError(f"{name} has {len(lower)} lower and {len(upper)} upper limits; give one of each, or {size}")
    lower, upper = (side * size if len(side) == 1 else side for side in (lower, upper))
    for i, (a, b) in enumerate(zip(lower, upper, strict=True)):
        if not a <= b or a == inf or b == -inf:
            raise InputError(f"{name} has the limits ({a}, {b}) for value {i}; the lower must not exceed the upper")
    return lower, upper


def violations(values: Array, lower: Array, upper: Array) -> Array:
    """NaN where a value is not finite."""
    finite = np.where(np.isfinite(values), values, nan)
    return np.maximum(np.maximum(lower - finite, finite - upper), 0)
