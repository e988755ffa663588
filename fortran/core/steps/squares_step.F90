#include "sizes.h"
!> The trust-region step for a sum of squares. Gauss-Newton steps minimise the squares of the *quadratic* models of
!> the residuals, so that it bends along a valley.
module bobyqa_core_squares_step
    use bobyqa_kinds, only: wp
    use bobyqa_alarm, only: alarm, has_rung
    use bobyqa_tuning
    use bobyqa_core_vectors, only: padded, dot, three_dots
    use bobyqa_core_kernels, only: dots, combine
    use bobyqa_core_point_set, only: point_set, step, aim
    use bobyqa_core_quadratic, only: quadratic
    use bobyqa_core_residual_model, only: residual_model, normal_equations, move_jacobian, &
        bend_residuals, add_curved_change, add_curved_gradient
    use bobyqa_core_ball_step, only: ball_step
    implicit none
    private
    public :: squares_step

contains

    !> The model must be the Gauss-Newton one. Sets all of the step but `yd`.
    subroutine squares_step(fit, set, model, tilt, lo, hi, radius, bell, trial)
        type(residual_model), intent(inout) :: fit
        type(point_set), intent(in) :: set
        type(quadratic), intent(in) :: model
        real(wp), intent(in) :: tilt(NP(set))  !! to add to the gradient
        real(wp), intent(in) :: lo(NP(set)), hi(NP(set)), radius
        type(alarm), intent(in) :: bell
        type(step), intent(inout) :: trial
        real(wp), dimension(NP(set)) :: d, aimed, g, pull, low, high
        real(wp) :: moved(MP(set)), behind(MP(set)), shift, gain, gained, surprise, left
        integer :: iteration

        low = lo - set%s
        high = hi - set%s
        g = model%g
        d = 0
        behind = 0  ! y_k times the way that the Jacobian has not followed
        shift = 0
        gained = 0
        left = dot(fit%rows, fit%r, fit%r)/2
        do iteration = 1, 12
            aimed = d
            pull = 0
            if (iteration == 1) then
                fit%normal(1:NP(set), :N(set)) = model%explicit(1:NP(set), :N(set))
            else
                if (moves_jacobian(set)) then
                    call normal_equations(fit, set, g, fit%normal(1, 1))
                else
                    call dots(fit%ld, fit%rows, N(set), fit%jacobian(1, 1), fit%r, g)
                    call add_curved_gradient(fit, set, behind, g)
                end if
                call combine(LD(set), N(set), N(set), fit%normal(1, 1), d, pull)
                g = g - pull
            end if
            g = g + tilt
            call ball_step(LD(set), N(set), fit%normal(1, 1), g, low, high, radius, aimed, shift, fit%factor(1, 1))
            call advance(fit, set, tilt, aimed, behind, d, moved, gain, surprise)
            gained = gained + gain
            if (min(gain, surprise) <= 0.02_wp*min(gained, max(left - gained, 1.0e-6_wp*gained))) exit
            if (has_rung(bell)) exit
            if (moves_jacobian(set)) call move_jacobian(fit, set, moved, from_base=.false.)
            if (.not. moves_jacobian(set)) behind = behind + moved
        end do
        trial%point = merge(lo, merge(hi, set%s + d, d >= high), d <= low)
        trial%point = min(max(trial%point, lo), hi)
        call aim(trial, set)
        trial%change = -gained - dot(N(set), tilt, d)
        trial%gd = 0
        call combine(LD(set), N(set), N(set), model%explicit(1, 1), trial%d, trial%gd)
        trial%curvature = 0
        if (trial%length2 > 0 .and. trial%length2 < 0.9_wp*radius**2) then
            trial%curvature = dot(N(set), trial%d, trial%gd)/trial%length2
        end if
    end subroutine squares_step

    !> Otherwise the first normal equations serve throughout, and only the gradient is exact.
    pure logical function moves_jacobian(set)
        type(point_set), intent(in) :: set

        moves_jacobian = N(set) <= most_variables_for_moves
    end function moves_jacobian

    !> Moves d, and r with it, to the best of a few points on the way to `aimed`. On that line the sum is a quartic.
    subroutine advance(fit, set, tilt, aimed, behind, d, moved, gain, surprise)
        type(residual_model), intent(inout) :: fit
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: tilt(NP(set)), aimed(NP(set)), behind(MP(set))
        real(wp), intent(inout) :: d(NP(set))
        real(wp), intent(out) :: moved(MP(set))  !! y_k times the move
        real(wp), intent(out) :: gain
        real(wp), intent(out) :: surprise  !! the difference that the curvature of the residuals makes at `aimed`
        real(wp), dimension(padded(fit%rows)) :: a, b
        real(wp) :: v(NP(set)), terms(MP(set)), ra, aa, ab, rb, bb, t, best, value
        integer :: k

        v = aimed - d
        a = 0
        moved = 0
        call dots(LD(set), N(set), M(set), set%y(1, 1), v, moved)
        call combine(fit%ld, fit%rows, N(set), fit%jacobian(1, 1), v, a)
        if (.not. moves_jacobian(set)) then
            terms = behind*moved
            call add_curved_change(fit, set, terms, a)
        end if
        call bend_residuals(fit, set, moved, b)
        call three_dots(fit%rows, a, fit%r, a, b, ra, aa, ab)
        call three_dots(fit%rows, b, fit%r, b, a, rb, bb, ab)
        ra = ra + dot(N(set), tilt, v)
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
