!> The first points and the first model: at the start of a run, and when `minimize` starts afresh.
module bobyqa_core_opening
    use bobyqa_kinds, only: wp, is_finite, not_a_number
    use bobyqa_status, only: bobyqa_no_finite_value, bobyqa_blocked
    use bobyqa_problem, only: first_radius
    use bobyqa_core_storage, only: swap
    use bobyqa_core_interpolation, only: centre_on, swap_points
    use bobyqa_core_model, only: largest_curvature, fit_unit, correct_model, centre_on_best
    use bobyqa_core_frame, only: frame, measure_box
    use bobyqa_gate, only: is_penalty
    use bobyqa_core_stencil, only: sparse_point, stencil_point, write_point, stencil_inverse
    use bobyqa_core_fading, only: hindsight
    use bobyqa_core_probe, only: retake_poor_steps, lay_axis, untried
    use bobyqa_core_state, only: run_state, enqueue, finish, stand_in, next_random, first_points, trust_phase
    implicit none
    private
    public :: lay_first_points, put_base_at_best, lay_points_round_best, review_first_points, audit_reach

    !> The spacing of an audit in units of the last ρ, and the radius after it in units of that spacing.
    real(wp), parameter :: audit_reach = 10

    integer, parameter :: probing_rounds = 8, searching_rounds = 45
    integer, parameter :: pairs_laid = huge(1)  !! the last value of `opening_round`

    !> Below this size, a repeated value is never taken for a penalty.
    real(wp), parameter :: least_flat_penalty = 1.0e20_wp

contains

    !> Queues the points on the axes, at distance ρ from the base, and the base itself if its value is wanted.
    subroutine lay_first_points(self, with_base)
        class(run_state), intent(inout) :: self
        logical, intent(in) :: with_base
        integer :: i, k

        self%phase = first_points
        self%has_model = .false.
        self%opening_round = 0
        self%probe = untried
        self%set%m = self%fewest
        self%set%y = 0
        self%set%f(2:) = not_a_number
        do i = 1, self%n
            self%queued = 0
            call lay_axis(self, i)
        end do
        self%queued = 0
        self%served = 0
        do k = merge(1, 2, with_base), min(self%set%m, 2*self%n + 1)
            call enqueue(self, k)
        end do
    end subroutine lay_first_points

    !> At the gate's best point. The set and the model do not follow, so the caller makes new ones.
    pure subroutine put_base_at_best(self)
        class(run_state), intent(inout) :: self
        integer :: i

        do i = 1, self%n
            self%space%base(i) = self%values%best_x(self%free(i))
        end do
        call measure_box(self%space)
    end subroutine put_base_at_best

    subroutine lay_points_round_best(self)
        class(run_state), intent(inout) :: self

        call put_base_at_best(self)
        self%set%f(1) = self%values%best_f
        self%model%g = 0
        call lay_first_points(self, with_base=.false.)
    end subroutine lay_points_round_best

    !> Called when the queue has been served. Queues more points, or builds the model.
    subroutine review_first_points(self)
        class(run_state), intent(inout) :: self

        self%queued = 0
        self%served = 0
        if (self%is_first_opening) call strike_out_penalties(self)
        if (.not. any(is_finite(self%set%f(:self%set%m)))) then
            call search_for_a_value(self)
            return
        end if
        if (.not. self%options%powell) then
            if (.not. is_finite(self%set%f(1))) then
                call lay_points_round_best(self)
                return
            end if
            if (self%opening_round < probing_rounds) then
                self%opening_round = self%opening_round + 1
                call retake_poor_steps(self)
                if (self%queued > 0) return
            end if
        end if
        if (self%opening_round /= pairs_laid) call lay_pairs(self)
        if (self%queued == 0) call build_first_model(self)
    end subroutine review_first_points

    !> Marks as failed the values that dwarf the two lowest, or that are huge and all alike.
    pure subroutine strike_out_penalties(self)
        class(run_state), intent(inout) :: self
        real(wp) :: lowest, second, ordinary
        integer :: k, repeats

        lowest = huge(lowest)
        second = huge(second)
        repeats = 0
        do k = 1, self%set%m
            if (is_finite(self%set%f(k))) lowest = min(lowest, self%set%f(k))
        end do
        do k = 1, self%set%m
            if (.not. is_finite(self%set%f(k))) cycle
            if (self%set%f(k) <= lowest .or. self%set%f(k) > second) cycle
            repeats = merge(1, repeats + 1, self%set%f(k) < second)
            second = self%set%f(k)
        end do
        if (repeats == 0) then
            ordinary = merge(1.0_wp, 0.0_wp, lowest >= least_flat_penalty .and. .not. self%options%powell &
                .and. self%opening_round <= 0 .and. count(is_finite(self%set%f(:self%set%m))) > 1)
        else if (repeats > 1 .and. second >= least_flat_penalty .and. abs(lowest) > 0) then
            ordinary = abs(lowest)
        else
            ordinary = max(abs(lowest), abs(second))
        end if
        do k = 1, self%set%m
            if (.not. is_finite(self%set%f(k))) cycle
            if (.not. is_penalty(self%set%f(k), ordinary)) cycle
            self%set%f(k) = not_a_number
            self%values%penalties = self%values%penalties + 1
        end do
    end subroutine strike_out_penalties

    !> With nothing but failures so far, `minimize` tries scattered points: ever further out, ever further
    !> in, and on the way to the middle of the box.
    subroutine search_for_a_value(self)
        class(run_state), intent(inout) :: self
        real(wp) :: radius, share, centre, low, high
        integer :: i, k, round

        self%opening_round = self%opening_round - 1
        round = -self%opening_round
        if (self%options%powell .or. round > searching_rounds) then
            call finish(self, merge(bobyqa_blocked, bobyqa_no_finite_value, is_finite(self%values%best_f)))
            return
        end if
        do k = 2, min(self%set%m, 2*self%n + 1)
            share = 0
            select case (modulo(round, 3))
            case (0)
                radius = scale(self%rho, -2*round/3)
            case (1)
                radius = self%rho*next_random(self)*(k - 2)/self%n
                share = merge(1.0_wp, next_random(self), k == 2 .and. round == 1)
            case default
                radius = scale(self%rho, round - round/3 - 2)
            end select
            do i = 1, self%n
                centre = share*middle(self%space, i)
                low = max(self%space%lo(i), centre - radius)
                high = min(self%space%hi(i), centre + radius)
                self%set%y(i, k) = low + (high - low)*next_random(self)
            end do
            call enqueue(self, k)
        end do
    end subroutine search_for_a_value

    !> The coordinate of the middle of a variable's interval, or of zero if that is open.
    pure real(wp) function middle(space, i)
        type(frame), intent(in) :: space
        integer, intent(in) :: i

        middle = space%lo(i)/2 + space%hi(i)/2
        if (max(space%upper(i), -space%lower(i)) >= huge(middle)) middle = -space%base(i)/space%scale(i)
        middle = min(max(middle, space%lo(i)), space%hi(i))
    end function middle

    !> Makes a_i the better of two opposite steps, and queues the points that combine two axes.
    pure subroutine lay_pairs(self)
        class(run_state), intent(inout) :: self
        real(wp) :: worst
        integer :: i, k

        self%opening_round = pairs_laid
        self%audit%has_stand_ins = .not. all(is_finite(self%set%f(:min(self%set%m, 2*self%n + 1))))
        worst = stand_in(self)
        do k = 1, min(self%set%m, 2*self%n + 1)
            if (.not. is_finite(self%set%f(k))) self%set%f(k) = worst
        end do
        do i = 1, min(self%n, self%set%m - self%n - 1)
            if (self%steps%a(i)*self%steps%b(i) > 0 .or. self%set%f(1 + self%n + i) >= self%set%f(1 + i)) cycle
            call swap(self%steps%a(i), self%steps%b(i))
            call swap_points(self%set, 1 + i, 1 + self%n + i)
        end do
        do k = 2*self%n + 2, self%set%m
            call write_point(stencil_point(self%steps, k), self%set%y(1:self%set%np, k))
            call enqueue(self, k)
        end do
    end subroutine lay_pairs

    subroutine build_first_model(self)
        class(run_state), intent(inout) :: self
        real(wp) :: worst, largest

        associate (set => self%set, model => self%model)
            worst = stand_in(self)
            where (.not. is_finite(set%f(:set%m))) set%f(:set%m) = worst
            set%f(set%m + 1:) = 0
            if (self%is_first_opening) self%first_f = set%f(1)
            largest = maxval(abs(set%f))
            self%values%ordinary = max(self%values%ordinary, largest)
            set%distance2 = 0
            self%trial%yd = 0
            call stencil_inverse(self%steps, set%m, set%inverse)
            call centre_on(set, 1)
            call fit_unit(model, largest)
            set%w = model%unit*set%f - model%unit*set%f(1)
            call subtract_kept_curvature(self)
            call correct_model(model, set)
            call make_explicit(self)
            call centre_on_best(model, set)
        end associate
        self%radius = self%rho
        if (.not. self%options%powell) self%radius = first_radius(self%n)*self%rho
        if (self%audit%spacing > 0) then
            self%radius = audit_reach*self%rho
            self%rho = self%rhoend
            self%audit%curvature = largest_curvature(self%model, self%set)
        end if
        self%is_first_opening = .false.
        self%has_model = .true.
        self%fresh_errors = 0
        self%since_metric = 0
        self%past = hindsight()
        self%evaluated_since_repair = .false.
        self%phase = trust_phase
    end subroutine build_first_model

    !> An audit keeps the Hessian that the run has learnt. Otherwise M is zero here.
    pure subroutine subtract_kept_curvature(self)
        class(run_state), intent(inout) :: self
        type(sparse_point) :: point
        integer :: i, j, k

        do k = 2, self%set%m
            point = stencil_point(self%steps, k)
            do j = 1, 2
                do i = 1, 2
                    self%set%w(k) = self%set%w(k) &
                        - self%model%explicit(point%axis(i), point%axis(j))*(point%length(i)*point%length(j)/2)
                end do
            end do
        end do
    end subroutine subtract_kept_curvature

    !> Folds the Hessian into M, at almost no cost because the points are sparse.
    pure subroutine make_explicit(self)
        class(run_state), intent(inout) :: self
        type(sparse_point) :: point
        integer :: i, j, k

        do k = 2, self%set%m
            point = stencil_point(self%steps, k)
            do j = 1, 2
                do i = 1, 2
                    self%model%explicit(point%axis(i), point%axis(j)) = self%model%explicit(point%axis(i), &
                        point%axis(j)) &
                        + self%model%mu(k)*(point%length(i)*point%length(j))
                end do
            end do
        end do
        self%model%mu = 0
    end subroutine make_explicit

end module bobyqa_core_opening
