!> Lists the choices that lie next to a given one. A neighbour has one ordered variable at its next value, or one
!> category at another label. A swap changes two variables that have only two values each.
module bobyqa_neighbours
    use bobyqa_kinds, only: wp, infinity
    use bobyqa_choices, only: continuous, category, next_allowed, count_allowed
    use bobyqa_visits, only: visits, is_ordered, place_of_most
    use bobyqa_regression, only: models, step_to
    implicit none
    private
    public :: cursor, next_neighbour, next_swap, choose_swapped, most_swapped

    !> All the pairs among so many variables make as many points as the regression holds.
    integer, parameter :: most_swapped = 16

    !> The place in a list. A list of neighbours goes round the variables once, and begins with the variable `first`.
    type :: cursor
        integer :: first = 1, done = 0, turn = 0
        integer :: axis = 0  !! the variable that the latest neighbour changed
    end type cursor

contains

    !> Moves x to the next neighbour of its choice. False, with x unchanged, once all have had their turn.
    logical function next_neighbour(self, ground, wants_labels, wants_ordered, x) result(has_any)
        type(cursor), intent(inout) :: self
        type(visits), intent(in) :: ground
        logical, intent(in) :: wants_labels, wants_ordered
        real(wp), intent(inout) :: x(:)
        real(wp) :: value, turns

        has_any = .false.
        do while (self%done < ground%n .and. .not. has_any)
            self%axis = modulo(self%first - 1 + self%done, ground%n) + 1
            self%turn = self%turn + 1
            associate (set => ground%sets(self%axis), lower => ground%lower(self%axis), &
                upper => ground%upper(self%axis), own => x(self%axis))
                turns = merge(2, 0, is_ordered(set) .and. wants_ordered)
                if (set%form == category .and. wants_labels) turns = count_allowed(set, lower, upper)
                if (self%turn > turns) then
                    self%turn = 0
                    self%done = self%done + 1
                    cycle
                end if
                value = merge(lower + self%turn - 1, next_allowed(set, own, 2*self%turn - 3), set%form == category)
                has_any = abs(value - own) > 0 .and. value >= lower .and. value <= upper
                if (has_any) own = value
            end associate
        end do
    end function next_neighbour

    !> The variables with two values whose change the models expect to cost least. Unused places are zero.
    subroutine choose_swapped(ground, model, swapped)
        type(visits), intent(in) :: ground
        type(models), intent(in) :: model
        integer, intent(out) :: swapped(most_swapped)
        real(wp) :: s(ground%n), gains(ground%n)
        integer :: k

        call step_to(model, ground, merge(ground%upper, ground%lower, model%centre <= ground%lower), s)
        gains = -infinity
        do k = 1, ground%n
            if (ground%sets(k)%form == continuous .or. count_allowed(ground%sets(k), ground%lower(k), &
                ground%upper(k)) > 2) cycle
            gains(k) = max(-s(k)*(model%slopes(k, 0) + s(k)*model%bends(k, k, 0)/2), -huge(s))
        end do
        swapped = 0
        do k = 1, min(count(gains > -infinity), most_swapped)
            swapped(k) = place_of_most(gains)
            gains(swapped(k)) = -infinity
        end do
    end subroutine choose_swapped

    !> Moves x to the next swap of its choice. False, with x unchanged, once all have had their turn.
    logical function next_swap(self, ground, swapped, x) result(has_any)
        type(cursor), intent(inout) :: self
        type(visits), intent(in) :: ground
        integer, intent(in) :: swapped(:)
        real(wp), intent(inout) :: x(:)
        integer :: pair(2)

        self%turn = self%turn + 1
        if (self%turn > self%done) then
            self%done = self%done + 1
            self%turn = 1
        end if
        has_any = self%done < count(swapped > 0)
        if (.not. has_any) return
        pair = swapped([self%turn, self%done + 1])
        x(pair) = merge(ground%upper(pair), ground%lower(pair), x(pair) <= ground%lower(pair))
    end function next_swap

end module bobyqa_neighbours
