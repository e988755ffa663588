!> The derivatives of a loss of the residuals' models, once the loss's slopes and weights are in the fit.
module bobyqa_core_loss_model
    use bobyqa_kinds, only: wp
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_kernels, only: dots, gram
    use bobyqa_core_products, only: cross_products, add_outer_products, mirror_upper
    use bobyqa_core_point_set, only: point_set
    use bobyqa_core_residual_model, only: residual_model
    implicit none
    private
    public :: weighted_equations, apply_weights, add_residual_curvature

contains

    !> `unit` times Jᵀ slopes and Jᵀ W J
    subroutine weighted_equations(fit, set, unit, has_peak, gradient, hessian)
        type(residual_model), intent(inout) :: fit
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: unit
        logical, intent(in) :: has_peak  !! see `apply_weights`
        real(wp), intent(inout) :: gradient(set%np), hessian(set%ld, *)
        integer :: first, last, j

        call dots(fit%ld, fit%rows, set%n, fit%jacobian(1, 1), fit%slopes, gradient)
        gradient = unit*gradient
        do first = 1, set%n, size(fit%weighed, 2)
            last = min(first + size(fit%weighed, 2) - 1, set%n)
            do j = first, last
                call apply_weights(fit%weights, fit%slopes, has_peak, unit, fit%jacobian(1, j), &
                    fit%weighed(1:size(fit%weights), j - first + 1))
            end do
            call cross_products(fit%ld, fit%rows, last, last - first + 1, fit%jacobian(1, 1), fit%weighed(1, 1), &
                set%ld, hessian(1, first))
        end do
        call mirror_upper(set%ld, set%n, hessian)
    end subroutine weighted_equations

    !> factor × W v. Residuals that share a peak have no curvature in their common rise, so that is taken out first.
    pure subroutine apply_weights(weights, slopes, has_peak, factor, v, product)
        real(wp), contiguous, intent(in) :: weights(:), slopes(:)
        logical, intent(in) :: has_peak
        real(wp), intent(in) :: factor, v(size(weights))
        real(wp), contiguous, intent(out) :: product(:)
        real(wp) :: rise

        if (has_peak) then
            rise = sum(sign(1.0_wp, slopes)*v, weights > 0)/count(weights > 0)
            product = factor*(weights*(v - sign(1.0_wp, slopes)*rise))
        else
            product = factor*(weights*v)
        end if
    end subroutine apply_weights

    !> Adds `unit` times the Hessian of Σ slopes_i r_i.
    subroutine add_residual_curvature(fit, set, unit, slopes, hessian)
        type(residual_model), intent(in) :: fit
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: unit, slopes(*)
        real(wp), intent(inout) :: hessian(set%ld, *)
        real(wp) :: rises(set%mp), shares(set%mp), unused(set%mp)
        integer :: k

        rises = 0
        shares = 0
        do k = 1, set%m
            rises(k) = unit*dot(fit%rows, fit%rises(1, k), slopes)
        end do
        call gram(set%ldz, set%m, set%rank, set%z(1, 1), set%ones, rises, unused, shares)
        call add_outer_products(set%ld, set%n, set%m, set%y(1, 1), shares, hessian)
    end subroutine add_residual_curvature

end module bobyqa_core_loss_model
