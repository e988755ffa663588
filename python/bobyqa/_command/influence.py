"""What each variable does to the outputs near the best point, from the evaluations that have been made."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from .._types import Array

#: The step that is described: a share of a variable's range, or else of its value.
SHARE = 0.1

#: In steps: the distance within which an output's own roughness outweighs what a quadratic misses.
ROUGH_WITHIN = 0.03
MOST_POINTS = 400


class Influence(NamedTuple):
    #: A row for each variable, and a column for each output: the change over one step, to first and to second order.
    slopes: Array
    bends: Array

    def largest(self) -> Array:
        """Of the changes over a step up and a step down."""
        changes: Array = abs(self.slopes) + abs(self.bends)
        return changes


def fit_influence(steps: Array, changes: Array) -> Influence:
    """From a row for each evaluation, of its steps from the best point and the changes that they made. A variable
    that has not moved enough to tell has NaN."""
    distances = np.linalg.norm(steps, axis=1)
    near = np.argsort(distances)[:MOST_POINTS]
    steps, n = steps[near], steps.shape[1]
    weights = 1 / (ROUGH_WITHIN**3 + distances[near, None] ** 3)
    first, second = np.triu_indices(n if len(near) > (n + 1) * (n + 2) // 2 else 0, 1)
    design = weights * np.c_[np.ones(len(near)), steps, steps**2, steps[:, first] * steps[:, second]]
    ridge = np.diag(np.r_[np.full(n + 1, 1e-3), np.full(n + first.size, 0.1)])
    inverse = np.linalg.pinv(np.r_[design, ridge])
    terms = inverse[:, : len(near)] @ (weights * changes[near])
    terms[1 : n + 1][np.linalg.norm(inverse[1 : n + 1], axis=1) > 100] = np.nan
    return Influence(terms[1 : n + 1], terms[n + 1 : 2 * n + 1])
