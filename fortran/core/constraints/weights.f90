!> The weights of the exact penalty function f + Σ weight_i × violation_i, and the scales of its terms.
module bobyqa_core_weights
    use bobyqa_kinds, only: wp
    use bobyqa_constraints, only: violation, default_tolerance
    use bobyqa_tuning, only: kept_weight, noise_margin
    use bobyqa_core_frame, only: frame, undo_metric
    use bobyqa_core_output_model, only: output_model
    use bobyqa_core_row_hessians, only: row_diagonal
    implicit none
    private
    public :: penalty_weights, allocate_weights, penalised, weighted_violation, meets_limits, measure_rows
    public :: choose_weights, raise_weights, rounding_of

    !> The weights stay within this factor of those that make all the rows as steep as f.
    real(wp), parameter :: widest_ratio = 1.0e12_wp

    type :: penalty_weights
        logical :: is_weighed = .false.
        real(wp), allocatable :: weight(:)
        real(wp), allocatable :: multiplier(:)  !! the last step's, positive at an upper limit
        real(wp), allocatable :: audited(:)     !! the multipliers of the last audit
        logical, allocatable :: is_active(:)    !! at the end of that step
        real(wp), allocatable :: slope(:)       !! how fast each row can change within the radius
        real(wp), allocatable :: margin(:)      !! by which to aim within the limits, if ctol is below the rounding
        real(wp), allocatable :: tolerance(:)   !! the violation that counts as feasible
        real(wp), allocatable :: size(:)        !! the most that each has been seen to change over a first step
        real(wp), allocatable :: steps(:)       !! those first steps
        real(wp), allocatable :: noise(:)       !! the roughness of each row, once that is measured
        real(wp), allocatable :: near_noise(:)  !! the same on a ray too short to bend
        logical, allocatable :: has_varied(:)   !! whether each has ever shown a slope
    end type penalty_weights

contains

    subroutine allocate_weights(self, n, tolerance, stat)
        type(penalty_weights), intent(out) :: self
        integer, intent(in) :: n
        real(wp), intent(in) :: tolerance(:)  !! of each constraint, at first
        integer, intent(inout) :: stat

        associate (count => size(tolerance))
            if (stat == 0) allocate (self%audited(count), self%steps(n), source=0.0_wp, stat=stat)
            if (stat == 0) allocate (self%weight(count), self%multiplier(count), self%slope(0:count), &
                self%size(count), self%margin(count), self%noise(0:count), self%near_noise(0:count), &
                source=0.0_wp, stat=stat)
            if (stat == 0) allocate (self%is_active(count), self%has_varied(0:count), source=.false., stat=stat)
            if (stat == 0) allocate (self%tolerance(count), source=tolerance, stat=stat)
        end associate
    end subroutine allocate_weights

    pure logical function meets_limits(self, rows, values)
        type(penalty_weights), intent(in) :: self
        type(output_model), intent(in) :: rows
        real(wp), intent(in) :: values(0:)

        meets_limits = all(violation(values(1:), rows%limits%lower, rows%limits%upper) <= self%tolerance)
    end function meets_limits

    pure real(wp) function weighted_violation(self, rows, values) result(total)
        type(penalty_weights), intent(in) :: self
        type(output_model), intent(in) :: rows
        real(wp), intent(in) :: values(0:)
        integer :: i

        total = 0
        do i = 1, rows%limits%count
            total = total + self%weight(i)*min(violation(values(i), rows%limits%lower(i) + self%margin(i), &
                rows%limits%upper(i) - self%margin(i)), &
                1.0e300_wp/max(self%weight(i), 1.0_wp))
        end do
    end function weighted_violation

    pure real(wp) function penalised(self, rows, values)
        type(penalty_weights), intent(in) :: self
        type(output_model), intent(in) :: rows
        real(wp), intent(in) :: values(0:)

        penalised = min(values(0), 1.0e308_wp) + weighted_violation(self, rows, values)
    end function penalised

    !> A row that has shown no slope keeps the one that it had.
    pure subroutine measure_rows(self, rows, radius)
        type(penalty_weights), intent(inout) :: self
        type(output_model), intent(in) :: rows
        real(wp), intent(in) :: radius
        real(wp) :: slope, diagonal(rows%n)
        integer :: i

        do i = 0, rows%limits%count
            slope = maxval(abs(rows%gradients(1:rows%n, i + 1)))
            if (slope > 1.0e-150_wp) slope = slope*sqrt(sum((rows%gradients(1:rows%n, i + 1)*(1/slope))**2))
            if (i <= rows%limits%nonlinear) then
                call row_diagonal(rows%row_hessians, i, diagonal)
                slope = max(slope, radius*maxval(abs(diagonal)))
            end if
            if (slope > max(1.0e-280_wp, epsilon(slope)*abs(rows%centre(i))/100)) then
                self%slope(i) = slope
                self%has_varied(i) = .true.
            end if
            if (.not. self%slope(i) > 0) self%slope(i) = merge(abs(rows%centre(i)), 1.0_wp, &
                abs(rows%centre(i)) > 1.0e-100_wp)
        end do
    end subroutine measure_rows

    !> Each weight exceeds its multiplier, as it must for the penalty to be exact, and makes its row as steep as f.
    subroutine choose_weights(self, rows, space, x, first_step)
        type(penalty_weights), intent(inout) :: self
        type(output_model), intent(in) :: rows
        type(frame), intent(in) :: space
        real(wp), intent(in) :: x(rows%n), first_step(rows%n)
        real(wp) :: last_bits, rounding, room, change, slopes(rows%np)
        integer :: i

        do i = 1, rows%limits%count
            ! Noise steepens a row's model at short range, which must not lower its weight.
            self%weight(i) = max(1.5_wp*abs(self%multiplier(i)), 2.0_wp*even_weight(self, i), &
                merge(kept_weight*self%weight(i), 0.0_wp, self%noise(i) > 0))
            last_bits = rounding_of(rows, space, i, x)
            rounding = max(8*last_bits, 2*self%noise(i))
            room = rows%limits%upper(i)/4 - rows%limits%lower(i)/4
            if (rows%limits%ctol > 0) then
                self%margin(i) = min(max(rounding - rows%limits%ctol, 0.0_wp), room)
                cycle
            end if
            ! The best point has had the luckiest draw, so a limit with room within it gets little tolerance.
            self%margin(i) = min(noise_margin*self%noise(i), room)
            call undo_metric(space, rows%gradients(1, i + 1), slopes)
            change = maxval(abs(slopes(:rows%n))*(first_step/space%scale))
            ! A first step that has since been cut far down was not of its variable's scale.
            if (any(first_step < self%steps/2 .and. abs(slopes(:rows%n)) > 0)) self%size(i) = 0
            self%size(i) = max(self%size(i), change)
            ! A variable may have fallen far below its first step, and then the row's terms give its scale.
            change = min(change, last_bits/epsilon(x))
            change = merge(max(change, self%size(i)/1.0e4_wp), 1.0_wp, self%size(i) > 0)
            self%tolerance(i) = max(default_tolerance*min(change, 1.0_wp), rounding - self%margin(i))
        end do
        self%steps = first_step
        self%is_weighed = .true.
    end subroutine choose_weights

    pure real(wp) function even_weight(self, i)
        type(penalty_weights), intent(in) :: self
        integer, intent(in) :: i

        even_weight = self%slope(0)/max(self%slope(i), 1.0e-280_wp*self%slope(0))
    end function even_weight

    !> Of row i near x, which is a sum of terms at least as large as what each variable adds to it.
    real(wp) function rounding_of(rows, space, i, x)
        type(output_model), intent(in) :: rows
        type(frame), intent(in) :: space
        integer, intent(in) :: i
        real(wp), intent(in) :: x(rows%n)
        real(wp) :: slopes(rows%np)

        call undo_metric(space, rows%gradients(1, i + 1), slopes)
        rounding_of = epsilon(x)*abs(rows%centre(i)) + sum(abs(slopes(:rows%n))*(epsilon(x)*abs(x)/space%scale))
    end function rounding_of

    !> False if they can rise no further.
    logical function raise_weights(self, factor) result(has_risen)
        type(penalty_weights), intent(inout) :: self
        real(wp), intent(in) :: factor
        integer :: i

        has_risen = .false.
        do i = 1, size(self%weight)
            if (self%weight(i) >= widest_ratio*even_weight(self, i)) cycle
            self%weight(i) = factor*self%weight(i)
            has_risen = .true.
        end do
    end function raise_weights

end module bobyqa_core_weights
