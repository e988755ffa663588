"""Runs the benchmarks, and prints their tables in Markdown."""

import argparse
import os
import platform
import re
from importlib import import_module
from pathlib import Path

PARTS = {
    "speed": "solver time against n and npt, beside NLopt",
    "peers": "solver time beside PDFO, PRIMA, COBYQA and Py-BOBYQA",
    "overheads": "small fits, threads, import time and the journal",
    "memory": "memory against n, and over a long run",
    "evaluations": "data profiles (some ten minutes the first time)",
    "everyday": "whole fits from a fair guess, beside curve_fit and MIGRAD; variance components, beside NLopt",
    "small_fits": "the time of those fits, beside curve_fit",
    "poor_starts": "amplitudes that start decades away, beside SciPy; lines with errors in x, beside ODRPACK",
    "invariance": "the same problems under settings that should change nothing",
    "fits": "least squares, beside DFO-LS and SciPy",
    "losses": "robust, l1 and Poisson fits, and intervals, beside SciPy and iminuit",
    "constraints": "CUTEst problems, beside COBYQA, COBYLA and SLSQP (half an hour the first time)",
    "large": "fits beside MINPACK, and constraints, in up to 1,000 variables",
    "global_fits": "curves that share parameters, beside MINPACK and SciPy with jac_sparsity",
    "discrete": "whole numbers and categories, beside NOMAD, CMA-ES, Optuna and differential_evolution",
    "many": "thousands of small fits, beside a loop over SciPy's leastsq; fits from C, beside C MINPACK",
    "trust": "false successes, beside NLopt and Nelder-Mead",
    "kinked": "objectives with an abs or a max",
    "trajectories": "constrained problems of 30 to 50 variables, beside SLSQP",
    "minima": "multistart within a budget, beside CMA-ES, dual_annealing and DIRECT",
    "long_runs": "what ftol saves, and what a large journal costs",
    "reading": "the command's reading of a long table, beside numpy.loadtxt",
    "rounds": "rounds and asynchronous workers, on a simulated clock",
    "noise": "the true error under noise",
}


def cpu() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor()


def main() -> None:
    listing = "\n".join(f"  {name:12} {purpose}" for name, purpose in PARTS.items())
    parser = argparse.ArgumentParser("./dev bench", epilog=listing, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="any of those below, or all; the default is speed")
    parts = parser.parse_args().parts or ["speed"]
    for part in set(parts) - {*PARTS, "all"}:
        parser.error(f"there is no part {part!r}; the parts are {', '.join(PARTS)}")
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # before NumPy is imported
    print(f"{cpu()}, {os.cpu_count()} CPUs, Python {platform.python_version()}")
    for part in PARTS if "all" in parts else parts:
        import_module(part).main()


if __name__ == "__main__":
    main()
