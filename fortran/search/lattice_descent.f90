!> A descent by trust regions that evaluates only allowed points. It may hold some variables, and it may be a rival,
!> which is dropped once it clearly cannot beat the best point.
module bobyqa_lattice_descent
    use bobyqa_kinds, only: wp, infinity
    use bobyqa_choices, only: continuous, category
    use bobyqa_pending, only: pending, holds
    use bobyqa_point_record, only: visit_at, same_choice
    use bobyqa_visits, only: visits, coordinate, value_at, pitch, keeps_limits, place_of_most
    use bobyqa_regression, only: models, fit_models, aim_at, step_to, doubt, merit_of, follow_equalities
    use bobyqa_branching, only: tree, best_of_models
    implicit none
    private
    public :: walker, begin_walk, next_of_walk, spare_point, model_near, predicted_point, made_allowed, merit_of_visit
    public :: first_radius, pitch_share, trust_box, reach_at, poor_ratio, good_ratio, trifle

    !> Radii are shares of each variable's unit.
    real(wp), parameter :: first_radius = 0.15_wp

    type :: walker
        type(models) :: model, aim
        type(tree) :: branches
        integer :: centre = 0, seen = 0  !! among the visits
        integer :: rival_of = 0
        !> An earlier centre, and the steps that have gained since.
        integer :: anchor = 0, streak = 0
        logical :: is_extrapolating = .false.
        real(wp) :: radius = first_radius, least_radius = 0
        logical, allocatable :: is_held(:)
        integer :: misses = 0
        integer :: fills_left = 0        !! the points that may be spent on the slopes before the next step
        logical :: is_bold = .false.  !! whether it tries points that the models put just outside a limit
        !> The latest step, until it has been judged: the gain that it promised, and its length in reaches.
        real(wp) :: promise = 0, length = 0
        logical :: has_failed = .false.
    end type walker

    real(wp), parameter :: poor_doubt = 1.8_wp  !! at which a slope is to be measured
    real(wp), parameter :: locking = 4          !! a variable stays put once its pitch is so many radii
    real(wp), parameter :: imbalance = 4, least_unit = 1.0e-3_wp
    real(wp), parameter :: poor_ratio = 0.1_wp, good_ratio = 0.6_wp, trifle = 1.0e-9_wp
    !> A rival may gain this many times what its next step promises: if that is short, and if the radius limits it.
    real(wp), parameter :: optimism = 3  !! deviations by which a new choice may beat its prediction
    real(wp), parameter :: hope = 3, long_hope = 10
    real(wp), parameter :: leeway = 0.3_wp  !! of a constraint's change along one axis, for a bold walk

contains

    !> With `fills`, it first measures the slopes that it lacks.
    subroutine begin_walk(self, ground, centre, radius, least_radius, rival_of, fills)
        type(walker), intent(inout) :: self
        type(visits), intent(in) :: ground
        integer, intent(in) :: centre, rival_of
        real(wp), intent(in) :: radius, least_radius
        logical, intent(in) :: fills

        self%centre = centre
        self%seen = ground%count
        self%anchor = centre
        self%streak = 0
        self%is_extrapolating = .false.
        self%radius = radius
        self%least_radius = least_radius
        self%rival_of = rival_of
        self%fills_left = merge(2*ground%n, 0, fills)
        self%misses = 0
        self%promise = 0
        self%has_failed = .false.
        self%is_bold = .false.
    end subroutine begin_walk

    pure real(wp) function pitch_share(ground, i, x)
        type(visits), intent(in) :: ground
        integer, intent(in) :: i
        real(wp), intent(in) :: x

        pitch_share = min(pitch(ground, i, x)/ground%unit(i), first_radius)
    end function pitch_share

    pure real(wp) function merit_of_visit(self, ground, k) result(merit)
        type(walker), intent(in) :: self
        type(visits), intent(in) :: ground
        integer, intent(in) :: k

        merit = merit_of(self%model, ground, ground%f(k), &
            ground%outputs(size(ground%outputs, 1) - ground%limits%count + 1:, k))
    end function merit_of_visit

    !> The length of a step of 1 in each coordinate.
    pure subroutine reach_at(ground, centre, radius, reach)
        type(visits), intent(in) :: ground
        integer, intent(in) :: centre
        real(wp), intent(in) :: radius
        real(wp), intent(out) :: reach(:)
        integer :: i

        reach = radius*ground%unit
        do i = 1, ground%n
            associate (x => ground%x(i, centre))
                if (pitch_share(ground, i, x) <= locking*radius) reach(i) = max(reach(i), pitch(ground, i, x))
            end associate
        end do
    end subroutine reach_at

    subroutine model_near(self, ground, centre, radius, stat)
        type(walker), intent(inout) :: self
        type(visits), intent(in) :: ground
        integer, intent(in) :: centre
        real(wp), intent(in) :: radius
        integer, intent(out) :: stat
        real(wp) :: reach(ground%n)
        integer :: i

        call reach_at(ground, centre, radius, reach)
        call fit_models(self%model, ground, centre, reach, stat)
        associate (limits => ground%limits, level => self%model%level)
            do i = 1, merge(limits%nonlinear, 0, self%is_bold .and. stat == 0)
                level(i) = level(i) + leeway*self%model%sizes(i)/ground%n &
                    *(merge(1, 0, limits%lower(i) > -huge(reach)) - merge(1, 0, limits%upper(i) < huge(reach)))
            end do
        end associate
    end subroutine model_near

    !> So many reaches round the centre of the models.
    pure subroutine trust_box(self, ground, width, low, high)
        type(walker), intent(in) :: self
        type(visits), intent(in) :: ground
        real(wp), intent(in) :: width
        real(wp), intent(out) :: low(:), high(:)
        integer :: i

        associate (x => self%model%centre, origin => self%model%origin, reach => self%model%reach)
            low = x
            high = x
            do i = 1, ground%n
                if (self%is_held(i) .or. pitch(ground, i, x(i)) > reach(i)) cycle
                low(i) = value_at(ground, i, origin(i) - width*reach(i))
                high(i) = value_at(ground, i, origin(i) + width*reach(i))
            end do
        end associate
    end subroutine trust_box

    !> False once the walk has ended. No point may be out.
    logical function next_of_walk(self, ground, out, x, stat) result(has_point)
        type(walker), intent(inout) :: self
        type(visits), intent(inout) :: ground
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        integer, intent(out) :: stat
        logical :: is_over

        stat = 0
        call judge_new_points(self, ground)
        has_point = extrapolates(self, ground, x)
        if (has_point) return
        is_over = self%misses > merge(ground%n/2 + 2, 2*ground%n + 6, self%rival_of > 0 .and. .not. self%is_bold)
        do while (.not. (has_point .or. is_over))
            call model_near(self, ground, self%centre, self%radius, stat)
            if (stat /= 0) return
            if (self%fills_left > 0) has_point = fills_gap(self, ground, out, x)
            self%fills_left = merge(self%fills_left - 1, 0, has_point)
            if (has_point) then
                self%has_failed = .false.
            else if (self%has_failed .and. self%radius > self%least_radius) then
                self%radius = max(self%radius/2, self%least_radius)
                self%has_failed = .false.
            else
                has_point = takes_step(self, ground, out, x, is_over)
            end if
        end do
        if (self%rival_of == 0 .and. self%promise > 0) call balance(self%model, ground)
    end function next_of_walk

    !> Hooke and Jeeves's pattern move. A long streak of short steps shows that some unit is far too short, so the way
    !> from the anchor is doubled for as long as that gains, and the units grow with it.
    logical function extrapolates(self, ground, x) result(has_point)
        type(walker), intent(inout) :: self
        type(visits), intent(inout) :: ground
        real(wp), intent(inout) :: x(:)
        real(wp) :: way(ground%n)
        integer :: i

        has_point = self%streak > 2*ground%n + 4
        if (.not. has_point) return
        way = coordinate(ground%sets, ground%x(:, self%centre)) - coordinate(ground%sets, ground%x(:, self%anchor))
        if (self%is_extrapolating) then
            has_point = self%centre == ground%count
            if (has_point) ground%unit = max(ground%unit, abs(way))
            ground%widest = max(ground%widest, ground%unit)
        end if
        do i = 1, ground%n
            x(i) = value_at(ground, i, coordinate(ground%sets(i), ground%x(i, self%centre)) + way(i))
        end do
        if (has_point) has_point = keeps_limits(ground, x) .and. visit_at(ground, x) == 0
        self%is_extrapolating = has_point
        if (has_point) return
        self%anchor = self%centre
        self%streak = 0
    end function extrapolates

    !> A variable that changes f far more over its unit than the others do gets a shorter one, and may get it back.
    pure subroutine balance(model, ground)
        type(models), intent(in) :: model
        type(visits), intent(inout) :: ground
        real(wp) :: changes(ground%n), usual, shortest
        integer :: i

        do i = 1, ground%n
            changes(i) = abs(model%slopes(i, 0)) + abs(model%bends(i, i, 0))
        end do
        usual = maxval(changes)
        do i = 1, ground%n
            if (.not. changes(i) > 0) cycle
            if (2*count(changes <= changes(i) .and. changes > 0) > count(changes > 0)) usual = min(usual, changes(i))
        end do
        do i = 1, merge(ground%n, 0, model%used >= ground%n .and. usual > 0)
            shortest = max(pitch(ground, i, model%centre(i))/first_radius, least_unit*ground%widest(i))
            if (changes(i) > imbalance*usual) ground%unit(i) = ground%unit(i) &
                *max(sqrt(imbalance*usual/changes(i)), 0.25_wp)
            if (changes(i) < usual/imbalance) ground%unit(i) = 1.2_wp*ground%unit(i)
            ground%unit(i) = min(max(ground%unit(i), shortest), ground%widest(i))
        end do
    end subroutine balance

    !> The best becomes the centre, and the radius follows how well the step kept its promise.
    subroutine judge_new_points(self, ground)
        type(walker), intent(inout) :: self
        type(visits), intent(in) :: ground
        real(wp) :: gain
        integer :: k, before

        before = self%centre
        do k = self%seen + 1, ground%count
            if (any(self%is_held .and. abs(ground%x(:, k) - ground%x(:, before)) > 0)) cycle
            if (merit_of_visit(self, ground, k) < merit_of_visit(self, ground, self%centre)) self%centre = k
        end do
        self%seen = ground%count
        if (self%promise <= 0) return
        gain = merit_of_visit(self, ground, before) - merit_of_visit(self, ground, self%centre)
        self%has_failed = gain < poor_ratio*self%promise
        self%misses = merge(self%misses + 1, 0, self%has_failed .and. self%radius <= self%least_radius .or. &
            self%has_failed .and. self%rival_of > 0)
        if (self%has_failed) self%fills_left = 1
        if (gain > 0) self%streak = self%streak + 1
        if (gain > good_ratio*self%promise .and. self%length > 0.9_wp) self%radius = 2*self%radius
        self%promise = 0
    end subroutine judge_new_points

    !> If there is no step, the radius falls, or the walk is over.
    logical function takes_step(self, ground, out, x, is_over) result(has_point)
        type(walker), intent(inout) :: self
        type(visits), intent(in) :: ground
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        logical, intent(out) :: is_over
        real(wp) :: low(ground%n), high(ground%n), s(ground%n), level, gain, margin

        call trust_box(self, ground, 1.0_wp, low, high)
        level = merit_of_visit(self, ground, self%centre)
        gain = 0
        margin = 0
        has_point = best_of_models(self%branches, self%model, ground, out, low, high, may_repeat=.false.)
        if (has_point) then
            x = self%branches%x
            call step_to(self%model, ground, x, s)
            self%length = maxval(abs(s))
            gain = level - self%branches%merit
            margin = self%model%deviation*doubt(self%model, s)
            if (self%radius <= self%least_radius .and. .not. same_choice(ground, x, self%model%centre)) then
                gain = max(gain, min(gain + optimism*margin, margin/100))
            end if
            has_point = gain > trifle*self%model%sizes(0)
        end if
        is_over = self%rival_of > 0
        if (is_over) is_over = level - merge(long_hope, hope, self%length > 0.9_wp)*max(gain, 0.0_wp) &
            - optimism*margin > merit_of_visit(self, ground, self%rival_of)
        has_point = has_point .and. .not. is_over
        self%promise = merge(gain, 0.0_wp, has_point)
        if (has_point .or. is_over) return
        has_point = fills_gap(self, ground, out, x)
        is_over = .not. has_point .and. self%radius <= self%least_radius
        if (.not. has_point) self%radius = max(self%radius/4, self%least_radius)
    end function takes_step

    !> A point on the axis along which the models know least, unless they know enough.
    logical function fills_gap(self, ground, out, x) result(has_point)
        type(walker), intent(inout) :: self
        type(visits), intent(in) :: ground
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        real(wp) :: ends(ground%n, 2), doubts(ground%n, 2), s(ground%n)
        integer :: i, side

        call trust_box(self, ground, 1.0_wp, ends(:, 1), ends(:, 2))
        doubts = 0
        do side = 1, 2
            do i = 1, ground%n
                s = 0
                s(i) = (coordinate(ground%sets(i), ends(i, side)) - self%model%origin(i))/self%model%reach(i)
                if (abs(s(i)) <= 0) cycle
                call follow_equalities(self%model, ground, s)
                doubts(i, side) = doubt(self%model, s)*(1 + side/100.0_wp)
            end do
        end do
        has_point = .false.
        do while (maxval(doubts) > poor_doubt .and. .not. has_point)
            i = place_of_most(max(doubts(:, 1), doubts(:, 2)))
            side = merge(1, 2, doubts(i, 1) > doubts(i, 2))
            doubts(i, side) = 0
            x = self%model%centre
            x(i) = ends(i, side)
            if (holds(out, x)) doubts(i, :) = 0
            has_point = made_allowed(self, ground, out, x, i)
            if (has_point) has_point = .not. holds(out, x) .and. visit_at(ground, x, self%model%reach/10) == 0
        end do
    end function fills_gap

    !> Moves x onto the constraints that are kept, if it can without moving this variable.
    logical function made_allowed(self, ground, out, x, moved) result(is_allowed)
        type(walker), intent(inout) :: self
        type(visits), intent(in) :: ground
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        integer, intent(in) :: moved  !! or zero
        logical :: stays(ground%n)

        is_allowed = keeps_limits(ground, x)
        if (is_allowed) return
        stays = self%is_held .or. ground%sets%form == category
        if (moved > 0) stays(moved) = .true.
        call aim_at(self%aim, ground, x, first_radius*ground%unit)
        is_allowed = best_of_models(self%branches, self%aim, ground, out, merge(x, ground%lower, stays), &
            merge(x, ground%upper, stays), may_repeat=.true.)
        if (is_allowed) x = self%branches%x
    end function made_allowed

    !> For a worker that would be idle while the walk waits.
    logical function spare_point(self, ground, out, x) result(has_point)
        type(walker), intent(inout) :: self
        type(visits), intent(in) :: ground
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        real(wp) :: low(ground%n), high(ground%n)

        has_point = fills_gap(self, ground, out, x)
        if (has_point .or. self%promise <= 0) return
        call trust_box(self, ground, real(out%count, wp), low, high)
        has_point = best_of_models(self%branches, self%model, ground, out, low, high, may_repeat=.false.)
        if (has_point) x = self%branches%x
    end function spare_point

    !> The models' best point at which the held variables are as in x. Returns how far that may lie below the centre, or
    !> minus infinity if there is none.
    real(wp) function predicted_point(self, ground, out, x) result(chance)
        type(walker), intent(inout) :: self
        type(visits), intent(in) :: ground
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        real(wp) :: low(ground%n), high(ground%n), s(ground%n)

        call trust_box(self, ground, 2.0_wp, low, high)
        low = merge(x, low, self%is_held)
        high = merge(x, high, self%is_held)
        chance = -infinity
        if (.not. best_of_models(self%branches, self%model, ground, out, low, high, may_repeat=.true.)) return
        x = self%branches%x
        call step_to(self%model, ground, x, s)
        chance = merit_of(self%model, ground, self%model%level(0), self%model%level(1:)) - self%branches%merit &
            + optimism*self%model%deviation*doubt(self%model, s)
    end function predicted_point

end module bobyqa_lattice_descent
