!> A run of the solver, as every door sees it: a state machine that never calls the objective. After
!> `start`, `tell` or `resume`, `request` says what it wants next.
module bobyqa_run
    use bobyqa_kinds, only: wp, long
    use bobyqa_status, only: bobyqa_running
    use bobyqa_problem, only: settings
    use bobyqa_gate, only: gate
    implicit none
    private
    public :: run

    integer, parameter, public :: wants_nothing = 0  !! the run has ended; see `status`
    integer, parameter, public :: wants_value = 1    !! `tell` the value at `x`
    !> ρ has fallen, or an iteration has ended; `resume` when ready. Made only if the settings ask.
    integer, parameter, public :: wants_monitor = 2, wants_iteration = 3

    !> The core extends this once for each instruction set.
    type, abstract :: run
        integer :: request = wants_nothing, status = bobyqa_running
        real(wp), allocatable :: x(:)   !! the point wanted, fixed variables included
        type(gate) :: values            !! the best point, and the counts
        integer(long) :: nit = 0
        real(wp) :: reported_rho = 0    !! in the units of x
    contains
        procedure(start_run), deferred :: start
        procedure(tell_run), deferred :: tell
        procedure(resume_run), deferred :: resume
        procedure(halt_run), deferred :: halt
        procedure(preview_run), deferred :: preview
        procedure(learn_run), deferred :: learn
        procedure(differentiate_run), deferred :: derivatives
    end type run

    abstract interface
        !> The arguments must be valid: the doors see to that. Without memory the run ends at once.
        subroutine start_run(self, options, x, free, lower, upper, rhobeg, rhoend)
            import :: run, settings, wp
            implicit none
            class(run), intent(inout) :: self
            type(settings), intent(in) :: options
            real(wp), intent(in) :: x(:)    !! the start, inside the box, with the fixed variables at their values
            integer, intent(in) :: free(:)  !! where in x the free variables are; the rest is for them alone
            real(wp), intent(in) :: lower(size(free)), upper(size(free)), rhobeg(size(free)), rhoend(size(free))
        end subroutine start_run

        subroutine tell_run(self, f, paid)
            import :: run, wp
            implicit none
            class(run), intent(inout) :: self
            real(wp), intent(in) :: f
            logical, intent(in) :: paid  !! false if the value was known beforehand, and is not to be counted
        end subroutine tell_run

        subroutine resume_run(self)
            import :: run
            implicit none
            class(run), intent(inout) :: self
        end subroutine resume_run

        !> Ends the run at the caller's wish.
        subroutine halt_run(self, calls)
            import :: run
            implicit none
            class(run), intent(inout) :: self
            integer, intent(in) :: calls  !! 1 if a call of the objective asked to stop, and gave no value
        end subroutine halt_run

        !> The point that will be wanted `ahead` values from now, whatever those values are.
        subroutine preview_run(self, ahead, x, found)
            import :: run, wp
            implicit none
            class(run), intent(inout) :: self
            integer, intent(in) :: ahead
            real(wp), intent(out) :: x(*)
            logical, intent(out) :: found  !! false if it depends on them
        end subroutine preview_run

        !> Instead of the first `tell`: starts from the best point that the gate has seen, with a model
        !> built from these earlier evaluations. They lie in the box, none is better, and failures are NaN.
        subroutine learn_run(self, count, x, f)
            import :: run, wp
            implicit none
            class(run), intent(inout) :: self
            integer, intent(in) :: count
            real(wp), intent(in) :: x(*), f(count)  !! x holds the free variables of one point after another
        end subroutine learn_run

        !> Those of the model, in the units of x: NaN for a fixed variable, and while there is no model.
        subroutine differentiate_run(self, n, gradient, hessian)
            import :: run, wp
            implicit none
            class(run), intent(inout) :: self
            integer, intent(in) :: n
            real(wp), intent(out) :: gradient(n), hessian(n, n)
        end subroutine differentiate_run
    end interface

end module bobyqa_run
