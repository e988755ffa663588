#include "sizes.h"
!> From the first points to the first model: at the start, and whenever `minimize` starts afresh.
module bobyqa_core_opening
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_gate, only: gate, expect_size
    use bobyqa_options, only: settings
    use bobyqa_method, only: moves_on, proposes, waits
    use bobyqa_pending, only: purpose
    use bobyqa_signals
    use bobyqa_tuning
    use bobyqa_core_batch, only: batch
    use bobyqa_core_frame, only: frame, set_base
    use bobyqa_core_point_set, only: place_point
    use bobyqa_core_surrogate, only: surrogate, order_axes, build_model, return_to_base, fail_penalties, start_frame, &
        forget_best_point, has_kept_rows
    use bobyqa_core_hessian_guess, only: use_hessian_guess
    use bobyqa_core_merit, only: merit_function
    use bobyqa_core_scales, only: scales, note_first_value, note_blind, forget_travel, &
        note_travel, set_first_step
    use bobyqa_dice, only: dice, throw
    use bobyqa_core_axes, only: axis_trials, axis_values, lay_axes, lay_axes_round_best, next_round, on_axis
    use bobyqa_core_probe, only: retake_poor_steps
    use bobyqa_core_sounding, only: sounding, begin_sounding, review_sounding, shorten_leaps
    use bobyqa_core_amplitudes, only: amplitudes, allocate_amplitudes, note_first_steps, begin_amplitudes, &
        next_amplitude_point, review_amplitudes
    implicit none
    private
    public :: opening, allocate_opening, begin_opening, opening_move, skip_opening

    integer, parameter :: near_stage = 1, leaps_stage = 2, steps_stage = 3, amplitudes_stage = 4, model_stage = 5
    real(wp), parameter :: alike = 1.0e-3_wp  !! the share by which residuals that are a penalty may differ

    type :: opening
        private
        integer :: stage = steps_stage
        logical :: is_first = .true.     !! whether the steps are still guesses
        integer :: searches = 0
        type(sounding) :: depths
        type(amplitudes), public :: terms
    end type opening

contains

    subroutine allocate_opening(self, options, here, stat)
        type(opening), intent(inout) :: self
        type(settings), intent(in) :: options
        type(surrogate), intent(in) :: here
        integer, intent(inout) :: stat

        call allocate_amplitudes(self%terms, options, N(here%set), here%is_fit, stat)
    end subroutine allocate_opening

    !> At the best point. Steps that the user chose are taken as they are.
    subroutine begin_opening(self, trials, here, sizes)
        type(opening), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes

        self%stage = steps_stage
        self%is_first = .true.
        call note_first_steps(self%terms, sizes)
        if (sizes%steps_are_given) then
            call lay_long_steps(trials, here, sizes, with_base=.not. here%best_f < huge(1.0_wp))
        else
            call begin_sounding(self%depths, trials, here, sizes)
            self%stage = near_stage
        end if
    end subroutine begin_opening

    subroutine lay_long_steps(trials, here, sizes, with_base)
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes
        logical, intent(in) :: with_base

        call start_frame(here, sizes%first_step)
        call set_base(here%space, here%best_x)
        if (here%best_f < huge(1.0_wp)) then
            call lay_axes_round_best(trials, here, here%fewest)
        else
            call lay_axes(trials, here, here%fewest, with_base)
        end if
    end subroutine lay_long_steps

    !> When known points have made the first model.
    pure subroutine skip_opening(self, trials)
        type(opening), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials

        call end_opening(self)
        call trials%queue%empty()
    end subroutine skip_opening

    pure subroutine end_opening(self)
        type(opening), intent(inout) :: self

        self%stage = steps_stage
        self%is_first = .false.
        self%searches = 0
    end subroutine end_opening

    !> One move, once the points of the set have their values.
    integer function opening_move(self, trials, here, merit, sizes, values, luck, x, why) result(verdict)
        type(opening), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(in) :: merit
        type(scales), intent(inout) :: sizes
        type(gate), intent(inout) :: values
        type(dice), intent(inout) :: luck
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        logical :: poised

        verdict = moves_on
        if (self%is_first .and. self%stage < amplitudes_stage) then
            call fail_penalties(here, values, even_all=trials%round == 0 .and. .not. has_varied_residuals(here, values))
        end if
        if (.not. is_finite(here%model%f(1))) then
            verdict = seek_value(self, trials, here, sizes, luck)
            return
        end if
        select case (self%stage)
        case (near_stage)
            if (review_sounding(self%depths, trials, here, sizes)) self%stage = leaps_stage
            if (self%stage == near_stage) call stay_at_base(here, sizes)
        case (leaps_stage)
            call trials%queue%empty()
            call shorten_leaps(self%depths, trials, here, sizes)
            if (trials%queue%has_more()) call stay_at_base(here, sizes)
            if (.not. trials%queue%has_more()) self%stage = steps_stage
        case (steps_stage)
            if (next_round(trials)) call retake_poor_steps(trials, here, sizes, self%is_first)
            if (trials%queue%has_more()) return
            call self%terms%queue%empty()
            if (self%is_first) call begin_amplitudes(self%terms, here, sizes)
            self%stage = amplitudes_stage
        case (amplitudes_stage)
            if (self%terms%queue%has_more()) then
                call next_amplitude_point(self%terms, x, why%index)
                why%kind = for_amplitudes
                verdict = proposes
            else if (.not. self%terms%queue%is_complete()) then
                verdict = waits
            else if (self%terms%queue%size > 0) then
                if (review_amplitudes(self%terms, here, sizes)) call begin_opening(self, trials, here, sizes)
            end if
            if (self%stage /= amplitudes_stage .or. self%terms%queue%size > 0) return
            if (self%is_first) then
                call note_first_value(sizes, here%model%f(1))
                call forget_travel(sizes)  ! to near points that were the best for a while
                call note_travel(sizes, here%best_x)
            end if
            if (self%is_first .and. merit%judges_first_values) call find_blind(sizes, here)
            call queue_pairs(trials, here)
            self%stage = model_stage
        case default
            call use_hessian_guess(here)
            call build_model(here, trials%steps, poised)
            if (poised) call merit%rank(here)
            call expect_size(values, maxval(abs(here%model%f)))
            call end_opening(self)
            verdict = merge(has_model, needs_new_points, poised)
            if (.not. poised .and. has_kept_rows(here)) call reach_for_interior(here, sizes, verdict)
        end select
    end function opening_move

    !> A penalty is the same for every residual. Residuals that differ are those of data in large units, even if the
    !> first steps are too short to change them.
    pure logical function has_varied_residuals(here, values) result(are_varied)
        type(surrogate), intent(in) :: here
        type(gate), intent(in) :: values

        are_varied = here%fit%count > 0 .and. allocated(values%best_outputs)
        if (.not. are_varied) return
        associate (residuals => values%best_outputs(:here%fit%count))
            are_varied = minval(abs(residuals), abs(residuals) > 0) < maxval(abs(residuals))*(1 - alike)
        end associate
    end function has_varied_residuals

    !> Points that break a kept constraint are drawn towards the interior point. If that lies many steps along one axis,
    !> they all end on that axis, so the steps are lengthened.
    pure subroutine reach_for_interior(here, sizes, verdict)
        type(surrogate), intent(in) :: here
        type(scales), intent(inout) :: sizes
        integer, intent(inout) :: verdict
        real(wp) :: wanted
        integer :: i

        do i = 1, N(here%set)
            wanted = abs(here%rows%limits%interior(i)/10 - here%best_x(i)/10)
            if (wanted/10 <= sizes%first_step(i)) cycle
            call set_first_step(sizes, i, wanted)
            verdict = starts_again
        end do
        ! The first steps may have grown with the travel, while the frame has not.
        associate (shares => here%space%reach/sizes%first_step)
            if (minval(shares) < maxval(shares)/100) verdict = starts_again
        end associate
    end subroutine reach_for_interior

    !> When the base has failed.
    integer function seek_value(self, trials, here, sizes, luck) result(verdict)
        type(opening), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(inout) :: sizes
        type(dice), intent(inout) :: luck
        integer :: i

        verdict = moves_on
        if (any(is_finite(here%model%f(:here%set%m)))) then
            ! With the same steps, one would lead back to the point that failed.
            do i = 1, merge(N(here%set), 0, self%is_first)
                call set_first_step(sizes, i, 0.9_wp*sizes%first_step(i))
            end do
            if (self%is_first) call begin_opening(self, trials, here, sizes)
            if (.not. self%is_first) call lay_axes_round_best(trials, here, here%fewest)
        else if (self%stage == near_stage) then
            call forget_best_point(here, here%space%base)
            call lay_long_steps(trials, here, sizes, with_base=.false.)
            self%stage = steps_stage
        else
            self%searches = self%searches + 1
            if (self%searches > most_searches) verdict = has_no_value
            if (verdict == moves_on) call search_for_a_value(trials%queue, here, self%searches, luck)
        end if
    end function seek_value

    !> A far point that happens to be lower may lie in another basin.
    pure subroutine stay_at_base(here, sizes)
        type(surrogate), intent(inout) :: here
        type(scales), intent(inout) :: sizes

        call return_to_base(here)
        if (all(abs(here%best_x - sizes%origin) <= 0)) call forget_travel(sizes)
    end subroutine stay_at_base

    pure subroutine find_blind(sizes, here)
        type(scales), intent(inout) :: sizes
        type(surrogate), intent(in) :: here
        type(axis_values) :: axis
        real(wp) :: effects(N(here%set)), faint
        integer :: i

        do i = 1, N(here%set)
            axis = on_axis(here, i)
            effects(i) = merge(maxval(axis%effect), 0.0_wp, minval(axis%effect) > 0 &
                .or. maxval(axis%effect) > faint_share*abs(axis%centre))
            if (here%set%m == N(here%set) + 1) effects(i) = min(effects(i), vast)/max(abs(here%set%y(i, 1 + i)), minute)
        end do
        faint = max(4*epsilon(faint)*abs(here%model%f(1)), faint_share*maxval(effects, effects < huge(faint)))
        call note_blind(sizes, effects <= faint)
    end subroutine find_blind

    !> The points that combine two axes, if the set is to hold any.
    subroutine queue_pairs(trials, here)
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        integer :: k

        call order_axes(here, trials%steps)
        do k = 2*N(here%set) + 2, here%set%m
            call trials%queue%add(k)
        end do
    end subroutine queue_pairs

    !> With nothing but failures so far, scattered points are tried: ever further out, ever further in, and on
    !> the way to the middle of the box.
    subroutine search_for_a_value(queue, here, round, luck)
        type(batch), intent(inout) :: queue
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: round
        type(dice), intent(inout) :: luck
        real(wp) :: point(NP(here%set)), radius, share, centre, low, high
        integer :: i, k

        call queue%empty()
        point = 0
        do k = 2, min(here%set%m, 2*N(here%set) + 1)
            share = 0
            select case (modulo(round, 3))
            case (0)
                radius = scale(1.0_wp, -2*round/3)
            case (1)
                radius = throw(luck)*(k - 2)/N(here%set)
                share = throw(luck)
                if (k == 2 .and. round == 1) share = 1
            case default
                radius = scale(1.0_wp, round - round/3 - 2)
            end select
            do i = 1, N(here%set)
                centre = share*middle(here%space, i)
                low = max(here%space%lo(i), centre - radius)
                high = min(here%space%hi(i), centre + radius)
                point(i) = low + (high - low)*throw(luck)
            end do
            call place_point(here%set, k, point)
            call queue%add(k)
        end do
    end subroutine search_for_a_value

    !> The coordinate of the middle of a variable's interval, or of zero if that is open.
    pure real(wp) function middle(space, i)
        type(frame), intent(in) :: space
        integer, intent(in) :: i

        middle = space%lo(i)/2 + space%hi(i)/2
        if (max(space%upper(i), -space%lower(i)) >= huge(middle)) middle = -space%base(i)/space%scale(i)
        middle = min(max(middle, space%lo(i)), space%hi(i))
    end function middle

end module bobyqa_core_opening
