#include "sizes.h"
!> The values of one function at the points of the set, and the quadratic that interpolates them:
!> Q(s + d) = f_opt + g·d + dᵀG d/2, with G = M + Σ μ_k y_k y_kᵀ.
module bobyqa_core_quadratic
    use bobyqa_kinds, only: wp, long, is_finite, not_a_number
    use bobyqa_core_vectors, only: padded, clear, dot
    use bobyqa_core_kernels, only: gram, rank_one, rank_two, symmetric_product, outer_products
    use bobyqa_core_products, only: add_outer_products
    use bobyqa_core_storage, only: allocate_matrix, allocate_vector
    use bobyqa_core_inverse, only: apply_inverse
    use bobyqa_core_point_set, only: point_set, step, centre_on, add_gradient_at_centre
    implicit none
    private
    public :: quadratic, allocate_model, clear_model, forget_values, set_value, stand_in, rise, measure_rises
    public :: hessian_product, hessian_diagonal, largest_curvature, predict, fit_unit, fold_point, fold_all
    public :: correct_model, interpolate_again, move_gradient, centre_on_best, replace_model, blend_model
    public :: transform_model, stretch_model, set_curvature, is_explicit, add_curvature

    type :: quadratic
        !> The model is of `unit` times f: a power of two that keeps its squares in range.
        real(wp) :: unit = 1
        !> f is in the function's own units, and `explicit` is M.
#ifdef FIXED_N
        real(wp) :: f(FIXED_MP) = 0, g(FIXED_NP) = 0, mu(FIXED_MP) = 0, explicit(FIXED_NP, FIXED_NP) = 0
#else
        real(wp), allocatable :: f(:), g(:), mu(:), explicit(:, :)
#endif
    end type quadratic

    real(wp), parameter :: widest_range = 2.0_wp**200

contains

    !> Whether M is always the whole Hessian. For few variables that costs an update less than it saves a step.
    pure logical function is_explicit(set)
        type(point_set), intent(in) :: set

        is_explicit = N(set) <= 10
    end function is_explicit

    subroutine allocate_model(model, set, stat)
        type(quadratic), intent(inout) :: model
        type(point_set), intent(in) :: set
        integer, intent(inout) :: stat

#ifndef FIXED_N
        call allocate_vector(model%f, set%mp, stat)
        call allocate_vector(model%mu, set%mp, stat)
        call allocate_vector(model%g, set%np, stat)
        call allocate_matrix(model%explicit, set%n, set%n, stat)
#endif
    end subroutine allocate_model

    pure subroutine clear_model(model)
        type(quadratic), intent(inout) :: model

        model%g = 0
        model%mu = 0
        model%explicit = 0
    end subroutine clear_model

    !> For a new set of m points, whose values are NaN until they are set. Only M is kept.
    pure subroutine forget_values(model, m)
        type(quadratic), intent(inout) :: model
        integer, intent(in) :: m

        model%f(:m) = not_a_number
        model%f(m + 1:) = 0
        model%g = 0
    end subroutine forget_values

    !> The model does not follow until it is corrected.
    pure subroutine set_value(model, k, f)
        type(quadratic), intent(inout) :: model
        integer, intent(in) :: k
        real(wp), intent(in) :: f

        model%f(k) = f
    end subroutine set_value

    !> A value for a failed point: worse than these real values, but on their scale.
    pure real(wp) function stand_in(values)
        real(wp), intent(in) :: values(:)
        real(wp) :: lowest, highest, margin
        integer :: k

        lowest = huge(lowest)
        highest = -huge(highest)
        do k = 1, size(values)
            if (.not. is_finite(values(k))) cycle
            lowest = min(lowest, values(k))
            highest = max(highest, values(k))
        end do
        margin = highest/8 - lowest/8
        if (.not. margin > 0) margin = max(abs(highest)/8, tiny(margin))
        stand_in = min(highest, huge(highest) - margin) + margin
    end function stand_in

    !> How far f lies above the value at s, in the model's units. Scaling first avoids overflow.
    pure real(wp) function rise(model, set, f)
        type(quadratic), intent(in) :: model
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: f

        rise = model%unit*f - model%unit*model%f(set%opt)
    end function rise

    !> The rise at each point.
    pure subroutine measure_rises(model, set, rises)
        type(quadratic), intent(in) :: model
        type(point_set), intent(in) :: set
        real(wp), intent(out) :: rises(MP(set))
        integer(long) :: k

        !$omp simd
        do k = 1, padded(MP(set))
            rises(k) = model%unit*model%f(k) - model%unit*model%f(set%opt)
        end do
    end subroutine measure_rises

    !> Changes the model's unit if the values would be out of range in it.
    pure subroutine fit_unit(model, set)
        type(quadratic), intent(inout) :: model
        type(point_set), intent(in) :: set
        real(wp) :: magnitude, factor
        integer :: power

        magnitude = maxval(abs(model%f(:M(set))))
        if (.not. magnitude > 0) return
        if (magnitude*model%unit < widest_range/8 .and. magnitude*model%unit > 8/widest_range) return
        power = max(-1000, min(1000, -exponent(magnitude))) - exponent(model%unit)
        if (abs(power) < exponent(widest_range)) return
        factor = scale(1.0_wp, max(-1000, min(1000, power)))
        model%unit = model%unit*factor
        model%g = factor*model%g
        model%mu = factor*model%mu
        model%explicit = factor*model%explicit
    end subroutine fit_unit

    !> gp = G p
    subroutine hessian_product(model, set, p, gp)
        type(quadratic), intent(in) :: model
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: p(NP(set))
        real(wp), intent(out) :: gp(NP(set))
        real(wp) :: yp(MP(set))

        call clear(N(set), gp)
        call symmetric_product(LD(set), N(set), model%explicit(1, 1), p, gp)
        if (.not. is_explicit(set)) call gram(LD(set), N(set), M(set), set%y(1, 1), model%mu, p, yp, gp)
    end subroutine hessian_product

    !> Adds Σ weights_k y_k y_kᵀ to G.
    pure subroutine add_curvature(model, set, weights)
        type(quadratic), intent(inout) :: model
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: weights(MP(set))

        if (is_explicit(set)) then
            call outer_products(LD(set), N(set), M(set), set%y(1, 1), weights, model%explicit(1, 1))
        else
            model%mu(:MP(set)) = model%mu(:MP(set)) + weights
        end if
    end subroutine add_curvature

    pure real(wp) function hessian_diagonal(model, set, i)
        type(quadratic), intent(in) :: model
        type(point_set), intent(in) :: set
        integer, intent(in) :: i

        hessian_diagonal = model%explicit(i, i)
        if (.not. is_explicit(set)) hessian_diagonal = hessian_diagonal + sum(model%mu(:M(set))*set%y(i, :M(set))**2)
    end function hessian_diagonal

    !> Along any axis, in the units of f.
    pure real(wp) function largest_curvature(model, set)
        type(quadratic), intent(in) :: model
        type(point_set), intent(in) :: set
        real(wp) :: diagonal(N(set))
        integer :: k

        do k = 1, N(set)
            diagonal(k) = model%explicit(k, k)
        end do
        do k = 1, merge(0, M(set), is_explicit(set))
            diagonal = diagonal + model%mu(k)*set%y(1:N(set), k)**2
        end do
        largest_curvature = min(maxval(abs(diagonal)), (huge(1.0_wp)/4)*min(model%unit, 1.0_wp))/model%unit
    end function largest_curvature

    !> Completes an aimed step with `gd` and the change that the model predicts.
    subroutine predict(model, set, trial)
        type(quadratic), intent(in) :: model
        type(point_set), intent(in) :: set
        type(step), intent(inout) :: trial

        call hessian_product(model, set, trial%d, trial%gd)
        trial%change = dot(N(set), model%g, trial%d) + dot(N(set), trial%gd, trial%d)/2
    end subroutine predict

    !> Moves point t's share of the Hessian into M, in a form that keeps M exactly symmetric.
    subroutine fold_point(model, set, t)
        type(quadratic), intent(inout) :: model
        type(point_set), intent(in) :: set
        integer, intent(in) :: t
        real(wp) :: left(NP(set)), right(NP(set)), root, signed_root
        integer(long) :: i

        if (is_explicit(set) .or. .not. abs(model%mu(t)) > 0) return
        root = sqrt(abs(model%mu(t)))
        signed_root = sign(root, model%mu(t))
        !$omp simd
        do i = 1, padded(N(set))
            left(i) = root*set%y(i, t)
            right(i) = signed_root*set%y(i, t)
        end do
        call rank_one(LD(set), N(set), N(set), model%explicit(1, 1), left, right)
        model%mu(t) = 0
    end subroutine fold_point

    !> Makes M the whole Hessian.
    subroutine fold_all(model, set)
        type(quadratic), intent(inout) :: model
        type(point_set), intent(in) :: set

        if (is_explicit(set) .or. .not. any(abs(model%mu) > 0)) return
        call add_outer_products(LD(set), N(set), M(set), set%y(1, 1), model%mu, model%explicit(1, 1))
        model%mu = 0
    end subroutine fold_all

    !> Makes the least change to the model that removes these errors at the points.
    subroutine correct_model(model, set, errors)
        type(quadratic), intent(inout) :: model
        type(point_set), intent(in) :: set
        real(wp), intent(inout) :: errors(MP(set))  !! its padding is cleared
        real(wp) :: weights(MP(set)), gradient(NP(set))

        errors(M(set) + 1:) = 0
        call apply_inverse(set%inverse, errors, weights, gradient)
        call add_gradient_at_centre(set, weights, gradient)
        call add_curvature(model, set, weights)
        model%g = model%g + gradient
    end subroutine correct_model

    !> Removes whatever lies between the model and the values. The base must be at s, and M the whole Hessian.
    subroutine interpolate_again(model, set)
        type(quadratic), intent(inout) :: model
        type(point_set), intent(in) :: set
        real(wp) :: errors(MP(set)), slope(NP(set))
        integer :: k

        do k = 1, M(set)
            slope(:padded(N(set))) = 2*model%g(:padded(N(set)))
            call symmetric_product(LD(set), N(set), model%explicit(1, 1), set%y(1, k), slope)
            errors(k) = rise(model, set, model%f(k)) - dot(N(set), set%y(1, k), slope)/2
        end do
        call correct_model(model, set, errors)
    end subroutine interpolate_again

    !> To the end of a predicted step.
    pure subroutine move_gradient(model, trial)
        type(quadratic), intent(inout) :: model
        type(step), intent(in) :: trial

        model%g = model%g + trial%gd
    end subroutine move_gradient

    !> Moves s, and the gradient with it, to the point of least value.
    subroutine centre_on_best(model, set)
        type(quadratic), intent(inout) :: model
        type(point_set), intent(inout) :: set
        real(wp) :: d(NP(set)), gd(NP(set))
        integer :: k, best

        best = set%opt
        do k = 1, M(set)
            if (model%f(k) < model%f(best)) best = k
        end do
        d = set%y(1:NP(set), best) - set%s
        call hessian_product(model, set, d, gd)
        model%g = model%g + gd
        call centre_on(set, best)
    end subroutine centre_on_best

    !> By the quadratic with this gradient at s, and no M.
    pure subroutine replace_model(model, set, gradient, weights)
        type(quadratic), intent(inout) :: model
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: gradient(NP(set)), weights(MP(set))

        call clear_model(model)
        model%g = gradient
        call add_curvature(model, set, weights)
    end subroutine replace_model

    !> Makes the Hessian kept × G + added × I, and then corrects it to fit the values.
    subroutine blend_model(model, set, kept, added)
        type(quadratic), intent(inout) :: model
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: kept, added
        real(wp) :: errors(MP(set))
        integer :: i

        model%g = kept*model%g
        model%mu = kept*model%mu
        model%explicit = kept*model%explicit
        do i = 1, N(set)
            model%explicit(i, i) = model%explicit(i, i) + added
        end do
        call measure_rises(model, set, errors)
        errors = (1 - kept)*errors - added/2*set%distance2
        call correct_model(model, set, errors)
    end subroutine blend_model

    !> Changes to the coordinates u′ given by u = (I + a bᵀ) u′. M must be the whole Hessian.
    subroutine transform_model(model, set, a, b)
        type(quadratic), intent(inout) :: model
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: a(NP(set)), b(NP(set))
        real(wp) :: ma(NP(set))

        model%g = model%g + dot(N(set), a, model%g)*b
        ma = 0
        call symmetric_product(LD(set), N(set), model%explicit(1, 1), a, ma)
        ma = ma + (dot(N(set), a, ma)/2)*b
        call rank_two(LD(set), N(set), N(set), model%explicit(1, 1), ma, b, b, ma)
    end subroutine transform_model

    !> Keeps M true when a unit of u_i becomes this many times as long.
    pure subroutine stretch_model(model, i, factor)
        type(quadratic), intent(inout) :: model
        integer, intent(in) :: i
        real(wp), intent(in) :: factor

        model%explicit(i, :) = factor*model%explicit(i, :)
        model%explicit(:, i) = factor*model%explicit(:, i)
    end subroutine stretch_model

    pure subroutine set_curvature(model, i, j, curvature)
        type(quadratic), intent(inout) :: model
        integer, intent(in) :: i, j
        real(wp), intent(in) :: curvature

        model%explicit(i, j) = curvature
        model%explicit(j, i) = curvature
    end subroutine set_curvature

end module bobyqa_core_quadratic
