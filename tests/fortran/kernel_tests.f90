!> Each kernel against the plain formula, for every class of size.
program kernel_tests
    use bobyqa_kinds, only: wp
    use bobyqa_core_vectors, only: padded, dot, place_of_largest
    use bobyqa_core_storage, only: allocate_matrix, leading_dimension
    use bobyqa_core_kernels, only: dots, combine, gram, two_sided, symmetric_product, rank_one, rank_one_norms, &
        rank_two, outer_products
    use bobyqa_core_products, only: weighted_product, cross_products, add_outer_products
    use bobyqa_core_cholesky, only: factorise, invert_factor, solve_lower, solve_upper
    use checks, only: check
    implicit none
    integer, parameter :: widths(*) = [1, 3, 4, 5, 8, 9, 13, 300]
    integer :: rows, k

    do rows = 1, 75
        do k = 1, size(widths)
            call test_products(rows, widths(k))
            call test_updates(rows, widths(k))
            if (rows <= 12) call test_outer_products(rows, widths(k))
        end do
        call test_symmetric(rows)
        call test_matrix_products(rows, 70, 1 + modulo(rows, 37))
        call test_factor(rows)
    end do
    call test_matrix_products(300, 141, 35)
    call test_factor(150)
    call check(place_of_largest(3, vector_of([1.0_wp, 5.0_wp, 5.0_wp, 9.0_wp])) == 2, "the first of the largest")
    call check(place_of_largest(2, vector_of([-1.0_wp, -0.5_wp])) == 1, "none is positive")

contains

    function vector_of(values) result(x)
        real(wp), intent(in) :: values(:)
        real(wp) :: x(padded(size(values)))

        x = 0
        x(:size(values)) = values
    end function vector_of

    !> Small whole numbers, so that every sum is exact in any order.
    function vector(length, seed) result(x)
        integer, intent(in) :: length, seed
        real(wp) :: x(padded(length))
        integer :: i

        x = vector_of([(real(modulo(i*i*7 + seed*i*3 + seed, 19) - 9, wp), i=1, length)])
    end function vector

    subroutine fill(a, rows, cols)
        real(wp), allocatable, intent(inout) :: a(:, :)
        integer, intent(in) :: rows, cols
        integer :: j, stat

        stat = 0
        call allocate_matrix(a, rows, cols, stat)
        do j = 1, cols
            a(1:padded(rows), j) = vector(rows, j)
        end do
    end subroutine fill

    logical function same(x, y)
        real(wp), intent(in) :: x(:), y(:)

        same = all(abs(x(:size(y)) - y) <= 0) .and. all(abs(x(size(y) + 1:)) <= 0)
    end function same

    subroutine test_products(rows, cols)
        integer, intent(in) :: rows, cols
        real(wp), allocatable :: a(:, :)
        real(wp) :: x(padded(rows)), y(padded(rows)), c(padded(cols)), ax(padded(cols)), plain(rows, cols)

        call fill(a, rows, cols)
        plain = a(1:rows, :cols)
        x = vector(rows, 1)
        c = vector(cols, 2)
        ax = 0
        call check(same([dot(rows, x, a(1, 1))], [sum(x(:rows)*plain(:, 1))]), "dot")
        call dots(leading_dimension(rows), rows, cols, a(1, 1), x, ax)
        call check(same(ax, matmul(x(:rows), plain)), "dots")
        y = x
        call combine(leading_dimension(rows), rows, cols, a(1, 1), c, y)
        call check(same(y, x(:rows) + matmul(plain, c(:cols))), "combine")
        y = x
        ax = 0
        call two_sided(leading_dimension(rows), rows, cols, a(1, 1), c, x, ax, y)
        call check(same(ax, matmul(x(:rows), plain)) .and. same(y, x(:rows) + matmul(plain, c(:cols))), "two_sided")
        y = x
        ax = 0
        call gram(leading_dimension(rows), rows, cols, a(1, 1), c, x, ax, y)
        call check(same(y, x(:rows) + matmul(plain, c(:cols)*matmul(x(:rows), plain))), "gram")
    end subroutine test_products

    subroutine test_updates(rows, cols)
        integer, intent(in) :: rows, cols
        real(wp), allocatable :: a(:, :)
        real(wp) :: x(padded(rows)), y(padded(rows)), norms(padded(rows)), c(padded(cols)), e(padded(cols))
        real(wp) :: plain(rows, cols)
        integer :: j

        call fill(a, rows, cols)
        plain = a(1:rows, :cols)
        x = vector(rows, 1)
        y = vector(rows, 2)
        c = vector(cols, 3)
        e = vector(cols, 4)
        norms = 0
        call rank_one(leading_dimension(rows), rows, cols, a(1, 1), x, e)
        call rank_two(leading_dimension(rows), rows, cols, a(1, 1), x, c, y, e)
        call rank_one_norms(leading_dimension(rows), rows, cols, a(1, 1), y, c, norms)
        do j = 1, cols
            plain(:, j) = plain(:, j) + (x(:rows) + y(:rows))*(c(j) + e(j))
            call check(same(a(1:padded(rows), j), plain(:, j)), "the rank updates")
        end do
        call check(same(norms, sum(plain**2, dim=2)), "the rows' norms")
    end subroutine test_updates

    subroutine test_outer_products(rows, cols)
        integer, intent(in) :: rows, cols
        real(wp), allocatable :: a(:, :), b(:, :)
        real(wp) :: w(padded(cols)), plain(rows, rows)
        integer :: j

        call fill(a, rows, cols)
        call fill(b, rows, rows)
        b(1:rows, :rows) = b(1:rows, :rows) + transpose(b(1:rows, :rows))
        w = vector(cols, 5)
        plain = b(1:rows, :rows) + matmul(a(1:rows, :cols)*spread(w(:cols), 1, rows), transpose(a(1:rows, :cols)))
        call outer_products(leading_dimension(rows), rows, cols, a(1, 1), w, b(1, 1))
        do j = 1, rows
            call check(same(b(1:padded(rows), j), plain(:, j)), "outer_products")
        end do
        call outer_products(leading_dimension(rows), rows, cols, a(1, 1), w/7, b(1, 1))
        call check(all(abs(b(1:rows, :rows) - transpose(b(1:rows, :rows))) <= 0), "rounding keeps it symmetric")
    end subroutine test_outer_products

    subroutine test_matrix_products(rows, cols, count)
        integer, intent(in) :: rows, cols, count
        real(wp), allocatable :: a(:, :), b(:, :), c(:, :), plain(:, :)
        real(wp) :: w(padded(cols))

        call fill(a, rows, cols)
        call fill(b, rows, count)
        call fill(c, cols, count)
        c(9:24, :) = 0
        w = vector(cols, 5)
        plain = b(1:rows, :count) + matmul(a(1:rows, :cols)*spread(w(:cols), 1, rows), c(1:cols, :count))
        call weighted_product(leading_dimension(rows), rows, cols, count, a(1, 1), w, c(1, 1), 1, &
            leading_dimension(cols), b(1, 1))
        call check(all(abs(b(1:rows, :count) - plain) <= 0) .and. all(abs(b(:, count + 1:)) <= 0), "weighted_product")
        call cross_products(leading_dimension(rows), rows, cols, count, a(1, 1), b(1, 1), leading_dimension(cols), &
            c(1, 1))
        call check(all(abs(c(1:cols, :count) - matmul(transpose(a(1:rows, :cols)), plain)) <= 0), "cross_products")
        call fill(b, rows, rows)
        b = 0
        call add_outer_products(leading_dimension(rows), rows, cols, a(1, 1), w, b(1, 1))
        call check(all(abs(b(1:rows, :rows) - matmul(a(1:rows, :cols)*spread(w(:cols), 1, rows), &
            transpose(a(1:rows, :cols)))) <= 0), "add_outer_products")
    end subroutine test_matrix_products

    !> Every seventh variable is held.
    subroutine test_factor(n)
        integer, intent(in) :: n
        real(wp), allocatable :: a(:, :), l(:, :), inverse(:, :)
        real(wp) :: free(padded(n)), x(padded(n)), b(padded(n))
        integer :: j

        call fill(a, n, n)
        call fill(l, n, n)
        call fill(inverse, n, n)
        a(1:n, :n) = matmul(a(1:n, :n), transpose(a(1:n, :n)))
        free = vector_of([(merge(0.0_wp, 1.0_wp, modulo(j, 7) == 0), j=1, n)])
        call check(factorise(leading_dimension(n), n, a(1, 1), 100.0_wp, free, l(1, 1)), "it is definite")
        b = free*vector(n, 1)
        x = b
        call solve_lower(leading_dimension(n), n, l(1, 1), x)
        call solve_upper(leading_dimension(n), n, l(1, 1), x)
        call check(all(abs(free(:n)*matmul(a(1:n, :n), x(:n)) + 100*x(:n) - b(:n)) < 1.0e-8_wp), "the factor solves")
        call invert_factor(leading_dimension(n), n, l(1, 1), inverse(1, 1))
        call check(all(abs(matmul(inverse(1:n, :n), matmul(b(:n), inverse(1:n, :n))) - x(:n)) < 1.0e-10_wp), &
            "and inverts")
        a(n, n) = -101
        call check(factorise(leading_dimension(n), n, a(1, 1), 100.0_wp, free, l(1, 1)) .eqv. free(n) <= 0, &
            "or refuses")
    end subroutine test_factor

    subroutine test_symmetric(n)
        integer, intent(in) :: n
        real(wp), allocatable :: a(:, :)
        real(wp) :: x(padded(n)), y(padded(n))

        call fill(a, n, n)
        a(1:n, :n) = a(1:n, :n) + transpose(a(1:n, :n))
        x = vector(n, 1)
        y = x
        call symmetric_product(leading_dimension(n), n, a(1, 1), x, y)
        call check(same(y, x(:n) + matmul(a(1:n, :n), x(:n))), "symmetric_product")
    end subroutine test_symmetric

end program kernel_tests
