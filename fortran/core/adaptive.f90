!> The iteration of `minimize`: Powell's steps, on a set that grows and shrinks, in a metric that follows
!> the valley. docs/method.md gives the reason for each rule.
module bobyqa_core_adaptive
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_status, only: bobyqa_converged, bobyqa_diverged, bobyqa_blocked
    use bobyqa_problem, only: default_accuracy
    use bobyqa_core_policy, only: poor_ratio, next_radius, snapped, next_resolution, geometry_radius, shift_is_due
    use bobyqa_core_interpolation, only: aim, assess
    use bobyqa_core_model, only: rise, predict, fit_unit
    use bobyqa_core_frame, only: leaves_box
    use bobyqa_core_update, only: replace_point
    use bobyqa_core_geometry_step, only: geometry_step
    use bobyqa_core_barrier, only: guarded_trust_step, record_failure
    use bobyqa_core_upkeep, only: take_in, shed_far_points, change_metric, make_room, fade_memory, judge_memory, repair, start_afresh
    use bobyqa_core_state, only: run_state, request_value, finish, move_base_to_best, note_error, model_is_trusted, &
        apply_reset_test, announce_resolution, trust_phase, geometry_phase, reduction_phase, last_step
    use bobyqa_tune
    implicit none
    private
    public :: propose_trust, absorb_trust, propose_geometry, absorb_geometry, reduce_resolution, absorb_last_step

contains

    subroutine propose_trust(self)
        class(run_state), intent(inout) :: self

        if (allocated(self%space%axes) .and. self%n > 1 .and. (self%since_metric >= max(tv(23, 1d0)*self%n, tv(24, 2d0)) .or. (self%nit == 0 .and. self%final_checks < tv(45, -1d0)))) then
            if (self%nit == 0) self%final_checks = self%final_checks + 1
            call change_metric(self)
            return
        end if
        self%search%tolerance = tv(25, 0.01d0)
        call guarded_trust_step(self%wall, self%search, self%space, self%set, self%model, self%radius, self%trial)
        if (.not. (self%trial%length2 <= 4*self%radius**2 .and. is_finite(self%trial%change))) then
            call start_afresh(self)
            return
        end if
        if (leaves_box(self%space, self%trial%point)) then
            call make_room(self, self%radius)
            return
        end if
        self%length = min(self%radius, sqrt(self%trial%length2))
        self%step_was_short = self%length < tv(26, 0.5d0)*self%rho .or. .not. self%trial%change < 0
        if (self%step_was_short) then
            self%phase = reduction_phase
            if (self%rho > 1.5*final_resolution(self)) then
                if (model_is_trusted(self) .or. self%short_skips < tv(39, -1d0)) then
                    self%short_skips = self%short_skips + 1
                    return
                end if
            end if
            call shed_far_points(self, self%rho, huge(1))
            if (self%leaving == 0) return
            self%radius = snapped(min(self%radius/10, sqrt(self%set%distance2(self%leaving))/2), self%rho)
            self%phase = geometry_phase
        else
            call request_value(self, self%trial%point)
        end if
    end subroutine propose_trust

    subroutine absorb_trust(self, f)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: f
        real(wp) :: ratio

        if (is_wild(self, f)) then
            call record_failure(self%wall, self%x_free)
            self%failures_in_a_row = self%failures_in_a_row + 1
            if (self%radius <= self%rho .and. self%failures_in_a_row > self%n + 2) self%phase = reduction_phase
            self%radius = snapped(min(self%radius, self%length)/2, self%rho)
            return
        end if
        self%failures_in_a_row = 0
        self%since_metric = self%since_metric + 1
        call note_error(self, rise(self%model, self%set, f) - self%trial%change)
        ratio = rise(self%model, self%set, f)/self%trial%change
        if (ratio > tv(27, 0.7d0)) then
            self%radius = snapped(max(tv(28, 0.5d0)*self%radius, tv(29, 2d0)*self%length), self%rho)
        else if (ratio > tv(30, 0.1d0)) then
            self%radius = snapped(max(tv(31, 0.5d0)*self%radius, self%length), self%rho)
        else
            self%radius = snapped(min(tv(32, 0.5d0)*self%radius, self%length), self%rho)
        end if
        self%rho = max(self%rho, self%radius/tv(33, 1d3))
        call take_in(self, f)
        if (self%phase /= trust_phase) return
        call fade_memory(self)
        if (tv(34, 1d0) > 0) call apply_reset_test(self)
        if (self%radius > 1.0e40_wp) call finish(self, bobyqa_diverged)
        if (ratio >= tv(30, 0.1d0)) then
            self%short_skips = 0
            if (tv(42, -1d0) > 0) call shed_far_points(self, tv(42, -1d0)*self%radius, huge(1))
            return
        end if

        ratio = merge(1d0, ratio, self%set%distance2(maxloc(self%set%distance2(:self%set%m), 1)) > max(tv(19, 2d0)*self%radius, tv(20, 10d0)*self%rho)**2)
        call shed_far_points(self, self%radius, int(tv(35, 1d0)))
        if (self%leaving > 0) then
            self%phase = geometry_phase
        else if (.not. (ratio > 0 .or. max(self%radius, self%length) > self%rho)) then
            self%phase = reduction_phase
        end if
    end subroutine absorb_trust

    !> Whether a value failed, or lies so far above those in the set that it would swamp the model.
    logical function is_wild(self, f)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: f
        real(wp) :: spread

        is_wild = .not. is_finite(f)
        if (is_wild) return
        spread = rise(self%model, self%set, maxval(self%set%f(:self%set%m))) + abs(self%trial%change) &
            + 1.0e-6_wp*self%model%unit*abs(self%set%f(self%set%opt))
        is_wild = spread > 0 .and. rise(self%model, self%set, f) > tv(36, 1d3)*spread
    end function is_wild

    subroutine propose_geometry(self)
        class(run_state), intent(inout) :: self
        real(wp) :: length
        logical :: sound

        length = geometry_radius(self%set%distance2(self%leaving), self%radius, self%rho)
        if (shift_is_due(length**2, self%set%ys(self%set%opt))) call move_base_to_best(self, with_inverse=.true.)
        call geometry_step(self%geometry, self%set, self%model, self%space%lo, self%space%hi, self%leaving, length, &
            self%trial, sound)
        if (sound .and. self%geometry_attempts > 0) then
            self%trial%point = self%set%s + merge(-1d0, 0.3d0, self%geometry_attempts == 1)*self%trial%d
            self%trial%point = min(max(self%trial%point, self%space%lo), self%space%hi)
            call aim(self%trial, self%set)
            call predict(self%model, self%set, self%trial)
            call assess(self%set, self%trial)
            if (.not. self%set%diagonal(self%leaving)*self%set%beta + self%set%v(self%leaving)**2 > self%set%v(self%leaving)**2/2 &
                .or. self%trial%length2 < 1d-4*length**2) then
                call geometry_failed(self)
                return
            end if
        end if
        if (.not. sound) then
            if (self%evaluated_since_repair) then
                call repair(self)
            else
                call start_afresh(self)
            end if
        else if (leaves_box(self%space, self%trial%point)) then
            call make_room(self, length)
        else
            call request_value(self, self%trial%point)
        end if
    end subroutine propose_geometry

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
        call judge_memory(self, f)
        call replace_point(self%set, self%model, self%leaving, self%trial, f)
        call fade_memory(self)
        self%phase = trust_phase
    end subroutine absorb_geometry

    subroutine geometry_failed(self)
        class(run_state), intent(inout) :: self

        self%geometry_attempts = self%geometry_attempts + 1
        if (self%geometry_attempts < 3) return
        self%geometry_attempts = 0
        self%phase = merge(trust_phase, reduction_phase, self%radius > self%rho)
        self%radius = snapped(self%radius/2, self%rho)
    end subroutine geometry_failed

    !> The ρ at which no variable can move by more than its accuracy, or by more than its rounding.
    pure real(wp) function final_resolution(self) result(rho)
        class(run_state), intent(in) :: self
        real(wp) :: wanted
        integer :: i

        rho = 1.0e50_wp
        do i = 1, self%n
            wanted = merge(self%accuracy(i), default_accuracy*self%first_step(i), self%accuracy(i) > 0)
            wanted = max(wanted, 8*epsilon(rho)*abs(self%values%best_x(self%free(i))), tiny(rho))
            if (wanted/rho < self%space%reach(i)) rho = wanted/self%space%reach(i)
        end do
        rho = max(rho, 1.0e-30_wp)
    end function final_resolution

    subroutine reduce_resolution(self)
        class(run_state), intent(inout) :: self
        real(wp) :: old_rho

        self%rhoend = final_resolution(self)
        if (self%rho > 1.5*self%rhoend) then
            old_rho = self%rho
            self%rho = old_rho*tv(37, 0.1d0)
            if (self%step_was_short) self%rho = max(min(self%rho, tv(43, 1d0)*self%length), old_rho*tv(44, 1d-2))
            self%rho = max(self%rho, self%rhoend)
            self%radius = max(min(old_rho*tv(38, 0.5d0), 5*self%rho), self%rho)
            self%fresh_errors = 0
            self%failures_in_a_row = 0
            self%phase = trust_phase
            call announce_resolution(self, self%rho*maxval(self%space%reach))
        else if (self%wall%binding .or. self%failures_in_a_row > 0) then
            call finish(self, bobyqa_blocked)
        else if (self%step_was_short .and. self%trial%length2 > 0) then
            self%phase = last_step
            call request_value(self, self%trial%point)
        else
            call finish(self, bobyqa_converged)
        end if
    end subroutine reduce_resolution

    subroutine absorb_last_step(self, f)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: f

        if (is_finite(f)) then
            if (f < self%set%f(self%set%opt)) self%model%g = self%model%g + self%trial%gd
        end if
        call finish(self, bobyqa_converged)
    end subroutine absorb_last_step

end module bobyqa_core_adaptive
