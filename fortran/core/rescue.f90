!> Rebuilds H after rounding has damaged it: provisional points are laid round s, and as many of the
!> old points as are well placed then replace them (Powell 2009, section 5).
module bobyqa_core_rescue
    use bobyqa_kinds, only: wp
    use bobyqa_core_kernels, only: dots
    use bobyqa_core_inverse, only: lagrange_values, denominator, replace_row, swap_rows
    use bobyqa_core_interpolation, only: interpolation_set, centre_on
    use bobyqa_core_model, only: quadratic, fold_point
    use bobyqa_core_stencil, only: stencil, sparse_point, stencil_point, write_point, stencil_inverse
    implicit none
    private
    public :: rescue

contains

    !> The base must be at s. On return `provisional(k)` is nonzero where point k is new and needs a value.
    subroutine rescue(set, model, steps, lo, hi, radius, provisional)
        type(interpolation_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        type(stencil), intent(inout) :: steps
        real(wp), intent(in) :: lo(set%np), hi(set%np), radius
        integer, intent(out) :: provisional(set%m)  !! the point of the stencil that row k of H stands for
        integer :: k

        call lay_stencil(steps, lo, hi, radius)
        call stencil_inverse(steps, set%m, set%inverse)
        do k = 1, set%m
            provisional(k) = k
        end do
        call swap_rows(set%inverse, 1, set%opt)
        provisional(1) = set%opt
        provisional(set%opt) = 0
        call bring_back_old_points(set, steps, provisional)
        do k = 1, set%m
            if (provisional(k) == 0) cycle
            call fold_point(model, set, k)
            call write_point(stencil_point(steps, provisional(k)), set%y(1:set%np, k))
        end do
        call centre_on(set, set%opt)
    end subroutine rescue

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

    !> `distance2` serves as the queue: a point that fails moves behind all the others.
    subroutine bring_back_old_points(set, steps, provisional)
        type(interpolation_set), intent(inout) :: set
        type(stencil), intent(in) :: steps
        integer, intent(inout) :: provisional(set%m)
        real(wp) :: back
        integer :: waiting, failures, old, t, k

        back = maxval(set%distance2(:set%m))
        waiting = set%m - 1
        failures = 0
        do while (failures < waiting)
            old = first_in_queue()
            call assess_old_point(set, steps, provisional, old)
            t = old
            do k = 1, set%m
                if (provisional(k) > 0 .and. denominator(set%inverse, k) > denominator(set%inverse, t)) t = k
            end do
            if (denominator(set%inverse, t) > maxval(set%v(:set%m)**2)/100) then
                call swap_rows(set%inverse, t, old)
                provisional(t) = provisional(old)
                provisional(old) = 0
                call replace_row(set%inverse, old)
                waiting = waiting - 1
                failures = 0
            else
                back = nearest(back, 1.0_wp)
                set%distance2(old) = back
                failures = failures + 1
            end if
        end do
    contains
        integer function first_in_queue() result(first)
            integer :: j

            first = 0
            do j = 1, set%m
                if (provisional(j) == 0) cycle
                if (first == 0) first = j
                if (set%distance2(j) < set%distance2(first)) first = j
            end do
        end function first_in_queue
    end subroutine bring_back_old_points

    !> v and β for an old point, against the present mixture of old and provisional points.
    subroutine assess_old_point(set, steps, provisional, old)
        type(interpolation_set), intent(inout) :: set
        type(stencil), intent(in) :: steps
        integer, intent(in) :: provisional(set%m), old
        type(sparse_point) :: point
        real(wp) :: length2
        integer :: k

        set%u = set%y(1:set%np, old)
        call dots(set%ld, set%n, set%m, set%y(1, 1), set%u, set%w)
        length2 = set%w(old)
        do k = 1, set%m
            if (provisional(k) == 0) cycle
            point = stencil_point(steps, provisional(k))
            set%w(k) = point%length(1)*set%u(point%axis(1)) + point%length(2)*set%u(point%axis(2))
        end do
        set%w(:set%m) = set%w(:set%m)**2/2
        call lagrange_values(set%inverse, set%w, set%u, length2**2/2, set%opt)
    end subroutine assess_old_point

end module bobyqa_core_rescue
