"""Runs other programs for the tests."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
FC = os.environ.get("FC", "gfortran")


def run(*command, status=0, env=None, **options):
    """The finished process, which must have ended with this status."""
    environment = os.environ | (env or {})
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=environment, **options)
    assert done.returncode == status, f"{command} ended with {done.returncode}:\n{done.stdout}\n{done.stderr}"
    return done


def python(program, *arguments, **options):
    """What the program prints. It can import the tests' objectives."""
    env = {"PYTHONPATH": str(ROOT / "tests" / "python")} | options.pop("env", {})
    return run(sys.executable, "-c", program, *arguments, env=env, **options).stdout


def link(source, directory, *flags, interpreter=sys.executable, ilp64=False):
    """Builds a C or Fortran program against the package that this interpreter has installed."""
    compiler, includes = ("cc", "--cflags") if source.suffix == ".c" else (FC, "--fflags")
    found = run(interpreter, "-m", "bobyqa", includes, "--libs", *["--ilp64"] * ilp64, cwd=directory).stdout.split()
    run(compiler, *flags, source, *found, "-o", directory / source.stem, cwd=directory)
    return directory / source.stem
