#include "sizes.h"
!> The interpolation set: the points and their H, kept consistent with each other. It holds no values.
module bobyqa_core_point_set
    use bobyqa_kinds, only: wp, long
    use bobyqa_core_vectors, only: padded, copy, clear, dot, set_entry, place_of_largest, swap, swap_columns
    use bobyqa_core_kernels, only: dots, combine, rank_one
    use bobyqa_core_products, only: panel_width, is_worth_tiles
    use bobyqa_core_storage, only: allocate_matrix, allocate_vector
    use bobyqa_core_inverse, only: inverse, allocate_inverse, lagrange_values
    implicit none
    private
    public :: point_set, step, allocate_set, allocate_step, aim, project, assess, empty_set, place_point
    public :: centre_on, furthest_point, swap_points, store_point, advance_centre, add_gradient_at_centre
    public :: transform_points, stretch_points

    !> Points are displacements y_k from a base point. The best of them, `opt`, is called s.
    type, extends(inverse) :: point_set
        integer :: opt = 1
        integer, allocatable :: slot(:)  !! where the outputs of each point are kept, if there are any
        !> `ys` is y_k·s, and `distance2` is ‖y_k - s‖². `block` is room for a shift of the base.
#ifdef FIXED_N
        real(wp) :: y(FIXED_NP, FIXED_MP) = 0, block(FIXED_NP, 8) = 0, s(FIXED_NP) = 0
        real(wp) :: ys(FIXED_MP) = 0, distance2(FIXED_MP) = 0
#else
        real(wp), allocatable :: y(:, :), block(:, :), s(:), ys(:), distance2(:)
#endif
    end type point_set

    !> A candidate point s + d, with the products that an update needs: y_k·d, and the model's Hessian times d.
    type :: step
#ifdef FIXED_N
        real(wp) :: point(FIXED_NP) = 0, d(FIXED_NP) = 0, yd(FIXED_MP) = 0, gd(FIXED_NP) = 0
#else
        real(wp), allocatable :: point(:), d(:), yd(:), gd(:)
#endif
        real(wp) :: length2 = 0
        real(wp) :: change = 0          !! Q(s + d) - Q(s)
        !> κ: the least positive curvature that a trust-region step met, or zero if it reached the sphere.
        real(wp) :: curvature = 0
    end type step

contains

    subroutine allocate_set(set, n, capacity, stat)
        type(point_set), intent(inout) :: set
        integer, intent(in) :: n, capacity
        integer, intent(out) :: stat

        call allocate_inverse(set%inverse, n, capacity, stat)
#ifndef FIXED_N
        call allocate_matrix(set%y, n, set%mp, stat)
        call allocate_matrix(set%block, n, merge(panel_width, 8, is_worth_tiles(LD(set), n)), stat)
        call allocate_vector(set%ys, set%mp, stat)
        call allocate_vector(set%distance2, set%mp, stat)
        call allocate_vector(set%s, set%np, stat)
#endif
    end subroutine allocate_set

    subroutine allocate_step(trial, set, stat)
        type(step), intent(inout) :: trial
        type(point_set), intent(in) :: set
        integer, intent(inout) :: stat

#ifndef FIXED_N
        call allocate_vector(trial%point, set%np, stat)
        call allocate_vector(trial%d, set%np, stat)
        call allocate_vector(trial%gd, set%np, stat)
        call allocate_vector(trial%yd, set%mp, stat)
#endif
    end subroutine allocate_step

    !> Makes room for m points, all at the base until they are placed. H is then to be formed afresh.
    pure subroutine empty_set(set, m)
        type(point_set), intent(inout) :: set
        integer, intent(in) :: m

        set%m = m
        set%opt = 1
        set%y = 0
        set%distance2 = 0
    end subroutine empty_set

    pure subroutine place_point(set, k, point)
        type(point_set), intent(inout) :: set
        integer, intent(in) :: k
        real(wp), intent(in) :: point(NP(set))

        set%y(1:NP(set), k) = point
        set%m = max(M(set), k)
    end subroutine place_point

    !> Derives the step from its point.
    subroutine aim(trial, set)
        type(step), intent(inout) :: trial
        type(point_set), intent(in) :: set
        integer(long) :: n

        n = padded(N(set))
        trial%d(:n) = trial%point(:n) - set%s(:n)
        trial%length2 = dot(N(set), trial%d, trial%d)
    end subroutine aim

    !> Brings the step's `yd` up to date.
    subroutine project(trial, set)
        type(step), intent(inout) :: trial
        type(point_set), intent(in) :: set

        call dots(LD(set), N(set), M(set), set%y(1, 1), trial%d, trial%yd)
    end subroutine project

    !> Finds v and β for a step whose `yd` is current.
    subroutine assess(set, trial)
        type(point_set), intent(inout) :: set
        type(step), intent(in) :: trial
        real(wp) :: w(MP(set)), sd
        integer(long) :: m

        m = padded(MP(set))
        sd = trial%yd(set%opt)
        w(:m) = trial%yd(:m)*(trial%yd(:m)/2 + set%ys(:m))
        call lagrange_values(set%inverse, w, trial%d, &
            sd**2 + trial%length2*(set%ys(set%opt) + 2*sd + trial%length2/2), set%opt)
    end subroutine assess

    !> Adds the gradient at s of Σ weights_k (y_k·y)²/2.
    subroutine add_gradient_at_centre(set, weights, gradient)
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: weights(MP(set))
        real(wp), intent(inout) :: gradient(NP(set))
        real(wp) :: w(MP(set))

        w(:padded(MP(set))) = weights(:padded(MP(set)))*set%ys(:padded(MP(set)))
        call combine(LD(set), N(set), M(set), set%y(1, 1), w, gradient)
    end subroutine add_gradient_at_centre

    !> Makes point k the centre s, and computes afresh what is otherwise kept up to date.
    subroutine centre_on(set, k)
        type(point_set), intent(inout) :: set
        integer, value :: k
        real(wp) :: d(NP(set))
        integer :: j

        set%opt = k
        call copy(N(set), set%y(1, k), set%s)
        call clear(MP(set), set%ys)
        call dots(LD(set), N(set), M(set), set%y(1, 1), set%s, set%ys)
        do j = 1, M(set)
            d(:padded(N(set))) = set%y(1:padded(N(set)), j) - set%s(:padded(N(set)))
            set%distance2(j) = dot(N(set), d, d)
        end do
    end subroutine centre_on

    pure integer function furthest_point(set) result(far)
        type(point_set), intent(in) :: set

        far = place_of_largest(M(set), set%distance2)
    end function furthest_point

    !> Exchanges two points, but not their rows of H.
    pure subroutine swap_points(set, j, k)
        type(point_set), intent(inout) :: set
        integer, value :: j, k
        integer :: slot

        if (j == k) return
        call swap_columns(set%y, j, k)
        call swap(set%ys(j), set%ys(k))
        if (allocated(set%slot)) then
            slot = set%slot(j)
            set%slot(j) = set%slot(k)
            set%slot(k) = slot
        end if
        call swap(set%distance2(j), set%distance2(k))
        if (set%opt == j) then
            set%opt = k
        else if (set%opt == k) then
            set%opt = j
        end if
    end subroutine swap_points

    !> Writes the step's point into place t.
    subroutine store_point(set, t, trial)
        type(point_set), intent(inout) :: set
        integer, intent(in) :: t
        type(step), intent(inout) :: trial

        call copy(N(set), trial%point, set%y(1, t))
        call set_entry(MP(set), set%ys, t, dot(N(set), trial%point, set%s))
        call set_entry(MP(set), trial%yd, t, dot(N(set), trial%point, trial%d))
        call set_entry(MP(set), set%distance2, t, trial%length2)
    end subroutine store_point

    !> Moves s along the step to point t, without a pass over the points.
    subroutine advance_centre(set, t, trial)
        type(point_set), intent(inout) :: set
        integer, intent(in) :: t
        type(step), intent(in) :: trial
        real(wp) :: offset
        integer(long) :: k

        offset = 2*dot(N(set), set%s, trial%d) + trial%length2
        !$omp simd
        do k = 1, padded(MP(set))
            set%distance2(k) = max(set%distance2(k) - 2*trial%yd(k) + offset, 0.0_wp)
            set%ys(k) = set%ys(k) + trial%yd(k)
        end do
        call set_entry(MP(set), set%distance2, t, 0.0_wp)
        call copy(N(set), trial%point, set%s)
        set%opt = t
    end subroutine advance_centre

    !> Each y_k becomes (I + a bᵀ) y_k. H is then to be formed afresh.
    subroutine transform_points(set, a, b)
        type(point_set), intent(inout) :: set
        real(wp), intent(in) :: a(NP(set)), b(NP(set))
        real(wp) :: yb(MP(set))

        call dots(LD(set), N(set), M(set), set%y(1, 1), b, yb)
        call rank_one(LD(set), N(set), M(set), set%y(1, 1), a, yb)
    end subroutine transform_points

    !> Coordinate i of each point is multiplied. H is then to be formed afresh.
    pure subroutine stretch_points(set, i, factor)
        type(point_set), intent(inout) :: set
        integer, intent(in) :: i
        real(wp), intent(in) :: factor

        set%y(i, :M(set)) = factor*set%y(i, :M(set))
    end subroutine stretch_points

end module bobyqa_core_point_set
