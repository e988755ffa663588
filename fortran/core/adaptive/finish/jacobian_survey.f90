!> Measures the Jacobian of a fit. A direction is confirmed when what it adds to the others is the same at two lengths.
!> One that is not is made conjugate to those that are, and tried at other lengths. If none serves, it is flat.
module bobyqa_core_jacobian_survey
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_singular, only: length_of, inner
    use bobyqa_covariance, only: sum_of_directions
    use bobyqa_weighing, only: weighing, scale_directions
    use bobyqa_tuning
    use bobyqa_core_prober, only: begin_probing, stretch_direction, queue_line, absorb_probe, long, short, &
        fails_on_one_side
    use bobyqa_core_error_survey, only: error_survey
    use bobyqa_core_ladder, only: ladder, reading, is_clear, is_inexact, next_factor, note_shrinking
    implicit none
    private
    public :: survey_jacobian

    integer, parameter :: doubtful = 0, confirmed = 1, flat = 2
    integer, parameter :: most_to_reread = 16
    !> For differences on one side. The bias at the long length, over its difference from that at the short one; and the
    !> share of the doubt that cannot cancel, since all the directions rest on one value at the centre.
    real(wp), parameter :: one_sided_bias = 1.3_wp, centre_share = 0.6_wp

    !> Once a line is read, its slope at the long length is its image: the change in the residuals. At the short length,
    !> its slope and bend become the errors in that image that odd and even terms show. A confirmed direction is scaled
    !> to give an image of unit length, and the images of all others are kept orthogonal to it.
    type, extends(error_survey) :: jacobian_survey
        type(weighing), allocatable :: weights
        real(wp), allocatable :: weighted(:)    !! the latest residuals
        real(wp) :: first_f = 0
        logical :: has_inexact_direction = .false.
        integer, allocatable :: state(:)
        logical, allocatable :: is_fresh(:), is_on_bound(:)
        logical, allocatable :: is_behind(:)    !! whether another was confirmed while this one had no reading
        type(ladder), allocatable :: rungs(:)
        real(wp), allocatable :: units(:, :)    !! the confirmed directions, and zero for the others
        real(wp), allocatable :: spreads(:)     !! the lengths of its rows
        real(wp), allocatable :: inverse(:, :)  !! row j gives the share of direction j in a step
    contains
        procedure :: review, results, read => read_residuals, correct => chord_step
    end type jacobian_survey

contains

    subroutine survey_jacobian(survey, x, f, residuals, lower, upper, steps, lengths, weights, first_f, blur, stat)
        class(error_survey), allocatable, intent(out) :: survey
        real(wp), intent(in) :: x(:), f, residuals(:), lower(:), upper(:)
        real(wp), intent(in) :: steps(:), lengths(:)  !! for each variable: a typical step, and the one to try first
        type(weighing), intent(in) :: weights
        real(wp), intent(in) :: first_f, blur
        integer, intent(out) :: stat
        type(jacobian_survey), allocatable :: self
        integer :: j

        allocate (self, stat=stat)
        if (stat == 0) allocate (self%weights, source=weights, stat=stat)
        if (stat == 0) allocate (self%weighted, source=residuals, stat=stat)
        if (stat == 0) call weigh_outputs(self, residuals)
        if (stat == 0) call begin_probing(self%lines, x, self%weighted, lower, upper, steps, lower >= upper, .false., &
            stat)
        if (stat /= 0) return
        associate (n => self%lines%count)
            allocate (self%units(size(x), n), self%inverse(n, size(x)), self%way(size(x)), self%trial(size(x)), &
                self%spreads(size(x)), source=0.0_wp, stat=stat)
            if (stat == 0) allocate (self%state(n), self%is_fresh(n), self%is_on_bound(n), self%rungs(n), stat=stat)
            if (stat == 0) allocate (self%is_behind(n), source=.false., stat=stat)
        end associate
        if (stat /= 0) return
        self%f = f
        self%first_f = first_f
        self%blur = blur
        self%state = doubtful
        do j = 1, self%lines%count
            self%inverse(j, :) = self%lines%directions(:, j)
            self%is_on_bound(j) = any(self%lines%directions(:, j) > 0 .and. (x <= lower .or. x >= upper))
            call measure(self, j, sum(self%lines%directions(:, j)*(lengths/steps)))
            self%rungs(j) = ladder()
        end do
        call move_alloc(self, survey)
    end subroutine survey_jacobian

    !> Unless the box or the longest length leaves it as it was, after it has been measured so.
    subroutine measure(self, j, wanted)
        class(jacobian_survey), intent(inout) :: self
        integer, intent(in) :: j
        real(wp), intent(in) :: wanted
        real(wp) :: factor

        factor = stretch_direction(self%lines, j, wanted, longest_fit_direction)
        self%inverse(j, :) = self%inverse(j, :)/factor
        self%rungs(j)%length = self%rungs(j)%length*abs(factor)
        if (abs(factor) < wanted/2) self%rungs(j)%too_long = self%rungs(j)%length
        self%is_fresh(j) = .true.
        call queue_line(self%lines, j, long)
        call queue_line(self%lines, j, short)
    end subroutine measure

    subroutine read_residuals(self, index, f, outputs)
        class(jacobian_survey), intent(inout) :: self
        integer, intent(in) :: index
        real(wp), intent(in) :: f, outputs(:)

        call weigh_outputs(self, outputs)
        call absorb_probe(self%lines, index, self%weighted)
    end subroutine read_residuals

    pure subroutine weigh_outputs(self, outputs)
        class(jacobian_survey), intent(inout) :: self
        real(wp), intent(in) :: outputs(:)

        self%weighted = outputs(:size(self%weighted))
        if (allocated(self%weights%roots)) self%weighted = self%weights%roots*self%weighted
    end subroutine weigh_outputs

    !> A variable on its bound is confirmed last, so that the others' directions leave it there, and keep their room.
    recursive subroutine review(self)
        class(jacobian_survey), intent(inout) :: self
        type(reading) :: own(self%lines%count), seen(self%lines%count)
        logical :: is_open(self%lines%count), is_ready(self%lines%count), is_waiting(self%lines%count)
        real(wp) :: factor
        integer :: j

        do j = 1, self%lines%count
            is_open(j) = self%state(j) /= confirmed .and. all(is_finite(self%lines%bend(:, j, :)))
            if (is_open(j) .and. self%is_fresh(j)) call take_reading(self, j, own(j))
        end do
        do
            is_waiting = .false.
            do j = 1, self%lines%count
                if (is_open(j)) seen(j) = reading_of(self, j)
                is_ready(j) = is_open(j) .and. self%state(j) /= flat
                if (is_ready(j)) is_ready(j) = is_clear(self%rungs(j), seen(j))
            end do
            if (any(self%state == doubtful .and. .not. (is_ready .and. self%is_on_bound))) then
                is_waiting = is_ready .and. self%is_on_bound
                is_ready = is_ready .and. .not. is_waiting
            end if
            if (.not. any(is_ready)) exit
            call confirm_clearest(self, seen, own, is_ready, is_open)
        end do
        self%is_fresh = .false.
        do j = 1, self%lines%count
            if (self%state(j) /= doubtful .or. is_waiting(j)) cycle
            if (fails_on_one_side(self%lines, j)) then
                self%rungs(j)%has_failed = .true.
                call measure(self, j, 1.0_wp)
                cycle
            end if
            seen(j)%is_inherited = seen(j)%odd + seen(j)%even > 3*(own(j)%odd + own(j)%even)
            factor = next_factor(self%rungs(j), seen(j), is_open(j), &
                2*sqrt(max(self%weights%squares, self%first_f/5.0e3_wp)))
            if (factor > 0) call measure(self, j, factor)
            if (.not. factor > 0) self%state(j) = flat
        end do
        if (self%lines%queue%has_more()) return
        if (any(self%state == doubtful)) then
            call review(self)
        else
            call conclude(self, is_open)
        end if
    end subroutine review

    !> Each that is confirmed changes the readings of the others. Among many, only the next in line is read again.
    subroutine confirm_clearest(self, seen, own, is_ready, is_open)
        class(jacobian_survey), intent(inout) :: self
        type(reading), intent(inout) :: seen(:)
        type(reading), intent(in) :: own(:)
        logical, intent(inout) :: is_ready(:), is_open(:)
        integer :: turn, best, j

        do turn = 1, merge(count(is_ready), 1, count(is_open) > most_to_reread)
            best = 0
            do j = 1, size(seen)
                if (.not. is_ready(j)) cycle
                if (best == 0) best = j
                if (seen(j)%doubt < seen(best)%doubt) best = j
            end do
            is_ready(best) = .false.
            if (turn > 1) seen(best) = reading_of(self, best)
            if (.not. is_clear(self%rungs(best), seen(best))) cycle
            is_open(best) = .false.
            call confirm(self, best, seen(best), own(best), is_open)
        end do
    end subroutine confirm_clearest

    !> Turns the sums of line j into its image and errors, and takes the confirmed directions out of it.
    subroutine take_reading(self, j, own)
        class(jacobian_survey), intent(inout) :: self
        integer, intent(in) :: j
        type(reading), intent(out) :: own  !! the errors before that
        integer :: i, pass

        associate (slope => self%lines%slope, bend => self%lines%bend)
            slope(:, j, short) = slope(:, j, short) - slope(:, j, long)
            bend(:, j, short) = (bend(:, j, short) - bend(:, j, long))*even_to_odd
            bend(:, j, long) = bend(:, j, short)
            self%rungs(j)%largest = length_of(slope(:, j, long))
            own%odd = length_of(slope(:, j, short))
            own%even = length_of(bend(:, j, short))
        end associate
        do pass = 1, 2
            do i = 1, self%lines%count
                if (self%state(i) == confirmed) call remove(self, i, j)
            end do
        end do
        if (self%is_behind(j)) then
            call note_shrinking(self%rungs(j), self%rungs(j)%largest, length_of(self%lines%slope(:, j, long)))
        end if
        self%is_behind(j) = .false.
    end subroutine take_reading

    !> Makes direction j conjugate to the confirmed direction i.
    subroutine remove(self, i, j)
        class(jacobian_survey), intent(inout) :: self
        integer, intent(in) :: i, j
        real(wp) :: share

        associate (slope => self%lines%slope, bend => self%lines%bend)
            share = inner(slope(:, i, long), slope(:, j, long))
            slope(:, j, long) = slope(:, j, long) - share*slope(:, i, long)
            slope(:, j, short) = slope(:, j, short) - share*slope(:, i, short)
            bend(:, j, short) = bend(:, j, short) - share*bend(:, i, short)
        end associate
        self%lines%directions(:, j) = self%lines%directions(:, j) - share*self%units(:, i)
        self%inverse(i, :) = self%inverse(i, :) + share*self%inverse(j, :)
    end subroutine remove

    !> An error along a confirmed image only turns the direction, which matters little where that image is steep, as a
    !> heavy row's is. So that part is judged by what it does to each variable.
    function reading_of(self, j, turn) result(seen)
        class(jacobian_survey), intent(in) :: self
        integer, intent(in) :: j
        real(wp), intent(out), optional :: turn(:)  !! the error in each part of the direction
        type(reading) :: seen
        real(wp) :: along(self%lines%count), moves(size(self%way)), turning
        integer :: i

        seen%change = length_of(self%lines%slope(:, j, long))
        seen%even = apart(self%lines%bend(:, j, short))
        seen%odd = apart(self%lines%slope(:, j, short))
        turning = 0
        moves = 0
        do i = 1, size(along)
            if (self%state(i) == confirmed) moves = moves + along(i)*self%units(:, i)
        end do
        moves = abs(moves)
        do i = 1, size(moves)
            turning = max(turning, moves(i)/max(abs(self%lines%directions(i, j)), &
                seen%change*self%spreads(i), moves(i)/endless, tiny(turning)))
        end do
        seen%doubt = endless
        if (seen%change > max(seen%odd, seen%even)/endless) seen%doubt = max(seen%odd, seen%even)/seen%change
        if (seen%change < double_rounding*self%rungs(j)%largest) seen%doubt = endless
        if (seen%doubt < 1) then
            associate (image => self%lines%slope(:, j, long))
                seen%doubt_of_length = max(abs(sum(image/seen%change*self%lines%slope(:, j, short)))/seen%change, &
                    abs(sum(image/seen%change*self%lines%bend(:, j, short)))/seen%change, seen%doubt**2/3, turning)
            end associate
            ! Rough outputs leave further doubt on one side. That may spoil an error, but a real direction must still
            ! show the way down.
            if (self%lines%is_one_sided(j) .and. seen%doubt_of_length < real_direction &
                .and. max(self%roughness, self%blur) > sqrt(epsilon(turning))*self%f) then
                seen%doubt_of_length = min(max(one_sided_bias*seen%doubt_of_length, centre_share*seen%doubt), &
                    real_direction)
            end if
        end if
        seen%doubt = max(seen%doubt, turning)
        if (present(turn)) turn = moves
    contains
        !> The length of what is orthogonal to the confirmed images.
        real(wp) function apart(error)
            real(wp), contiguous, intent(in) :: error(:)
            real(wp) :: whole
            integer :: k

            whole = max(length_of(error), tiny(whole))
            along = 0
            do k = 1, size(along)
                if (self%state(k) == confirmed) along(k) = inner(self%lines%slope(:, k, long), error)
            end do
            apart = whole*sqrt(max(1 - sum((along/whole)**2), 4*epsilon(whole)))
        end function apart
    end function reading_of

    subroutine confirm(self, j, seen, own, is_open)
        class(jacobian_survey), intent(inout) :: self
        integer, intent(in) :: j
        type(reading), intent(in) :: seen, own
        logical, intent(in) :: is_open(:)
        real(wp) :: before
        integer :: k

        associate (slope => self%lines%slope, bend => self%lines%bend)
            ! Smooth residuals have next to no fourth differences beside their third.
            if (own%even > own%odd/smooth_odd_ratio .and. .not. self%lines%is_one_sided(j)) then
                self%roughness = max(self%roughness, length_of(self%lines%origin*bend(:, j, long))/even_noise &
                    + (own%even/even_noise)**2/2)
            end if
            slope(:, j, :) = slope(:, j, :)/seen%change
            bend(:, j, short) = bend(:, j, short)/seen%change
        end associate
        self%units(:, j) = self%lines%directions(:, j)/seen%change
        do k = 1, size(self%spreads)
            self%spreads(k) = length_of([self%spreads(k), self%units(k, j)])
        end do
        self%inverse(j, :) = self%inverse(j, :)*seen%change
        self%state(j) = confirmed
        self%has_inexact_direction = self%has_inexact_direction .or. is_inexact(self%rungs(j), seen)
        do k = 1, size(is_open)
            self%is_behind(k) = self%is_behind(k) .or. .not. is_open(k)
            if (.not. is_open(k)) cycle
            before = length_of(self%lines%slope(:, k, long))
            call remove(self, j, k)
            call remove(self, j, k)  ! again, for the rounding
            call note_shrinking(self%rungs(k), before, length_of(self%lines%slope(:, k, long)))
        end do
    end subroutine confirm

    !> The errors are unknown if a direction could not be measured, was kept short by failures, or is real but
    !> was never clear.
    subroutine conclude(self, is_open)
        class(jacobian_survey), intent(inout) :: self
        logical, intent(in) :: is_open(:)
        real(wp) :: slope, error
        integer :: j

        self%is_sound = all(self%state == confirmed .or. is_open .and. self%rungs%least_doubt > real_direction) &
            .and. .not. (self%has_inexact_direction .or. any(self%state == flat .and. self%rungs%has_failed))
        self%has_flat_direction = any(self%state /= confirmed)
        self%rise = self%weights%squares/2/max(self%weights%kept - count(self%state == confirmed), 1)
        if (self%weights%is_absolute) self%rise = min(self%rise, 0.5_wp)
        self%is_cut_short = max(self%roughness, self%blur) > notable_rise*self%rise &
            .and. any(self%state /= confirmed .and. self%rungs%has_failed)
        self%is_ragged = 2*self%roughness > plain_rise*self%rise
        do j = 1, self%lines%count
            if (self%state(j) /= confirmed) cycle
            slope = sum(self%lines%slope(:, j, long)*self%lines%origin)
            error = sum(self%lines%slope(:, j, short)*self%lines%origin)
            if (self%is_on_bound(j) .and. slope > 0) cycle
            self%promise = self%promise + max(abs(slope) - abs(error), 0.0_wp)**2/2
            self%way = self%way - slope*self%units(:, j)
        end do
    end subroutine conclude

    logical function chord_step(self, outputs, share, step) result(is_corrected)
        class(jacobian_survey), intent(inout) :: self
        real(wp), intent(in) :: outputs(:), share
        real(wp), intent(inout) :: step(:)
        real(wp) :: correction(size(step))
        integer :: j

        call weigh_outputs(self, outputs)
        correction = (share - 1)*self%way
        do j = 1, self%lines%count
            if (self%state(j) /= confirmed .or. self%is_on_bound(j)) cycle
            correction = correction - sum(self%lines%slope(:, j, long)*self%weighted)*self%units(:, j)
        end do
        is_corrected = maxval(abs(correction)) < share*maxval(abs(self%way))/2
        if (is_corrected) step = step + correction
    end function chord_step

    !> A variable is loose if a flat direction moves it by more than the errors in that direction explain, or if no
    !> confirmed direction moves it at all.
    subroutine results(self, jacobian, covariance)
        class(jacobian_survey), intent(inout) :: self
        real(wp), intent(inout) :: jacobian(:, :), covariance(:, :)
        real(wp) :: turn(size(self%way))
        real(wp), allocatable :: images(:, :), deviations(:, :)
        logical :: is_loose(size(self%way))
        type(reading) :: seen
        integer :: i, j, stat

        if (.not. self%is_sound) return
        do i = 1, size(is_loose)
            if (self%lines%is_held(i) .or. size(jacobian) == 0) cycle
            jacobian(:, i) = 0
            do j = 1, self%lines%count
                if (self%state(j) /= confirmed) cycle
                jacobian(:, i) = jacobian(:, i) + self%lines%slope(:, j, long)*(self%inverse(j, i)/self%lines%step(i))
            end do
            if (allocated(self%weights%roots)) jacobian(:, i) = jacobian(:, i)/self%weights%roots
        end do
        allocate (deviations, source=self%units, stat=stat)
        if (stat == 0) allocate (images(merge(size(self%weighted), 0, allocated(self%weights%ratios)), &
            self%lines%count), &
            source=0.0_wp, stat=stat)
        if (stat /= 0) return
        do j = 1, self%lines%count
            if (self%state(j) == confirmed) images(:, j) = self%lines%slope(:size(images, 1), j, long)
        end do
        is_loose = .not. scale_directions(self%weights, count(self%state == confirmed), images, deviations)
        is_loose = is_loose .or. .not. self%spreads > 0
        do j = 1, self%lines%count
            if (self%state(j) /= flat) cycle
            seen = reading_of(self, j, turn)
            associate (moves => abs(self%lines%directions(:, j)))
                is_loose = is_loose .or. moves >= maxval(moves) .or. moves > flat_leak*maxval(moves) &
                    + 3*(turn + (seen%change + seen%odd + seen%even)*self%spreads)
            end associate
        end do
        ! The last step has lowered the sum from which the scale was estimated.
        if (.not. (self%weights%is_absolute .or. allocated(self%weights%ratios)) .and. self%f > 0) then
            deviations = sqrt(max(1 - self%gain/self%f, 0.0_wp))*deviations
        end if
        call sum_of_directions(deviations, self%lines%step, self%lines%is_held, is_loose, covariance)
    end subroutine results

end module bobyqa_core_jacobian_survey
