!> Operations on vectors padded with zeros to a multiple of four. They are for the innermost loops, where
!> the set-up and the tail of an array assignment would cost more than its arithmetic.
module bobyqa_core_vectors
    use bobyqa_kinds, only: wp, long
    implicit none
    private
    public :: dot, three_dots, sum_of_four, add_scaled, blend, rotate

contains

    pure real(wp) function sum_of_four(s)
        real(wp), intent(in) :: s(4)
        real(wp) :: h(2)
        integer :: l

        !$omp simd
        do l = 1, 2
            h(l) = s(l) + s(l + 2)
        end do
        sum_of_four = h(1) + h(2)
    end function sum_of_four

    !> x·y
    pure real(wp) function dot(rows, x, y)
        integer, value :: rows
        real(wp), intent(in) :: x(*), y(*)
        real(wp) :: s(4)
        integer(long) :: i, l

        s = 0
        do i = 0, rows - 1, 4
            !$omp simd
            do l = 1, 4
                s(l) = s(l) + x(i + l)*y(i + l)
            end do
        end do
        dot = sum_of_four(s)
    end function dot

    !> x·a, x·b and x·c
    pure subroutine three_dots(rows, x, a, b, c, xa, xb, xc)
        integer, value :: rows
        real(wp), intent(in) :: x(*), a(*), b(*), c(*)
        real(wp), intent(out) :: xa, xb, xc
        real(wp) :: sa(4), sb(4), sc(4)
        integer(long) :: i, l

        sa = 0
        sb = 0
        sc = 0
        do i = 0, rows - 1, 4
            !$omp simd
            do l = 1, 4
                sa(l) = sa(l) + x(i + l)*a(i + l)
                sb(l) = sb(l) + x(i + l)*b(i + l)
                sc(l) = sc(l) + x(i + l)*c(i + l)
            end do
        end do
        xa = sum_of_four(sa)
        xb = sum_of_four(sb)
        xc = sum_of_four(sc)
    end subroutine three_dots

    !> y += a x
    pure subroutine add_scaled(rows, y, a, x)
        integer, value :: rows
        real(wp), intent(inout) :: y(*)
        real(wp), value :: a
        real(wp), intent(in) :: x(*)

        call blend(rows, y, 1.0_wp, a, x)
    end subroutine add_scaled

    !> y = b y + a x
    pure subroutine blend(rows, y, b, a, x)
        integer, value :: rows
        real(wp), intent(inout) :: y(*)
        real(wp), value :: b, a
        real(wp), intent(in) :: x(*)
        integer(long) :: i, l

        do i = 0, rows - 1, 4
            !$omp simd
            do l = i + 1, i + 4
                y(l) = b*y(l) + a*x(l)
            end do
        end do
    end subroutine blend

    !> (x, y) becomes (c x − s y, s x + c y).
    pure subroutine rotate(rows, x, y, c, s)
        integer, value :: rows
        real(wp), intent(inout) :: x(*), y(*)
        real(wp), value :: c, s
        real(wp) :: old
        integer(long) :: i, l

        do i = 0, rows - 1, 4
            !$omp simd private(old)
            do l = i + 1, i + 4
                old = x(l)
                x(l) = c*old - s*y(l)
                y(l) = s*old + c*y(l)
            end do
        end do
    end subroutine rotate

end module bobyqa_core_vectors
