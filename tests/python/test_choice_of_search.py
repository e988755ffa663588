"""The searches that each setting calls for, in the order in which they are first chosen."""

import warnings

import numpy as np
import pytest
from objectives import Inline
from scipy.optimize import LinearConstraint

import bobyqa._run.choose
from bobyqa import curve_fit, least_squares, minimize

T = np.linspace(0, 3, 12)
IDLE, BINDING = (LinearConstraint([1, 1], ub=limit) for limit in (100, 2.5))


def misfit(p):
    return p[0] * np.exp(-p[1] * T) - 2 * np.exp(-T) - 0.01 * np.cos(40 * T)


def slopes(p):
    return np.c_[np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T)]


def squares(z):
    return z, 1 + 0 * z, 0 * z


def noisy(fun):
    rng = np.random.default_rng(0)
    return lambda p: rng.normal(fun(p), 1e-4)


@pytest.fixture
def chosen(monkeypatch):
    """Their names, without "Search". A call that C has read whole chooses none, and is one run of the core."""
    names, choose = [], bobyqa._run.choose.choose_search

    def recorded(plan):
        names.append((search := choose(plan)).__name__.removesuffix("Search"))
        return search

    monkeypatch.setattr(bobyqa._run.choose, "choose_search", recorded)
    return lambda: " ".join(dict.fromkeys(names)) or "Core"


@pytest.mark.parametrize(
    ("settings", "searches"),
    [
        ({}, "Core"),
        ({"lower": 0, "log": True, "fixed": [0], "npt": 3, "ftol": 1e-6, "maxtime": 60}, "Core"),
        ({"loss": "huber", "absolute_sigma": True, "intervals": 0.9, "nan_policy": "omit"}, "Core"),
        ({"workers": Inline(2), "history": True}, "Core"),
        ({"integrality": [1, 0]}, "Core"),
        ({"priors": {0: (2, 1)}}, "Prior Core"),
        ({"tied": {1: lambda p: p[0] / 2}}, "Tied Core"),
        ({"tied": {1: lambda p: p[0] ** 2 / 4}, "upper": 9}, "TieBound Tied Constrained Core"),
        ({"loss": squares}, "LossFunction Core"),
        ({"noisy": True}, "Noisy Core"),
        ({"noisy": True, "loss": squares, "tied": {1: lambda p: p[0] / 2}}, "Tied Noisy LossFunction Core"),
        ({"budget": 100, "lower": 0.1, "upper": 5}, "Spread Core"),
        ({"constraints": IDLE}, "Constrained Core"),
        ({"jac": slopes}, "Jacobian"),
        ({"jac": slopes, "npt": 5}, "Jacobian"),
        ({"jac": slopes, "intervals": 0.9}, "Jacobian Core"),
        ({"jac": slopes, "constraints": IDLE}, "Constrained Jacobian"),
        ({"jac": slopes, "noisy": True}, "Noisy Jacobian"),
        ({"jac": slopes, "budget": 100, "lower": 0.1, "upper": 5}, "Spread Jacobian"),
        ({"jac": slopes, "loss": "l1"}, "Core"),
        ({"jac": slopes, "integrality": [1, 0]}, "Core"),
        (
            {"jac": slopes, "priors": {0: (2, 1)}, "tied": {1: lambda p: p[0] / 2}, "loss": squares},
            "Prior Tied LossFunction Jacobian",
        ),
    ],
)
def test_a_fit(settings, searches, chosen):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "jac was not used")
        assert least_squares(misfit, [1, 0.5], **settings).success
    assert chosen() == searches


@pytest.mark.parametrize(
    ("settings", "searches"),
    [
        ({}, "Core"),
        ({"errordef": 1, "intervals": 0.9}, "Core"),
        ({"constraints": BINDING}, "Core"),
        ({"constraints": BINDING, "errordef": 1e-3}, "Constrained Core"),
        ({"errordef": 1, "priors": {0: (2, 1)}}, "Prior Core"),
        ({"noisy": True}, "Noisy Core"),
        ({"noisy": True, "errordef": 1}, "Noisy Core"),
        ({"noisy": True, "constraints": BINDING}, "Noisy Constrained Core"),
        ({"noisy": True, "budget": 400, "lower": 0.1, "upper": 5}, "Noisy Spread Core"),
    ],
)
def test_one_number(settings, searches, chosen):
    def cost(p):
        return np.sum(misfit(p) ** 2)

    assert minimize(noisy(cost) if "noisy" in settings else cost, [1, 0.5], **settings).success
    assert chosen() == searches


@pytest.mark.parametrize(
    ("curves", "is_told", "searches"),
    [(5, False, "Core"), (20, False, "Sparsity Core Jacobian"), (20, True, "Jacobian"), (501, False, "Jacobian")],
)
def test_a_sparse_fit(curves, is_told, searches, chosen):
    pattern = np.kron(np.eye(curves), np.ones((T.size, 2))) if is_told else None
    fit = least_squares(lambda p: misfit(p.reshape(-1, 2, 1).swapaxes(0, 1)), [1.5, 0.8] * curves, jac_sparsity=pattern)
    assert fit.success
    assert chosen() == searches


def test_errors_in_x_choose_nothing(chosen):
    curve_fit(lambda t, a, k: a * np.exp(-k * t), T, -misfit([0, 1]), [1.5, 0.8], sigma=0.01, sigma_x=0.01)
    assert chosen() == "Core"
