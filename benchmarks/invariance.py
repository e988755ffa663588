"""Whether settings that change nothing in a problem leave its answer, its errors and its intervals as they were."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from invariance_calls import SETTINGS, Call, can_be_given
from invariance_problems import Kind, Problem, kinds
from report import print_table

#: What counts as the same: the answer and the ends of an interval, in standard errors; and the errors, as a share.
SAME_POINT, SAME_END, SAME_ERROR = 0.05, 0.1, 0.05

#: For each size: the share of the single settings that are run on each problem, and its random pairs and triples.
PLAN = {1: (1, 24), 3: (1, 24), 10: (1, 24), 40: (0.5, 8), 310: (0.1, 2)}


class Case(NamedTuple):
    kind: Kind
    settings: tuple[str, ...]
    with_intervals: bool


class Outcome(NamedTuple):
    #: Empty if the run was right.
    fault: str
    is_false_success: bool
    nfev: int


def quietly(call: Call) -> Any:
    """Any warning is an error, since it would say that an argument was not used or not believed."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", UserWarning)
        return call.run()


@lru_cache(maxsize=4)
def expected(kind: Kind, with_intervals: bool) -> tuple[Problem, Any, Any, Any]:
    """The problem with its minimum, errors and intervals. What has no independent value is the plain call's."""
    problem = Problem(kind)
    x, errors = problem.answer
    if errors is not None and not with_intervals:
        return problem, x, errors, None
    plain = quietly(Call(problem, (), with_intervals))
    return problem, x, plain.stderr if errors is None else errors, plain.get("intervals")


def attempt(case: Case) -> Outcome:
    problem, x, errors, ends = expected(case.kind, case.with_intervals)
    call, n = Call(problem, case.settings, case.with_intervals), case.kind.n
    try:
        found = quietly(call)
    except Exception as error:
        return Outcome(repr(error), False, 0)
    if not found.success:
        return Outcome(f"it ended with {found.status!r}", False, found.nfev)
    gaps = {
        "the answer": (np.max(abs(found.x[:n] - x) / errors), SAME_POINT),
        "an error": (np.max(abs(found.stderr[:n] / errors - 1)), SAME_ERROR),
    }
    if case.with_intervals:
        gaps["an interval"] = np.max(abs(found.intervals[n // 2] - ends[n // 2])) / errors[n // 2], SAME_END
    for name, (gap, allowed) in gaps.items():
        if not gap <= allowed:  # one that is NaN is missing, and the result says so
            return Outcome(f"{name} is off by {gap:.3g}", not np.isnan(gap), found.nfev)
    if "jac" in case.settings and not found.get("njev", 0) > 0 < call.jac_calls:
        return Outcome("jac was not called", False, found.nfev)
    return Outcome("", False, found.nfev)


def cases_for(kind: Kind, share: float, combined: int, rng: np.random.Generator) -> list[Case]:
    """The plain call, a share of the single settings, and some pairs and triples. Half ask for an interval, except in
    a robust fit of 310 parameters, where one takes up to a minute."""
    chosen = [(), *((name,) for name in SETTINGS if rng.random() < share and can_be_given(kind, (name,)))]
    wanted = len(chosen) + combined
    while len(chosen) < wanted:
        settings = tuple(sorted(rng.choice(SETTINGS, rng.integers(2, 4), replace=False).tolist()))
        chosen += [settings] * can_be_given(kind, settings)
    return [
        Case(kind, settings, bool(rng.random() < 0.5) and not (kind.n > 40 and kind.has_outliers))
        for settings in chosen
    ]


def campaign(seed: int = 0) -> list[Case]:
    rng = np.random.default_rng(seed)
    return [case for kind in kinds(seed=seed) for case in cases_for(kind, *PLAN[kind.n], rng)]


def main() -> None:
    combinations = "the plain call", "one setting", "pairs", "triples"
    cases, groups = campaign(), {name: [] for name in ("all", *combinations, *(f"n = {n}" for n in PLAN))}
    with ProcessPoolExecutor() as pool:
        for case, outcome in zip(cases, pool.map(attempt, cases, chunksize=4), strict=True):
            if outcome.fault:
                print(f"{case}: {outcome.fault}", flush=True)
            for name in ("all", combinations[len(case.settings)], f"n = {case.kind.n}"):
                groups[name].append(outcome)
    rows = [
        [
            name,
            len(own),
            f"{np.mean([not outcome.fault for outcome in own]):.2%}",
            f"{np.mean([outcome.is_false_success for outcome in own]):.2%}",
        ]
        for name, own in groups.items()
    ]
    print_table("Settings that should change nothing", ["", "runs", "right", "false successes"], rows)
