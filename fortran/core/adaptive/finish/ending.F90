#include "sizes.h"
!> How `minimize` earns its success. Whenever the descent reaches its floor, the best point is audited, and the
!> descent goes on from what the audit saw: finer if f varies on a finer scale, and coarser if f is rough. A kink is
!> followed first. The run ends when that gains nothing.
module bobyqa_core_ending
    use bobyqa_kinds, only: wp
    use bobyqa_status, only: bobyqa_converged, bobyqa_blocked, bobyqa_stalled, bobyqa_infeasible
    use bobyqa_gate, only: gate
    use bobyqa_pending, only: purpose, pending
    use bobyqa_method, only: proposes, waits
    use bobyqa_signals
    use bobyqa_tuning
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_frame, only: to_u
    use bobyqa_core_point_set, only: step
    use bobyqa_core_surrogate, only: surrogate, note_outputs
    use bobyqa_core_merit, only: merit_function, adopt_best
    use bobyqa_dice, only: dice
    use bobyqa_core_scales, only: scales
    use bobyqa_core_goal, only: blur, heeds_blur, trifle
    use bobyqa_core_descent, only: descent, is_blocked, forgive_failures
    use bobyqa_core_crease, only: is_flat_bottom
    use bobyqa_core_escape, only: begin_tries, next_try
    use bobyqa_core_findings, only: ending, inspection_stage, may_restart, is_confirmed, was_followed, roughness, &
        stake, is_coarse, is_rough, is_rhoend_coarse, has_promise
    use bobyqa_core_looks, only: begin_crease_test, follow
    implicit none
    private
    public :: review_floor, propose_try

contains

    !> When the descent has reached its floor.
    integer function review_floor(self, walk, here, merit, sizes, values, luck) result(verdict)
        type(ending), intent(inout) :: self
        type(descent), intent(inout) :: walk
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(gate), intent(in) :: values
        type(dice), intent(inout) :: luck
        logical :: blocked
        integer :: stat

        blocked = self%aims%is_audited .and. self%has_stand_ins
        if (self%aims%is_audited .and. .not. (blocked .or. self%is_kinked)) then
            if (has_promise(self, here)) blocked = is_blocked(walk, here, merit, blocked_length)
        end if
        verdict = audits_again
        if (blocked) then
            self%chances = self%chances + 1
            if (self%chances <= most_chances) call forgive_failures(walk)
            if (self%chances <= most_chances) return
        else
            if (audit_stands(self, here, sizes)) verdict = settle(self, here, merit, sizes, luck)
            if (verdict /= has_ended) return
        end if
        call merit%rank(here)
        self%roughness = roughness(self, here, sizes)
        self%outcome = merge(bobyqa_blocked, bobyqa_converged, blocked)
        if (self%is_kinked .and. .not. blocked) self%outcome = merge(bobyqa_converged, bobyqa_stalled, &
            is_confirmed(self))
        stat = 0
        verdict = makes_last_tries
        if (merit%violation(here) > 0) then
            self%outcome = merge(bobyqa_stalled, bobyqa_infeasible, values%is_feasible)
            if (merit%violation(here) < falling_violation*self%violation_at_start) verdict = starts_again
            self%violation_at_start = merit%violation(here)
            if (verdict == starts_again) call merit%stiffen(here, restart_weight_rise)
            if (verdict == starts_again .and. values%is_feasible) call adopt_best(here, merit, values, stat)
        else if (blocked .and. self%f_at_start/2 - here%best_f/2 > blocked_gain*stake(self, here, sizes)) then
            ! A search afresh may get further along the failing region.
            verdict = starts_again
            self%f_at_start = here%best_f
        end if
        if (verdict == makes_last_tries) call begin_tries(self%tries, here, sizes, blocked, stat)
        if (stat /= 0) verdict = lacks_memory
    end function review_floor

    !> Whether the descent has stayed where it was audited, or gained no more than the blur.
    logical function audit_stands(self, here, sizes) result(stands)
        type(ending), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        real(wp) :: u(NP(here%set)), v(NP(here%set))
        logical :: was_near

        stands = self%aims%is_audited
        if (stands .and. self%is_kinked) stands = was_followed(self, here)
        if (.not. stands .or. self%is_kinked) return
        stands = self%f/2 - here%best_f/2 <= blur(self%aims, here)/2
        was_near = self%found%promise <= max(self%found%rise/10, smooth_slope*self%found%steepness, &
            negligible_share*stake(self, here, sizes)) &
            .or. is_rhoend_coarse(here, sizes)
        if (was_near .and. .not. (stands .or. is_coarse(self, here, sizes))) then
            call to_u(here%space, self%x, u)
            call to_u(here%space, here%best_x, v)
            stands = dot(N(here%set), u - v, u - v) <= 1
        end if
        if (.not. heeds_blur(self%aims)) stands = stands .or. max(self%found%promise, self%f - here%best_f) &
            <= self%found%rise
        if (is_within_tolerance(self, here)) then
            stands = .true.
            return
        end if
        if (.not. stands) then
            self%boldness = 0
            self%has_doubt = .false.
            self%is_inspected = .false.
        end if
        stands = stands .and. self%is_whole
    end function audit_stands

    !> Whether all that the audit saw, and all that has been gained since, is a trifle.
    pure logical function is_within_tolerance(self, here)
        type(ending), intent(in) :: self
        type(surrogate), intent(in) :: here

        is_within_tolerance = max(self%f/2 - here%best_f/2, self%found%promise, self%aims%noise, self%found%departure) &
            < trifle(self%aims, here)/2
    end function is_within_tolerance

    !> After an audit that stands: has_ended if there is nothing left to look at. A promise that is broken twice is put
    !> to the follower, which needs no smoothness.
    integer function settle(self, here, merit, sizes, luck) result(verdict)
        type(ending), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        logical :: broke_its_promise

        verdict = has_ended
        if (self%is_kinked .or. is_within_tolerance(self, here)) return
        broke_its_promise = has_promise(self, here) .and. self%f/2 - here%best_f/2 < self%found%promise/8 &
            .and. .not. (self%aims%noise > 0 .or. is_rhoend_coarse(here, sizes)) &
            .and. (self%found%is_parabola .or. self%shape /= is_flat_bottom) &
            .and. self%found%promise > negligible_share*stake(self, here, sizes)
        if (broke_its_promise .and. self%has_doubt) then
            self%is_kinked = was_followed(self, here)
            if (.not. self%is_kinked) verdict = follow(self, here, merit, sizes, luck)
        else if (broke_its_promise) then
            self%has_doubt = .true.
            verdict = audits_again
        else if (roughness(self, here, sizes) > 0 .and. is_rough(self, here, sizes) &
            .and. self%boldness == 0) then
            self%boldness = 1
            verdict = audits_again
        else if (roughness(self, here, sizes) > 0 .and. N(here%set) <= most_variables_for_kinks &
            .and. .not. (self%is_inspected .or. was_followed(self, here))) then
            self%is_inspected = .true.
            call merit%model_curvature(here)
            verdict = begin_crease_test(self, here, sizes, luck, inspection_stage, crease_reach)
        else if (roughness(self, here, sizes) > 0 .or. (self%aims%noise > 0 .and. allocated(self%kink))) then
            ! Noise can pass for a kink by chance. Then the descent above the noise finds a lower point.
            self%is_kinked = was_followed(self, here)
            if (self%is_kinked .and. self%aims%noise > 0 .and. allocated(self%kink)) then
                self%is_kinked = self%kink%path%f - here%best_f <= self%aims%noise
            end if
        end if
    end function settle

    !> One move, after the last audit.
    integer function propose_try(self, here, merit, sizes, values, out, trial, x, why) result(verdict)
        type(ending), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(gate), intent(in) :: values
        type(pending), intent(in) :: out
        type(step), intent(inout) :: trial  !! room to work in
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why

        verdict = waits
        if (out%count > 0) return
        why%kind = for_last_try
        if (next_try(self%tries, here, merit, sizes, trial, x)) then
            verdict = proposes
        else if (out%explorers == 0) then
            verdict = agree_with_gate(self, here, merit, values, x, why)
        end if
    end function propose_try

    !> The gate may have a better point from an explorer. Under constraints the weights and the tolerances have changed
    !> on the way, so either may have passed over the other's best point.
    integer function agree_with_gate(self, here, merit, values, x, why) result(verdict)
        type(ending), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(gate), intent(in) :: values
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        real(wp) :: margin
        integer :: stat

        verdict = has_ended
        if (merit%violation(here) > 0) return
        margin = rough_gain*max(blur(self%aims, here), self%roughness) + self%found%rounding
        margin = max(margin, trifle(self%aims, here))
        if (.not. self%aims%noise > 0) margin = margin + self%found%steepness/audit_reach
        stat = 0
        if (values%is_feasible .and. values%best_f < here%best_f - margin) then
            if (allocated(values%best_outputs)) call note_outputs(here, values%best_f, values%best_outputs, stat)
            if (merit%value(here, values%best_f) >= here%best_f - margin .and. stat == 0) return
            if (stat == 0) call adopt_best(here, merit, values, stat)
            verdict = merge(starts_again, has_stalled, may_restart(self, here))
            if (stat /= 0) verdict = lacks_memory
        else if (.not. (self%has_repeated .or. values%is_feasible .and. values%best_f <= here%best_f + margin)) then
            self%has_repeated = .true.
            x = here%best_x
            why%kind = for_gate
            verdict = proposes
        end if
    end function agree_with_gate

end module bobyqa_core_ending
