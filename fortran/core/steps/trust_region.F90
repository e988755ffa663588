#include "sizes.h"
!> The trust radius Δ and the resolution ρ, its lower limit, with the model's recent errors that say when
!> ρ may fall (Powell 2009, section 6). Nothing outside this module can write them.
module bobyqa_core_trust_region
    use bobyqa_kinds, only: wp
    use bobyqa_core_point_set, only: point_set, step
    use bobyqa_core_quadratic, only: quadratic, hessian_diagonal
    implicit none
    private
    public :: trust_region, poor_ratio, good_ratio

    !> Of the actual to the predicted reduction.
    real(wp), parameter :: poor_ratio = 0.1_wp, good_ratio = 0.7_wp

    type :: trust_region
        private
        real(wp) :: resolution = 1, delta = 1
        real(wp) :: errors(3) = 0    !! the model's, at the last three points
        integer :: fresh_errors = 0  !! how many of them speak for the present ρ
    contains
        procedure, non_overridable :: rho, radius, geometry_radius, is_at_resolution, trusts
        procedure, non_overridable :: begin, judge => judge_step, contract, keep_pace, note_error, forget_errors
    end type trust_region

contains

    pure real(wp) function rho(self)
        class(trust_region), intent(in) :: self

        rho = self%resolution
    end function rho

    pure real(wp) function radius(self)
        class(trust_region), intent(in) :: self

        radius = self%delta
    end function radius

    !> For the step that replaces a point this far from s.
    pure real(wp) function geometry_radius(self, distance2)
        class(trust_region), intent(in) :: self
        real(wp), intent(in) :: distance2

        geometry_radius = max(min(sqrt(distance2)/10, self%delta), self%resolution)
    end function geometry_radius

    !> Whether neither Δ nor a step of this length is above ρ.
    pure logical function is_at_resolution(self, length)
        class(trust_region), intent(in) :: self
        real(wp), intent(in) :: length

        is_at_resolution = max(self%delta, length) <= self%resolution
    end function is_at_resolution

    !> Starts work at a new resolution.
    pure subroutine begin(self, rho, radius)
        class(trust_region), intent(inout) :: self
        real(wp), value :: rho, radius

        self%resolution = rho
        self%delta = max(radius, rho)
        self%fresh_errors = 0
    end subroutine begin

    !> After a step of this length that gained `ratio` of the predicted reduction.
    pure subroutine judge_step(self, ratio, length, radius)
        class(trust_region), intent(inout) :: self
        real(wp), intent(in) :: ratio, length
        real(wp), intent(in), optional :: radius  !! for which the step was made, if that was not Δ

        if (present(radius)) self%delta = radius
        if (ratio > good_ratio) then
            call self%contract(max(self%delta/2, 2*length))
        else if (ratio > poor_ratio) then
            call self%contract(max(self%delta/2, length))
        else
            call self%contract(min(self%delta/2, length))
        end if
    end subroutine judge_step

    !> A radius near or below ρ becomes ρ.
    pure subroutine contract(self, radius)
        class(trust_region), intent(inout) :: self
        real(wp), value :: radius

        self%delta = merge(radius, self%resolution, radius > 1.5_wp*self%resolution)
    end subroutine contract

    !> Raises ρ if Δ has outgrown it by more than this factor.
    pure subroutine keep_pace(self, lead)
        class(trust_region), intent(inout) :: self
        real(wp), intent(in) :: lead

        self%resolution = max(self%resolution, self%delta/lead)
    end subroutine keep_pace

    pure subroutine note_error(self, error, length)
        class(trust_region), intent(inout) :: self
        real(wp), intent(in) :: error
        real(wp), intent(in) :: length  !! of the last trust-region step

        self%errors(3) = self%errors(2)
        self%errors(2) = self%errors(1)
        self%errors(1) = abs(error)
        self%fresh_errors = merge(0, min(self%fresh_errors + 1, 3), length > self%resolution)
    end subroutine note_error

    pure subroutine forget_errors(self)
        class(trust_region), intent(inout) :: self

        self%fresh_errors = 0
    end subroutine forget_errors

    !> Whether the model's recent errors are too small to hide a step of length ρ that would gain, so
    !> that this short step can be believed.
    pure logical function trusts(self, trial, set, model, lo, hi)
        class(trust_region), intent(in) :: self
        type(step), intent(in) :: trial
        type(point_set), intent(in) :: set
        type(quadratic), intent(in) :: model
        real(wp), intent(in) :: lo(NP(set)), hi(NP(set))
        real(wp) :: error, slope
        integer :: i

        error = maxval(self%errors)
        trusts = self%fresh_errors >= 3
        if (trial%curvature > 0) trusts = trusts .and. error <= trial%curvature*self%resolution**2/8
        do i = 1, N(set)
            if (.not. trusts) return
            slope = model%g(i) + trial%gd(i)
            if (trial%point(i) >= hi(i)) then
                slope = -slope
            else if (trial%point(i) > lo(i)) then
                cycle
            end if
            if (slope < error/self%resolution) then
                trusts = slope + self%resolution/2*hessian_diagonal(model, set, i) >= error/self%resolution
            end if
        end do
    end function trusts

end module bobyqa_core_trust_region
