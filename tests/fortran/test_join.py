"""The script that writes each copy of the core."""

import sys

import pytest
from programs import FC, ROOT, run

OWNER = """\
module owner
    implicit none
    private
    public :: points, lay

    type :: points
        integer :: n = 0  ! set by `lay`
        real, allocatable :: sizes(:), spare(:)
    end type points
contains
    subroutine lay(set, n, stat)
        type(points), intent(inout) :: set
        integer, intent(in) :: n
        integer, intent(out) :: stat
        set%n = n
        allocate (set%sizes(set%n), &
            source=2.0, stat=stat)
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
        integer :: stat
        call lay(set, n, stat)
        print "(2(i0, 1x), i0)", set%n, nint(sum(set%sizes)), stat
    end subroutine report
end module user
"""


def join(directory, *constants, user=USER, status=0):
    (directory / "owner.f90").write_text(OWNER)
    (directory / "user.f90").write_text(user)
    script = ROOT / "fortran" / "dispatch" / "join.py"
    words = "copy.f90", "copy", "report", *constants, "owner.f90", "user.f90"
    return run(sys.executable, script, *words, cwd=directory, status=status)


@pytest.mark.parametrize(("constants", "printed"), [((), "5 10 0"), (("n=3",), "3 6 0")])
def test_a_constant_fixes_the_shapes(constants, printed, tmp_path):
    join(tmp_path, *constants)
    assert ("allocate (" in (tmp_path / "copy.f90").read_text()) == (not constants)
    (tmp_path / "main.f90").write_text("use copy\ncall report(5)\nend\n")
    run(FC, "copy.f90", "main.f90", "-o", "program", cwd=tmp_path)
    assert run(tmp_path / "program").stdout.strip() == printed


def test_an_array_that_another_module_allocates_is_refused(tmp_path):
    user = USER.replace("call lay(set, n, stat)", "allocate (set%spare(set%n), stat=stat)")
    assert "user allocates spare" in join(tmp_path, "n=3", user=user, status=1).stderr
