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
        real(wp) :: sums(lanes)
        integer :: first, last

        cost = not_a_number
        if (count(is_finite(residuals)) < size(residuals)) return
        cost = infinity
        if (count(abs(residuals) > 1.0e149_wp) > 0) return
        sums = 0
        do first = 1, size(residuals) - lanes + 1, lanes
            sums = sums + residuals(first:first + lanes - 1)**2
        end do
        last = modulo(size(residuals), lanes)
        sums(:last) = sums(:last) + residuals(size(residuals) - last + 1:)**2
        cost = sum(sums)/2
    end function cost_of

end module bobyqa_outputs
