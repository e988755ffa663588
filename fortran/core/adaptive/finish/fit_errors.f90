!> The Jacobian of a fit's residuals, and the covariance that follows from it, in the units of x.
module bobyqa_core_fit_errors
    use bobyqa_kinds, only: wp
    use bobyqa_covariance, only: covariance_of_fit
    use bobyqa_core_vectors, only: padded, dot
    use bobyqa_core_frame, only: undo_metric
    use bobyqa_core_residual_table, only: expand
    use bobyqa_core_residual_model, only: interpolate_residuals
    use bobyqa_core_neighbourhood, only: neighbourhood
    implicit none
    private
    public :: describe_fit

contains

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
            error = length
            column = 0
            do i = 1, n
                column(:fit%rows) = changes(:, i)
                error = max(error, maxval(abs(column))*sqrt(real(fit%rows, wp))*(abs(here%best_x(i))/space%reach(i)))
                if (size(jacobian) == 0) cycle
                call expand(fit%residual_table, column, jacobian(:, i))
                jacobian(:, i) = jacobian(:, i)/space%reach(i)
            end do
            if (.not. is_audited) return
            ! A residual is a difference of terms that are at least as large as what any one variable adds to it.
            error = 10*epsilon(error)*error
            if (noise > 0) error = error + min(noise*sqrt(real(fit%count, wp))/max(length, tiny(length)), length)
            is_held = here%best_x <= space%lower .or. here%best_x >= space%upper
            call covariance_of_fit(changes, space%reach, is_held, error, merge(-1.0_wp, 2*here%best_f, absolute_sigma), &
                fit%count, covariance)
        end associate
    end subroutine describe_fit

end module bobyqa_core_fit_errors
