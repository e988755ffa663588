!> Starts runs of the core for the tests that look inside it.
module harness
    use bobyqa_kinds, only: wp
    use bobyqa_options, only: settings
    use bobyqa_constraints, only: constraints, copy_constraints
    use bobyqa_run, only: run, start
    use bobyqa_dispatch, only: new_method, prepare_linear
    use checks, only: check
    implicit none
    private
    public :: begin, begin_valley, valley

    real(wp), parameter, public :: none(0) = 0  !! of outputs

contains

    subroutine begin(driver, options, x, lower, upper, rhobeg, rhoend)
        type(run), intent(out) :: driver
        type(settings), intent(in) :: options
        real(wp), intent(in) :: x(:), lower(:), upper(:), rhobeg, rhoend
        type(constraints) :: linear
        logical :: is_possible
        integer :: i, stat

        allocate (driver%map%whole(size(x)), source=x)
        allocate (driver%map%free(size(x)), source=[(i, i=1, size(x))])
        if (options%constrained) then
            allocate (driver%map%linear%matrix(size(x), 0), driver%map%linear%lower(0), driver%map%linear%upper(0), &
                driver%map%linear%is_kept(0))
            call prepare_linear(driver%map%linear, driver%map%whole, lower, upper, linear, is_possible, stat)
            call copy_constraints(linear, none, none, driver%values%limits, stat)
        end if
        call new_method(driver%search, options, size(x), stat)
        call start(driver, options, lower, upper, spread(rhobeg, 1, size(x)), spread(rhoend, 1, size(x)), stat)
        call check(stat == 0, "the run starts")
    end subroutine begin

    !> Every third variable ends on its upper bound.
    subroutine begin_valley(driver, n, options)
        type(run), intent(out) :: driver
        integer, intent(in) :: n
        type(settings), intent(in) :: options
        integer :: i

        call begin(driver, options, [(-0.5_wp + 0.01_wp*i, i=1, n)], [(-2.0_wp, i=1, n)], &
            [(merge(0.7_wp, 3.0_wp, modulo(i, 3) == 1), i=1, n)], 0.3_wp, 1.0e-4_wp)
    end subroutine begin_valley

    pure real(wp) function valley(x)
        real(wp), intent(in) :: x(:)

        valley = sum((x - 1)**2) + 3*sum((x(2:) - x(:size(x) - 1)**2)**2)
    end function valley

end module harness
