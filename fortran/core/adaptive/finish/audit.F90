#include "sizes.h"
!> The audit: what the values round the best point say of f there, or of the Lagrangian if there are constraints.
!>
!> Central differences along the axes give a gradient that no error in the Hessian spoils. One point inside them
!> shows whether f is a parabola at their scale, and one far beyond them, off the axes, whether the model's
!> Hessian holds up.
module bobyqa_core_audit
    use bobyqa_kinds, only: wp, is_finite, not_a_number
    use bobyqa_tuning
    use bobyqa_core_batch, only: batch
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_kernels, only: symmetric_product
    use bobyqa_core_frame, only: to_u, graininess
    use bobyqa_core_point_set, only: step
    use bobyqa_core_stencil, only: stencil
    use bobyqa_core_surrogate, only: surrogate, build_model, confine, smooth_value, newest
    use bobyqa_core_merit, only: merit_function, outlook
    use bobyqa_dice, only: dice, throw
    use bobyqa_core_scales, only: scales, typical_step
    use bobyqa_core_axes, only: parabola, axis_values, on_axis
    use bobyqa_core_survey, only: is_held, extent
    implicit none
    private
    public :: audit, allocate_audit, plan_checks, note_check, judge_checks

    integer, parameter, public :: inner_check = 1, far_check = 2, way_check = 3

    !> All sizes are in the units of f.
    type :: audit
        integer :: count = 0, retries(2) = 0  !! of the checks
        real(wp), allocatable :: points(:, :)
        real(wp) :: rise = 0              !! that curvature makes over one unit, on the mean
        real(wp) :: promise = 0           !! the most that a move along one axis should gain
        real(wp) :: steepness = 0         !! the change in f over one unit that the constraints hold back
        real(wp) :: rounding = 0          !! what double precision alone makes of f and of x
        real(wp) :: relief = huge(1.0_wp) !! how far f would rise over ten typical steps, if it went on so
        real(wp) :: grain = 0             !! the share of a unit by which the rounding of x can move a point
        integer :: unmoved = 0            !! variables that never left the start, and that no bound holds
        !> The findings.
        real(wp) :: departure = 0         !! from a parabola
        real(wp) :: bend = 0              !! the rise that curvature makes on the inner point's axis
        real(wp) :: far_change = 0
        logical :: is_parabola = .true., is_pit = .false., hessian_holds = .true.
        !> The value at the centre, and the changes at the checks: those seen, and the parts that are expected of the
        !> slopes, the bends and the cross terms.
        real(wp), private :: centre = 0, seen(3) = 0, of_slopes(2) = 0, of_bends(2) = 0, of_crosses(2) = 0
    end type audit

contains

    subroutine allocate_audit(self, here, stat)
        type(audit), intent(inout) :: self
        type(surrogate), intent(in) :: here
        integer, intent(inout) :: stat

        if (stat == 0) allocate (self%points(NP(here%set), 3), stat=stat)
    end subroutine allocate_audit

    !> Builds the model, once the axes have finite values. M must still be the Hessian that the descent learnt.
    subroutine plan_checks(self, steps, here, merit, sizes, luck, is_rough, trial, poised)
        type(audit), intent(inout) :: self
        type(stencil), intent(in) :: steps
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        logical, intent(in) :: is_rough
        type(step), intent(inout) :: trial  !! room to work in
        logical, intent(out) :: poised
        type(outlook) :: view
        type(parabola) :: along(N(here%set))
        real(wp) :: old_bends(N(here%set)), slopes(NP(here%set))
        logical :: is_level(N(here%set))
        integer :: i

        do i = 1, N(here%set)
            old_bends(i) = here%model%explicit(i, i)/2/here%model%unit
            is_level(i) = leaves_plateau(steps, here, sizes, i)
        end do
        call build_model(here, steps, poised)
        if (.not. poised) return
        call merit%rank(here)
        call merit%look_ahead(here, sizes%first_step, merge(audit_span, short_check, is_rough), trial, view)
        call merit%model_curvature(here)
        slopes = 0
        call symmetric_product(LD(here%set), N(here%set), here%model%explicit(1, 1), here%set%s, slopes)
        slopes = (here%model%g - slopes)/here%model%unit
        do i = 1, N(here%set)
            along(i) = parabola(slopes(i), here%model%explicit(i, i)/2/here%model%unit)
            if (is_level(i)) along(i) = parabola(0, 0)
        end do
        self%centre = here%model%f(1)
        if (allocated(here%set%slot)) self%centre = smooth_value(here, self%centre, here%set%slot(1))
        call read_axes(self, steps, here, sizes, luck, along, old_bends, view)
        do i = 1, self%count
            call confine(here, self%points(1, i), from_base=.true.)
            call expect_change(self, here, slopes, i)
        end do
    end subroutine plan_checks

    !> The inner point goes on the axis whose bend is the greatest surprise.
    subroutine read_axes(self, steps, here, sizes, luck, along, old_bends, view)
        type(audit), intent(inout) :: self
        type(stencil), intent(in) :: steps
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        type(parabola), intent(in) :: along(N(here%set))
        real(wp), intent(in) :: old_bends(N(here%set))
        type(outlook), intent(in) :: view
        real(wp) :: surprise, most, effect, effects(N(here%set)), shares(N(here%set)), u(NP(here%set)), length
        integer :: i, axis

        most = -1
        axis = 1
        effect = 0
        self%rise = 0
        self%promise = 0
        self%unmoved = 0
        self%relief = 0
        shares = 0
        u = 0
        do i = 1, N(here%set)
            associate (p => along(i))
                effects(i) = abs(p%slope*steps%a(i)) + abs(p%bend)*steps%a(i)**2
                surprise = abs(p%bend - old_bends(i))*steps%a(i)**2
                if (surprise > most .and. effects(i) > 0) axis = i
                if (effects(i) > 0) most = max(most, surprise)
                u(i) = 1
                length = min(10/extent(here, sizes, u), longest_relief)
                u(i) = 0
                self%relief = max(self%relief, length*(min(max(abs(p%slope), view%steepness), vast_slope) &
                    + length*min(abs(p%bend), vast_slope)))
                if (is_held(steps, here, i, p)) cycle
                effect = max(effect, effects(i))
                self%rise = self%rise + abs(p%bend)*steps%a(i)**2/N(here%set)
                self%promise = max(self%promise, best_gain(p, here%space%lo(i), here%space%hi(i)))
            end associate
            if (.not. sizes%has_moved(i)) self%unmoved = self%unmoved + 1
            shares(i) = 2*throw(luck) - 1
            shares(i) = sign(0.5_wp + abs(shares(i))/2, merge(shares(i), 1.0_wp, effects(i) > 0))
        end do
        effect = max(effect, effects(axis))
        self%promise = min(self%promise, view%promise)
        self%steepness = view%steepness
        self%bend = abs(along(axis)%bend)*steps%a(axis)**2
        self%grain = min(graininess(here%space, here%best_x), 1.0_wp)
        self%rounding = 4*epsilon(effect)*abs(self%centre) + effect*max(self%grain, least_grain) + view%rounding
        self%points = 0
        self%retries = 0
        self%points(axis, inner_check) = inner_share*steps%a(axis)
        self%count = merge(merge(2, 1, any(abs(shares) > 0)), 0, effect > view%rounding &
            .or. (HAS_ROWS(here) .and. self%unmoved > 1))
        if (self%count == 2) call place_far_point(here, sizes, shares, self%points(:, far_check))
    end subroutine read_axes

    subroutine expect_change(self, here, slopes, k)
        type(audit), intent(inout) :: self
        type(surrogate), intent(in) :: here
        real(wp), intent(in) :: slopes(NP(here%set))
        integer, intent(in) :: k
        real(wp) :: product(NP(here%set))
        integer :: i

        product = 0
        call symmetric_product(LD(here%set), N(here%set), here%model%explicit(1, 1), self%points(1, k), product)
        self%of_slopes(k) = dot(N(here%set), slopes, self%points(1, k))
        self%of_bends(k) = 0
        self%of_crosses(k) = 0
        associate (u => self%points(:, k), hessian => here%model%explicit, unit => here%model%unit)
            do i = 1, N(here%set)
                self%of_bends(k) = self%of_bends(k) + hessian(i, i)*u(i)**2/2/unit
                self%of_crosses(k) = self%of_crosses(k) + u(i)*(product(i) - hessian(i, i)*u(i))/2/unit
            end do
        end associate
    end subroutine expect_change

    !> Whether axis i grew so long, for want of any effect, that one end has passed the edge of a plateau. That is no
    !> kink, if a variable has run far to get there.
    logical function leaves_plateau(steps, here, sizes, i)
        type(stencil), intent(in) :: steps
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        integer, intent(in) :: i
        type(axis_values) :: axis
        real(wp) :: u(NP(here%set))

        axis = on_axis(here, i)
        leaves_plateau = minval(axis%effect) < faint_share*maxval(axis%effect) &
            .and. any(abs(here%best_x/2 - sizes%origin/2) > plateau_travel*max(sizes%first_step, 1.0_wp)/2)
        if (.not. leaves_plateau) return
        u = 0
        u(i) = steps%a(i)
        leaves_plateau = extent(here, sizes, u) > plateau_extent
    end function leaves_plateau

    !> Within one unit, and the box.
    pure real(wp) function best_gain(p, lo, hi)
        type(parabola), intent(in) :: p
        real(wp), intent(in) :: lo, hi
        real(wp) :: t

        t = min(1.0_wp, merge(-lo, hi, p%slope > 0))
        if (2*p%bend*t > abs(p%slope)) t = abs(p%slope)/(2*p%bend)
        best_gain = max(t*(abs(p%slope) - p%bend*t), 0.0_wp)
    end function best_gain

    !> Each variable that is not held moves by its own reach, whatever the metric, so that the point also leaves
    !> any narrow trough that the metric has followed.
    subroutine place_far_point(here, sizes, shares, u)
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        real(wp), intent(in) :: shares(N(here%set))
        real(wp), intent(out) :: u(NP(here%set))
        real(wp) :: x(N(here%set)), length
        integer :: i

        associate (space => here%space)
            do i = 1, N(here%set)
                length = typical_step(sizes, space, i)
                length = max(min(far_share*length, 1000*min(space%reach(i), length)), min(space%reach(i), length))
                x(i) = space%base(i) + shares(i)*length
                if (x(i) < space%lower(i) .or. x(i) > space%upper(i)) x(i) = space%base(i) - shares(i)*length
            end do
            x = min(max(x, space%lower), space%upper)
            call to_u(space, x, u)
        end associate
    end subroutine place_far_point

    pure subroutine note_check(self, here, k, f)
        type(audit), intent(inout) :: self
        type(surrogate), intent(in) :: here
        integer, intent(in) :: k
        real(wp), intent(in) :: f

        self%seen(k) = not_a_number
        if (is_finite(f)) self%seen(k) = smooth_value(here, f, newest) - self%centre
    end subroutine note_check

    !> A check that failed is made again a little nearer, since that may have been chance. What looks like a pit
    !> gets one more, on the way to the far point: if f is a parabola there, only the model's Hessian was wrong.
    subroutine judge_checks(self, queue, here, sizes)
        type(audit), intent(inout) :: self
        type(batch), intent(inout) :: queue
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        real(wp) :: allowed, bend
        integer :: k

        do k = 1, min(self%count, far_check)
            if (is_finite(self%seen(k)) .or. self%retries(k) >= most_check_retries) cycle
            self%retries(k) = self%retries(k) + 1
            self%points(:, k) = after_failure*self%points(:, k)
            self%of_slopes(k) = after_failure*self%of_slopes(k)
            self%of_bends(k) = after_failure**2*self%of_bends(k)
            self%of_crosses(k) = after_failure**2*self%of_crosses(k)
            call queue%ask_alone(k)
            return
        end do
        self%departure = 0
        self%is_parabola = .true.
        self%is_pit = .false.
        self%hessian_holds = self%count < 2
        if (self%count > 0 .and. is_finite(self%seen(1))) then
            self%departure = abs(self%seen(1) - (self%of_slopes(1) + self%of_bends(1) + self%of_crosses(1)))
            ! A long step, which the user's rhoend may ask for, sees the cubic terms of a smooth f.
            allowed = parabola_error + min(extent(here, sizes, self%points(1, inner_check)), cubic_error)
            self%is_parabola = self%departure <= allowed*(self%bend + self%rise/1000) + 2*self%rounding
        end if
        if (self%count < 2) return
        if (.not. is_finite(self%seen(2))) return
        self%far_change = abs(self%seen(2))
        bend = self%seen(2) - self%of_slopes(2)
        associate (bends => self%of_bends(2), whole => self%of_bends(2) + self%of_crosses(2))
            self%is_pit = abs(bend) < pit_share*max(abs(whole), pit_share*bends) .and. bends > 1000*self%rounding &
                .and. dot(N(here%set), self%points(1, far_check), self%points(1, far_check)) > 100*N(here%set)
            self%hessian_holds = abs(bend - whole) &
                <= hessian_error*abs(bend)/sqrt(real(N(here%set), wp)) + 4*self%rounding
        end associate
        if (self%is_pit .and. self%count == far_check) then
            self%count = way_check
            call queue%ask_alone(way_check)
            self%points(:, way_check) = way_share*self%points(:, far_check)
        else if (self%is_pit .and. is_finite(self%seen(3))) then
            self%is_pit = abs((self%seen(3) - way_share*self%of_slopes(2))/way_share**2 - bend) > way_error*abs(bend)
        end if
    end subroutine judge_checks

end module bobyqa_core_audit
