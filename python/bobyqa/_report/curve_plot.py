"""The picture of a fit: the data, the curve, and the residuals below."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._extras import import_extra

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.figure import Figure

    from .._types import Array

#: With more points than this, error bars would hide the curve.
MOST_ERROR_BARS = 500


class Panel(NamedTuple):
    x: Array
    data: Array
    residuals: Array
    curve_x: Array
    curve: Array
    #: One standard error of the curve, and of the data in each direction.
    band: Array | None = None
    sigma: Array | None = None
    sigma_x: Array | None = None
    labels: tuple[str, str] = ("x", "y")


def plot_curves(panels: Sequence[Panel]) -> Figure:
    """Side by side."""
    pyplot = import_extra("matplotlib.pyplot", "plot()", "plot")
    figure: Figure = pyplot.figure(figsize=(2 + 5 * len(panels), 5), layout="constrained")
    grid: Any = figure.subplots(2, len(panels), sharex="col", height_ratios=[3, 1], squeeze=False)
    for panel, (top, below) in zip(panels, grid.T, strict=True):
        bars = (panel.sigma, panel.sigma_x) if panel.x.size <= MOST_ERROR_BARS else ()
        top.errorbar(panel.x, panel.data, *bars, fmt=".", color="0.3", elinewidth=0.7, label="data")
        top.plot(panel.curve_x, panel.curve, color="C0", label="model", zorder=3)
        if panel.band is not None and np.isfinite(panel.band).any():
            edges = panel.curve - 2 * panel.band, panel.curve + 2 * panel.band
            top.fill_between(panel.curve_x, *edges, color="C0", alpha=0.25, linewidth=0, label="two standard errors")
        top.legend()
        top.set_ylabel(panel.labels[1], parse_math=False)
        below.axhline(0, color="C0", linewidth=1)
        below.plot(panel.x, panel.residuals, ".", color="0.3")
        below.set_xlabel(panel.labels[0], parse_math=False)
        below.set_ylabel("data - model" if panel.sigma is None else "(data - model) / sigma")
    figure.align_ylabels()
    return figure
