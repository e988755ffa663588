!> The trust-region step for a sum of squares. Gauss-Newton steps minimise the squares of the *quadratic* models of
!> the residuals, so that it bends along a valley.
module bobyqa_core_squares_step
    use bobyqa_kinds, only: wp
    use bobyqa_core_vectors, only: padded, dot, three_dots
    use bobyqa_core_kernels, only: dots, combine
    use bobyqa_core_point_set, only: point_set, step, aim
    use bobyqa_core_quadratic, only: quadratic
    use bobyqa_core_residual_model, only: residual_model, interpolate_residuals, normal_equations, move_jacobian, &
        bend_residuals
    use bobyqa_core_ball_step, only: ball_step
    implicit none
    private
    public :: squares_step, model_the_sum

contains

    !> Makes the model of f the Gauss-Newton one.
    subroutine model_the_sum(fit, set, model)
        type(residual_model), intent(inout) :: fit
        type(point_set), intent(in) :: set
        type(quadratic), intent(inout) :: model

        call interpolate_residuals(fit, set, model%unit)
        call normal_equations(fit, set, model%g, model%explicit(1, 1))
        model%mu = 0
    end subroutine model_the_sum

    !> Sets all of the step but `yd`.
    subroutine squares_step(fit, set, model, tilt, lo, hi, radius, trial)
        type(residual_model), intent(inout) :: fit
        type(point_set), intent(in) :: set
        type(quadratic), intent(inout) :: model
        real(wp), intent(in) :: tilt(set%np)  !! to add to the gradient
        real(wp), intent(in) :: lo(set%np), hi(set%np), radius
        type(step), intent(inout) :: trial
        real(wp), dimension(set%np) :: d, aimed, g, pull, low, high
        real(wp) :: moved(set%mp), shift, gain, gained, surprise, left
        integer :: iteration

        call model_the_sum(fit, set, model)
        low = lo - set%s
        high = hi - set%s
        g = model%g
        d = 0
        shift = 0
        gained = 0
        left = dot(fit%rows, fit%r, fit%r)/2
        do iteration = 1, 12
            aimed = d
            pull = 0
            if (iteration == 1) then
                fit%normal(1:set%np, :set%n) = model%explicit(1:set%np, :set%n)
            else
                call normal_equations(fit, set, g, fit%normal(1, 1))
                call combine(set%ld, set%n, set%n, fit%normal(1, 1), d, pull)
                g = g - pull
            end if
            g = g + tilt
            call ball_step(set%ld, set%n, fit%normal(1, 1), g, low, high, radius, aimed, shift, fit%factor(1, 1))
            call advance(fit, set, tilt, aimed, d, moved, gain, surprise)
            gained = gained + gain
            if (min(gain, surprise) <= 0.02_wp*min(gained, max(left - gained, 1.0e-6_wp*gained))) exit
            call move_jacobian(fit, set, moved, from_base=.false.)
        end do
        trial%point = merge(lo, merge(hi, set%s + d, d >= high), d <= low)
        trial%point = min(max(trial%point, lo), hi)
        call aim(trial, set)
        trial%change = -gained - dot(set%n, tilt, d)
        trial%gd = 0
        call combine(set%ld, set%n, set%n, model%explicit(1, 1), trial%d, trial%gd)
        trial%curvature = 0
        if (trial%length2 > 0 .and. trial%length2 < 0.9_wp*radius**2) then
            trial%curvature = dot(set%n, trial%d, trial%gd)/trial%length2
        end if
    end subroutine squares_step

    !> Moves d, and r with it, to the best of a few points on the way to `aimed`. On that line the sum is a quartic.
    subroutine advance(fit, set, tilt, aimed, d, moved, gain, surprise)
        type(residual_model), intent(inout) :: fit
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: tilt(set%np), aimed(set%np)
        real(wp), intent(inout) :: d(set%np)
        real(wp), intent(out) :: moved(set%mp)  !! y_k times the move
        real(wp), intent(out) :: gain
        real(wp), intent(out) :: surprise  !! the difference that the curvature of the residuals makes at `aimed`
        real(wp), dimension(padded(fit%rows)) :: a, b
        real(wp) :: v(set%np), ra, aa, ab, rb, bb, t, best, value
        integer :: k

        v = aimed - d
        a = 0
        moved = 0
        call dots(set%ld, set%n, set%m, set%y(1, 1), v, moved)
        call combine(fit%ld, fit%rows, set%n, fit%jacobian(1, 1), v, a)
        call bend_residuals(fit, set, moved, b)
        call three_dots(fit%rows, a, fit%r, a, b, ra, aa, ab)
        call three_dots(fit%rows, b, fit%r, b, a, rb, bb, ab)
        ra = ra + dot(set%n, tilt, v)
        surprise = abs(rb + ab) + bb/2
        gain = 0
        best = 0
        t = 1
        do k = 1, 24
            value = -t*(ra + t*(aa/2 + rb + t*(ab + t*bb/2)))
            if (value <= gain .and. gain > 0) exit
            if (value > gain) best = t
            gain = max(gain, value)
            t = merge(0.7_wp, 0.4_wp, k < 6)*t
        end do
        d = merge(aimed, d + best*v, best >= 1)
        fit%r = fit%r + best*(a + best*b)
        moved = best*moved
    end subroutine advance

end module bobyqa_core_squares_step
