"""What the user says of a fit's Jacobian: a function for it, or its pattern."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .checks import InputError, shown

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._types import Array, Places

#: SciPy's words for measuring it.
_MEASURED = ("2-point", "3-point", "cs")


class Entries(NamedTuple):
    """Of a matrix, other than its zeros."""

    rows: Places
    columns: Places
    values: Array
    shape: tuple[int, int]


class Structure(NamedTuple):
    """With neither part, the Jacobian is said to be sparse, and its pattern is to be found."""

    jac: Callable[[Array], Any] | None = None
    sparsity: Entries | None = None


def entries_of(name: str, matrix: Any, n: int) -> Entries:
    parts: tuple[Any, ...]
    if hasattr(matrix, "tocoo"):
        listed = matrix.tocoo(copy=True)
        listed.sum_duplicates()
        parts, shape = (listed.row, listed.col, listed.data), listed.shape
    else:
        dense = np.asarray(matrix @ np.eye(n) if hasattr(matrix, "matvec") else matrix)
        dense = dense.reshape(-1, n) if dense.ndim < 2 and dense.size % n == 0 else dense
        if dense.ndim != 2 or dense.dtype.kind not in "biuf":
            raise InputError(f"{name} is {shown(matrix)}; it must be a matrix of real numbers, dense or sparse")
        parts, shape = (*np.nonzero(dense), dense[dense != 0]), dense.shape
    if shape[1] != n:
        raise InputError(
            f"{name} has the shape {shape}; "
            f"it needs a row for each residual, and a column for each of the {n} variables"
        )
    rows, columns, values = (part[parts[2] != 0] for part in parts)
    return Entries(rows.astype(np.intp), columns.astype(np.intp), values.astype(float), shape)


def read_structure(jac: Any, sparsity: Any, n: int, bind: Callable[[Any], Callable[[Array], Any]]) -> Structure | None:
    """`bind` makes a function of x alone from one of the user's."""
    if not (jac is None or callable(jac) or (isinstance(jac, str) and jac in _MEASURED)):
        raise InputError(f"jac is {shown(jac)}; give a function that returns the Jacobian, or leave it out")
    if not callable(jac) and sparsity is None:
        return None
    return Structure(
        bind(jac) if callable(jac) else None, None if sparsity is None else entries_of("jac_sparsity", sparsity, n)
    )
