"""Every door reads the same awkward arguments in the same way."""

import inspect
import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint

from bobyqa import InputError, Solver, least_squares, minimize, minimize_many, multistart, scipy_method

AIM = np.array([3.0, -4.0, 0.5])
START = pd.Series({"a": 1.0, "b": -1.0, "c": 2.0})
LOWER, UPPER = pd.Series({"c": 1.0, "b": -2.0, "a": 0.0}), pd.Series({"b": 7.0, "a": 2.0, "c": 9.0})
ANSWER = [2, -2, 1]


def residuals(x):
    return np.array([*x.values()] if isinstance(x, dict) else x) - AIM[: len(x)]


def squares(x):
    return float(np.sum(residuals(x) ** 2))


def drive(fun, x0, **settings):
    solver = Solver(x0, **settings)
    while not solver.done:
        solver.tell(fun(solver.ask()))
    return solver.result.x


def many(fun, x0, **settings):
    starts = pd.DataFrame([x0, x0]) if isinstance(x0, (dict, pd.Series)) else [x0, x0]
    first, second = minimize_many(lambda x, _: np.array([*map(fun, x)]), starts, **settings).x
    assert first.tolist() == second.tolist()
    return first


DOORS = {
    "minimize": lambda x0, **s: minimize(squares, x0, **s).x,
    "least_squares": lambda x0, **s: least_squares(residuals, x0, **s).x,
    "Solver": lambda x0, **s: drive(squares, x0, **s),
    "Solver's fit": lambda x0, **s: drive(residuals, x0, least_squares=True, **s),
    "multistart": lambda x0, **s: multistart(squares, starts=[x0], **s).x,
    "multistart's fit": lambda x0, **s: multistart(residuals, starts=[x0], least_squares=True, **s).x,
    "minimize_many": lambda x0, **s: many(squares, x0, **s),
    "minimize_many's fit": lambda x0, **s: many(residuals, x0, least_squares=True, **s),
}
each_door = pytest.mark.parametrize("door", DOORS.values(), ids=DOORS)
TABLE = pd.DataFrame({"lower": LOWER, "upper": UPPER}).iloc[::-1]
BOXES = {
    "Series": {"lower": LOWER, "upper": UPPER},
    "dicts with gaps": {"lower": {"c": 1, "b": -2}, "upper": {"a": 2}},
    "one-row tables": {"lower": LOWER.to_frame().T, "upper": UPPER.to_frame().T},
    "a dict of pairs": {"bounds": {"c": (1, None), "a": (None, 2), "b": [-2, np.inf]}},
    "a row for each name": {"bounds": TABLE},
    "the upper column first": {"bounds": TABLE[["upper", "lower"]]},
    "a column for each name": {"bounds": TABLE.T},
    "the same with numbered rows": {"bounds": TABLE.T.reset_index(drop=True)},
    "the maximum in the first row": {"bounds": TABLE.T.set_axis(["min", "max"]).iloc[::-1]},
    "pairs": {"bounds": [(None, 2), (-2, None), np.array([1, 9])]},
    "Bounds": {"bounds": Bounds([0, -2, 1], [2, 7, 9])},
    "steps by name": {"lower": LOWER, "upper": UPPER, "rhobeg": UPPER / 10, "rhoend": {"b": 1e-8}},
}


@each_door
@pytest.mark.parametrize("box", BOXES.values(), ids=BOXES)
@pytest.mark.parametrize("start", [START, dict(START)], ids=["Series", "dict"])
def test_labels_are_matched(door, box, start):
    assert door(start, **box) == pytest.approx(ANSWER)


@each_door
def test_a_square_table_goes_by_its_labels(door):
    table = pd.DataFrame({"b": [-2, 7], "a": [0, 2]})
    assert door(START[["a", "b"]], bounds=table) == pytest.approx(ANSWER[:2])
    assert door([1, -1], bounds=table[["a", "b"]].set_axis(["low", "high"])) == pytest.approx(ANSWER[:2])


@each_door
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"bounds": LinearConstraint(np.ones(3), 0, 1)}, "is no box"),
        ({"lower": LOWER.rename({"a": "A"})}, "has 'A', which x0 lacks"),
        ({"bounds": TABLE.T.rename(columns={"a": "A"})}, "has 'A', which x0 lacks"),
        ({"bounds": TABLE, "lower": 0}, "in one way only"),
        ({"lower": UPPER, "upper": LOWER}, "bounds of 'a' are .2.0, 0.0."),
        ({"rhobeg": -UPPER}, "rhobeg.0. is -2.0"),
        ({"maxfev": 0}, "maxfev is 0; it must be at least 1"),
        ({"maxfev": 2.5}, "maxfev is 2.5; it must be a whole number"),
        ({"npt": 0}, "npt is 0; it must be from 5 to 10"),
        ({"ftarget": np.nan}, "ftarget is nan"),
        ({"errordef": True}, "errordef"),
    ],
)
def test_slips_are_named(door, settings, words):
    with pytest.raises(InputError, match=words):
        door(START, **settings)


@each_door
@pytest.mark.parametrize("option", [{"maxfve": 9}, {"maxfve": None}, {"powell": True}])
def test_an_unknown_option_is_refused(door, option):
    with pytest.raises((TypeError, InputError), match=next(iter(option))):
        door([1.0, 1.0], **option)


@pytest.mark.parametrize("door", [minimize, least_squares, Solver, minimize_many])
def test_the_options_are_in_the_signature(door):
    assert {"npt", "maxfev", "ftarget"} <= inspect.signature(door).parameters.keys()


def test_multistart_refuses_a_box_that_least_squares_would_read_otherwise():
    box = [0, 1], [5, 10]
    assert least_squares(lambda b: b - [3, 2], [1, 5], bounds=box).x == pytest.approx([3, 2])
    with pytest.raises(InputError, match="could be meant as"):
        multistart(lambda b: b - [3, 2], box, least_squares=True)
    assert multistart(lambda b: b - [3, 2], [(0, 5), (0, 10)], least_squares=True).x == pytest.approx([3, 2])


@pytest.mark.parametrize("bounds", [TABLE, TABLE.T, TABLE.T.reset_index(drop=True)])
def test_multistart_takes_its_names_from_the_box(bounds):
    assert multistart(lambda x: x @ x, bounds, starts=2).params == pytest.approx({"a": 0, "b": 0, "c": 1}, abs=1e-6)


def test_a_square_table_that_does_not_say_which_way_it_lies():
    with pytest.raises(InputError, match="lower and upper"):
        multistart(squares, pd.DataFrame({"a": [0, 5], "b": [1, 10]}), starts=1)


def test_many_takes_a_table_with_a_row_for_each_problem():
    lower = pd.DataFrame({"c": [1.0, 1.5], "b": [-2.0, -3.0]})
    result = minimize_many(lambda x, _: ((x - AIM) ** 2).sum(axis=1), pd.DataFrame([START] * 2), lower=lower)
    assert result.x == pytest.approx(np.array([[3, -2, 1], [3, -3, 1.5]]))


def test_scipy_shares_the_reader():
    with pytest.raises(InputError, match="is no box"):
        scipy_method(squares, START, bounds=LinearConstraint(np.ones(3), 0, 1))
    assert scipy_method(squares, START, bounds=TABLE.T).x == pytest.approx(ANSWER)


@pytest.mark.parametrize("form", [lambda x: x, dict, lambda x: x.to_frame().T], ids=["Series", "dict", "table"])
def test_a_point_that_is_told_goes_by_its_labels(form):
    solver = Solver(START, history=True)
    x = pd.Series(solver.ask(), START.index)
    solver.tell(1.0, form(x[::-1]))
    assert pickle.loads(pickle.dumps(solver)).result.history.x.tolist() == [START.tolist()]


@pytest.mark.parametrize("form", [list, pd.DataFrame, lambda xs: [*map(dict, xs)]], ids=["Series", "table", "dicts"])
def test_known_points_go_by_their_labels(form):
    xs = [pd.Series(AIM, START.index)[::-1], START[["b", "c", "a"]]]
    assert minimize(squares, START, known=(form(xs), [0, squares(START)]), maxfev=1).x.tolist() == AIM.tolist()
    assert minimize(squares, START, known=(xs[0], 0), maxfev=1).x.tolist() == AIM.tolist()


@dataclass
class Parameter:
    """What lmfit's has."""

    value: float
    min: float = -np.inf
    max: float = np.inf
    vary: bool = True
    expr: str | None = None

    def __float__(self):
        return float(self.value)


@pytest.mark.parametrize("name", [name for name in DOORS if "many" not in name])
def test_lmfit_parameters_keep_their_limits(name):
    parameters = {"a": Parameter(1, max=2), "b": Parameter(-1, min=-3), "c": Parameter(1, vary=False)}
    assert DOORS[name](parameters, lower={"b": -2}) == pytest.approx(ANSWER)
    with pytest.raises(InputError, match=r"has the expr '2.a'"):
        DOORS[name](parameters | {"b": Parameter(2, expr="2*a")})
