"""Builds and runs the Fortran unit tests."""

import pytest
from programs import ROOT, run

BUILDS = {
    "optimised": [],
    "checked": ["-Doptimization=0", "-Dfortran_args=-fcheck=bounds,do,mem,pointer -ffpe-trap=invalid,zero,overflow"],
}


@pytest.mark.parametrize("build", BUILDS)
def test_unit_tests(build, tmp_path):
    run("meson", "setup", tmp_path, ROOT, "-Dtests=true", *BUILDS[build])
    programs = ["tests/fortran/kernel_tests", "tests/fortran/solver_tests"]
    run("ninja", "-C", tmp_path, *programs)
    for program in programs:
        run(tmp_path / program)
