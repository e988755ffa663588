!> Drives fits and constrained runs step by step, and checks that each output's model interpolates it.
program merit_tests
    use bobyqa_kinds, only: wp, long, not_a_number
    use bobyqa_status, only: bobyqa_converged, bobyqa_running
    use bobyqa_options, only: settings
    use bobyqa_signals, only: for_trust, for_geometry
    use bobyqa_run, only: run, ask, tell, read_value, limit_outputs
    use bobyqa_core_frame, only: to_x
    use bobyqa_core_residual_model, only: interpolate_residuals, bend_residuals
    use bobyqa_core_output_model, only: foretell
    use bobyqa_core_surrogate, only: surrogate
    use bobyqa_core_adaptive, only: adaptive_run
    use harness, only: begin, begin_valley, valley
    use invariants, only: inverse_error
    use checks, only: check
    implicit none
    integer :: n, checked = 0

    do n = 1, 12
        call test_run(n, is_fit=.true., is_constrained=.false., failing=modulo(n, 2) == 0)
        call test_run(n, is_fit=.false., is_constrained=.true., failing=modulo(n, 2) == 1)
        call test_run(n, is_fit=.true., is_constrained=.true., failing=.false.)
    end do
    call test_run(70, is_fit=.false., is_constrained=.true., failing=.false.)
    call test_run(45, is_fit=.true., is_constrained=.false., failing=.false.)
    call check(checked > 1000, "many steps are checked")
    call test_prior_under_a_loss()

contains

    pure function residuals_at(x) result(r)
        real(wp), intent(in) :: x(:)
        real(wp) :: r(2*size(x) - 1)

        r = [x - 1, 2*(x(2:) - x(:size(x) - 1)**2)]
    end function residuals_at

    subroutine test_run(n, is_fit, is_constrained, failing)
        integer, intent(in) :: n
        logical, intent(in) :: is_fit, is_constrained, failing
        type(run), target :: driver
        real(wp), target :: outputs(2*n)
        real(wp), pointer, contiguous :: given(:)
        real(wp) :: x(n), f
        integer(long) :: id
        integer :: first, last

        call begin_valley(driver, n, settings(least_squares=is_fit, constrained=is_constrained))
        if (is_constrained) call check(limit_outputs(driver, [0.0_wp], [0.3_wp*n]), "the limits are taken")
        first = merge(1, 2*n, is_fit)
        last = merge(2*n, 2*n - 1, is_constrained)
        select type (search => driver%search)
        type is (adaptive_run)
            do while (driver%status == bobyqa_running)
                if (any(driver%why%kind == [for_trust, for_geometry])) call check_models(search%here, failing)
                id = ask(driver, x)
                outputs = [residuals_at(x), sum(x**2)]
                if (failing .and. modulo(id, 11_long) == 0) outputs = not_a_number
                f = valley(x)
                call check(read_value(driver, f, outputs(first:last), given), "the outputs are as many as before")
                call check(tell(driver, id, f, given, .true.), "the point is out")
            end do
        end select
        call check(driver%status == bobyqa_converged, "the run converges")
    end subroutine test_run

    !> On a copy, since the models are also room to work in. A point that failed has another's outputs.
    subroutine check_models(live, failing)
        type(surrogate), intent(in) :: live
        logical, intent(in) :: failing
        type(surrogate) :: here
        real(wp) :: d(live%set%np), x(live%set%n), along(live%set%mp), bends(160), changes(0:1)
        integer :: k

        checked = checked + 1
        if (live%set%n > 12 .and. modulo(checked, 50) > 0) return
        here = live
        associate (set => here%set, fit => here%fit, rows => here%rows, n => here%set%n)
            call check(here%model%f(set%opt) <= minval(here%model%f(:set%m)), "s is the best point")
            call check(inverse_error(set) < 0.03_wp, "H is the inverse")
            if (fit%count > 0) call interpolate_residuals(fit, set, 1.0_wp)
            do k = 1, set%m
                d = set%y(1:set%np, k) - set%s
                call to_x(here%space, set%y(1, k), x)
                if (fit%count > 0) then
                    along = 0
                    along(:set%m) = matmul(d(:n), set%y(1:n, :set%m))
                    call bend_residuals(fit, set, along, bends)
                    associate (kept => fit%at(1:fit%rows, set%slot(k)))
                        call check(failing .or. norm2(kept - residuals_at(x)) < 1.0e-9_wp, &
                            "a point keeps its residuals")
                        call check(norm2(fit%r(:fit%rows) + matmul(fit%jacobian(1:fit%rows, :n), d(:n)) &
                            + bends(:fit%rows) - kept) < 1.0e-6_wp, "each residual's model interpolates it")
                    end associate
                end if
                if (.not. allocated(rows%table)) cycle
                call foretell(rows, set, d, changes)
                changes = rows%centre + changes - rows%table(:, set%slot(k))
                call check(failing .or. abs(rows%table(1, set%slot(k)) - sum(x**2)) < 1.0e-9_wp, &
                    "a point keeps its rows")
                call check(abs(changes(1)) < 1.0e-6_wp, "the constraint's model interpolates it")
                call check(fit%count > 0 .or. abs(changes(0)) < 1.0e-6_wp, "and so does f's")
            end do
        end associate
    end subroutine check_models

    !> Huber's loss pulls by 1 towards each of the two far data, and the prior by 4x, so 4x + (x - 1) = 2.
    subroutine test_prior_under_a_loss()
        type(settings), parameter :: options = settings(least_squares=.true., loss=2, priors=1)
        type(run), target :: driver
        real(wp), target :: r(4)
        real(wp), pointer, contiguous :: given(:)
        real(wp) :: x(1), f

        call begin(driver, options, [3.0_wp], [-9.0_wp], [9.0_wp], 0.0_wp, 1.0e-8_wp)
        do while (ask(driver, x) > 0)
            r = [2*x(1), x(1) - [1, 5, 8]]
            f = 0
            call check(read_value(driver, f, r, given), "the residuals are taken")
            call check(tell(driver, 0_long, f, r, .true.), "the point is out")
        end do
        call check(driver%status == bobyqa_converged, "the run with a prior converges")
        call check(abs(driver%values%best_x(1) - 0.6_wp) < 1.0e-6_wp, "and the loss has left the prior alone")
    end subroutine test_prior_under_a_loss

end program merit_tests
