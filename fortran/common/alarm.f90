!> Lets long work between two evaluations see that time is up, or that the user has pressed Ctrl-C.
module bobyqa_alarm
    use, intrinsic :: iso_c_binding, only: c_double, c_int
    use bobyqa_kinds, only: wp
    implicit none
    private
    public :: alarm, seconds, set_alarm, has_rung, is_due

    !> With no more variables than this, the next evaluation comes soon enough.
    integer, parameter :: most_unwatched_variables = 100

    type :: alarm
        logical :: is_set = .false.
        real(wp) :: deadline = huge(1.0_wp)
    end type alarm

    interface
        real(c_double) function seconds() bind(c, name="bobyqa_private_seconds")
            import :: c_double
            implicit none
        end function seconds

        integer(c_int) function is_interrupted() bind(c, name="bobyqa_private_is_interrupted")
            import :: c_int
            implicit none
        end function is_interrupted
    end interface

contains

    pure type(alarm) function set_alarm(n) result(self)
        integer, intent(in) :: n

        self = alarm(is_set=n > most_unwatched_variables)
    end function set_alarm

    !> It goes on ringing until the core has returned.
    logical function has_rung(self)
        type(alarm), intent(in) :: self

        has_rung = .false.
        if (self%is_set) has_rung = is_due(self)
    end function has_rung

    !> Whether or not it is set.
    logical function is_due(self)
        type(alarm), intent(in) :: self

        is_due = seconds() >= self%deadline
        if (.not. is_due) is_due = is_interrupted() /= 0
    end function is_due

end module bobyqa_alarm
