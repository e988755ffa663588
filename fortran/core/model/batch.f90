!> Points that do not depend on each other's values, so that all may be out at once.
module bobyqa_core_batch
    implicit none
    private
    public :: batch

    type :: batch
        integer, allocatable :: member(:)  !! the owner's number for each; if there are none, they count from 1
        integer :: size = 0, asked = 0, told = 0
    contains
        procedure, non_overridable :: empty, count_to, ask_alone, add, take_next, note_told, has_more, is_complete
    end type batch

contains

    pure subroutine empty(self)
        class(batch), intent(inout) :: self

        self%size = 0
        self%asked = 0
        self%told = 0
    end subroutine empty

    pure subroutine count_to(self, size)
        class(batch), intent(inout) :: self
        integer, intent(in) :: size

        call self%empty()
        self%size = size
    end subroutine count_to

    !> Where they count from 1.
    pure subroutine ask_alone(self, number)
        class(batch), intent(inout) :: self
        integer, intent(in) :: number

        self%size = number
        self%asked = number - 1
        self%told = number - 1
    end subroutine ask_alone

    pure subroutine add(self, number)
        class(batch), intent(inout) :: self
        integer, intent(in) :: number

        self%size = self%size + 1
        self%member(self%size) = number
    end subroutine add

    pure subroutine take_next(self, number)
        class(batch), intent(inout) :: self
        integer, intent(out) :: number

        self%asked = self%asked + 1
        number = self%asked
        if (allocated(self%member)) number = self%member(self%asked)
    end subroutine take_next

    pure subroutine note_told(self)
        class(batch), intent(inout) :: self

        self%told = self%told + 1
    end subroutine note_told

    pure logical function has_more(self)
        class(batch), intent(in) :: self

        has_more = self%asked < self%size
    end function has_more

    pure logical function is_complete(self)
        class(batch), intent(in) :: self

        is_complete = self%told == self%size
    end function is_complete

end module bobyqa_core_batch
