#include "sizes.h"
!> Powell's reset test: if the least-norm interpolant keeps having a far smaller projected gradient than
!> the model, the model still carries huge curvature from points long gone, and gives way to it.
!>
!> Forming the interpolant takes a pass over H, so it is carried along with the updates of H instead, and
!> formed afresh only when the result may matter or rounding may have spoilt it.
module bobyqa_core_reset_test
    use bobyqa_kinds, only: wp, long
    use bobyqa_core_vectors, only: padded, copy, dot, three_dots
    use bobyqa_core_storage, only: allocate_vector
    use bobyqa_core_inverse, only: apply_inverse
    use bobyqa_core_point_set, only: point_set, add_gradient_at_centre
    use bobyqa_core_quadratic, only: quadratic, measure_rises, replace_model
    implicit none
    private
    public :: interpolant, allocate_interpolant, follow_replacement, apply_reset_test, outdate

    type :: interpolant
        !> The weights of its Hessian, and its gradient at the base.
#ifdef FIXED_N
        real(wp) :: mu(FIXED_MP) = 0, base_g(FIXED_NP) = 0
#else
        real(wp), allocatable :: mu(:), base_g(:)
#endif
        logical :: is_current = .false.
        real(wp) :: largest_change = 0             !! in a value, since it was formed
        integer :: passes = 0                      !! in a row
    end type interpolant

contains

    subroutine allocate_interpolant(flat, set, stat)
        type(interpolant), intent(inout) :: flat
        type(point_set), intent(in) :: set
        integer, intent(inout) :: stat

#ifndef FIXED_N
        call allocate_vector(flat%mu, set%mp, stat)
        call allocate_vector(flat%base_g, set%np, stat)
#endif
    end subroutine allocate_interpolant

    !> Call when the base or the model's unit may have changed.
    pure subroutine outdate(flat)
        type(interpolant), intent(inout) :: flat

        flat%is_current = .false.
    end subroutine outdate

    !> Call straight after point t has been replaced, while the set still holds H's change p qᵀ + q pᵀ.
    subroutine follow_replacement(flat, set, model, t, old_f)
        type(interpolant), intent(inout) :: flat
        type(point_set), intent(in) :: set
        type(quadratic), intent(in) :: model
        integer, intent(in) :: t
        real(wp), intent(in) :: old_f
        real(wp) :: rises(MP(set)), change, along_p, along_q, size2
        integer(long) :: i

        if (.not. flat%is_current) return
        call measure_rises(model, set, rises)
        call three_dots(MP(set), rises, set%p, set%q, rises, along_p, along_q, size2)
        change = model%unit*model%f(t) - model%unit*old_f
        flat%largest_change = max(flat%largest_change, abs(change))
        flat%is_current = (1.0e-6_wp*flat%largest_change)**2 < size2
        along_p = along_p - change*set%p(t)
        along_q = along_q - change*set%q(t)
        !$omp simd
        do i = 1, padded(MP(set))
            flat%mu(i) = flat%mu(i) + (along_q*set%p(i) + along_p*set%q(i) + change*set%column(i))
        end do
        !$omp simd
        do i = 1, padded(N(set))
            flat%base_g(i) = flat%base_g(i) + (along_q*set%px(i) + along_p*set%qx(i) + change*set%xi(i, t))
        end do
    end subroutine follow_replacement

    subroutine apply_reset_test(flat, set, model, lo, hi)
        type(interpolant), intent(inout) :: flat
        type(point_set), intent(in) :: set
        type(quadratic), intent(inout) :: model
        real(wp), intent(in) :: lo(NP(set)), hi(NP(set))
        real(wp) :: rises(MP(set)), gradient(NP(set))

        if (flat%passes == 2 .or. .not. flat%is_current) then
            call measure_rises(model, set, rises)
            call apply_inverse(set%inverse, rises, flat%mu, flat%base_g)
            flat%is_current = .true.
            flat%largest_change = 0
        end if
        call copy(N(set), flat%base_g, gradient)
        call add_gradient_at_centre(set, flat%mu, gradient)
        flat%passes = merge(flat%passes + 1, 0, is_flatter(set, gradient, model%g, lo, hi))
        if (flat%passes < 3) return
        call replace_model(model, set, gradient, flat%mu)
        flat%passes = 0
    end subroutine apply_reset_test

    !> On a bound, a component of a gradient counts only if descent leads into the box.
    logical function is_flatter(set, gradient, other, lo, hi)
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: gradient(NP(set)), other(NP(set)), lo(NP(set)), hi(NP(set))
        real(wp) :: mine(NP(set)), theirs(NP(set)), least, most
        integer(long) :: i

        !$omp simd private(least, most)
        do i = 1, padded(N(set))
            most = merge(0.0_wp, huge(most), set%s(i) <= lo(i))
            least = merge(0.0_wp, -huge(least), set%s(i) >= hi(i))
            mine(i) = max(min(gradient(i), most), least)
            theirs(i) = max(min(other(i), most), least)
        end do
        is_flatter = dot(N(set), theirs, theirs) >= 10*dot(N(set), mine, mine)
    end function is_flatter

end module bobyqa_core_reset_test
