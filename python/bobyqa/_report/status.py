"""Why a run ended, and what to tell the user about it."""

import sys
from collections.abc import Callable
from enum import IntEnum


def _refused(compare: Callable[[int, int], bool]) -> Callable[[int, int], bool]:
    def refuse(status: int, other: int) -> bool:
        if sys._getframe(1).f_globals.get("__name__", "").startswith("pandas."):  # choosing the type of a column
            return compare(status, other)
        raise TypeError(
            "a Status has no order, and status > 0 would mean failure here, where SciPy's least_squares means success; "
            "test result.success instead"
        )

    return refuse


class Status(IntEnum):
    """Why a run ended. The values 0 to 5 are E04JCF's IFAIL."""

    __module__ = "bobyqa"

    CONVERGED = 0
    INVALID_INPUT = 1
    MAXFEV_REACHED = 2
    NO_PREDICTED_REDUCTION = 3
    RESCUE_FAILED = 4
    STOPPED = 5
    FTARGET_REACHED = 6
    MAXTIME_REACHED = 7
    NO_FINITE_VALUE = 8
    DIVERGED = 9
    BLOCKED = 10
    STALLED = 11
    RUNNING = 12
    MAXITER_REACHED = 13
    INFEASIBLE = 14
    OUTAGE = 15

    __lt__, __le__, __gt__, __ge__ = map(_refused, (int.__lt__, int.__le__, int.__gt__, int.__ge__))


_ROUNDING_ADVICE = (
    "This often happens at the minimum. Otherwise check the objective, rescale it or start elsewhere, "
    "or use minimize, which recovers from this."
)

MESSAGES = {
    Status.CONVERGED: "Converged: no step as short as rhoend lowers the objective further.",
    Status.MAXFEV_REACHED: (
        "The limit on evaluations was reached before convergence. Raise maxfev, or carry on from x. With a journal, "
        "the same call with a larger maxfev goes on where this one ended."
    ),
    Status.NO_PREDICTED_REDUCTION: (
        f"Rounding errors left a trust-region step with no predicted reduction. {_ROUNDING_ADVICE}"
    ),
    Status.RESCUE_FAILED: f"Rounding errors damaged the model, and a rescue made no progress. {_ROUNDING_ADVICE}",
    Status.STOPPED: "Stopped at the request of the objective, the monitor or the callback; x is the best point so far.",
    Status.FTARGET_REACHED: "The objective reached ftarget.",
    Status.MAXTIME_REACHED: "The time limit was reached before convergence. Raise maxtime, or carry on from x.",
    Status.NO_FINITE_VALUE: (
        "The objective gave no finite value: every evaluation failed (NaN, inf or a caught exception). "
        "Check the objective, and start at a point where it works."
    ),
    Status.DIVERGED: (
        "The objective kept falling as x ran away, so it seems to have no minimum. Check its sign, or add bounds."
    ),
    Status.BLOCKED: (
        "The search ended against a region where the objective fails, so x may not be a minimum. "
        "Exclude that region with bounds, or start elsewhere."
    ),
    Status.STALLED: (
        "The search stalled at a point that could not be confirmed as a minimum. The objective may have a cusp, a jump "
        "or noise there: try noisy=True, a larger rhoend or another start."
    ),
    Status.RUNNING: "The run has not ended; x is the best point so far.",
    Status.MAXITER_REACHED: "maxiter was reached before convergence. Raise it, or carry on from x.",
    Status.INFEASIBLE: (
        "The constraints could not be met: x is the least infeasible point found. Check that they do not contradict "
        "each other or the bounds, start elsewhere, or raise ctol."
    ),
    Status.OUTAGE: (
        "The objective has broken: after a long run of failures, it failed at the best point too. Repair it. With a "
        "journal, the same call then tries those points again, and goes on."
    ),
}

NO_FINITE_FIT = (
    "The cost kept falling as some parameters ran away together, so the fit seems to have no finite minimum, or none "
    "that the data fix. More evaluations would not help. Fix or bound one of them, use a simpler model, or start "
    "elsewhere."
)

GAP = (
    "Every evaluation failed, and residual {} (counting from 0) was never finite. If that datum is missing, mask it or "
    'give nan_policy="omit".'
)

ADVICE = (
    " For a simulation, tighten its solver's tolerance or keep more digits. An abs, a max or a penalty takes far fewer "
    "evaluations as constraints."
)
NOISE_ADVICE = " For random noise, use noisy=True."


#: Of the size of f. Averaging less roughness than this would gain nothing of note.
NOTABLE_ROUGHNESS = 1e-4


def wording(status: Status, roughness: float = 0, is_flat: int = 0, fun: float = 0) -> str:
    if status is Status.CONVERGED and is_flat:
        return "The objective never changed: every value was the same. Check that it depends on x."
    if not roughness:
        return MESSAGES[status]
    advice = NOISE_ADVICE * (roughness > NOTABLE_ROUGHNESS * abs(fun)) + ADVICE
    start = "Converged as far as the roughness allows." if status is Status.CONVERGED else MESSAGES[status]
    return (
        f"{start} The objective is not smooth here: it is rough by about {roughness:.1e}. So fun may lie several "
        f"times that above the minimum.{advice}"
    )


NOISY_SUCCESS = "Converged as far as the noise allows within maxfev; fun is the mean of fresh evaluations at x."
