"""The noisy search in many variables, where a polynomial has more coefficients than the budget can pay for.

Each round has a mirrored pair of points on each axis of a random frame. Their differences are slopes that no
curvature spoils, and their sums are curvatures, which shape the next frame.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .curvature import Curvatures
from .ellipsoid import Ellipsoid
from .limits import Sampled, project

if TYPE_CHECKING:
    from ..._types import Array, Mask
    from ..weights import Weights

#: The second difference that a frame is sized for, in units of the noise. It falls to this from whatever the first
#: steps give, over a share of the rounds: a wide frame learns the shape of f, and a narrow one has no bias.
DEPTH, SETTLING = 30.0, 0.6

#: The least that the depth falls to in a shallow well.
SHALLOWEST = 8.0

#: The longest step, in lengths of the frame.
REACH = 2.0

#: The rounds over which a drift is told from a random walk.
DRIFT_ROUNDS = 6

#: A second difference of a fit's cost counts beside its Gauss-Newton curvature above so many deviations.
CLEAR_BEND = 8


class Residuals(NamedTuple):
    """Of a fit: their changes from the centre, a row for each of the latest points; and their weights there."""

    changes: Array
    weights: Weights


class Mirrors(Ellipsoid):
    """The frame is x = centre + unit * (axes @ z), for the columns z of a rotation."""

    def __init__(self, centre: Array, axes: Array, budget: int, steps: Array, lower: Array, upper: Array) -> None:
        super().__init__(centre, steps, lower, upper)
        n, self.axes = self.n, axes
        self._rounds_to_settle = SETTLING * budget / self.round_size(budget)
        self._depth, self._square_rounds = 0.0, 6  # the most in which each variable finds its own scale
        self._before: tuple[Array, Array] | None = None  # the last round's centre and gradient
        self._walker, self._path = centre, [centre]
        self._final_depth, self._typical = DEPTH, np.inf  # the second is the last round's second difference
        self._has_gone_uphill = False
        self._failures = np.zeros(n)  # of each axis in those rounds, until it has worked
        self._turns, self._last = 0.0, np.zeros(n)
        self._steerings: list[Array] = []
        self._rotation, self._curvatures = np.eye(n), Curvatures(n)
        self._confine()

    def round_size(self, _budget: int) -> int:
        return 2 * self.n + 3

    def probe(self) -> Array:
        """Where the next round is laid. `centre`, the answer, is a mean of these."""
        return self._walker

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

    def _differences(self, changes: Array) -> tuple[Array, Array]:
        """The slope and the curvature along each axis, for each column of changes at the latest points."""
        padded, sides = np.full((2 * self.n, changes.shape[1]), np.nan), self._sides[:, :, None]
        padded[: self._count] = changes[len(changes) - self._count :][: 2 * self.n]
        chords = padded.reshape(self.n, 2, -1) / sides
        bends = 2 * (chords[:, 0] - chords[:, 1]) / (sides[:, 0] - sides[:, 1])
        return chords[:, 0] - bends * sides[:, 0] / 2, bends

    def advance(self, values: Array, level: float, noise: float, limits: Sampled, fit: Residuals | None) -> Array:
        """The last of the values are those of the sample. A pair that failed, or was not paid for, says nothing.
        Returns the new multipliers."""
        all_slopes, all_bends = self._differences(np.c_[(values - level) / noise, limits.values - limits.level])
        slopes, bends = all_slopes[:, 0], all_bends[:, 0]
        sound = np.isfinite(slopes) & (abs(bends) < 1e4 * max(DEPTH, np.median(np.nan_to_num(abs(bends)))))
        if not sound.any():
            self.retreat(self._walker)
            return limits.prices
        typical = max(float(bends[sound].mean()), 2)
        slopes, bends = np.where(sound, slopes, 0), np.where(sound, bends, typical)
        # A variable that is pressed against its bound stays there, and its axis shrinks until the slope is modest.
        is_pressed = self._is_near & (slopes * self._sides[:, 0] > 3)
        sizes = np.maximum(np.where(is_pressed, np.maximum(abs(bends), abs(slopes)), abs(bends)), 2)
        if (sound & ~is_pressed).any():
            typical = max(float(bends[sound & ~is_pressed].mean()), 2)
        self._typical, inverse = typical, np.linalg.inv(self.axes @ self._rotation) / self.unit
        self.estimate, self.jac, self.hess = level, noise * slopes @ inverse, noise * typical * inverse.T @ inverse
        rows = np.nan_to_num(all_slopes[:, 1:].T)
        if self._square_rounds:  # no step is made, but the next sizes must be those of a better Lagrangian
            gradient, root = slopes + limits.prices @ rows / noise, np.diag(np.maximum(typical, sizes) ** -0.5)
            prices = noise * self._within(limits, rows, gradient, root)[1] if rows.size else limits.prices
            self._even_out(np.where(sound, sizes, abs(all_bends[:, 0])), np.where(is_pressed, 0, slopes))
            return prices
        if fit is None:
            usable, curvatures = sound & ~self._is_near, np.maximum(typical, sizes / 2)
            shape = self._secant(inverse, typical, noise, usable) @ self._regress(
                inverse, bends, usable, typical, noise
            )
            sizes = np.where(usable, typical, sizes)
        else:
            gradient, shape = self._gauss_newton(fit, sound, sizes, typical, noise)
            slopes, curvatures, sizes = gradient - limits.prices @ rows / noise, *np.full((2, self.n), typical)
        newton, prices = -shape @ (shape.T @ (slopes / curvatures)), limits.prices
        reached = limits.level + rows @ newton
        if prices.any() or np.any((reached < limits.lower) | (reached > limits.upper)):
            newton, prices = self._within(limits, rows, slopes + prices @ rows / noise, shape / np.sqrt(curvatures))
        is_far = np.linalg.norm(newton[~is_pressed]) > REACH
        self._step(newton, is_pressed)
        if is_far and not self._turns:  # the frame sets the longest step, so it must not shrink on the way
            self._depth = 3 * typical
        self._reshape(shape, sizes, typical, float(sound.mean()))
        return noise * prices

    def take_back(self, centre: Array) -> None:
        """The steps since that centre have gone uphill. Once may be an error in the Hessian. If it happens again, the
        frame has outgrown a shallow well, and must make do with less depth."""
        self.retreat(centre)
        self._depth /= 4
        if self._has_gone_uphill:
            self._final_depth = min(max(self._typical / 3, SHALLOWEST), self._final_depth)
        self._has_gone_uphill = True

    def _regress(self, inverse: Array, bends: Array, usable: Mask, typical: float, noise: float) -> Array:
        """The change of frame that recent second differences call for. An axis near a bound keeps its direction."""
        self._curvatures.add(self._walker, (self.unit * (self.axes @ self._rotation).T)[usable], noise * bends[usable])
        change = self._curvatures.change_of_frame(inverse, typical, noise)
        return np.where(self._is_near | self._is_near[:, None], np.eye(self.n), change)

    def _gauss_newton(
        self, fit: Residuals, sound: Mask, sizes: Array, typical: float, noise: float
    ) -> tuple[Array, Array]:
        """The gradient of a fit's cost, and the change of frame that makes every curvature the typical one. The slopes
        of the residuals give all of the Hessian at once, but for what the second differences add."""
        jacobian, weights = np.where(sound[:, None], self._differences(fit.changes)[0], 0), fit.weights
        hessian = jacobian * weights.step_curvatures @ jacobian.T / noise
        hessian += np.diag(np.where(sound, np.maximum(sizes - hessian.diagonal() - CLEAR_BEND, 0), typical))
        curvatures, directions = np.linalg.eigh(hessian / typical)
        return jacobian @ weights.slopes / noise, directions * np.clip(curvatures, 0.1, 30) ** -0.5 @ directions.T

    def _within(self, limits: Sampled, rows: Array, gradient: Array, root: Array) -> tuple[Array, Array]:
        """Newton's step within the bounds and the linearised limits, and its multipliers in units of the noise. The
        inverse Hessian is root @ root.T."""
        moves = (self.unit[:, None] * self.axes @ self._rotation)[self._is_near]
        lower = np.r_[limits.lower - limits.level, (self.lower - self._walker)[self._is_near]]
        upper = np.r_[limits.upper - limits.level, (self.upper - self._walker)[self._is_near]]
        step, prices = project(-gradient @ root, np.r_[rows, moves] @ root, lower, upper)
        return root @ step, prices[: len(rows)]

    def _even_out(self, sizes: Array, slopes: Array) -> None:
        """A turning frame would be slow to find one variable whose first step is far too short or too long. A size is
        NaN where the pair failed. Once may be chance, so an axis shrinks only if it fails twice from the start."""
        has_failed = np.isnan(sizes)
        wanted = self._final_depth if self._final_depth < DEPTH else max(np.nanmedian(sizes), DEPTH)
        stretch = np.clip(np.sqrt(wanted / np.maximum(sizes, abs(slopes) / 2)), 0.03, 4)
        self._failures = np.where(has_failed, self._failures + 1, -np.inf)
        stretch[has_failed] = np.where(self._failures > 1, 0.2, 1)[has_failed]
        is_even = abs(np.log(stretch)).max() < 0.9 and self._failures.max() < 1
        self._square_rounds = 0 if is_even else self._square_rounds - 1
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
        if self._drifts(steering):
            self._turns /= 2
        moved = self._walker + self.unit * (self.axes @ step) / (1 + self._turns / 2)
        self._walker = np.clip(moved, self.lower, self.upper)
        self._path.append(self._walker)
        recent = self._path[-max(1, min(int(2 * self._turns), len(self._path) // 2)) :]
        self.centre = np.clip(np.mean(recent, axis=0), self.lower, self.upper)
        self.is_moving = bool(self._turns < 1 and abs(newton[~is_pressed]).max(initial=0) > 0.25)

    def _drifts(self, steering: Array) -> bool:
        """Whether the latest steps add up to far more than a random walk would. Steps can reverse in the stiff
        directions while there is still a way to go in the others."""
        self._steerings = [*self._steerings[1 - DRIFT_ROUNDS :], self.axes @ steering]
        steps = np.linalg.solve(self.axes, np.transpose(self._steerings))
        drifts = len(self._steerings) == DRIFT_ROUNDS and np.sum(steps.sum(axis=1) ** 2) > 2 * np.sum(steps**2)
        self._steerings = self._steerings[DRIFT_ROUNDS // 2 :] if drifts else self._steerings
        return bool(drifts)

    def _reshape(self, secant: Array, sizes: Array, typical: float, sound_share: float) -> None:
        self._depth = max(min(self._depth or typical, 3 * typical), self._final_depth)
        self._depth *= (self._final_depth / self._depth) ** (1 / max(self._rounds_to_settle, 1))
        self._rounds_to_settle -= 1
        trust = 0.15 + 0.15 * min(typical / (10 * DEPTH), 1)
        shape = (sizes / np.exp(np.log(sizes).mean())) ** -trust
        growth = np.clip((self._depth / typical) ** 0.3, 0.5, 1.2 if sound_share > 0.6 else 0.8)
        self.axes = self.axes @ self._rotation @ (secant * shape) @ self._rotation.T * growth
        self._confine()
