!> How many standard errors hold a given share of a distribution, on both sides.
module bobyqa_core_quantiles
    use bobyqa_kinds, only: wp
    use bobyqa_elementary, only: arctangent, half_pi
    implicit none
    private
    public :: two_sided_quantile

    !> With more degrees of freedom, Fisher's expansion has more digits than any interval.
    integer, parameter :: most_summed = 2000

contains

    !> Of Student's t; or of the normal distribution, for no degrees of freedom.
    pure real(wp) function two_sided_quantile(level, freedom) result(t)
        real(wp), intent(in) :: level
        integer, intent(in) :: freedom
        real(wp) :: low, high
        integer :: k
        logical :: is_summed

        is_summed = freedom > 0 .and. freedom <= most_summed
        low = 1.0e-20_wp
        high = merge(1.0e20_wp, 9.0_wp, is_summed)
        do k = 1, 40
            t = sqrt(low*high)
            if (merge(student_share(t, merge(freedom, 1, is_summed)), normal_share(min(t, 9.0_wp)), is_summed) &
                < level) then
                low = t
            else
                high = t
            end if
        end do
        if (freedom > most_summed) t = t*(1 + (t*t + 1)/4/freedom + (5*t**4 + 16*t*t + 3)/96/real(freedom, wp)**2)
    end function two_sided_quantile

    !> A ratio of two series, whose terms are all positive.
    pure real(wp) function normal_share(z) result(share)
        real(wp), intent(in) :: z
        real(wp) :: odd, even, above, below
        integer :: k

        odd = z
        even = 1
        above = odd
        below = even
        do k = 1, 200
            odd = odd*z*z/(2*k + 1)
            even = even*z*z/(2*k)
            above = above + odd
            below = below + even
            if (even < epsilon(z)*below/1000) exit
        end do
        share = above/below/sqrt(half_pi)
    end function normal_share

    !> For a whole number of degrees of freedom it is a finite sum.
    pure real(wp) function student_share(t, freedom) result(share)
        real(wp), intent(in) :: t
        integer, intent(in) :: freedom
        real(wp) :: cosine2, term
        integer :: k

        cosine2 = freedom/(freedom + t*t)
        term = merge(1.0_wp, sqrt(cosine2), modulo(freedom, 2) == 0)
        share = 0
        do k = modulo(freedom, 2), freedom - 2, 2
            share = share + term
            term = term*cosine2*(k + 1)/(k + 2)
            if (term < epsilon(t)*share/1000) exit
        end do
        share = share*t/sqrt(freedom + t*t)
        if (modulo(freedom, 2) == 1) share = (share + arctangent(t/sqrt(real(freedom, wp))))/half_pi
    end function student_share

end module bobyqa_core_quantiles
