"""Every instruction set gives the same bits."""

import sys

import pytest
from programs import python, run

import bobyqa

PROGRAM = """
import hashlib, numpy as np, bobyqa
from objectives import Mixed, Recorder, rosenbrock
for n in (2, 5, 8, 11, 17, 27, 35, 45, 70):
    start, fun = np.sin(np.arange(n)), Recorder(rosenbrock)
    bobyqa.e04jcf(fun, 2 * n + 1, start, [-2] * n, [0.9] * n, 0.2, 1e-8, 15 * n + 200)
    result = bobyqa.minimize(fun, start, lower=-2, upper=0.9, maxfev=15 * n + 200)
    print(hashlib.sha1(np.array(fun.xs).tobytes() + result.hess.tobytes()).hexdigest())
for problem in map(Mixed, range(30)):
    print(bobyqa.minimize(problem, problem.x0, lower=problem.lower, upper=problem.upper).x.tolist())
"""


def report(kernels):
    return run(sys.executable, "-m", "bobyqa", env={"BOBYQA_KERNELS": kernels})


@pytest.mark.skipif(bobyqa._core.instruction_set() == 0, reason="this CPU runs only the portable kernels")
def test_same_bits():
    outputs = {python(PROGRAM, env={"BOBYQA_KERNELS": name}) for name in ("portable", "avx2", "avx512")}
    assert len(outputs) == 1


def test_the_choice_is_reported():
    assert report("portable").stdout == f"bobyqa {bobyqa.__version__}, portable kernels\n"
    assert "BOBYQA_KERNELS=sse9 is ignored" in report("sse9").stderr
