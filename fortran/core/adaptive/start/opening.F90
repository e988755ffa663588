#include "sizes.h"
!> From the first points to the first model: at the start, and whenever `minimize` starts afresh.
module bobyqa_core_opening
    use bobyqa_kinds, only: wp, is_finite, not_a_number
    use bobyqa_options, only: settings
    use bobyqa_gate, only: gate, expect_size
    use bobyqa_pending, only: purpose
    use bobyqa_method, only: moves_on, proposes, waits
    use bobyqa_signals
    use bobyqa_tuning
    use bobyqa_core_batch, only: batch
    use bobyqa_core_frame, only: frame, to_x
    use bobyqa_core_point_set, only: place_point
    use bobyqa_core_surrogate, only: surrogate, order_axes, build_model, rescale_frame, return_to_base, fail_penalties
    use bobyqa_core_merit, only: merit_function
    use bobyqa_core_scales, only: scales, note_first_value, note_blind, set_first_step, forget_travel
    use bobyqa_core_dice, only: dice, throw
    use bobyqa_core_axes, only: axis_trials, axis_values, parabola, lay_axes_round_best, next_round, on_axis, &
        parabola_of
    use bobyqa_core_probe, only: retake_poor_steps
    use bobyqa_core_proportion, only: scale_search, is_worth_a_check, outputs_mislead, begin_measuring, measure_scales
    implicit none
    private
    public :: opening, choose_opening, opening_move, absorb_slope_check, skip_opening, doubts_first_steps

    integer, parameter :: first_axes_stage = 1, check_stage = 2, first_pairs_stage = 3, scales_stage = 4, owed_stage = 5

    type :: opening
        private
        integer :: stage = first_axes_stage
        logical :: is_first = .true., is_checked = .false., check_is_out = .false.
        !> Whether the check may wait to see if the first trust-region step fails; and whether it is waiting, or late.
        logical :: may_defer = .false., is_deferred = .false., is_late = .false.
        integer :: searches = 0
        !> At the slope check: the change in f that is expected, the size of its terms, and the value.
        real(wp) :: expected = 0, terms = 0, seen = not_a_number
        type(scale_search) :: axes
    end type opening

contains

    !> With workers, waiting would not save a round.
    pure type(opening) function choose_opening(options, merit) result(self)
        type(settings), intent(in) :: options
        class(merit_function), intent(in) :: merit

        self%may_defer = merit%defers_first_check .and. options%workers <= 1
    end function choose_opening

    !> For each value of the descent, before that takes it in. If true, the opening has more moves to make first.
    logical function doubts_first_steps(self, has_failed) result(doubts)
        type(opening), intent(inout) :: self
        logical, intent(in) :: has_failed  !! whether it is other than that of a long step that went well

        doubts = self%is_deferred .and. has_failed
        self%is_deferred = doubts
        if (doubts) self%stage = owed_stage
    end function doubts_first_steps

    !> When known points have made the first model.
    pure subroutine skip_opening(self, trials)
        type(opening), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials

        self%is_first = .false.
        call trials%queue%empty()
    end subroutine skip_opening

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
        integer :: stat

        verdict = merge(waits, moves_on, self%check_is_out)
        if (self%check_is_out) return
        select case (self%stage)
        case (first_axes_stage)
            if (self%is_first) call fail_penalties(here, values, even_all=trials%round == 0)
            if (.not. any(is_finite(here%model%f(:here%set%m)))) then
                self%searches = self%searches + 1
                if (self%searches > most_searches) verdict = has_no_value
                if (verdict == moves_on) call search_for_a_value(trials%queue, here, self%searches, luck)
            else if (.not. is_finite(here%model%f(1))) then
                call lay_axes_round_best(trials, here, here%fewest)
            else
                if (next_round(trials)) call retake_poor_steps(trials, here, sizes, self%is_first)
                if (trials%queue%has_more()) return
                self%stage = check_stage
                if (self%is_first .and. .not. (self%is_checked .or. sizes%steps_are_given)) then
                    if (self%may_defer) self%is_deferred = is_worth_a_check(here)
                    if (.not. self%may_defer) call plan_check(self, trials, here, x)
                end if
                why%kind = for_slope_check
                if (self%check_is_out) verdict = proposes
            end if
        case (owed_stage)
            self%is_first = .true.
            self%is_late = .true.
            self%stage = check_stage
            call plan_check(self, trials, here, x)
            why%kind = for_slope_check
            if (self%check_is_out) verdict = proposes
        case (check_stage)
            if (misleads(self, here)) then
                call shorten_all(self, trials, here, sizes, stat)
                if (stat /= 0) verdict = lacks_memory
            else if (self%is_late) then
                self = opening(is_first=.false.)
                verdict = resumes_descent
            else
                if (self%is_first) call note_first_value(sizes, here%model%f(1))
                if (self%is_first .and. merit%judges_first_values) call find_blind(sizes, here)
                call queue_pairs(trials, here)
                self%stage = first_pairs_stage
            end if
        case (scales_stage)
            call measure_scales(self%axes, trials, here, sizes)
            if (.not. trials%queue%has_more()) self%stage = first_axes_stage
        case default
            call build_model(here, trials%steps, poised)
            if (poised) call merit%rank(here)
            call expect_size(values, maxval(abs(here%model%f)))
            self = opening(is_first=.false., is_deferred=self%is_deferred .and. poised)
            verdict = merge(has_model, needs_new_points, poised)
        end select
    end function opening_move

    !> Long first steps may leap over a peak or a wave, and then mislead. One short step in all the variables at
    !> once shows whether their slopes hold near the start.
    subroutine plan_check(self, trials, here, x)
        type(opening), intent(inout) :: self
        type(axis_trials), intent(in) :: trials
        type(surrogate), intent(in) :: here
        real(wp), contiguous, intent(inout) :: x(:)
        type(parabola) :: p
        real(wp) :: u(NP(here%set))
        integer :: i

        associate (n => N(here%set), f => here%model%f)
            if (any(abs(here%set%y(1:n, 1)) > 0)) return  ! the descent has moved the base
            if (allocated(here%rows%limits%interior) .or. .not. all(is_finite(f(:min(here%set%m, 2*n + 1))))) return
            u = 0
            if (allocated(here%set%slot)) then
                u(:n) = check_length*trials%steps%a
                self%check_is_out = is_worth_a_check(here)
            else if (here%set%m > 2*n) then
                do i = 1, n
                    p = parabola_of(trials%steps, here, i)
                    u(i) = min(max(-sign(check_length, p%slope), here%space%lo(i)), here%space%hi(i))
                    self%expected = self%expected + u(i)*(p%slope + u(i)*p%bend)
                    self%terms = self%terms + abs(u(i)*p%slope) + u(i)**2*abs(p%bend)
                end do
                self%check_is_out = self%terms > 100*epsilon(u)*abs(f(1))
            end if
        end associate
        self%is_checked = self%check_is_out
        call to_x(here%space, u, x)
    end subroutine plan_check

    pure subroutine absorb_slope_check(self, f)
        type(opening), intent(inout) :: self
        real(wp), intent(in) :: f

        self%check_is_out = .false.
        self%seen = f
    end subroutine absorb_slope_check

    pure logical function misleads(self, here)
        type(opening), intent(in) :: self
        type(surrogate), intent(in) :: here

        misleads = is_finite(self%seen)
        if (misleads .and. allocated(here%set%slot)) then
            misleads = outputs_mislead(here)
        else if (misleads) then
            misleads = abs(self%seen/2 - here%model%f(1)/2 - self%expected/2) > misleading_error*self%terms/2
        end if
    end function misleads

    subroutine shorten_all(self, trials, here, sizes, stat)
        type(opening), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(inout) :: sizes
        integer, intent(out) :: stat
        real(wp) :: factor
        integer :: i

        self = opening(stage=scales_stage, is_checked=.true.)
        factor = merge(further_shortening, shortening, allocated(here%set%slot))
        call begin_measuring(self%axes, here, factor, stat)
        call rescale_frame(here, factor)
        do i = 1, N(here%set)
            call set_first_step(sizes, i, here%space%reach(i))
        end do
        call return_to_base(here)
        if (all(abs(here%best_x - sizes%origin) <= 0)) call forget_travel(sizes)
        call lay_axes_round_best(trials, here, here%fewest)
    end subroutine shorten_all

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
