!> How a run with constraints earns its success. Central differences round the best point give every row a true
!> gradient, and the descent goes on from them. The point stands if that leads nowhere, and if it is feasible,
!> stationary, and smooth at the scale of the differences.
module bobyqa_core_constrained_ending
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_status, only: bobyqa_converged, bobyqa_blocked, bobyqa_stalled, bobyqa_infeasible
    use bobyqa_constraints, only: violation
    use bobyqa_gate, only: gate
    use bobyqa_pending, only: purpose, pending
    use bobyqa_method, only: moves_on, proposes, waits
    use bobyqa_signals
    use bobyqa_tuning
    use bobyqa_core_frame, only: to_x, half_width
    use bobyqa_core_point_set, only: step
    use bobyqa_core_output_model, only: bend, foretell
    use bobyqa_core_weights, only: raise_weights, rounding_of, penalised, meets_limits
    use bobyqa_core_surrogate, only: surrogate, order_axes, build_model, unload, reload, confine, start_frame, newest, &
        best, forget_rows
    use bobyqa_core_intake, only: take_in, is_wild
    use bobyqa_core_merit, only: merit_function, aim_at, adopt_best
    use bobyqa_core_penalty, only: penalty
    use bobyqa_core_dice, only: dice, throw
    use bobyqa_core_scales, only: scales, local_step
    use bobyqa_core_axes, only: axis_trials, axis_values, lay_axes_round_best, next_round, on_axis, avoid_bad_side, &
        retake_axis
    use bobyqa_core_goal, only: goal, is_rhoend_coarser, accuracy_in_x
    use bobyqa_core_ray, only: ray_nodes
    use bobyqa_core_rough_rows, only: rough_rows, has_hidden_slope, aim_ray, place_on_ray, note_ray, judge_ray, &
        cost_of_noise, fit_lengths
    use bobyqa_core_descent, only: descent, forgive_failures
    use bobyqa_core_ending, only: ending, may_restart
    implicit none
    private
    public :: constrained_ending

    integer, parameter :: differences_stage = 1, parabola_stage = 2, cross_stage = 3, noise_stage = 4

    !> Its merit is always a penalty.
    type, extends(ending) :: constrained_ending
        integer, private :: refinements = 0, probe = 1
        logical, private :: is_smooth = .true., is_poised = .true., was_stationary = .false., has_repeated = .false.
        real(wp), private :: slope = 0  !! of f, where the differences were taken
        !> Of the Lagrangian over one unit: its second difference; and before any refinement, that and its departure
        !> from a parabola.
        real(wp), private :: curvature = 0, first_curvature = 0, first_departure = 0
        !> When the search last started again.
        real(wp), private :: violation_at_start = huge(1.0_wp)
        type(rough_rows), private :: rough
        logical, private :: has_ray = .false.  !! whether the roughness has been measured near here
        logical, private :: looks_rounded = .false.
        integer, private :: refits = 0, doubts = 0
        !> Of a rough audit: the merit at its centre, and what its models could gain on that.
        real(wp), private :: merit_at_centre = 0, promise = 0
    contains
        procedure :: forget => forget_check, void => void_check, review => review_constrained, begin => begin_check
        procedure :: move => check_move, absorb => absorb_check, try => agree_with_gate
    end type constrained_ending

contains

    function as_penalty(merit)
        class(merit_function), intent(inout), target :: merit
        type(penalty), pointer :: as_penalty

        as_penalty => null()
        select type (merit)
        type is (penalty)
            as_penalty => merit
        end select
    end function as_penalty

    subroutine forget_check(self, merit)
        class(constrained_ending), intent(inout) :: self
        class(merit_function), intent(inout) :: merit

        self%aims = goal(fineness=1)
        call void_check(self, merit)
    end subroutine forget_check

    subroutine void_check(self, merit)
        class(constrained_ending), intent(inout) :: self
        class(merit_function), intent(inout) :: merit

        self%aims%is_audited = .false.
        call seek_saddles(as_penalty(merit), .false.)
    end subroutine void_check

    pure subroutine seek_saddles(merit, seeks)
        type(penalty), intent(inout) :: merit
        logical, intent(in) :: seeks

        merit%seeks_saddles = seeks
    end subroutine seek_saddles

    subroutine begin_check(self, trials, here, merit, sizes, rho)
        class(constrained_ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(in) :: merit
        type(scales), intent(in) :: sizes
        real(wp), intent(in) :: rho
        real(wp) :: lengths(here%set%n)
        integer :: i

        do i = 1, here%set%n
            lengths(i) = default_accuracy*local_step(sizes, i, here%best_x(i))
            if (sizes%accuracy(i) > 0) lengths(i) = max(sizes%accuracy(i)/audit_reach, min(sizes%accuracy(i), &
                lengths(i)))
            lengths(i) = max(self%aims%fineness*audit_reach*lengths(i), &
                least_roundings*epsilon(lengths)*abs(here%best_x(i)), &
                tiny(lengths))
            lengths(i) = min(lengths(i), half_width(here%space, i))
        end do
        if (self%rough%is_rough) lengths = self%rough%lengths
        if (self%rough%is_rough) call forget_rows(here)
        self%x = here%best_x
        self%f = here%rows%table(0, best)
        self%stage = differences_stage
        call self%queue%empty()
        call start_frame(here, lengths)
        call lay_axes_round_best(trials, here, 2*here%set%n + 1)
    end subroutine begin_check

    !> One move, once the axes have their values.
    integer function check_move(self, trials, here, merit, sizes, luck, trial, x, why) result(verdict)
        class(constrained_ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        type(step), intent(inout) :: trial  !! room to work in
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        integer :: still, stat

        verdict = merge(moves_on, waits, self%queue%is_complete())
        if (self%queue%has_more()) then
            call self%queue%take_next(why%index)
            why%kind = for_audit
            if (self%stage == noise_stage) then
                call place_on_ray(self%rough, here, why%index, x)
            else
                call place_probe(self, here, sizes, luck, why%index, x)
            end if
            verdict = proposes
        end if
        if (verdict /= moves_on) return
        if (self%stage == differences_stage) then
            call review_differences(self, trials, here, as_penalty(merit), sizes, trial)
        else if (self%stage == noise_stage) then
            call review_noise(self, trials, here, as_penalty(merit), sizes)
        else if (self%stage == parabola_stage .and. .not. self%has_ray &
            .and. (self%rough%is_rough .or. self%looks_rounded .or. .not. self%is_smooth)) then
            call aim_ray(self%rough, here, luck, stat)
            if (stat /= 0) verdict = lacks_memory
            self%stage = noise_stage
            call self%queue%count_to(size(ray_nodes))
        else if (self%stage == parabola_stage) then
            ! Variables that never moved may be at a saddle, which only cross terms show.
            still = count(.not. sizes%has_moved)
            self%stage = cross_stage
            call self%queue%count_to(min(still*(still - 1)/2, 3*still))
        else
            verdict = has_audited
            self%aims%is_audited = .true.
            call seek_saddles(as_penalty(merit), .true.)
        end if
        if (.not. self%is_poised) verdict = needs_new_points
    end function check_move

    !> On the probe's axis, or scattered over the variables that never moved.
    subroutine place_probe(self, here, sizes, luck, k, x)
        type(constrained_ending), intent(in) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        integer, intent(in) :: k
        real(wp), intent(out) :: x(here%set%n)
        real(wp) :: u(here%set%np)
        integer :: i

        u = k*(1 - golden)*here%set%y(1:here%set%np, self%probe)
        associate (lo => here%space%lo, hi => here%space%hi)
            do i = 1, merge(here%set%n, 0, self%stage == cross_stage)
                u(i) = merge(0.0_wp, 2*throw(luck) - 1, sizes%has_moved(i))
                if (u(i) < lo(i) .or. u(i) > hi(i)) u(i) = min(max(-u(i), lo(i)), hi(i))
            end do
        end associate
        call confine(here, u, from_base=.true.)
        call to_x(here%space, u, x)
    end subroutine place_probe

    !> Once roughness is found, what the descent made of it is forgotten, and the audit is made again above it.
    subroutine review_noise(self, trials, here, merit, sizes)
        type(constrained_ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(penalty), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        logical :: was_rough

        was_rough = self%rough%is_rough
        if (.not. judge_ray(self%rough, here, merit%weights, sizes)) then
            call self%queue%count_to(size(ray_nodes))
        else if (self%rough%is_rough .neqv. was_rough) then
            merit%weights%multiplier = 0
            merit%is_saturated = .false.
            self%refinements = 0
            call begin_check(self, trials, here, merit, sizes, 1.0_wp)
        else
            self%has_ray = .true.
            self%stage = parabola_stage
            if (.not. was_rough) return
            call merit%reweigh(here, 1.0_wp, sizes%first_step)
            self%merit_at_centre = here%best_f
            if (.not. fit_lengths(self%rough, here, merit%weights, sizes)) then
                call begin_check(self, trials, here, merit, sizes, 1.0_wp)
            end if
        end if
    end subroutine review_noise

    !> The multipliers say what the noise costs, and so how long the steps should have been.
    subroutine review_rough_differences(self, trials, here, merit, sizes, trial)
        type(constrained_ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(penalty), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(step), intent(inout) :: trial

        merit%seeks_saddles = .false.
        call merit%find_step(here, audit_span, trial)
        self%refits = merge(0, self%refits + 1, fit_lengths(self%rough, here, merit%weights, sizes))
        if (self%refits > 0 .and. self%refits <= most_refits) then
            call begin_check(self, trials, here, merit, sizes, 1.0_wp)
            return
        end if
        self%refits = 0
        self%promise = -trial%change/here%model%unit
        self%merit_at_centre = here%best_f
        self%aims%noise = max(cost_of_noise(merit%weights), tiny(1.0_wp))
        self%aims%fineness = rough_floor/accuracy_in_x(here, sizes, 1.0_wp)
        call self%queue%empty()
    end subroutine review_rough_differences

    subroutine review_differences(self, trials, here, merit, sizes, trial)
        type(constrained_ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(penalty), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(step), intent(inout) :: trial
        type(axis_values) :: axis
        real(wp) :: bends(0:here%rows%limits%count), bend_size, most
        integer :: k

        self%is_poised = .true.
        do k = 1, merge(here%set%n, 0, next_round(trials))
            axis = on_axis(here, k)
            if (avoid_bad_side(trials, here, k, axis, .not. is_finite(axis%side))) cycle
            if (.not. any(is_finite(axis%side))) call retake_axis(trials, here, k, after_failure)
        end do
        if (trials%queue%has_more()) return
        self%has_stand_ins = .not. all(is_finite(here%model%f(:here%set%m)))
        call order_axes(here, trials%steps)
        call build_model(here, trials%steps, self%is_poised)
        if (.not. self%is_poised) return
        call merit%rank(here)
        call merit%reweigh(here, 1.0_wp, sizes%first_step)
        self%slope = merit%weights%slope(0)
        self%stage = parabola_stage
        self%is_smooth = .true.
        if (self%rough%is_rough) then
            call review_rough_differences(self, trials, here, merit, sizes, trial)
            return
        end if
        self%looks_rounded = has_hidden_slope(here, merit%weights) .and. .not. self%has_stand_ins
        self%curvature = 0
        most = -1
        do k = 2, here%set%m
            call bend(here%rows, here%set%y(1, k), bends)
            bend_size = lagrangian(here, merit, bends)
            self%curvature = max(self%curvature, bend_size)
            ! Rounded values may lie on a line by chance, and then show themselves only where they change.
            bend_size = bend_size + smooth_slope*lagrangian(here, merit, here%rows%table(:, here%set%slot(k)) &
                - here%rows%centre)
            if (bend_size > most) self%probe = k
            most = max(most, bend_size)
        end do
        self%was_stationary = has_no_slope(self, here, merit, trial)
        ! One point can agree with noise by chance, so a bend that dwarfs the slope, as noise's does, gets two.
        k = merge(2, 1, self%curvature > smooth_bend*self%slope)
        call self%queue%count_to(merge(0, k, self%has_stand_ins .or. is_rhoend_coarser(here, sizes)))
    end subroutine review_differences

    !> Whether the models gain next to nothing by a step so short that only their gradients count.
    logical function has_no_slope(self, here, merit, trial)
        type(constrained_ending), intent(in) :: self
        type(surrogate), intent(inout) :: here
        type(penalty), intent(inout) :: merit
        type(step), intent(inout) :: trial

        merit%seeks_saddles = .false.
        call merit%find_step(here, short_check, trial)
        has_no_slope = trial%length2 < (short_check/2)**2 .or. -trial%change/here%model%unit &
            <= short_check*(stationary_share*self%slope + self%curvature) + rounding(here, merit)
    end function has_no_slope

    !> The size of these changes in the rows, as they add to the Lagrangian.
    pure real(wp) function lagrangian(here, merit, changes)
        type(surrogate), intent(in) :: here
        type(penalty), intent(in) :: merit
        real(wp), intent(in) :: changes(0:)

        lagrangian = abs(changes(0)) + sum(abs(merit%weights%multiplier*changes(1:)))
    end function lagrangian

    pure real(wp) function rounding(here, merit)
        type(surrogate), intent(in) :: here
        type(penalty), intent(in) :: merit
        real(wp) :: each(0:here%rows%limits%count)
        integer :: i

        do i = 0, here%rows%limits%count
            each(i) = rounding_of(here%rows, i, here%best_x)
        end do
        rounding = 30*lagrangian(here, merit, each)
    end function rounding

    subroutine absorb_check(self, trials, here, merit, sizes, trial, k, x, f)
        class(constrained_ending), intent(inout) :: self
        type(axis_trials), intent(in) :: trials
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(step), intent(inout) :: trial
        integer, intent(in) :: k
        real(wp), intent(in) :: x(here%set%n), f
        real(wp) :: errors(0:here%rows%limits%count), departure, negligible, fall
        logical :: sound

        call self%queue%note_told()
        if (self%stage == noise_stage) call note_ray(self%rough, here, k, f)
        if (self%stage == noise_stage .or. .not. (is_finite(f) .and. self%is_poised)) return
        call aim_at(trial, here, merit, x)
        if (self%stage == parabola_stage .and. self%is_smooth) then
            call foretell(here%rows, trial%d, errors)
            errors = (here%rows%table(:, newest) - here%rows%centre) - errors
            departure = lagrangian(here, as_penalty(merit), errors)
            negligible = max(rounding(here, as_penalty(merit)), negligible_share*min(abs(sizes%first_f), &
                lost_in_f*self%curvature))
            self%is_smooth = departure <= max(smooth_bend*self%curvature, smooth_slope*self%slope, negligible)
            if (self%refinements == 0) then
                self%first_curvature = self%curvature
                self%first_departure = departure
            else
                ! At a kink both fall as the steps do, though either may be small by chance. Noise does not fall.
                fall = merge(first_smooth_fall, later_smooth_fall, self%refinements == 1)
                self%is_smooth = departure <= min(negligible, self%first_departure/30) &
                    .or. departure < self%first_departure/fall .and. self%curvature < self%first_curvature/fall
            end if
        end if
        if (trial%length2 < too_near_centre .or. is_wild(here, trial, f)) return
        if (self%stage == parabola_stage .and. f > here%best_f) return
        call take_in(here, trial, f, 1.0_wp, sound)
        if (sound) return
        call unload(here)
        call reload(here, 1.0_wp, self%is_poised)
        if (self%is_poised) call merit%rank(here)
    end subroutine absorb_check

    integer function review_constrained(self, walk, here, merit, sizes, values) result(verdict)
        class(constrained_ending), intent(inout) :: self
        type(descent), intent(inout) :: walk
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(gate), intent(in) :: values
        integer :: stat

        verdict = review_check(self, here, as_penalty(merit), sizes, walk%trial, walk%wall%count > 0)
        if (self%outcome == bobyqa_infeasible .and. values%is_feasible) self%outcome = bobyqa_stalled
        if (verdict /= starts_again) return
        stat = 0
        if (values%is_feasible) call adopt_best(here, merit, values, stat)
        if (stat /= 0) verdict = lacks_memory
        call forgive_failures(walk)
    end function review_constrained

    integer function review_check(self, here, merit, sizes, trial, has_failures) result(verdict)
        type(constrained_ending), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        type(penalty), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(step), intent(inout) :: trial  !! room to work in
        logical, intent(in) :: has_failures
        real(wp) :: f, largest
        logical :: has_left_region, has_gained, is_feasible, is_stationary, unused

        verdict = audits_again
        if (.not. self%aims%is_audited) return
        f = here%rows%table(0, best)
        if (self%rough%is_rough) then
            if (.not. rough_audit_stands(self, here, merit)) return
        else if (self%refinements < most_refinements .or. self%is_smooth) then
            if (.not. self%is_smooth) then
                self%refinements = self%refinements + 1
                self%aims%fineness = self%aims%fineness/100
                return
            end if
            ! A finer check may have lain wholly to one side of a kink, so it speaks only for its very centre.
            has_left_region = any(abs(here%best_x/2 - self%x/2) &
                > merge(1.0_wp, finer_region, self%refinements == 0)*here%space%scale)
            has_gained = abs(f - self%f) > max(rounding(here, merit), unaudited_gain*self%slope)
            if (has_left_region .and. has_gained) return
        end if
        self%roughness = merge(0.0_wp, self%first_departure, self%is_smooth)
        if (self%rough%is_rough) self%roughness = max(self%aims%noise, cost_of_noise(merit%weights))
        is_feasible = meets_limits(merit%weights, here%rows, here%rows%table(:, best))
        is_stationary = .not. self%has_stand_ins
        if (is_stationary .and. is_feasible .and. .not. is_rhoend_coarser(here, sizes)) then
            ! The descent's points lie closer than the differences, so an error or a kink among them spoils its models.
            is_stationary = self%was_stationary
            if (self%refinements == 0 .and. .not. (is_stationary .or. self%rough%is_rough)) then
                is_stationary = has_no_slope(self, here, merit, trial)
            end if
        end if
        verdict = makes_last_tries
        if (.not. is_feasible) then
            largest = maxval(violation(here%rows%table(1:, best), here%rows%limits%lower, here%rows%limits%upper))
            if (largest < falling_violation*self%violation_at_start) verdict = starts_again
            self%outcome = bobyqa_infeasible
            self%violation_at_start = largest
            if (verdict == starts_again) unused = raise_weights(merit%weights, restart_weight_rise)
        else if (self%is_smooth .and. is_stationary) then
            self%outcome = bobyqa_converged
        else if (self%f_at_start/2 - f/2 > max(self%roughness, restart_gain*abs(sizes%first_f/2 - f/2))) then
            verdict = starts_again
            self%f_at_start = f
        else if (self%has_stand_ins .or. has_failures .and. .not. is_stationary) then
            self%outcome = bobyqa_blocked
        else
            self%outcome = merge(bobyqa_stalled, bobyqa_converged, self%is_smooth)
        end if
        if (verdict == starts_again) self%refinements = 0
        if (verdict == starts_again) self%has_ray = .false.
    end function review_check

    !> Whether the descent gained no more than the noise. A promise that it did not keep may have come from cubic
    !> terms, so the next audit has shorter steps.
    logical function rough_audit_stands(self, here, merit) result(stands)
        type(constrained_ending), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(penalty), intent(in) :: merit
        real(wp) :: noise, gained

        noise = max(self%aims%noise, cost_of_noise(merit%weights))
        gained = self%merit_at_centre - here%best_f
        if (gained > clear_of_blur*noise) self%has_ray = .false.
        self%was_stationary = self%promise <= rough_promise*noise
        stands = gained <= rough_gain*noise
        if (self%was_stationary .or. .not. stands) return
        self%doubts = self%doubts + 1
        stands = self%doubts > most_chances
        if (self%rough%level/2 < least_rough_level) return
        self%rough%level = self%rough%level/2
        self%rough%lengths = self%rough%lengths/sqrt(2.0_wp)
    end function rough_audit_stands

    !> The weights and the tolerances have changed on the way, so either may have passed over the other's best point.
    integer function agree_with_gate(self, here, merit, sizes, values, out, trial, x, why) result(verdict)
        class(constrained_ending), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(gate), intent(in) :: values
        type(pending), intent(in) :: out
        type(step), intent(inout) :: trial
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        type(penalty), pointer :: own
        real(wp) :: rows(0:here%rows%limits%count), margin
        integer :: stat

        verdict = merge(waits, has_ended, out%count + out%explorers > 0)
        if (verdict == waits .or. self%outcome /= bobyqa_converged) return
        own => as_penalty(merit)
        rows(0) = values%best_f
        rows(1:) = values%best_outputs(size(values%best_outputs) - size(rows) + 2:)
        margin = same_merit*abs(here%best_f) + merge(0.0_wp, own%weights%slope(0)/100, self%rough%is_rough) &
            + rough_gain*self%roughness
        if (values%is_feasible .and. penalised(own%weights, here%rows, rows) < here%best_f - margin) then
            call adopt_best(here, merit, values, stat)
            verdict = merge(starts_again, has_stalled, may_restart(self, here))
            if (stat /= 0) verdict = lacks_memory
        else if (.not. (self%has_repeated .or. values%is_feasible .and. values%best_f <= here%best_f + margin)) then
            self%has_repeated = .true.
            x = here%best_x
            why%kind = for_gate
            verdict = proposes
        end if
    end function agree_with_gate

end module bobyqa_core_constrained_ending
