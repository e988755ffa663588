#include "sizes.h"
!> Says when the descent has evidence that no more than a slight amount is left to gain.
module bobyqa_core_lull
    use bobyqa_kinds, only: wp
    use bobyqa_tuning
    use bobyqa_core_point_set, only: step
    use bobyqa_core_surrogate, only: surrogate
    implicit none
    private
    public :: lull, note_progress, is_content

    !> The values over which f has gained only what is slight.
    type :: lull
        real(wp) :: f = huge(1.0_wp)  !! when it began
        integer :: values = 0
        integer :: on_this_model = 0
        real(wp) :: before = 0  !! the values before it
    end type lull

contains

    pure subroutine note_progress(self, f, slight)
        type(lull), intent(inout) :: self
        real(wp), intent(in) :: f, slight

        if (abs(self%f/2 - f/2) > slight/2) self = lull(f, before=self%before + self%values)
        self%values = self%values + 1
        self%on_this_model = self%on_this_model + 1
    end subroutine note_progress

    !> The model must agree, by a step that promises next to nothing though the radius would allow more; unless the
    !> lull has been very long, as it is where f is rough.
    pure logical function is_content(self, slight, here, trial, radius)
        type(lull), intent(in) :: self
        real(wp), intent(in) :: slight
        type(surrogate), intent(in) :: here
        type(step), intent(in) :: trial
        real(wp), intent(in) :: radius

        is_content = slight > 0 &
            .and. self%values >= lull_values*(N(here%set) + 1) + lull_share*self%before
        if (.not. is_content) return
        is_content = self%on_this_model >= long_lull_values*(N(here%set) + 1) + lull_share*self%before &
            .or. (trial%length2 < (inner_step*radius)**2 &
            .and. -trial%change/here%model%unit < idle_promise*slight)
    end function is_content

end module bobyqa_core_lull
