#include "sizes.h"
!> Operations on vectors that are padded with zeros to whole cache lines, or to half lines.
!>
!> The iteration runs its loops to `padded(n)` for the same reason that it calls these: the compiler then
!> knows that there is no tail. For small n, the set-up and the tail of a plain array assignment cost
!> several times its arithmetic.
module bobyqa_core_vectors
    use bobyqa_kinds, only: wp, long, lanes
    implicit none
    private
    public :: grain, slack, most_short_rows, nothing, padded, whole_lines, four_totals, add_half_line
    public :: clear, copy, subtract, set_entry, dot, three_dots, rotate, place_of_largest, swap, swap_columns

    !> Short vectors are padded to a multiple of `grain`, and each column has `slack` more rows, by which a matrix can
    !> be aligned. A copy of the core for few variables pads to half a line, and has no slack.
    integer, parameter :: grain = GRAIN, slack = SLACK
    integer, parameter :: most_short_rows = 40

    !> Minus zero, with which a sum begins: adding it changes no number, so the compiler leaves it out.
    real(wp), parameter :: nothing = sign(0.0_wp, -1.0_wp)

contains

    elemental integer(long) function padded(length)
        integer, intent(in) :: length

        padded = grain*shiftr(int(length + grain - 1, long), trailz(grain))
        if (length > most_short_rows) padded = lanes*shiftr(int(length + lanes - 1, long), trailz(lanes))
    end function padded

    !> The padded length, less any half line at its end.
    elemental integer(long) function whole_lines(length)
        integer, intent(in) :: length

        whole_lines = padded(length)
        if (grain < lanes) whole_lines = iand(whole_lines, -int(lanes, long))
    end function whole_lines

    !> Adds eight partial sums, in an order that suits every width of register.
    pure real(wp) function total(s)
        real(wp), intent(in) :: s(lanes)
        real(wp) :: half(4), quarter(2)
        integer :: l

        !$omp simd
        do l = 1, 4
            half(l) = s(l) + s(l + 4)
        end do
        !$omp simd
        do l = 1, 2
            quarter(l) = half(l) + half(l + 2)
        end do
        total = quarter(1) + quarter(2)
    end function total

    !> `total` for each column, written so that the columns share their shuffles.
    pure subroutine four_totals(s, totals)
        real(wp), intent(in) :: s(lanes, 4)
        real(wp), intent(out) :: totals(4)
        real(wp) :: half(4, 4), quarter(2, 4)
        integer :: j

        !$omp simd
        do j = 1, 4
            half(1, j) = s(1, j) + s(5, j)
            half(2, j) = s(2, j) + s(6, j)
            half(3, j) = s(3, j) + s(7, j)
            half(4, j) = s(4, j) + s(8, j)
        end do
        !$omp simd
        do j = 1, 4
            quarter(1, j) = half(1, j) + half(3, j)
            quarter(2, j) = half(2, j) + half(4, j)
        end do
        !$omp simd
        do j = 1, 4
            totals(j) = quarter(1, j) + quarter(2, j)
        end do
    end subroutine four_totals

    pure subroutine clear(rows, x)
        integer, value :: rows
        real(wp), intent(inout) :: x(*)

        x(:padded(rows)) = 0
    end subroutine clear

    pure subroutine copy(rows, from, to)
        integer, value :: rows
        real(wp), intent(in) :: from(*)
        real(wp), intent(inout) :: to(*)

        to(:padded(rows)) = from(:padded(rows))
    end subroutine copy

    !> z = factor (x - y)
    pure subroutine subtract(rows, factor, x, y, z)
        integer, value :: rows
        real(wp), value :: factor
        real(wp), intent(in) :: x(*), y(*)
        real(wp), intent(inout) :: z(*)

        z(:padded(rows)) = factor*(x(:padded(rows)) - y(:padded(rows)))
    end subroutine subtract

    !> x(k) = value. A short x is written whole, since a wide load that follows a narrow store has to wait for it to
    !> reach the cache.
    pure subroutine set_entry(rows, x, k, value)
        integer, value :: rows, k
        real(wp), intent(inout) :: x(*)
        real(wp), value :: value
        integer(long) :: i

        if (rows > 2*lanes) then
            x(k) = value
        else
            !$omp simd
            do i = 1, padded(rows)
                x(i) = merge(value, x(i), i == k)
            end do
        end if
    end subroutine set_entry

    pure subroutine add_half_line(s, x, y)
        real(wp), intent(inout) :: s(lanes)
        real(wp), intent(in) :: x(lanes/2), y(lanes/2)
        integer :: l

        !$omp simd
        do l = 1, lanes/2
            s(l) = s(l) + x(l)*y(l)
        end do
    end subroutine add_half_line

    !> x·y
    pure real(wp) function dot(rows, x, y)
        integer, value :: rows
        real(wp), intent(in) :: x(*), y(*)
        real(wp) :: s(lanes)
        integer(long) :: i, l

        s = nothing
        do i = 0, whole_lines(rows) - 1, lanes
            !$omp simd
            do l = 1, lanes
                s(l) = s(l) + x(i + l)*y(i + l)
            end do
        end do
        if (whole_lines(rows) < padded(rows)) call add_half_line(s, x(whole_lines(rows) + 1), y(whole_lines(rows) + 1))
        dot = total(s)
    end function dot

    !> x·a, x·b and x·c
    pure subroutine three_dots(rows, x, a, b, c, xa, xb, xc)
        integer, value :: rows
        real(wp), intent(in) :: x(*), a(*), b(*), c(*)
        real(wp), intent(out) :: xa, xb, xc
        real(wp) :: sa(lanes), sb(lanes), sc(lanes)
        integer(long) :: i, l

        sa = nothing
        sb = nothing
        sc = nothing
        do i = 0, whole_lines(rows) - 1, lanes
            !$omp simd
            do l = 1, lanes
                sa(l) = sa(l) + x(i + l)*a(i + l)
                sb(l) = sb(l) + x(i + l)*b(i + l)
                sc(l) = sc(l) + x(i + l)*c(i + l)
            end do
        end do
        i = whole_lines(rows)
        if (i < padded(rows)) then
            call add_half_line(sa, x(i + 1), a(i + 1))
            call add_half_line(sb, x(i + 1), b(i + 1))
            call add_half_line(sc, x(i + 1), c(i + 1))
        end if
        xa = total(sa)
        xb = total(sb)
        xc = total(sc)
    end subroutine three_dots

    !> (x, y) becomes (c x − s y, s x + c y).
    pure subroutine rotate(rows, x, y, c, s)
        integer, value :: rows
        real(wp), intent(inout) :: x(*), y(*)
        real(wp), value :: c, s
        real(wp) :: old
        integer(long) :: i

        do i = 1, padded(rows)
            old = x(i)
            x(i) = c*old - s*y(i)
            y(i) = s*old + c*y(i)
        end do
    end subroutine rotate

    !> The first of the largest among x(:rows), to eleven digits; 1 if none is positive.
    !>
    !> Positive reals are ordered as their bits are. With the place written into the last bits, the search is
    !> a maximum of integers, which has no branch and vectorises.
    pure integer function place_of_largest(rows, x) result(place)
        integer, value :: rows
        real(wp), intent(in) :: x(*)
        integer(long), parameter :: last_bits = 2**15 - 1  ! more than the most points
        integer(long) :: i, key

        key = last_bits - 1
        do i = 1, padded(rows)
            key = max(key, iand(ior(transfer(x(i), key), last_bits) - i, merge(-1_long, 0_long, i <= rows)))
        end do
        place = int(last_bits - iand(key, last_bits))
    end function place_of_largest

    elemental subroutine swap(a, b)
        real(wp), intent(inout) :: a, b
        real(wp) :: held

        held = a
        a = b
        b = held
    end subroutine swap

    pure subroutine swap_columns(a, j, k)
        real(wp), contiguous, intent(inout) :: a(:, :)
        integer, intent(in) :: j, k
        integer :: i

        if (j == k) return
        do i = 1, size(a, 1)
            call swap(a(i, j), a(i, k))
        end do
    end subroutine swap_columns

end module bobyqa_core_vectors
