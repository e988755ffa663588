"""C and C++ programs, linked against the installed package."""

from pathlib import Path

import numpy as np
import pytest
from objectives import solve_reference_kinds, solve_reference_problem
from programs import ROOT, link, run

import bobyqa

SOURCE = Path(__file__).parent / "header_tests.c"
INSTALLED = Path(bobyqa.__file__).parent
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror", "-ffp-contract=off"]


def test_c_with_the_static_library_gives_the_bits_of_python(tmp_path):
    printed = run(link(SOURCE, tmp_path, "-std=c99", *STRICT)).stdout
    assert list(map(float, printed.split())) == solve_reference_problem()


@pytest.mark.parametrize("compiler", [["cc"], ["c++", "-xc++"]])
@pytest.mark.parametrize("is_released", [False, True])
def test_the_shared_library(tmp_path, compiler, is_released):
    """`released` holds the header of version 1.0, and its test."""
    source = SOURCE.parent / "released" / SOURCE.name if is_released else SOURCE
    library = INSTALLED / "lib"
    flags = [f"-I{source.parent}", f"-I{INSTALLED / 'include'}", f"-L{library}", f"-Wl,-rpath,{library}", "-lbobyqa"]
    run(*compiler, *STRICT, source, *flags, "-o", tmp_path / "program")
    assert list(map(float, run(tmp_path / "program").stdout.split())) == solve_reference_problem()


@pytest.fixture(scope="module")
def kinds(tmp_path_factory):
    return link(SOURCE.with_name("kinds_tests.c"), tmp_path_factory.mktemp("kinds"), "-std=c99", *STRICT)


def test_fits_and_constraints_give_the_bits_of_python(kinds):
    assert list(map(float, run(kinds).stdout.split())) == solve_reference_kinds()


def sealed(numbers):
    data, checksum = b"BOBYQA\r\n" + numbers.astype("<f8").tobytes(), 0xCBF29CE484222325
    for byte in data:
        checksum = (checksum ^ byte) * 0x100000001B3 % 2**64
    return data + checksum.to_bytes(8, "little")


@pytest.mark.parametrize("departs", [False, True])
def test_the_stored_record_loads_whole_under_any_method(kinds, tmp_path, departs):
    """Other first steps stand for another method."""

    def load(numbers):
        (tmp_path / "old").write_bytes(sealed(numbers))
        printed = run(kinds, tmp_path / "old", tmp_path / "new").stdout.splitlines()
        return [list(map(float, line.split())) for line in printed], np.fromfile(tmp_path / "new", "<f8")[1:-1]

    numbers = np.fromfile(ROOT / "tests" / "python" / "stored" / "record-1.bin", "<f8")[1:-1]
    numbers[21:24] = 0.37 * departs
    (loaded, ended), finished = load(numbers)
    assert loaded[:3] == [bobyqa.Status.RUNNING, 12, 1]
    assert ended == [0, ended[1], pytest.approx(-0.5 - (5 * 1.75) ** 0.5)]
    points = finished[35 : 35 + 7 * int(ended[1])].reshape(-1, 7)[:, 3:6]
    assert np.array_equal(finished[35 : 35 + 7 * 12], numbers[35 : 35 + 7 * 12])
    assert not (points[12:, None] == points[:12]).all(axis=2).any()
    finished[21:24] = 0.11 * departs
    assert load(finished)[0] == [[0, ended[1], 0, ended[2]], ended]
    numbers[0] = 2
    assert load(numbers)[0][0][0] == bobyqa.Status.INVALID_INPUT
