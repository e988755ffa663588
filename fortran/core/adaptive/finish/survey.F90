#include "sizes.h"
!> Measures f round the best point: along each axis at a length where the change stands clear of the blur, and
!> across each pair of axes.
module bobyqa_core_survey
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_pairs, only: pair_of
    use bobyqa_tuning
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_kernels, only: symmetric_product
    use bobyqa_core_frame, only: times_axes, leaves_box, graininess, half_width
    use bobyqa_core_stencil, only: stencil
    use bobyqa_core_surrogate, only: surrogate, rescale_frame, start_frame, learn_cross_term, confine
    use bobyqa_core_metric, only: align_near_bounds
    use bobyqa_dice, only: dice, throw
    use bobyqa_core_scales, only: scales, typical_step, local_step
    use bobyqa_core_axes, only: axis_trials, axis_values, lay_axes_round_best, next_round, on_axis, ordinary_effects, &
        parabola, parabola_of, wild_sides, avoid_bad_side, retake_axis, may_only_shrink
    use bobyqa_core_goal, only: goal, accuracy_in_x, length_for, gain, heeds_blur
    implicit none
    private
    public :: is_squeezed, square_frame, scale_for_audit, adjust_axes, is_held, extent, pair_point, note_pair, way_down

contains

    !> Whether the metric has squeezed some direction so far that rounding hides it from an audit. The base must be
    !> at the best point.
    pure logical function is_squeezed(here, aims, sizes)
        type(surrogate), intent(in) :: here
        type(goal), intent(in) :: aims
        type(scales), intent(in) :: sizes
        real(wp) :: grain, magnitudes(N(here%set))

        is_squeezed = .false.
        if (.not. any(here%space%coupled)) return
        grain = graininess(here%space, here%space%reach)
        is_squeezed = grain > squeezed_roundings*epsilon(grain)
        if (is_squeezed) return
        magnitudes = max(abs(here%best_x), min(sizes%first_step, 1.0_wp))
        grain = graininess(here%space, magnitudes)
        if (aims%ceiling < huge(grain)) then
            is_squeezed = grain > squeezed_under_ceiling*length_for(here, max(aims%ceiling, aims%noise), endless)
        else
            is_squeezed = grain > squeezed_share*max(accuracy_in_x(here, sizes, audit_reach, by_default=.true.), &
                length_for(here, aims%noise, endless))
        end if
    end function is_squeezed

    !> Gives each variable its own axis again, of the length that an audit has by default.
    subroutine square_frame(here, sizes, factor)
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes
        real(wp), intent(in), optional :: factor  !! by which to lengthen them
        real(wp) :: lengths(N(here%set))
        integer :: i

        do i = 1, N(here%set)
            lengths(i) = audit_reach*default_accuracy*local_step(sizes, i, here%best_x(i))
            if (present(factor)) lengths(i) = factor*lengths(i)
            lengths(i) = max(lengths(i), 2*least_grains*epsilon(1.0_wp)*abs(here%best_x(i)))
            lengths(i) = min(max(lengths(i), tiny(1.0_wp)), half_width(here%space, i))
        end do
        call start_frame(here, lengths)
    end subroutine square_frame

    !> Scales the frame for an audit: one unit is a hundred times the floor of ρ, or more if that is needed to
    !> change f by `level`.
    subroutine scale_for_audit(here, aims, sizes, level)
        type(surrogate), intent(inout) :: here
        type(goal), intent(in) :: aims
        type(scales), intent(in) :: sizes
        real(wp), intent(in) :: level
        real(wp) :: fine, visible, widest, slope
        integer :: i

        widest = endless
        do i = 1, N(here%set)
            if (typical_step(sizes, here%space, i)/widest < here%space%reach(i)) then
                widest = typical_step(sizes, here%space, i)/here%space%reach(i)
            end if
        end do
        fine = length_for(here, aims%ceiling, min(accuracy_in_x(here, sizes, audit_reach), widest))
        visible = length_for(here, 2*level, widest)
        slope = maxval(abs(here%model%g))
        if (slope*visible > 2*level*here%model%unit .and. .not. aims%noise > 0) visible = 2*level*here%model%unit/slope
        if (gain(here, sizes) > 0 .and. .not. aims%noise > 0) visible = min(visible, 100*fine)
        if (.not. heeds_blur(aims)) visible = 0
        call rescale_frame(here, max(fine, visible, min(least_grains*graininess(here%space, here%best_x), widest)))
        call align_near_bounds(here, audit_span)
    end subroutine scale_for_audit

    !> The most typical steps by which a variable moves, for a step of u.
    real(wp) function extent(here, sizes, u)
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        real(wp), intent(in) :: u(NP(here%set))
        real(wp) :: t(NP(here%set))
        integer :: i

        call times_axes(here%space, u, t)
        extent = minute
        do i = 1, N(here%set)
            extent = max(extent, &
                abs(t(i))*(min(here%space%scale(i), vast*min(typical_step(sizes, here%space, i), &
                vast_length))/typical_step(sizes, here%space, i)))
        end do
    end function extent

    !> Call when the queue is complete. Queues again the axes that failed, or changed f by much less than
    !> `level`, or, if it is to be held to that, by much more.
    subroutine adjust_axes(trials, here, sizes, level, is_level, is_gauged, was_flat)
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes
        real(wp), intent(in) :: level
        logical, intent(in) :: is_level
        logical, intent(in) :: is_gauged    !! or else only failures count
        logical, intent(inout) :: was_flat  !! becomes true if an axis left f exactly as it was
        type(axis_values) :: axis
        real(wp) :: u(NP(here%set)), least, most, effect, factor
        integer :: i, round
        logical :: wild(2), needs_room

        if (.not. next_round(trials)) return
        call ordinary_effects(here, least, most)
        needs_room = .false.
        do i = 1, N(here%set)
            axis = on_axis(here, i)
            wild = wild_sides(axis, merge(max(least, level), 0.0_wp, is_gauged))
            if (avoid_bad_side(trials, here, i, axis, wild)) cycle
            effect = maxval(axis%effect)
            factor = 1
            if (minval(axis%effect) >= huge(effect)) then
                factor = after_failure  ! much shorter, it would hide the variable's slope
                trials%stage(i) = may_only_shrink
            else if (.not. is_gauged) then
                cycle
            else if (effect <= level/6) then
                if (trials%stage(i) >= may_only_shrink .and. effect > level/1000) cycle
                u = 0
                u(i) = 1
                factor = widening(effect, level, extent(here, sizes, u), is_level)
                was_flat = was_flat .or. (factor > 1 .and. .not. effect > 0)
            else if (any(wild) .or. (is_level .and. max(minval(axis%effect), tiny(level))/3 > level)) then
                if (.not. any(wild)) then
                    if (is_held(trials%steps, here, i, parabola_of(trials%steps, here, i))) cycle
                end if
                factor = min(sqrt(merge(level, max(least, level), is_level)/max(minval(axis%effect), level, &
                    tiny(level))), merge(mild_taming, 1.0_wp, any(wild)))
                factor = min(max(factor, least_shrinking, least_grains*graininess(here%space, here%best_x, i)), 1.0_wp)
                trials%stage(i) = may_only_shrink
            end if
            if (abs(factor - 1) > least_retake) call retake_axis(trials, here, i, factor)
            if (factor > 1 + least_retake) then
                needs_room = needs_room .or. is_outside(here, 1 + i) .or. is_outside(here, 1 + N(here%set) + i)
            end if
        end do
        if (.not. needs_room) return
        round = trials%round
        call align_near_bounds(here, audit_span)
        call lay_axes_round_best(trials, here, 2*N(here%set) + 1)
        trials%round = round
    end subroutine adjust_axes

    logical function is_outside(here, k)
        type(surrogate), intent(in) :: here
        integer, intent(in) :: k

        is_outside = leaves_box(here%space, here%set%y(1, k))
    end function is_outside

    !> For an axis of this extent, whose effect is too small. One with none is not taken beyond a typical step:
    !> the objective may not bear it.
    pure real(wp) function widening(effect, level, length, is_rough) result(factor)
        real(wp), intent(in) :: effect, level, length
        logical, intent(in) :: is_rough

        if (effect > 0) then
            factor = sqrt(level/max(effect, level*merge(rough_effect, smooth_effect, is_rough)))
            if (is_rough .and. effect < level/50) factor = widening_step
            factor = min(factor, merge(widening_step, widest_axis, is_rough)/length)
        else
            factor = min(max(widening_step, least_flat_axis/length), 1/length)
        end if
        factor = max(factor, 1.0_wp)
    end function widening

    !> Whether its slope presses the variable of axis i against a bound.
    pure logical function is_held(steps, here, i, p)
        type(stencil), intent(in) :: steps
        type(surrogate), intent(in) :: here
        integer, intent(in) :: i
        type(parabola), intent(in) :: p

        is_held = min(here%space%hi(i), -here%space%lo(i)) < held_share*abs(steps%a(i))
        if (is_held) is_held = p%slope*steps%a(i) > 3*abs(p%bend)*steps%a(i)**2
    end function is_held

    !> a_i e_i + a_j e_j, for the k-th pair.
    pure subroutine pair_point(steps, k, u)
        type(stencil), intent(in) :: steps
        integer, intent(in) :: k
        real(wp), intent(out) :: u(:)
        integer :: i, j

        call pair_of(k, i, j)
        u = 0
        u(i) = steps%a(i)
        u(j) = steps%a(j)
    end subroutine pair_point

    !> Gives the models the cross term that the k-th pair point shows, unless it failed or was drawn elsewhere.
    subroutine note_pair(steps, here, k, f)
        type(stencil), intent(in) :: steps
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: k
        real(wp), intent(in) :: f
        real(wp) :: u(NP(here%set)), drawn(NP(here%set))
        integer :: i, j

        call pair_of(k, i, j)
        call pair_point(steps, k, u)
        drawn = u
        call confine(here, drawn, from_base=.true.)
        if (all(abs(drawn - u) <= 0)) call learn_cross_term(here, i, j, u, f)
    end subroutine note_pair

    !> A unit step from s, within the box, along which the model bends down. False if none is found. Steepest
    !> descent from a scattered point finds one even where the gradient at s is zero, as at a saddle.
    logical function way_down(here, luck, u) result(found)
        type(surrogate), intent(in) :: here
        type(dice), intent(inout) :: luck
        real(wp), intent(out) :: u(NP(here%set))
        real(wp) :: d(NP(here%set)), gd(NP(here%set)), steepest, length
        integer :: i, iteration

        associate (set => here%set, model => here%model, n => N(here%set))
            d = 0
            steepest = tiny(steepest)
            do i = 1, n
                d(i) = throw(luck) - 0.5_wp
                if (set%s(i) + d(i) < here%space%lo(i) .or. set%s(i) + d(i) > here%space%hi(i)) d(i) = -d(i)
                steepest = max(steepest, sum(abs(model%explicit(1:n, i))), abs(model%g(i)))
            end do
            do iteration = 1, 100
                gd = 0
                call symmetric_product(LD(set), n, model%explicit(1, 1), d, gd)
                found = dot(n, d, gd) < 0 .and. iteration > 1
                u = set%s + d
                d = min(max(u - (gd + model%g)/(descent_caution*steepest), here%space%lo), here%space%hi) - set%s
                length = sqrt(dot(n, d, d))
                if (.not. length > minute) exit
                d = min(max(set%s + d/length, here%space%lo), here%space%hi) - set%s
            end do
        end associate
    end function way_down

end module bobyqa_core_survey
