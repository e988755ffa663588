"""Whole numbers, lists of sizes and categories."""

import itertools
import pickle

import mixed
import numpy as np
import pytest
from objectives import Inline, Recorder
from scipy.optimize import LinearConstraint, brentq

from bobyqa import InputError, Solver, Status, least_squares, minimize, multistart, read_journal

BORES = [15, 20, 25, 32, 40, 50, 65, 80]
MATERIALS = {"steel": (1.0, 1.3), "=copper": (2.2, 1.0), "12": (0.8, 2.4)}
CHOICES = {"material": list(MATERIALS), "bore": BORES}
START = {"material": "=copper", "bore": 20, "wall": 3.0}


def pipe(p):
    price, drag = MATERIALS[p["material"]]
    return price * p["bore"] * p["wall"] / 20 + drag * (40 / p["bore"]) ** 4 + p["bore"] / (10 * p["wall"])


def assert_is_best_pipe(found):
    walls = {name: (2 / price) ** 0.5 for name, (price, _) in MATERIALS.items()}
    best = min(({"material": m, "bore": b, "wall": walls[m]} for m in MATERIALS for b in BORES), key=pipe)
    assert found == best | {"wall": pytest.approx(best["wall"], rel=1e-4)}


@pytest.mark.parametrize("seed", range(6))
def test_a_tilted_valley_is_followed_and_no_point_is_paid_for_twice(seed):
    rng = np.random.default_rng(seed)
    tilt, centre = np.linalg.qr(rng.normal(size=(4, 4)))[0] * [1, 2, 4, 8], rng.uniform(-3, 3, 4)
    fun = Recorder(lambda x: np.sum(((x - centre) @ tilt) ** 2))
    result = minimize(fun, [5, 5, -5, 0], lower=-7.5, upper=7.5, integrality=True)
    lattice = np.array([*itertools.product(range(-7, 8), repeat=4)])
    assert result.success
    assert result.fun == pytest.approx(np.sum(((lattice - centre) @ tilt) ** 2, axis=1).min())
    assert len({*map(tuple, fun.xs)}) == len(fun.xs) == result.nfev < 250
    assert {*map(tuple, fun.xs)} <= {*map(tuple, lattice)}


@pytest.mark.parametrize("settings", [{}, {"workers": Inline(4)}, {"workers": Inline(3), "asynchronous": True}])
def test_a_catalogue(settings):
    result = minimize(pipe, START, lower={"wall": 0.1}, choices=CHOICES, **settings)
    assert_is_best_pipe(result.params)
    assert type(result.params["bore"]) is int
    assert result.x[0] == list(MATERIALS).index(result.params["material"])
    assert result.nfev <= 150 * (1 + bool(settings))


def test_workers_that_come_back_one_by_one_do_not_hold_up_the_search():
    settings = {"lower": 0, "upper": 40, "integrality": [1, 1, 0]}
    solver, bowl = Solver([30, 5, 20], workers=4, **settings), lambda x: np.sum(np.sqrt(1 + (x - [7.3, 31.4, 3]) ** 2))
    while not solver.done:
        solver.ask(4 - len(solver.pending))
        solver.tell(bowl(x := solver.pending[0]), x)
    assert solver.result.x == pytest.approx([7, 31, 3], abs=1e-4)
    assert solver.result.nfev < 4 * minimize(bowl, [30, 5, 20], **settings).nfev


def test_labels_stay_text_in_a_journal_and_serve_as_known_points(tmp_path):
    settings, path = {"lower": {"wall": 0.1}, "choices": CHOICES}, tmp_path / "run.csv"
    minimize(pipe, START, journal=path, maxfev=25, **settings)
    result, whole = minimize(pipe, START, journal=path, **settings), minimize(pipe, START, **settings)
    assert (result.nfev, result.params) == (whole.nfev, whole.params)
    assert read_journal(path).best.params == result.params
    assert {*read_journal(path).to_frame().material} == {*MATERIALS}
    assert not any(line.startswith("=") for line in path.read_text().splitlines())
    settings["choices"] = CHOICES | {"material": list(MATERIALS)[::-1]}
    again = minimize(pipe, START, known=path, **settings)
    assert_is_best_pipe(again.params)
    assert again.nfev < result.nfev
    assert_is_best_pipe(minimize(pipe, START, journal=path, **settings).params)


def test_a_solver_is_pickled_with_its_choices():
    solver = Solver(START, lower={"wall": 0.1}, choices=CHOICES)
    while not solver.done:
        x = solver.ask()
        solver = pickle.loads(pickle.dumps(solver)) if solver.result.nfev % 10 == 0 else solver
        solver.tell(pipe({"material": list(MATERIALS)[int(x[0])], "bore": x[1], "wall": x[2]}))
    assert solver.result.params == minimize(pipe, START, lower={"wall": 0.1}, choices=CHOICES).params


def test_an_exhausted_space_ends_at_once():
    result = minimize(lambda x: np.sin(x @ [3, 5]), [0, 0], lower=0, upper=1, integrality=True, budget=500)
    assert (result.success, result.nfev, result.x.tolist()) == (True, 4, [0, 1])


def test_a_budget_looks_elsewhere():
    def wells(x):
        return min(np.sum((x - 5) ** 2), np.sum((x + 14) ** 2) / 4 - 3)

    assert minimize(wells, [7, 7], integrality=True).fun == 0
    for workers in None, Inline(4):
        fun = Recorder(wells)
        assert multistart(fun, [(-20, 20)] * 2, x0=[7, 7], integrality=True, budget=200, workers=workers).fun == -3
        assert len({*map(tuple, fun.xs)}) == len(fun.xs) == 200


def test_errors_are_given_the_choice():
    t = np.linspace(0, 2, 30)
    y = np.random.default_rng(0).normal(1.5 * t**3 + 0.4, 0.05)
    fit = least_squares(
        lambda p: p["a"] * t ** p["k"] + p["b"] - y, {"a": 1, "k": 1, "b": 0}, lower={"k": 0}, integrality=["k"]
    )
    held = least_squares(lambda p: p[0] * t**3 + p[1] - y, [1, 0])
    assert fit.params["k"] == 3
    assert fit.stderr[[0, 2]] == pytest.approx(held.stderr, rel=0.03)
    assert np.isnan(fit.errors["k"])


def test_a_limit_is_kept():
    def load(x):
        return x @ [3, 5, 2], [x[0] * x[1] + 4 * x[2] ** 0.5]

    result = minimize(load, [9, 9, 5], lower=0, upper=12, integrality=[1, 1, 0], output_bounds=[(31, None)])
    costs = (
        3 * a + 5 * b + max(31 - a * b, 0) ** 2 / 8 for a in range(13) for b in range(13) if a * b > 31 - 4 * 12**0.5
    )
    assert result.feasible
    assert result.fun == pytest.approx(min(costs), rel=1e-6)


def test_a_choice_that_fails_is_avoided():
    result = minimize(
        lambda p: np.nan if p["material"] == "=copper" else pipe(p), START, lower={"wall": 0.1}, choices=CHOICES
    )
    assert_is_best_pipe(result.params)


def test_limits_that_no_choice_meets():
    result = minimize(lambda x: (x[0], [x[0]]), [0], lower=-5, upper=5, integrality=True, output_bounds=[(1.2, 1.8)])
    assert result.status is Status.INFEASIBLE


@pytest.mark.parametrize(
    ("x0", "settings", "words"),
    [
        ([1.5], {"integrality": True}, "whole number"),
        ([1e17], {"integrality": True}, "exact only up to"),
        ([1], {"integrality": True, "lower": 1.2, "upper": 1.8}, "no allowed value"),
        ({"a": 3}, {"choices": {"a": [1, 2]}}, "one of"),
        ({"a": 1}, {"choices": {"a": [1, 2, 1.0]}}, "twice"),
        ({"a": 1}, {"choices": {"a": []}}, "choices"),
        ({"a": "tin"}, {"choices": {"a": ["iron", "zinc"]}}, "tin"),
        ([1], {"integrality": True, "known": ([[2.5]], [1])}, "known"),
    ],
)
def test_slips_are_named(x0, settings, words):
    with pytest.raises(InputError, match=words):
        minimize(lambda _: 0, x0, **settings)


def test_two_sizes_that_tie():
    def cost(p):
        return {"tin": 2, "zinc": 1}[p["metal"]] * p["bore"] + 400 / p["bore"] + np.sum((p["walls"] - [1, 2]) ** 2)

    choices = {"metal": ["tin", "zinc"], "bore": [10, 20, 40]}
    result = minimize(cost, {"metal": "tin", "bore": 10, "walls": [0, 0]}, choices=choices)
    assert (result.success, result.fun) == (True, pytest.approx(40))
    assert result.nfev < 100


@pytest.mark.parametrize("seed", range(10))
def test_a_neighbour_lets_a_shifted_variable_adjust(seed):
    rng = np.random.default_rng(seed)
    aim, pull = rng.integers(-4, 5), rng.uniform(0.3, 0.6)

    def cost(x):
        return (x[0] - aim) ** 2 + np.log1p((x[1] - 1000 - pull * x[0]) ** 2)

    assert minimize(cost, [0, 1002], integrality=[1, 0]).fun < 1e-9


def test_whole_sizes_under_a_curved_limit():
    sizes, solved = np.array([*itertools.product(range(1, 11), repeat=4)], float), 0
    for rng in map(np.random.default_rng, range(20)):
        costs, loads = rng.uniform(0.5, 2, 4), rng.uniform(1, 8, 4)

        def design(x, costs=costs, loads=loads):
            return x @ costs, [x**-2.0 @ loads]

        result = minimize(design, [9] * 4, lower=1, upper=10, integrality=True, output_bounds=[(None, 1)])
        solved += result.fun < (sizes @ costs)[sizes**-2 @ loads <= 1].min() + 1e-9
    assert solved >= 18


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
@pytest.mark.parametrize("kind", mixed.KINDS)
def test_a_success_has_no_better_neighbour(kind):
    for seed in range(5):
        case = mixed.KINDS[kind](np.random.default_rng([7, seed]))
        assert case.judge(case.solve()) == (True, False)


def test_each_label_is_tried_before_any_is_refined():
    seen = []

    def cost(p):
        seen.append((p["alloy"], p["finish"]))
        return np.sum(np.cosh(p["walls"] - len(p["alloy"]))) + len(p["finish"])

    choices = {"alloy": ["tin", "zinc", "brass", "bronze"], "finish": ["raw", "matt", "gloss"]}
    minimize(cost, {"alloy": "tin", "finish": "raw", "walls": [1.0, 2.0, 3.0]}, choices=choices)
    assert {label for pair in seen[:6] for label in pair} == {*choices["alloy"], *choices["finish"]}


@pytest.mark.parametrize("n", [18, 60, 200])
def test_many_whole_numbers_that_do_not_interact(n):
    rng = np.random.default_rng(n)
    centre, weights = rng.uniform(-30, 30, n), 10 ** rng.uniform(-1, 1, n)
    result = minimize(lambda x: weights @ (x - centre) ** 2, np.zeros(n), integrality=True, lower=-50, upper=50)
    assert (result.success, result.x.tolist()) == (True, centre.round().tolist())
    assert result.nfev < 10 * (n + 1)


@pytest.mark.parametrize("workers", [None, Inline(4)])
def test_many_whole_numbers_in_a_curved_chain(workers):
    centre = np.random.default_rng(0).integers(-8, 9, 50)

    def chain(x):
        return np.sum(np.cosh((x - centre) / 4)) + np.sum(np.log1p(np.diff(x - centre) ** 2)) / 100

    fun = Recorder(chain)
    assert minimize(fun, np.zeros(50), integrality=True, workers=workers).x.tolist() == centre.tolist()
    assert len({*map(tuple, fun.xs)}) == len(fun.xs)


def test_yes_or_no_variables_that_must_change_in_pairs():
    prices = np.array([5, 3, 8, 1, 7, 2, 6, 4]) ** 1.5

    def cost(x):
        return np.log(1 + prices @ x) + 10 * abs(x.sum() - 3) ** 0.5

    result = minimize(cost, [1, 0, 1, 0, 1, 0, 0, 0], lower=0, upper=1, integrality=True)
    assert result.x.tolist() == [0, 1, 0, 1, 0, 1, 0, 0]


@pytest.mark.parametrize("whole", [[1, 0, 0], [1, 1, 0], [1, 1, 1]])
@pytest.mark.parametrize("settings", [{}, {"budget": 300}])
def test_no_point_is_paid_for_twice_beside_a_region_that_fails(whole, settings):
    fun = Recorder(lambda x: np.nan if x @ [1, 1.3, 0.8] > 2.9 else np.sum(np.cosh(x - [3, 2, 2])))
    minimize(fun, [0, 0, 0], lower=-6, upper=6, integrality=whole, **settings)
    assert len({*map(tuple, fun.xs)}) == len(fun.xs)


def test_an_outage_is_still_told_from_a_region_that_fails():
    fun = Recorder(lambda x: np.nan if len(fun.xs) > 12 else np.sum(np.cosh(x - [3, 2, 2])))
    assert minimize(fun, [0, 0, 0], integrality=[1, 1, 0]).status is Status.OUTAGE


def test_limits_that_contradict_are_reported_promptly():
    def beam(x):
        width, depth, bars = x
        return width * depth + bars, [9 / (width * depth**2) + 2 / bars, width + depth]

    settings = {"lower": [0.5, 0.5, 1], "upper": [5, 5, 8], "output_bounds": [(None, 1), (None, 2.5)]}
    whole, real = (minimize(beam, [2, 2, 2], integrality=[0, 0, flag], **settings) for flag in (1, 0))
    assert whole.status is real.status is Status.INFEASIBLE
    assert whole.nfev < 3 * real.nfev
    assert not whole.roughness


@pytest.mark.parametrize("workers", [None, Inline(4)])
def test_logarithms_that_round_to_one_point_are_paid_for_once(workers):
    for start in np.random.default_rng(0).uniform(0.5, 3, (6, 2)):
        fun = Recorder(lambda x: (x[0] * x[1] * x[2] + 3 / x[1], [4 / (x[0] ** 2 * x[2]) + 0.3 / x[1]]))
        settings = {"lower": [0.1, 0.1, 1], "upper": [2, 9, 8], "integrality": [0, 0, 1], "output_bounds": [(None, 1)]}
        assert minimize(fun, [*np.fmin(start, 2), 5], log=[0, 1], workers=workers, **settings).success
        assert len({*map(tuple, fun.xs)}) == len(fun.xs)


@pytest.mark.parametrize("seed", range(6))
def test_a_neighbour_is_made_feasible_before_it_is_ruled_out(seed):
    """Each count is feasible only on its own small sphere, and the others are far worse than the best."""
    centres = np.random.default_rng(seed).uniform(-4, 4, (5, 3))

    def outputs(x):
        return 50 * abs(x[0] - 2) + np.sum(np.exp(x[1:] / 4)), [np.sum((x[1:] - centres[int(x[0])]) ** 2)]

    settings = {"lower": [0, -6, -6, -6], "upper": [4, 6, 6, 6], "output_bounds": [(0.01, 0.01)]}
    result = minimize(fun := Recorder(outputs), [2, 0, 0, 0], integrality=[1, 0, 0, 0], **settings)
    assert (result.success, result.x[0]) == (True, 2)
    assert {x[0] for x in fun.xs if abs(outputs(x)[1][0] - 0.01) < 1e-7} >= {1, 2, 3}


@pytest.mark.parametrize("is_limit", [False, True])
def test_neighbours_keep_the_curvature_of_the_best_choice(is_limit):
    """Without it, each would cost as much as the best choice did."""
    shares = []
    for rng in map(np.random.default_rng, range(5)):
        axes, centres = np.linalg.qr(rng.normal(size=(10, 10)))[0] * np.geomspace(1, 30, 10), rng.normal(size=(3, 10))

        def outputs(x, axes=axes, centres=centres):
            level, u = (x[0] - 1) ** 2 / 10, (x[1:] - centres[int(x[0])]) @ axes
            return (level + u.sum(), [u @ u]) if is_limit else level + u @ u

        box = {"lower": [0] + [-9] * 10, "upper": [2] + [9] * 10, "output_bounds": [(None, 1)] if is_limit else None}
        result = minimize(fun := Recorder(outputs), np.ones(11), integrality=np.arange(11) == 0, **box)
        assert result.fun == pytest.approx(-(10**0.5) * is_limit, abs=1e-6)
        counts = np.bincount([int(x[0]) for x in fun.xs])
        shares.append((counts[0] + counts[2]) / 2 / counts[1])
    assert np.median(shares) < 0.65


@pytest.mark.parametrize(("n", "groups"), [(18, 1), (60, 1), (60, 3), (150, 1)])
@pytest.mark.parametrize("is_kept", [False, True])
def test_totals_that_are_shared_among_many_whole_numbers(n, groups, is_kept):
    """The costs are convex, so handing out one unit at a time where it costs least is exact."""
    rng, members = np.random.default_rng(n), np.arange(n) % groups == np.arange(groups)[:, None]
    centre, weights, best = rng.uniform(2, 18, n), rng.uniform(1, 5, n), np.zeros(n)

    def costs(x):
        return weights * np.cosh((x - centre) / 5)

    for group in np.repeat(members, 8 * n // groups, axis=0):
        best[np.where(group, costs(best + 1) - costs(best), np.inf).argmin()] += 1
    totals = LinearConstraint(members, 8 * n // groups, 8 * n // groups, keep_feasible=is_kept)
    fun = Recorder(lambda x: costs(x).sum())
    result = minimize(fun, np.full(n, 8), lower=0, upper=30, integrality=True, constraints=totals)
    assert (result.success, result.x.tolist()) == (True, best.tolist())
    assert result.nfev < (30 if n < 40 else 15) * (n + 1)
    assert not is_kept or np.all(np.array(fun.xs) @ members.T == 8 * n // groups)


def test_a_table_of_whole_numbers_whose_sums_are_kept():
    """No two entries can change alone. The centre has the same sums as the start."""
    rng, side = np.random.default_rng(0), 7
    centre = sum(np.eye(side)[rng.permutation(side)] for _ in range(5 * side)).ravel()
    sums = LinearConstraint(np.r_[np.kron(np.eye(side), np.ones(side)), np.tile(np.eye(side), side)], 35, 35, True)
    fun = Recorder(lambda x: np.sum(np.cosh((x - centre) / 3)))
    result = minimize(fun, np.full(side**2, 5), lower=0, upper=35, integrality=True, constraints=sums)
    assert result.x.tolist() == centre.tolist()
    assert np.all(np.array(fun.xs) @ sums.A.T == 35)


@pytest.mark.parametrize("n", [3, 200])
def test_kept_totals_that_cannot_be_met(n):
    settings = {"lower": 1, "upper": 9, "integrality": True}
    for total, nearest in (10 * n, 9), (3 * n + 0.5, 2):
        limit = LinearConstraint(np.ones(n), total, total, keep_feasible=True)
        result = minimize(np.sum, np.full(n, 2), constraints=limit, **settings)
        assert (result.status, result.nfev, result.x.tolist()) == (Status.INFEASIBLE, 0, [nearest] * n)


@pytest.mark.parametrize("unit", [1e-13, 1e13])
def test_the_units_of_a_limit_do_not_matter(unit):
    sizes = np.array([*itertools.product(range(1, 9), repeat=3)], float)
    settings, loads = {"lower": 1, "upper": 8, "integrality": True}, np.array([2, 7, 4])

    def weight(x):
        return x**1.5 @ [1.3, 0.6, 1.9]

    curved = minimize(lambda x: (weight(x), [unit * x**-2.0 @ loads]), [8] * 3, output_bounds=[(0, unit)], **settings)
    assert curved.fun == pytest.approx(weight(sizes[sizes**-2 @ loads <= 1]).min())
    total = LinearConstraint([0.7 * unit] * 3, 7.7 * unit, 7.7 * unit)
    straight = minimize(weight, [8] * 3, constraints=total, **settings)
    assert straight.fun == pytest.approx(weight(sizes[sizes.sum(axis=1) == 11]).min())


@pytest.mark.parametrize(("start", "answer"), [(0, 470_000), (0, 4_700_000_000), (2 * 10**15, 2 * 10**15 + 47)])
def test_a_whole_number_without_bounds_goes_a_long_way(start, answer):
    def cost(x):
        share = (x[0] - answer) / (answer - start)
        return np.hypot(1, share) - 1 + (x[1] - np.arctan(share)) ** 2

    result = minimize(cost, [start, -1], integrality=[1, 0])
    assert (result.success, result.fun) == (True, pytest.approx(0, abs=1e-10))
    assert result.nfev < 400


@pytest.mark.parametrize("is_kept", [False, True])
def test_pumps_that_are_switched_with_their_flows(is_kept):
    """Four pumps share a demand. With a cubic cost, the flows that are below their limits are in a known ratio."""
    for rng in map(np.random.default_rng, range(25)):
        standing, slopes, most = rng.uniform([0.2, 0.1, 1], [1.5, 0.5, 3], (4, 3)).T
        demand, units = most.sum() * rng.uniform(0.25, 0.65), 10 ** rng.uniform(-5, 5, 4)

        def cost(flows, is_on, standing=standing, slopes=slopes):
            return standing @ is_on + slopes @ flows**3

        def least(is_on, slopes=slopes, most=most, demand=demand, cost=cost):
            def flows(level):
                return np.minimum(level / np.sqrt(slopes), most * is_on)

            if most @ is_on < demand:
                return np.inf
            return cost(flows(brentq(lambda level: flows(level).sum() - demand, 0, 10)), is_on)

        rows = np.r_[np.c_[np.diag(1 / units), -np.diag(most)], [np.r_[1 / units, 0, 0, 0, 0]]]
        result = minimize(
            fun := Recorder(lambda x, cost=cost, units=units: cost(x[:4] / units, x[4:])),
            np.r_[most * units / 2, 1, 1, 1, 1],
            lower=0,
            upper=[np.inf] * 4 + [1] * 4,
            integrality=np.arange(8) >= 4,
            constraints=LinearConstraint(rows, [-np.inf] * 4 + [demand], [0] * 4 + [demand], is_kept),
        )
        values = np.array(fun.xs) @ rows.T - [0, 0, 0, 0, demand]
        assert not is_kept or max(values.max(), -values[:, 4].min()) < 1e-9
        choices = np.array([*itertools.product([0, 1], repeat=4)])
        moves = choices - result.x[4:]
        near = choices[(abs(moves).sum(axis=1) <= 2) & (abs(moves.sum(axis=1)) <= 1)]
        assert (result.success, result.fun) == (True, pytest.approx(min(map(least, near)), rel=1e-5))
