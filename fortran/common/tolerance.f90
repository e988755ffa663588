!> When a run that has standard errors is near enough to its minimum. Every search for a fit ends by these tests.
module bobyqa_tolerance
    use bobyqa_kinds, only: wp
    implicit none
    private
    public :: negligible_gain, slight_gain, share_left, leaves_little

    !> The distance from the minimum that may be left, in standard errors.
    real(wp), parameter, public :: final_share = 1.0e-3_wp
    !> Of the user's tolerance on f. It is below 1 because the gain that is left is only an estimate.
    real(wp), parameter :: slight_share = 0.3_wp
    !> The least share of a Newton step that is taken to be left after it, however well its gain was predicted.
    real(wp), parameter :: least_share_left = 0.02_wp

contains

    !> A gain that is slight beside the user's tolerance on f; zero if there is none.
    pure real(wp) function slight_gain(f, ftol, fatol)
        real(wp), intent(in) :: f, ftol, fatol

        slight_gain = slight_share*max(fatol, ftol*abs(f))
    end function slight_gain

    !> The gain that may be left, where f rises by `unit_rise` at one standard error.
    pure real(wp) function negligible_gain(unit_rise, slight)
        real(wp), intent(in) :: unit_rise, slight

        negligible_gain = max(final_share**2*unit_rise, slight)
    end function negligible_gain

    !> A Gauss-Newton step leaves out the residuals' curvature. The share by which its gain departs from its prediction
    !> is the share of the way that this leaves.
    pure real(wp) function share_left(predicted, gain) result(share)
        real(wp), intent(in) :: predicted, gain

        share = max(min(abs(gain - predicted), predicted)/predicted, least_share_left)
    end function share_left

    !> Whether the gain that is left after that step is about as small as this tolerance.
    pure logical function leaves_little(predicted, gain, tolerance)
        real(wp), intent(in) :: predicted, gain, tolerance

        leaves_little = predicted*share_left(predicted, gain)**2 <= 4*tolerance
    end function leaves_little

end module bobyqa_tolerance
