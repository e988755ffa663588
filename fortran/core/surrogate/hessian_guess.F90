#include "sizes.h"
!> Carries curvature from one run to the next: the Hessians of f and of each nonlinear constraint, in the units of x.
!> A first model changes its Hessian as little as its points allow, so it keeps what they do not show.
module bobyqa_core_hessian_guess
    use bobyqa_kinds, only: wp
    use bobyqa_tuning, only: vast
    use bobyqa_core_frame, only: undo_metric
    use bobyqa_core_quadratic, only: set_curvature
    use bobyqa_core_derivatives, only: model_derivatives
    use bobyqa_core_row_hessians, only: fold_rows
    use bobyqa_core_surrogate, only: surrogate
    implicit none
    private
    public :: read_hessians, use_hessian_guess

contains

    !> The set must have a model.
    subroutine read_hessians(here, hessians)
        type(surrogate), intent(inout) :: here
        real(wp), contiguous, intent(inout) :: hessians(:, :, 0:)
        real(wp) :: column(NP(here%set)), plain(NP(here%set))
        integer :: row, j

        if (.not. HAS_ROWS(here)) then
            call model_derivatives(here%space, here%set, here%model, column, hessians(:, :, 0))
            return
        end if
        call fold_rows(here%rows%row_hessians, here%set)
        column = 0
        associate (n => N(here%set), scale => here%space%scale)
            do row = 0, min(ubound(hessians, 3), here%rows%last)
                do j = 1, n
                    call undo_metric(here%space, here%rows%hessians(1, row*n + j), plain)
                    hessians(j, :, row) = plain(:n)/scale(:n)
                end do
                do j = 1, n
                    column(:n) = hessians(:, j, row)
                    call undo_metric(here%space, column, plain)
                    hessians(:, j, row) = plain(:n)/scale(:n)
                end do
            end do
        end associate
    end subroutine read_hessians

    !> Just before the first model is built, while the frame has no metric. The guess serves only once.
    pure subroutine use_hessian_guess(here)
        type(surrogate), intent(inout) :: here
        real(wp) :: entry
        integer :: row, i, j

        if (.not. allocated(here%guess)) return
        associate (n => N(here%set), scale => here%space%scale)
            do row = 0, merge(min(size(here%guess, 3) - 1, here%rows%last), 0, HAS_ROWS(here))
                do j = 1, n
                    do i = 1, j
                        entry = here%guess(i, j, row + 1)*scale(i)*scale(j)
                        if (.not. HAS_ROWS(here)) entry = entry*here%model%unit
                        if (.not. abs(entry) < vast) cycle
                        if (HAS_ROWS(here)) then
                            here%rows%hessians(i, row*n + j) = entry
                            here%rows%hessians(j, row*n + i) = entry
                        else
                            call set_curvature(here%model, i, j, entry)
                        end if
                    end do
                end do
            end do
        end associate
        deallocate (here%guess, stat=i)
    end subroutine use_hessian_guess

end module bobyqa_core_hessian_guess
