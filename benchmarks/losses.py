"""Fits under a loss, and their intervals: beside SciPy's `least_squares`, and iminuit's MIGRAD and MINOS."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from iminuit import Minuit
from report import geometric_mean, print_table
from scipy import optimize

import bobyqa

SEEDS = 10
T = np.linspace(0.1, 10, 60)

#: Each with its true parameters.
CURVES: dict[str, tuple[Callable[[Any], Any], list[float]]] = {
    "decay": (lambda p: p[0] * np.exp(-p[1] * T) + p[2], [3, 0.6, 0.5]),
    "saturation": (lambda p: p[0] * T / (p[1] + T), [4, 2]),
    "logistic": (lambda p: p[0] / (1 + np.exp(-p[1] * (T - p[2]))), [3, 1.2, 5]),
    "peak": (lambda p: p[0] * np.exp(-(((T - p[1]) / p[2]) ** 2) / 2) + p[3] + p[4] * T, [3, 5, 1, 1, 0.1]),
    "ringing": (lambda p: p[0] * np.exp(-p[1] * T) * np.cos(p[2] * T + p[3]), [3, 0.25, 1, 0.5]),
    "two decays": (lambda p: p[0] * np.exp(-p[1] * T) + p[2] * np.exp(-p[3] * T), [4, 2, 2, 0.2]),
    "power": (lambda p: p[0] * T ** p[1] + p[2], [1, 0.6, 0.5]),
    "two lines": (lambda p: sum(a / (1 + ((T - b) / c) ** 2) for a, b, c in p.reshape(2, 3)), [3, 3, 1, 2, 7, 1.2]),
}


class Fit(NamedTuple):
    residuals: Callable[[Any], Any]
    x0: Any
    truth: Any
    data: Any


class Traced:
    """Keeps each point. With one argument, so that iminuit gives it an array."""

    def __init__(self, fun: Callable[[Any], Any]) -> None:
        self.fun, self.points = fun, []

    def __call__(self, x: Any) -> Any:
        self.points.append(np.array(x))
        return self.fun(self.points[-1])


def race(ours: Traced, theirs: Traced, cost: Callable[[Any], float], share: float = 1e-6) -> list[float]:
    """The ratio of the evaluations to close all but a share of the gap, and of the whole runs; and whether each
    closed it. A miss is charged twice the longer run."""
    traces = [np.nan_to_num([cost(x) for x in run.points], nan=np.inf) for run in (ours, theirs)]
    least, miss = min(map(min, traces)), 2 * max(map(len, traces))
    hits = [np.flatnonzero(trace <= least + share * (traces[0][0] - least)) for trace in traces]
    needed = [hit[0] + 1 if hit.size else miss for hit in hits]
    return [needed[0] / needed[1], len(traces[0]) / len(traces[1]), *(hit.size > 0 for hit in hits)]


def standings(races: list[list[float]]) -> list[float]:
    table = np.array(races)
    return [geometric_mean(table[:, 0]), geometric_mean(table[:, 1]), *table[:, 2:].sum(axis=0).astype(int)]


HEADS = ["evaluations to the minimum, over the peer's", "whole runs", "solved", "by the peer"]
RHO = {
    "soft_l1": lambda z: 2 * np.sqrt(1 + z) - 2,
    "huber": lambda z: np.where(z < 1, z, 2 * np.sqrt(z) - 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}


def draw(name: str, seed: int, outliers: float = 0, noise: float = 0.05) -> Fit:
    (model, truth), rng = CURVES[name], np.random.default_rng(seed)
    data = model(np.array(truth)) + rng.normal(0, noise, T.size)
    data += (rng.random(T.size) < outliers) * rng.normal(0, 40 * noise, T.size)
    return Fit(lambda p: model(p) - data, truth * rng.uniform(0.7, 1.4, len(truth)), np.array(truth), data)


def robust() -> None:
    rows = []
    for loss, rho in RHO.items():
        races = []
        for fit in (draw(name, seed, 0.12) for name in CURVES for seed in range(SEEDS)):
            ours, theirs = Traced(fit.residuals), Traced(fit.residuals)
            bobyqa.least_squares(ours, fit.x0, loss=loss, f_scale=0.05)
            optimize.least_squares(theirs, fit.x0, loss=loss, f_scale=0.05)
            races.append(race(ours, theirs, lambda x, fit=fit, rho=rho: np.sum(rho((fit.residuals(x) / 0.05) ** 2))))
        rows.append([loss, *standings(races)])
    print_table(f"{len(races)} fits with outliers, beside SciPy", ["", *HEADS], rows)


def kinked() -> None:
    rows = []
    for loss in ("l1", "max"):
        fits = [draw(name, seed) for name in CURVES for seed in range(SEEDS)]
        runs = [[bobyqa.least_squares(fit.residuals, fit.x0, loss=each) for each in (loss, "linear")] for fit in fits]
        ratios = [run.nfev / plain.nfev for run, plain in runs]
        rows.append([loss, geometric_mean(ratios), max(ratios), sum(run.success for run, _ in runs)])
    print_table(f"Kinked losses, of {len(fits)}", ["", "evaluations over plain squares'", "at most", "successes"], rows)


BINS = np.linspace(-5, 5, 40)
LEAST, MOST = np.array([0, -5, 0.1, 0, -1]), np.array([np.inf, 5, 5, np.inf, 1])


def spectrum(p: Any) -> Any:
    """For one point, or a row of them."""
    size, place, width, ground, slope = np.asarray(p).T[..., None]
    return size * np.exp(-(((BINS - place) / width) ** 2) / 2) + ground * np.exp(-slope * BINS)


def histograms(count: int, size: float) -> tuple[Any, Any]:
    rng, truth = np.random.default_rng(0), np.array([size, 0.5, 0.8, size / 8, 0.15])
    return rng.poisson(spectrum(truth), (count, BINS.size)), truth * rng.uniform(0.6, 1.6, (count, 5))


def half_deviance(expected: Any, counts: Any) -> float:
    return float(np.sum(expected - counts + counts * np.log(np.maximum(counts, 1) / np.maximum(expected, 1e-300))))


def poisson() -> None:
    races = []
    for counts, x0 in zip(*histograms(100, 40), strict=True):
        ours = Traced(lambda p, counts=counts: spectrum(p) - counts)
        peer = Minuit(theirs := Traced(lambda p, counts=counts: half_deviance(spectrum(p), counts)), x0)
        peer.errordef, peer.limits = 0.5, list(zip(LEAST, MOST, strict=True))
        peer.migrad()
        bobyqa.least_squares(ours, x0, lower=LEAST, upper=MOST, loss="poisson", counts=counts)
        races.append(race(ours, theirs, theirs.fun, 1e-5))
    counts, starts = histograms(10_000, 4)
    settings = {"lower": LEAST, "upper": MOST, "loss": "poisson", "counts": counts, "least_squares": True}
    low = bobyqa.minimize_many(lambda p, rows: spectrum(p) - counts[rows], starts, **settings)
    heads = [*HEADS, "failures in 10,000 with few counts"]
    print_table(f"{len(races)} histograms, beside MIGRAD", heads, [[*standings(races), np.sum(~low.success)]])


def _chi_squared(fit: Fit) -> tuple[Any, Any]:
    return lambda p: fit.residuals(p) / 0.15, lambda p: np.sum((fit.residuals(np.asarray(p)) / 0.15) ** 2)


def intervals() -> None:
    found: dict[str, list[Any]] = {"least_squares": [], "errordef": []}
    for fit in (draw(name, seed, noise=0.15) for name in CURVES for seed in range(SEEDS)):
        sigmas, squares = _chi_squared(fit)
        peer = Minuit(squares, fit.truth).migrad()
        before = peer.nfcn
        errors = peer.minos(cl=0.95).merrors.values()
        if not all(error.is_valid for error in errors):
            continue
        theirs = np.array([[error.lower, error.upper] for error in errors])
        for door, solve in (
            ("least_squares", partial(bobyqa.least_squares, sigmas, fit.truth, absolute_sigma=True)),
            ("errordef", partial(bobyqa.minimize, squares, fit.truth, errordef=1)),
        ):
            ours = solve(intervals=0.95)
            gap = np.max(abs((ours.intervals - np.array(peer.values)[:, None]) / theirs - 1))
            found[door].append([(ours.nfev - solve().nfev) / (peer.nfcn - before), gap < 0.02])
    rows = [[door, geometric_mean(np.array(runs)[:, 0]), sum(run[1] for run in runs)] for door, runs in found.items()]
    heads = ["", "evaluations over MINOS's", f"every end within 2%, of {len(found['errordef'])}"]
    print_table("Intervals at 95%", heads, rows)


def coverage(repeats: int = 1000) -> None:
    rows = []
    for name, loss in (
        ("decay", "linear"),
        ("peak", "linear"),
        *(("decay", loss) for loss in ("soft_l1", "huber", "cauchy")),
    ):
        fits = [draw(name, seed, 0.1 * (loss != "linear")) for seed in range(repeats)]
        runs = [bobyqa.least_squares(f.residuals, f.truth, loss=loss, f_scale=0.1, intervals=0.95) for f in fits]
        x, stderr, ends = (np.array([run[field] for run in runs]) for field in ("x", "stderr", "intervals"))
        covered = np.mean((ends[..., 0] <= fits[0].truth) & (fits[0].truth <= ends[..., 1]), axis=0)
        ratio = np.sqrt(np.nanmean(stderr**2, axis=0)) / x.std(axis=0)
        rows.append(
            [name, loss, f"{covered.min():.1%} to {covered.max():.1%}", f"{ratio.min():.2f} to {ratio.max():.2f}"]
        )
    print_table(f"Over {repeats} sets of data", ["", "loss", "95% intervals cover", "stderr over the spread"], rows)


def main() -> None:
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for part in (robust, kinked, poisson, intervals, coverage):
            part()
