#include "sizes.h"
!> The map from the solver's coordinates u to the free variables: x = base + scale∘(L u).
!>
!> L is the metric, and is the identity where there is none. A variable is *aligned* if its row of L is
!> zero off the diagonal; its bounds are then a box in u, which the steps respect. The other variables
!> are *coupled*. The steps do not see their bounds, so each step is checked against them afterwards.
module bobyqa_core_frame
    use bobyqa_kinds, only: wp
    use bobyqa_core_vectors, only: padded, clear, copy
    use bobyqa_core_kernels, only: dots, combine, rank_one
    use bobyqa_core_storage, only: allocate_matrix, allocate_vector, leading_dimension
    implicit none
    private
    public :: scale_frame, graininess, slopes_in_u
    public :: frame, allocate_frame, measure_box, move_base, to_x, to_u, leaves_box, times_axes, room_above, room_below
    public :: stretch_axis, transform_frame, half_width, reset_frame, set_base, set_box_end, undo_metric, couple, &
        decouple

    !> Stands for no bound in u. Its square is finite.
    real(wp), parameter :: far = 1.0e150_wp

    type :: frame
        integer :: n = 0, np = 0, ld = 0
        logical :: has_metric = .false.
        !> `reach` is how far each x_i can move in a step of unit length, lo and hi are the box in u, and `axes` is L.
#ifdef FIXED_N
        real(wp), dimension(FIXED_N) :: lower = 0, upper = 0, base = 0, scale = 0, reach = 0
        real(wp) :: lo(FIXED_NP) = -far, hi(FIXED_NP) = far
        real(wp), dimension(FIXED_NP, FIXED_NP) :: axes = 0, inverse_axes = 0
        logical :: coupled(FIXED_N) = .false.
#else
        real(wp), allocatable :: lower(:), upper(:), base(:), scale(:), reach(:), lo(:), hi(:)
        real(wp), allocatable :: axes(:, :), inverse_axes(:, :)
        logical, allocatable :: coupled(:)
#endif
    end type frame

    real(wp), parameter :: smallest = tiny(1.0_wp)*epsilon(1.0_wp)

contains

    subroutine allocate_frame(space, x, lower, upper, with_metric, stat)
        type(frame), intent(inout) :: space
        real(wp), intent(in) :: x(:), lower(:), upper(:)  !! the base, and the bounds
        logical, intent(in) :: with_metric
        integer, intent(inout) :: stat

        space%n = size(x)
        space%np = int(padded(N(space)))
        space%ld = leading_dimension(N(space))
        space%has_metric = with_metric
#ifndef FIXED_N
        if (stat == 0) allocate (space%lower(space%n), space%upper(space%n), space%base(space%n), &
            space%scale(space%n), space%reach(space%n), source=0.0_wp, stat=stat)
        call allocate_vector(space%lo, space%np, stat)
        call allocate_vector(space%hi, space%np, stat)
        if (stat == 0) allocate (space%coupled(space%n), source=.false., stat=stat)
        if (with_metric) call allocate_matrix(space%axes, space%n, space%n, stat)
        if (with_metric) call allocate_matrix(space%inverse_axes, space%n, space%n, stat)
#endif
        if (stat /= 0) return
        space%lo = -far
        space%hi = far
        space%base = x
        space%lower = max(lower, -huge(lower))
        space%upper = min(upper, huge(upper))
    end subroutine allocate_frame

    !> Sets the scale, with no metric. The caller then measures the box.
    pure subroutine reset_frame(space, scale)
        type(frame), intent(inout) :: space
        real(wp), intent(in) :: scale(N(space))
        integer :: i

        space%scale = scale
        space%coupled = .false.
        if (.not. HAS_METRIC(space)) return
        space%axes = 0
        space%inverse_axes = 0
        do i = 1, N(space)
            space%axes(i, i) = 1
            space%inverse_axes(i, i) = 1
        end do
    end subroutine reset_frame

    !> Half the width of a variable's interval, which never overflows and is never zero.
    pure real(wp) function half_width(space, i)
        type(frame), intent(in) :: space
        integer, intent(in) :: i

        half_width = max(space%upper(i)/2 - space%lower(i)/2, 4*smallest)
    end function half_width

    !> (high - low)/unit, without overflow.
    pure real(wp) function steps_between(low, high, unit) result(steps)
        real(wp), intent(in) :: low, high, unit
        real(wp) :: half

        half = high/2 - low/2
        if (half*(2/far) > unit) then
            steps = far
        else if (half > 1) then
            steps = 2*(half/unit)
        else
            steps = (high - low)/unit
        end if
    end function steps_between

    !> The length of the shortest step from x_i that can reach its upper bound.
    pure real(wp) function room_above(space, i, x)
        type(frame), intent(in) :: space
        integer, intent(in) :: i
        real(wp), intent(in) :: x

        room_above = steps_between(x, space%upper(i), space%reach(i))
    end function room_above

    pure real(wp) function room_below(space, i, x)
        type(frame), intent(in) :: space
        integer, intent(in) :: i
        real(wp), intent(in) :: x

        room_below = steps_between(space%lower(i), x, space%reach(i))
    end function room_below

    !> Brings `reach` and the box up to date with the base, the scale and L.
    pure subroutine measure_box(space)
        type(frame), intent(inout) :: space
        real(wp) :: t(NP(space))
        integer :: i

        t = 1
        if (HAS_METRIC(space)) then
            t = 0
            do i = 1, N(space)
                t = t + space%axes(1:NP(space), i)**2
            end do
        end if
        space%reach = max(space%scale*sqrt(t(:N(space))), smallest)
        do i = 1, N(space)
            space%lo(i) = -merge(far, room_below(space, i, space%base(i)), space%coupled(i))
            space%hi(i) = merge(far, room_above(space, i, space%base(i)), space%coupled(i))
        end do
    end subroutine measure_box

    pure subroutine set_base(space, x)
        type(frame), intent(inout) :: space
        real(wp), intent(in) :: x(N(space))

        space%base = x
        call measure_box(space)
    end subroutine set_base

    !> Makes the point u the base.
    subroutine move_base(space, u)
        type(frame), intent(inout) :: space
        real(wp), intent(in) :: u(NP(space))
        real(wp) :: x(N(space))

        call to_x(space, u, x)
        call set_base(space, x)
    end subroutine move_base

    !> Puts the bound that lies at u_i = end, but for rounding, exactly there.
    pure subroutine set_box_end(space, i, end)
        type(frame), intent(inout) :: space
        integer, intent(in) :: i
        real(wp), intent(in) :: end

        if (end < 0) space%lo(i) = end
        if (end > 0) space%hi(i) = end
    end subroutine set_box_end

    !> The variables at u: inside their bounds exactly, and on a bound exactly where u is.
    subroutine to_x(space, u, x)
        type(frame), intent(in) :: space
        real(wp), intent(in) :: u(NP(space))
        real(wp), intent(out) :: x(N(space))
        real(wp) :: t(NP(space))
        integer :: i

        call times_axes(space, u, t)
        do i = 1, N(space)
            x(i) = min(max(space%base(i) + space%scale(i)*t(i), space%lower(i)), space%upper(i))
            if (u(i) <= space%lo(i)) x(i) = space%lower(i)
            if (u(i) >= space%hi(i)) x(i) = space%upper(i)
        end do
    end subroutine to_x

    !> The coordinates of x, which is in the box. A point absurdly far away is drawn in, so that they are finite.
    subroutine to_u(space, x, u)
        type(frame), intent(in) :: space
        real(wp), intent(in) :: x(N(space))
        real(wp), intent(out) :: u(NP(space))
        real(wp) :: t(NP(space))
        integer :: i

        t = 0
        do i = 1, N(space)
            t(i) = min(steps_between(min(x(i), space%base(i)), max(x(i), space%base(i)), space%scale(i)), &
                1.0e60_wp)
            if (x(i) < space%base(i)) t(i) = -t(i)
        end do
        u = t
        if (HAS_METRIC(space)) then
            u = 0
            call combine(LD(space), N(space), N(space), space%inverse_axes(1, 1), t, u)
        end if
        do i = 1, N(space)
            if (space%coupled(i)) cycle
            u(i) = min(max(u(i), space%lo(i)), space%hi(i))
            if (x(i) <= space%lower(i)) u(i) = space%lo(i)
            if (x(i) >= space%upper(i)) u(i) = space%hi(i)
        end do
    end subroutine to_u

    !> Whether u breaks a bound of a coupled variable.
    logical function leaves_box(space, u)
        type(frame), intent(in) :: space
        real(wp), intent(in) :: u(NP(space))
        real(wp) :: t(NP(space)), x
        integer :: i

        leaves_box = .false.
        call times_axes(space, u, t)
        do i = 1, N(space)
            x = space%base(i) + space%scale(i)*t(i)
            if (space%coupled(i) .and. (x < space%lower(i) .or. x > space%upper(i))) leaves_box = .true.
        end do
    end function leaves_box

    !> t = L u
    subroutine times_axes(space, u, t)
        type(frame), intent(in) :: space
        real(wp), intent(in) :: u(NP(space))
        real(wp), intent(out) :: t(NP(space))

        if (HAS_METRIC(space)) then
            call clear(N(space), t)
            call combine(LD(space), N(space), N(space), space%axes(1, 1), u, t)
        else
            call copy(N(space), u, t)
        end if
    end subroutine times_axes

    !> How far in u, or along one of its axes, the rounding of variables of these sizes can move a point.
    pure real(wp) function graininess(space, sizes, axis)
        type(frame), intent(in) :: space
        real(wp), intent(in) :: sizes(N(space))
        integer, intent(in), optional :: axis
        real(wp) :: grain
        integer :: i

        graininess = 0
        do i = 1, N(space)
            grain = max(2*epsilon(grain)*abs(sizes(i)), smallest)
            grain = grain/max(space%scale(i), 1.0e-100_wp*grain)
            if (.not. HAS_METRIC(space)) then
                if (present(axis)) grain = merge(grain, 0.0_wp, i == axis)
            else if (present(axis)) then
                grain = grain*abs(space%inverse_axes(axis, i))
            else
                grain = grain*maxval(abs(space%inverse_axes(1:N(space), i)))
            end if
            ! An interval that holds only a few numbers is resolved as well as it can be.
            if (half_width(space, i) > 1000*max(epsilon(grain)*abs(sizes(i)), smallest)) then
                graininess = max(graininess, grain)
            end if
        end do
    end function graininess

    !> Makes every unit of u this many times as long.
    pure subroutine scale_frame(space, factor)
        type(frame), intent(inout) :: space
        real(wp), intent(in) :: factor

        space%scale = max(factor*min(space%scale, (huge(factor)/4)/max(factor, 1.0_wp)), smallest)
        call measure_box(space)
    end subroutine scale_frame

    !> Makes a unit of u_i this many times as long. The caller then measures the box.
    pure subroutine stretch_axis(space, i, factor)
        type(frame), intent(inout) :: space
        integer, intent(in) :: i
        real(wp), intent(in) :: factor

        if (HAS_METRIC(space)) then
            if (any(abs(space%axes(1:i - 1, i)) > 0) .or. any(abs(space%axes(i + 1:N(space), i)) > 0) &
                .or. space%coupled(i)) then
                space%axes(:, i) = factor*space%axes(:, i)
                space%inverse_axes(i, :) = space%inverse_axes(i, :)/factor
                return
            end if
        end if
        space%scale(i) = max(factor*space%scale(i), smallest)
    end subroutine stretch_axis

    !> Changes to the coordinates u′ given by u = (I + a bᵀ) u′, whose inverse is I + back bᵀ. The caller
    !> then measures the box.
    subroutine transform_frame(space, a, b, back)
        type(frame), intent(inout) :: space
        real(wp), intent(in) :: a(NP(space)), b(NP(space)), back(NP(space))
        real(wp) :: t(NP(space))

        call times_axes(space, a, t)
        call rank_one(LD(space), N(space), N(space), space%axes(1, 1), t, b)
        call dots(LD(space), N(space), N(space), space%inverse_axes(1, 1), b, t)
        call rank_one(LD(space), N(space), N(space), space%inverse_axes(1, 1), back, t)
    end subroutine transform_frame

    !> L⁻ᵀ times a gradient in u.
    subroutine undo_metric(space, gradient, plain)
        type(frame), intent(in) :: space
        real(wp), intent(in) :: gradient(NP(space))
        real(wp), intent(out) :: plain(NP(space))

        plain = gradient
        if (HAS_METRIC(space)) call dots(LD(space), N(space), N(space), space%inverse_axes(1, 1), gradient, plain)
    end subroutine undo_metric

    !> Of a function with these slopes in x.
    subroutine slopes_in_u(space, slopes, gradient)
        type(frame), intent(in) :: space
        real(wp), intent(in) :: slopes(N(space))
        real(wp), intent(out) :: gradient(NP(space))
        real(wp) :: plain(NP(space))

        plain = 0
        plain(:N(space)) = slopes*space%scale
        gradient = plain
        if (HAS_METRIC(space)) call dots(LD(space), N(space), N(space), space%axes(1, 1), plain, gradient)
    end subroutine slopes_in_u

    !> Frees variable i to turn with the metric.
    pure subroutine couple(space, i)
        type(frame), intent(inout) :: space
        integer, intent(in) :: i

        space%coupled(i) = .true.
    end subroutine couple

    !> Makes row i of L, which is a multiple of e_i but for rounding, exactly so.
    pure subroutine decouple(space, i, length)
        type(frame), intent(inout) :: space
        integer, intent(in) :: i
        real(wp), intent(in) :: length

        space%coupled(i) = .false.
        space%axes(i, :) = 0
        space%axes(i, i) = length
    end subroutine decouple

end module bobyqa_core_frame
