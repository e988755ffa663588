!> The part of the ABI that reads what a run has found.
module bobyqa_abi_results
    use, intrinsic :: iso_c_binding, only: c_int
    use bobyqa_kinds, only: wp, long, not_a_number, is_finite, infinity
    use bobyqa_arithmetic, only: host_arithmetic, hold, release
    use bobyqa_gate, only: failures
    use bobyqa_ledger, only: unmagnified, most_outputs, own_outputs
    use bobyqa_run, only: run, best_point, derivatives, has_derivatives
    use bobyqa_space, only: user_value, stretch
    use bobyqa_adoption, only: excess
    use bobyqa_abi, only: held
    implicit none
    private
    public :: summarise

    !> As in abi.h.
    type, bind(c), public :: summary
        real(wp) :: f, rho, roughness
        integer(long) :: nfev, nit, nfail
        integer(c_int) :: status
        integer(c_int) :: is_flat  !! nonzero if every value was the same
    end type summary

contains

    !> At the best point, for the nonlinear constraints and then the linear. NaN where they are not known.
    subroutine describe_constraints(handle, count, values, multipliers, violation, is_feasible) &
        bind(c, name="bobyqa_private_constraints")
        integer(long), value :: handle
        integer(c_int), value :: count
        real(wp), intent(out) :: values(count), multipliers(count), violation
        integer(c_int), intent(out) :: is_feasible
        type(run), pointer :: self
        integer :: i

        self => held(handle)
        values = not_a_number
        multipliers = not_a_number
        violation = not_a_number
        is_feasible = 0
        associate (gate => self%values, limits => self%values%limits)
            if (.not. is_finite(gate%best_f) .or. count > limits%count) return
            do i = 1, count  ! without constraints there may be no outputs at all
                values(i) = gate%best_outputs(size(gate%best_outputs) - limits%count + i)
            end do
            violation = gate%best_violation
            is_feasible = merge(1, 0, gate%is_feasible)
            if (allocated(self%search) .and. size(self%map%free) > 0) call self%search%multipliers(multipliers)
            multipliers = unmagnified(self%ledger, multipliers)
            do i = limits%nonlinear + 1, count
                if (limits%is_kept(i - limits%nonlinear) &
                    .and. limits%lower(i) >= limits%upper(i)) multipliers(i) = not_a_number
            end do
        end associate
    end subroutine describe_constraints

    !> For a point whose nonlinear constraints have these values: see `excess`.
    real(wp) function violation_at(handle, x, count, outputs) bind(c, name="bobyqa_private_violation")
        integer(long), value :: handle
        integer(c_int), value :: count
        real(wp), intent(in) :: x(*), outputs(count)
        type(run), pointer :: self

        self => held(handle)
        violation_at = not_a_number
        if (count == own_outputs(self%ledger)) violation_at = excess(self%ledger, x(:size(self%map%whole)), outputs)
    end function violation_at

    !> Of the latest evaluations.
    integer(c_int) function failures_in_a_row(handle) bind(c, name="bobyqa_private_failures_in_a_row")
        integer(long), value :: handle
        type(run), pointer :: self

        self => held(handle)
        failures_in_a_row = self%values%lookout%failures
    end function failures_in_a_row

    !> Of the residuals. The count is zero until it is known.
    subroutine count_outputs(handle, count, most) bind(c, name="bobyqa_private_outputs")
        integer(long), value :: handle
        integer(c_int), intent(out) :: count, most
        type(run), pointer :: self

        self => held(handle)
        count = max(self%width - own_outputs(self%ledger), 0)
        most = most_outputs(self%ledger)
    end subroutine count_outputs

    subroutine best_outputs(handle, count, outputs) bind(c, name="bobyqa_private_best_outputs")
        integer(long), value :: handle
        integer(c_int), value :: count
        real(wp), intent(out) :: outputs(count)
        type(run), pointer :: self

        self => held(handle)
        if (count == 0) return
        outputs = self%values%best_outputs(:count)/self%magnifier
        if (allocated(self%holes%is_omitted)) outputs = merge(not_a_number, outputs, self%holes%is_omitted)
    end subroutine best_outputs

    !> Counting from 1: the first residual that was never finite, though others were. Zero if there is none.
    integer(c_int) function first_gap(handle) bind(c, name="bobyqa_private_first_gap")
        integer(long), value :: handle
        type(run), pointer :: self
        integer :: i

        self => held(handle)
        first_gap = 0
        if (self%width >= 0 .or. .not. allocated(self%holes%was_never_finite)) return
        do i = size(self%holes%was_never_finite), 1, -1
            if (self%holes%was_never_finite(i)) first_gap = i
        end do
    end function first_gap

    !> The two ends for each variable, and NaN where they are not known.
    subroutine intervals(handle, n, ends) bind(c, name="bobyqa_private_intervals")
        integer(long), value :: handle
        integer(c_int), value :: n
        real(wp), intent(out) :: ends(2, n)
        type(run), pointer :: self
        integer :: i

        self => held(handle)
        ends = not_a_number
        if (self%options%absolute_sigma .and. abs(self%magnifier - 1) > 0) return
        do i = 1, size(self%map%free)
            associate (own => ends(:, self%map%free(i)))
                call self%search%interval(i, own)
                own = [user_value(self%map, i, own(1)), user_value(self%map, i, own(2))]
            end associate
        end do
    end subroutine intervals

    subroutine summarise(handle, x, figures) bind(c, name="bobyqa_private_summary")
        integer(long), value :: handle
        real(wp), intent(inout), optional :: x(*)
        type(summary), intent(out) :: figures
        type(run), pointer :: self
        real(wp) :: longest
        integer :: i

        self => held(handle)
        if (present(x)) call best_point(self, x)
        figures = summary(unmagnified(self%ledger, self%values%best_f), self%rho, &
            unmagnified(self%ledger, self%search%roughness), self%values%nfev, self%nit, failures(self%values), &
            self%status, merge(0, 1, self%values%has_varied .or. self%values%nfev < 2 .or. self%options%constrained))
        if (.not. allocated(self%map%logs)) return
        longest = 0
        do i = 1, size(self%map%free)
            longest = max(longest, stretch(self%map, i, self%values%best_x(i)))
        end do
        figures%rho = longest*self%rho
    end subroutine summarise

    !> For each variable: -1 if the best point is on its lower bound, 1 on its upper, 2 if it is fixed, or else 0.
    subroutine active_bounds(handle, n, sides) bind(c, name="bobyqa_private_active_bounds")
        integer(long), value :: handle
        integer(c_int), value :: n
        integer(c_int), intent(out) :: sides(n)
        type(run), pointer :: self
        real(wp), allocatable :: whole(:)
        integer :: i, stat

        self => held(handle)
        sides = 2
        do i = 1, size(self%map%free)
            associate (x => self%values%best_x(i))
                sides(self%map%free(i)) = merge(-1, merge(1, 0, x >= self%map%box(i, 2)), x <= self%map%box(i, 1))
            end associate
        end do
        if (.not. allocated(self%map%linear%dependent)) return
        allocate (whole(n), stat=stat)
        if (stat /= 0) return
        call best_point(self, whole)
        do i = 1, size(self%map%linear%dependent)
            associate (x => whole(self%map%linear%dependent(i)), box => self%map%linear%box(:, i))
                sides(self%map%linear%dependent(i)) = merge(-1, merge(1, 0, x >= box(2)), x <= box(1))
            end associate
        end do
    end subroutine active_bounds

    !> In the free variables.
    subroutine differentiate(handle, free, gradient, hessian) bind(c, name="bobyqa_private_derivatives")
        integer(long), value :: handle
        integer(c_int), value :: free
        real(wp), intent(out) :: gradient(free), hessian(free, free)
        type(host_arithmetic) :: host

        call hold(host)
        call derivatives(held(handle), gradient, hessian)
        call release(host)
    end subroutine differentiate

    !> In the free variables, and NaN where they are not known. A count of zero leaves out the Jacobian. With one
    !> column to spare, the covariance is followed by the standard errors.
    subroutine uncertainty(handle, free, count, columns, jacobian, covariance) &
        bind(c, name="bobyqa_private_uncertainty")
        integer(long), value :: handle
        integer(c_int), value :: free, count, columns
        real(wp), intent(out) :: jacobian(count, free), covariance(free, columns)
        type(run), pointer :: self
        real(wp) :: slope
        integer :: i
        type(host_arithmetic) :: host

        self => held(handle)
        jacobian = not_a_number
        covariance = not_a_number
        call hold(host)
        if (has_derivatives(self)) call self%search%uncertainty(jacobian, covariance)
        do i = 1, merge(free, 0, allocated(self%map%logs))
            slope = stretch(self%map, i, self%values%best_x(i))
            jacobian(:, i) = jacobian(:, i)/slope
            covariance(i, :) = covariance(i, :)*slope
            covariance(:, i) = covariance(:, i)*slope
        end do
        if (abs(self%magnifier - 1) > 0) then
            jacobian = jacobian/self%magnifier
            if (self%options%absolute_sigma) covariance = covariance*self%magnifier
            if (self%options%absolute_sigma) covariance(:, :free) = covariance(:, :free)*self%magnifier
        end if
        call release(host)
    end subroutine uncertainty

    !> Before any value: see `method`.
    subroutine first_steps(handle, free, steps) bind(c, name="bobyqa_private_first_steps")
        integer(long), value :: handle
        integer(c_int), value :: free
        real(wp), intent(inout) :: steps(free)
        type(run), pointer :: self
        integer :: i

        self => held(handle)
        if (free > 0) call self%search%first_steps(steps)
        do i = 1, free
            steps(i) = steps(i)*stretch(self%map, i, self%values%best_x(i))
        end do
    end subroutine first_steps

    !> Of the free variables, in the search's units.
    subroutine box(handle, free, sides) bind(c, name="bobyqa_private_box")
        integer(long), value :: handle
        integer(c_int), value :: free
        real(wp), intent(out) :: sides(free, 2)
        type(run), pointer :: self

        self => held(handle)
        sides = merge(sign(infinity, self%map%box), self%map%box, abs(self%map%box) >= huge(sides))
    end subroutine box

end module bobyqa_abi_results
