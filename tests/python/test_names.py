"""Variables by name."""

import csv
import pickle
from html import unescape

import numpy as np
import pandas as pd
import pytest

from bobyqa import InputError, Solver, least_squares, minimize, multistart, read_journal


def bowl(p):
    return (p["a"] - 1) ** 2 + 4 * (p["b"] + 2) ** 2


def test_dicts():
    result = minimize(bowl, {"b": 0, "a": 3}, bounds={"a": (2, None)}, rhobeg={"b": 1}, rhoend={"a": 1e-6}, errordef=1)
    assert result.params == pytest.approx({"b": -2, "a": 2})
    assert result.summary().split()[-10:] == ["name", "value", "stderr", "bound", "b", "-2", "0.5", "a", "2", "lower"]
    assert result.message.endswith("that: a.")
    assert least_squares(lambda p: [p["a"], p["b"]], {"a": 3, "b": 3}, bounds=({"b": 1}, np.inf)).params["b"] == 1
    assert multistart(bowl, {"a": (-5, 5), "b": (0, 5)}, starts=3).params == pytest.approx({"a": 1, "b": 0})


def test_pandas_goes_by_label():
    x0, table = pd.Series({"a": 3.0, "b": 3.0}), pd.DataFrame({"low": [1, 2], "high": [9, 9]}, index=["b", "a"])
    for box in ({"lower": table.low}, {"bounds": table}):
        assert minimize(lambda x: x @ x, x0, **box).params == {"a": 2, "b": 1}
    assert multistart(lambda x: x @ x, table, starts=2).params == {"a": 2, "b": 1}


@pytest.mark.parametrize("argument", ["bounds", "lower", "upper", "rhobeg", "rhoend"])
def test_a_name_that_x0_lacks(argument):
    with pytest.raises(InputError, match=f"{argument} has 'c'"):
        minimize(bowl, {"a": 0, "b": 0}, **{argument: {"c": 1}})
    with pytest.raises(InputError, match="no names"):
        minimize(bowl, [0, 0], **{argument: {"c": 1}})


@pytest.mark.parametrize(
    "names",
    [("=1+1", "a,b"), ("<b>", '"q"'), ("f", "run"), ("x2", "x1"), ("$\\x$", "@é; "), ("'t", "-1"), ("residual_1", "#")],
)
def test_names_stay_text(names, tmp_path):
    path, x0 = tmp_path / "run.csv", dict(zip(names, [3, 4], strict=True))

    def fun(p):
        return [p[names[0]] - 1, p[names[1]] - 2, 1]

    fit = least_squares(fun, x0, journal=path, history=True)
    assert read_journal(path).names == fit.history.names == names
    assert not any(cell[0] in "=+-@" for cell in next(csv.reader(path.read_text("utf-8").splitlines())))
    assert least_squares(lambda p: 1 / 0, x0, journal=path, recheck=False).params == fit.params
    assert least_squares(fun, dict(reversed(x0.items())), known=path, maxfev=1).params == pytest.approx(fit.params)
    html = fit.summary()._repr_html_()
    assert "<b>" not in html
    assert all(name in unescape(html.replace("<span>$</span>", "$")) for name in names)
    figure = fit.plot()
    figure.savefig(tmp_path / "plot.png")
    assert figure.axes[1].get_ylabel() == names[0]
    pytest.importorskip("matplotlib.pyplot").close(figure)
    assert tuple(pickle.loads(pickle.dumps(Solver(x0))).result.params) == names


def test_known_points_go_by_name():
    table = pd.DataFrame({"b": [-2.0], "a": [1.0]})
    assert minimize(bowl, {"a": 0, "b": 0}, known=(table, [0.0]), maxfev=1).params == {"a": 1, "b": -2}
    with pytest.raises(InputError, match="rename"):
        minimize(bowl, {"a": 0, "c": 0}, known=(table, [0.0]))
