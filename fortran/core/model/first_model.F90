#include "sizes.h"
!> From the values at the points of a stencil to the first model (Powell 2009, section 2).
module bobyqa_core_first_model
    use bobyqa_kinds, only: wp, is_finite, not_a_number
    use bobyqa_gate, only: gate, is_penalty, count_penalty
    use bobyqa_core_vectors, only: swap
    use bobyqa_core_point_set, only: point_set, centre_on, swap_points
    use bobyqa_core_quadratic, only: quadratic, stand_in, fit_unit, measure_rises, correct_model, centre_on_best, &
        is_explicit
    use bobyqa_core_stencil, only: stencil, sparse_point, stencil_point, lay_point, stencil_inverse
    implicit none
    private
    public :: strike_out_penalties, lay_pairs, build_first_model

    !> Below this size, a repeated value is never taken for a penalty.
    real(wp), parameter :: least_flat_penalty = 1.0e20_wp

contains

    !> Marks as failed the first m values that dwarf the two lowest.
    pure subroutine strike_out_penalties(model, m, values, even_all)
        type(quadratic), intent(inout) :: model
        integer, intent(in) :: m
        type(gate), intent(inout) :: values
        logical, intent(in) :: even_all  !! whether they all fail if they are huge and all alike
        real(wp) :: lowest, second, ordinary
        integer :: k, repeats

        lowest = huge(lowest)
        second = huge(second)
        repeats = 0
        do k = 1, m
            if (is_finite(model%f(k))) lowest = min(lowest, model%f(k))
        end do
        do k = 1, m
            if (.not. is_finite(model%f(k))) cycle
            if (model%f(k) <= lowest .or. model%f(k) > second) cycle
            repeats = merge(1, repeats + 1, model%f(k) < second)
            second = model%f(k)
        end do
        if (repeats == 0) then
            ordinary = merge(1, 0, even_all .and. lowest >= least_flat_penalty .and. count(is_finite(model%f(:m))) > 1)
        else if (repeats > 1 .and. second >= least_flat_penalty .and. abs(lowest) > 0) then
            ordinary = abs(lowest)
        else
            ordinary = max(abs(lowest), abs(second))
        end if
        do k = 1, m
            if (.not. is_finite(model%f(k))) cycle
            if (.not. is_penalty(model%f(k), ordinary)) cycle
            model%f(k) = not_a_number
            call count_penalty(values)
        end do
    end subroutine strike_out_penalties

    !> Makes a_i the better of two opposite steps, and lays the points that combine two axes.
    pure subroutine lay_pairs(steps, set, model)
        type(stencil), intent(inout) :: steps
        type(point_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        integer :: i, k, n

        n = N(set)
        call replace_failures(model%f(:min(M(set), 2*n + 1)))
        do i = 1, min(n, M(set) - n - 1)
            if (steps%a(i)*steps%b(i) > 0 .or. model%f(1 + n + i) >= model%f(1 + i)) cycle
            call swap(steps%a(i), steps%b(i))
            call swap(model%f(1 + i), model%f(1 + n + i))
            call swap_points(set, 1 + i, 1 + n + i)
        end do
        do k = 2*n + 2, M(set)
            call lay_point(steps, k, set, k)
        end do
    end subroutine lay_pairs

    pure subroutine replace_failures(values)
        real(wp), intent(inout) :: values(:)
        real(wp) :: worst

        worst = stand_in(values)
        where (.not. is_finite(values)) values = worst
    end subroutine replace_failures

    !> The interpolant whose Hessian is nearest to M, centred on the best point.
    subroutine build_first_model(steps, set, model)
        type(stencil), intent(in) :: steps
        type(point_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        type(sparse_point) :: point
        real(wp) :: errors(MP(set))
        integer :: i, j, k

        call replace_failures(model%f(:M(set)))
        call stencil_inverse(steps, M(set), set%inverse)
        call centre_on(set, 1)
        call fit_unit(model, set)
        call measure_rises(model, set, errors)
        do k = 2, M(set)
            point = stencil_point(steps, k)
            do j = 1, 2
                do i = 1, 2
                    errors(k) = errors(k) &
                        - model%explicit(point%axis(i), point%axis(j))*(point%length(i)*point%length(j)/2)
                end do
            end do
        end do
        call correct_model(model, set, errors)
        if (.not. is_explicit(set)) call make_explicit(steps, M(set), model)
        call centre_on_best(model, set)
    end subroutine build_first_model

    !> Folds the Hessian into M, at almost no cost because the points are sparse.
    pure subroutine make_explicit(steps, m, model)
        type(stencil), intent(in) :: steps
        integer, intent(in) :: m
        type(quadratic), intent(inout) :: model
        type(sparse_point) :: point
        integer :: i, j, k

        do k = 2, m
            point = stencil_point(steps, k)
            do j = 1, 2
                do i = 1, 2
                    associate (entry => model%explicit(point%axis(i), point%axis(j)))
                        entry = entry + model%mu(k)*(point%length(i)*point%length(j))
                    end associate
                end do
            end do
        end do
        model%mu = 0
    end subroutine make_explicit

end module bobyqa_core_first_model
