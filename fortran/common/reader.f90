!> How a fit's residuals are read. Gaps in the data become zeros, which cost nothing under any loss; and residuals that
!> are too small or too large to square are magnified by a power of two.
!>
!> Both are chosen from the first values, which may mislead. So when the search ends the choice is reviewed.
module bobyqa_reader
    use bobyqa_kinds, only: wp, long, is_finite, is_nan
    implicit none
    private
    public :: reader, is_verbatim, read_residuals, count_omitted, note_witness, revise

    !> NaNs with these bits are masked. The second may also be a failure that a mask has covered.
    integer(long), parameter, public :: masked_bits = 9221120237041090565_long, covered_bits = masked_bits + 1
    !> The range of the largest residual that is left as it is.
    real(wp), parameter :: least_peak = 1.0e-100_wp, most_peak = 1.0e140_wp

    type :: reader
        logical :: omits_nan = .false., may_magnify = .true.
        logical :: is_settled = .false.           !! which are left out
        logical :: has_scale = .false.
        !> A ledger with no search cannot start again, so it reviews the gaps at each value, and notes when one closes.
        logical :: reviews_at_once = .false., has_closed_gap = .false.
        real(wp) :: magnifier = 1, followed = 1   !! the second is the one that the loss has been told of
        logical, allocatable :: is_omitted(:)     !! if any is
        logical, allocatable :: was_never_finite(:)
        !> The lowest of the points at which the most residuals were finite; and how many were, at the latest point.
        real(wp), allocatable :: witness(:)
        real(wp) :: witness_f = 0
        integer :: most_finite = 0, latest_finite = 0
    end type reader

contains

    pure integer function count_omitted(self)
        type(reader), intent(in) :: self

        count_omitted = 0
        if (allocated(self%is_omitted)) count_omitted = count(self%is_omitted)
    end function count_omitted

    !> Whether residuals with this cost need no reading.
    logical function is_verbatim(self, cost)
        type(reader), intent(inout) :: self
        real(wp), intent(in) :: cost

        is_verbatim = is_finite(cost) .and. .not. (allocated(self%is_omitted) .or. abs(self%magnifier - 1) > 0)
        if (is_verbatim .and. .not. self%has_scale) is_verbatim = cost > least_peak .and. cost < most_peak
        if (is_verbatim) self%has_scale = .true.
    end function is_verbatim

    !> False if the mask has changed, or there is no memory.
    logical function read_residuals(self, r) result(is_same)
        type(reader), intent(inout) :: self
        real(wp), intent(inout) :: r(:)
        integer :: stat

        is_same = .true.
        self%latest_finite = count(is_finite(r))
        if (self%latest_finite == 0) return
        stat = 0
        if (.not. self%is_settled .and. any(may_be_omitted(r, self%omits_nan))) then
            allocate (self%is_omitted(size(r)), stat=stat)
            if (stat == 0) self%is_omitted = may_be_omitted(r, self%omits_nan)
        end if
        self%is_settled = .true.
        if (stat == 0 .and. .not. allocated(self%was_never_finite)) then
            allocate (self%was_never_finite(size(r)), source=.true., stat=stat)
        end if
        is_same = stat == 0
        if (.not. is_same) return
        if (size(r) == size(self%was_never_finite)) then
            self%was_never_finite = self%was_never_finite .and. .not. is_finite(r)
        end if
        if (allocated(self%is_omitted)) then
            is_same = size(r) == size(self%is_omitted)
            if (is_same .and. .not. self%omits_nan) is_same = .not. any(self%is_omitted .and. is_finite(r))
            if (is_same .and. self%reviews_at_once) then
                self%has_closed_gap = any(self%is_omitted .and. is_finite(r))
                self%is_omitted = self%is_omitted .and. .not. is_finite(r)
            end if
            if (is_same) r = merge(0.0_wp, r, self%is_omitted)
        end if
        if (is_same) is_same = .not. any(has_bits(r, masked_bits))
        if (.not. (is_same .and. all(is_finite(r)))) return
        if (.not. self%has_scale .and. self%may_magnify) self%magnifier = magnifier_for(maxval(abs(r)))
        self%has_scale = .true.
        r = self%magnifier*r
    end function read_residuals

    pure real(wp) function magnifier_for(peak) result(magnifier)
        real(wp), intent(in) :: peak

        magnifier = 1
        if (peak > 0 .and. peak < least_peak) magnifier = scale(1.0_wp, min(-exponent(peak), 1000))
        if (peak > most_peak) magnifier = scale(1.0_wp, exponent(1/least_peak) - exponent(peak))
    end function magnifier_for

    !> The residuals at x were the latest to be read.
    subroutine note_witness(self, x, f)
        type(reader), intent(inout) :: self
        real(wp), intent(in) :: x(:), f
        integer :: stat

        if (.not. (allocated(self%is_omitted) .and. self%omits_nan .and. is_finite(f))) return
        if (self%latest_finite < self%most_finite) return
        if (self%latest_finite == self%most_finite .and. f >= self%witness_f) return
        if (.not. allocated(self%witness)) allocate (self%witness(size(x)), stat=stat)
        if (allocated(self%witness)) self%witness = x
        self%witness_f = f
        self%most_finite = self%latest_finite
    end subroutine note_witness

    !> True if the search must start again, from x. A residual that was finite anywhere is no gap: the model had
    !> failed. And huge first values that have since fallen were a penalty or an overflow, and no scale.
    logical function revise(self, x, best_f) result(has_changed)
        type(reader), intent(inout) :: self
        real(wp), intent(inout) :: x(:)  !! the best point
        real(wp), intent(in) :: best_f

        has_changed = allocated(self%witness)
        if (has_changed) has_changed = any(self%is_omitted .and. .not. self%was_never_finite)
        if (has_changed) then
            self%is_omitted = self%is_omitted .and. self%was_never_finite
            self%witness_f = huge(best_f)
            x = self%witness
        else if (self%magnifier < 1 .and. best_f < least_peak) then
            has_changed = .true.
            self%magnifier = 1
        end if
    end function revise

    elemental logical function may_be_omitted(r, omits_nan)
        real(wp), intent(in) :: r
        logical, intent(in) :: omits_nan

        may_be_omitted = has_bits(r, masked_bits) .or. has_bits(r, covered_bits) .or. (omits_nan .and. is_nan(r))
    end function may_be_omitted

    !> With either sign, since it may have been through arithmetic.
    elemental logical function has_bits(r, bits)
        real(wp), intent(in) :: r
        integer(long), intent(in) :: bits

        has_bits = ibclr(transfer(r, bits), 63) == bits
    end function has_bits

end module bobyqa_reader
