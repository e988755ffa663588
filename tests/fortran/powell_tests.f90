!> Drives Powell's method step by step, and checks its invariants whenever it asks for a value.
program powell_tests
    use bobyqa_kinds, only: wp, long
    use bobyqa_status, only: bobyqa_converged, bobyqa_maxfev_reached
    use bobyqa_options, only: settings
    use bobyqa_run, only: run, ask, tell
    use bobyqa_core_powell, only: powell_run, trust_point, geometry_point, rescue_points
    use bobyqa_core_inverse, only: apply_inverse
    use bobyqa_core_quadratic, only: measure_rises
    use bobyqa_core_rescue, only: rescue
    use harness, only: none, begin, begin_valley, valley
    use invariants, only: check_model, check_step, inverse_error, interpolation_error
    use checks, only: check
    implicit none
    integer :: shifts = 0, geometry_steps = 0, carried = 0
    integer :: n, npt

    do n = 2, 5
        do npt = n + 2, (n + 1)*(n + 2)/2
            call test_run(n, npt)
            call test_rescue_keeps_good_points(n, npt)
        end do
    end do
    do n = 6, 14
        call test_run(n, 2*n + 1)
    end do
    call test_run(43, 87)
    call check(min(shifts, geometry_steps, carried) > 20, "every kind of change is met")
    call test_rescues_in_real_runs()

contains

    subroutine test_run(n, npt)
        integer, intent(in) :: n, npt
        type(run) :: driver
        real(wp) :: x(n), base(n)

        call begin_valley(driver, n, settings(powell=.true., npt=npt))
        select type (search => driver%search)
        type is (powell_run)
            do while (ask(driver, x) > 0)
                call check(all(x >= search%space%lower .and. x <= search%space%upper), "x is in the box")
                if (driver%why%kind == geometry_point) geometry_steps = geometry_steps + 1
                if (driver%why%kind == trust_point .or. driver%why%kind == geometry_point) then
                    call check_step(search%trial, search%set, search%space, search%region%radius(), &
                        driver%why%kind == trust_point)
                    call check_model(search%set, search%model, n < 20 .or. modulo(driver%nit, 50_long) == 0, 1.0_wp)
                    if (search%flat%is_current) call check_interpolant(search)
                end if
                base = search%space%base
                call check(tell(driver, 0_long, valley(x), none, .true.), "the point is out")
                if (any(abs(base - search%space%base) > 0)) shifts = shifts + 1
            end do
        end select
        call check(driver%status == bobyqa_converged, "the run converges")
    end subroutine test_run

    subroutine check_interpolant(search)
        type(powell_run), intent(in) :: search
        real(wp) :: rises(search%set%mp), weights(search%set%mp), gradient(search%set%np)

        carried = carried + 1
        call measure_rises(search%model, search%set, rises)
        call apply_inverse(search%set%inverse, rises, weights, gradient)
        call check(norm2(weights - search%flat%mu) <= 1.0e-4_wp*norm2(weights), "the interpolant is carried along")
    end subroutine check_interpolant

    !> With H wiped out, a rescue must restore it from points that are sound.
    subroutine test_rescue_keeps_good_points(n, npt)
        integer, intent(in) :: n, npt
        type(run) :: driver
        real(wp) :: x(n)
        integer :: k

        call begin_valley(driver, n, settings(powell=.true., npt=npt, report_resolutions=.true.))
        do k = 1, npt
            call check(ask(driver, x) > 0, "a first point is wanted")
            call check(tell(driver, 0_long, sum((x + 0.47_wp)**2), none, .true.), "the point is out")
        end do
        select type (search => driver%search)
        type is (powell_run)
            call check(search%set%opt == 1, "the base is the best point")
            search%set%z = 1
            search%set%xi = 1
            call rescue(search%set, search%model, search%steps, search%space%lo, search%space%hi, 0.8_wp, search%queue)
            call check(search%queue%size == 0, "no new point is needed")
            call check(inverse_error(search%set) < 1.0e-9_wp, "the rescue restores H")
        end select
    end subroutine test_rescue_keeps_good_points

    !> A long run in a straight line flattens the set. Which run then needs a rescue depends on rounding.
    subroutine test_rescues_in_real_runs()
        type(run) :: driver
        integer(long) :: rescued_at, unused
        integer :: k, rescues

        rescues = 0
        do k = 1, 20
            call run_far(driver, k*1.0e-4_wp, 1000_long, rescued_at)
            if (rescued_at == 0) cycle
            rescues = rescues + 1
            call check(driver%values%best_f < 1.0e-9_wp, "the run goes on to the minimum after a rescue")
            call run_far(driver, k*1.0e-4_wp, rescued_at, unused)
            call check(driver%status == bobyqa_maxfev_reached, "the budget can end inside a rescue")
        end do
        call check(rescues > 0, "a rescue asks for new points")
    end subroutine test_rescues_in_real_runs

    subroutine run_far(driver, rhobeg, maxfev, rescued_at)
        type(run), intent(out) :: driver
        real(wp), intent(in) :: rhobeg
        integer(long), value :: maxfev
        integer(long), intent(out) :: rescued_at  !! evaluations before the first point of a rescue, or zero
        real(wp), parameter :: edge(2) = 1.0e4_wp
        real(wp) :: x(2)
        logical :: rescuing

        rescued_at = 0
        call begin(driver, settings(powell=.true., npt=5, maxfev=maxfev), 0*edge, -edge, edge, rhobeg, 1.0e-6_wp)
        select type (search => driver%search)
        type is (powell_run)
            do while (ask(driver, x) > 0)
                rescuing = driver%why%kind == rescue_points
                if (rescuing .and. rescued_at == 0) rescued_at = driver%values%nfev
                call check(tell(driver, 0_long, (x(1) - 1000)**2 + x(2)**2, none, .true.), "the point is out")
                if (rescuing .and. driver%why%kind == trust_point) then
                    call check(interpolation_error(search%set, search%model) < 1.0e-3_wp, "Q(y_k) = f_k after a rescue")
                end if
            end do
        end select
        call check(driver%values%nfev <= maxfev, "the budget holds")
    end subroutine run_far

end program powell_tests
