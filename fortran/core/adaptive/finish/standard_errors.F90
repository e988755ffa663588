#include "sizes.h"
!> The ending of a run that has standard errors. Measuring them also proves the minimum, if Newton's step on what was
!> measured gains as it promised, and leaves next to nothing. A fit tries near points first, and a survey if their
!> check fails. Only a broken promise pays for an audit.
module bobyqa_core_standard_errors
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_options, only: settings
    use bobyqa_loss, only: loss, choose_loss, cost_of_model, has_known_scale, is_plain
    use bobyqa_weighing, only: weighing, scatter_rule, rule_of, weigh, dispersion, freedom_of
    use bobyqa_tolerance, only: final_share, negligible_gain, share_left, leaves_little
    use bobyqa_gate, only: gate
    use bobyqa_pending, only: purpose
    use bobyqa_method, only: moves_on, proposes, waits
    use bobyqa_signals
    use bobyqa_tuning
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_frame, only: to_x, half_width
    use bobyqa_core_point_set, only: step
    use bobyqa_core_derivatives, only: model_derivatives
    use bobyqa_core_residual_model, only: interpolate_residuals
    use bobyqa_core_surrogate, only: surrogate, order_axes, build_model, come_of_age, centre_value, has_kept_rows
    use bobyqa_core_merit, only: merit_function
    use bobyqa_core_scales, only: scales, typical_step
    use bobyqa_core_axes, only: axis_trials
    use bobyqa_core_near_points, only: lay_near_points, miss_of, weakest_effect, widen_units
    use bobyqa_core_goal, only: goal, is_rhoend_coarser, accuracy_in_x, unit_rise, trifle
    use bobyqa_core_error_survey, only: error_survey, survey_move, absorb_survey, surveyed_lengths, has_kept_promise, &
        still_holds, is_way_blocked
    use bobyqa_core_hessian_survey, only: survey_hessian
    use bobyqa_core_jacobian_survey, only: survey_jacobian
    implicit none
    private
    public :: standard_errors, choose_errors, set_rise, begin_errors, errors_move, absorb_errors, describe_errors
    public :: has_set, is_swamped, begin_last_survey, survey_is_blocked

    integer, parameter :: near_points_are_out = 1, step_is_out = 2, step_is_back = 3, survey_is_due = 4, &
        surveying = 5, has_checked = 6
    real(wp), parameter :: misjudged_scale = 30  !! the most by which the survey of a fit may outgrow a typical step

    type :: standard_errors
        real(wp) :: errordef = 0
        class(error_survey), allocatable :: survey
        !> Of a fit.
        type(loss) :: misfit
        type(weighing) :: weights
        integer :: omitted = 0
        real(wp) :: radius = 0  !! for the descent, if that is to go on from the near points
        integer, private :: stage = survey_is_due, surveys = 0
        type(scatter_rule), private :: rule
        logical, private :: is_audited = .false., is_last = .false.
        real(wp), private :: blur = 0
        !> At the near points: f, what Newton's step promised, and what it gained.
        real(wp), private :: f = huge(1.0_wp), promise = 0, gain = 0
        real(wp), allocatable, private :: units(:), lengths(:)  !! of the descent; and for a survey to try first
    end type standard_errors

contains

    subroutine choose_errors(self, options, n, stat)
        type(standard_errors), intent(inout) :: self
        type(settings), intent(in) :: options
        integer, intent(in) :: n
        integer, intent(inout) :: stat

        self%errordef = options%errordef
        call choose_loss(self%misfit, options, stat)
        self%rule = rule_of(options)
        if (stat == 0) allocate (self%units(n), self%lengths(n), stat=stat)
    end subroutine choose_errors

    !> Tells the goal of the rise at one standard error, once the residuals have been counted.
    pure subroutine set_rise(self, here, merit, aims)
        type(standard_errors), intent(in) :: self
        type(surrogate), intent(in) :: here
        class(merit_function), intent(in) :: merit
        type(goal), intent(inout) :: aims

        if (aims%most_rise > 0) return
        aims%most_rise = self%errordef
        if (merit%gives_errors()) then
            aims%rise_share = 1/real(max(here%fit%count - self%omitted - N(here%set), 1), wp)
            aims%most_rise = merge(0.5_wp, huge(1.0_wp), self%rule%is_absolute)
        end if
        if (aims%most_rise > 0) aims%ripe_share = ripe_promise
    end subroutine set_rise

    !> The set must have a model.
    subroutine begin_errors(self, trials, here, sizes, aims, blur, roughness, radius)
        type(standard_errors), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes
        type(goal), intent(in) :: aims
        real(wp), intent(in) :: blur, roughness, radius
        real(wp) :: near(N(here%set)), scatter, steepness, stretch
        integer :: i, unused

        self%is_audited = .not. aims%ripe_share > 0
        self%is_last = .false.
        if (allocated(self%survey) .and. self%is_audited .and. self%stage == surveying) then
            if (still_holds(self%survey, here%best_x, here%best_f)) return
        end if
        deallocate (self%survey, stat=unused)
        ! A fit's survey measures the rounding for itself, row by row.
        self%blur = max(merge(blur, 0.0_wp, self%errordef > 0), roughness)
        self%stage = survey_is_due
        if (self%errordef > 0) return
        call interpolate_residuals(here%fit, here%set, 1.0_wp)
        scatter = sqrt(2*aims%rise_share*abs(here%best_f))
        stretch = minval(sizes%first_step/max(here%space%reach, sizes%first_step/vast))
        self%units = stretch*here%space%reach
        self%radius = radius/stretch
        do i = 1, N(here%set)
            steepness = sqrt(dot(here%fit%rows, here%fit%jacobian(1, i), here%fit%jacobian(1, i)))
            associate (typical => typical_step(sizes, here%space, i))
                self%lengths(i) = typical
                if (scatter/endless < steepness) self%lengths(i) = scatter/steepness*here%space%reach(i)
                if (any(here%space%coupled)) self%lengths(i) = longer_than_audit*here%space%reach(i)
                near(i) = min(max(near_effect*self%lengths(i), least_near_share*typical), near_share_for_bends*typical)
                self%lengths(i) = min(max(survey_effect*self%lengths(i), near_share_for_bends*typical), typical/10)
            end associate
        end do
        if (roughness > 0 .or. .not. sizes%were_slopes_believed .or. has_kept_rows(here)) return
        if (self%is_audited) return
        call lay_near_points(trials, here, near, 1.0_wp)
        self%stage = near_points_are_out
    end subroutine begin_errors

    !> After `begin_errors`, at a point that is to be the answer although a way still leads slightly down.
    pure subroutine begin_last_survey(self)
        type(standard_errors), intent(inout) :: self

        self%is_last = .true.
        self%stage = survey_is_due
    end subroutine begin_last_survey

    pure logical function survey_is_blocked(self)
        type(standard_errors), intent(in) :: self

        survey_is_blocked = allocated(self%survey)
        if (survey_is_blocked) survey_is_blocked = is_way_blocked(self%survey)
    end function survey_is_blocked

    !> Whether the set has a model, or is being laid.
    pure logical function has_set(self)
        type(standard_errors), intent(in) :: self

        has_set = self%stage /= near_points_are_out
    end function has_set

    integer function errors_move(self, trials, here, merit, sizes, aims, values, trial, x, why) result(verdict)
        type(standard_errors), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(goal), intent(inout) :: aims
        type(gate), intent(in) :: values
        type(step), intent(inout) :: trial  !! room to work in
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        integer :: stat

        stat = 0
        if (here%fit%count > 0 .and. self%stage /= step_is_out .and. self%stage < surveying) then
            call weigh(self%weights, self%rule, self%misfit, values%best_outputs(:here%fit%count), self%omitted, stat)
            if (.not. is_plain(self%misfit)) aims%most_rise = &
                max(dispersion(self%weights, max(freedom_of(self%weights, N(here%set)), 1.0_wp))/2, tiny(x))
        end if
        verdict = lacks_memory
        if (stat /= 0) return
        select case (self%stage)
        case (near_points_are_out)
            verdict = review_near_points(self, trials, here, merit, sizes, aims, trial)
            why%kind = for_survey
            if (verdict == proposes) call to_x(here%space, trial%point, x)
        case (step_is_out)
            verdict = waits
        case (step_is_back)
            verdict = review_step(self, here, sizes, aims, trial)
        case (survey_is_due)
            call begin_survey(self, here, sizes, values, stat)
            self%stage = surveying
            verdict = merge(moves_on, lacks_memory, stat == 0)
        case default
            verdict = survey_move(self%survey, x, why)
            if (verdict == has_surveyed .and. .not. self%is_audited) then
                if (.not. has_kept_promise(self%survey)) verdict = needs_audit
            end if
            if (verdict /= surveys_again .and. verdict /= has_found_scale) return
            self%surveys = self%surveys + 1
            if (self%surveys > most_surveys) verdict = merge(has_stalled, needs_audit, self%is_audited)
            if (verdict == needs_audit) self%surveys = 0
            if (verdict /= surveys_again) return
            self%stage = survey_is_due
            verdict = moves_on
        end select
    end function errors_move

    !> They become the set. Their slopes are believed if the check's miss is slight beside even the weakest combination
    !> of their effects.
    integer function review_near_points(self, trials, here, merit, sizes, aims, trial) result(verdict)
        type(standard_errors), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(goal), intent(inout) :: aims
        type(step), intent(inout) :: trial
        real(wp) :: miss, last_promise, last_f, radius, length, rise
        logical :: poised, is_long

        miss = miss_of(trials, here, 1, self%weights%roots)
        call widen_units(trials, here, self%units, N(here%set) + 1)
        call order_axes(here, trials%steps)
        call build_model(here, trials%steps, poised)
        self%stage = survey_is_due
        verdict = merge(moves_on, needs_new_points, poised)
        if (.not. poised) return
        call merit%rank(here)
        call come_of_age(here)
        last_promise = self%promise
        last_f = self%f
        self%f = centre_value(here)
        self%gain = 0
        radius = max(self%radius, plain_first_radius)
        call merit%find_step(here, radius, trial)
        self%promise = max(-trial%change/here%model%unit, 0.0_wp)
        length = sqrt(trial%length2)
        rise = unit_rise(aims, here)
        is_long = length > accuracy_in_x(here, sizes, audit_reach)
        if (.not. miss < wanted_doubt*weakest_effect(trials, here, self%weights%roots)) then
            ! Doubtful slopes still serve for a long way down.
            is_long = is_long .and. self%promise > distant_rise*rise .and. last_f - self%f > rise
            if (is_long .and. miss < huge(miss)) verdict = walks_from_slopes
        else if (.not. merit%is_unbound() .or. (length > inner_step*radius .and. self%promise < rise)) then
            verdict = needs_audit
        else if (self%promise <= max(trifle(aims, here), final_share**2*tolerance(here, sizes, aims), &
            8*epsilon(miss)*self%f) .or. length < accuracy_in_x(here, sizes, sqrt(epsilon(miss)))) then
            verdict = has_surveyed
            self%stage = has_checked
        else if (self%promise < rise/10 .or. .not. is_long) then
            verdict = proposes
            self%stage = step_is_out
        else
            verdict = walks_from_slopes
        end if
        if (verdict == has_surveyed .or. verdict == moves_on) return
        if (last_f - self%f < min(last_promise, self%promise)/100) verdict = needs_audit
    end function review_near_points

    !> The gain that may be left.
    pure real(wp) function tolerance(here, sizes, aims)
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        type(goal), intent(in) :: aims

        tolerance = negligible_gain(merge(0.0_wp, unit_rise(aims, here), any(sizes%accuracy > 0)), trifle(aims, here))
    end function tolerance

    !> Ends the run if Newton's step on the near points has left next to nothing.
    integer function review_step(self, here, sizes, aims, trial) result(verdict)
        type(standard_errors), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        type(goal), intent(inout) :: aims
        type(step), intent(in) :: trial
        real(wp) :: share, length

        share = share_left(self%promise, self%gain)
        length = sqrt(trial%length2)
        verdict = has_surveyed
        self%stage = has_checked
        if (self%promise < min(cancellation*epsilon(share)*self%f, plain_rise*unit_rise(aims, here))) return
        if (leaves_little(self%promise, self%gain, tolerance(here, sizes, aims))) then
            if (.not. (self%gain > 0 .and. changes_logarithm(here, sizes, trial))) return
        end if
        if (length*share <= accuracy_in_x(here, sizes, 1.0_wp) .and. (self%gain > self%f/2 &
            .or. any(sizes%accuracy > 0) .or. length < accuracy_in_x(here, sizes, near_share_for_bends))) return
        self%stage = survey_is_due
        verdict = walks_from_slopes
        self%radius = merge(4*length, length/2, self%gain > 0)
        aims%ripe_share = max(aims%ripe_share/10, final_share**2)
    end function review_step

    !> The slope by a logarithm is in proportion to its variable. So a step that is slight beside a large error may
    !> still change that slope, which must then be measured again.
    logical function changes_logarithm(here, sizes, trial) result(changes)
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        type(step), intent(in) :: trial
        real(wp) :: before(N(here%set)), after(N(here%set))

        changes = any(sizes%is_log)
        if (.not. changes) return
        call to_x(here%space, here%set%s, before)
        call to_x(here%space, trial%point, after)
        changes = any(sizes%is_log .and. abs(after/2 - before/2) > wanted_doubt/2)
    end function changes_logarithm

    !> Whether a residual is so large that the rounding of the cost hides all that a first step does to the others.
    logical function is_swamped(self, here, sizes)
        type(standard_errors), intent(in) :: self
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes
        real(wp) :: effect, change(merge(here%fit%rows, 0, here%has_loss))
        integer :: i

        is_swamped = here%has_loss .and. .not. has_known_scale(self%misfit)
        if (.not. is_swamped) return
        call interpolate_residuals(here%fit, here%set, 1.0_wp)
        effect = 0
        do i = 1, N(here%set)
            change = min(sizes%first_step(i)/here%space%reach(i), vast)*here%fit%jacobian(1:here%fit%rows, i)
            effect = max(effect, cost_of_model(self%misfit, change))
        end do
        is_swamped = effect > 0 .and. effect < least_roundings*epsilon(effect)*here%best_f
    end function is_swamped

    !> At the gate's best point, which is the answer.
    subroutine begin_survey(self, here, sizes, values, stat)
        type(standard_errors), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        type(gate), intent(in) :: values
        integer, intent(out) :: stat
        real(wp), allocatable :: hessian(:, :)
        real(wp) :: steps(N(here%set)), lengths(N(here%set)), lower(N(here%set)), upper(N(here%set)), blur
        integer :: i

        do i = 1, N(here%set)
            steps(i) = typical_step(sizes, here%space, i)
            ! A jump in rounded outputs can pass for a fine scale, within which a variable would seem to have no effect.
            if (here%fit%count > 0) steps(i) = &
                max(steps(i), min(abs(values%best_x(i))/4, half_width(here%space, i), misjudged_scale*steps(i)))
        end do
        lengths = self%lengths
        blur = max(self%blur, 4*epsilon(blur)*abs(values%best_f))

        if (allocated(self%survey)) then
            call surveyed_lengths(self%survey, lengths)
            blur = max(blur, self%survey%roughness)
        end if
        call box_for_survey(here, values%best_x, steps, lower, upper)
        associate (n => N(here%set))
            if (self%errordef > 0) then
                allocate (hessian(n, n), source=0.0_wp, stat=stat)
                if (stat == 0) call model_derivatives(here%space, here%set, here%model, lengths, hessian)
                if (stat == 0) call survey_hessian(self%survey, values%best_x, values%best_f, lower, upper, steps, &
                    hessian, self%errordef, blur, stat)
            else
                call survey_jacobian(self%survey, values%best_x, values%best_f, values%best_outputs(:here%fit%count), &
                    lower, upper, steps, lengths, self%weights, sizes%first_f, blur, stat)
            end if
        end associate
        if (stat == 0) self%survey%may_move = .not. (self%is_last .or. is_rhoend_coarser(here, sizes))
    end subroutine begin_survey

    !> One round x that lies within the constraints that are kept.
    pure subroutine box_for_survey(here, x, steps, lower, upper)
        type(surrogate), intent(in) :: here
        real(wp), intent(in) :: x(:), steps(:)
        real(wp), intent(out) :: lower(:), upper(:)
        real(wp) :: value, share
        integer :: row

        lower = here%space%lower
        upper = here%space%upper
        if (.not. has_kept_rows(here)) return
        associate (limits => here%rows%limits, first => here%rows%limits%nonlinear)
            do row = 1, limits%count - first
                if (.not. (limits%is_kept(row) .and. any(abs(limits%gradients(:, row)) > 0))) cycle
                value = limits%offsets(row) + sum(limits%gradients(:, row)*x)
                share = min(value/2 - limits%lower(first + row)/2, limits%upper(first + row)/2 - value/2, endless)
                share = max(share, 0.0_wp)/sum(abs(limits%gradients(:, row))*steps)
                where (abs(limits%gradients(:, row)) > 0)
                    lower = max(lower, x - share*steps)
                    upper = min(upper, x + share*steps)
                end where
            end do
        end associate
    end subroutine box_for_survey

    subroutine absorb_errors(self, index, f, outputs)
        type(standard_errors), intent(inout) :: self
        integer, intent(in) :: index
        real(wp), intent(in) :: f, outputs(:)

        if (self%stage == surveying) then
            call absorb_survey(self%survey, index, f, outputs)
        else
            self%stage = step_is_back
            if (is_finite(f)) self%gain = self%f - f
        end if
    end subroutine absorb_errors

    !> Each is left as it was unless it is known. The set must have a model.
    subroutine describe_errors(self, here, merit, has_ended, jacobian, covariance)
        type(standard_errors), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(in) :: merit
        logical, intent(in) :: has_ended  !! with has_surveyed
        real(wp), contiguous, intent(inout) :: jacobian(:, :), covariance(:, :)

        call merit%uncertainty(here, self%weights, has_ended .and. self%stage == has_checked, jacobian, covariance)
        if (has_ended .and. allocated(self%survey)) call self%survey%results(jacobian, covariance)
    end subroutine describe_errors

end module bobyqa_core_standard_errors
