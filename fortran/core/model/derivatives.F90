#include "sizes.h"
!> The model's gradient and Hessian, in the units of x.
module bobyqa_core_derivatives
    use bobyqa_kinds, only: wp
    use bobyqa_core_products, only: weighted_product
    use bobyqa_core_storage, only: allocate_matrix
    use bobyqa_core_point_set, only: point_set
    use bobyqa_core_quadratic, only: quadratic, hessian_product
    use bobyqa_core_frame, only: frame, undo_metric
    implicit none
    private
    public :: model_derivatives, model_change_along

contains

    !> The Hessian is left as it was if there is no memory to form it.
    subroutine model_derivatives(space, set, model, gradient, hessian)
        type(frame), intent(in) :: space
        type(point_set), intent(in) :: set
        type(quadratic), intent(in) :: model
        real(wp), intent(inout) :: gradient(N(set)), hessian(N(set), N(set))
        real(wp), allocatable :: block(:, :)
        real(wp) :: column(NP(set))
        integer :: first, count, j, stat

        call undo_metric(space, model%g, column)
        gradient = column(:N(set))/model%unit/space%scale
        stat = 0
        call allocate_matrix(block, N(set), min(N(set), size(set%block, 2)), stat)
        if (stat /= 0) return
        do first = 1, N(set), size(block, 2)
            count = min(size(block, 2), N(set) - first + 1)
            call hessian_columns(space, set, model, first, count, block(1, 1))
            do j = first, first + count - 1
                call undo_metric(space, block(1, j - first + 1), column)
                hessian(:j, j) = column(:j)/model%unit/space%scale(:j)/space%scale(j)
                hessian(j, :j - 1) = hessian(:j - 1, j)
            end do
        end do
    end subroutine model_derivatives

    !> The most that the model changes, in its own units, when variable i alone moves this far.
    real(wp) function model_change_along(space, set, model, i, distance) result(change)
        type(frame), intent(in) :: space
        type(point_set), intent(in) :: set
        type(quadratic), intent(in) :: model
        integer, intent(in) :: i
        real(wp), intent(in) :: distance
        real(wp) :: product(LD(set)), column(NP(set)), length

        length = distance/space%scale(i)
        call undo_metric(space, model%g, column)
        change = abs(column(i))*length
        call hessian_columns(space, set, model, i, 1, product)
        call undo_metric(space, product, column)
        change = change + abs(column(i))*length**2/2
    end function model_change_along

    !> G times these columns of the inverse of L.
    subroutine hessian_columns(space, set, model, first, count, block)
        type(frame), intent(in) :: space
        type(point_set), intent(in) :: set
        type(quadratic), intent(in) :: model
        integer, intent(in) :: first, count
        real(wp), intent(inout) :: block(LD(set), *)
        integer :: j

        if (HAS_METRIC(space)) then
            do j = 1, count
                call hessian_product(model, set, space%inverse_axes(1, first + j - 1), block(1, j))
            end do
        else
            block(:NP(set), :count) = model%explicit(1:NP(set), first:first + count - 1)
            if (any(abs(model%mu) > 0)) then
                call weighted_product(LD(set), N(set), M(set), count, set%y(1, 1), model%mu, set%y(first, 1), LD(set), &
                    1, block)
            end if
        end if
    end subroutine hessian_columns

end module bobyqa_core_derivatives
