!> Derives the surrogate's quadratic of f from a loss of the residuals.
module bobyqa_core_loss_surrogate
    use bobyqa_kinds, only: wp
    use bobyqa_tuning
    use bobyqa_loss, only: loss, loss_slopes, secant_weights, is_kinked
    use bobyqa_core_kernels, only: dots
    use bobyqa_core_residual_model, only: interpolate_residuals
    use bobyqa_core_loss_model, only: weighted_equations, add_residual_curvature
    use bobyqa_core_loss_step, only: blend_weights
    use bobyqa_core_surrogate, only: surrogate, share_model
    implicit none
    private
    public :: model_the_loss, model_the_duals

contains

    !> A kinked loss gets the sum of squares that touches it from above.
    subroutine model_the_loss(here, misfit)
        type(surrogate), intent(inout) :: here
        type(loss), intent(in) :: misfit
        real(wp) :: width

        call interpolate_residuals(here%fit, here%set, 1.0_wp)
        associate (fit => here%fit, m => here%fit%rows, model => here%model)
            width = max(finest_touch*maxval(abs(fit%r)), least_width)
            call loss_slopes(misfit, fit%r(:m), width, fit%slopes(:m))
            if (is_kinked(misfit)) call secant_weights(misfit, fit%r(:m), width, fit%weights(:m))
            if (.not. is_kinked(misfit)) call blend_weights(fit, misfit, width, usual_caution)
            call weighted_equations(fit, here%set, model%unit, .false., model%g, model%explicit(1, 1))
        end associate
        call share_model(here)
    end subroutine model_the_loss

    !> The quadratic becomes that of Σ duals_i r_i, until the next step.
    subroutine model_the_duals(here)
        type(surrogate), intent(inout) :: here

        call interpolate_residuals(here%fit, here%set, 1.0_wp)
        associate (fit => here%fit, model => here%model)
            call dots(fit%ld, fit%rows, here%set%n, fit%jacobian(1, 1), fit%duals, model%g)
            model%g = model%unit*model%g
            model%explicit = 0
            call add_residual_curvature(fit, here%set, model%unit, fit%duals, model%explicit(1, 1))
        end associate
    end subroutine model_the_duals

end module bobyqa_core_loss_surrogate
