!> The search when some variables are discrete. A choice is a value for each of those. Models over all the variables
!> propose long moves, and the usual method solves the continuous subproblem of a choice. The search ends when the
!> subproblem of each neighbouring choice has been solved, or followed until it clearly cannot beat the best.
module bobyqa_lattice
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_status, only: bobyqa_running, bobyqa_converged, bobyqa_no_memory, bobyqa_infeasible, bobyqa_diverged
    use bobyqa_options, only: settings
    use bobyqa_choices, only: continuous, category
    use bobyqa_constraints, only: constraints, copy_constraints
    use bobyqa_dice, only: dice
    use bobyqa_watch, only: is_suspicious
    use bobyqa_gate, only: gate
    use bobyqa_pending, only: purpose, pending, holds
    use bobyqa_method, only: method, moves_on, proposes, waits
    use bobyqa_point_record, only: clear_record, visit_at, same_choice, is_exhausted
    use bobyqa_visits, only: visits, open_visits, add_visit, is_ordered, keeps_limits, knowledge_of, conclude, &
        unexplored, ruled_out, unfinished, solved
    use bobyqa_units, only: guess_units, adopt_steps, run_away
    use bobyqa_feasibility, only: estimate_tolerances
    use bobyqa_regression, only: allocate_models
    use bobyqa_branching, only: allocate_tree
    use bobyqa_lattice_descent, only: walker, begin_walk, next_of_walk, spare_point, made_allowed, &
        merit_of_visit, first_radius, pitch_share
    use bobyqa_sweeps, only: sweeper, allocate_sweeper, begin_sweeps, next_of_sweeps, begins_with_sweeps
    use bobyqa_neighbours, only: cursor, next_neighbour
    use bobyqa_moves, only: move_list, begin_moves, next_move, first_point, radius_of_move, is_wider_walk, holds_one, &
        is_bold, is_check, leap, label_walk, none_left
    use bobyqa_fresh_points, only: opening_point, safe_point
    use bobyqa_subproblem, only: subproblem, open_subproblems, begin_subproblem, ask_subproblem, tell_subproblem, &
        is_crawling, adopt_tolerances, measure_scales, scaling, solving, checking, finishing, has_ended, &
        last_derivatives, last_uncertainty, last_multipliers, last_interval
    implicit none
    private
    public :: new_lattice

    !> The stages.
    enum, bind(c)
        enumerator :: opening, trying_labels, sweeping, descending, choosing, awaiting, racing, in_subproblem
    end enum

    type, extends(method) :: lattice
        type(visits) :: ground
        type(walker) :: walk
        type(sweeper) :: sweeps
        type(subproblem) :: sub
        integer :: stage = opening
        type(move_list) :: moves
        real(wp), allocatable :: trial(:)      !! the first point of the latest move
        integer :: judged = 0                  !! the visits from which the tolerances were last estimated
        integer :: spares = 0                  !! the points for idle workers since none was out
        integer :: safe_points = 0             !! since the last value
        type(dice) :: luck
    contains
        procedure :: start, move, absorb, derivatives, first_steps, constrain, learn, offer, omit, magnify
        procedure :: uncertainty, multipliers, interval, restart
    end type lattice

    !> As shares of a unit: where a walk hands over to the subproblem, and where a walk from another choice ends.
    real(wp), parameter :: handover = 1.0e-2_wp, rival_end = 1.0e-3_wp
    integer, parameter :: most_safe_points = 5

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

        call open_visits(self%ground, options%sets, lower, upper, stat)
        if (stat == 0) call open_subproblems(self%sub, options, x, lower, upper, rhobeg, rhoend, stat)
        if (stat == 0) allocate (self%walk%is_held(size(x)), self%trial(size(x)), stat=stat)
        if (stat == 0) call allocate_work(self, stat)
        if (stat /= 0) return
        call guess_units(self%ground, x, rhobeg)
        self%walk%is_held = self%ground%sets%form == category
        self%capacity = 50*size(x)
        self%resolution = first_radius*maxval(self%ground%unit)
    end subroutine start

    subroutine allocate_work(self, stat)
        type(lattice), intent(inout) :: self
        integer, intent(out) :: stat

        call allocate_models(self%walk%model, self%ground, stat)
        if (stat == 0 .and. self%sub%options%constrained) call allocate_models(self%walk%aim, self%ground, stat)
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
        if (self%ground%limits%count > 0 .and. self%ground%count > 2*self%judged .and. self%moves%before == 0) then
            call estimate_tolerances(self%ground, values)
            self%judged = self%ground%count
        end if
        if (shows_life(self, values, out, x)) then
            verdict = proposes
        else if (self%stage == in_subproblem) then
            call follow_subproblem(self, values, out, x, why, verdict, stat)
        else if (self%stage == trying_labels) then
            call try_label(self, values, out, x, verdict, stat)
        else if (self%stage == sweeping) then
            verdict = merge(waits, moves_on, out%count > 0)
            if (next_of_sweeps(self%sweeps, self%walk, self%ground, out, x, stat)) verdict = proposes
            if (has_run_away(self, x)) self%status = bobyqa_diverged
            if (verdict == moves_on .and. stat == 0) call end_descent(self, values, stat)
        else if (out%count > 0) then
            verdict = waits
            ! The walk waits for them all, so one that comes back is not replaced.
            if (self%spares < self%sub%options%workers - 1 &
                .and. (self%stage == descending .or. self%stage == racing)) then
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

    pure logical function has_run_away(self, x)
        type(lattice), intent(in) :: self
        real(wp), intent(in) :: x(:)

        has_run_away = self%walk%radius > run_away .or. any(self%ground%sets%form < continuous &
            .and. abs(x - self%sub%stated%x0) > run_away)
    end function has_run_away

    subroutine open_search(self, values, out, x, verdict)
        type(lattice), intent(inout) :: self
        type(gate), intent(in) :: values
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: verdict
        real(wp) :: first(self%ground%n)

        self%moves%best = best_visit(self, values)
        first = self%sub%stated%x0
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
                call begin_moves(self%moves, best, ground%count)
            end if
        end associate
        self%moves%best = best
        self%stage = choosing
    end subroutine review

    subroutine run_subproblem(self, x, task, values, stat)
        type(lattice), intent(inout) :: self
        real(wp), intent(in) :: x(:)
        integer, intent(in) :: task
        type(gate), intent(in) :: values
        integer, intent(out) :: stat

        call begin_subproblem(self%sub, task, x, self%ground, self%moves%best, values, stat)
        self%stage = in_subproblem
    end subroutine run_subproblem

    subroutine follow_subproblem(self, values, out, x, why, verdict, stat)
        type(lattice), intent(inout) :: self
        type(gate), intent(inout) :: values
        type(pending), intent(in) :: out
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        integer, intent(inout) :: verdict, stat

        verdict = ask_subproblem(self%sub, self%ground, out, x, why%stamp, self%resolution)
        if (verdict /= has_ended) return
        verdict = moves_on
        call end_subproblem(self, values, stat)
    end subroutine follow_subproblem

    subroutine end_subproblem(self, values, stat)
        type(lattice), intent(inout) :: self
        type(gate), intent(inout) :: values
        integer, intent(inout) :: stat
        logical :: is_best
        integer :: best

        associate (inner => self%sub%inner, task => self%sub%task, ground => self%ground)
            call adopt_tolerances(self%sub, ground, values)
            best = best_visit(self, values)
            is_best = same_choice(ground, inner%map%whole, ground%x(:, best))
            if (is_best) self%roughness = inner%search%roughness
            if (task == finishing .or. inner%status == bobyqa_diverged) self%status = inner%status
            if (self%status /= bobyqa_running) return
            if ((is_best .or. task == scaling) .and. is_finite(inner%values%best_f)) then
                call measure_scales(self%sub, ground%f(1) - ground%f(best), stat)
                if (stat /= 0) return
                call adopt_steps(ground, self%sub%steps, self%sub%options%least_squares, is_first=task == scaling)
            end if
            if (task == scaling) then
                call descend_from(self, best, first_radius)
            else
                call conclude(ground, inner%map%whole, merge(solved, ruled_out, is_best .or. task == solving))
                if (is_crawling(self%sub)) call conclude(ground, inner%map%whole, unfinished)
                call review(self, values, stat)
            end if
        end associate
    end subroutine end_subproblem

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
            if (has_point .and. self%moves%kind /= leap .and. .not. is_check(self%moves)) self%trial = x
            if (has_point .or. is_check(self%moves)) self%stage = awaiting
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
            else if (is_check(self%moves) .and. keeps_limits(ground, self%trial) &
                .and. visit_at(ground, self%trial) == 0) then
                x = self%trial
                verdict = proposes
            else if (is_mixed .and. (is_check(self%moves) .or. self%moves%kind == leap) &
                .and. .not. is_concluded(self)) then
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
            call tell_subproblem(self%sub, why%stamp, self%ground, visit_at(self%ground, x))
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
        self%sub%stated%x0 = x
        call clear_record(self%ground)
        self%judged = 0
        self%moves%best = 0
        self%moves%before = 0
        self%stage = opening
    end subroutine restart

    subroutine omit(self, count)
        class(lattice), intent(inout) :: self
        integer, intent(in) :: count

        self%sub%omitted = count
    end subroutine omit

    subroutine magnify(self, factor)
        class(lattice), intent(inout) :: self
        real(wp), intent(in) :: factor

        self%sub%magnifier = self%sub%magnifier*factor
    end subroutine magnify

    subroutine first_steps(self, steps)
        class(lattice), intent(in) :: self
        real(wp), intent(inout) :: steps(:)

        steps = first_radius*self%ground%unit
    end subroutine first_steps

    subroutine derivatives(self, gradient, hessian)
        class(lattice), intent(in) :: self
        real(wp), contiguous, intent(inout) :: gradient(:), hessian(:, :)

        if (self%stage == in_subproblem) call last_derivatives(self%sub, gradient, hessian)
    end subroutine derivatives

    subroutine uncertainty(self, jacobian, covariance)
        class(lattice), intent(inout) :: self
        real(wp), contiguous, intent(inout) :: jacobian(:, :), covariance(:, :)

        if (self%stage == in_subproblem) call last_uncertainty(self%sub, jacobian, covariance)
    end subroutine uncertainty

    subroutine multipliers(self, values)
        class(lattice), intent(in) :: self
        real(wp), contiguous, intent(inout) :: values(:)

        if (self%stage == in_subproblem) call last_multipliers(self%sub, values)
    end subroutine multipliers

    subroutine interval(self, i, ends)
        class(lattice), intent(in) :: self
        integer, intent(in) :: i
        real(wp), intent(inout) :: ends(2)

        if (self%stage == in_subproblem) call last_interval(self%sub, i, ends)
    end subroutine interval

end module bobyqa_lattice
