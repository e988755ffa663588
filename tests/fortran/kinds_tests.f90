!> Fits, constraints, copies and traps through `use bobyqa`. Prints three answers, for comparison with Python's.
module kinds_cases
    use bobyqa, only: wp => bobyqa_wp, bobyqa_model, bobyqa_solver
    implicit none
    private
    public :: residuals, design, holder, well, well_for_nag, minute_bowl, depth, stop_when_fine, gears

    type, extends(bobyqa_model) :: design
    contains
        procedure :: evaluate
    end type design

    type :: holder
        type(bobyqa_solver) :: solver
    end type holder

    real(wp) :: depth = 1

contains

    subroutine residuals(x, r)
        real(wp), intent(in) :: x(:)
        real(wp), intent(out) :: r(:)
        integer :: t

        do t = 0, size(r) - 1
            r(t + 1) = ((x(1)/(1 + (x(2)*t))) + x(3)) - (9 - t)**2/16.0_wp
        end do
    end subroutine residuals

    subroutine evaluate(self, x, f, outputs, inform)
        class(design), intent(inout) :: self
        real(wp), intent(in) :: x(:)
        real(wp), intent(out) :: f, outputs(:)
        integer, intent(inout) :: inform

        f = (x(1) + 2*x(2)) - x(3)
        outputs(1) = ((x(1)*x(1)) + (x(2)*x(2))) + (x(3)*x(3))
    end subroutine evaluate

    real(wp) function gears(x)
        real(wp), intent(in) :: x(:)

        gears = (((((x(1)*x(2)) - 17)**2) + ((x(1) - (7*x(3)))**2)) + x(3)) + 1/x(3)
    end function gears

    real(wp) function well(x)
        real(wp), intent(in) :: x(:)

        well = -depth*exp(-100*min(sum(x**2), 7.0_wp))
    end function well

    subroutine minute_bowl(n, x, f)
        integer, intent(in) :: n
        real(wp), intent(in) :: x(:)
        real(wp), intent(out) :: f

        f = sum((1.0e19_wp*x(:n) - 3)**2 + (1.0e19_wp*x(:n) - 3)**4)
    end subroutine minute_bowl

    subroutine well_for_nag(n, x, f)
        integer, intent(in) :: n
        real(wp), intent(in) :: x(:)
        real(wp), intent(out) :: f

        f = well(x(:n))
    end subroutine well_for_nag

    subroutine stop_when_fine(nfev, x, f, rho, inform)
        integer, intent(in) :: nfev
        real(wp), intent(in) :: x(:), f, rho
        integer, intent(inout) :: inform

        if (rho < 1.0e-3_wp) inform = -1
    end subroutine stop_when_fine

end module kinds_cases

program kinds_tests
    use, intrinsic :: iso_fortran_env, only: int8
    use bobyqa, only: wp => bobyqa_wp, minimize, least_squares, bobyqa_result, bobyqa_solver, bobyqa_constraints, &
        bobyqa_stopped, bobyqa_invalid_input, bobyqa_choices, bobyqa_known
    use bobyqa_module, only: powell => bobyqa
    use kinds_cases, only: residuals, design, holder, well, well_for_nag, minute_bowl, depth, stop_when_fine, gears
    implicit none
    real(wp), parameter :: start(3) = [1, 1, 3]

    call print_answers()
    call print_gears()
    call test_copies()
    call test_points_in_flight()
    call test_losses_and_resuming()
    call test_traps()

contains

    subroutine print_answers()
        type(bobyqa_constraints) :: limits
        type(bobyqa_result) :: result
        type(design) :: model
        real(wp), allocatable :: gradient(:)
        real(wp) :: x(3)

        x = start
        call least_squares(residuals, x, 8, result)
        print "(4(es25.17e3, 1x), i0)", x, result%covariance(1, 2), result%nfev
        allocate (limits%output_upper(1), source=2.0_wp)
        allocate (limits%linear_upper(1), source=0.5_wp)
        allocate (limits%matrix(1, 3), source=reshape([0.0_wp, 0.0_wp, 1.0_wp], [1, 3]))
        x = start
        call minimize(model, x, result, constraints=limits, gradient=gradient)
        print "(4(es25.17e3, 1x), i0)", x, result%multipliers(1), result%nfev
        if (abs(gradient(2) - 2) > 1.0e-6_wp) error stop "gradient"
        call minimize(well, x, result, constraints=limits)
        if (result%status /= bobyqa_invalid_input) error stop "outputs need a model"
        x = 0.05_wp
        call minimize(well, x, result, monitor=stop_when_fine)
        if (result%status /= bobyqa_stopped) error stop "monitor"
        call minimize(well, x, result, errordef=0.5_wp)
        if (any(abs(result%stderr*sqrt(200.0_wp) - 1) > 0.01_wp)) error stop "errordef"
    end subroutine print_answers

    subroutine print_gears()
        type(bobyqa_choices) :: lists(3)
        type(bobyqa_known) :: earlier
        type(bobyqa_result) :: result
        real(wp) :: x(3)

        allocate (lists(2)%values, source=[1.0_wp, 2.5_wp, 4.0_wp])
        allocate (earlier%x, source=reshape([5.0_wp, 4.0_wp, 1.0_wp], [3, 1]))
        allocate (earlier%f, source=[15.0_wp])
        x = start
        call minimize(gears, x, result, integrality=[.true., .false., .false.], choices=lists, &
            log=[.false., .false., .true.], known=earlier)
        print "(3(es25.17e3, 1x), i0)", x, result%nfev
    end subroutine print_gears

    integer function finish(solver) result(nfev)
        type(bobyqa_solver), intent(inout) :: solver
        type(bobyqa_result) :: result
        real(wp) :: x(3)

        do while (.not. solver%done())
            call solver%ask(x)
            call solver%tell(well(x))
        end do
        result = solver%result()
        nfev = int(result%nfev)
    end function finish

    !> Each kind of copy outlives its source.
    subroutine test_copies()
        type(bobyqa_solver), allocatable :: first, second, third
        type(holder), allocatable :: one, other
        real(wp) :: x(3)
        integer :: counts(3)

        allocate (first, one, other)
        call first%start(start/50)
        call first%ask(x)
        call first%tell(well(x))
        call first%ask(x)
        allocate (second, source=first)
        one%solver = first
        other = one
        counts(1) = finish(first)
        deallocate (first, one)
        allocate (third, source=second)
        deallocate (second)
        counts(2) = finish(third)
        counts(3) = finish(other%solver)
        if (any(counts /= counts(1)) .or. counts(1) < 10) error stop "copies"
    end subroutine test_copies

    subroutine test_points_in_flight()
        type(bobyqa_solver) :: solver, loaded
        type(bobyqa_result) :: result
        integer(int8), allocatable :: bytes(:)
        real(wp), allocatable :: points(:, :)
        integer, allocatable :: tickets(:)
        real(wp) :: x(3), r(8)
        integer :: k, ticket

        call solver%start(start, residuals=8, workers=3)
        do k = 1, 3
            call solver%ask_new(x, ticket)
        end do
        call residuals(x, r)
        call solver%tell(0.0_wp, outputs=r, ticket=ticket)
        call solver%save(bytes)
        call loaded%load(bytes)
        call loaded%pending(points, tickets)
        if (any(tickets /= [1, 2]) .or. any(abs(points(:, 1) - start) > 0)) error stop "pending"
        call loaded%stop()
        call loaded%save(bytes)
        call solver%load(bytes)
        result = solver%result()
        if (.not. solver%done() .or. result%status /= bobyqa_stopped .or. result%nfev /= 3) error stop "stop"
        if (any(abs(result%residuals - r) > 0)) error stop "residuals"
        call solver%load(bytes(2:))
        result = solver%result()
        if (.not. solver%done() .or. result%status /= bobyqa_invalid_input) error stop "damage"
    end subroutine test_points_in_flight

    !> The program is built to trap.
    subroutine test_losses_and_resuming()
        use bobyqa, only: bobyqa_loss_huber, bobyqa_loss_max
        type(bobyqa_solver) :: solver, twin
        type(bobyqa_result) :: whole, result
        real(wp) :: x(3), r(8)
        integer :: limit

        x = [1, 1, 3]
        call least_squares(residuals, x, 8, whole, loss=bobyqa_loss_max)
        if (count(abs(whole%residuals) > whole%fun*(1 - 1.0e-8_wp)) /= 4) error stop "the errors do not alternate"
        x = [1, 1, 3]
        call least_squares(residuals, x, 8, whole, loss=bobyqa_loss_huber, f_scale=0.1_wp, &
            intervals=[0.9_wp, 0.0_wp, 0.0_wp])
        if (.not. (whole%intervals(1, 1) < x(1) .and. x(1) < whole%intervals(1, 2))) error stop "no interval"
        call solver%start([1.0_wp, 1.0_wp, 3.0_wp], maxfev=6, residuals=8, loss=bobyqa_loss_huber, f_scale=0.1_wp, &
            intervals=[0.9_wp, 0.0_wp, 0.0_wp])
        do limit = 12, 999, 987
            twin = solver
            call twin%resume(maxfev=limit)
            do while (.not. twin%done())
                call twin%ask(x)
                call residuals(x, r)
                call twin%tell(0.0_wp, outputs=r)
            end do
            solver = twin
        end do
        result = solver%result()
        if (result%nfev /= whole%nfev .or. any(abs(result%x - whole%x) > 0)) error stop "resuming left a trace"
    end subroutine test_losses_and_resuming

    subroutine test_traps()
        real(wp), parameter :: box(2) = 2
        type(bobyqa_result) :: result
        real(wp) :: x(2)
        integer :: power, k

        do power = -300, 300, 10
            depth = 10.0_wp**power
            do k = 1, 5
                x = [0.3_wp, 0.2_wp]*k
                call minimize(well, x, result, -box, box)
                if (k == 1 .and. power > -290 .and. maxval(abs(x)) > 1.0e-5_wp) error stop "the well was missed"
                x = [0.3_wp, 0.2_wp]*k
                call powell(2, 5, x, -box, box, 0.1_wp, 1.0e-8_wp, 0, 500, well_for_nag)
            end do
        end do
        x = 1.0e-19_wp
        call powell(2, 5, x, -box, box, 1.0e-19_wp, 1.0e-26_wp, 0, 500, minute_bowl)
        if (maxval(abs(1.0e19_wp*x - 3)) > 1.0e-5_wp) error stop "RHOEND was not heeded"
    end subroutine test_traps

end program kinds_tests
