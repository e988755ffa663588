#include "sizes.h"
!> Lengthens the first steps of a fit that are far too short to change its residuals.
!>
!> An amplitude that starts near zero is weak in this way, and so is every parameter of the shape that it multiplies.
!> A trust region that grew until the amplitude could move would throw those parameters far away. The residuals are
!> linear in the amplitude and not in the others, so a step is lengthened for as long as its effect stays in proportion.
module bobyqa_core_weak_axes
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_elementary, only: logarithm, exponential
    use bobyqa_singular, only: length_of
    use bobyqa_tuning, only: first_effect, vast
    use bobyqa_core_frame, only: half_width
    use bobyqa_core_residual_table, only: expand_slot
    use bobyqa_core_surrogate, only: surrogate
    use bobyqa_core_scales, only: scales, set_first_step
    use bobyqa_core_axes, only: axis_trials, retake_axis, keeps_near
    use bobyqa_core_chords, only: chord
    use bobyqa_core_near_points, only: effect_of, size_of_gauge
    implicit none
    private
    public :: weak_axes, begin_weak_axes, review_weak_axes

    !> A first step is weak if it changes the residuals by less than this share of their norm, over √n.
    real(wp), parameter :: weak_effect = 2.0e-3_wp
    !> Departures from proportion: the one that a longer step aims for, and the one at which it is taken back.
    real(wp), parameter :: wanted_bend = 0.01_wp, most_bend = 0.3_wp
    !> Factors on a step in one round. The second serves while rounding hides any departure.
    real(wp), parameter :: least_growth = 3, growth_in_rounding = 10, most_growth = 1000

    !> If the residuals that no step moves hold more than the first share of the norm, a step that has no effect grows
    !> by the second factor, in at most so many rounds.
    real(wp), parameter :: most_unmoved = 0.9_wp, growth_unseen = 1.0e4_wp
    integer, parameter :: most_unseen = 8
    real(wp), parameter :: least_seen = 30*epsilon(1.0_wp), barely_seen = 100*least_seen  !! shares of the norm
    real(wp), parameter :: wild_datum = 1.0e4_wp            !! over the geometric mean of the residuals

    type :: weak_axes
        private
        real(wp) :: norm = 0          !! of the residuals
        integer :: unseen_rounds = 0  !! that are left
        type(chord), allocatable :: last(:)  !! the step before the present one; of no length once the axis is done
    end type weak_axes

contains

    !> Queues a second step along each weak axis. One such axis alone does no harm, and is left as it is.
    subroutine begin_weak_axes(self, trials, here)
        type(weak_axes), intent(out) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        logical :: is_weak(N(here%set))
        real(wp) :: effects(N(here%set)), shares(N(here%set))
        integer :: i, stat

        self%norm = ordinary_norm(here)
        if (.not. self%norm > 0) return
        do i = 1, N(here%set)
            effects(i) = effect_of(here, 1, 1 + i)
        end do
        shares = weak_effect*abs(trials%steps%a)/sqrt(1.0_wp*size(effects))
        is_weak = effects < shares*self%norm
        do i = 1, merge(N(here%set), 0, count(is_weak) > 1)
            if (.not. (is_weak(i) .and. effects(i) >= barely_seen*self%norm)) cycle
            is_weak(i) = is_weak_by_rows(here, 1 + i, shares(i))
        end do
        if (any(effects < least_seen*self%norm)) then
            if (unmoved_norm(here, barely_seen*self%norm) > most_unmoved*self%norm) self%unseen_rounds = most_unseen
        end if
        if (count(is_weak) < 2 .and. self%unseen_rounds == 0) return
        if (self%unseen_rounds == 0) is_weak = is_weak .and. effects >= least_seen*self%norm
        if (self%unseen_rounds > 0) is_weak = is_weak .and. effects < barely_seen*self%norm
        allocate (self%last(N(here%set)), stat=stat)
        do i = 1, merge(N(here%set), 0, stat == 0)
            if (.not. is_weak(i) .or. room_to_grow(here, i) < least_growth) cycle
            self%last(i) = step_on(trials, here, i)
            if (effects(i) < least_seen*self%norm) then
                self%last(i)%effect = 0
                call retake_axis(trials, here, i, min(growth_unseen, room_to_grow(here, i)))
            else
                call retake_axis(trials, here, i, merge(1.0_wp, 2.0_wp, trials%stage(i) == keeps_near))
            end if
        end do
    end subroutine begin_weak_axes

    !> When the queued steps are back. It queues the next ones, if there are any.
    subroutine review_weak_axes(self, trials, here, sizes)
        type(weak_axes), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(inout) :: sizes
        type(chord) :: now, before
        real(wp) :: bend, rounding, factor
        integer :: i

        self%unseen_rounds = self%unseen_rounds - 1
        do i = 1, N(here%set)
            before = self%last(i)
            if (.not. before%length > 0) cycle
            self%last(i) = chord()
            now = step_on(trials, here, i)
            if (.not. before%effect > 0) then
                call review_unseen(self, trials, here, sizes, i)
                cycle
            end if
            bend = abs(min(now%effect, vast*before%effect)/before%effect*(before%length/now%length) - 1)
            rounding = 4*epsilon(bend)*(self%norm/before%effect)
            if (bend > most_bend + rounding .or. .not. now%effect > 0) then
                factor = min(sizes%first_step(i)/here%space%reach(i), 1.0_wp)
                if (factor < 1 .or. .not. now%effect > 0) call retake_axis(trials, here, i, factor)
                cycle
            end if
            call set_first_step(sizes, i, here%space%reach(i))
            self%unseen_rounds = 0
            ! The departure grows at most as the square of the length.
            factor = sqrt(wanted_bend/max(bend, rounding, wanted_bend/most_growth**2))
            if (bend <= rounding) factor = max(factor, growth_in_rounding)
            factor = min(factor, first_effect*self%norm/now%effect, room_to_grow(here, i))
            if (factor < least_growth) cycle
            self%last(i) = now
            call retake_axis(trials, here, i, factor)
        end do
    end subroutine review_weak_axes

    !> For an axis whose last step had no effect. If this one has, half of it is to show whether that is in proportion.
    subroutine review_unseen(self, trials, here, sizes, i)
        type(weak_axes), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes
        integer, intent(in) :: i
        type(chord) :: now

        now = step_on(trials, here, i)
        if (now%effect > least_seen*self%norm) then
            self%last(i) = now
            call retake_axis(trials, here, i, 0.5_wp)
        else if (self%unseen_rounds > 0 .and. room_to_grow(here, i) > least_growth &
            .and. is_finite(here%model%f(1 + i))) then
            self%last(i) = chord(now%length, 0)
            call retake_axis(trials, here, i, min(growth_unseen, room_to_grow(here, i)))
        else
            call retake_axis(trials, here, i, sizes%first_step(i)/here%space%reach(i))
        end if
    end subroutine review_unseen

    !> Of the residuals at the base. A loss may discount a wild datum, which is then no measure of an effect.
    pure real(wp) function ordinary_norm(here) result(norm)
        type(surrogate), intent(in) :: here
        real(wp) :: geometric_mean

        norm = size_of_gauge(here, 1)
        if (.not. (here%has_loss .and. norm > 0)) return
        associate (r => here%fit%at(1:here%fit%rows, here%set%slot(1)))
            geometric_mean = exponential(sum(logarithm(max(abs(r), tiny(r))), abs(r) > 0)/count(abs(r) > 0))
            norm = sqrt(sum(r**2, abs(r)/wild_datum < geometric_mean))
        end associate
    end function ordinary_norm

    !> Whether point k changes the residuals on which it acts by less than this share, and few by far more. The norm
    !> of them all may be that of one heavy row.
    logical function is_weak_by_rows(here, k, share) result(is_weak)
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: k
        real(wp), intent(in) :: share
        real(wp), allocatable :: residuals(:), changes(:)
        integer :: stat

        is_weak = .false.
        allocate (residuals(here%fit%count), changes(here%fit%count), stat=stat)
        if (stat /= 0) return
        call expand_slot(here%fit%residual_table, here%set%slot(1), residuals)
        call expand_slot(here%fit%residual_table, here%set%slot(k), changes, less=here%set%slot(1))
        is_weak = length_of(changes) < share*sum(abs(residuals)*(abs(changes)/max(length_of(changes), tiny(share)))) &
            .and. 4*count(abs(changes) > 10*share*abs(residuals)) < size(changes)
    end function is_weak_by_rows

    !> Of the residuals that no first step changes by more than `least`. Others, such as priors, may move freely.
    real(wp) function unmoved_norm(here, least) result(norm)
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: least
        real(wp), allocatable :: unmoved(:), changes(:)
        integer :: k, stat

        norm = 0
        allocate (unmoved(here%fit%count), changes(here%fit%count), stat=stat)
        if (stat /= 0) return
        associate (slot => here%set%slot)
            call expand_slot(here%fit%residual_table, slot(1), unmoved)
            do k = 2, N(here%set) + 1
                if (.not. is_finite(here%model%f(k))) cycle
                call expand_slot(here%fit%residual_table, slot(k), changes, less=slot(1))
                where (abs(changes) > least) unmoved = 0
            end do
        end associate
        norm = sqrt(sum(unmoved**2))
    end function unmoved_norm

    pure type(chord) function step_on(trials, here, i)
        type(axis_trials), intent(in) :: trials
        type(surrogate), intent(in) :: here
        integer, intent(in) :: i

        step_on = chord(abs(trials%steps%a(i))*here%space%scale(i), effect_of(here, 1, 1 + i))
    end function step_on

    !> The most by which the bounds let a step on axis i grow.
    pure real(wp) function room_to_grow(here, i)
        type(surrogate), intent(in) :: here
        integer, intent(in) :: i

        associate (step => here%space%reach(i))
            room_to_grow = min(half_width(here%space, i)/2, growth_unseen*min(step, vast))/step
        end associate
    end function room_to_grow

end module bobyqa_core_weak_axes
