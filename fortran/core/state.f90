!> The whole state of a run, and the moves that every phase makes.
module bobyqa_core_state
    use bobyqa_kinds, only: wp, long, is_finite
    use bobyqa_status, only: bobyqa_running, bobyqa_ftarget_reached, bobyqa_no_finite_value, bobyqa_stopped
    use bobyqa_problem, only: settings
    use bobyqa_run, only: run, wants_nothing, wants_value, wants_monitor
    use bobyqa_core_interpolation, only: interpolation_set, step
    use bobyqa_core_model, only: quadratic, hessian_diagonal
    use bobyqa_core_frame, only: frame, to_x, move_base
    use bobyqa_gate, only: reason_to_stop, reached_target
    use bobyqa_core_stencil, only: stencil
    use bobyqa_core_trust_step, only: trust_search
    use bobyqa_core_geometry_step, only: geometry_search
    use bobyqa_core_barrier, only: barrier
    use bobyqa_core_shift, only: shift_base
    use bobyqa_core_reset_test, only: interpolant
    use bobyqa_core_fading, only: hindsight
    implicit none
    private
    public :: run_state, audit_record, request_value, request_point, scatter, next_random, finish, enqueue
    public :: move_base_to_best, note_error, model_is_trusted, stand_in, announce_resolution, follow_last_step

    !> The request while there is none yet.
    integer, parameter, public :: still_working = -1

    integer, parameter, public :: first_points = 1, rescue_points = 2, trust_phase = 3, geometry_phase = 4, &
        reduction_phase = 5, last_step = 6, round_phase = 7, recall_phase = 8, leap_phase = 9, done = 10

    !> Where the model was last checked by central differences.
    type :: audit_record
        real(wp), allocatable :: x(:)
        real(wp) :: f = huge(1.0_wp)
        real(wp) :: spacing = 0  !! of its points; zero if there is no audit, or the search has moved on
        integer :: escapes = 0   !! how many of the last tries have been made
        !> Curvatures of f, in u: the largest that the audit saw, and the least of the largest that the model
        !> has had since it last predicted well.
        real(wp) :: curvature = 0, smooth_curvature = huge(1.0_wp)
        !> Where f has proved rough: by how much, at which value, and the ρ that rises above that.
        real(wp) :: noise = 0, noisy_f = 0, least_rho = 0
        integer :: good_steps = 0
        logical :: has_stand_ins = .false.  !! whether a point failed for good, so that the audit proves nothing
        integer :: second_chances = 0       !! given to steps that the barrier forbade
    end type audit_record

    !> Points that are evaluated side by side. The first `trials` are trust-region steps.
    type :: parallel_round
        real(wp), allocatable :: x(:, :), f(:)
        real(wp), allocatable :: centre(:)  !! of the points that improve the model, in u
        real(wp), allocatable :: radius(:), length(:), change(:)
        integer :: size = 0, trials = 0, served = 0
    end type parallel_round

    type, abstract, extends(run) :: run_state
        type(settings) :: options
        integer :: phase = first_points
        integer, allocatable :: free(:)     !! where the free variables are in x
        real(wp), allocatable :: x_free(:)
        integer :: n = 0
        integer :: fewest = 0               !! the size of the first set
        logical :: has_model = .false.

        type(frame) :: space
        type(interpolation_set) :: set
        type(quadratic) :: model
        type(step) :: trial
        type(stencil) :: steps
        type(trust_search) :: search
        type(geometry_search) :: geometry
        type(interpolant) :: flat
        type(barrier) :: wall

        !> Points of the set that wait for their values, of which `served` have had them.
        integer, allocatable :: queue(:)
        integer :: queued = 0, served = 0

        real(wp) :: rho = 1, radius = 1, rhoend = 0  !! in the solver's coordinates
        real(wp) :: length = 0                       !! of the last trust-region step
        real(wp) :: geometry_length = 0
        integer :: leaving = 0                       !! the point that the step is to replace
        logical :: step_was_short = .false.
        real(wp) :: errors(3) = 0                    !! the model's, at the last three points
        integer :: fresh_errors = 0                  !! how many of them speak for the present ρ
        logical :: evaluated_since_repair = .false.

        ! The rest serves `minimize` alone.
        real(wp), allocatable :: origin(:)       !! the start
        real(wp), allocatable :: first_step(:)   !! in x
        real(wp), allocatable :: first_guess(:)  !! the first step before it was put to the test
        real(wp), allocatable :: accuracy(:)     !! rhoend in x; zero for the default
        integer, allocatable :: probe(:)         !! how far the trial of each first step has got
        real(wp) :: first_f = 0                  !! at the start; zero after a warm one
        logical :: steps_are_given = .false.
        logical :: is_first_opening = .true.
        integer :: opening_round = 0
        integer :: restarts = 0                  !! since f last fell
        real(wp) :: f_at_restart = huge(1.0_wp), f_when_spoilt = huge(1.0_wp)
        integer :: since_metric = 0, failures_in_a_row = 0, geometry_attempts = 0, unchecked_reductions = 0
        integer(long) :: seed = 1
        type(hindsight) :: past
        type(audit_record) :: audit
        type(parallel_round) :: round
    end type run_state

contains

    !> Asks for the value at u.
    subroutine request_value(self, u)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: u(self%set%np)

        call to_x(self%space, u, self%x_free)
        call request_point(self)
    end subroutine request_value

    !> Asks for the value at `x_free`, unless the budget, the clock or the target forbids it.
    subroutine request_point(self)
        class(run_state), intent(inout) :: self
        integer :: reason

        reason = reason_to_stop(self%values)
        if (reason == bobyqa_running) then
            call scatter(self%n, self%free, self%x_free, self%x)
            self%request = wants_value
        else
            call finish(self, reason)
        end if
    end subroutine request_point

    pure subroutine scatter(n, free, x_free, x)
        integer, intent(in) :: n, free(n)
        real(wp), intent(in) :: x_free(n)
        real(wp), intent(inout) :: x(*)
        integer :: i

        do i = 1, n
            x(free(i)) = x_free(i)
        end do
    end subroutine scatter

    !> Uniform on (0, 1), and the same sequence in every run.
    real(wp) function next_random(self)
        class(run_state), intent(inout) :: self
        integer(long), parameter :: modulus = 2147483647_long

        self%seed = modulo(48271*self%seed, modulus)
        next_random = real(self%seed, wp)/modulus
    end function next_random

    pure subroutine finish(self, status)
        class(run_state), intent(inout) :: self
        integer, intent(in) :: status

        self%status = status
        if (status /= bobyqa_stopped) then
            if (reached_target(self%values)) self%status = bobyqa_ftarget_reached
            if (.not. (self%options%powell .or. is_finite(self%values%best_f))) self%status = bobyqa_no_finite_value
        end if
        self%phase = done
        self%request = wants_nothing
    end subroutine finish

    pure subroutine enqueue(self, k)
        class(run_state), intent(inout) :: self
        integer, intent(in) :: k

        self%queued = self%queued + 1
        self%queue(self%queued) = k
    end subroutine enqueue

    !> Shifts the base to s, and carries the pending step along.
    subroutine move_base_to_best(self, with_inverse)
        class(run_state), intent(inout) :: self
        logical, intent(in) :: with_inverse

        self%search%p = merge(-1, merge(1, 0, self%trial%point >= self%space%hi), self%trial%point <= self%space%lo)
        self%flat%is_current = .false.
        call move_base(self%space, self%set%s, self%x_free)
        call shift_base(self%set, self%model, with_inverse)
        self%trial%point = min(max(self%trial%d, self%space%lo), self%space%hi)
        where (self%search%p < 0) self%trial%point = self%space%lo
        where (self%search%p > 0) self%trial%point = self%space%hi
    end subroutine move_base_to_best

    pure subroutine note_error(self, error)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: error

        self%errors = [abs(error), self%errors(1), self%errors(2)]
        self%fresh_errors = merge(0, min(self%fresh_errors + 1, 3), self%length > self%rho)
        self%evaluated_since_repair = .true.
    end subroutine note_error

    !> Whether the model's recent errors are too small to hide a step of length ρ that would gain, so
    !> that a short step can be believed.
    pure logical function model_is_trusted(self) result(trusted)
        class(run_state), intent(in) :: self
        real(wp) :: error, slope
        integer :: i

        error = maxval(self%errors)
        trusted = self%fresh_errors >= 3
        if (self%search%curvature > 0) trusted = trusted .and. error <= self%search%curvature*self%rho**2/8
        do i = 1, self%n
            if (.not. trusted) return
            slope = self%model%g(i) + self%trial%gd(i)
            if (self%trial%point(i) >= self%space%hi(i)) then
                slope = -slope
            else if (self%trial%point(i) > self%space%lo(i)) then
                cycle
            end if
            if (slope < error/self%rho) then
                trusted = slope + self%rho/2*hessian_diagonal(self%model, self%set, i) >= error/self%rho
            end if
        end do
    end function model_is_trusted

    !> A value for a failed point: worse than the real values in the set, but on their scale.
    pure real(wp) function stand_in(self)
        class(run_state), intent(in) :: self
        real(wp) :: lowest, highest, margin
        integer :: k

        lowest = huge(lowest)
        highest = -huge(highest)
        do k = 1, self%set%m
            if (.not. is_finite(self%set%f(k))) cycle
            lowest = min(lowest, self%set%f(k))
            highest = max(highest, self%set%f(k))
        end do
        margin = highest/8 - lowest/8
        if (.not. margin > 0) margin = max(abs(highest)/8, tiny(margin))
        stand_in = min(highest, huge(highest) - margin) + margin
    end function stand_in

    !> Records a new resolution in x, and has the monitor called if it is lower.
    pure subroutine announce_resolution(self, rho)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: rho

        if (rho >= self%reported_rho) return
        self%reported_rho = rho
        if (self%options%report_resolutions) self%request = wants_monitor
    end subroutine announce_resolution

    !> The gate keeps the point of the last, short step if it is better; the gradient then moves there too.
    pure subroutine follow_last_step(self, f)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: f

        if (.not. is_finite(f)) return
        if (f < self%set%f(self%set%opt)) self%model%g = self%model%g + self%trial%gd
    end subroutine follow_last_step

end module bobyqa_core_state
