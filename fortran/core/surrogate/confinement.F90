#include "sizes.h"
!> Keeps points within the linear constraints that every evaluation must satisfy.
module bobyqa_core_confinement
    use bobyqa_kinds, only: wp
    use bobyqa_constraints, only: constraints
    use bobyqa_core_frame, only: frame, to_x, to_u
    implicit none
    private
    public :: draw_inside

contains

    !> Moves u towards the interior point, twice as far as it must. The nearest feasible points would collapse onto
    !> a face, and be unfit for a model.
    subroutine draw_inside(limits, space, u)
        type(constraints), intent(in) :: limits
        type(frame), intent(in) :: space
        real(wp), intent(inout) :: u(NP(space))
        real(wp) :: x(N(space)), inner(NP(space)), value, excess, depth, share
        integer :: i

        call to_x(space, u, x)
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
        if (.not. share > 0) return
        call to_u(space, limits%interior, inner)
        u = u + min(2*share, (1 + share)/2)*(inner - u)
    end subroutine draw_inside

end module bobyqa_core_confinement
