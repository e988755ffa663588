"""A fit of a curve whose x has errors too.

The sum of the squared distances from a curve stays finite as the curve turns vertical, so from a poor start the way
down can lead there. The vertical residuals have no such way, so their fit supplies the start."""

from __future__ import annotations

from functools import partial
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.checks import count, number
from .._input.distances import Distances
from .._report.result import rank
from .._report.status import Status
from .least_squares import least_squares

if TYPE_CHECKING:
    from .._input.curves import Misfit
    from .._input.names import NamedStart
    from .._report.result import Result
    from .._types import Array

#: The settings that speak of the fit of the distances alone.
_NOT_FOR_THE_START = (
    *("journal", "recheck", "known", "history", "progress", "callback", "monitor"),
    *("intervals", "noisy", "ftarget", "maxfev", "max_nfev", "maxtime"),
)

#: The most evaluations for the start: over n + 1, and as a share of `maxfev`.
_START_EVALUATIONS, _START_SHARE = 50, 0.3

#: As a multiple of the least cost.
_NEAR_COST = 2


def _start_from(vertical: Result) -> Array:
    """A fit that has run away would hide that from the next, so then it is the first point that came near its cost."""
    if vertical.success or not np.isfinite(vertical.cost):
        return vertical.x
    is_near = vertical.history.fun <= _NEAR_COST * vertical.cost
    return vertical.history.x[is_near.argmax()] if is_near.any() else vertical.x


def fit_distances(
    misfit: Misfit, sigma_x: Any, start: NamedStart, jac: Any, bounds: Any, settings: dict[str, Any]
) -> Result:
    """`settings` are those of `least_squares`. The evaluations and the time for the start count in the result's."""
    distances, began, spent = Distances(misfit, sigma_x), monotonic(), 0
    limit = None if settings.get("maxfev") is None else count("maxfev", settings["maxfev"])
    seconds = None if settings.get("maxtime") is None else number("maxtime", settings["maxtime"])

    def fit(residuals: Misfit | Distances, x0: NamedStart, **more: Any) -> Result:
        nonlocal spent
        if seconds is not None:
            more["maxtime"] = max(seconds - (monotonic() - began), min(seconds, 1e-9))
        result = least_squares(
            residuals, x0, partial(residuals.jacobian, jac) if callable(jac) else jac, bounds, **more
        )
        result["nfev"] = spent = spent + result.nfev
        return result

    most = min(_START_EVALUATIONS * (len(start.x) + 1), int(_START_SHARE * (limit or 1e9)))
    if most > len(start.x) + 1 and settings.get("budget") is None:
        plain = {name: value for name, value in settings.items() if name not in _NOT_FOR_THE_START}
        vertical = fit(misfit, start, **plain, maxfev=most, history=True)
        if vertical.status is not Status.MAXTIME_REACHED:
            # No distance exceeds its vertical residual, so the user's start is kept only if it is better still.
            other = start._replace(x=_start_from(vertical), is_numeric=True)
            own = fit(distances, start, **plain, maxfev=1)
            if rank(vertical) < rank(own) or rank(fit(distances, other, **plain, maxfev=1)) < rank(own):
                start = other
    result = fit(distances, start, **settings | ({"maxfev": limit - spent} if limit else {}))
    if result.success:
        result["delta"] = distances.shifts(result.x)
    return result
