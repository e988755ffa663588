"""Builds and runs the Fortran unit tests."""

import pytest
from programs import ROOT, run

BUILDS = {
    "optimised": [],
    "checked": [
        "-Doptimization=0",
        "-Dfortran_args=-fcheck=bounds,do,mem,pointer -ffpe-trap=invalid,zero,overflow -finit-real=snan",
    ],
}


@pytest.mark.parametrize("build", BUILDS)
def test_unit_tests(build, tmp_path):
    run("meson", "setup", tmp_path, ROOT, "-Dtests=true", "-Dsized_copies=false", *BUILDS[build])
    programs = [f"tests/fortran/{name}_tests" for name in ("kernel", "powell", "adaptive", "shape", "merit", "qp")]
    run("ninja", "-C", tmp_path, *programs)
    for program in programs:
        run(tmp_path / program)
