!> Powell's decisions about the trust radius Δ and the resolution ρ, its lower limit.
module bobyqa_core_policy
    use bobyqa_kinds, only: wp
    implicit none
    private
    public :: poor_ratio, wild_ratio
    public :: next_radius, snapped, next_resolution, is_far, geometry_radius, shift_is_due

    real(wp), parameter :: poor_ratio = 0.1_wp, good_ratio = 0.7_wp

    !> A value that rises this many times as far as those round it would swamp the model.
    real(wp), parameter :: wild_ratio = 1000

contains

    !> The radius after a step of this length that gained `ratio` of the predicted reduction.
    pure real(wp) function next_radius(radius, length, ratio, rho)
        real(wp), intent(in) :: radius, length, ratio, rho

        if (ratio > good_ratio) then
            next_radius = snapped(max(radius/2, 2*length), rho)
        else if (ratio > poor_ratio) then
            next_radius = snapped(max(radius/2, length), rho)
        else
            next_radius = snapped(min(radius/2, length), rho)
        end if
    end function next_radius

    !> A radius near or below ρ becomes ρ.
    pure real(wp) function snapped(radius, rho)
        real(wp), intent(in) :: radius, rho

        snapped = merge(radius, rho, radius > 1.5_wp*rho)
    end function snapped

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

    !> Whether a point this far from s may be what spoils the model.
    pure logical function is_far(distance2, radius, rho)
        real(wp), intent(in) :: distance2, radius, rho

        is_far = distance2 > max(2*radius, 10*rho)**2
    end function is_far

    pure real(wp) function geometry_radius(distance2, radius, rho)
        real(wp), intent(in) :: distance2, radius, rho

        geometry_radius = max(min(sqrt(distance2)/10, radius), rho)
    end function geometry_radius

    !> Whether a step of this length is so short beside s that an update would lose many digits.
    pure logical function shift_is_due(length2, ss)
        real(wp), intent(in) :: length2, ss

        shift_is_due = length2 <= 1.0e-3_wp*ss
    end function shift_is_due

end module bobyqa_core_policy
