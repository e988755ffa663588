#include "sizes.h"
!> The iteration exactly as Powell gives it (2009, section 6), which is E04JCF's.
module bobyqa_core_powell
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_status, only: bobyqa_converged, bobyqa_no_predicted_reduction, bobyqa_rescue_failed, &
        bobyqa_no_finite_value, bobyqa_blocked
    use bobyqa_options, only: settings
    use bobyqa_gate, only: gate, expect_size
    use bobyqa_pending, only: purpose, pending
    use bobyqa_method, only: method, moves_on, proposes, waits
    use bobyqa_core_batch, only: batch
    use bobyqa_core_frame, only: frame, allocate_frame, to_x
    use bobyqa_core_point_set, only: point_set, step, allocate_set, allocate_step, project, assess, furthest_point
    use bobyqa_core_quadratic, only: quadratic, allocate_model, set_value, stand_in, rise, fit_unit, predict, &
        move_gradient
    use bobyqa_core_update, only: point_to_replace, replace_point
    use bobyqa_core_shift, only: shift_is_due, shift_base, shift_base_under
    use bobyqa_core_stencil, only: stencil, allocate_stencil
    use bobyqa_core_first_model, only: strike_out_penalties, lay_pairs, build_first_model
    use bobyqa_core_derivatives, only: model_derivatives
    use bobyqa_core_trust_region, only: trust_region, poor_ratio
    use bobyqa_core_trust_step, only: trust_step
    use bobyqa_core_geometry_step, only: geometry_step, keeps_poise
    use bobyqa_core_first_points, only: choose_frame, lay_first_axes
    use bobyqa_core_reset_test, only: interpolant, allocate_interpolant, follow_replacement, apply_reset_test, outdate
    use bobyqa_core_rescue, only: rescue, complete_rescue
    implicit none
    private
    public :: powell_run, new_powell

    !> The phases. The first three wait for a batch of values; the others are also the purposes of points.
    integer, parameter, public :: axis_points = 1, pair_points = 2, rescue_points = 3, trust_point = 4, &
        geometry_point = 5, lowering = 6, last_point = 7

    !> A stage of a trust-region step ends when it gains no more than this share.
    real(wp), parameter :: step_tolerance = 0.01_wp
    !> A step that failed while ρ was within this factor of its end casts doubt on the answer.
    real(wp), parameter :: near_failure = 200

    type, extends(method) :: powell_run
        integer, private :: phase = axis_points
        type(frame) :: space
        type(point_set) :: set
        type(quadratic) :: model
        type(trust_region) :: region
        type(stencil) :: steps
        type(batch) :: queue         !! points of the set that need their values
        type(interpolant) :: flat
        type(step) :: trial
        real(wp) :: rhoend = 0
        real(wp) :: failed_rho = huge(1.0_wp)  !! when an evaluation last failed
        real(wp) :: length = 0       !! of the last trust-region step
        integer :: leaving = 0       !! the point that the step is to replace
        logical :: step_is_out = .false., step_was_short = .false., evaluated_since_rescue = .false.
    contains
        procedure :: start => start_powell, move => move_powell, absorb => absorb_powell
        procedure :: derivatives => powell_derivatives
    end type powell_run

contains

    subroutine new_powell(fresh, options, n, stat)
        class(method), allocatable, intent(inout) :: fresh
        type(settings), intent(in) :: options
        integer, intent(in) :: n
        integer, intent(out) :: stat
        type(powell_run), allocatable :: made  ! which is quicker to initialise than `fresh`

        allocate (made, stat=stat)
        call move_alloc(made, fresh)
    end subroutine new_powell

    subroutine start_powell(self, options, x, lower, upper, rhobeg, rhoend, stat)
        class(powell_run), intent(inout) :: self
        type(settings), intent(in) :: options
        real(wp), contiguous, intent(in) :: x(:), lower(:), upper(:), rhobeg(:), rhoend(:)
        integer, intent(out) :: stat
        real(wp) :: rho

        call allocate_set(self%set, size(x), options%npt, stat)
        call allocate_model(self%model, self%set, stat)
        call allocate_frame(self%space, x, lower, upper, .false., stat)
        call allocate_step(self%trial, self%set, stat)
        call allocate_stencil(self%steps, self%set, stat)
        call allocate_interpolant(self%flat, self%set, stat)
        if (stat == 0) allocate (self%queue%member(options%npt), stat=stat)
        if (stat /= 0) return
        call choose_frame(self%space, rhobeg(1), rho)
        call self%region%begin(rho, rho)
        self%rhoend = rhoend(1)/self%space%scale(1)
        self%resolution = rhobeg(1)
        call lay_first_axes(self%steps, self%space, rho, self%set, self%model)
        call enqueue(self%queue, 1, min(options%npt, 2*size(x) + 1))
    end subroutine start_powell

    subroutine move_powell(self, values, out, x, why, verdict)
        class(powell_run), intent(inout) :: self
        type(gate), intent(inout) :: values
        type(pending), intent(in) :: out
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        integer, intent(out) :: verdict

        verdict = waits
        if (self%queue%has_more()) then
            call self%queue%take_next(why%index)
            call to_x(self%space, self%set%y(1, why%index), x)
            verdict = proposes
        else if (self%queue%is_complete() .and. .not. self%step_is_out) then
            select case (self%phase)
            case (axis_points, pair_points)
                call review_first_points(self, values)
            case (rescue_points)
                call complete_rescue(self%set, self%model, self%queue%member(:self%queue%size), self%trial)
                self%phase = trust_point
            case (trust_point)
                call plan_trust_step(self)
            case (geometry_point)
                call plan_geometry_step(self)
            case default
                call lower_resolution(self)
            end select
            if (self%step_is_out) call to_x(self%space, self%trial%point, x)
            verdict = merge(proposes, moves_on, self%step_is_out)
        end if
        why%kind = self%phase
    end subroutine move_powell

    subroutine absorb_powell(self, x, why, f, outputs, iterated)
        class(powell_run), intent(inout) :: self
        real(wp), contiguous, intent(in) :: x(:)
        type(purpose), intent(in) :: why
        real(wp), intent(in) :: f
        real(wp), contiguous, intent(in) :: outputs(:)
        logical, intent(out) :: iterated

        iterated = self%step_is_out
        self%step_is_out = .false.
        if (.not. is_finite(f) .and. iterated) self%failed_rho = self%region%rho()
        select case (why%kind)
        case (trust_point)
            call absorb_trust_step(self, usable(f))
        case (geometry_point)
            call note_model_error(self, usable(f))
            call replace_leaving_point(self, usable(f))
            self%phase = trust_point
        case (last_point)
            ! The gate keeps this point if it is better, so the gradient moves there too.
            if (usable(f) < self%model%f(self%set%opt)) call move_gradient(self%model, self%trial)
            call conclude_powell(self)
        case default
            call set_value(self%model, why%index, f)
            call self%queue%note_told()
        end select
    contains
        real(wp) function usable(value)
            real(wp), intent(in) :: value

            usable = value
            if (.not. is_finite(value)) usable = stand_in(self%model%f(:M(self%set)))
        end function usable
    end subroutine absorb_powell

    subroutine powell_derivatives(self, gradient, hessian)
        class(powell_run), intent(in) :: self
        real(wp), contiguous, intent(inout) :: gradient(:), hessian(:, :)

        if (self%phase > pair_points) call model_derivatives(self%space, self%set, self%model, gradient, hessian)
    end subroutine powell_derivatives

    pure subroutine enqueue(queue, first, last)
        type(batch), intent(inout) :: queue
        integer, intent(in) :: first, last
        integer :: k

        call queue%empty()
        do k = first, last
            call queue%add(k)
        end do
    end subroutine enqueue

    subroutine review_first_points(self, values)
        type(powell_run), intent(inout) :: self
        type(gate), intent(inout) :: values

        call strike_out_penalties(self%model, M(self%set), values, even_all=.false.)
        if (.not. any(is_finite(self%model%f(:M(self%set))))) then
            self%status = bobyqa_no_finite_value
            return
        end if
        if (self%phase == axis_points) then
            call lay_pairs(self%steps, self%set, self%model)
            call enqueue(self%queue, 2*N(self%set) + 2, M(self%set))
            self%phase = pair_points
            if (self%queue%has_more()) return
        end if
        call build_first_model(self%steps, self%set, self%model)
        call expect_size(values, maxval(abs(self%model%f)))
        self%phase = trust_point
    end subroutine review_first_points

    subroutine plan_trust_step(self)
        type(powell_run), intent(inout) :: self

        associate (set => self%set, trial => self%trial, radius => self%region%radius())
            call trust_step(set, self%model, self%model%g, self%space%lo, self%space%hi, radius, step_tolerance, trial)
            if (.not. (trial%length2 <= 4*radius**2 .and. is_finite(trial%change))) then
                self%status = bobyqa_rescue_failed  ! the model has overflowed, which no rescue can mend
                return
            end if
            self%length = min(radius, sqrt(trial%length2))
            self%step_was_short = self%length < self%region%rho()/2
            if (self%step_was_short) then
                call review_short_step(self)
                return
            end if
            if (shift_is_due(set, trial%length2)) then
                call shift_base_under(trial, self%space, set, self%model)
                call outdate(self%flat)
            end if
            call project(trial, set)
            call assess(set, trial)
            self%leaving = point_to_replace(set, trial, radius, improves=.false., is_strict=.false.)
        end associate
        self%step_is_out = self%leaving > 0
        if (.not. self%step_is_out) call begin_rescue(self)
    end subroutine plan_trust_step

    subroutine absorb_trust_step(self, f)
        type(powell_run), intent(inout) :: self
        real(wp), value :: f
        real(wp) :: ratio
        integer :: t
        logical :: has_far_point

        call note_model_error(self, f)
        if (.not. self%trial%change < 0) then
            self%status = bobyqa_no_predicted_reduction
            return
        end if
        ratio = rise(self%model, self%set, f)/self%trial%change
        call self%region%judge(ratio, self%length)
        if (f < self%model%f(self%set%opt)) then
            t = point_to_replace(self%set, self%trial, self%region%radius(), improves=.true., is_strict=.false.)
            if (t > 0) self%leaving = t
        end if
        call replace_leaving_point(self, f)
        call apply_reset_test(self%flat, self%set, self%model, self%space%lo, self%space%hi)
        if (ratio >= poor_ratio) return

        self%leaving = furthest_point(self%set)
        has_far_point = self%set%distance2(self%leaving) > max(2*self%region%radius(), 10*self%region%rho())**2
        if (has_far_point) then
            self%phase = geometry_point
        else if (.not. ratio > 0 .and. self%region%is_at_resolution(self%length)) then
            self%phase = lowering
        end if
    end subroutine absorb_trust_step

    pure subroutine note_model_error(self, f)
        type(powell_run), intent(inout) :: self
        real(wp), intent(in) :: f

        call self%region%note_error(rise(self%model, self%set, f) - self%trial%change, self%length)
        self%evaluated_since_rescue = .true.
    end subroutine note_model_error

    subroutine replace_leaving_point(self, f)
        type(powell_run), intent(inout) :: self
        real(wp), value :: f
        real(wp) :: old_f

        old_f = self%model%f(self%leaving)
        call replace_point(self%set, self%model, self%leaving, self%trial, f)
        call follow_replacement(self%flat, self%set, self%model, self%leaving, old_f)
    end subroutine replace_leaving_point

    pure subroutine review_short_step(self)
        type(powell_run), intent(inout) :: self
        real(wp) :: distance

        self%phase = lowering
        if (self%region%trusts(self%trial, self%set, self%model, self%space%lo, self%space%hi)) return
        self%leaving = furthest_point(self%set)
        distance = sqrt(self%set%distance2(self%leaving))
        if (.not. distance > 10*self%region%rho()) return
        call self%region%contract(min(self%region%radius()/10, distance/2))
        self%phase = geometry_point
    end subroutine review_short_step

    subroutine plan_geometry_step(self)
        type(powell_run), intent(inout) :: self
        real(wp) :: length

        length = self%region%geometry_radius(self%set%distance2(self%leaving))
        if (shift_is_due(self%set, length**2)) then
            call shift_base(self%space, self%set, self%model, with_inverse=.true.)
            call outdate(self%flat)
        end if
        call geometry_step(self%set, self%space%lo, self%space%hi, self%leaving, length, self%trial)
        self%step_is_out = keeps_poise(self%set, self%leaving)
        if (self%step_is_out) then
            call predict(self%model, self%set, self%trial)
        else
            call begin_rescue(self)
        end if
    end subroutine plan_geometry_step

    subroutine lower_resolution(self)
        type(powell_run), intent(inout) :: self

        if (self%region%rho() > self%rhoend) then
            call self%region%begin(next_resolution(self%region%rho(), self%rhoend), self%region%rho()/2)
            call outdate(self%flat)
            call fit_unit(self%model, self%set)
            self%resolution = self%region%rho()*self%space%scale(1)
            self%phase = trust_point
        else if (self%step_was_short .and. self%trial%length2 > 0) then
            self%phase = last_point
            self%step_is_out = .true.
        else
            call conclude_powell(self)
        end if
    end subroutine lower_resolution

    !> A failure's stand-in looks like a wall, at whose foot the steps die away though f still falls along it.
    pure subroutine conclude_powell(self)
        type(powell_run), intent(inout) :: self

        self%status = merge(bobyqa_blocked, bobyqa_converged, self%failed_rho/near_failure <= self%rhoend)
    end subroutine conclude_powell

    pure real(wp) function next_resolution(rho, rhoend)
        real(wp), intent(in) :: rho, rhoend

        if (rho <= 16*rhoend) then
            next_resolution = rhoend
        else if (rho <= 250*rhoend) then
            next_resolution = sqrt(rho/rhoend)*rhoend
        else
            next_resolution = rho/10
        end if
    end function next_resolution

    !> If no new point is needed the phase stays as it is, and the damaged step is tried again.
    subroutine begin_rescue(self)
        type(powell_run), intent(inout) :: self

        if (.not. self%evaluated_since_rescue) then
            self%status = bobyqa_rescue_failed
            return
        end if
        call shift_base(self%space, self%set, self%model, with_inverse=.false.)
        call outdate(self%flat)
        call rescue(self%set, self%model, self%steps, self%space%lo, self%space%hi, self%region%radius(), self%queue)
        if (self%queue%has_more()) self%phase = rescue_points
        self%evaluated_since_rescue = .false.
        call self%region%forget_errors()
    end subroutine begin_rescue

end module bobyqa_core_powell
