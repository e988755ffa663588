!> The continuous subproblem of one choice: a run of the usual method with the discrete variables held. It starts from
!> the visits that share that choice, and from the steps and the curvature that the best choice has shown.
module bobyqa_subproblem
    use bobyqa_kinds, only: wp, long, infinity, not_a_number, is_finite
    use bobyqa_status, only: bobyqa_running, bobyqa_converged
    use bobyqa_options, only: settings
    use bobyqa_loss, only: magnify_loss
    use bobyqa_choices, only: continuous, category
    use bobyqa_gate, only: gate
    use bobyqa_pending, only: pending, holds
    use bobyqa_method, only: moves_on, proposes, waits
    use bobyqa_run, only: run, ask, tell, read_value, limit_outputs, has_derivatives
    use bobyqa_adoption, only: adopt
    use bobyqa_dispatch, only: new_method
    use bobyqa_beginning, only: variable, begin_run
    use bobyqa_point_record, only: visit_at, first_of_choice, next_of_choice
    use bobyqa_visits, only: visits
    use bobyqa_feasibility, only: apply_tolerances
    implicit none
    private
    public :: subproblem, open_subproblems, begin_subproblem, ask_subproblem, tell_subproblem, is_crawling
    public :: adopt_tolerances, measure_scales, last_derivatives, last_uncertainty, last_multipliers, last_interval

    !> Why it is run: until its first step, which measures the continuous variables; for the best choice; for another,
    !> which it may give up; and for the answer, to the user's accuracy.
    integer, parameter, public :: scaling = 1, solving = 2, checking = 3, finishing = 4
    integer, parameter, public :: has_ended = -1  !! a verdict, beside those of a method

    type :: subproblem
        !> What the user stated for the whole problem.
        type(settings) :: options
        type(variable), allocatable :: stated(:)
        real(wp), allocatable :: counts(:)
        integer :: omitted = 0
        real(wp) :: magnifier = 1
        !> What the subproblem of the best choice has measured: the first steps, and the Hessians of f and of each
        !> nonlinear constraint.
        real(wp), allocatable :: steps(:), hessians(:, :, :)
        type(run), allocatable :: inner
        integer :: task = scaling
        real(wp), allocatable :: wanted(:)  !! the latest point that it asked for
        integer(long) :: ticket = 0         !! of that, while it waits for the same point to come back
    end type subproblem

    real(wp), parameter :: rough_end = 1.0e-4_wp  !! of a first step: the accuracy of each subproblem but the last
    integer, parameter :: most_failures = 10  !! for each variable, after which a choice is taken to have no value
    real(wp), parameter :: slight_concavity = 0.01_wp  !! of the largest rise over a first step
    real(wp), parameter :: lost_share = 1.0e-12_wp  !! of a unit: a move that no subproblem needs to resolve

contains

    subroutine open_subproblems(self, options, x, lower, upper, rhobeg, rhoend, stat)
        type(subproblem), intent(inout) :: self
        type(settings), intent(in) :: options
        real(wp), intent(in) :: x(:), lower(:), upper(:), rhobeg(:), rhoend(:)
        integer, intent(out) :: stat
        integer :: i

        self%options = options
        nullify (self%options%counts, self%options%levels, self%options%sets, self%options%is_log)
        allocate (self%steps(size(x)), self%wanted(size(x)), source=0.0_wp, stat=stat)
        if (stat == 0) allocate (self%stated(size(x)), stat=stat)
        if (stat == 0 .and. associated(options%counts)) allocate (self%counts, source=options%counts, stat=stat)
        do i = 1, merge(size(x), 0, stat == 0)
            self%stated(i) = variable(x(i), lower(i), upper(i), rhobeg(i), rhoend(i))
            if (associated(options%levels)) self%stated(i)%level = options%levels(i)
        end do
    end subroutine open_subproblems

    !> For the choice of x. It begins at x only if no visit of that choice has a value.
    subroutine begin_subproblem(self, task, x, ground, best, values, stat)
        type(subproblem), intent(inout), target :: self
        integer, intent(in) :: task, best  !! the second among the visits
        real(wp), intent(in) :: x(:)
        type(visits), intent(in) :: ground
        type(gate), intent(in) :: values
        integer, intent(out) :: stat
        type(variable) :: v(ground%n)
        type(settings) :: options

        self%task = task
        options = self%options
        if (allocated(self%counts)) options%counts => self%counts
        v = self%stated
        v%x0 = x
        v%lower = merge(ground%lower, x, ground%sets%form == continuous)
        v%upper = merge(ground%upper, x, ground%sets%form == continuous)
        where (self%steps > 0) v%rhobeg = max(self%steps, v%rhoend)
        if (task /= finishing) then
            v%rhoend = max(v%rhoend, rough_end*self%steps)
            v%level = 0
            options%errordef = 0
            options%may_give_up = .true.
        end if
        if (task == checking) then
            if (values%is_feasible) options%cutoff = values%best_f
            if (shares_curvature(self, x, ground, best)) options%hessians => self%hessians
        end if
        stat = 0
        if (.not. allocated(self%inner)) allocate (self%inner, stat=stat)
        if (stat == 0) call begin_inner(self%inner, options, v, ground, stat)
        if (stat /= 0) return
        call self%inner%search%omit(self%omitted)
        if (abs(self%magnifier - 1) > 0) then
            call magnify_loss(self%inner%misfit, self%magnifier)
            call self%inner%search%magnify(self%magnifier)
        end if
        associate (limits => ground%limits, k => ground%limits%nonlinear)
            if (k > 0) stat = merge(0, 1, limit_outputs(self%inner, limits%lower(:k), limits%upper(:k)))
        end associate
        if (stat == 0) call give_visits(self%inner, ground, first_of_choice(ground, x), stat)
    end subroutine begin_subproblem

    !> With the best choice. Another label may be another function altogether.
    pure logical function shares_curvature(self, x, ground, best)
        type(subproblem), intent(in) :: self
        real(wp), intent(in) :: x(:)
        type(visits), intent(in) :: ground
        integer, intent(in) :: best

        shares_curvature = allocated(self%hessians) &
            .and. all(abs(x - ground%x(:, best)) <= 0 .or. ground%sets%form /= category)
    end function shares_curvature

    !> The outer run keeps the budget and the time. `options` and `v` are used up.
    subroutine begin_inner(inner, options, v, ground, stat)
        type(run), intent(out) :: inner
        type(settings), intent(inout) :: options
        type(variable), intent(inout) :: v(:)
        type(visits), intent(in) :: ground
        integer, intent(out) :: stat

        options%npt = 0
        options%is_stage = .true.
        options%maxfev = 2_long**62
        options%maxtime = infinity
        options%ftarget = -infinity
        options%asynchronous = .false.
        options%report_iterations = .false.
        options%report_resolutions = .false.
        stat = 0
        if (options%constrained) call copy_rows(inner, ground, stat)
        if (stat == 0) call begin_run(inner, options, v, new_method, stat)
    end subroutine begin_inner

    subroutine copy_rows(inner, ground, stat)
        type(run), intent(inout) :: inner
        type(visits), intent(in) :: ground
        integer, intent(out) :: stat

        associate (rows => inner%map%linear, limits => ground%limits, k => ground%limits%nonlinear)
            allocate (rows%matrix, source=limits%gradients, stat=stat)
            if (stat == 0) allocate (rows%is_kept, source=limits%is_kept, stat=stat)
            if (stat == 0) allocate (rows%lower(limits%count - k), rows%upper(limits%count - k), stat=stat)
            if (stat /= 0) return
            rows%lower = limits%lower(k + 1:) - limits%offsets
            rows%upper = limits%upper(k + 1:) - limits%offsets
        end associate
    end subroutine copy_rows

    subroutine give_visits(inner, ground, first, stat)
        type(run), intent(inout) :: inner
        type(visits), intent(in) :: ground
        integer, intent(in) :: first  !! visit of its choice, or zero
        integer, intent(out) :: stat
        real(wp), allocatable :: x(:, :), f(:), outputs(:, :)
        logical, allocatable :: is_paid(:)
        integer :: k, used

        stat = 0
        if (first == 0) return
        used = 0
        k = first
        do while (k > 0)
            used = used + 1
            k = next_of_choice(ground, k)
        end do
        allocate (x(ground%n, used), f(used), outputs(own_width(ground), used), stat=stat)
        if (stat == 0) allocate (is_paid(used), source=.false., stat=stat)
        if (stat /= 0) return
        k = first
        do used = 1, size(f)
            x(:, used) = ground%x(:, k)
            f(used) = ground%f(k)
            outputs(:, used) = ground%outputs(:own_width(ground), k)
            k = next_of_choice(ground, k)
        end do
        call adopt(inner, x, f, outputs, is_paid, stat)
    end subroutine give_visits

    !> One move. A point that has been visited is answered from the record. `resolution` falls with the inner run's.
    integer function ask_subproblem(self, ground, out, x, ticket, resolution) result(verdict)
        type(subproblem), intent(inout) :: self
        type(visits), intent(in) :: ground
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:), resolution
        integer(long), intent(inout) :: ticket
        real(wp) :: slack(size(x))
        logical :: is_cut
        integer :: k

        associate (inner => self%inner)
            is_cut = self%task == scaling .and. inner%nit > 0
            if (.not. is_finite(inner%values%best_f)) is_cut = inner%values%nfev > most_failures*size(inner%map%free)
            is_cut = is_cut .or. is_crawling(self)
            if (self%ticket == 0 .and. .not. is_cut) self%ticket = ask(inner, self%wanted)
            resolution = min(resolution, inner%rho)
            verdict = waits
            if (self%ticket > 0) then
                ! Logarithms that differ by less than this are the same point to the user.
                slack = min(2*epsilon(x)*(1 + abs(self%wanted)), lost_share*ground%unit)
                if (holds(out, self%wanted, slack)) return
                x = self%wanted
                ticket = self%ticket
                self%ticket = 0
                k = visit_at(ground, x, slack)
                verdict = merge(proposes, moves_on, k == 0)
                if (k > 0) call tell_subproblem(self, ticket, ground, k)
            else if (out%count == 0) then
                verdict = merge(has_ended, moves_on, is_cut .or. inner%status /= bobyqa_running)
            end if
        end associate
    end function ask_subproblem

    !> The inner run works out the values of the linear constraints itself.
    pure integer function own_width(ground)
        type(visits), intent(in) :: ground

        own_width = size(ground%outputs, 1) - ground%limits%count + ground%limits%nonlinear
    end function own_width

    subroutine tell_subproblem(self, id, ground, k)
        type(subproblem), intent(inout), target :: self
        integer(long), intent(in) :: id
        type(visits), intent(in), target :: ground
        integer, intent(in) :: k  !! the visit that answers it
        real(wp), pointer, contiguous :: given(:)
        real(wp) :: f
        logical :: is_told

        f = ground%f(k)
        is_told = read_value(self%inner, f, ground%outputs(:merge(own_width(ground), 0, is_finite(f)), k), given)
        if (is_told) is_told = tell(self%inner, id, f, given, paid=.true.)
    end subroutine tell_subproblem

    !> Along the edge of a region that fails. That is slow, and the choice is the best already, so it waits for the end.
    pure logical function is_crawling(self)
        type(subproblem), intent(in) :: self

        associate (own => self%inner%values)
            is_crawling = self%task /= finishing .and. self%inner%status == bobyqa_running .and. own%is_feasible &
                .and. own%not_finite > most_failures*(size(self%inner%map%free) + 1)
            if (is_crawling) is_crawling = is_finite(own%best_f)
            if (is_crawling) is_crawling = own%best_f < self%inner%options%cutoff
        end associate
    end function is_crawling

    !> Those that it has measured for the constraints, unless it was a neighbour that lost.
    subroutine adopt_tolerances(self, ground, values)
        type(subproblem), intent(in) :: self
        type(visits), intent(inout) :: ground
        type(gate), intent(inout) :: values

        associate (own => self%inner%values, limits => ground%limits, k => ground%limits%nonlinear)
            if (limits%count == 0 .or. .not. is_finite(own%best_f)) return
            if (self%task == checking .and. .not. (own%is_feasible .and. own%best_f < self%inner%options%cutoff)) return
            limits%tolerance(:k) = own%limits%tolerance(:k)
            limits%tolerance(k + 1:) = max(limits%tolerance(k + 1:), own%limits%tolerance(k + 1:limits%count))
        end associate
        call apply_tolerances(ground, values)
    end subroutine adopt_tolerances

    !> Keeps the first step of each variable that the run was free to move, and its Hessians if it found a smooth
    !> minimum. A start such as 1e6 says little of a scale, but the curvature there does: over a step, f
    !> should rise by no more than the `gain` of the search.
    subroutine measure_scales(self, gain, stat)
        type(subproblem), intent(inout) :: self
        real(wp), intent(in) :: gain
        integer, intent(out) :: stat
        real(wp), allocatable :: hessians(:, :, :), lagrangian(:, :)
        real(wp) :: own(size(self%inner%map%free)), multipliers(self%inner%values%limits%count)
        integer :: k

        deallocate (self%hessians, stat=stat)
        stat = 0
        if (size(own) == 0) return
        associate (inner => self%inner, n => size(own), nonlinear => self%inner%values%limits%nonlinear)
            call inner%search%first_steps(own)
            self%steps(inner%map%free) = own
            if (inner%status /= bobyqa_converged .or. inner%search%roughness > 0) return
            allocate (hessians(n, n, 1 + nonlinear), lagrangian(n, n), source=not_a_number, stat=stat)
            if (stat /= 0) return
            call inner%search%hessians(hessians)
            multipliers = 0
            call inner%search%multipliers(multipliers)
            lagrangian = hessians(:, :, 1)
            do k = 1, nonlinear
                if (abs(multipliers(k)) > 0) lagrangian = lagrangian - multipliers(k)*hessians(:, :, 1 + k)
            end do
            if (.not. is_plausible(lagrangian, own)) return
            do k = 1, merge(n, 0, gain > 0)
                if (hessians(k, k, 1) > 0) own(k) = min(own(k), sqrt(2*gain)/sqrt(hessians(k, k, 1)))
            end do
            self%steps(inner%map%free) = own
        end associate
        call move_alloc(hessians, self%hessians)
    end subroutine measure_scales

    !> Whether each pair of variables has a nearly convex model. Where constraints fix the minimum, the curvature across
    !> them is never needed, and may be far from the truth.
    pure logical function is_plausible(hessian, steps)
        real(wp), intent(in) :: hessian(:, :), steps(:)
        real(wp) :: rises(size(steps)), roots(size(steps))
        integer :: k

        is_plausible = all(is_finite(hessian))
        if (.not. is_plausible) return
        do k = 1, size(steps)
            rises(k) = hessian(k, k)*steps(k)*steps(k)
        end do
        roots = sqrt(max(rises + slight_concavity*maxval(rises), 0.0_wp))
        do k = 1, size(steps)
            if (any(abs(hessian(:, k))*steps*steps(k)/2 > roots*roots(k))) is_plausible = .false.
        end do
    end function is_plausible

    !> What follows is known only from the last subproblem, and so only for the continuous variables.
    pure logical function has_finish(self)
        type(subproblem), intent(in) :: self

        has_finish = self%task == finishing
        if (has_finish) has_finish = has_derivatives(self%inner)
    end function has_finish

    subroutine last_derivatives(self, gradient, hessian)
        type(subproblem), intent(in) :: self
        real(wp), contiguous, intent(inout) :: gradient(:), hessian(:, :)
        real(wp), allocatable :: first(:), second(:, :)
        integer :: stat

        if (.not. has_finish(self)) return
        associate (free => self%inner%map%free, n => size(self%inner%map%free))
            allocate (first(n), second(n, n), source=gradient(1), stat=stat)
            if (stat /= 0) return
            call self%inner%search%derivatives(first, second)
            gradient(free) = first
            hessian(free, free) = second
        end associate
    end subroutine last_derivatives

    subroutine last_uncertainty(self, jacobian, covariance)
        type(subproblem), intent(inout) :: self
        real(wp), contiguous, intent(inout) :: jacobian(:, :), covariance(:, :)
        real(wp), allocatable :: columns(:, :), square(:, :)
        integer :: stat

        if (.not. has_finish(self)) return
        associate (free => self%inner%map%free, n => size(self%inner%map%free))
            allocate (columns(size(jacobian, 1), n), square(n, n + 1), source=covariance(1, 1), stat=stat)
            if (stat /= 0) return
            call self%inner%search%uncertainty(columns, square)
            jacobian(:, free) = columns
            covariance(free, free) = square(:, :n)
            if (size(covariance, 2) > size(covariance, 1)) covariance(free, size(covariance, 2)) = square(:, n + 1)
        end associate
    end subroutine last_uncertainty

    subroutine last_multipliers(self, values)
        type(subproblem), intent(in) :: self
        real(wp), contiguous, intent(inout) :: values(:)

        if (self%task /= finishing) return
        if (size(self%inner%map%free) > 0) call self%inner%search%multipliers(values)
    end subroutine last_multipliers

    subroutine last_interval(self, i, ends)
        type(subproblem), intent(in) :: self
        integer, intent(in) :: i
        real(wp), intent(inout) :: ends(2)

        if (.not. has_finish(self)) return
        if (any(self%inner%map%free == i)) call self%inner%search%interval(count(self%inner%map%free <= i), ends)
    end subroutine last_interval

end module bobyqa_subproblem
