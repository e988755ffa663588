!> The kernels for columns of a few rows, where loop overhead would cost more than the arithmetic.
!> `rows` is a multiple of four and a constant at every call, so the compiler unrolls the columns and
!> keeps the vectors in registers.
module bobyqa_core_short_kernels
    use bobyqa_kinds, only: wp, long, most_short_rows
    implicit none
    private
    public :: short_dots, short_combine, short_rank_one, short_rank_one_norms, short_rank_two
    public :: four_totals

contains

    pure subroutine short_dots(ld, rows, cols, a, x, ax)
        integer, value :: ld, rows, cols
        real(wp), intent(in) :: a(ld, *), x(*)
        real(wp), intent(inout) :: ax(*)
        real(wp) :: s1(4), s2(4), s3(4), s4(4)
        integer(long) :: i, j, l

        do j = 1, cols, 4
            !$omp simd
            do l = 1, 4
                s1(l) = a(l, j)*x(l)
                s2(l) = a(l, j + 1)*x(l)
                s3(l) = a(l, j + 2)*x(l)
                s4(l) = a(l, j + 3)*x(l)
            end do
            do i = 4, rows - 1, 4
                !$omp simd
                do l = 1, 4
                    s1(l) = s1(l) + a(i + l, j)*x(i + l)
                    s2(l) = s2(l) + a(i + l, j + 1)*x(i + l)
                    s3(l) = s3(l) + a(i + l, j + 2)*x(i + l)
                    s4(l) = s4(l) + a(i + l, j + 3)*x(i + l)
                end do
            end do
            call four_totals(s1, s2, s3, s4, ax(j))
        end do
    end subroutine short_dots

    pure subroutine four_totals(s1, s2, s3, s4, totals)
        real(wp), intent(in) :: s1(4), s2(4), s3(4), s4(4)
        real(wp), intent(out) :: totals(4)
        real(wp) :: h(8)
        integer :: l

        !$omp simd
        do l = 1, 2
            h(l) = s1(l) + s1(l + 2)
            h(l + 2) = s2(l) + s2(l + 2)
            h(l + 4) = s3(l) + s3(l + 2)
            h(l + 6) = s4(l) + s4(l + 2)
        end do
        !$omp simd simdlen(2)
        do l = 1, 4
            totals(l) = h(2*l - 1) + h(2*l)
        end do
    end subroutine four_totals

    pure subroutine short_combine(ld, rows, cols, a, c, y)
        integer, value :: ld, rows, cols
        real(wp), intent(in) :: a(ld, *), c(*)
        real(wp), intent(inout) :: y(*)
        real(wp) :: s(most_short_rows)
        integer(long) :: j, l

        !$omp simd
        do l = 1, rows
            s(l) = y(l)
        end do
        do j = 1, cols, 4
            !$omp simd
            do l = 1, rows
                s(l) = s(l) + ((c(j)*a(l, j) + c(j + 1)*a(l, j + 1)) + (c(j + 2)*a(l, j + 2) + c(j + 3)*a(l, j + 3)))
            end do
        end do
        !$omp simd
        do l = 1, rows
            y(l) = s(l)
        end do
    end subroutine short_combine

    pure subroutine short_rank_one(ld, rows, cols, a, x, c)
        integer, value :: ld, rows, cols
        real(wp), intent(inout) :: a(ld, *)
        real(wp), intent(in) :: x(*), c(*)
        integer(long) :: j, l

        do j = 1, cols
            !$omp simd
            do l = 1, rows
                a(l, j) = a(l, j) + x(l)*c(j)
            end do
        end do
    end subroutine short_rank_one

    pure subroutine short_rank_one_norms(ld, rows, cols, a, x, c, norms)
        integer, value :: ld, rows, cols
        real(wp), intent(inout) :: a(ld, *), norms(*)
        real(wp), intent(in) :: x(*), c(*)
        integer(long) :: j, l

        do j = 1, cols
            !$omp simd
            do l = 1, rows
                a(l, j) = a(l, j) + x(l)*c(j)
                norms(l) = norms(l) + a(l, j)**2
            end do
        end do
    end subroutine short_rank_one_norms

    pure subroutine short_rank_two(ld, rows, cols, a, x, c, y, e)
        integer, value :: ld, rows, cols
        real(wp), intent(inout) :: a(ld, *)
        real(wp), intent(in) :: x(*), c(*), y(*), e(*)
        integer(long) :: j, l

        do j = 1, cols
            !$omp simd
            do l = 1, rows
                a(l, j) = a(l, j) + (x(l)*c(j) + y(l)*e(j))
            end do
        end do
    end subroutine short_rank_two

end module bobyqa_core_short_kernels
