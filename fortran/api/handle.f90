!> A run behind a pointer, for minimize.c.
module bobyqa_handle
    use, intrinsic :: iso_c_binding, only: c_int, c_ptr, c_null_ptr, c_loc, c_f_pointer
    use bobyqa_kinds, only: wp, long
    use bobyqa_problem, only: settings
    use bobyqa_gate, only: failures
    use bobyqa_run, only: run, wants_value
    use bobyqa_elimination, only: start_without_fixed
    implicit none
    private
    public :: start, point, tell, halt, summary, copy, release

    type :: holder
        class(run), allocatable :: core
    end type holder

contains

    function held(handle) result(self)
        type(c_ptr), intent(in) :: handle
        type(holder), pointer :: self

        call c_f_pointer(handle, self)
    end function held

    type(c_ptr) function start(n, x0, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, ftarget) &
        bind(c, name="bobyqa_private_start")
        integer(c_int), value :: n, npt
        real(wp), intent(in) :: x0(n), lower(n), upper(n), rhobeg(n), rhoend(n)
        integer(long), value :: maxfev
        real(wp), value :: maxtime, ftarget
        type(holder), pointer :: self
        integer :: stat
        logical :: started

        start = c_null_ptr
        allocate (self, stat=stat)
        if (stat /= 0) return
        call start_without_fixed(self%core, settings(npt=npt, maxfev=maxfev, maxtime=maxtime, ftarget=ftarget), &
            n, x0, lower, upper, rhobeg, rhoend, started)
        if (started) then
            start = c_loc(self)
        else
            deallocate (self, stat=stat)
        end if
    end function start

    integer(c_int) function point(handle, x) bind(c, name="bobyqa_private_point")
        type(c_ptr), value :: handle
        real(wp), intent(inout) :: x(*)
        type(holder), pointer :: self

        self => held(handle)
        point = merge(1, 0, self%core%request == wants_value)
        if (point == 1) x(:size(self%core%x)) = self%core%x
    end function point

    subroutine tell(handle, f) bind(c, name="bobyqa_private_tell")
        type(c_ptr), value :: handle
        real(wp), value :: f
        type(holder), pointer :: self

        self => held(handle)
        call self%core%tell(f, paid=.true.)
    end subroutine tell

    subroutine halt(handle, calls) bind(c, name="bobyqa_private_halt")
        type(c_ptr), value :: handle
        integer(c_int), value :: calls
        type(holder), pointer :: self

        self => held(handle)
        call self%core%halt(calls)
    end subroutine halt

    integer(c_int) function summary(handle, x, f, rho, nfev, nit, nfail) bind(c, name="bobyqa_private_summary")
        type(c_ptr), value :: handle
        real(wp), intent(inout), optional :: x(*)
        real(wp), intent(out) :: f, rho
        integer(long), intent(out) :: nfev, nit, nfail
        type(holder), pointer :: self

        self => held(handle)
        if (present(x)) x(:size(self%core%x)) = self%core%values%best_x
        f = self%core%values%best_f
        rho = self%core%reported_rho
        nfev = self%core%values%nfev
        nit = self%core%nit
        nfail = failures(self%core%values)
        summary = self%core%status
    end function summary

    type(c_ptr) function copy(handle) bind(c, name="bobyqa_private_copy")
        type(c_ptr), value :: handle
        type(holder), pointer :: self, twin
        integer :: stat

        copy = c_null_ptr
        self => held(handle)
        allocate (twin, stat=stat)
        if (stat /= 0) return
        allocate (twin%core, source=self%core, stat=stat)
        if (stat == 0) then
            copy = c_loc(twin)
        else
            deallocate (twin, stat=stat)
        end if
    end function copy

    subroutine release(handle) bind(c, name="bobyqa_private_free")
        type(c_ptr), value :: handle
        type(holder), pointer :: self
        integer :: stat

        self => held(handle)
        deallocate (self, stat=stat)
    end subroutine release

end module bobyqa_handle
