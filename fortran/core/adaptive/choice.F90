!> The one place where a kind of problem is chosen.
module bobyqa_core_choice
    use bobyqa_options, only: settings
    use bobyqa_core_merit, only: merit_function, plain_merit
    use bobyqa_core_squares, only: squares_merit
#ifndef FIXED_N
    use bobyqa_core_penalty, only: add_penalty
    use bobyqa_core_losses, only: new_loss_merit
#endif
    implicit none
    private
    public :: choose_kind

contains

    subroutine choose_kind(options, n, merit, stat)
        type(settings), intent(in) :: options
        integer, intent(in) :: n
        class(merit_function), allocatable, intent(inout) :: merit
        integer, intent(out) :: stat

        stat = 0
        if (.not. options%least_squares) then
            allocate (merit, source=plain_merit(n), stat=stat)
        else if (options%loss == 0) then
            allocate (merit, source=squares_merit(n), stat=stat)
        end if
#ifndef FIXED_N
        if (options%least_squares .and. options%loss > 0) call new_loss_merit(options, n, merit, stat)
        if (options%constrained .and. stat == 0) call add_penalty(merit, n, stat)
#endif
        if (stat == 0) merit%shape%is_fit = options%least_squares
    end subroutine choose_kind

end module bobyqa_core_choice
