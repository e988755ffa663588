"""Many residuals or constraints need no room on the stack, and no run hangs."""

import pytest
from programs import python

ON_A_SMALL_STACK = """
import sys, threading
import numpy as np
from scipy.optimize import LinearConstraint
from bobyqa import least_squares, minimize

t = np.linspace(0, 1, 200_000)
y = 1 + 2 * t + 0.1 * np.cos(9e4 * t)
angles = np.linspace(0, 2 * np.pi, 10_000, endpoint=False)
normals = np.c_[np.cos(angles), np.sin(angles)]
results = []
threading.stack_size(256 * 1024)
thread = threading.Thread(target=lambda: results.append(eval(sys.argv[1])))
thread.start()
thread.join()
print(results[0].success)
"""
LINE = "least_squares(lambda p: p[0] + p[1] * t - y, [2, 1], {})"


@pytest.mark.parametrize(
    "call",
    [
        *(LINE.format(f"loss={loss!r}") for loss in ("linear", "soft_l1", "huber", "cauchy", "arctan", "l1", "max")),
        LINE.format("loss='poisson', counts=y"),
        LINE.format("intervals=0.9, loss='huber'"),
        "least_squares(lambda p: p[0] + p[1] - y, [2, 0.9])",
        "least_squares(lambda p: (p[0] + p[1] * t).round(4) - y, [2, 1])",
        "minimize(lambda x: (x[0] + 2 * x[1], normals @ x), [0, 0], output_bounds=[(None, 1)] * 10_000)",
        "minimize(lambda x: x[0] + 2 * x[1], [0, 0], constraints=LinearConstraint(normals, -2, 1, keep_feasible=True))",
        "minimize(lambda x: np.sum(np.arange(1, 201) * (x - 1) ** 2), np.zeros(200), ftarget=1e-3)",
    ],
)
def test_a_small_stack(call):
    assert python(ON_A_SMALL_STACK, call) == "True\n"


def test_noisy_constraints_never_hang():
    program = """
import numpy as np
from bobyqa import minimize
for seed in range(60):
    g = np.random.default_rng(seed)
    def design(x):
        return x[0] + 2 * x[1], [(1 / (x[0] - 1) + 1 / (x[1] - 1)) * (1 + 0.001 * g.normal())]
    print(minimize(design, [3, 3], lower=1.05, upper=6, output_bounds=[(None, 2)]).fun)
"""
    assert all(abs(float(f) - 5.914) < 0.1 for f in python(program, timeout=300).split())
