#include "sizes.h"
!> Points for workers that would stand idle while the search waits for a value. At the start they look downhill, and
!> join the first model when there is one. Later they look round the best point on many scales, as a further check.
module bobyqa_core_explorers
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_tuning
    use bobyqa_core_frame, only: to_x, to_u
    use bobyqa_core_surrogate, only: surrogate, confine
    use bobyqa_dice, only: dice, throw
    use bobyqa_core_scales, only: scales, local_step
    implicit none
    private
    public :: early_values, look_downhill, look_around, keep_early

    !> Those that came back before there was a model to take them.
    type :: early_values
        integer :: count = 0
        real(wp), allocatable :: x(:, :), f(:), outputs(:, :)
    end type early_values

contains

    !> By what the points on the axes have shown so far.
    subroutine look_downhill(here, luck, x)
        type(surrogate), intent(in) :: here
        type(dice), intent(inout) :: luck
        real(wp), intent(out) :: x(N(here%set))
        real(wp) :: u(NP(here%set)), share
        integer :: i, k

        u = 0
        associate (f => here%model%f, n => N(here%set))
            do i = 1, n
                share = throw(luck)
                u(i) = share - 0.5_wp
                do k = 1 + i, min(1 + n + i, here%set%m), n
                    if (.not. (is_finite(f(k)) .and. is_finite(f(1)))) cycle
                    if (f(k) < f(1)) u(i) = (least_downhill + downhill_range*share)*here%set%y(i, k)
                end do
            end do
        end associate
        u = min(max(u, here%space%lo), here%space%hi)
        call confine(here, u, from_base=.true.)
        call to_x(here%space, u, x)
    end subroutine look_downhill

    subroutine look_around(here, sizes, luck, x)
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        real(wp), intent(out) :: x(N(here%set))
        real(wp) :: u(NP(here%set)), reach, move
        integer :: i

        reach = scale(1.0_wp, -int(10*throw(luck)))
        do i = 1, N(here%set)
            move = reach*(2*throw(luck) - 1)*local_step(sizes, i, here%best_x(i))
            if (here%best_x(i) <= here%space%lower(i)) move = abs(move)
            if (here%best_x(i) >= here%space%upper(i)) move = -abs(move)
            x(i) = 2*min(max(here%best_x(i)/2 + move/2, here%space%lower(i)/2), here%space%upper(i)/2)
        end do
        x = min(max(x, here%space%lower), here%space%upper)
        if (.not. HAS_ROWS(here)) return
        call to_u(here%space, x, u)
        call confine(here, u, from_base=.true.)
        call to_x(here%space, u, x)
    end subroutine look_around

    !> As many as there is room for. The gate has them all.
    subroutine keep_early(self, most, x, f, outputs)
        type(early_values), intent(inout) :: self
        integer, intent(in) :: most
        real(wp), intent(in) :: x(:), f, outputs(:)
        integer :: stat

        if (.not. is_finite(f) .or. self%count == most) return
        if (.not. allocated(self%x)) allocate (self%x(size(x), most), self%f(most), self%outputs(size(outputs), &
            most), stat=stat)
        if (.not. allocated(self%outputs)) return
        self%count = self%count + 1
        self%x(:, self%count) = x
        self%f(self%count) = f
        self%outputs(:, self%count) = outputs
    end subroutine keep_early

end module bobyqa_core_explorers
