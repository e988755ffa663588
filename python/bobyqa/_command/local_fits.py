"""Polynomials fitted to the evaluations round a point, with a bound on the error of each thing that they predict.

A prediction is a weighted sum of the evaluations. Its bound is the same sum, in absolute values, of the errors that
the fit makes at each evaluation when that one is left out. So the bound is large wherever a prediction leans on one
evaluation, or reaches beyond the evaluations, or the polynomial does not suit the program."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Iterator

    from .._types import Array

#: A point is dropped if it is within this share of its distance from a nearer one, since leaving out one of two
#: such points would test nothing.
CROWDED = 0.15

#: The evaluations that a fit needs beyond its count of terms, and the factor by which the next fit has more.
SPARE_POINTS, GROWTH = 3, 1.2
MOST_POINTS, MOST_TERMS = 600, 300


class LocalFit(NamedTuple):
    #: The indices of the points that it used, and how far those reach in each variable, which may be 0.
    rows: list[int]
    extent: Array
    is_quadratic: bool
    #: It maps the values at those points to the coefficients.
    inverse: Array
    #: For each output: its coefficients, and the size of the error at each point when that is left out.
    coefficients: list[Array]
    errors: list[Array]

    @property
    def freedom(self) -> int:
        return len(self.rows) - len(self.inverse)

    def predict(self, moves: Array, base: Array | None = None) -> Iterator[tuple[Array, Array]]:
        """For each output: its values at these points, less that at `base` if one is given; and their bounds."""
        terms = _terms(moves, self.extent, self.is_quadratic)
        terms -= 0 if base is None else _terms(base[None], self.extent, self.is_quadratic)
        weights = terms @ self.inverse
        for coefficients, errors in zip(self.coefficients, self.errors, strict=True):
            yield terms @ coefficients, abs(weights) @ np.maximum(errors, errors.mean())


def local_fits(moves: Array, outputs: list[Array]) -> Iterator[LocalFit]:
    """Linear and quadratic fits to ever more of the points, nearest first. `moves` has a row for each point, from the
    centre. Each output has a row for each point too, with several columns if it is a curve."""
    n, order = moves.shape[1], _spread_out(moves)
    for is_quadratic in (False, True) if n else ():
        size = (width := (n + 1) * (n + 2) // 2 if is_quadratic else n + 1) + SPARE_POINTS
        while size <= len(order) and width <= MOST_TERMS:
            if fit := _fit(moves, outputs, order[:size], is_quadratic):
                yield fit
            size = size + 1 if size == len(order) else min(int(GROWTH * size) + 1, len(order))


def _spread_out(moves: Array) -> list[int]:
    """The points by distance, in units of each variable's typical move, without those that crowd a nearer one."""
    units = [np.median(abs(own[own != 0])) if own.any() else 1 for own in moves.T]
    scaled = moves / np.array(units)
    distances, kept = np.linalg.norm(scaled, axis=1), list[int]()
    for row in np.argsort(distances, kind="stable")[: 10 * MOST_POINTS].tolist():
        if (np.linalg.norm(scaled[kept] - scaled[row], axis=1) > CROWDED * distances[row]).all():
            kept.append(row)
        if len(kept) == MOST_POINTS:
            break
    return kept


def _terms(moves: Array, extent: Array, is_quadratic: bool) -> Array:
    moves = moves[:, extent > 0] / extent[extent > 0]
    first, second = np.triu_indices(moves.shape[1] * is_quadratic)
    return np.hstack([np.ones((len(moves), 1)), moves, moves[:, first] * moves[:, second]])


def _fit(moves: Array, outputs: list[Array], rows: list[int], is_quadratic: bool) -> LocalFit | None:
    """None unless the points fix every coefficient, with any one of them left out."""
    extent = abs(moves[rows]).max(axis=0)
    design = _terms(moves[rows], extent, is_quadratic)
    left, singular, right = np.linalg.svd(design, full_matrices=False)
    freedom = 1 - np.sum(left**2, axis=1)  # 1 less each point's leverage
    if singular[-1] < 1e-9 * singular[0] or freedom.min() < 1e-9:
        return None
    inverse = right.T / singular @ left.T
    coefficients = [inverse @ output[rows] for output in outputs]
    errors = [
        np.linalg.norm(output[rows] - design @ own, axis=1) / freedom
        for output, own in zip(outputs, coefficients, strict=True)
    ]
    return LocalFit(rows, extent, is_quadratic, inverse, coefficients, errors)
