"""Solver time beside the slower peers. Those that call Python have the objective's time taken off."""

import ctypes
import subprocess
import sys
from time import perf_counter
from typing import Any

import numpy as np
import rivals
from compiled import RHOBEG, RHOEND, Compiled, budget, library, problems
from report import geometric_mean, print_table

SIZES = (5, 10, 20, 50)


def through_python(name: str, problem: Compiled) -> float:
    function, n, spent = problem.function, problem.x0.size, []

    def fun(x: np.ndarray) -> float:
        began = perf_counter()
        value = function(n, np.ascontiguousarray(x).ctypes.data_as(rivals.DOUBLES), None)
        spent.append(perf_counter() - began)
        return value

    arguments = getattr(rivals, name), fun, problem.x0, problem.lower, problem.upper
    rivals.quietly(*arguments, 2 * n + 3, RHOBEG, RHOEND)  # imports it
    spent.clear()
    began = perf_counter()
    rivals.quietly(*arguments, budget(n) if name == "powell" else 2 * n + 200, RHOBEG, RHOEND)
    return 1e6 * (perf_counter() - began - sum(spent)) / len(spent)


def in_python(name: str, n: int) -> float:
    return geometric_mean([through_python(name, problem) for problem in problems(n)])


def prima(problem: Compiled) -> Any:
    counted, box = problem.counted(), (problem.x0, problem.lower, problem.upper)

    def runner() -> int:
        counted.calls = 0
        rivals.prima_compiled(library().for_prima, ctypes.byref(counted), *box, budget(problem.x0.size), RHOBEG, RHOEND)
        return counted.calls

    return runner


def main() -> None:
    from speed import e04jcf, microseconds

    times = {}
    if python := rivals.pdfo_python():
        times["PDFO"] = [float(subprocess.check_output([python, __file__, "powell", str(n)])) for n in SIZES]
    if rivals.prima_library():
        times["PRIMA"] = [microseconds(prima, n=n)[0] for n in SIZES]
    times["COBYQA"] = [in_python("cobyqa", n) for n in SIZES]
    times["Py-BOBYQA"] = [in_python("py_bobyqa", n) for n in SIZES]
    ours = np.array([microseconds(e04jcf, n=n)[0] for n in SIZES])
    rows = [[name, *(theirs / ours)] for name, theirs in times.items()]
    print_table("Time an evaluation, as a multiple of e04jcf's", ["n", *SIZES], rows)


if __name__ == "__main__":
    print(in_python(sys.argv[1], int(sys.argv[2])))
