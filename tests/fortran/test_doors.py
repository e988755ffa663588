"""Fortran programs, linked against the installed package."""

from pathlib import Path

import pytest
from objectives import solve_reference_kinds, solve_reference_problem
from programs import FC, ROOT, link, run

import bobyqa

HERE = Path(__file__).parent
#: Programs that trap floating-point exceptions must be able to call the library.
STRICT = ["-ffp-contract=off"] + ["-ffpe-trap=invalid,zero,overflow", "-fcheck=all"] * ("gfortran" in FC)


@pytest.fixture(scope="module")
def exits(tmp_path_factory):
    return link(HERE / "e04jcf_exits.f90", tmp_path_factory.mktemp("exits"))


def test_success_is_silent_and_the_user_arrays_pass_through(exits):
    done = run(exits, "none", 0)
    fields = dict(field.split("=") for field in done.stdout.split())
    assert fields == {"IFAIL": "0", "NF": fields["calls"], "calls": fields["NF"]} | {
        "monitored": "6",
        "rho": "1.0E-06",
        "x": ".2500",
    }
    assert not done.stderr


@pytest.mark.parametrize(
    ("case", "printed", "words"),
    [
        ("maxcal", "IFAIL=1 NF=0 calls=0", "MAXCAL = 0"),
        ("rhobeg", "IFAIL=1 NF=0 calls=0", "RHOBEG = -2"),
        ("rhoend", "IFAIL=1 NF=0 calls=0", "RHOEND >= X02AJF"),
        ("rhos", "IFAIL=1 NF=0 calls=0", "and RHOEND = 1"),
        ("narrow", "IFAIL=1 NF=0 calls=0", "BU(2) = "),
        ("fixed", "IFAIL=1 NF=0 calls=0", "n_r = 1"),
        ("npt", "IFAIL=1 NF=0 calls=0", "NPT = 7"),
        ("budget", "IFAIL=2 NF=7 calls=7", "MAXCAL = 7"),
        ("3", "IFAIL=3", "no predicted reduction"),
        ("4", "IFAIL=4", "rescue"),
        ("objfun", "IFAIL=5 NF=8 calls=8", "OBJFUN asked"),
        ("monfun", "IFAIL=5", "MONFUN asked"),
        ("memory", "IFAIL=-999 NF=0 calls=0", "10000 free variables"),
    ],
)
def test_every_exit_in_every_mode(exits, case, printed, words):
    silent, noisy, halting = run(exits, case, 1), run(exits, case, -1), run(exits, case, 0, status=1)
    assert silent.stdout.startswith(printed)
    assert (silent.stderr, noisy.stdout, halting.stdout) == ("", silent.stdout, "")
    assert words in noisy.stderr
    assert words in halting.stderr


def test_x04aaf_redirects_or_silences_the_messages(exits):
    redirected, silenced = run(exits, "budget", -1, 6), run(exits, "budget", 0, -1, status=1)
    assert "MAXCAL = 7" in redirected.stdout
    assert redirected.stderr == silenced.stderr == silenced.stdout == ""


def test_fixed_form_caller(tmp_path):
    printed = run(link(HERE / "e04jcf_fixed_form.f", tmp_path, *STRICT)).stdout
    assert printed.split() == ["0", "2.4337875", "1.00000", "-0.08523", "0.40930", "1.00000"]


def test_nested_and_threaded_calls(tmp_path):
    assert len(set(run(link(HERE / "e04jcf_reentry.f90", tmp_path, "-fopenmp", *STRICT)).stdout.split())) == 32


def test_the_module_gives_the_bits_of_python(tmp_path):
    printed = run(link(HERE / "module_tests.f90", tmp_path, *STRICT)).stdout
    assert list(map(float, printed.split())) == solve_reference_problem()


def test_fits_and_constraints_give_the_bits_of_python(tmp_path):
    printed = run(link(HERE / "kinds_tests.f90", tmp_path, *STRICT)).stdout
    assert list(map(float, printed.split())) == solve_reference_kinds()


def test_powells_call_makes_the_run_of_e04jcf_in_either_width(tmp_path):
    source = HERE / "powell_fixed_form.f"
    silent, result, radii, values = (run(link(source, tmp_path, *STRICT), input=str(k)).stdout for k in range(4))
    powell, nag = silent.splitlines()
    assert powell == nag
    assert "converged" in result
    assert ["RHO" in result, "RHO" in radii, "Evaluation" in radii] == [False, True, False]
    assert values.count("Evaluation") == int(nag.split()[1])
    assert run(link(source, tmp_path, "-fdefault-integer-8", *STRICT, ilp64=True), input="0").stdout == silent


def test_the_wrong_width_does_not_compile(tmp_path):
    example = ROOT / "examples" / "e04jcf_beacons.f90"
    assert "(3.00000, 4.00000)" in run(link(example, tmp_path, "-fdefault-integer-8", ilp64=True)).stdout
    for source in (example, HERE / "kinds_tests.f90"):
        for flags, ilp64 in ((["-fdefault-integer-8"], False), ([], True)):
            with pytest.raises(AssertionError, match=r"Type mismatch|no specific"):
                link(source, tmp_path, *flags, ilp64=ilp64)


def test_the_modules_source_serves_wide_integers(tmp_path):
    module = Path(bobyqa.__file__).parent / "include" / "bobyqa.f90"
    run(FC, "-c", "-fdefault-integer-8", module, cwd=tmp_path)
    program = link(HERE / "module_tests.f90", tmp_path, "-fdefault-integer-8", "-I.", "bobyqa.o", *STRICT)
    assert list(map(float, run(program).stdout.split())) == solve_reference_problem()
