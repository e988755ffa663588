!> Kinds, and the padding that the kernels rely on.
module bobyqa_kinds
    use, intrinsic :: iso_c_binding, only: c_double, c_int64_t
    implicit none
    private
    public :: wp, long, lanes, most_short_rows, padded, not_a_number, is_finite

    integer, parameter :: wp = c_double
    integer, parameter :: long = c_int64_t

    !> Reals in one cache line, and in the widest vector register.
    integer, parameter :: lanes = 8

    !> Columns up to this long have kernels of their own, and are padded to four reals only.
    integer, parameter :: most_short_rows = 24

    !> Spelled in bits because `ieee_arithmetic` would pull in the Fortran run-time library.
    real(wp), parameter :: not_a_number = transfer(9221120237041090560_long, 1.0_wp)

contains

    elemental integer function padded(length)
        integer, intent(in) :: length

        padded = (length + lanes - 1)/lanes*lanes
        if (length <= most_short_rows) padded = (length + 3)/4*4
    end function padded

    !> Reads the exponent's bits: comparing a NaN would trap in programs that enable traps.
    elemental logical function is_finite(x)
        real(wp), intent(in) :: x

        is_finite = ibits(transfer(x, 0_long), 52, 11) /= 2047
    end function is_finite

end module bobyqa_kinds
