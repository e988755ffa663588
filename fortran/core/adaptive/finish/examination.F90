#include "sizes.h"
!> The stages of an audit. When the points of one are back, it chooses the next look from what they show.
module bobyqa_core_examination
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_pending, only: purpose
    use bobyqa_method, only: moves_on, proposes, waits
    use bobyqa_signals
    use bobyqa_tuning
    use bobyqa_core_frame, only: to_x, set_base
    use bobyqa_core_point_set, only: step
    use bobyqa_core_surrogate, only: surrogate, order_axes, unload, reload, forget_model, smooth_points, confine
    use bobyqa_core_metric, only: follow_valley
    use bobyqa_core_merit, only: merit_function
    use bobyqa_dice, only: dice
    use bobyqa_core_scales, only: scales
    use bobyqa_core_axes, only: axis_trials
    use bobyqa_core_survey, only: is_squeezed, square_frame, scale_for_audit, adjust_axes, pair_point, note_pair, &
        way_down, extent
    use bobyqa_core_audit, only: plan_checks, note_check, judge_checks
    use bobyqa_core_roughness, only: place_on_ray, note_ray, judge_ray, has_hidden_slope
    use bobyqa_core_crease, only: is_unclear, is_creased
    use bobyqa_core_kinks, only: next_kink_point, absorb_kink_value, advance_kinks
    use bobyqa_core_findings, only: ending, axes_stage, checks_stage, ray_stage, far_ray_stage, pairs_stage, &
        saddle_stage, crease_stage, inspection_stage, following_stage, is_confirmed, was_followed, roughness, stake, &
        level, is_rough
    use bobyqa_core_looks, only: begin_crease_test, follow, looks_like_rounding, accept_as_kinked, begin_ray, &
        measure_again, accept_as_smooth, look_closer, price_afresh, work_above, enter, &
        lay_square_audit, lay_audit
    implicit none
    private
    public :: begin_audit, audit_move, absorb_audit

contains

    !> The set must have a model.
    subroutine begin_audit(self, trials, here, merit, sizes, rho)
        type(ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(in) :: merit
        type(scales), intent(in) :: sizes
        real(wp), intent(in) :: rho

        ! Noise is often a share of f. If it is not, the audit will find it again.
        if (abs(here%best_f) < self%noisy_f/10 .and. self%noisy_f/100 > self%aims%noise) then
            self%aims%noise = self%aims%noise*max(abs(here%best_f)/self%noisy_f, least_noise_share)
            self%noisy_f = abs(here%best_f)
        end if
        call merit%model_curvature(here)
        call unload(here)
        if (merit%follows_valleys) call follow_valley(here, audit_reach*rho, rho, sizes%first_step, merit%valley_roots)
        call set_base(here%space, here%best_x)
        if (self%is_kinked) then
            call lay_square_audit(self, trials, here, sizes)
        else if (is_squeezed(here, self%aims, sizes)) then
            self%aims%ceiling = min(self%aims%ceiling, slight_share*stake(self, here, sizes))
            call square_frame(here, sizes)
            call lay_audit(self, trials, here, holds_ceiling=.true.)
        else
            call scale_for_audit(here, self%aims, sizes, level(self, here))
            if (self%has_stand_ins) call forget_model(here)  ! which false values have spoilt
            call lay_audit(self, trials, here, holds_ceiling=.false.)
        end if
    end subroutine begin_audit

    !> One move, once the axes have their values.
    integer function audit_move(self, trials, here, merit, sizes, luck, trial, x, why) result(verdict)
        type(ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        type(step), intent(inout) :: trial  !! room to work in
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why

        if (self%stage >= crease_stage) then
            why%kind = merge(for_kink, for_crease, self%stage == following_stage)
            verdict = proposes
            if (next_kink_point(self%kink, x, why%index)) return
            verdict = advance_kinks(self%kink, here, sizes, .not. merit%violation(here) > 0)
            if (verdict /= has_ended) return
        else if (self%queue%has_more()) then
            call self%queue%take_next(why%index)
            why%kind = for_audit
            call place_audit_point(self, trials, here, why%index, x)
            verdict = proposes
            return
        else if (.not. self%queue%is_complete()) then
            verdict = waits
            return
        end if
        verdict = moves_on
        select case (self%stage)
        case (axes_stage)
            verdict = review_axes(self, trials, here, merit, sizes, luck, trial)
        case (checks_stage)
            verdict = review_checks(self, here, merit, sizes, luck)
        case (crease_stage)
            verdict = review_crease(self, trials, here, merit, sizes, luck)
        case (inspection_stage)
            verdict = walks_on
            if (self%kink%test%finding == is_creased) verdict = follow(self, here, merit, sizes, luck)
        case (following_stage)
            call set_base(here%space, here%best_x)
            call lay_square_audit(self, trials, here, sizes)
        case (ray_stage, far_ray_stage)
            verdict = review_ray(self, trials, here, merit, sizes, luck)
        case (pairs_stage)
            call enter(self, saddle_stage, 0)
            if (self%has_pairs) call merit%model_curvature(here)
            if (self%has_pairs) call enter(self, saddle_stage, &
                merge(1, 0, way_down(here, luck, self%found%points(1, 1))))
        case default
            verdict = conclude(self, here, merit, sizes)
        end select
    end function audit_move

    subroutine place_audit_point(self, trials, here, k, x)
        type(ending), intent(in) :: self
        type(axis_trials), intent(in) :: trials
        type(surrogate), intent(in) :: here
        integer, intent(in) :: k
        real(wp), intent(out) :: x(N(here%set))
        real(wp) :: u(NP(here%set))

        if (self%stage == ray_stage .or. self%stage == far_ray_stage) then
            call place_on_ray(self%ray, k, x)
            return
        else if (self%stage == pairs_stage) then
            call pair_point(trials%steps, k, u)
        else
            u = self%found%points(:, k)
        end if
        call confine(here, u, from_base=.true.)
        call to_x(here%space, u, x)
    end subroutine place_audit_point

    subroutine absorb_audit(self, trials, here, why, f)
        type(ending), intent(inout) :: self
        type(axis_trials), intent(in) :: trials
        type(surrogate), intent(inout) :: here
        type(purpose), intent(in) :: why
        real(wp), intent(in) :: f

        if (why%kind /= for_audit) then
            call absorb_kink_value(self%kink, here, why%index, f)
            return
        end if
        call self%queue%note_told()
        select case (self%stage)
        case (pairs_stage)
            call note_pair(trials%steps, here, why%index, f)
        case (ray_stage, far_ray_stage)
            call note_ray(self%ray, here, why%index, f)
        case default
            call note_check(self%found, here, why%index, f)
        end select
    end subroutine absorb_audit

    integer function review_axes(self, trials, here, merit, sizes, luck, trial) result(verdict)
        type(ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        type(step), intent(inout) :: trial
        real(wp) :: wanted
        logical :: is_heeded(0:here%rows%limits%nonlinear), is_level, poised

        verdict = moves_on
        wanted = max(level(self, here), merge(self%aims%ceiling, 0.0_wp, self%holds_ceiling))
        is_level = wanted > 0 .and. (self%holds_ceiling .or. is_rough(self, here, sizes))
        call smooth_points(here)
        call adjust_axes(trials, here, sizes, wanted, is_level, &
            merit%gauges_by_value .or. (self%aims%noise > 0 .and. .not. self%is_pricing), self%was_flat)
        if (trials%queue%has_more()) return
        self%has_stand_ins = .not. all(is_finite(here%model%f(:here%set%m)))
        call order_axes(here, trials%steps)
        call merit%heed_rows(here, is_heeded)
        self%was_flat = self%was_flat .or. has_hidden_slope(here, is_heeded)
        call plan_checks(self%found, trials%steps, here, merit, sizes, luck, self%aims%noise > 0 .or. self%is_pricing, &
            trial, poised)
        if (.not. poised) verdict = needs_new_points
        self%f = here%model%f(1)
        call enter(self, checks_stage, self%found%count)
        if (self%has_stand_ins) call enter(self, pairs_stage, 0)
    end function review_axes

    !> Only what is not plainly a parabola is looked into: for a kink first, since many kinks together look like noise.
    integer function review_checks(self, here, merit, sizes, luck) result(verdict)
        type(ending), intent(inout) :: self
        type(surrogate), intent(in) :: here
        class(merit_function), intent(in) :: merit
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        logical :: is_odd

        verdict = moves_on
        call judge_checks(self%found, self%queue, here, sizes)
        if (self%queue%has_more()) return
        is_odd = .not. self%found%is_parabola .or. self%found%is_pit .or. self%has_doubt
        if (self%found%count == 0 .and. merit%gauges_by_value) then
            verdict = accept_as_smooth(self, here, sizes)
        else if (is_odd .and. merit%violation(here) > 0 .and. .not. (self%aims%noise > 0 .or. self%is_pricing)) then
            ! A rough constraint can pass for a kink, and then never get the tolerance that it needs.
            verdict = begin_ray(self, here, luck, is_rough=.false.)
        else if (is_confirmed(self) .and. was_followed(self, here) &
            .and. (.not. merit%gauges_by_value .or. (self%aims%noise > 0 &
            .and. self%found%departure > clear_crease*self%aims%noise))) then
            verdict = accept_as_kinked(self)
        else if (is_rough(self, here, sizes) .or. self%is_pricing) then
            if (self%found%departure > clear_crease*self%aims%noise &
                .and. .not. (self%is_pricing .or. was_followed(self, here))) then
                verdict = begin_crease_test(self, here, sizes, luck, crease_stage, crease_reach)
            else
                verdict = measure_again(self, here, sizes, luck)
            end if
        else if (is_odd .and. N(here%set) <= most_variables_for_kinks .and. .not. looks_like_rounding(self)) then
            verdict = begin_crease_test(self, here, sizes, luck, crease_stage, crease_reach)
        else if (is_odd .or. self%was_flat) then
            verdict = begin_ray(self, here, luck, is_rough=.false.)
        else
            verdict = accept_as_smooth(self, here, sizes)
        end if
    end function review_checks

    integer function review_crease(self, trials, here, merit, sizes, luck) result(verdict)
        type(ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck

        self%shape = self%kink%test%finding
        self%crease_tests = self%crease_tests + 1
        if (self%shape == is_creased .and. was_followed(self, here)) then
            verdict = accept_as_kinked(self)
        else if (self%shape == is_creased) then
            verdict = follow(self, here, merit, sizes, luck)
        else if (is_rough(self, here, sizes)) then
            verdict = measure_again(self, here, sizes, luck)
        else if (self%found%is_pit .and. .not. self%found%is_parabola .and. self%crease_tests == 1) then
            ! The kink may lie further off than the shorter step.
            verdict = begin_crease_test(self, here, sizes, luck, crease_stage, crease_reach**2)
        else if ((self%shape == is_unclear .and. .not. self%found%is_parabola) .or. self%was_flat .or. self%has_doubt &
            .or. self%aims%noise > 0) then
            verdict = begin_ray(self, here, luck, is_rough=.false.)
        else
            verdict = accept_as_smooth(self, here, sizes)
        end if
    end function review_crease

    integer function review_ray(self, trials, here, merit, sizes, luck) result(verdict)
        type(ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        real(wp) :: noise, slight, unit(NP(here%set))
        logical :: is_heeded(0:here%rows%limits%nonlinear)

        verdict = moves_on
        unit = 0
        unit(:N(here%set)) = 1
        call merit%heed_rows(here, is_heeded)
        slight = self%found%rounding/4
        if (self%stage == far_ray_stage) slight = max(ripple_share*self%found%far_change, self%found%rise/10, 4*slight)
        call judge_ray(self%ray, self%queue, here, is_heeded, cancellation*self%found%rounding + slight, &
            1/(fine_ray*extent(here, sizes, unit)))
        if (self%queue%has_more()) return
        if (self%stage == far_ray_stage .and. .not. merit%gauges_by_value) then
            where (self%ray%noise <= ripple_share*self%found%far_change) self%ray%noise = 0
        end if
        noise = merit%price_noise(here, self%ray%noise, self%ray%growth*extent(here, sizes, unit) < unbent_extent)
        associate (departure => self%found%departure)
            if (self%is_pricing) then
                self%is_pricing = .false.
                self%aims%noise = noise
                self%noisy_f = abs(here%best_f)
                call lay_audit(self, trials, here, holds_ceiling=.false.)
            else if (any(self%ray%noise > 0 .and. is_heeded) .and. .not. (merit%gauges_by_value .or. self%aims%noise &
                > 0)) then
                call merit%forget_multipliers()
                call price_afresh(self, trials, here, sizes)
            else if (self%stage == far_ray_stage) then
                if (noise > slight) then
                    call work_above(self, trials, here, sizes, noise)
                else
                    verdict = accept_as_smooth(self, here, sizes)
                end if
            else if (is_rough(self, here, sizes)) then
                ! A jump need not show on the ray, and at this scale the bends of f may.
                call work_above(self, trials, here, sizes, min(max(noise, self%aims%noise/noise_decay), &
                    100*self%aims%noise))
            else if (noise > slight .and. self%first_departure > 0 .and. .not. was_followed(self, here)) then
                ! An earlier ray found none, so this one may have crossed several kinks.
                verdict = follow(self, here, merit, sizes, luck)
            else if (noise > max(departure/50, slight)) then
                call work_above(self, trials, here, sizes, noise)
            else if (self%found%is_parabola .or. self%shape /= is_unclear) then
                verdict = accept_as_smooth(self, here, sizes)
            else if (self%crease_tests == 0 .and. N(here%set) <= most_variables_for_kinks) then
                verdict = begin_crease_test(self, here, sizes, luck, crease_stage, crease_reach)
            else
                verdict = look_closer(self, trials, here, merit, sizes, luck)
            end if
        end associate
    end function review_ray

    !> A Hessian that has been measured is made round at once.
    integer function conclude(self, here, merit, sizes) result(verdict)
        type(ending), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        logical :: poised

        self%aims%is_audited = .true.
        poised = .true.
        if (self%has_pairs) then
            call unload(here)
            call follow_valley(here, 1.0_wp, measured_rho, sizes%first_step, thorough)
            call reload(here, 1.0_wp, poised)
        end if
        if (poised) call merit%rank(here)
        if (poised) call merit%model_curvature(here)
        merit%seeks_saddles = poised
        if (poised) self%roughness = roughness(self, here, sizes)
        verdict = merge(merge(at_floor, has_audited, self%is_kinked), needs_new_points, poised)
    end function conclude

end module bobyqa_core_examination
