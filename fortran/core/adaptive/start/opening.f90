!> Lays points along the axes and builds a model from them: at the start, and whenever `minimize` starts afresh.
module bobyqa_core_opening
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_gate, only: gate, expect_size
    use bobyqa_core_batch, only: batch
    use bobyqa_core_frame, only: frame, set_base
    use bobyqa_core_point_set, only: empty_set, place_point
    use bobyqa_core_quadratic, only: forget_values, set_value
    use bobyqa_core_stencil, only: allocate_stencil
    use bobyqa_core_first_model, only: strike_out_penalties, lay_pairs, build_first_model
    use bobyqa_core_neighbourhood, only: neighbourhood
    use bobyqa_core_fading, only: hindsight
    use bobyqa_core_scales, only: scales, note_first_value
    use bobyqa_core_dice, only: dice, throw
    use bobyqa_core_probe, only: axis_trials, retake_poor_steps, lay_axis, untried
    implicit none
    private
    public :: opening, allocate_opening, lay_first_points, lay_points_round_best, review_first_points, skip_opening

    !> The verdicts of a review.
    integer, parameter, public :: needs_values = 0, has_model = 1, has_no_value = 2

    integer, parameter :: probing_rounds = 8, searching_rounds = 45
    integer, parameter :: pairs_laid = huge(1)  !! the last value of `round`

    type, extends(axis_trials) :: opening
        logical :: has_stand_ins = .false.  !! whether a point failed for good
    end type opening

contains

    subroutine allocate_opening(self, here, stat)
        type(opening), intent(inout) :: self
        type(neighbourhood), intent(in) :: here
        integer, intent(inout) :: stat

        call allocate_stencil(self%steps, here%set%n, stat)
        if (stat == 0) allocate (self%queue%member(here%fewest), self%stage(here%set%n), &
            self%first_guess(here%set%n), stat=stat)
    end subroutine allocate_opening

    !> Queues the base, and the points at this distance from it along the axes.
    subroutine lay_first_points(self, here, spacing, first)
        type(opening), intent(inout) :: self
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: spacing
        integer, intent(in) :: first  !! 2 to leave out the base
        integer :: k

        self%spacing = spacing
        self%round = 0
        self%stage = untried
        call empty_set(here%set, here%fewest)
        call forget_values(here%model, here%fewest)
        do k = 1, here%set%n
            call self%queue%empty()
            call lay_axis(self%axis_trials, here, k)
        end do
        call self%queue%empty()
        do k = first, min(here%fewest, 2*here%set%n + 1)
            call self%queue%add(k)
        end do
    end subroutine lay_first_points

    subroutine lay_points_round_best(self, here, values, spacing, is_audit)
        type(opening), intent(inout) :: self
        type(neighbourhood), intent(inout) :: here
        type(gate), intent(in) :: values
        real(wp), value :: spacing
        logical, value :: is_audit

        self%is_audit = is_audit
        call set_base(here%space, values%best_x)
        call lay_first_points(self, here, spacing, 2)
        call set_value(here%model, 1, values%best_f)
    end subroutine lay_points_round_best

    !> When known points have made the first model.
    pure subroutine skip_opening(self)
        type(opening), intent(inout) :: self

        self%is_first = .false.
        call self%queue%empty()
    end subroutine skip_opening

    !> Call when the queue is complete. Queues more points, or builds the model.
    integer function review_first_points(self, here, sizes, values, luck) result(verdict)
        type(opening), intent(inout) :: self
        type(neighbourhood), intent(inout) :: here
        type(scales), intent(inout) :: sizes
        type(gate), intent(inout) :: values
        type(dice), intent(inout) :: luck

        verdict = needs_values
        call self%queue%empty()
        if (self%is_first) call strike_out_penalties(here%model, here%set%m, values, even_all=self%round <= 0)
        if (.not. any(is_finite(here%model%f(:here%set%m)))) then
            self%round = self%round - 1
            if (-self%round > searching_rounds) verdict = has_no_value
            if (verdict == needs_values) call search_for_a_value(self%queue, here, self%spacing, -self%round, luck)
            return
        end if
        if (.not. is_finite(here%model%f(1))) then
            call lay_points_round_best(self, here, values, self%spacing, self%is_audit)
            return
        end if
        if (self%round < probing_rounds) then
            self%round = self%round + 1
            call retake_poor_steps(self%axis_trials, here, sizes)
            if (self%queue%has_more()) return
        end if
        if (self%round /= pairs_laid) call queue_pairs(self, here)
        if (self%queue%has_more()) return
        if (self%is_first) call note_first_value(sizes, here%model%f(1))
        call build_first_model(self%steps, here%set, here%model)
        call expect_size(values, maxval(abs(here%model%f)))
        here%past = hindsight()
        self%is_first = .false.
        verdict = has_model
    end function review_first_points

    pure subroutine queue_pairs(self, here)
        type(opening), intent(inout) :: self
        type(neighbourhood), intent(inout) :: here
        integer :: k

        self%round = pairs_laid
        self%has_stand_ins = .not. all(is_finite(here%model%f(:min(here%set%m, 2*here%set%n + 1))))
        call lay_pairs(self%steps, here%set, here%model)
        do k = 2*here%set%n + 2, here%set%m
            call self%queue%add(k)
        end do
    end subroutine queue_pairs

    !> With nothing but failures so far, scattered points are tried: ever further out, ever further in, and on
    !> the way to the middle of the box.
    subroutine search_for_a_value(queue, here, spacing, round, luck)
        type(batch), intent(inout) :: queue
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: spacing
        integer, intent(in) :: round
        type(dice), intent(inout) :: luck
        real(wp) :: point(here%set%np), radius, share, centre, low, high
        integer :: i, k

        point = 0
        do k = 2, min(here%set%m, 2*here%set%n + 1)
            share = 0
            select case (modulo(round, 3))
            case (0)
                radius = scale(spacing, -2*round/3)
            case (1)
                radius = spacing*throw(luck)*(k - 2)/here%set%n
                share = merge(1.0_wp, throw(luck), k == 2 .and. round == 1)
            case default
                radius = scale(spacing, round - round/3 - 2)
            end select
            do i = 1, here%set%n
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
