!> What must hold of the solver's state, checked by plain dense formulas.
module invariants
    use bobyqa_kinds, only: wp
    use bobyqa_core_point_set, only: point_set, step
    use bobyqa_core_quadratic, only: quadratic
    use bobyqa_core_frame, only: frame
    use checks, only: check
    implicit none
    private
    public :: check_model, check_step, inverse_error, interpolation_error

contains

    subroutine check_model(set, model, with_inverse, slack)
        type(point_set), intent(in) :: set
        type(quadratic), intent(in) :: model
        logical, intent(in) :: with_inverse
        real(wp), intent(in) :: slack  !! 1, or more for a set that is less well poised

        call check(model%f(set%opt) <= minval(model%f(:set%m)), "s is the best point")
        call check(upkeep_error(set) < 1.0e-8_wp, "distances, products and the diagonal are up to date")
        call check(interpolation_error(set, model) < slack*1.0e-8_wp, "Q(y_k) = f_k")
        if (with_inverse) call check(inverse_error(set) < slack*1.0e-4_wp, "H is the inverse")
    end subroutine check_model

    subroutine check_step(trial, set, space, radius, descends)
        type(step), intent(in) :: trial
        type(point_set), intent(in) :: set
        type(frame), intent(in) :: space
        real(wp), intent(in) :: radius
        logical, intent(in) :: descends

        call check(norm2(trial%point - set%s) <= radius*(1 + 1.0e-9_wp), "the step is within the radius")
        call check(all(trial%point >= space%lo .and. trial%point <= space%hi), "the step is feasible")
        if (descends) call check(trial%change < 0, "a trust-region step descends")
    end subroutine check_step

    !> The largest relative error in Ω, Ξ or Υ, against a dense inverse of the interpolation system.
    real(wp) function inverse_error(set) result(error)
        type(point_set), intent(in) :: set
        real(wp) :: w(set%m + set%n + 1, set%m + set%n + 1), y(set%n, set%m), z(set%m, set%rank), unit
        integer :: m, n

        m = set%m
        n = set%n
        unit = maxval(abs(set%y))
        y = set%y(1:n, :m)/unit
        z = set%z(1:m, :set%rank)*unit**2
        w = 0
        w(:m, :m) = matmul(transpose(y), y)**2/2
        w(m + 1, :m) = 1
        w(m + 2:, :m) = y
        w(:m, m + 1:) = transpose(w(m + 1:, :m))
        call invert(w)
        error = maxval(abs(matmul(z, transpose(z)) - w(:m, :m)))
        if (set%rank > 0) error = error/maxval(abs(w(:m, :m)))  ! Ω is zero while the models are linear
        error = max(error, maxval(abs(set%xi(1:n, :m)*unit - w(m + 2:, :m)))/maxval(abs(w(m + 2:, :m))))
        error = max(error, maxval(abs(set%upsilon(1:n, :n)/unit**2 - w(m + 2:, m + 2:))) &
            /(1 + maxval(abs(w(m + 2:, m + 2:)))))
    end function inverse_error

    !> Gauss-Jordan elimination with partial pivoting.
    subroutine invert(a)
        real(wp), intent(inout) :: a(:, :)
        real(wp) :: both(size(a, 1), 2*size(a, 1))
        integer :: i, j, pivot, n

        n = size(a, 1)
        both = 0
        both(:, :n) = a
        do j = 1, n
            both(j, n + j) = 1
        end do
        do j = 1, n
            pivot = j - 1 + maxloc(abs(both(j:, j)), dim=1)
            if (pivot /= j) both([j, pivot], :) = both([pivot, j], :)
            both(j, :) = both(j, :)/both(j, j)
            do i = 1, n
                if (i /= j) both(i, :) = both(i, :) - both(i, j)*both(j, :)
            end do
        end do
        a = both(:, n + 1:)
    end subroutine invert

    !> The largest of |Q(y_k) - f_k|, in the units of f.
    real(wp) function interpolation_error(set, model) result(error)
        type(point_set), intent(in) :: set
        type(quadratic), intent(in) :: model
        real(wp) :: d(set%n), change
        integer :: k

        error = 0
        do k = 1, set%m
            d = set%y(1:set%n, k) - set%s(:set%n)
            change = dot_product(model%g(:set%n) + matmul(model%explicit(1:set%n, :set%n), d)/2, d) &
                + sum(model%mu(:set%m)*matmul(d, set%y(1:set%n, :set%m))**2)/2
            error = max(error, abs(change/model%unit - (model%f(k) - model%f(set%opt))))
        end do
    end function interpolation_error

    !> The largest relative error in what is kept up to date rather than computed afresh.
    real(wp) function upkeep_error(set) result(error)
        type(point_set), intent(in) :: set
        real(wp) :: y(set%n, set%m), s(set%n)
        integer :: k

        y = set%y(1:set%n, :set%m)
        s = y(:, set%opt)
        error = maxval(abs(set%s(:set%n) - s))/maxval(abs(y))
        do k = 1, set%m
            error = max(error, abs(set%ys(k) - dot_product(y(:, k), s))/maxval(y**2))
            error = max(error, abs(set%distance2(k) - sum((y(:, k) - s)**2))/maxval(y**2))
            error = max(error, abs(set%diagonal(k) - sum(set%z(k, :set%rank)**2))/maxval(set%diagonal))
        end do
    end function upkeep_error

end module invariants
