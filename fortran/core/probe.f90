!> Judges the first steps by the values that they gave, and retakes those that were far too long, far
!> too short, or failed. The start and the box cannot tell a tiny value from a tiny scale; only f can.
module bobyqa_core_probe
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_problem, only: neutral_step
    use bobyqa_core_policy, only: wild_ratio
    use bobyqa_core_frame, only: stretch_axis, measure_box, half_width
    use bobyqa_core_stencil, only: fit_axis, stencil_point, write_point
    use bobyqa_core_state, only: run_state, enqueue
    implicit none
    private
    public :: retake_poor_steps, lay_axis, untried

    !> How far an axis has got. The trials end after a few rounds in any case.
    integer, parameter :: untried = 0, jumped = 1, may_only_shrink = 2, one_sided = 3, settled = 4

    !> The verdicts on an axis that need no factor.
    real(wp), parameter :: keep = 1

contains

    !> Puts the points of axis i into the set and the queue.
    pure subroutine lay_axis(self, i)
        class(run_state), intent(inout) :: self
        integer, intent(in) :: i

        call fit_axis(self%steps, i, self%space%lo(i), self%space%hi(i), self%rho)
        call lay_point(self, 1 + i)
        call lay_point(self, 1 + self%n + i)
    end subroutine lay_axis

    pure subroutine lay_point(self, k)
        class(run_state), intent(inout) :: self
        integer, intent(in) :: k

        if (k > self%set%m) return
        call write_point(stencil_point(self%steps, k), self%set%y(1:self%set%np, k))
        call enqueue(self, k)
    end subroutine lay_point

    !> Queues new points for the axes that need them. The value at the base must be finite.
    subroutine retake_poor_steps(self)
        class(run_state), intent(inout) :: self
        real(wp) :: least, most, factor
        integer :: i

        least = huge(least)
        most = 0
        do i = 1, self%n
            factor = min(effect(self, i, 1), effect(self, i, 2))
            if (factor > 0) least = min(least, factor)
            if (factor < huge(factor)) most = max(most, factor)
        end do
        least = max(abs(self%set%f(1))/2, min(least, most))
        most = max(abs(self%set%f(1))/2, most)
        do i = 1, self%n
            if (self%probe(i) == settled) cycle
            if (avoid_bad_side(self, i, least)) cycle
            factor = verdict(self, i, least, most)
            if (abs(factor - keep) > 0) then
                call stretch_axis(self%space, i, factor)
                call measure_box(self%space)
                self%model%explicit(i, :) = factor*self%model%explicit(i, :)
                self%model%explicit(:, i) = factor*self%model%explicit(:, i)
                if (self%is_first_opening) self%first_step(i) = self%space%reach(i)
                if (self%probe(i) /= settled) call lay_axis(self, i)
            end if
        end do
    end subroutine retake_poor_steps

    !> Half the change in f at the first or second point of axis i; huge if that point failed.
    pure real(wp) function effect(self, i, side)
        class(run_state), intent(in) :: self
        integer, intent(in) :: i, side

        effect = huge(effect)
        if (is_finite(value_at(self, i, side))) effect = abs(value_at(self, i, side)/2 - self%set%f(1)/2)
    end function effect

    !> An axis with one point has the same value on both sides.
    pure real(wp) function value_at(self, i, side)
        class(run_state), intent(in) :: self
        integer, intent(in) :: i, side

        value_at = self%set%f(merge(1 + i, 1 + self%n + i, side == 1 .or. 1 + self%n + i > self%set%m))
    end function value_at

    !> Whether a point failed, or rose so far beyond `ordinary` that it would swamp the model.
    pure logical function is_wild(self, i, side, ordinary)
        class(run_state), intent(in) :: self
        integer, intent(in) :: i, side
        real(wp), intent(in) :: ordinary

        is_wild = .not. is_finite(value_at(self, i, side))
        if (is_wild .or. .not. ordinary > 0) return
        is_wild = value_at(self, i, side) > self%set%f(1) .and. effect(self, i, side)/wild_ratio > ordinary
    end function is_wild

    !> If just one point of the axis is wild, takes it again on the way to the other. A failure there too
    !> looks like chance, so it is taken again and again, each time in a new place.
    logical function avoid_bad_side(self, i, least) result(retaken)
        class(run_state), intent(inout) :: self
        integer, intent(in) :: i
        real(wp), intent(in) :: least
        real(wp) :: share
        logical :: wild(2)

        wild = [is_wild(self, i, 1, least), is_wild(self, i, 2, least)]
        retaken = count(wild) == 1
        share = 0.5_wp
        if (self%probe(i) == one_sided) then
            retaken = retaken .and. .not. is_finite(value_at(self, i, merge(1, 2, wild(1))))
            share = 0.5_wp - self%opening_round/32.0_wp
        end if
        if (.not. retaken) return
        self%probe(i) = one_sided
        if (wild(1)) self%steps%a(i) = share*self%steps%b(i)
        if (wild(2)) self%steps%b(i) = share*self%steps%a(i)
        call lay_point(self, merge(1 + i, 1 + self%n + i, wild(1)))
    end function avoid_bad_side

    !> The factor by which the step on axis i should change.
    real(wp) function verdict(self, i, least, most) result(factor)
        class(run_state), intent(inout) :: self
        integer, intent(in) :: i
        real(wp), intent(in) :: least, most  !! ordinary changes in f, at their smallest and largest
        real(wp) :: smaller, larger, neutral, widest

        factor = keep
        smaller = min(effect(self, i, 1), effect(self, i, 2))
        larger = max(effect(self, i, 1), effect(self, i, 2))
        if (is_wild(self, i, 1, least) .or. is_wild(self, i, 2, least)) then
            if (self%steps_are_given .and. larger < huge(larger)) return
            factor = 0.1_wp
            ! An audit's steps are tiny already. Much shorter, they would hide the variable's slope.
            if (self%audit%spacing > 0 .and. .not. smaller < huge(smaller)) factor = 0.8_wp
            if (smaller < huge(smaller) .and. smaller > least) factor = max(min(sqrt(least/smaller), factor), 1.0e-4_wp)
            self%probe(i) = may_only_shrink
            return
        end if
        if (self%steps_are_given .or. .not. self%is_first_opening .or. self%probe(i) >= may_only_shrink) return
        if (max(value_at(self, i, 1), value_at(self, i, 2)) < self%set%f(1) .and. smaller > larger/2 &
            .and. self%steps%a(i)*self%steps%b(i) < 0 .and. 1 + self%n + i <= self%set%m &
            .and. smaller > 1.0e-6_wp*most) then
            ! Both steps fell about as far: they have leapt over whatever is near the start.
            factor = 0.1_wp
            self%probe(i) = may_only_shrink
            return
        end if

        neutral = neutral_step(half_width(self%space, i), self%n)
        widest = min(half_width(self%space, i)/2, 1.0e100_wp)
        if (self%probe(i) == jumped .and. .not. larger > 0) then
            ! f ignores this variable here, so the first guess and its values stand.
            factor = self%first_guess(i)/self%first_step(i)
            self%probe(i) = settled
        else if (self%probe(i) == untried .and. larger <= 1.0e-6_wp*most .and. self%first_step(i) < neutral/100 &
            .and. .not. is_straight(self, i)) then
            factor = neutral/max(self%first_step(i), 1.0e-300_wp)
            self%first_guess(i) = self%first_step(i)
            self%probe(i) = jumped
        else if (larger < most/1000 .and. self%first_step(i) < widest/10 .and. is_straight(self, i)) then
            factor = 0.1_wp/max(larger/most, 1.0e-5_wp)
            if (self%first_step(i) > widest/factor) factor = widest/self%first_step(i)
        end if
    end function verdict

    !> Whether the three values on axis i differ, and lie so nearly on a line that the step is far below
    !> the scale on which f bends.
    pure logical function is_straight(self, i)
        class(run_state), intent(in) :: self
        integer, intent(in) :: i
        real(wp) :: slope_a, slope_b

        slope_a = (value_at(self, i, 1)/4 - self%set%f(1)/4)*(self%rho/self%steps%a(i))
        slope_b = (value_at(self, i, 2)/4 - self%set%f(1)/4)*(self%rho/self%steps%b(i))
        is_straight = abs(slope_a - slope_b) < 0.03_wp*abs(slope_a)
    end function is_straight

end module bobyqa_core_probe
