!> The core as the Python extension sees it: functions of an opaque handle. None of this is public.
module bobyqa_bridge
    use, intrinsic :: iso_c_binding, only: c_int, c_ptr, c_funptr, c_intptr_t, c_loc, c_f_pointer, c_f_procpointer, &
        c_null_ptr, c_null_funptr, c_funloc
    use bobyqa_kinds, only: wp, long, not_a_number
    use bobyqa_status, only: bobyqa_no_memory
    use bobyqa_problem, only: settings
    use bobyqa_gate, only: seconds, failures, admit
    use bobyqa_run, only: run, wants_value
    use bobyqa_dispatch, only: new_run
    implicit none
    private
    public :: create, destroy, request_of, point_address, copy_point, tell_value, resume_run, halt, summarise
    public :: differentiate, begin_slice, step_in_slice, step_address, run_native, call_native
    public :: preview, note, learn, remaining, variables

    type :: session
        class(run), allocatable :: core
        real(wp), allocatable :: x(:)  !! a copy of the point, which a native objective may spoil
        real(wp) :: slice_end = 0, last_look = 0
        integer :: unclocked = 0       !! the clock costs as much as a quick objective, so it is then read less often
    end type session

    !> Native objectives return to Python this often, so that Ctrl-C is seen.
    real(wp), parameter :: slice = 0.05_wp

    abstract interface
        real(wp) function returning_objective(n, x, data) bind(c)
            import :: c_int, c_ptr, wp
            implicit none
            integer(c_int), value :: n
            real(wp), intent(in) :: x(n)
            type(c_ptr), value :: data
        end function returning_objective

        subroutine informing_objective(n, x, f, data, inform) bind(c)
            import :: c_int, c_ptr, wp
            implicit none
            integer(c_int), value :: n
            real(wp), intent(in) :: x(n)
            real(wp), intent(inout) :: f
            type(c_ptr), value :: data
            integer(c_int), intent(inout) :: inform
        end subroutine informing_objective
    end interface

contains

    function session_of(handle) result(self)
        integer(long), intent(in) :: handle
        type(session), pointer :: self

        call c_f_pointer(transfer(int(handle, c_intptr_t), c_null_ptr), self)
    end function session_of

    !> Starts a run. The handle is zero if memory cannot be had.
    subroutine create(n, x, n_free, free, lower, upper, rhobeg, rhoend, powell, npt, workers, maxfev, maxtime, &
        ftarget, &
        report_iterations, report_resolutions, handle) bind(c, name="bobyqa_py_create")
        integer(c_int), value :: n, n_free, powell, npt, workers, report_iterations, report_resolutions
        real(wp), intent(in) :: x(n), lower(n_free), upper(n_free), rhobeg(n_free), rhoend(n_free)
        integer(c_int), intent(in) :: free(n_free)
        integer(long), value :: maxfev
        real(wp), value :: maxtime, ftarget
        integer(long), intent(out) :: handle
        type(session), pointer :: self
        integer :: stat

        handle = 0
        allocate (self, stat=stat)
        if (stat /= 0) return
        call new_run(self%core, stat)
        if (stat == 0) call self%core%start(settings(powell /= 0, npt, workers, maxfev, maxtime, ftarget, &
            report_iterations /= 0, report_resolutions /= 0), x, free, lower, upper, rhobeg, rhoend)
        if (stat == 0) allocate (self%x(n), stat=stat)
        if (stat == 0) stat = merge(1, 0, self%core%status == bobyqa_no_memory)
        if (stat == 0) then
            handle = transfer(c_loc(self), 0_c_intptr_t)
        else
            deallocate (self, stat=stat)
        end if
    end subroutine create

    subroutine destroy(handle) bind(c, name="bobyqa_py_destroy")
        integer(long), value :: handle
        type(session), pointer :: self
        integer :: stat

        self => session_of(handle)
        deallocate (self, stat=stat)
    end subroutine destroy

    integer(c_int) function request_of(handle) bind(c, name="bobyqa_py_request")
        integer(long), value :: handle
        type(session), pointer :: self

        self => session_of(handle)
        request_of = self%core%request
    end function request_of

    integer(c_int) function variables(handle) bind(c, name="bobyqa_py_size")
        integer(long), value :: handle
        type(session), pointer :: self

        self => session_of(handle)
        variables = size(self%x)
    end function variables

    !> Where the wanted point is, for as long as the run exists.
    integer(long) function point_address(handle) bind(c, name="bobyqa_py_point_address")
        integer(long), value :: handle
        type(session), pointer :: self

        self => session_of(handle)
        point_address = transfer(c_loc(self%core%x), 0_c_intptr_t)
    end function point_address

    subroutine copy_point(handle, x) bind(c, name="bobyqa_py_point")
        integer(long), value :: handle
        real(wp), intent(inout) :: x(*)
        type(session), pointer :: self

        self => session_of(handle)
        x(:size(self%x)) = self%core%x
    end subroutine copy_point

    !> Returns the next request.
    integer(c_int) function tell_value(handle, f, paid) bind(c, name="bobyqa_py_tell")
        integer(long), value :: handle
        real(wp), value :: f
        integer(c_int), value :: paid
        type(session), pointer :: self

        self => session_of(handle)
        call self%core%tell(f, paid /= 0)
        tell_value = self%core%request
    end function tell_value

    !> The point that will be wanted `ahead` values from now, if that is settled.
    subroutine preview(handle, ahead, n, x, found) bind(c, name="bobyqa_py_preview")
        integer(long), value :: handle
        integer(c_int), value :: ahead, n
        real(wp), intent(out) :: x(n)
        integer(c_int), intent(out) :: found
        type(session), pointer :: self
        logical :: settled

        self => session_of(handle)
        call self%core%preview(ahead, x, settled)
        found = merge(1, 0, settled)
    end subroutine preview

    !> Passes the gate a value that the search did not ask for, or no longer wants.
    subroutine note(handle, n, x, f, paid) bind(c, name="bobyqa_py_note")
        integer(long), value :: handle
        integer(c_int), value :: n, paid
        real(wp), intent(in) :: x(n)
        real(wp), value :: f
        type(session), pointer :: self

        self => session_of(handle)
        f = admit(self%core%values, x, (f), paid /= 0)
    end subroutine note

    subroutine learn(handle, count, x, f) bind(c, name="bobyqa_py_learn")
        integer(long), value :: handle
        integer(c_int), value :: count
        real(wp), intent(in) :: x(*), f(count)
        type(session), pointer :: self

        self => session_of(handle)
        call self%core%learn(count, x, f)
    end subroutine learn

    !> The evaluations that the budget still allows.
    integer(long) function remaining(handle) bind(c, name="bobyqa_py_remaining")
        integer(long), value :: handle
        type(session), pointer :: self

        self => session_of(handle)
        remaining = self%core%values%maxfev - self%core%values%nfev
    end function remaining

    subroutine resume_run(handle) bind(c, name="bobyqa_py_resume")
        integer(long), value :: handle
        type(session), pointer :: self

        self => session_of(handle)
        call self%core%resume()
    end subroutine resume_run

    subroutine halt(handle, calls) bind(c, name="bobyqa_py_halt")
        integer(long), value :: handle
        integer(c_int), value :: calls
        type(session), pointer :: self

        self => session_of(handle)
        call self%core%halt(calls)
    end subroutine halt

    subroutine summarise(handle, n, x, f, nfev, nit, nfail, rho, status) bind(c, name="bobyqa_py_summary")
        integer(long), value :: handle
        integer(c_int), value :: n
        real(wp), intent(out) :: x(n), f, rho
        integer(long), intent(out) :: nfev, nit, nfail
        integer(c_int), intent(out) :: status
        type(session), pointer :: self

        self => session_of(handle)
        x = self%core%values%best_x
        f = self%core%values%best_f
        nfev = self%core%values%nfev
        nit = self%core%nit
        nfail = failures(self%core%values)
        rho = self%core%reported_rho
        status = self%core%status
    end subroutine summarise

    subroutine differentiate(handle, n, gradient, hessian) bind(c, name="bobyqa_py_derivatives")
        integer(long), value :: handle
        integer(c_int), value :: n
        real(wp), intent(out) :: gradient(n), hessian(n, n)
        type(session), pointer :: self

        self => session_of(handle)
        call self%core%derivatives(n, gradient, hessian)
    end subroutine differentiate

    subroutine begin_slice(handle) bind(c, name="bobyqa_py_begin_slice")
        integer(long), value :: handle
        type(session), pointer :: self

        self => session_of(handle)
        self%slice_end = seconds() + slice
    end subroutine begin_slice

    !> Tells f, and returns 1 if a compiled loop should go on to the next point.
    integer(c_int) function step_in_slice(handle, f) bind(c, name="bobyqa_py_step")
        integer(long), value :: handle
        real(wp), value :: f
        type(session), pointer :: self
        real(wp) :: now

        self => session_of(handle)
        call self%core%tell(f, paid=.true.)
        step_in_slice = 0
        if (self%core%request /= wants_value) return
        step_in_slice = 1
        self%unclocked = self%unclocked - 1
        if (self%unclocked > 0) return
        now = seconds()
        self%unclocked = merge(4, 1, now - self%last_look < slice/1000)
        self%last_look = now
        if (now >= self%slice_end) step_in_slice = 0
    end function step_in_slice

    integer(long) function step_address() bind(c, name="bobyqa_py_step_address")
        step_address = transfer(c_funloc(step_in_slice), 0_c_intptr_t)
    end function step_address

    !> Drives a C function for one slice of time, or until something else is wanted.
    recursive subroutine run_native(handle, address, informs, data) bind(c, name="bobyqa_py_run_native")
        integer(long), value :: handle, address, data
        integer(c_int), value :: informs
        type(session), pointer :: self
        real(wp) :: f
        integer(c_int) :: inform

        self => session_of(handle)
        call begin_slice(handle)
        do
            self%x = self%core%x
            call call_native(address, informs, data, size(self%x), self%x, f, inform)
            if (inform < 0) then
                call self%core%halt(calls=1)
                return
            end if
            if (step_in_slice(handle, f) == 0) return
        end do
    end subroutine run_native

    !> One call of a C function of either form. A value left unset counts as a failure.
    recursive subroutine call_native(address, informs, data, n, x, f, inform) bind(c, name="bobyqa_py_call_native")
        integer(long), value :: address, data
        integer(c_int), value :: informs, n
        real(wp), intent(in) :: x(n)
        real(wp), intent(out) :: f
        integer(c_int), intent(out) :: inform
        procedure(returning_objective), pointer :: returning
        procedure(informing_objective), pointer :: informing
        type(c_funptr) :: code

        code = transfer(int(address, c_intptr_t), c_null_funptr)
        f = not_a_number
        inform = 0
        if (informs /= 0) then
            call c_f_procpointer(code, informing)
            call informing(n, x, f, transfer(int(data, c_intptr_t), c_null_ptr), inform)
        else
            call c_f_procpointer(code, returning)
            f = returning(n, x, transfer(int(data, c_intptr_t), c_null_ptr))
        end if
    end subroutine call_native

end module bobyqa_bridge
