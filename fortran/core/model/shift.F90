#include "sizes.h"
!> Moves the base to s, so that the fourth powers in H stay comparable with the step's (Powell 2009, section 5).
!>
!> This is the only n³ work in Powell's method. It goes a few columns at a time, so that it runs from the cache.
module bobyqa_core_shift
    use bobyqa_kinds, only: wp
    use bobyqa_core_vectors, only: padded, clear, dot
    use bobyqa_core_kernels, only: combine, rank_one, rank_two
    use bobyqa_core_products, only: weighted_product
    use bobyqa_core_point_set, only: point_set, step, aim, centre_on
    use bobyqa_core_quadratic, only: quadratic, is_explicit
    use bobyqa_core_frame, only: frame, move_base
    implicit none
    private
    public :: shift_is_due, shift_base, shift_base_under

contains

    !> Whether a step of this length is so short beside s that an update would lose many digits.
    pure logical function shift_is_due(set, length2)
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: length2

        shift_is_due = length2 <= 1.0e-3_wp*set%ys(set%opt)
    end function shift_is_due

    subroutine shift_base(space, set, model, with_inverse)
        type(frame), intent(inout) :: space
        type(point_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        logical, intent(in) :: with_inverse  !! false if H is about to be formed afresh

        call move_base(space, set%s)
        if (is_explicit(set) .and. .not. with_inverse) then
            call subtract_s(set, 1.0_wp)
        else
            call subtract_s(set, 0.5_wp)
            if (.not. is_explicit(set)) call shift_curvature(set, model)
            if (with_inverse) call shift_inverse(set)
            call subtract_s(set, 0.5_wp)
        end if
        set%y(:, set%opt) = 0
        call centre_on(set, set%opt)
    end subroutine shift_base

    !> Carries a step along. What was on a bound stays on it exactly.
    subroutine shift_base_under(trial, space, set, model)
        type(step), intent(inout) :: trial
        type(frame), intent(inout) :: space
        type(point_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        integer :: side(NP(set))

        side = merge(-1, merge(1, 0, trial%point >= space%hi), trial%point <= space%lo)
        call shift_base(space, set, model, with_inverse=.true.)
        trial%point = min(max(trial%d, space%lo), space%hi)
        where (side < 0) trial%point = space%lo
        where (side > 0) trial%point = space%hi
        call aim(trial, set)
    end subroutine shift_base_under

    !> From each point.
    subroutine subtract_s(set, share)
        type(point_set), intent(inout) :: set
        real(wp), intent(in) :: share
        real(wp) :: shares(MP(set))

        call clear(MP(set), shares)
        shares(:M(set)) = -share
        call rank_one(LD(set), N(set), M(set), set%y(1, 1), set%s, shares)
    end subroutine subtract_s

    !> Keeps G as it was, when the points have moved half of the way.
    subroutine shift_curvature(set, model)
        type(point_set), intent(in) :: set
        type(quadratic), intent(inout) :: model
        real(wp) :: p(NP(set))

        call clear(N(set), p)
        call combine(LD(set), N(set), M(set), set%y(1, 1), model%mu, p)
        call rank_two(LD(set), N(set), N(set), model%explicit(1, 1), p, set%s, set%s, p)
    end subroutine shift_curvature

    !> The points are now the c_k of the formulas, and Γ has the columns (s·c_k) c_k + ‖s‖² s/4.
    subroutine shift_inverse(set)
        type(point_set), intent(inout) :: set
        real(wp) :: row_sums(NP(set)), ss
        integer :: first, count, i, j

        ss = set%ys(set%opt)
        set%ys(:M(set)) = set%ys(:M(set)) - ss/2
        call clear(N(set), row_sums)
        call combine(LD(set), N(set), M(set), set%xi(1, 1), set%ones, row_sums)
        do first = 1, N(set), size(set%block, 2)  ! Υ += ΓΞᵀ + ΞΓᵀ
            count = min(size(set%block, 2), N(set) - first + 1)
            do j = 1, count
                set%block(1:padded(N(set)), j) = (ss/4*row_sums(first + j - 1))*set%s(:padded(N(set)))
            end do
            call weighted_product(LD(set), N(set), M(set), count, set%y(1, 1), set%ys, set%xi(first, 1), LD(set), 1, &
                set%block(1, 1))
            do j = 1, count
                i = first + j - 1
                set%upsilon(1:padded(N(set)), i) = set%upsilon(1:padded(N(set)), i) + set%block(1:padded(N(set)), j)
                set%upsilon(i, :N(set)) = set%upsilon(i, :N(set)) + set%block(1:N(set), j)
            end do
        end do
        do first = 1, RANK(set), size(set%block, 2)  ! Ξ += (ΓZ) Zᵀ and Υ += (ΓZ)(ΓZ)ᵀ
            count = min(size(set%block, 2), (RANK(set) - first + 4)/4*4)
            do j = 1, count
                set%block(1:padded(N(set)), j) = &
                    (ss/4*dot(MP(set), set%ones, set%z(1, first + j - 1)))*set%s(:padded(N(set)))
            end do
            call weighted_product(LD(set), N(set), M(set), count, set%y(1, 1), set%ys, set%z(1, first), 1, LDZ(set), &
                set%block(1, 1))
            call weighted_product(LD(set), N(set), count, M(set), set%block(1, 1), set%ones, set%z(1, first), &
                LDZ(set), 1, set%xi(1, 1))
            call weighted_product(LD(set), N(set), count, N(set), set%block(1, 1), set%ones, set%block(1, 1), LD(set), &
                1, set%upsilon(1, 1))
        end do
    end subroutine shift_inverse

end module bobyqa_core_shift
