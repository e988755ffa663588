!> The search when some variables are discrete. A choice is a value for each of those. Models over all the variables
!> propose long moves, and the usual method solves the continuous subproblem of a choice. The search ends when the
!> subproblem of each neighbouring choice has been solved, or followed until it clearly cannot beat the best.
module bobyqa_lattice
    use bobyqa_kinds, only: wp, infinity, is_finite
    use bobyqa_status, only: bobyqa_running, bobyqa_converged, bobyqa_no_memory, bobyqa_infeasible, bobyqa_diverged
    use bobyqa_options, only: settings
    use bobyqa_choices, only: continuous, category, count_allowed
    use bobyqa_constraints, only: constraints, copy_constraints
    use bobyqa_dice, only: dice
    use bobyqa_watch, only: is_suspicious
    use bobyqa_gate, only: gate, set_tolerance
    use bobyqa_pending, only: purpose, pending, holds
    use bobyqa_method, only: method, moves_on, proposes, waits
    use bobyqa_run, only: run, ask, has_derivatives
    use bobyqa_beginning, only: variable
    use bobyqa_visits, only: visits, add_visit, visit_at, coordinate, value_at, pitch, is_ordered, same_choice, &
        keeps_limits, knowledge_of, conclude, unexplored, ruled_out, solved
    use bobyqa_regression, only: allocate_models
    use bobyqa_branching, only: allocate_tree
    use bobyqa_lattice_descent, only: walker, begin_walk, next_of_walk, spare_point, model_near, predicted_point, &
        made_allowed, merit_of_visit, first_radius, pitch_share
    use bobyqa_sweeps, only: sweeper, allocate_sweeper, begin_sweeps, next_of_sweeps
    use bobyqa_neighbours, only: cursor, next_neighbour, next_swap, choose_swapped, most_swapped
    use bobyqa_fresh_points, only: opening_point, safe_point
    use bobyqa_subproblem, only: begin_subproblem, tell_subproblem, measure_steps
    implicit none
    private
    public :: new_lattice

    !> The stages. In the last four a subproblem is being run: until its first step, which measures the continuous
    !> variables; for the best choice; for another; and for the answer, to the user's accuracy.
    enum, bind(c)
        enumerator :: opening, trying_labels, descending, choosing, awaiting, racing
        enumerator :: scaling, solving, checking, finishing
    end enum

    !> The kinds of move that the best choice must withstand, in their order. A leap repeats the last move twice over.
    !> A wider walk goes wherever wider models lead, and then boldly. The next two walk with one variable held at another
    !> value, while all the others may move. A check lets only the continuous variables move.
    enum, bind(c)
        enumerator :: leap, wider_walk, label_walk, neighbour_walk, swap, walk_after_swaps, check, none_left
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
        integer :: best = 0, before = 0        !! among the visits: that to beat, and that of the choice before
        integer :: kind = leap                 !! of the latest move
        type(cursor) :: place                  !! among the moves of that kind
        integer :: swapped(most_swapped) = 0
        real(wp), allocatable :: trial(:)      !! the first point of that move
        !> What the subproblem of the best choice has measured: the first steps, and the Hessian of f.
        real(wp), allocatable :: steps(:), hessian(:, :)
        integer :: spares = 0                  !! the points for idle workers since none was out
        integer :: safe_points = 0             !! since the last value
        type(dice) :: luck
    contains
        procedure :: start, move, absorb, derivatives, first_steps, constrain, learn, offer, omit, magnify
        procedure :: uncertainty, multipliers, interval, restart
    end type lattice

    integer, parameter :: most_for_regression = 40  !! variables. Its work grows as their cube, at each point
    !> As shares of a unit: where a walk hands over to the subproblem, and where a walk from another choice ends.
    real(wp), parameter :: handover = 1.0e-2_wp, rival_end = 1.0e-2_wp
    real(wp), parameter :: rough_end = 1.0e-4_wp  !! of a first step: the accuracy of each subproblem but the last
    !> The first reach of a walk, in the first steps of a subproblem: for f alone, and for a fit, whose steps are short.
    real(wp), parameter :: steps_in_reach = 3, fit_steps_in_reach = 10
    real(wp), parameter :: most_growth = 100  !! of a continuous variable's unit, beyond what was measured
    real(wp), parameter :: widening = 3
    integer, parameter :: wider_turns = 2
    integer, parameter :: most_failures = 10  !! for each variable, after which a choice is taken to have no value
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
        if (stat == 0 .and. self%ground%n > most_for_regression) call allocate_sweeper(self%sweeps, self%ground, stat)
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
        else if (self%stage == descending .and. is_wide(self)) then
            verdict = merge(waits, moves_on, out%count > 0)
            if (next_of_sweeps(self%sweeps, self%walk, self%ground, out, x)) verdict = proposes
            if (has_run_away(self, x)) self%status = bobyqa_diverged
            if (verdict == moves_on) call review(self, values, stat)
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
            call choose_move(self, out, x, verdict, stat)
        else if (self%stage == awaiting) then
            call follow_trial(self, values, stat)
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

    !> Sweeps move one variable at a time, which a kept equality does not allow.
    pure logical function is_wide(self)
        type(lattice), intent(in) :: self

        is_wide = self%ground%n > most_for_regression
        associate (limits => self%ground%limits, k => self%ground%limits%nonlinear)
            if (limits%count > k) is_wide = is_wide .and. .not. any(limits%is_kept &
                .and. limits%lower(k + 1:) >= limits%upper(k + 1:))
        end associate
    end function is_wide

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

        self%best = best_visit(self, values)
        first = self%stated%x0
        if (self%best > 0) then
            self%place = cursor()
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
        if (k == 0) k = self%best
    end function best_visit

    !> Every label gets one evaluation before anything is refined. Then the continuous variables are measured.
    subroutine try_label(self, values, out, x, verdict, stat)
        type(lattice), intent(inout) :: self
        type(gate), intent(in) :: values
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: verdict, stat

        associate (ground => self%ground)
            self%best = best_visit(self, values)
            x = ground%x(:, self%best)
            if (next_neighbour(self%place, ground, .true., .false., x)) then
                if (made_allowed(self%walk, ground, out, x, self%place%axis)) then
                    if (visit_at(ground, x) == 0 .and. .not. holds(out, x)) verdict = proposes
                end if
            else if (out%count > 0) then
                verdict = waits
            else if (.not. any(is_ordered(ground%sets))) then
                call review(self, values, stat)
            else if (any(ground%sets%form == continuous)) then
                call run_subproblem(self, x, scaling, values, stat)
            else
                call descend_from(self, self%best, first_radius)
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
        if (is_wide(self)) call begin_sweeps(self%sweeps, self%walk, self%ground)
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
            if (has_run_away(self, x)) then
                self%status = bobyqa_diverged
            else if (self%stage == racing .and. has_won(self)) then
                verdict = moves_on
                call descend_from(self, walk%centre, walk%radius)
            else if (verdict == proposes) then
                return
            else if (self%stage == descending .and. knowledge_of(ground, ground%x(:, walk%centre)) == unexplored) then
                call run_subproblem(self, ground%x(:, walk%centre), merge(solving, checking, self%before == 0), &
                    values, stat)
            else
                call review(self, values, stat)
            end if
        end associate
    end subroutine follow_walk

    pure logical function has_won(self)
        type(lattice), intent(in) :: self

        associate (walk => self%walk, ground => self%ground)
            has_won = merit_of_visit(walk, ground, walk%centre) < merit_of_visit(walk, ground, self%best)
            if (has_won) has_won = .not. same_choice(ground, ground%x(:, walk%centre), ground%x(:, self%best))
            if (has_won .and. any(ground%sets%form == continuous)) then
                has_won = knowledge_of(ground, ground%x(:, walk%centre)) == unexplored
            end if
        end associate
    end function has_won

    !> After a descent or a move. The best choice is solved, unless that has been done. If it is new, the moves begin again.
    subroutine review(self, values, stat)
        type(lattice), intent(inout) :: self
        type(gate), intent(in) :: values
        integer, intent(inout) :: stat
        integer :: best

        best = best_visit(self, values)
        associate (ground => self%ground)
            if (knowledge_of(ground, ground%x(:, best)) /= solved) then
                call run_subproblem(self, ground%x(:, best), solving, values, stat)
                return
            end if
            if (self%before == 0 .or. .not. same_choice(ground, ground%x(:, best), ground%x(:, self%best))) then
                self%before = merge(best, self%best, self%before == 0)
                self%kind = leap
                self%place = cursor(first=max(self%place%axis, 1))
            end if
        end associate
        self%best = best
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
            .and. all(abs(x - self%ground%x(:, self%best)) <= 0 .or. self%ground%sets%form /= category)
    end function shares_curvature

    subroutine follow_inner(self, values, out, x, why, verdict, stat)
        type(lattice), intent(inout) :: self
        type(gate), intent(inout) :: values
        type(pending), intent(in) :: out
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        integer, intent(inout) :: verdict, stat
        logical :: is_cut

        associate (inner => self%inner)
            is_cut = self%stage == scaling .and. inner%nit > 0
            if (.not. is_finite(inner%values%best_f)) is_cut = inner%values%nfev > most_failures*size(inner%map%free)
            if (.not. is_cut) why%stamp = ask(inner, x)
            self%resolution = min(self%resolution, inner%rho)
            if (why%stamp > 0) then
                if (visit_at(self%ground, x) == 0) verdict = proposes
                if (verdict /= proposes) call tell_subproblem(inner, why%stamp, self%ground, visit_at(self%ground, x))
            else if (out%count > 0) then
                verdict = waits
            else if (is_cut .or. inner%status /= bobyqa_running) then
                call end_subproblem(self, values, stat)
            end if
        end associate
    end subroutine follow_inner

    subroutine end_subproblem(self, values, stat)
        type(lattice), intent(inout) :: self
        type(gate), intent(inout) :: values
        integer, intent(inout) :: stat
        logical :: is_best
        integer :: best

        associate (inner => self%inner, ground => self%ground, k => self%ground%limits%nonlinear)
            if (self%stage /= checking .or. inner%values%is_feasible .and. inner%values%best_f < inner%options%cutoff) &
                call adopt_tolerances(self, values)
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
                call review(self, values, stat)
            end if
        end associate
    end subroutine end_subproblem

    subroutine adopt_tolerances(self, values)
        type(lattice), intent(inout) :: self
        type(gate), intent(inout) :: values

        associate (limits => self%ground%limits, k => self%ground%limits%nonlinear)
            if (k == 0 .or. .not. is_finite(self%inner%values%best_f)) return
            limits%tolerance(:k) = self%inner%values%limits%tolerance(:k)
            call set_tolerance(values, limits%tolerance)
        end associate
    end subroutine adopt_tolerances

    !> The walks take their units from the steps that the subproblem has measured.
    subroutine adopt_scales(self, gain)
        type(lattice), intent(inout) :: self
        real(wp), intent(in) :: gain

        if (.not. is_finite(self%inner%values%best_f)) return
        call measure_steps(self%inner, gain, self%steps, self%hessian)
        associate (ground => self%ground, factor => merge(fit_steps_in_reach, steps_in_reach, self%options%least_squares))
            where (self%steps > 0)
                ground%widest = min(ground%upper/2 - ground%lower/2, most_growth*factor*self%steps/first_radius/2)*2
                ground%unit = min(factor*self%steps/first_radius, ground%widest)
            end where
        end associate
    end subroutine adopt_scales

    !> Begins the next move that the best choice must withstand; or if none is left, the last subproblem.
    subroutine choose_move(self, out, x, verdict, stat)
        type(lattice), intent(inout) :: self
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: verdict, stat
        logical :: has_point

        associate (ground => self%ground, walk => self%walk)
            walk%is_held = ground%sets%form == category
            walk%is_bold = .false.
            x = ground%x(:, self%best)
            if (.not. next_move(self, x, stat)) then
                self%kind = self%kind + 1
                self%place = cursor(first=self%place%first)
                if (self%kind == none_left) self%stage = awaiting
                return
            end if
            self%trial = x
            if (self%kind == wider_walk .or. self%kind == walk_after_swaps) then
                call race_from(self, self%best)
                return
            end if
            has_point = first_point(self, out, x, stat)
            if (has_point .and. visit_at(ground, x) == 0) verdict = proposes
            if (has_point .and. self%kind /= check .and. self%kind /= leap) self%trial = x
            if (has_point .or. self%kind == check) self%stage = awaiting
        end associate
    end subroutine choose_move

    !> Moves x to the choice of the next move of the present kind. False if there is none.
    logical function next_move(self, x, stat) result(has_any)
        type(lattice), intent(inout) :: self
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: stat
        logical :: may_walk
        integer :: i

        associate (ground => self%ground, place => self%place)
            may_walk = any(is_ordered(ground%sets)) .and. .not. is_wide(self)
            select case (self%kind)
            case (leap)
                do i = 1, ground%n
                    if (is_ordered(ground%sets(i))) x(i) = value_at(ground, i, 3*coordinate(ground%sets(i), x(i)) &
                        - 2*coordinate(ground%sets(i), ground%x(i, self%before)))
                end do
                place%turn = place%turn + 1
                has_any = place%turn == 1 .and. knowledge_of(ground, x) == unexplored .and. is_short_move(self)
            case (wider_walk, walk_after_swaps)
                place%turn = place%turn + 1
                has_any = may_walk .and. place%turn <= wider_turns*merge(2, 1, ground%limits%nonlinear > 0)
                if (self%kind == walk_after_swaps) has_any = may_walk .and. place%turn == 1 .and. self%swapped(2) > 0
            case (label_walk, neighbour_walk)
                has_any = may_walk
                if (has_any) has_any = next_neighbour(place, ground, self%kind == label_walk, &
                    self%kind == neighbour_walk, x)
            case (swap)
                if (place%done == 0) then
                    if (.not. is_wide(self)) call model_near(self%walk, ground, self%best, first_radius, stat)
                    call choose_swapped(ground, self%walk%model, self%swapped)
                end if
                has_any = next_swap(place, ground, self%swapped, x)
            case default
                do
                    x = ground%x(:, self%best)
                    has_any = next_neighbour(place, ground, .true., .true., x)
                    if (.not. has_any) exit
                    if (knowledge_of(ground, x) == unexplored) exit
                end do
            end select
        end associate
    end function next_move

    !> Whether one variable alone led to the best choice, as it does where the models are of little use.
    pure logical function is_short_move(self)
        type(lattice), intent(in) :: self

        associate (ground => self%ground)
            is_short_move = count(abs(ground%x(:, self%best) - ground%x(:, self%before)) > 0 &
                .and. ground%sets%form /= continuous) == 1
        end associate
    end function is_short_move

    !> Moves the variables of x that the move does not hold to where the models expect them. False if there is no such
    !> point, or if the models rule out a walk. They never rule out a check.
    logical function first_point(self, out, x, stat) result(has_point)
        type(lattice), intent(inout) :: self
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: stat
        logical :: is_walk

        associate (ground => self%ground, walk => self%walk)
            is_walk = self%kind == label_walk .or. self%kind == neighbour_walk
            if (is_walk) walk%is_held(self%place%axis) = .true.
            if (.not. is_walk) walk%is_held = ground%sets%form /= continuous
            if (all(walk%is_held)) then
                has_point = keeps_limits(ground, x)
            else if (is_wide(self) .or. self%kind == leap &
                .or. any(abs(x - ground%x(:, self%best)) > 0 .and. ground%sets%form == category)) then
                has_point = made_allowed(walk, ground, out, x, 0)
            else
                call model_near(walk, ground, self%best, rival_radius(self), stat)
                has_point = stat == 0
                if (has_point) has_point = predicted_point(walk, ground, out, x) > merge(0.0_wp, -infinity, is_walk)
            end if
        end associate
    end function first_point

    !> Once the first point of a move has its value.
    subroutine follow_trial(self, values, stat)
        type(lattice), intent(inout) :: self
        type(gate), intent(in) :: values
        integer, intent(inout) :: stat
        logical :: is_mixed

        associate (ground => self%ground)
            is_mixed = any(ground%sets%form == continuous)
            if (self%kind == label_walk .or. self%kind == neighbour_walk) then
                call race_from(self, visit_at(ground, self%trial))
            else if (self%kind == none_left .and. same_choice(ground, ground%x(:, best_visit(self, values)), &
                ground%x(:, self%best))) then
                if (is_mixed) call run_subproblem(self, ground%x(:, self%best), finishing, values, stat)
                if (.not. is_mixed) self%status = bobyqa_converged
            else if (is_mixed .and. (self%kind == check .or. self%kind == leap)) then
                call run_subproblem(self, self%trial, checking, values, stat)
            else
                call review(self, values, stat)
            end if
        end associate
    end subroutine follow_trial

    pure real(wp) function rival_radius(self) result(radius)
        type(lattice), intent(in) :: self
        integer :: i

        associate (ground => self%ground, x => self%ground%x(:, self%best), axis => self%place%axis)
            radius = first_radius
            if (self%kind == neighbour_walk .or. self%kind == check) radius = pitch_share(ground, axis, x(axis))
            if (self%kind /= wider_walk .and. self%kind /= walk_after_swaps) return
            radius = 0
            do i = 1, ground%n
                radius = max(radius, pitch_share(ground, i, x(i))*widening**modulo(self%place%turn - 1, wider_turns))
            end do
            radius = radius*2
        end associate
    end function rival_radius

    subroutine race_from(self, k)
        type(lattice), intent(inout) :: self
        integer, value :: k
        real(wp) :: radius

        self%stage = choosing
        if (.not. is_finite(self%ground%f(k))) return
        radius = rival_radius(self)
        call begin_walk(self%walk, self%ground, k, radius, merge(min(radius, finest(self, k, rival_end)), radius, &
            self%kind == label_walk .or. self%kind == neighbour_walk), self%best, fills=self%kind == label_walk)
        self%walk%is_bold = self%kind == wider_walk .and. self%place%turn > wider_turns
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
        self%best = 0
        self%before = 0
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
