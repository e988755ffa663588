!> The merits of a fit under a loss. The raw residuals are modelled, since they are smooth, and the loss is applied to
!> their models.
module bobyqa_core_losses
    use bobyqa_kinds, only: wp
    use bobyqa_options, only: settings
    use bobyqa_tuning
    use bobyqa_loss, only: loss, magnify_loss, choose_loss, is_kinked
    use bobyqa_core_frame, only: graininess
    use bobyqa_core_point_set, only: step
    use bobyqa_core_surrogate, only: surrogate, step_box, centre_value
    use bobyqa_core_loss_step, only: loss_step
    use bobyqa_core_loss_surrogate, only: model_the_loss, model_the_duals
    use bobyqa_core_merit, only: merit_function, outlook
    use bobyqa_core_squares, only: squares, squares_merit
    implicit none
    private
    public :: new_loss_merit

    type, extends(squares) :: smooth_loss
        type(loss) :: misfit
    contains
        procedure :: find_step => step_for_loss, model_objective => model_loss
        procedure :: magnify => magnify_misfit
    end type smooth_loss

    !> Its minimum lies on kinks whose places the models know, so an audit looks at the part that is smooth.
    type, extends(smooth_loss) :: kinked_loss
    contains
        procedure :: restores => reaches_corner, look_ahead => look_past_kinks, gives_errors => has_no_curvature
    end type kinked_loss

contains

    subroutine new_loss_merit(options, n, merit, stat)
        type(settings), intent(in) :: options
        integer, intent(in) :: n
        class(merit_function), allocatable, intent(inout) :: merit
        integer, intent(out) :: stat
        class(smooth_loss), allocatable :: made

        if (is_kinked(loss(options%loss))) then
            allocate (kinked_loss :: made, stat=stat)
        else
            allocate (made, stat=stat)
        end if
        if (stat /= 0) return
        made%squares = squares_merit(n)
        made%shape%has_loss = .true.
        call choose_loss(made%misfit, options, stat)
        call move_alloc(made, merit)
    end subroutine new_loss_merit

    subroutine magnify_misfit(self, factor)
        class(smooth_loss), intent(inout) :: self
        real(wp), intent(in) :: factor

        call magnify_loss(self%misfit, factor)
    end subroutine magnify_misfit

    subroutine model_loss(self, here)
        class(smooth_loss), intent(in) :: self
        type(surrogate), intent(inout) :: here

        call model_the_loss(here, self%misfit)
    end subroutine model_loss

    subroutine step_for_loss(self, here, radius, trial, tilt)
        class(smooth_loss), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: radius
        type(step), intent(inout) :: trial
        real(wp), intent(in), optional :: tilt(here%set%np)
        real(wp) :: lo(here%set%np), hi(here%set%np), g(here%set%np)

        g = 0
        if (present(tilt)) g = tilt
        call step_box(here, lo, hi)
        call model_the_loss(here, self%misfit)
        call loss_step(here%fit, here%set, here%model, self%misfit, g, lo, hi, radius, here%bell, trial)
    end subroutine step_for_loss

    !> The most that the residuals which count can change the cost over one unit.
    pure real(wp) function steepness_of(here) result(steepness)
        type(surrogate), intent(in) :: here
        integer :: i

        steepness = 0
        do i = 1, here%set%n
            steepness = max(steepness, sum(abs(here%fit%duals(:here%fit%rows)*here%fit%jacobian(1:here%fit%rows, i))))
        end do
    end function steepness_of

    !> Near a corner the cost falls in proportion to the step, so it needs more digits in x than a smooth one does.
    logical function reaches_corner(self, here, trial) result(is_worth)
        class(kinked_loss), intent(in) :: self
        type(surrogate), intent(inout) :: here
        type(step), intent(in) :: trial

        is_worth = -trial%change/here%model%unit > max(corner_slope*steepness_of(here)*sqrt(trial%length2), &
            least_corner_gain*centre_value(here)) .and. sqrt(trial%length2) > graininess(here%space, here%best_x)
    end function reaches_corner

    subroutine look_past_kinks(self, here, first_step, radius, trial, view)
        class(kinked_loss), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: first_step(here%set%n), radius
        type(step), intent(inout) :: trial
        type(outlook), intent(out) :: view

        call step_for_loss(self, here, radius, trial)
        view%promise = max(-trial%change/here%model%unit, 0.0_wp)
        if (4*trial%length2 > radius**2) view%promise = view%promise/min(radius, 1.0_wp)
        view%steepness = steepness_of(here)
        view%rounding = view%steepness*(smooth_slope + clear_of_rounding*min(graininess(here%space, here%best_x), &
            1.0_wp))
        call model_the_duals(here)
    end subroutine look_past_kinks

    pure logical function has_no_curvature(self) result(gives)
        class(kinked_loss), intent(in) :: self

        gives = .false.
    end function has_no_curvature

end module bobyqa_core_losses
