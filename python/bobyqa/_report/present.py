"""Gives a result the form that the user sees. Inside, `fun` is always the number that is minimised."""

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING

import numpy as np

from .status import ADVICE, NOISE_ADVICE, Status

if TYPE_CHECKING:
    from .result import Result


_ROUGH_CONSTRAINTS = (
    " That includes what the constraints' roughness can cost. Unless ctol is given, a constraint that is rough counts "
    "as met within at most twice its roughness. Keep more digits, or tighten the simulation's tolerance, to do better."
)


def present(result: Result, names: tuple[str, ...] | None = None) -> Result:
    if "residuals" in result:  # as SciPy's least_squares has it
        result["cost"], result["fun"] = result["fun"], result.pop("residuals")
        if "jacobian" in result:
            result["grad"], result["jac"] = result["jac"], result.pop("jacobian")
    if (worst := result.pop("worst", None)) and result["status"] is not Status.RUNNING:
        result["message"] += f" {worst}"
    if "feasible" in result and result.roughness:
        result["message"] = result["message"].replace(NOISE_ADVICE, "").replace(ADVICE, "") + _ROUGH_CONSTRAINTS
    if names:
        result["params"] = dict(zip(names, result["x"].tolist(), strict=True))
    if (stderr := result.get("stderr")) is not None and (result.active_mask.any() or not sum(stderr.tolist()) < inf):
        result["message"] += _gaps_in_errors(result)
    if "intervals" in result and result.status is not Status.RUNNING:
        result["message"] += _gaps_in_intervals(result)
    return result


def _gaps_in_intervals(result: Result) -> str:
    names, is_asked = np.array(result._names()), (result.levels > 0) & (result.active_mask != 2)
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
        unknown = "constraints are active, which they cannot allow for"
    if result.get("loss") in ("l1", "max"):
        unknown = f"the loss {result.loss!r} has no curvature; resample the data for them"
    is_bound = (abs(sides) == 1) & (result.status is Status.CONVERGED)
    is_held = is_bound & ("cost" not in result)
    groups = [
        (sides == 2, "Fixed, so with no standard error: {}."),
        (is_bound & ~is_held, "On a bound, which the standard errors do not allow for: {}."),
        (is_held, "On a bound, so with no standard error, and the others are conditional on that: {}."),
        (np.isinf(stderr), "Not determined by the data: {}."),
    ]
    text = "".join(f" {words.format(', '.join(names[chosen]))}" for chosen, words in groups if chosen.any())
    if np.isnan(stderr[(sides != 2) & ~is_held]).any():
        text += f" There are no standard errors, since {unknown or 'the run has not converged'}."
    return text
