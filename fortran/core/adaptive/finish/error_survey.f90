!> The survey of a minimum for its standard errors. Its steps stand clear of any roughness, so it may also see a way
!> down that the audit could not. It then follows that way before the errors are believed.
module bobyqa_core_error_survey
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_pending, only: purpose
    use bobyqa_method, only: moves_on, proposes, waits
    use bobyqa_signals
    use bobyqa_tuning
    use bobyqa_core_prober, only: prober, next_probe, absorb_probe
    implicit none
    private
    public :: error_survey, survey_move, absorb_survey, surveyed_lengths, has_kept_promise, still_holds, is_off_centre
    public :: is_way_blocked

    type, abstract :: error_survey
        type(prober) :: lines
        real(wp) :: f = 0, blur = 0
        logical :: may_move = .true.
        real(wp) :: harmless_share = harmless_rise  !! of the rise
        !> The findings.
        logical :: is_sound = .false., has_flat_direction = .false.
        logical :: is_ragged = .false.     !! whether roughness hides a standard error; an audit then adds nothing
        logical :: is_cut_short = .false.  !! whether failures kept a rough direction from being measured
        real(wp) :: roughness = 0
        real(wp) :: rise = 0               !! of f at one standard error
        real(wp) :: promise = 0            !! what Newton's step should gain
        real(wp), allocatable :: way(:)    !! that step, in the units of the directions
        !> The search along it.
        real(wp), allocatable :: trial(:)
        real(wp) :: gain = 0
        real(wp), private :: share = 0, last_gain = 0
        real(wp), private :: chance_gain = 0  !! the most at any of the prober's points
        integer, private :: trials = 0, shrinkings = 0, failures = 0
        logical, private :: is_corrected = .false., has_gained_by_correction = .false.
        logical, private :: is_searching = .false., is_out = .false., is_due = .false.
    contains
        procedure(review_lines), deferred :: review
        procedure(give_results), deferred :: results
        procedure :: read => read_f, correct => no_correction
    end type error_survey

    abstract interface
        !> When every point is back. It queues more, or else leaves its findings.
        subroutine review_lines(self)
            import :: error_survey
            implicit none
            class(error_survey), intent(inout) :: self
        end subroutine review_lines

        !> Each is left as it was unless it is known.
        subroutine give_results(self, jacobian, covariance)
            import :: error_survey, wp
            implicit none
            class(error_survey), intent(inout) :: self
            real(wp), intent(inout) :: jacobian(:, :), covariance(:, :)
        end subroutine give_results
    end interface

contains

    integer function survey_move(self, x, why) result(verdict)
        class(error_survey), intent(inout) :: self
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why

        why%kind = for_survey
        verdict = proposes
        if (self%lines%queue%has_more()) then
            call next_probe(self%lines, x, why%index)
        else if (self%is_out .or. .not. self%lines%queue%is_complete()) then
            verdict = waits
        else if (self%is_due) then
            x = min(max(self%lines%centre + self%trial*self%lines%step, self%lines%lower), self%lines%upper)
            self%is_out = .true.
        else if (self%is_searching) then
            verdict = outcome(self)
        else
            call self%lines%queue%empty()
            call self%review()
            if (.not. self%lines%queue%has_more()) call begin_search(self)
            verdict = moves_on
        end if
    end function survey_move

    subroutine absorb_survey(self, index, f, outputs)
        class(error_survey), intent(inout) :: self
        integer, intent(in) :: index
        real(wp), intent(in) :: f, outputs(:)

        if (self%is_searching) then
            call absorb_trial(self, f, outputs)
        else if (is_finite(f)) then
            self%chance_gain = max(self%chance_gain, 2*max(self%f/2 - f/2, 0.0_wp))
            call self%read(index, f, outputs)
        else
            call absorb_probe(self%lines, index, outputs(:0))
        end if
    end subroutine absorb_survey

    !> Gives the prober those of a point's values that it measures.
    subroutine read_f(self, index, f, outputs)
        class(error_survey), intent(inout) :: self
        integer, intent(in) :: index
        real(wp), intent(in) :: f, outputs(:)

        call absorb_probe(self%lines, index, [f])
    end subroutine read_f

    !> Moves a step that has left a curved valley back into it, if these outputs at its end show how.
    logical function no_correction(self, outputs, share, step) result(is_corrected)
        class(error_survey), intent(inout) :: self
        real(wp), intent(in) :: outputs(:), share  !! of Newton's step, that this was
        real(wp), intent(inout) :: step(:)

        is_corrected = .false.
    end function no_correction

    !> The least gain that is of note.
    pure real(wp) function notable(self)
        class(error_survey), intent(in) :: self

        notable = max(2*max(self%blur, self%roughness), notable_rise*self%rise)
    end function notable

    !> A promise that shows a way down. One of two standard errors does so however rough f has seemed, since a ray that
    !> failures keep to one side may climb far, where the rounding of large residuals counts for much more.
    pure real(wp) function clear_gain(self)
        class(error_survey), intent(in) :: self

        clear_gain = min(2*notable(self), 4*self%rise)
    end function clear_gain

    !> The most that leaves the errors as they are.
    pure real(wp) function harmless(self)
        class(error_survey), intent(in) :: self

        harmless = max(self%harmless_share*self%rise, 2*notable(self))
    end function harmless

    !> Whether Newton's step is so short beside the prober's that it cannot change what they measured.
    pure logical function is_slight(self)
        class(error_survey), intent(in) :: self
        real(wp) :: lengths(size(self%way))

        call surveyed_lengths(self, lengths)
        is_slight = all(abs(self%way)*self%lines%step <= slight_step*lengths)
    end function is_slight

    !> No further at first than a typical step: the objective may not bear more.
    subroutine begin_search(self)
        class(error_survey), intent(inout) :: self

        self%is_searching = .true.
        self%is_due = self%may_move .and. (self%promise > notable(self)/4 &
            .or. (self%promise > clear_gain(self) .and. any(self%lines%is_one_sided)))
        if (.not. self%is_due) return
        self%share = 1/max(maxval(abs(self%way)), 1.0_wp)
        self%trial = self%share*self%way
    end subroutine begin_search

    !> The step grows while f falls. If f rises, it is corrected while that helps, and then shrinks.
    subroutine absorb_trial(self, f, outputs)
        class(error_survey), intent(inout) :: self
        real(wp), intent(in) :: f, outputs(:)
        real(wp) :: before
        logical :: has_fallen, is_helping

        self%is_out = .false.
        self%trials = self%trials + 1
        if (.not. is_finite(f)) self%failures = self%failures + 1
        before = self%last_gain
        self%last_gain = -huge(f)
        if (is_finite(f)) self%last_gain = 2*max(self%f/2 - f/2, -huge(f)/2)
        has_fallen = self%last_gain > self%gain
        self%gain = max(self%gain, self%last_gain)
        is_helping = .not. self%is_corrected .or. self%last_gain > before/2
        if (has_fallen) then
            self%has_gained_by_correction = self%is_corrected
            if (self%share >= 1 .and. self%promise > harmless(self) .and. self%trials &
                < most_search_trials) then
                self%is_corrected = self%correct(outputs, self%share, self%trial)
                if (self%is_corrected) return
            end if
            self%is_due = self%share < 1 .and. self%shrinkings == 0
            if (self%is_due) self%share = min(search_growth*self%share, 1.0_wp)
        else if (self%gain > 0 .or. self%last_gain > -notable(self)) then
            self%is_due = .false.
        else
            if (is_finite(f) .and. is_helping .and. self%trials < most_search_trials) then
                self%is_corrected = self%correct(outputs, self%share, self%trial)
                if (self%is_corrected) return
            end if
            self%shrinkings = self%shrinkings + 1
            self%share = self%share/search_growth
            self%is_due = self%share*self%promise > notable(self) .and. self%shrinkings < most_shrinkings &
                .and. .not. is_slight(self)
        end if
        self%is_corrected = .false.
        self%is_due = self%is_due .and. self%trials < most_search_trials
        self%trial = self%share*self%way
    end subroutine absorb_trial

    !> Whether the minimum lies more than a standard error away. The errors may be others there, however rough f is.
    pure logical function is_off_centre(self)
        class(error_survey), intent(in) :: self

        is_off_centre = self%may_move .and. self%promise > self%rise .and. .not. is_slight(self)
    end function is_off_centre

    !> Whether the minimum lies clearly beyond the edge of a region where the objective fails, or that edge
    !> leaves no way to tell.
    pure logical function is_way_blocked(self)
        class(error_survey), intent(in) :: self

        is_way_blocked = self%is_cut_short .or. (self%failures > 0 .and. self%promise - self%gain > clear_gain(self))
    end function is_way_blocked

    !> The errors still hold after a gain that is small beside them, or beside the roughness.
    pure integer function outcome(self) result(verdict)
        class(error_survey), intent(in) :: self

        if (self%may_move .and. self%chance_gain > self%gain + harmless(self)) then
            verdict = has_found_scale
        else if (is_off_centre(self) .and. self%gain > 0 .and. self%gain <= harmless(self)) then
            verdict = surveys_again
        else if (self%gain <= notable(self) .or. is_slight(self) &
            .or. (self%promise <= harmless(self) .and. self%gain > self%promise/2 - 3*notable(self))) then
            verdict = has_surveyed
        else
            verdict = merge(surveys_again, has_found_scale, self%gain > self%promise/2 &
                .or. self%has_gained_by_correction)
        end if
    end function outcome

    !> Whether the survey proves the minimum by itself.
    pure logical function has_kept_promise(self)
        class(error_survey), intent(in) :: self

        has_kept_promise = (self%is_sound .and. .not. self%has_flat_direction) .or. self%is_ragged
        if (self%promise > notable(self) .and. self%may_move) then
            has_kept_promise = has_kept_promise .and. self%promise <= harmless(self) &
                .and. abs(self%gain - self%promise) < believed_miss*self%promise + 3*notable(self)
        end if
    end function has_kept_promise

    !> Whether a survey that has ended also serves for this point.
    pure logical function still_holds(self, x, f)
        class(error_survey), intent(in) :: self
        real(wp), intent(in) :: x(:), f
        real(wp) :: lengths(size(x))

        still_holds = self%is_sound .and. outcome(self) == has_surveyed .and. self%f - self%gain - f <= notable(self)
        call surveyed_lengths(self, lengths)
        still_holds = still_holds .and. all(abs(x - self%lines%centre) <= lengths)
    end function still_holds

    !> For each variable, the longest step over which it was measured; zero for one that is held.
    pure subroutine surveyed_lengths(self, lengths)
        class(error_survey), intent(in) :: self
        real(wp), intent(out) :: lengths(:)
        integer :: i

        do i = 1, size(lengths)
            lengths(i) = max(maxval(abs(self%lines%directions(i, :))), 0.0_wp)*self%lines%step(i)
        end do
    end subroutine surveyed_lengths

end module bobyqa_core_error_survey
