!> The iteration of `minimize`. It opens, descends, and audits, until an audit stands; then it makes its last tries.
module bobyqa_core_adaptive
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_status, only: bobyqa_converged, bobyqa_no_finite_value, bobyqa_blocked, bobyqa_stalled, &
        bobyqa_diverged, bobyqa_no_memory, bobyqa_running, bobyqa_infeasible
    use bobyqa_problem, only: settings, first_radius
    use bobyqa_gate, only: gate, expect_size, set_tolerance
    use bobyqa_constraints, only: constraints
    use bobyqa_pending, only: purpose, pending
    use bobyqa_method, only: method, moves_on, proposes, waits
    use bobyqa_core_frame, only: to_x, reset_frame, measure_box, set_base
    use bobyqa_core_quadratic, only: clear_model
    use bobyqa_core_derivatives, only: model_derivatives
    use bobyqa_core_neighbourhood, only: neighbourhood, allocate_neighbourhood, note_value, store_value, unload, &
        rescale_frame, note_outputs, order_axes, build_model, impose, newest_value, confine
    use bobyqa_core_output_model, only: forget_curvature
    use bobyqa_core_penalty, only: merit
    use bobyqa_core_metric, only: align_near_bounds
    use bobyqa_core_barrier, only: record_failure
    use bobyqa_core_dice, only: dice
    use bobyqa_core_scales, only: scales, choose_scales, note_first_value, note_travel, grow_steps
    use bobyqa_core_axes, only: axis_trials, allocate_axes, lay_axes, lay_axes_round_best
    use bobyqa_core_opening, only: opening, opening_move, absorb_slope_check, skip_opening, slope_check, has_model, &
        has_no_value
    use bobyqa_core_warm_start, only: warm_start
    use bobyqa_core_goal, only: accuracy_in_x, least_resolution, blur
    use bobyqa_core_descent, only: descent, allocate_descent, begin_descent, descend, absorb_step, is_blocked, &
        forgive_failures, at_floor, runs_away, spare_point
    use bobyqa_core_ending, only: ending, allocate_ending, forget_ending, void_audit, audit_stands, is_settled, &
        begin_audit, audit_move, absorb_audit, roughness, has_promise, way_ahead, is_worth_another_start, audit_point, &
        has_audited
    use bobyqa_core_escape, only: last_tries, begin_tries, next_try, note_try, lengthen_steps, last_try, has_gained, &
        has_found_scale, mirror_image, mirror_try
    use bobyqa_core_error_survey, only: error_survey, begin_survey, survey_move, absorb_survey, surveyed_covariance, &
        survey_point, has_surveyed
    use bobyqa_core_fit_errors, only: describe_fit, needs_longer_steps
    use bobyqa_core_constrained_ending, only: constrained_ending, begin_check, check_move, absorb_check, &
        review_check, check_point, checks_again, starts_again
    use bobyqa_core_explorers, only: early_values, look_downhill, look_around, keep_early
    implicit none
    private
    public :: adaptive_run, new_adaptive

    integer, parameter :: opening_phase = 1, descent_phase = 2, audit_phase = 3, trying_phase = 4, survey_phase = 5, &
        jacobian_phase = 6

    !> The purposes of a point on an axis, and of the best when the gate must see it again. The descent and the ending
    !> name the others.
    integer, parameter :: axis_point = 10, best_again = 17

    !> New sets and audits that may be laid while f does not fall; and times that failures are taken for chance.
    integer, parameter :: most_restarts = 30, most_chances = 3

    type, extends(method) :: adaptive_run
        integer, private :: phase = opening_phase
        type(neighbourhood) :: here
        type(scales) :: sizes
        type(axis_trials) :: trials
        type(opening) :: first
        type(descent) :: walk
        type(ending) :: last
        type(constrained_ending) :: check
        type(last_tries) :: tries
        type(error_survey) :: errors
        type(early_values) :: early
        type(dice) :: luck
        type(settings) :: options
        integer :: restarts = 0, chances = 0
        logical :: has_mirrored = .false., has_true_jacobian = .true., has_repeated = .false.
        integer :: outcome = bobyqa_converged  !! if the last tries find nothing
        real(wp) :: f_at_restart = huge(1.0_wp)
    contains
        procedure :: start, constrain, learn, move, absorb, derivatives, uncertainty, multipliers, explore, offer
    end type adaptive_run

contains

    subroutine new_adaptive(fresh, stat)
        class(method), allocatable, intent(inout) :: fresh
        integer, intent(out) :: stat
        type(adaptive_run), allocatable :: made  ! which is quicker to initialise than `fresh`

        allocate (made, stat=stat)
        call move_alloc(made, fresh)
    end subroutine new_adaptive

    subroutine start(self, options, x, lower, upper, rhobeg, rhoend, stat)
        class(adaptive_run), intent(inout) :: self
        type(settings), intent(in) :: options
        real(wp), contiguous, intent(in) :: x(:), lower(:), upper(:), rhobeg(:), rhoend(:)
        integer, intent(out) :: stat

        self%options = options
        call allocate_neighbourhood(self%here, options, x, lower, upper, stat)
        call allocate_axes(self%trials, self%here, stat)
        call allocate_descent(self%walk, self%here, stat)
        call allocate_ending(self%last, self%here, stat)
        call choose_scales(self%sizes, self%here%space, rhobeg, rhoend, options%least_squares, stat)
        if (stat /= 0) return
        call reset_frame(self%here%space, self%sizes%first_step)
        call measure_box(self%here%space)
        self%resolution = maxval(self%sizes%first_step)
        call lay_axes(self%trials, self%here, self%here%fewest, with_base=.true.)
    end subroutine start

    subroutine constrain(self, limits, stat)
        class(adaptive_run), intent(inout) :: self
        type(constraints), intent(in) :: limits
        integer, intent(out) :: stat

        call impose(self%here, limits, stat)
    end subroutine constrain

    !> With too few neighbours, the first points are laid round the best as usual.
    subroutine learn(self, values, x, f, outputs)
        class(adaptive_run), intent(inout) :: self
        type(gate), intent(inout) :: values
        real(wp), contiguous, intent(in) :: x(:, :), f(:), outputs(:, :)
        real(wp) :: finest, spacing
        integer :: k
        logical :: poised

        call adopt_best(self, values)
        if (self%status /= bobyqa_running) return
        call note_travel(self%sizes, values%best_x)
        call set_base(self%here%space, values%best_x)
        finest = accuracy_in_x(self%here, self%sizes, 1.0_wp)
        call warm_start(self%here, x, f, outputs, finest/2, spacing, poised)
        do k = 1, size(f)
            if (.not. is_finite(f(k))) call record_failure(self%walk%wall, x(:, k))
        end do
        if (.not. poised) then
            call lay_axes_round_best(self%trials, self%here, self%here%fewest)
            return
        end if
        call expect_size(values, maxval(abs(self%here%model%f(:self%here%set%m))))
        call note_first_value(self%sizes, f((9*count(is_finite(f)) + 9)/10))
        spacing = max(min(spacing, 1.0_wp), finest)
        call begin_descent(self%walk, spacing, 2*spacing, finest)
        call skip_opening(self%first, self%trials)
        self%phase = descent_phase
    end subroutine learn

    subroutine adopt_best(self, values)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values
        integer :: stat

        stat = 0
        if (allocated(values%best_outputs)) call note_outputs(self%here, values%best_f, values%best_outputs, stat)
        if (stat == 0) call note_value(self%here, values%best_x, newest_value(self%here, values%best_f))
        if (stat /= 0) self%status = bobyqa_no_memory
    end subroutine adopt_best

    subroutine move(self, values, out, x, why, verdict)
        class(adaptive_run), intent(inout) :: self
        type(gate), intent(inout) :: values
        type(pending), intent(in) :: out
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        integer, intent(out) :: verdict

        if (self%here%is_constrained) call set_tolerance(values, self%here%rows%limits%tolerance)
        if (self%trials%queue%has_more()) then
            call self%trials%queue%take_next(why%index)
            call confine(self%here, self%here%set%y(1, why%index), from_base=.true.)
            call to_x(self%here%space, self%here%set%y(1, why%index), x)
            why%kind = axis_point
            verdict = proposes
        else if (.not. self%trials%queue%is_complete()) then
            verdict = waits
        else if (self%phase == descent_phase .and. self%sizes%has_strayed .and. .not. self%has_mirrored) then
            self%has_mirrored = .true.
            call mirror_image(self%here, self%sizes, x)
            why%kind = mirror_try
            verdict = proposes
        else if (self%phase == descent_phase) then
            verdict = descend(self%walk, self%here, self%last%aims, self%sizes, out, self%luck, x, why)
            if (verdict == moves_on) self%resolution = self%walk%region%rho()*maxval(self%here%space%reach)
        else if (self%phase == audit_phase .and. self%here%is_constrained) then
            verdict = check_move(self%check, self%trials, self%here, self%sizes, self%luck, self%walk%trial, x, why)
        else if (self%phase == audit_phase) then
            verdict = audit_move(self%last, self%trials, self%here, self%sizes, self%luck, x, why)
        else if (self%phase == opening_phase) then
            verdict = opening_move(self%first, self%trials, self%here, self%sizes, values, self%luck, x, why)
        else if (self%phase == survey_phase) then
            verdict = survey_move(self%errors, self%here, x, why)
        else if (self%phase == jacobian_phase) then
            self%has_true_jacobian = all(is_finite(self%here%model%f(:self%here%set%m)))
            call order_axes(self%here, self%trials%steps)
            call build_model(self%here, self%trials%steps)
            verdict = has_surveyed
        else if (self%here%is_constrained) then
            verdict = agree_with_gate(self, values, out, x, why)
        else
            verdict = propose_try(self, values, out, x, why)
        end if
        if (verdict > waits) call change_phase(self, values, out, verdict)
    end subroutine move

    !> Acts on a verdict of the opening, the descent or the audit.
    subroutine change_phase(self, values, out, verdict)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values
        type(pending), intent(in) :: out
        integer, intent(inout) :: verdict
        real(wp) :: floor, rho, radius
        integer :: k

        select case (verdict)
        case (has_model)
            call begin_descent(self%walk, 1.0_wp, merge(4.0_wp, first_radius, self%here%is_constrained), 0.0_wp)
            self%phase = descent_phase
            do k = 1, self%early%count
                call offer(self, self%early%x(:, k), self%early%f(k), self%early%outputs(:, k), .true.)
            end do
            self%early%count = 0
        case (has_no_value)
            self%status = merge(bobyqa_blocked, bobyqa_no_finite_value, is_finite(values%best_f))
        case (at_floor)
            if (out%count > 0 .and. self%last%aims%is_audited) then
                verdict = waits
                return
            end if
            if (self%here%is_constrained) then
                call review_constrained_floor(self, values)
            else
                call review_floor(self)
            end if
        case (has_audited)
            if (.not. self%here%is_constrained) self%roughness = roughness(self%last, self%here, self%sizes)
            self%last%aims%is_audited = .true.
            self%here%seeks_saddles = .true.
            floor = least_resolution(self%last%aims, self%here, self%sizes, 1.0_wp)
            call way_ahead(self%last, rho, radius)
            call begin_descent(self%walk, max(floor, rho), radius, floor)
            self%phase = descent_phase
        case (has_surveyed)
            self%status = bobyqa_converged
        case (runs_away)
            if (lengthen_steps(self%sizes, self%here%space, self%here%best_x)) then
                call begin_again(self)
            else
                self%status = bobyqa_diverged
            end if
        case default
            call start_afresh(self)
        end select
        verdict = moves_on
    end subroutine change_phase

    subroutine absorb(self, x, why, f, outputs, iterated)
        class(adaptive_run), intent(inout) :: self
        real(wp), contiguous, intent(in) :: x(:)
        type(purpose), intent(in) :: why
        real(wp), intent(in) :: f
        real(wp), contiguous, intent(in) :: outputs(:)
        logical, intent(out) :: iterated
        integer :: stat

        iterated = all(why%kind /= [axis_point, slope_check, audit_point, survey_point, check_point, best_again])
        if (is_finite(f) .and. allocated(self%here%set%slot)) then
            call note_outputs(self%here, f, outputs, stat)
            if (stat /= 0) self%status = bobyqa_no_memory
            if (stat /= 0) return
        end if
        call absorb_value(self, x, why, newest_value(self%here, f))
    end subroutine absorb

    subroutine absorb_value(self, x, why, f)
        type(adaptive_run), intent(inout) :: self
        real(wp), contiguous, intent(in) :: x(:)
        type(purpose), intent(in) :: why
        real(wp), intent(in) :: f  !! by which the point is ranked

        call note_value(self%here, x, f)
        if (is_finite(f)) then
            if (f <= self%here%best_f .and. self%here%is_constrained) call grow_steps(self%sizes, self%here%best_x)
            if (f <= self%here%best_f) call note_travel(self%sizes, self%here%best_x)
        end if
        select case (why%kind)
        case (axis_point)
            call store_value(self%here, why%index, f)
            call self%trials%queue%note_told()
        case (slope_check)
            call absorb_slope_check(self%first, f)
        case (audit_point)
            call absorb_audit(self%last, self%trials, self%here, why%index, f)
        case (check_point)
            call absorb_check(self%check, self%here, self%sizes, self%walk%trial, x, f)
        case (survey_point)
            call absorb_survey(self%errors, why%index, f)
        case (mirror_try)
            if (is_finite(f)) then
                if (f <= self%here%best_f) call begin_again(self)
            end if
        case (last_try)
            select case (note_try(self%tries, self%here, self%sizes, self%last%aims, f))
            case (has_gained)
                call begin_again(self)
            case (has_found_scale)
                self%first = opening()
                call begin_again(self)
            case default
            end select
        case default
            if (self%phase == descent_phase) call absorb_step(self%walk, self%here, self%last%aims, x, why, f)
        end select
    end subroutine absorb_value

    logical function explore(self, x, is_near) result(has_point)
        class(adaptive_run), intent(inout) :: self
        real(wp), contiguous, intent(inout) :: x(:)
        logical, intent(out) :: is_near

        has_point = self%phase <= audit_phase
        is_near = self%phase == opening_phase
        if (is_near) then
            call look_downhill(self%here, self%luck, x)
        else if (has_point) then
            call look_around(self%here, self%sizes, self%luck, x)
        end if
    end function explore

    !> During an audit only the gate takes it. The last tries go back to it if it is better.
    subroutine offer(self, x, f, outputs, is_near)
        class(adaptive_run), intent(inout) :: self
        real(wp), contiguous, intent(in) :: x(:), outputs(:)
        real(wp), intent(in) :: f
        logical, intent(in) :: is_near
        logical :: unused

        if (.not. is_near) return
        if (self%phase == opening_phase) call keep_early(self%early, self%here%most, x, f, outputs)
        if (self%phase == descent_phase) call absorb(self, x, purpose(spare_point, stamp=-1), f, outputs, unused)
    end subroutine offer

    pure logical function has_whole_set(self)
        type(adaptive_run), intent(in) :: self

        has_whole_set = self%phase /= opening_phase .and. self%phase /= audit_phase
        if (self%phase == jacobian_phase) has_whole_set = self%status == bobyqa_converged
    end function has_whole_set

    subroutine derivatives(self, gradient, hessian)
        class(adaptive_run), intent(in) :: self
        real(wp), contiguous, intent(inout) :: gradient(:), hessian(:, :)

        if (.not. has_whole_set(self)) return
        call model_derivatives(self%here%space, self%here%set, self%here%model, gradient, hessian)
    end subroutine derivatives

    subroutine uncertainty(self, jacobian, covariance)
        class(adaptive_run), intent(inout) :: self
        real(wp), contiguous, intent(inout) :: jacobian(:, :), covariance(:, :)

        if (self%phase == survey_phase) call surveyed_covariance(self%errors, covariance)
        if (self%here%fit%count == 0 .or. .not. has_whole_set(self)) return
        call describe_fit(self%here, self%roughness, self%options%absolute_sigma, &
            self%status == bobyqa_converged .and. self%has_true_jacobian, &
            jacobian, covariance)
    end subroutine uncertainty

    subroutine multipliers(self, values)
        class(adaptive_run), intent(in) :: self
        real(wp), contiguous, intent(inout) :: values(:)

        if (self%here%weights%is_weighed) values = 0 - self%here%weights%multiplier(:size(values))
    end subroutine multipliers

    subroutine review_constrained_floor(self, values)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values
        integer :: verdict, stat

        verdict = review_check(self%check, self%here, self%sizes, self%last%aims, self%walk%trial, &
            self%walk%wall%count > 0)
        self%roughness = self%check%roughness
        select case (verdict)
        case (checks_again)
            if (.not. may_restart(self)) return
            call begin_check(self%check, self%trials, self%here, self%sizes, self%last%aims, stat)
            if (stat /= 0) self%status = bobyqa_no_memory
            self%phase = audit_phase
        case (starts_again)
            if (values%is_feasible) then
                self%here%best_f = huge(1.0_wp)
                call adopt_best(self, values)
            end if
            call forgive_failures(self%walk)
            call begin_again(self)
        case default
            self%outcome = merge(bobyqa_stalled, verdict, verdict == bobyqa_infeasible .and. values%is_feasible)
            self%phase = trying_phase
        end select
    end subroutine review_constrained_floor

    !> The weights and the tolerances have changed on the way, so either may have passed over the other's best point.
    integer function agree_with_gate(self, values, out, x, why) result(verdict)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values
        type(pending), intent(in) :: out
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        real(wp) :: rows(0:self%here%rows%limits%count), margin

        verdict = merge(waits, moves_on, out%count + out%explorers > 0)
        if (verdict == waits) return
        rows(0) = values%best_f
        rows(1:) = values%best_outputs(size(values%best_outputs) - size(rows) + 2:)
        margin = 1.0e-12_wp*abs(self%here%best_f) + self%here%weights%slope(0)/100 + self%roughness
        if (self%outcome /= bobyqa_converged) then
            self%status = self%outcome
        else if (values%is_feasible .and. merit(self%here%weights, self%here%rows, &
            rows) < self%here%best_f - margin) then
            call adopt_best(self, values)
            if (may_restart(self)) call begin_again(self)
        else if (self%has_repeated .or. values%is_feasible .and. values%best_f <= self%here%best_f + margin) then
            call measure_errors(self)
        else
            self%has_repeated = .true.
            x = self%here%best_x
            why%kind = best_again
            verdict = proposes
        end if
    end function agree_with_gate

    subroutine review_floor(self)
        type(adaptive_run), intent(inout) :: self
        logical :: blocked, goes_on
        integer :: stat

        blocked = self%last%aims%is_audited .and. self%last%has_stand_ins
        if (self%last%aims%is_audited .and. .not. blocked) then
            if (has_promise(self%last, self%here)) blocked = is_blocked(self%walk, self%here, 3.0_wp)
        end if
        if (blocked) then
            self%chances = self%chances + 1
            goes_on = self%chances <= most_chances
            if (goes_on) call forgive_failures(self%walk)
        else
            goes_on = .not. audit_stands(self%last, self%here, self%sizes)
            if (.not. goes_on) goes_on = .not. is_settled(self%last, self%here, self%sizes)
        end if
        if (goes_on) then
            call audit_best(self)
            return
        else if (is_worth_another_start(self%last, self%here, self%sizes, blocked)) then
            call begin_again(self)
            return
        end if
        self%roughness = roughness(self%last, self%here, self%sizes)
        self%outcome = merge(bobyqa_blocked, bobyqa_converged, blocked)
        call begin_tries(self%tries, self%here, self%sizes, blocked, stat)
        if (stat /= 0) self%status = bobyqa_no_memory
        self%phase = trying_phase
    end subroutine review_floor

    integer function propose_try(self, values, out, x, why) result(verdict)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values
        type(pending), intent(in) :: out
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why

        verdict = waits
        if (out%count > 0) return
        why%kind = last_try
        if (next_try(self%tries, self%here, self%sizes, self%walk%trial, x)) then
            verdict = proposes
        else if (out%explorers > 0) then
            return
        else if (values%best_f < self%here%best_f - 3*max(blur(self%last%aims, self%here), self%roughness)) then
            call adopt_best(self, values)
            call begin_again(self)
            verdict = moves_on
        else
            call measure_errors(self)
            verdict = moves_on
        end if
    end function propose_try

    !> Ends the run, unless its standard errors need more points.
    subroutine measure_errors(self)
        type(adaptive_run), intent(inout) :: self
        integer :: stat

        if (self%outcome /= bobyqa_converged) then
            self%status = self%outcome
        else if (self%options%errordef > 0) then
            call begin_survey(self%errors, self%here, self%sizes, self%options%errordef, &
                max(blur(self%last%aims, self%here), self%roughness), stat)
            if (stat /= 0) self%status = bobyqa_no_memory
            self%phase = survey_phase
        else if (self%roughness > 0 .or. .not. self%here%is_fit .or. self%here%is_constrained) then
            self%status = bobyqa_converged
        else if (needs_longer_steps(self%here)) then
            call clear_model(self%here%model)
            call rescale_frame(self%here, 300.0_wp)
            call lay_axes_round_best(self%trials, self%here, 2*self%here%set%n + 1)
            self%phase = jacobian_phase
        else
            self%status = bobyqa_converged
        end if
    end subroutine measure_errors

    !> False, and the run has stalled, after many new sets with no gain.
    logical function may_restart(self)
        type(adaptive_run), intent(inout) :: self

        self%restarts = merge(1, self%restarts + 1, self%here%best_f < self%f_at_restart)
        self%f_at_restart = min(self%f_at_restart, self%here%best_f)
        may_restart = self%restarts <= most_restarts
        if (.not. may_restart) self%status = bobyqa_stalled
    end function may_restart

    subroutine audit_best(self)
        type(adaptive_run), intent(inout) :: self

        if (.not. may_restart(self)) return
        call begin_audit(self%last, self%trials, self%here, self%sizes, self%walk%region%rho())
        self%phase = audit_phase
    end subroutine audit_best

    !> Carries on from the best point with new first points, in the same metric.
    subroutine start_afresh(self)
        type(adaptive_run), intent(inout) :: self

        if (.not. may_restart(self)) return
        call unload(self%here)
        call clear_model(self%here%model)
        call set_base(self%here%space, self%here%best_x)
        call rescale_frame(self%here, max(self%walk%region%rho(), self%walk%region%radius()/2))
        call align_near_bounds(self%here, 3.0_wp)
        call void_audit(self%last)
        call open_at_best(self)
    end subroutine start_afresh

    !> Forgets the metric, and all that the ending has seen.
    subroutine begin_again(self)
        type(adaptive_run), intent(inout) :: self

        call reset_frame(self%here%space, self%sizes%first_step)
        call clear_model(self%here%model)
        call forget_ending(self%last)
        self%chances = 0
        call open_at_best(self)
    end subroutine begin_again

    subroutine open_at_best(self)
        type(adaptive_run), intent(inout) :: self

        call forget_curvature(self%here%rows)
        self%here%seeks_saddles = .false.
        call lay_axes_round_best(self%trials, self%here, self%here%fewest)
        self%phase = opening_phase
    end subroutine open_at_best

end module bobyqa_core_adaptive
