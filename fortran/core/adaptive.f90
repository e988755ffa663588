!> The iteration of `minimize`: Powell's steps, on a set that grows and shrinks, in a metric that follows
!> the valley. docs/method.md gives the reason for each rule.
module bobyqa_core_adaptive
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_core_policy, only: next_radius, snapped, geometry_radius, shift_is_due
    use bobyqa_core_inverse, only: denominator
    use bobyqa_core_interpolation, only: aim, assess
    use bobyqa_core_model, only: rise, predict
    use bobyqa_core_frame, only: leaves_box
    use bobyqa_core_update, only: replace_point
    use bobyqa_core_geometry_step, only: geometry_step
    use bobyqa_core_barrier, only: guarded_trust_step, record_failure
    use bobyqa_core_state, only: run_state, request_value, move_base_to_best, note_error, model_is_trusted, &
        follow_last_step, trust_phase, geometry_phase, reduction_phase, round_phase, recall_phase, leap_phase
    use bobyqa_core_upkeep, only: take_in, is_wild, judge_step, step_failed, shed_far_points, change_metric, &
        make_room, &
        repair, start_afresh
    use bobyqa_core_ending, only: reduce_resolution, audit_is_near, longest_radius
    use bobyqa_core_escape, only: propose_recall, propose_leap, absorb_escape, rescale_or_give_up
    use bobyqa_core_rounds, only: plan_round, request_round_point, absorb_round
    implicit none
    private
    public :: advance, absorb

contains

    subroutine advance(self)
        class(run_state), intent(inout) :: self

        select case (self%phase)
        case (trust_phase)
            call propose_trust(self)
        case (geometry_phase)
            call propose_geometry(self)
        case (round_phase)
            call request_round_point(self)
        case (recall_phase)
            call propose_recall(self)
        case (leap_phase)
            call propose_leap(self)
        case default
            call reduce_resolution(self)
        end select
    end subroutine advance

    subroutine absorb(self, f)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: f

        select case (self%phase)
        case (trust_phase)
            call absorb_trust(self, f)
        case (geometry_phase)
            call absorb_geometry(self, f)
        case (round_phase)
            call absorb_round(self, f)
        case (recall_phase, leap_phase)
            call absorb_escape(self, f)
        case default
            call follow_last_step(self, f)
            self%phase = recall_phase
        end select
    end subroutine absorb

    subroutine propose_trust(self)
        class(run_state), intent(inout) :: self

        if (self%radius > longest_radius) then
            call rescale_or_give_up(self)
            return
        end if
        if (allocated(self%space%axes) .and. self%n > 1 .and. 2*self%since_metric >= 3*self%n) then
            call change_metric(self)
            return
        end if
        call guarded_trust_step(self%wall, self%search, self%space, self%set, self%model, self%radius, self%trial)
        self%length = min(self%radius, sqrt(self%trial%length2))
        self%step_was_short = self%length < self%rho/2 .or. .not. self%trial%change < 0
        if (.not. (self%trial%length2 <= 4*self%radius**2 .and. is_finite(self%trial%change))) then
            call start_afresh(self)
        else if (leaves_box(self%space, self%trial%point)) then
            call make_room(self, self%radius)
        else if (self%step_was_short) then
            call after_short_step(self)
        else if (self%options%workers > 1) then
            call plan_round(self, with_step=.true.)
        else
            call request_value(self, self%trial%point)
        end if
    end subroutine propose_trust

    !> ρ may fall a few times on the model's word alone: a wrong fall costs less than the geometry steps
    !> that would have checked it, and the audit checks the last.
    subroutine after_short_step(self)
        class(run_state), intent(inout) :: self
        logical :: had_far_points

        self%phase = reduction_phase
        self%unchecked_reductions = self%unchecked_reductions + 1
        if (self%unchecked_reductions <= 3 .or. audit_is_near(self) .or. model_is_trusted(self)) return
        call shed_far_points(self, self%rho, had_far_points)
        if (self%leaving == 0) return
        self%radius = snapped(min(self%radius/10, sqrt(self%set%distance2(self%leaving))/2), self%rho)
        self%phase = geometry_phase
    end subroutine after_short_step

    subroutine absorb_trust(self, f)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: f
        real(wp) :: ratio

        if (is_wild(self, f)) then
            call record_failure(self%wall, self%x_free)
            call step_failed(self)
            return
        end if
        self%failures_in_a_row = 0
        self%since_metric = self%since_metric + 1
        call note_error(self, rise(self%model, self%set, f) - self%trial%change)
        ratio = rise(self%model, self%set, f)/self%trial%change
        self%radius = next_radius(self%radius, self%length, ratio, self%rho)
        call take_in(self, f)
        if (self%phase == trust_phase) call judge_step(self, ratio)
    end subroutine absorb_trust

    subroutine propose_geometry(self)
        class(run_state), intent(inout) :: self
        real(wp) :: length
        logical :: sound

        if (audit_is_near(self)) then
            self%phase = merge(trust_phase, reduction_phase, self%radius > self%rho)
            self%radius = self%rho
            return
        end if
        length = geometry_radius(self%set%distance2(self%leaving), self%radius, self%rho)
        if (shift_is_due(length**2, self%set%ys(self%set%opt))) call move_base_to_best(self, with_inverse=.true.)
        call geometry_step(self%geometry, self%set, self%model, self%space%lo, self%space%hi, self%leaving, length, &
            self%trial, sound)
        if (.not. sound) then
            if (self%evaluated_since_repair) then
                call repair(self)
            else
                call start_afresh(self)
            end if
        else if (.not. turned_from_failure(self, length)) then
            call geometry_failed(self)
        else if (leaves_box(self%space, self%trial%point)) then
            call make_room(self, length)
        else if (self%options%workers > 1 .and. self%geometry_attempts == 0) then
            call plan_round(self, with_step=.false.)
        else
            call request_value(self, self%trial%point)
        end if
    end subroutine propose_geometry

    !> A geometry step that failed is tried reversed, and then shortened. False if that would spoil the set.
    logical function turned_from_failure(self, length) result(usable)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: length

        usable = .true.
        if (self%geometry_attempts == 0) return
        self%trial%point = self%set%s + merge(-1.0_wp, 0.3_wp, self%geometry_attempts == 1)*self%trial%d
        self%trial%point = min(max(self%trial%point, self%space%lo), self%space%hi)
        call aim(self%trial, self%set)
        call predict(self%model, self%set, self%trial)
        call assess(self%set, self%trial)
        usable = denominator(self%set%inverse, self%leaving) > self%set%v(self%leaving)**2/2 &
            .and. self%trial%length2 > (length/100)**2
    end function turned_from_failure

    subroutine absorb_geometry(self, f)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: f

        if (is_wild(self, f)) then
            call record_failure(self%wall, self%x_free)
            call geometry_failed(self)
            return
        end if
        self%geometry_attempts = 0
        self%since_metric = self%since_metric + 1
        call note_error(self, rise(self%model, self%set, f) - self%trial%change)
        call replace_point(self%set, self%model, self%leaving, self%trial, f)
        self%phase = trust_phase
    end subroutine absorb_geometry

    pure subroutine geometry_failed(self)
        class(run_state), intent(inout) :: self

        self%geometry_attempts = self%geometry_attempts + 1
        if (self%geometry_attempts < 3) return
        self%geometry_attempts = 0
        self%phase = merge(trust_phase, reduction_phase, self%radius > self%rho)
        self%radius = snapped(self%radius/2, self%rho)
    end subroutine geometry_failed

end module bobyqa_core_adaptive
