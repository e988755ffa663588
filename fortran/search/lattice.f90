!> The search when some variables are discrete. It descends over the lattice, and finishes the continuous variables by
!> an inner run. Rivals then start from the choices nearby, and any that wins is followed in the same way.
module bobyqa_lattice
    use bobyqa_kinds, only: wp, long, is_finite
    use bobyqa_status, only: bobyqa_running, bobyqa_converged, bobyqa_no_memory, bobyqa_infeasible, bobyqa_diverged
    use bobyqa_options, only: settings
    use bobyqa_choices, only: continuous, category, next_allowed, count_allowed
    use bobyqa_constraints, only: constraints, copy_constraints
    use bobyqa_gate, only: gate, set_tolerance
    use bobyqa_pending, only: purpose, pending
    use bobyqa_method, only: method, moves_on, proposes, waits
    use bobyqa_run, only: run, ask, has_derivatives
    use bobyqa_beginning, only: variable
    use bobyqa_visits, only: visits, add_visit, visit_at, coordinate, value_at, pitch, is_ordered, same_choice
    use bobyqa_regression, only: allocate_models
    use bobyqa_branching, only: allocate_tree
    use bobyqa_lattice_descent, only: walker, begin_walk, next_of_walk, spare_point, model_near, neighbour_point, &
        made_allowed, merit_of_visit, first_radius, pitch_share
    use bobyqa_polish, only: begin_polish, tell_polish, learn_units
    implicit none
    private
    public :: new_lattice

    enum, bind(c)
        enumerator :: opening, descending, polishing, choosing_rival, awaiting_rival, racing, finishing
    end enum

    !> The kinds of rival, in their order. The first goes wherever wider models lead, and then boldly. The last two
    !> have one variable at its neighbour, and may move all the others, or only the continuous ones.
    enum, bind(c)
        enumerator :: wider, other_label, loose_neighbour, strict_neighbour
    end enum

    type, extends(method) :: lattice
        type(settings) :: options
        type(variable), allocatable :: stated(:)
        real(wp), allocatable :: counts(:)
        integer :: omitted = 0
        real(wp) :: magnifier = 1
        type(visits) :: ground
        type(walker) :: walk
        type(run), allocatable :: inner
        integer :: stage = opening
        integer :: best = 0                    !! the visit that the rivals must beat
        !> The latest rival: its kind, its variable, and its side or label.
        integer :: kind = wider, axis = 0, turn = 0
        integer :: spares = 0                  !! the points for idle workers since none was out
        integer(long) :: dice = 1
    contains
        procedure :: start, move, absorb, derivatives, first_steps, constrain, learn, offer, omit, magnify
        procedure :: uncertainty, multipliers, interval, restart
    end type lattice

    !> As shares of a unit: where the inner run takes over, where it ends unless it is the last, and a rival's limit.
    real(wp), parameter :: handover = 1.0e-2_wp, rough_end = 1.0e-4_wp, rival_end = 1.0e-3_wp
    real(wp), parameter :: widening = 3
    integer, parameter :: wider_turns = 2, most_throws = 100
    real(wp), parameter :: open_range = 2, open_pitches = 20  !! the unit without bounds: times the start, or the pitch
    real(wp), parameter :: run_away = 1.0e15_wp

contains

    subroutine new_lattice(fresh, options, stat)
        class(method), allocatable, intent(inout) :: fresh
        type(settings), intent(in) :: options
        integer, intent(out) :: stat
        type(lattice), allocatable :: made

        allocate (made, stat=stat)
        call move_alloc(made, fresh)
    end subroutine new_lattice

    subroutine start(self, options, x, lower, upper, rhobeg, rhoend, stat)
        class(lattice), intent(inout) :: self
        type(settings), intent(in) :: options
        real(wp), contiguous, intent(in) :: x(:), lower(:), upper(:), rhobeg(:), rhoend(:)
        integer, intent(out) :: stat
        integer :: i

        self%options = options
        nullify (self%options%counts, self%options%levels, self%options%sets)
        associate (ground => self%ground, n => size(x))
            ground%n = n
            allocate (ground%lower(n), ground%upper(n), ground%unit(n), ground%widest(n), ground%x(n, 0), &
                ground%f(0), ground%outputs(0, 0), ground%is_settled(0), self%stated(n), &
                self%walk%is_held(n), stat=stat)
            if (stat == 0) allocate (ground%sets, source=options%sets, stat=stat)
            if (stat == 0 .and. associated(options%counts)) allocate (self%counts, source=options%counts, stat=stat)
            if (stat == 0) call allocate_work(self, stat)
            if (stat /= 0) return
            ground%lower = lower
            ground%upper = upper
            do i = 1, n
                self%stated(i) = variable(x(i), lower(i), upper(i), rhobeg(i), rhoend(i))
                if (associated(options%levels)) self%stated(i)%level = options%levels(i)
                ground%unit(i) = unit_of(ground, i, x(i), rhobeg(i))
            end do
            ground%widest = ground%unit
            self%walk%is_held = ground%sets%form == category
            self%capacity = 50*n
            self%resolution = first_radius*maxval(ground%unit)
        end associate
    end subroutine start

    pure real(wp) function unit_of(ground, i, x, rhobeg) result(unit)
        type(visits), intent(in) :: ground
        integer, intent(in) :: i
        real(wp), intent(in) :: x, rhobeg

        associate (set => ground%sets(i), lower => ground%lower(i), upper => ground%upper(i))
            unit = coordinate(set, upper) - coordinate(set, lower)
            if (upper - lower >= run_away*max(abs(x), 1.0_wp) .or. max(upper, -lower) >= 2.0_wp**53 &
                .and. set%form /= continuous) then
                unit = max(open_range*merge(abs(x), 1.0_wp, abs(x) > 0 .and. .not. set%is_log), &
                    open_pitches*pitch(ground, i, x))
            end if
            if (rhobeg > 0) unit = min(unit, rhobeg/merge(x, 1.0_wp, set%is_log)/first_radius)
            if (set%form < continuous .and. .not. set%is_log) unit = max(unit, 1/first_radius)
            if (set%form > continuous) unit = max(unit, unit/(count_allowed(set, lower, upper) - 1)/first_radius)
        end associate
    end function unit_of

    subroutine allocate_work(self, stat)
        type(lattice), intent(inout) :: self
        integer, intent(out) :: stat

        call allocate_models(self%walk%model, self%ground, stat)
        if (stat == 0 .and. self%options%constrained) call allocate_models(self%walk%aim, self%ground, stat)
        if (stat == 0) call allocate_tree(self%walk%branches, self%ground, stat)
    end subroutine allocate_work

    subroutine constrain(self, limits, stat)
        class(lattice), intent(inout) :: self
        type(constraints), intent(in) :: limits
        integer, intent(out) :: stat

        call copy_constraints(limits, limits%lower(:limits%nonlinear), limits%upper(:limits%nonlinear), &
            self%ground%limits, stat)
        if (stat == 0) call allocate_work(self, stat)
    end subroutine constrain

    subroutine move(self, values, out, x, why, verdict)
        class(lattice), intent(inout) :: self
        type(gate), intent(inout) :: values
        type(pending), intent(in) :: out
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        integer, intent(out) :: verdict
        integer :: stat

        stat = 0
        verdict = moves_on
        why = purpose(self%stage)
        if (out%count == 0) self%spares = 0
        if (self%stage == polishing .or. self%stage == finishing) then
            call follow_inner(self, values, out, x, why, verdict, stat)
        else if (out%count > 0) then
            verdict = waits
            ! The walk waits for them all, so one that comes back is not replaced.
            if (self%spares < self%options%workers - 1 .and. (self%stage == descending .or. self%stage == racing)) then
                if (spare_point(self%walk, self%ground, out, x)) verdict = proposes
                self%spares = self%spares + 1
            end if
        else if (is_exhausted(self%ground)) then
            self%status = bobyqa_converged
        else if (self%stage == opening) then
            call open_search(self, values, out, x, verdict)
        else if (self%stage == choosing_rival) then
            call start_rival(self, out, x, verdict, stat)
        else if (self%stage == awaiting_rival) then
            call race_from(self, self%ground%count)
        else
            call follow_walk(self, values, out, x, verdict, stat)
        end if
        if (stat /= 0) self%status = bobyqa_no_memory
    end subroutine move

    pure logical function is_exhausted(ground)
        type(visits), intent(in) :: ground

        is_exhausted = ground%count >= product(count_allowed(ground%sets, ground%lower, ground%upper))
    end function is_exhausted

    !> The start; and while nothing has a value, points at random, ever further from it.
    subroutine open_search(self, values, out, x, verdict)
        type(lattice), intent(inout) :: self
        type(gate), intent(in) :: values
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: verdict
        real(wp) :: width
        integer :: i, throw

        associate (ground => self%ground)
            self%best = best_visit(ground, values)
            if (self%best > 0) call descend_from(self, self%best, first_radius)
            if (self%best > 0) return
            x = self%stated%x0
            do throw = 1, merge(most_throws, 0, ground%count < most_throws*ground%n)
                if (made_allowed(self%walk, ground, out, x, 0)) verdict = merge(proposes, verdict, &
                    visit_at(ground, x) == 0)
                if (verdict == proposes) return
                width = min(first_radius*(1 + ground%count/4 + throw/4), 1.0_wp)
                do i = 1, ground%n
                    self%dice = modulo(48271*self%dice, 2147483647_long)
                    x(i) = value_at(ground, i, coordinate(ground%sets(i), self%stated(i)%x0) &
                        + width*ground%unit(i)*(self%dice/1073741823.0_wp - 1))
                end do
            end do
            self%status = merge(bobyqa_converged, bobyqa_infeasible, ground%count > 0)
        end associate
    end subroutine open_search

    !> Zero if none has a value.
    pure integer function best_visit(ground, values) result(k)
        type(visits), intent(in) :: ground
        type(gate), intent(in) :: values

        k = visit_at(ground, values%best_x)
        if (k > 0) k = merge(k, 0, is_finite(ground%f(k)))
    end function best_visit

    !> The radius below which a walk from this visit can learn no more about the choice.
    pure real(wp) function finest(self, k, continuous_end) result(radius)
        type(lattice), intent(in) :: self
        integer, intent(in) :: k
        real(wp), intent(in) :: continuous_end
        integer :: i

        associate (ground => self%ground)
            radius = merge(continuous_end, first_radius, any(ground%sets%form == continuous))
            do i = 1, ground%n
                if (is_ordered(ground%sets(i)) .and. .not. self%walk%is_held(i)) then
                    radius = min(radius, pitch_share(ground, i, ground%x(i, k)))
                end if
            end do
        end associate
    end function finest

    subroutine descend_from(self, k, radius)
        type(lattice), intent(inout) :: self
        integer, value :: k
        real(wp), value :: radius

        self%walk%is_held = self%ground%sets%form == category
        call begin_walk(self%walk, self%ground, k, max(radius, finest(self, k, handover)), finest(self, k, handover), &
            rival_of=0, fills=self%stage == opening)
        self%stage = descending
    end subroutine descend_from

    subroutine follow_walk(self, values, out, x, verdict, stat)
        type(lattice), intent(inout) :: self
        type(gate), intent(in) :: values
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: verdict, stat

        associate (walk => self%walk, ground => self%ground)
            if (next_of_walk(walk, ground, out, x, stat)) verdict = proposes
            self%resolution = min(self%resolution, walk%radius*maxval(ground%unit))
            if (walk%radius > run_away .or. any(abs(x) > run_away .and. ground%sets%form < continuous)) then
                self%status = bobyqa_diverged
            else if (self%stage == descending) then
                if (verdict /= proposes) call settle(self, walk%centre, values, stat)
            else if (has_won(self)) then
                verdict = moves_on
                call descend_from(self, walk%centre, walk%radius)
            else if (verdict /= proposes) then
                self%stage = choosing_rival
            end if
        end associate
    end subroutine follow_walk

    pure logical function has_won(self)
        type(lattice), intent(in) :: self

        associate (walk => self%walk, ground => self%ground)
            has_won = merit_of_visit(walk, ground, walk%centre) < merit_of_visit(walk, ground, self%best)
            if (has_won) has_won = .not. is_settled(ground, walk%centre)
        end associate
    end function has_won

    pure logical function is_settled(ground, k)
        type(visits), intent(in) :: ground
        integer, intent(in) :: k
        integer :: j

        is_settled = .false.
        do j = 1, ground%count
            if (ground%is_settled(j)) is_settled = is_settled .or. same_choice(ground, ground%x(:, j), ground%x(:, k))
        end do
    end function is_settled

    !> Polishes this visit's choice, and then the best's, unless that has been done. Then come the rivals.
    subroutine settle(self, centre, values, stat)
        type(lattice), intent(inout) :: self
        integer, value :: centre
        type(gate), intent(in) :: values
        integer, intent(inout) :: stat
        integer :: best, k, turn

        best = best_visit(self%ground, values)
        if (best == 0) best = centre
        do turn = 1, 2
            k = merge(centre, best, turn == 1)
            if (is_settled(self%ground, k)) cycle
            self%ground%is_settled(k) = .true.
            if (all(self%ground%sets%form /= continuous)) cycle
            call polish(self, k, polishing, stat)
            return
        end do
        if (.not. same_choice(self%ground, self%ground%x(:, best), self%ground%x(:, self%best))) then
            self%kind = wider
            self%axis = 0
            self%turn = 0
        end if
        self%best = best
        self%stage = choosing_rival
    end subroutine settle

    subroutine polish(self, k, stage, stat)
        type(lattice), intent(inout), target :: self
        integer, value :: k
        integer, intent(in) :: stage
        integer, intent(out) :: stat
        type(variable) :: v(self%ground%n)
        type(settings) :: options

        options = self%options
        if (allocated(self%counts)) options%counts => self%counts
        v = self%stated
        if (stage == polishing) then
            v%rhoend = max(v%rhoend, rough_end*self%ground%unit)
            v%level = 0
            options%errordef = 0
        end if
        v%rhobeg = max(handover*self%ground%unit, v%rhoend)
        stat = 0
        if (.not. allocated(self%inner)) allocate (self%inner, stat=stat)
        if (stat == 0) call begin_polish(self%inner, options, v, self%ground, k, self%omitted, self%magnifier, stat)
        self%walk%centre = k
        self%stage = stage
    end subroutine polish

    subroutine follow_inner(self, values, out, x, why, verdict, stat)
        type(lattice), intent(inout) :: self
        type(gate), intent(inout) :: values
        type(pending), intent(in) :: out
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        integer, intent(inout) :: verdict, stat

        associate (inner => self%inner, k => self%ground%limits%nonlinear)
            why%stamp = ask(inner, x)
            self%resolution = min(self%resolution, inner%rho)
            if (why%stamp > 0) then
                if (visit_at(self%ground, x) == 0) verdict = proposes
                if (verdict /= proposes) call tell_polish(inner, why%stamp, self%ground, visit_at(self%ground, x))
            else if (out%count > 0) then
                verdict = waits
            else if (inner%status /= bobyqa_running) then
                self%roughness = inner%search%roughness
                if (k > 0) self%ground%limits%tolerance(:k) = inner%values%limits%tolerance(:k)
                if (k > 0) call set_tolerance(values, self%ground%limits%tolerance)
                if (self%stage == finishing .or. inner%status == bobyqa_diverged) self%status = inner%status
                if (self%status == bobyqa_running) call learn_units(inner, self%ground, first_radius)
                if (self%status == bobyqa_running) call settle(self, self%walk%centre, values, stat)
            end if
        end associate
    end subroutine follow_inner

    !> Moves on to the next rival. False once all have had their turn.
    logical function next_rival(self) result(is_left)
        type(lattice), intent(inout) :: self
        real(wp) :: turns

        is_left = .true.
        do while (is_left)
            self%turn = self%turn + 1
            turns = merge(wider_turns, 0, self%kind == wider .and. self%axis == 0)
            if (self%ground%limits%nonlinear > 0) turns = 2*turns
            if (self%kind /= wider .and. self%axis > 0) then
                associate (set => self%ground%sets(self%axis))
                    if (self%kind == other_label .and. set%form == category) turns = count_allowed(set, &
                        self%ground%lower(self%axis), self%ground%upper(self%axis))
                    if (self%kind /= other_label .and. is_ordered(set)) turns = 2
                end associate
            end if
            if (self%turn <= turns) return
            self%turn = 0
            self%axis = modulo(self%axis + 1, self%ground%n + 1)
            if (self%axis == 0) self%kind = self%kind + 1
            is_left = self%kind <= strict_neighbour
        end do
    end function next_rival

    subroutine start_rival(self, out, x, verdict, stat)
        type(lattice), intent(inout) :: self
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: verdict, stat

        associate (ground => self%ground, walk => self%walk)
            walk%is_held = ground%sets%form == category
            walk%is_bold = .false.
            if (.not. next_rival(self)) then
                if (any(ground%sets%form == continuous)) call polish(self, self%best, finishing, stat)
                if (self%stage /= finishing) self%status = bobyqa_converged
            else if (self%kind == wider) then
                if (any(is_ordered(ground%sets))) call race_from(self, self%best)
            else if (rival_point(self, out, x, stat)) then
                if (visit_at(ground, x) > 0) call race_from(self, visit_at(ground, x))
                if (visit_at(ground, x) > 0) return
                self%stage = awaiting_rival
                verdict = proposes
            end if
        end associate
    end subroutine start_rival

    !> False if there is none, or the models rule it out. A strict neighbour is checked whatever they say.
    logical function rival_point(self, out, x, stat) result(has_point)
        type(lattice), intent(inout) :: self
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: stat
        real(wp) :: value, chance

        associate (ground => self%ground, walk => self%walk, i => self%axis, side => 2*self%turn - 3)
            x = ground%x(:, self%best)
            value = merge(ground%lower(i) + self%turn - 1, next_allowed(ground%sets(i), x(i), side), &
                self%kind == other_label)
            has_point = abs(value - x(i)) > 0 .and. value >= ground%lower(i) .and. value <= ground%upper(i)
            if (.not. has_point) return
            walk%is_held(i) = .true.
            if (self%kind == strict_neighbour) walk%is_held = ground%sets%form /= continuous
            if (self%kind == other_label) then
                x(i) = value
                has_point = made_allowed(walk, ground, out, x, i)
                return
            end if
            call model_near(walk, ground, self%best, rival_radius(self), stat)
            chance = neighbour_point(walk, ground, out, i, side, x)
            has_point = stat == 0 .and. chance > merge(-huge(chance), 0.0_wp, self%kind == strict_neighbour)
        end associate
    end function rival_point

    pure real(wp) function rival_radius(self) result(radius)
        type(lattice), intent(in) :: self
        integer :: i

        associate (ground => self%ground, x => self%ground%x(:, self%best))
            radius = first_radius
            if (self%kind > other_label) radius = pitch_share(ground, self%axis, x(self%axis))
            if (self%kind /= wider) return
            radius = 0
            do i = 1, ground%n
                radius = max(radius, pitch_share(ground, i, x(i))*widening**modulo(self%turn - 1, wider_turns))
            end do
            radius = radius*2
        end associate
    end function rival_radius

    subroutine race_from(self, k)
        type(lattice), intent(inout) :: self
        integer, value :: k
        real(wp) :: radius

        self%stage = choosing_rival
        if (.not. is_finite(self%ground%f(k))) return
        radius = rival_radius(self)
        call begin_walk(self%walk, self%ground, k, radius, &
            merge(radius, min(radius, finest(self, k, rival_end)), self%kind == wider), self%best, &
            fills=self%kind == other_label)
        self%walk%is_bold = self%kind == wider .and. self%turn > wider_turns
        self%stage = racing
    end subroutine race_from

    subroutine absorb(self, x, why, f, outputs, iterated)
        class(lattice), intent(inout) :: self
        real(wp), contiguous, intent(in) :: x(:), outputs(:)
        type(purpose), intent(in) :: why
        real(wp), intent(in) :: f
        logical, intent(out) :: iterated

        call self%offer(x, f, outputs, .true.)
        iterated = why%kind /= opening
        if (why%stamp > 0 .and. self%status == bobyqa_running) then
            call tell_polish(self%inner, why%stamp, self%ground, visit_at(self%ground, x))
        end if
    end subroutine absorb

    subroutine offer(self, x, f, outputs, is_near)
        class(lattice), intent(inout) :: self
        real(wp), contiguous, intent(in) :: x(:), outputs(:)
        real(wp), intent(in) :: f
        logical, intent(in) :: is_near
        integer :: stat

        if (visit_at(self%ground, x) > 0) return
        call add_visit(self%ground, x, f, outputs, stat)
        if (stat /= 0) self%status = bobyqa_no_memory
    end subroutine offer

    subroutine learn(self, values, x, f, outputs)
        class(lattice), intent(inout) :: self
        type(gate), intent(inout) :: values
        real(wp), contiguous, intent(in) :: x(:, :), f(:), outputs(:, :)
        integer :: k

        do k = 1, size(f)
            call self%offer(x(:, k), f(k), outputs(:, k), .true.)
        end do
    end subroutine learn

    subroutine restart(self, x)
        class(lattice), intent(inout) :: self
        real(wp), contiguous, intent(in) :: x(:)

        self%status = bobyqa_running
        self%stated%x0 = x
        self%ground%count = 0
        self%kind = wider
        self%axis = 0
        self%turn = 0
        self%stage = opening
    end subroutine restart

    subroutine omit(self, count)
        class(lattice), intent(inout) :: self
        integer, intent(in) :: count

        self%omitted = count
    end subroutine omit

    subroutine magnify(self, factor)
        class(lattice), intent(inout) :: self
        real(wp), intent(in) :: factor

        self%magnifier = self%magnifier*factor
    end subroutine magnify

    subroutine first_steps(self, steps)
        class(lattice), intent(in) :: self
        real(wp), intent(inout) :: steps(:)

        steps = first_radius*self%ground%unit
    end subroutine first_steps

    !> What follows is known only from the last inner run, and so only for the continuous variables.
    pure logical function has_finish(self)
        class(lattice), intent(in) :: self

        has_finish = self%stage == finishing
        if (has_finish) has_finish = has_derivatives(self%inner)
    end function has_finish

    subroutine derivatives(self, gradient, hessian)
        class(lattice), intent(in) :: self
        real(wp), contiguous, intent(inout) :: gradient(:), hessian(:, :)
        real(wp), allocatable :: first(:), second(:, :)
        integer :: stat

        if (.not. has_finish(self)) return
        associate (free => self%inner%map%free, n => size(self%inner%map%free))
            allocate (first(n), second(n, n), source=gradient(1), stat=stat)
            if (stat /= 0) return
            call self%inner%search%derivatives(first, second)
            gradient(free) = first
            hessian(free, free) = second
        end associate
    end subroutine derivatives

    subroutine uncertainty(self, jacobian, covariance)
        class(lattice), intent(inout) :: self
        real(wp), contiguous, intent(inout) :: jacobian(:, :), covariance(:, :)
        real(wp), allocatable :: columns(:, :), square(:, :)
        integer :: stat

        if (.not. has_finish(self)) return
        associate (free => self%inner%map%free, n => size(self%inner%map%free))
            allocate (columns(size(jacobian, 1), n), square(n, n + 1), source=covariance(1, 1), stat=stat)
            if (stat /= 0) return
            call self%inner%search%uncertainty(columns, square)
            jacobian(:, free) = columns
            covariance(free, free) = square(:, :n)
            if (size(covariance, 2) > size(covariance, 1)) covariance(free, size(covariance, 2)) = square(:, n + 1)
        end associate
    end subroutine uncertainty

    subroutine multipliers(self, values)
        class(lattice), intent(in) :: self
        real(wp), contiguous, intent(inout) :: values(:)

        if (self%stage /= finishing) return
        if (size(self%inner%map%free) > 0) call self%inner%search%multipliers(values)
    end subroutine multipliers

    subroutine interval(self, i, ends)
        class(lattice), intent(in) :: self
        integer, intent(in) :: i
        real(wp), intent(inout) :: ends(2)

        if (.not. has_finish(self)) return
        if (any(self%inner%map%free == i)) call self%inner%search%interval(count(self%inner%map%free <= i), ends)
    end subroutine interval

end module bobyqa_lattice
