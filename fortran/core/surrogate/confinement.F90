#include "sizes.h"
!> Keeps points within the linear constraints that every evaluation must satisfy.
module bobyqa_core_confinement
    use bobyqa_kinds, only: wp
    use bobyqa_constraints, only: constraints
    use bobyqa_core_frame, only: frame, to_x, to_u, slopes_in_u
    implicit none
    private
    public :: draw_inside, draw_x_inside

contains

    !> Moves u towards the interior point, twice as far as it must. The nearest feasible points would collapse onto
    !> a face, and be unfit for a model.
    subroutine draw_inside(limits, space, u)
        type(constraints), intent(in) :: limits
        type(frame), intent(in) :: space
        real(wp), intent(inout) :: u(NP(space))
        real(wp) :: x(N(space)), inner(NP(space)), share

        call slide_into_bands(limits, space, u)
        call to_x(space, u, x)
        share = share_of_way_inside(limits, x)
        if (.not. share > 0) return
        call to_u(space, limits%interior, inner)
        u = u + share*(inner - u)
    end subroutine draw_inside

    pure subroutine draw_x_inside(limits, space, x)
        type(constraints), intent(in) :: limits
        type(frame), intent(in) :: space
        real(wp), intent(inout) :: x(N(space))
        real(wp) :: share

        share = share_of_way_inside(limits, x)
        if (share > 0) x = min(max(x + share*(limits%interior - x), space%lower), space%upper)
    end subroutine draw_x_inside

    pure real(wp) function share_of_way_inside(limits, x) result(share)
        type(constraints), intent(in) :: limits
        real(wp), intent(in) :: x(:)
        real(wp) :: value, excess, depth
        integer :: i

        share = 0
        do i = 1, size(limits%is_kept)
            if (.not. limits%is_kept(i)) cycle
            associate (a => limits%gradients(:, i), k => limits%nonlinear + i)
                value = limits%offsets(i) + sum(a*x)
                excess = value - min(max(value, limits%lower(k)), limits%upper(k))
                if (abs(excess) <= 4*epsilon(x)*(sum(abs(a*x)) + abs(limits%offsets(i)))) cycle
                depth = sum(a*(x - limits%interior))
                if (abs(depth) > 0) share = max(share, min(abs(excess), abs(depth))/abs(depth))
            end associate
        end do
        share = min(2*share, (1 + share)/2)
    end function share_of_way_inside

    !> A point that is outside a band by many times its width moves straight back into it, within the box. Drawn inside,
    !> it would end next to the interior point, wherever it began.
    subroutine slide_into_bands(limits, space, u)
        type(constraints), intent(in) :: limits
        type(frame), intent(in) :: space
        real(wp), intent(inout) :: u(NP(space))
        integer, parameter :: most_passes = 20
        real(wp), parameter :: narrow = 10
        real(wp) :: x(N(space)), normal(NP(space)), value, half, excess
        logical, allocatable :: is_sliding(:)
        logical :: has_moved
        integer :: i, pass, stat

        allocate (is_sliding(size(limits%is_kept)), source=.false., stat=stat)
        if (stat /= 0) return
        do pass = 1, most_passes
            has_moved = .false.
            call to_x(space, u, x)
            do i = 1, size(limits%is_kept)
                associate (a => limits%gradients(:, i), k => limits%nonlinear + i)
                    if (.not. limits%is_kept(i) .or. max(limits%upper(k), -limits%lower(k)) >= huge(half)) cycle
                    half = limits%upper(k)/2 - limits%lower(k)/2
                    value = limits%offsets(i) + sum(a*x) - (limits%upper(k)/2 + limits%lower(k)/2)
                    is_sliding(i) = is_sliding(i) .or. abs(value)/narrow > half
                    if (.not. (is_sliding(i) .and. abs(value) > half)) cycle
                    excess = value - sign(half/2, value)
                    call slopes_in_u(space, a, normal)
                    where (merge(u <= space%lo, u >= space%hi, normal*excess > 0)) normal = 0
                    if (.not. sum(normal**2) > 0) cycle
                    u = min(max(u - (excess/sum(normal**2))*normal, space%lo), space%hi)
                end associate
                call to_x(space, u, x)
                has_moved = .true.
            end do
            if (.not. has_moved) exit
        end do
    end subroutine slide_into_bands

end module bobyqa_core_confinement
