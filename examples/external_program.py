"""Calibrates an external program: a folder for each evaluation, a timeout for those that hang, and a journal.

Usage: python external_program.py [FOLDER]. Kill it at any time; run it again, and it resumes. Needs loky.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bobyqa import least_squares

# It stands for your simulator. It reads input.json and writes output.txt, and hangs if the damping is too low.
PROGRAM = """
import json, math, time
given = json.load(open("input.json"))
if given["damping"] < 0.12:
    time.sleep(3600)
heights = [math.exp(-given["damping"] * t / 4) * math.cos(given["frequency"] * t / 4) for t in range(20)]
print(*heights, file=open("output.txt", "w"))
"""
TIMES = np.arange(20) / 4
MEASURED = np.exp(-0.3 * TIMES) * np.cos(2 * TIMES) + np.random.default_rng(0).normal(0, 0.01, 20)


def residuals(parameters: dict[str, float], runs: Path) -> NDArray[np.float64]:
    folder = Path(tempfile.mkdtemp(dir=runs))
    (folder / "input.json").write_text(json.dumps(parameters))  # with all their digits
    subprocess.run([sys.executable, "-c", PROGRAM], cwd=folder, check=True)
    return np.loadtxt(folder / "output.txt") - MEASURED


if __name__ == "__main__":
    runs = Path(sys.argv[1] if len(sys.argv) > 1 else "runs").absolute()
    runs.mkdir(exist_ok=True)
    fit = least_squares(
        residuals,
        {"damping": 0.125, "frequency": 1.8},
        args=(runs,),
        lower=0,
        workers=4,
        asynchronous=True,
        timeout=3,
        catch=subprocess.CalledProcessError,
        journal=runs / "journal.csv",
    )
    print(fit.summary())
    print(f"{fit.nfev} evaluations, of which {fit.nfail} failed. {fit.message}")
