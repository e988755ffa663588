!> Drives the method of `minimize` step by step, and checks its invariants whenever it proposes a step:
!> alone and with failures, workers and known points.
program adaptive_tests
    use bobyqa_kinds, only: wp, long, not_a_number
    use bobyqa_status, only: bobyqa_converged, bobyqa_running
    use bobyqa_options, only: settings
    use bobyqa_run, only: run, ask, tell
    use bobyqa_adoption, only: adopt
    use bobyqa_core_adaptive, only: adaptive_run
    use bobyqa_signals, only: for_trust, for_geometry, for_spare
    use bobyqa_dice, only: dice, throw
    use harness, only: none, begin_valley, valley
    use invariants, only: check_model, check_step
    use checks, only: check
    implicit none
    integer :: additions = 0, removals = 0, geometry_steps = 0, metrics = 0, failures = 0
    integer :: n

    do n = 1, 14
        call test_run(n, workers=1, failing=.false., warm=.false.)
        call test_run(n, workers=1, failing=.true., warm=.false.)
        call test_run(n, workers=5, failing=modulo(n, 2) == 0, warm=.false.)
        call test_run(n, workers=1 + modulo(n, 3), failing=.false., warm=.true.)
    end do
    call check(min(additions, removals, geometry_steps, metrics, failures) > 20, "every kind of change is met")

contains

    !> The points that are out come back newest first.
    subroutine test_run(n, workers, failing, warm)
        integer, intent(in) :: n, workers
        logical, intent(in) :: failing, warm
        type(run) :: driver
        real(wp) :: x(n, workers), f, reach(n)
        integer(long) :: id(workers)
        integer :: points, out

        call begin_valley(driver, n, settings(workers=workers))
        if (warm) call give_known_points(driver, n)
        select type (search => driver%search)
        type is (adaptive_run)
            do while (driver%status == bobyqa_running)
                call check_state(search, driver%why%kind, workers, workers == 1 .and. .not. (failing .or. warm))
                points = search%here%set%m
                reach = search%here%space%reach
                do out = 1, workers
                    id(out) = ask(driver, x(:, out))
                    if (id(out) == 0) exit
                end do
                call check(out > 1, "with nothing out, there is a point")
                do out = out - 1, 1, -1
                    call check(all(x(:, out) >= -2 .and. x(:, out) <= search%here%space%upper), "x is in the box")
                    f = valley(x(:, out))
                    if (failing .and. modulo(id(out), 7_long) == 0) f = not_a_number
                    call check(tell(driver, id(out), f, none, .true.), "the point is out")
                    call check(.not. tell(driver, id(out), f, none, .true.), "a point is told once")
                end do
                if (search%here%set%m > points) additions = additions + 1
                if (search%here%set%m < points) removals = removals + 1
                if (any(abs(reach - search%here%space%reach) > 0)) metrics = metrics + 1
            end do
        end select
        failures = failures + int(driver%values%not_finite)
        call check(driver%status == bobyqa_converged, "the run converges")
    end subroutine test_run

    subroutine check_state(search, purpose, workers, is_plain)
        type(adaptive_run), intent(in) :: search
        integer, intent(in) :: purpose, workers
        logical, intent(in) :: is_plain

        if (purpose == for_geometry) geometry_steps = geometry_steps + 1
        if (all(purpose /= [for_trust, for_geometry, for_spare])) return
        call check_model(search%here%set, search%here%model, .true., merge(1.0_wp, 300.0_wp, is_plain))
        if (workers > 1) return
        call check_step(search%walk%trial, search%here%set, search%here%space, search%walk%region%radius(), &
            purpose == for_trust)
    end subroutine check_state

    !> Scattered round the start, in no order.
    subroutine give_known_points(driver, n)
        type(run), intent(inout) :: driver
        integer, intent(in) :: n
        real(wp) :: x(n, 3*n + 2), f(3*n + 2)
        type(dice) :: luck
        integer :: i, k, stat

        do k = 1, size(f)
            do i = 1, n
                x(i, k) = 0.6_wp*throw(luck) - 0.3_wp
            end do
            f(k) = valley(x(:, k))
        end do
        call adopt(driver, x, f, reshape(none, [0, size(f)]), spread(.false., 1, size(f)), stat)
        call check(ask(driver, x(:, 1)) > 0, "there is a first point")
        call check(abs(valley(x(:, 1)) - minval(f)) <= 0, "it is the best that is known")
        call check(tell(driver, 0_long, minval(f), none, .false.), "its value is taken")
    end subroutine give_known_points

end program adaptive_tests
