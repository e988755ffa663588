"""Bad input is refused by name, before any evaluation."""

import subprocess
import sys

import numpy as np
import pytest
from objectives import Recorder, centred_bowl

from bobyqa import InputError, e04jcf, minimize


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": []}, "x0 is empty"),
        ({"x0": [0, np.nan]}, r"x0\[1\] is nan"),
        ({"x0": np.array([np.inf, 0])}, r"x0\[0\] is inf"),
        ({"x0": [0, "1"]}, r"x0\[1\] is '1'"),
        ({"x0": [0, 1j]}, r"x0\[1\]"),
        ({"x0": [0, None]}, r"x0\[1\] is None"),
        ({"x0": np.zeros((2, 2))}, r"x0 has the shape \(2, 2\)"),
        ({"x0": np.zeros(10001)}, "limit is 10000"),
        ({"bounds": [(0, 1), (2, 1)]}, r"bounds\[1\] is \(2.0, 1.0\)"),
        ({"bounds": [(0, 1), (np.nan, 1)]}, r"bounds\[1\]\[0\] is nan"),
        ({"bounds": [(0, 1)]}, "bounds has length 1 but x0 has length 2"),
        ({"bounds": [(0, 1), 5]}, r"bounds\[1\] is 5"),
        ({"bounds": 5}, "bounds is 5"),
        ({"bounds": [(0, 1)] * 2, "lower": 0}, "one way only"),
        ({"x0": [0, 0, 0], "bounds": ([0, 0, 0], [1, 1, 1])}, "lower=..., upper=..."),
        ({"bounds": ([-5, -5], [5, 5])}, "lower=..., upper=..."),
        ({"bounds": ([0, -1], [5, 4])}, "lower=..., upper=..."),
        ({"lower": [0, 2], "upper": 1}, r"lower\[1\] and upper\[1\]"),
        ({"lower": np.inf}, r"lower\[0\]"),
        ({"upper": np.array([1, np.nan])}, r"upper\[1\] is nan"),
        ({"lower": [0, 0, 0]}, "lower has length 3"),
        ({"rhobeg": 0}, "rhobeg is 0"),
        ({"rhobeg": [1, -1]}, r"rhobeg\[1\] is -1"),
        ({"rhoend": np.inf}, "rhoend is inf"),
        ({"rhobeg": 0.1, "rhoend": 1}, "rhoend is 1.0 but rhobeg is 0.1"),
        ({"npt": 3}, "npt is 3"),
        ({"npt": 7}, "npt is 7"),
        ({"npt": 2**70}, "npt is 1180591620717411303424"),
        ({"x0": np.zeros(300), "npt": 30000}, "limit is 25000"),
        ({"maxfev": 0}, "maxfev is 0"),
        ({"maxfev": 2.5}, "maxfev is 2.5"),
        ({"maxfev": True}, "maxfev is True"),
        ({"maxtime": -1}, "maxtime is -1"),
        ({"ftarget": np.nan}, "ftarget is nan"),
        ({"callback": 1}, "callback is 1"),
        ({"monitor": "x"}, "monitor is 'x'"),
        ({"catch": KeyboardInterrupt}, "catch holds"),
        ({"fun": 3}, "fun is 3"),
        ({"noisy": "yes"}, "noisy is 'yes'"),
        ({"noisy": True, "maxfev": np.inf}, "finite maxfev"),
        ({"history": "no"}, "history is 'no'"),
        ({"journal": 3}, "journal is 3"),
        ({"journal": "no/such/directory/run.csv"}, "cannot be opened"),
        ({"known": 3}, "known is 3"),
        ({"known": "no such file.csv"}, "cannot be read"),
        ({"known": ([[0, 0, 0]], [1])}, r"known has points of the shape \(1, 3\)"),
        ({"workers": 0}, "workers is 0"),
        ({"workers": "4"}, "workers is '4'"),
    ],
)
def test_refusal(arguments, message):
    objective = Recorder(centred_bowl)
    with pytest.raises(InputError, match=message):
        minimize(**{"fun": objective, "x0": [0.5, 0.5]} | arguments)
    assert not objective.xs


def test_huge_budgets_do_not_overflow():
    assert minimize(centred_bowl, [0, 0], maxfev=10**30).success
    assert e04jcf(centred_bowl, 5, [0, 0], [-5, -5], [5, 5], 1, 1e-6, 10**30).success


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_lack_of_memory_is_a_clear_error():
    program = """
import resource, numpy, bobyqa
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
try:
    bobyqa.minimize(sum, numpy.zeros(9000))
except MemoryError as error:
    print(error)
print(bobyqa.minimize(lambda x: x @ x, [1, 2]).success)
"""
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert "no memory for 9000 free variables" in output
    assert output.endswith("True\n")
