"""The script that writes each unit of a copy of the core."""

import sys

import pytest
from programs import FC, ROOT, run

OWNER = """\
#include "sizes.h"
module owner
    implicit none
    private
    public :: points, lay
    type :: points
        integer :: n = 0  ! set by `lay`
#ifdef FIXED_N
        real :: sizes(FIXED_N) = 2
#else
        real, allocatable :: sizes(:)
#endif
    end type points
contains
    subroutine lay(set, n)
        type(points), intent(inout) :: set
        integer, intent(in) :: n
        set%n = n
#ifndef FIXED_N
        allocate (set%sizes(n), &
            source=2.0)
#endif
    end subroutine lay
end module owner
"""
USER = """\
module user
    use owner, only: points, lay
    implicit none
contains
    subroutine report(n)
        integer, intent(in) :: n
        type(points) :: set
        call lay(set, n)
        print "(2(i0, 1x), i0)", N(set), set%n, nint(sum(set%sizes))
    end subroutine report
end module user
"""


@pytest.mark.parametrize(("sizes", "printed"), [((), "5 5 10"), (("FIXED_N=3",), "3 5 6")])
@pytest.mark.parametrize("units", [["cold:", "owner.F90", "user.F90"], ["hot:", "owner.F90", "cold:", "user.F90"]])
def test_only_a_size_that_the_source_marks_is_fixed(sizes, printed, units, tmp_path):
    (tmp_path / "owner.F90").write_text(OWNER)
    (tmp_path / "user.F90").write_text(USER)
    (tmp_path / "main.f90").write_text("use bobyqa_cold\ncall report(5)\nend\n")
    names = [word[:-1] for word in units if word.endswith(":")]
    for unit in names:
        words = f"{unit}.F90", unit, "report", *sizes, *units
        run(sys.executable, ROOT / "fortran" / "dispatch" / "join.py", *words, cwd=tmp_path)
    sources = [f"{unit}.F90" for unit in names]
    run(FC, f"-I{ROOT / 'fortran' / 'core'}", *sources, "main.f90", "-o", "program", cwd=tmp_path)
    assert run(tmp_path / "program").stdout.strip() == printed
