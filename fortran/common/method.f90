!> A method of minimising, as the driver sees it: it proposes points and absorbs their values. It knows
!> only the free variables, and nothing of the budget.
module bobyqa_method
    use bobyqa_kinds, only: wp
    use bobyqa_status, only: bobyqa_running
    use bobyqa_options, only: settings
    use bobyqa_constraints, only: constraints
    use bobyqa_gate, only: gate
    use bobyqa_pending, only: purpose, pending
    implicit none
    private
    public :: method

    !> What came of one move: nothing to show yet, a point, or the need for a value that is still out.
    integer, parameter, public :: moves_on = 0, proposes = 1, waits = 2

    !> The core extends this for Powell's method and for `minimize`'s, once for each instruction set.
    type, abstract :: method
        integer :: status = bobyqa_running
        integer :: capacity = 1     !! the most points whose outputs it keeps
        real(wp) :: resolution = 0  !! ρ, in the units of x
        real(wp) :: roughness = 0   !! by which f was seen to depart from a smooth function
    contains
        procedure(start_method), deferred :: start
        procedure(move_method), deferred :: move
        procedure(absorb_value), deferred :: absorb
        procedure(differentiate_model), deferred :: derivatives
        procedure :: first_steps, constrain, learn, uncertainty, multipliers, explore, offer, omit, interval
        procedure :: magnify, restart, hessians
    end type method

    abstract interface
        !> The arguments must be valid, with x inside the box. A zero in `rhobeg` or `rhoend` asks for the default.
        subroutine start_method(self, options, x, lower, upper, rhobeg, rhoend, stat)
            import :: method, settings, wp
            implicit none
            class(method), intent(inout) :: self
            type(settings), intent(in) :: options
            real(wp), contiguous, intent(in) :: x(:), lower(:), upper(:), rhobeg(:), rhoend(:)
            integer, intent(out) :: stat  !! nonzero if memory cannot be had
        end subroutine start_method

        subroutine move_method(self, values, out, x, why, verdict)
            import :: method, gate, pending, purpose, wp
            implicit none
            class(method), intent(inout) :: self
            type(gate), intent(inout) :: values
            type(pending), intent(in) :: out
            real(wp), contiguous, intent(inout) :: x(:)
            type(purpose), intent(inout) :: why
            integer, intent(out) :: verdict
        end subroutine move_method

        subroutine absorb_value(self, x, why, f, outputs, iterated)
            import :: method, purpose, wp
            implicit none
            class(method), intent(inout) :: self
            real(wp), contiguous, intent(in) :: x(:)
            type(purpose), intent(in) :: why
            real(wp), intent(in) :: f         !! NaN if the evaluation failed
            real(wp), contiguous, intent(in) :: outputs(:)  !! none if it failed
            logical, intent(out) :: iterated  !! whether this value ended an iteration
        end subroutine absorb_value

        !> Those of the model, in the units of x. They are left as they were while there is no model.
        subroutine differentiate_model(self, gradient, hessian)
            import :: method, wp
            implicit none
            class(method), intent(in) :: self
            real(wp), contiguous, intent(inout) :: gradient(:), hessian(:, :)
        end subroutine differentiate_model
    end interface

contains

    !> Before any value: how far from the start it means to move each variable.
    subroutine first_steps(self, steps)
        class(method), intent(in) :: self
        real(wp), intent(inout) :: steps(:)
    end subroutine first_steps

    !> Before any value, if the settings say that there are constraints; again when more of them are known.
    subroutine constrain(self, limits, stat)
        class(method), intent(inout) :: self
        type(constraints), intent(in) :: limits
        integer, intent(out) :: stat

        stat = 0
    end subroutine constrain

    !> A point for a worker that would otherwise be idle, if there is any. Its value comes by `offer`.
    logical function explore(self, x, is_near) result(has_point)
        class(method), intent(inout) :: self
        real(wp), contiguous, intent(inout) :: x(:)
        logical, intent(out) :: is_near

        has_point = .false.
        is_near = .false.
    end function explore

    !> A value that no move asked for. It has passed the gate, and may be ignored.
    subroutine offer(self, x, f, outputs, is_near)
        class(method), intent(inout) :: self
        real(wp), contiguous, intent(in) :: x(:), outputs(:)
        real(wp), intent(in) :: f
        logical, intent(in) :: is_near  !! whether it may be of use to the model
    end subroutine offer

    !> Of the first constraints: how fast the minimum rises with the limit that binds. Left as they were if unknown.
    subroutine multipliers(self, values)
        class(method), intent(in) :: self
        real(wp), contiguous, intent(inout) :: values(:)
    end subroutine multipliers

    !> Before any value: starts from the gate's best point, with a model built from these. They lie in the box,
    !> best first, and failures are NaN and last. By default they are ignored.
    subroutine learn(self, values, x, f, outputs)
        class(method), intent(inout) :: self
        type(gate), intent(inout) :: values
        real(wp), contiguous, intent(in) :: x(:, :), f(:), outputs(:, :)
    end subroutine learn

    !> The Jacobian of a fit's residuals, and the covariance of x. Each is left as it was unless it is known.
    subroutine uncertainty(self, jacobian, covariance)
        class(method), intent(inout) :: self
        real(wp), contiguous, intent(inout) :: jacobian(:, :), covariance(:, :)
    end subroutine uncertainty

    !> Of the models of f and of each nonlinear constraint, in the units of x. They are left as they were if unknown.
    subroutine hessians(self, values)
        class(method), intent(inout) :: self
        real(wp), contiguous, intent(inout) :: values(:, :, :)
    end subroutine hessians

    !> So many of a fit's residuals are left out, and will be zero. It needs no start.
    subroutine omit(self, count)
        class(method), intent(inout) :: self
        integer, intent(in) :: count
    end subroutine omit

    !> From now on a fit's residuals are this many times as large.
    subroutine magnify(self, factor)
        class(method), intent(inout) :: self
        real(wp), intent(in) :: factor
    end subroutine magnify

    !> Forgets every value, and begins at x. No point may be out.
    subroutine restart(self, x)
        class(method), intent(inout) :: self
        real(wp), contiguous, intent(in) :: x(:)
    end subroutine restart

    !> The ends of variable i's profile interval. Each is left as it was unless it is known.
    subroutine interval(self, i, ends)
        class(method), intent(in) :: self
        integer, intent(in) :: i
        real(wp), intent(inout) :: ends(2)
    end subroutine interval

end module bobyqa_method
