import numpy as np
import pytest
from objectives import Recorder, centre, centred_bowl
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.optimize import least_squares as scipy_least_squares
from scipy.optimize import minimize as scipy_minimize
from scipy.special import expit

from bobyqa import Status, least_squares, minimize


def noisy_run(n, seed, deviation, **settings):
    rng = np.random.default_rng(seed)
    objective = Recorder(lambda x: centred_bowl(x) + rng.normal(0, deviation))
    return minimize(objective, np.resize([-2, 3], n), lower=-5, upper=5, maxfev=100 * (n + 1), **settings), objective


@pytest.mark.parametrize("n", [2, 4, 6])
@pytest.mark.parametrize("deviation", [1e-4, 0.1])
def test_true_error_is_a_fiftieth_of_the_noise_and_below_the_plain_runs(n, deviation):
    plain, noisy = (
        np.median([centred_bowl(noisy_run(n, seed, deviation, noisy=noisy)[0].x) for seed in range(7)])
        for noisy in (False, True)
    )
    assert noisy < min(plain, deviation / 50)


def test_whole_budget_is_used_and_fun_is_not_biased_low():
    errors = []
    for seed in range(40):
        result, objective = noisy_run(2, seed, 0.1, noisy=True)
        assert result.success
        assert result.nfev == len(objective.xs) == 300
        errors.append((result.fun - centred_bowl(result.x)) / result.fun_error)
    assert abs(np.mean(errors)) < 0.5  # three standard errors
    assert 0.7 < np.std(errors) < 1.4


def test_bounds_fixed_variables_and_failures():
    rng = np.random.default_rng(0)

    def fun(x):
        return np.sum((x - 1) ** 2) + rng.normal(0, 0.01) if rng.random() > 0.1 else np.nan

    result = minimize(fun, [3, 3, 3], lower=[2, 0, -4], upper=[5, 0, 4], noisy=True)
    assert result.x == pytest.approx([2, 0, 1], abs=0.02)
    assert result.nfail > 0


def test_a_known_point_far_beyond_the_first_steps_causes_no_overflow():
    rng = np.random.default_rng(0)
    known = [[1e200, 1e200]], [0.0]
    result = minimize(lambda x: rng.normal(), [1, 1], rhobeg=1e-3, noisy=True, known=known)
    assert np.isfinite([*result.x, result.fun, result.rho]).all()


def test_a_function_without_noise_converges_as_usual():
    result = minimize(centred_bowl, [2, 2], noisy=True)
    assert result.status is Status.CONVERGED
    assert result.x == pytest.approx(centre(2), abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_a_shallow_well_in_eight_variables(seed):
    rng = np.random.default_rng(seed)
    result = minimize(lambda x: 1 - np.exp(-x @ x / 8) + rng.normal(0, 0.05), rng.uniform(-1, 1, 8), noisy=True)
    assert 1 - np.exp(-result.x @ result.x / 8) < 0.02


@pytest.mark.parametrize("n", [7, 20, 50])
@pytest.mark.parametrize("hazard", ["none", "bounds", "failures", "units", "zero", "far"])
def test_many_variables(n, hazard):
    rng = np.random.default_rng(n)
    unit = 10 ** rng.uniform(-4, 4, n) if hazard == "units" else 1
    lower = np.where(np.arange(n) % 3 == 0, 1.5, -np.inf) if hazard == "bounds" else np.full(n, -np.inf)

    def truth(x):
        return np.sum((x / unit - 1) ** 2) + np.sum(x / unit - np.maximum(lower, 1)) ** 2 / n

    def fun(x):
        return np.nan if hazard == "failures" and rng.random() < 0.1 else truth(x) + rng.normal(0, 0.01)

    x0 = rng.uniform(2, 4, n) * unit * {"zero": 0, "far": 100}.get(hazard, 1)
    result = minimize(fun, x0, lower=lower, noisy=True)
    assert result.success
    assert truth(result.x) - truth(np.maximum(lower, 1) * unit) < 0.005


def test_the_answer_is_never_a_point_that_the_data_show_to_be_worse():
    """Only the start is good, in a pit too narrow for any model."""
    rng = np.random.default_rng(0)
    result = minimize(lambda x: x @ x - 50 * (abs(x - 1).max() < 1e-9) + rng.normal(0, 0.1), np.ones(8), noisy=True)
    assert result.fun < -40


def well(x):
    return np.sum(np.cosh(x - 2) - 1) + np.sum(np.diff(x) ** 4)


def median_error(n, noisy=True, **settings):
    """In deviations."""
    errors = []
    for rng in map(np.random.default_rng, range(9 if n < 6 else 5)):
        start = rng.uniform(0.5, 1.5, n)
        errors.append(well(minimize(lambda x, rng=rng: rng.normal(well(x), 0.03), start, noisy=noisy, **settings).x))
    return np.median(errors) / 0.03


@pytest.mark.parametrize("n", [3, 12])
def test_settings_that_change_nothing_cost_no_accuracy(n):
    alone, plain = median_error(n), median_error(n, False)
    idle = NonlinearConstraint(lambda x: x @ x, 0, 1e4)
    assert median_error(n, errordef=1) < 3 * alone
    assert median_error(n, constraints=idle) < 3 * alone
    assert alone < plain / 5
    assert median_error(n, log=True) < plain / 2  # the well is lopsided in the logarithms, which biases the slopes


@pytest.mark.parametrize("n", [2, 10, 25])
@pytest.mark.parametrize("limit", ["exact", "noisy", "equality", "kept"])
def test_a_constraint_that_binds(n, limit):
    """By symmetry each variable is 1.3 at the answer."""
    rng, deviation = np.random.default_rng(n), 0.03 * (limit == "noisy")
    constraint = NonlinearConstraint(lambda x: rng.normal(x @ x, deviation), 1.69 * n * (limit == "equality"), 1.69 * n)
    if limit == "kept":
        constraint = LinearConstraint(np.ones(n), ub=1.3 * n, keep_feasible=True)
    result = minimize(lambda x: rng.normal(well(x), 0.03), rng.uniform(0.4, 0.8, n), noisy=True, constraints=constraint)
    assert (result.success, result.feasible) == (True, True)
    assert well(result.x) == pytest.approx(well(np.full(n, 1.3)), abs=0.01)


@pytest.mark.parametrize("n", [3, 12])
@pytest.mark.parametrize("deviation", [1e-3, 0.2])
def test_a_likelihood_that_is_simulated_afresh(n, deviation):
    """A logistic regression on correlated covariates, in mixed units."""
    rng = np.random.default_rng(n)
    turn, units = np.linalg.qr(rng.normal(size=(n, n)))[0], 10 ** rng.uniform(-3, 3, n)
    covariates = rng.normal(size=(500, n)) * np.geomspace(1, 0.05, n) @ turn
    is_case, best = rng.random(500) < expit(covariates @ rng.normal(0, 1, n)), np.zeros(n)
    for _ in range(10):
        chances = expit(covariates @ best)
        covariance = np.linalg.inv(covariates.T * chances * (1 - chances) @ covariates)
        best += covariance @ covariates.T @ (is_case - chances)

    def simulated(x):
        scores = covariates @ (x / units)
        return rng.normal(np.sum(np.logaddexp(0, scores) - is_case * scores), deviation)

    result, errors = minimize(simulated, units / 2, errordef=0.5, noisy=True), np.sqrt(covariance.diagonal())
    assert result.success
    assert np.all(abs(result.x / units - best) < 0.25 * errors)
    assert result.stderr / units == pytest.approx(errors, rel=0.15)


@pytest.mark.parametrize("loss", ["linear", "cauchy", lambda z: (np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2)])
def test_a_fit_of_a_noisy_simulation(loss):
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 30)
    data = rng.normal(3 * np.exp(-t) + 1, 0.05) + (t == t[9]) * (loss != "linear")

    def misfit(p):
        return p[0] * np.exp(-p[1] * t) + p[2] - data

    settings = {"loss": loss, "f_scale": 0.15, "intervals": 0.9}
    exact = least_squares(misfit, [2, 0.7, 0.7], **settings)
    result = least_squares(lambda p: rng.normal(misfit(p), 0.01), [2, 0.7, 0.7], noisy=True, **settings)
    assert result.success
    assert np.all(abs(result.x - exact.x) < 0.2 * exact.stderr)
    assert result.stderr == pytest.approx(exact.stderr, rel=0.1)
    assert np.all(abs(result.intervals - exact.intervals) < 0.3 * exact.stderr[:, None])


def test_a_run_that_is_interrupted_is_feasible():
    for seed, last in enumerate(range(20, 300, 15)):
        rng, calls = np.random.default_rng(seed), iter(range(last))

        def outputs(x, rng=rng, calls=calls):
            next(calls)  # which raises StopIteration in the end
            return well(x), [rng.normal(x @ x, 0.01)]

        result = minimize(outputs, np.full(5, 0.1), output_bounds=[(None, 1)], noisy=True)
        assert (result.status, result.feasible) == (Status.STOPPED, True)
        assert result.x @ result.x < 1.04


@pytest.mark.parametrize("seed", range(12))
def test_a_shallow_well_on_a_noisy_limit(seed):
    """The limit passes through the bottom of the well, and f is tilted so that the answer stays there."""
    rng = np.random.default_rng(seed)

    def outputs(x):
        limited = x.mean() * 3 + x @ x / 30
        return rng.normal(np.tanh(x @ x / 9) - limited, 0.05), [rng.normal(limited, 0.05)]

    result = minimize(outputs, rng.uniform(-0.7, 0.3, 9), lower=-5, upper=5, output_bounds=[(None, 0)], noisy=True)
    assert result.feasible
    assert result.x @ result.x / 9 < 0.03


def test_the_slight_curvature_of_a_noisy_limit_does_not_hold_the_answer_inside():
    """The limit passes through the minimum of a bowl, and f is tilted so that the answer stays there."""
    slacks = []
    for rng in map(np.random.default_rng, range(5)):

        def outputs(x, rng=rng):
            limited = x.sum() / 4 + x @ x / 25
            return rng.normal(x @ x - limited, 0.01), [rng.normal(limited, 0.01)]

        x = minimize(outputs, rng.uniform(-3, 1, 16), lower=-5, upper=5, output_bounds=[(None, 0)], noisy=True).x
        slacks.append(-x.sum() / 4 - x @ x / 25)
    assert 0 < np.median(slacks) < 0.004


def test_the_message_agrees_with_the_mean_of_a_noisy_limit():
    for rng in map(np.random.default_rng, range(12)):

        def outputs(x, rng=rng):
            return np.sum(np.cosh(x - 2)), [rng.normal(x @ x, 0.05)]

        result = minimize(outputs, [0.1, 0.2], output_bounds=[(None, 2)], noisy=True)
        assert (result.feasible, "not feasible" in result.message) == (True, False)


def curved_valley(x):
    return np.sum(80 * (x[1:] - np.sinh(x[:-1])) ** 2) + (x[0] - 0.7) ** 2


@pytest.mark.parametrize(("n", "multiple"), [(5, 20), (8, 20), (8, 24)])
def test_far_above_the_noise_it_costs_one_evaluation_more_than_a_plain_run(n, multiple):
    def run(noisy):
        draws = np.random.default_rng(n).normal(0, 1e-8, 300).tolist()
        draws = iter(draws[:1] + [1e-8] * noisy + draws[1:])  # so that both runs meet the same noise at each point
        maxfev = multiple * (n + 1) + noisy
        return minimize(lambda x: curved_valley(x) + next(draws), np.resize([-2.0, 2], n), maxfev=maxfev, noisy=noisy)

    noisy, plain = run(True), run(False)
    assert noisy.status is Status.MAXFEV_REACHED
    assert curved_valley(noisy.x) <= curved_valley(plain.x)
    assert np.isnan(noisy.fun_error)


def test_the_default_budget_does_not_cut_off_a_descent_that_a_plain_run_finishes():
    def spiral(x):
        return 3e3 * (x[1] - np.sin(2 * x[0])) ** 2 + (x[0] - 9) ** 2 / 10

    rng = np.random.default_rng(0)
    result = minimize(lambda x: rng.normal(spiral(x), 1e-7), [0.0, 0.0], noisy=True)
    assert result.nfev > 300
    assert spiral(result.x) < 1e-5


@pytest.mark.parametrize(("deviation", "maxfev"), [(1e-3, 15), (1e-6, 70), (1e-6, 80), (0.01, 60), (0.3, 60)])
def test_a_run_that_its_budget_ends_has_an_error_of_f_or_nan(deviation, maxfev):
    def valley(x):
        return (1 - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2

    scores = []
    for rng in map(np.random.default_rng, range(60)):
        result = minimize(lambda x, rng=rng: rng.normal(valley(x), deviation), [-1.2, 1], noisy=True, maxfev=maxfev)
        scores.append(abs(result.fun - valley(result.x)) / result.fun_error)
    assert not np.any(np.array(scores) > 4)
    assert np.isfinite(scores).any() == (maxfev >= 60)


@pytest.mark.parametrize("deviation", [1e-6, 0.3])
@pytest.mark.parametrize("limits", [None, (0, 2), (2, 2)])
@pytest.mark.parametrize("maxfev", [12, 40, 79])
def test_a_budget_too_small_for_averaging_gives_the_answer_of_a_plain_run(deviation, limits, maxfev):
    def run(noisy):
        rng, ball = np.random.default_rng(maxfev), limits and NonlinearConstraint(lambda x: x @ x, *limits)
        settings = {"constraints": ball or (), "maxfev": maxfev, "noisy": noisy}
        return minimize(lambda x: rng.normal(well(x), deviation), [0.1, 0.5, 0.3], **settings)

    assert run(True).x.tolist() == run(False).x.tolist()


@pytest.mark.parametrize("deviation", [1e-6, 0.03])
def test_a_fit_with_too_small_a_budget_for_averaging_is_a_plain_one(deviation):
    t = np.linspace(0, 4, 30)
    y = np.random.default_rng(0).normal(2 / (1 + t) ** 1.5 + 0.3, 0.03)

    def run(seed, noisy):
        rng = np.random.default_rng(seed)
        residuals = lambda p: rng.normal(p[0] / (1 + t) ** p[1] + p[2] - y, deviation)  # noqa: E731
        return least_squares(residuals, [1, 1, 1], maxfev=70, noisy=noisy)

    for seed in range(5):
        noisy, plain = run(seed, True), run(seed, False)
        assert noisy.success == plain.success
        assert noisy.stderr == pytest.approx(plain.stderr, nan_ok=True)


@pytest.mark.parametrize("seed", range(6))
def test_a_linear_objective_on_a_curved_limit(seed):
    """By Lagrange's rule each variable is in proportion to the cube root of its load."""
    rng, loads = np.random.default_rng(seed), np.array([40.0, 21, 9, 2])
    best = np.cbrt(loads) * np.cbrt(loads).sum() ** 0.5

    def outputs(x):
        return rng.normal(x.sum(), 0.1), [np.sum(loads / x**2)]

    result = minimize(outputs, np.full(4, 14.0), lower=1, output_bounds=[(None, 1)], noisy=True)
    assert (result.success, result.feasible) == (True, True)
    assert result.x.sum() - best.sum() < 0.02


@pytest.mark.parametrize(("maxfev", "log"), [(90, False), (90, True), (150, False), (None, False)])
def test_a_fit_whose_samples_cannot_resolve_its_valley_claims_no_success(maxfev, log):
    t = np.linspace(40, 55, 25)
    y = np.random.default_rng(0).normal(3e6 * np.exp(-650 / t), 0.15)

    def misfit(p):
        return p[0] * np.exp(-p[1] / t) - y

    exact, successes = least_squares(misfit, [3e6, 650]), 0
    for rng in map(np.random.default_rng, range(10)):
        result = least_squares(
            lambda p, rng=rng: rng.normal(misfit(p), 0.03), [8e5, 610], maxfev=maxfev, log=log, noisy=True
        )
        successes += result.success
        assert not result.success or np.sum(misfit(result.x) ** 2) - exact.chisqr < 4 * exact.redchi
        assert not result.success or result.stderr == pytest.approx(exact.stderr, rel=0.4)
    assert successes > 5 or maxfev


def test_the_cost_of_a_fit_is_that_of_its_mean_residuals():
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 60)
    y = rng.normal(3 / (1 + t), 0.1)
    result = least_squares(lambda p: rng.normal(p[0] / (p[1] + t) - y, 0.1), [2, 2], noisy=True)
    assert result.cost == pytest.approx(result.fun @ result.fun / 2)
    assert abs(result.cost - np.sum((result.x[0] / (result.x[1] + t) - y) ** 2) / 2) < 3 * result.fun_error


@pytest.mark.parametrize("noisy", [False, True])
def test_the_scale_of_a_position_outlasts_a_limit_that_comes_in_the_way(noisy):
    w = np.linspace(650, 660, 50)

    def chi2(p):
        return (
            np.sum((p[0] / (1 + ((w - p[1]) / p[2]) ** 2) + p[3] - 400 / (1 + ((w - 655) / 0.8) ** 2) - 30) ** 2) / 64
        )

    settings = {"errordef": 1, "constraints": NonlinearConstraint(lambda p: p[0] * p[2], -np.inf, 290)}
    start, excesses = [200, 654.6, 1, 50], []
    best = scipy_minimize(chi2, [390, 655, 0.74, 35], method="SLSQP", constraints=settings["constraints"], tol=1e-10)
    for rng in map(np.random.default_rng, range(10)):
        result = minimize(lambda p, rng=rng: rng.normal(chi2(p), 0.1), start, maxfev=150, noisy=noisy, **settings)
        excesses.append(chi2(result.x) - best.fun)
    assert np.quantile(excesses, 0.8) < 2


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "cauchy"])
def test_a_fit_whose_samples_are_too_wide_for_its_models_claims_no_false_success(loss):
    """The noise is as large as the scatter, so the samples lie many standard errors out, where the curve bends."""
    dose, successes = np.geomspace(1e-9, 1e-5, 30), 0
    for rng in map(np.random.default_rng, range(60)):
        y = rng.normal(100 / (1 + (2e-7 / dose) ** 1.3), 2)

        def misfit(p, y=y):
            with np.errstate(all="ignore"):
                return (p[0] / (1 + (p[1] / dose) ** p[2]) - y) / 2

        def residuals(p, rng=rng, misfit=misfit):
            return rng.normal(misfit(p), 1 if loss == "linear" else 0.5)

        result = least_squares(residuals, [70, 5e-7, 1], loss=loss, maxfev=120, noisy=True)
        if result.success:
            best = scipy_least_squares(misfit, result.x, loss=loss, x_scale=[100, 2e-7, 1])
            assert scipy_least_squares(misfit, result.x, loss=loss, max_nfev=1).cost - best.cost < 2
            assert np.isfinite(result.stderr).all()
            successes += 1
    assert successes > 15
