!> A run behind a handle: the one way into the core, which every door takes. abi.h declares it for C.
!> None of it is public.
module bobyqa_abi
    use, intrinsic :: iso_c_binding, only: c_int, c_intptr_t, c_null_ptr, c_loc, c_f_pointer
    use bobyqa_kinds, only: wp, long, not_a_number, is_finite
    use bobyqa_arithmetic, only: host_arithmetic, hold, release
    use bobyqa_problem, only: settings, most_variables, most_points, fewest_points, most_dense_variables
    use bobyqa_gate, only: count_calls
    use bobyqa_run, only: run, start, request, ask, tell, note, learn, resume, halt, expect_outputs, limit_outputs, &
        finish
    use bobyqa_status, only: bobyqa_infeasible
    use bobyqa_constraints, only: constraints, copy_constraints, most_constraints
    use bobyqa_outputs, only: cost_of
    use bobyqa_dispatch, only: new_method, prepare_linear
    use bobyqa_statement, only: statement, variable, variable_of, free_count, read_linear
    implicit none
    private
    public :: held, limits, create, state_limits, duplicate, destroy, count_variables, free_variables, request_of, &
        ask_point, tell_value, tell_outputs, cost, note_value, count_earlier, learn_values, resume_run, halt_run

    real(wp), parameter :: none(0) = 0

contains

    function held(handle) result(self)
        integer(long), intent(in) :: handle
        type(run), pointer :: self

        call c_f_pointer(transfer(int(handle, c_intptr_t), c_null_ptr), self)
    end function held

    !> Zero, and the run is freed, if it could not be made whole.
    integer(long) function handle_of(self, stat) result(handle)
        type(run), pointer, intent(inout) :: self
        integer, value :: stat

        handle = 0
        if (stat == 0) then
            handle = transfer(c_loc(self), 0_c_intptr_t)
        else
            deallocate (self, stat=stat)
        end if
    end function handle_of

    subroutine limits(variables, points, dense_variables, constraints) bind(c, name="bobyqa_private_limits")
        integer(c_int), intent(out) :: variables, points, dense_variables, constraints

        variables = most_variables
        points = most_points
        dense_variables = most_dense_variables
        constraints = most_constraints
    end subroutine limits

    !> The problem must have no fault. The handle is zero if it is past the limits, or memory cannot be had.
    integer(long) function create(problem) result(handle) bind(c, name="bobyqa_private_create")
        type(statement), intent(in) :: problem
        type(settings) :: options
        type(run), pointer :: self
        integer :: n, stat
        type(host_arithmetic) :: host

        handle = 0
        options = settings(problem%powell /= 0, problem%npt, max(problem%workers, 1), problem%maxfev, &
            merge(problem%maxtime, huge(1.0_wp), problem%maxtime > 0), problem%ftarget, &
            problem%least_squares /= 0, problem%absolute_sigma /= 0, problem%errordef, problem%constrained /= 0, &
            problem%asynchronous /= 0, &
            problem%report_iterations /= 0, problem%report_resolutions /= 0)
        n = free_count(problem)
        if (n > merge(most_dense_variables, most_variables, options%least_squares .or. options%errordef > 0 &
            .or. options%constrained)) return
        if (problem%linear > most_constraints) return
        if (fewest_points(options, n) > most_points) return
        allocate (self, stat=stat)
        if (stat /= 0) return
        allocate (self%whole(problem%n), stat=stat)
        call hold(host)
        if (stat == 0) call start_without_fixed(self, problem, options, stat)
        call release(host)
        handle = handle_of(self, stat)
    end function create

    !> Clips the start, and leaves out the variables that are fixed, or that follow from the others.
    subroutine start_without_fixed(self, problem, options, stat)
        type(run), intent(inout) :: self
        type(statement), intent(in) :: problem
        type(settings), intent(in) :: options
        integer, intent(out) :: stat
        real(wp), allocatable :: columns(:, :)
        type(variable) :: v
        logical :: is_possible
        integer :: i, n

        allocate (columns(problem%n, 4), stat=stat)
        if (stat /= 0) return
        do i = 1, problem%n
            v = variable_of(problem, i)
            self%whole(i) = merge(v%lower, merge(v%upper, v%x0, v%x0 >= v%upper), v%x0 <= v%lower)
            columns(i, :) = [max(v%lower, -huge(v%x0)), min(v%upper, huge(v%x0)), v%rhobeg, v%rhoend]
        end do
        is_possible = .true.
        if (options%constrained) call take_linear(self, problem, columns(:, 1), columns(:, 2), is_possible, stat)
        if (stat == 0) allocate (self%free(count(columns(:, 1) < columns(:, 2))), stat=stat)
        if (stat /= 0) return
        n = 0
        do i = 1, problem%n
            if (.not. columns(i, 1) < columns(i, 2)) cycle
            n = n + 1
            self%free(n) = i
            columns(n, :) = columns(i, :)
        end do
        if (n > 0) call new_method(self%search, options, n, stat)
        if (stat == 0) call start(self, options, columns(:n, 1), columns(:n, 2), columns(:n, 3), columns(:n, 4), stat)
        if (stat /= 0 .or. is_possible) return
        self%values%best_x = self%whole(self%free)
        call finish(self, bobyqa_infeasible)
    end subroutine start_without_fixed

    !> The bounds of a variable that follows from the others are made equal.
    subroutine take_linear(self, problem, lower, upper, is_possible, stat)
        type(run), intent(inout) :: self
        type(statement), intent(in) :: problem
        real(wp), intent(inout) :: lower(:), upper(:)
        logical, intent(out) :: is_possible
        integer, intent(out) :: stat
        type(constraints) :: linear

        linear%ctol = problem%ctol
        call read_linear(problem, self%linear, stat)
        if (stat == 0) call prepare_linear(self%linear, self%whole, lower, upper, linear, is_possible, stat)
        if (stat == 0) call copy_constraints(linear, none, none, self%values%limits, stat)
        if (stat == 0) upper(self%linear%dependent) = lower(self%linear%dependent)
    end subroutine take_linear

    !> See `limit_outputs`. Returns 1 if they were taken.
    integer(c_int) function state_limits(handle, count, lower, upper) bind(c, name="bobyqa_private_limit_outputs")
        integer(long), value :: handle
        integer(c_int), value :: count
        real(wp), intent(in) :: lower(count), upper(count)
        type(run), pointer :: self

        self => held(handle)
        state_limits = merge(1, 0, limit_outputs(self, lower, upper))
    end function state_limits

    integer(long) function duplicate(handle) bind(c, name="bobyqa_private_duplicate")
        integer(long), value :: handle
        type(run), pointer :: self, twin
        integer :: stat

        duplicate = 0
        self => held(handle)
        allocate (twin, source=self, stat=stat)
        if (stat == 0) duplicate = handle_of(twin, stat)
    end function duplicate

    subroutine destroy(handle) bind(c, name="bobyqa_private_destroy")
        integer(long), value :: handle
        type(run), pointer :: self
        integer :: stat

        self => held(handle)
        deallocate (self, stat=stat)
    end subroutine destroy

    subroutine count_variables(handle, all, free) bind(c, name="bobyqa_private_sizes")
        integer(long), value :: handle
        integer(c_int), intent(out) :: all, free
        type(run), pointer :: self

        self => held(handle)
        all = size(self%whole)
        free = size(self%free)
    end subroutine count_variables

    !> Their places in x, counting from 1.
    subroutine free_variables(handle, free, places) bind(c, name="bobyqa_private_free_variables")
        integer(long), value :: handle
        integer(c_int), value :: free
        integer(c_int), intent(out) :: places(free)
        type(run), pointer :: self

        self => held(handle)
        places = self%free
    end subroutine free_variables

    integer(c_int) function request_of(handle) bind(c, name="bobyqa_private_request")
        integer(long), value :: handle

        request_of = request(held(handle))
    end function request_of

    !> Returns the point's number, or zero if there is none for now.
    integer(long) function ask_point(handle, x) bind(c, name="bobyqa_private_ask")
        integer(long), value :: handle
        real(wp), intent(inout) :: x(*)
        type(run), pointer :: self
        type(host_arithmetic) :: host

        self => held(handle)
        if (self%is_ready .and. .not. self%options%constrained) then  ! the point is only copied
            ask_point = ask(self, x)
        else
            call hold(host)
            ask_point = ask(self, x)
            call release(host)
        end if
    end function ask_point

    !> The number zero stands for the oldest point out. Returns the next request, or -1 if no such point is out.
    integer(c_int) function tell_value(handle, id, f, paid) bind(c, name="bobyqa_private_tell")
        integer(long), value :: handle, id
        real(wp), value :: f
        integer(c_int), value :: paid
        type(run), pointer :: self
        type(host_arithmetic) :: host

        self => held(handle)
        if (self%options%constrained .and. is_finite(f)) then
            tell_value = tell_outputs(handle, id, f, 0, none, paid)
        else
            tell_value = -1
            call hold(host)
            if (tell(self, id, f, none, paid /= 0)) tell_value = request(self)
            call release(host)
        end if
    end function tell_value

    !> The same with a fit's residuals, which replace f, and then the values of the nonlinear constraints. Returns -2,
    !> with nothing changed, if they are too many or their number changes.
    integer(c_int) function tell_outputs(handle, id, f, count, outputs, paid) &
        bind(c, name="bobyqa_private_tell_outputs")
        integer(long), value :: handle, id
        real(wp), value :: f
        integer(c_int), value :: count, paid
        real(wp), intent(in) :: outputs(count)
        type(run), pointer :: self
        integer :: given
        type(host_arithmetic) :: host

        self => held(handle)
        tell_outputs = -2
        call hold(host)
        if (read_value(self, f, outputs, given)) then
            tell_outputs = -1
            if (tell(self, id, f, outputs(:given), paid /= 0)) tell_outputs = request(self)
        end if
        call release(host)
    end function tell_outputs

    !> False if the number of outputs is wrong. One that is not finite fails the evaluation, and none are then `given`.
    logical function read_value(self, f, outputs, given) result(fits)
        type(run), intent(inout) :: self
        real(wp), intent(inout) :: f
        real(wp), contiguous, intent(in) :: outputs(:)
        integer, intent(out) :: given
        integer :: residuals

        residuals = max(size(outputs) - self%values%limits%nonlinear, 0)
        if (self%options%least_squares .and. residuals > 0) f = cost_of(outputs(:residuals))
        if (.not. all(is_finite(outputs(residuals + 1:)))) f = not_a_number
        given = merge(size(outputs), 0, is_finite(f))
        fits = .not. is_finite(f) .or. .not. (self%options%least_squares .or. self%options%constrained)
        if (.not. fits) fits = expect_outputs(self, size(outputs))
    end function read_value

    real(wp) function cost(count, residuals) bind(c, name="bobyqa_private_cost")
        integer(c_int), value :: count
        real(wp), intent(in) :: residuals(count)
        type(host_arithmetic) :: host

        call hold(host)
        cost = cost_of(residuals)
        call release(host)
    end function cost

    !> Outputs of the wrong number are left out, and the value with them.
    subroutine note_value(handle, x, f, count, outputs, paid, is_offered) bind(c, name="bobyqa_private_note")
        integer(long), value :: handle
        integer(c_int), value :: count, paid, is_offered
        real(wp), intent(in) :: x(*), outputs(count)
        real(wp), value :: f
        type(run), pointer :: self
        integer :: given
        type(host_arithmetic) :: host

        self => held(handle)
        call hold(host)
        if (read_value(self, f, outputs, given)) call note(self, x, f, outputs(:given), paid /= 0, is_offered /= 0)
        call release(host)
    end subroutine note_value

    !> Charges the budget with evaluations that a stored run has made.
    subroutine count_earlier(handle, calls, failed) bind(c, name="bobyqa_private_count")
        integer(long), value :: handle, calls, failed
        type(run), pointer :: self

        self => held(handle)
        call count_calls(self%values, calls, failed)
    end subroutine count_earlier

    subroutine learn_values(handle, n, count, width, x, f, outputs) bind(c, name="bobyqa_private_learn")
        integer(long), value :: handle
        integer(c_int), value :: n, count, width
        real(wp), intent(in) :: x(n, count), f(count), outputs(width, count)
        type(run), pointer :: self
        type(host_arithmetic) :: host

        self => held(handle)
        call hold(host)
        call learn(self, x, f, outputs)
        call release(host)
    end subroutine learn_values

    subroutine resume_run(handle) bind(c, name="bobyqa_private_resume")
        integer(long), value :: handle
        type(run), pointer :: self
        type(host_arithmetic) :: host

        self => held(handle)
        call hold(host)
        call resume(self)
        call release(host)
    end subroutine resume_run

    subroutine halt_run(handle, calls) bind(c, name="bobyqa_private_halt")
        integer(long), value :: handle
        integer(c_int), value :: calls
        type(run), pointer :: self

        self => held(handle)
        call halt(self, calls)
    end subroutine halt_run

end module bobyqa_abi
