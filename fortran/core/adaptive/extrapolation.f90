!> Speeds up a fit that creeps along a narrow, curved valley, by extrapolating its path.
!>
!> Far along a valley the variables are close to powers of one another. So each is taken as a + b·Lᵖ through three
!> earlier best points, where L is the variable that grows fastest. A logarithmic variable counts by its value, since
!> the logarithm bends a valley that is straight. It serves only fits: a quadratic model of f alone would lose its
!> curvature at each jump, and then ends at a wrong point more often.
module bobyqa_core_extrapolation
    use bobyqa_kinds, only: wp
    use bobyqa_elementary, only: logarithm, exponential
    use bobyqa_core_divergence, only: values_of
    implicit none
    private
    public :: extrapolation, note_gain, extrapolate, forget_path

    integer, parameter :: gains_apart = 4  !! over n + 1: the gains between two of the points
    !> In the logarithm of L: the stride as a multiple of the last interval, and the shortest and the longest stride.
    real(wp), parameter :: reach = 2, shortest_stride = 1.0e-4_wp, longest_stride = 0.6_wp
    real(wp), parameter :: longest_interval = 5  !! beyond which the search needs no help
    !> A valley moves a second variable, by at least this share of the growth of L.
    real(wp), parameter :: least_share = 0.005_wp
    real(wp), parameter :: lowest_power = -4, highest_power = 4.1_wp  !! so that no midpoint is zero
    integer, parameter :: bisections = 55

    type :: extrapolation
        private
        integer :: count = 0, gains = 0
        real(wp), allocatable :: x(:, :)  !! the latest is the first
        logical, public :: is_due = .false.
    end type extrapolation

contains

    pure subroutine forget_path(self)
        type(extrapolation), intent(inout) :: self

        self%count = 0
        self%is_due = .false.
    end subroutine forget_path

    !> For each new best point of the descent.
    pure subroutine note_gain(self, best_x)
        type(extrapolation), intent(inout) :: self
        real(wp), intent(in) :: best_x(:)
        integer :: stat

        self%gains = self%gains + 1
        if (self%gains < gains_apart*(size(best_x) + 1)) return
        self%gains = 0
        stat = 0
        if (.not. allocated(self%x)) allocate (self%x(size(best_x), 3), source=0.0_wp, stat=stat)
        if (stat /= 0) return
        self%x(:, 3) = self%x(:, 2)
        self%x(:, 2) = self%x(:, 1)
        self%x(:, 1) = best_x
        self%count = self%count + 1
        self%is_due = self%count >= 3
    end subroutine note_gain

    !> False if no variable has grown steadily, or the point would lie outside the bounds.
    logical function extrapolate(self, is_log, lower, upper, x) result(has_point)
        type(extrapolation), intent(inout) :: self
        logical, intent(in) :: is_log(:)
        real(wp), intent(in) :: lower(:), upper(:)
        real(wp), intent(inout) :: x(:)
        real(wp) :: v(size(x), 3), ahead(size(x)), latest, earlier, stride
        integer :: i, k

        self%is_due = .false.
        do k = 1, 3
            v(:, k) = values_of(self%x(:, k), self%x(:, 1), is_log)
        end do
        latest = 0
        earlier = 0
        do i = 1, size(x)
            if (.not. (all(v(i, :) > 0) .or. all(v(i, :) < 0))) cycle
            associate (first => logarithm(abs(v(i, 1))), second => logarithm(abs(v(i, 2))), &
                third => logarithm(abs(v(i, 3))))
                if (.not. min(first - second, second - third) > min(latest, earlier)) cycle
                latest = first - second
                earlier = second - third
            end associate
        end do
        stride = min(reach*latest, longest_stride)
        has_point = stride > shortest_stride .and. max(latest, earlier) < longest_interval &
            .and. count(abs(v(:, 1)/2 - v(:, 2)/2) > least_share*latest*abs(v(:, 1))) > 1
        if (.not. has_point) return
        do i = 1, size(x)
            ahead(i) = continued(v(i, :), stride, latest, earlier)
            has_point = has_point .and. (ahead(i) > 0 .or. .not. is_log(i))
            if (has_point .and. is_log(i)) ahead(i) = self%x(i, 1) + logarithm(ahead(i))
        end do
        has_point = has_point .and. all(ahead >= lower .and. ahead <= upper)
        if (has_point) x = ahead
    end function extrapolate

    !> The next value of a + b·Lᵖ. One that has turned stays where it is. The lengths are in the logarithm of L.
    pure real(wp) function continued(v, stride, latest, earlier)
        real(wp), intent(in) :: v(:), stride, latest, earlier
        real(wp) :: low, high, power
        integer :: k

        continued = v(1)
        if (.not. ((v(1) > v(2) .and. v(2) > v(3)) .or. (v(1) < v(2) .and. v(2) < v(3)))) return
        low = lowest_power
        high = highest_power
        do k = 1, bisections
            power = (low + high)/2
            if (abs(v(2) - v(3))*ratio_of_changes(power, latest, earlier) < abs(v(1) - v(2))) then
                low = power
            else
                high = power
            end if
        end do
        continued = v(1) + (v(1) - v(2))*ratio_of_changes(power, stride, latest)
    end function continued

    !> The change in Lᵖ over an interval, over that in the interval before it.
    pure real(wp) function ratio_of_changes(power, later, earlier) result(ratio)
        real(wp), intent(in) :: power, later, earlier
        real(wp) :: before

        before = 1 - exponential(-power*earlier)
        ratio = later/earlier
        if (abs(before) > 0) ratio = (exponential(power*later) - 1)/before
    end function ratio_of_changes

end module bobyqa_core_extrapolation
