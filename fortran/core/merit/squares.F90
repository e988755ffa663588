#include "sizes.h"
!> The merit of a fit: half the sum of the squares of the residuals, each of which has its own model.
module bobyqa_core_squares
    use bobyqa_kinds, only: wp
    use bobyqa_covariance, only: covariance_of_fit
    use bobyqa_weighing, only: weighing
    use bobyqa_tuning
    use bobyqa_core_vectors, only: padded, dot
    use bobyqa_core_frame, only: undo_metric, measure_box
    use bobyqa_core_point_set, only: step
    use bobyqa_core_trust_region, only: trust_region
    use bobyqa_core_residual_table, only: expand
    use bobyqa_core_residual_model, only: interpolate_residuals
    use bobyqa_core_squares_step, only: squares_step
    use bobyqa_core_surrogate, only: surrogate, shape_of_set, step_box, model_the_sum, unload, reload, &
        stretch_with_points
    use bobyqa_core_merit, only: merit_function
    implicit none
    private
    public :: squares, squares_merit

    type, extends(merit_function) :: squares
        real(wp), allocatable :: steepness(:)  !! of the residuals in each variable, when the units last suited them
    contains
        procedure :: find_step => gauss_newton_step, model_objective => model_squares
        procedure :: rebalance => follow_columns, gives_errors => gives_them, uncertainty => describe_fit
    end type squares

contains

    pure type(squares) function squares_merit(n) result(merit)
        integer, intent(in) :: n

        merit%shape = shape_of_set(fewest=n + 1, usual=n + 1, extra=min(3*n, n + 20), &
            has_metric=n <= most_variables_for_metric, keeps_outputs=.true.)
        merit%first_share = first_share_for_linear_models
        merit%renews_set = n >= fewest_to_renew
    end function squares_merit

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
        call squares_step(here%fit, here%set, here%model, g, lo, hi, radius, here%bell, trial)
    end subroutine gauss_newton_step

    !> Shortens the unit of a variable whose column has grown far more than the others have, as it does if that variable
    !> falls by decades, or they rise by decades. Otherwise the radius would suit it, and all the others would creep.
    logical function follow_columns(self, here, region, first_step, values, poised) result(was_due)
        class(squares), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        type(trust_region), intent(in) :: region
        real(wp), intent(in) :: first_step(N(here%set))
        integer, intent(inout) :: values
        logical, intent(inout) :: poised
        real(wp) :: columns(N(here%set)), growth(N(here%set)), usual
        integer :: i, stat

        was_due = .false.
        if (any(here%space%coupled) .or. (allocated(self%steepness) .and. values < N(here%set) + 2)) return
        values = 0
        call interpolate_residuals(here%fit, here%set, here%model%unit)
        do i = 1, N(here%set)
            columns(i) = sqrt(dot(here%fit%rows, here%fit%jacobian(1, i), here%fit%jacobian(1, i))) &
                /sqrt(here%model%unit)/max(here%space%reach(i), minute)
        end do
        if (.not. allocated(self%steepness)) allocate (self%steepness, source=columns, stat=stat)
        if (.not. allocated(self%steepness)) return
        where (self%steepness <= columns/vast) self%steepness = columns
        growth = columns/max(self%steepness, tiny(usual))
        ! A column counts as having shrunk only as far as its variable has grown. Otherwise it has lost its effect.
        growth = max(growth, first_step/max(first_share_for_linear_models*abs(here%best_x), first_step))
        where (.not. columns > 0) growth = 1
        usual = minute
        do i = 1, N(here%set)
            if (2*count(growth < growth(i)) < N(here%set)) usual = max(usual, growth(i))
        end do
        was_due = any(growth > notable_steepening*usual .and. columns*here%space%reach &
            >= maxval(columns*here%space%reach)/2)
        if (.not. was_due) return
        call unload(here)
        do i = 1, N(here%set)
            if (growth(i) <= notable_steepening*usual .or. columns(i)*here%space%reach(i) &
                < maxval(columns*here%space%reach)/2) cycle
            self%steepness(i) = notable_steepening*self%steepness(i)
            call stretch_with_points(here, i, 1/notable_steepening)
        end do
        call measure_box(here%space)
        call reload(here, region%rho(), poised)
    end function follow_columns

    pure logical function gives_them(self) result(gives)
        class(squares), intent(in) :: self

        gives = .true.
    end function gives_them

    subroutine describe_fit(self, here, weights, is_audited, jacobian, covariance)
        class(squares), intent(in) :: self
        type(surrogate), intent(inout) :: here
        type(weighing), intent(in) :: weights
        logical, intent(in) :: is_audited
        real(wp), contiguous, intent(inout) :: jacobian(:, :)  !! with no rows, if it is not wanted
        real(wp), contiguous, intent(inout) :: covariance(:, :)
        real(wp), allocatable :: changes(:, :), column(:)
        real(wp) :: row(NP(here%set)), plain(NP(here%set))
        integer :: i, stat

        if (here%fit%count == 0) return
        associate (fit => here%fit, space => here%space, n => N(here%set))
            allocate (changes(fit%rows, n), column(padded(fit%rows)), stat=stat)
            if (stat /= 0) return
            call interpolate_residuals(fit, here%set, 1.0_wp)
            changes(:, :) = fit%jacobian(1:fit%rows, :n)
            row = 0
            do i = 1, merge(fit%rows, 0, HAS_METRIC(space))
                row(:n) = changes(i, :)
                call undo_metric(space, row, plain)
                changes(i, :) = plain(:n)
            end do
            do i = 1, n
                changes(:, i) = changes(:, i)*(space%reach(i)/space%scale(i))
            end do
            column = 0
            do i = 1, merge(n, 0, size(jacobian) > 0)
                column(:fit%rows) = changes(:, i)
                call expand(fit%residual_table, column, jacobian(:, i))
                jacobian(:, i) = jacobian(:, i)/space%reach(i)
            end do
            if (.not. is_audited) return
            do i = 1, merge(n, 0, allocated(weights%roots))
                changes(:, i) = weights%roots*changes(:, i)
            end do
            call covariance_of_fit(changes, space%reach, 0.0_wp, weights, covariance)
        end associate
    end subroutine describe_fit

end module bobyqa_core_squares
