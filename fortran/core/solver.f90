!> The solver as a state machine. It never calls the objective: after `start`, `tell` or `resume`,
!> `request` says what it wants next.
module bobyqa_core_solver
    use bobyqa_kinds, only: wp
    use bobyqa_status, only: bobyqa_converged, bobyqa_no_memory, bobyqa_stopped
    use bobyqa_problem, only: settings, default_budget
    use bobyqa_run, only: wants_nothing, wants_value, wants_iteration
    use bobyqa_core_derivatives, only: model_gradient, model_hessian
    use bobyqa_gate, only: open_gate, admit
    use bobyqa_core_frame, only: to_x
    use bobyqa_core_state, only: run_state, request_value, scatter, finish, still_working, &
        first_points, rescue_points, round_phase, last_step, done
    use bobyqa_core_setup, only: allocate_solver, frame_for_powell, frame_for_minimize
    use bobyqa_core_opening, only: lay_first_points, review_first_points
    use bobyqa_core_powell, only: powell_advance => advance, powell_absorb => absorb
    use bobyqa_core_adaptive, only: advance, absorb
    use bobyqa_core_warm_start, only: warm_start
    implicit none
    private
    public :: solver

    type, extends(run_state) :: solver
    contains
        procedure :: start, tell, resume, halt, preview, learn, derivatives
    end type solver

contains

    !> The arguments must be valid: the doors see to that. Without memory the run is done at once.
    subroutine start(self, options, x, free, lower, upper, rhobeg, rhoend)
        class(solver), intent(inout) :: self  !! not yet used
        type(settings), intent(in) :: options
        real(wp), intent(in) :: x(:)   !! the start, inside the box, with the fixed variables at their values
        integer, intent(in) :: free(:) !! where in x the free variables are; the rest is for them alone
        real(wp), intent(in) :: lower(size(free)), upper(size(free)), rhobeg(size(free)), rhoend(size(free))
        integer :: i, stat

        self%options = options
        self%n = size(free)
        if (options%maxfev == 0) self%options%maxfev = default_budget(self%n)
        stat = 0
        if (self%n > 0) call allocate_solver(self, stat)
        if (stat == 0) allocate (self%x(size(x)), source=x, stat=stat)
        if (stat == 0) allocate (self%free(self%n), source=free, stat=stat)
        call open_gate(self%values, x, self%options%maxfev, options%maxtime, options%ftarget, stat)
        if (stat /= 0) then
            self%status = bobyqa_no_memory
            self%request = wants_nothing
        else if (self%n == 0) then
            self%phase = last_step
            self%request = wants_value
        else
            do i = 1, self%n
                self%space%base(i) = x(free(i))
            end do
            self%space%lower = max(lower, -huge(lower))
            self%space%upper = min(upper, huge(upper))
            if (options%powell) then
                call frame_for_powell(self, rhobeg(1), rhoend(1))
            else
                call frame_for_minimize(self, rhobeg, rhoend)
            end if
            call lay_first_points(self, with_base=.true.)
            call resume(self)
            self%values%best_x = self%x
        end if
    end subroutine start

    !> Hands over the value at `x`, when the request is `wants_value`.
    subroutine tell(self, f, paid)
        class(solver), intent(inout) :: self
        real(wp), intent(in) :: f
        logical, intent(in) :: paid  !! false if the value was known beforehand, and is not to be counted
        real(wp) :: value

        value = admit(self%values, self%x, f, paid)
        self%request = still_working
        if (self%n == 0) then
            call finish(self, bobyqa_converged)
        else if (has_queue(self)) then
            self%served = self%served + 1
            self%set%f(self%queue(self%served)) = value
        else if (self%phase == round_phase .and. self%round%served + 1 < self%round%size) then
            self%round%served = self%round%served + 1
            self%round%f(self%round%served) = value
        else
            if (self%options%powell) then
                call powell_absorb(self, value)
            else
                call absorb(self, value)
            end if
            self%nit = self%nit + 1
            if (self%options%report_iterations) then
                self%request = wants_iteration
                return
            end if
        end if
        call resume(self)
    end subroutine tell

    !> Works on until there is a new request. Answers `wants_monitor` and `wants_iteration`.
    subroutine resume(self)
        class(solver), intent(inout) :: self

        self%request = still_working
        do while (self%request == still_working)
            if (self%phase == done) then
                self%request = wants_nothing
            else if (has_queue(self)) then
                call request_value(self, self%set%y(1:self%set%np, self%queue(self%served + 1)))
            else if (self%phase == first_points) then
                call review_first_points(self)
            else if (self%options%powell) then
                call powell_advance(self)
            else
                call advance(self)
            end if
        end do
    end subroutine resume

    pure logical function has_queue(self)
        class(solver), intent(in) :: self

        has_queue = (self%phase == first_points .or. self%phase == rescue_points) .and. self%served < self%queued
    end function has_queue

    subroutine preview(self, ahead, x, found)
        class(solver), intent(inout) :: self
        integer, intent(in) :: ahead
        real(wp), intent(out) :: x(*)
        logical, intent(out) :: found

        x(:size(self%x)) = self%x
        found = self%request == wants_value
        if (ahead == 0 .or. .not. found) return
        if (has_queue(self) .and. self%served + ahead < self%queued) then
            call to_x(self%space, self%set%y(1:self%set%np, self%queue(self%served + ahead + 1)), self%set%u)
            call scatter(self%n, self%free, self%set%u, x)
        else if (self%phase == round_phase .and. self%round%served + ahead < self%round%size) then
            call scatter(self%n, self%free, self%round%x(:, self%round%served + ahead + 1), x)
        else
            found = .false.
        end if
    end subroutine preview

    subroutine learn(self, count, x, f)
        class(solver), intent(inout) :: self
        integer, intent(in) :: count
        real(wp), intent(in) :: x(*), f(count)

        if (self%n == 0) then
            call finish(self, bobyqa_converged)
        else
            call warm_start(self, count, x, f)
            call resume(self)
        end if
    end subroutine learn

    !> Ends the run at the caller's wish.
    subroutine halt(self, calls)
        class(solver), intent(inout) :: self
        integer, intent(in) :: calls  !! 1 if a call of the objective asked to stop instead of giving a value

        self%values%nfev = self%values%nfev + calls
        call finish(self, bobyqa_stopped)
    end subroutine halt

    subroutine derivatives(self, n, gradient, hessian)
        class(solver), intent(inout) :: self
        integer, intent(in) :: n
        real(wp), intent(out) :: gradient(n), hessian(n, n)

        call model_gradient(self, gradient)
        call model_hessian(self, hessian)
    end subroutine derivatives

end module bobyqa_core_solver
