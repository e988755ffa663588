!> The kernels for columns of a few cache lines, where loop overhead would cost more than the arithmetic.
!> `rows` is a constant at every call, so the compiler unrolls the columns and keeps the vectors in registers.
module bobyqa_core_short_kernels
    use bobyqa_kinds, only: wp, long, lanes
    use bobyqa_core_vectors, only: grain, slack, most_short_rows, nothing, whole_lines, add_half_line, four_totals
    implicit none
    private
    public :: short_dots, short_combine, short_rank_one, short_rank_one_norms, short_rank_two

contains

    pure subroutine short_dots(rows, cols, a, x, ax)
        integer, value :: rows, cols
        real(wp), intent(in) :: a(rows + slack, *), x(rows)
        real(wp), intent(inout) :: ax(*)
        real(wp) :: s(lanes, 4)
        integer(long) :: i, j, k, l

        do j = 0, cols - 1, 4
            !GCC$ unroll 4
            do k = 1, 4
                s(:, k) = nothing
                do i = 0, whole_lines(rows) - 1, lanes
                    !$omp simd
                    do l = 1, lanes
                        s(l, k) = s(l, k) + a(i + l, j + k)*x(i + l)
                    end do
                end do
                i = whole_lines(rows)
                if (i < rows) call add_half_line(s(1, k), a(i + 1, j + k), x(i + 1))
            end do
            call four_totals(s, ax(j + 1))
        end do
    end subroutine short_dots

    pure subroutine short_combine(rows, cols, a, c, y)
        integer, value :: rows, cols
        real(wp), intent(in) :: a(rows + slack, *), c(*)
        real(wp), intent(inout) :: y(rows)
        real(wp) :: s(most_short_rows)
        integer(long) :: j, l, last

        ! Where the columns are very few, the zeros that pad them are worth leaving out.
        last = cols
        if (grain < lanes) last = cols - 2
        !$omp simd
        do l = 1, rows
            s(l) = y(l)
        end do
        do j = 1, last, 4
            !$omp simd
            do l = 1, rows
                s(l) = s(l) + ((c(j)*a(l, j) + c(j + 1)*a(l, j + 1)) + (c(j + 2)*a(l, j + 2) + c(j + 3)*a(l, j + 3)))
            end do
        end do
        if (grain < lanes .and. j <= cols) then
            !$omp simd
            do l = 1, rows
                s(l) = s(l) + (c(j)*a(l, j) + c(j + 1)*a(l, j + 1))
            end do
        end if
        !$omp simd
        do l = 1, rows
            y(l) = s(l)
        end do
    end subroutine short_combine

    pure subroutine short_rank_one(rows, cols, a, x, c)
        integer, value :: rows, cols
        real(wp), intent(inout) :: a(rows + slack, *)
        real(wp), intent(in) :: x(rows), c(*)
        integer(long) :: j, l

        do j = 1, cols
            !$omp simd
            do l = 1, rows
                a(l, j) = a(l, j) + x(l)*c(j)
            end do
        end do
    end subroutine short_rank_one

    pure subroutine short_rank_one_norms(rows, cols, a, x, c, norms)
        integer, value :: rows, cols
        real(wp), intent(inout) :: a(rows + slack, *), norms(rows)
        real(wp), intent(in) :: x(rows), c(*)
        integer(long) :: j, l

        do j = 1, cols
            !$omp simd
            do l = 1, rows
                a(l, j) = a(l, j) + x(l)*c(j)
                norms(l) = norms(l) + a(l, j)**2
            end do
        end do
    end subroutine short_rank_one_norms

    pure subroutine short_rank_two(rows, cols, a, x, c, y, e)
        integer, value :: rows, cols
        real(wp), intent(inout) :: a(rows + slack, *)
        real(wp), intent(in) :: x(rows), c(*), y(rows), e(*)
        integer(long) :: j, l

        do j = 1, cols
            !$omp simd
            do l = 1, rows
                a(l, j) = a(l, j) + (x(l)*c(j) + y(l)*e(j))
            end do
        end do
    end subroutine short_rank_two

end module bobyqa_core_short_kernels
