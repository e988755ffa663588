!> The kernels for long columns, which take four columns and a cache line at a time.
module bobyqa_core_long_kernels
    use bobyqa_kinds, only: wp, long, lanes
    use bobyqa_core_vectors, only: four_totals
    implicit none
    private
    public :: long_dots, long_combine, long_gram, long_two_sided, long_rank_one, long_rank_one_norms
    public :: long_rank_two, long_symmetric_product

contains

    pure subroutine long_dots(ld, rows, cols, a, x, ax)
        integer, value :: ld, rows, cols
        real(wp), intent(in) :: a(ld, *), x(*)
        real(wp), intent(inout) :: ax(*)
        integer(long) :: j

        do j = 1, cols, 4
            call four_dots(ld, rows, a(1, j), x, ax(j))
        end do
    end subroutine long_dots

    pure subroutine long_combine(ld, rows, cols, a, c, y)
        integer, value :: ld, rows, cols
        real(wp), intent(in) :: a(ld, *), c(*)
        real(wp), intent(inout) :: y(*)
        integer(long) :: j

        do j = 1, cols, 4
            call add_four(ld, rows, a(1, j), c(j), y)
        end do
    end subroutine long_combine

    pure subroutine long_gram(ld, rows, cols, a, w, x, ax, y)
        integer, value :: ld, rows, cols
        real(wp), intent(in) :: a(ld, *), w(*), x(*)
        real(wp), intent(inout) :: ax(*)
        real(wp), intent(inout) :: y(*)
        real(wp) :: c(4)
        integer(long) :: j, ahead

        ! The dots run two blocks ahead, so that no addition waits for the sum that scales it.
        ahead = min(8, (cols + 3)/4*4)
        call long_dots(ld, rows, int(ahead), a, x, ax)
        do j = 1, cols, 4
            c = w(j:j + 3)*ax(j:j + 3)
            if (j + ahead <= cols) then
                call dots_and_add(ld, rows, a(1, j + ahead), x, ax(j + ahead), a(1, j), c, y)
            else
                call add_four(ld, rows, a(1, j), c, y)
            end if
        end do
    end subroutine long_gram

    pure subroutine long_two_sided(ld, rows, cols, a, c, x, ax, y)
        integer, value :: ld, rows, cols
        real(wp), intent(in) :: a(ld, *), c(*), x(*)
        real(wp), intent(inout) :: ax(*)
        real(wp), intent(inout) :: y(*)
        integer(long) :: j

        do j = 1, cols, 4
            call dots_and_add(ld, rows, a(1, j), x, ax(j), a(1, j), c(j), y)
        end do
    end subroutine long_two_sided

    !> Reads only the blocks on and above the diagonal.
    pure subroutine long_symmetric_product(ld, n, a, x, y)
        integer, value :: ld, n
        real(wp), intent(in) :: a(ld, *), x(*)
        real(wp), intent(inout) :: y(*)
        real(wp) :: mirrored(4)
        integer :: j, above

        call add_four(ld, lanes, a, x, y)
        call add_four(ld, lanes, a(1, 5), x(5), y)
        do j = lanes + 1, n, 4
            above = (j - 1)/lanes*lanes
            call dots_and_add(ld, above, a(1, j), x, mirrored, a(1, j), x(j), y)
            call add_four(ld, lanes, a(above + 1, j), x(j), y(above + 1))
            y(j:j + 3) = y(j:j + 3) + mirrored
        end do
    end subroutine long_symmetric_product

    pure subroutine long_rank_one(ld, rows, cols, a, x, c)
        integer, value :: ld, rows, cols
        real(wp), intent(inout) :: a(ld, *)
        real(wp), intent(in) :: x(*), c(*)
        integer(long) :: i, j, l

        do j = 1, cols, 2
            do i = 0, rows - 1, lanes
                !$omp simd
                do l = i + 1, i + lanes
                    a(l, j) = a(l, j) + x(l)*c(j)
                    a(l, j + 1) = a(l, j + 1) + x(l)*c(j + 1)
                end do
            end do
        end do
    end subroutine long_rank_one

    pure subroutine long_rank_one_norms(ld, rows, cols, a, x, c, norms)
        integer, value :: ld, rows, cols
        real(wp), intent(inout) :: a(ld, *), norms(*)
        real(wp), intent(in) :: x(*), c(*)
        real(wp) :: a1, a2, a3, a4
        integer(long) :: i, j, l

        do j = 1, cols, 4
            do i = 0, rows - 1, lanes
                !$omp simd private(a1, a2, a3, a4)
                do l = i + 1, i + lanes
                    a1 = a(l, j) + x(l)*c(j)
                    a2 = a(l, j + 1) + x(l)*c(j + 1)
                    a3 = a(l, j + 2) + x(l)*c(j + 2)
                    a4 = a(l, j + 3) + x(l)*c(j + 3)
                    a(l, j) = a1
                    a(l, j + 1) = a2
                    a(l, j + 2) = a3
                    a(l, j + 3) = a4
                    norms(l) = (((norms(l) + a1*a1) + a2*a2) + a3*a3) + a4*a4
                end do
            end do
        end do
    end subroutine long_rank_one_norms

    pure subroutine long_rank_two(ld, rows, cols, a, x, c, y, e)
        integer, value :: ld, rows, cols
        real(wp), intent(inout) :: a(ld, *)
        real(wp), intent(in) :: x(*), c(*), y(*), e(*)
        integer(long) :: i, j, l

        do j = 1, cols, 2
            do i = 0, rows - 1, lanes
                !$omp simd
                do l = i + 1, i + lanes
                    a(l, j) = a(l, j) + (x(l)*c(j) + y(l)*e(j))
                    a(l, j + 1) = a(l, j + 1) + (x(l)*c(j + 1) + y(l)*e(j + 1))
                end do
            end do
        end do
    end subroutine long_rank_two

    pure subroutine four_dots(ld, rows, a, x, ax)
        integer, value :: ld, rows
        real(wp), intent(in) :: a(ld, *), x(*)
        real(wp), intent(out) :: ax(4)
        real(wp) :: s1(lanes), s2(lanes), s3(lanes), s4(lanes)
        integer(long) :: i, l

        !$omp simd
        do l = 1, lanes
            s1(l) = a(l, 1)*x(l)
            s2(l) = a(l, 2)*x(l)
            s3(l) = a(l, 3)*x(l)
            s4(l) = a(l, 4)*x(l)
        end do
        do i = lanes, rows - 1, lanes
            !$omp simd
            do l = 1, lanes
                s1(l) = s1(l) + a(i + l, 1)*x(i + l)
                s2(l) = s2(l) + a(i + l, 2)*x(i + l)
                s3(l) = s3(l) + a(i + l, 3)*x(i + l)
                s4(l) = s4(l) + a(i + l, 4)*x(i + l)
            end do
        end do
        call totals_of(s1, s2, s3, s4, ax)
    end subroutine four_dots

    !> `four_dots` on a and `add_four` on b, in one loop.
    pure subroutine dots_and_add(ld, rows, a, x, ax, b, c, y)
        integer, value :: ld, rows
        real(wp), intent(in) :: a(ld, *), x(*), b(ld, *), c(4)
        real(wp), intent(out) :: ax(4)
        real(wp), intent(inout) :: y(*)
        real(wp) :: s1(lanes), s2(lanes), s3(lanes), s4(lanes), c1, c2, c3, c4
        integer(long) :: i, l

        c1 = c(1)
        c2 = c(2)
        c3 = c(3)
        c4 = c(4)
        !$omp simd
        do l = 1, lanes
            s1(l) = a(l, 1)*x(l)
            s2(l) = a(l, 2)*x(l)
            s3(l) = a(l, 3)*x(l)
            s4(l) = a(l, 4)*x(l)
            y(l) = y(l) + ((c1*b(l, 1) + c2*b(l, 2)) + (c3*b(l, 3) + c4*b(l, 4)))
        end do
        do i = lanes, rows - 1, lanes
            !$omp simd
            do l = 1, lanes
                s1(l) = s1(l) + a(i + l, 1)*x(i + l)
                s2(l) = s2(l) + a(i + l, 2)*x(i + l)
                s3(l) = s3(l) + a(i + l, 3)*x(i + l)
                s4(l) = s4(l) + a(i + l, 4)*x(i + l)
                y(i + l) = y(i + l) + ((c1*b(i + l, 1) + c2*b(i + l, 2)) + (c3*b(i + l, 3) + c4*b(i + l, 4)))
            end do
        end do
        call totals_of(s1, s2, s3, s4, ax)
    end subroutine dots_and_add

    pure subroutine totals_of(s1, s2, s3, s4, totals)
        real(wp), intent(in) :: s1(lanes), s2(lanes), s3(lanes), s4(lanes)
        real(wp), intent(out) :: totals(4)
        real(wp) :: s(lanes, 4)
        integer :: l

        !$omp simd
        do l = 1, lanes
            s(l, 1) = s1(l)
            s(l, 2) = s2(l)
            s(l, 3) = s3(l)
            s(l, 4) = s4(l)
        end do
        call four_totals(s, totals)
    end subroutine totals_of

    pure subroutine add_four(ld, rows, a, c, y)
        integer, value :: ld, rows
        real(wp), intent(in) :: a(ld, *), c(4)
        real(wp), intent(inout) :: y(*)
        integer(long) :: i, l

        do i = 0, rows - 1, lanes
            !$omp simd
            do l = i + 1, i + lanes
                y(l) = y(l) + ((c(1)*a(l, 1) + c(2)*a(l, 2)) + (c(3)*a(l, 3) + c(4)*a(l, 4)))
            end do
        end do
    end subroutine add_four

end module bobyqa_core_long_kernels
