"""A disguise changes neither the answer nor its standard errors."""

import disguised_designs as designs
import disguised_fits as fits
import numpy as np
import pytest
from objectives import Inline
from scipy.optimize import LinearConstraint

from bobyqa import Solver, least_squares, minimize, minimize_many


def by_solver(fit):
    solver = Solver(fit.x0, least_squares=True, absolute_sigma=True)
    while not solver.done:
        x = solver.ask()
        solver.tell(fit.residuals(x), x)
    return solver.result


def by_many(fit):
    def residuals(points, _rows):
        return np.array([fit.residuals(x) for x in points])

    many = minimize_many(residuals, [fit.x0], least_squares=True, absolute_sigma=True)
    return type(many)({name: many[name][0] for name in ("x", "success", "stderr", "roughness")})


def with_a_slack_constraint(fit):
    slack = LinearConstraint(1 / fit.widths, -np.inf, np.sum(fit.x / fit.widths + 3))
    return least_squares(fit.residuals, fit.x0, constraints=slack, absolute_sigma=True)


DOORS = {
    "least_squares": lambda fit: least_squares(fit.residuals, fit.x0, absolute_sigma=True),
    "errordef": lambda fit: minimize(lambda x: fit.chi_squared(x) / 2, fit.x0, errordef=0.5),
    "workers": lambda fit: least_squares(fit.residuals, fit.x0, absolute_sigma=True, workers=Inline(3)),
    "Solver": by_solver,
    "minimize_many": by_many,
    "constraints": with_a_slack_constraint,
}

#: Such weights square to more than a double can hold beside the other rows, where only the sum is given.
BEYOND_DOUBLES = [("errordef", "one heavy row"), ("constraints", "one heavy row")]


@pytest.mark.parametrize(("door", "kind"), [(d, k) for d in DOORS for k in fits.KINDS if (d, k) not in BEYOND_DOUBLES])
def test_fits(door, kind):
    seeds = range(40 if door in ("least_squares", "errordef") else 10)
    with np.errstate(all="ignore"):
        cases = [fits.KINDS[kind](np.random.default_rng([3, seed])) for seed in seeds]
        right, misleading = np.sum([fits.judge(fit, DOORS[door](fit), 0.5) for fit in cases], axis=0)
    assert misleading == 0
    assert right >= 0.9 * len(seeds)


@pytest.mark.parametrize("door", ["least_squares", "errordef"])
def test_an_offset_costs_little(door):
    def evaluations(digits):
        cases = [fits.shifted(np.random.default_rng(seed), digits, digits) for seed in range(40)]
        return np.log([DOORS[door](fit).nfev for fit in cases]).mean()

    with np.errstate(all="ignore"):
        assert np.exp(evaluations(4) - evaluations(-9)) < 1.5


@pytest.mark.parametrize("kind", [kind for kind in designs.KINDS if kind != "noise of 1e-3"])
def test_designs(kind):
    cases = [designs.KINDS[kind](np.random.default_rng([3, seed])) for seed in range(50)]
    results = [designs.solve(design) for design in cases]
    right, false = np.sum([designs.judge(*pair) for pair in zip(cases, results, strict=True)], axis=0)
    assert false <= 1
    assert right >= 47
    if kind == "plain":
        assert not any(result.roughness for result in results)


def test_a_rough_design_says_so_and_keeps_a_given_tolerance():
    design = designs.printed(np.random.default_rng(1), 4)
    result = designs.solve(design)
    assert "twice its roughness" in result.message
    assert "noisy" not in result.message
    strict = designs.solve(design, ctol=1e-12)
    assert strict.success
    assert strict.maxcv <= 1e-12


T = np.linspace(0, 5, 200)


def decay(b):
    return b[0] * np.exp(-b[1] * T) + b[2]


def test_infinity_lands_on_the_redundant_parameters():
    data = decay([3, 0.7, 0]) + 0.02 * np.cos(40 * T)
    fit = least_squares(lambda p: decay([p[0], p[1] / p[2], 0]) - data, [1, 1, 2])
    lean = least_squares(lambda p: decay([*p, 0]) - data, [1, 1])
    assert fit.stderr == pytest.approx([lean.stderr[0], np.inf, np.inf], rel=1e-3)


def test_a_plateau_on_one_side():
    result = minimize(lambda b: np.logaddexp(0, [-b[0], b[0], -b[0] - b[1]]) @ [12, 8, 5], [0, 0], errordef=0.5)
    assert result.stderr == pytest.approx([(20 * 0.6 * 0.4) ** -0.5, np.inf], rel=1e-3)
    assert result.roughness == 0


def test_a_minimum_just_inside_a_bound():
    result = minimize(lambda x: np.sum((x - 1) ** 2) + np.prod(x - 1) + 40, [2, 2], lower=[0, 1 - 1e-9], errordef=1)
    assert result.stderr == pytest.approx([(4 / 3) ** 0.5] * 2, rel=1e-3)


@pytest.mark.parametrize("first", [1e-10, 1e-12])
def test_one_row_far_heavier(first):
    sigma = np.r_[first, np.full(199, 0.01)]
    data = decay([3, 0.8, 0.5]) + np.random.default_rng(1).normal(0, sigma)
    with np.errstate(all="ignore"):
        fit = least_squares(lambda b: (decay(b) - data) / sigma, np.ones(3), absolute_sigma=True)
    lean = least_squares(lambda b: (decay([*b, data[0] - b[0]]) - data) / 0.01, np.ones(2), absolute_sigma=True)
    assert fit.x[:2] == pytest.approx(lean.x, abs=1e-4)
    assert fit.stderr[:2] == pytest.approx(lean.stderr, rel=0.05)


def test_a_parameter_that_falls_by_ten_decades():
    currents = np.logspace(-4, -0.5, 25)

    def volts(p):
        return 0.026 * p[1] * np.log1p(currents / p[0]) + p[2] * currents

    with np.errstate(all="ignore"):
        fit = least_squares(lambda p: volts(p) - volts([1e-24, 1.6, 2]), [1e-14, 1, 1], lower=0, maxfev=1000)
    assert fit.success
    assert fit.x == pytest.approx([1e-24, 1.6, 2], rel=1e-4, abs=0)


@pytest.mark.parametrize("half_width", [1e-3, 1e-5])
def test_a_narrow_band_that_is_kept(half_width):
    weights, points = np.arange(1, 6), []
    band = LinearConstraint(np.ones(5), 1 - half_width, 1 + half_width, keep_feasible=True)
    result = minimize(lambda x: points.append(x.copy()) or weights @ x**2, [1, 0, 0, 0, 0], lower=0, constraints=band)
    assert result.success
    assert result.fun == pytest.approx((1 - half_width) ** 2 / np.sum(1 / weights))
    assert abs(np.sum(points, axis=1) - 1).max() <= half_width + 1e-14
    assert len(np.unique(points, axis=0)) == len(points)
