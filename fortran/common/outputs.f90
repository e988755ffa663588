!> What one evaluation gives beside f.
module bobyqa_outputs
    use bobyqa_kinds, only: wp, lanes, not_a_number, infinity, is_finite
    implicit none
    private
    public :: cost_of

contains

    !> Half the sum of the squares: NaN if a residual is not finite, and infinite if the sum would overflow.
    pure real(wp) function cost_of(residuals) result(cost)
        real(wp), contiguous, intent(in) :: residuals(:)
        real(wp), parameter :: largest = 1.0e149_wp
        real(wp) :: sums(lanes)
        integer :: first, last

        sums = 0
        do first = 1, size(residuals) - lanes + 1, lanes
            sums = sums + residuals(first:first + lanes - 1)**2
        end do
        last = modulo(size(residuals), lanes)
        sums(:last) = sums(:last) + residuals(size(residuals) - last + 1:)**2
        cost = sum(sums)/2
        ! NaN is never compared, which would stop a program that traps invalid operations.
        if (is_finite(cost)) then
            if (cost < largest**2/4) return
        end if
        if (.not. all(is_finite(residuals))) then
            cost = not_a_number
        else if (any(abs(residuals) > largest)) then
            cost = infinity
        end if
    end function cost_of

end module bobyqa_outputs
