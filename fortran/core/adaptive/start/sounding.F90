#include "sizes.h"
!> Finds each variable's first step from near points, since a start says little of a scale: a line's position or a date
!> may be a million widths from zero. Near points that the check does not bear out are moved along a ladder: down if
!> their effects are large, and otherwise up, out of the noise.
module bobyqa_core_sounding
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_tuning
    use bobyqa_core_surrogate, only: surrogate, keep_first_points, return_to_base, has_kept_rows
    use bobyqa_core_scales, only: scales, set_first_step
    use bobyqa_core_axes, only: axis_trials, axis_values, parabola, on_axis, parabola_of, retake_axis, lengthen_unit, &
        queue_point, queue_far_point, keeps_near
    use bobyqa_core_chords, only: chord, forget_chords, note_chords, length_above_noise, shortening_of, climb_from, &
        length_for_effect, has_shrunk
    use bobyqa_core_near_points, only: lay_near_points, retake_near_points, gauges, size_of_gauge, effect_of, miss_of, &
        widen_units
    implicit none
    private
    public :: sounding, begin_sounding, review_sounding, shorten_leaps

    !> A first step gives way to the length that changes the output by its whole size, if it is so many times as long.
    real(wp), parameter :: far_too_long = 30
    real(wp), parameter :: kept_strictness = 0.02_wp  !! the share of the usual miss that kept constraints allow

    type :: sounding
        private
        integer :: descents = 0, climbs = 0, shortenings = 0
        logical :: is_at_top = .false.
        real(wp) :: miss = 0  !! of f alone
    end type sounding

contains

    subroutine begin_sounding(self, trials, here, sizes)
        type(sounding), intent(out) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes

        call forget_chords(trials%near, here%is_fit)
        self%is_at_top = begins_with_long_steps(here)
        if (self%is_at_top) then
            call lay_near_points(trials, here, sizes%first_step, check_of_long_steps)
        else
            call lay_near_points(trials, here, usual_share(here)*sizes%first_step, 1.0_wp)
        end if
    end subroutine begin_sounding

    !> Near points would spoil the quadratic models of constraints, which would need long steps as well. Noise in one
    !> number would hide their effects, and could pass their check by chance. So these ladders start with the long
    !> steps, and are left if a short check agrees.
    pure logical function begins_with_long_steps(here)
        type(surrogate), intent(in) :: here

        begins_with_long_steps = (HAS_ROWS(here) .or. here%is_noisy) .and. .not. here%is_fit
    end function begins_with_long_steps

    !> Whether near points cannot stay in the set: for either of those reasons, or since they have been drawn off
    !> their axes, or the set has a fixed size with a second point for only some axes.
    pure logical function needs_long_steps(here)
        type(surrogate), intent(in) :: here

        needs_long_steps = begins_with_long_steps(here) .or. has_kept_rows(here) &
            .or. (here%fewest > N(here%set) + 1 .and. here%fewest <= 2*N(here%set))
    end function needs_long_steps

    !> An output may be near its own minimum, so it must be missed by a multiple of what was foretold; or by less, if
    !> the steps change it by far more than its size. The side of a cone passes any check, so a step that dwarfs f is
    !> doubted in any case.
    pure logical function have_leapt(trials, here)
        type(axis_trials), intent(in) :: trials
        type(surrogate), intent(in) :: here
        real(wp) :: effect, miss
        integer :: g, i
        logical :: is_vast

        have_leapt = .false.
        do i = 1, merge(N(here%set), 0, size_of_gauge(here, 1) > 0)
            have_leapt = have_leapt .or. effect_of(here, 1, 1 + i)/far_too_long > size_of_gauge(here, 1)
        end do
        do g = 1, gauges(here)
            effect = 0
            do i = 1, N(here%set)
                effect = effect + effect_of(here, g, 1 + i)/N(here%set)
            end do
            miss = miss_of(trials, here, g)
            if (.not. (effect > 0 .and. miss < huge(miss))) cycle
            is_vast = effect/unexplained_miss > size_of_gauge(here, g) .and. size_of_gauge(here, g) > 0
            have_leapt = have_leapt .or. miss/N(here%set) > check_of_long_steps*effect &
                *merge(believed_miss, unexplained_miss, is_vast)
        end do
    end function have_leapt

    !> Of a first step. The check must show the bends of f alone above its rounding.
    pure real(wp) function usual_share(here)
        type(surrogate), intent(in) :: here

        usual_share = merge(near_share, near_share_for_bends, here%fewest == N(here%set) + 1)
    end function usual_share

    !> When the near points are back. True once they are done with: the axes then have their units, and any long steps
    !> are queued.
    logical function review_sounding(self, trials, here, sizes) result(is_done)
        type(sounding), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(inout) :: sizes
        real(wp), dimension(N(here%set)) :: down, up, units
        logical :: is_believed(N(here%set))
        real(wp) :: length
        integer :: g, i

        if (self%is_at_top) then
            self%is_at_top = .false.
            is_done = .not. have_leapt(trials, here)
            call trials%queue%empty()
            if (is_done) then
                call keep_first_points(here, N(here%set) + 1, here%fewest)
                do i = 1, N(here%set)
                    call queue_point(trials, here, 1 + N(here%set) + i)
                end do
                return
            end if
            call return_to_base(here)
            call lay_near_points(trials, here, near_share*sizes%first_step, 1.0_wp)
            return
        end if
        is_believed = .true.
        down = 1
        up = 1
        units = sizes%first_step
        do g = 1, gauges(here)
            call read_gauge(trials, here, g, is_believed, down, up, units)
        end do
        do i = 1, merge(N(here%set), 0, self%descents > 0)
            if (.not. has_shrunk(trials%near, i, chord_to(here, i, trials%steps%a(i), 1 + i))) is_believed(i) = .false.
        end do
        if (.not. all(is_believed) .or. needs_long_steps(here)) call note_near_points(trials, here)
        is_done = .false.
        if (self%descents < most_descents .and. self%climbs == 0) then
            self%descents = self%descents + 1
            if (retake_near_points(trials, here, down)) return
        end if
        if (self%climbs == 0 .and. (here%fit%count > 0 &
            .or. (2*count(is_believed) < size(up) .and. .not. is_flat(here)))) then
            self%climbs = self%climbs + 1
            sizes%were_slopes_believed = 2*count(is_believed) >= size(up)
            do i = 1, N(here%set)
                if (is_believed(i) .or. here%space%scale(i) > usual_share(here)*sizes%first_step(i)/2) cycle
                length = length_above_noise(trials%near, i, size_of_gauge(here, 1)/3)
                up(i) = max(up(i), length/here%space%scale(i))
            end do
            up = min(up, longest_near*sizes%first_step/here%space%scale)
            if (retake_near_points(trials, here, up)) return
        end if
        is_done = .true.
        self%miss = miss_of(trials, here, 1)
        where (is_believed .and. here%space%scale < usual_share(here)*sizes%first_step/2) &
            units = min(units, here%space%scale/usual_share(here)*merge(endless, 1.0_wp, here%fit%count > 0))
        units = merge(units, sizes%first_step, is_believed)
        ! Near a minimum f may be nearly zero, and so no measure of an effect.
        do i = 1, merge(N(here%set), 0, sizes%first_f <= -huge(length))
            length = length_for_effect(trials%near, i, size_of_gauge(here, 1))
            if (length > abs(here%space%base(i))) cycle
            if (length < sizes%first_step(i)/far_too_long) sizes%longest(i) = length
            if (length < units(i)/far_too_long) units(i) = length
        end do
        call trials%queue%empty()
        call widen_units(trials, here, units, here%fewest)
        do i = 1, N(here%set)
            call set_first_step(sizes, i, here%space%reach(i))
            trials%stage(i) = keeps_near
            if (.not. is_believed(i) .or. needs_long_steps(here)) then
                call retake_axis(trials, here, i, 1.0_wp)
            else if (here%fewest > N(here%set) + 1) then
                call queue_far_point(trials, here, i)
            end if
        end do
    end function review_sounding

    pure subroutine note_near_points(trials, here)
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(in) :: here
        type(chord) :: round(N(here%set))
        integer :: i

        do i = 1, N(here%set)
            round(i) = chord_to(here, i, trials%steps%a(i), 1 + i)
        end do
        call note_chords(trials%near, round, miss_of(trials, here, 1), size_of_gauge(here, 1)/10)
    end subroutine note_near_points

    !> From the base to point k, which lies this step along axis i. Nothing, if the set does not hold that point.
    pure type(chord) function chord_to(here, i, step, k)
        type(surrogate), intent(in) :: here
        integer, intent(in) :: i, k
        real(wp), intent(in) :: step

        chord_to = chord(abs(step)*here%space%scale(i), 0)
        if (k <= here%set%m) chord_to%effect = effect_of(here, 1, k)
    end function chord_to

    pure logical function is_flat(here)
        type(surrogate), intent(in) :: here

        is_flat = all(abs(here%model%f(2:N(here%set) + 2)/2 - here%model%f(1)/2) <= 0)
    end function is_flat

    !> A slope is believed if its effect stands clear of the check's miss. A fit's unit changes its residuals by a set
    !> share; a constraint has no such yardstick, and must be nearly straight over one.
    subroutine read_gauge(trials, here, g, is_believed, down, up, units)
        type(axis_trials), intent(in) :: trials
        type(surrogate), intent(in) :: here
        integer, intent(in) :: g
        logical, intent(inout) :: is_believed(N(here%set))
        real(wp), dimension(N(here%set)), intent(inout) :: down, up, units  !! the first two are factors on the lengths
        real(wp) :: effects(N(here%set)), steepest(N(here%set)), miss, magnitude
        logical, dimension(N(here%set)) :: is_clear, is_guess, has_failed
        logical :: is_fit, is_far
        integer :: i

        is_fit = g == 1 .and. here%fit%count > 0
        magnitude = size_of_gauge(here, g)
        miss = max(miss_of(trials, here, g), clear_of_rounding*epsilon(miss)*magnitude)
        do i = 1, N(here%set)
            effects(i) = effect_of(here, g, 1 + i)
        end do
        ! A check that is a mean of the near points has little noise of its own, and would often pass by chance.
        is_clear = merge(kept_strictness, 1.0_wp, has_kept_rows(here) .and. .not. is_fit)*believed_miss*effects > miss
        ! A constraint need not depend on every variable.
        if (HAS_ROWS(here) .and. .not. is_fit) is_clear = any(is_clear)
        is_believed = is_believed .and. is_clear
        ! A fit's step from zero is a pure guess, and may be so many decades too long that it passes for a penalty.
        is_guess = is_fit .and. abs(here%space%base) <= 0
        steepest = merge(steepest_descent**3, steepest_descent, is_guess)
        ! The side of a cone is straight, yet a near point on it that changes f by its whole size is not near.
        is_far = g == 1 .and. begins_with_long_steps(here) .and. magnitude > 0 .and. any(effects > magnitude)
        where ((is_far .or. .not. all(is_clear)) &
            .and. effects > min(large_effect*magnitude, max(large_effect/10*magnitude, miss/believed_miss))) &
            down = min(down, max(usual_share(here)*magnitude/effects, steepest))
        has_failed = .not. is_finite(here%model%f(2:N(here%set) + 1))
        where (has_failed .and. any(down < 1)) down = sqrt(steepest_descent)
        where (has_failed .and. is_guess) down = steepest
        if (.not. miss < huge(miss)) return
        where (.not. is_clear) up = max(up, climb_from(effects, miss))
        if (is_fit) then
            where (is_clear) units = min(units, here%space%scale*max(first_effect*magnitude/effects, 1.0_wp))
        else if (HAS_ROWS(here) .and. all(is_clear)) then
            where (g == 1 .and. effects > 0) &
                units = min(units, here%space%scale*max(wanted_effect*magnitude/effects, 1.0_wp))
            where (effects > maxval(effects)/3) units = min(units, here%space%scale*(sum(effects)/miss))
        end if
    end subroutine read_gauge

    !> Once each axis has its long steps. One that falls far short of what a short step promised has leapt over a peak
    !> or a wave, and is taken again at a shorter length.
    subroutine shorten_leaps(self, trials, here, sizes)
        type(sounding), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(inout) :: sizes
        real(wp) :: shares(N(here%set)), factor
        type(chord) :: long(2)
        integer :: i

        if (self%shortenings >= most_descents) return
        if (here%fewest == N(here%set) + 1 .and. all(trials%stage == keeps_near)) return
        self%shortenings = self%shortenings + 1
        shares = endless
        if (here%fewest > 2*N(here%set)) call compare_with_slopes(self, trials, here, shares)
        do i = 1, N(here%set)
            long = [chord_to(here, i, trials%steps%a(i), 1 + i), &
                chord_to(here, i, trials%steps%b(i), 1 + N(here%set) + i)]
            if (trials%stage(i) == keeps_near) then
                factor = shortening_of(trials%near, i, long(2:), 2*long(1)%length)
                if (shares(i) <= kept_slope .and. shares(i) >= -1/shortening) factor = min(abs(shares(i))/2, factor)
                if (factor >= 1) cycle
                call lengthen_unit(trials, here, i, min(max(factor, least_far_step*abs(trials%steps%a(i))), shortening))
                call queue_far_point(trials, here, i)
            else
                factor = shortening_of(trials%near, i, long, 0.0_wp)
                if (factor >= 1) cycle
                call retake_axis(trials, here, i, factor)
            end if
            call set_first_step(sizes, i, here%space%reach(i))
        end do
    end subroutine shorten_leaps

    !> For f alone, the share of its slope's promise that each far point kept. A parabola may keep little too, so they
    !> are given only if the bends that the far points show cannot explain the check's miss.
    pure subroutine compare_with_slopes(self, trials, here, shares)
        type(sounding), intent(in) :: self
        type(axis_trials), intent(in) :: trials
        type(surrogate), intent(in) :: here
        real(wp), intent(inout) :: shares(N(here%set))
        type(axis_values) :: axis
        type(parabola) :: p
        real(wp) :: explained
        integer :: i

        explained = clear_of_rounding*epsilon(explained)*abs(here%model%f(1))
        do i = 1, N(here%set)
            axis = on_axis(here, i)
            if (.not. all(is_finite(axis%side))) cycle
            p = parabola_of(trials%steps, here, i)
            explained = explained + abs(p%bend)*merge(trials%steps%a(i), near_share_for_bends, &
                trials%stage(i) == keeps_near)**2
            associate (straight => p%slope*trials%steps%b(i), change => axis%side(2)/2 - axis%centre/2)
                if (trials%stage(i) == keeps_near .and. abs(straight) > abs(change)/endless) then
                    shares(i) = 2*change/straight
                end if
            end associate
        end do
        if (self%miss <= unexplained_miss*explained) shares = endless
    end subroutine compare_with_slopes

end module bobyqa_core_sounding
