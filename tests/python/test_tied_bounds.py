"""A bound on a tied parameter constrains the others, and the tie always holds."""

import math
import pickle

import lmfit
import numpy as np
import pytest
from scipy import optimize

from bobyqa import Solver, curve_fit, least_squares, minimize, minimize_many, multistart

T = np.linspace(0, 6, 30)
Y = np.random.default_rng(0).normal(0.6 * np.exp(-2 * T) + 0.43 * np.exp(-0.5 * T) - 0.015, 0.01)
START = {"a": 0.3, "b": 0.3, "c": 0.4, "k": 1.5}
SHARES = {"c": lambda p: 1 - p["a"] - p["b"]}


def mixture(p):
    return p["a"] * np.exp(-p["k"] * T) + p["b"] * np.exp(-0.5 * T) + p["c"] - Y


def without_c():
    return optimize.least_squares(
        lambda q: mixture({"a": q[0], "b": 1 - q[0], "c": 0, "k": q[1]}), [0.5, 2], ftol=1e-12
    )


@pytest.mark.parametrize("more", [{}, {"budget": 600}, {"loss": "soft_l1", "f_scale": 100}, {"log": ["k"]}])
@pytest.mark.parametrize("a", [0.3, 0.9])
def test_a_linear_tie_keeps_its_bound_at_every_evaluation(more, a):
    seen, best = [], without_c()
    box = {"lower": 0, "upper": {"a": 1, "b": 1, "c": 1, "k": 9}}
    fit = least_squares(lambda p: seen.append(p) or mixture(p), START | {"a": a}, tied=SHARES, **box, **more)
    assert fit.success
    assert fit.x == pytest.approx([best.x[0], 1 - best.x[0], 0, best.x[1]], abs=2e-3)
    assert all(p["c"] >= 0 and abs(p["a"] + p["b"] + p["c"] - 1) < 1e-11 for p in seen)
    assert "A bound holds back the tie of 'c'" in fit.message
    assert "outputs" not in fit
    assert fit.to_frame().loc["c", ["lower", "upper"]].tolist() == [0, 1]


def test_the_errors_are_those_along_the_bound():
    best, fit = without_c(), least_squares(mixture, START, tied=SHARES, lower=0)
    errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal() * 2 * best.cost / (T.size - 2))
    assert fit.stderr[[0, 3]] == pytest.approx(errors, rel=0.05)


@pytest.mark.parametrize("search", [minimize, lambda f, x0, **more: multistart(f, x0=x0, starts=3, **more)])
def test_a_nonlinear_tie_beside_another_constraint(search):
    result = search(
        lambda p: np.cosh(p["w"] - 3) + np.cosh(p["h"] - 3) + 0 * p["area"],
        {"w": 1, "h": 1.5},
        bounds={"w": (0, 5), "h": (0, 5), "area": (0, 4)},
        tied={"area": lambda p: p["w"] * p["h"]},
        constraints={"type": "ineq", "fun": lambda p: 9 - p["w"]},
    )
    assert result.x == pytest.approx([2, 2, 4], abs=1e-4)
    assert result.outputs == pytest.approx([7], abs=1e-4)


def test_a_bound_that_the_box_implies_changes_nothing():
    tied = {"c": lambda p: p["a"] / 100 + p["b"] / 50}
    bounded, free = (least_squares(mixture, START, tied=tied, lower=dict.fromkeys(names, 0)) for names in ("abc", "ab"))
    assert (bounded.nfev, bounded.x.tolist()) == (free.nfev, free.x.tolist())


def test_the_other_entry_points():
    best = without_c().x
    wanted = pytest.approx([best[0], 1 - best[0], 0, best[1]], abs=2e-3)
    starts = {name: [value] * 2 for name, value in START.items()}

    def mixtures(x, _):
        return np.array([mixture(dict(zip(START, row, strict=True))) for row in x])

    assert minimize_many(mixtures, starts, tied=SHARES, lower=0, least_squares=True).x[1] == wanted


def test_the_bounds_of_an_expression_of_lmfit():
    parameters = lmfit.create_params(a=0.3, b=0.3, c={"expr": "1 - a - b", "min": 0}, k=1.5)
    best = without_c().x
    assert least_squares(mixture, parameters).x == pytest.approx([best[0], 1 - best[0], 0, best[1]], abs=2e-3)


@pytest.mark.parametrize("expression", ["a / c", "log10(c)"])
def test_an_expression_that_is_only_reported_may_be_singular_on_a_bound(expression):
    parameters = lmfit.create_params(a=0.3, b=0.3, c={"value": 0.4, "min": 0}, k=1.5, shown={"expr": expression})
    best = optimize.least_squares(lambda q: mixture({"a": q[0], "b": q[1], "c": 0, "k": q[2]}), [0.5, 0.5, 2])
    fit = least_squares(mixture, parameters)
    assert fit.success
    assert fit.x[:4] == pytest.approx([*best.x[:2], 0, best.x[2]], abs=1e-3)


def test_parameters_with_a_prefix():
    model = lmfit.models.LorentzianModel(prefix="line_")
    y = np.random.default_rng(0).normal(model.func(T, 2, 3, 0.5), 0.01)
    parameters = model.make_params(amplitude=1, center=2.8, sigma=0.7)
    theirs, ours = model.fit(y, parameters, x=T).params, curve_fit(model.func, T, y, parameters)
    assert ours.params == pytest.approx(theirs.valuesdict(), rel=1e-4)
    assert ours.errors == pytest.approx({name: each.stderr for name, each in theirs.items()}, rel=0.01)


@pytest.mark.parametrize("start", [{"a": 0.3, "b": 0.3, "k": 1.5}, {"a": 0.9, "b": 0.9, "k": 1.5}])
@pytest.mark.parametrize("more", [{}, {"workers": map}, {"log": ["k"]}])
def test_a_nonlinear_tie_keeps_its_bound_at_every_evaluation(start, more):
    def residuals(p):
        assert p["rest"] == pytest.approx(0.28 - p["a"] * p["b"] - p["a"] ** 2 / 10, abs=1e-11)
        return mixture(p | {"c": math.sqrt(p["rest"]) ** 2})

    def on_the_bound(q):
        return mixture({"a": q[0], "b": 0.28 / q[0] - q[0] / 10, "c": 0, "k": q[1]})

    best = optimize.least_squares(on_the_bound, [0.5, 2], ftol=1e-12)
    errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal() * 2 * best.cost / (T.size - 2))
    fit = least_squares(
        residuals, start, tied={"rest": lambda p: 0.28 - p["a"] * p["b"] - p["a"] ** 2 / 10}, lower=0, **more
    )
    assert fit.success
    assert np.all(abs(fit.x[[0, 2]] - best.x) < errors / 20)
    assert fit.stderr[[0, 2]] == pytest.approx(errors, rel=0.1)


def test_a_minimum_just_inside_the_bound_of_a_nonlinear_tie_has_its_usual_errors():
    def rest(a, b):
        return 0.25 - a * b - a**2 / 10

    best = optimize.least_squares(
        lambda q: mixture({"a": q[0], "b": q[1], "c": rest(*q[:2]), "k": q[2]}), [0.5, 0.3, 2]
    )
    errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal() * 2 * best.cost / (T.size - 3))
    fit = least_squares(mixture, START, tied={"c": lambda p: rest(p["a"], p["b"])}, lower=0)
    assert 0 < fit.params["c"] < fit.errors["c"]
    assert fit.stderr[[0, 1, 3]] == pytest.approx(errors, rel=0.05)


@pytest.mark.parametrize("unit", [1e-18, 1e-9, 1e6, 1e12])
@pytest.mark.parametrize("is_linear", [False, True])
def test_a_start_that_is_decades_from_the_bound_of_a_tie(unit, is_linear):
    def share(a):
        return 1 - a if is_linear else a**2

    def residuals(p):
        assert p["b"] <= 0.3 * unit
        return p["a"] * np.exp(-p["k"] * T) + p["b"] * np.exp(-0.5 * T) - unit * (Y + 0.015)

    a = 0.7 if is_linear else 0.3**0.5
    best = optimize.least_squares(lambda k: mixture({"a": a, "b": 0.3, "c": -0.015, "k": k}), 1, ftol=1e-12)
    tied = {"b": lambda p: unit * share(p["a"] / unit)}
    fit = least_squares(residuals, {"a": 1, "k": 1.5}, tied=tied, lower={"a": 0, "k": 0}, upper={"b": 0.3 * unit})
    assert fit.x == pytest.approx([a * unit, best.x[0], 0.3 * unit], rel=1e-3, abs=0)
    assert fit.fun == pytest.approx(residuals(fit.params), abs=1e-12 * unit)


@pytest.mark.parametrize("unit", [1e-20, 1e-12, 1e9])
def test_the_error_of_a_tie_whose_source_starts_decades_away(unit):
    tied = {"shown": lambda p: p["a"] ** 3}
    fit = least_squares(lambda p: p["a"] * np.exp(-p["k"] * T) - unit * Y, {"a": 1, "k": 1}, tied=tied)
    assert fit.errors["shown"] == pytest.approx(3 * fit.params["a"] ** 2 * fit.errors["a"], rel=1e-4, abs=0)


def product(p):
    return p["a"] * p["b"]


def test_a_bound_on_a_tie_adds_nothing_to_what_is_stored(tmp_path):
    """So a journal or a pickle of the same run without that constraint, as earlier versions made, has the same form."""
    start, more = START | {"c": 0}, {"tied": {"area": product}, "journal": tmp_path / "run.csv"}
    free = least_squares(mixture, start, **more)
    bounded = least_squares(mixture, start, upper={"area": 0.2}, **more)
    assert free.params["area"] > 0.21
    assert bounded.params["area"] == pytest.approx(0.2)
    solver = Solver(start, least_squares=True, tied={"area": product}, upper={"area": 0.2})
    assert [len(tie) for tie in solver.__getstate__()["ties"]] == [5]
    while not (solver := pickle.loads(pickle.dumps(solver))).done:
        solver.tell(mixture(dict(zip(bounded.params, solver.ask(), strict=True))))
    assert solver.result.cost == pytest.approx(bounded.cost, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-15, 1e12])
def test_a_start_far_beyond_the_bound_of_a_tie_that_reads_a_rate_too(unit):
    def curve(a, k, b):
        return a * np.exp(-k * T) + b * np.exp(-0.3 * T)

    y = np.random.default_rng(0).normal(curve(3, 3, 3), 0.02)
    best = optimize.least_squares(lambda p: curve(*p, np.sqrt(p[0] * p[1])) - y, [3, 3], ftol=1e-12)
    fit = least_squares(
        lambda p: curve(p["a"], p["k"], p["b"]) - unit * y,
        {"a": 1, "k": 2},
        tied={"b": lambda p: np.sqrt(unit * p["a"] * p["k"])},
        lower={"a": 0, "k": 0, "b": 2 * unit},
        upper={"b": 4 * unit},
    )
    assert fit.success
    assert fit.x[:2] / [unit, 1] == pytest.approx(best.x, rel=1e-3)


@pytest.mark.parametrize("height", [2e-5, 1e-2])
def test_a_point_that_was_drawn_onto_the_bound_is_no_answer_by_itself(height):
    def line(p):
        return p[0] / (1 + ((T - p[1]) / p[2]) ** 2) + p[3]

    for rng in map(np.random.default_rng, range(40)):
        y = rng.normal(line([2, 3, 0.7, 0.7]), 0.04)
        start = dict(zip("amwb", rng.uniform(0.8, 1.25, 4) * [height, 3, 0.7, 0.7], strict=True))
        fit = least_squares(
            lambda p, y=y: line([*p.values()]) - y, start, tied={"r": lambda p: p["a"] / p["m"]}, upper={"r": 0.4}
        )
        others = optimize.least_squares(lambda q, y=y, x=fit.x: line([*x[:2], *q]) - y, fit.x[2:4])
        assert not fit.success or others.cost > 0.999 * fit.cost


def test_a_tie_that_divides_by_zero_fails_only_that_point():
    tie = {"ratio": lambda p: 1 / float(p["a"])}
    result = minimize(lambda p: math.cosh(p["ratio"] - 0.4), {"a": 1.0}, rhobeg=1, tied=tie)
    assert (result.success, result.x[0]) == (True, pytest.approx(2.5, rel=1e-4))
