"""Polynomials that are fitted to many outputs at once, by weighted least squares. Each output gets the degree that
its samples support."""

from __future__ import annotations

from functools import lru_cache
from itertools import combinations_with_replacement
from math import comb
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ..._types import Array, Places

#: The most terms above the second degree, and at it.
MOST_TERMS, MOST_QUADRATIC_TERMS = 330, 1400

#: Samples further from the centre than this are left out.
REACH = 2.0

#: The least samples for each term.
SAMPLES_A_TERM = 1.3

#: A degree above the second is allowed only if it inflates no variance of a lower term by more than this. Samples that
#: all lie on one sphere cannot tell a cubic from a slope.
MOST_INFLATION = 60

#: A term must lower the sum of squares by so many variances. Generalised cross-validation has 2, and often overfits.
TERM_PENALTY = 4


@lru_cache(maxsize=16)
def terms_of(n: int, degree: int) -> Places:
    """Each row lists the factors of a term, as indices into (1, z). Lower degrees come first."""
    return np.array(list(combinations_with_replacement(range(n + 1), degree)))


def highest_degree(n: int) -> int:
    higher = (degree for degree in (3, 4) if comb(n + degree, degree) <= MOST_TERMS)
    return max(higher, default=2 if comb(n + 2, 2) <= MOST_QUADRATIC_TERMS else 1)


def design_of(z: Array, terms: Places) -> Array:
    extended = np.concatenate([np.ones((*z.shape[:-1], 1)), z], axis=-1)
    design: Array = extended[..., terms[:, 0]]
    for factors in terms.T[1:]:
        design = design * extended[..., factors]
    return design


def weights_of(z: Array) -> Array:
    """They fall away outside the unit ball."""
    weights: Array = 1 / (1 + (np.sum(z * z, axis=1) / 2) ** 4)
    return weights


class Polynomials:
    def __init__(self, z: Array, outputs: Array, least_degree: int = 1) -> None:
        """There is a row of outputs for each sample. `least_degree` holds for the first output, if samples allow."""
        n, weights = z.shape[1], weights_of(z)
        sizes = [comb(n + degree, degree) for degree in range(1, highest_degree(n) + 1)]
        sizes = sizes[:1] + [size for size in sizes[1:] if SAMPLES_A_TERM * size < weights.sum()]
        self.degree = len(sizes)
        self._terms = terms_of(n, self.degree)
        design, self._level = design_of(z, self._terms), weights @ outputs / weights.sum()
        spread = np.maximum(abs(outputs - self._level).max(axis=0), 1e-300)
        values, gram = (outputs - self._level) / spread, design.T * weights @ design
        gram[np.diag_indices_from(gram)] += 1e-11 * gram.diagonal().max()
        # The first columns of the inverse factor solve the fit of each lower degree too.
        self._root = np.linalg.inv(np.linalg.cholesky(gram)).T
        sizes = sizes[:2] + [size for size in sizes[2:] if self._inflation(size, sizes[1]) < MOST_INFLATION]
        self._root, self._terms, self.degree = (
            self._root[: sizes[-1], : sizes[-1]],
            self._terms[: sizes[-1]],
            len(sizes),
        )
        design = design[:, : sizes[-1]]
        parts = self._root.T @ (design.T * weights @ values)
        left = np.maximum(weights @ values**2 - np.cumsum(parts**2, axis=0)[np.array(sizes) - 1], 1e-12)
        freedom = np.maximum(weights.sum() - np.array(sizes), 0.5)[:, None]
        chosen = np.argmin(left / freedom**TERM_PENALTY, axis=0)
        chosen[0] = min(max(chosen[0], least_degree - 1), self.degree - 1)
        self._is_used = np.arange(sizes[-1])[:, None] < np.array(sizes)[chosen]
        self._coefficients = self._root @ (parts * self._is_used) * spread
        #: Of each output about its polynomial.
        self.scatter: Array = np.sqrt(np.take_along_axis(left / freedom, chosen[None], 0)[0]) * spread

    def _inflation(self, size: int, quadratic_size: int) -> float:
        """Of the variances of the terms up to the second degree, when there are `size` terms."""
        squares = self._root[:quadratic_size, :size] ** 2
        return float(np.max(squares.sum(axis=1) / squares[:, :quadratic_size].sum(axis=1)))

    def __call__(self, z: Array) -> Array:
        return self._level + design_of(z, self._terms) @ self._coefficients  # type: ignore[no-any-return]

    def slopes(self, z: Array) -> Array:
        """A row for each output."""
        steps = 1e-4 * np.eye(z.size)
        return (design_of(z + steps, self._terms) - design_of(z - steps, self._terms)).dot(self._coefficients).T / 2e-4  # type: ignore[no-any-return]

    def _errors_of(self, design: Array) -> Array:
        """The standard error of that combination of each output's coefficients, for a noise of 1."""
        return np.sqrt((design @ self._root) ** 2 @ self._is_used)  # type: ignore[no-any-return]

    def bend_error(self, z: Array, step: Array) -> float:
        """The standard error of the first output's second difference over that step."""
        design = np.array([1, -2, 1]) @ design_of(z + np.outer([-1, 0, 1], step), self._terms)
        return float(self._errors_of(design)[0] * self.scatter[0])

    def change_errors(self, z: Array, step: Array) -> Array:
        """The standard error of each output's central difference over that step."""
        return self._errors_of(design_of(z + step, self._terms) - design_of(z - step, self._terms)) * self.scatter

    def errors(self, z: Array) -> Array:
        """The standard error of each output there, for a noise of 1."""
        return self._errors_of(design_of(z, self._terms))
