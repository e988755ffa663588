!> Judges the first steps by the values that they gave, and retakes those that were far too long, far
!> too short, or failed. The start and the box cannot tell a tiny value from a tiny scale; only f can.
module bobyqa_core_probe
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_problem, only: neutral_step
    use bobyqa_core_batch, only: batch
    use bobyqa_core_frame, only: stretch_axis, measure_box, half_width
    use bobyqa_core_quadratic, only: stretch_model
    use bobyqa_core_stencil, only: stencil, fit_axis, lay_point
    use bobyqa_core_neighbourhood, only: neighbourhood, wild_ratio
    use bobyqa_core_scales, only: scales, set_first_step
    implicit none
    private
    public :: axis_trials, retake_poor_steps, lay_axis, untried

    !> How far an axis has got. The trials end after a few rounds in any case.
    integer, parameter :: untried = 0, jumped = 1, may_only_shrink = 2, one_sided = 3, settled = 4

    !> The verdict on an axis that needs no factor.
    real(wp), parameter :: keep = 1

    type :: axis_trials
        type(stencil) :: steps
        type(batch) :: queue
        real(wp) :: spacing = 1
        integer :: round = 0
        integer, allocatable :: stage(:)
        real(wp), allocatable :: first_guess(:)  !! the first step before it jumped
        logical :: is_first = .true., is_audit = .false.
    end type axis_trials

    !> The values on one axis. An axis with one point has the same value on both sides.
    type :: axis_values
        real(wp) :: centre, side(2)
        real(wp) :: effect(2)  !! half the change from the centre; huge if the point failed
    end type axis_values

contains

    !> Puts the points of axis i into the set and the queue.
    pure subroutine lay_axis(self, here, i)
        type(axis_trials), intent(inout) :: self
        type(neighbourhood), intent(inout) :: here
        integer, intent(in) :: i

        call fit_axis(self%steps, i, here%space%lo(i), here%space%hi(i), self%spacing)
        call queue_point(self, here, 1 + i)
        call queue_point(self, here, 1 + here%set%n + i)
    end subroutine lay_axis

    pure subroutine queue_point(self, here, k)
        type(axis_trials), intent(inout) :: self
        type(neighbourhood), intent(inout) :: here
        integer, intent(in) :: k

        if (k > here%set%m) return
        call lay_point(self%steps, k, here%set, k)
        call self%queue%add(k)
    end subroutine queue_point

    pure type(axis_values) function on_axis(here, i) result(axis)
        type(neighbourhood), intent(in) :: here
        integer, intent(in) :: i
        integer :: side

        axis%centre = here%model%f(1)
        axis%side = here%model%f(1 + i)
        if (1 + here%set%n + i <= here%set%m) axis%side(2) = here%model%f(1 + here%set%n + i)
        axis%effect = huge(1.0_wp)
        do side = 1, 2
            if (is_finite(axis%side(side))) axis%effect(side) = abs(axis%side(side)/2 - axis%centre/2)
        end do
    end function on_axis

    !> Queues new points for the axes that need them. The value at the base must be finite.
    subroutine retake_poor_steps(self, here, sizes)
        type(axis_trials), intent(inout) :: self
        type(neighbourhood), intent(inout) :: here
        type(scales), intent(inout) :: sizes
        type(axis_values) :: axis
        real(wp) :: least, most, factor
        integer :: i

        least = huge(least)
        most = 0
        do i = 1, here%set%n
            axis = on_axis(here, i)
            factor = minval(axis%effect)
            if (factor > 0) least = min(least, factor)
            if (factor < huge(factor)) most = max(most, factor)
        end do
        least = max(abs(here%model%f(1))/2, min(least, most))
        most = max(abs(here%model%f(1))/2, most)
        do i = 1, here%set%n
            if (self%stage(i) == settled) cycle
            axis = on_axis(here, i)
            if (avoid_bad_side(self, here, i, axis, least)) cycle
            factor = verdict(self, here, sizes, i, axis, least, most)
            if (abs(factor - keep) > 0) then
                call stretch_axis(here%space, i, factor)
                call measure_box(here%space)
                call stretch_model(here%model, i, factor)
                if (self%is_first) call set_first_step(sizes, i, here%space%reach(i))
                if (self%stage(i) /= settled) call lay_axis(self, here, i)
            end if
        end do
    end subroutine retake_poor_steps

    !> Whether a point failed, or rose so far beyond `ordinary` that it would swamp the model.
    pure logical function is_wild(axis, side, ordinary)
        type(axis_values), intent(in) :: axis
        integer, intent(in) :: side
        real(wp), intent(in) :: ordinary

        is_wild = .not. is_finite(axis%side(side))
        if (is_wild .or. .not. ordinary > 0) return
        is_wild = axis%side(side) > axis%centre .and. axis%effect(side)/wild_ratio > ordinary
    end function is_wild

    !> If just one point of the axis is wild, takes it again on the way to the other. A failure there too
    !> looks like chance, so it is taken again and again, each time in a new place.
    logical function avoid_bad_side(self, here, i, axis, least) result(retaken)
        type(axis_trials), intent(inout) :: self
        type(neighbourhood), intent(inout) :: here
        integer, intent(in) :: i
        type(axis_values), intent(in) :: axis
        real(wp), intent(in) :: least
        real(wp) :: share
        logical :: wild(2)

        wild = [is_wild(axis, 1, least), is_wild(axis, 2, least)]
        retaken = count(wild) == 1
        share = 0.5_wp
        if (self%stage(i) == one_sided) then
            retaken = retaken .and. .not. is_finite(axis%side(merge(1, 2, wild(1))))
            share = 0.5_wp - self%round/32.0_wp
        end if
        if (.not. retaken) return
        self%stage(i) = one_sided
        if (wild(1)) self%steps%a(i) = share*self%steps%b(i)
        if (wild(2)) self%steps%b(i) = share*self%steps%a(i)
        call queue_point(self, here, merge(1 + i, 1 + here%set%n + i, wild(1)))
    end function avoid_bad_side

    !> The factor by which the step on axis i should change.
    real(wp) function verdict(self, here, sizes, i, axis, least, most) result(factor)
        type(axis_trials), intent(inout) :: self
        type(neighbourhood), intent(in) :: here
        type(scales), intent(in) :: sizes
        integer, intent(in) :: i
        type(axis_values), intent(in) :: axis
        real(wp), intent(in) :: least, most  !! ordinary changes in f, at their smallest and largest
        real(wp) :: smaller, larger, neutral, widest

        factor = keep
        smaller = minval(axis%effect)
        larger = maxval(axis%effect)
        if (is_wild(axis, 1, least) .or. is_wild(axis, 2, least)) then
            if (sizes%steps_are_given .and. larger < huge(larger)) return
            factor = 0.1_wp
            ! An audit's steps are tiny already. Much shorter, they would hide the variable's slope.
            if (self%is_audit .and. .not. smaller < huge(smaller)) factor = 0.8_wp
            if (smaller < huge(smaller) .and. smaller > least) factor = max(min(sqrt(least/smaller), factor), 1.0e-4_wp)
            self%stage(i) = may_only_shrink
            return
        end if
        if (sizes%steps_are_given .or. .not. self%is_first .or. self%stage(i) >= may_only_shrink) return
        if (maxval(axis%side) < axis%centre .and. smaller > larger/2 .and. self%steps%a(i)*self%steps%b(i) < 0 &
            .and. 1 + here%set%n + i <= here%set%m .and. smaller > 1.0e-6_wp*most) then
            ! Both steps fell about as far: they have leapt over whatever is near the start.
            factor = 0.1_wp
            self%stage(i) = may_only_shrink
            return
        end if

        neutral = neutral_step(half_width(here%space, i), here%set%n)
        widest = min(half_width(here%space, i)/2, 1.0e100_wp)
        associate (first_step => sizes%first_step(i))
            if (self%stage(i) == jumped .and. .not. larger > 0) then
                ! f ignores this variable here, so the first guess and its values stand.
                factor = self%first_guess(i)/first_step
                self%stage(i) = settled
            else if (self%stage(i) == untried .and. larger <= 1.0e-6_wp*most .and. first_step < neutral/100 &
                .and. .not. is_straight(self, i, axis)) then
                factor = neutral/max(first_step, 1.0e-300_wp)
                self%first_guess(i) = first_step
                self%stage(i) = jumped
            else if (larger < most/1000 .and. first_step < widest/10 .and. is_straight(self, i, axis)) then
                factor = 0.1_wp/max(larger/most, 1.0e-5_wp)
                if (first_step > widest/factor) factor = widest/first_step
            end if
        end associate
    end function verdict

    !> Whether the three values on axis i differ, and lie so nearly on a line that the step is far below
    !> the scale on which f bends.
    pure logical function is_straight(self, i, axis)
        type(axis_trials), intent(in) :: self
        integer, intent(in) :: i
        type(axis_values), intent(in) :: axis
        real(wp) :: slope_a, slope_b

        slope_a = (axis%side(1)/4 - axis%centre/4)*(self%spacing/self%steps%a(i))
        slope_b = (axis%side(2)/4 - axis%centre/4)*(self%spacing/self%steps%b(i))
        is_straight = abs(slope_a - slope_b) < 0.03_wp*abs(slope_a)
    end function is_straight

end module bobyqa_core_probe
