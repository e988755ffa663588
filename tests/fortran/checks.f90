!> Assertions for the Fortran tests.
module checks
    implicit none
    private
    public :: check

contains

    subroutine check(holds, claim)
        logical, intent(in) :: holds
        character(*), intent(in) :: claim

        if (holds) return
        print *, "FAILED: ", claim
        error stop 1
    end subroutine check

end module checks
