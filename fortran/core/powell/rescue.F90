#include "sizes.h"
!> Rebuilds H after rounding has damaged it: provisional points are laid round s, and as many of the
!> old points as are well placed then replace them (Powell 2009, section 5).
module bobyqa_core_rescue
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_core_kernels, only: dots
    use bobyqa_core_inverse, only: lagrange_values, denominator, replace_row, swap_rows
    use bobyqa_core_point_set, only: point_set, step, centre_on
    use bobyqa_core_quadratic, only: quadratic, fold_point, stand_in, set_value, predict, rise, correct_model, &
        centre_on_best
    use bobyqa_core_batch, only: batch
    use bobyqa_core_stencil, only: stencil, sparse_point, stencil_point, lay_point, stencil_inverse
    implicit none
    private
    public :: rescue, complete_rescue

contains

    !> The base must be at s. The queue receives the points that are new, and need values.
    subroutine rescue(set, model, steps, lo, hi, radius, queue)
        type(point_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        type(stencil), intent(inout) :: steps
        real(wp), intent(in) :: lo(NP(set)), hi(NP(set)), radius
        type(batch), intent(inout) :: queue
        integer :: provisional(M(set))  !! the point of the stencil that row k of H stands for
        integer :: k

        call lay_stencil(steps, lo, hi, radius)
        call stencil_inverse(steps, M(set), set%inverse)
        do k = 1, M(set)
            provisional(k) = k
        end do
        call swap_rows(set%inverse, 1, set%opt)
        provisional(1) = set%opt
        provisional(set%opt) = 0
        call bring_back_old_points(set, steps, provisional)
        call queue%empty()
        do k = 1, M(set)
            if (provisional(k) == 0) cycle
            call queue%add(k)
            call fold_point(model, set, k)
            call lay_point(steps, provisional(k), set, k)
        end do
        call centre_on(set, set%opt)
    end subroutine rescue

    !> Makes the model interpolate the new points, once they have their values.
    subroutine complete_rescue(set, model, new, trial)
        type(point_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        integer, intent(in) :: new(:)
        type(step), intent(inout) :: trial
        real(wp) :: errors(MP(set)), worst
        integer :: j, k

        worst = stand_in(model%f(:M(set)))
        errors = 0
        do j = 1, size(new)
            k = new(j)
            if (.not. is_finite(model%f(k))) call set_value(model, k, worst)
            trial%d = set%y(1:NP(set), k)
            call predict(model, set, trial)
            errors(k) = rise(model, set, model%f(k)) - trial%change
        end do
        call correct_model(model, set, errors)
        call centre_on_best(model, set)
    end subroutine complete_rescue

    pure subroutine lay_stencil(steps, lo, hi, radius)
        type(stencil), intent(inout) :: steps
        real(wp), intent(in) :: lo(:), hi(:), radius
        real(wp) :: up, down
        integer :: i

        do i = 1, size(steps%a)
            up = min(radius, hi(i))
            down = max(-radius, lo(i))
            steps%a(i) = merge(up, down, up >= -down)
            steps%b(i) = merge(down, up, up >= -down)
            if (abs(steps%b(i)) < abs(steps%a(i))/2) steps%b(i) = steps%a(i)/2
        end do
    end subroutine lay_stencil

    !> Nearest first. A point that fails moves behind all the others.
    subroutine bring_back_old_points(set, steps, provisional)
        type(point_set), intent(inout) :: set
        type(stencil), intent(in) :: steps
        integer, intent(inout) :: provisional(M(set))
        real(wp) :: place(M(set)), back
        integer :: waiting, failures, old, t, k

        place = set%distance2(:M(set))
        back = maxval(place)
        waiting = M(set) - 1
        failures = 0
        do while (failures < waiting)
            old = first_in_queue()
            call assess_old_point(set, steps, provisional, old)
            t = old
            do k = 1, M(set)
                if (provisional(k) > 0 .and. denominator(set%inverse, k) > denominator(set%inverse, t)) t = k
            end do
            if (denominator(set%inverse, t) > maxval(set%v(:M(set))**2)/100) then
                call swap_rows(set%inverse, t, old)
                provisional(t) = provisional(old)
                provisional(old) = 0
                call replace_row(set%inverse, old)
                waiting = waiting - 1
                failures = 0
            else
                back = nearest(back, 1.0_wp)
                place(old) = back
                failures = failures + 1
            end if
        end do
    contains
        integer function first_in_queue() result(first)
            integer :: j

            first = 0
            do j = 1, M(set)
                if (provisional(j) == 0) cycle
                if (first == 0) first = j
                if (place(j) < place(first)) first = j
            end do
        end function first_in_queue
    end subroutine bring_back_old_points

    !> v and β for an old point, against the present mixture of old and provisional points.
    subroutine assess_old_point(set, steps, provisional, old)
        type(point_set), intent(inout) :: set
        type(stencil), intent(in) :: steps
        integer, intent(in) :: provisional(M(set)), old
        type(sparse_point) :: point
        real(wp) :: y(NP(set)), w(MP(set)), length2
        integer :: k

        y = set%y(1:NP(set), old)
        w = 0
        call dots(LD(set), N(set), M(set), set%y(1, 1), y, w)
        length2 = w(old)
        do k = 1, M(set)
            if (provisional(k) == 0) cycle
            point = stencil_point(steps, provisional(k))
            w(k) = point%length(1)*y(point%axis(1)) + point%length(2)*y(point%axis(2))
        end do
        w(:M(set)) = w(:M(set))**2/2
        call lagrange_values(set%inverse, w, y, length2**2/2, set%opt)
    end subroutine assess_old_point

end module bobyqa_core_rescue
