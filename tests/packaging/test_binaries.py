"""What the installed libraries need and offer."""

import re
import sys
from pathlib import Path

import pytest
from programs import ROOT, link, run

import bobyqa

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads ELF files")
INSTALLED = Path(bobyqa.__file__).parent
SHARED = [Path(bobyqa._core.__file__), INSTALLED / "lib" / "libbobyqa.so"]


@pytest.mark.parametrize("library", SHARED)
def test_no_fortran_run_time_is_needed(library):
    assert "gfortran" not in run("nm", "-D", "-u", library).stdout + run("readelf", "-d", library).stdout


def test_no_stack_is_executable(tmp_path):
    for binary in [*SHARED, link(ROOT / "tests" / "fortran" / "e04jcf_reentry.f90", tmp_path)]:
        assert re.search(r"GNU_STACK.* RW ", run("readelf", "-lW", binary).stdout)


def test_the_shared_library_exports_the_header_and_nothing_else():
    declared = re.findall(r"^(?!typedef)\w.*\b(bobyqa_\w+)\(", (INSTALLED / "include" / "bobyqa.h").read_text(), re.M)
    assert sorted(run("nm", "-D", "--defined-only", "-j", SHARED[1]).stdout.split()) == sorted(declared)


def test_the_nag_names_are_in_their_own_library():
    def names(library):
        return set(run("nm", "--defined-only", "-j", INSTALLED / "lib" / library).stdout.split())

    nag = {"e04jcf_", "e04jcp_", "x02ajf_", "x02alf_", "x04aaf_"}
    assert nag <= names("libbobyqa_nag.a")
    assert not nag & names("libbobyqa_static.a")
    assert "bobyqa_nag" not in run(sys.executable, "-m", "bobyqa", "--fflags", "--libs", "--without-nag").stdout
