!> Tells an objective that has broken from one that fails by chance, or in a region: after a long run of failures,
!> the best point is evaluated again.
module bobyqa_watch
    implicit none
    private
    public :: watch, note_outcome, is_suspicious, is_down

    !> Failures in a row that raise the suspicion: while the search goes on, and when it has ended on them. If half of
    !> all evaluations fail by chance, one suspicion in a thousand outlasts the checks.
    integer, parameter :: long_run = 20, long_last_run = 5, most_checks = 10

    type :: watch
        integer :: failures = 0  !! in a row
        integer :: checks = 0    !! of the best point, among those
    end type watch

contains

    pure subroutine note_outcome(self, has_failed)
        type(watch), intent(inout) :: self
        logical, intent(in) :: has_failed

        self%failures = merge(min(self%failures, huge(0) - 1) + 1, 0, has_failed)
        if (.not. has_failed) self%checks = 0
    end subroutine note_outcome

    pure logical function is_suspicious(self, has_ended)
        type(watch), intent(in) :: self
        logical, intent(in) :: has_ended

        is_suspicious = self%failures >= merge(long_last_run, long_run, has_ended)
    end function is_suspicious

    pure logical function is_down(self)
        type(watch), intent(in) :: self

        is_down = self%checks >= most_checks
    end function is_down

end module bobyqa_watch
