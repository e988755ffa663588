!> What Python does before it starts a run, for the Fortran and C doors: clip the start, and eliminate
!> the fixed variables.
module bobyqa_elimination
    use bobyqa_kinds, only: wp
    use bobyqa_status, only: bobyqa_no_memory
    use bobyqa_problem, only: settings
    use bobyqa_run, only: run
    use bobyqa_dispatch, only: new_run
    implicit none
    private
    public :: start_without_fixed

contains

    !> The arguments must be valid. `started` is false if memory cannot be had.
    subroutine start_without_fixed(core, options, n, x0, lower, upper, rhobeg, rhoend, started)
        class(run), allocatable, intent(out) :: core
        type(settings), intent(in) :: options
        integer, intent(in) :: n
        real(wp), intent(in) :: x0(n), lower(n), upper(n)
        real(wp), intent(in) :: rhobeg(:), rhoend(:)  !! one for all, or one each
        logical, intent(out) :: started
        real(wp), allocatable :: x(:), columns(:, :)
        integer, allocatable :: free(:)
        integer :: i, j, stat

        j = count(lower < upper)
        allocate (x(n), columns(j, 4), free(j), stat=stat)
        if (stat == 0) call new_run(core, stat)
        started = stat == 0
        if (.not. started) return
        j = 0
        do i = 1, n
            x(i) = x0(i)
            if (x0(i) >= upper(i)) x(i) = upper(i)
            if (x0(i) <= lower(i)) x(i) = lower(i)
            if (.not. lower(i) < upper(i)) cycle
            j = j + 1
            free(j) = i
            columns(j, :) = [lower(i), upper(i), rhobeg(min(i, size(rhobeg))), rhoend(min(i, size(rhoend)))]
        end do
        call core%start(options, x, free, columns(:, 1), columns(:, 2), columns(:, 3), columns(:, 4))
        started = core%status /= bobyqa_no_memory
    end subroutine start_without_fixed

end module bobyqa_elimination
