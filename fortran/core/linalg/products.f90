!> Products of two matrices, laid out as the kernels want them. Large ones go by tiles that stay in the registers and
!> panels that stay in the cache. They add in the order of `combine` and `dots`, and so give the same bits.
module bobyqa_core_products
    use bobyqa_kinds, only: wp, long, lanes
    use bobyqa_core_vectors, only: slack, most_short_rows, four_totals
    use bobyqa_core_kernels, only: dots, combine
    implicit none
    private
    public :: panel_width, is_worth_tiles, weighted_product, cross_products, add_outer_products, mirror_upper

    !> The columns that a routine should work on together.
    integer, parameter :: panel_width = 32
    integer, parameter :: fewest_tiled_columns = 9, longest_panel = 512, strip_rows = 256, strip_numbers = 32768

contains

    pure logical function is_worth_tiles(ld, count)
        integer, value :: ld, count

        is_worth_tiles = ld - slack > most_short_rows .and. count >= fewest_tiled_columns
    end function is_worth_tiles

    !> B += A diag(w) C for a C of `count` columns.
    pure subroutine weighted_product(ld, rows, cols, count, a, w, c, next_row, next_column, b)
        integer, value :: ld, rows, cols, count
        real(wp), intent(in) :: a(ld, 0:*), w(0:*), c(0:*)
        integer, value :: next_row, next_column  !! the strides of C
        real(wp), intent(inout) :: b(ld, 0:*)
        real(wp) :: weights(0:longest_panel - 1)
        integer(long) :: first, j, k
        integer :: panel, width

        if (is_worth_tiles(ld, count)) then
            call tiled_product(ld, rows, cols, count, a, w, c, next_row, next_column, b)
            return
        end if
        panel = 4*max(4, 1024/max(ld - slack, lanes))
        do first = 0, cols - 1, panel
            width = min(panel, int(cols - first + 3)/4*4)
            do j = 0, count - 1
                do k = 0, width - 1
                    weights(k) = w(first + k)*c((first + k)*next_row + j*next_column)
                end do
                call combine(ld, rows, width, a(1, first), weights, b(1, j))
            end do
        end do
    end subroutine weighted_product

    !> Tiles of zeros are skipped, which makes the points on the axes nearly free.
    pure subroutine tiled_product(ld, rows, cols, count, a, w, c, next_row, next_column, b)
        integer, value :: ld, rows, cols, count, next_row, next_column
        real(wp), intent(in) :: a(ld, 0:*), w(0:*), c(0:*)
        real(wp), intent(inout) :: b(ld, 0:*)
        real(wp) :: tiles(0:longest_panel - 1, 0:3), bulk(4)
        integer(long) :: first, j, k, l
        integer :: top, height, panel, width

        panel = min(longest_panel, strip_numbers/min(rows, strip_rows)/4*4)
        do first = 0, cols - 1, panel
            width = min(panel, int(cols - first + 3)/4*4)
            do top = 1, rows, strip_rows
                height = min(strip_rows, rows - top + 1)
                do j = 0, count - 1, 4
                    do l = 0, 3
                        if (j + l >= count) tiles(:width - 1, l) = 0
                        do k = 0, merge(width - 1, -1, j + l < count)
                            tiles(k, l) = w(first + k)*c((first + k)*next_row + (j + l)*next_column)
                        end do
                    end do
                    do k = 0, width - 1, 4
                        bulk = (abs(tiles(k:k + 3, 0)) + abs(tiles(k:k + 3, 1))) &
                            + (abs(tiles(k:k + 3, 2)) + abs(tiles(k:k + 3, 3)))
                        if ((bulk(1) + bulk(3)) + (bulk(2) + bulk(4)) <= 0) cycle
                        call add_four_to_four(ld, height, a(top, first + k), tiles(k, 0), b(top, j))
                    end do
                end do
            end do
        end do
    end subroutine tiled_product

    pure subroutine add_four_to_four(ld, rows, a, c, b)
        integer, value :: ld, rows
        real(wp), intent(in) :: a(ld, *), c(longest_panel, *)
        real(wp), intent(inout) :: b(ld, *)
        real(wp) :: a1, a2, a3, a4
        integer(long) :: i, l

        do i = 0, rows - 1, lanes
            !$omp simd private(a1, a2, a3, a4)
            do l = i + 1, i + lanes
                a1 = a(l, 1)
                a2 = a(l, 2)
                a3 = a(l, 3)
                a4 = a(l, 4)
                b(l, 1) = b(l, 1) + ((c(1, 1)*a1 + c(2, 1)*a2) + (c(3, 1)*a3 + c(4, 1)*a4))
                b(l, 2) = b(l, 2) + ((c(1, 2)*a1 + c(2, 2)*a2) + (c(3, 2)*a3 + c(4, 2)*a4))
                b(l, 3) = b(l, 3) + ((c(1, 3)*a1 + c(2, 3)*a2) + (c(3, 3)*a3 + c(4, 3)*a4))
                b(l, 4) = b(l, 4) + ((c(1, 4)*a1 + c(2, 4)*a2) + (c(3, 4)*a3 + c(4, 4)*a4))
            end do
        end do
    end subroutine add_four_to_four

    !> C = AᵀB, for a B of `count` columns.
    pure subroutine cross_products(ld, rows, cols, count, a, b, ldc, c)
        integer, value :: ld, rows, cols, count, ldc
        real(wp), intent(in) :: a(ld, *), b(ld, *)
        real(wp), intent(inout) :: c(ldc, *)
        integer(long) :: j, k
        integer :: paired

        paired = merge(count/2*2, 0, is_worth_tiles(ld, count))
        do k = 1, merge(cols, 0, paired > 0), 4
            do j = 1, paired, 2
                call four_dots_twice(ld, rows, a(1, k), b(1, j), c(k, j), c(k, j + 1))
            end do
        end do
        do j = paired + 1, count
            call dots(ld, rows, cols, a, b(1, j), c(1, j))
        end do
    end subroutine cross_products

    pure subroutine four_dots_twice(ld, rows, a, b, first, second)
        integer, value :: ld, rows
        real(wp), intent(in) :: a(ld, *), b(ld, *)
        real(wp), intent(out) :: first(4), second(4)
        real(wp), dimension(lanes) :: s1, s2, s3, s4, t1, t2, t3, t4
        real(wp) :: sums(lanes, 8)
        integer(long) :: i, l

        !$omp simd
        do l = 1, lanes
            s1(l) = a(l, 1)*b(l, 1)
            s2(l) = a(l, 2)*b(l, 1)
            s3(l) = a(l, 3)*b(l, 1)
            s4(l) = a(l, 4)*b(l, 1)
            t1(l) = a(l, 1)*b(l, 2)
            t2(l) = a(l, 2)*b(l, 2)
            t3(l) = a(l, 3)*b(l, 2)
            t4(l) = a(l, 4)*b(l, 2)
        end do
        do i = lanes, rows - 1, lanes
            !$omp simd
            do l = 1, lanes
                s1(l) = s1(l) + a(i + l, 1)*b(i + l, 1)
                s2(l) = s2(l) + a(i + l, 2)*b(i + l, 1)
                s3(l) = s3(l) + a(i + l, 3)*b(i + l, 1)
                s4(l) = s4(l) + a(i + l, 4)*b(i + l, 1)
                t1(l) = t1(l) + a(i + l, 1)*b(i + l, 2)
                t2(l) = t2(l) + a(i + l, 2)*b(i + l, 2)
                t3(l) = t3(l) + a(i + l, 3)*b(i + l, 2)
                t4(l) = t4(l) + a(i + l, 4)*b(i + l, 2)
            end do
        end do
        !$omp simd
        do l = 1, lanes
            sums(l, 1) = s1(l)
            sums(l, 2) = s2(l)
            sums(l, 3) = s3(l)
            sums(l, 4) = s4(l)
            sums(l, 5) = t1(l)
            sums(l, 6) = t2(l)
            sums(l, 7) = t3(l)
            sums(l, 8) = t4(l)
        end do
        call four_totals(sums(1, 1), first)
        call four_totals(sums(1, 5), second)
    end subroutine four_dots_twice

    !> B += A diag(w) Aᵀ, for a symmetric B, which stays exactly so.
    pure subroutine add_outer_products(ld, n, cols, a, w, b)
        integer, value :: ld, n, cols
        real(wp), intent(in) :: a(ld, *), w(*)
        real(wp), intent(inout) :: b(ld, *)
        integer :: first, last

        do first = 1, n, panel_width
            last = min(first + panel_width - 1, n)
            call weighted_product(ld, last, cols, last - first + 1, a, w, a(first, 1), ld, 1, b(1, first))
        end do
        call mirror_upper(ld, n, b)
    end subroutine add_outer_products

    pure subroutine mirror_upper(ld, n, a)
        integer, value :: ld, n
        real(wp), intent(inout) :: a(ld, *)
        integer :: first, i, j

        do first = 1, n, lanes
            do i = 1, min(first + lanes - 1, n) - 1
                do j = max(first, i + 1), min(first + lanes - 1, n)
                    a(j, i) = a(i, j)
                end do
            end do
        end do
    end subroutine mirror_upper

end module bobyqa_core_products
