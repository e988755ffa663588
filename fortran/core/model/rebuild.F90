#include "sizes.h"
!> Forms H afresh for whatever points are in the set: exactly for a simplex chosen among them, and then
!> by adding the others one at a time, nearest first.
module bobyqa_core_rebuild
    use bobyqa_kinds, only: wp, long
    use bobyqa_core_vectors, only: padded, clear, dot, set_entry, place_of_largest
    use bobyqa_core_kernels, only: dots, combine, gram, rank_one, rank_two
    use bobyqa_core_inverse, only: clear_inverse, lagrange_values, append_row
    use bobyqa_core_point_set, only: point_set, centre_on, swap_points
    use bobyqa_core_quadratic, only: quadratic, interpolate_again
    implicit none
    private
    public :: rebuild

contains

    !> The base must be at s, and M the whole Hessian. Points that add nothing to the others are dropped.
    !> `poised` is false if those left do not determine a model.
    subroutine rebuild(set, model, rho, poised)
        type(point_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        real(wp), intent(in) :: rho
        logical, intent(out) :: poised
        real(wp) :: f(MP(set))
        integer :: order(MP(set)), m, k

        m = M(set)
        do k = 1, MP(set)
            order(k) = k
        end do
        call exchange(set, order, 1, set%opt)
        call centre_on(set, 1)
        call clear_inverse(set%inverse, N(set) + 1)
        call choose_simplex(set, order, m, rho, poised)
        if (poised) then
            call complete_simplex(set)
            call add_the_rest(set, order, m)
        end if
        f = model%f
        do k = 1, m
            model%f(k) = f(order(k))
        end do
        if (poised) call interpolate_again(model, set)
    end subroutine rebuild

    !> `order` holds the number that each point had at first.
    pure subroutine exchange(set, order, j, k)
        type(point_set), intent(inout) :: set
        integer, intent(inout) :: order(MP(set))
        integer, value :: j, k
        integer :: held

        call swap_points(set, j, k)
        held = order(j)
        order(j) = order(k)
        order(k) = held
    end subroutine exchange

    !> Gram-Schmidt with pivoting moves n independent points, near ones for choice, to places 2 to n + 1,
    !> and leaves their dual basis in Ξ. Υ holds the orthonormal basis meanwhile.
    subroutine choose_simplex(set, order, m, rho, found)
        type(point_set), intent(inout) :: set
        integer, intent(inout) :: order(MP(set))
        integer, intent(in) :: m  !! the points to choose from
        real(wp), intent(in) :: rho
        logical, intent(out) :: found
        real(wp) :: heights2(MP(set))  ! above the span of the points chosen
        real(wp) :: nearness(MP(set)), w(MP(set)), normal(NP(set)), height2
        integer :: j, k

        heights2 = set%distance2
        !$omp simd
        do k = 1, MP(set)
            nearness(k) = merge(1, 0, k <= m)/max(set%distance2(k), rho**2)**2
        end do
        do j = 1, N(set)
            w = heights2*nearness
            k = max(j + 1, place_of_largest(m, w))
            call exchange(set, order, j + 1, k)
            call set_entry(MP(set), heights2, k, heights2(j + 1))
            call set_entry(MP(set), nearness, k, nearness(j + 1))
            call set_entry(MP(set), nearness, j + 1, 0.0_wp)
            normal = -set%y(1:NP(set), j + 1)
            call gram(LD(set), N(set), j - 1, set%upsilon(1, 1), set%ones, set%y(1, j + 1), w, normal)
            height2 = dot(N(set), normal, normal)
            found = height2 > 1.0e-10_wp*set%distance2(j + 1)
            if (.not. found) return
            set%upsilon(1:NP(set), j) = (-1/sqrt(height2))*normal
            normal = (1/height2)*normal
            call dots(LD(set), N(set), j, set%xi(1, 1), set%y(1, j + 1), w)
            call rank_one(LD(set), N(set), j, set%xi(1, 1), normal, w)
            set%xi(1:NP(set), j + 1) = -normal
            call dots(LD(set), N(set), m, set%y(1, 1), set%upsilon(1, j), w)
            heights2 = heights2 - w**2
        end do
    end subroutine choose_simplex

    !> Υ = -Ξ A Ξᵀ, and the Lagrange function of the centre.
    subroutine complete_simplex(set)
        type(point_set), intent(inout) :: set
        real(wp) :: w(MP(set)), u(NP(set))
        integer :: j

        set%upsilon = 0
        w = 0
        do j = 2, N(set) + 1
            call dots(LD(set), N(set), j, set%y(1, 1), set%y(1, j), w)
            call half_squares(set, j, -1.0_wp, w)
            call set_entry(MP(set), w, j, w(j)/2)
            call clear(N(set), u)
            call combine(LD(set), N(set), j, set%xi(1, 1), w, u)
            call rank_two(LD(set), N(set), N(set), set%upsilon(1, 1), u, set%xi(1, j), set%xi(1, j), u)
        end do
        call clear(N(set), u)
        call combine(LD(set), N(set), M(set), set%xi(1, 1), set%ones, u)
        set%xi(1:NP(set), 1) = -u
    end subroutine complete_simplex

    !> Each of the first m numbers becomes ± half its square, and the others zero.
    pure subroutine half_squares(set, m, sign, w)
        type(point_set), intent(in) :: set
        integer, value :: m
        real(wp), value :: sign
        real(wp), intent(inout) :: w(MP(set))
        integer(long) :: k

        !$omp simd
        do k = 1, padded(MP(set))
            w(k) = merge(sign/2*w(k)**2, 0.0_wp, k <= m)
        end do
    end subroutine half_squares

    subroutine add_the_rest(set, order, last)
        type(point_set), intent(inout) :: set
        integer, intent(inout) :: order(MP(set))
        integer, value :: last
        real(wp) :: w(MP(set)), quartic
        integer :: k

        w = 0
        do while (M(set) < last)
            k = M(set) + 1
            call exchange(set, order, k, M(set) + max(1, minloc(set%distance2(k:last), dim=1)))
            call dots(LD(set), N(set), M(set), set%y(1, 1), set%y(1, k), w)
            call half_squares(set, M(set), 1.0_wp, w)
            quartic = set%distance2(k)**2/2
            call lagrange_values(set%inverse, w, set%y(1:NP(set), k), quartic, 1)
            if (set%beta > 1.0e-8_wp*(quartic + abs(dot(N(set), set%y(1, k), set%vx)))) then
                call append_row(set%inverse)
            else
                call exchange(set, order, k, last)
                set%y(:, last) = 0
                last = last - 1
            end if
        end do
    end subroutine add_the_rest

end module bobyqa_core_rebuild
