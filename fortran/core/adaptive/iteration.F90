#include "sizes.h"
!> The iteration of `minimize`. It opens, descends, and audits, until an audit stands; then it makes its last tries.
module bobyqa_core_adaptive
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_status, only: bobyqa_converged, bobyqa_no_finite_value, bobyqa_blocked, bobyqa_stalled, &
        bobyqa_diverged, bobyqa_no_memory, bobyqa_running
    use bobyqa_options, only: settings
    use bobyqa_loss, only: magnify_loss, is_kinked
    use bobyqa_covariance, only: mark_undetermined
    use bobyqa_gate, only: gate, expect_size
    use bobyqa_constraints, only: constraints
    use bobyqa_pending, only: purpose, pending
    use bobyqa_method, only: method, moves_on, proposes, waits
    use bobyqa_signals
    use bobyqa_tuning
    use bobyqa_core_frame, only: to_x, set_base
    use bobyqa_core_derivatives, only: model_derivatives
    use bobyqa_core_surrogate, only: surrogate, allocate_surrogate, note_value, store_value, unload, rescale_frame, &
        note_outputs, confine, start_frame, forget_model, keep_inside, forget_best_point
    use bobyqa_core_hessian_guess, only: read_hessians
    use bobyqa_core_metric, only: align_near_bounds
    use bobyqa_core_merit, only: merit_function, adopt_best
    use bobyqa_core_barrier, only: record_failure
    use bobyqa_dice, only: dice
    use bobyqa_core_scales, only: scales, bear_out_steps, choose_scales, note_first_value, note_travel, grow_steps, &
        typical_step
    use bobyqa_core_axes, only: axis_trials, allocate_axes, lay_axes_round_best
    use bobyqa_core_opening, only: opening, allocate_opening, begin_opening, opening_move, skip_opening
    use bobyqa_core_amplitudes, only: absorb_amplitude_point
    use bobyqa_core_warm_start, only: warm_start
    use bobyqa_core_goal, only: goal, accuracy_in_x, least_resolution, blur, unit_rise
    use bobyqa_core_descent, only: descent, allocate_descent, begin_descent, descend, absorb_step, is_ragged
    use bobyqa_core_findings, only: ending, allocate_ending, forget_ending, void_audit, way_ahead, may_restart, &
        add_roughness
    use bobyqa_core_looks, only: inspect_crawl
    use bobyqa_core_examination, only: begin_audit, audit_move, absorb_audit
    use bobyqa_core_ending, only: review_floor, propose_try
    use bobyqa_core_escape, only: note_try, lengthen_steps, mirror_image
    use bobyqa_core_standard_errors, only: standard_errors, choose_errors, begin_errors, errors_move, absorb_errors, &
        describe_errors, set_rise, has_set, is_swamped, begin_last_survey, survey_is_blocked
    use bobyqa_core_shrinkage, only: shrinkage, note_start, finds_shrinkage, is_vanishing, &
        next_vanishing_point, adopt_new_scales
    use bobyqa_core_edge_test, only: edge_test, note_failure, begin_edge_test, next_edge_point, absorb_edge_value
    use bobyqa_core_divergence, only: milestones, note_best, forget_milestones, keeps_moving, has_levelled_off, &
        has_diverged, have_gone_far, ends_far_out
    use bobyqa_core_extrapolation, only: extrapolation, note_gain, extrapolate, forget_path
    use bobyqa_core_renewal, only: renewed_radius
    use bobyqa_core_profiler, only: profiler, allocate_profiler, profile_move, absorb_profile
    use bobyqa_core_intervals, only: begin_intervals
    use bobyqa_core_explorers, only: early_values, look_downhill, look_around, keep_early
    use bobyqa_core_choice, only: choose_kind
    implicit none
    private
    public :: adaptive_run, new_adaptive

    integer, parameter :: opening_phase = 1, descent_phase = 2, audit_phase = 3, trying_phase = 4, survey_phase = 5, &
        vanishing_phase = 6, edge_phase = 7, profile_phase = 8

    type, extends(method) :: adaptive_run
        integer, private :: phase = opening_phase
        class(merit_function), allocatable :: merit
        type(surrogate) :: here
        type(scales) :: sizes
        type(axis_trials) :: trials
        type(opening) :: first
        type(descent) :: walk
        type(ending) :: last
        type(standard_errors) :: errors
        type(shrinkage) :: shrunken
        type(edge_test) :: edge
        type(milestones) :: path
        type(extrapolation) :: ahead
        type(profiler), allocatable :: profiles  !! if intervals are wanted
        type(early_values) :: early
        type(dice) :: luck
        logical :: has_mirrored = .false., has_errors = .false.
    contains
        procedure :: start, constrain, learn, move, absorb, derivatives, uncertainty, multipliers, explore, offer
        procedure :: first_steps, omit, interval, magnify, restart, hessians
    end type adaptive_run

contains

    subroutine new_adaptive(fresh, options, n, stat)
        class(method), allocatable, intent(inout) :: fresh
        type(settings), intent(in) :: options
        integer, intent(in) :: n
        integer, intent(out) :: stat
        type(adaptive_run), allocatable :: made  ! which is quicker to initialise than `fresh`

        allocate (made, stat=stat)
        if (stat == 0) call choose_kind(options, n, made%merit, stat)
        call move_alloc(made, fresh)
    end subroutine new_adaptive

    subroutine start(self, options, x, lower, upper, rhobeg, rhoend, stat)
        class(adaptive_run), intent(inout) :: self
        type(settings), intent(in) :: options
        real(wp), contiguous, intent(in) :: x(:), lower(:), upper(:), rhobeg(:), rhoend(:)
        integer, intent(out) :: stat

        call allocate_surrogate(self%here, self%merit%shape, options, x, lower, upper, stat)
        call choose_errors(self%errors, options, size(x), stat)
        if (associated(options%levels)) call allocate_profiler(self%profiles, options%levels, stat)
        call allocate_axes(self%trials, self%here, stat)
        call allocate_opening(self%first, options, self%here, stat)
        call allocate_descent(self%walk, self%here, stat)
        call allocate_ending(self%last, self%here, stat)
        call choose_scales(self%sizes, self%here%space, rhobeg, rhoend, self%merit%first_share, stat)
        if (stat /= 0) return
        if (associated(options%is_log)) self%sizes%is_log = options%is_log
        self%last%aims = goal(ftol=options%ftol, fatol=options%fatol, cutoff=min(options%cutoff, huge(x)), &
            may_give_up=options%may_give_up)
        call forget_ending(self%last, self%merit)
        self%capacity = self%here%set%capacity
        self%resolution = maxval(self%sizes%first_step)
        call begin_opening(self%first, self%trials, self%here, self%sizes)
    end subroutine start

    subroutine first_steps(self, steps)
        class(adaptive_run), intent(in) :: self
        real(wp), intent(inout) :: steps(:)

        steps = self%sizes%first_step
    end subroutine first_steps

    subroutine constrain(self, limits, stat)
        class(adaptive_run), intent(inout) :: self
        type(constraints), intent(in) :: limits
        integer, intent(out) :: stat

        call self%merit%constrain(self%here, limits, stat)
        if (self%trials%queue%asked == 0) call begin_opening(self%first, self%trials, self%here, self%sizes)
    end subroutine constrain

    !> With too few neighbours, or too near ones, the first points are laid round the best as usual.
    subroutine learn(self, values, x, f, outputs)
        class(adaptive_run), intent(inout) :: self
        type(gate), intent(inout) :: values
        real(wp), contiguous, intent(in) :: x(:, :), f(:), outputs(:, :)
        real(wp) :: finest, spacing
        integer :: k, stat
        logical :: poised

        call adopt_best(self%here, self%merit, values, stat)
        if (stat /= 0) self%status = bobyqa_no_memory
        if (stat /= 0) return
        call note_travel(self%sizes, values%best_x)
        call start_frame(self%here, self%sizes%first_step)
        call set_base(self%here%space, values%best_x)
        finest = accuracy_in_x(self%here, self%sizes, 1.0_wp)
        poised = bear_out_steps(self%sizes, x)
        if (poised) call warm_start(self%here, x, f, outputs, finest/2, spacing, poised)
        if (poised) call self%merit%rank(self%here)
        do k = 1, size(f)
            if (.not. is_finite(f(k))) call record_failure(self%walk%wall, x(:, k))
        end do
        if (.not. poised) then
            call begin_opening(self%first, self%trials, self%here, self%sizes)
            return
        end if
        call expect_size(values, maxval(abs(self%here%model%f(:self%here%set%m))))
        call note_first_value(self%sizes, f((9*count(is_finite(f)) + 9)/10))
        spacing = max(min(spacing, 1.0_wp), finest)
        ! The points may be the close ones of an ending, and the minimum may have moved since.
        call begin_descent(self%walk, self%here, spacing, max(2*spacing, 0.25_wp), finest)
        call skip_opening(self%first, self%trials)
        call set_rise(self%errors, self%here, self%merit, self%last%aims)
        self%phase = descent_phase
    end subroutine learn

    subroutine move(self, values, out, x, why, verdict)
        class(adaptive_run), intent(inout) :: self
        type(gate), intent(inout) :: values
        type(pending), intent(in) :: out
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        integer, intent(out) :: verdict
        integer :: stat
        logical :: was_profiling

        was_profiling = self%phase == profile_phase
        call self%merit%instruct(values)
        if (self%trials%queue%has_more()) then
            call self%trials%queue%take_next(why%index)
            call confine(self%here, self%here%set%y(1, why%index), from_base=.true.)
            call to_x(self%here%space, self%here%set%y(1, why%index), x)
            why%kind = for_axis
            verdict = proposes
        else if (.not. self%trials%queue%is_complete()) then
            verdict = waits
        else if (self%path%finding == has_diverged .and. self%phase <= survey_phase) then
            self%status = bobyqa_diverged
            verdict = moves_on
        else if (self%path%finding == has_levelled_off .and. self%phase == descent_phase) then
            verdict = merge(waits, levels_off, out%count > 0)
        else if (self%phase == descent_phase .and. self%sizes%has_strayed .and. .not. self%has_mirrored) then
            self%has_mirrored = .true.
            call mirror_image(self%here, self%sizes, x)
            why%kind = for_mirror
            verdict = proposes
        else if (self%phase == descent_phase .and. self%ahead%is_due) then
            why%kind = for_extrapolation
            verdict = merge(proposes, moves_on, &
                extrapolate(self%ahead, self%sizes%is_log, self%here%space%lower, self%here%space%upper, x))
        else if (self%phase == descent_phase) then
            self%here%bell = values%bell
            self%last%aims%has_been_feasible = values%is_feasible
            verdict = descend(self%walk, self%here, self%merit, self%last%aims, self%sizes, out, self%luck, x, why)
            self%here%bell%is_set = .false.  ! only the descent can do without its step
            ! Under noise a later step may miss a constraint that binds, so only an audit can show that none does.
            if (HAS_ROWS(self%here)) then
                if (.not. self%merit%is_unbound()) self%last%aims%ripe_share = 0
            end if
            if (self%here%fit%count > 0 .and. (verdict == at_floor .or. (verdict == proposes &
                .and. why%kind == for_trust))) then
                if (is_vanishing(self%shrunken, self%here, self%sizes)) self%phase = vanishing_phase
                if (self%phase == vanishing_phase) verdict = moves_on
            end if
            if (verdict == moves_on) self%resolution = self%walk%region%rho()*maxval(self%here%space%reach)
        else if (self%phase == audit_phase) then
            verdict = audit_move(self%last, self%trials, self%here, self%merit, self%sizes, self%luck, &
                self%walk%trial, x, why)
        else if (self%phase == opening_phase) then
            verdict = opening_move(self%first, self%trials, self%here, self%merit, self%sizes, values, self%luck, &
                x, why)
        else if (self%phase == survey_phase) then
            verdict = errors_move(self%errors, self%trials, self%here, self%merit, self%sizes, self%last%aims, &
                values, self%walk%trial, x, why)
        else if (self%phase == vanishing_phase) then
            why%kind = for_vanishing
            verdict = waits
            if (out%count == 0) verdict = merge(proposes, needs_new_scales, &
                next_vanishing_point(self%shrunken, self%here, self%sizes, x))
        else if (self%phase == edge_phase) then
            why%kind = for_edge
            verdict = waits
            if (out%count == 0) verdict = merge(proposes, has_tested_edge, next_edge_point(self%edge, x))
        else if (self%phase == profile_phase) then
            verdict = profile_move(self%profiles, self%errors%misfit, x, why)
        else
            verdict = propose_try(self%last, self%here, self%merit, self%sizes, values, out, self%walk%trial, x, why)
        end if
        if (verdict == at_floor .and. out%count > 0 .and. self%last%aims%is_audited) verdict = waits
        if (verdict == at_floor .and. may_measure(self)) verdict = has_ended
        if (verdict == at_floor) verdict = review_floor(self%last, self%walk, self%here, self%merit, self%sizes, &
            values, self%luck)
        if (verdict == suspects_kink) verdict = inspect_crawl(self%last, self%here, self%merit, self%sizes, &
            self%luck, self%walk%region%rho())
        if (verdict == proposes) call keep_inside(self%here, x)
        if (verdict <= waits) return
        if (verdict == has_no_value) self%status = merge(bobyqa_blocked, bobyqa_no_finite_value, &
            is_finite(values%best_f))
        call change_phase(self, verdict)
        if (.not. was_profiling .and. self%phase == profile_phase) then
            call begin_intervals(self%profiles, self%errors, self%here, self%merit, self%sizes, values, &
                self%roughness, &
                stat)
            if (stat /= 0) self%status = bobyqa_no_memory
        end if
        verdict = moves_on
    end subroutine move

    !> Whether the standard errors may prove the minimum, without an audit.
    pure logical function may_measure(self)
        type(adaptive_run), intent(in) :: self

        may_measure = self%last%aims%ripe_share > 0 .and. self%walk%wall%count == 0 .and. self%merit%is_unbound() &
            .and. .not. self%merit%violation(self%here) > 0
    end function may_measure

    !> Acts on a verdict of the opening, the descent or the ending.
    subroutine change_phase(self, verdict)
        type(adaptive_run), intent(inout) :: self
        integer, intent(in) :: verdict
        real(wp) :: floor, rho, radius
        integer :: k

        self%roughness = self%last%roughness
        select case (verdict)
        case (has_model)
            call set_rise(self%errors, self%here, self%merit, self%last%aims)
            call begin_descent(self%walk, self%here, 1.0_wp, self%merit%first_radius, 0.0_wp)
            self%phase = descent_phase
            do k = 1, self%early%count
                call offer(self, self%early%x(:, k), self%early%f(k), self%early%outputs(:, k), .true.)
            end do
            self%early%count = 0
            call note_start(self%shrunken, self%here)
        case (walks_from_slopes)
            radius = max(self%errors%radius, accuracy_in_x(self%here, self%sizes, 1.0_wp))
            call begin_descent(self%walk, self%here, radius/10, radius, 0.0_wp)
            self%phase = descent_phase
        case (needs_audit)
            self%last%aims%ripe_share = 0
            if (allocated(self%errors%survey) .and. .not. self%last%aims%noise > 0) then
                self%last%aims%noise = self%errors%survey%roughness
                self%last%noisy_f = abs(self%here%best_f)
            end if
            radius = self%walk%region%rho()
            call begin_descent(self%walk, self%here, radius, radius, 0.0_wp)
            self%phase = descent_phase
        case (audits_again, needs_new_points)
            if (.not. may_restart(self%last, self%here)) then
                self%status = bobyqa_stalled
            else if (verdict == needs_new_points) then
                call start_afresh(self)
            else
                self%last%aims%ripe_share = 0
                call begin_audit(self%last, self%trials, self%here, self%merit, self%sizes, self%walk%region%rho())
                self%phase = audit_phase
            end if
        case (inspects)
            self%phase = audit_phase
        case (walks_on)
            self%phase = descent_phase
        case (has_audited)
            floor = least_resolution(self%last%aims, self%here, self%sizes, 1.0_wp)
            call way_ahead(self%last, rho, radius)
            call begin_descent(self%walk, self%here, max(floor, rho), radius, floor)
            self%phase = descent_phase
        case (starts_again)
            call begin_again(self)
        case (has_found_scale)
            call change_to_new_scale(self)
        case (runs_away)
            if (lengthen_steps(self%sizes, self%here%space, self%here%best_x)) then
                call begin_again(self)
            else
                self%status = bobyqa_diverged
            end if
        case (makes_last_tries)
            self%phase = trying_phase
        case (has_ended)
            if (finds_shrinkage(self%shrunken, self%here, self%sizes, is_early=.false.)) then
                self%phase = vanishing_phase
            else
                call measure_errors(self)
            end if
        case (needs_new_scales)
            self%phase = descent_phase
            if (.not. adopt_new_scales(self%shrunken, self%here, self%sizes)) return
            call forget_milestones(self%path)
            call forget_path(self%ahead)
            call change_to_new_scale(self)
        case (levels_off)
            self%last%aims%ripe_share = 0
            call measure_errors(self)
            call begin_last_survey(self%errors)
        case (has_surveyed)
            if (allocated(self%errors%survey)) then
                call add_roughness(self%last, self%here, self%sizes, self%errors%survey%roughness)
                self%roughness = self%last%roughness
            end if
            if (has_run_off(self)) then
                self%status = bobyqa_diverged
            else if (survey_is_blocked(self%errors)) then
                self%status = bobyqa_blocked
            else if (finds_shrinkage(self%shrunken, self%here, self%sizes, is_early=.false.)) then
                self%phase = vanishing_phase
            else
                call test_edge(self)
            end if
        case (has_tested_edge)
            if (self%edge%is_blocked) self%status = bobyqa_blocked
            if (.not. self%edge%is_blocked) call succeed(self)
        case (has_profiled, gives_up)
            self%status = bobyqa_converged
        case (has_stalled)
            self%status = bobyqa_stalled
        case (lacks_memory)
            self%status = bobyqa_no_memory
        case default
        end select
    end subroutine change_phase

    subroutine absorb(self, x, why, f, outputs, iterated)
        class(adaptive_run), intent(inout) :: self
        real(wp), contiguous, intent(in) :: x(:)
        type(purpose), intent(in) :: why
        real(wp), intent(in) :: f
        real(wp), contiguous, intent(in) :: outputs(:)
        logical, intent(out) :: iterated
        integer :: stat

        iterated = why%kind < for_axis
        if (is_finite(f) .and. allocated(self%here%set%slot)) then
            call note_outputs(self%here, f, outputs, stat)
            if (stat /= 0) self%status = bobyqa_no_memory
            if (stat /= 0) return
        end if
        ! These two measure f itself, whatever a constraint would add to it.
        if (why%kind == for_survey) call absorb_errors(self%errors, why%index, f, outputs)
        if (why%kind == for_profile) call absorb_profile(self%profiles, why%index, x, f, outputs)
        if (why%kind == for_amplitudes) then
            call absorb_amplitude_point(self%first%terms, self%here, why%index, x, self%merit%value(self%here, f), &
                outputs)
        else
            call absorb_value(self, x, why, self%merit%value(self%here, f))
        end if
    end subroutine absorb

    subroutine absorb_value(self, x, why, f)
        type(adaptive_run), intent(inout) :: self
        real(wp), contiguous, intent(in) :: x(:)
        type(purpose), intent(in) :: why
        real(wp), intent(in) :: f  !! by which the point is ranked
        real(wp) :: rise

        if (why%kind /= for_crease) call note_value(self%here, x, f)
        if (.not. is_finite(f) .and. why%kind /= for_edge) then
            call note_failure(self%edge, x, self%here%best_x, self%sizes%first_step)
        end if
        if (is_finite(f)) then
            rise = unit_rise(self%last%aims, self%here)
            ! A loss with kinks gives no standard errors. The cost of one residual stands in for their rise.
            if (self%here%fit%count > 0 .and. .not. self%merit%gives_errors()) rise = f/self%here%fit%count
            if (f <= self%here%best_f .and. rise > 0 .and. self%merit%is_unbound()) then
                call note_best(self%path, self%here%best_x, f, rise, self%sizes%origin, self%sizes%is_log, &
                    self%here%space%lower, self%here%space%upper)
                if (why%kind == for_trust .and. self%here%fit%count > 0) call note_gain(self%ahead, self%here%best_x)
            end if
            if (f <= self%here%best_f .and. self%merit%learns_scales_by_travel) then
                call grow_steps(self%sizes, self%here%best_x)
            end if
            if (f <= self%here%best_f) call note_travel(self%sizes, self%here%best_x)
        end if
        select case (why%kind)
        case (for_axis)
            call store_value(self%here, why%index, f)
            call self%trials%queue%note_told()
        case (for_audit, for_kink, for_crease)
            call absorb_audit(self%last, self%trials, self%here, why, f)
        case (for_edge)
            call absorb_edge_value(self%edge, f)
        case (for_extrapolation)  ! the descent goes on from it, if it is the best
        case (for_mirror)
            if (is_finite(f)) then
                if (f <= self%here%best_f) call begin_again(self)
            end if
        case (for_last_try)
            call change_phase(self, note_try(self%last%tries, self%here, self%sizes, self%last%aims, f))
        case default
            if (self%phase == descent_phase) call absorb_step(self%walk, self%here, self%merit, self%last%aims, x, &
                why, f)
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
        if (has_point) call keep_inside(self%here, x)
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
        if (self%phase == descent_phase) call absorb(self, x, purpose(for_spare, stamp=-1), f, outputs, unused)
    end subroutine offer

    pure logical function has_whole_set(self)
        type(adaptive_run), intent(in) :: self

        has_whole_set = self%phase /= opening_phase .and. self%phase /= audit_phase .and. has_set(self%errors)
    end function has_whole_set

    subroutine derivatives(self, gradient, hessian)
        class(adaptive_run), intent(in) :: self
        real(wp), contiguous, intent(inout) :: gradient(:), hessian(:, :)
        real(wp) :: centre(N(self%here%set)), change
        integer :: i

        if (.not. has_whole_set(self)) return
        call model_derivatives(self%here%space, self%here%set, self%here%model, gradient, hessian)
        if (self%phase < survey_phase) return
        ! The last step does not enter the set.
        call to_x(self%here%space, self%here%set%s, centre)
        do i = 1, size(centre)
            change = sum(hessian(:, i)*(self%here%best_x - centre))
            if (is_finite(change)) gradient(i) = gradient(i) + change
        end do
    end subroutine derivatives

    subroutine hessians(self, values)
        class(adaptive_run), intent(inout) :: self
        real(wp), contiguous, intent(inout) :: values(:, :, :)

        if (has_whole_set(self)) call read_hessians(self%here, values)
    end subroutine hessians

    subroutine uncertainty(self, jacobian, covariance)
        class(adaptive_run), intent(inout) :: self
        real(wp), contiguous, intent(inout) :: jacobian(:, :), covariance(:, :)
        logical :: is_final
        integer :: i

        if (.not. has_whole_set(self)) return
        is_final = self%status == bobyqa_converged .or. self%phase == profile_phase
        call describe_errors(self%errors, self%here, self%merit, is_final, jacobian, covariance)
        do i = 1, merge(size(covariance, 1), 0, is_final .and. self%path%finding == has_levelled_off)
            if (keeps_moving(self%path, i)) call mark_undetermined(covariance, i)
        end do
    end subroutine uncertainty

    subroutine omit(self, count)
        class(adaptive_run), intent(inout) :: self
        integer, intent(in) :: count

        self%errors%omitted = count
    end subroutine omit

    subroutine magnify(self, factor)
        class(adaptive_run), intent(inout) :: self
        real(wp), intent(in) :: factor

        call self%merit%magnify(factor)
        call magnify_loss(self%errors%misfit, factor)
        self%last%aims%fatol = min(self%last%aims%fatol*factor &
            *merge(1.0_wp, factor, is_kinked(self%errors%misfit)), vast)
    end subroutine magnify

    subroutine restart(self, x)
        class(adaptive_run), intent(inout) :: self
        real(wp), contiguous, intent(in) :: x(:)

        self%status = bobyqa_running
        self%sizes%first_f = -huge(x)
        self%last%f_at_restart = huge(x)
        call forget_best_point(self%here, x)
        call forget_milestones(self%path)
        call forget_path(self%ahead)
        call change_to_new_scale(self)
    end subroutine restart

    subroutine interval(self, i, ends)
        class(adaptive_run), intent(in) :: self
        integer, intent(in) :: i
        real(wp), intent(inout) :: ends(2)

        if (self%phase == profile_phase) ends = self%profiles%ends(:, i)
    end subroutine interval

    subroutine multipliers(self, values)
        class(adaptive_run), intent(in) :: self
        real(wp), contiguous, intent(inout) :: values(:)

        call self%merit%multipliers(values)
    end subroutine multipliers

    !> Ends the run, unless its standard errors need more points.
    subroutine measure_errors(self)
        type(adaptive_run), intent(inout) :: self

        if (self%phase == trying_phase) call self%merit%recall_multipliers()
        if (self%last%outcome /= bobyqa_converged .and. self%phase == trying_phase) then
            self%status = self%last%outcome
        else if (is_swamped(self%errors, self%here, self%sizes)) then
            self%status = bobyqa_stalled
        else if ((self%errors%errordef > 0 .or. self%merit%gives_errors()) .and. self%merit%is_unbound()) then
            if (is_ragged(self%walk, self%here)) self%sizes%were_slopes_believed = .false.
            call begin_errors(self%errors, self%trials, self%here, self%sizes, self%last%aims, &
                blur(self%last%aims, self%here), self%roughness, renewed_radius(self%walk%laps, self%walk%region))
            self%phase = survey_phase
        else
            call test_edge(self)
        end if
    end subroutine measure_errors

    !> Once the errors have been measured.
    logical function has_run_off(self)
        type(adaptive_run), intent(inout) :: self
        real(wp), allocatable :: covariance(:, :)
        real(wp) :: no_jacobian(0, 0)
        logical :: is_far(N(self%here%set))
        integer :: stat

        associate (sizes => self%sizes, here => self%here, n => size(is_far))
            ! The first step of an amplitude shows its size, also if a redundant one has done its work.
            is_far = have_gone_far(self%path, max(abs(sizes%origin), sizes%first_step), sizes%is_log, &
                here%space%lower, here%space%upper)
            has_run_off = any(is_far)
            if (.not. has_run_off) return
            allocate (covariance(n, n + 1), source=0.0_wp, stat=stat)
            has_run_off = stat == 0
            if (.not. has_run_off) return
            call describe_errors(self%errors, here, self%merit, .true., no_jacobian, covariance)
            has_run_off = ends_far_out(self%path, is_far, covariance(:, n + 1), here%best_x, here%best_f, &
                unit_rise(self%last%aims, here), sizes%origin, sizes%is_log)
        end associate
    end function has_run_off

    !> The last test before a success. The merit has a kink at a constraint that binds, which would pass for a slope.
    subroutine test_edge(self)
        type(adaptive_run), intent(inout) :: self
        real(wp) :: steps(N(self%here%set))
        logical :: is_due
        integer :: i

        self%has_errors = self%phase == survey_phase
        do i = 1, size(steps)
            steps(i) = typical_step(self%sizes, self%here%space, i)
        end do
        is_due = self%merit%is_unbound() .and. (self%roughness > 0 .or. self%last%was_flat &
            .or. .not. self%sizes%were_slopes_believed)
        if (is_due) is_due = begin_edge_test(self%edge, self%here%best_x, self%here%best_f, self%roughness, steps, &
            self%here%space%lower, self%here%space%upper)
        if (is_due) self%phase = edge_phase
        if (.not. is_due) call succeed(self)
    end subroutine test_edge

    subroutine succeed(self)
        type(adaptive_run), intent(inout) :: self

        if (allocated(self%profiles) .and. self%has_errors) then
            self%phase = profile_phase
        else
            self%status = bobyqa_converged
        end if
    end subroutine succeed

    !> Begins again at the best point, and judges the first steps afresh.
    subroutine change_to_new_scale(self)
        type(adaptive_run), intent(inout) :: self

        call forget_ending(self%last, self%merit)
        call begin_opening(self%first, self%trials, self%here, self%sizes)
        self%phase = opening_phase
    end subroutine change_to_new_scale

    !> Carries on from the best point with new first points, in the same metric.
    subroutine start_afresh(self)
        type(adaptive_run), intent(inout) :: self

        call unload(self%here)
        call forget_model(self%here)
        call set_base(self%here%space, self%here%best_x)
        call rescale_frame(self%here, max(self%walk%region%rho(), self%walk%region%radius()/2))
        call align_near_bounds(self%here, audit_span)
        call void_audit(self%last, self%merit)
        call open_at_best(self)
    end subroutine start_afresh

    !> Forgets the metric, and all that the ending has seen.
    subroutine begin_again(self)
        type(adaptive_run), intent(inout) :: self

        call start_frame(self%here, self%sizes%first_step)
        call forget_ending(self%last, self%merit)
        call open_at_best(self)
    end subroutine begin_again

    subroutine open_at_best(self)
        type(adaptive_run), intent(inout) :: self

        call lay_axes_round_best(self%trials, self%here, self%here%fewest)
        self%phase = opening_phase
    end subroutine open_at_best

end module bobyqa_core_adaptive
