"""The arguments of SciPy's `least_squares` that have other names here, or no meaning."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .checks import InputError, number, numbers, shown, warn
from .names import NamedStart, has_labels

#: They only tune SciPy's own methods.
_IGNORED = ("method", "xtol", "gtol", "diff_step", "tr_solver", "tr_options", "verbose")
_IGNORED_BY_LEASTSQ = ("Dfun", "col_deriv", "epsfcn", "factor", "diag")

#: The first step, as a share of a variable's `x_scale`.
_FIRST_STEP = 0.1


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
    scale = options.pop("x_scale", None)
    if scale is not None and not (isinstance(scale, str) and scale == "jac") and given["rhobeg"] is None:
        given["rhobeg"] = _first_steps(scale)
    if ignored:
        warn(f"bobyqa ignores {', '.join(ignored)}, which would only tune SciPy's own methods")


def _first_steps(scale: Any) -> Any:
    scales = dict(scale) if has_labels(scale) else dict(enumerate(numbers("x_scale", scale)))
    if not all(0 < number("x_scale", each) < np.inf for each in scales.values()):
        raise InputError(f"x_scale is {shown(scale)}; it must be positive and finite, or 'jac'")
    steps = {name: _FIRST_STEP * each for name, each in scales.items()}
    return steps if has_labels(scale) else list(steps.values()) if np.ndim(scale) else steps[0]
