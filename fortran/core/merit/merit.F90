#include "sizes.h"
!> A merit is the cheap, known function of a point's outputs that `minimize` makes least. It ranks the points, and
!> finds steps on the surrogate's models. This one is f itself; each other file here extends it.
module bobyqa_core_merit
    use bobyqa_kinds, only: wp
    use bobyqa_constraints, only: constraints
    use bobyqa_gate, only: gate
    use bobyqa_weighing, only: weighing
    use bobyqa_tuning
    use bobyqa_core_frame, only: to_u
    use bobyqa_core_point_set, only: step, aim
    use bobyqa_core_quadratic, only: predict
    use bobyqa_core_trust_region, only: trust_region
    use bobyqa_core_trust_step, only: trust_step
    use bobyqa_core_surrogate, only: surrogate, shape_of_set, step_box, note_outputs, note_value
    implicit none
    private
    public :: merit_function, outlook, plain_merit, aim_at, adopt_best

    !> What a merit sees ahead on the models of an audit, beyond what the smooth part of its value shows.
    type :: outlook
        real(wp) :: promise = huge(1.0_wp)  !! the most that a step of one unit can gain
        real(wp) :: steepness = 0           !! the change in f over one unit that constraints hold back
        real(wp) :: rounding = 0            !! of what they add to the value
    end type outlook

    type :: merit_function
        !> How the search is to treat it.
        type(shape_of_set) :: shape
        real(wp) :: first_share = first_share_of_x, first_radius = plain_first_radius
        integer :: unchecked_falls = most_unchecked_falls  !! of ρ in a row, on the model's word alone
        logical :: follows_valleys = .false.
        integer :: valley_roots = gentle
        logical :: gauges_by_value = .true.      !! whether changes in f near a minimum show how long a step is
        logical :: seeks_saddles = .false.       !! while the models are an audit's
        logical :: judges_first_values = .true.  !! whether they can show a misleading slope, or a blind variable
        logical :: learns_scales_by_travel = .false.
        logical :: renews_set = .false.          !! whether new points on the axes serve better than geometry steps
        logical :: is_steady = .true.            !! whether a point's value and a step stay as they are when ρ falls
    contains
        procedure :: value => plain_value, find_step => plain_step, predict => plain_prediction
        procedure :: model_objective => leave_model, model_curvature => leave_model
        procedure :: rank => leave_ranks, rebalance => never_rebalance
        procedure :: reweigh => leave_weights, restores => never_restores, constrain => ignore_limits
        procedure :: magnify => has_no_scale, instruct => leave_gate, multipliers => no_multipliers
        procedure :: look_ahead => see_nothing, heed_rows => heed_f, price_noise => noise_of_f
        procedure :: violation => no_violation, stiffen => stay_as_is, forget_multipliers => forget_nothing
        procedure :: recall_multipliers => forget_nothing
        procedure :: is_unbound => has_no_limits, gives_errors => gives_none, uncertainty => no_uncertainty
    end type merit_function

contains

    pure type(merit_function) function plain_merit(n) result(merit)
        integer, intent(in) :: n

        ! A full quadratic up to n = 12. Beyond that more points save no evaluations, and cost their square.
        merit%shape = shape_of_set(fewest=2*n + 1, usual=2*n + 1, extra=merge(66, 32, n <= 12), &
            has_metric=n <= most_variables_for_metric)
        merit%follows_valleys = merit%shape%has_metric .and. n > 1
    end function plain_merit

    !> Of the point whose outputs are the newest.
    pure real(wp) function plain_value(self, here, f) result(value)
        class(merit_function), intent(in) :: self
        type(surrogate), intent(in) :: here
        real(wp), intent(in) :: f

        value = f
    end function plain_value

    !> The trust-region step.
    subroutine plain_step(self, here, radius, trial, tilt)
        class(merit_function), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: radius
        type(step), intent(inout) :: trial
        real(wp), intent(in), optional :: tilt(NP(here%set))  !! to add to the gradient
        real(wp) :: lo(NP(here%set)), hi(NP(here%set)), g(NP(here%set))

        call step_box(here, lo, hi)
        g = here%model%g
        if (present(tilt)) g = g + tilt
        call trust_step(here%set, here%model, g, lo, hi, radius, rough_step_tolerance, trial)
    end subroutine plain_step

    !> Completes an aimed step with the change that the models predict.
    subroutine plain_prediction(self, here, trial)
        class(merit_function), intent(in) :: self
        type(surrogate), intent(inout) :: here
        type(step), intent(inout) :: trial

        call predict(here%model, here%set, trial)
    end subroutine plain_prediction

    !> Has the surrogate derive its quadratic of f, if that follows from the models of other outputs.
    subroutine leave_model(self, here)
        class(merit_function), intent(in) :: self
        type(surrogate), intent(inout) :: here
    end subroutine leave_model

    !> Gives the points their values again, when H has been formed afresh.
    subroutine leave_ranks(self, here)
        class(merit_function), intent(in) :: self
        type(surrogate), intent(inout) :: here
    end subroutine leave_ranks

    !> Before each step. True if it was time to adjust the merit or the units of the variables instead.
    logical function never_rebalance(self, here, region, first_step, values, poised) result(was_due)
        class(merit_function), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        type(trust_region), intent(in) :: region
        real(wp), intent(in) :: first_step(N(here%set))
        integer, intent(inout) :: values  !! since the frame last changed
        logical, intent(inout) :: poised  !! becomes false if the points no longer give a model

        was_due = .false.
    end function never_rebalance

    !> When ρ has fallen.
    subroutine leave_weights(self, here, radius, first_step)
        class(merit_function), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: radius, first_step(N(here%set))
    end subroutine leave_weights

    !> Whether a step that is too short for the set is worth an evaluation, as one that makes s feasible is.
    logical function never_restores(self, here, trial) result(restores)
        class(merit_function), intent(in) :: self
        type(surrogate), intent(inout) :: here
        type(step), intent(in) :: trial

        restores = .false.
    end function never_restores

    !> On new models, by a step of this radius.
    subroutine see_nothing(self, here, first_step, radius, trial, view)
        class(merit_function), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: first_step(N(here%set)), radius
        type(step), intent(inout) :: trial
        type(outlook), intent(out) :: view
    end subroutine see_nothing

    !> Which of f and the nonlinear constraints may matter here.
    pure subroutine heed_f(self, here, is_heeded)
        class(merit_function), intent(in) :: self
        type(surrogate), intent(in) :: here
        logical, intent(out) :: is_heeded(0:)

        is_heeded = .true.
    end subroutine heed_f

    !> Takes note of the roughness of those rows, and returns what it can cost in the merit.
    real(wp) function noise_of_f(self, here, noise, is_near) result(cost)
        class(merit_function), intent(inout) :: self
        type(surrogate), intent(in) :: here
        real(wp), intent(inout) :: noise(0:)  !! becomes zero where it is only double precision's
        logical, intent(in) :: is_near  !! whether that was measured too closely for a bend to pass for it

        cost = noise(0)
    end function noise_of_f

    !> The largest at the best point; zero if that is feasible.
    pure real(wp) function no_violation(self, here) result(violation)
        class(merit_function), intent(in) :: self
        type(surrogate), intent(in) :: here

        violation = 0
    end function no_violation

    !> Makes a violation cost this many times as much.
    subroutine stay_as_is(self, here, factor)
        class(merit_function), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: factor
    end subroutine stay_as_is

    subroutine forget_nothing(self)
        class(merit_function), intent(inout) :: self
    end subroutine forget_nothing

    !> Before any value.
    subroutine ignore_limits(self, here, limits, stat)
        class(merit_function), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        type(constraints), intent(in) :: limits
        integer, intent(out) :: stat

        stat = 0
    end subroutine ignore_limits

    !> See `method`.
    subroutine has_no_scale(self, factor)
        class(merit_function), intent(inout) :: self
        real(wp), intent(in) :: factor
    end subroutine has_no_scale

    !> Tells the gate what counts as feasible.
    subroutine leave_gate(self, values)
        class(merit_function), intent(in) :: self
        type(gate), intent(inout) :: values
    end subroutine leave_gate

    !> See `method`, for this and for `uncertainty`.
    subroutine no_multipliers(self, values)
        class(merit_function), intent(in) :: self
        real(wp), contiguous, intent(inout) :: values(:)
    end subroutine no_multipliers

    !> Whether no constraint binds at the minimum. A covariance cannot allow for one that does.
    pure logical function has_no_limits(self) result(is_unbound)
        class(merit_function), intent(in) :: self

        is_unbound = .true.
    end function has_no_limits

    !> Whether the residuals' Jacobian at the minimum gives standard errors.
    pure logical function gives_none(self) result(gives)
        class(merit_function), intent(in) :: self

        gives = .false.
    end function gives_none

    subroutine no_uncertainty(self, here, weights, is_audited, jacobian, covariance)
        class(merit_function), intent(in) :: self
        type(surrogate), intent(inout) :: here
        type(weighing), intent(in) :: weights
        logical, intent(in) :: is_audited  !! whether the set holds central differences that have been confirmed
        real(wp), contiguous, intent(inout) :: jacobian(:, :), covariance(:, :)
    end subroutine no_uncertainty

    !> Makes the step lead to this point of the box, and predicts it.
    subroutine aim_at(trial, here, merit, x)
        type(step), intent(inout) :: trial
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(in) :: merit
        real(wp), intent(in) :: x(N(here%set))

        call to_u(here%space, x, trial%point)
        call aim(trial, here%set)
        call merit%predict(here, trial)
    end subroutine aim_at

    !> Makes the gate's best point the search's.
    subroutine adopt_best(here, merit, values, stat)
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(in) :: merit
        type(gate), intent(in) :: values
        integer, intent(out) :: stat  !! nonzero if memory cannot be had

        stat = 0
        if (allocated(values%best_outputs)) call note_outputs(here, values%best_f, values%best_outputs, stat)
        if (stat == 0) call note_value(here, values%best_x, merit%value(here, values%best_f), is_forced=.true.)
    end subroutine adopt_best

end module bobyqa_core_merit
