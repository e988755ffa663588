!> The trust-region step for a loss of the quadratic models of the residuals, by Newton's method with a search along
!> each line. Kinks are rounded over a width that falls until it no longer matters, so on linear models the step solves
!> the linear programme.
module bobyqa_core_loss_step
    use bobyqa_kinds, only: wp
    use bobyqa_alarm, only: alarm, has_rung
    use bobyqa_tuning
    use bobyqa_loss, only: loss, cost_of_model, loss_slopes, loss_weights, secant_weights, is_kinked, shares_one_peak
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_kernels, only: dots, combine
    use bobyqa_core_point_set, only: point_set, step, aim
    use bobyqa_core_quadratic, only: quadratic
    use bobyqa_core_residual_model, only: residual_model, move_jacobian, bend_residuals
    use bobyqa_core_loss_model, only: weighted_equations, apply_weights, add_residual_curvature
    use bobyqa_core_ball_step, only: ball_step
    implicit none
    private
    public :: loss_step, blend_weights

contains

    !> The residuals must have just been interpolated, in their own units. Sets all of the step but `yd`.
    subroutine loss_step(fit, set, model, misfit, tilt, lo, hi, radius, bell, trial)
        type(residual_model), intent(inout) :: fit
        type(point_set), intent(in) :: set
        type(quadratic), intent(in) :: model
        type(loss), intent(in) :: misfit
        real(wp), intent(in) :: tilt(set%np), lo(set%np), hi(set%np), radius
        type(alarm), intent(in) :: bell
        type(step), intent(inout) :: trial
        real(wp), dimension(set%np) :: d, low, high
        real(wp) :: first_cost, width, shift
        real(wp) :: share  !! of its way that the last move went

        low = lo - set%s
        high = hi - set%s
        d = 0
        shift = 0
        width = 1
        first_cost = cost_of_model(misfit, fit%r(:fit%rows))
        if (is_kinked(misfit)) then
            call narrow_kinks()
        else
            call descend_smoothly()
        end if
        trial%point = merge(lo, merge(hi, set%s + d, d >= high), d <= low)
        trial%point = min(max(trial%point, lo), hi)
        call aim(trial, set)
        trial%change = -model%unit*gain_so_far()
        trial%gd = 0
        call combine(set%ld, set%n, set%n, model%explicit(1, 1), trial%d, trial%gd)
        trial%curvature = 0
        if (trial%length2 > 0 .and. .not. is_at_radius()) trial%curvature = dot(set%n, trial%d, trial%gd)/trial%length2
    contains
        real(wp) function gain_so_far()
            gain_so_far = first_cost - cost_of_model(misfit, fit%r(:fit%rows))
        end function gain_so_far

        logical function is_at_radius()
            is_at_radius = dot(set%n, d, d) >= (inner_step*radius)**2
        end function is_at_radius

        !> The first moves are those of reweighted least squares, which cannot overshoot.
        subroutine descend_smoothly()
            real(wp) :: caution, gain, gained
            integer :: iteration

            caution = 1
            gained = 0
            do iteration = 1, most_loss_moves
                gain = newton_move(caution, 0.0_wp)
                gained = gained + gain
                if (gain <= loss_step_tolerance*min(gained, max(first_cost - gained, least_spread*gained))) exit
                if (has_rung(bell)) exit
                caution = max(caution_decay*caution, least_caution)
            end do
        end subroutine descend_smoothly

        subroutine narrow_kinks()
            real(wp) :: usual, fall, gain
            integer :: level, iteration

            usual = cost_of_model(misfit, fit%r(:fit%rows))/sum(abs(fit%slopes) + 1.0_wp/fit%rows)
            width = max(min(usual, radius*maxval(abs(fit%jacobian(1:fit%rows, :set%n)))), least_width)
            fall = first_narrowing
            do level = 1, most_narrowings
                do iteration = 1, 3*set%n + most_loss_moves
                    gain = newton_move(0.0_wp, 0.0_wp)
                    if (gain <= merge(settled_width, jammed_width, share >= whole_move)*width) exit
                    if (has_rung(bell)) return
                end do
                gain = gain_so_far()
                if (first_cost - gain - dot(fit%rows, fit%slopes, fit%r) &
                    <= merge(loss_step_tolerance, kink_step_tolerance, is_at_radius())*gain) exit
                if (width <= max(finest_width*usual, least_width)) exit
                fall = merge(max(fall**2, fastest_narrowing), first_narrowing, iteration <= 1)
                gain = newton_move(0.0_wp, 1 - max(fall, finest_width*usual/width/2))
            end do
            fit%duals = fit%slopes
            fit%has_duals = .true.
        end subroutine narrow_kinks

        !> Returns its gain. If the width is to lose a share, the move keeps the same residuals within it.
        real(wp) function newton_move(caution, narrowing) result(gain)
            real(wp), intent(in) :: caution, narrowing
            real(wp), dimension(set%np) :: g, pull, aimed
            real(wp) :: moved(set%mp)
            logical :: has_peak

            call loss_slopes(misfit, fit%r(:fit%rows), width, fit%slopes(:fit%rows))
            call blend_weights(fit, misfit, width, caution)
            has_peak = shares_one_peak(misfit, fit%slopes)
            g = 0
            call weighted_equations(fit, set, model%unit, has_peak, g, fit%normal(1, 1))
            if (is_kinked(misfit)) call add_residual_curvature(fit, set, model%unit, fit%slopes, fit%normal(1, 1))
            pull = 0
            if (narrowing > 0) then
                call apply_weights(fit%weights, fit%slopes, has_peak, narrowing*model%unit, fit%r, fit%room(:, 1))
                call dots(fit%ld, fit%rows, set%n, fit%jacobian(1, 1), fit%room(1, 1), pull)
                width = (1 - narrowing)*width
            end if
            aimed = -d
            call combine(set%ld, set%n, set%n, fit%normal(1, 1), aimed, pull)
            g = g + pull + tilt
            aimed = d
            call ball_step(set%ld, set%n, fit%normal(1, 1), g, low, high, radius, aimed, shift, fit%factor(1, 1))
            pull = aimed - d
            call search_line(fit, set, misfit, width, pull, dot(set%n, tilt, pull)/model%unit, moved, share, gain)
            d = merge(aimed, d + share*pull, share >= 1)
            if (share > 0) call move_jacobian(fit, set, moved, from_base=.false.)
        end function newton_move
    end subroutine loss_step

    !> The curvatures that are positive, and this share of the way to the secant weights. The slopes must be set.
    subroutine blend_weights(fit, misfit, width, caution)
        type(residual_model), intent(inout) :: fit
        type(loss), intent(in) :: misfit
        real(wp), intent(in) :: width, caution

        associate (m => fit%rows)
            call loss_weights(misfit, fit%r(:m), width, fit%slopes(:m), fit%weights(:m))
            if (.not. caution > 0) return
            call secant_weights(misfit, fit%r(:m), emptiest_bin, fit%room(:m, 1))
            fit%weights(:m) = (1 - caution)*max(fit%weights(:m), 0.0_wp) + caution*fit%room(:m, 1)
        end associate
    end subroutine blend_weights

    !> Moves r, and its slopes, a share of the way along v: to where the cost has nearly stopped falling.
    subroutine search_line(fit, set, misfit, width, v, tilt, moved, share, gain)
        type(residual_model), intent(inout) :: fit
        type(point_set), intent(in) :: set
        type(loss), intent(in) :: misfit
        real(wp), intent(in) :: width, v(set%np)
        real(wp), intent(in) :: tilt            !! to add to the slope
        real(wp), intent(out) :: moved(set%mp)  !! y_k times the move
        real(wp), intent(out) :: share, gain
        real(wp) :: first, slope, ends(2), slopes(2), cost
        integer :: k

        moved = 0
        fit%room(:, 1) = 0
        call dots(set%ld, set%n, set%m, set%y(1, 1), v, moved)
        call combine(fit%ld, fit%rows, set%n, fit%jacobian(1, 1), v, fit%room(1, 1))
        call bend_residuals(fit, set, moved, fit%room(1, 2))
        first = slope_at(0.0_wp)
        share = 0
        gain = 0
        if (.not. first < 0) return
        ends = [0, 1]
        slopes = first
        share = 1
        do k = 1, most_line_trials
            slope = slope_at(share)
            if (abs(slope) <= -flat_line*first .or. (slope < 0 .and. k == 1) .or. k == most_line_trials) exit
            ends(merge(1, 2, slope < 0)) = share
            slopes(merge(1, 2, slope < 0)) = slope
            share = ends(1) + (ends(2) - ends(1))*min(max(slopes(1)/(slopes(1) - slopes(2)), flat_line), 1 - flat_line)
        end do
        gain = -share*(first + min(slope, 0.0_wp))/2
        if (.not. is_kinked(misfit)) then
            ! A robust loss is not convex, so the cost may have risen on the way.
            cost = cost_of_model(misfit, fit%r(:fit%rows))
            do k = 1, most_halvings
                gain = cost - cost_of_model(misfit, fit%room(:fit%rows, 3)) - share*tilt
                if (gain >= -clear_of_rounding*epsilon(cost)*abs(cost)) exit
                share = merge(share/3, 0.0_wp, k < most_halvings)
                slope = slope_at(share)
            end do
        end if
        fit%r = fit%room(:, 3)
        moved = share*moved
    contains
        real(wp) function slope_at(t)
            real(wp), intent(in) :: t

            fit%room(:, 3) = fit%r + t*(fit%room(:, 1) + t*fit%room(:, 2))
            call loss_slopes(misfit, fit%room(:fit%rows, 3), width, fit%slopes(:fit%rows))
            slope_at = dot(fit%rows, fit%slopes, fit%room(1, 1)) + 2*t*dot(fit%rows, fit%slopes, fit%room(1, 2)) + tilt
        end function slope_at
    end subroutine search_line

end module bobyqa_core_loss_step
