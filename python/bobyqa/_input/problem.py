"""A problem as it has been read: all that the core needs to start."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._extension import core
from .._report.present import present
from .checks import InputError
from .fit_options import Priors
from .space import Space

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._portable import Namer
    from .._report.result import Result
    from .._types import Array
    from .constraints import Limits
    from .structure import Structure

MOST_VARIABLES, MOST_POINTS, MOST_DENSE_VARIABLES, _, MOST_MIXED_VARIABLES = core.limits()

#: A fit with so many free variables looks for a pattern in its Jacobian.
FEWEST_FOR_A_PATTERN = 30

#: The share by which a stored point may break a tie, as it does if a spreadsheet has kept only some of its digits.
TIE_TOLERANCE = 1e-8


class Problem(NamedTuple):
    """A zero asks the core for its default. Every list has an entry for each variable, fixed or free."""

    x0: list[float]
    lower: list[float]
    upper: list[float]
    rhobeg: list[float]
    rhoend: list[float]
    #: By their names in the core's table. Those that users may give are all there. The loss may be a function.
    options: dict[str, Any]
    least_squares: bool = False
    space: Space = Space()
    limits: Limits | None = None
    priors: Priors | None = None
    #: What the user has said of a fit's Jacobian.
    structure: Structure | None = None
    #: -1 if the user sees minus the value that is minimised.
    sign: int = 1
    #: The places of the tied variables that have bounds, and whose ties are not linear.
    nonlinear_bounds: tuple[int, ...] = ()

    def free(self) -> list[int]:
        return [i for i, low in enumerate(self.lower) if low < self.upper[i]]

    def with_options(self, **options: Any) -> Problem:
        return self._replace(options=self.options | options)

    def held_at(self, x: Array, places: Any) -> Problem:
        """Starting at x, with these variables fixed there."""
        box = np.array([self.lower, self.upper])
        box[:, places] = x[places]
        return self._replace(x0=x.tolist(), lower=box[0].tolist(), upper=box[1].tolist())

    def allows(self, x: Array) -> bool:
        """Whether the run could ask for this point."""
        is_inside = (x >= self.lower) & (x <= self.upper)
        is_inside[self.space.tied_places()] = True
        if not is_inside.all() or not np.array_equal(self.space.snapped(x.copy()), x):
            return False
        if np.isnan(self.untied(x[None])).any():
            return False
        return not self.limits or self.limits.are_kept(x)

    def presenter(self) -> Callable[[Result], Result]:
        """What gives a result the form that the user sees."""
        hidden = sum(block.is_bound for block in self.limits.blocks) if self.limits else 0
        namer, box, errordef = self.space.namer(), self.stated_box(), errordef_of(self.options)
        return partial(present, namer=namer, box=box, sign=self.sign, hidden=hidden, errordef=errordef)

    def stated_box(self) -> tuple[list[float], list[float]]:
        """The lower and the upper bounds, in which a tied variable has its own."""
        lower, upper = (self.lower.copy(), self.upper.copy()) if self.space.ties else (self.lower, self.upper)
        for tie in self.space.ties:
            for i, low, high in zip(tie.places, tie.lower, tie.upper, strict=True):
                lower[i], upper[i] = low, high
        return lower, upper

    def key_namer(self) -> Namer | None:
        """For the user's functions, if they take a dict."""
        return self.space.namer() if self.space.names.is_dict else None

    def untied(self, points: Array) -> Array:
        """With the tied variables at their starts, as a search holds them; or NaN where a point breaks a tie or its
        bounds."""
        if not (places := self.space.tied_places()):
            return points
        held, (lower, upper) = points.copy(), np.array(self.stated_box())[:, places]
        with np.errstate(all="ignore"):
            for x, own in zip(points, held, strict=True):
                tied = self.space.followed(x)[places]
                holds = np.allclose([tied, np.clip(tied, lower, upper)], x[places], TIE_TOLERANCE, 0)
                own[places] = np.take(self.x0, places) if holds else np.nan
        return held

    def held_like(self, x: Array) -> Array:
        """With the variables that are fixed here at their values."""
        return np.where(np.less(self.lower, self.upper), x, self.lower)

    def why_no_jacobian(self) -> str:
        """What keeps a fit from following its Jacobian, which needs a smooth cost and only bounds. Empty if nothing."""
        if self.options["loss"] in ("l1", "max"):
            return f"the loss {self.options['loss']!r} is not smooth"
        if self.space.choices:
            return "some variables are discrete"
        return "a constraint was in the way" if self.limits else ""

    @property
    def names(self) -> tuple[str, ...] | None:
        return self.space.names.text()

    @property
    def maxfev(self) -> int:
        return int(self.options["maxfev"])

    @property
    def asynchronous(self) -> bool:
        """Whether each value is taken as it arrives, and no worker is left to wait."""
        return bool(self.options.get("asynchronous"))

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self.limits.blocks[0].labels or ()) if self.limits else ()

    @property
    def has_errors(self) -> bool:
        return self.least_squares or self.options["errordef"] > 0


def errordef_of(options: dict[str, Any]) -> float:
    """The rise in f, or in a fit's χ², at one standard error. Zero unless the user has said what it is."""
    return float(options.get("errordef") or options.get("absolute_sigma") or 0)


def clipped(x: list[float], lower: list[float], upper: list[float]) -> list[float]:
    return [low if v <= low else high if v >= high else v for v, low, high in zip(x, lower, upper, strict=True)]


def check_size(name: str, n_free: int, npt: int) -> None:
    if n_free > MOST_VARIABLES:
        raise InputError(f"{name} has {n_free} free variables; the limit is {MOST_VARIABLES}, so fix some of them")
    if npt > MOST_POINTS:
        raise InputError(f"npt is {npt}; the limit is {MOST_POINTS}, and {2 * n_free + 1} is the usual choice")


def check_dense_size(n_free: int) -> None:
    if n_free > MOST_DENSE_VARIABLES:
        raise InputError(
            f"x0 has {n_free} free variables; the limit for a fit, errordef or constraints is {MOST_DENSE_VARIABLES}, "
            "other than for one smooth fit within bounds whose Jacobian is sparse. Fix some of them, or use minimize "
            "alone"
        )
