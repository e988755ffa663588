"""The picture of a run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._extras import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._types import Array, Mask

#: With more variables than this, they share one panel.
MOST_PANELS = 6


def plot(
    x: Array, fun: Array, leaders: Any, feasible: Mask | None, names: tuple[str, ...] | None, label: str, first: int
) -> Figure:
    """`leaders` has the best row so far, for each row. The rows before `first` are an earlier task's, and
    are left out."""
    pyplot = import_extra("matplotlib.pyplot", "plot()", "plot")
    n = x.shape[1]
    heights = [3] + [1] * n if 0 < n <= MOST_PANELS else [3, 3]
    figure: Figure = pyplot.figure(figsize=(7, 1 + 0.85 * sum(heights)), layout="constrained")
    top, *panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)

    number, path = np.arange(1.0, len(fun) + 1)[first:], x[leaders[first:]]
    values, is_met = np.where(np.isfinite(fun), fun, np.inf), np.full(len(fun), True) if feasible is None else feasible
    _plot_values(top, number, values[first:], np.where(is_met, values, np.inf)[leaders[first:]], is_met[first:])
    top.set_ylabel(label)
    if 0 < n <= MOST_PANELS:
        for i, panel in enumerate(panels):
            panel.plot(number, x[first:, i], ".", color="0.7", markersize=3)
            panel.step(number, path[:, i], where="post")
            panel.set_ylabel(names[i] if names else f"x[{i}]", parse_math=False)
    elif len(path):
        span = np.ptp(path / 2, axis=0)
        panels[0].step(number, (path / 2 - path[-1] / 2) / np.where(span > 0, span, 1), where="post", linewidth=1)
        panels[0].set_ylabel("each variable less its last value,\nas a share of its range")
    panels[-1].set_xlabel("evaluations")
    figure.align_ylabels()
    return figure


def _plot_values(axes: Axes, number: Array, values: Array, best: Array, is_met: Mask) -> None:
    """The scale follows the best values, so that a few wild ones do not flatten the rest."""
    failed = np.isinf(values)
    real = values[~failed]
    if real.size:
        ceiling = max([real[0], *best[np.isfinite(best)]])
        if real.min() >= 0 and ceiling > 30 * real.min():
            axes.set_yscale("log")
            ceiling = 1e3 * min(ceiling, 1e300)
        elif ceiling > real.min():
            ceiling += ceiling - real.min()
        else:
            ceiling = np.median(real)
        for shown, colour, label in (is_met, "0.7", "each value"), (~is_met, "C1", "not feasible"):
            if (shown := shown & (values <= ceiling)).any():
                axes.plot(number[shown], values[shown], ".", color=colour, markersize=3, label=label)
        axes.step(number, np.where(np.isfinite(best), best, np.nan), where="post", label="best so far")
    if failed.any():
        where = axes.get_xaxis_transform()
        axes.plot(number[failed], np.full(failed.sum(), 0.97), "x", color="C3", transform=where, label="failed")
    if len(values):
        axes.legend()
