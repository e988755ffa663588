!> The merit under constraints: another merit, plus Σ weight_i × violation_i. The weights are kept high enough to lead
!> towards feasibility, and no higher than that needs.
module bobyqa_core_penalty
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_constraints, only: constraints, violation
    use bobyqa_alarm, only: has_rung
    use bobyqa_gate, only: gate, set_tolerance
    use bobyqa_weighing, only: weighing
    use bobyqa_tuning
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_frame, only: half_width, measure_box
    use bobyqa_core_point_set, only: step, aim
    use bobyqa_core_quadratic, only: predict
    use bobyqa_core_trust_region, only: trust_region
    use bobyqa_core_output_model, only: foretell
    use bobyqa_core_row_hessians, only: row_diagonal
    use bobyqa_core_weights, only: penalty_weights, allocate_weights, penalised, weighted_violation, meets_limits, &
        measure_rows, choose_weights, raise_weights, rounding_of
    use bobyqa_core_penalty_step, only: step_finder, allocate_finder, penalty_step, adopt_multipliers
    use bobyqa_core_surrogate, only: surrogate, add_rows, step_box, revalue, confine, model_first_row, &
        model_lagrangian, unload, reload, &
        stretch_with_points, newest, best
    use bobyqa_core_merit, only: merit_function, outlook
    implicit none
    private
    public :: penalty, add_penalty

    type, extends(merit_function) :: penalty
        class(merit_function), allocatable :: objective
        type(penalty_weights) :: weights
        type(step_finder) :: finder
        logical :: is_saturated = .false.  !! whether the last step left a constraint violated
        logical :: is_stiff = .false.      !! whether the ending has raised the weights since they were chosen
    contains
        procedure :: value => penalty_value, find_step => steered_step
        procedure :: predict => predict_penalty, rank => rank_points, model_curvature => model_the_lagrangian, &
            rebalance, reweigh
        procedure :: restores => restores_feasibility, constrain => take_limits, instruct => state_tolerance
        procedure :: magnify => magnify_objective
        procedure :: look_ahead, heed_rows, price_noise, violation => largest_violation, stiffen, forget_multipliers
        procedure :: recall_multipliers
        procedure :: multipliers => last_multipliers, is_unbound, gives_errors => objective_gives_errors, &
            uncertainty => uncertainty_of_objective
    end type penalty

contains

    !> Wraps a merit of n variables.
    subroutine add_penalty(merit, n, stat)
        class(merit_function), allocatable, intent(inout) :: merit
        integer, intent(in) :: n
        integer, intent(out) :: stat
        type(penalty), allocatable :: made

        allocate (made, stat=stat)
        if (stat /= 0) return
        made%merit_function = merit_function(merit%shape, merit%first_share, penalty_first_radius, &
            most_unchecked_falls - 1, judges_first_values=.false., learns_scales_by_travel=.true., is_steady=.false.)
        made%shape%fewest = n + 1
        made%valley_roots = wary
        made%gauges_by_value = .false.
        made%follows_valleys = merit%follows_valleys
        made%shape%keeps_outputs = .true.
        call move_alloc(merit, made%objective)
        call move_alloc(made, merit)
    end subroutine add_penalty

    subroutine take_limits(self, here, limits, stat)
        class(penalty), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        type(constraints), intent(in) :: limits
        integer, intent(out) :: stat

        call add_rows(here, limits, stat)
        call allocate_weights(self%weights, here%set%n, limits%tolerance, stat)
        if (stat == 0) call allocate_finder(self%finder, here%rows, here%set, stat)
    end subroutine take_limits

    subroutine magnify_objective(self, factor)
        class(penalty), intent(inout) :: self
        real(wp), intent(in) :: factor

        call self%objective%magnify(factor)
    end subroutine magnify_objective

    pure logical function is_unbound(self)
        class(penalty), intent(in) :: self

        is_unbound = .not. any(abs(self%weights%multiplier) > 0)
    end function is_unbound

    pure logical function objective_gives_errors(self) result(gives)
        class(penalty), intent(in) :: self

        gives = self%objective%gives_errors()
    end function objective_gives_errors

    subroutine uncertainty_of_objective(self, here, weights, is_audited, jacobian, covariance)
        class(penalty), intent(in) :: self
        type(surrogate), intent(inout) :: here
        type(weighing), intent(in) :: weights
        logical, intent(in) :: is_audited
        real(wp), contiguous, intent(inout) :: jacobian(:, :), covariance(:, :)

        call self%objective%uncertainty(here, weights, is_audited, jacobian, covariance)
    end subroutine uncertainty_of_objective

    pure real(wp) function penalty_value(self, here, f) result(value)
        class(penalty), intent(in) :: self
        type(surrogate), intent(in) :: here
        real(wp), intent(in) :: f

        value = f
        if (is_finite(f)) value = penalised(self%weights, here%rows, here%rows%table(:, newest))
    end function penalty_value

    subroutine rank_points(self, here)
        class(penalty), intent(in) :: self
        type(surrogate), intent(inout) :: here
        real(wp) :: values(best:size(here%rows%table, 2))
        integer :: slot

        do slot = best, ubound(values, 1)
            values(slot) = penalised(self%weights, here%rows, here%rows%table(:, slot))
        end do
        call revalue(here, values)
    end subroutine rank_points

    subroutine predict_penalty(self, here, trial)
        class(penalty), intent(in) :: self
        type(surrogate), intent(inout) :: here
        type(step), intent(inout) :: trial
        real(wp) :: values(0:here%rows%limits%count), change

        call predict(here%model, here%set, trial)
        call foretell(here%rows, here%set, trial%d, values)
        change = values(0)
        values = values + here%rows%centre
        trial%change = here%model%unit*(change + (weighted_violation(self%weights, here%rows, values) &
            - weighted_violation(self%weights, here%rows, here%rows%centre)))
    end subroutine predict_penalty

    subroutine model_the_lagrangian(self, here)
        class(penalty), intent(in) :: self
        type(surrogate), intent(inout) :: here

        call model_lagrangian(here, self%weights%multiplier)
    end subroutine model_the_lagrangian

    !> The step also brings the multipliers up to date.
    subroutine look_ahead(self, here, first_step, radius, trial, view)
        class(penalty), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: first_step(here%set%n), radius
        type(step), intent(inout) :: trial
        type(outlook), intent(out) :: view
        integer :: i

        self%seeks_saddles = .false.
        if (.not. self%is_stiff) call reweigh(self, here, 1.0_wp, first_step)
        ! Rounding may leave the point a little inside a limit that binds, which a short step would not reach.
        call steered_step(self, here, max(radius, audit_span), trial)
        self%weights%audited = self%weights%multiplier
        if (radius < audit_span) call steered_step(self, here, radius, trial)
        view%promise = max(-trial%change/here%model%unit, 0.0_wp)
        if (4*trial%length2 > radius**2) view%promise = view%promise/min(radius, 1.0_wp)
        view%steepness = merge(self%weights%slope(0), 0.0_wp, self%weights%has_varied(0))
        view%rounding = rounding_of(here%rows, here%space, 0, here%best_x)
        do i = 1, here%rows%limits%count
            if (.not. abs(self%weights%multiplier(i)) > 0) cycle
            view%rounding = view%rounding + abs(self%weights%multiplier(i))*rounding_of(here%rows, here%space, i, &
                here%best_x)
        end do
        view%rounding = clear_of_rounding*view%rounding + smooth_slope*view%steepness
    end subroutine look_ahead

    !> f, and the constraints that may bind, if they have ever varied.
    pure subroutine heed_rows(self, here, is_heeded)
        class(penalty), intent(in) :: self
        type(surrogate), intent(in) :: here
        logical, intent(out) :: is_heeded(0:)
        integer :: i

        is_heeded = self%weights%has_varied(:ubound(is_heeded, 1))
        do i = 1, ubound(is_heeded, 1)
            associate (value => here%rows%table(i, best), limits => here%rows%limits)
                is_heeded(i) = is_heeded(i) .and. (abs(self%weights%multiplier(i)) > 0 &
                    .or. min(value/2 - limits%lower(i)/2, limits%upper(i)/2 - value/2) <= near_limit*abs(value))
            end associate
        end do
    end subroutine heed_rows

    !> A constraint's noise costs its multiplier, and raises its tolerance.
    real(wp) function price_noise(self, here, noise, is_near) result(cost)
        class(penalty), intent(inout) :: self
        type(surrogate), intent(in) :: here
        real(wp), intent(inout) :: noise(0:)
        logical, intent(in) :: is_near
        integer :: i

        do i = 0, ubound(noise, 1)
            if (noise(i)/clear_of_rounding <= rounding_of(here%rows, here%space, i, here%best_x)) noise(i) = 0
            ! Terms that cancel leave more rounding than the value and x suggest.
            if (noise(i) <= lost_in_slope*maxval(abs(here%rows%gradients(1:here%set%n, i + 1)))) noise(i) = 0
            if (is_near) self%weights%near_noise(i) = noise(i)
            associate (near => self%weights%near_noise(i))
                if (noise(i) > 0) near = min(near, noise_decay*noise(i))
                if (near > 0) noise(i) = min(noise(i), noise_decay*near)
            end associate
            self%weights%noise(i) = max(noise(i), self%weights%noise(i)/noise_decay)
        end do
        cost = self%weights%noise(0) + sum(abs(self%weights%multiplier)*self%weights%noise(1:))
    end function price_noise

    pure real(wp) function largest_violation(self, here) result(largest)
        class(penalty), intent(in) :: self
        type(surrogate), intent(in) :: here

        largest = 0
        if (meets_limits(self%weights, here%rows, here%rows%table(:, best))) return
        largest = maxval(violation(here%rows%table(1:, best), here%rows%limits%lower, here%rows%limits%upper))
    end function largest_violation

    subroutine forget_multipliers(self)
        class(penalty), intent(inout) :: self

        self%weights%multiplier = 0
        self%is_saturated = .false.
    end subroutine forget_multipliers

    !> The last steps are so short that noise or rounding makes their multipliers random. An audit works above that.
    subroutine recall_multipliers(self)
        class(penalty), intent(inout) :: self

        self%weights%multiplier = self%weights%audited
    end subroutine recall_multipliers

    subroutine stiffen(self, here, factor)
        class(penalty), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: factor

        self%is_stiff = .true.
        if (raise_weights(self%weights, factor)) call rank_points(self, here)
    end subroutine stiffen

    subroutine state_tolerance(self, values)
        class(penalty), intent(in) :: self
        type(gate), intent(inout) :: values

        call set_tolerance(values, self%weights%tolerance)
    end subroutine state_tolerance

    subroutine last_multipliers(self, values)
        class(penalty), intent(in) :: self
        real(wp), contiguous, intent(inout) :: values(:)

        if (self%weights%is_weighed) values = 0 - self%weights%multiplier(:size(values))
    end subroutine last_multipliers

    !> The first model gets its units and its weights. Where there is no metric, the units are then reviewed every
    !> n + 2 values.
    logical function rebalance(self, here, region, first_step, values, poised) result(was_due)
        class(penalty), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        type(trust_region), intent(in) :: region
        real(wp), intent(in) :: first_step(here%set%n)
        integer, intent(inout) :: values
        logical, intent(inout) :: poised
        logical :: is_first

        is_first = .not. self%weights%is_weighed
        was_due = is_first .or. (values >= here%set%n + 2 .and. .not. self%follows_valleys)
        if (.not. was_due) return
        if (.not. is_first) values = 0
        if (balance_axes(self, here, merge(1.0_wp, region%radius(), is_first), &
            merge(most_first_stretch, most_later_stretch, is_first))) then
            call reload(here, region%rho(), poised)
            if (poised) call rank_points(self, here)
        end if
        if (is_first) call reweigh(self, here, 1.0_wp, first_step)
    end function rebalance

    !> With a tilt, the weights stay as they are.
    subroutine steered_step(self, here, radius, trial, tilt)
        class(penalty), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: radius
        type(step), intent(inout) :: trial
        real(wp), intent(in), optional :: tilt(here%set%np)
        real(wp) :: d(here%set%np), g(here%set%np), before, after, least, slack
        integer :: attempt, centre

        g = 0
        if (present(tilt)) g = tilt/here%model%unit
        centre = 0
        least = 0
        do attempt = 1, 25
            call prepare_rows(self, here, radius)
            d = 0
            call find(self, here, g, radius, .true., d)
            if (present(tilt)) exit
            if (has_rung(here%bell)) exit
            call adopt_multipliers(self%finder, self%weights)
            before = weighted_violation(self%weights, here%rows, here%rows%centre)
            after = violation_at_end(self, here)
            slack = violation_slack*radius*self%weights%slope(0)
            self%is_saturated = any(abs(self%finder%multiplier(:self%finder%count)) >= &
                self%finder%cap(:self%finder%count))
            if (.not. self%is_saturated .or. after <= violation_left*before + slack) exit
            if (centre /= here%set%opt) then
                centre = here%set%opt
                least = least_violation(self, here, radius, before)
            end if
            if (after <= (least + violation_left*(1 - least))*before + slack) exit
            if (.not. raise_weights(self%weights, weight_rise)) exit
            call rank_points(self, here)
            d = 0
        end do
        call complete(self, here, d, trial)
        if (self%seeks_saddles .and. .not. present(tilt)) call try_another_way(self, here, radius, trial)
    end subroutine steered_step

    subroutine prepare_rows(self, here, radius)
        class(penalty), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: radius

        call self%objective%model_objective(here)
        call measure_rows(self%weights, here%rows, radius)
    end subroutine prepare_rows

    subroutine find(self, here, tilt, radius, heeds_f, d)
        class(penalty), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: tilt(here%set%np), radius
        logical, intent(in) :: heeds_f
        real(wp), intent(inout) :: d(here%set%np)
        real(wp) :: lo(here%set%np), hi(here%set%np)

        call step_box(here, lo, hi)
        lo = min(lo - here%set%s, 0.0_wp)
        hi = max(hi - here%set%s, 0.0_wp)
        call penalty_step(self%finder, here%rows, here%set, self%weights, tilt, lo, hi, radius, heeds_f, here%bell, d)
    end subroutine find

    subroutine complete(self, here, d, trial)
        class(penalty), intent(in) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: d(here%set%np)
        type(step), intent(inout) :: trial

        associate (lo => here%space%lo, hi => here%space%hi, s => here%set%s)
            trial%point = merge(lo, merge(hi, s + d, d >= hi - s), d <= lo - s)
            trial%point = min(max(trial%point, lo), hi)
        end associate
        call confine(here, trial%point)
        call aim(trial, here%set)
        call model_first_row(here)
        call predict_penalty(self, here, trial)
        trial%curvature = max(self%finder%curvature*here%model%unit, tiny(1.0_wp))
    end subroutine complete

    real(wp) function violation_after(self, here, d)
        class(penalty), intent(in) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: d(here%set%np)
        real(wp) :: values(0:here%rows%limits%count)

        call foretell(here%rows, here%set, d, values)
        values = values + here%rows%centre
        violation_after = weighted_violation(self%weights, here%rows, values)
    end function violation_after

    !> Of the step that was last found.
    pure real(wp) function violation_at_end(self, here)
        class(penalty), intent(in) :: self
        type(surrogate), intent(in) :: here

        violation_at_end = weighted_violation(self%weights, here%rows, here%rows%centre + self%finder%foretold)
    end function violation_at_end

    !> That the models allow within the radius, as a share of the present one.
    real(wp) function least_violation(self, here, radius, present) result(share)
        class(penalty), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: radius, present
        real(wp) :: d(here%set%np), none(here%set%np)

        share = 0
        if (.not. present > 0) return
        d = 0
        none = 0
        call find(self, here, none, radius, .false., d)
        share = min(violation_at_end(self, here), present)/present
    end function least_violation

    !> At a saddle the steps that begin from s go nowhere.
    subroutine try_another_way(self, here, radius, trial)
        class(penalty), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: radius
        type(step), intent(inout) :: trial
        real(wp) :: d(here%set%np), first(here%set%np), none(here%set%np), change
        integer :: i

        if (trial%length2 > (radius/2)**2) return
        none = 0
        d = 0
        do i = 1, here%set%n
            d(i) = golden*i*i - int(golden*i*i) - off_centre
        end do
        d = min(max(here%set%s + (radius/2/sqrt(dot(here%set%n, d, d)))*d, here%space%lo), here%space%hi)
        call confine(here, d)
        d = d - here%set%s
        first = trial%point
        change = min(trial%change, 0.0_wp)
        call find(self, here, none, radius, .true., d)
        call complete(self, here, d, trial)
        if (trial%change < 2*change - 30*here%model%unit*rounding_of(here%rows, here%space, 0, &
            here%best_x)*max(radius, &
            1.0_wp)**2) return
        trial%point = first
        call aim(trial, here%set)
        call predict_penalty(self, here, trial)
    end subroutine try_another_way

    !> Chooses the weights anew, unless the last step could not meet the constraints.
    subroutine reweigh(self, here, radius, first_step)
        class(penalty), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: radius, first_step(here%set%n)

        self%is_stiff = .false.
        if (self%is_saturated) return
        call prepare_rows(self, here, radius)
        call choose_weights(self%weights, here%rows, here%space, here%best_x, first_step)
        call rank_points(self, here)
    end subroutine reweigh

    !> Lengthens the unit of each variable that has little effect on any row, since steps would otherwise creep along
    !> it. If any changes, H is left to be formed afresh.
    logical function balance_axes(self, here, radius, most) result(has_changed)
        class(penalty), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: radius, most  !! the largest factor
        real(wp) :: effect(here%set%n), factor(here%set%n), diagonal(here%set%n), room
        integer :: i, j

        call prepare_rows(self, here, radius)
        associate (rows => here%rows, n => here%set%n, slope => self%weights%slope)
            effect = no_row_effect
            do i = 0, rows%limits%count
                if (i > 0) then
                    if (min(rows%centre(i)/2 - rows%limits%lower(i)/2, rows%limits%upper(i)/2 - rows%centre(i)/2) &
                        > near_row*max(radius, 1.0_wp)*slope(i)) cycle
                end if
                if (i > rows%limits%nonlinear .and. count(abs(rows%gradients(1:n, i + 1)) > 0) < 2) cycle
                effect = max(effect, abs(rows%gradients(1:n, i + 1))/slope(i))
                if (i > rows%limits%nonlinear) cycle
                call row_diagonal(rows%row_hessians, i, diagonal)
                effect = max(effect, sqrt(abs(diagonal)*(radius/slope(i))))
            end do
            do j = 1, n
                room = min(max(abs(here%best_x(j)), 1.0_wp), half_width(here%space, j))
                factor(j) = min(wanted_row_effect/effect(j), most, room/max(radius*here%space%scale(j), room/most))
                factor(j) = max(factor(j), 1.0_wp)
            end do
        end associate
        if (here%set%m > 2*here%set%n) call temper_by_curvature(self, here, factor)
        has_changed = any(factor > notable_growth .or. factor < 1/notable_shrinkage)
        if (.not. has_changed) return
        call unload(here)
        do j = 1, here%set%n
            if (factor(j) < least_rescaling .and. factor(j) > 1/least_rescaling) cycle
            call stretch_with_points(here, j, factor(j))
        end do
        call measure_box(here%space)
    end function balance_axes

    !> No variable is to have far more curvature in the Lagrangian than is usual among the others.
    pure subroutine temper_by_curvature(self, here, factor)
        class(penalty), intent(in) :: self
        type(surrogate), intent(in) :: here
        real(wp), intent(inout) :: factor(here%set%n)
        real(wp) :: curvature(here%set%n), diagonal(here%set%n), usual
        integer :: i, j

        associate (rows => here%rows, n => here%set%n)
            call row_diagonal(rows%row_hessians, 0, curvature)
            do i = 1, rows%limits%nonlinear
                call row_diagonal(rows%row_hessians, i, diagonal)
                curvature = curvature + self%weights%multiplier(i)*diagonal
            end do
            curvature = sqrt(abs(curvature))
            usual = 0
            do j = 1, n
                if (2*count(curvature < curvature(j)) <= n) usual = max(usual, curvature(j))
            end do
            if (.not. usual > 0) return
            where (factor*curvature > unusual_curvature*usual) factor = max(unusual_curvature*usual/curvature, &
                most_tempering)
        end associate
    end subroutine temper_by_curvature

    !> Whether s is infeasible, and the step removes most of the violation.
    logical function restores_feasibility(self, here, trial) result(restores)
        class(penalty), intent(in) :: self
        type(surrogate), intent(inout) :: here
        type(step), intent(in) :: trial

        restores = .not. meets_limits(self%weights, here%rows, here%rows%centre) .and. trial%change < 0 &
            .and. trial%length2 > 0
        if (.not. restores) return
        restores = violation_after(self, here, trial%d) &
            < weighted_violation(self%weights, here%rows, here%rows%centre)/restoration_factor
    end function restores_feasibility

end module bobyqa_core_penalty
