!> `use bobyqa`. Prints the answer to one problem, for comparison with Python's.
module module_cases
    use bobyqa, only: wp => bobyqa_wp, bobyqa_objective
    implicit none
    private
    public :: valley, impatient

    type, extends(bobyqa_objective) :: impatient
        integer :: calls_left = 9
    contains
        procedure :: evaluate
    end type impatient

contains

    real(wp) function valley(x)
        real(wp), intent(in) :: x(:)
        real(wp) :: u, v

        u = x(1) - x(2)
        v = x(3) - (x(1)*x(1))
        valley = (u*u) + (9*(v*v))
    end function valley

    subroutine evaluate(self, x, f, inform)
        class(impatient), intent(inout) :: self
        real(wp), intent(in) :: x(:)
        real(wp), intent(out) :: f
        integer, intent(inout) :: inform

        f = valley(x)
        self%calls_left = self%calls_left - 1
        if (self%calls_left == 0) inform = -1
    end subroutine evaluate

end module module_cases

program module_tests
    use bobyqa, only: wp => bobyqa_wp, minimize, bobyqa_result, bobyqa_solver, bobyqa_stopped, bobyqa_invalid_input, &
        bobyqa_maxfev_reached, bobyqa_ftarget_reached
    use module_cases, only: valley, impatient
    implicit none
    real(wp), parameter :: start(3) = [-1.2_wp, 0.0_wp, 7.0_wp], lower(3) = [-5, 2, -5], upper(3) = [5, 2, 3]
    real(wp) :: x(3)
    type(bobyqa_result) :: result, other
    type(bobyqa_solver) :: solver, twin
    type(impatient) :: objective
    logical :: ok

    x = start
    call minimize(valley, x, result, lower, upper)
    if (.not. result%success) error stop "minimize"
    print "(4(es25.17e3, 1x), i0)", x, result%fun, result%nfev

    call solver%start(start, lower, upper)
    call solver%tell(1.0_wp, ok)
    if (ok) error stop "tell before ask"
    call solver%ask(x)
    call solver%tell(valley(x))
    twin = solver
    call solver%start(start, rhobeg=-1.0_wp)
    if (.not. solver%done()) error stop "a refused solver is done"
    do while (.not. twin%done())
        call twin%ask(x)
        call twin%tell(valley(x))
    end do
    other = twin%result()
    if (other%nfev /= result%nfev .or. any(abs(other%x - result%x) > 0)) error stop "ask and tell"

    x = start
    call minimize(objective, x, result)
    if (result%status /= bobyqa_stopped .or. result%nfev /= 9) error stop "inform"
    call minimize(valley, x, result, rhobeg_each=[0.1_wp, 0.2_wp, 0.3_wp], rhoend=1.0e-3_wp, npt=6, maxfev=4, &
        maxtime=99.0_wp)
    if (result%status /= bobyqa_maxfev_reached) error stop "maxfev"
    call minimize(valley, x, result, ftarget=0.5_wp)
    if (result%status /= bobyqa_ftarget_reached) error stop "ftarget"
    call expect_refusal("lower has 2 elements but x has 3", lower(:2), 9)
    call expect_refusal("variable 2", lower + [0, 1, 0], 9)
    call expect_refusal("maxfev is 0", lower, 0)

contains

    subroutine expect_refusal(words, low, maxfev)
        character(*), intent(in) :: words
        real(wp), intent(in) :: low(:)
        integer, intent(in) :: maxfev

        x = start
        call minimize(valley, x, result, low, upper, maxfev=maxfev)
        if (result%status /= bobyqa_invalid_input .or. index(result%message, words) == 0) error stop words
        if (any(abs(x - start) > 0)) error stop "a refusal changed x"
    end subroutine expect_refusal

end program module_tests
