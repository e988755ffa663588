!> The search for a length of step that is long beside the roughness of some outputs, and short beside their bends.
module bobyqa_core_ladder
    use bobyqa_kinds, only: wp
    use bobyqa_tuning
    implicit none
    private
    public :: ladder, reading, is_clear, is_inexact, next_factor, note_shrinking

    real(wp), parameter :: most_error_growth = 6  !! of roughness between two steps, over the root of their ratio

    !> The sizes of a change in the outputs, and of the errors in it that their odd and even terms show.
    type :: reading
        real(wp) :: change = 0, odd = 0, even = 0
        real(wp) :: doubt = endless         !! the share of the change that is in doubt
        !> The same for its length alone, in which errors that scatter over many outputs mostly cancel.
        real(wp) :: doubt_of_length = endless
        logical :: is_inherited = .false.   !! whether the errors came from other lines
    end type reading

    !> Lengths are in units of the first.
    type :: ladder
        real(wp) :: length = 1, too_short = 0, too_long = endless
        real(wp) :: best_length = 1, least_doubt = endless
        real(wp) :: last_length = 1, last_error = 0, last_doubt = 0
        real(wp) :: largest = 0  !! the size of the change, before other lines were taken out of it
        logical :: is_last = .false.  !! whether it has gone back to its best length
        logical :: is_retried = .false.  !! whether that has failed too, so that a less exact reading must serve
        logical :: has_failed = .false.  !! at any length
        integer :: rounds = 0
    end type ladder

contains

    pure logical function is_clear(self, seen)
        type(ladder), intent(in) :: self
        type(reading), intent(in) :: seen

        is_clear = seen%doubt <= wanted_doubt &
            .or. (self%is_last .and. seen%doubt_of_length &
            <= 1.5_wp*merge(real_direction, allowed_doubt, self%is_retried))
    end function is_clear

    !> Whether a clear reading is too inexact for a standard error. It still shows the way down.
    pure logical function is_inexact(self, seen)
        type(ladder), intent(in) :: self
        type(reading), intent(in) :: seen

        is_inexact = self%is_retried .and. seen%doubt_of_length > allowed_doubt
    end function is_inexact

    !> When part of the change has been put down to other lines. The errors stay, so the best length so far may be far
    !> too short for what is left.
    pure subroutine note_shrinking(self, before, after)
        type(ladder), intent(inout) :: self
        real(wp), intent(in) :: before, after

        if (self%is_last .or. .not. before > after) return
        self%least_doubt = min(self%least_doubt*(before/max(after, before/endless, tiny(after))), endless)
    end subroutine note_shrinking

    !> For a length that left too much doubt. Zero if no other is worth trying.
    real(wp) function next_factor(self, seen, has_values, large) result(factor)
        type(ladder), intent(inout) :: self
        type(reading), intent(in) :: seen
        logical, intent(in) :: has_values
        real(wp), intent(in) :: large  !! a change that is too large to be roughness
        logical :: is_too_long

        self%rounds = self%rounds + 1
        factor = merge(after_survey_failure, 0.0_wp, self%rounds <= most_survey_rounds)
        self%has_failed = self%has_failed .or. .not. has_values
        if (.not. has_values) return
        if (seen%doubt_of_length < self%least_doubt) self%best_length = self%length
        self%least_doubt = min(self%least_doubt, seen%doubt_of_length)
        if (self%is_last) factor = 0
        ! Roughness shows in even terms as much as in odd, and does not grow as fast as the step.
        is_too_long = seen%odd > smooth_odd_ratio*seen%even .or. (seen%doubt > real_direction .and. seen%change &
            > large) &
            .or. (self%last_error > 0 .and. self%length > self%last_length &
            .and. max(seen%odd, seen%even) > most_error_growth*self%last_error*sqrt(self%length/self%last_length))
        ! Rounding may be odd by chance. If so, a shorter step has made it worse.
        if (self%length < self%last_length .and. .not. self%too_short > 0 .and. seen%doubt >= self%last_doubt &
            .and. seen%change < large .and. self%rounds == 2) then
            self%too_short = self%last_length
            self%too_long = endless
            factor = longest_rung*self%last_length/self%length
            return
        end if
        self%last_doubt = seen%doubt
        self%last_error = merge(max(seen%odd, seen%even), 0.0_wp, seen%change > 0)  ! rounding can hide a step
        self%last_length = self%length
        if (self%rounds > 2 .or. .not. seen%is_inherited) then
            if (is_too_long) self%too_long = self%length
            if (.not. is_too_long) self%too_short = self%length
        end if
        if (factor > 0 .and. self%too_long > 4*self%too_short) then
            factor = min(max(3*seen%doubt/wanted_doubt, 2.0_wp), longest_rung)
            if (is_too_long) factor = min(1/sqrt(factor), merge(1/longest_rung, 0.5_wp, seen%doubt > real_direction))
            if (factor*self%length > self%too_long/2 .or. factor*self%length < 2*self%too_short) then
                factor = sqrt(max(self%too_short, self%too_long/longest_rung)*self%too_long)/self%length
            end if
        else if (self%least_doubt < allowed_doubt .and. .not. self%is_last) then
            self%is_last = .true.
            factor = self%best_length/self%length
        else if (self%least_doubt <= real_direction .and. .not. self%is_retried) then
            ! Newton's step must not leave out a direction that is real. Curvature biases the length of a change,
            ! whereas roughness mostly cancels in it, so a step is halved if its odd errors exceed the even ones.
            self%is_last = .true.
            self%is_retried = .true.
            factor = self%best_length/self%length/merge(2, 1, seen%odd > 1.5_wp*seen%even)
        else
            factor = 0
        end if
    end function next_factor

end module bobyqa_core_ladder
