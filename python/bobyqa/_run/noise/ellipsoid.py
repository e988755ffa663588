"""The region in which a noisy search samples."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ..._types import Array

#: The limits on its extent along a variable, in multiples of that variable's size or first step.
NARROWEST, WIDEST = 1e-12, 100


class Ellipsoid:
    """The points x = probe() + unit * (axes @ z), for z in the unit ball."""

    def __init__(self, centre: Array, first_steps: Array, lower: Array, upper: Array) -> None:
        #: The estimate of the minimum.
        self.centre = centre
        self.unit, self.lower, self.upper, self.n = first_steps, lower, upper, len(centre)
        self.axes: Array = np.eye(self.n)
        self.is_moving = True
        #: Of the value at the centre, and of the derivatives there.
        self.estimate, self.jac, self.hess = np.nan, np.full(self.n, np.nan), np.full((self.n, self.n), np.nan)

    def probe(self) -> Array:
        """Where the next round of samples is laid."""
        return self.centre

    def extent(self) -> Array:
        return np.asarray(self.unit * np.hypot.reduce(abs(self.axes), axis=1), np.float64)

    def _confine(self) -> None:
        """No wider than the box, nor far wider than the variable itself, nor lost in its rounding."""
        sizes, extent = np.maximum(1, abs(self.probe()) / self.unit), self.extent() / self.unit
        widest = np.minimum((self.upper / 2 - self.lower / 2) / self.unit, WIDEST * sizes)
        allowed = np.clip(extent, np.minimum(NARROWEST * sizes, widest), np.maximum(widest, NARROWEST))
        self.axes = self.axes * (allowed / extent)[:, None]
