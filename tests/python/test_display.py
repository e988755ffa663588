"""History, the plot and the progress bar."""

import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from objectives import Recorder, centred_bowl

from bobyqa import minimize

matplotlib.use("agg")


@pytest.mark.parametrize(("n", "panels"), [(2, 3), (9, 2)])
def test_history_and_plot(n, panels):
    objective = Recorder(lambda x: centred_bowl(x) if x[0] < 2.5 else np.nan)
    result = minimize(objective, [2] * n, history=True)
    assert np.array_equal(result.history.x, objective.xs)
    figure = result.plot()
    figure.canvas.draw()
    assert len(figure.axes) == panels
    best = next(line for line in figure.axes[0].lines if line.get_label() == "best so far")
    assert best.get_ydata().tolist() == np.fmin.accumulate(objective.fs).tolist()
    pyplot.close(figure)


def test_plot_needs_the_history():
    with pytest.raises(ValueError, match="history=True"):
        minimize(centred_bowl, [2]).plot()


def test_progress_shows_the_count_the_best_value_and_rho(capsys):
    result = minimize(centred_bowl, [2, 2], maxfev=20, progress=True)
    last = capsys.readouterr().err.strip().split("\r")[-1]
    assert "20/20" in last
    assert f"best={result.fun:.8g}, rho=" in last


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        minimize(centred_bowl, [2], history=True).plot()
