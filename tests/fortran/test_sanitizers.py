"""The compiled callers' tests, with the library and themselves under the address and behaviour sanitizers."""

import sys

import pytest
from programs import FC, ROOT, run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the leak sanitizer needs Linux")
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g"]


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("sanitized")
    languages = [f"-D{language}_args={' '.join(SANITIZE)}" for language in ("c", "fortran", "c_link", "fortran_link")]
    quick = ["-Doptimization=0", "-Dlargest_copy=4"]  # the programs have no more variables
    run("meson", "setup", prefix / "build", ROOT, f"--prefix={prefix}", "--libdir=lib", *quick, *languages)
    run("meson", "install", "-C", prefix / "build")
    return run("pkg-config", "--cflags", "--libs", prefix / "lib" / "pkgconfig" / "bobyqa.pc").stdout.split()


@pytest.mark.parametrize(
    ("compiler", "source"),
    [("cc", "c/header_tests.c"), ("cc", "c/kinds_tests.c"), ("c++", "c/exceptions.cpp"),
     (FC, "fortran/module_tests.f90"), (FC, "fortran/kinds_tests.f90"), (FC, "fortran/powell_fixed_form.f")],
)  # fmt: skip
def test_no_leak_or_bad_access(flags, tmp_path, compiler, source):
    run(compiler, *SANITIZE, ROOT / "tests" / source, *flags, "-o", "program", cwd=tmp_path)
    assert "Sanitizer" not in run(tmp_path / "program", input="3").stderr


def test_every_exit_of_e04jcf(flags, tmp_path):
    run(FC, *SANITIZE, ROOT / "tests" / "fortran" / "e04jcf_exits.f90", *flags, "-o", "program", cwd=tmp_path)
    for case in ("none", "npt", "budget", "3", "4", "objfun", "monfun", "memory"):
        assert run(tmp_path / "program", case, 1).stdout.startswith("IFAIL=")
