!> Sees early that a fit has no finite minimum: its variables run away along a valley, while the cost levels off.
!>
!> A milestone is a best point at which some variable is three times as large as at the one before. The gains between
!> milestones are those of equal steps in its logarithm. On the way to a finite minimum they end by falling ever faster,
!> while they still matter. Otherwise they fade far below the rise at one standard error, or fall ever more slowly.
module bobyqa_core_divergence
    use bobyqa_kinds, only: wp
    use bobyqa_elementary, only: logarithm, exponential
    implicit none
    private
    public :: milestones, note_best, forget_milestones, keeps_moving, have_gone_far, ends_far_out, values_of

    !> The findings. A run has levelled off if it runs away, but the data would accept ordinary values as well,
    !> and some variables have settled.
    integer, parameter, public :: may_converge = 0, has_levelled_off = 1, has_diverged = 2

    real(wp), parameter :: growth = 3, far_growth = 100
    real(wp), parameter :: loose_error = 10  !! the error of a variable that is undetermined, over its size
    real(wp), parameter :: longest_log_move = 300
    !> The intervals over which the gains must fall: before they count as faded, and before they count as too slow.
    integer, parameter :: fading_intervals = 3, slowing_intervals = 12
    !> In rises at one standard error: a gain that has faded, and one by which the data reject a point.
    real(wp), parameter :: faded_gain = 0.03_wp, significant_gain = 4
    real(wp), parameter :: clear_slowing = 1.2_wp  !! the ratio of two factors by which the slope has fallen
    real(wp), parameter :: least_move = 0.005_wp  !! of a variable along a valley, as a share of twice its size

    type :: milestones
        private
        integer :: count = 0
        !> The latest is the first.
        real(wp) :: f(0:slowing_intervals) = 0
        real(wp), allocatable :: x(:, :)
        real(wp) :: f_before = huge(1.0_wp)  !! the least before the first milestone
        integer, public :: finding = may_converge
    end type milestones

contains

    pure subroutine forget_milestones(self)
        type(milestones), intent(inout) :: self

        self%count = 0
        self%f_before = huge(1.0_wp)
        self%finding = may_converge
    end subroutine forget_milestones

    !> A logarithmic variable counts by its value, as a multiple of that at the origin.
    pure function values_of(x, origin, is_log) result(values)
        real(wp), intent(in) :: x(:), origin(:)
        logical, intent(in) :: is_log(:)
        real(wp) :: values(size(x))
        integer :: i

        values = x
        do i = 1, size(x)
            if (is_log(i)) values(i) = exponential(min(max(x(i) - origin(i), -longest_log_move), longest_log_move))
        end do
    end function values_of

    pure subroutine note_best(self, best_x, f, rise, origin, is_log, lower, upper)
        type(milestones), intent(inout) :: self
        real(wp), intent(in) :: best_x(:), f
        real(wp), intent(in) :: rise  !! of f at one standard error
        real(wp), intent(in) :: origin(:), lower(:), upper(:)
        logical, intent(in) :: is_log(:)
        real(wp) :: x(size(best_x)), passed(size(best_x))
        integer :: stat

        if (self%finding /= may_converge) return
        x = values_of(best_x, origin, is_log)
        passed = merge(1.0_wp, abs(origin), is_log)
        if (self%count > 0) passed = max(passed, abs(self%x(:, 0)))
        if (.not. any(abs(x)/growth > passed)) then
            if (self%count == 0) self%f_before = f
            return
        end if
        stat = 0
        if (.not. allocated(self%x)) allocate (self%x(size(x), 0:slowing_intervals), source=0.0_wp, stat=stat)
        if (stat /= 0) return
        self%x(:, 1:) = self%x(:, :slowing_intervals - 1)
        self%f(1:) = self%f(:slowing_intervals - 1)
        self%x(:, 0) = x
        self%f(0) = f
        self%count = self%count + 1
        self%finding = judgement(self, rise, merge(upper, -lower, x > 0) >= huge(f))
    end subroutine note_best

    !> For a run that is about to succeed: which variables have grown by decades, with no bound ahead of them.
    pure function have_gone_far(self, origin, is_log, lower, upper) result(is_far)
        type(milestones), intent(in) :: self
        real(wp), intent(in) :: origin(:), lower(:), upper(:)
        logical, intent(in) :: is_log(:)
        logical :: is_far(size(origin))

        is_far = self%count > 0 .and. self%finding == may_converge
        if (any(is_far)) is_far = abs(self%x(:, 0))/far_growth > ordinary_sizes(self, origin, is_log) &
            .and. merge(upper, -lower, self%x(:, 0) > 0) >= huge(origin)
    end function have_gone_far

    pure function ordinary_sizes(self, origin, is_log) result(sizes)
        type(milestones), intent(in) :: self
        real(wp), intent(in) :: origin(:)
        logical, intent(in) :: is_log(:)
        real(wp) :: sizes(size(origin))

        sizes = merge(1.0_wp, abs(origin), is_log)
        where (.not. sizes > 0) sizes = abs(self%x(:, min(self%count - 1, slowing_intervals)))
    end function ordinary_sizes

    !> Long steps may cross a valley in too few intervals to judge, and rounding may stop the run in it. So it has also
    !> run away if a variable that has gone far ends undetermined, with another, and the data reject ordinary values.
    pure logical function ends_far_out(self, is_far, errors, x, f, rise, origin, is_log)
        type(milestones), intent(in) :: self
        logical, intent(in) :: is_far(:), is_log(:)
        real(wp), intent(in) :: errors(:), x(:), f, rise, origin(:)
        real(wp) :: sizes(size(x)), ordinary_f
        logical :: is_loose(size(x))
        integer :: k

        is_loose = errors/loose_error > merge(1.0_wp, abs(x), is_log)
        ends_far_out = any(is_loose .and. is_far) .and. count(is_loose) >= min(size(x), 2)
        ! Redundant variables are undetermined too, but they grow only while that gains much.
        ends_far_out = ends_far_out .and. self%count > 1 .and. self%f(1)/2 - f/2 < rise/2
        if (size(x) <= 2 .or. .not. ends_far_out) return  ! no other variable could have settled
        sizes = ordinary_sizes(self, origin, is_log)
        ordinary_f = self%f_before
        do k = min(self%count - 1, slowing_intervals), 0, -1
            if (.not. any(is_loose .and. is_far .and. abs(self%x(:, k))/growth**2 > sizes)) ordinary_f = self%f(k)
        end do
        ends_far_out = (ordinary_f/2 - f/2)/significant_gain > rise/2
    end function ends_far_out

    pure integer function judgement(self, rise, is_open) result(finding)
        type(milestones), intent(in) :: self
        real(wp), intent(in) :: rise
        logical, intent(in) :: is_open(:)  !! whether no bound lies ahead of a variable
        real(wp) :: gains(slowing_intervals)
        integer :: intervals, leader, moving, i, k

        finding = may_converge
        gains = self%f(1:)/2 - self%f(:slowing_intervals - 1)/2
        ! The longest run of intervals over which one variable has grown.
        intervals = 0
        leader = 1
        do i = 1, size(is_open)
            do k = 1, merge(min(self%count - 1, slowing_intervals), 0, is_open(i))
                if (.not. (abs(self%x(i, k - 1))/2 > abs(self%x(i, k)))) exit
                if (k > intervals) leader = i
                intervals = max(intervals, k)
            end do
        end do
        if (intervals < fading_intervals) return
        ! If only one variable keeps moving, the others settle and have their errors. That one is merely undetermined,
        ! as the constant of a term is that the data do not need.
        moving = 0
        do i = 1, size(is_open)
            if (keeps_moving(self, i)) moving = moving + 1
        end do
        if (moving < min(size(is_open), 2)) return
        ! In a curved valley a milestone may lie above the floor, so the gains need not fall at every interval.
        if (gains(1) < min(faded_gain*rise/2, maxval(gains(2:3))) .and. gains(2) < maxval(gains(3:intervals))) then
            finding = has_levelled_off
            if (sum(gains(:intervals))/significant_gain > rise/2 .or. moving == size(is_open)) finding = has_diverged
        else if (intervals == slowing_intervals) then
            if (is_slowing(self, leader)) finding = has_diverged
        end if
    end function judgement

    !> Whether the slope of f by the logarithm of variable i falls as a power does, over the thirds of all the
    !> intervals. Towards a finite minimum it would fall along a line, by ever larger factors.
    pure logical function is_slowing(self, i)
        type(milestones), intent(in) :: self
        integer, intent(in) :: i
        integer, parameter :: third = slowing_intervals/3
        real(wp) :: slopes(3), shares(3)
        integer :: k

        is_slowing = self%f(0) > 0 .and. abs(self%x(i, slowing_intervals)) > 0
        do k = 1, merge(3, 0, is_slowing)
            associate (now => third*(k - 1), before => third*k)
                slopes(k) = (self%f(before) - self%f(now)) &
                    /(logarithm(abs(self%x(i, now))) - logarithm(abs(self%x(i, before))))
                shares(k) = slopes(k)/self%f(before)
            end associate
        end do
        if (is_slowing) is_slowing = shares(1) > 0 .and. shares(1) < shares(2) .and. shares(2) < shares(3)
        if (is_slowing) is_slowing = slopes(1)/slopes(2) > clear_slowing*(slopes(2)/slopes(3))
    end function is_slowing

    !> Whether variable i has moved one way over the last intervals, without slowing much.
    pure logical function keeps_moving(self, i)
        type(milestones), intent(in) :: self
        integer, intent(in) :: i
        real(wp) :: moves(fading_intervals)

        associate (now => self%x(i, :fading_intervals - 1), before => self%x(i, 1:fading_intervals))
            moves = (now/2 - before/2)/max(abs(now), abs(before), tiny(moves))
        end associate
        moves = sign(1.0_wp, moves(1))*moves
        keeps_moving = all(moves > least_move) .and. moves(1) > moves(fading_intervals)/2
    end function keeps_moving

end module bobyqa_core_divergence
