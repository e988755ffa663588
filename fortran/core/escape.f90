!> The last tries of `minimize` at places where a local search is stuck but f may well go lower: on a
!> plateau, behind a region that fails, and on the way to infinity.
module bobyqa_core_escape
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_status, only: bobyqa_converged, bobyqa_diverged, bobyqa_blocked
    use bobyqa_gate, only: failures
    use bobyqa_core_model, only: clear_model
    use bobyqa_core_trust_step, only: trust_step
    use bobyqa_core_frame, only: reset_frame
    use bobyqa_core_state, only: run_state, request_point, request_value, finish
    use bobyqa_core_opening, only: lay_points_round_best
    use bobyqa_core_derivatives, only: model_change_along
    use bobyqa_core_ending, only: forget_audit, longest_radius
    implicit none
    private
    public :: propose_recall, propose_leap, absorb_escape, rescale_or_give_up

    !> A variable is idle if a first step in it changes the model by less than this share of f.
    real(wp), parameter :: idle_change = 0.01_wp

contains

    !> A variable can stray onto a plateau, as a rate does once its exponential has died away. There the
    !> gradient vanishes at no minimum. So each that the model finds idle is tried again nearer its start.
    subroutine propose_recall(self)
        class(run_state), intent(inout) :: self
        integer, parameter :: tries = 3
        real(wp), parameter :: share(tries) = [0.0_wp, 0.03_wp, 0.3_wp]  !! of the way from its start
        real(wp) :: back
        integer :: i

        do while (self%audit%escapes < tries*self%n)
            i = self%audit%escapes/tries + 1
            self%audit%escapes = self%audit%escapes + 1
            back = self%origin(i)/2 - self%values%best_x(self%free(i))/2
            if (is_idle(self, i, abs(back))) then
                self%x_free = self%values%best_x(self%free)
                self%x_free(i) = self%origin(i) - 2*share(modulo(self%audit%escapes - 1, tries) + 1)*back
                self%x_free(i) = min(max(self%x_free(i), self%space%lower(i)), self%space%upper(i))
                call request_point(self)
                return
            end if
            self%audit%escapes = tries*i
        end do
        if (metric_is_spoilt(self) .and. self%values%best_f < self%f_when_spoilt) then
            self%f_when_spoilt = self%values%best_f - 1.0e-10_wp*abs(self%values%best_f)
            call begin_again(self)
        else
            call finish(self, bobyqa_converged)
        end if
    end subroutine propose_recall

    !> Whether the audit was blind. Over a very long run the metric drifts until ρ meets its floor; and each
    !> failed pair of first points shortens its axis, which in the end hides the slope along it.
    pure logical function metric_is_spoilt(self) result(spoilt)
        class(run_state), intent(in) :: self
        real(wp) :: longest, per_first_step
        integer :: i

        longest = maxval(self%space%reach/self%first_step)
        spoilt = longest > sqrt(longest_radius)
        if (failures(self%values) <= self%values%nfev/10) return
        do i = 1, self%n
            per_first_step = self%first_step(i)/self%space%scale(i)  ! how far u moves
            if (allocated(self%space%axes)) per_first_step = per_first_step*maxval(abs(self%space%inverse_axes(:, i)))
            spoilt = spoilt .or. longest*per_first_step > 1.0e5_wp
        end do
    end function metric_is_spoilt

    logical function is_idle(self, i, half_travel)
        class(run_state), intent(inout) :: self
        integer, intent(in) :: i
        real(wp), intent(in) :: half_travel

        is_idle = half_travel > self%first_step(i)/8
        if (is_idle) is_idle = model_change_along(self, i, min(half_travel, self%first_step(i))) &
            < idle_change*abs(self%model%unit*self%values%best_f)
    end function is_idle

    !> Looks for the far side of a failing region, along the model's steps for radii from 1/16 of the first
    !> step to 64 times it.
    subroutine propose_leap(self)
        class(run_state), intent(inout) :: self
        integer, parameter :: tries = 21
        real(wp) :: radius

        radius = scale(merge(1.0_wp, sqrt(2.0_wp), modulo(self%audit%escapes, 2) == 0), self%audit%escapes/2 - 4)
        radius = radius*min(minval(self%first_step/self%space%reach), longest_radius)
        self%audit%escapes = self%audit%escapes + 1
        self%search%g = self%model%g
        call trust_step(self%search, self%set, self%model, self%space%lo, self%space%hi, radius, self%trial)
        if (self%audit%escapes > tries .or. .not. (self%trial%length2 > 0 .and. is_finite(self%trial%length2))) then
            call finish(self, bobyqa_blocked)
            return
        end if
        self%trial%point = self%set%s + radius*(self%trial%d/sqrt(self%trial%length2))
        call request_value(self, self%trial%point)
    end subroutine propose_leap

    !> A try that gains by more than rounding starts the search again.
    subroutine absorb_escape(self, f)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: f

        if (.not. is_finite(f)) return
        if (f > self%values%best_f .or. self%set%f(self%set%opt)/2 - f/2 <= 1.0e-10_wp*abs(f)) return
        call begin_again(self)
    end subroutine absorb_escape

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

end module bobyqa_core_escape
