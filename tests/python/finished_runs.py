"""Runs that each release has finished and stored. `python finished_runs.py FOLDER` stores those of the installed one.

For each run, a release's archive has its pickled `Solver`, its journal, and the fields that its result had. Each
release makes the runs whose arguments it has."""

import json
import pickle
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

import bobyqa

T = np.linspace(0, 4, 9)
Y = np.array([3.07, 2.08, 1.52, 1.01, 0.79, 0.5, 0.9, 0.23, 0.2])


def valley(x):
    return (1 - x[0]) ** 2 + 5 * (x[1] - x[0] ** 2) ** 2


def misfit(x):
    return x[0] / (1 + x[1] * T + (x[1] * T) ** 2) - Y


def chi_squared(x):
    return float(np.sum((misfit(x) / 0.2) ** 2))


def jitter(x):
    """Noise that is the same in every process."""
    return 0.01 * (sum(np.asarray(x, float).tobytes()) * 7919 % 101 / 50 - 1)


def cauchy(z):
    return np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])


def twice_the_rate(x):
    return 2 * x[1]


FIT = {"x0": [2, 1], "least_squares": True}

#: The first release that has each, its objective and its settings.
RUNS = {
    "plain": (1, valley, {"x0": [-1, 1], "history": True}),
    "spent": (1, valley, {"x0": [-1, 1], "maxfev": 12}),
    "target": (1, valley, {"x0": [-1, 1], "ftarget": 0.5}),
    "bound": (1, valley, {"x0": [0, 1], "lower": -2, "upper": [0.5, 2]}),
    "noisy": (1, lambda x: valley(x) + jitter(x), {"x0": [0, 1], "noisy": True, "maxfev": 80}),
    "fit": (2, misfit, FIT | {"x0": {"size": 2, "rate": 1}, "history": True}),
    "spent fit": (2, misfit, FIT | {"maxfev": 6}),
    "known errors": (2, lambda x: misfit(x) / 0.2, FIT | {"absolute_sigma": True}),
    "fit on a bound": (2, misfit, FIT | {"upper": [2.8, 5]}),
    "undetermined": (2, lambda x: misfit([x[0] * x[2], x[1]]), FIT | {"x0": [2, 1, 1]}),
    "noisy fit": (2, lambda x: misfit(x) + jitter(x), FIT | {"noisy": True, "maxfev": 80}),
    "errordef": (2, chi_squared, {"x0": [2, 1], "errordef": 1}),
    "fixed": (2, chi_squared, {"x0": [3, 1], "errordef": 1, "lower": [3, 0], "upper": [3, 5]}),
    "constrained": (2, lambda x: (valley(x), [x @ x]), {"x0": [0, 0], "output_bounds": [(None, 1)]}),
    "infeasible": (2, lambda x: (valley(x), [x @ x]), {"x0": [1, 1], "output_bounds": [(None, -1)]}),
    "constrained fit": (2, lambda x: (misfit(x), [x[0] * x[1]]), FIT | {"output_bounds": [(None, 1.5)]}),
    "workers": (2, misfit, FIT | {"workers": 3}),
    "intervals": (3, misfit, FIT | {"intervals": 0.9, "log": True}),
    "robust": (3, misfit, FIT | {"loss": "huber", "f_scale": 0.1}),
    "l1": (3, misfit, FIT | {"loss": "l1"}),
    "rounded limit": (3, lambda x: (valley(x), {"r": round(x @ x, 4)}), {"x0": [0, 0], "output_bounds": {"r": (0, 1)}}),
    "loss function": (4, misfit, FIT | {"loss": cauchy, "f_scale": 0.1}),
    "tied": (4, misfit, FIT | {"x0": [2, 1, 2], "tied": {2: twice_the_rate}}),
    "priors": (4, misfit, FIT | {"priors": {0: (2.9, 0.1)}}),
    "discrete": (4, misfit, FIT | {"integrality": [True, False]}),
    "large": (4, lambda x: np.r_[x + x**3 - 1, np.diff(x) - 0.1], FIT | {"x0": np.zeros(31)}),
}

DERIVED = ("errors", "correlation", "chisqr", "redchi", "aic", "bic", "dof", "optimality", "covariance")


def plain(item):
    if isinstance(item, dict):
        return {name: plain(part) for name, part in item.items()}
    if isinstance(item, (list, tuple)):
        return list(map(plain, item))
    return item.tolist() if isinstance(item, (np.ndarray, np.generic)) else item


def fields_of(result):
    derived = {name: getattr(result, name) for name in DERIVED if hasattr(result, name)}
    return plain({name: field for name, field in result.items() if not name.startswith("_")} | derived)


def finished(name, **more):
    _, fun, settings = RUNS[name]
    solver = bobyqa.Solver(**settings, **more)
    while not solver.done:
        for x in solver.ask(3) if "workers" in settings else ():
            solver.tell(fun(x), x)
        if "workers" not in settings:
            solver.tell(fun(solver.ask()))
    return solver


def store(folder):
    release = finished("spent").__getstate__()["version"]
    with zipfile.ZipFile(Path(folder, f"finished-{release}.zip"), "x", zipfile.ZIP_DEFLATED) as archive:
        for name in (name for name, run in RUNS.items() if run[0] <= release):
            solver = finished(name)
            archive.writestr(f"{name}.pickle", pickle.dumps(solver))
            archive.writestr(f"{name}.json", json.dumps(fields_of(solver.result)))
            with tempfile.TemporaryDirectory() as scratch:
                finished(name, journal=Path(scratch, "run.csv"))
                archive.write(Path(scratch, "run.csv"), f"{name}.csv")


if __name__ == "__main__":
    import finished_runs  # so that a pickle names its functions by this module, and not by __main__

    finished_runs.store(sys.argv[1])
