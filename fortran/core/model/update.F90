#include "sizes.h"
!> Changes to the set and the model together: a point is replaced, added or removed.
module bobyqa_core_update
    use bobyqa_kinds, only: wp, long
    use bobyqa_core_vectors, only: padded, place_of_largest, swap
    use bobyqa_core_kernels, only: combine
    use bobyqa_core_inverse, only: replace_row, append_row, delete_row
    use bobyqa_core_point_set, only: point_set, step, store_point, advance_centre, swap_points
    use bobyqa_core_quadratic, only: quadratic, fold_point, rise, add_curvature
    implicit none
    private
    public :: point_to_replace, replace_point, add_point, remove_point

contains

    !> The point whose replacement by the assessed step best keeps the set poised, favouring far points;
    !> zero if rounding has damaged H. If the step `improves`, distances are from it, and s too may go.
    pure integer function point_to_replace(set, trial, radius, improves, is_strict) result(t)
        type(point_set), intent(in) :: set
        type(step), intent(in) :: trial
        real(wp), intent(in) :: radius
        logical, intent(in) :: improves
        !> Powell weighs σ by the fourth power of the distance, which only offsets what a far point's σ loses by
        !> being far. The sixth makes it leave.
        logical, intent(in) :: is_strict
        real(wp) :: merit(MP(set)), least_merit(MP(set))  ! the weighted σ, and what it is at least if β ≥ 0
        real(wp) :: moves, offset, weight, most
        integer(long) :: k, spared

        moves = merge(1, 0, improves)
        offset = moves*(2*trial%yd(set%opt) + trial%length2)
        most = merge(1.0e6_wp, 1.0_wp, is_strict)
        spared = merge(0, set%opt, improves)
        !$omp simd private(weight)
        do k = 1, padded(MP(set))
            weight = max(1.0_wp, (set%distance2(k) - 2*moves*trial%yd(k) + offset)*(1/radius**2))
            weight = merge(0.0_wp, weight**2*min(weight, most), k == spared)
            least_merit(k) = weight*set%v(k)**2
            merit(k) = weight*set%diagonal(k)*set%beta + least_merit(k)
        end do
        t = place_of_largest(M(set), merit)
        if (.not. (merit(t) > least_merit(place_of_largest(M(set), least_merit))/2 .and. merit(t) < huge(weight))) t = 0
    end function point_to_replace

    !> The assessed step, with the value f, takes the place of point t.
    subroutine replace_point(set, model, t, trial, f)
        type(point_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        integer, intent(in) :: t
        type(step), intent(inout) :: trial
        real(wp), intent(in) :: f

        call fold_point(model, set, t)
        call replace_row(set%inverse, t)
        call interpolate(set, model, t, trial, f)
    end subroutine replace_point

    !> The assessed step, with the value f, joins the set.
    subroutine add_point(set, model, trial, f)
        type(point_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        type(step), intent(inout) :: trial
        real(wp), intent(in) :: f

        call append_row(set%inverse)
        call interpolate(set, model, M(set), trial, f)
    end subroutine add_point

    !> Point t, which is not the best, leaves the set. The model does not change.
    subroutine remove_point(set, model, t)
        type(point_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        integer, value :: t

        call fold_point(model, set, t)
        call swap_points(set, t, M(set))
        if (t < M(set)) call swap(model%f(t), model%f(M(set)))
        model%mu(t) = model%mu(M(set))
        model%mu(M(set)) = 0
        set%y(:, M(set)) = 0
        call delete_row(set%inverse, t)
    end subroutine remove_point

    !> Stores the new point t, and adds its Lagrange function times the model's error there.
    subroutine interpolate(set, model, t, trial, f)
        type(point_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        integer, value :: t
        type(step), intent(inout) :: trial
        real(wp), intent(in) :: f
        real(wp) :: weights(MP(set)), w(MP(set)), error
        logical :: improves
        integer(long) :: i

        error = rise(model, set, f) - trial%change
        improves = f < model%f(set%opt)
        call store_point(set, t, trial)
        model%f(t) = f
        if (improves) call advance_centre(set, t, trial)
        !$omp simd
        do i = 1, padded(MP(set))
            weights(i) = error*set%column(i)
            w(i) = weights(i)*set%ys(i)
        end do
        call add_curvature(model, set, weights)
        !$omp simd
        do i = 1, padded(N(set))
            model%g(i) = model%g(i) + (merge(1, 0, improves)*trial%gd(i) + error*set%xi(i, t))
        end do
        call combine(LD(set), N(set), M(set), set%y(1, 1), w, model%g)
    end subroutine interpolate

end module bobyqa_core_update
