!> The core's products and factors, for plain arrays. A result is NaN if memory cannot be had.
module bobyqa_dense
    use bobyqa_kinds, only: wp, not_a_number
    use bobyqa_core_vectors, only: padded
    use bobyqa_core_storage, only: allocate_matrix, leading_dimension
    use bobyqa_core_products, only: panel_width, weighted_product, cross_products, add_outer_products, mirror_upper
    use bobyqa_core_cholesky, only: factorise, invert_factor
    implicit none
    private
    public :: multiply, outer_square, root_of_products

contains

    subroutine pad(plain, a, stat)
        real(wp), intent(in) :: plain(:, :)
        real(wp), allocatable, intent(inout) :: a(:, :)
        integer, intent(inout) :: stat

        call allocate_matrix(a, size(plain, 1), size(plain, 2), stat)
        if (stat == 0) a(1:size(plain, 1), :size(plain, 2)) = plain
    end subroutine pad

    !> A becomes A B, for a square B.
    subroutine multiply(a, b)
        real(wp), intent(inout) :: a(:, :)
        real(wp), intent(in) :: b(:, :)
        real(wp), allocatable :: left(:, :), right(:, :), product(:, :)
        real(wp) :: ones(size(b, 1) + 3)
        integer :: stat

        stat = 0
        ones = 1
        associate (rows => size(a, 1), n => size(b, 1))
            call pad(a, left, stat)
            call pad(b, right, stat)
            call allocate_matrix(product, rows, n, stat)
            a = not_a_number
            if (stat /= 0) return
            call weighted_product(leading_dimension(rows), rows, n, n, left(1, 1), ones, right(1, 1), 1, &
                leading_dimension(n), product(1, 1))
            a = product(1:rows, :n)
        end associate
    end subroutine multiply

    !> A Aᵀ
    subroutine outer_square(a, square)
        real(wp), intent(in) :: a(:, :)
        real(wp), intent(out) :: square(:, :)
        real(wp), allocatable :: copy(:, :), total(:, :)
        real(wp) :: ones(size(a, 2) + 3)
        integer :: stat

        stat = 0
        ones = 1
        associate (n => size(a, 1))
            call pad(a, copy, stat)
            call allocate_matrix(total, n, n, stat)
            square = not_a_number
            if (stat /= 0) return
            call add_outer_products(leading_dimension(n), n, size(a, 2), copy(1, 1), ones, total(1, 1))
            square = total(1:n, :n)
        end associate
    end subroutine outer_square

    !> A matrix whose product with its transpose is Aᵀ diag(weights) A, or the inverse of that. Columns of zeros are
    !> left out. False unless the rest is positive definite, after this share of its diagonal is added to that.
    logical function root_of_products(a, is_inverse, root, weights, ridge) result(is_definite)
        real(wp), intent(in) :: a(:, :)
        logical, intent(in) :: is_inverse
        real(wp), intent(out) :: root(:, :)
        real(wp), intent(in), optional :: weights(:), ridge
        real(wp), allocatable :: copy(:, :), panel(:, :), products(:, :), factor(:, :)
        real(wp) :: free(padded(size(a, 2)))
        integer :: first, last, j, stat

        stat = 0
        free = 0
        associate (rows => size(a, 1), n => size(a, 2), ld => leading_dimension(size(a, 2)))
            call pad(a, copy, stat)
            call allocate_matrix(panel, rows, min(n, panel_width), stat)
            call allocate_matrix(products, n, n, stat)
            call allocate_matrix(factor, n, n, stat)
            is_definite = stat == 0
            if (.not. is_definite) return
            do first = 1, n, panel_width
                last = min(first + panel_width - 1, n)
                do j = first, last
                    free(j) = merge(1, 0, any(abs(a(:, j)) > 0))
                    panel(1:rows, j - first + 1) = a(:, j)
                    if (present(weights)) panel(1:rows, j - first + 1) = weights*a(:, j)
                end do
                call cross_products(leading_dimension(rows), rows, last, last - first + 1, copy(1, 1), panel(1, 1), &
                    ld, products(1, first))
            end do
            call mirror_upper(ld, n, products(1, 1))
            do j = 1, merge(n, 0, present(ridge))
                products(j, j) = (1 + ridge)*products(j, j)
            end do
            is_definite = factorise(ld, n, products(1, 1), 0.0_wp, free, factor(1, 1))
            if (.not. is_definite) return
            if (is_inverse) then
                call invert_factor(ld, n, factor(1, 1), products(1, 1))
                root = products(1:n, :n)
            else
                root = factor(1:n, :n)
                do j = 1, n
                    if (free(j) > 0) root(j, j) = 1/root(j, j)
                end do
            end if
        end associate
    end function root_of_products

end module bobyqa_dense
