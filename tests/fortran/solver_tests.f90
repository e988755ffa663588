!> Drives the core step by step, and checks its invariants whenever it asks for a value.
program solver_tests
    use bobyqa_kinds, only: wp, long
    use bobyqa_status, only: bobyqa_converged, bobyqa_maxfev_reached
    use bobyqa_problem, only: settings
    use bobyqa_run, only: wants_value
    use bobyqa_core_state, only: trust_phase, geometry_phase, rescue_points
    use bobyqa_core_solver, only: solver
    use bobyqa_core_inverse, only: apply_inverse
    use bobyqa_core_model, only: measure_rises
    use bobyqa_core_rescue, only: rescue
    use invariants, only: inverse_error, interpolation_error, upkeep_error
    use checks, only: check
    implicit none
    integer :: additions = 0, removals = 0, shifts = 0, geometry_steps = 0, metrics = 0, carried = 0
    integer :: n, npt

    do n = 2, 5
        do npt = n + 2, (n + 1)*(n + 2)/2
            call test_run(n, settings(powell=.true., npt=npt))
            call test_rescue_keeps_good_points(n, npt)
        end do
    end do
    do n = 1, 14
        call test_run(n, settings())
        if (n > 1) call test_run(n, settings(powell=.true., npt=2*n + 1))
    end do
    call test_run(43, settings(powell=.true., npt=87))
    call check(min(additions, removals, shifts, geometry_steps, metrics, carried) > 20, "every kind of change is met")
    call test_rescues_in_real_runs()

contains

    real(wp) function valley(x)
        real(wp), intent(in) :: x(:)

        valley = sum((x - 1)**2) + 3*sum((x(2:) - x(:size(x) - 1)**2)**2)
    end function valley

    !> Every third variable ends on its upper bound.
    subroutine begin(run, n, options)
        type(solver), intent(out) :: run
        integer, intent(in) :: n
        type(settings), intent(in) :: options
        integer :: i

        call run%start(options, [(-0.5_wp + 0.01_wp*i, i=1, n)], [(i, i=1, n)], [(-2.0_wp, i=1, n)], &
            [(merge(0.7_wp, 3.0_wp, modulo(i, 3) == 1), i=1, n)], [(0.3_wp, i=1, n)], [(1.0e-4_wp, i=1, n)])
    end subroutine begin

    subroutine test_run(n, options)
        integer, intent(in) :: n
        type(settings), intent(in) :: options
        type(solver) :: run
        real(wp) :: base(n)
        integer :: points, since_metric

        call begin(run, n, options)
        do while (run%request == wants_value)
            call check(all(run%x >= run%space%lower .and. run%x <= run%space%upper), "x is in the box")
            if (run%phase == trust_phase .or. run%phase == geometry_phase) call check_state(run)
            points = run%set%m
            base = run%space%base
            since_metric = run%since_metric
            call run%tell(valley(run%x), paid=.true.)
            if (run%set%m > points) additions = additions + 1
            if (run%set%m < points) removals = removals + 1
            if (run%since_metric < since_metric) metrics = metrics + 1
            if (run%phase == geometry_phase) geometry_steps = geometry_steps + 1
            if (options%powell .and. any(abs(base - run%space%base) > 0)) shifts = shifts + 1
        end do
        call check(run%status == bobyqa_converged, "the run converges")
    end subroutine test_run

    subroutine check_state(run)
        type(solver), intent(inout) :: run
        real(wp) :: longest

        longest = run%radius
        if (run%phase == geometry_phase) longest = max(run%radius, run%rho)
        call check(norm2(run%trial%point - run%set%s) <= longest*(1 + 1.0e-9_wp), "the step is within the radius")
        call check(all(run%trial%point >= run%space%lo .and. run%trial%point <= run%space%hi), "the step is feasible")
        call check(run%phase == geometry_phase .or. run%trial%change < 0, "a trust-region step descends")
        call check(run%set%f(run%set%opt) <= minval(run%set%f(:run%set%m)), "s is the best point")
        call check(upkeep_error(run%set) < 1.0e-8_wp, "distances, products and the diagonal are up to date")
        call check(interpolation_error(run%set, run%model) < 1.0e-8_wp, "Q(y_k) = f_k")
        if (run%n < 20 .or. modulo(run%nit, 50_long) == 0) then
            call check(inverse_error(run%set) < 1.0e-4_wp, "H is the inverse")
        end if
        if (.not. run%flat%is_current) return
        carried = carried + 1
        call measure_rises(run%model, run%set)
        call apply_inverse(run%set%inverse, run%set%w, run%set%p, run%set%px)
        call check(norm2(run%set%p - run%flat%mu) <= 1.0e-4_wp*norm2(run%set%p), "the interpolant is carried along")
    end subroutine check_state

    !> With H wiped out, a rescue must restore it from points that are sound.
    subroutine test_rescue_keeps_good_points(n, npt)
        integer, intent(in) :: n, npt
        type(solver) :: run

        call begin(run, n, settings(powell=.true., npt=npt))
        do while (.not. run%has_model)
            call run%tell(sum((run%x + 0.47_wp)**2), paid=.true.)
        end do
        call check(run%set%opt == 1, "the base is the best point")
        run%set%z = 1
        run%set%xi = 1
        call rescue(run%set, run%model, run%steps, run%space%lo, run%space%hi, 0.7_wp*run%radius, run%queue)
        call check(all(run%queue == 0), "no new point is needed")
        call check(inverse_error(run%set) < 1.0e-9_wp, "the rescue restores H")
    end subroutine test_rescue_keeps_good_points

    !> A long run in a straight line flattens the set. Which run then needs a rescue depends on rounding.
    subroutine test_rescues_in_real_runs()
        type(solver) :: run
        integer(long) :: rescued_at
        integer :: k, rescues

        rescues = 0
        do k = 1, 20
            call run_far(run, k*1.0e-4_wp, 1000_long, rescued_at)
            if (rescued_at == 0) cycle
            rescues = rescues + 1
            call check(run%values%best_f < 1.0e-9_wp, "the run goes on to the minimum after a rescue")
            call run_far(run, k*1.0e-4_wp, rescued_at, rescued_at)
            call check(run%status == bobyqa_maxfev_reached, "the budget can end inside a rescue")
        end do
        call check(rescues > 0, "a rescue asks for new points")
    end subroutine test_rescues_in_real_runs

    subroutine run_far(run, rhobeg, maxfev, rescued_at)
        type(solver), intent(out) :: run
        real(wp), intent(in) :: rhobeg
        integer(long), value :: maxfev
        integer(long), intent(out) :: rescued_at  !! evaluations before the first point of a rescue, or zero
        real(wp), parameter :: edge(2) = 1.0e4_wp
        logical :: rescuing

        rescued_at = 0
        call run%start(settings(powell=.true., npt=5, maxfev=maxfev), 0*edge, [1, 2], -edge, edge, [rhobeg, rhobeg], &
            [1.0e-6_wp, 1.0e-6_wp])
        do while (run%request == wants_value)
            rescuing = run%phase == rescue_points
            if (rescuing .and. rescued_at == 0) rescued_at = run%values%nfev
            call run%tell((run%x(1) - 1000)**2 + run%x(2)**2, paid=.true.)
            if (rescuing .and. run%phase == trust_phase) then
                call check(interpolation_error(run%set, run%model) < 1.0e-3_wp, "Q(y_k) = f_k after a rescue")
            end if
        end do
        call check(run%values%nfev <= maxfev, "the budget holds")
    end subroutine run_far

end program solver_tests
