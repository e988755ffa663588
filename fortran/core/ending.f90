!> How `minimize` lowers ρ, and decides that it has finished.
!>
!> A short or failed step proves little in a narrow valley, where a small error in the Hessian spoils an
!> interpolated gradient. So before it claims success the run is *audited*: central differences round the
!> best point give a gradient that is free of that error, and the search goes on if they show a way down.
module bobyqa_core_ending
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_status, only: bobyqa_converged, bobyqa_diverged, bobyqa_blocked
    use bobyqa_problem, only: default_accuracy
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_model, only: largest_curvature, fit_unit, clear_model
    use bobyqa_core_frame, only: to_u, reset_frame
    use bobyqa_core_metric, only: follow_valley, align_near_bounds
    use bobyqa_core_state, only: run_state, audit_record, request_value, request_point, finish, announce_resolution, trust_phase, &
        last_step, recall_phase
    use bobyqa_core_opening, only: lay_points_round_best
    use bobyqa_core_derivatives, only: model_change_along
    use bobyqa_core_upkeep, only: unload
    use bobyqa_tune
    implicit none
    private
    public :: reduce_resolution, audit_is_near, rescale_or_give_up, propose_recall, absorb_recall, longest_radius
    public :: final_resolution

    !> Beyond this the fourth powers in H would leave the range of a double.
    real(wp), parameter :: longest_radius = 1.0e30_wp

contains

    subroutine reduce_resolution(self)
        class(run_state), intent(inout) :: self
        real(wp) :: old_rho, curvature

        curvature = largest_curvature(self%model, self%set)
        self%audit%smooth_curvature = min(self%audit%smooth_curvature, curvature)
        self%rhoend = final_resolution(self, curvature)
        if (self%rho > 1.5_wp*self%rhoend) then
            old_rho = self%rho
            self%rho = old_rho*tv(37, 0.4d0)
            if (self%step_was_short) self%rho = max(min(self%rho, tv(43, 1d0)*self%length), old_rho*tv(44, 1d-2))
            self%rho = max(self%rho, self%rhoend)
            self%radius = max(min(old_rho*tv(38, 0.5d0), 5*self%rho), self%rho)
            self%fresh_errors = 0
            self%failures_in_a_row = 0
            self%phase = trust_phase
            call fit_unit(self%model, maxval(abs(self%set%f(:self%set%m))))
            call announce_resolution(self, self%rho*maxval(self%space%reach))
        else if (.not. audit_stands(self)) then
            call begin_audit(self)
        else if (self%wall%binding .or. self%failures_in_a_row > 0) then
            call finish(self, bobyqa_blocked)
        else if (self%audit%noise > 0 .and. self%audit%noisy_f/2 - self%values%best_f/2 > tv(65, 100d0)*self%audit%noise) then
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
    logical function audit_is_near(self)
        class(run_state), intent(in) :: self

        audit_is_near = self%rho <= tv(56, 10d0)*self%rhoend
    end function audit_is_near

    !> The ρ at which no variable can move by more than its accuracy, or at which a step is lost in the
    !> rounding of x or of f.
    real(wp) function final_resolution(self, curvature) result(rho)
        class(run_state), intent(in) :: self
        real(wp), intent(in) :: curvature  !! the model's largest
        real(wp) :: wanted, rounding
        integer :: i

        rho = 1.0e50_wp
        do i = 1, self%n
            wanted = merge(self%accuracy(i), default_accuracy*self%first_step(i), self%accuracy(i) > 0)
            wanted = max(wanted, 8*epsilon(rho)*abs(self%values%best_x(self%free(i))), tiny(rho))
            if (wanted/rho < self%space%reach(i)) rho = wanted/self%space%reach(i)
        end do
        rounding = tv(57, 16d0)*epsilon(rho)*abs(self%values%best_f)
        if (sqrt(curvature)*rho < sqrt(rounding)) then
            if (sqrt(curvature)*self%rho > sqrt(rounding)) then
                rho = sqrt(rounding)/sqrt(curvature)
            else
                rho = max(rho, min(self%rho, 1.0e4_wp*rho))
            end if
        end if
        rho = max(rho, self%audit%least_rho, 1/longest_radius)
    end function final_resolution

    !> Whether the search has stayed where it was audited, or gained only in the last digits of f.
    logical function audit_stands(self)
        class(run_state), intent(inout) :: self

        audit_stands = self%audit%spacing > 0
        if (.not. audit_stands) return
        if (self%audit%f/2 - self%values%best_f/2 <= tv(58, 1d-13)*abs(self%audit%f) + self%audit%noise) return
        call to_u(self%space, self%audit%x, self%set%u)
        self%set%u = self%set%u - self%set%s
        audit_stands = dot(self%n, self%set%u, self%set%u) <= (tv(59, 2d0)*self%audit%spacing)**2
    end function audit_stands

    !> The size of the noise in f, or zero. An audit that is too fine for a rough function sees a
    !> curvature far above the true one, or, if f has few digits, none at all.
    real(wp) function roughness(self) result(noise)
        class(run_state), intent(in) :: self

        noise = 0
        associate (seen => self%audit%curvature, smooth => self%audit%smooth_curvature)
            if (.not. smooth > 0) return
            if (seen/tv(66, 300d0) > smooth) noise = seen*min(self%audit%spacing, 1.0_wp)**2/2
            if (seen < 1.0e-6_wp*smooth) noise = epsilon(1.0)*abs(self%values%best_f)
        end associate
    end function roughness

    !> ρ may have fallen into the noise while there was still a way down, so the audit is made again
    !> with points far enough apart to see it.
    subroutine rise_above_noise(self)
        class(run_state), intent(inout) :: self

        self%audit%noise = roughness(self)
        self%audit%noisy_f = self%values%best_f
        self%audit%least_rho = min(tv(67, 2d0)*sqrt(self%audit%noise)/sqrt(self%audit%smooth_curvature), widest_spacing(self))
        self%rho = max(self%rho, self%audit%least_rho)
        call clear_model(self%model)
        call begin_audit(self)
    end subroutine rise_above_noise

    !> At which no variable moves by more than a tenth of its first step.
    pure real(wp) function widest_spacing(self)
        class(run_state), intent(in) :: self

        widest_spacing = minval(self%first_step/self%space%reach)/10
    end function widest_spacing

    subroutine begin_audit(self)
        class(run_state), intent(inout) :: self
        integer :: i

        call unload(self)
        if (allocated(self%space%axes) .and. self%n > 1) then
            do i = 1, int(tv(60, 1d0))
                call follow_valley(self%space, self%set, self%model, tv(61, 10d0)*self%rho, self%rho, self%first_step)
            end do
        end if
        self%rhoend = final_resolution(self, largest_curvature(self%model, self%set))
        self%rho = max(self%rhoend, min(tv(61, 10d0)*self%rhoend, widest_spacing(self)))
        call align_near_bounds(self%space, self%set, self%model, 3*self%rho)
        call lay_points_round_best(self)
        self%audit%x = self%space%base
        self%audit%f = self%values%best_f
        self%audit%spacing = self%rho
        self%audit%recalls = 0
        self%failures_in_a_row = 0
    end subroutine begin_audit

    !> A variable can stray onto a plateau, as a rate does once its exponential has died away. There the
    !> gradient vanishes at no minimum. So each that the model finds idle is tried again nearer its start.
    subroutine propose_recall(self)
        class(run_state), intent(inout) :: self
        integer, parameter :: tries = 3
        real(wp), parameter :: share(tries) = [0.0_wp, 0.03_wp, 0.3_wp]  !! of the way from its start
        real(wp) :: back
        integer :: i

        do while (self%audit%recalls < tries*self%n .and. tv(62, 1d0) > 0)
            i = self%audit%recalls/tries + 1
            self%audit%recalls = self%audit%recalls + 1
            self%x_free = self%values%best_x(self%free)
            back = self%origin(i)/2 - self%x_free(i)/2
            if (abs(back) > self%first_step(i)/8 .and. is_idle()) then
                self%x_free(i) = self%origin(i) - 2*share(modulo(self%audit%recalls - 1, tries) + 1)*back
                self%x_free(i) = min(max(self%x_free(i), self%space%lower(i)), self%space%upper(i))
                call request_point(self)
                return
            end if
            self%audit%recalls = tries*i
        end do
        call finish(self, bobyqa_converged)
    contains
        logical function is_idle()
            is_idle = model_change_along(self, i, min(abs(back), self%first_step(i))) < tv(63, 1d-3)*abs(self%model%unit*self%values%best_f)
        end function is_idle
    end subroutine propose_recall

    subroutine absorb_recall(self, f)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: f

        if (.not. is_finite(f)) return
        if (f > self%values%best_f .or. self%audit%f/2 - f/2 <= 1.0e-10_wp*abs(f)) return
        call begin_again(self)
    end subroutine absorb_recall

    !> x has run far. With a bound ahead of it the search goes on in longer units.
    subroutine rescale_or_give_up(self)
        class(run_state), intent(inout) :: self
        real(wp) :: x
        integer :: i

        do i = 1, self%n
            x = self%values%best_x(self%free(i))
            if (abs(x)/sqrt(longest_radius) <= self%first_step(i)) cycle
            if (merge(self%space%upper(i), -self%space%lower(i), x > 0) >= huge(x)) then
                call finish(self, bobyqa_diverged)
                return
            end if
            self%first_step(i) = abs(x)/2
        end do
        call begin_again(self)
    end subroutine rescale_or_give_up

    !> Forgets the model and the metric.
    subroutine begin_again(self)
        class(run_state), intent(inout) :: self

        call reset_frame(self%space, self%first_step)
        call clear_model(self%model)
        self%rho = 1
        self%rhoend = 0
        call forget_audit(self%audit)
        call lay_points_round_best(self)
    end subroutine begin_again

    pure subroutine forget_audit(audit)
        type(audit_record), intent(inout) :: audit

        audit%spacing = 0
        audit%noise = 0
        audit%least_rho = 0
        audit%smooth_curvature = huge(1.0_wp)
    end subroutine forget_audit

end module bobyqa_core_ending
