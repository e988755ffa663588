!> The quadratic model Q(s + d) = f_opt + g·d + dᵀG d/2, with G = M + Σ μ_k y_k y_kᵀ.
module bobyqa_core_model
    use bobyqa_kinds, only: wp, long
    use bobyqa_core_vectors, only: padded, clear, dot
    use bobyqa_core_kernels, only: combine, gram, rank_one, symmetric_product
    use bobyqa_core_storage, only: allocate_matrix
    use bobyqa_core_inverse, only: apply_inverse
    use bobyqa_core_interpolation, only: interpolation_set, step, centre_on
    implicit none
    private
    public :: quadratic, allocate_model, clear_model, hessian_product, hessian_diagonal, largest_curvature, predict
    public :: fold_point, fold_all, rise, measure_rises, fit_unit, correct_model, centre_on_best

    type :: quadratic
        !> The model is of `unit` times f: a power of two that keeps its squares in range.
        real(wp) :: unit = 1
        real(wp), allocatable :: g(:), mu(:)
        real(wp), allocatable :: explicit(:, :)  !! M
    end type quadratic

    real(wp), parameter :: widest_range = 2.0_wp**200

contains

    subroutine allocate_model(model, set, stat)
        type(quadratic), intent(inout) :: model
        type(interpolation_set), intent(in) :: set
        integer, intent(inout) :: stat

        if (stat == 0) allocate (model%g(set%np), model%mu(set%mp), source=0.0_wp, stat=stat)
        call allocate_matrix(model%explicit, set%n, set%n, stat)
    end subroutine allocate_model

    pure subroutine clear_model(model)
        type(quadratic), intent(inout) :: model

        model%g = 0
        model%mu = 0
        model%explicit = 0
    end subroutine clear_model

    !> How far f lies above the best value, in the model's units. Scaling first avoids overflow.
    pure real(wp) function rise(model, set, f)
        type(quadratic), intent(in) :: model
        type(interpolation_set), intent(in) :: set
        real(wp), intent(in) :: f

        rise = model%unit*f - model%unit*set%f(set%opt)
    end function rise

    !> Sets `set%w` to the rise at each point.
    pure subroutine measure_rises(model, set)
        type(quadratic), intent(in) :: model
        type(interpolation_set), intent(inout) :: set
        integer(long) :: k

        !$omp simd
        do k = 1, padded(set%mp)
            set%w(k) = model%unit*set%f(k) - model%unit*set%f(set%opt)
        end do
    end subroutine measure_rises

    !> Changes the model's unit if values of this size would be out of range in it.
    pure subroutine fit_unit(model, magnitude)
        type(quadratic), intent(inout) :: model
        real(wp), intent(in) :: magnitude
        real(wp) :: factor
        integer :: power

        if (.not. magnitude > 0) return
        power = max(-1000, min(1000, -exponent(magnitude))) - exponent(model%unit)
        if (abs(power) < exponent(widest_range)) return
        factor = scale(1.0_wp, max(-1000, min(1000, power)))
        model%unit = model%unit*factor
        model%g = factor*model%g
        model%mu = factor*model%mu
        model%explicit = factor*model%explicit
    end subroutine fit_unit

    !> gp = G p, and yp = Yᵀp on the way.
    subroutine hessian_product(model, set, p, yp, gp)
        type(quadratic), intent(in) :: model
        type(interpolation_set), intent(in) :: set
        real(wp), intent(in) :: p(set%np)
        real(wp), intent(inout) :: yp(set%mp)
        real(wp), intent(out) :: gp(set%np)

        call clear(set%n, gp)
        call symmetric_product(set%ld, set%n, model%explicit(1, 1), p, gp)
        call gram(set%ld, set%n, set%m, set%y(1, 1), model%mu, p, yp, gp)
    end subroutine hessian_product

    pure real(wp) function hessian_diagonal(model, set, i)
        type(quadratic), intent(in) :: model
        type(interpolation_set), intent(in) :: set
        integer, intent(in) :: i

        hessian_diagonal = model%explicit(i, i) + sum(model%mu(:set%m)*set%y(i, :set%m)**2)
    end function hessian_diagonal

    !> Along any axis, in the units of f.
    real(wp) function largest_curvature(model, set)
        type(quadratic), intent(in) :: model
        type(interpolation_set), intent(inout) :: set
        integer :: k

        do k = 1, set%n
            set%u(k) = model%explicit(k, k)
        end do
        do k = 1, set%m
            set%u = set%u + model%mu(k)*set%y(1:set%np, k)**2
        end do
        largest_curvature = min(maxval(abs(set%u)), (huge(1.0_wp)/4)*min(model%unit, 1.0_wp))/model%unit
    end function largest_curvature

    !> Completes an aimed step with its products and the change that the model predicts.
    subroutine predict(model, set, trial)
        type(quadratic), intent(in) :: model
        type(interpolation_set), intent(in) :: set
        type(step), intent(inout) :: trial

        call hessian_product(model, set, trial%d, trial%yd, trial%gd)
        trial%change = dot(set%n, model%g, trial%d) + dot(set%n, trial%gd, trial%d)/2
    end subroutine predict

    !> Moves point t's share of the Hessian into M, in a form that keeps M exactly symmetric.
    subroutine fold_point(model, set, t)
        type(quadratic), intent(inout) :: model
        type(interpolation_set), intent(inout) :: set
        integer, intent(in) :: t
        real(wp) :: root, signed_root
        integer(long) :: i

        if (.not. abs(model%mu(t)) > 0) return
        root = sqrt(abs(model%mu(t)))
        signed_root = sign(root, model%mu(t))
        !$omp simd
        do i = 1, padded(set%n)
            set%px(i) = root*set%y(i, t)
            set%qx(i) = signed_root*set%y(i, t)
        end do
        call rank_one(set%ld, set%n, set%n, model%explicit(1, 1), set%px, set%qx)
        model%mu(t) = 0
    end subroutine fold_point

    !> Makes M the whole Hessian.
    subroutine fold_all(model, set)
        type(quadratic), intent(inout) :: model
        type(interpolation_set), intent(inout) :: set
        integer :: k

        do k = 1, set%m
            call fold_point(model, set, k)
        end do
    end subroutine fold_all

    !> Makes the least change to the model that removes the residuals in `set%w`.
    subroutine correct_model(model, set)
        type(quadratic), intent(inout) :: model
        type(interpolation_set), intent(inout) :: set

        set%w(set%m + 1:) = 0
        call apply_inverse(set%inverse, set%w, set%q, set%qx)
        set%w = set%q*set%ys
        call combine(set%ld, set%n, set%m, set%y(1, 1), set%w, set%qx)
        model%mu = model%mu + set%q
        model%g = model%g + set%qx
    end subroutine correct_model

    !> Moves s, and the gradient with it, to the point of least value.
    subroutine centre_on_best(model, set)
        type(quadratic), intent(inout) :: model
        type(interpolation_set), intent(inout) :: set
        integer :: k, best

        best = set%opt
        do k = 1, set%m
            if (set%f(k) < set%f(best)) best = k
        end do
        set%u = set%y(1:set%np, best) - set%s
        call hessian_product(model, set, set%u, set%w, set%px)
        model%g = model%g + set%px
        call centre_on(set, best)
    end subroutine centre_on_best

end module bobyqa_core_model
