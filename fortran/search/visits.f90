!> What a discrete search knows: its record of points, their values, the units of its variables, and its constraints.
module bobyqa_visits
    use bobyqa_kinds, only: wp, not_a_number, is_finite
    use bobyqa_elementary, only: logarithm, exponential
    use bobyqa_choices, only: choices, continuous, category, next_allowed, nearest_allowed
    use bobyqa_point_record, only: point_record, open_record, record_point, first_of_choice
    use bobyqa_constraints, only: constraints, violation
    implicit none
    private
    public :: visits, open_visits, add_visit, coordinate, value_at, pitch, is_ordered
    public :: keeps_limits, linear_value, place_of_most, knowledge_of, conclude

    !> What is known of a choice: nothing; that it cannot beat the best point; a value that was the best, though its
    !> subproblem was cut short; or its least value.
    integer, parameter, public :: unexplored = 0, ruled_out = 1, unfinished = 2, solved = 3

    type, extends(point_record) :: visits
        real(wp), allocatable :: unit(:), widest(:)  !! of each coordinate; at first, about its range
        type(constraints) :: limits
        !> f is NaN for a failure. The outputs are any residuals, and then the values of all the constraints.
        real(wp), allocatable :: f(:), outputs(:, :)
        integer, allocatable :: knowledge(:)  !! of a choice, at its first visit
    end type visits

    real(wp), parameter, public :: kept_share = 1.0e-14_wp  !! of its terms: the violation that rounding explains

contains

    subroutine open_visits(self, sets, lower, upper, stat)
        type(visits), intent(inout) :: self
        type(choices), intent(in) :: sets(:)
        real(wp), intent(in) :: lower(:), upper(:)
        integer, intent(out) :: stat

        call open_record(self, sets, lower, upper, stat)
        if (stat == 0) allocate (self%unit(self%n), self%widest(self%n), self%f(0), self%outputs(0, 0), &
            self%knowledge(0), stat=stat)
    end subroutine open_visits

    subroutine add_visit(self, x, f, outputs, stat)
        type(visits), intent(inout) :: self
        real(wp), intent(in) :: x(:), f, outputs(:)
        integer, intent(out) :: stat

        stat = 0
        if (self%count == size(self%f) .or. size(outputs) > size(self%outputs, 1)) call grow(self, size(outputs), stat)
        if (stat == 0) call record_point(self, x, stat)
        if (stat /= 0) return
        self%f(self%count) = f
        self%outputs(:size(outputs), self%count) = outputs
        self%knowledge(self%count) = unexplored
    end subroutine add_visit

    subroutine grow(self, width, stat)
        type(visits), intent(inout) :: self
        integer, intent(in) :: width
        integer, intent(out) :: stat
        real(wp), allocatable :: f(:), outputs(:, :)
        integer, allocatable :: knowledge(:)

        associate (k => self%count, room => 2*self%count + 16)
            allocate (f(room), outputs(max(width, size(self%outputs, 1)), room), source=not_a_number, stat=stat)
            if (stat == 0) allocate (knowledge(room), source=unexplored, stat=stat)
            if (stat /= 0) return
            f(:k) = self%f(:k)
            outputs(:size(self%outputs, 1), :k) = self%outputs(:, :k)
            knowledge(:k) = self%knowledge(:k)
        end associate
        call move_alloc(f, self%f)
        call move_alloc(outputs, self%outputs)
        call move_alloc(knowledge, self%knowledge)
    end subroutine grow

    !> Of the choice of x. Without continuous variables, one visit solves it.
    pure integer function knowledge_of(self, x) result(knowledge)
        type(visits), intent(in) :: self
        real(wp), intent(in) :: x(:)
        integer :: k

        k = first_of_choice(self, x)
        knowledge = unexplored
        if (k > 0) knowledge = merge(self%knowledge(k), solved, any(self%sets%form == continuous))
    end function knowledge_of

    pure subroutine conclude(self, x, knowledge)
        type(visits), intent(inout) :: self
        real(wp), intent(in) :: x(:)
        integer, intent(in) :: knowledge
        integer :: k

        k = first_of_choice(self, x)
        if (k > 0) self%knowledge(k) = knowledge
    end subroutine conclude

    !> What the models see of a variable.
    elemental real(wp) function coordinate(set, x) result(t)
        type(choices), intent(in) :: set
        real(wp), intent(in) :: x

        t = x
        if (set%is_log) t = logarithm(x)
    end function coordinate

    !> The allowed value of variable i that is nearest to a coordinate.
    pure real(wp) function value_at(self, i, t) result(x)
        type(visits), intent(in) :: self
        integer, intent(in) :: i
        real(wp), intent(in) :: t

        x = t
        if (self%sets(i)%is_log) x = exponential(t)
        x = nearest_allowed(self%sets(i), x, self%lower(i), self%upper(i))
    end function value_at

    !> The longer of the steps to the neighbours of x, in the coordinate. Zero unless the variable is ordered.
    pure real(wp) function pitch(self, i, x)
        type(visits), intent(in) :: self
        integer, intent(in) :: i
        real(wp), intent(in) :: x

        pitch = 0
        if (.not. is_ordered(self%sets(i))) return
        associate (set => self%sets(i))
            if (x > self%lower(i)) pitch = coordinate(set, x) - coordinate(set, next_allowed(set, x, -1))
            if (x < self%upper(i)) pitch = max(pitch, coordinate(set, next_allowed(set, x, 1)) - coordinate(set, x))
        end associate
    end function pitch

    !> Whether it is discrete, and no category.
    elemental logical function is_ordered(set)
        type(choices), intent(in) :: set

        is_ordered = set%form /= continuous .and. set%form /= category
    end function is_ordered

    !> Of constraint j, counting the nonlinear ones too.
    pure real(wp) function linear_value(self, j, x)
        type(visits), intent(in) :: self
        integer, intent(in) :: j
        real(wp), intent(in) :: x(:)

        associate (row => j - self%limits%nonlinear)
            linear_value = self%limits%offsets(row) + sum(self%limits%gradients(:, row)*x)
        end associate
    end function linear_value

    !> Whether x satisfies the linear constraints that are kept.
    pure logical function keeps_limits(self, x)
        type(visits), intent(in) :: self
        real(wp), intent(in) :: x(:)
        integer :: j

        keeps_limits = all(is_finite(x))
        associate (limits => self%limits)
            do j = limits%nonlinear + 1, limits%count
                if (.not. limits%is_kept(j - limits%nonlinear)) cycle
                if (violation(linear_value(self, j, x), limits%lower(j), limits%upper(j)) &
                    > kept_share*sum(abs(limits%gradients(:, j - limits%nonlinear)*x))) keeps_limits = .false.
            end do
        end associate
    end function keeps_limits

    !> The first such. `maxloc` would need the Fortran run time.
    pure integer function place_of_most(values) result(place)
        real(wp), intent(in) :: values(:)
        integer :: k

        place = 1
        do k = 2, size(values)
            if (values(k) > values(place)) place = k
        end do
    end function place_of_most

end module bobyqa_visits
