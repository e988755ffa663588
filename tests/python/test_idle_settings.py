"""A setting that changes nothing in a problem changes nothing in its answer, errors or intervals.

This is a seeded sample of the campaign that `./dev bench invariance` runs whole."""

import invariance
import numpy as np
import pytest
from invariance_calls import SETTINGS, Call
from invariance_problems import Kind, kinds

#: For each size: the share of its problems that are taken, and of the single settings; and its pairs and triples.
SAMPLE = {1: (1, 0.2, 4), 3: (1, 0.5, 10), 10: (1, 0.2, 5), 40: (0.4, 0.1, 2), 310: (0.25, 0.04, 1)}


def sample():
    rng = np.random.default_rng(0)
    chosen = [kind for kind in kinds() if rng.random() < SAMPLE[kind.n][0]]
    return [case for kind in chosen for case in invariance.cases_for(kind, *SAMPLE[kind.n][1:], rng)]


#: The last has a covariance that is formed only when it is read.
CASES = [*sample(), invariance.Case(Kind("peaks", 310), ("minimize_many",), False)]


def name_of(case):
    family, n, absolute_sigma, has_outliers, _ = case.kind
    flags = {"absolute_sigma": absolute_sigma, "outliers": has_outliers, "intervals": case.with_intervals}
    return "-".join([family, str(n), *(name for name, is_set in flags.items() if is_set), *case.settings])


@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_a_case(case):
    assert invariance.attempt(case).fault == ""


def test_the_sample_has_every_setting_and_size():
    assert {name for case in CASES for name in case.settings} == set(SETTINGS)
    assert {case.kind.n for case in CASES} == set(SAMPLE)


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda found: {"x": found.x + found.stderr / 10}, "the answer"),
        (lambda found: {"stderr": 1.1 * found.stderr}, "an error"),
        (lambda found: {"intervals": found.intervals + found.stderr[:, None] / 5}, "an interval"),
        (lambda _: {"njev": 0}, "jac was not called"),
    ],
)
def test_a_wrong_result_is_noticed(spoil, fault, monkeypatch):
    case, run = invariance.Case(Kind("decays", 3), ("jac",), True), Call.run
    assert invariance.attempt(case).fault == ""
    monkeypatch.setattr(Call, "run", lambda call: type(found := run(call))(found, **spoil(found)))
    assert invariance.attempt(case).fault.startswith(fault)
