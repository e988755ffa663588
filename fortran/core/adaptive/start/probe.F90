#include "sizes.h"
!> Judges the first steps by the values that they gave, and retakes those that were far too long, far
!> too short, or failed. The start and the box cannot tell a tiny value from a tiny scale; only f can.
module bobyqa_core_probe
    use bobyqa_kinds, only: wp
    use bobyqa_problem, only: neutral_step, default_first_step
    use bobyqa_tuning
    use bobyqa_core_frame, only: half_width
    use bobyqa_core_surrogate, only: surrogate
    use bobyqa_core_scales, only: scales, set_first_step
    use bobyqa_core_axes, only: axis_trials, axis_values, on_axis, ordinary_effects, wild_sides, avoid_bad_side, &
        retake_axis, change_axis, untried, jumped, may_only_shrink, settled, keeps_near
    implicit none
    private
    public :: retake_poor_steps

    !> The verdict on an axis that needs no factor.
    real(wp), parameter :: keep = 1

contains

    !> Queues new points for the axes that need them. The value at the base must be finite.
    subroutine retake_poor_steps(trials, here, sizes, is_first)
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(inout) :: sizes
        logical, intent(in) :: is_first  !! whether the steps are still guesses
        type(axis_values) :: axis
        real(wp) :: least, most, factor
        integer :: i
        logical :: wild(2)

        call ordinary_effects(here, least, most)
        do i = 1, N(here%set)
            if (trials%stage(i) == settled) cycle
            axis = on_axis(here, i)
            wild = wild_sides(axis, least)
            if (trials%stage(i) == keeps_near) then
                if (1 + N(here%set) + i > here%set%m) cycle
                if (any(wild)) call retake_axis(trials, here, i, keep)
                if (any(wild)) cycle
            end if
            if (avoid_bad_side(trials, here, i, axis, wild)) cycle
            factor = keep
            if (any(wild)) then
                if (.not. sizes%steps_are_given .or. maxval(axis%effect) >= huge(most)) factor = taming(axis, least)
                trials%stage(i) = may_only_shrink
            else if (is_first .and. .not. sizes%steps_are_given .and. trials%stage(i) < may_only_shrink) then
                factor = verdict(trials, here, sizes, i, axis, most)
            end if
            if (abs(factor - keep) <= 0) cycle
            if (trials%stage(i) == settled) then
                call change_axis(here, i, factor)
            else
                call retake_axis(trials, here, i, factor)
            end if
            if (is_first) call set_first_step(sizes, i, here%space%reach(i))
        end do
    end subroutine retake_poor_steps

    !> The factor for an axis whose points are wild.
    pure real(wp) function taming(axis, ordinary) result(factor)
        type(axis_values), intent(in) :: axis
        real(wp), intent(in) :: ordinary
        real(wp) :: smaller

        factor = mild_taming
        smaller = minval(axis%effect)
        if (smaller < huge(smaller) .and. smaller > ordinary) then
            factor = max(min(sqrt(ordinary/smaller), factor), strong_taming)
        end if
    end function taming

    !> The factor by which a guessed step on axis i should change.
    real(wp) function verdict(trials, here, sizes, i, axis, most) result(factor)
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        integer, intent(in) :: i
        type(axis_values), intent(in) :: axis
        real(wp), intent(in) :: most  !! the largest ordinary change in f
        real(wp) :: larger, neutral, widest

        factor = keep
        larger = maxval(axis%effect)
        neutral = neutral_step(half_width(here%space, i))
        widest = min(half_width(here%space, i)/2, vast)
        associate (first_step => sizes%first_step(i), a => trials%steps%a(i), b => trials%steps%b(i))
            if (trials%stage(i) == jumped .and. .not. larger > 0) then
                ! f ignores this variable here, so the first guess and its values stand.
                factor = max(default_first_step(here%space%base(i), half_width(here%space, i), sizes%share), &
                    sizes%accuracy(i), tiny(most))/first_step
                trials%stage(i) = settled
            else if (trials%stage(i) <= untried .and. larger <= idle_effect*most .and. first_step < neutral/100 &
                .and. .not. is_straight(axis, a, b)) then
                factor = neutral/max(first_step, nearly_tiny)
                trials%stage(i) = jumped
            else if (larger < most/1000 .and. first_step < widest/10 .and. is_straight(axis, a, b)) then
                factor = wanted_effect/max(larger/most, least_scaled_effect)
                if (first_step > widest/factor) factor = widest/first_step
            end if
        end associate
    end function verdict

    !> Whether the values at a, 0 and b differ, and lie so nearly on a line that the step is far below the
    !> scale on which f bends.
    pure logical function is_straight(axis, a, b)
        type(axis_values), intent(in) :: axis
        real(wp), intent(in) :: a, b
        real(wp) :: slope_a, slope_b

        slope_a = (axis%side(1)/4 - axis%centre/4)/a
        slope_b = (axis%side(2)/4 - axis%centre/4)/b
        is_straight = abs(slope_a - slope_b) < straightness*abs(slope_a)
        ! A change in the last digits shows only its sign.
        if (maxval(axis%effect) < 100*epsilon(a)*abs(axis%centre) &
            .and. minval(axis%effect) > epsilon(a)*abs(axis%centre)) then
            is_straight = slope_a > 0 .eqv. slope_b > 0
        end if
    end function is_straight

end module bobyqa_core_probe
