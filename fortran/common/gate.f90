!> The gate that every value passes. It owns the budget, the count of failures and the best point,
!> which is kept apart from the model so that no accident there can lose it.
module bobyqa_gate
    use bobyqa_kinds, only: wp, long, not_a_number, is_finite
    use bobyqa_alarm, only: alarm, seconds, set_alarm
    use bobyqa_status, only: bobyqa_running, bobyqa_maxfev_reached, bobyqa_maxtime_reached, bobyqa_ftarget_reached
    use bobyqa_constraints, only: constraints, judge
    use bobyqa_watch, only: watch, note_outcome
    implicit none
    private
    public :: gate, open_gate, name_start, admit, count_calls, count_earlier, expect_size, is_penalty, &
        count_penalty
    public :: reached_target, reason_to_stop, failures, set_tolerance, forget_best

    type :: gate
        integer(long) :: nfev = 0, maxfev = 0
        integer(long) :: not_finite = 0, penalties = 0
        type(watch) :: lookout
        type(alarm) :: bell
        real(wp) :: ftarget = -huge(1.0_wp)
        real(wp), allocatable :: best_x(:)
        real(wp), allocatable :: best_outputs(:)  !! once their number is known
        real(wp) :: best_f = not_a_number
        !> A feasible point is better than any other. Of two that are not, the one with less violation is.
        type(constraints) :: limits
        real(wp) :: best_violation = 0
        logical :: is_feasible = .true.
        logical :: has_varied = .false.  !! whether two values have differed
        real(wp) :: ordinary = 0  !! the largest magnitude of a real value; zero while that is unknown
    end type gate

    !> A value this many times the size of the others is a penalty: they vanish in its rounding.
    real(wp), parameter :: penalty_ratio = 1.0e15_wp

contains

    subroutine open_gate(self, n, maxfev, maxtime, ftarget, stat)
        type(gate), intent(inout) :: self
        integer, intent(in) :: n
        real(wp), intent(in) :: maxtime, ftarget
        integer(long), intent(in) :: maxfev
        integer, intent(inout) :: stat

        if (stat == 0) allocate (self%best_x(n), stat=stat)
        self%maxfev = maxfev
        self%ftarget = ftarget
        self%bell = set_alarm(n)
        if (maxtime < huge(maxtime)) self%bell%deadline = seconds() + maxtime
    end subroutine open_gate

    !> The best point until there is a value.
    pure subroutine name_start(self, x)
        type(gate), intent(inout) :: self
        real(wp), intent(in) :: x(:)

        self%best_x = x
    end subroutine name_start

    !> When the values so far prove to have been misread. The counts stay.
    pure subroutine forget_best(self)
        type(gate), intent(inout) :: self

        self%best_f = not_a_number
        self%ordinary = 0
    end subroutine forget_best

    !> Records f(x), and returns the value for the search to use: NaN if the evaluation failed.
    real(wp) function admit(self, x, f, outputs, paid) result(value)
        type(gate), intent(inout) :: self
        real(wp), intent(in) :: x(size(self%best_x))
        real(wp), contiguous, intent(in) :: outputs(:)
        real(wp), intent(in) :: f
        logical, intent(in) :: paid  !! false for a value known beforehand, which is not counted

        if (paid) self%nfev = self%nfev + 1
        value = not_a_number
        if (.not. is_finite(f)) then
            if (paid) self%not_finite = self%not_finite + 1
            if (paid) call note_outcome(self%lookout, has_failed=.true.)
            if (self%nfev <= 1 .and. .not. is_finite(self%best_f)) self%best_f = f
            return
        end if
        call note_best(self, x, f, outputs)
        if (paid) call note_outcome(self%lookout, has_failed=is_penalty(f, self%ordinary))
        if (is_penalty(f, self%ordinary)) then
            if (paid) self%penalties = self%penalties + 1
        else
            value = f
            if (self%ordinary > 0) self%ordinary = max(self%ordinary, abs(f))
        end if
    end function admit

    pure subroutine note_best(self, x, f, outputs)
        type(gate), intent(inout) :: self
        real(wp), intent(in) :: x(size(self%best_x))
        real(wp), contiguous, intent(in) :: outputs(:)
        real(wp), intent(in) :: f
        real(wp) :: violation
        logical :: is_feasible

        violation = 0
        is_feasible = .true.
        if (self%limits%count > 0) call judge(self%limits, outputs, violation, is_feasible)
        if (is_finite(self%best_f)) then
            if (f > self%best_f .or. f < self%best_f) self%has_varied = .true.
            if (is_feasible .neqv. self%is_feasible) then
                if (self%is_feasible) return
            else if (is_feasible .or. abs(violation - self%best_violation) <= 0) then
                if (f >= self%best_f) return
            else if (violation > self%best_violation) then
                return
            end if
        end if
        self%best_violation = violation
        self%is_feasible = is_feasible
        self%best_f = f
        self%best_x = x
        if (size(outputs) > 0) self%best_outputs = outputs
    end subroutine note_best

    pure subroutine set_tolerance(self, tolerance)
        type(gate), intent(inout) :: self
        real(wp), intent(in) :: tolerance(:)

        self%limits%tolerance = tolerance
        if (is_finite(self%best_f)) call judge(self%limits, self%best_outputs, self%best_violation, self%is_feasible)
    end subroutine set_tolerance

    !> Calls of the objective whose values do not pass here.
    pure subroutine count_calls(self, calls)
        type(gate), intent(inout) :: self
        integer, intent(in) :: calls

        self%nfev = self%nfev + calls
    end subroutine count_calls

    !> Those of a stored run, in their order. A penalty dwarfs the two smallest of its first values.
    pure subroutine count_earlier(self, f, is_paid, first)
        type(gate), intent(inout) :: self
        real(wp), intent(in) :: f(:)
        logical, intent(in) :: is_paid(:)
        integer, intent(in) :: first
        real(wp) :: least(2)
        integer :: k, seen

        least = huge(least)
        seen = 0
        do k = 1, size(f)
            if (.not. (is_paid(k) .and. is_finite(f(k))) .or. seen == first) cycle
            seen = seen + 1
            least = [min(least(1), abs(f(k))), min(least(2), max(least(1), abs(f(k))))]
        end do
        self%nfev = self%nfev + count(is_paid)
        self%not_finite = self%not_finite + count(is_paid .and. .not. is_finite(f))
        if (seen > 0) self%penalties = self%penalties + count(is_paid .and. is_penalty(f, least(min(seen, 2))))
    end subroutine count_earlier

    !> Values of this size are real ones, so that from now on penalties can be told from them.
    pure subroutine expect_size(self, magnitude)
        type(gate), intent(inout) :: self
        real(wp), intent(in) :: magnitude

        self%ordinary = max(self%ordinary, magnitude)
    end subroutine expect_size

    !> One that passed before there was anything to compare it with.
    pure subroutine count_penalty(self)
        type(gate), intent(inout) :: self

        self%penalties = self%penalties + 1
    end subroutine count_penalty

    elemental logical function is_penalty(f, ordinary)
        real(wp), intent(in) :: f, ordinary

        is_penalty = ordinary > 0 .and. f*(1/penalty_ratio) > ordinary
    end function is_penalty

    pure integer(long) function failures(self)
        type(gate), intent(in) :: self

        failures = self%not_finite + self%penalties
    end function failures

    pure logical function reached_target(self)
        type(gate), intent(in) :: self

        reached_target = is_finite(self%best_f) .and. self%is_feasible
        if (reached_target) reached_target = self%best_f <= self%ftarget .and. self%ftarget > -huge(1.0_wp)
    end function reached_target

    !> Why no further evaluation may be made, or `bobyqa_running`.
    integer function reason_to_stop(self) result(status)
        type(gate), intent(in) :: self

        status = bobyqa_running
        if (self%bell%deadline < huge(1.0_wp) .and. self%nfev > 0) then
            if (seconds() >= self%bell%deadline) status = bobyqa_maxtime_reached
        end if
        if (self%nfev >= self%maxfev) status = bobyqa_maxfev_reached
        if (reached_target(self)) status = bobyqa_ftarget_reached
    end function reason_to_stop

end module bobyqa_gate
