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
    """Of a matrix, other than its zeros. Those that share a place add up."""

    rows: Places
    columns: Places
    values: Array
    shape: tuple[int, int]
    #: Whether the user's matrix was.
    is_sparse: bool = False

    def scaled(self, factors: Array) -> Entries:
        """Row by row."""
        return self._replace(values=self.values * factors[self.rows])

    def from_row(self, first: int) -> Entries:
        is_kept, (m, n) = self.rows >= first, self.shape
        parts = self.rows[is_kept] - first, self.columns[is_kept], self.values[is_kept]
        return Entries(*parts, (m - first, n), self.is_sparse)


class Structure(NamedTuple):
    """With neither part, the Jacobian is said to be sparse, and its pattern is to be found."""

    jac: Callable[[Array], Entries] | None = None
    sparsity: Entries | None = None

    def unused(self, reason: str, was_used: bool) -> str:
        """What to tell the user, when a search cannot follow it."""
        name = "jac_sparsity" if self.jac is None else "jac"
        return f"{name} was {'given up' if was_used else 'not used'}, since {reason}."


def entries_of(name: str, matrix: Any, n: int) -> Entries:
    parts: tuple[Any, ...]
    if hasattr(matrix, "tocoo"):
        listed = matrix.tocoo(copy=True)
        listed.sum_duplicates()
        parts, shape = (listed.row, listed.col, listed.data), listed.shape
    else:
        dense = np.asarray(matrix @ np.eye(n) if hasattr(matrix, "matvec") else matrix)
        dense = dense.reshape(-1, n) if dense.ndim < 2 and dense.size % n == 0 else dense
        if dense.ndim != 2 or dense.dtype.kind not in "biufc":
            raise InputError(f"{name} is {shown(matrix)}; it must be a matrix of numbers, dense or sparse")
        parts, shape = (*np.nonzero(dense), dense[dense != 0]), dense.shape
    if shape[1] != n:
        raise InputError(
            f"{name} has the shape {shape}; "
            f"it needs a row for each residual, and a column for each of the {n} variables"
        )
    if parts[2].dtype.kind == "c":  # a complex residual is two rows: its real part, and then its imaginary one
        rows, columns, values = parts
        parts = np.r_[2 * rows, 2 * rows + 1], np.tile(columns, 2), np.r_[values.real, values.imag]
        shape = 2 * shape[0], n
    rows, columns, values = (part[parts[2] != 0] for part in parts)
    return Entries(rows.astype(np.intp), columns.astype(np.intp), values.astype(float), shape, hasattr(matrix, "tocoo"))


def read_structure(jac: Any, sparsity: Any, n: int) -> Structure | None:
    """Any function takes x alone."""
    if not (jac is None or callable(jac) or (isinstance(jac, str) and jac in _MEASURED)):
        raise InputError(f"jac is {shown(jac)}; give a function that returns the Jacobian, or leave it out")
    if not callable(jac) and sparsity is None:
        return None
    return Structure(
        (lambda x: entries_of("jac", jac(x), n)) if callable(jac) else None,
        None if sparsity is None else entries_of("jac_sparsity", sparsity, n)._replace(is_sparse=True),
    )


def check_rows(name: str, entries: Entries, m: int, priors: int = 0) -> Entries:
    """Both counts include the rows of any priors, which the user knows nothing of."""
    if entries.shape[0] != m:
        raise InputError(
            f"{name} has {entries.shape[0] - priors} rows, but fun returned {m - priors} residuals; "
            "give a row for each, in complex numbers if the residuals are complex"
        )
    return entries
