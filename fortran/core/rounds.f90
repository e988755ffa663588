!> Parallel rounds: the trust-region step is evaluated beside steps for other radii and beside points
!> that improve the model. The set then takes them all in, in the order in which they were planned.
module bobyqa_core_rounds
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_policy, only: next_radius
    use bobyqa_core_model, only: rise
    use bobyqa_core_frame, only: to_x, leaves_box
    use bobyqa_core_barrier, only: guarded_trust_step, record_failure
    use bobyqa_core_state, only: run_state, request_point, next_random, trust_phase, round_phase
    use bobyqa_core_upkeep, only: take_in_point, judge_step, step_failed, shed_far_points
    implicit none
    private
    public :: plan_round, request_round_point, absorb_round

contains

    !> Plans a round that starts with the present step: a trust-region step, or else a geometry step.
    subroutine plan_round(self, with_step)
        class(run_state), intent(inout) :: self
        logical, intent(in) :: with_step
        real(wp) :: length

        self%round%size = 0
        self%round%served = 0
        self%round%trials = 0
        length = sqrt(self%trial%length2)
        self%round%centre = merge(self%trial%point, self%set%s, with_step)
        if (with_step) then
            call plan_trials(self)
        else
            call plan(self, self%trial%point)
        end if
        call plan_model_points(self, max(0.3_wp*length, self%rho))
        self%phase = round_phase
    end subroutine plan_round

    !> Steps for radii above and below Δ, in turn.
    subroutine plan_trials(self)
        class(run_state), intent(inout) :: self
        real(wp) :: radius, longest, shortest
        integer :: attempt, wanted
        logical :: binding

        wanted = max(1, min(self%options%workers/3, 5))
        binding = self%wall%binding
        longest = self%length
        shortest = self%length
        radius = self%radius
        do attempt = 1, wanted
            if (attempt > 1) then
                radius = merge(2.5_wp*longest, shortest/2.5_wp, modulo(attempt, 2) == 0)
                if (radius < self%rho/2) cycle
                call guarded_trust_step(self%wall, self%search, self%space, self%set, self%model, radius, self%trial)
                if (.not. (self%trial%change < 0 .and. is_finite(self%trial%change))) cycle
                if (.not. (self%trial%length2 > (1.2_wp*longest)**2 .or. radius < shortest)) cycle
                if (leaves_box(self%space, self%trial%point)) cycle
            end if
            call plan(self, self%trial%point)
            self%round%trials = self%round%size
            self%round%radius(self%round%size) = radius
            self%round%length(self%round%size) = min(radius, sqrt(self%trial%length2))
            self%round%change(self%round%size) = self%trial%change
            longest = max(longest, self%round%length(self%round%size))
            shortest = min(shortest, self%round%length(self%round%size))
        end do
        self%wall%binding = binding
    end subroutine plan_trials

    !> Fills the round with points at this distance from the centre, in scattered directions.
    subroutine plan_model_points(self, distance)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: distance
        integer :: attempt, i

        associate (centre => self%round%centre, point => self%trial%point, direction => self%trial%d, &
            lo => self%space%lo, hi => self%space%hi)
            do attempt = 1, 2*self%options%workers
                if (self%round%size == self%options%workers) exit
                do i = 1, self%n
                    direction(i) = next_random(self) - 0.5_wp
                end do
                direction = (distance/sqrt(dot(self%n, direction, direction)))*direction
                where (centre + direction < lo .or. centre + direction > hi) direction = -direction
                point = min(max(centre + direction, lo), hi)
                if (.not. leaves_box(self%space, point)) call plan(self, point)
            end do
        end associate
    end subroutine plan_model_points

    !> Points are kept in x, since taking one in may change the coordinates of the others.
    subroutine plan(self, u)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: u(self%set%np)
        integer :: j

        associate (round => self%round)
            call to_x(self%space, u, round%x(:, round%size + 1))
            do j = 1, round%size
                if (.not. any(abs(round%x(:, j) - round%x(:, round%size + 1)) > 0)) return
            end do
            round%size = round%size + 1
        end associate
    end subroutine plan

    subroutine request_round_point(self)
        class(run_state), intent(inout) :: self

        self%x_free = self%round%x(:, self%round%served + 1)
        call request_point(self)
    end subroutine request_round_point

    !> Takes the round's last value, and then the whole round.
    subroutine absorb_round(self, f)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: f
        real(wp) :: ratio
        integer :: j, judged, taken
        logical :: accepted, had_far_points

        self%round%f(self%round%size) = f
        judged = trial_to_judge(self)
        ratio = 0
        if (judged > 0) then
            self%length = self%round%length(judged)
            if (is_finite(self%round%f(judged))) then
                ratio = rise(self%model, self%set, self%round%f(judged))/self%round%change(judged)
            end if
            self%radius = next_radius(self%round%radius(judged), self%length, ratio, self%rho)
        end if
        self%phase = trust_phase
        self%fresh_errors = 0
        taken = 0
        do j = 1, self%round%size
            call take_in_point(self, self%round%x(:, j), self%round%f(j), accepted)
            if (self%phase /= trust_phase) return
            if (.not. accepted) call record_failure(self%wall, self%round%x(:, j))
            if (.not. accepted .and. j == 1 .and. judged == 0) self%geometry_attempts = 1
            if (.not. accepted .and. j == judged) judged = -1
            if (accepted) taken = taken + 1
        end do
        self%since_metric = self%since_metric + taken
        self%evaluated_since_repair = self%evaluated_since_repair .or. taken > 0
        if (judged < 0) then
            call step_failed(self)
        else if (judged > 0) then
            self%failures_in_a_row = 0
            call judge_step(self, ratio)
        else
            call shed_far_points(self, self%radius, had_far_points)
        end if
    end subroutine absorb_round

    !> The step that sets the next radius: the best if any gained, otherwise the shortest.
    pure integer function trial_to_judge(self) result(judged)
        class(run_state), intent(in) :: self
        real(wp) :: best
        integer :: j

        judged = 0
        if (self%round%trials == 0) return
        judged = max(1, minloc(self%round%length(:self%round%trials), dim=1))
        best = self%set%f(self%set%opt)
        do j = 1, self%round%trials
            if (.not. is_finite(self%round%f(j))) cycle
            if (self%round%f(j) >= best) cycle
            best = self%round%f(j)
            judged = j
        end do
    end function trial_to_judge

end module bobyqa_core_rounds
