!> The values that one variable may take.
module bobyqa_choices
    use bobyqa_kinds, only: wp, infinity
    implicit none
    private
    public :: choices, allowed_below, allowed_above, nearest_allowed, next_allowed, count_allowed

    !> In a statement each variable has one of these, or else the length of its ascending list, and then that list.
    !> A category is a whole number whose order means nothing.
    integer, parameter, public :: continuous = 0, whole_numbers = -1, category = -2

    type :: choices
        integer :: form = continuous
        logical :: is_log = .false.  !! whether a discrete one is modelled by its logarithm
        real(wp), allocatable :: values(:)
    end type choices

contains

    !> The largest that is at most x, or minus infinity.
    elemental real(wp) function allowed_below(self, x) result(value)
        type(choices), intent(in) :: self
        real(wp), intent(in) :: x

        value = x
        if (self%form < continuous) value = aint(x) - merge(1, 0, aint(x) > x) + 0
        if (self%form <= continuous) return
        value = -infinity
        if (self%values(1) <= x) value = self%values(count_up_to(self%values, x))
    end function allowed_below

    elemental real(wp) function allowed_above(self, x) result(value)
        type(choices), intent(in) :: self
        real(wp), intent(in) :: x

        value = allowed_below(self, x)
        if (value < x) value = next_allowed(self, value, 1)
    end function allowed_above

    !> The neighbour of an allowed value, on the side -1 or 1. It is infinite if the list has ended.
    elemental real(wp) function next_allowed(self, x, side) result(value)
        type(choices), intent(in) :: self
        real(wp), intent(in) :: x
        integer, intent(in) :: side
        integer :: place

        value = x + side
        if (self%form <= continuous) return
        place = count_up_to(self%values, x) + side
        value = side*infinity
        if (place >= 1 .and. place <= size(self%values)) value = self%values(place)
    end function next_allowed

    !> The bounds must be allowed values.
    elemental real(wp) function nearest_allowed(self, x, lower, upper) result(value)
        type(choices), intent(in) :: self
        real(wp), intent(in) :: x, lower, upper
        real(wp) :: within, above

        within = min(max(x, lower), upper)
        value = allowed_below(self, within)
        above = allowed_above(self, within)
        if (above - within < within - value) value = above
    end function nearest_allowed

    elemental real(wp) function count_allowed(self, lower, upper) result(number)
        type(choices), intent(in) :: self
        real(wp), intent(in) :: lower, upper

        number = merge(infinity, 1.0_wp, lower < upper)
        if (self%form < continuous) number = 2*(upper/2 - lower/2) + 1
        if (self%form > continuous) number = count_up_to(self%values, upper) - count_up_to(self%values, lower) + 1
    end function count_allowed

    pure integer function count_up_to(values, x) result(low)
        real(wp), intent(in) :: values(:), x
        integer :: high, middle

        low = 0
        high = size(values)
        do while (low < high)
            middle = (low + high + 1)/2
            if (values(middle) <= x) low = middle
            if (values(middle) > x) high = middle - 1
        end do
    end function count_up_to

end module bobyqa_choices
