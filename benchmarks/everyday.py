"""Whole fits from a fair guess, beside SciPy's curve_fit and iminuit; and variance components, beside NLopt."""

import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import variance_components
from everyday_fits import CURVES, KINDS, Fit
from report import geometric_mean, print_table
from scipy import optimize

import bobyqa

SEEDS = 20
Outcome = tuple[Any, Any, bool]  # the estimates, their errors, and whether it claims success


def ours(fit: Fit) -> Outcome:
    result = bobyqa.least_squares(
        lambda x: (fit.model(fit.t, *x) - fit.y) / fit.sigma,
        fit.x0,
        lower=fit.lower,
        upper=fit.upper,
        absolute_sigma=True,
    )
    return result.x, result.stderr, result.success


def scipy(fit: Fit) -> Outcome:
    try:
        sigma, box = np.full(fit.t.size, fit.sigma), (fit.lower, fit.upper)
        x, covariance = optimize.curve_fit(fit.model, fit.t, fit.y, fit.x0, sigma, True, bounds=box)
    except RuntimeError:
        return fit.x0, np.nan, False
    return x, np.sqrt(covariance.diagonal()), True


def by_errordef(fit: Fit) -> Outcome:
    result = bobyqa.minimize(fit.chi_squared, fit.x0, lower=fit.lower, upper=fit.upper, errordef=1)
    return result.x, result.stderr, result.success


def migrad(fit: Fit) -> Outcome:
    from iminuit import Minuit

    peer = Minuit(lambda x: fit.chi_squared(x), fit.x0)
    peer.limits = list(zip(fit.lower, fit.upper, strict=True))
    peer.migrad().hesse()
    return np.array(peer.values), np.array(peer.errors), peer.valid


SOLVERS = {"least_squares": ours, "curve_fit": scipy, "errordef": by_errordef, "MIGRAD and HESSE": migrad}


def attempt(solver: str, kind: str, curve: str, seed: int) -> tuple[bool, bool, int]:
    """Whether it is right, whether its success is false, and its evaluations."""
    calls = []
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = KINDS[kind](curve, np.random.default_rng([seed, zlib.crc32(curve.encode())]))
        x, stderr, success = SOLVERS[solver](replace(fit, model=lambda *a: calls.append(0) or fit.model(*a)))
        is_near, is_right = fit.judge(x, stderr)
    return success and is_right, success and not is_near, len(calls)


def cell(runs: Any) -> str:
    right, false, calls = np.array(list(runs), float).T
    return f"{right.mean():.1%}, {false.mean():.1%}, {geometric_mean(calls):.0f}"


def main() -> None:
    with ProcessPoolExecutor() as pool:

        def runs(solver: str, kind: str) -> Any:
            jobs = [(solver, kind, curve, seed) for curve in CURVES for seed in range(SEEDS)]
            return pool.map(attempt, *zip(*jobs, strict=True), chunksize=10)

        rows = [[kind, *(cell(runs(solver, kind)) for solver in SOLVERS)] for kind in KINDS]
    print_table(f"Right, false and evaluations, over {SEEDS * len(CURVES)} fits of each kind", ["", *SOLVERS], rows)
    variance_components.main()
