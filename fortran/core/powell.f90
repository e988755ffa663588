!> The iteration exactly as Powell gives it (2009, section 6), which is E04JCF's.
module bobyqa_core_powell
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_core_vectors, only: copy
    use bobyqa_core_kernels, only: dots
    use bobyqa_status, only: bobyqa_converged, bobyqa_no_predicted_reduction, bobyqa_rescue_failed
    use bobyqa_core_policy, only: poor_ratio, next_radius, snapped, next_resolution, is_far, geometry_radius, &
        shift_is_due
    use bobyqa_core_interpolation, only: aim, assess, furthest_point
    use bobyqa_core_model, only: rise, fit_unit, predict, correct_model, centre_on_best
    use bobyqa_core_update, only: point_to_replace, replace_point
    use bobyqa_core_reset_test, only: follow_replacement, apply_reset_test
    use bobyqa_core_trust_step, only: trust_step
    use bobyqa_core_geometry_step, only: geometry_step
    use bobyqa_core_rescue, only: rescue
    use bobyqa_core_state, only: run_state, request_value, finish, enqueue, move_base_to_best, note_error, &
        model_is_trusted, &
        stand_in, announce_resolution, trust_phase, geometry_phase, reduction_phase, rescue_points, &
        last_step, follow_last_step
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
        case (rescue_points)
            call absorb_rescue_points(self)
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
        case default
            call follow_last_step(self, f)
            call finish(self, bobyqa_converged)
        end select
    end subroutine absorb

    subroutine propose_trust(self)
        class(run_state), intent(inout) :: self

        call copy(self%n, self%model%g, self%search%g)
        call trust_step(self%search, self%set, self%model, self%space%lo, self%space%hi, self%radius, self%trial)
        if (.not. (self%trial%length2 <= 4*self%radius**2 .and. is_finite(self%trial%change))) then
            call finish(self, bobyqa_rescue_failed)  ! the model has overflowed, which no rescue can mend
            return
        end if
        self%length = min(self%radius, sqrt(self%trial%length2))
        self%step_was_short = self%length < self%rho/2
        if (self%step_was_short) then
            call after_short_step(self)
            return
        end if
        if (shift_is_due(self%trial%length2, self%set%ys(self%set%opt))) then
            call move_base_to_best(self, with_inverse=.true.)
            call aim(self%trial, self%set)
        end if
        call dots(self%set%ld, self%n, self%set%m, self%set%y(1, 1), self%trial%d, self%trial%yd)
        call assess(self%set, self%trial)
        self%leaving = point_to_replace(self%set, self%trial, self%radius, improves=.false.)
        if (self%leaving == 0) then
            call begin_rescue(self)
        else
            call request_value(self, self%trial%point)
        end if
    end subroutine propose_trust

    subroutine absorb_trust(self, f)
        class(run_state), intent(inout) :: self
        real(wp), value :: f
        real(wp) :: ratio
        integer :: t

        if (.not. is_finite(f)) f = stand_in(self)
        call note_error(self, rise(self%model, self%set, f) - self%trial%change)
        if (.not. self%trial%change < 0) then
            call finish(self, bobyqa_no_predicted_reduction)
            return
        end if
        ratio = rise(self%model, self%set, f)/self%trial%change
        self%radius = next_radius(self%radius, self%length, ratio, self%rho)
        if (f < self%set%f(self%set%opt)) then
            t = point_to_replace(self%set, self%trial, self%radius, improves=.true.)
            if (t > 0) self%leaving = t
        end if
        call replace_leaving_point(self, f)
        call apply_reset_test(self%flat, self%set, self%model, self%space%lo, self%space%hi)
        if (ratio >= poor_ratio) return

        self%leaving = furthest_point(self%set)
        if (is_far(self%set%distance2(self%leaving), self%radius, self%rho)) then
            self%phase = geometry_phase
        else if (.not. (ratio > 0 .or. max(self%radius, self%length) > self%rho)) then
            self%phase = reduction_phase
        end if
    end subroutine absorb_trust

    subroutine replace_leaving_point(self, f)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: f
        real(wp) :: old_f

        old_f = self%set%f(self%leaving)
        call replace_point(self%set, self%model, self%leaving, self%trial, f)
        call follow_replacement(self%flat, self%set, self%model, self%leaving, old_f)
    end subroutine replace_leaving_point

    pure subroutine after_short_step(self)
        class(run_state), intent(inout) :: self
        real(wp) :: distance

        self%phase = reduction_phase
        if (model_is_trusted(self)) return
        self%leaving = furthest_point(self%set)
        distance = sqrt(self%set%distance2(self%leaving))
        if (.not. distance > 10*self%rho) return
        self%radius = snapped(min(self%radius/10, distance/2), self%rho)
        self%phase = geometry_phase
    end subroutine after_short_step

    subroutine propose_geometry(self)
        class(run_state), intent(inout) :: self
        real(wp) :: length
        logical :: sound

        length = geometry_radius(self%set%distance2(self%leaving), self%radius, self%rho)
        if (shift_is_due(length**2, self%set%ys(self%set%opt))) call move_base_to_best(self, with_inverse=.true.)
        call geometry_step(self%geometry, self%set, self%model, self%space%lo, self%space%hi, self%leaving, length, &
            self%trial, sound)
        if (sound) then
            call request_value(self, self%trial%point)
        else
            call begin_rescue(self)
        end if
    end subroutine propose_geometry

    subroutine absorb_geometry(self, f)
        class(run_state), intent(inout) :: self
        real(wp), value :: f

        if (.not. is_finite(f)) f = stand_in(self)
        call note_error(self, rise(self%model, self%set, f) - self%trial%change)
        call replace_leaving_point(self, f)
        self%phase = trust_phase
    end subroutine absorb_geometry

    subroutine reduce_resolution(self)
        class(run_state), intent(inout) :: self
        real(wp) :: old_rho

        if (self%rho > self%rhoend) then
            old_rho = self%rho
            self%rho = next_resolution(old_rho, self%rhoend)
            self%radius = max(old_rho/2, self%rho)
            self%fresh_errors = 0
            self%phase = trust_phase
            self%flat%is_current = .false.
            call fit_unit(self%model, maxval(abs(self%set%f(:self%set%m))))
            call announce_resolution(self, self%rho*self%space%scale(1))
        else if (self%step_was_short .and. self%trial%length2 > 0) then
            self%phase = last_step
            call request_value(self, self%trial%point)
        else
            call finish(self, bobyqa_converged)
        end if
    end subroutine reduce_resolution

    !> If no new point is needed the phase stays as it is, and the damaged step is tried again.
    subroutine begin_rescue(self)
        class(run_state), intent(inout) :: self
        integer :: k

        if (.not. self%evaluated_since_repair) then
            call finish(self, bobyqa_rescue_failed)
            return
        end if
        call move_base_to_best(self, with_inverse=.false.)
        call rescue(self%set, self%model, self%steps, self%space%lo, self%space%hi, self%radius, self%queue)
        self%queued = 0
        self%served = 0
        do k = 1, self%set%m
            if (self%queue(k) > 0) call enqueue(self, k)
        end do
        if (self%queued > 0) self%phase = rescue_points
        self%evaluated_since_repair = .false.
        self%fresh_errors = 0
    end subroutine begin_rescue

    subroutine absorb_rescue_points(self)
        class(run_state), intent(inout) :: self
        real(wp) :: worst
        integer :: j, k

        worst = stand_in(self)
        self%set%w = 0
        do j = 1, self%queued
            k = self%queue(j)
            if (.not. is_finite(self%set%f(k))) self%set%f(k) = worst
            self%trial%d = self%set%y(1:self%set%np, k)
            call predict(self%model, self%set, self%trial)
            self%set%w(k) = rise(self%model, self%set, self%set%f(k)) - self%trial%change
        end do
        call correct_model(self%model, self%set)
        call centre_on_best(self%model, self%set)
        self%phase = trust_phase
    end subroutine absorb_rescue_points

end module bobyqa_core_powell
