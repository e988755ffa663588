!> The iteration of `minimize`: Powell's steps, on a set that grows and shrinks, in a metric that follows
!> the valley. docs/method.md gives the reason for each rule.
module bobyqa_core_adaptive
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_status, only: bobyqa_converged, bobyqa_no_finite_value, bobyqa_blocked, bobyqa_stalled, bobyqa_diverged
    use bobyqa_problem, only: settings, first_radius
    use bobyqa_gate, only: gate, expect_size
    use bobyqa_pending, only: purpose
    use bobyqa_method, only: method, moves_on, proposes, waits
    use bobyqa_core_frame, only: to_x, leaves_box, reset_frame, measure_box, set_base
    use bobyqa_core_point_set, only: step, allocate_step, aim, assess
    use bobyqa_core_quadratic, only: set_value, rise, predict, move_gradient, clear_model, fit_unit, largest_curvature
    use bobyqa_core_update, only: replace_point
    use bobyqa_core_shift, only: shift_is_due, shift_base
    use bobyqa_core_derivatives, only: model_derivatives
    use bobyqa_core_trust_region, only: trust_region, poor_ratio
    use bobyqa_core_geometry_step, only: geometry_step, keeps_poise
    use bobyqa_core_fading, only: fade_if_stale
    use bobyqa_core_neighbourhood, only: neighbourhood, allocate_neighbourhood, aim_at, is_wild, take_in, &
        shed_far_points, unload, reload
    use bobyqa_core_metric, only: follow_valley, align_near_bounds
    use bobyqa_core_barrier, only: barrier, allocate_barrier, guarded_trust_step, plain_trust_step, record_failure, &
        forget_failures
    use bobyqa_core_dice, only: dice
    use bobyqa_core_scales, only: scales, choose_scales
    use bobyqa_core_opening, only: opening, allocate_opening, lay_first_points, lay_points_round_best, &
        review_first_points, skip_opening, has_model, has_no_value
    use bobyqa_core_warm_start, only: warm_start
    use bobyqa_core_rounds, only: parallel_round, allocate_round, plan_round, note_value, trial_to_judge
    use bobyqa_core_ending, only: audit_record, final_resolution, audit_stands, roughness, has_left_noise, &
        rise_above_noise, widest_spacing, note_audit, note_curvature, note_ratio, void_audit, forget_audit, &
        spend_chance, audit_reach, longest_radius
    use bobyqa_core_escape, only: next_recall, next_leap, metric_is_spoilt, lengthen_steps
    implicit none
    private
    public :: adaptive_run

    !> The phases, which are also the purposes of the points that they propose.
    integer, parameter, public :: opening_phase = 1, trust_phase = 2, geometry_phase = 3, reduction_phase = 4, &
        last_step = 5, round_phase = 6, recall_phase = 7, leap_phase = 8

    integer, parameter :: most_restarts = 5

    type, extends(method) :: adaptive_run
        integer, private :: phase = opening_phase
        type(neighbourhood) :: here
        type(trust_region) :: region
        type(scales) :: sizes
        type(opening) :: first
        type(barrier) :: wall
        type(audit_record) :: audit
        type(parallel_round) :: round
        type(dice) :: luck
        type(step) :: trial
        real(wp) :: rhoend = 0
        real(wp) :: length = 0   !! of the last trust-region step
        integer :: leaving = 0   !! the point that a geometry step is to replace
        logical :: step_is_out = .false., step_was_short = .false., step_was_barred = .false.
        logical :: evaluated_since_repair = .false.
        integer :: since_metric = 0, failures_in_a_row = 0, geometry_attempts = 0, unchecked_reductions = 0
        integer :: escapes = 0   !! how many of the last tries have been made
        integer :: restarts = 0  !! since f last fell
        real(wp) :: f_at_restart = huge(1.0_wp), f_when_spoilt = huge(1.0_wp)
    contains
        procedure :: start, learn, move, absorb, derivatives
    end type adaptive_run

contains

    subroutine start(self, options, x, lower, upper, rhobeg, rhoend, stat)
        class(adaptive_run), intent(inout) :: self
        type(settings), intent(in) :: options
        real(wp), contiguous, intent(in) :: x(:), lower(:), upper(:), rhobeg(:), rhoend(:)
        integer, intent(out) :: stat

        call allocate_neighbourhood(self%here, options, x, lower, upper, stat)
        call allocate_step(self%trial, self%here%set, stat)
        call allocate_opening(self%first, self%here, stat)
        call allocate_barrier(self%wall, self%here%set, stat)
        call allocate_round(self%round, size(x), options%workers, stat)
        if (stat == 0) allocate (self%audit%x(size(x)), stat=stat)
        call choose_scales(self%sizes, self%here%space, rhobeg, rhoend, stat)
        if (stat /= 0) return
        call reset_frame(self%here%space, self%sizes%first_step)
        call measure_box(self%here%space)
        self%resolution = maxval(self%sizes%first_step)
        call lay_first_points(self%first, self%here, self%region%rho(), 1)
    end subroutine start

    !> With too few neighbours, the first points are laid round the best as usual.
    subroutine learn(self, values, x, f)
        class(adaptive_run), intent(inout) :: self
        type(gate), intent(inout) :: values
        real(wp), contiguous, intent(in) :: x(:, :), f(:)
        real(wp) :: finest, spacing
        integer :: k
        logical :: poised

        call set_base(self%here%space, values%best_x)
        finest = least_resolution(self, values, huge(1.0_wp))
        call warm_start(self%here, values, x, f, finest/2, spacing, poised)
        do k = 1, size(f)
            if (.not. is_finite(f(k))) call record_failure(self%wall, x(:, k))
        end do
        if (poised) then
            call expect_size(values, maxval(abs(self%here%model%f(:self%here%set%m))))
            spacing = max(min(spacing, 1.0_wp), finest)
            call self%region%begin(spacing, 2*spacing)
            call skip_opening(self%first)
            self%phase = trust_phase
        else
            call open_at_best(self, values, self%region%rho())
        end if
    end subroutine learn

    subroutine move(self, values, x, why, verdict)
        class(adaptive_run), intent(inout) :: self
        type(gate), intent(inout) :: values
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        integer, intent(out) :: verdict

        verdict = proposes
        if (self%first%queue%has_more()) then
            call self%first%queue%take_next(why%index)
            call to_x(self%here%space, self%here%set%y(1, why%index), x)
        else if (self%round%queue%has_more()) then
            call self%round%queue%take_next(why%index)
            x = self%round%x(:, why%index)
        else if (self%step_is_out .or. .not. (self%first%queue%is_complete() .and. self%round%queue%is_complete())) then
            verdict = waits
        else
            select case (self%phase)
            case (opening_phase)
                call review_opening(self, values)
            case (trust_phase)
                call propose_trust(self, values)
            case (geometry_phase)
                call propose_geometry(self, values)
            case (reduction_phase)
                call reduce_resolution(self, values)
            case (recall_phase)
                call propose_recall(self, values, x)
            case default
                self%step_is_out = next_leap(self%here, self%sizes, self%escapes, self%trial, x)
                if (.not. self%step_is_out) self%status = bobyqa_blocked
            end select
            if (self%step_is_out .and. self%phase < recall_phase) call to_x(self%here%space, self%trial%point, x)
            if (.not. self%step_is_out) verdict = moves_on
        end if
        why%kind = self%phase
    end subroutine move

    subroutine absorb(self, values, x, why, f, iterated)
        class(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values
        real(wp), contiguous, intent(in) :: x(:)
        type(purpose), intent(in) :: why
        real(wp), intent(in) :: f
        logical, intent(out) :: iterated

        iterated = self%step_is_out
        self%step_is_out = .false.
        select case (why%kind)
        case (opening_phase)
            call set_value(self%here%model, why%index, f)
            call self%first%queue%note_told()
        case (trust_phase)
            call absorb_trust(self, values, x, f)
        case (geometry_phase)
            call absorb_geometry(self, x, f)
        case (round_phase)
            call note_value(self%round, why%index, f)
            iterated = self%round%queue%is_complete()
            if (iterated) call absorb_round(self, values)
        case (last_step)
            ! The gate keeps this point if it is better, so the gradient moves there too.
            if (is_finite(f)) then
                if (f < centre_value(self)) call move_gradient(self%here%model, self%trial)
            end if
            self%phase = recall_phase
        case default
            if (.not. is_finite(f)) return
            if (f <= values%best_f .and. centre_value(self)/2 - f/2 > 1.0e-10_wp*abs(f)) call begin_again(self, values)
        end select
    end subroutine absorb

    subroutine derivatives(self, gradient, hessian)
        class(adaptive_run), intent(in) :: self
        real(wp), contiguous, intent(inout) :: gradient(:), hessian(:, :)

        if (self%phase == opening_phase) return
        call model_derivatives(self%here%space, self%here%set, self%here%model, gradient, hessian)
    end subroutine derivatives

    pure real(wp) function centre_value(self)
        type(adaptive_run), intent(in) :: self

        centre_value = self%here%model%f(self%here%set%opt)
    end function centre_value

    subroutine review_opening(self, values)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(inout) :: values

        select case (review_first_points(self%first, self%here, self%sizes, values, self%luck))
        case (has_no_value)
            self%status = merge(bobyqa_blocked, bobyqa_no_finite_value, is_finite(values%best_f))
        case (has_model)
            if (self%first%is_audit) then
                call self%region%begin(self%rhoend, audit_reach*self%first%spacing)
                call note_curvature(self%audit, largest_curvature(self%here%model, self%here%set), is_audit=.true.)
            else
                call self%region%begin(self%first%spacing, first_radius(self%here%set%n)*self%first%spacing)
            end if
            self%since_metric = 0
            self%evaluated_since_repair = .false.
            self%phase = trust_phase
        case default
        end select
    end subroutine review_opening

    subroutine propose_trust(self, values)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values

        associate (here => self%here, trial => self%trial, radius => self%region%radius(), n => self%here%set%n)
            if (radius > longest_radius) then
                if (lengthen_steps(self%sizes, here%space, values%best_x)) then
                    call begin_again(self, values)
                else
                    self%status = bobyqa_diverged
                end if
                return
            end if
            if (allocated(here%space%axes) .and. n > 1 .and. 2*self%since_metric >= 3*n) then
                call unload(here)
                call follow_valley(here, radius, self%region%rho(), self%sizes%first_step)
                self%since_metric = 0
                call resume_in_new_frame(self, values)
                return
            end if
            call guarded_trust_step(self%wall, here, radius, trial, self%step_was_barred)
            self%length = min(radius, sqrt(trial%length2))
            self%step_was_short = self%length < self%region%rho()/2 .or. .not. trial%change < 0
            if (.not. (trial%length2 <= 4*radius**2 .and. is_finite(trial%change))) then
                call start_afresh(self, values)
            else if (leaves_box(here%space, trial%point)) then
                call make_room(self, values, radius)
            else if (self%step_was_short) then
                call after_short_step(self)
            else
                call send_out(self, with_step=.true.)
            end if
        end associate
    end subroutine propose_trust

    !> The step goes out alone, or at the head of a round.
    subroutine send_out(self, with_step)
        type(adaptive_run), intent(inout) :: self
        logical, intent(in) :: with_step

        self%step_is_out = .not. (allocated(self%round%f) .and. (with_step .or. self%geometry_attempts == 0))
        if (self%step_is_out) return
        call plan_round(self%round, self%here, self%wall, self%region, self%trial, with_step, self%luck)
        self%phase = round_phase
    end subroutine send_out

    !> ρ may fall a few times on the model's word alone: a wrong fall costs less than the geometry steps
    !> that would have checked it, and the audit checks the last.
    subroutine after_short_step(self)
        type(adaptive_run), intent(inout) :: self
        logical :: had_far_points

        self%phase = reduction_phase
        self%unchecked_reductions = self%unchecked_reductions + 1
        if (self%unchecked_reductions <= 3 .or. audit_is_near(self)) return
        associate (here => self%here)
            if (self%region%trusts(self%trial, here%set, here%model, here%space%lo, here%space%hi)) return
        end associate
        call shed(self, self%region%rho(), had_far_points)
        if (self%leaving == 0) return
        call self%region%contract(min(self%region%radius()/10, sqrt(self%here%set%distance2(self%leaving))/2))
        self%phase = geometry_phase
    end subroutine after_short_step

    !> Drops the points that are far for this radius. One that cannot be spared becomes `leaving`.
    subroutine shed(self, radius, found)
        type(adaptive_run), intent(inout) :: self
        real(wp), value :: radius
        logical, intent(out) :: found

        call shed_far_points(self%here, max(2*radius, 5*self%region%rho(), 3*self%audit%spacing), found, self%leaving)
    end subroutine shed

    subroutine absorb_trust(self, values, x, f)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values
        real(wp), intent(in) :: x(:), f
        real(wp) :: ratio

        if (is_wild(self%here, self%trial, f)) then
            call record_failure(self%wall, x)
            call step_failed(self)
            return
        end if
        self%failures_in_a_row = 0
        call note_error(self, f)
        ratio = rise(self%here%model, self%here%set, f)/self%trial%change
        call self%region%judge(ratio, self%length)
        call take_in_trial(self, values, f)
        if (is_stepping(self)) call judge_step(self, ratio)
    end subroutine absorb_trust

    pure logical function is_stepping(self)
        type(adaptive_run), intent(in) :: self

        is_stepping = self%phase == trust_phase .and. self%status /= bobyqa_stalled
    end function is_stepping

    pure subroutine note_error(self, f)
        type(adaptive_run), intent(inout) :: self
        real(wp), intent(in) :: f

        self%since_metric = self%since_metric + 1
        self%evaluated_since_repair = .true.
        call self%region%note_error(rise(self%here%model, self%here%set, f) - self%trial%change, self%length)
    end subroutine note_error

    subroutine take_in_trial(self, values, f)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values
        real(wp), intent(in) :: f
        logical :: sound

        call take_in(self%here, self%trial, f, self%region%radius(), sound)
        if (.not. sound) call repair(self, values)
    end subroutine take_in_trial

    !> Chooses the next phase after a trust-region step that gained `ratio` of its prediction.
    subroutine judge_step(self, ratio)
        type(adaptive_run), intent(inout) :: self
        real(wp), intent(in) :: ratio
        logical :: had_far_points

        call fade_if_stale(self%here%past, self%here%set, self%here%model)
        call self%region%keep_pace(1000.0_wp)  ! a search that has picked up speed is no longer at fine detail
        call note_ratio(self%audit, ratio)
        if (ratio >= poor_ratio) then
            self%unchecked_reductions = 0
            call shed(self, 4*self%region%radius(), had_far_points)
            return
        end if
        call shed(self, self%region%radius(), had_far_points)
        if (self%leaving > 0) then
            self%phase = geometry_phase
        else if (.not. (had_far_points .or. ratio > 0) .and. self%region%is_at_resolution(self%length)) then
            self%phase = reduction_phase
        end if
    end subroutine judge_step

    !> After a wild value. At the least radius the barrier gets a few steps in which to find the edge.
    pure subroutine step_failed(self)
        type(adaptive_run), intent(inout) :: self

        self%failures_in_a_row = self%failures_in_a_row + 1
        if (self%region%is_at_resolution(0.0_wp) .and. self%failures_in_a_row > self%here%set%n + 2) then
            self%phase = reduction_phase
        end if
        call self%region%contract(min(self%region%radius(), self%length)/2)
    end subroutine step_failed

    !> The set takes in the whole round, in the order in which it was planned.
    subroutine absorb_round(self, values)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values
        real(wp) :: ratio
        integer :: j, judged, taken
        logical :: had_far_points

        associate (round => self%round)
            judged = trial_to_judge(round, centre_value(self))
            ratio = 0
            if (judged > 0) then
                self%length = round%length(judged)
                if (is_finite(round%f(judged))) then
                    ratio = rise(self%here%model, self%here%set, round%f(judged))/round%change(judged)
                end if
                call self%region%judge(ratio, self%length, round%radius(judged))
            end if
            self%phase = trust_phase
            call self%region%forget_errors()
            taken = 0
            do j = 1, round%queue%size
                call aim_at(self%trial, self%here, round%x(:, j))
                if (is_wild(self%here, self%trial, round%f(j))) then
                    call record_failure(self%wall, round%x(:, j))
                    if (j == 1 .and. judged == 0) self%geometry_attempts = 1
                    if (j == judged) judged = -1
                else
                    if (self%trial%length2 > 0) call take_in_trial(self, values, round%f(j))
                    if (.not. is_stepping(self)) return
                    taken = taken + 1
                end if
            end do
        end associate
        self%since_metric = self%since_metric + taken
        self%evaluated_since_repair = self%evaluated_since_repair .or. taken > 0
        if (judged < 0) then
            call step_failed(self)
        else if (judged > 0) then
            self%failures_in_a_row = 0
            call judge_step(self, ratio)
        else
            call shed(self, self%region%radius(), had_far_points)
        end if
    end subroutine absorb_round

    subroutine propose_geometry(self, values)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values
        real(wp) :: length

        if (audit_is_near(self)) then
            self%phase = merge(reduction_phase, trust_phase, self%region%is_at_resolution(0.0_wp))
            call self%region%contract(0.0_wp)
            return
        end if
        associate (space => self%here%space, set => self%here%set, model => self%here%model)
            length = self%region%geometry_radius(set%distance2(self%leaving))
            if (shift_is_due(set, length**2)) call shift_base(space, set, model, with_inverse=.true.)
            call geometry_step(set, space%lo, space%hi, self%leaving, length, self%trial)
            call predict(model, set, self%trial)
        end associate
        if (.not. keeps_poise(self%here%set, self%leaving)) then
            if (self%evaluated_since_repair) then
                call repair(self, values)
            else
                call start_afresh(self, values)
            end if
        else if (.not. turned_from_failure(self, length)) then
            call geometry_failed(self)
        else if (leaves_box(self%here%space, self%trial%point)) then
            call make_room(self, values, length)
        else
            call send_out(self, with_step=.false.)
        end if
    end subroutine propose_geometry

    !> A geometry step that failed is tried reversed, and then shortened. False if that would spoil the set.
    logical function turned_from_failure(self, length) result(usable)
        type(adaptive_run), intent(inout) :: self
        real(wp), intent(in) :: length

        usable = .true.
        if (self%geometry_attempts == 0) return
        associate (set => self%here%set, trial => self%trial)
            trial%point = set%s + merge(-1.0_wp, 0.3_wp, self%geometry_attempts == 1)*trial%d
            trial%point = min(max(trial%point, self%here%space%lo), self%here%space%hi)
            call aim(trial, set)
            call predict(self%here%model, set, trial)
            call assess(set, trial)
            usable = keeps_poise(set, self%leaving) .and. trial%length2 > (length/100)**2
        end associate
    end function turned_from_failure

    subroutine absorb_geometry(self, x, f)
        type(adaptive_run), intent(inout) :: self
        real(wp), intent(in) :: x(:), f

        if (is_wild(self%here, self%trial, f)) then
            call record_failure(self%wall, x)
            call geometry_failed(self)
            return
        end if
        self%geometry_attempts = 0
        call note_error(self, f)
        call replace_point(self%here%set, self%here%model, self%leaving, self%trial, f)
        self%phase = trust_phase
    end subroutine absorb_geometry

    pure subroutine geometry_failed(self)
        type(adaptive_run), intent(inout) :: self

        self%geometry_attempts = self%geometry_attempts + 1
        if (self%geometry_attempts < 3) return
        self%geometry_attempts = 0
        self%phase = merge(reduction_phase, trust_phase, self%region%is_at_resolution(0.0_wp))
        call self%region%contract(self%region%radius()/2)
    end subroutine geometry_failed

    !> Makes the bounds within this length of s a box again, so that steps can respect them.
    subroutine make_room(self, values, length)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values
        real(wp), intent(in) :: length

        call unload(self%here)
        call align_near_bounds(self%here, 1.01_wp*length)
        call resume_in_new_frame(self, values)
    end subroutine make_room

    subroutine repair(self, values)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values

        call unload(self%here)
        call resume_in_new_frame(self, values)
        self%evaluated_since_repair = .false.
    end subroutine repair

    subroutine resume_in_new_frame(self, values)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values
        logical :: poised

        self%phase = trust_phase
        call reload(self%here, self%region, poised)
        if (.not. poised) call start_afresh(self, values)
    end subroutine resume_in_new_frame

    !> Carries on from the best point with new first points, in the same metric.
    subroutine start_afresh(self, values)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values
        real(wp) :: spacing

        self%restarts = merge(1, self%restarts + 1, values%best_f < self%f_at_restart)
        self%f_at_restart = values%best_f
        call void_audit(self%audit)
        if (self%restarts > most_restarts) then
            self%status = bobyqa_stalled
            return
        end if
        spacing = max(self%region%rho(), self%region%radius()/2)
        call unload(self%here)
        call align_near_bounds(self%here, 3*spacing)
        call clear_model(self%here%model)
        call open_at_best(self, values, spacing)
    end subroutine start_afresh

    !> Forgets the metric too.
    subroutine begin_again(self, values)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values

        call reset_frame(self%here%space, self%sizes%first_step)
        call clear_model(self%here%model)
        self%rhoend = 0
        call forget_audit(self%audit)
        call open_at_best(self, values, 1.0_wp)
    end subroutine begin_again

    subroutine open_at_best(self, values, spacing)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values
        real(wp), value :: spacing

        call lay_points_round_best(self%first, self%here, values, spacing, is_audit=self%audit%spacing > 0)
        self%phase = opening_phase
    end subroutine open_at_best

    pure real(wp) function least_resolution(self, values, curvature)
        type(adaptive_run), intent(in) :: self
        type(gate), intent(in) :: values
        real(wp), intent(in) :: curvature

        least_resolution = final_resolution(self%audit, self%here%space, self%sizes, values, self%region%rho(), &
            curvature)
    end function least_resolution

    !> Whether ρ is so low that geometry steps would only do what the audit is about to do better.
    pure logical function audit_is_near(self)
        type(adaptive_run), intent(in) :: self

        audit_is_near = self%region%rho() <= audit_reach*self%rhoend
    end function audit_is_near

    subroutine reduce_resolution(self, values)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values
        real(wp) :: rho, old_rho, curvature

        curvature = largest_curvature(self%here%model, self%here%set)
        call note_curvature(self%audit, curvature, is_audit=.false.)
        self%rhoend = least_resolution(self, values, curvature)
        old_rho = self%region%rho()
        if (old_rho > 1.5_wp*self%rhoend) then
            rho = 0.3_wp*old_rho
            if (self%step_was_short) rho = max(min(rho, self%length), old_rho/50)
            rho = max(rho, self%rhoend)
            call self%region%begin(rho, min(old_rho/2, 5*rho))
            self%failures_in_a_row = 0
            self%phase = trust_phase
            call fit_unit(self%here%model, self%here%set)
            self%resolution = rho*maxval(self%here%space%reach)
        else if (.not. audit_stands(self%audit, self%here, values%best_f)) then
            call begin_audit(self, values)
        else if (is_blocked(self)) then
            self%phase = merge(trust_phase, leap_phase, spend_chance(self%audit))
            call forget_failures(self%wall)
            self%failures_in_a_row = 0
            if (self%phase == trust_phase .and. self%first%has_stand_ins) then
                call clear_model(self%here%model)
                call begin_audit(self, values)
            end if
        else if (has_left_noise(self%audit, values%best_f)) then
            call forget_audit(self%audit)  ! so far from where f was rough, it may be smooth
            self%phase = trust_phase
        else if (.not. self%audit%noise > 0 .and. roughness(self%audit, values%best_f) > 0) then
            call rise_above_noise(self%audit, values%best_f, widest_spacing(self%here%space, self%sizes))
            call self%region%begin(max(old_rho, self%audit%least_rho), self%region%radius())
            call clear_model(self%here%model)  ! which false values have spoilt
            call begin_audit(self, values)
        else
            self%step_is_out = self%step_was_short .and. self%trial%change < 0
            self%phase = merge(last_step, recall_phase, self%step_is_out)
        end if
    end subroutine reduce_resolution

    !> Whether failures ended the search while the model still has a long way down. Scattered failures can
    !> also come at the very minimum.
    logical function is_blocked(self)
        type(adaptive_run), intent(inout) :: self

        is_blocked = self%first%has_stand_ins
        if (is_blocked .or. .not. (self%step_was_barred .or. self%failures_in_a_row > 0)) return
        call plain_trust_step(self%here, self%here%model%g, 2*audit_reach*self%audit%spacing, self%trial)
        self%step_was_short = .false.
        is_blocked = .not. self%trial%length2 < (audit_reach*self%audit%spacing)**2
    end function is_blocked

    subroutine begin_audit(self, values)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values
        real(wp) :: spacing

        call unload(self%here)
        if (allocated(self%here%space%axes) .and. self%here%set%n > 1) then
            call follow_valley(self%here, audit_reach*self%region%rho(), self%region%rho(), self%sizes%first_step)
        end if
        self%rhoend = least_resolution(self, values, largest_curvature(self%here%model, self%here%set))
        spacing = max(self%rhoend, min(audit_reach*self%rhoend, widest_spacing(self%here%space, self%sizes)))
        call align_near_bounds(self%here, 3*spacing)
        call note_audit(self%audit, values, spacing)
        call open_at_best(self, values, spacing)
        self%escapes = 0
        self%failures_in_a_row = 0
    end subroutine begin_audit

    subroutine propose_recall(self, values, x)
        type(adaptive_run), intent(inout) :: self
        type(gate), intent(in) :: values
        real(wp), intent(inout) :: x(:)

        self%step_is_out = next_recall(self%here, self%sizes, values, self%escapes, x)
        if (self%step_is_out) return
        if (metric_is_spoilt(self%here%space, self%sizes, values) .and. values%best_f < self%f_when_spoilt) then
            self%f_when_spoilt = values%best_f - 1.0e-10_wp*abs(values%best_f)
            call begin_again(self, values)
        else
            self%status = bobyqa_converged
        end if
    end subroutine propose_recall

end module bobyqa_core_adaptive
