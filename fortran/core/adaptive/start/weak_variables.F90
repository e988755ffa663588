#include "sizes.h"
!> Finds the amplitudes of a fit that start far too small to change its residuals.
!>
!> Such an amplitude is weak, and so is every parameter of the shape that it multiplies. A trust region that grew until
!> the amplitude could move would throw those parameters far away. The residuals follow a power of the amplitude and not
!> of the others, so the step of each weak variable is lengthened for as long as its effect keeps to a power law.
module bobyqa_core_weak_variables
    use bobyqa_kinds, only: wp
    use bobyqa_elementary, only: logarithm, exponential
    use bobyqa_singular, only: length_of
    use bobyqa_tuning, only: first_effect, vast, minute
    use bobyqa_core_batch, only: batch
    use bobyqa_core_power_law, only: power_law, usual_powers, is_linear, coefficient_at, value_for_coefficient
    implicit none
    private
    public :: weak_variables, ordinary_norm, may_be_weak, begin_weak_variables, absorb_weak_step, queue_weak_steps, &
        longer_first_step, enlarge_amplitudes

    !> A first step is weak if it changes the residuals by less than this share of their norm, over √n.
    real(wp), parameter :: weak_effect = 2.0e-3_wp
    !> Departures from the law: the one that a longer step aims for, and the one at which it is taken back.
    real(wp), parameter :: wanted_bend = 0.01_wp, most_bend = 0.3_wp
    !> Factors on a step in one round. The second serves while rounding hides any departure.
    real(wp), parameter :: least_growth = 3, growth_in_rounding = 10, most_growth = 1000
    !> The factors on a step that has had no effect, round by round.
    real(wp), parameter :: unseen_growth(*) = [1.0e2_wp, 1.0e4_wp, 1.0e8_wp, 1.0e10_wp, 1.0e12_wp]
    real(wp), parameter :: most_unmoved = 0.9_wp  !! the share of the norm in rows that no step moves
    real(wp), parameter :: least_seen = 30*epsilon(1.0_wp), barely_seen = 100*least_seen  !! shares of the norm
    real(wp), parameter :: wild_datum = 1.0e4_wp  !! over the geometric mean of the residuals
    !> The effect of an amplitude's step, over its departure from the law. For a parameter of the shape this ratio is
    !> about the share of the residuals that the model has, which is small.
    real(wp), parameter :: least_reach = 0.2_wp
    real(wp), parameter :: same_direction = 0.999_wp  !! the cosine between the terms of redundant amplitudes

    type :: weak_variable
        type(power_law) :: law
        real(wp) :: lower = 0, upper = 0
        !> The latest value that kept to the law, with its effect and its departure; and the value to try next.
        real(wp) :: last = 0, effect = 0, bend = vast, next = 0
        logical :: is_due = .false.
    end type weak_variable

    type :: weak_variables
        integer, private :: round = 0
        type(weak_variable), allocatable :: each(:)
        !> Column i has the change in the residuals at the last value of variable i, as a share of their norm.
        real(wp), allocatable :: changes(:, :)
    end type weak_variables

contains

    !> A loss may discount a wild datum, which is then no measure of an effect.
    pure real(wp) function ordinary_norm(r, has_loss) result(norm)
        real(wp), contiguous, intent(in) :: r(:)
        logical, intent(in) :: has_loss
        real(wp) :: geometric_mean

        norm = length_of(r)
        if (.not. (has_loss .and. norm > 0)) return
        geometric_mean = exponential(sum(logarithm(max(abs(r), tiny(r))), abs(r) > 0)/count(abs(r) > 0))
        norm = length_of(merge(r, 0.0_wp, abs(r)/wild_datum < geometric_mean))
    end function ordinary_norm

    !> From the effects of the axes' points, and their lengths in first steps. One weak variable alone does no harm.
    pure logical function may_be_weak(effects, lengths)
        real(wp), intent(in) :: effects(:), lengths(:)

        may_be_weak = count(effects < weak_shares(lengths)) > 1 .or. any(effects < least_seen)
    end function may_be_weak

    pure function weak_shares(lengths) result(shares)
        real(wp), intent(in) :: lengths(:)
        real(wp) :: shares(size(lengths))

        shares = weak_effect*lengths/sqrt(1.0_wp*size(lengths))
    end function weak_shares

    !> `changes` must hold those at the axes' points, which lie at the values `on_axes`.
    pure subroutine begin_weak_variables(self, laws, on_axes, first_steps, lower, upper, r)
        type(weak_variables), intent(inout) :: self
        type(power_law), intent(in) :: laws(:)
        real(wp), intent(in) :: on_axes(:), first_steps(:), lower(:), upper(:)
        real(wp), intent(in) :: r(:)  !! as a share of their norm
        real(wp) :: shares(size(laws)), length
        logical :: is_weak(size(laws)), is_unmoved(size(r)), seeks_unseen
        integer :: i

        self%round = 0
        shares = weak_shares(abs(on_axes - laws%x)/first_steps)
        is_unmoved = .true.
        do i = 1, size(laws)
            self%each(i) = weak_variable(laws(i), lower(i), upper(i), on_axes(i), length_of(self%changes(:, i)))
            is_weak(i) = self%each(i)%effect < shares(i)
            if (is_weak(i) .and. self%each(i)%effect >= barely_seen) then
                is_weak(i) = is_weak_by_rows(r, self%changes(:, i), shares(i))
            end if
            where (abs(self%changes(:, i)) > barely_seen) is_unmoved = .false.
        end do
        ! An amplitude at zero hides the parameters of its shape, and they need no search if it can move.
        seeks_unseen = any(self%each%effect < least_seen) .and. (sum(r**2, is_unmoved) > most_unmoved**2 &
            .or. all(abs(laws%x) > 0 .or. laws%is_log .or. self%each%effect < least_seen))
        if (count(is_weak) < 2 .and. .not. seeks_unseen) return
        do i = 1, size(laws)
            associate (own => self%each(i))
                if (.not. is_weak(i) .or. (own%effect < least_seen .and. .not. seeks_unseen)) cycle
                length = max(first_steps(i), 2*abs(own%last - own%law%x))
                if (own%effect < least_seen) own%effect = 0
                call aim_at(own, coefficient_at(own%law, own%law%x + length)*merge(1.0_wp, unseen_growth(1), &
                    own%effect > 0))
            end associate
        end do
    end subroutine begin_weak_variables

    !> Whether a step changes the residuals on which it acts by less than this share, and few by far more. The norm
    !> of them all may be that of one heavy row.
    pure logical function is_weak_by_rows(r, changes, share) result(is_weak)
        real(wp), intent(in) :: r(:), share
        real(wp), contiguous, intent(in) :: changes(:)

        is_weak = length_of(changes) < share*sum(abs(r)*(abs(changes)/length_of(changes))) &
            .and. 4*count(abs(changes) > 10*share*abs(r)) < size(changes)
    end function is_weak_by_rows

    !> On a bound some other variable may lose its effect, so a linear variable goes only half of the way to one.
    pure subroutine find_room(own, low, high)
        type(weak_variable), intent(in) :: own
        real(wp), intent(out) :: low, high

        low = merge(own%lower/2 + own%law%x/2, own%lower, is_linear(own%law))
        high = merge(own%upper/2 + own%law%x/2, own%upper, is_linear(own%law))
    end subroutine find_room

    !> The next step is due, unless the bounds leave it no room. A linear variable grows away from zero where it can,
    !> since the objective may need its sign.
    pure subroutine aim_at(own, wanted)
        type(weak_variable), intent(inout) :: own
        real(wp), intent(in) :: wanted  !! the size of the coefficient
        real(wp) :: low, high

        call find_room(own, low, high)
        own%next = value_for_coefficient(own%law, merge(sign(wanted, own%law%x), abs(wanted), is_linear(own%law)))
        if (is_linear(own%law) .and. (own%next < low .or. own%next > high)) then
            own%next = own%law%x + merge(1, -1, high/2 - own%law%x/2 > own%law%x/2 - low/2)*abs(wanted)
        end if
        own%next = min(max(own%next, low), high)
        own%is_due = abs(coefficient_at(own%law, own%next)) > min(abs(wanted)/2, &
            least_growth*abs(coefficient_at(own%law, own%last)))
    end subroutine aim_at

    !> The last step of a variable that has had no effect, since it may be a divisor.
    pure subroutine aim_at_inverse(own)
        type(weak_variable), intent(inout) :: own

        own%law%power = -1
        own%last = own%law%x
        call aim_at(own, product(unseen_growth))
    end subroutine aim_at_inverse

    !> Variable i at the value v has changed the residuals by this share of their norm. It is empty if the point failed.
    pure subroutine absorb_weak_step(self, i, v, change)
        type(weak_variables), intent(inout) :: self
        integer, intent(in) :: i
        real(wp), intent(in) :: v
        real(wp), contiguous, intent(in) :: change(:)
        real(wp) :: effect, bend, rounding, factor
        type(power_law) :: law

        associate (own => self%each(i))
            own%is_due = .false.
            if (size(change) == 0) return
            effect = length_of(change)
            if (.not. own%effect > 0) then
                ! Once a step has an effect, half of it is to show the law.
                own%last = v
                if (effect > least_seen) own%effect = effect
                self%changes(:, i) = change
                if (own%effect > 0) then
                    call aim_at(own, coefficient_at(own%law, v)/2)
                else if (self%round < size(unseen_growth)) then
                    call aim_at(own, coefficient_at(own%law, v)*unseen_growth(self%round + 1))
                end if
                if (.not. (own%is_due .or. own%effect > 0) .and. own%law%power > 0) call aim_at_inverse(own)
                return
            end if
            if (.not. effect > 0) return
            rounding = 4*epsilon(bend)/min(own%effect, effect)
            call choose_law(own, self%changes(:, i), v, change, rounding, law, bend)
            if (bend > most_bend + rounding) return
            own = weak_variable(law, own%lower, own%upper, v, effect, max(bend, rounding))
            self%changes(:, i) = change
            ! The departure grows at most as the square of the length.
            factor = sqrt(wanted_bend/max(own%bend, wanted_bend/most_growth**2))
            if (bend <= rounding) factor = max(factor, growth_in_rounding)
            factor = min(factor, first_effect/effect)
            if (factor >= least_growth) call aim_at(own, factor*coefficient_at(law, v))
        end associate
    end subroutine absorb_weak_step

    !> The law by which the last change foretells the new one best, and the share by which it misses. The present law
    !> gives way only to one that is clearly better.
    pure subroutine choose_law(own, last_change, v, change, rounding, law, bend)
        type(weak_variable), intent(in) :: own
        real(wp), intent(in) :: last_change(:), v, change(:), rounding
        type(power_law), intent(out) :: law
        real(wp), intent(out) :: bend
        type(power_law) :: other
        real(wp) :: its_bend
        integer :: k

        law = own%law
        bend = departure(law)
        do k = 1, size(usual_powers)
            other = power_law(law%x, usual_powers(k), law%is_log)
            its_bend = departure(other)
            if (.not. its_bend + rounding < bend/2) cycle
            law = other
            bend = its_bend
        end do
    contains
        pure real(wp) function departure(tried)
            type(power_law), intent(in) :: tried
            real(wp) :: before, now

            before = coefficient_at(tried, own%last)
            now = coefficient_at(tried, v)
            departure = vast
            if (min(abs(before), abs(now)) <= minute*max(abs(before), abs(now))) return
            departure = min(length_of(change*(before/now) - last_change)/own%effect, vast)
        end function departure
    end subroutine choose_law

    !> The next round. Once one variable keeps to a law, it may be what hides those that have had no effect.
    pure subroutine queue_weak_steps(self, queue)
        type(weak_variables), intent(inout) :: self
        type(batch), intent(inout) :: queue
        integer :: i

        self%round = self%round + 1
        if (any(self%each%bend < wanted_bend .and. self%each%is_due) .or. any(is_amplitude(self%each))) then
            where (.not. self%each%effect > 0) self%each%is_due = .false.
        end if
        do i = 1, size(self%each)
            if (self%each(i)%is_due) call queue%add(i)
        end do
    end subroutine queue_weak_steps

    elemental logical function is_amplitude(own)
        type(weak_variable), intent(in) :: own

        is_amplitude = own%effect > least_reach*own%bend
    end function is_amplitude

    !> The step of variable i that has the effect of a first step, or as much as was seen to be linear. Otherwise zero.
    pure real(wp) function longer_first_step(self, i) result(step)
        type(weak_variables), intent(in) :: self
        integer, intent(in) :: i

        step = 0
        associate (own => self%each(i))
            if (.not. (is_linear(own%law) .and. own%bend < vast)) return
            step = abs(own%last - own%law%x)*min(first_effect/own%effect, 1.0_wp)
        end associate
    end function longer_first_step

    !> Each amplitude goes an equal share of the way to where it alone would fit best, so the sum of squares falls.
    !> If several scale the same term and `may_be_factors`, only the one that will soonest leave its law moves. The
    !> others would stay redundant, in a valley that is flat for decades.
    pure subroutine enlarge_amplitudes(self, r, may_be_factors, x)
        type(weak_variables), intent(in) :: self
        logical, intent(in) :: may_be_factors
        real(wp), intent(in) :: r(:)  !! as a share of their norm
        real(wp), intent(inout) :: x(:)
        real(wp) :: multiple, most, low, high
        logical :: moves(size(x))
        integer :: i, j

        moves = is_amplitude(self%each)
        do i = merge(size(x), 0, may_be_factors), 1, -1
            do j = 1, size(x)
                if (j == i .or. .not. (moves(i) .and. moves(j))) cycle
                associate (own => self%each(i), other => self%each(j))
                    moves(i) = own%bend*other%effect > other%bend*own%effect &
                        .or. abs(sum(self%changes(:, i)*self%changes(:, j))) < same_direction*own%effect*other%effect
                end associate
            end do
        end do
        do i = 1, size(x)
            if (.not. moves(i)) cycle
            associate (own => self%each(i))
                most = min(most_bend/own%bend, 1/own%effect)
                multiple = min(max(-sum(r*self%changes(:, i))/own%effect**2/count(moves), -most), most) &
                    *coefficient_at(own%law, own%last)
                if (multiple > 0 .or. is_linear(own%law)) x(i) = value_for_coefficient(own%law, multiple)
                call find_room(own, low, high)
                x(i) = min(max(x(i), low), high)
            end associate
        end do
    end subroutine enlarge_amplitudes

end module bobyqa_core_weak_variables
