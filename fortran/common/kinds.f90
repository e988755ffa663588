!> Kinds and constants of the arithmetic.
module bobyqa_kinds
    use, intrinsic :: iso_c_binding, only: c_double, c_int64_t
    implicit none
    private
    public :: wp, long, lanes, not_a_number, infinity, is_finite, is_nan

    integer, parameter :: wp = c_double
    integer, parameter :: long = c_int64_t

    !> Reals in one cache line, and in the widest vector register.
    integer, parameter :: lanes = 8

    !> Spelled in bits because `ieee_arithmetic` would pull in the Fortran run-time library.
    real(wp), parameter :: not_a_number = transfer(9221120237041090560_long, 1.0_wp)
    real(wp), parameter :: infinity = transfer(9218868437227405312_long, 1.0_wp)

contains

    !> Reads the exponent's bits: comparing a NaN would trap in programs that enable traps.
    elemental logical function is_finite(x)
        real(wp), intent(in) :: x

        is_finite = ibits(transfer(x, 0_long), 52, 11) /= 2047
    end function is_finite

    elemental logical function is_nan(x)
        real(wp), intent(in) :: x

        is_nan = ibits(transfer(x, 0_long), 0, 63) > transfer(infinity, 0_long)
    end function is_nan

end module bobyqa_kinds
