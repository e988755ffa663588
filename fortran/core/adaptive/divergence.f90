!> Sees early that a fit has no finite minimum: its variables run away along a valley, while the cost levels off.
!>
!> A milestone is a best point at which some variable is three times as large as at the one before. The gains between
!> milestones are those of equal steps in its logarithm. On the way to a finite minimum they end by falling ever faster,
!> while they still matter. Otherwise they fade far below the rise at one standard error, or fall ever more slowly.
module bobyqa_core_divergence
    use bobyqa_kinds, only: wp
    use bobyqa_elementary, only: logarithm
    implicit none
    private
    public :: milestones, note_best, forget_milestones, keeps_moving, stops_on_the_way

    !> The findings. A run has levelled off if it runs away, but the data would accept ordinary values as well,
    !> and some variables have settled.
    integer, parameter, public :: may_converge = 0, has_levelled_off = 1, has_diverged = 2

    real(wp), parameter :: growth = 3
    !> The intervals over which the gains must fall: before they count as faded, and before they count as too slow.
    integer, parameter :: fading_intervals = 3, slowing_intervals = 12
    !> In rises at one standard error: gains that have faded, or nearly; and one by which the data reject a point.
    real(wp), parameter :: faded_gain = 0.03_wp, nearly_faded_gain = 0.06_wp, significant_gain = 4
    real(wp), parameter :: clear_slowing = 1.2_wp  !! the ratio of two factors by which the slope has fallen
    real(wp), parameter :: least_move = 0.005_wp  !! of a variable along a valley, as a share of twice its size

    type :: milestones
        private
        integer :: count = 0
        !> The latest is the first.
        real(wp) :: f(0:slowing_intervals) = 0
        real(wp), allocatable :: x(:, :)
        integer, public :: finding = may_converge
    end type milestones

contains

    pure subroutine forget_milestones(self)
        type(milestones), intent(inout) :: self

        self%count = 0
        self%finding = may_converge
    end subroutine forget_milestones

    pure subroutine note_best(self, x, f, rise, origin, lower, upper)
        type(milestones), intent(inout) :: self
        real(wp), intent(in) :: x(:), f
        real(wp), intent(in) :: rise  !! of f at one standard error
        real(wp), intent(in) :: origin(:), lower(:), upper(:)
        integer :: stat

        if (self%finding /= may_converge) then
            return
        else if (self%count == 0) then
            if (.not. any(abs(x)/growth > abs(origin))) return
        else
            if (.not. any(abs(x)/growth > max(abs(self%x(:, 0)), abs(origin)))) return
        end if
        stat = 0
        if (.not. allocated(self%x)) allocate (self%x(size(x), 0:slowing_intervals), source=0.0_wp, stat=stat)
        if (stat /= 0) return
        self%x(:, 1:) = self%x(:, :slowing_intervals - 1)
        self%f(1:) = self%f(:slowing_intervals - 1)
        self%x(:, 0) = x
        self%f(0) = f
        self%count = self%count + 1
        self%finding = judgement(self, rise, faded_gain, merge(upper, -lower, x > 0) >= huge(f))
    end subroutine note_best

    !> For a run that is about to succeed. Rounding may have stopped it before its gains had quite faded.
    pure logical function stops_on_the_way(self, rise, lower, upper) result(stops)
        type(milestones), intent(in) :: self
        real(wp), intent(in) :: rise, lower(:), upper(:)

        stops = self%count > fading_intervals .and. self%finding == may_converge
        if (stops) stops = has_diverged == &
            judgement(self, rise, nearly_faded_gain, merge(upper, -lower, self%x(:, 0) > 0) >= huge(rise))
    end function stops_on_the_way

    pure integer function judgement(self, rise, faded, is_open) result(finding)
        type(milestones), intent(in) :: self
        real(wp), intent(in) :: rise, faded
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
        if (gains(1) < min(faded*rise/2, maxval(gains(2:3))) .and. gains(2) < maxval(gains(3:intervals))) then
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
