!> The factor Rᵀ R of a symmetric matrix, for the dense steps. It is held as L = Rᵀ, by columns, with zeros above
!> the diagonal and the reciprocals of the pivots on it.
module bobyqa_core_cholesky
    use bobyqa_kinds, only: wp, lanes
    use bobyqa_core_vectors, only: padded, set_entry, dot, most_short_rows
    use bobyqa_core_kernels, only: combine
    use bobyqa_core_products, only: weighted_product
    implicit none
    private
    public :: factorise, solve_lower, solve_upper, invert_factor

    integer, parameter :: factor_panel = 16

contains

    !> Of A + shift I, for the variables that are free; the others get rows of zeros. False unless it is positive
    !> definite, clear of rounding.
    logical function factorise(ld, n, a, shift, free, l) result(is_definite)
        integer, value :: ld, n
        real(wp), intent(in) :: a(ld, *), shift
        real(wp), intent(in) :: free(*)  !! 1 or 0, and padded
        real(wp), intent(inout) :: l(ld, *)
        real(wp) :: row(n + 3), column(padded(n)), below(padded(n)), minus(n), pivot
        integer :: done, last, j, k

        below = free(:padded(n))
        minus = -1
        is_definite = .true.
        l(:padded(n), :n) = a(:padded(n), :n)
        do done = 0, n - 1, columns_at_once(n)
            last = min(done + columns_at_once(n), n)
            if (done > 0) then
                l(:done, done + 1:last) = 0
                call weighted_product(ld, n - done, done, last - done, l(done + 1, 1), minus, l(done + 1, 1), ld, 1, &
                    l(done + 1, done + 1))
            end if
            row = 0
            do j = done + 1, last
                call set_entry(n, below, j, 0.0_wp)
                if (free(j) <= 0) then
                    l(:padded(n), j) = 0
                    cycle
                end if
                do k = done + 1, j - 1
                    row(k) = -l(j, k)
                end do
                column = l(:padded(n), j)
                call combine(ld, n - done, j - done - 1, l(done + 1, done + 1), row(done + 1), column(done + 1))
                pivot = column(j) + shift + 1.0e-14_wp*a(j, j)
                is_definite = pivot > max(1.0e-15_wp*(abs(a(j, j)) + shift), 1.0e-280_wp)
                if (.not. is_definite) return
                pivot = sqrt(pivot)*(1/pivot)  ! neither waits for the other
                l(:padded(n), j) = (pivot*below)*column
                call set_entry(n, l(1, j), j, pivot)
            end do
        end do
    end function factorise

    !> The short kernels take whole columns only.
    pure integer function columns_at_once(n)
        integer, value :: n

        columns_at_once = merge(factor_panel, n, n > most_short_rows)
    end function columns_at_once

    !> L⁻ᵀ, which is upper triangular. Its product with its transpose is the inverse of the matrix.
    subroutine invert_factor(ld, n, l, inverse)
        integer, value :: ld, n
        real(wp), intent(in) :: l(ld, *)
        real(wp), intent(inout) :: inverse(ld, *)
        real(wp) :: row(n + 3), column(padded(n)), minus(n)
        integer :: done, last, k

        minus = -1
        inverse(:padded(n), :n) = 0
        do done = 0, n - 1, columns_at_once(n)
            last = min(done + columns_at_once(n), n)
            do k = 0, done - 1, 4*factor_panel
                call weighted_product(ld, min(k + 4*factor_panel, done), min(4*factor_panel, done - k), last - done, &
                    inverse(1, k + 1), minus, l(done + 1, k + 1), ld, 1, inverse(1, done + 1))
            end do
            row = 0
            do k = done + 1, last
                column = inverse(:padded(n), k)
                column(k) = 1
                row(done + 1:k - 1) = -l(k, done + 1:k - 1)
                call combine(ld, k, k - done - 1, inverse(1, done + 1), row(done + 1), column)
                inverse(:padded(n), k) = l(k, k)*column
            end do
        end do
    end subroutine invert_factor

    !> x becomes L⁻¹ x.
    pure subroutine solve_lower(ld, n, l, x)
        integer, value :: ld, n
        real(wp), intent(in) :: l(ld, *)
        real(wp), intent(inout) :: x(*)
        real(wp) :: entry
        integer :: i, j

        do j = 1, n
            entry = x(j)*l(j, j)
            x(j) = entry
            do i = j + 1, n
                x(i) = x(i) - entry*l(i, j)
            end do
        end do
    end subroutine solve_lower

    !> x becomes L⁻ᵀ x.
    pure subroutine solve_upper(ld, n, l, x)
        integer, value :: ld, n
        real(wp), intent(in) :: l(ld, *)
        real(wp), intent(inout) :: x(*)
        real(wp) :: entry, solved(padded(n))
        integer :: i, j

        if (n > most_short_rows) then  ! by columns, which lie together
            solved = 0
            do j = n, 1, -1
                i = (j - 1)/lanes*lanes
                solved(j) = (x(j) - dot(n - i, l(i + 1, j), solved(i + 1)))*l(j, j)
            end do
            x(:n) = solved(:n)
            return
        end if
        do j = n, 1, -1
            entry = x(j)*l(j, j)
            x(j) = entry
            do i = 1, j - 1
                x(i) = x(i) - entry*l(j, i)
            end do
        end do
    end subroutine solve_upper

end module bobyqa_core_cholesky
