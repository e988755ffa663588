!> The barrier, the fading and the metric, each on a model whose truth is known.
program shape_tests
    use bobyqa_kinds, only: wp
    use bobyqa_options, only: settings
    use bobyqa_core_frame, only: reset_frame, measure_box, to_x
    use bobyqa_core_point_set, only: step, allocate_step, empty_set, place_point, centre_on, project, assess
    use bobyqa_core_quadratic, only: forget_values, set_value
    use bobyqa_core_derivatives, only: model_derivatives
    use bobyqa_core_fading, only: note_prediction, fade_if_stale
    use bobyqa_core_surrogate, only: surrogate, allocate_surrogate, unload, reload
    use bobyqa_core_merit, only: merit_function, plain_merit, aim_at
    use bobyqa_core_metric, only: is_round, follow_valley, align_near_bounds
    use bobyqa_tuning, only: gentle
    use bobyqa_core_barrier, only: barrier, record_failure, guarded_trust_step
    use invariants, only: interpolation_error
    use checks, only: check
    implicit none
    real(wp), parameter :: hessian(3, 3) = reshape([50, 45, 5, 45, 42, 4, 5, 4, 2], [3, 3])
    real(wp), parameter :: slope(3) = [-0.01_wp, 0.0_wp, 0.0_wp], ones(3) = 1
    type(merit_function) :: merit

    merit = plain_merit(3)
    call test_metric()
    call test_barrier()
    call test_fading(1.0_wp, fades=.false.)
    call test_fading(5.0_wp, fades=.true.)

contains

    pure real(wp) function truth(x)
        real(wp), intent(in) :: x(3)

        truth = dot_product(slope + matmul(hessian, x)/2, x)
    end function truth

    !> Seven points on the axes, and a model that began with this multiple of the true Hessian.
    subroutine make_model(here, trial, multiple)
        type(surrogate), intent(out) :: here
        type(step), intent(out) :: trial
        real(wp), intent(in) :: multiple
        real(wp) :: u(8)
        integer :: k, stat

        call allocate_surrogate(here, merit%shape, settings(), 0*ones, -9*ones, 9*ones, stat)
        call allocate_step(trial, here%set, stat)
        call reset_frame(here%space, ones)
        call measure_box(here%space)
        call empty_set(here%set, 7)
        call forget_values(here%model, 7)
        do k = 1, 7
            u = 0
            if (k > 1) u(k/2) = (-1)**k
            call place_point(here%set, k, u)
            call set_value(here%model, k, truth(u(:3)))
        end do
        call centre_on(here%set, 1)
        here%model%explicit(1:3, :3) = multiple*hessian
        call fit(here)
    end subroutine make_model

    subroutine fit(here)
        type(surrogate), intent(inout) :: here
        logical :: poised

        call reload(here, 1.0_wp, poised)
        call check(poised, "the points determine a model")
        call check(interpolation_error(here%set, here%model) < 1.0e-10_wp, "Q(y_k) = f_k")
    end subroutine fit

    real(wp) function hessian_error(here)
        type(surrogate), intent(in) :: here
        real(wp) :: g(3), h(3, 3)

        call model_derivatives(here%space, here%set, here%model, g, h)
        hessian_error = norm2(h - hessian)
    end function hessian_error

    subroutine test_metric()
        type(surrogate) :: here
        type(step) :: trial
        real(wp) :: x(3), round(3, 3)
        integer :: k

        call make_model(here, trial, 1.0_wp)
        call check(.not. is_round(here, 0.1_wp), "a valley is worth following")
        do k = 1, 30
            call unload(here)
            call follow_valley(here, 0.1_wp, 0.001_wp, ones, gentle)
            call fit(here)
        end do
        round = here%model%explicit(1:3, :3)/here%model%explicit(1, 1)
        call check(norm2(round - reshape([1, 0, 0, 0, 1, 0, 0, 0, 1], [3, 3])) < 0.3_wp, "the valley becomes round")
        call check(is_round(here, 0.1_wp), "and then needs no further change")
        call check(hessian_error(here) < 1.0e-8_wp, "the model is the same function of x")

        call unload(here)
        call align_near_bounds(here, 1.0e3_wp)
        call fit(here)
        call check(.not. any(here%space%coupled), "variables near a bound get their own axes")
        call check(hessian_error(here) < 1.0e-8_wp, "aligning keeps the model")
        do k = 1, here%set%m
            call to_x(here%space, here%set%y(1, k), x)
            call check(abs(truth(x) - here%model%f(k)) < 1.0e-10_wp, "the points stay where they were")
        end do
    end subroutine test_metric

    subroutine test_barrier()
        type(surrogate) :: here
        type(step) :: trial
        type(barrier) :: wall
        real(wp) :: free_step(3)
        integer :: k
        logical :: binding

        call make_model(here, trial, 1.0_wp)
        here%model%g(:3) = [-30, 0, -30]
        do k = 1, 3
            call guarded_trust_step(wall, here, merit, 5.0_wp, trial, binding)
            call check(.not. binding, "two failures may be chance")
            free_step = trial%d(:3)
            call record_failure(wall, [3*cos(2.1_wp*k), 3*sin(2.1_wp*k), 2.0_wp])
        end do
        call guarded_trust_step(wall, here, merit, 5.0_wp, trial, binding)
        call check(free_step(3) > 2 .and. binding, "three failures bar the way")
        call check(trial%d(3) < 2 .and. trial%d(3) > 1 .and. trial%change < 0, &
            "the step gains, and stops short of them")
        call guarded_trust_step(wall, here, merit, 0.01_wp, trial, binding)
        call check(.not. binding .and. wall%count == 0, "failures out of reach are forgotten")
    end subroutine test_barrier

    subroutine test_fading(multiple, fades)
        real(wp), intent(in) :: multiple
        logical, intent(in) :: fades
        type(surrogate) :: here
        type(step) :: trial
        real(wp) :: x(3), before
        integer :: k

        call make_model(here, trial, multiple)
        before = hessian_error(here)
        do k = 1, 12
            x = sin(k*[1.0_wp, 2.3_wp, 3.9_wp])
            call aim_at(trial, here, merit, x)
            call project(trial, here%set)
            call assess(here%set, trial)
            call note_prediction(here%past, here%set, here%model, trial, truth(x))
        end do
        call fade_if_stale(here%past, here%set, here%model)
        if (fades) call check(hessian_error(here) < before/10, "curvature that is too steep fades")
        if (.not. fades) call check(hessian_error(here) < 1.0e-8_wp, "true curvature stays")
        call check(interpolation_error(here%set, here%model) < 1.0e-10_wp, "Q(y_k) = f_k after fading")
    end subroutine test_fading

end program shape_tests
