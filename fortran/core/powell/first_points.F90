#include "sizes.h"
!> Where Powell's method starts (2009, section 2).
module bobyqa_core_first_points
    use bobyqa_kinds, only: wp
    use bobyqa_core_frame, only: frame, reset_frame, measure_box, set_base, set_box_end
    use bobyqa_core_point_set, only: point_set, empty_set
    use bobyqa_core_quadratic, only: quadratic, forget_values
    use bobyqa_core_stencil, only: stencil, fit_axis, lay_point
    implicit none
    private
    public :: choose_frame, lay_first_axes

contains

    !> Scales by a power of two, which changes no digit of Powell's points, and moves a start that is just
    !> inside a bound to distance ρ from it.
    pure subroutine choose_frame(space, rhobeg, rho)
        type(frame), intent(inout) :: space
        real(wp), intent(in) :: rhobeg
        real(wp), intent(out) :: rho  !! rhobeg, in the frame's unit
        real(wp) :: x(N(space)), to_bound(N(space))
        integer :: i

        x = scale(1.0_wp, exponent(rhobeg) - 1)
        call reset_frame(space, x)
        call measure_box(space)
        rho = rhobeg/space%scale(1)
        x = space%base
        to_bound = 0
        do i = 1, N(space)
            if (.not. (space%lo(i) < 0 .and. space%hi(i) > 0)) cycle
            if (space%lo(i) >= -rho) then
                to_bound(i) = -rho
                x(i) = space%lower(i) + rhobeg
            else if (space%hi(i) <= rho) then
                to_bound(i) = rho
                x(i) = space%upper(i) - rhobeg
            end if
        end do
        call set_base(space, x)
        do i = 1, N(space)
            call set_box_end(space, i, to_bound(i))
        end do
    end subroutine choose_frame

    !> The base, and the points at distance ρ along the axes.
    pure subroutine lay_first_axes(steps, space, rho, set, model)
        type(stencil), intent(inout) :: steps
        type(frame), intent(in) :: space
        real(wp), intent(in) :: rho
        type(point_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        integer :: k

        call empty_set(set, (set%capacity))
        call forget_values(model, M(set))
        do k = 1, N(set)
            call fit_axis(steps, k, space%lo(k), space%hi(k), rho)
        end do
        do k = 2, min(M(set), 2*N(set) + 1)
            call lay_point(steps, k, set, k)
        end do
    end subroutine lay_first_axes

end module bobyqa_core_first_points
