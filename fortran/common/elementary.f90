!> The logarithm, the exponential and the arctangent, by series. The system's differ in their last bits.
module bobyqa_elementary
    use, intrinsic :: iso_c_binding, only: c_int
    use bobyqa_kinds, only: wp, infinity, is_finite, is_nan
    implicit none
    private
    public :: log_of_one_plus, excess_over_log, arctangent, logarithm, exponential

    real(wp), parameter, public :: half_pi = 1.5707963267948966_wp
    real(wp), parameter :: log_of_two = 0.6931471805599453_wp, root_of_half = 0.7071067811865476_wp

    !> The logarithm of two in two parts, of which the first has few digits, so that its multiples are exact.
    real(wp), parameter :: log_head = 0.693145751953125_wp, log_tail = 1.4286068203094173e-6_wp

contains

    !> 1/3 + s/5 + s²/7 + ..., for |s| up to 0.04.
    elemental real(wp) function odd_series(s) result(total)
        real(wp), intent(in) :: s
        integer :: k
        real(wp), parameter :: terms(*) = [(1.0_wp/(2*k + 1), k = 1, 11)]

        total = 0
        do k = size(terms), 1, -1
            total = terms(k) + s*total
        end do
    end function odd_series

    !> For x above -1.
    elemental real(wp) function log_of_one_plus(x) result(value)
        real(wp), intent(in) :: x
        real(wp) :: part, z
        integer :: power

        power = 0
        z = x/(2 + x)
        if (abs(x) > 1 - root_of_half) then
            power = exponent(root_of_half*(1 + x))
            part = scale(1 + x, -power)
            z = (part - 1)/(part + 1)
        end if
        value = power*log_of_two + 2*z*(1 + z*z*odd_series(z*z))
    end function log_of_one_plus

    !> For x from zero up.
    elemental real(wp) function logarithm(x)
        real(wp), intent(in) :: x
        real(wp) :: part, z
        integer :: power

        logarithm = x
        if (.not. is_finite(x)) return
        logarithm = -infinity
        if (x <= 0) return
        power = exponent(x) - merge(1, 0, fraction(x) < root_of_half)
        part = scale(x, -power)
        z = (part - 1)/(part + 1)
        logarithm = power*log_head + (power*log_tail + 2*z*(1 + z*z*odd_series(z*z)))
    end function logarithm

    elemental real(wp) function exponential(x)
        real(wp), intent(in) :: x
        real(wp) :: rest
        integer :: power, k

        exponential = x
        if (is_nan(x)) return
        rest = min(max(x, -800.0_wp), 800.0_wp)
        power = int(rest/log_of_two + sign(0.5_wp, rest))
        rest = (rest - power*log_head) - power*log_tail
        exponential = 1
        do k = 14, 1, -1
            exponential = 1 + exponential*rest/k
        end do
        exponential = scale(exponential, power)
    end function exponential

    subroutine take_logarithms(count, x, y) bind(c, name="bobyqa_private_logarithms")
        integer(c_int), value :: count
        real(wp), intent(in) :: x(count)
        real(wp), intent(out) :: y(count)

        y = logarithm(x)
    end subroutine take_logarithms

    subroutine take_exponentials(count, x, y) bind(c, name="bobyqa_private_exponentials")
        integer(c_int), value :: count
        real(wp), intent(in) :: x(count)
        real(wp), intent(out) :: y(count)

        y = exponential(x)
    end subroutine take_exponentials

    !> x - log(1 + x), without cancellation.
    elemental real(wp) function excess_over_log(x) result(value)
        real(wp), intent(in) :: x

        if (abs(x) > 1 - root_of_half) then
            value = x - log_of_one_plus(x)
        else
            associate (z => x/(2 + x))
                value = z*(x - 2*z*z*odd_series(z*z))
            end associate
        end if
    end function excess_over_log

    !> For x from zero up.
    elemental real(wp) function arctangent(x) result(angle)
        real(wp), intent(in) :: x
        real(wp) :: z

        z = min(x, 1/max(x, 1.0_wp))
        z = z/(1 + sqrt(1 + z*z))
        z = z/(1 + sqrt(1 + z*z))
        angle = 4*z*(1 - z*z*odd_series(-z*z))
        if (x > 1) angle = half_pi - angle
    end function arctangent

end module bobyqa_elementary
