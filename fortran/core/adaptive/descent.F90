#include "sizes.h"
!> The descent of `minimize`: Powell's steps, on a set that grows and shrinks, in a metric that follows the
!> valley. It goes on until ρ is as low as the goal asks. docs/method.md gives the reason for each rule.
module bobyqa_core_descent
    use bobyqa_kinds, only: wp, long, is_finite
    use bobyqa_alarm, only: has_rung
    use bobyqa_problem, only: full_quadratic
    use bobyqa_pending, only: purpose, pending
    use bobyqa_method, only: moves_on, proposes, waits
    use bobyqa_signals
    use bobyqa_tuning
    use bobyqa_core_inverse, only: denominator
    use bobyqa_core_frame, only: to_x, leaves_box
    use bobyqa_core_point_set, only: step, allocate_step, aim, project, assess
    use bobyqa_core_trust_region, only: trust_region, poor_ratio, good_ratio
    use bobyqa_core_geometry_step, only: geometry_step, keeps_poise
    use bobyqa_core_surrogate, only: surrogate, centre_value, rise_of, shift_if_due, unload, reload, rescale_values, &
        recall_outputs, confine, follow_step, has_kept_rows
    use bobyqa_core_intake, only: is_wild, take_in, replace, shed_far_points, review_model
    use bobyqa_core_merit, only: merit_function, aim_at
    use bobyqa_core_metric, only: is_round, follow_valley, align_near_bounds
    use bobyqa_core_barrier, only: barrier, guarded_trust_step, record_failure, forget_failures
    use bobyqa_dice, only: dice
    use bobyqa_core_scales, only: scales
    use bobyqa_core_goal, only: goal, heeds_blur, least_resolution, is_rhoend_coarser, unit_rise, trifle, &
        accuracy_in_x, shortfall
    use bobyqa_core_spare_points, only: is_out, other_radius, scatter
    use bobyqa_core_lull, only: lull, note_progress, is_content
    use bobyqa_core_renewal, only: renewal, note_new_set, note_move, is_behind, plan_renewal
    implicit none
    private
    public :: descent, allocate_descent, begin_descent, descend, absorb_step, is_blocked, forgive_failures, is_ragged

    integer, parameter :: trust_phase = 1, geometry_phase = 2, reduction_phase = 3, floor_phase = 4, lost_phase = 5
    !> The gain that is slight beside the shortfall, as a share of it; and the least ρ at which the run gives up.
    real(wp), parameter :: shortfall_share = 0.3_wp, least_telling_rho = 3.0e-3_wp
    integer, parameter :: barred_values = 20  !! for each variable, in a lull beside failures

    type :: descent
        integer, private :: phase = trust_phase
        type(trust_region) :: region
        type(barrier) :: wall
        type(step) :: trial
        type(lull) :: calm, halt, lag  !! by the tolerance on f, by the standard errors, and by the shortfall
        type(lull) :: barred             !! by the shortfall, beside failures
        real(wp) :: hopeless_rho = 0     !! at which the present lull by the shortfall first looked final
        integer :: hopeless_values = 0   !! in that lull, by then
        type(renewal) :: laps
        real(wp) :: floor = 0       !! of ρ, when that last fell
        logical :: floor_is_fine = .true.
        real(wp) :: length = 0      !! of the last trust-region step
        integer :: leaving = 0      !! the point that a geometry step is to replace
        integer(long) :: moves = 0  !! a point proposed at the present count still has its step in `trial`
        integer(long) :: step_holds_at = 0  !! the move at which a short step need not be found again
        logical :: step_was_short = .false., step_was_barred = .false., evaluated_since_repair = .false.
        integer :: since_metric = 0, failures_in_a_row = 0, geometry_attempts = 0, unchecked_reductions = 0
        logical :: metric_was_idle = .false.  !! whether the last step was good, and owed nothing to it
        integer :: spares_in_a_row = 0
        !> Values since it last suspected a kink, how many suspicions were idle, and the share of poor steps of late.
        integer :: since_suspicion = 0, suspicions = 0
        real(wp) :: poor_share = 0
        integer :: restorations = 0, since_reduction = 0  !! such steps at this ρ, and values of any kind
    end type descent

contains

    subroutine allocate_descent(self, here, stat)
        type(descent), intent(inout) :: self
        type(surrogate), intent(in) :: here
        integer, intent(inout) :: stat

        call allocate_step(self%trial, here%set, stat)
    end subroutine allocate_descent

    !> On a new model.
    pure subroutine begin_descent(self, here, rho, radius, floor)
        type(descent), intent(inout) :: self
        type(surrogate), intent(in) :: here
        real(wp), intent(in) :: rho, radius, floor

        call self%region%begin(rho, max(radius, self%laps%radius))
        call note_new_set(self%laps)
        self%floor = floor
        self%calm%on_this_model = 0
        self%halt%values = 0
        self%lag%on_this_model = 0
        self%since_metric = 0
        self%restorations = 0
        self%failures_in_a_row = 0
        self%evaluated_since_repair = .false.
        self%phase = trust_phase
    end subroutine begin_descent

    !> One move.
    integer function descend(self, here, merit, aims, sizes, out, luck, x, why) result(verdict)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(goal), intent(in) :: aims
        type(scales), intent(in) :: sizes
        type(pending), intent(in) :: out
        type(dice), intent(inout) :: luck
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why

        if (is_crawling(self, N(here%set)) .and. .not. aims%noise > 0) then
            self%since_suspicion = 0
            self%suspicions = min(self%suspicions + 1, most_doublings)
            verdict = suspects_kink
            return
        end if
        self%moves = self%moves + 1
        why%kind = merge(for_geometry, for_trust, self%phase == geometry_phase)
        why%radius = self%region%radius()
        select case (self%phase)
        case (trust_phase)
            verdict = propose_trust(self, here, merit, aims, sizes, out%count > 0)
            if (verdict == proposes .and. self%step_was_short) why%kind = for_restoring
        case (geometry_phase)
            verdict = moves_on
            if (merit%renews_set) call consider_renewal(self, here, aims, sizes)
            if (self%phase == geometry_phase) verdict = propose_geometry(self, here, merit)
        case (reduction_phase)
            verdict = reduce_resolution(self, here, merit, aims, sizes)
            why%kind = for_last_step
        case (floor_phase)
            verdict = at_floor
        case default
            verdict = needs_new_points
        end select
        if (out%count > 0 .and. why%kind /= for_last_step) then
            if (verdict == proposes) verdict = merge(waits, proposes, is_out(here, out, self%trial))
            ! More spare points than the set can hold would be wasted.
            if (verdict == waits .and. max(out%count, self%spares_in_a_row/2) < max(here%most, 8)) then
                verdict = propose_spare(self, here, merit, out, luck, why)
            end if
        end if
        if (verdict == waits_for_all) verdict = waits
        if (verdict /= proposes) return
        self%spares_in_a_row = merge(self%spares_in_a_row + 1, 0, why%kind == for_spare)
        call to_x(here%space, self%trial%point, x)
        why%length = min(why%radius, sqrt(self%trial%length2))
        why%change = self%trial%change/here%model%unit
        why%from = centre_value(here)
        why%stamp = self%moves
    end function descend

    !> Whether steps have been failing for so long that a test for a kink costs little beside them.
    pure logical function is_crawling(self, n)
        type(descent), intent(in) :: self
        integer, intent(in) :: n

        is_crawling = self%since_suspicion/2**self%suspicions > crawl_values*(n + 1) + crawl_allowance &
            .and. self%poor_share > crawl_share .and. self%phase == trust_phase .and. n <= most_variables_for_kinks
    end function is_crawling

    integer function propose_trust(self, here, merit, aims, sizes, others_are_out) result(verdict)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(goal), intent(in) :: aims
        type(scales), intent(in) :: sizes
        logical, intent(in) :: others_are_out
        logical :: poised

        verdict = moves_on
        poised = .true.
        associate (trial => self%trial, radius => self%region%radius(), n => N(here%set))
            if (radius > longest_radius .or. sizes%has_run_away) then
                verdict = runs_away
            else if (merit%rebalance(here, self%region, sizes%first_step, self%since_metric, poised)) then
                if (.not. poised) self%phase = lost_phase
            else if (here%best_f < centre_value(here)) then
                call take_in_best(self, here, merit)
            else if (merit%follows_valleys .and. self%since_metric >= metric_period*n) then
                self%since_metric = 0
                call merit%model_curvature(here)
                if (self%metric_was_idle .or. is_round(here, radius)) return
                call unload(here)
                call follow_valley(here, radius, self%region%rho(), sizes%first_step, merit%valley_roots)
                call resume_in_new_frame(self, here, merit)
            else
                if (self%moves /= self%step_holds_at) then
                    call guarded_trust_step(self%wall, here, merit, radius, trial, self%step_was_barred)
                    if (has_rung(here%bell)) return
                end if
                self%length = min(radius, sqrt(trial%length2))
                self%step_was_short = self%length < self%region%rho()/2 .or. .not. trial%change < 0
                if (.not. (trial%length2 <= 4*radius**2 .and. is_finite(trial%change))) then
                    self%phase = lost_phase
                else if (leaves_box(here%space, trial%point)) then
                    call make_room(self, here, merit, max(radius, sqrt(trial%length2)))
                else if (is_hopeless(self, here, aims)) then
                    verdict = gives_up
                else if (has_enough(self, here, merit, aims) .or. is_ripe(self, here, merit, aims, sizes)) then
                    self%phase = floor_phase
                else if (.not. self%step_was_short) then
                    verdict = proposes
                else if (is_restoration_due(self, here, merit, others_are_out)) then
                    verdict = merge(waits_for_all, proposes, others_are_out)
                else if (others_are_out .and. self%unchecked_reductions >= most_unchecked_falls &
                    .and. 2*self%since_reduction < n) then
                    verdict = waits
                else
                    call after_short_step(self, here, merit, aims)
                end if
            end if
        end associate
    end function propose_trust

    !> For the user's tolerance on f. An audit may begin at a point that is not feasible, but the run cannot end there.
    logical function has_enough(self, here, merit, aims)
        type(descent), intent(in) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(goal), intent(in) :: aims

        has_enough = is_content(self%calm, trifle(aims, here), here, self%trial, self%region%radius())
        has_enough = has_enough .and. .not. self%step_was_barred
        if (has_enough .and. aims%is_audited) has_enough = .not. merit%violation(here) > 0
    end function has_enough

    !> Whether many times the gain that is left could not make up the shortfall. A model may take a flat valley for
    !> curved, so it must say so again after ρ has fallen and it has had a new value. At a kink the promise of a step
    !> vanishes with ρ, so it is not believed once ρ is small.
    !> Along the edge of a region that fails, only a very long lull is evidence.
    logical function is_hopeless(self, here, aims)
        type(descent), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(goal), intent(in) :: aims

        is_hopeless = .false.
        if (.not. aims%may_give_up) return
        associate (rho => self%region%rho(), slight => shortfall_share*shortfall(aims, here))
            is_hopeless = self%wall%count > 0 .and. slight > 0 &
                .and. self%barred%values > barred_values*(N(here%set) + 1)
            if (is_hopeless .or. self%step_was_barred .or. rho < least_telling_rho .or. self%lag%values < 2) return
            if (.not. is_content(self%lag, slight, here, self%trial, self%region%radius())) return
            is_hopeless = rho < self%hopeless_rho .and. self%lag%values > self%hopeless_values
            if (self%hopeless_rho > 0) return
            self%hopeless_rho = rho
            self%hopeless_values = self%lag%values
        end associate
    end function is_hopeless

    !> Whether it is time to measure the standard errors: the step stops short of the radius, and what it promises is
    !> slight beside them; or for exact data, it is shorter than x needs.
    logical function is_ripe(self, here, merit, aims, sizes)
        type(descent), intent(in) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(goal), intent(in) :: aims
        type(scales), intent(in) :: sizes
        real(wp) :: share

        is_ripe = aims%ripe_share > 0 .and. self%wall%count == 0 .and. self%calm%on_this_model > 0
        if (is_ripe) is_ripe = merit%is_unbound() .and. .not. merit%violation(here) > 0
        if (.not. is_ripe .or. is_ragged(self, here)) return
        share = merge(aims%ripe_share, aims%ripe_share*rough_ripeness, sizes%were_slopes_believed)
        if (here%fit%count == 0) share = share/10  ! a Hessian is dear to measure twice
        is_ripe = -self%trial%change/here%model%unit < max(share*unit_rise(aims, here), trifle(aims, here)/10) &
            .and. .not. any(sizes%accuracy > 0)
        ! The errors are measured before the last step, which must be too short to change them.
        if (sizes%were_slopes_believed .and. .not. trifle(aims, here) > 0) then
            is_ripe = is_ripe .and. self%length < accuracy_in_x(here, sizes, longest_last_step)
        end if
        if (here%fit%count > 0) is_ripe = is_ripe .or. self%length < ripe_length*accuracy_in_x(here, sizes, 1.0_wp)
        is_ripe = is_ripe .and. self%length < inner_step*self%region%radius()
    end function is_ripe

    !> Whether a fit's steps keep failing within a standard error, as they do among the jumps of an adaptive solver.
    pure logical function is_ragged(self, here)
        type(descent), intent(in) :: self
        type(surrogate), intent(in) :: here

        is_ragged = here%fit%count > 0 .and. self%halt%values > ragged_values*(N(here%set) + 1) &
            .and. self%poor_share > crawl_share
    end function is_ragged

    !> Early on, the next longer step would restore feasibility too.
    logical function is_restoration_due(self, here, merit, others_are_out) result(is_due)
        type(descent), intent(in) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        logical, intent(in) :: others_are_out

        is_due = self%restorations < merge(most_restorations, merge(0, 1, others_are_out), is_at_floor(self))
        if (is_due) is_due = merit%restores(here, self%trial)
    end function is_restoration_due

    pure logical function is_at_floor(self)
        type(descent), intent(in) :: self

        is_at_floor = self%region%rho() <= near_floor*self%floor
    end function is_at_floor

    !> One that was found by an audit, or came back while there was no model.
    subroutine take_in_best(self, here, merit)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit

        call aim_at(self%trial, here, merit, here%best_x)
        if (self%trial%length2 > 0 .and. self%trial%length2 < (reach_of_best*self%region%radius())**2) then
            call self%region%contract(max(self%region%radius(), sqrt(self%trial%length2)))
            call recall_outputs(here)
            call take_in_trial(self, here, merit, here%best_f)
        end if
        if (here%best_f < centre_value(here)) self%phase = lost_phase
    end subroutine take_in_best

    !> ρ may fall a few times on the model's word alone: a wrong fall costs less than the geometry steps
    !> that would have checked it, and the audit checks the last.
    subroutine after_short_step(self, here, merit, aims)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(goal), intent(in) :: aims
        logical :: had_far_points

        self%phase = reduction_phase
        if (self%wall%count == 0 .and. merit%is_steady) self%step_holds_at = self%moves + 1
        self%unchecked_reductions = self%unchecked_reductions + 1
        if (self%unchecked_reductions <= merit%unchecked_falls .or. audit_is_near(self)) return
        if (self%region%trusts(self%trial, here%set, here%model, here%space%lo, here%space%hi)) return
        call shed(self, here, aims, self%region%rho(), had_far_points)
        if (had_far_points) self%step_holds_at = 0
        if (self%leaving == 0) return
        call self%region%contract(min(self%region%radius()/10, sqrt(here%set%distance2(self%leaving))/2))
        self%phase = geometry_phase
    end subroutine after_short_step

    !> Whether ρ is so low that geometry steps would only do what the audit is about to do better.
    pure logical function audit_is_near(self)
        type(descent), intent(in) :: self

        audit_is_near = self%floor_is_fine .and. self%region%rho() <= 10*self%floor
    end function audit_is_near

    !> Drops the points that are far for this radius. One that cannot be spared becomes `leaving`.
    subroutine shed(self, here, aims, radius, found)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        type(goal), intent(in) :: aims
        real(wp), value :: radius
        logical, intent(out) :: found

        call shed_far_points(here, max(2*radius, 10*self%region%rho(), merge(audit_span, 0.0_wp, aims%is_audited)), &
            found, self%leaving)
    end subroutine shed

    subroutine consider_renewal(self, here, aims, sizes)
        type(descent), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(goal), intent(in) :: aims
        type(scales), intent(in) :: sizes

        if (audit_is_near(self) .or. self%wall%count > 0) return
        if (.not. is_behind(self%laps, here, self%region)) return
        if (aims%noise > 0 .or. (aims%ripe_share > 0 .and. sizes%were_slopes_believed)) then
            self%phase = floor_phase
        else
            call plan_renewal(self%laps, here, aims, sizes, self%region)
            self%phase = lost_phase
        end if
    end subroutine consider_renewal

    integer function propose_geometry(self, here, merit) result(verdict)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        real(wp) :: length

        verdict = moves_on
        if (audit_is_near(self)) then
            self%phase = merge(reduction_phase, trust_phase, self%region%is_at_resolution(0.0_wp))
            call self%region%contract(0.0_wp)
            return
        end if
        length = self%region%geometry_radius(here%set%distance2(self%leaving))
        call shift_if_due(here, length**2)
        call geometry_step(here%set, here%space%lo, here%space%hi, self%leaving, length, self%trial)
        if (has_kept_rows(here)) call confine_geometry(self, here)
        if (.not. keeps_poise(here%set, self%leaving)) then
            self%phase = lost_phase
            if (self%evaluated_since_repair) call repair(self, here, merit)
        else if (.not. turned_from_failure(self, here, length)) then
            call geometry_failed(self)
        else if (leaves_box(here%space, self%trial%point)) then
            call make_room(self, here, merit, max(length, sqrt(self%trial%length2)))
        else
            call merit%predict(here, self%trial)
            self%phase = trust_phase
            verdict = proposes
        end if
    end function propose_geometry

    !> Within the constraints that are kept, the reverse of the step may serve better.
    subroutine confine_geometry(self, here)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp) :: forth(NP(here%set)), back(NP(here%set)), worth

        forth = self%trial%point
        back = min(max(here%set%s - self%trial%d, here%space%lo), here%space%hi)
        call try(back)
        worth = denominator(here%set%inverse, self%leaving)
        call try(forth)
        if (denominator(here%set%inverse, self%leaving) < worth) call try(back)
    contains
        subroutine try(point)
            real(wp), intent(in) :: point(:)

            self%trial%point = point
            call confine(here, self%trial%point)
            call aim(self%trial, here%set)
            call project(self%trial, here%set)
            call assess(here%set, self%trial)
        end subroutine try
    end subroutine confine_geometry

    !> A geometry step that failed is tried reversed, and then shortened. False if that would spoil the set.
    logical function turned_from_failure(self, here, length) result(usable)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: length

        usable = .true.
        if (self%geometry_attempts == 0) return
        associate (set => here%set, trial => self%trial)
            trial%point = set%s + merge(-1.0_wp, shortened_geometry, self%geometry_attempts == 1)*trial%d
            trial%point = min(max(trial%point, here%space%lo), here%space%hi)
            call confine(here, trial%point)
            call aim(trial, set)
            call project(trial, set)
            call assess(set, trial)
            usable = keeps_poise(set, self%leaving) .and. trial%length2 > (length/100)**2
        end associate
    end function turned_from_failure

    !> When the step that the model asks for is out already: a step for another radius, or else a point that
    !> will improve the model where it is going.
    integer function propose_spare(self, here, merit, out, luck, why) result(verdict)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(pending), intent(in) :: out
        type(dice), intent(inout) :: luck
        type(purpose), intent(inout) :: why
        real(wp) :: centre(NP(here%set)), distance
        logical :: barred

        verdict = proposes
        centre = merge(self%trial%point, here%set%s, why%kind == for_trust)
        distance = max(scatter_share*sqrt(self%trial%length2), self%region%rho())
        if (why%kind == for_trust .and. .not. self%step_was_short) then
            why%radius = other_radius(out, for_trust, self%length)
            if (why%radius > self%region%rho()/2) then
                call guarded_trust_step(self%wall, here, merit, why%radius, self%trial, barred)
                if (self%trial%change < 0 .and. self%trial%length2 <= 4*why%radius**2) then
                    if (.not. leaves_box(here%space, self%trial%point)) then
                        if (.not. is_out(here, out, self%trial)) return
                    end if
                end if
            end if
        end if
        why%kind = for_spare
        if (.not. scatter(here, merit, out, centre, distance, luck, self%trial)) verdict = waits
    end function propose_spare

    !> Takes the value of any point that the descent proposed, however long ago.
    subroutine absorb_step(self, here, merit, aims, x, why, f)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(goal), intent(in) :: aims
        real(wp), contiguous, intent(in) :: x(:)
        real(wp), intent(in) :: f
        type(purpose), intent(in) :: why
        logical :: is_fresh, was_at_floor

        is_fresh = why%stamp == self%moves
        self%moves = self%moves + 1
        self%since_reduction = self%since_reduction + 1
        self%since_suspicion = self%since_suspicion + 1
        call note_progress(self%calm, here%best_f, trifle(aims, here))
        if (aims%may_give_up) then
            associate (slight => shortfall_share*shortfall(aims, here))
                call note_progress(self%lag, here%best_f, slight)
                ! A model that misses a value by more than that is no witness to what is left.
                if (.not. abs(f - why%from - why%change) < slight/2) self%lag = lull(here%best_f)
                if (self%lag%values <= 1) self%hopeless_rho = 0
                call note_progress(self%barred, here%best_f, slight/3)
            end associate
        end if
        call note_progress(self%halt, here%best_f, plain_rise*unit_rise(aims, here))
        if (self%phase == lost_phase) return
        if (why%kind == for_restoring) then
            self%restorations = self%restorations + 1
            if (is_fresh) call absorb_restoration(self, here, f)
            return
        else if (why%kind == for_last_step) then
            ! The gate keeps this point if it is better, so the gradient moves there too.
            if (is_fresh .and. here%best_f < centre_value(here) .and. merit%is_steady) then
                call follow_step(here, self%trial)
            end if
            return
        end if
        ! Points may be renumbered, and what they show may change what is needed.
        was_at_floor = self%phase == floor_phase
        if (self%phase /= reduction_phase) self%phase = trust_phase
        call learn_from(self, here, merit, aims, x, why, f, is_fresh)
        ! Or the points that are out would be replaced as fast as they came back, and the audit would never begin.
        if (was_at_floor .and. self%phase /= lost_phase) self%phase = floor_phase
    end subroutine absorb_step

    subroutine learn_from(self, here, merit, aims, x, why, f, is_fresh)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(goal), intent(in) :: aims
        real(wp), contiguous, intent(in) :: x(:)
        type(purpose), intent(in) :: why
        real(wp), intent(in) :: f
        logical, intent(in) :: is_fresh

        if (.not. is_fresh) call aim_at(self%trial, here, merit, x)
        if (is_wild(here, self%trial, f)) then
            call record_failure(self%wall, x)
            if (why%kind == for_trust) call step_failed(self, here, why)
            if (why%kind == for_geometry) call geometry_failed(self, retry=is_fresh)
            return
        end if
        if (.not. (is_fresh .or. is_of_use(self, here, f))) return
        self%since_metric = self%since_metric + 1
        self%evaluated_since_repair = .true.
        call self%region%note_error(rise_of(here, f) - self%trial%change, self%length)
        if (why%kind == for_geometry) self%geometry_attempts = 0
        if (why%kind == for_trust) then
            call absorb_trust(self, here, merit, aims, why, f)
        else if (why%kind == for_geometry .and. is_fresh) then
            call replace(here, self%leaving, self%trial, f)
        else
            call take_in_trial(self, here, merit, f)
        end if
    end subroutine learn_from

    !> It takes the place of s, since beside s it would tell only of rounding.
    subroutine absorb_restoration(self, here, f)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: f

        if (is_finite(f)) then
            if (f < centre_value(here)) then
                call project(self%trial, here%set)
                call assess(here%set, self%trial)
                if (keeps_poise(here%set, here%set%opt)) call replace(here, here%set%opt, self%trial, f)
                return
            end if
        end if
        self%restorations = most_restorations
    end subroutine absorb_restoration

    !> Whether a point that the search has left behind still belongs in the set.
    pure logical function is_of_use(self, here, f)
        type(descent), intent(in) :: self
        type(surrogate), intent(in) :: here
        real(wp), intent(in) :: f

        is_of_use = self%trial%length2 > (self%region%rho()/1000)**2 &
            .and. self%trial%length2 < (merge(reach_of_best, reach_of_others, f &
            < centre_value(here))*self%region%radius())**2
    end function is_of_use

    subroutine absorb_trust(self, here, merit, aims, why, f)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(goal), intent(in) :: aims
        type(purpose), intent(in) :: why
        real(wp), intent(in) :: f
        real(wp) :: ratio
        logical :: is_judged, had_far_points

        ratio = (f/2 - why%from/2)/min(why%change/2, -tiny(f) - minute*abs(f/2 - why%from/2))
        ! A step from a centre that has since been bettered says little of the radius, unless it is better still.
        is_judged = min(f, why%from) <= centre_value(here)
        if (f >= centre_value(here)) is_judged = is_judged .and. why%length <= with_rounding*self%region%radius()
        ! A full quadratic is the same in any metric, and so is a step that stops short of the radius.
        self%metric_was_idle = ratio > good_ratio .and. why%length < inner_step*why%radius &
            .and. here%set%m == full_quadratic(N(here%set))
        self%failures_in_a_row = 0
        if (f < centre_value(here)) call note_move(self%laps, why%length)
        self%poor_share = memory*self%poor_share + merge(1 - memory, 0.0_wp, ratio < poor_ratio)
        if (is_judged) call self%region%judge(ratio, why%length, why%radius)
        call take_in_trial(self, here, merit, f)
        if (self%phase == lost_phase .or. .not. is_judged) return
        self%phase = trust_phase
        call review_model(here)
        call self%region%keep_pace(widest_lead)  ! a search that has picked up speed is no longer at fine detail
        if (ratio >= poor_ratio) then
            self%unchecked_reductions = 0
            call shed(self, here, aims, 10*self%region%radius(), had_far_points)
            return
        end if
        call shed(self, here, aims, self%region%radius(), had_far_points)
        if (self%leaving > 0) then
            self%phase = geometry_phase
        else if (.not. (had_far_points .or. ratio > 0) .and. self%region%is_at_resolution(why%length)) then
            self%phase = reduction_phase
        end if
    end subroutine absorb_trust

    subroutine take_in_trial(self, here, merit, f)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        real(wp), value :: f
        logical :: sound

        call take_in(here, self%trial, f, self%region%radius(), sound)
        if (.not. sound) call repair(self, here, merit)
    end subroutine take_in_trial

    !> After a wild value. At the least radius the barrier gets a few steps in which to find the edge.
    pure subroutine step_failed(self, here, why)
        type(descent), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(purpose), intent(in) :: why

        self%failures_in_a_row = self%failures_in_a_row + 1
        if (self%region%is_at_resolution(0.0_wp) .and. self%failures_in_a_row > N(here%set) + 2) then
            self%phase = reduction_phase
        end if
        call self%region%contract(min(self%region%radius(), why%length/2))
    end subroutine step_failed

    pure subroutine geometry_failed(self, retry)
        type(descent), intent(inout) :: self
        logical, intent(in), optional :: retry  !! whether `leaving` still names its point

        self%geometry_attempts = self%geometry_attempts + 1
        if (present(retry)) self%phase = merge(geometry_phase, self%phase, retry)
        if (self%geometry_attempts < 3) return
        self%geometry_attempts = 0
        self%phase = merge(reduction_phase, trust_phase, self%region%is_at_resolution(0.0_wp))
        call self%region%contract(self%region%radius()/2)
    end subroutine geometry_failed

    integer function reduce_resolution(self, here, merit, aims, sizes) result(verdict)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(goal), intent(in) :: aims
        type(scales), intent(in) :: sizes
        real(wp) :: rho, old_rho, unit

        verdict = moves_on
        old_rho = self%region%rho()
        if (heeds_blur(aims)) call merit%model_curvature(here)
        self%floor = least_resolution(aims, here, sizes, old_rho)
        self%floor_is_fine = .not. is_rhoend_coarser(here, sizes)
        if (.not. is_at_floor(self)) then
            rho = fall_of_rho*old_rho
            if (self%step_was_short) rho = max(min(rho, self%length), old_rho/50)
            rho = max(rho, self%floor)
            call self%region%begin(rho, min(old_rho/2, 5*rho))
            unit = here%model%unit
            call rescale_values(here)
            if (self%moves == self%step_holds_at .and. self%length < reusable_step*self%region%radius() &
                .and. abs(unit - here%model%unit) <= 0) self%step_holds_at = self%moves + 1
            call merit%reweigh(here, self%region%radius(), sizes%first_step)
            self%restorations = 0
            self%since_reduction = 0
            self%failures_in_a_row = 0
            self%phase = trust_phase
        else
            self%phase = floor_phase
            if (.not. (aims%is_audited .and. self%step_was_short)) return
            call guarded_trust_step(self%wall, here, merit, old_rho, self%trial, self%step_was_barred)
            if (has_rung(here%bell)) then
                self%phase = reduction_phase
            else if (self%trial%change < 0 .and. self%trial%length2 <= 4*old_rho**2) then
                verdict = proposes
            end if
        end if
    end function reduce_resolution

    !> Whether failures ended the descent while the model has a way down of this length. Scattered failures can
    !> also come at the very minimum.
    logical function is_blocked(self, here, merit, length)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        real(wp), intent(in) :: length

        is_blocked = self%step_was_barred .or. self%failures_in_a_row > 0
        if (.not. is_blocked) return
        call merit%find_step(here, 2*length, self%trial)
        is_blocked = .not. self%trial%length2 < length**2
    end function is_blocked

    !> They may have been chance.
    pure subroutine forgive_failures(self)
        type(descent), intent(inout) :: self

        call forget_failures(self%wall)
        self%failures_in_a_row = 0
        self%phase = trust_phase
    end subroutine forgive_failures

    !> Makes the bounds within this length of s a box again, so that steps can respect them.
    subroutine make_room(self, here, merit, length)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        real(wp), intent(in) :: length

        call unload(here)
        call align_near_bounds(here, with_rounding*length)
        call resume_in_new_frame(self, here, merit)
    end subroutine make_room

    subroutine repair(self, here, merit)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit

        call unload(here)
        call resume_in_new_frame(self, here, merit)
        self%evaluated_since_repair = .false.
    end subroutine repair

    subroutine resume_in_new_frame(self, here, merit)
        type(descent), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        logical :: poised

        call reload(here, self%region%rho(), poised)
        if (poised) call merit%rank(here)
        self%phase = merge(trust_phase, lost_phase, poised)
    end subroutine resume_in_new_frame

end module bobyqa_core_descent
