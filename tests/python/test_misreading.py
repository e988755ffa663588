"""Ordinary inputs that could be taken for something else."""

import lmfit
import numba
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from bobyqa import InputError, Solver, Status, curve_fit, e04jcf, least_squares, minimize, minimize_many, read_journal
from bobyqa._input.elementary import exp, log

T = np.linspace(0, 5, 40)


def decay(t, a, k):
    return a * np.exp(-k * t)


Y = decay(T, 3, 0.8) + 0.02 * np.cos(40 * T)
BAD = np.arange(40) % 7 == 3
MASKED = np.ma.array(np.where(BAD, 99, Y), mask=BAD)


def agrees(result, kept=slice(None), scale=1):
    popt, pcov = optimize.curve_fit(decay, T[kept], Y[kept], [1, 1])
    assert result.success
    assert result.x / scale == pytest.approx(popt, rel=1e-5)
    assert result.stderr / scale == pytest.approx(np.sqrt(pcov.diagonal()), rel=1e-3)


def test_a_list_of_args_is_unpacked():
    agrees(least_squares(lambda p, t, y=0: decay(np.asarray(t), *p).ravel() - y, [1, 1], args=[T, Y]))


def test_masks_in_a_list_and_in_compiled_code():
    agrees(least_squares(lambda p: np.split(decay(T, *p) - MASKED, 2), [1, 1]), ~BAD)
    compiled = numba.njit(lambda p, t, y: y - p[0] * np.exp(-p[1] * t))
    agrees(least_squares(compiled, [1, 1], args=(T, MASKED)), ~BAD)
    agrees(least_squares(compiled, [1, 1], args=(np.ma.array(T + 9 * BAD, mask=BAD), Y)), ~BAD)


@pytest.mark.parametrize(
    ("arrange", "pick"),
    [
        (lambda t: t, lambda x: x),
        (lambda t: [T, t], lambda x: x[1]),
        (lambda t: np.ma.stack([T, t], 1), lambda x: x[:, 1]),
    ],
)
def test_masks_in_xdata(arrange, pick):
    xdata = arrange(np.ma.array(T + 9 * BAD, mask=BAD))
    agrees(curve_fit(lambda x, a, k: decay(pick(x), a, k), xdata, Y).result, ~BAD)


def test_the_model_sees_all_of_x():
    total = np.ma.array(np.cumsum(decay(T, 3, 0.8)), mask=BAD)
    assert curve_fit(lambda t, a, k: np.cumsum(decay(t, a, k)), T, total)[0] == pytest.approx([3, 0.8])


@pytest.mark.parametrize("has_journal", [False, True])
def test_only_gaps_in_the_data_are_omitted(has_journal, tmp_path):
    t = np.linspace(1, 10, 30)
    y = np.where(np.arange(30) == 20, np.nan, 2 * np.sqrt(t - 0.5) + 0.05 * np.cos(40 * t))
    right = optimize.curve_fit(lambda t, a, b: a * np.sqrt(t - b), t, y, [2, 0.5], nan_policy="omit")[0]
    for _ in range(2):
        with np.errstate(invalid="ignore"):
            journal = tmp_path / "run.csv" if has_journal else None
            fit = least_squares(lambda p: p[0] * np.sqrt(t - p[1]) - y, [1, 4], nan_policy="omit", journal=journal)
        assert (fit.success, fit.dof) == (True, 27)
        assert fit.x == pytest.approx(right, rel=1e-4)


@pytest.mark.parametrize("factor", [1e-300, 1e-162, 1e-120, 1e145, 1e200])
@pytest.mark.parametrize("history", [False, True])
def test_residuals_of_any_size(factor, history):
    agrees(fit := least_squares(lambda p: factor * (decay(T, *p) - Y), [1, 1], history=history))
    assert fit.fun / factor == pytest.approx(decay(T, *fit.x) - Y)
    assert fit.jac[:, 0] / factor == pytest.approx(np.exp(-fit.x[1] * T), abs=1e-4)


def test_a_huge_first_value_is_no_scale():
    agrees(least_squares(lambda p: decay(T, *p) - Y if p[0] > 1 else np.full(40, 1e250), [1, 1]))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_parameters_of_any_size(scale):
    agrees(least_squares(lambda p: decay(T, *(p / scale)) - Y, [scale, scale]), scale=scale)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "l1"])
@pytest.mark.parametrize("datum", [1e14, 1e20])
def test_a_datum_that_swamps_the_cost(loss, datum):
    data = np.where(np.arange(40) == 30, datum, Y)
    with np.errstate(all="ignore"):
        fit = least_squares(lambda p: decay(T, *p) - data, [1, 1], loss=loss, f_scale=1)
    assert not fit.success or fit.x == pytest.approx([3, 0.8], rel=0.1)


@pytest.mark.parametrize("make_complex", [lambda y: y + 0j, lambda y: np.fft.ifft(np.fft.fft(y))])
def test_complex_numbers_with_no_imaginary_part(make_complex):
    agrees(fit := curve_fit(lambda t, a, k: make_complex(decay(t, a, k)), T, Y).result)
    assert fit.dof == 38


def test_some_of_lmfits_parameters():
    popt, pcov = curve_fit(decay, T, Y, lmfit.create_params(k={"value": 0.5, "vary": False}))
    assert (popt[1], pcov[0, 0] > 0) == (0.5, True)
    assert (pcov[1] == 0).all()
    assert (pcov[:, 1] == 0).all()


def test_a_parameter_on_its_bound_has_an_error():
    fit = curve_fit(decay, T, Y, [1, 1], bounds=([0, 0.9], [9, 9]))
    pcov = optimize.curve_fit(decay, T, Y, [1, 1], bounds=([0, 0.9], [9, 9]))[1]
    assert fit[1] == pytest.approx(pcov, rel=1e-3)
    assert "lower" in fit.result.summary()
    assert fit.result.propagate(lambda p: p[1] + 0 * np.sqrt(p[1] - 0.9))[1] == pytest.approx(pcov[1, 1] ** 0.5, 1e-3)


def test_propagating_an_error_near_the_rounding():
    noise = 1e-4 * np.cos(np.arange(100.0))
    fit = least_squares(lambda p: np.r_[p[0] - 1.7e9 - noise, p[1] - noise], [1.7e9, 0])
    assert fit.propagate(lambda p: p[0])[1] == pytest.approx(7.1e-6, rel=0.02)
    assert fit.propagate(lambda p: p[0] + p[1])[1] == pytest.approx(1e-5, rel=0.02)


def test_curve_fit_as_scipy_is_called():
    assert curve_fit(lambda t, a, k: decay(t, a, k) - Y, T, 0, maxfev=0)[0] == pytest.approx([3, 0.8], rel=0.01)
    with pytest.raises(InputError, match="give constraints"):
        curve_fit(decay, T, Y, output_bounds=[(0, 1)])
    with pytest.raises(InputError, match="has units"):
        curve_fit(decay, T, type("Quantity", (), {"magnitude": Y})())
    assert least_squares(lambda p: decay(T, *p) - Y, [1, 1], max_nfev=2).nfev == 6


@pytest.mark.parametrize("edge", [0.4, 1, 2.2])
@pytest.mark.parametrize("rhoend", [1e-3, 1e-8])
def test_e04jcf_against_a_region_that_fails(edge, rhoend):
    def bowl(x):
        return np.nan if x[0] > edge else (x[0] - 3) ** 2 + (x[1] - 2) ** 2

    result = e04jcf(bowl, 5, [0, 0], [-9, -9], [9, 9], 0.3, rhoend, 2000)
    assert result.status is Status.NO_PREDICTED_REDUCTION


@pytest.mark.parametrize("name", ["_", "__", "Unnamed: 0"])
def test_a_name_that_looks_blank(name, tmp_path):
    minimize(lambda p: p[name] ** 2 + p["b"] ** 2, {name: 1, "b": 1}, journal=tmp_path / "run.csv", maxfev=5)
    assert read_journal(tmp_path / "run.csv").names == (name, "b")


def test_the_cores_logarithm_and_exponential():
    x = np.r_[np.geomspace(1e-320, 1e308, 999), np.linspace(0.5, 2, 999)]
    assert log(x) == pytest.approx(np.log(x), rel=5e-16, abs=0)
    u = np.linspace(-700, 700, 9999)
    assert exp(u) == pytest.approx(np.exp(u), rel=5e-16, abs=0)
    assert (log(np.array([0, 1, np.inf])).tolist(), exp(np.array([-np.inf, 0, 800])).tolist()) == (
        [-np.inf, 0, np.inf],
        [0, 1, np.inf],
    )


def test_a_status_has_no_order():
    status = minimize(lambda x: x[0] ** 2, [1]).status
    for compare in (lambda: status > 0, lambda: status <= 0):
        with pytest.raises(TypeError, match="success"):
            compare()
    assert (status == 0, int(status), pd.DataFrame([{"status": status}]).status[0]) == (True, 0, 0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: minimize(sum, [1, 6], bounds=([0, 5], [2, 9])),
        lambda: minimize(sum, [1, 6], bounds=(np.array([0, 5]), np.array([2, 9]))),
        lambda: minimize(sum, [3, 3], bounds=[[0, 1], [5, 9]]),
        lambda: least_squares(np.sin, [1, 6], bounds=[(0, 5), (2, 9)]),
        lambda: Solver([1, 6], ([0, 5], [2, 9]), least_squares=True),
        lambda: minimize_many(lambda x, _: x, [[1, 6]], bounds=[(0, 5), (2, 9)], least_squares=True),
        lambda: curve_fit(decay, T, Y, bounds=[(0, 5), (0.1, 9)]),
    ],
)
def test_bounds_that_could_be_meant_either_way(call):
    with pytest.raises(InputError, match=r"lower=\.\.\., upper=\.\.\."):
        call()


def test_scipys_positional_arguments():
    assert least_squares(lambda x: x - 3, [1], "2-point", (0, 2)).x == 2
