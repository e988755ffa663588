#include "sizes.h"
!> The merit of a fit: half the sum of the squares of the residuals, each of which has its own model.
module bobyqa_core_squares
    use bobyqa_kinds, only: wp
    use bobyqa_outputs, only: cost_of
    use bobyqa_covariance, only: covariance_of_fit
    use bobyqa_tuning
    use bobyqa_core_vectors, only: padded, dot
    use bobyqa_core_cholesky, only: factorise
    use bobyqa_core_frame, only: undo_metric
    use bobyqa_core_point_set, only: step
    use bobyqa_core_residual_table, only: expand
    use bobyqa_core_residual_model, only: interpolate_residuals, normal_equations
    use bobyqa_core_squares_step, only: squares_step
    use bobyqa_core_surrogate, only: surrogate, shape_of_set, step_box, model_the_sum
    use bobyqa_core_merit, only: merit_function
    implicit none
    private
    public :: squares, squares_merit

    type, extends(merit_function) :: squares
        logical :: absolute_sigma = .false.
    contains
        procedure :: cost => half_sum, find_step => gauss_newton_step, model_objective => model_squares
        procedure :: needs_longer_steps => is_lost_in_rounding, uncertainty => describe_fit
    end type squares

contains

    pure type(squares) function squares_merit(n, absolute_sigma) result(merit)
        integer, intent(in) :: n
        logical, intent(in) :: absolute_sigma

        merit%shape = shape_of_set(fewest=n + 1, usual=n + 1, extra=min(3*n, n + 20), &
            has_metric=n <= most_variables_for_metric, keeps_outputs=.true.)
        merit%first_share = first_share_for_linear_models
        merit%absolute_sigma = absolute_sigma
    end function squares_merit

    pure real(wp) function half_sum(self, residuals) result(cost)
        class(squares), intent(in) :: self
        real(wp), contiguous, intent(in) :: residuals(:)

        cost = cost_of(residuals)
    end function half_sum

    subroutine model_squares(self, here)
        class(squares), intent(in) :: self
        type(surrogate), intent(inout) :: here

        call model_the_sum(here)
    end subroutine model_squares

    subroutine gauss_newton_step(self, here, radius, trial, tilt)
        class(squares), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: radius
        type(step), intent(inout) :: trial
        real(wp), intent(in), optional :: tilt(NP(here%set))
        real(wp) :: lo(NP(here%set)), hi(NP(here%set)), g(NP(here%set))

        g = 0
        if (present(tilt)) g = tilt
        call step_box(here, lo, hi)
        call model_the_sum(here)
        call squares_step(here%fit, here%set, here%model, g, lo, hi, radius, trial)
    end subroutine gauss_newton_step

    !> A residual is a difference of terms that are at least as large as what any one variable adds to it.
    pure real(wp) function rounding_of_residuals(here, changes) result(error)
        type(surrogate), intent(in) :: here
        real(wp), intent(in) :: changes(:, :)  !! over a step of unit length in each variable
        integer :: i

        error = sqrt(dot(here%fit%rows, here%fit%r, here%fit%r))
        do i = 1, N(here%set)
            error = max(error, maxval(abs(changes(:, i)))*sqrt(real(here%fit%rows, wp)) &
                *(abs(here%best_x(i))/here%space%reach(i)))
        end do
        error = 10*epsilon(error)*error
    end function rounding_of_residuals

    !> Whether the variables are so correlated that rounding in the Jacobian would show in the standard errors.
    logical function is_lost_in_rounding(self, here) result(is_lost)
        class(squares), intent(in) :: self
        type(surrogate), intent(inout) :: here
        real(wp) :: free(NP(here%set)), unused(NP(here%set)), error

        associate (fit => here%fit, set => here%set, n => N(here%set))
            call interpolate_residuals(fit, set, here%model%unit)
            call normal_equations(fit, set, unused, fit%normal(1, 1))
            error = rounding_of_residuals(here, fit%jacobian(1:fit%rows, :n))*maxval(abs(set%xi(1:n, :set%m)))
            free = 0
            free(:n) = merge(1, 0, here%best_x > here%space%lower .and. here%best_x < here%space%upper)
            is_lost = fit%count >= n .and. error < vast
            if (is_lost) is_lost = .not. factorise(LD(set), n, fit%normal(1, 1), -(30*error)**2, free, fit%factor(1, 1))
        end associate
    end function is_lost_in_rounding

    !> The covariance is meant for a set that holds an audit, whose central differences are good to many digits.
    subroutine describe_fit(self, here, noise, is_audited, jacobian, covariance)
        class(squares), intent(in) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: noise  !! in f
        logical, intent(in) :: is_audited
        real(wp), contiguous, intent(inout) :: jacobian(:, :)  !! with no rows, if it is not wanted
        real(wp), contiguous, intent(inout) :: covariance(:, :)
        real(wp), allocatable :: changes(:, :)
        real(wp) :: row(NP(here%set)), plain(NP(here%set)), column(padded(here%fit%rows)), length, error
        logical :: is_held(N(here%set))
        integer :: i, stat

        if (here%fit%count == 0) return
        associate (fit => here%fit, space => here%space, n => N(here%set))
            allocate (changes(fit%rows, n), stat=stat)
            if (stat /= 0) return
            call interpolate_residuals(fit, here%set, 1.0_wp)
            row = 0
            do i = 1, fit%rows
                row(:n) = fit%jacobian(i, :n)
                call undo_metric(space, row, plain)
                changes(i, :) = plain(:n)*(space%reach/space%scale)
            end do
            length = sqrt(dot(fit%rows, fit%r, fit%r))
            error = rounding_of_residuals(here, changes)
            column = 0
            do i = 1, merge(n, 0, size(jacobian) > 0)
                column(:fit%rows) = changes(:, i)
                call expand(fit%residual_table, column, jacobian(:, i))
                jacobian(:, i) = jacobian(:, i)/space%reach(i)
            end do
            if (.not. is_audited) return
            if (noise > 0) error = error + min(noise*sqrt(real(fit%count, wp))/max(length, tiny(length)), length)
            is_held = here%best_x <= space%lower .or. here%best_x >= space%upper
            call covariance_of_fit(changes, space%reach, is_held, error, &
                merge(-1.0_wp, 2*here%best_f, self%absolute_sigma), fit%count, covariance)
        end associate
    end subroutine describe_fit

end module bobyqa_core_squares
