!> The one place where a kind of problem is chosen.
module bobyqa_core_choice
    use bobyqa_options, only: settings
    use bobyqa_core_merit, only: merit_function, plain_merit
    use bobyqa_core_squares, only: squares_merit
    use bobyqa_core_ending, only: ending
#ifndef FIXED_N
    use bobyqa_core_penalty, only: add_penalty
    use bobyqa_core_constrained_ending, only: constrained_ending
#endif
    implicit none
    private
    public :: choose_kind

contains

    subroutine choose_kind(options, n, merit, last, stat)
        type(settings), intent(in) :: options
        integer, intent(in) :: n
        class(merit_function), allocatable, intent(inout) :: merit
        class(ending), allocatable, intent(inout) :: last
        integer, intent(out) :: stat
        type(ending), allocatable :: usual  ! which is quicker to initialise than `last`

        if (options%least_squares) then
            allocate (merit, source=squares_merit(n, options%absolute_sigma), stat=stat)
        else
            allocate (merit, source=plain_merit(n), stat=stat)
        end if
#ifndef FIXED_N
        if (options%constrained) then
            if (stat == 0) call add_penalty(merit, n, stat)
            if (stat == 0) allocate (constrained_ending :: last, stat=stat)
            return
        end if
#endif
        if (stat == 0) allocate (usual, stat=stat)
        call move_alloc(usual, last)
    end subroutine choose_kind

end module bobyqa_core_choice
