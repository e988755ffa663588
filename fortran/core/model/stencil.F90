#include "sizes.h"
!> Points laid along the axes round the base, for which H is known in closed form (Powell 2009,
!> section 2). They start a run, and stand in for the old points in a rescue.
!>
!> Point 1 is the base, point 1 + i is a_i e_i and point 1 + n + i is b_i e_i. Each later point is
!> a_p e_p + a_q e_q.
module bobyqa_core_stencil
    use bobyqa_kinds, only: wp
    use bobyqa_core_inverse, only: inverse, clear_inverse, refresh_diagonal
    use bobyqa_core_point_set, only: point_set
    implicit none
    private
    public :: stencil, sparse_point, allocate_stencil, stencil_point, lay_point, stencil_inverse, fit_axis

    type :: stencil
#ifdef FIXED_N
        real(wp) :: a(FIXED_N) = 0, b(FIXED_N) = 0
#else
        real(wp), allocatable :: a(:), b(:)
#endif
    end type stencil

    !> The sum of two steps along axes. A step that is not there has the length zero.
    type :: sparse_point
        integer :: axis(2) = 1
        real(wp) :: length(2) = 0
    end type sparse_point

contains

    subroutine allocate_stencil(steps, set, stat)
        type(stencil), intent(inout) :: steps
        type(point_set), intent(in) :: set
        integer, intent(inout) :: stat

#ifndef FIXED_N
        if (stat == 0) allocate (steps%a(set%n), steps%b(set%n), source=0.0_wp, stat=stat)
#endif
    end subroutine allocate_stencil

    !> Steps of up to `radius` on axis i: one each way if there is room, otherwise both the same way.
    pure subroutine fit_axis(steps, i, lo, hi, radius)
        type(stencil), intent(inout) :: steps
        integer, intent(in) :: i
        real(wp), intent(in) :: lo, hi, radius
        real(wp) :: up, down

        up = min(radius, hi)
        down = min(radius, -lo)
        if (2*min(up, down) >= max(up, down)) then
            steps%a(i) = up
            steps%b(i) = -down
        else
            steps%a(i) = merge(up, -down, up > down)
            steps%b(i) = steps%a(i)*merge(2.0_wp, 0.5_wp, max(hi, -lo) >= 2*radius)
        end if
    end subroutine fit_axis

    pure type(sparse_point) function stencil_point(steps, k) result(point)
        type(stencil), intent(in) :: steps
        integer, intent(in) :: k
        integer :: n, p, q

        n = size(steps%a)
        if (k == 1) return
        p = modulo(k - 2, n) + 1
        point%axis = p
        point%length(1) = merge(steps%b(p), steps%a(p), k > n + 1 .and. k <= 2*n + 1)
        if (k <= 2*n + 1) return
        q = modulo(p + (k - 2)/n - 2, n) + 1
        point%axis(2) = q
        point%length(2) = steps%a(q)
    end function stencil_point

    !> Makes this point of the stencil point k of the set.
    pure subroutine lay_point(steps, number, set, k)
        type(stencil), intent(in) :: steps
        integer, intent(in) :: number, k
        type(point_set), intent(inout) :: set
        type(sparse_point) :: point

        point = stencil_point(steps, number)
        set%y(:, k) = 0
        set%y(point%axis(2), k) = point%length(2)
        set%y(point%axis(1), k) = point%length(1)
    end subroutine lay_point

    !> H for the first m points of the stencil.
    subroutine stencil_inverse(steps, m, h)
        type(stencil), intent(in) :: steps
        integer, intent(in) :: m
        type(inverse), intent(inout) :: h
        type(sparse_point) :: point
        real(wp) :: a, b, weight
        integer :: i, k, n

        n = N(h)
        call clear_inverse(h, m)
        do i = 1, n
            a = steps%a(i)
            b = steps%b(i)
            if (1 + n + i <= m) then
                h%z(1, i) = sqrt(2.0_wp)/(a*b)
                h%z(1 + i, i) = sqrt(2.0_wp)/(a*(a - b))
                h%z(1 + n + i, i) = sqrt(2.0_wp)/(b*(b - a))
                h%xi(i, 1) = -1/a - 1/b
                h%xi(i, 1 + i) = b/(a*(b - a))
                h%xi(i, 1 + n + i) = a/(b*(a - b))
            else
                h%xi(i, 1) = -1/a
                h%xi(i, 1 + i) = 1/a
                h%upsilon(i, i) = -a**2/2
            end if
        end do
        do k = 2*n + 2, m
            point = stencil_point(steps, k)
            weight = 1/product(point%length)
            h%z(1, k - n - 1) = weight
            h%z(1 + point%axis(1), k - n - 1) = -weight
            h%z(1 + point%axis(2), k - n - 1) = -weight
            h%z(k, k - n - 1) = weight
        end do
        call refresh_diagonal(h)
    end subroutine stencil_inverse

end module bobyqa_core_stencil
