"""Every copy of the core gives the same bits."""

import sys

import pytest
from programs import python, run

import bobyqa

PROGRAM = """
import hashlib, numpy as np, bobyqa
from objectives import Mixed, Recorder, rosenbrock
for n in (*range(2, 12), 17, 27, 35, 45, 70):
    start, fun = np.sin(np.arange(n)), Recorder(rosenbrock)
    bobyqa.e04jcf(fun, 2 * n + 1, start, [-2] * n, [0.9] * n, 0.2, 1e-8, 15 * n + 200)
    result = bobyqa.minimize(fun, start, lower=-2, upper=0.9, maxfev=15 * n + 200)
    print(hashlib.sha1(np.array(fun.xs).tobytes() + result.hess.tobytes()).hexdigest())
for problem in map(Mixed, range(30)):
    print(bobyqa.minimize(problem, problem.x0, lower=problem.lower, upper=problem.upper).x.tolist())
start = np.sin(np.arange(70))
for loss in "linear", "huber":
    fit = bobyqa.least_squares(lambda x: np.r_[x[1:] - x[:-1] ** 2, x - 0.5], start, upper=0.55, loss=loss, f_scale=0.1)
    print(fit.x.tolist(), fit.stderr.tolist())
print(bobyqa.minimize(lambda x: (rosenbrock(x), [np.sum(x * x)]), start, output_bounds=[(0, 9)], maxfev=500).x.tolist())
"""

#: Each kind of run, at each size that has its own copy. Naming the portable kernels turns those off, on any CPU.
SMALL_RUNS = """
import hashlib, numpy as np, bobyqa
from objectives import Recorder, rosenbrock
def show(fun, *arrays):
    print(hashlib.sha1(b"".join(np.array(a).tobytes() for a in (fun.xs, *arrays))).hexdigest())
def spiked(x):
    return np.nan if np.sin(1e3 * x.sum()) > 0.7 else rosenbrock(x) * (1e12 if np.cos(1e3 * x[0]) > 0.9 else 1)
for n in range(2, 11):
    start = np.sin(np.arange(n))
    for objective in spiked, lambda x: abs(x - 0.3).max(), lambda x: np.sum((x - 2) ** 2 * 1e3 ** np.arange(n)):
        fun = Recorder(objective)
        bobyqa.e04jcf(fun, 2 * n + 1, start, [-2] * n, [3] * n, 0.2, 1e-15, 1500)
        show(fun, bobyqa.minimize(fun, start, maxfev=600).hess)
    known = fun.xs[:40], [rosenbrock(x) for x in fun.xs[:40]]
    for settings in {"npt": n + 2}, {"npt": 2 * n + 1}, {"errordef": 1}, {"known": known}:
        show(fun := Recorder(rosenbrock), bobyqa.minimize(fun, start, upper=0.9, **settings).hess)
    solver, fun = bobyqa.Solver(start, workers=3), Recorder(rosenbrock)
    for _ in range(60):
        for x in [] if solver.done else solver.ask(3):
            solver.done or solver.tell(fun(x), x)
    show(fun)
    for m in 1, 3, 10, 19, 28, 35, 43, 64, 300:
        t = np.linspace(0.1, 1, m)[:, None] * np.arange(1, n + 1)
        fun = Recorder(lambda x: np.sin(t * x).sum(axis=1) - t[:, 0])
        fit = bobyqa.least_squares(fun, start, lower=-1, upper=1, maxfev=200)
        show(fun, fit.jac, fit.covariance)
"""


def report(kernels):
    return run(sys.executable, "-m", "bobyqa", env={"BOBYQA_KERNELS": kernels})


@pytest.mark.parametrize("program", [PROGRAM, SMALL_RUNS], ids=["instruction sets", "small sizes"])
def test_same_bits(program):
    outputs = {python(program, env={"BOBYQA_KERNELS": name}) for name in ("portable", "avx2", "avx512")}
    assert len(outputs) == 1


def test_the_choice_is_reported():
    assert report("portable").stdout == f"bobyqa {bobyqa.__version__}, portable kernels\n"
    assert "BOBYQA_KERNELS=sse9 is ignored" in report("sse9").stderr
