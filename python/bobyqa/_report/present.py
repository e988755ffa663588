"""Gives a result the form that the user sees. Inside, `fun` is always the number that is minimised."""

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING, Any

import numpy as np

from .result import DISCRETE, FIXED
from .status import ADVICE, MESSAGES, NO_FINITE_FIT, NOISE_ADVICE, Status

if TYPE_CHECKING:
    from .._portable import Namer
    from .result import Result


MOST_NAMES = 20

_ROUGH_CONSTRAINTS = (
    " That includes what the constraints' roughness can cost. Unless ctol is given, a constraint that is rough counts "
    "as met within at most twice its roughness. Keep more digits, or tighten the simulation's tolerance, to do better."
)


def present(
    result: Result, namer: Namer | None = None, box: Any = None, sign: int = 1, hidden: int = 0, errordef: float = 0
) -> Result:
    """`box` has the lower bounds and the upper. The last `hidden` constraints stand for bounds on tied variables."""
    result.pop("sizes", None)
    if box is not None:
        result["_box"] = box
    if hidden and "limits" in result:
        hide_constraints(result, hidden)
    if errordef:
        result["_errordef"] = errordef
    if result["status"] is Status.DIVERGED and "residuals" in result:
        result["message"] = result["message"].replace(MESSAGES[Status.DIVERGED], NO_FINITE_FIT)
    if sign < 0:
        result.update(
            {name: -result[name] for name in ("fun", "jac", "hess", "multipliers") if result.get(name) is not None}
        )
    if "residuals" in result:  # as SciPy's least_squares has it
        result["cost"], result["fun"] = result["fun"], result.pop("residuals")
        if "jacobian" in result:
            result["grad"], result["jac"] = result["jac"], result.pop("jacobian")
    if (worst := result.pop("worst", None)) and result["status"] is not Status.RUNNING:
        result["message"] += f" {worst}"
    if "feasible" in result and result.roughness:
        result["message"] = result["message"].replace(NOISE_ADVICE, "").replace(ADVICE, "") + _ROUGH_CONSTRAINTS
    if remark := result.pop("remark", None):
        result["message"] += f" {remark}"
    if namer is not None:
        result["params"] = namer(result["x"])
    if (stderr := result.get("stderr")) is not None and (
        any(result["active_mask"].tolist()) or not sum(stderr.tolist()) < inf
    ):
        result["message"] += _gaps_in_errors(result)
    if (
        "multipliers" in result
        and stderr is not None
        and np.nan_to_num(result.multipliers).any()
        and np.isfinite(stderr).any()
    ):
        result["message"] += " The standard errors take the active constraints to hold exactly."
    if "intervals" in result and result.status is not Status.RUNNING:
        result["message"] += _gaps_in_intervals(result)
    return result


def hide_constraints(result: Result, count: int) -> None:
    """The last so many, which stand for bounds on tied variables."""
    limits = [*result.pop("limits").items()]
    outputs, multipliers = result.pop("outputs"), result.pop("multipliers")
    for (name, _), multiplier in zip(limits[-count:], multipliers[-count:], strict=True):
        if np.nan_to_num(multiplier):
            result["message"] += f" A bound holds back {name}, and any standard errors take it to hold exactly."
    if len(limits) > count:
        result.update(limits=dict(limits[:-count]), outputs=outputs[:-count], multipliers=multipliers[:-count])


def _listed(names: Any) -> str:
    return ", ".join(names[:MOST_NAMES]) + f" and {len(names) - MOST_NAMES} more" * (len(names) > MOST_NAMES)


def _gaps_in_intervals(result: Result) -> str:
    names, is_asked = np.array(result._names()), (result.levels > 0) & (result.active_mask < FIXED)
    cause = "the profile could not be followed" if result.status is Status.CONVERGED else "the run ended first"
    groups = [
        (np.isinf(result.intervals).any(axis=1), "An end of the interval is open, since f never rose enough: {}."),
        (np.isnan(result.intervals).any(axis=1) & is_asked, f"An end of the interval is unknown, since {cause}: {{}}."),
    ]
    return "".join(f" {words.format(', '.join(names[chosen]))}" for chosen, words in groups if chosen.any())


def _gaps_in_errors(result: Result) -> str:
    names, sides, stderr = np.array(result._names()), result.active_mask, result.stderr
    unknown = None
    if result.status is Status.CONVERGED:
        measured = "the Jacobian" if "cost" in result else "the curvature"
        unknown = f"{measured} was not the same at two lengths of step: f is no sound parabola at x, or failed near it"
    if np.any(result.get("multipliers", 0) != 0) and unknown:
        unknown = "f could not be measured along the active constraints"
    if result.get("loss") in ("l1", "max"):
        unknown = f"the loss {result.loss!r} has no curvature; resample the data for them"
    is_bound = (abs(sides) == 1) & (result.status is Status.CONVERGED)
    is_held = is_bound & (("cost" not in result) | (np.isnan(stderr) & np.isfinite(stderr).any()))
    groups = [
        (sides == FIXED, "Fixed, so with no standard error: {}."),
        (is_bound & ~is_held, "On a bound, which the standard errors do not allow for: {}."),
        (is_held, "On a bound, so with no standard error, and the others are conditional on that: {}."),
        (sides == DISCRETE, "Discrete, so with no standard error, and the others are conditional on the choice: {}."),
        (np.isinf(stderr), "Not determined by the data: {}."),
    ]
    text = "".join(f" {words.format(_listed(names[chosen]))}" for chosen, words in groups if chosen.any())
    if np.isnan(stderr[(sides < FIXED) & ~is_held]).any():
        text += f" There are no standard errors, since {unknown or 'the run has not converged'}."
    return text
