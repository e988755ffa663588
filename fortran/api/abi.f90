!> A run behind a handle: the one way into the core, which every door takes. abi.h declares it for C.
!> None of it is public.
module bobyqa_abi
    use, intrinsic :: iso_c_binding, only: c_int, c_intptr_t, c_null_ptr, c_loc, c_f_pointer
    use bobyqa_kinds, only: wp, is_finite, long
    use bobyqa_arithmetic, only: host_arithmetic, hold, release
    use bobyqa_options, only: settings, settings_of, counts_id, intervals_id
    use bobyqa_problem, only: most_variables, most_points, most_dense_variables, full_quadratic
    use bobyqa_shelf, only: take
    use bobyqa_run, only: run, unmagnified, &
        start, request, ask, tell, note, allows, resume, halt, read_value, limit_outputs, finish
    use bobyqa_adoption, only: adopt
    use bobyqa_status, only: bobyqa_infeasible
    use bobyqa_constraints, only: constraints, copy_constraints, most_constraints
    use bobyqa_dispatch, only: new_method, prepare_linear
    use bobyqa_statement, only: statement, variable, variable_of, free_count, read_linear
    implicit none
    private
    public :: held, create, destroy, request_of, ask_point, tell_value, resume_run, halt_run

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
        options = settings_of(problem%options)
        n = free_count(problem)
        if (n > merge(most_dense_variables, most_variables, options%least_squares .or. options%errordef > 0 &
            .or. options%constrained)) return
        if (problem%linear > most_constraints .or. min(int(options%npt, long), full_quadratic(n)) > most_points) return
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
        type(settings), intent(inout) :: options
        integer, intent(out) :: stat
        real(wp), allocatable, target :: columns(:, :)
        type(variable) :: v
        logical :: is_possible
        integer :: i, n

        allocate (columns(problem%n, 5), stat=stat)
        if (stat /= 0) return
        self%counts = int(problem%options(counts_id))
        if (self%counts > 0) call c_f_pointer(problem%counts, options%counts, [self%counts])
        if (problem%options(intervals_id) > 0) call c_f_pointer(problem%levels, options%levels, [problem%n])
        do i = 1, problem%n
            v = variable_of(problem, i)
            self%whole(i) = merge(v%lower, merge(v%upper, v%x0, v%x0 >= v%upper), v%x0 <= v%lower)
            columns(i, :) = [max(v%lower, -huge(v%x0)), min(v%upper, huge(v%x0)), v%rhobeg, v%rhoend, 0.0_wp]
            if (associated(options%levels)) columns(i, 5) = options%levels(i)
        end do
        is_possible = .true.
        if (options%constrained) call take_linear(self, problem, options%ctol, columns(:, 1), columns(:, 2), &
            is_possible, stat)
        if (stat == 0) allocate (self%free(count(columns(:, 1) < columns(:, 2))), stat=stat)
        if (stat /= 0) return
        n = 0
        do i = 1, problem%n
            if (.not. columns(i, 1) < columns(i, 2)) cycle
            n = n + 1
            self%free(n) = i
            columns(n, :) = columns(i, :)
        end do
        if (associated(options%levels)) options%levels => columns(:n, 5)
        call new_method(self%search, options, n, stat)
        if (stat == 0) call start(self, options, columns(:n, 1), columns(:n, 2), columns(:n, 3), columns(:n, 4), stat)
        if (stat /= 0 .or. is_possible) return
        self%values%best_x = self%whole(self%free)
        call finish(self, bobyqa_infeasible)
    end subroutine start_without_fixed

    !> The bounds of a variable that follows from the others are made equal.
    subroutine take_linear(self, problem, ctol, lower, upper, is_possible, stat)
        type(run), intent(inout) :: self
        type(statement), intent(in) :: problem
        real(wp), intent(in) :: ctol
        real(wp), intent(inout) :: lower(:), upper(:)
        logical, intent(out) :: is_possible
        integer, intent(out) :: stat
        type(constraints) :: linear

        linear%ctol = ctol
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

        state_limits = merge(1, 0, limit_outputs(held(handle), lower, upper))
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
        if (self%is_ready .and. .not. allocated(self%linear%lower)) then  ! the point is only copied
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

        tell_value = tell_outputs(handle, id, f, 0, none, paid)
    end function tell_value

    !> The same with a fit's residuals, which replace f, and then the values of the nonlinear constraints. Returns -2,
    !> with nothing changed, if they are too many, or their number or their mask changes.
    integer(c_int) function tell_outputs(handle, id, f, count, outputs, paid) &
        bind(c, name="bobyqa_private_tell_outputs")
        integer(long), value :: handle, id
        real(wp), value :: f
        integer(c_int), value :: count, paid
        real(wp), intent(in), target :: outputs(count)
        type(run), pointer :: self
        real(wp), pointer, contiguous :: given(:)
        type(host_arithmetic) :: host

        self => held(handle)
        tell_outputs = -2
        call hold(host)
        if (read_value(self, f, outputs, given)) then
            tell_outputs = -1
            if (tell(self, id, f, given, paid /= 0)) tell_outputs = request(self)
        end if
        call release(host)
    end function tell_outputs

    !> Works out f as `tell_outputs` would. Returns 0 if that would refuse them.
    integer(c_int) function read_outputs(handle, f, count, outputs) bind(c, name="bobyqa_private_read")
        integer(long), value :: handle
        real(wp), intent(inout) :: f
        integer(c_int), value :: count
        real(wp), intent(in), target :: outputs(count)
        real(wp), pointer, contiguous :: given(:)
        type(host_arithmetic) :: host

        call hold(host)
        read_outputs = merge(1, 0, read_value(held(handle), f, outputs, given))
        if (is_finite(f)) f = min(unmagnified(held(handle), f), huge(f))  ! since an infinite one has failed
        call release(host)
    end function read_outputs

    !> A value that was not asked for. Returns 0, and ignores it, if the run could not have asked for that point.
    integer(c_int) function note_value(handle, x, f, count, outputs, paid, is_offered) &
        bind(c, name="bobyqa_private_note")
        integer(long), value :: handle
        integer(c_int), value :: count, paid, is_offered
        real(wp), intent(in), target :: x(*), outputs(count)
        real(wp), value :: f
        type(run), pointer :: self
        real(wp), pointer, contiguous :: given(:)
        type(host_arithmetic) :: host

        self => held(handle)
        call hold(host)
        note_value = merge(1, 0, allows(self, x))
        if (note_value > 0) note_value = merge(1, 0, read_value(self, f, outputs, given))
        if (note_value > 0) call note(self, x, f, given, paid /= 0, is_offered /= 0)
        call release(host)
    end function note_value

    !> See `adopt`. Returns 1 if the run begins with the best of them, 0 if none has a value, or -1 if there is no
    !> memory. `is_paid` becomes the numbers of the usable ones, from 1 and best first, and then zeros.
    integer(c_int) function adopt_values(handle, count, width, x, f, outputs, is_paid) result(outcome) &
        bind(c, name="bobyqa_private_adopt")
        integer(long), value :: handle
        integer(c_int), value :: count, width
        real(wp), intent(in), target :: x(*), f(count), outputs(width, count)
        integer(c_int), intent(inout) :: is_paid(count)
        type(run), pointer :: self
        real(wp), pointer, contiguous :: points(:, :)
        logical, allocatable :: counts(:)
        integer :: stat
        type(host_arithmetic) :: host

        self => held(handle)
        call c_f_pointer(c_loc(x), points, [size(self%whole), count])
        allocate (counts(count), stat=stat)
        if (stat == 0) counts = is_paid /= 0
        call hold(host)
        if (stat == 0) call adopt(self, points, f, outputs, counts, stat)
        call release(host)
        outcome = merge(merge(1, 0, self%begins_with_known), -1, stat == 0)
        is_paid = 0
        if (stat == 0) is_paid(:size(self%known%ranking)) = self%known%ranking
    end function adopt_values

    !> The number of an adopted evaluation that answers this point, or zero.
    integer(c_int) function recall(handle, x) bind(c, name="bobyqa_private_recall")
        integer(long), value :: handle
        real(wp), intent(in) :: x(*)
        type(run), pointer :: self
        type(host_arithmetic) :: host

        self => held(handle)
        call hold(host)
        recall = take(self%known, x(:size(self%whole)))
        call release(host)
    end function recall

    subroutine resume_run(handle) bind(c, name="bobyqa_private_resume")
        integer(long), value :: handle
        type(host_arithmetic) :: host

        call hold(host)
        call resume(held(handle))
        call release(host)
    end subroutine resume_run

    subroutine halt_run(handle, calls) bind(c, name="bobyqa_private_halt")
        integer(long), value :: handle
        integer(c_int), value :: calls

        call halt(held(handle), calls)
    end subroutine halt_run

end module bobyqa_abi
