#include "sizes.h"
!> What is paid for standard errors, once the minimum stands. A fit's audit has a Jacobian already, which one point at
!> another length usually confirms. Anything else needs a survey.
module bobyqa_core_standard_errors
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_options, only: settings
    use bobyqa_singular, only: length_of
    use bobyqa_loss, only: loss, choose_loss
    use bobyqa_weighing, only: weighing, weigh
    use bobyqa_gate, only: gate
    use bobyqa_pending, only: purpose
    use bobyqa_method, only: moves_on, proposes, waits
    use bobyqa_signals
    use bobyqa_tuning
    use bobyqa_core_cholesky, only: factorise, solve_lower, solve_upper
    use bobyqa_core_frame, only: to_x, to_u, graininess
    use bobyqa_core_derivatives, only: model_derivatives
    use bobyqa_core_residual_model, only: interpolate_residuals, normal_equations, weigh_residuals
    use bobyqa_core_surrogate, only: surrogate, confine, newest
    use bobyqa_core_merit, only: merit_function
    use bobyqa_core_dice, only: dice, throw
    use bobyqa_core_scales, only: scales, typical_step
    use bobyqa_core_goal, only: is_rhoend_coarser
    use bobyqa_core_error_survey, only: error_survey, survey_move, absorb_survey, surveyed_lengths
    use bobyqa_core_hessian_survey, only: survey_hessian
    use bobyqa_core_jacobian_survey, only: survey_jacobian
    implicit none
    private
    public :: standard_errors, choose_errors, begin_errors, errors_move, absorb_errors, describe_errors

    integer, parameter :: check_is_due = 1, check_is_out = 2, survey_is_due = 3, surveying = 4, has_checked = 5

    type :: standard_errors
        real(wp) :: errordef = 0
        class(error_survey), allocatable :: survey
        !> Of a fit.
        type(loss) :: misfit
        type(weighing) :: weights
        integer :: omitted = 0
        integer, private :: stage = survey_is_due, surveys = 0
        logical, private :: absolute_sigma = .false.
        real(wp), private :: blur = 0
    end type standard_errors

contains

    subroutine choose_errors(self, options, stat)
        type(standard_errors), intent(inout) :: self
        type(settings), intent(in) :: options
        integer, intent(inout) :: stat

        self%errordef = options%errordef
        self%absolute_sigma = options%absolute_sigma
        call choose_loss(self%misfit, options, stat)
    end subroutine choose_errors

    subroutine begin_errors(self, blur, roughness)
        type(standard_errors), intent(inout) :: self
        real(wp), intent(in) :: blur, roughness
        integer :: unused

        deallocate (self%survey, stat=unused)
        ! A fit's survey measures the rounding for itself, row by row.
        self%blur = max(merge(blur, 0.0_wp, self%errordef > 0), roughness)
        self%stage = merge(survey_is_due, check_is_due, roughness > 0 .or. self%errordef > 0)
    end subroutine begin_errors

    integer function errors_move(self, here, sizes, values, luck, x, why) result(verdict)
        type(standard_errors), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes
        type(gate), intent(in) :: values
        type(dice), intent(inout) :: luck
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        integer :: stat

        stat = 0
        if (here%fit%count > 0 .and. (self%stage == check_is_due .or. self%stage == survey_is_due)) then
            call weigh(self%weights, self%misfit, values%best_outputs(:here%fit%count), self%omitted, &
                self%absolute_sigma, stat)
        end if
        verdict = lacks_memory
        if (stat /= 0) return
        select case (self%stage)
        case (check_is_due)
            self%stage = merge(check_is_out, survey_is_due, aim_check(here, self%weights, sizes, luck, x))
            why%kind = for_survey
            verdict = merge(proposes, moves_on, self%stage == check_is_out)
        case (check_is_out)
            verdict = waits
        case (survey_is_due)
            call begin_survey(self, here, sizes, values, stat)
            self%stage = surveying
            verdict = merge(moves_on, lacks_memory, stat == 0)
        case (surveying)
            verdict = survey_move(self%survey, x, why)
            if (verdict /= surveys_again .and. verdict /= has_found_scale) return
            self%surveys = self%surveys + 1
            if (self%surveys > most_surveys) verdict = has_stalled
            if (verdict /= surveys_again) return
            self%stage = survey_is_due
            verdict = moves_on
        case default
            verdict = has_surveyed
        end select
    end function errors_move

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
            lengths(i) = max(here%space%reach(i), min(longer_than_audit*here%space%reach(i), first_direction*steps(i)))
        end do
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
        if (stat == 0) self%survey%may_move = .not. is_rhoend_coarser(here, sizes)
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
        if (.not. allocated(here%rows%limits%interior)) return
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

    subroutine absorb_errors(self, here, index, x, f, outputs)
        type(standard_errors), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: index
        real(wp), intent(in) :: x(N(here%set)), f, outputs(:)

        if (self%stage == surveying) then
            call absorb_survey(self%survey, index, f, outputs)
        else
            self%stage = survey_is_due
            if (is_finite(f)) self%stage = merge(has_checked, survey_is_due, was_foretold(here, self%weights, x))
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

    !> The step should change the residuals alike along each principal direction, so that the weakest is tested as hard
    !> as the strongest. False if the Jacobian is nearly singular, or shows a way down.
    logical function aim_check(here, weights, sizes, luck, x) result(is_placed)
        type(surrogate), intent(inout) :: here
        type(weighing), intent(in) :: weights
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        real(wp), intent(inout) :: x(N(here%set))
        real(wp) :: free(NP(here%set)), u(NP(here%set)), newton(NP(here%set))
        integer :: i

        associate (fit => here%fit, set => here%set, n => N(here%set))
            call interpolate_residuals(fit, set, here%model%unit)
            if (allocated(weights%roots)) call weigh_residuals(fit, set, weights%roots)
            u = 0
            call normal_equations(fit, set, u, fit%normal(1, 1))
            free = 0
            free(:n) = merge(1, 0, here%best_x > here%space%lower .and. here%best_x < here%space%upper)
            is_placed = any(free > 0) .and. weights%kept >= count(free > 0)
            if (is_placed) is_placed = factorise(LD(set), n, fit%normal(1, 1), 0.0_wp, free, fit%factor(1, 1))
            if (.not. is_placed) return
            call solve_lower(LD(set), n, fit%factor(1, 1), u)
            newton = u
            call solve_upper(LD(set), n, fit%factor(1, 1), newton)
            is_placed = sum(u(:n)**2) <= notable_rise*sum(fit%r(:fit%rows)**2) .or. is_rhoend_coarser(here, sizes) &
                .or. maxval(abs(newton)) < audit_span
            u = 0
            do i = 1, n
                is_placed = is_placed .and. fit%factor(i, i)*sqrt(fit%normal(i, i)) < most_inflation
                u(i) = 2*throw(luck) - 1
                u(i) = sign(1 + abs(u(i)), u(i))
            end do
            call solve_upper(LD(set), n, fit%factor(1, 1), u)
            is_placed = is_placed .and. all(is_finite(u)) .and. any(abs(u) > 0)
            if (.not. is_placed) return
            u = min(max(check_share, check_grains*graininess(here%space, here%best_x)), short_share)*(u/maxval(abs(u)))
            u = min(max(set%s + u, here%space%lo), here%space%hi)
        end associate
        call confine(here, u)
        call to_x(here%space, u, x)
    end function aim_check

    !> Whether the Jacobian foretold the newest residuals, at x.
    logical function was_foretold(here, weights, x)
        type(surrogate), intent(inout) :: here
        type(weighing), intent(in) :: weights
        real(wp), intent(in) :: x(N(here%set))
        real(wp), allocatable :: expected(:), error(:)
        real(wp) :: d(NP(here%set)), s(NP(here%set)), centre(N(here%set))
        integer :: i, stat

        associate (fit => here%fit, set => here%set, rows => here%fit%rows)
            allocate (expected(rows), error(rows), source=0.0_wp, stat=stat)
            was_foretold = stat == 0
            if (.not. was_foretold) return
            call interpolate_residuals(fit, set, 1.0_wp)
            call to_u(here%space, x, d)
            call to_x(here%space, set%s, centre)
            call to_u(here%space, centre, s)  ! as it was rounded
            do i = 1, N(set)
                expected = expected + (d(i) - s(i))*fit%jacobian(1:rows, i)
            end do
            error = fit%at(1:rows, newest) - fit%r(:rows) - expected
            if (allocated(weights%roots)) expected = weights%roots*expected
            if (allocated(weights%roots)) error = weights%roots*error
            was_foretold = length_of(error)*sqrt(real(N(set), wp)) < check_error*length_of(expected)
        end associate
    end function was_foretold

end module bobyqa_core_standard_errors
