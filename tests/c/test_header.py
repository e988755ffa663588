"""C and C++ programs, linked against the installed package."""

from pathlib import Path

import numpy as np
import pytest
from objectives import solve_reference_kinds, solve_reference_problem
from programs import ROOT, link, run
from scipy import optimize
from scipy.optimize import LinearConstraint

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


def load(kinds, folder, numbers):
    """What the program prints on loading the record and on finishing its run, and the record that it then saves."""
    (folder / "old").write_bytes(sealed(numbers))
    printed = run(kinds, folder / "old", folder / "new").stdout.splitlines()
    return [list(map(float, line.split())) for line in printed], np.fromfile(folder / "new", "<f8")[1:-1]


def sample(version):
    return np.fromfile(ROOT / "tests" / "python" / "stored" / f"record-{version}.bin", "<f8")[1:-1]


def parts(numbers):
    """Views of the first steps, and of all from the first row on."""
    head = 12 if numbers[0] == 1 else 6 + int(numbers[5])
    return numbers[head + 9 : head + 12], numbers[head + 23 :]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("departs", [False, True])
def test_the_stored_record_loads_whole_under_any_method(kinds, tmp_path, departs, version):
    """Other first steps stand for another method."""
    numbers = sample(version)
    parts(numbers)[0][:] = 0.37 * departs
    (loaded, ended), finished = load(kinds, tmp_path, numbers)
    assert loaded[:3] == [bobyqa.Status.RUNNING, 12, 1]
    assert ended == [0, ended[1], pytest.approx(-0.5 - (5 * 1.75) ** 0.5)]
    rows = parts(finished)[1][: 7 * int(ended[1])].reshape(-1, 7)
    kept = [0, 2, 3, 4, 5, 6]  # version 1 lacks each point's number
    assert np.array_equal(rows[:12, kept], parts(numbers)[1][: 7 * 12].reshape(-1, 7)[:, kept])
    assert not (rows[12:, None, 3:6] == rows[:12, 3:6]).all(axis=2).any()
    parts(finished)[0][:] = 0.11 * departs
    assert load(kinds, tmp_path, finished)[0] == [[0, ended[1], 0, ended[2]], ended]


def test_the_stored_discrete_record_goes_on(kinds, tmp_path):
    """It has whole numbers, a logarithm, a known point and twelve values. Many choices are locally best, and a replay
    that departs from the stored points may reach another than a fresh run does."""

    def least(a, b):
        return optimize.minimize_scalar(
            lambda z: (a * b - 17) ** 2 + (a - 7 * z) ** 2 + z + 1 / z, bounds=(0.01, 10), options={"xatol": 1e-9}
        )

    stored = ROOT / "tests" / "python" / "stored" / "record-3.bin"
    assert run(kinds, stored, tmp_path / "new", "0").stdout.split()[0] == "12"
    whole = run(kinds, tmp_path / "none", tmp_path / "new", "9999").stdout.split()
    resumed = run(kinds, stored, tmp_path / "new", "9999").stdout.split()
    answers = [list(map(float, printed[1:])) for printed in (resumed, whole)]
    for a, b, z in answers:
        assert z == pytest.approx(least(a, b).x, rel=1e-5)
        assert least(a, b).fun < min(least(a + i, b + j).fun for i, j in [(1, 0), (-1, 0), (0, 1), (0, -1)])
    assert least(*answers[0][:2]).fun <= least(*answers[1][:2]).fun


@pytest.mark.parametrize(("place", "value"), [(0, 4), (1, 1e9), (5, 1e9), (5, 4), (6, 31), (6, 0), (7, 2), (8, -1)])
def test_a_record_that_is_later_or_damaged_is_refused(kinds, tmp_path, place, value):
    numbers = sample(2)
    numbers[place] = value
    assert load(kinds, tmp_path, numbers)[0][0][0] == bobyqa.Status.INVALID_INPUT


def test_c_and_python_adopt_stored_rows_alike(kinds, tmp_path):
    """One of them failed. Python gets them in the other order."""

    numbers = sample(2)
    stored = parts(numbers)[1][: 7 * 12].reshape(-1, 7)
    parts(numbers)[0][:], stored[4, 2] = 0.37, np.nan
    numbers[-8] = 0  # no point is out
    numbers = np.r_[numbers[: len(numbers) - parts(numbers)[1].size + 7 * 12], numbers[-10:]]
    rows = parts(load(kinds, tmp_path, numbers)[1])[1][: 7 * 16].reshape(-1, 7)
    solver = bobyqa.Solver(
        [1, 1, 3],
        output_bounds=[(None, 2)],
        constraints=LinearConstraint([0, 0, 1], ub=0.5),
        rhobeg=0.37,
        workers=4,
        known=(stored[::-1, 3:6], stored[::-1, 2], stored[::-1, 6]),
    )
    assert rows[12, 3:6].tolist() in solver.ask(4).tolist()
