#include "sizes.h"
!> The audit: what the values round the best point say of f there.
!>
!> Central differences along the axes give a gradient that no error in the Hessian spoils. One point inside them
!> shows whether f is a parabola at their scale, and one far beyond them, off the axes, whether the model's
!> Hessian holds up. Only if either fails is more paid for: a ray of close points that measures noise, and the
!> cross terms.
module bobyqa_core_audit
    use bobyqa_kinds, only: wp, is_finite, not_a_number
    use bobyqa_tuning
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_kernels, only: symmetric_product
    use bobyqa_core_frame, only: to_u, graininess
    use bobyqa_core_stencil, only: stencil
    use bobyqa_core_surrogate, only: surrogate
    use bobyqa_core_dice, only: dice, throw
    use bobyqa_core_scales, only: scales, typical_step
    use bobyqa_core_axes, only: parabola, parabola_of, axis_values, on_axis
    use bobyqa_core_survey, only: is_held, extent
    implicit none
    private
    public :: audit, allocate_audit, plan_checks, place_check, note_check, judge_checks
    public :: ray_point, judge_bottom, ray_noise

    integer, parameter, public :: ray_points = 7

    !> All sizes are in the units of f.
    type :: audit
        integer :: axis = 1               !! of the inner point
        real(wp), allocatable :: far(:)   !! the far point; zero if there is none
        real(wp) :: seen(ray_points) = 0  !! the changes in f at the checks, and then on the ray
        real(wp) :: rise = 0              !! that curvature makes over one unit, on the mean
        real(wp) :: promise = 0           !! the most that a move along one axis should gain
        real(wp) :: rounding = 0          !! what double precision alone makes of f and of x
        real(wp) :: relief = huge(1.0_wp) !! how far f would rise over ten typical steps, if it went on so
        real(wp) :: quantum = 0           !! the least change on the axes, other than none
        real(wp) :: grain = 0             !! the share of a unit by which the rounding of x can move a point
        !> The parts of the change expected at the far point: of the slopes, the bends and the cross terms.
        real(wp) :: far_slope = 0, far_bend = 0, far_cross = 0
        integer :: unmoved = 0            !! variables that never left the start, and that no bound holds
        !> The findings.
        real(wp) :: departure = 0         !! from a parabola
        real(wp) :: bend = 0              !! the rise that curvature makes on that axis
        logical :: is_parabola = .true., is_flat_bottomed = .false., is_pit = .false., hessian_holds = .true.
    end type audit

contains

    subroutine allocate_audit(self, here, stat)
        type(audit), intent(inout) :: self
        type(surrogate), intent(in) :: here
        integer, intent(inout) :: stat

        if (stat == 0) allocate (self%far(NP(here%set)), stat=stat)
    end subroutine allocate_audit

    !> Call when the axes have finite values, and M is still the Hessian that the descent learnt. Returns the
    !> number of points to check.
    integer function plan_checks(self, steps, here, sizes, luck) result(points)
        type(audit), intent(inout) :: self
        type(stencil), intent(in) :: steps
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        type(parabola) :: p
        real(wp) :: surprise, most, effect, effects(N(here%set)), shares(N(here%set)), u(NP(here%set)), length
        integer :: i, free

        most = -1
        effect = 0
        free = 0
        self%rise = 0
        self%promise = 0
        self%unmoved = 0
        self%far = 0
        self%relief = 0
        shares = 0
        u = 0
        do i = 1, N(here%set)
            p = parabola_of(steps, here, i)
            if (leaves_plateau(steps, here, sizes, i)) p = parabola(0, 0)
            effects(i) = abs(p%slope*steps%a(i)) + abs(p%bend)*steps%a(i)**2
            surprise = abs(here%model%unit*p%bend - here%model%explicit(i, i)/2)*steps%a(i)**2
            if (surprise > most .and. abs(p%bend) + abs(p%slope) > 0) self%axis = i
            if (abs(p%bend) + abs(p%slope) > 0) most = max(most, surprise)
            u(i) = 1
            length = min(10/extent(here, sizes, u), longest_relief)
            u(i) = 0
            self%relief = max(self%relief, length*(min(abs(p%slope), vast_slope) + length*min(abs(p%bend), vast_slope)))
            if (is_held(steps, here, i)) cycle
            free = free + 1
            effect = max(effect, effects(i))
            self%rise = self%rise + abs(p%bend)*steps%a(i)**2/N(here%set)
            self%promise = max(self%promise, best_gain(p, here%space%lo(i), here%space%hi(i)))
            if (.not. sizes%has_moved(i)) self%unmoved = self%unmoved + 1
            shares(i) = 2*throw(luck) - 1
            shares(i) = sign(0.5_wp + abs(shares(i))/2, merge(shares(i), 1.0_wp, effects(i) > 0))
        end do
        effect = max(effect, effects(self%axis))
        self%grain = min(graininess(here%space, here%best_x), 1.0_wp)
        self%rounding = 4*epsilon(effect)*abs(here%model%f(1)) + effect*max(self%grain, least_grain)
        associate (changes => abs(here%model%f(2:here%set%m)/2 - here%model%f(1)/2))
            self%quantum = 2*min(minval(changes, changes > 0), maxval(changes))
        end associate
        self%seen = 0
        points = merge(1, 0, effect > 0)
        if (free > 0 .and. effect > 0) points = 2
        if (points == 2) call place_far_point(self, steps, here, sizes, shares)
    end function plan_checks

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
    subroutine place_far_point(self, steps, here, sizes, shares)
        type(audit), intent(inout) :: self
        type(stencil), intent(in) :: steps
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        real(wp), intent(in) :: shares(N(here%set))
        type(parabola) :: p
        real(wp) :: x(N(here%set)), product(NP(here%set)), length
        integer :: i

        associate (space => here%space)
            do i = 1, N(here%set)
                length = typical_step(sizes, space, i)
                length = max(min(far_share*length, 1000*min(space%reach(i), length)), min(space%reach(i), length))
                x(i) = space%base(i) + shares(i)*length
                if (x(i) < space%lower(i) .or. x(i) > space%upper(i)) x(i) = space%base(i) - shares(i)*length
            end do
            x = min(max(x, space%lower), space%upper)
            call to_u(space, x, self%far)
        end associate
        product = 0
        call symmetric_product(LD(here%set), N(here%set), here%model%explicit(1, 1), self%far, product)
        self%far_slope = 0
        self%far_bend = 0
        self%far_cross = 0
        do i = 1, N(here%set)
            p = parabola_of(steps, here, i)
            self%far_slope = self%far_slope + p%slope*self%far(i)
            self%far_bend = self%far_bend + p%bend*self%far(i)**2
            self%far_cross = self%far_cross &
                + self%far(i)*(product(i) - here%model%explicit(i, i)*self%far(i))/2/here%model%unit
        end do
    end subroutine place_far_point

    pure subroutine place_check(self, steps, k, u)
        type(audit), intent(in) :: self
        type(stencil), intent(in) :: steps
        integer, intent(in) :: k
        real(wp), intent(out) :: u(:)

        u = merge(self%far, 0.0_wp, k == 2)
        if (k == 1) u(self%axis) = inner_share*steps%a(self%axis)
    end subroutine place_check

    !> For a check or a point of the ray.
    pure subroutine note_check(self, here, k, f)
        type(audit), intent(inout) :: self
        type(surrogate), intent(in) :: here
        integer, intent(in) :: k
        real(wp), intent(in) :: f

        self%seen(k) = not_a_number
        if (is_finite(f)) self%seen(k) = f - here%model%f(1)
    end subroutine note_check

    !> A check that failed shows nothing either way.
    subroutine judge_checks(self, steps, here, sizes, points)
        type(audit), intent(inout) :: self
        type(stencil), intent(in) :: steps
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        integer, intent(in) :: points
        type(parabola) :: p
        real(wp) :: u(NP(here%set)), t, allowed, bend

        self%departure = 0
        self%bend = 0
        self%is_parabola = .true.
        self%is_pit = .false.
        self%is_flat_bottomed = .false.
        self%hessian_holds = points < 2
        if (points > 0 .and. is_finite(self%seen(1))) then
            p = parabola_of(steps, here, self%axis)
            call place_check(self, steps, 1, u)
            t = u(self%axis)
            self%departure = abs(self%seen(1) - t*(p%slope + t*p%bend))
            self%bend = abs(p%bend)*steps%a(self%axis)**2
            ! A long step, which the user's rhoend may ask for, sees the cubic terms of a smooth f.
            allowed = (parabola_error + min(extent(here, sizes, u), cubic_error))*(self%bend + self%rise/1000)
            self%is_parabola = self%departure <= allowed + 2*self%rounding
        end if
        if (points > 1 .and. is_finite(self%seen(2))) then
            bend = self%seen(2) - self%far_slope
            self%is_pit = bend < pit_share*max(abs(self%far_bend + self%far_cross), pit_share*self%far_bend) &
                .and. self%far_bend > 1000*self%rounding &
                .and. dot(N(here%set), self%far, self%far) > 100*N(here%set)
            self%hessian_holds = abs(bend - self%far_bend &
                - self%far_cross) <= hessian_error*abs(bend)/sqrt(real(N(here%set), wp)) + 4*self%rounding
        end if
    end subroutine judge_checks

    !> A ray lies on the way to the far point, or along the inner point's axis. It keeps clear of the centre, so
    !> that a kink or a sharp minimum there does not show on it.
    pure subroutine ray_point(self, steps, is_far, k, u)
        type(audit), intent(in) :: self
        type(stencil), intent(in) :: steps
        logical, intent(in) :: is_far
        integer, intent(in) :: k
        real(wp), intent(out) :: u(:)

        u = merge((1 - far_ray_spacing*k)*self%far, 0.0_wp, is_far)
        if (.not. is_far) u(self%axis) = (ray_start + ray_spacing*k)*steps%a(self%axis)
    end subroutine ray_point

    !> From the near ray. Round a flat bottom, such as a quartic's, f bends more a little way off than at the best
    !> point. Round a kink it bends less.
    pure subroutine judge_bottom(self)
        type(audit), intent(inout) :: self

        associate (f => self%seen, half_length => ray_spacing*(ray_points - 1)/2)
            self%is_flat_bottomed = all(is_finite(f))
            if (self%is_flat_bottomed) then
                self%is_flat_bottomed = f(1)/2 + f(ray_points)/2 &
                    - f((ray_points + 1)/2) > flat_bottom*self%bend*half_length**2
            end if
        end associate
    end subroutine judge_bottom

    !> The deviation of the noise on the ray, from fourth differences, in which a cubic vanishes (Moré and Wild,
    !> 2011). Values that repeat are rounded, to a unit that is at most the least change seen.
    pure real(wp) function ray_noise(self) result(noise)
        type(audit), intent(in) :: self
        real(wp) :: values(ray_points), steps(ray_points - 1), largest
        integer :: k, found

        noise = 0
        values = merge(self%seen, 0.0_wp, is_finite(self%seen))
        largest = maxval(abs(values))
        if (.not. largest > 0 .and. all(is_finite(self%seen))) noise = rounding_deviation*self%quantum
        if (.not. largest > 0) return
        values = values/largest
        found = 0
        do k = 1, ray_points - 4
            if (.not. all(is_finite(self%seen(k:k + 4)))) cycle
            found = found + 1
            noise = noise + (values(k) - 4*values(k + 1) + 6*values(k + 2) - 4*values(k + 3) + values(k + 4))**2/70
        end do
        noise = sqrt(noise/max(found, 1))
        steps = values(2:) - values(:ray_points - 1)
        if (is_smooth_run(steps) .and. found == ray_points - 4) noise = 0
        steps = abs(steps)
        noise = largest*noise
        if (found == ray_points - 4 .and. any(steps <= 0)) then
            noise = max(noise, rounding_deviation*min(largest*min(minval(steps, steps > 0), 1.0_wp), self%quantum))
        end if
    end function ray_noise

    !> Whether the third and the fourth differences each keep their sign, as an exponential's do and noise's do not.
    pure logical function is_smooth_run(steps)
        real(wp), intent(in) :: steps(ray_points - 1)
        real(wp) :: third(ray_points - 3), fourth(ray_points - 4)

        third = steps(3:) - 2*steps(2:ray_points - 2) + steps(:ray_points - 3)
        fourth = third(2:) - third(:ray_points - 4)
        is_smooth_run = (all(third > 0) .or. all(third < 0)) .and. (all(fourth > 0) .or. all(fourth < 0))
    end function is_smooth_run

end module bobyqa_core_audit
