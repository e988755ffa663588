!> The residuals that a fit leaves out: those that are masked, and if it is asked, those that begin as NaN. They become
!> zeros, which cost nothing under any loss.
module bobyqa_gaps
    use bobyqa_kinds, only: wp, long, is_finite, is_nan
    implicit none
    private
    public :: gaps, fill_gaps, count_omitted

    !> NaNs with these bits are masked. The second may also be a failure that a mask has covered.
    integer(long), parameter, public :: masked_bits = 9221120237041090565_long, covered_bits = masked_bits + 1

    type :: gaps
        logical :: omits_nan = .false.
        logical :: is_settled = .false.           !! which are left out
        logical, allocatable :: is_omitted(:)     !! if any is
        logical, allocatable :: was_never_finite(:)
    end type gaps

contains

    pure integer function count_omitted(self)
        type(gaps), intent(in) :: self

        count_omitted = 0
        if (allocated(self%is_omitted)) count_omitted = count(self%is_omitted)
    end function count_omitted

    !> False if the mask has changed, or there is no memory.
    logical function fill_gaps(self, r) result(is_same)
        type(gaps), intent(inout) :: self
        real(wp), intent(inout) :: r(:)
        integer :: stat

        is_same = .true.
        if (.not. any(is_finite(r))) return
        stat = 0
        if (.not. self%is_settled .and. any(may_be_omitted(r, self%omits_nan))) then
            allocate (self%is_omitted(size(r)), stat=stat)
            if (stat == 0) self%is_omitted = may_be_omitted(r, self%omits_nan)
        end if
        self%is_settled = .true.
        if (allocated(self%is_omitted)) then
            is_same = size(r) == size(self%is_omitted)
            if (is_same .and. .not. self%omits_nan) is_same = .not. any(self%is_omitted .and. is_finite(r))
            if (is_same) r = merge(0.0_wp, r, self%is_omitted)
        end if
        if (is_same) is_same = stat == 0 .and. .not. any(has_bits(r, masked_bits))
        if (.not. allocated(self%was_never_finite)) allocate (self%was_never_finite(size(r)), source=.true., stat=stat)
        if (stat /= 0) return
        if (size(r) == size(self%was_never_finite)) then
            self%was_never_finite = self%was_never_finite .and. .not. is_finite(r)
        end if
    end function fill_gaps

    elemental logical function may_be_omitted(r, omits_nan)
        real(wp), intent(in) :: r
        logical, intent(in) :: omits_nan

        may_be_omitted = has_bits(r, masked_bits) .or. has_bits(r, covered_bits) .or. (omits_nan .and. is_nan(r))
    end function may_be_omitted

    elemental logical function has_bits(r, bits)
        real(wp), intent(in) :: r
        integer(long), intent(in) :: bits

        has_bits = transfer(r, bits) == bits
    end function has_bits

end module bobyqa_gaps
