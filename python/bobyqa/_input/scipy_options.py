"""The arguments of SciPy's `least_squares` that have other names here, or no meaning."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .checks import InputError, number, per_variable, shown, warn
from .names import NamedStart, has_labels, named_start

if TYPE_CHECKING:
    from collections.abc import Callable

#: They only tune SciPy's own methods.
_IGNORED = ("method", "xtol", "gtol", "diff_step", "tr_solver", "tr_options", "verbose")
_IGNORED_BY_LEASTSQ = ("Dfun", "epsfcn", "factor", "diag")

#: The first step, as a share of a variable's `x_scale`.
_FIRST_STEP = 0.1


class SomeSteps(list["float | None"]):
    """First steps, with None for each variable that is to have the default."""


def translate(given: dict[str, Any]) -> None:
    """Of the arguments of `least_squares`, with the keywords that it does not name as "options"."""
    options = given["options"]
    ignored = [name for name in (*_IGNORED, *_IGNORED_BY_LEASTSQ) if options.pop(name, None) is not None]
    if (limit := options.pop("max_nfev", None)) is not None:
        if options.get("maxfev") is not None:
            raise InputError(f"max_nfev is {shown(limit)}, but maxfev is given too; give one of them")
        if not number("max_nfev", limit) >= 1:
            raise InputError(f"max_nfev is {shown(limit)}; it must be at least 1")
        start = given["x0"].x if isinstance(given["x0"], NamedStart) else given["x0"]
        variables = sum(map(np.size, dict(start).values())) if has_labels(start) else np.size(start)
        options["maxfev"] = limit * (variables + 1)  # SciPy does not count its differences
    if keywords := options.pop("kwargs", None):
        given.update({name: partial(given[name], **keywords) for name in ("fun", "jac") if callable(given[name])})
    if options.pop("col_deriv", None) and callable(given["jac"]):
        given["jac"] = transposed(given["jac"])
    scale = options.pop("x_scale", None)
    if scale is not None and not (isinstance(scale, str) and scale == "jac") and given["rhobeg"] is None:
        given["rhobeg"] = _first_steps(scale, given["x0"])
    if ignored:
        warn(f"bobyqa ignores {', '.join(ignored)}, which would only tune SciPy's own methods")


def transposed(jac: Callable[..., Any]) -> Callable[..., Any]:
    """For MINPACK's `col_deriv`, by which the function returns a row for each variable."""
    return lambda *arguments: matrix.T if hasattr(matrix := jac(*arguments), "T") else np.transpose(matrix)


def _first_steps(scale: Any, x0: Any) -> SomeSteps | None:
    """The scales are measured from the start, so one that is given serves only where that is zero. To SciPy only their
    ratios matter, so a large one is no reason for a long step."""
    names, start = named_start("x0", x0)
    start = np.ravel(np.array(start, object)).tolist()
    ordered = names.in_order("x_scale", scale)
    scales = per_variable("x_scale", ordered, len(start), None if ordered is scale else np.finfo(float).max)
    if not all(0 < each < np.inf for each in scales):
        raise InputError(f"x_scale is {shown(scale)}; it must be positive and finite, or 'jac'")
    pairs = zip(scales, start, strict=True)
    steps = SomeSteps(_FIRST_STEP * own if own < 1 and first == 0 else None for own, first in pairs)
    return steps if any(steps) else None
