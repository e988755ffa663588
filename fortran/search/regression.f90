!> Quadratic models of f and the constraints, from points that lie wherever a lattice has let them.
!>
!> Such points are seldom fit for interpolation, so this is Bayesian regression. The slopes are free, the Hessian is
!> small, and a point at the distance r departs from the quadratic as r³. The values decide how far: an exact quadratic
!> is then reproduced from any points, and anything else is fitted by the nearest. A category has a coordinate for each
!> label, so that its points inform the others without giving them an order.
module bobyqa_regression
    use bobyqa_kinds, only: wp, is_finite, infinity
    use bobyqa_elementary, only: logarithm
    use bobyqa_choices, only: continuous, category
    use bobyqa_constraints, only: violation
    use bobyqa_core_vectors, only: padded
    use bobyqa_core_storage, only: allocate_matrix, leading_dimension
    use bobyqa_core_cholesky, only: factorise, solve_lower, solve_upper
    use bobyqa_visits, only: visits, coordinate, place_of_most
    implicit none
    private
    public :: models, allocate_models, fit_models, aim_at, step_to, predict, doubt, merit_of, set_frame, weigh
    public :: slope_variance, follow_equalities

    !> In the steps s = (coordinate - origin)/reach. Output 0 is f, and the others are the constraints.
    type :: models
        real(wp), allocatable :: centre(:), origin(:), reach(:)
        real(wp), allocatable :: level(:), slopes(:, :), bends(:, :, :)  !! the last only for the nonlinear ones
        real(wp), allocatable :: sizes(:)    !! how much each changes over a step of 1
        real(wp), allocatable :: weights(:)  !! of each constraint's violation, in the merit
        !> The points, the factor of their covariance for f, and the unit of that.
        integer :: used = 0
        real(wp), allocatable :: steps(:, :), factor(:, :)
        real(wp) :: deviation = 0
    end type models

    real(wp), parameter :: slope_variance = 1.0e4_wp, label_variance = 4, rounding = 1.0e-12_wp
    !> The variances of the departure at r = 1 that are tried. The first holds unless the evidence is decisive.
    real(wp), parameter :: departures(*) = [1.0e-2_wp, 1.0e-9_wp, 1.0e-4_wp], decisive = 4
    !> The least spacing of points, without which a subproblem's last steps would crowd out the other choices; and
    !> their greatest distance from the centre.
    real(wp), parameter :: closest = 0.1_wp, furthest = 1.0e3_wp
    real(wp), parameter :: wild = 1.0e3_wp  !! times the change at the nearer points
    real(wp), parameter :: unseen_bend = 2  !! as a share of the change along one axis
    integer, parameter :: most_points = 120, projection_passes = 10
    !> A violation weighs this many times what it would cost to mend by the continuous variables, which are taken
    !> to have at least this share in it.
    real(wp), parameter :: penalty_ratio = 5, least_share = 1.0e-4_wp

contains

    subroutine allocate_models(self, ground, stat)
        type(models), intent(out) :: self
        type(visits), intent(in) :: ground
        integer, intent(out) :: stat

        associate (n => ground%n, k => ground%limits%count)
            associate (most => max(min((n + 1)*(n + 2)/2 + 2*n, most_points), 3*n))
                allocate (self%centre(n), self%origin(n), self%reach(n), self%level(0:k), self%slopes(n, 0:k), &
                    self%bends(n, n, 0:ground%limits%nonlinear), self%sizes(0:k), self%weights(k), &
                    self%steps(n, most), source=0.0_wp, stat=stat)
                call allocate_matrix(self%factor, most, most, stat)
            end associate
        end associate
    end subroutine allocate_models

    !> Zero in each category.
    pure subroutine step_to(self, ground, x, s)
        type(models), intent(in) :: self
        type(visits), intent(in) :: ground
        real(wp), intent(in) :: x(:)
        real(wp), intent(out) :: s(:)

        s = merge(0.0_wp, (coordinate(ground%sets, x) - self%origin)/self%reach, ground%sets%form == category)
    end subroutine step_to

    !> Models whose least merit is at the allowed point nearest to x.
    subroutine aim_at(self, ground, x, reach)
        type(models), intent(inout) :: self
        type(visits), intent(in) :: ground
        real(wp), intent(in) :: x(:), reach(:)
        integer :: i

        call set_frame(self, ground, x, reach)
        do i = 1, ground%n
            self%bends(i, i, 0) = 1
        end do
        call weigh(self, ground)
        self%weights(:ground%limits%nonlinear) = 0
        where (.not. ground%limits%is_kept) self%weights(ground%limits%nonlinear + 1:) = 0
    end subroutine aim_at

    subroutine set_frame(self, ground, x, reach)
        type(models), intent(inout) :: self
        type(visits), intent(in) :: ground
        real(wp), intent(in) :: x(:), reach(:)
        integer :: j

        self%centre = x
        self%origin = coordinate(ground%sets, x)
        self%reach = reach
        self%level = 0
        self%slopes = 0
        self%bends = 0
        self%used = 0
        do j = ground%limits%nonlinear + 1, ground%limits%count
            self%slopes(:, j) = ground%limits%gradients(:, j - ground%limits%nonlinear)*reach &
                *merge(x, 1.0_wp, ground%sets%is_log)
        end do
    end subroutine set_frame

    !> Round a visit that has a value.
    subroutine fit_models(self, ground, centre, reach, stat)
        type(models), intent(inout) :: self
        type(visits), intent(in) :: ground
        integer, intent(in) :: centre
        real(wp), intent(in) :: reach(:)
        integer, intent(out) :: stat
        real(wp), allocatable :: changes(:, :), shares(:, :)
        integer :: members(size(self%steps, 2)), j, k

        call set_frame(self, ground, ground%x(:, centre), reach)
        call choose_points(self, ground, centre, members)
        associate (used => self%used, last => ground%limits%nonlinear, &
            first => size(ground%outputs, 1) - ground%limits%count)
            allocate (changes(padded(used) + 8, 0:last), shares(used, 0:last), source=0.0_wp, stat=stat)
            if (stat /= 0) return
            self%level(0) = ground%f(centre)
            self%level(1:) = ground%outputs(first + 1:, centre)
            do j = 0, last
                if (j == 0) changes(:used, j) = ground%f(members(:used)) - self%level(j)
                if (j > 0) changes(:used, j) = ground%outputs(first + j, members(:used)) - self%level(j)
                call tame(changes(:used, j), self%steps, self%sizes(j))
            end do
            if (used > 0) call regress(self, ground, members(:used), changes, shares, stat)
            do j = 0, last
                do k = 1, used
                    call add_point(self%steps(:, k), self%sizes(j)*shares(k, j), self%slopes(:, j), self%bends(:, :, j))
                end do
            end do
        end associate
        call weigh(self, ground)
        ! Until there are points to spare, nothing has shown how much f curves.
        self%deviation = max(self%deviation, unseen_bend*self%sizes(0)/ground%n/max(self%used - ground%n, 1))
    end subroutine fit_models

    !> The nearest that have values, and are not beside one that is nearer.
    subroutine choose_points(self, ground, centre, members)
        type(models), intent(inout) :: self
        type(visits), intent(in) :: ground
        integer, intent(in) :: centre
        integer, intent(out) :: members(:)
        real(wp) :: distances(ground%count), s(ground%n)
        integer :: j, k

        do k = 1, ground%count
            call step_to(self, ground, ground%x(:, k), s)
            distances(k) = sum(s**2) + overlap(ground, self%centre, k, k)
            if (k == centre .or. .not. (is_finite(ground%f(k)) .and. distances(k) > closest**2)) distances(k) = infinity
        end do
        do while (self%used < size(members))
            k = place_of_most(-distances)
            if (distances(k) > furthest**2) exit
            call step_to(self, ground, ground%x(:, k), s)
            do j = self%used, 1, -1
                if (sum((self%steps(:, j) - s)**2) > closest**2*distances(k)) cycle
                if (all(abs(ground%x(:, members(j)) - ground%x(:, k)) <= 0 .or. ground%sets%form == continuous)) exit
            end do
            distances(k) = infinity
            if (j > 0) cycle
            self%used = self%used + 1
            members(self%used) = k
            self%steps(:, self%used) = s
        end do
    end subroutine choose_points

    !> The part of two points' inner product that their categories give.
    pure real(wp) function overlap(ground, centre, j, k)
        type(visits), intent(in) :: ground
        real(wp), intent(in) :: centre(:)
        integer, intent(in) :: j, k

        overlap = label_variance*count(ground%sets%form == category .and. abs(ground%x(:, j) - ground%x(:, k)) <= 0 &
            .and. abs(ground%x(:, j) - centre) > 0)
    end function overlap

    !> Cuts wild changes down, and divides all by their unit.
    pure subroutine tame(changes, steps, unit)
        real(wp), intent(inout) :: changes(:)
        real(wp), intent(in) :: steps(:, :)
        real(wp), intent(out) :: unit
        real(wp) :: rates(size(changes)), lengths(size(changes))
        integer :: k

        do k = 1, size(changes)
            lengths(k) = max(sum(steps(:, k)**2), 1.0_wp)
        end do
        rates = min(abs(changes), huge(unit))/lengths
        unit = maxval(rates)
        do k = 1, size(changes)
            if (rates(k) > 0 .and. 4*count(rates <= rates(k)) >= 3*size(rates)) unit = min(unit, rates(k))
        end do
        unit = max(unit, tiny(unit))
        changes = min(max(changes/unit, -wild*lengths), wild*lengths)
    end subroutine tame

    elemental real(wp) function covariance(inner)
        real(wp), intent(in) :: inner

        covariance = inner*(slope_variance + inner/2)
    end function covariance

    !> Each output gets the share of each point in its model, under the departure that suits it best.
    subroutine regress(self, ground, members, changes, shares, stat)
        type(models), intent(inout) :: self
        type(visits), intent(in) :: ground
        integer, intent(in) :: members(:)
        real(wp), intent(in) :: changes(:, 0:)
        real(wp), intent(inout) :: shares(:, 0:)
        integer, intent(inout) :: stat
        real(wp), allocatable :: gram(:, :), factor(:, :)
        real(wp) :: squares(self%used), is_free(size(changes, 1)), y(size(changes, 1)), least(0:ubound(shares, 2))
        real(wp) :: volume, misfit
        integer :: try, j, k

        call allocate_matrix(gram, self%used, self%used, stat)
        call allocate_matrix(factor, self%used, self%used, stat)
        if (stat /= 0) return
        associate (used => self%used, ld => leading_dimension(self%used))
            do k = 1, used
                do j = 1, k
                    squares(k) = sum(self%steps(:, j)*self%steps(:, k)) &
                        + overlap(ground, self%centre, members(j), members(k))
                    gram(j, k) = covariance(squares(k))
                    gram(k, j) = gram(j, k)
                end do
            end do
            is_free = 0
            is_free(:used) = 1
            least = infinity
            do try = 1, size(departures)
                do k = 1, used
                    gram(k, k) = covariance(squares(k))*(1 + rounding) + departures(try)*squares(k)**3
                end do
                if (.not. factorise(ld, used, gram(1, 1), 0.0_wp, is_free, factor(1, 1))) cycle
                volume = merge(decisive, 0.0_wp, try > 1)
                do k = 1, used
                    volume = volume - 2*logarithm(factor(k, k))
                end do
                do j = 0, ubound(shares, 2)
                    y = changes(:, j)
                    call solve_lower(ld, used, factor(1, 1), y)
                    misfit = max(sum(y(:used)**2), tiny(y))
                    if (.not. used*logarithm(misfit) + volume < least(j)) cycle
                    least(j) = used*logarithm(misfit) + volume
                    call solve_upper(ld, used, factor(1, 1), y)
                    shares(:, j) = y(:used)
                    if (j > 0) cycle
                    self%factor(1:used, :used) = factor(1:used, :used)
                    self%deviation = self%sizes(0)*sqrt(misfit/max(used - ground%n, 1))
                end do
            end do
            if (least(0) >= infinity) used = 0
        end associate
    end subroutine regress

    pure subroutine add_point(s, share, slopes, bends)
        real(wp), intent(in) :: s(:), share
        real(wp), intent(inout) :: slopes(:), bends(:, :)
        integer :: i

        slopes = slopes + slope_variance*share*s
        do i = 1, size(s)
            if (abs(s(i)) > 0) bends(:, i) = bends(:, i) + share*s(i)*s
        end do
    end subroutine add_point

    pure subroutine weigh(self, ground)
        type(models), intent(inout) :: self
        type(visits), intent(in) :: ground
        real(wp) :: changes(ground%n), mending
        integer :: i, j

        do j = 0, ground%limits%count
            changes = abs(self%slopes(:, j))
            do i = 1, merge(ground%n, 0, j <= ground%limits%nonlinear)
                changes(i) = changes(i) + abs(self%bends(i, i, j))/2
            end do
            self%sizes(j) = sum(changes)
            if (.not. self%sizes(j) > 0) self%sizes(j) = max(abs(self%level(j)), sqrt(tiny(changes)))
            if (j == 0) cycle
            mending = max(sum(changes, ground%sets%form == continuous), least_share*self%sizes(j))
            if (j > ground%limits%nonlinear) then
                if (ground%limits%is_kept(j - ground%limits%nonlinear)) mending = least_share**2*self%sizes(j)
            end if
            self%weights(j) = penalty_ratio*self%sizes(0)/mending
        end do
    end subroutine weigh

    !> Of a nonlinear output, with its gradient there.
    real(wp) function predict(self, j, s, gradient) result(value)
        type(models), intent(in) :: self
        integer, intent(in) :: j
        real(wp), intent(in) :: s(:)
        real(wp), intent(out) :: gradient(:)
        integer :: i

        gradient = self%slopes(:, j)
        do i = 1, size(s)
            if (abs(s(i)) > 0) gradient = gradient + s(i)*self%bends(:, i, j)
        end do
        value = self%level(j) + sum((gradient + self%slopes(:, j))*s)/2
    end function predict

    !> The deviation of f's prediction, in the unit `deviation`. It is under 1 where only the curvature is unknown.
    real(wp) function doubt(self, s)
        type(models), intent(in) :: self
        real(wp), intent(in) :: s(:)
        real(wp) :: y(size(self%steps, 2) + 16)
        integer :: k

        y = 0
        do k = 1, self%used
            y(k) = covariance(sum(self%steps(:, k)*s))
        end do
        call solve_lower(size(self%factor, 1), self%used, self%factor(1, 1), y)
        doubt = sqrt(max(covariance(sum(s**2)) - sum(y(:self%used)**2), 0.0_wp))
    end function doubt

    !> Projects a step onto the linear equalities that are kept, by Kaczmarz's method. No point can show a slope across
    !> them, and no step needs one.
    pure subroutine follow_equalities(self, ground, s)
        type(models), intent(in) :: self
        type(visits), intent(in) :: ground
        real(wp), intent(inout) :: s(:)
        integer :: pass, j

        associate (limits => ground%limits)
            do pass = 1, merge(1, projection_passes, limits%count - limits%nonlinear < 2)
                do j = limits%nonlinear + 1, limits%count
                    if (.not. limits%is_kept(j - limits%nonlinear) .or. limits%lower(j) < limits%upper(j)) cycle
                    associate (normal => self%slopes(:, j))
                        s = s - normal*(sum(normal*s)/max(sum(normal**2), tiny(s)))
                    end associate
                end do
            end do
        end associate
    end subroutine follow_equalities

    !> Of a point that has this f, and these values of the constraints.
    pure real(wp) function merit_of(self, ground, f, values) result(merit)
        type(models), intent(in) :: self
        type(visits), intent(in) :: ground
        real(wp), intent(in) :: f, values(:)

        merit = f
        if (ground%limits%count > 0) merit = f + sum(self%weights &
            *max(violation(values, ground%limits%lower, ground%limits%upper) - ground%limits%tolerance, 0.0_wp))
        if (.not. is_finite(merit)) merit = infinity
    end function merit_of

end module bobyqa_regression
