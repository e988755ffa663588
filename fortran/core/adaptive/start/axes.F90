#include "sizes.h"
!> Points one unit along each axis from the base, which may be taken again at other lengths until they give
!> a sound model. They open a run, and audit its end.
module bobyqa_core_axes
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_tuning
    use bobyqa_core_batch, only: batch
    use bobyqa_core_chords, only: chords, allocate_chords
    use bobyqa_core_vectors, only: swap
    use bobyqa_core_frame, only: measure_box, set_base
    use bobyqa_core_stencil, only: stencil, allocate_stencil, fit_axis, lay_point
    use bobyqa_core_surrogate, only: surrogate, forget_points, recall_best, stretch, confine, has_kept_rows
    implicit none
    private
    public :: axis_trials, axis_values, allocate_axes, lay_axes, lay_axes_round_best, next_round, on_axis
    public :: parabola, parabola_of, ordinary_effects, wild_sides, avoid_bad_side, retake_axis, change_axis, &
        lengthen_unit, queue_far_point, queue_point, choose_sides

    !> How far an axis has got. The trials end after a few rounds in any case.
    integer, parameter, public :: untried = 0, jumped = 1, may_only_shrink = 2, one_sided = 3, settled = 4
    integer, parameter, public :: keeps_near = -1  !! its first point is a near one, which says nothing of its length

    type :: axis_trials
        type(stencil) :: steps
        type(batch) :: queue
        integer :: round = 0
        real(wp) :: check_length = 1  !! beside the steps, where one more point checks them
        integer, allocatable :: stage(:)
        type(chords) :: near             !! of the near points that came before these
    end type axis_trials

    !> The values on one axis. An axis with one point has the same value on both sides.
    type :: axis_values
        real(wp) :: centre, side(2)
        real(wp) :: effect(2)  !! half the change from the centre; huge if the point failed
    end type axis_values

    !> The change in f along an axis, slope t + bend t², in the units of f.
    type :: parabola
        real(wp) :: slope, bend
    end type parabola

contains

    subroutine allocate_axes(self, here, stat)
        type(axis_trials), intent(inout) :: self
        type(surrogate), intent(in) :: here
        integer, intent(inout) :: stat

        call allocate_stencil(self%steps, here%set, stat)
        if (stat == 0) allocate (self%queue%member(here%set%capacity), stat=stat)
        if (stat == 0) allocate (self%stage(N(here%set)), stat=stat)
        call allocate_chords(self%near, N(here%set), stat)
    end subroutine allocate_axes

    !> Starts a set of m points, and queues those on the axes.
    subroutine lay_axes(self, here, m, with_base)
        type(axis_trials), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: m
        logical, intent(in) :: with_base
        integer :: k

        self%round = 0
        self%stage = untried
        call forget_points(here, m)
        call self%queue%empty()
        if (with_base) call self%queue%add(1)
        do k = 1, N(here%set)
            call choose_sides(self, here, k)
        end do
        do k = 2, min(m, 2*N(here%set) + 1)
            call queue_point(self, here, k)
        end do
    end subroutine lay_axes

    !> The two steps on axis i. The first is one that the kept constraints allow, if either is: drawn back across a
    !> limit on a difference, it would land on the other variable's axis.
    subroutine choose_sides(self, here, i)
        type(axis_trials), intent(inout) :: self
        type(surrogate), intent(in) :: here
        integer, intent(in) :: i

        call fit_axis(self%steps, i, here%space%lo(i), here%space%hi(i), 1.0_wp)
        if (.not. has_kept_rows(here)) return
        if (is_allowed(self%steps%a(i))) return
        if (is_allowed(self%steps%b(i))) call swap(self%steps%a(i), self%steps%b(i))
    contains
        logical function is_allowed(step)
            real(wp), intent(in) :: step
            real(wp) :: u(NP(here%set))

            u = 0
            u(i) = step
            call confine(here, u, from_base=.true.)
            is_allowed = abs(u(i) - step) <= 0
        end function is_allowed
    end subroutine choose_sides

    subroutine lay_axes_round_best(self, here, m)
        type(axis_trials), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: m

        call set_base(here%space, here%best_x)
        call lay_axes(self, here, m, with_base=.false.)
        call recall_best(here, 1)
    end subroutine lay_axes_round_best

    !> Call when the queue is complete. False if no axis may be taken again.
    logical function next_round(self)
        type(axis_trials), intent(inout) :: self

        call self%queue%empty()
        next_round = self%round < most_rounds
        self%round = self%round + 1
    end function next_round

    pure subroutine queue_point(self, here, k)
        type(axis_trials), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: k

        if (k > here%set%m) return
        call lay_point(self%steps, k, here%set, k)
        call self%queue%add(k)
    end subroutine queue_point

    !> Makes axis i this many times as long.
    subroutine change_axis(here, i, factor)
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: i
        real(wp), intent(in) :: factor

        call stretch(here, i, factor)
        call measure_box(here%space)
    end subroutine change_axis

    !> The same, while its points stay where they are.
    subroutine lengthen_unit(self, here, i, factor)
        type(axis_trials), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: i
        real(wp), intent(in) :: factor
        integer :: k

        call change_axis(here, i, factor)
        self%steps%a(i) = self%steps%a(i)/factor
        self%steps%b(i) = self%steps%b(i)/factor
        do k = 1 + i, min(here%set%m, 1 + N(here%set) + i), N(here%set)
            call lay_point(self%steps, k, here%set, k)
        end do
    end subroutine lengthen_unit

    !> The second point of axis i goes one unit downhill, by its near point; or the other way, for want of room.
    subroutine queue_far_point(self, here, i)
        type(axis_trials), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: i
        real(wp) :: up, down
        logical :: goes_up

        up = min(1.0_wp, here%space%hi(i))
        down = min(1.0_wp, -here%space%lo(i))
        goes_up = is_finite(here%model%f(1 + i))
        if (goes_up) goes_up = here%model%f(1 + i) <= here%model%f(1) .eqv. self%steps%a(i) > 0
        if (2*min(up, down) < max(up, down)) goes_up = up > down
        self%steps%b(i) = merge(up, -down, goes_up)
        call queue_point(self, here, 1 + N(here%set) + i)
    end subroutine queue_far_point

    subroutine retake_axis(self, here, i, factor)
        type(axis_trials), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: i
        real(wp), intent(in) :: factor

        call change_axis(here, i, factor)
        self%stage(i) = max(self%stage(i), untried)
        call choose_sides(self, here, i)
        call queue_point(self, here, 1 + i)
        call queue_point(self, here, 1 + N(here%set) + i)
    end subroutine retake_axis

    pure type(axis_values) function on_axis(here, i) result(axis)
        type(surrogate), intent(in) :: here
        integer, intent(in) :: i
        integer :: side

        axis%centre = here%model%f(1)
        axis%side = here%model%f(1 + i)
        if (1 + N(here%set) + i <= here%set%m) axis%side(2) = here%model%f(1 + N(here%set) + i)
        axis%effect = huge(1.0_wp)
        do side = 1, 2
            if (is_finite(axis%side(side))) axis%effect(side) = abs(axis%side(side)/2 - axis%centre/2)
        end do
        if (1 + N(here%set) + i > here%set%m) return
        if (abs(here%set%y(i, 1 + i)) < abs(here%set%y(i, 1 + N(here%set) + i))/100) axis%effect(1) = axis%effect(2)
    end function on_axis

    !> Through the three values on axis i, which must be finite.
    pure type(parabola) function parabola_of(steps, here, i) result(p)
        type(stencil), intent(in) :: steps
        type(surrogate), intent(in) :: here
        integer, intent(in) :: i
        type(axis_values) :: axis
        real(wp) :: chord(2)

        axis = on_axis(here, i)
        chord = (axis%side - axis%centre)/[steps%a(i), steps%b(i)]
        p%bend = (chord(1) - chord(2))/(steps%a(i) - steps%b(i))
        p%slope = chord(1) - p%bend*steps%a(i)
    end function parabola_of

    !> The changes in f that are ordinary here, at their smallest and largest. The value at the base must be finite.
    pure subroutine ordinary_effects(here, least, most)
        type(surrogate), intent(in) :: here
        real(wp), intent(out) :: least, most
        type(axis_values) :: axis
        real(wp) :: effect
        integer :: i

        least = huge(least)
        most = 0
        do i = 1, N(here%set)
            axis = on_axis(here, i)
            effect = minval(axis%effect)
            if (effect > 0) least = min(least, effect)
            if (effect < huge(effect)) most = max(most, effect)
        end do
        least = max(abs(here%model%f(1))/2, min(least, most))
        most = max(abs(here%model%f(1))/2, most)
    end subroutine ordinary_effects

    !> Whether each point failed, or rose so far beyond `ordinary` that it would swamp the model.
    pure function wild_sides(axis, ordinary) result(wild)
        type(axis_values), intent(in) :: axis
        real(wp), intent(in) :: ordinary
        logical :: wild(2)
        integer :: side

        do side = 1, 2
            wild(side) = .not. is_finite(axis%side(side))
            if (wild(side) .or. .not. ordinary > 0) cycle
            wild(side) = axis%side(side) > axis%centre .and. axis%effect(side)/wild_ratio > ordinary
        end do
    end function wild_sides

    !> If just one point of the axis is wild, takes it again on the way to the other. A failure there too
    !> looks like chance, so it is taken again and again, each time in a new place.
    logical function avoid_bad_side(self, here, i, axis, wild) result(retaken)
        type(axis_trials), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: i
        type(axis_values), intent(in) :: axis
        logical, intent(in) :: wild(2)
        real(wp) :: share

        retaken = count(wild) == 1
        share = retry_share
        if (self%stage(i) == one_sided) then
            retaken = retaken .and. .not. is_finite(axis%side(merge(1, 2, wild(1))))
            share = retry_share - self%round/retry_rounds
        end if
        if (.not. retaken) return
        self%stage(i) = one_sided
        if (wild(1)) self%steps%a(i) = share*self%steps%b(i)
        if (wild(2)) self%steps%b(i) = share*self%steps%a(i)
        call queue_point(self, here, merge(1 + i, 1 + N(here%set) + i, wild(1)))
    end function avoid_bad_side

end module bobyqa_core_axes
