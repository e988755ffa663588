"""Fits whose Jacobian is sparse, told or not."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from objectives import Inline

from bobyqa import InputError, least_squares

T = np.linspace(0, 5, 30)


def curves(count):
    """They share two rates, and each has two sizes and a floor of its own."""
    rng = np.random.default_rng(count)
    truth = np.r_[0.4, 2.5, rng.uniform(1, 3, 3 * count)]

    def model(p):
        own = p[2:].reshape(count, 3, 1)
        return (own[:, 0] * np.exp(-p[0] * T) + own[:, 1] * np.exp(-p[1] * T) + own[:, 2]).ravel()

    data = rng.normal(model(truth), 0.02)
    blocks = scipy.sparse.kron(scipy.sparse.eye(count), np.ones((T.size, 3)))
    return (
        lambda p: model(p) - data,
        np.r_[0.5, 2, np.full(3 * count, 2.0)],
        scipy.sparse.hstack([np.ones((data.size, 2)), blocks]),
    )


def assert_is_right(fit, fun, start):
    x, covariance, info, *_ = scipy.optimize.leastsq(fun, start, full_output=True)
    errors = np.sqrt(covariance.diagonal() * np.sum(info["fvec"] ** 2) / (info["fvec"].size - x.size))
    assert fit.success
    assert abs((fit.x - x) / errors).max() < 0.02
    assert fit.stderr == pytest.approx(errors, rel=0.01)
    assert np.sqrt(fit.covariance.diagonal()) == pytest.approx(errors, rel=0.01)
    return info["nfev"]


@pytest.mark.parametrize("workers", [None, Inline(4)])
def test_a_pattern_is_found(workers):
    fun, start, _ = curves(50)
    fit = least_squares(fun, start, workers=workers)
    assert fit.nfev < 0.25 * assert_is_right(fit, fun, start)


def test_a_pattern_is_used():
    (fun, start, pattern), calls = curves(50), []
    fit = least_squares(fun, start, jac_sparsity=pattern)
    assert_is_right(fit, fun, start)
    scipy.optimize.least_squares(lambda p: calls.append(0) or fun(p), start, jac_sparsity=pattern)
    assert fit.nfev < 1.2 * len(calls)


def test_a_pattern_that_the_start_hides_is_given_up():
    """A product of two parameters that start at zero has no slope there."""
    plain, start, _ = curves(30)
    start = np.r_[start, 0, 0]

    def fun(p):
        return np.r_[plain(p[:-2]) + p[-1] * p[-2] * np.tile(np.sin(T), 30) / 50, p[-2:] - [1, 2]]

    assert_is_right(least_squares(fun, start), fun, start)


def test_a_wrong_pattern_gives_no_wrong_answer():
    fun, start, pattern = curves(10)
    pattern = pattern.toarray()
    pattern[: 5 * T.size, 0] = 0
    assert_is_right(least_squares(fun, start, jac_sparsity=pattern), fun, start)


def test_thousands_of_parameters_have_errors_without_a_covariance():
    fun, start, pattern = curves(2000)
    fit = least_squares(fun, start, jac_sparsity=pattern)
    assert fit.success
    assert abs((fit.x[:2] - [0.4, 2.5]) / fit.stderr[:2]).max() < 3
    assert np.isfinite(fit.stderr).all()
    assert not isinstance(dict.get(fit, "covariance"), np.ndarray)


def test_bounds_a_loss_and_a_journal(tmp_path):
    fun, start, pattern = curves(8)
    settings = {"upper": 2.6, "loss": "soft_l1", "f_scale": 0.05}
    dense = least_squares(fun, start, **settings)
    least_squares(fun, start, jac_sparsity=pattern, journal=tmp_path / "run.csv", maxfev=20, **settings)
    fit = least_squares(fun, start, jac_sparsity=pattern, journal=tmp_path / "run.csv", **settings)
    assert fit.cost == pytest.approx(dense.cost, rel=1e-5)
    assert fit.stderr == pytest.approx(dense.stderr, rel=0.1)


def test_a_pattern_of_the_wrong_shape_is_named():
    fun, start, pattern = curves(3)
    for wrong in pattern.T, pattern.toarray()[1:]:
        with pytest.raises(InputError, match="jac_sparsity"):
            least_squares(fun, start, jac_sparsity=wrong)
