"""The options of a fit and of its intervals, which must suit each other."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .checks import InputError, number, per_variable, shown, unmasked
from .options import DEFAULTS, FOR_FITS

if TYPE_CHECKING:
    from .._types import Array
    from .names import Names


class Priors(NamedTuple):
    places: list[int]
    means: list[float]
    deviations: list[float]

    def pulls(self, x: Array) -> Array:
        pulls: Array = (x[self.places] - self.means) / self.deviations
        return pulls


def read_priors(given: Any, names: Names, n: int, options: dict[str, Any], is_fit: bool) -> Priors | None:
    if not (is_fit or options["errordef"]):
        raise InputError("priors needs to know the rise in f at one standard error; give errordef too")
    if options["loss"] in ("l1", "max"):
        raise InputError(
            f"priors cannot be weighed against the loss {options['loss']!r}, which has no scale; use 'soft_l1'"
        )
    pairs = (names if names.labels else names._replace(labels=tuple(range(n)))).in_order("priors", given)
    if not isinstance(pairs, (list, tuple)) or len(pairs) != n:
        raise InputError(f"priors is {shown(given)}; give a dict of (mean, deviation) pairs, such as {{'k': (5, 0.5)}}")
    rows = []
    for i, pair in ((i, pair) for i, pair in enumerate(pairs) if pair is not None):
        where = f"the prior of {names.of(i)}"
        mean, deviation = (number(where, each) for each in pair) if np.shape(pair) == (2,) else (0, 0)
        if not (np.isfinite(mean) and 0 < deviation < np.inf):
            raise InputError(f"{where} is {shown(pair)}; give a finite mean and a positive deviation")
        rows.append((i, mean, deviation))
    return Priors(*map(list, zip(*rows, strict=True))) if rows else None


def read_levels(given: Any, names: Names, n: int) -> list[float]:
    """Zero for a variable that has no interval."""
    ordered = (names if names.labels else names._replace(labels=tuple(range(n)))).in_order("intervals", given)
    levels = per_variable("intervals", ordered, n, -1.0)
    for level in levels:
        if not 0 < level < 1 and not (level == -1 and np.ndim(ordered) and None in list(ordered)):
            raise InputError(f"intervals has the level {level:g}; give one between 0 and 1, such as 0.95")
    return [max(level, 0.0) for level in levels]


def read_counts(given: Any, omits_nan: bool) -> Array:
    """One that is left out becomes zero."""
    try:
        counts = np.array(unmasked(given), float) if np.isrealobj(given) and np.size(given) else None
    except (TypeError, ValueError):
        counts = None
    if counts is None:
        raise InputError(f"counts is {shown(given)}; give an array with the count in each bin")
    counts[np.ma.getmaskarray(given) | (omits_nan & np.isnan(counts))] = 0
    for place in np.argwhere(~((np.atleast_1d(counts) >= 0) & (counts < 1e140)))[:1].tolist():
        value = np.atleast_1d(counts)[tuple(place)]
        cure = 'mask it, or give nan_policy="omit"' if np.isnan(value) else "a count must be finite, and not negative"
        raise InputError(f"counts{place} is {value}; {cure}")
    return counts


def check_fit_options(options: dict[str, Any], is_fit: bool) -> None:
    loss, has_counts = options["loss"], options["counts"] is not None
    for name in () if is_fit else FOR_FITS:
        if has_counts if name == "counts" else options[name] != DEFAULTS[name]:
            cure = ", or use errordef" * (name == "absolute_sigma")
            raise InputError(f"{name} is {shown(options[name])}, but this is no fit; give least_squares=True too{cure}")
    if has_counts != (loss == "poisson"):
        raise InputError(f'loss is {loss!r}, and counts is {shown(options["counts"])}; give loss="poisson" with counts')
    if options["quantile"] != DEFAULTS["quantile"] and loss != "l1":
        raise InputError(f'quantile is {options["quantile"]}, but loss is {loss!r}; give loss="l1" too')
    if options["f_scale"] != DEFAULTS["f_scale"] and loss in ("l1", "max", "poisson"):
        raise InputError(f"f_scale is {options['f_scale']}, but the loss {loss!r} has no scale; leave it out")
    if options["intervals"] is None:
        return
    if not (is_fit or options["errordef"]):
        raise InputError("intervals needs to know the rise in f at one standard error; give errordef too")
    if loss in ("l1", "max"):
        raise InputError(f"intervals needs a smooth loss, but loss is {loss!r}; use 'soft_l1', or a bootstrap")
