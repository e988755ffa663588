!> The moves that the best choice of a discrete search must withstand, in their order, and the first point of each.
module bobyqa_moves
    use bobyqa_kinds, only: wp, infinity
    use bobyqa_choices, only: continuous, category
    use bobyqa_pending, only: pending
    use bobyqa_point_record, only: first_of_choice, next_of_choice
    use bobyqa_visits, only: visits, coordinate, value_at, is_ordered, keeps_limits, knowledge_of, unexplored
    use bobyqa_lattice_descent, only: walker, model_near, predicted_point, made_allowed, first_radius, pitch_share, &
        merit_of_visit
    use bobyqa_sweeps, only: only_sweeps, begins_with_sweeps
    use bobyqa_neighbours, only: cursor, next_neighbour, next_swap, choose_swapped, most_swapped
    implicit none
    private
    public :: move_list, begin_moves, next_move, first_point, radius_of_move, is_wider_walk, holds_one, is_bold
    public :: is_check, leap, label_walk, none_left

    !> A leap repeats the last move twice over. A wider walk goes wherever wider models lead, and then boldly. The next
    !> two walk with one variable held at another value, while all the others may move. A check lets only the continuous
    !> variables move. The swaps and the checks teach the models much, so a wider walk follows each. Where continuous
    !> variables must follow a swap, one point says little, so a few swaps are then checked too. Another label may
    !> suit another size, so a pair changes both, from the best point that the check of that label found.
    enum, bind(c)
        enumerator :: leap, wider_walk, label_walk, neighbour_walk, swap, walk_after_swaps, check
        enumerator :: checked_swap, pair, last_walk, none_left
    end enum

    type :: move_list
        integer :: best = 0, before = 0  !! among the visits: that to beat, and that of the choice before
        integer :: began = 0             !! the count of visits when the best choice last changed
        integer :: kind = leap           !! of the latest move
        type(cursor) :: place            !! among the moves of that kind
        integer :: labelled = 0          !! the visit from which the pairs of the present label start
        type(cursor) :: size_place       !! among those
        integer :: swapped(most_swapped) = 0
    end type move_list

    real(wp), parameter :: widening = 3  !! from one wider walk to the next
    integer, parameter :: wider_turns = 2
    integer, parameter :: most_traded = 6  !! variables, among which there are at most nine such swaps
    !> In many variables the walks end after so many evaluations, over n + 1, that have found no better choice.
    integer, parameter :: patience = 12

contains

    !> For a new best choice. Its neighbours begin with the variable that moved last.
    pure subroutine begin_moves(self, best, visited)
        type(move_list), intent(inout) :: self
        integer, intent(in) :: best, visited

        self%began = visited
        self%before = merge(best, self%best, self%before == 0)
        self%kind = leap
        self%labelled = 0
        self%place = cursor(first=max(self%place%axis, 1))
    end subroutine begin_moves

    !> x becomes the best point with the choice of the next move. False, and the next kind is due, if none of this kind
    !> is left.
    logical function next_move(self, ground, walk, is_feasible, x, stat) result(has_any)
        type(move_list), intent(inout) :: self
        type(visits), intent(in) :: ground
        type(walker), intent(inout) :: walk
        logical, intent(in) :: is_feasible  !! whether the best point is
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: stat
        logical :: may_walk, is_mixed

        x = ground%x(:, self%best)
        is_mixed = any(ground%sets%form == continuous)
        ! The walks weigh violations otherwise than the subproblems, and would go round in circles with them.
        may_walk = any(is_ordered(ground%sets)) .and. .not. only_sweeps(ground) .and. (is_feasible .or. .not. is_mixed)
        if (begins_with_sweeps(ground)) may_walk = may_walk .and. ground%count - self%began < patience*(ground%n + 1)
        associate (place => self%place)
            if (self%kind == leap .or. is_wider_walk(self)) place%turn = place%turn + 1
            select case (self%kind)
            case (leap)
                has_any = place%turn == 1 .and. is_mixed
                if (has_any) has_any = leaps(self, ground, x)
            case (wider_walk)
                has_any = may_walk .and. place%turn <= wider_turns*merge(2, 1, ground%limits%nonlinear > 0)
            case (walk_after_swaps)
                has_any = may_walk .and. place%turn == 1 .and. self%swapped(2) > 0
            case (last_walk)
                has_any = may_walk .and. place%turn == 1 .and. is_mixed
            case (label_walk, neighbour_walk)
                has_any = may_walk
                if (has_any) has_any = next_neighbour(place, ground, self%kind == label_walk, &
                    self%kind == neighbour_walk, x)
            case (swap)
                if (place%done == 0) then
                    if (.not. only_sweeps(ground)) call model_near(walk, ground, self%best, first_radius, stat)
                    call choose_swapped(ground, walk%model, self%swapped)
                end if
                has_any = next_swap(place, ground, self%swapped, x)
            case (checked_swap)
                has_any = is_mixed
                if (has_any) has_any = next_trade(self, ground, x)
            case (pair)
                has_any = may_walk
                if (has_any) has_any = next_pair(self, ground, walk, x)
            case default
                has_any = next_neighbour(place, ground, .true., .true., x)
            end select
        end associate
        if (has_any) return
        self%kind = self%kind + 1
        self%place = cursor(first=self%place%first)
    end function next_move

    !> Among the most promising yes-or-no variables, a swap of one that is on for one that is off.
    logical function next_trade(self, ground, x) result(has_any)
        type(move_list), intent(inout) :: self
        type(visits), intent(in) :: ground
        real(wp), intent(inout) :: x(:)

        do
            x = ground%x(:, self%best)
            has_any = next_swap(self%place, ground, self%swapped(:most_traded), x)
            if (.not. has_any .or. count(x > ground%x(:, self%best)) == 1) return
        end do
    end function next_trade

    logical function next_pair(self, ground, walk, x) result(has_any)
        type(move_list), intent(inout) :: self
        type(visits), intent(in) :: ground
        type(walker), intent(in) :: walk
        real(wp), intent(inout) :: x(:)
        integer :: k

        do
            if (self%labelled > 0) then
                x = ground%x(:, self%labelled)
                has_any = next_neighbour(self%size_place, ground, .false., .true., x)
                if (has_any) return
            end if
            x = ground%x(:, self%best)
            self%labelled = 0
            has_any = next_neighbour(self%place, ground, .true., .false., x)
            if (.not. has_any) return
            self%size_place = cursor()
            self%labelled = first_of_choice(ground, x)
            k = self%labelled
            do while (k > 0)
                if (merit_of_visit(walk, ground, k) < merit_of_visit(walk, ground, self%labelled)) self%labelled = k
                k = next_of_choice(ground, k)
            end do
        end do
    end function next_pair

    !> Only if one variable alone led to the best choice, as it does where the models are of little use.
    logical function leaps(self, ground, x)
        type(move_list), intent(in) :: self
        type(visits), intent(in) :: ground
        real(wp), intent(inout) :: x(:)
        integer :: i

        associate (sets => ground%sets, before => ground%x(:, self%before))
            leaps = count(abs(x - before) > 0 .and. sets%form /= continuous) == 1
            do i = 1, ground%n
                if (.not. is_ordered(sets(i))) cycle
                x(i) = value_at(ground, i, 3*coordinate(sets(i), x(i)) - 2*coordinate(sets(i), before(i)))
            end do
        end associate
        leaps = leaps .and. knowledge_of(ground, x) == unexplored
    end function leaps

    pure logical function is_wider_walk(self)
        type(move_list), intent(in) :: self

        is_wider_walk = any(self%kind == [wider_walk, walk_after_swaps, last_walk])
    end function is_wider_walk

    !> Whether the move is a walk with one variable held at another value.
    pure logical function holds_one(self)
        type(move_list), intent(in) :: self

        holds_one = self%kind == label_walk .or. self%kind == neighbour_walk
    end function holds_one

    !> Whether the move runs the subproblem of its choice.
    pure logical function is_check(self)
        type(move_list), intent(in) :: self

        is_check = self%kind == check .or. self%kind == checked_swap
    end function is_check

    pure logical function is_bold(self)
        type(move_list), intent(in) :: self

        is_bold = self%kind == wider_walk .and. self%place%turn > wider_turns
    end function is_bold

    !> Moves the variables of x that the move does not hold to where the models expect them. False if there is no such
    !> point, or if the models rule out a walk. They never rule out a check.
    logical function first_point(self, ground, walk, out, x, stat) result(has_point)
        type(move_list), intent(in) :: self
        type(visits), intent(in) :: ground
        type(walker), intent(inout) :: walk
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: stat

        if (holds_one(self)) walk%is_held(self%place%axis) = .true.
        if (.not. holds_one(self)) walk%is_held = ground%sets%form /= continuous
        if (self%kind == pair) then
            has_point = keeps_limits(ground, x) .and. knowledge_of(ground, x) == unexplored
        else if (all(walk%is_held) .or. (is_check(self) .and. knowledge_of(ground, x) /= unexplored)) then
            has_point = keeps_limits(ground, x)
        else if (only_sweeps(ground) .or. self%kind == leap &
            .or. any(abs(x - ground%x(:, self%best)) > 0 .and. ground%sets%form == category)) then
            has_point = made_allowed(walk, ground, out, x, 0)
        else
            call model_near(walk, ground, self%best, radius_of_move(self, ground), stat)
            has_point = stat == 0
            if (has_point) has_point = predicted_point(walk, ground, out, x) > merge(0.0_wp, -infinity, holds_one(self))
        end if
    end function first_point

    pure real(wp) function radius_of_move(self, ground) result(radius)
        type(move_list), intent(in) :: self
        type(visits), intent(in) :: ground
        integer :: i

        associate (x => ground%x(:, self%best), axis => self%place%axis)
            radius = first_radius
            if (self%kind == neighbour_walk .or. self%kind == check) radius = pitch_share(ground, axis, x(axis))
            if (.not. is_wider_walk(self)) return
            radius = 0
            do i = 1, ground%n
                radius = max(radius, pitch_share(ground, i, x(i))*widening**modulo(self%place%turn - 1, wider_turns))
            end do
            radius = radius*2
        end associate
    end function radius_of_move

end module bobyqa_moves
