"""The picture of a run."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._extras import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._types import Array
    from .history import History

#: With more variables than this, they share one panel.
MOST_PANELS = 6


def plot(history: History) -> Figure:
    pyplot = import_extra("matplotlib.pyplot", "result.plot()", "plot")
    n = history.x.shape[1]
    heights = [3] + [1] * n if n <= MOST_PANELS else [3, 3]
    figure: Figure = pyplot.figure(figsize=(7, 1 + 0.85 * sum(heights)), layout="constrained")
    top, *panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)

    number = np.arange(1, len(history.fun) + 1)
    values = np.where(np.isfinite(history.fun), history.fun, np.inf)
    best = np.minimum.accumulate(values)
    improves = values < np.concatenate([[np.inf], best[:-1]])
    path = history.x[np.maximum.accumulate(np.where(improves, number - 1, 0))]
    _plot_values(top, number.astype(float), values, best)
    top.set_ylabel("objective" if history.residuals is None else "cost")
    if n <= MOST_PANELS:
        for i, panel in enumerate(panels):
            panel.plot(number, history.x[:, i], ".", color="0.7", markersize=3)
            panel.step(number, path[:, i], where="post")
            panel.set_ylabel(history.names[i] if history.names else f"x[{i}]", parse_math=False)
    elif len(path):
        span = np.ptp(path / 2, axis=0)
        panels[0].step(number, (path / 2 - path[-1] / 2) / np.where(span > 0, span, 1), where="post", linewidth=1)
        panels[0].set_ylabel("each variable less its last value,\nas a share of its range")
    panels[-1].set_xlabel("evaluations")
    figure.align_ylabels()
    return figure


def _plot_values(axes: Axes, number: Array, values: Array, best: Array) -> None:
    """The scale follows the best values, so that a few wild ones do not flatten the rest."""
    failed = np.isinf(values)
    real = values[~failed]
    if real.size:
        ceiling = best[np.isfinite(best)][0]
        if real.min() >= 0 and ceiling > 30 * real.min():
            axes.set_yscale("log")
            ceiling = 1e3 * min(ceiling, 1e300)
        elif ceiling > real.min():
            ceiling += ceiling - real.min()
        else:
            ceiling = np.median(real)
        shown = values <= ceiling
        axes.plot(number[shown], values[shown], ".", color="0.7", markersize=3, label="each value")
        axes.step(number, np.where(np.isfinite(best), best, np.nan), where="post", label="best so far")
    if failed.any():
        where = axes.get_xaxis_transform()
        axes.plot(number[failed], np.full(failed.sum(), 0.97), "x", color="C3", transform=where, label="failed")
    if len(values):
        axes.legend()
