!> How `minimize` lowers ρ, and decides that it has finished.
!>
!> A short or failed step proves little in a narrow valley, where a small error in the Hessian spoils an
!> interpolated gradient. So before it claims success the run is *audited*: central differences round the
!> best point give a gradient that is free of that error, and the search goes on if they show a way down.
module bobyqa_core_ending
    use bobyqa_kinds, only: wp
    use bobyqa_problem, only: default_accuracy
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_model, only: largest_curvature, fit_unit, clear_model
    use bobyqa_core_trust_step, only: trust_step
    use bobyqa_core_frame, only: to_u
    use bobyqa_core_metric, only: follow_valley, align_near_bounds
    use bobyqa_core_state, only: run_state, audit_record, request_value, announce_resolution, trust_phase, &
        last_step, recall_phase, leap_phase
    use bobyqa_core_opening, only: lay_points_round_best, audit_reach
    use bobyqa_core_upkeep, only: unload
    implicit none
    private
    public :: reduce_resolution, audit_is_near, final_resolution, forget_audit, longest_radius

    !> Beyond this the fourth powers in H would leave the range of a double.
    real(wp), parameter :: longest_radius = 1.0e30_wp

    !> An audit that sees this many times the model's curvature has seen noise.
    real(wp), parameter :: rough_ratio = 300

contains

    subroutine reduce_resolution(self)
        class(run_state), intent(inout) :: self
        real(wp) :: old_rho, curvature

        curvature = largest_curvature(self%model, self%set)
        self%audit%smooth_curvature = min(self%audit%smooth_curvature, curvature)
        self%rhoend = final_resolution(self, curvature)
        if (self%rho > 1.5_wp*self%rhoend) then
            old_rho = self%rho
            self%rho = 0.3_wp*old_rho
            if (self%step_was_short) self%rho = max(min(self%rho, self%length), old_rho/50)
            self%rho = max(self%rho, self%rhoend)
            self%radius = max(min(old_rho/2, 5*self%rho), self%rho)
            self%fresh_errors = 0
            self%failures_in_a_row = 0
            self%phase = trust_phase
            call fit_unit(self%model, maxval(abs(self%set%f(:self%set%m))))
            call announce_resolution(self, self%rho*maxval(self%space%reach))
        else if (.not. audit_stands(self)) then
            call begin_audit(self)
        else if (is_blocked(self)) then
            ! The failures may have been chance, so the barrier is forgotten a few times before it is believed.
            self%audit%second_chances = self%audit%second_chances + 1
            self%phase = merge(trust_phase, leap_phase, self%audit%second_chances <= 3)
            self%wall%count = 0
            self%failures_in_a_row = 0
            if (self%phase == trust_phase .and. self%audit%has_stand_ins) call audit_afresh(self)
        else if (has_left_noise(self)) then
            call forget_audit(self%audit)  ! so far from where f was rough, it may be smooth
            self%phase = trust_phase
        else if (.not. self%audit%noise > 0 .and. roughness(self) > 0) then
            call rise_above_noise(self)
        else if (self%step_was_short .and. self%trial%change < 0) then
            self%phase = last_step
            call request_value(self, self%trial%point)
        else
            self%phase = recall_phase
        end if
    end subroutine reduce_resolution

    !> Whether ρ is so low that geometry steps would only do what the audit is about to do better.
    pure logical function audit_is_near(self)
        class(run_state), intent(in) :: self

        audit_is_near = self%rho <= audit_reach*self%rhoend
    end function audit_is_near

    !> The ρ at which no variable can move by more than its accuracy, or at which a step is lost in the
    !> rounding of x or of f.
    pure real(wp) function final_resolution(self, curvature) result(rho)
        class(run_state), intent(in) :: self
        real(wp), intent(in) :: curvature  !! the model's largest
        real(wp) :: wanted, rounding, share
        integer :: i

        rho = 1.0e50_wp
        share = default_share(self, min(curvature, self%audit%smooth_curvature))
        do i = 1, self%n
            wanted = merge(self%accuracy(i), share*self%first_step(i), self%accuracy(i) > 0)
            wanted = max(wanted, 8*epsilon(rho)*abs(self%values%best_x(self%free(i))), tiny(rho))
            if (wanted/rho < self%space%reach(i)) rho = wanted/self%space%reach(i)
        end do
        rounding = 16*epsilon(rho)*abs(self%values%best_f)
        if (sqrt(curvature)*rho < sqrt(rounding)) then
            if (sqrt(curvature)*self%rho > sqrt(rounding)) then
                rho = sqrt(rounding)/sqrt(curvature)
            else
                rho = max(rho, min(self%rho, 1.0e4_wp*rho))
            end if
        end if
        rho = max(rho, self%audit%least_rho, 1/longest_radius)
    end function final_resolution

    !> The default accuracy, as a share of the first step. That step may have been far too long for the
    !> scale on which f varies, so the last steps must also change f by little beside what the run has gained.
    pure real(wp) function default_share(self, curvature) result(share)
        class(run_state), intent(in) :: self
        real(wp), intent(in) :: curvature
        real(wp) :: gain

        share = default_accuracy
        if (.not. (abs(self%first_f) > 0 .and. curvature > 0)) return
        gain = max(self%first_f/2 - self%values%best_f/2, abs(self%first_f)/1000)
        share = min(share, 1.0e-5_wp*(sqrt(gain)/sqrt(curvature))*maxval(self%space%reach/self%first_step))
        share = max(share, 1.0e-10_wp*default_accuracy)
    end function default_share

    !> Whether the search has stayed where it was audited, or gained only in the last digits of f.
    logical function audit_stands(self)
        class(run_state), intent(inout) :: self

        audit_stands = self%audit%spacing > 0
        if (.not. audit_stands) return
        if (self%audit%f/2 - self%values%best_f/2 <= 1.0e-13_wp*abs(self%audit%f) + self%audit%noise) return
        call to_u(self%space, self%audit%x, self%set%u)
        self%set%u = self%set%u - self%set%s
        audit_stands = dot(self%n, self%set%u, self%set%u) <= (2*self%audit%spacing)**2
    end function audit_stands

    !> Whether failures ended the search while the model still has a long way down. Scattered failures can
    !> also come at the very minimum.
    logical function is_blocked(self)
        class(run_state), intent(inout) :: self

        is_blocked = self%audit%has_stand_ins
        if (is_blocked .or. .not. (self%wall%binding .or. self%failures_in_a_row > 0)) return
        self%search%g = self%model%g
        call trust_step(self%search, self%set, self%model, self%space%lo, self%space%hi, &
            2*audit_reach*self%audit%spacing, self%trial)
        self%step_was_short = .false.
        is_blocked = .not. self%trial%length2 < (audit_reach*self%audit%spacing)**2
    end function is_blocked

    !> The size of the noise in f, or zero. An audit that is too fine for a rough function sees a
    !> curvature far above the true one, or, if f has few digits, none at all.
    pure real(wp) function roughness(self) result(noise)
        class(run_state), intent(in) :: self

        noise = 0
        associate (seen => self%audit%curvature, smooth => self%audit%smooth_curvature)
            if (.not. smooth > 0) return
            if (seen/rough_ratio > smooth) noise = seen*min(self%audit%spacing, 1.0_wp)**2/2
            if (seen < 1.0e-6_wp*smooth) noise = epsilon(1.0)*abs(self%values%best_f)
        end associate
    end function roughness

    pure logical function has_left_noise(self)
        class(run_state), intent(in) :: self

        has_left_noise = self%audit%noise > 0 .and. (self%audit%noisy_f/2 - self%values%best_f/2)/100 > self%audit%noise
    end function has_left_noise

    !> ρ may have fallen into the noise while there was still a way down, so the audit is made again
    !> with points far enough apart to see it.
    subroutine rise_above_noise(self)
        class(run_state), intent(inout) :: self

        self%audit%noise = roughness(self)
        self%audit%noisy_f = self%values%best_f
        self%audit%least_rho = min(2*sqrt(self%audit%noise)/sqrt(self%audit%smooth_curvature), widest_spacing(self))
        self%rho = max(self%rho, self%audit%least_rho)
        call audit_afresh(self)
    end subroutine rise_above_noise

    !> Without the model's Hessian, which false values have spoilt.
    subroutine audit_afresh(self)
        class(run_state), intent(inout) :: self

        call clear_model(self%model)
        call begin_audit(self)
    end subroutine audit_afresh

    !> At which no variable moves by more than a tenth of its first step.
    pure real(wp) function widest_spacing(self)
        class(run_state), intent(in) :: self

        widest_spacing = minval(self%first_step/self%space%reach)/10
    end function widest_spacing

    subroutine begin_audit(self)
        class(run_state), intent(inout) :: self

        call unload(self)
        if (allocated(self%space%axes) .and. self%n > 1) then
            call follow_valley(self%space, self%set, self%model, audit_reach*self%rho, self%rho, self%first_step)
        end if
        self%rhoend = final_resolution(self, largest_curvature(self%model, self%set))
        self%rho = max(self%rhoend, min(audit_reach*self%rhoend, widest_spacing(self)))
        call align_near_bounds(self%space, self%set, self%model, 3*self%rho)
        call lay_points_round_best(self)
        self%audit%x = self%space%base
        self%audit%f = self%values%best_f
        self%audit%spacing = self%rho
        self%audit%escapes = 0
        self%failures_in_a_row = 0
    end subroutine begin_audit

    pure subroutine forget_audit(audit)
        type(audit_record), intent(inout) :: audit

        audit%spacing = 0
        audit%noise = 0
        audit%least_rho = 0
        audit%second_chances = 0
        audit%smooth_curvature = huge(1.0_wp)
    end subroutine forget_audit

end module bobyqa_core_ending
