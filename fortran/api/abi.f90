!> A run behind a handle: the one way into the core, which every door takes. abi.h declares it for C.
!> None of it is public.
module bobyqa_abi
    use, intrinsic :: iso_c_binding, only: c_int, c_intptr_t, c_null_ptr, c_loc, c_f_pointer
    use bobyqa_kinds, only: wp, long
    use bobyqa_problem, only: settings, most_variables, most_points, fewest_points
    use bobyqa_gate, only: failures, count_calls
    use bobyqa_run, only: run, start, request, ask, tell, note, learn, resume, halt, best_point, derivatives
    use bobyqa_dispatch, only: new_method
    use bobyqa_statement, only: statement, variable, variable_of, free_count
    implicit none
    private
    public :: limits, create, duplicate, destroy, count_variables, request_of, ask_point, tell_value, note_value
    public :: free_variables, count_earlier, learn_values, resume_run, halt_run, summarise, differentiate

    !> As in abi.h.
    type, bind(c), public :: summary
        real(wp) :: f, rho, roughness
        integer(long) :: nfev, nit, nfail
        integer(c_int) :: status
        integer(c_int) :: is_flat  !! nonzero if every value was the same
    end type summary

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

    subroutine limits(variables, points) bind(c, name="bobyqa_private_limits")
        integer(c_int), intent(out) :: variables, points

        variables = most_variables
        points = most_points
    end subroutine limits

    !> The problem must have no fault. The handle is zero if it is past the limits, or memory cannot be had.
    integer(long) function create(problem) result(handle) bind(c, name="bobyqa_private_create")
        type(statement), intent(in) :: problem
        type(settings) :: options
        type(run), pointer :: self
        integer :: n, stat

        handle = 0
        options = settings(problem%powell /= 0, problem%npt, max(problem%workers, 1), problem%maxfev, &
            merge(problem%maxtime, huge(1.0_wp), problem%maxtime > 0), problem%ftarget, &
            problem%report_iterations /= 0, problem%report_resolutions /= 0)
        n = free_count(problem)
        if (n > most_variables) return
        if (fewest_points(options, n) > most_points) return
        allocate (self, stat=stat)
        if (stat /= 0) return
        allocate (self%whole(problem%n), self%free(n), stat=stat)
        if (stat == 0 .and. n > 0) call new_method(self%search, options%powell, stat)
        if (stat == 0) call start_without_fixed(self, problem, options, stat)
        handle = handle_of(self, stat)
    end function create

    !> Clips the start, and leaves out the fixed variables.
    subroutine start_without_fixed(self, problem, options, stat)
        type(run), intent(inout) :: self
        type(statement), intent(in) :: problem
        type(settings), intent(in) :: options
        integer, intent(out) :: stat
        real(wp) :: columns(size(self%free), 4)
        type(variable) :: v
        integer :: i, j

        j = 0
        do i = 1, problem%n
            v = variable_of(problem, i)
            self%whole(i) = merge(v%lower, merge(v%upper, v%x0, v%x0 >= v%upper), v%x0 <= v%lower)
            if (.not. v%lower < v%upper) cycle
            j = j + 1
            self%free(j) = i
            columns(j, :) = [v%lower, v%upper, v%rhobeg, v%rhoend]
        end do
        call start(self, options, columns(:, 1), columns(:, 2), columns(:, 3), columns(:, 4), stat)
    end subroutine start_without_fixed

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

        self => held(handle)
        ask_point = ask(self, x)
    end function ask_point

    !> The number zero stands for the oldest point out. Returns the next request, or -1 if no such point is out.
    integer(c_int) function tell_value(handle, id, f, paid) bind(c, name="bobyqa_private_tell")
        integer(long), value :: handle, id
        real(wp), value :: f
        integer(c_int), value :: paid
        type(run), pointer :: self

        self => held(handle)
        tell_value = -1
        if (tell(self, id, f, paid /= 0)) tell_value = request(self)
    end function tell_value

    subroutine note_value(handle, x, f, paid) bind(c, name="bobyqa_private_note")
        integer(long), value :: handle
        real(wp), intent(in) :: x(*)
        real(wp), value :: f
        integer(c_int), value :: paid
        type(run), pointer :: self

        self => held(handle)
        call note(self, x, f, paid /= 0)
    end subroutine note_value

    !> Charges the budget with evaluations that a stored run has made.
    subroutine count_earlier(handle, calls, failed) bind(c, name="bobyqa_private_count")
        integer(long), value :: handle, calls, failed
        type(run), pointer :: self

        self => held(handle)
        call count_calls(self%values, calls, failed)
    end subroutine count_earlier

    subroutine learn_values(handle, free, count, x, f) bind(c, name="bobyqa_private_learn")
        integer(long), value :: handle
        integer(c_int), value :: free, count
        real(wp), intent(in) :: x(free, count), f(count)
        type(run), pointer :: self

        self => held(handle)
        call learn(self, x, f)
    end subroutine learn_values

    subroutine resume_run(handle) bind(c, name="bobyqa_private_resume")
        integer(long), value :: handle
        type(run), pointer :: self

        self => held(handle)
        call resume(self)
    end subroutine resume_run

    subroutine halt_run(handle, calls) bind(c, name="bobyqa_private_halt")
        integer(long), value :: handle
        integer(c_int), value :: calls
        type(run), pointer :: self

        self => held(handle)
        call halt(self, calls)
    end subroutine halt_run

    subroutine summarise(handle, x, figures) bind(c, name="bobyqa_private_summary")
        integer(long), value :: handle
        real(wp), intent(inout), optional :: x(*)
        type(summary), intent(out) :: figures
        type(run), pointer :: self

        self => held(handle)
        if (present(x)) call best_point(self, x)
        figures = summary(self%values%best_f, self%rho, 0.0_wp, self%values%nfev, self%nit, failures(self%values), &
            self%status, merge(0, 1, self%values%has_varied .or. self%values%nfev < 2))
        if (allocated(self%search)) figures%roughness = self%search%roughness
    end subroutine summarise

    !> In the free variables.
    subroutine differentiate(handle, free, gradient, hessian) bind(c, name="bobyqa_private_derivatives")
        integer(long), value :: handle
        integer(c_int), value :: free
        real(wp), intent(out) :: gradient(free), hessian(free, free)

        call derivatives(held(handle), gradient, hessian)
    end subroutine differentiate

end module bobyqa_abi
