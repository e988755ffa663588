!> The ground of a discrete search: its variables, and every point that it has evaluated.
module bobyqa_visits
    use bobyqa_kinds, only: wp, not_a_number, infinity, is_finite
    use bobyqa_elementary, only: logarithm, exponential
    use bobyqa_choices, only: choices, continuous, category, next_allowed, nearest_allowed
    use bobyqa_shelf, only: key_of
    use bobyqa_constraints, only: constraints, violation
    implicit none
    private
    public :: visits, add_visit, visit_at, coordinate, value_at, pitch, is_ordered, same_choice
    public :: keeps_limits, linear_value, place_of_most, first_of_choice, knowledge_of, conclude

    !> What is known of a choice: nothing; that it cannot beat the best point; a value that was the best, though its
    !> subproblem was cut short; or its least value.
    integer, parameter, public :: unexplored = 0, ruled_out = 1, unfinished = 2, solved = 3

    type :: visits
        integer :: n = 0, count = 0
        type(choices), allocatable :: sets(:)
        real(wp), allocatable :: lower(:), upper(:)
        real(wp), allocatable :: unit(:), widest(:)  !! of each coordinate; at first, about its range
        type(constraints) :: limits
        !> f is NaN for a failure. The outputs are any residuals, and then the values of all the constraints.
        real(wp), allocatable :: x(:, :), f(:), outputs(:, :)
        real(wp), allocatable :: keys(:)  !! of the choices, which are the values of the discrete variables
        integer, allocatable :: knowledge(:)  !! of a choice, at its first visit
    end type visits

    real(wp), parameter :: kept_share = 1.0e-14_wp  !! of its terms: the violation that rounding explains

contains

    subroutine add_visit(self, x, f, outputs, stat)
        type(visits), intent(inout) :: self
        real(wp), intent(in) :: x(:), f, outputs(:)
        integer, intent(out) :: stat

        stat = 0
        if (self%count == size(self%f) .or. size(outputs) > size(self%outputs, 1)) call grow(self, size(outputs), stat)
        if (stat /= 0) return
        self%count = self%count + 1
        self%x(:, self%count) = x
        self%f(self%count) = f
        self%outputs(:size(outputs), self%count) = outputs
        self%keys(self%count) = choice_key(self, x)
        self%knowledge(self%count) = unexplored
    end subroutine add_visit

    subroutine grow(self, width, stat)
        type(visits), intent(inout) :: self
        integer, intent(in) :: width
        integer, intent(out) :: stat
        real(wp), allocatable :: x(:, :), f(:), outputs(:, :), keys(:)
        integer, allocatable :: knowledge(:)

        associate (k => self%count, room => 2*self%count + 16)
            allocate (x(self%n, room), f(room), keys(room), outputs(max(width, size(self%outputs, 1)), room), &
                source=not_a_number, stat=stat)
            if (stat == 0) allocate (knowledge(room), source=unexplored, stat=stat)
            if (stat /= 0) return
            x(:, :k) = self%x(:, :k)
            f(:k) = self%f(:k)
            outputs(:size(self%outputs, 1), :k) = self%outputs(:, :k)
            keys(:k) = self%keys(:k)
            knowledge(:k) = self%knowledge(:k)
        end associate
        call move_alloc(x, self%x)
        call move_alloc(f, self%f)
        call move_alloc(outputs, self%outputs)
        call move_alloc(keys, self%keys)
        call move_alloc(knowledge, self%knowledge)
    end subroutine grow

    pure real(wp) function choice_key(self, x)
        type(visits), intent(in) :: self
        real(wp), intent(in) :: x(:)

        choice_key = key_of(merge(0.0_wp, x, self%sets%form == continuous))
    end function choice_key

    !> The first that has the choice of x, and is within this distance in each variable; or zero.
    pure integer function visit_at(self, x, slack) result(k)
        type(visits), intent(in) :: self
        real(wp), intent(in) :: x(:)
        real(wp), intent(in), optional :: slack(:)
        real(wp) :: key, allowed(self%n)

        key = choice_key(self, x)
        allowed = 0
        if (present(slack)) allowed = merge(slack, 0.0_wp, self%sets%form == continuous)
        do k = 1, self%count
            if (abs(self%keys(k) - key) > 0) cycle
            if (all(abs(self%x(:, k) - x) <= allowed)) return
        end do
        k = 0
    end function visit_at

    pure integer function first_of_choice(self, x) result(k)
        type(visits), intent(in) :: self
        real(wp), intent(in) :: x(:)
        real(wp) :: anywhere(self%n)

        anywhere = infinity
        k = visit_at(self, x, anywhere)
    end function first_of_choice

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

    pure logical function same_choice(self, x, y)
        type(visits), intent(in) :: self
        real(wp), intent(in) :: x(:), y(:)

        same_choice = all(abs(x - y) <= 0 .or. self%sets%form == continuous)
    end function same_choice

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
