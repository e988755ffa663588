!> The search when some variables are discrete. A choice is a value for each of those. Models over all the variables
!> propose long moves, and the usual method solves the continuous subproblem of a choice. The search ends when the
!> subproblem of each neighbouring choice has been solved, or followed until it clearly cannot beat the best.
module bobyqa_lattice
    use bobyqa_kinds, only: wp, long, is_finite
    use bobyqa_status, only: bobyqa_running, bobyqa_converged, bobyqa_no_memory, bobyqa_infeasible, bobyqa_diverged
    use bobyqa_options, only: settings
    use bobyqa_choices, only: continuous, category, count_allowed
    use bobyqa_constraints, only: constraints, copy_constraints
    use bobyqa_dice, only: dice
    use bobyqa_watch, only: is_suspicious
    use bobyqa_gate, only: gate, set_tolerance, admit
    use bobyqa_pending, only: purpose, pending, holds
    use bobyqa_method, only: method, moves_on, proposes, waits
    use bobyqa_run, only: run, ask, has_derivatives
    use bobyqa_beginning, only: variable
    use bobyqa_visits, only: visits, add_visit, visit_at, coordinate, pitch, is_ordered, same_choice, &
        keeps_limits, knowledge_of, conclude, unexplored, ruled_out, unfinished, solved
    use bobyqa_regression, only: allocate_models
    use bobyqa_branching, only: allocate_tree
    use bobyqa_lattice_descent, only: walker, begin_walk, next_of_walk, spare_point, made_allowed, &
        merit_of_visit, first_radius, pitch_share
    use bobyqa_sweeps, only: sweeper, allocate_sweeper, begin_sweeps, next_of_sweeps, begins_with_sweeps
    use bobyqa_neighbours, only: cursor, next_neighbour
    use bobyqa_moves, only: move_list, begin_moves, next_move, first_point, radius_of_move, is_wider_walk, holds_one, &
        is_bold, leap, label_walk, check, none_left
    use bobyqa_fresh_points, only: opening_point, safe_point
    use bobyqa_subproblem, only: begin_subproblem, tell_subproblem, measure_steps
    implicit none
    private
    public :: new_lattice

    !> The stages. In the last four a subproblem is being run: until its first step, which measures the continuous
    !> variables; for the best choice; for another; and for the answer, to the user's accuracy.
    enum, bind(c)
        enumerator :: opening, trying_labels, sweeping, descending, choosing, awaiting, racing
        enumerator :: scaling, solving, checking, finishing
    end enum

    type, extends(method) :: lattice
        type(settings) :: options
        type(variable), allocatable :: stated(:)
        real(wp), allocatable :: counts(:)
        integer :: omitted = 0
        real(wp) :: magnifier = 1
        type(visits) :: ground
        type(walker) :: walk
        type(sweeper) :: sweeps
        type(run), allocatable :: inner
        integer :: stage = opening
        type(move_list) :: moves
        real(wp), allocatable :: trial(:)      !! the first point of the latest move, or the subproblem's latest
        integer(long) :: ticket = 0            !! of that, while it waits for the same point to come back
        !> What the subproblem of the best choice has measured: the first steps, and the Hessian of f.
        real(wp), allocatable :: steps(:), hessian(:, :)
        integer :: spares = 0                  !! the points for idle workers since none was out
        integer :: safe_points = 0             !! since the last value
        type(dice) :: luck
    contains
        procedure :: start, move, absorb, derivatives, first_steps, constrain, learn, offer, omit, magnify
        procedure :: uncertainty, multipliers, interval, restart
    end type lattice

    !> As shares of a unit: where a walk hands over to the subproblem, and where a walk from another choice ends.
    real(wp), parameter :: handover = 1.0e-2_wp, rival_end = 1.0e-3_wp
    real(wp), parameter :: rough_end = 1.0e-4_wp  !! of a first step: the accuracy of each subproblem but the last
    !> The first reach of a walk, in the first steps of a subproblem: for f alone, and for a fit, whose steps are short.
    real(wp), parameter :: steps_in_reach = 3, fit_steps_in_reach = 10
    real(wp), parameter :: most_growth = 100  !! of a continuous variable's unit, beyond what was measured
    real(wp), parameter :: trusted_box = 10   !! its range is its unit, unless that is so many times what was measured
    integer, parameter :: most_failures = 10  !! for each variable, after which a choice is taken to have no value
    real(wp), parameter :: lost_share = 1.0e-12_wp  !! of a unit: a move that no subproblem needs to resolve
    integer, parameter :: most_safe_points = 5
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
                ground%f(0), ground%outputs(0, 0), ground%keys(0), ground%knowledge(0), self%stated(n), &
                self%walk%is_held(n), self%trial(n), stat=stat)
            associate (free => count(options%sets%form == continuous))
                if (stat == 0) allocate (self%steps(n), self%hessian(free, free), source=0.0_wp, stat=stat)
            end associate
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

    !> That of a continuous variable serves only until its subproblem has measured it.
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
        if (stat == 0 .and. begins_with_sweeps(self%ground)) call allocate_sweeper(self%sweeps, self%ground, stat)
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
        if (shows_life(self, values, out, x)) then
            verdict = proposes
        else if (self%stage >= scaling) then
            call follow_inner(self, values, out, x, why, verdict, stat)
        else if (self%stage == trying_labels) then
            call try_label(self, values, out, x, verdict, stat)
        else if (self%stage == sweeping) then
            verdict = merge(waits, moves_on, out%count > 0)
            if (next_of_sweeps(self%sweeps, self%walk, self%ground, out, x)) verdict = proposes
            if (has_run_away(self, x)) self%status = bobyqa_diverged
            if (verdict == moves_on) call end_descent(self, values, stat)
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
        else if (self%stage == choosing) then
            call choose_move(self, values%is_feasible, out, x, verdict, stat)
        else if (self%stage == awaiting) then
            call follow_trial(self, values, x, verdict, stat)
        else
            call follow_walk(self, values, out, x, verdict, stat)
        end if
        if (stat /= 0) self%status = bobyqa_no_memory
    end subroutine move

    !> After a run of failures the driver would evaluate the best point again, to tell an outage. A new point that has a
    !> value tells as much.
    logical function shows_life(self, values, out, x) result(has_point)
        type(lattice), intent(inout) :: self
        type(gate), intent(in) :: values
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)

        if (values%lookout%failures == 0) self%safe_points = 0
        has_point = is_suspicious(values%lookout, has_ended=.true.) .and. out%count == 0 .and. self%stage /= opening &
            .and. self%safe_points < most_safe_points
        if (.not. has_point) return
        self%safe_points = self%safe_points + 1
        has_point = safe_point(self%ground, self%luck, x)
    end function shows_life

    pure logical function is_exhausted(ground)
        type(visits), intent(in) :: ground

        is_exhausted = ground%count >= product(count_allowed(ground%sets, ground%lower, ground%upper))
    end function is_exhausted

    pure logical function has_run_away(self, x)
        type(lattice), intent(in) :: self
        real(wp), intent(in) :: x(:)

        has_run_away = self%walk%radius > run_away .or. any(abs(x) > run_away .and. self%ground%sets%form < continuous)
    end function has_run_away

    subroutine open_search(self, values, out, x, verdict)
        type(lattice), intent(inout) :: self
        type(gate), intent(in) :: values
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: verdict
        real(wp) :: first(self%ground%n)

        self%moves%best = best_visit(self, values)
        first = self%stated%x0
        if (self%moves%best > 0) then
            self%moves%place = cursor()
            self%stage = trying_labels
        else if (opening_point(self%walk, self%ground, out, first, self%luck, x)) then
            verdict = proposes
        else
            self%status = merge(bobyqa_converged, bobyqa_infeasible, self%ground%count > 0)
        end if
    end subroutine open_search

    !> The gate's best point; or if that has no value, the last visit that was the best.
    pure integer function best_visit(self, values) result(k)
        type(lattice), intent(in) :: self
        type(gate), intent(in) :: values

        k = visit_at(self%ground, values%best_x)
        if (k > 0) k = merge(k, 0, is_finite(self%ground%f(k)))
        if (k == 0) k = self%moves%best
    end function best_visit

    !> Every label gets one evaluation before anything is refined. Then the continuous variables are measured.
    subroutine try_label(self, values, out, x, verdict, stat)
        type(lattice), intent(inout) :: self
        type(gate), intent(in) :: values
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: verdict, stat

        associate (ground => self%ground)
            self%moves%best = best_visit(self, values)
            x = ground%x(:, self%moves%best)
            if (next_neighbour(self%moves%place, ground, .true., .false., x)) then
                if (made_allowed(self%walk, ground, out, x, self%moves%place%axis)) then
                    if (visit_at(ground, x) == 0 .and. .not. holds(out, x)) verdict = proposes
                end if
            else if (out%count > 0) then
                verdict = waits
            else if (.not. any(is_ordered(ground%sets))) then
                call review(self, values, stat)
            else if (any(ground%sets%form == continuous)) then
                call run_subproblem(self, x, scaling, values, stat)
            else
                call descend_from(self, self%moves%best, first_radius)
            end if
        end associate
    end subroutine try_label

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
            rival_of=0, fills=self%stage /= racing)
        self%stage = merge(sweeping, descending, self%stage /= racing .and. begins_with_sweeps(self%ground))
        if (self%stage == sweeping) call begin_sweeps(self%sweeps, self%walk, self%ground)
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
            if (has_run_away(self, x)) then
                self%status = bobyqa_diverged
            else if (self%stage == racing .and. has_won(self)) then
                verdict = moves_on
                call descend_from(self, walk%centre, walk%radius)
            else if (verdict == proposes) then
                return
            else if (self%stage == descending) then
                call end_descent(self, values, stat)
            else
                call review(self, values, stat)
            end if
        end associate
    end subroutine follow_walk

    !> Its last point may break a limit slightly, and so not be the best yet. Its choice is solved all the same.
    subroutine end_descent(self, values, stat)
        type(lattice), intent(inout) :: self
        type(gate), intent(in) :: values
        integer, intent(inout) :: stat

        associate (x => self%ground%x(:, self%walk%centre))
            if (knowledge_of(self%ground, x) == unexplored) then
                call run_subproblem(self, x, merge(solving, checking, self%moves%before == 0), values, stat)
            else
                call review(self, values, stat)
            end if
        end associate
    end subroutine end_descent

    pure logical function has_won(self)
        type(lattice), intent(in) :: self

        associate (walk => self%walk, ground => self%ground)
            has_won = merit_of_visit(walk, ground, walk%centre) < merit_of_visit(walk, ground, self%moves%best)
            if (has_won) has_won = .not. same_choice(ground, ground%x(:, walk%centre), ground%x(:, self%moves%best))
            if (has_won .and. any(ground%sets%form == continuous)) then
                has_won = knowledge_of(ground, ground%x(:, walk%centre)) == unexplored
            end if
        end associate
    end function has_won

    !> After a descent or a move. The best choice is solved, unless it has been. If it is new, the moves begin again.
    subroutine review(self, values, stat)
        type(lattice), intent(inout) :: self
        type(gate), intent(in) :: values
        integer, intent(inout) :: stat
        integer :: best

        best = best_visit(self, values)
        associate (ground => self%ground)
            if (knowledge_of(ground, ground%x(:, best)) < unfinished) then
                call run_subproblem(self, ground%x(:, best), solving, values, stat)
                return
            end if
            if (self%moves%before == 0 &
                .or. .not. same_choice(ground, ground%x(:, best), ground%x(:, self%moves%best))) then
                call begin_moves(self%moves, best)
            end if
        end associate
        self%moves%best = best
        self%stage = choosing
    end subroutine review

    !> For the choice of x. It begins at x only if no visit of that choice has a value.
    subroutine run_subproblem(self, x, stage, values, stat)
        type(lattice), intent(inout), target :: self
        real(wp), intent(in) :: x(:)
        integer, intent(in) :: stage
        type(gate), intent(in) :: values
        integer, intent(out) :: stat
        type(variable) :: v(self%ground%n)
        type(settings) :: options

        options = self%options
        if (allocated(self%counts)) options%counts => self%counts
        v = self%stated
        v%x0 = x
        where (self%steps > 0) v%rhobeg = max(self%steps, v%rhoend)
        if (stage /= finishing) then
            v%rhoend = max(v%rhoend, rough_end*self%steps)
            v%level = 0
            options%errordef = 0
            options%may_give_up = .true.
        end if
        if (stage == checking) then
            if (values%is_feasible) options%cutoff = values%best_f
            if (shares_curvature(self, x)) options%hessian => self%hessian
        end if
        stat = 0
        if (.not. allocated(self%inner)) allocate (self%inner, stat=stat)
        if (stat == 0) call begin_subproblem(self%inner, options, v, self%ground, self%omitted, self%magnifier, stat)
        self%stage = stage
    end subroutine run_subproblem

    !> With the best choice. Another label may be another function altogether, and the models of residuals and of
    !> constraints find their own.
    pure logical function shares_curvature(self, x)
        type(lattice), intent(in) :: self
        real(wp), intent(in) :: x(:)

        shares_curvature = .not. (self%options%least_squares .or. self%options%constrained) &
            .and. all(is_finite(self%hessian)) &
            .and. all(abs(x - self%ground%x(:, self%moves%best)) <= 0 .or. self%ground%sets%form /= category)
    end function shares_curvature

    subroutine follow_inner(self, values, out, x, why, verdict, stat)
        type(lattice), intent(inout) :: self
        type(gate), intent(inout) :: values
        type(pending), intent(in) :: out
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        integer, intent(inout) :: verdict, stat
        real(wp) :: slack(size(x))
        logical :: is_cut
        integer :: k

        associate (inner => self%inner)
            is_cut = self%stage == scaling .and. inner%nit > 0
            if (.not. is_finite(inner%values%best_f)) is_cut = inner%values%nfev > most_failures*size(inner%map%free)
            is_cut = is_cut .or. is_crawling(self)
            if (self%ticket == 0 .and. .not. is_cut) self%ticket = ask(inner, self%trial)
            self%resolution = min(self%resolution, inner%rho)
            if (self%ticket > 0) then
                ! Logarithms that differ by less than this are the same point to the user.
                slack = min(2*epsilon(x)*(1 + abs(self%trial)), lost_share*self%ground%unit)
                verdict = waits
                if (holds(out, self%trial, slack)) return
                x = self%trial
                why%stamp = self%ticket
                self%ticket = 0
                k = visit_at(self%ground, x, slack)
                verdict = merge(proposes, moves_on, k == 0)
                if (k > 0) call tell_subproblem(inner, why%stamp, self%ground, k)
            else if (out%count > 0) then
                verdict = waits
            else if (is_cut .or. inner%status /= bobyqa_running) then
                call end_subproblem(self, values, stat)
            end if
        end associate
    end subroutine follow_inner

    !> Along the edge of a region that fails. That is slow, and the choice is the best already, so it waits for the end.
    pure logical function is_crawling(self)
        type(lattice), intent(in) :: self

        associate (own => self%inner%values)
            is_crawling = self%stage /= finishing .and. self%inner%status == bobyqa_running .and. own%is_feasible &
                .and. own%not_finite > most_failures*(size(self%inner%map%free) + 1)
            if (is_crawling) is_crawling = is_finite(own%best_f)
            if (is_crawling) is_crawling = own%best_f < self%inner%options%cutoff
        end associate
    end function is_crawling

    subroutine end_subproblem(self, values, stat)
        type(lattice), intent(inout) :: self
        type(gate), intent(inout) :: values
        integer, intent(inout) :: stat
        logical :: is_lower, is_best
        integer :: best

        associate (inner => self%inner, ground => self%ground)
            is_lower = inner%values%is_feasible .and. inner%values%best_f < inner%options%cutoff
            if (self%stage /= checking .or. is_lower) call adopt_tolerances(self, values)
            best = best_visit(self, values)
            is_best = same_choice(ground, inner%map%whole, ground%x(:, best))
            if (is_best) self%roughness = inner%search%roughness
            if (self%stage == finishing .or. inner%status == bobyqa_diverged) self%status = inner%status
            if (self%status /= bobyqa_running) return
            if (is_best .or. self%stage == scaling) call adopt_scales(self, ground%f(1) - ground%f(best))
            if (self%stage == scaling) then
                call descend_from(self, best, first_radius)
            else
                call conclude(ground, inner%map%whole, merge(solved, ruled_out, is_best .or. self%stage == solving))
                if (is_crawling(self)) call conclude(ground, inner%map%whole, unfinished)
                call review(self, values, stat)
            end if
        end associate
    end subroutine end_subproblem

    !> Those that the subproblem has measured. Another visit may be the best under them.
    subroutine adopt_tolerances(self, values)
        type(lattice), intent(inout) :: self
        type(gate), intent(inout) :: values
        real(wp) :: unused
        integer :: j

        associate (limits => self%ground%limits, k => self%ground%limits%nonlinear)
            if (k == 0 .or. .not. is_finite(self%inner%values%best_f)) return
            limits%tolerance(:k) = self%inner%values%limits%tolerance(:k)
            call set_tolerance(values, limits%tolerance)
            do j = 1, self%ground%count
                if (is_finite(self%ground%f(j))) unused = admit(values, self%ground%x(:, j), self%ground%f(j), &
                    self%ground%outputs(:, j), paid=.false.)
            end do
        end associate
    end subroutine adopt_tolerances

    !> The walks take their units from the steps that the subproblem has measured. They then balance those, so a
    !> later subproblem only shortens them.
    subroutine adopt_scales(self, gain)
        type(lattice), intent(inout) :: self
        real(wp), intent(in) :: gain
        real(wp) :: units(self%ground%n)

        if (.not. is_finite(self%inner%values%best_f)) return
        call measure_steps(self%inner, gain, self%steps, self%hessian)
        associate (ground => self%ground, &
            factor => merge(fit_steps_in_reach, steps_in_reach, self%options%least_squares))
            where (self%steps > 0)
                ground%widest = min(ground%upper/2 - ground%lower/2, most_growth*factor*self%steps/first_radius/2)*2
                units = min(factor*self%steps/first_radius, ground%widest)
                where (ground%widest/trusted_box < units) units = ground%widest
                ground%unit = merge(units, min(units, ground%unit), self%stage == scaling)
            end where
        end associate
    end subroutine adopt_scales

    !> Begins the next move that the best choice must withstand; or if none is left, the last subproblem.
    subroutine choose_move(self, is_feasible, out, x, verdict, stat)
        type(lattice), intent(inout) :: self
        logical, intent(in) :: is_feasible
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: verdict, stat
        logical :: has_point

        associate (ground => self%ground, walk => self%walk)
            walk%is_held = ground%sets%form == category
            walk%is_bold = .false.
            if (.not. next_move(self%moves, ground, walk, is_feasible, x, stat)) then
                if (self%moves%kind == none_left) self%stage = awaiting
                return
            end if
            self%trial = x
            if (is_wider_walk(self%moves)) then
                call race_from(self, self%moves%best)
                return
            end if
            has_point = first_point(self%moves, ground, walk, out, x, stat)
            if (has_point .and. visit_at(ground, x) == 0) verdict = proposes
            if (has_point .and. self%moves%kind /= check .and. self%moves%kind /= leap) self%trial = x
            if (has_point .or. self%moves%kind == check) self%stage = awaiting
        end associate
    end subroutine choose_move

    !> Once the first point of a move has its value. A check also tries the best point's own continuous values, in case
    !> the models were wrong.
    subroutine follow_trial(self, values, x, verdict, stat)
        type(lattice), intent(inout) :: self
        type(gate), intent(in) :: values
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: verdict, stat
        logical :: is_mixed

        associate (ground => self%ground)
            is_mixed = any(ground%sets%form == continuous)
            if (holds_one(self%moves)) then
                call race_from(self, visit_at(ground, self%trial))
            else if (self%moves%kind == none_left .and. same_choice(ground, ground%x(:, best_visit(self, values)), &
                ground%x(:, self%moves%best))) then
                if (is_mixed) call run_subproblem(self, ground%x(:, self%moves%best), finishing, values, stat)
                if (.not. is_mixed) self%status = bobyqa_converged
            else if (self%moves%kind == check .and. keeps_limits(ground, self%trial) &
                .and. visit_at(ground, self%trial) == 0) then
                x = self%trial
                verdict = proposes
            else if (is_mixed .and. any(self%moves%kind == [check, leap]) .and. .not. is_concluded(self)) then
                call run_subproblem(self, self%trial, checking, values, stat)
            else
                call review(self, values, stat)
            end if
        end associate
    end subroutine follow_trial

    pure logical function is_concluded(self)
        type(lattice), intent(in) :: self

        is_concluded = any(knowledge_of(self%ground, self%trial) == [ruled_out, solved])
    end function is_concluded

    subroutine race_from(self, k)
        type(lattice), intent(inout) :: self
        integer, value :: k
        real(wp) :: radius

        self%stage = choosing
        if (.not. is_finite(self%ground%f(k))) return
        radius = radius_of_move(self%moves, self%ground)
        call begin_walk(self%walk, self%ground, k, radius, merge(min(radius, finest(self, k, rival_end)), radius, &
            holds_one(self%moves)), self%moves%best, fills=self%moves%kind == label_walk)
        self%walk%is_bold = is_bold(self%moves)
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
            call tell_subproblem(self%inner, why%stamp, self%ground, visit_at(self%ground, x))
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
        self%moves%best = 0
        self%moves%before = 0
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
