!> Minimise a function within bounds, without derivatives.
!>
!> This file rests only on the library's C functions, so any Fortran 2018 compiler can build it for use
!> with a library that another compiler built.
module bobyqa
    use, intrinsic :: iso_c_binding, only: c_double, c_int, c_int8_t, c_int64_t, c_size_t, c_char, c_null_char, c_ptr, &
        c_null_ptr, c_loc, c_associated
    implicit none
    private
    public :: minimize, bobyqa_result, bobyqa_solver, bobyqa_objective, bobyqa_function
    public :: least_squares, bobyqa_model, bobyqa_residuals, bobyqa_constraints, bobyqa_monitor
    public :: bobyqa_choices, bobyqa_known

    integer, parameter :: wp = c_double
    integer, parameter, public :: bobyqa_wp = wp

    integer, parameter, public :: bobyqa_converged = 0, bobyqa_invalid_input = 1, bobyqa_maxfev_reached = 2, &
        bobyqa_stopped = 5, bobyqa_ftarget_reached = 6, bobyqa_maxtime_reached = 7, bobyqa_no_finite_value = 8, &
        bobyqa_diverged = 9, bobyqa_blocked = 10, bobyqa_stalled = 11, bobyqa_running = 12, bobyqa_infeasible = 14, &
        bobyqa_outage = 15, bobyqa_no_memory = -999
    integer, parameter, public :: bobyqa_loss_linear = 0, bobyqa_loss_soft_l1 = 1, bobyqa_loss_huber = 2, &
        bobyqa_loss_cauchy = 3, bobyqa_loss_arctan = 4, bobyqa_loss_l1 = 5, bobyqa_loss_max = 6, bobyqa_loss_poisson = 7

    type :: bobyqa_result
        real(wp), allocatable :: x(:)  !! the best point
        real(wp) :: fun = huge(1.0_wp) !! its value
        real(wp) :: rho = 0            !! the resolution reached, in the units of x
        integer(c_int64_t) :: nfev = 0, nit = 0, nfail = 0
        integer :: status = bobyqa_invalid_input
        logical :: success = .false.   !! whether the run converged or reached ftarget
        character(:), allocatable :: message
        real(wp) :: roughness = 0      !! by which the objective was seen to depart from a smooth function
        real(wp) :: maxcv = 0          !! the largest violation of a constraint
        real(wp), allocatable :: residuals(:)
        real(wp), allocatable :: covariance(:, :), stderr(:)  !! for a fit, or with errordef
        real(wp), allocatable :: outputs(:), multipliers(:)   !! of the nonlinear constraints, and then the linear
        real(wp), allocatable :: intervals(:, :)              !! a row for each variable, with its two ends
    end type bobyqa_result

    !> A side that is left out has no limits, and huge(1.0_wp) is no limit.
    type :: bobyqa_constraints
        real(wp), allocatable :: output_lower(:), output_upper(:)  !! on the outputs of a `bobyqa_model`
        real(wp), allocatable :: matrix(:, :)                      !! a row for each linear constraint
        real(wp), allocatable :: linear_lower(:), linear_upper(:)
        logical, allocatable :: keep_feasible(:)                   !! for each row: whether every point must satisfy it
        real(wp) :: ctol = 0                                       !! zero for the default
    end type bobyqa_constraints

    !> The values that a variable may take, in ascending order. Leave them unallocated for one that has no list.
    type :: bobyqa_choices
        real(wp), allocatable :: values(:)
    end type bobyqa_choices

    !> Earlier evaluations, with a column for each. The run starts from the best, and they do not count.
    type :: bobyqa_known
        real(wp), allocatable :: x(:, :)
        real(wp), allocatable :: f(:)           !! NaN for a failure; not needed for a fit
        real(wp), allocatable :: outputs(:, :)  !! as a `bobyqa_model` gives them
    end type bobyqa_known

    !> Extend this for an objective that has data, or that may stop the run.
    type, abstract :: bobyqa_objective
    contains
        procedure(evaluate_objective), deferred :: evaluate
    end type bobyqa_objective

    !> Extend this for one that has outputs: the residuals of a fit, and then the values of the nonlinear constraints.
    type, abstract :: bobyqa_model
    contains
        procedure(evaluate_model), deferred :: evaluate
    end type bobyqa_model

    !> A run driven by the caller. It frees itself, and any copy of it is independent.
    type :: bobyqa_solver
        private
        !> The whole state is the record. The library's solver belongs to the object whose `token` lies at the address
        !> in its table, so a copy, which has a token of its own, makes another from the record.
        real(wp), allocatable :: record(:)
        integer(c_size_t) :: length = 0, settled = 0
        integer(c_int), allocatable :: token(:)
        integer(c_int64_t) :: deed(2) = 0
        integer(c_int) :: n = 0, residuals = 0, outputs = 0, linear = 0
        logical :: has_errors = .false., has_intervals = .false., is_done = .true.
        type(bobyqa_result) :: refusal  !! why there is no record
    contains
        procedure :: start, done, ask, ask_new, tell, pending, derivatives, resume
        procedure :: stop => stop_run, save => save_run, load => load_run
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

        !> For a fit, f is ignored.
        subroutine evaluate_model(self, x, f, outputs, inform)
            import :: bobyqa_model, wp
            implicit none
            class(bobyqa_model), intent(inout) :: self
            real(wp), intent(in) :: x(:)
            real(wp), intent(out) :: f, outputs(:)
            integer, intent(inout) :: inform
        end subroutine evaluate_model

        subroutine bobyqa_residuals(x, r)
            import :: wp
            implicit none
            real(wp), intent(in) :: x(:)
            real(wp), intent(out) :: r(:)
        end subroutine bobyqa_residuals

        !> Gets the best point whenever the resolution rho has reached a new low.
        subroutine bobyqa_monitor(nfev, x, f, rho, inform)
            import :: wp
            implicit none
            integer, intent(in) :: nfev
            real(wp), intent(in) :: x(:), f, rho
            integer, intent(inout) :: inform
        end subroutine bobyqa_monitor
    end interface

    !> call minimize(fun, x, result [, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, ftarget,
    !>     rhobeg_each, rhoend_each, constraints, errordef, monitor, gradient, hessian, ftol, fatol, intervals,
    !>     log, integrality, choices, known])
    !>
    !> x is the start, and receives the best point. rhobeg_each and rhoend_each give a length for each variable.
    interface minimize
        module procedure minimize_function, minimize_object, minimize_model
    end interface minimize

    !> call least_squares(fun, x, m, result [, the same, with absolute_sigma for errordef; and loss, f_scale, quantile,
    !>     counts, omit_nan]), for m residuals.
    interface least_squares
        module procedure fit_subroutine, fit_model
    end interface least_squares

    !> Makes a model of whichever of these is set.
    type, extends(bobyqa_model) :: adapter
        procedure(bobyqa_function), pointer, nopass :: fun => null()
        procedure(bobyqa_residuals), pointer, nopass :: residuals => null()
        class(bobyqa_objective), pointer :: objective => null()
    contains
        procedure :: evaluate => evaluate_adapted
    end type adapter

    type, bind(c) :: c_options
        real(wp) :: rhobeg = 0, rhoend = 0
        type(c_ptr) :: rhobeg_each = c_null_ptr, rhoend_each = c_null_ptr
        integer(c_int64_t) :: maxfev = 0
        real(wp) :: maxtime = 0, ftarget = 0
        integer(c_int) :: has_ftarget = 0, npt = 0
        real(wp) :: ftol = 0, fatol = 0
        type(c_ptr) :: intervals = c_null_ptr, counts = c_null_ptr
        real(wp) :: f_scale = 0, quantile = 0
        integer(c_int) :: loss = 0, omit_nan = 0
        type(c_ptr) :: monitor = c_null_ptr
        real(wp) :: errordef = 0, ctol = 0
        type(c_ptr) :: output_lower = c_null_ptr, output_upper = c_null_ptr, matrix = c_null_ptr
        type(c_ptr) :: linear_lower = c_null_ptr, linear_upper = c_null_ptr, keep_feasible = c_null_ptr
        integer(c_int) :: outputs = 0, linear = 0, residuals = 0, absolute_sigma = 0, workers = 0
        type(c_ptr) :: log = c_null_ptr, integrality = c_null_ptr, choice_counts = c_null_ptr, choices = c_null_ptr
        integer(c_int) :: known = 0
        type(c_ptr) :: known_x = c_null_ptr, known_f = c_null_ptr, known_outputs = c_null_ptr
    end type c_options

    type, bind(c) :: c_result
        real(wp) :: fun, rho
        integer(c_int64_t) :: nfev, nit, nfail
        integer(c_int) :: status, success
        character(kind=c_char) :: message(256)
        real(wp) :: roughness, maxcv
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

        integer(c_int64_t) function c_ask_new(handle, x) bind(c, name="bobyqa_ask_new")
            import
            implicit none
            type(c_ptr), value :: handle
            real(wp), intent(inout) :: x(*)
        end function c_ask_new

        integer(c_int64_t) function c_pending(handle, place, x) bind(c, name="bobyqa_pending")
            import
            implicit none
            type(c_ptr), value :: handle
            integer(c_int), value :: place
            real(wp), intent(inout), optional :: x(*)
        end function c_pending

        integer(c_int) function c_tell(handle, ticket, f, outputs) bind(c, name="bobyqa_tell_point")
            import
            implicit none
            type(c_ptr), value :: handle
            integer(c_int64_t), value :: ticket
            real(wp), value :: f
            real(wp), intent(in), optional :: outputs(*)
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

        integer(c_int) function c_derivatives(handle, gradient, hessian) bind(c, name="bobyqa_get_derivatives")
            import
            implicit none
            type(c_ptr), value :: handle
            real(wp), intent(inout), optional :: gradient(*), hessian(*)
        end function c_derivatives

        integer(c_int) function c_covariance(handle, covariance, jacobian) bind(c, name="bobyqa_get_covariance")
            import
            implicit none
            type(c_ptr), value :: handle
            real(wp), intent(inout), optional :: covariance(*), jacobian(*)
        end function c_covariance

        integer(c_int) function c_intervals(handle, ends) bind(c, name="bobyqa_get_intervals")
            import
            implicit none
            type(c_ptr), value :: handle
            real(wp), intent(inout) :: ends(*)
        end function c_intervals

        integer(c_int) function c_resume(handle, options) bind(c, name="bobyqa_resume")
            import
            implicit none
            type(c_ptr), value :: handle
            type(c_options), intent(in) :: options
        end function c_resume

        integer(c_int) function c_outputs(handle, residuals, constraints, multipliers) &
            bind(c, name="bobyqa_get_outputs")
            import
            implicit none
            type(c_ptr), value :: handle
            real(wp), intent(inout), optional :: residuals(*), constraints(*), multipliers(*)
        end function c_outputs

        integer(c_size_t) function c_save(handle, bytes, capacity) bind(c, name="bobyqa_save")
            import
            implicit none
            type(c_ptr), value :: handle
            integer(c_int8_t), intent(inout) :: bytes(*)
            integer(c_size_t), value :: capacity
        end function c_save

        type(c_ptr) function c_load(bytes, length, outcome) bind(c, name="bobyqa_load")
            import
            implicit none
            integer(c_int8_t), intent(in) :: bytes(*)
            integer(c_size_t), value :: length
            type(c_result), intent(out) :: outcome
        end function c_load

        integer(c_size_t) function c_mirror(handle, record, capacity, settled) bind(c, name="bobyqa_private_mirror")
            import
            implicit none
            type(c_ptr), value :: handle
            real(wp), intent(inout) :: record(*)
            integer(c_size_t), value :: capacity
            integer(c_size_t), intent(inout) :: settled
        end function c_mirror

        type(c_ptr) function c_revive(record, length, outcome) bind(c, name="bobyqa_private_revive")
            import
            implicit none
            real(wp), intent(in) :: record(*)
            integer(c_size_t), value :: length
            type(c_result), intent(out) :: outcome
        end function c_revive

        subroutine c_own(handle, token, deed) bind(c, name="bobyqa_private_own")
            import
            implicit none
            type(c_ptr), value :: handle
            integer(c_int), intent(in) :: token(*)
            integer(c_int64_t), intent(out) :: deed(2)
        end subroutine c_own

        type(c_ptr) function c_owned(token, deed, gives_up) bind(c, name="bobyqa_private_owned")
            import
            implicit none
            integer(c_int), intent(in) :: token(*)
            integer(c_int64_t), intent(in) :: deed(2)
            integer(c_int), value :: gives_up
        end function c_owned

        subroutine c_shape(handle, sizes) bind(c, name="bobyqa_private_shape")
            import
            implicit none
            type(c_ptr), value :: handle
            integer(c_int), intent(out) :: sizes(6)
        end subroutine c_shape

        subroutine c_destroy(handle) bind(c, name="bobyqa_destroy")
            import :: c_ptr
            implicit none
            type(c_ptr), value :: handle
        end subroutine c_destroy
    end interface

contains

    recursive subroutine minimize_function(fun, x, result, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, &
        ftarget, rhobeg_each, rhoend_each, constraints, errordef, monitor, gradient, hessian, ftol, fatol, intervals, &
        log, integrality, choices, known)
        procedure(bobyqa_function) :: fun
        real(wp), intent(inout) :: x(:)
        type(bobyqa_result), intent(out) :: result
        real(wp), intent(in), optional :: lower(:), upper(:), rhobeg, rhoend, maxtime, ftarget
        real(wp), intent(in), optional :: rhobeg_each(:), rhoend_each(:)
        integer, intent(in), optional :: npt, maxfev
        type(bobyqa_constraints), intent(in), optional :: constraints
        logical, intent(in), optional :: log(:), integrality(:)
        type(bobyqa_choices), intent(in), optional :: choices(:)
        type(bobyqa_known), intent(in), optional :: known
        real(wp), intent(in), optional :: errordef, ftol, fatol, intervals(:)
        procedure(bobyqa_monitor), optional :: monitor
        real(wp), allocatable, intent(out), optional :: gradient(:), hessian(:, :)
        type(bobyqa_solver) :: solver
        type(adapter) :: model

        model%fun => fun
        call solver%start(x, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, ftarget, rhobeg_each, rhoend_each, &
            constraints, errordef, ftol=ftol, fatol=fatol, intervals=intervals, log=log, integrality=integrality, &
            choices=choices, known=known)
        call drive(solver, model, x, result, monitor, gradient, hessian)
    end subroutine minimize_function

    recursive subroutine minimize_object(fun, x, result, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, ftarget, &
        rhobeg_each, rhoend_each, constraints, errordef, monitor, gradient, hessian, ftol, fatol, intervals, &
        log, integrality, choices, known)
        class(bobyqa_objective), intent(inout), target :: fun
        real(wp), intent(inout) :: x(:)
        type(bobyqa_result), intent(out) :: result
        real(wp), intent(in), optional :: lower(:), upper(:), rhobeg, rhoend, maxtime, ftarget
        real(wp), intent(in), optional :: rhobeg_each(:), rhoend_each(:)
        integer, intent(in), optional :: npt, maxfev
        type(bobyqa_constraints), intent(in), optional :: constraints
        logical, intent(in), optional :: log(:), integrality(:)
        type(bobyqa_choices), intent(in), optional :: choices(:)
        type(bobyqa_known), intent(in), optional :: known
        real(wp), intent(in), optional :: errordef, ftol, fatol, intervals(:)
        procedure(bobyqa_monitor), optional :: monitor
        real(wp), allocatable, intent(out), optional :: gradient(:), hessian(:, :)
        type(bobyqa_solver) :: solver
        type(adapter) :: model

        model%objective => fun
        call solver%start(x, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, ftarget, rhobeg_each, rhoend_each, &
            constraints, errordef, ftol=ftol, fatol=fatol, intervals=intervals, log=log, integrality=integrality, &
            choices=choices, known=known)
        call drive(solver, model, x, result, monitor, gradient, hessian)
    end subroutine minimize_object

    recursive subroutine minimize_model(fun, x, result, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, ftarget, &
        rhobeg_each, rhoend_each, constraints, errordef, monitor, gradient, hessian, ftol, fatol, intervals, &
        log, integrality, choices, known)
        class(bobyqa_model), intent(inout) :: fun
        real(wp), intent(inout) :: x(:)
        type(bobyqa_result), intent(out) :: result
        real(wp), intent(in), optional :: lower(:), upper(:), rhobeg, rhoend, maxtime, ftarget
        real(wp), intent(in), optional :: rhobeg_each(:), rhoend_each(:)
        integer, intent(in), optional :: npt, maxfev
        type(bobyqa_constraints), intent(in), optional :: constraints
        logical, intent(in), optional :: log(:), integrality(:)
        type(bobyqa_choices), intent(in), optional :: choices(:)
        type(bobyqa_known), intent(in), optional :: known
        real(wp), intent(in), optional :: errordef, ftol, fatol, intervals(:)
        procedure(bobyqa_monitor), optional :: monitor
        real(wp), allocatable, intent(out), optional :: gradient(:), hessian(:, :)
        type(bobyqa_solver) :: solver

        call solver%start(x, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, ftarget, rhobeg_each, rhoend_each, &
            constraints, errordef, ftol=ftol, fatol=fatol, intervals=intervals, log=log, integrality=integrality, &
            choices=choices, known=known)
        call drive(solver, fun, x, result, monitor, gradient, hessian)
    end subroutine minimize_model

    recursive subroutine fit_subroutine(fun, x, m, result, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, &
        ftarget, rhobeg_each, rhoend_each, constraints, absolute_sigma, monitor, gradient, hessian, ftol, fatol, &
        intervals, loss, f_scale, quantile, counts, omit_nan, log, integrality, choices, known)
        procedure(bobyqa_residuals) :: fun
        real(wp), intent(inout) :: x(:)
        integer, intent(in) :: m
        type(bobyqa_result), intent(out) :: result
        real(wp), intent(in), optional :: lower(:), upper(:), rhobeg, rhoend, maxtime, ftarget
        real(wp), intent(in), optional :: rhobeg_each(:), rhoend_each(:)
        integer, intent(in), optional :: npt, maxfev
        type(bobyqa_constraints), intent(in), optional :: constraints
        logical, intent(in), optional :: log(:), integrality(:)
        type(bobyqa_choices), intent(in), optional :: choices(:)
        type(bobyqa_known), intent(in), optional :: known
        logical, intent(in), optional :: absolute_sigma, omit_nan
        real(wp), intent(in), optional :: ftol, fatol, intervals(:), f_scale, quantile, counts(:)
        integer, intent(in), optional :: loss
        procedure(bobyqa_monitor), optional :: monitor
        real(wp), allocatable, intent(out), optional :: gradient(:), hessian(:, :)
        type(bobyqa_solver) :: solver
        type(adapter) :: model

        model%residuals => fun
        call solver%start(x, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, ftarget, rhobeg_each, rhoend_each, &
            constraints, residuals=m, absolute_sigma=absolute_sigma, ftol=ftol, fatol=fatol, intervals=intervals, &
            loss=loss, f_scale=f_scale, quantile=quantile, counts=counts, omit_nan=omit_nan, &
            log=log, integrality=integrality, choices=choices, known=known)
        call drive(solver, model, x, result, monitor, gradient, hessian)
    end subroutine fit_subroutine

    recursive subroutine fit_model(fun, x, m, result, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, ftarget, &
        rhobeg_each, rhoend_each, constraints, absolute_sigma, monitor, gradient, hessian, ftol, fatol, &
        intervals, loss, f_scale, quantile, counts, omit_nan, log, integrality, choices, known)
        class(bobyqa_model), intent(inout) :: fun
        real(wp), intent(inout) :: x(:)
        integer, intent(in) :: m
        type(bobyqa_result), intent(out) :: result
        real(wp), intent(in), optional :: lower(:), upper(:), rhobeg, rhoend, maxtime, ftarget
        real(wp), intent(in), optional :: rhobeg_each(:), rhoend_each(:)
        integer, intent(in), optional :: npt, maxfev
        type(bobyqa_constraints), intent(in), optional :: constraints
        logical, intent(in), optional :: log(:), integrality(:)
        type(bobyqa_choices), intent(in), optional :: choices(:)
        type(bobyqa_known), intent(in), optional :: known
        logical, intent(in), optional :: absolute_sigma, omit_nan
        real(wp), intent(in), optional :: ftol, fatol, intervals(:), f_scale, quantile, counts(:)
        integer, intent(in), optional :: loss
        procedure(bobyqa_monitor), optional :: monitor
        real(wp), allocatable, intent(out), optional :: gradient(:), hessian(:, :)
        type(bobyqa_solver) :: solver

        call solver%start(x, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, ftarget, rhobeg_each, rhoend_each, &
            constraints, residuals=m, absolute_sigma=absolute_sigma, ftol=ftol, fatol=fatol, intervals=intervals, &
            loss=loss, f_scale=f_scale, quantile=quantile, counts=counts, omit_nan=omit_nan, &
            log=log, integrality=integrality, choices=choices, known=known)
        call drive(solver, fun, x, result, monitor, gradient, hessian)
    end subroutine fit_model

    recursive subroutine evaluate_adapted(self, x, f, outputs, inform)
        class(adapter), intent(inout) :: self
        real(wp), intent(in) :: x(:)
        real(wp), intent(out) :: f, outputs(:)
        integer, intent(inout) :: inform

        f = 0
        if (associated(self%fun)) f = self%fun(x)
        if (associated(self%residuals)) call self%residuals(x, outputs)
        if (associated(self%objective)) call self%objective%evaluate(x, f, inform)
    end subroutine evaluate_adapted

    recursive subroutine drive(solver, model, x, result, monitor, gradient, hessian)
        type(bobyqa_solver), intent(inout) :: solver
        class(bobyqa_model), intent(inout) :: model
        real(wp), intent(inout) :: x(:)
        type(bobyqa_result), intent(out) :: result
        procedure(bobyqa_monitor), optional :: monitor
        real(wp), allocatable, intent(out), optional :: gradient(:), hessian(:, :)
        real(wp), allocatable :: outputs(:)
        type(c_ptr) :: handle
        type(c_result) :: best
        real(wp) :: f, rho
        integer :: inform, status

        select type (model)
        type is (adapter)
            if (solver%outputs > 0 .and. .not. associated(model%residuals)) then
                call release(solver)
                call refuse(solver%refusal, "constraints has limits on outputs; give fun as a bobyqa_model")
            end if
        end select
        handle = own_handle(solver)
        allocate (outputs(solver%residuals + solver%outputs))
        status = c_get_result(handle, outcome=best)
        do while (c_ask(handle, x) /= 0 .and. status /= bobyqa_no_memory)
            inform = 0
            call model%evaluate(x, f, outputs, inform)
            if (inform >= 0) status = c_tell(handle, 0_c_int64_t, f, outputs)
            if (inform >= 0 .and. present(monitor)) then
                rho = best%rho
                status = c_get_result(handle, x, best)
                if (best%rho < rho) call monitor(int(best%nfev), x, best%fun, best%rho, inform)
            end if
            if (inform < 0) call c_stop(handle)
        end do
        call read_result(solver, result)
        x(:) = result%x
        if (present(gradient) .or. present(hessian)) call solver%derivatives(gradient, hessian)
    end subroutine drive

    !> Takes the settings of `minimize` and `least_squares`. If they are invalid the solver is done, and its result says
    !> why.
    subroutine start(self, x0, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, ftarget, rhobeg_each, rhoend_each, &
        constraints, errordef, residuals, absolute_sigma, workers, ftol, fatol, intervals, loss, f_scale, quantile, &
        counts, omit_nan, log, integrality, choices, known)
        class(bobyqa_solver), intent(inout) :: self
        real(wp), intent(in) :: x0(:)
        real(wp), intent(in), optional :: lower(:), upper(:), rhobeg, rhoend, maxtime, ftarget
        real(wp), intent(in), optional :: rhobeg_each(:), rhoend_each(:)
        integer, intent(in), optional :: npt, maxfev
        type(bobyqa_constraints), intent(in), optional :: constraints
        logical, intent(in), optional :: log(:), integrality(:)
        type(bobyqa_choices), intent(in), optional :: choices(:)
        type(bobyqa_known), intent(in), optional :: known
        real(wp), intent(in), optional :: errordef, ftol, fatol, intervals(:)
        integer, intent(in), optional :: residuals  !! their number, for a fit
        logical, intent(in), optional :: absolute_sigma
        integer, intent(in), optional :: workers    !! the number of points that you mean to keep out at once
        integer, intent(in), optional :: loss
        real(wp), intent(in), optional :: f_scale, quantile, counts(:)
        logical, intent(in), optional :: omit_nan
        real(wp), allocatable, target :: low(:), high(:), first(:), last(:), table(:), levels(:), bins(:)
        real(wp), allocatable, target :: lists(:)
        integer(c_int), allocatable, target :: keep(:), logs(:), integers(:), lengths(:)
        type(bobyqa_known), target :: earlier
        type(c_options) :: options
        type(c_result) :: outcome

        call release(self)
        self%n = int(size(x0), c_int)
        call clear(self%refusal, x0)
        if (present(lower)) call take_vector("lower", lower, low, self%refusal)
        if (present(upper)) call take_vector("upper", upper, high, self%refusal)
        if (present(rhobeg_each)) call take_vector("rhobeg_each", rhobeg_each, first, self%refusal)
        if (present(rhoend_each)) call take_vector("rhoend_each", rhoend_each, last, self%refusal)
        if (present(rhobeg)) options%rhobeg = rhobeg
        if (present(rhoend)) options%rhoend = rhoend
        if (allocated(first) .and. self%n > 0) options%rhobeg_each = c_loc(first)
        if (allocated(last) .and. self%n > 0) options%rhoend_each = c_loc(last)
        if (present(npt)) options%npt = int(npt, c_int)
        options = with_limits(options, maxfev, maxtime, ftarget)
        if (present(ftol)) options%ftol = ftol
        if (present(fatol)) options%fatol = fatol
        if (present(intervals)) call take_vector("intervals", intervals, levels, self%refusal)
        if (allocated(levels) .and. self%n > 0) options%intervals = c_loc(levels)
        if (present(constraints)) call take_constraints(constraints, table, keep, options, self%refusal)
        if (present(errordef)) options%errordef = errordef
        if (present(residuals)) options%residuals = int(merge(residuals, -1, residuals /= 0), c_int)
        if (present(absolute_sigma)) options%absolute_sigma = merge(1_c_int, 0_c_int, absolute_sigma)
        if (present(workers)) options%workers = int(workers, c_int)
        if (present(loss)) options%loss = int(loss, c_int)
        if (present(f_scale)) options%f_scale = f_scale
        if (present(quantile)) options%quantile = quantile
        if (present(omit_nan)) options%omit_nan = merge(1_c_int, 0_c_int, omit_nan)
        if (present(counts)) then
            allocate (bins(size(counts) + 1), source=[counts, 0.0_wp])
            options%counts = c_loc(bins)
            if (size(counts) /= options%residuals) call refuse(self%refusal, "counts needs one element a residual")
        end if
        if (present(log)) options%log = flags_at("log", log, logs, self%refusal)
        if (present(integrality)) options%integrality = flags_at("integrality", integrality, integers, self%refusal)
        if (present(choices)) call take_choices(choices, lengths, lists, options, self%refusal)
        if (present(known)) earlier = known
        if (present(known)) call take_known(earlier, options, self%refusal)

        ! In C a zero means the default; here, leaving the argument out does.
        if (present(rhobeg) .and. abs(options%rhobeg) <= 0) call refuse(self%refusal, "rhobeg is 0; make it positive")
        if (present(rhoend) .and. abs(options%rhoend) <= 0) call refuse(self%refusal, "rhoend is 0; make it positive")
        if (present(f_scale) .and. abs(options%f_scale) <= 0) call refuse(self%refusal, "f_scale is 0; raise it")
        if (present(quantile) .and. abs(options%quantile) <= 0) call refuse(self%refusal, "quantile is 0; raise it")
        if (present(npt) .and. options%npt == 0) call refuse(self%refusal, "npt is 0; leave it out to let it vary")
        if (present(maxfev) .and. options%maxfev == 0) call refuse(self%refusal, "maxfev is 0; it must be at least 1")
        if (present(maxtime) .and. abs(options%maxtime) <= 0) then
            call refuse(self%refusal, "maxtime is 0; it must be positive")
        end if
        if (allocated(self%refusal%message)) return
        call take_up(self, c_create(self%n, x0, low, high, options, outcome), outcome)
    end subroutine start

    type(c_ptr) function flags_at(name, given, copy, refusal) result(address)
        character(*), intent(in) :: name
        logical, intent(in) :: given(:)
        integer(c_int), allocatable, target, intent(out) :: copy(:)
        type(bobyqa_result), intent(inout) :: refusal

        allocate (copy(size(given) + 1), source=[merge(1_c_int, 0_c_int, given), 0_c_int])
        address = c_loc(copy)
        if (size(given) /= size(refusal%x)) call refuse(refusal, name//" needs one element a variable")
    end function flags_at

    subroutine take_choices(given, lengths, lists, options, refusal)
        type(bobyqa_choices), intent(in) :: given(:)
        integer(c_int), allocatable, target, intent(out) :: lengths(:)
        real(wp), allocatable, target, intent(out) :: lists(:)
        type(c_options), intent(inout) :: options
        type(bobyqa_result), intent(inout) :: refusal
        integer :: i

        if (size(given) /= size(refusal%x)) call refuse(refusal, "choices needs one element a variable")
        allocate (lengths(size(given) + 1), source=0_c_int)
        do i = 1, size(given)
            if (allocated(given(i)%values)) lengths(i) = size(given(i)%values, kind=c_int)
        end do
        allocate (lists(sum(lengths) + 1))
        do i = 1, size(given)
            if (lengths(i) > 0) lists(sum(lengths(:i - 1)) + 1:sum(lengths(:i))) = given(i)%values
        end do
        options%choice_counts = c_loc(lengths)
        options%choices = c_loc(lists)
    end subroutine take_choices

    subroutine take_known(known, options, refusal)
        type(bobyqa_known), target, intent(in) :: known
        type(c_options), intent(inout) :: options
        type(bobyqa_result), intent(inout) :: refusal

        if (.not. allocated(known%x)) return
        if (size(known%x) == 0) return
        options%known = size(known%x, 2, c_int)
        options%known_x = c_loc(known%x)
        if (size(known%x, 1) /= size(refusal%x)) call refuse(refusal, "known%x needs a row for each variable")
        if (allocated(known%f)) then
            if (size(known%f) /= options%known) call refuse(refusal, "known%f needs one element a point")
            if (size(known%f) > 0) options%known_f = c_loc(known%f)
        end if
        if (.not. allocated(known%outputs)) return
        if (size(known%outputs) > 0) options%known_outputs = c_loc(known%outputs)
        if (any(shape(known%outputs) /= [options%residuals + options%outputs, options%known])) then
            call refuse(refusal, "known%outputs needs a row for each output, and a column for each point")
        end if
    end subroutine take_known

    type(c_options) function with_limits(others, maxfev, maxtime, ftarget) result(options)
        type(c_options), intent(in) :: others
        integer, intent(in), optional :: maxfev
        real(wp), intent(in), optional :: maxtime, ftarget

        options = others
        if (present(maxfev)) options%maxfev = maxfev
        if (present(maxtime)) options%maxtime = maxtime
        if (present(ftarget)) options%ftarget = ftarget
        if (present(ftarget)) options%has_ftarget = 1
    end function with_limits

    !> `table` and `keep` hold what the options then point to.
    subroutine take_constraints(given, table, keep, options, refusal)
        type(bobyqa_constraints), intent(in) :: given
        real(wp), allocatable, target, intent(out) :: table(:)
        integer(c_int), allocatable, target, intent(out) :: keep(:)
        type(c_options), intent(inout) :: options
        type(bobyqa_result), intent(inout) :: refusal
        integer :: outputs, linear, n, used

        n = size(refusal%x)
        outputs = 0
        linear = 0
        if (allocated(given%output_lower)) outputs = size(given%output_lower)
        if (allocated(given%output_upper)) outputs = size(given%output_upper)
        if (allocated(given%matrix)) linear = size(given%matrix, 1)
        allocate (table(2*outputs + (n + 2)*linear + 1), keep(linear + 1))
        used = 0
        call take_side("output_lower", given%output_lower, outputs, -huge(table), options%output_lower)
        call take_side("output_upper", given%output_upper, outputs, huge(table), options%output_upper)
        call take_side("linear_lower", given%linear_lower, linear, -huge(table), options%linear_lower)
        call take_side("linear_upper", given%linear_upper, linear, huge(table), options%linear_upper)
        keep = 0
        if (allocated(given%keep_feasible)) then
            if (size(given%keep_feasible) /= linear) call refuse(refusal, "keep_feasible needs one element a row")
            if (size(given%keep_feasible) == linear) keep(:linear) = merge(1_c_int, 0_c_int, given%keep_feasible)
        end if
        if (linear > 0) then
            if (size(given%matrix, 2) /= n) call refuse(refusal, "matrix needs a column for each variable")
            if (size(given%matrix, 2) == n) table(used + 1:used + n*linear) = reshape(transpose(given%matrix), &
                [n*linear])
        end if
        options%matrix = c_loc(table(used + 1))
        options%keep_feasible = c_loc(keep)
        options%outputs = int(outputs, c_int)
        options%linear = int(linear, c_int)
        options%ctol = given%ctol
    contains
        subroutine take_side(name, side, count, missing, address)
            character(*), intent(in) :: name
            real(wp), allocatable, intent(in) :: side(:)
            integer, intent(in) :: count
            real(wp), intent(in) :: missing
            type(c_ptr), intent(out) :: address

            address = c_loc(table(used + 1))
            table(used + 1:used + count) = missing
            if (allocated(side)) then
                if (size(side) /= count) call refuse(refusal, name//" needs an element for each of those constraints")
                if (size(side) == count) table(used + 1:used + count) = side
            end if
            used = used + count
        end subroutine take_side
    end subroutine take_constraints

    !> Becomes the owner of a new solver, or keeps the reason why there is none.
    subroutine take_up(self, handle, outcome)
        type(bobyqa_solver), intent(inout) :: self
        type(c_ptr), intent(in) :: handle
        type(c_result), intent(in) :: outcome
        integer(c_int) :: sizes(6)

        if (.not. c_associated(handle)) then
            call release(self)
            call convert(outcome, self%refusal)
            return
        end if
        if (.not. allocated(self%token)) allocate (self%token(1), self%record(64))
        call c_own(handle, self%token, self%deed)
        call c_shape(handle, sizes)
        self%n = sizes(1)
        self%residuals = sizes(2)
        self%outputs = sizes(3)
        self%linear = sizes(4)
        self%has_errors = sizes(5) /= 0
        self%has_intervals = sizes(6) /= 0
        self%settled = 0
        call follow(self, handle)
    end subroutine take_up

    !> Brings the record up to date.
    subroutine follow(self, handle)
        type(bobyqa_solver), intent(inout) :: self
        type(c_ptr), intent(in) :: handle

        if (.not. c_associated(handle)) return
        self%length = c_mirror(handle, self%record, size(self%record, kind=c_size_t), self%settled)
        if (self%length > size(self%record, kind=c_size_t)) then
            deallocate (self%record)
            allocate (self%record(2*self%length))
            self%settled = 0
            self%length = c_mirror(handle, self%record, 2*self%length, self%settled)
        end if
        self%is_done = c_get_result(handle) /= bobyqa_running
        if (self%is_done) self%is_done = c_pending(handle, 0_c_int) == 0
    end subroutine follow

    !> Null if it has not been started.
    type(c_ptr) function own_handle(self) result(handle)
        type(bobyqa_solver), intent(inout) :: self
        type(c_result) :: outcome
        logical :: is_borrowed

        handle = borrow(self, is_borrowed, outcome)
        if (is_borrowed) call take_up(self, handle, outcome)
    end function own_handle

    !> Its own solver, or else one made from the record, which the caller must destroy.
    type(c_ptr) function borrow(self, is_borrowed, outcome) result(handle)
        type(bobyqa_solver), intent(in) :: self
        logical, intent(out) :: is_borrowed
        type(c_result), intent(out) :: outcome

        handle = c_null_ptr
        if (allocated(self%token)) handle = c_owned(self%token, self%deed, 0_c_int)
        is_borrowed = allocated(self%token) .and. .not. c_associated(handle)
        if (is_borrowed) handle = c_revive(self%record, self%length, outcome)
    end function borrow

    !> Whether the run has ended, and no point is out.
    logical function done(self)
        class(bobyqa_solver), intent(in) :: self

        done = self%is_done
    end function done

    !> Writes the point to evaluate: the same one until it is told.
    subroutine ask(self, x, ok)
        class(bobyqa_solver), intent(inout) :: self
        real(wp), intent(inout) :: x(:)
        logical, intent(out), optional :: ok  !! without it, misuse halts the program with a message
        type(c_ptr) :: handle
        logical :: asked

        handle = own_handle(self)
        asked = size(x) == self%n
        if (asked) asked = c_ask(handle, x) /= 0
        call follow(self, handle)
        if (present(ok)) ok = asked
        if (.not. (asked .or. present(ok))) then
            error stop "bobyqa: ask needs a solver that is not done, and x as long as x0"
        end if
    end subroutine ask

    !> Writes a new point, while others may be out. The ticket is zero if the run has ended, or must wait.
    subroutine ask_new(self, x, ticket)
        class(bobyqa_solver), intent(inout) :: self
        real(wp), intent(inout) :: x(:)
        integer, intent(out) :: ticket
        type(c_ptr) :: handle

        if (size(x) /= self%n) error stop "bobyqa: ask_new needs x as long as x0"
        handle = own_handle(self)
        ticket = int(c_ask_new(handle, x))
        call follow(self, handle)
    end subroutine ask_new

    subroutine tell(self, f, ok, outputs, ticket)
        class(bobyqa_solver), intent(inout) :: self
        real(wp), intent(in) :: f                     !! ignored for a fit, if there are outputs
        logical, intent(out), optional :: ok          !! as for `ask`
        real(wp), intent(in), optional :: outputs(:)  !! as a `bobyqa_model` gives them
        integer, intent(in), optional :: ticket       !! from `ask_new`
        type(c_ptr) :: handle
        integer(c_int64_t) :: which
        logical :: told

        handle = own_handle(self)
        which = 0
        if (present(ticket)) which = merge(ticket, -1, ticket /= 0)
        told = .true.
        if (present(outputs)) told = size(outputs) == self%residuals + self%outputs
        if (told) told = all(c_tell(handle, which, f, outputs) /= [bobyqa_invalid_input, bobyqa_no_memory])
        call follow(self, handle)
        if (present(ok)) ok = told
        if (.not. (told .or. present(ok))) then
            error stop "bobyqa: tell needs a point from ask that has not been told yet, and all its outputs"
        end if
    end subroutine tell

    !> The points that are out, one a column, and their tickets.
    subroutine pending(self, x, tickets)
        class(bobyqa_solver), intent(inout) :: self
        real(wp), allocatable, intent(out) :: x(:, :)
        integer, allocatable, intent(out) :: tickets(:)
        type(c_ptr) :: handle
        integer(c_int) :: count, k

        handle = own_handle(self)
        count = 0
        do while (c_pending(handle, count) /= 0)
            count = count + 1_c_int
        end do
        allocate (x(self%n, count), tickets(count))
        do k = 1, count
            tickets(k) = int(c_pending(handle, k - 1_c_int, x(:, k)))
        end do
    end subroutine pending

    !> Ends the run with `bobyqa_stopped`. The points that are out count as evaluations.
    subroutine stop_run(self)
        class(bobyqa_solver), intent(inout) :: self
        type(c_ptr) :: handle

        handle = own_handle(self)
        call c_stop(handle)
        call follow(self, handle)
    end subroutine stop_run

    !> Carries on after a stop, a limit or an outage. A limit that is left out stays as it was, unless it ended the run.
    subroutine resume(self, maxfev, maxtime, ftarget, ok)
        class(bobyqa_solver), intent(inout) :: self
        integer, intent(in), optional :: maxfev
        real(wp), intent(in), optional :: maxtime, ftarget
        logical, intent(out), optional :: ok  !! as for `ask`
        type(c_ptr) :: handle
        integer :: status

        handle = own_handle(self)
        status = c_resume(handle, with_limits(c_options(), maxfev, maxtime, ftarget))
        self%settled = 0
        call follow(self, handle)
        if (present(ok)) ok = all(status /= [bobyqa_invalid_input, bobyqa_no_memory])
        if (any(status == [bobyqa_invalid_input, bobyqa_no_memory]) .and. .not. present(ok)) then
            error stop "bobyqa: resume needs a solver that has been started, and limits that are positive"
        end if
    end subroutine resume

    !> Those of the model: estimates, and NaN where they are not known. Unallocated if it has not been started.
    subroutine derivatives(self, gradient, hessian)
        class(bobyqa_solver), intent(inout) :: self
        real(wp), allocatable, intent(out), optional :: gradient(:), hessian(:, :)
        real(wp), allocatable :: first(:), second(:, :)
        type(c_ptr) :: handle

        handle = own_handle(self)
        allocate (first(self%n), second(self%n, self%n))
        if (any(c_derivatives(handle, first, second) == [bobyqa_invalid_input, bobyqa_no_memory])) return
        if (present(gradient)) call move_alloc(first, gradient)
        if (present(hessian)) call move_alloc(second, hessian)
    end subroutine derivatives

    !> A record that every later release can load, from Fortran or C. It is empty if there is no run.
    subroutine save_run(self, bytes)
        class(bobyqa_solver), intent(inout) :: self
        integer(c_int8_t), allocatable, intent(out) :: bytes(:)
        integer(c_int8_t) :: none(1)
        type(c_ptr) :: handle

        handle = own_handle(self)
        allocate (bytes(c_save(handle, none, 0_c_size_t)))
        if (c_save(handle, bytes, size(bytes, kind=c_size_t)) > 0) return
        deallocate (bytes)
        allocate (bytes(0))
    end subroutine save_run

    !> If the bytes are damaged the solver is done, and its result says so.
    subroutine load_run(self, bytes)
        class(bobyqa_solver), intent(inout) :: self
        integer(c_int8_t), intent(in) :: bytes(:)
        type(c_result) :: outcome

        call release(self)
        call clear(self%refusal, [real(wp) ::])
        call take_up(self, c_load(bytes, size(bytes, kind=c_size_t), outcome), outcome)
    end subroutine load_run

    !> Valid at any time.
    type(bobyqa_result) function result_so_far(self) result(result)
        class(bobyqa_solver), intent(in) :: self

        call read_result(self, result)
    end function result_so_far

    subroutine read_result(self, result)
        type(bobyqa_solver), intent(in) :: self
        type(bobyqa_result), intent(out) :: result
        type(c_result) :: outcome
        type(c_ptr) :: handle
        real(wp) :: ends(2, merge(int(self%n), 0, self%has_intervals))
        logical :: is_borrowed
        integer :: i

        handle = borrow(self, is_borrowed, outcome)
        if (.not. c_associated(handle)) then
            result = self%refusal
            call refuse(result, "the solver has not been started; call its start first")
            return
        end if
        allocate (result%x(self%n), result%residuals(self%residuals), result%outputs(self%outputs + self%linear), &
            result%multipliers(self%outputs + self%linear))
        result%status = c_outputs(handle, result%residuals, result%outputs, result%multipliers)
        if (self%has_errors) then
            allocate (result%covariance(self%n, self%n), result%stderr(self%n))
            result%status = c_covariance(handle, result%covariance)
            do i = 1, self%n
                result%stderr(i) = sqrt(result%covariance(i, i))
            end do
        end if
        if (self%has_intervals) then
            result%status = c_intervals(handle, ends)
            allocate (result%intervals(self%n, 2), source=transpose(ends))
        end if
        result%status = c_get_result(handle, result%x, outcome)
        call convert(outcome, result)
        if (is_borrowed) call c_destroy(handle)
    end subroutine read_result

    !> Some compilers would not finalise the solver that is overwritten.
    impure elemental subroutine assign(self, other)
        class(bobyqa_solver), intent(inout) :: self
        type(bobyqa_solver), intent(in) :: other
        real(wp), allocatable :: record(:)
        type(bobyqa_result) :: refusal
        type(c_result) :: outcome

        if (allocated(other%token)) allocate (record(other%length), source=other%record(:other%length))
        refusal = other%refusal
        self%n = other%n
        call release(self)
        self%refusal = refusal
        if (allocated(record)) call take_up(self, c_revive(record, size(record, kind=c_size_t), outcome), outcome)
    end subroutine assign

    impure elemental subroutine release(self)
        type(bobyqa_solver), intent(inout) :: self

        self%is_done = .true.
        if (.not. allocated(self%token)) return
        call c_destroy(c_owned(self%token, self%deed, 1_c_int))
        deallocate (self%token, self%record)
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
        result%maxcv = outcome%maxcv
        result%nfev = outcome%nfev
        result%nit = outcome%nit
        result%nfail = outcome%nfail
        result%status = outcome%status
        result%success = outcome%success /= 0
        text = transfer(outcome%message, text)
        allocate (result%message, source=text(:index(text, c_null_char) - 1))
    end subroutine convert

end module bobyqa
