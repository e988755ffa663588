"""C and C++ programs, linked against the installed package."""

from pathlib import Path

import pytest
from objectives import solve_reference_problem
from programs import link, run

import bobyqa

SOURCE = Path(__file__).parent / "header_tests.c"
INSTALLED = Path(bobyqa.__file__).parent
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror", "-ffp-contract=off"]


def test_c_with_the_static_library_gives_the_bits_of_python(tmp_path):
    printed = run(link(SOURCE, tmp_path, "-std=c99", *STRICT)).stdout
    assert list(map(float, printed.split())) == solve_reference_problem()


@pytest.mark.parametrize("compiler", [["cc"], ["c++", "-xc++"]])
def test_the_shared_library(tmp_path, compiler):
    library = INSTALLED / "lib"
    flags = [f"-I{INSTALLED / 'include'}", f"-L{library}", f"-Wl,-rpath,{library}", "-lbobyqa"]
    run(*compiler, *STRICT, SOURCE, *flags, "-o", tmp_path / "program")
    assert list(map(float, run(tmp_path / "program").stdout.split())) == solve_reference_problem()
