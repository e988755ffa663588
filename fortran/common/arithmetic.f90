!> Brackets the core's work, so that the host's traps and flags are neither felt nor changed. See machine.c.
module bobyqa_arithmetic
    use bobyqa_kinds, only: long
    implicit none
    private
    public :: host_arithmetic, hold, release

    type, bind(c) :: host_arithmetic
        integer(long) :: state(8)
    end type host_arithmetic

    interface
        subroutine hold(host) bind(c, name="bobyqa_private_hold_arithmetic")
            import :: host_arithmetic
            implicit none
            type(host_arithmetic), intent(out) :: host
        end subroutine hold

        subroutine release(host) bind(c, name="bobyqa_private_release_arithmetic")
            import :: host_arithmetic
            implicit none
            type(host_arithmetic), intent(in) :: host
        end subroutine release
    end interface

end module bobyqa_arithmetic
