"""The noisy search in many variables, where a polynomial has more coefficients than the budget can pay for.

Each round has a mirrored pair of points on each axis of a random frame. Their differences are slopes that no
curvature spoils, and their sums are curvatures, which shape the next frame.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ..._types import Array, Mask

#: The second difference that a frame is sized for, in units of the noise. It falls to this from whatever the first
#: steps give, over a share of the rounds: a wide frame learns the shape of f, and a narrow one has no bias.
DEPTH, SETTLING = 30.0, 0.6

#: The longest step, in lengths of the frame.
REACH = 2.0


class Mirrors:
    """The frame is x = centre + unit * (axes @ z), for the columns z of a rotation. It answers as a `Region` does."""

    def __init__(self, centre: Array, budget: int, steps: Array, lower: Array, upper: Array) -> None:
        self.centre, self.unit, self.lower, self.upper = centre, steps, lower, upper
        self.n = n = len(centre)
        self.is_moving, self.estimate = True, np.nan
        self.jac, self.hess = np.full(n, np.nan), np.full((n, n), np.nan)
        self.axes: Array = np.eye(n)
        self._rounds_to_settle = SETTLING * budget / self.round_size(budget)
        self._depth, self._square_rounds = 0.0, 4  # the most in which each variable finds its own scale
        self._before: tuple[Array, Array] | None = None  # the last round's centre and gradient
        self._walker, self._path = centre, [centre]
        self._turns, self._last = 0.0, np.zeros(n)
        self._rotation = np.eye(n)
        self._confine()

    def round_size(self, _budget: int) -> int:
        return 2 * self.n + 3

    def probe(self) -> Array:
        """Where the next round is laid. `centre`, the answer, is a mean of these."""
        return self._walker

    def extent(self) -> Array:
        return np.asarray(self.unit * np.hypot.reduce(abs(self.axes), axis=1), np.float64)

    def _confine(self) -> None:
        widest = np.minimum(self.upper / 2 - self.lower / 2, 100 * np.maximum(self.unit, abs(self._walker))) / self.unit
        narrowest = np.minimum(1e-12 * np.maximum(1, abs(self._walker) / self.unit), widest)
        extent = self.extent() / self.unit
        self.axes = self.axes * (np.clip(extent, narrowest, np.maximum(widest, 1e-12)) / extent)[:, None]

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """A variable near a bound gets an axis of its own, on which a pair can be laid to one side."""
        room = np.minimum(self._walker - self.lower, self.upper - self._walker) / self.unit
        lengths = self.extent() / self.unit
        self._is_near = room < lengths * min(1, 3 / self.n**0.5)
        far, near = np.flatnonzero(~self._is_near), np.flatnonzero(self._is_near)
        if near.size:
            kept = np.linalg.qr(self.axes[far].T)[1].T
            self.axes = np.diag(np.maximum(1 / np.linalg.norm(np.linalg.inv(self.axes), axis=0), lengths / 10))
            self.axes[np.ix_(far, far)] = kept
        self._rotation = np.eye(self.n)
        if not self._square_rounds:
            self._rotation[np.ix_(far, far)] = np.linalg.qr(generator.standard_normal((far.size, far.size)))[0]
        self._sides = np.tile([1.0, -1.0], (self.n, 1))
        inward = np.where(self._walker - self.lower < self.upper - self._walker, 1.0, -1.0)
        self._sides[near] = inward[near, None] * [1.0, 0.5]
        offsets = self._sides[:, :, None] * (self.unit * (self.axes @ self._rotation).T)[:, None]
        points = np.resize(offsets.reshape(-1, self.n), (count, self.n)) + self._walker
        self._count = count
        return np.clip(points, self.lower, self.upper)

    def retreat(self, centre: Array) -> None:
        self.centre = self._walker = centre
        self._path, self._before, self.axes = [centre], None, self.axes / 2
        self._confine()

    def advance(self, _x: Array, values: Array, level: float, noise: float) -> None:
        """The last of the values are those of the sample. A pair that failed, or was not paid for, says nothing."""
        rises = np.full(2 * self.n, np.nan)
        rises[: self._count] = (values[len(values) - self._count :][: 2 * self.n] - level) / noise
        chords = rises.reshape(-1, 2) / self._sides
        bends = 2 * (chords[:, 0] - chords[:, 1]) / (self._sides[:, 0] - self._sides[:, 1])
        slopes = chords[:, 0] - bends * self._sides[:, 0] / 2
        sound = np.isfinite(slopes) & (abs(bends) < 1e4 * max(DEPTH, np.median(np.nan_to_num(abs(bends)))))
        if not sound.any():
            self.retreat(self._walker)
            return
        typical = max(float(bends[sound].mean()), 2)
        slopes, bends = np.where(sound, slopes, 0), np.where(sound, bends, typical)
        # A variable that is pressed against its bound stays there, and its axis shrinks until the slope is modest.
        is_pressed = self._is_near & (slopes * self._sides[:, 0] > 3)
        sizes = np.maximum(np.where(is_pressed, np.maximum(abs(bends), abs(slopes)), abs(bends)), 2)
        if (sound & ~is_pressed).any():
            typical = max(float(bends[sound & ~is_pressed].mean()), 2)
        inverse = np.linalg.inv(self.axes @ self._rotation) / self.unit
        self.estimate, self.jac, self.hess = level, noise * slopes @ inverse, noise * typical * inverse.T @ inverse
        if self._square_rounds:
            self._even_out(np.where(sound, sizes, typical), np.where(is_pressed, 0, slopes))
            return
        shape = self._secant(inverse, typical, noise, sound & ~self._is_near)
        self._step(-shape @ (shape.T @ (slopes / np.maximum(typical, sizes / 2))), is_pressed)
        self._reshape(shape, sizes, typical, float(sound.mean()))

    def _even_out(self, sizes: Array, slopes: Array) -> None:
        """A turning frame would be slow to find one variable whose first step is far too short."""
        stretch = np.clip(np.sqrt(max(np.median(sizes), DEPTH) / np.maximum(sizes, abs(slopes) / 2)), 0.2, 4)
        self._square_rounds = self._square_rounds - 1 if abs(np.log(stretch)).max() > 0.9 else 0
        self.axes = self.axes * stretch
        self._confine()

    def _secant(self, inverse: Array, typical: float, noise: float, usable: Mask) -> Array:
        """The change of frame that makes the curvature along the last step the typical one (BFGS, in factored
        form), as far as the change of gradient stands out from the noise."""
        before, self._before = self._before, (self._walker, self.jac)
        if before is None or not (s := np.where(usable, inverse @ (self._walker - before[0]), 0)).any():
            return np.eye(self.n)
        y = np.where(usable, np.linalg.solve(inverse.T, self.jac - before[1]) / (noise * typical), 0)
        belief = (s @ s) / (s @ s + 10 * self.n / typical**2 + 0.01 * (y @ y)) * usable.mean() ** 4
        if s @ y < 0.2 * (s @ s):
            belief = min(belief, 0.8 * (s @ s) / (s @ s - s @ y))
        y = belief * y + (1 - belief) * s
        change: Array = np.eye(self.n) + np.outer(s, np.sqrt((s @ y) / (s @ s)) * s - y) / (s @ y)
        return change if np.isfinite(change).all() else np.eye(self.n)

    def _step(self, newton: Array, is_pressed: Mask) -> None:
        """Steps that reverse show that only noise is left. The gain then falls, and the answer is their mean."""
        newton = newton * min(1, REACH / max(float(np.linalg.norm(newton[~is_pressed])), 1e-300))
        step = self._rotation @ newton
        steering = self._rotation @ np.where(is_pressed, 0, newton)
        if self._last.any():
            self._turns = max(self._turns + (1 if steering @ self._last < 0 else -0.7), 0)
        self._last = steering
        moved = self._walker + self.unit * (self.axes @ step) / (1 + self._turns / 2)
        self._walker = np.clip(moved, self.lower, self.upper)
        self._path.append(self._walker)
        recent = self._path[-max(1, min(int(2 * self._turns), len(self._path) // 2)) :]
        self.centre = np.clip(np.mean(recent, axis=0), self.lower, self.upper)
        self.is_moving = bool(self._turns < 1 and abs(newton[~is_pressed]).max(initial=0) > 0.25)

    def _reshape(self, secant: Array, sizes: Array, typical: float, sound_share: float) -> None:
        self._depth = max(min(self._depth or typical, 3 * typical), DEPTH)
        self._depth *= (DEPTH / self._depth) ** (1 / max(self._rounds_to_settle, 1))
        self._rounds_to_settle -= 1
        trust = 0.15 + 0.15 * min(typical / (10 * DEPTH), 1)
        shape = (sizes / np.exp(np.log(sizes).mean())) ** -trust
        growth = np.clip((self._depth / typical) ** 0.3, 0.5, 1.2 if sound_share > 0.6 else 0.8)
        self.axes = self.axes @ self._rotation @ (secant * shape) @ self._rotation.T * growth
        self._confine()
