"""Whether a success can be believed: runs solved, false successes and evaluations, with default settings."""

import zlib
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import disguised_designs
import disguised_fits
import libnlopt
import numpy as np
from disguises import KINDS, Case
from report import geometric_mean, print_table
from scipy import optimize

import bobyqa

SEEDS, SLOW_SEEDS = 200, 30  # the second for the ODE, each of whose values takes milliseconds


def minimize(fun: Any, case: Case, _budget: int) -> tuple[Any, bool, float]:
    result = bobyqa.minimize(fun, case.x0, lower=case.lower, upper=case.upper)
    return result.x, result.success, result.get("roughness", 0)


def nlopt(fun: Any, case: Case, budget: int) -> tuple[Any, bool, float]:
    box = np.broadcast_arrays(case.lower, case.upper, case.x0)[:2]
    peer = libnlopt.Nlopt(*box, budget, None, 1e-7)
    return peer.solve_python(fun, case.x0)[0], peer.has_converged, 0


def nelder_mead(fun: Any, case: Case, budget: int) -> tuple[Any, bool, float]:
    options = {"maxfev": budget, "xatol": 1e-7, "fatol": np.inf, "adaptive": case.x0.size > 1}
    box = optimize.Bounds(case.lower, case.upper)
    result = optimize.minimize(fun, case.x0, method="Nelder-Mead", bounds=box, options=options)
    return result.x, result.success, 0


SOLVERS = {"minimize": minimize, "NLopt": nlopt, "Nelder-Mead": nelder_mead}


def generator(kind: str, seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(kind.encode())])


def make_case(kind: str, seed: int) -> Case:
    return KINDS[kind](generator(kind, seed))


def attempt(solver: str, kind: str, seed: int) -> tuple[bool, bool, int]:
    """Whether it solved the case, whether it claimed a minimum falsely, and its evaluations."""
    calls = 0

    def fun(x: Any) -> float:
        nonlocal calls
        calls += 1
        return case.fun(x)

    with np.errstate(all="ignore"):
        case = make_case(kind, seed)
        x, success, roughness = SOLVERS[solver](fun, case, 1000 * (case.x0.size + 1))
        gap = case.gap(x)
    return success and gap <= case.allowed, success and not gap <= case.allowed * (10 if roughness else 1), calls


def attempt_fit(door: str, kind: str, seed: int) -> tuple[bool, bool, int]:
    with np.errstate(all="ignore"):
        make, rng = disguised_fits.KINDS[kind], generator(kind, seed)
        fit = disguised_fits.joined(make, rng) if door == "joined" else make(rng)
        if door != "errordef":
            result, rise = bobyqa.least_squares(fit.residuals, fit.x0, absolute_sigma=True), 0.5
        else:
            result, rise = bobyqa.minimize(fit.chi_squared, fit.x0, errordef=1), 1
        return *disguised_fits.judge(fit, result, rise), result.nfev


def attempt_design(_door: str, kind: str, seed: int) -> tuple[bool, bool, int]:
    design = disguised_designs.KINDS[kind](generator(kind, seed))
    result = disguised_designs.solve(design)
    return *disguised_designs.judge(design, result), result.nfev


def table(title: str, run: Any, kinds: Any, solvers: Any) -> None:
    rows = []
    with ProcessPoolExecutor() as pool:
        for kind in kinds:
            rows.append([kind])
            seeds = SLOW_SEEDS if kind.startswith("ODE") else SEEDS
            for solver in solvers:
                runs = pool.map(run, [solver] * seeds, [kind] * seeds, range(seeds), chunksize=5)
                solved, false, calls = np.array(list(runs)).T
                rows[-1].append(f"{solved.mean():.1%}, {false.mean():.1%}, {geometric_mean(calls):.0f}")
    print_table(f"{title}: solved, false and evaluations, over {SEEDS} runs of each kind", ["", *solvers], rows)


def main() -> None:
    table("Minima", attempt, KINDS, SOLVERS)
    table("Fits", attempt_fit, disguised_fits.KINDS, ["least_squares", "joined", "errordef"])
    table("Designs", attempt_design, disguised_designs.KINDS, ["minimize"])
