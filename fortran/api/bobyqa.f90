!> Minimise a function within bounds, without derivatives.
!>
!> This file rests only on the C interface of bobyqa.h, so any Fortran 2018 compiler can build it for use
!> with a library that another compiler built.
module bobyqa
    use, intrinsic :: iso_c_binding, only: c_double, c_int, c_int64_t, c_char, c_null_char, c_ptr, c_null_ptr, c_loc, &
        c_associated
    implicit none
    private
    public :: minimize, bobyqa_result, bobyqa_solver, bobyqa_objective, bobyqa_function

    integer, parameter :: wp = c_double
    integer, parameter, public :: bobyqa_wp = wp

    integer, parameter, public :: bobyqa_converged = 0, bobyqa_invalid_input = 1, bobyqa_maxfev_reached = 2, &
        bobyqa_stopped = 5, bobyqa_ftarget_reached = 6, bobyqa_maxtime_reached = 7, bobyqa_no_finite_value = 8, &
        bobyqa_diverged = 9, bobyqa_blocked = 10, bobyqa_stalled = 11, bobyqa_running = 12, bobyqa_no_memory = -999

    type :: bobyqa_result
        real(wp), allocatable :: x(:)  !! the best point
        real(wp) :: fun = huge(1.0_wp) !! its value
        real(wp) :: rho = 0            !! the resolution reached, in the units of x
        integer(c_int64_t) :: nfev = 0, nit = 0, nfail = 0
        integer :: status = bobyqa_invalid_input
        logical :: success = .false.   !! whether the run converged or reached ftarget
        character(:), allocatable :: message
        real(wp) :: roughness = 0      !! by which the objective was seen to depart from a smooth function
    end type bobyqa_result

    !> Extend this for an objective that has data, or that may stop the run.
    type, abstract :: bobyqa_objective
    contains
        procedure(evaluate_objective), deferred :: evaluate
    end type bobyqa_objective

    !> A run driven by the caller. It frees itself, and assignment makes an independent copy.
    type :: bobyqa_solver
        private
        type(c_ptr) :: handle = c_null_ptr
        integer :: n = 0
        type(bobyqa_result) :: refusal  !! why there is no handle
    contains
        procedure :: start, done, ask, tell
        procedure :: result => result_so_far
        procedure, private :: assign
        generic :: assignment(=) => assign
        final :: release
    end type bobyqa_solver

    abstract interface
        real(wp) function bobyqa_function(x)
            import :: wp
            implicit none
            real(wp), intent(in) :: x(:)
        end function bobyqa_function

        !> `inform` is zero on entry; a negative value stops the run.
        subroutine evaluate_objective(self, x, f, inform)
            import :: bobyqa_objective, wp
            implicit none
            class(bobyqa_objective), intent(inout) :: self
            real(wp), intent(in) :: x(:)
            real(wp), intent(out) :: f
            integer, intent(inout) :: inform
        end subroutine evaluate_objective
    end interface

    !> call minimize(fun, x, result [, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, ftarget,
    !>     rhobeg_each, rhoend_each])
    !>
    !> x is the start, and receives the best point. The last two give a length for each variable, in place of
    !> rhobeg and rhoend.
    interface minimize
        module procedure minimize_function, minimize_object
    end interface minimize

    type, extends(bobyqa_objective) :: plain_function
        procedure(bobyqa_function), pointer, nopass :: fun => null()
    contains
        procedure :: evaluate => evaluate_plain
    end type plain_function

    type, bind(c) :: c_options
        real(wp) :: rhobeg = 0, rhoend = 0
        type(c_ptr) :: rhobeg_each = c_null_ptr, rhoend_each = c_null_ptr
        integer(c_int64_t) :: maxfev = 0
        real(wp) :: maxtime = 0, ftarget = 0
        integer(c_int) :: has_ftarget = 0, npt = 0
        integer(c_int64_t) :: reserved(24) = 0
    end type c_options

    type, bind(c) :: c_result
        real(wp) :: fun, rho
        integer(c_int64_t) :: nfev, nit, nfail
        integer(c_int) :: status, success
        character(kind=c_char) :: message(256)
        real(wp) :: roughness
        integer(c_int64_t) :: reserved(25)
    end type c_result

    interface
        type(c_ptr) function c_create(n, x0, lower, upper, options, outcome) bind(c, name="bobyqa_create")
            import :: c_ptr, c_int, wp, c_options, c_result
            implicit none
            integer(c_int), value :: n
            real(wp), intent(in) :: x0(n)
            real(wp), intent(in), optional :: lower(n), upper(n)
            type(c_options), intent(in) :: options
            type(c_result), intent(out) :: outcome
        end function c_create

        integer(c_int) function c_ask(handle, x) bind(c, name="bobyqa_ask")
            import :: c_ptr, c_int, wp
            implicit none
            type(c_ptr), value :: handle
            real(wp), intent(inout) :: x(*)
        end function c_ask

        integer(c_int) function c_tell(handle, f) bind(c, name="bobyqa_tell")
            import :: c_ptr, c_int, wp
            implicit none
            type(c_ptr), value :: handle
            real(wp), value :: f
        end function c_tell

        subroutine c_stop(handle) bind(c, name="bobyqa_stop")
            import :: c_ptr
            implicit none
            type(c_ptr), value :: handle
        end subroutine c_stop

        integer(c_int) function c_get_result(handle, x, outcome) bind(c, name="bobyqa_get_result")
            import :: c_ptr, c_int, wp, c_result
            implicit none
            type(c_ptr), value :: handle
            real(wp), intent(inout), optional :: x(*)
            type(c_result), intent(out), optional :: outcome
        end function c_get_result

        type(c_ptr) function c_copy(handle) bind(c, name="bobyqa_copy")
            import :: c_ptr
            implicit none
            type(c_ptr), value :: handle
        end function c_copy

        subroutine c_destroy(handle) bind(c, name="bobyqa_destroy")
            import :: c_ptr
            implicit none
            type(c_ptr), value :: handle
        end subroutine c_destroy
    end interface

contains

    recursive subroutine minimize_function(fun, x, result, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, &
        ftarget, rhobeg_each, rhoend_each)
        procedure(bobyqa_function) :: fun
        real(wp), intent(inout) :: x(:)
        type(bobyqa_result), intent(out) :: result
        real(wp), intent(in), optional :: lower(:), upper(:), rhobeg, rhoend, maxtime, ftarget
        real(wp), intent(in), optional :: rhobeg_each(:), rhoend_each(:)
        integer, intent(in), optional :: npt, maxfev
        type(plain_function) :: objective

        objective%fun => fun
        call minimize_object(objective, x, result, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, ftarget, &
            rhobeg_each, rhoend_each)
    end subroutine minimize_function

    recursive subroutine evaluate_plain(self, x, f, inform)
        class(plain_function), intent(inout) :: self
        real(wp), intent(in) :: x(:)
        real(wp), intent(out) :: f
        integer, intent(inout) :: inform

        f = self%fun(x)
        inform = 0
    end subroutine evaluate_plain

    recursive subroutine minimize_object(fun, x, result, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, &
        ftarget, rhobeg_each, rhoend_each)
        class(bobyqa_objective), intent(inout) :: fun
        real(wp), intent(inout) :: x(:)
        type(bobyqa_result), intent(out) :: result
        real(wp), intent(in), optional :: lower(:), upper(:), rhobeg, rhoend, maxtime, ftarget
        real(wp), intent(in), optional :: rhobeg_each(:), rhoend_each(:)
        integer, intent(in), optional :: npt, maxfev
        type(bobyqa_solver) :: solver
        real(wp) :: f
        integer :: inform

        call solver%start(x, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, ftarget, rhobeg_each, rhoend_each)
        do while (.not. solver%done())
            call solver%ask(x)
            inform = 0
            call fun%evaluate(x, f, inform)
            if (inform < 0) then
                call c_stop(solver%handle)
            else
                call solver%tell(f)
            end if
        end do
        call read_result(solver, result)
        x(:) = result%x
    end subroutine minimize_object

    !> Takes the settings of `minimize`. If they are invalid the solver is done, and its result says why.
    subroutine start(self, x0, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, ftarget, rhobeg_each, rhoend_each)
        class(bobyqa_solver), intent(inout) :: self
        real(wp), intent(in) :: x0(:)
        real(wp), intent(in), optional :: lower(:), upper(:), rhobeg, rhoend, maxtime, ftarget
        real(wp), intent(in), optional :: rhobeg_each(:), rhoend_each(:)
        integer, intent(in), optional :: npt, maxfev
        real(wp), allocatable, target :: low(:), high(:), first(:), last(:)
        type(c_options) :: options
        type(c_result) :: outcome

        call release(self)
        self%n = size(x0)
        call clear(self%refusal, x0)
        if (present(lower)) call take_vector("lower", lower, low, self%refusal)
        if (present(upper)) call take_vector("upper", upper, high, self%refusal)
        if (present(rhobeg_each)) call take_vector("rhobeg_each", rhobeg_each, first, self%refusal)
        if (present(rhoend_each)) call take_vector("rhoend_each", rhoend_each, last, self%refusal)
        if (present(rhobeg)) options%rhobeg = rhobeg
        if (present(rhoend)) options%rhoend = rhoend
        if (allocated(first) .and. self%n > 0) options%rhobeg_each = c_loc(first)
        if (allocated(last) .and. self%n > 0) options%rhoend_each = c_loc(last)
        if (present(npt)) options%npt = npt
        if (present(maxfev)) options%maxfev = maxfev
        if (present(maxtime)) options%maxtime = maxtime
        if (present(ftarget)) options%ftarget = ftarget
        if (present(ftarget)) options%has_ftarget = 1
        ! In C a zero means the default; here, leaving the argument out does.
        if (present(rhobeg) .and. abs(options%rhobeg) <= 0) call refuse(self%refusal, "rhobeg is 0; make it positive")
        if (present(rhoend) .and. abs(options%rhoend) <= 0) call refuse(self%refusal, "rhoend is 0; make it positive")
        if (present(npt) .and. options%npt == 0) call refuse(self%refusal, "npt is 0; leave it out to let it vary")
        if (present(maxfev) .and. options%maxfev == 0) call refuse(self%refusal, "maxfev is 0; it must be at least 1")
        if (present(maxtime) .and. abs(options%maxtime) <= 0) then
            call refuse(self%refusal, "maxtime is 0; it must be positive")
        end if
        if (allocated(self%refusal%message)) return
        self%handle = c_create(self%n, x0, low, high, options, outcome)
        if (.not. c_associated(self%handle)) call convert(outcome, self%refusal)
    end subroutine start

    logical function done(self)
        class(bobyqa_solver), intent(in) :: self

        done = c_get_result(self%handle) /= bobyqa_running
    end function done

    !> Writes the point to evaluate: the same one until it is told.
    subroutine ask(self, x, ok)
        class(bobyqa_solver), intent(inout) :: self
        real(wp), intent(inout) :: x(:)
        logical, intent(out), optional :: ok  !! without it, misuse halts the program with a message
        logical :: asked

        asked = size(x) == self%n
        if (asked) asked = c_ask(self%handle, x) /= 0
        if (present(ok)) ok = asked
        if (.not. (asked .or. present(ok))) then
            error stop "bobyqa: ask needs a solver that is not done, and x as long as x0"
        end if
    end subroutine ask

    subroutine tell(self, f, ok)
        class(bobyqa_solver), intent(inout) :: self
        real(wp), intent(in) :: f
        logical, intent(out), optional :: ok  !! as for `ask`
        logical :: told

        told = c_tell(self%handle, f) /= bobyqa_invalid_input
        if (present(ok)) ok = told
        if (.not. (told .or. present(ok))) error stop "bobyqa: tell needs a point from ask that has not been told yet"
    end subroutine tell

    !> Valid at any time.
    type(bobyqa_result) function result_so_far(self) result(result)
        class(bobyqa_solver), intent(in) :: self

        call read_result(self, result)
    end function result_so_far

    subroutine read_result(self, result)
        type(bobyqa_solver), intent(in) :: self
        type(bobyqa_result), intent(out) :: result
        type(c_result) :: outcome

        if (c_associated(self%handle)) then
            allocate (result%x(self%n))
            result%status = c_get_result(self%handle, result%x, outcome)
            call convert(outcome, result)
        else
            result = self%refusal
            call refuse(result, "the solver has not been started; call its start first")
        end if
    end subroutine read_result

    impure elemental subroutine assign(self, other)
        class(bobyqa_solver), intent(inout) :: self
        type(bobyqa_solver), intent(in) :: other
        type(c_ptr) :: twin

        if (c_associated(self%handle, other%handle)) return
        twin = c_copy(other%handle)
        call release(self)
        self%handle = twin
        self%n = other%n
        self%refusal = other%refusal
    end subroutine assign

    impure elemental subroutine release(self)
        type(bobyqa_solver), intent(inout) :: self

        call c_destroy(self%handle)
        self%handle = c_null_ptr
    end subroutine release

    subroutine take_vector(name, given, copy, refusal)
        character(*), intent(in) :: name
        real(wp), intent(in) :: given(:)
        real(wp), allocatable, intent(out) :: copy(:)
        type(bobyqa_result), intent(inout) :: refusal
        character(80) :: sizes

        allocate (copy(size(given)), source=given)
        if (size(given) == size(refusal%x)) return
        write (sizes, "(' has ', i0, ' elements but x has ', i0)") size(given), size(refusal%x)
        call refuse(refusal, name//trim(sizes)//"; give one for each variable")
    end subroutine take_vector

    subroutine clear(result, x)
        type(bobyqa_result), intent(out) :: result
        real(wp), intent(in) :: x(:)

        allocate (result%x(size(x)), source=x)
    end subroutine clear

    !> The first fault is the one reported.
    subroutine refuse(result, message)
        type(bobyqa_result), intent(inout) :: result
        character(*), intent(in) :: message

        if (.not. allocated(result%message)) allocate (result%message, source=message)
    end subroutine refuse

    subroutine convert(outcome, result)
        type(c_result), intent(in) :: outcome
        type(bobyqa_result), intent(inout) :: result
        character(size(outcome%message)) :: text

        result%fun = outcome%fun
        result%rho = outcome%rho
        result%roughness = outcome%roughness
        result%nfev = outcome%nfev
        result%nit = outcome%nit
        result%nfail = outcome%nfail
        result%status = outcome%status
        result%success = outcome%success /= 0
        text = transfer(outcome%message, text)
        allocate (result%message, source=text(:index(text, c_null_char) - 1))
    end subroutine convert

end module bobyqa
