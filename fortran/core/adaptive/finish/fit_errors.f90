!> The Jacobian of a fit's residuals, and the covariance that follows from it, in the units of x.
module bobyqa_core_fit_errors
    use bobyqa_kinds, only: wp
    use bobyqa_covariance, only: covariance_of_fit
    use bobyqa_core_vectors, only: padded, dot
    use bobyqa_core_cholesky, only: factorise
    use bobyqa_core_frame, only: undo_metric
    use bobyqa_core_residual_table, only: expand
    use bobyqa_core_residual_model, only: interpolate_residuals, normal_equations
    use bobyqa_core_neighbourhood, only: neighbourhood
    implicit none
    private
    public :: describe_fit, needs_longer_steps

contains

    !> A residual is a difference of terms that are at least as large as what any one variable adds to it.
    pure real(wp) function rounding_of_residuals(here, changes) result(error)
        type(neighbourhood), intent(in) :: here
        real(wp), intent(in) :: changes(:, :)  !! over a step of unit length in each variable
        integer :: i

        error = sqrt(dot(here%fit%rows, here%fit%r, here%fit%r))
        do i = 1, here%set%n
            error = max(error, maxval(abs(changes(:, i)))*sqrt(real(here%fit%rows, wp)) &
                *(abs(here%best_x(i))/here%space%reach(i)))
        end do
        error = 10*epsilon(error)*error
    end function rounding_of_residuals

    !> Whether the variables are so correlated that rounding in the Jacobian would show in the standard errors.
    logical function needs_longer_steps(here)
        type(neighbourhood), intent(inout) :: here
        real(wp) :: free(here%set%np), unused(here%set%np), error

        associate (fit => here%fit, set => here%set, n => here%set%n)
            call interpolate_residuals(fit, set, here%model%unit)
            call normal_equations(fit, set, unused, fit%normal(1, 1))
            error = rounding_of_residuals(here, fit%jacobian(1:fit%rows, :n))*maxval(abs(set%xi(1:n, :set%m)))
            free = 0
            free(:n) = merge(1, 0, here%best_x > here%space%lower .and. here%best_x < here%space%upper)
            needs_longer_steps = fit%count >= n .and. error < 1.0e100_wp
            if (needs_longer_steps) then
                needs_longer_steps = .not. factorise(set%ld, n, fit%normal(1, 1), -(30*error)**2, free, fit%factor(1, &
                    1))
            end if
        end associate
    end function needs_longer_steps

    !> The covariance is meant for a set that holds an audit, whose central differences are good to many digits.
    subroutine describe_fit(here, noise, absolute_sigma, is_audited, jacobian, covariance)
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: noise  !! in f
        logical, intent(in) :: absolute_sigma, is_audited
        real(wp), contiguous, intent(inout) :: jacobian(:, :)  !! with no rows, if it is not wanted
        real(wp), contiguous, intent(inout) :: covariance(:, :)
        real(wp), allocatable :: changes(:, :)
        real(wp) :: row(here%set%np), plain(here%set%np), column(padded(here%fit%rows)), length, error
        logical :: is_held(here%set%n)
        integer :: i, stat

        associate (fit => here%fit, space => here%space, n => here%set%n)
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
            call covariance_of_fit(changes, space%reach, is_held, error, merge(-1.0_wp, 2*here%best_f, &
                absolute_sigma), &
                fit%count, covariance)
        end associate
    end subroutine describe_fit

end module bobyqa_core_fit_errors
