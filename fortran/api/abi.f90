!> A run behind a handle: the one way into the core, which every door takes. abi.h declares it for C.
!> None of it is public.
module bobyqa_abi
    use, intrinsic :: iso_c_binding, only: c_int, c_intptr_t, c_null_ptr, c_loc, c_f_pointer
    use bobyqa_kinds, only: wp, is_finite, long
    use bobyqa_arithmetic, only: host_arithmetic, hold, release
    use bobyqa_options, only: settings, settings_of, counts_id, choices_id
    use bobyqa_problem, only: most_variables, most_points, most_dense_variables, most_mixed_variables, full_quadratic
    use bobyqa_choices, only: choices
    use bobyqa_shelf, only: take
    use bobyqa_space, only: allows
    use bobyqa_method, only: method
    use bobyqa_ledger, only: unmagnified
    use bobyqa_run, only: run, request, ask, tell, note, resume, halt, read_value, limit_outputs
    use bobyqa_adoption, only: adopt
    use bobyqa_constraints, only: most_constraints
    use bobyqa_dispatch, only: new_method
    use bobyqa_beginning, only: variable, begin_run
    use bobyqa_lattice, only: new_lattice
    use bobyqa_statement, only: statement, variable_of, free_count, read_linear, read_choices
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

    subroutine limits(variables, points, dense_variables, constraints, mixed) bind(c, name="bobyqa_private_limits")
        integer(c_int), intent(out) :: variables, points, dense_variables, constraints, mixed

        variables = most_variables
        points = most_points
        dense_variables = most_dense_variables
        constraints = most_constraints
        mixed = most_mixed_variables
    end subroutine limits

    !> The problem must have no fault. The handle is zero if it is past the limits, or memory cannot be had.
    integer(long) function create(problem) result(handle) bind(c, name="bobyqa_private_create")
        type(statement), intent(in) :: problem
        type(settings) :: options
        type(run), pointer :: self
        type(variable), allocatable :: variables(:)
        type(choices), allocatable, target :: sets(:)
        integer :: i, n, stat
        type(host_arithmetic) :: host

        handle = 0
        options = settings_of(problem%options)
        n = free_count(problem)
        if (n > merge(most_dense_variables, most_variables, options%least_squares .or. options%errordef > 0 &
            .or. options%constrained) .and. .not. options%is_ledger) return
        if (problem%options(choices_id) > 0 .and. n > most_mixed_variables) return
        if (problem%linear > most_constraints .or. min(int(options%npt, long), full_quadratic(n)) > most_points) return
        allocate (self, stat=stat)
        if (stat /= 0) return
        allocate (variables(problem%n), stat=stat)
        call hold(host)
        do i = 1, merge(problem%n, 0, stat == 0)
            variables(i) = variable_of(problem, i)
        end do
        if (problem%options(counts_id) > 0) call c_f_pointer(problem%counts, options%counts, &
            [int(problem%options(counts_id))])
        if (stat == 0 .and. options%constrained) call read_linear(problem, self%map%linear, stat)
        if (stat == 0 .and. problem%options(choices_id) > 0) call read_choices(problem, sets, stat)
        if (allocated(sets)) options%sets => sets
        if (stat == 0) call begin_run(self, options, variables, new_search, stat)
        call release(host)
        handle = handle_of(self, stat)
    end function create

    subroutine new_search(fresh, options, n, stat)
        class(method), allocatable, intent(inout) :: fresh
        type(settings), intent(in) :: options
        integer, intent(in) :: n
        integer, intent(out) :: stat

        if (associated(options%sets)) then
            call new_lattice(fresh, options, stat)
        else
            call new_method(fresh, options, n, stat)
        end if
    end subroutine new_search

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
        all = size(self%map%whole)
        free = size(self%map%free)
    end subroutine count_variables

    !> Their places in x, counting from 1.
    subroutine free_variables(handle, free, places) bind(c, name="bobyqa_private_free_variables")
        integer(long), value :: handle
        integer(c_int), value :: free
        integer(c_int), intent(out) :: places(free)
        type(run), pointer :: self

        self => held(handle)
        places = self%map%free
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
        if (self%is_ready .and. .not. allocated(self%map%linear%lower)) then  ! the point is only copied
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
        type(run), pointer :: self
        real(wp), pointer, contiguous :: given(:)
        type(host_arithmetic) :: host

        self => held(handle)
        call hold(host)
        read_outputs = merge(1, 0, read_value(self, f, outputs, given))
        if (is_finite(f)) f = min(unmagnified(self%ledger, f), huge(f))  ! since an infinite one has failed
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
        note_value = merge(1, 0, allows(self%map, x))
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
        call c_f_pointer(c_loc(x), points, [size(self%map%whole), count])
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
        recall = take(self%known, x(:size(self%map%whole)))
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
