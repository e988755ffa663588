!> Tests whether a rough f still falls into a region where it fails.
!>
!> Near the edge of such a region, rounding or noise hides the slope from the short steps that end a run. Longer steps
!> away from the edge show it: f rises there along a line, whereas from a minimum it rises along a parabola.
module bobyqa_core_edge_test
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_tuning, only: vast
    implicit none
    private
    public :: edge_test, note_failure, begin_edge_test, next_edge_point, absorb_edge_value

    !> The points on one axis, in units of its step: to each side; half way to the failure; two and three steps
    !> away from it; and ever nearer on its side.
    integer, parameter :: above = 1, below = 2, half_way = 3, double = 4, far = 5, near = 6
    real(wp), parameter :: places(near) = [1.0_wp, -1.0_wp, 0.5_wp, -2.0_wp, -3.0_wp, 0.03_wp]
    !> The step, as a share of a typical one: at first, and its factor for each of the further lengths.
    real(wp), parameter :: first_share = 0.1_wp, shortening = 0.1_wp
    integer, parameter :: lengths = 3, most_near_points = 7
    !> Three steps rise three times as far as one along a line, and nine times along a parabola.
    real(wp), parameter :: most_ratio_of_a_line = 7.5_wp
    real(wp), parameter :: clear_rise = 3  !! of one step, over the third difference, which measures the noise

    type :: edge_test
        private
        logical, public :: is_blocked = .false.
        integer :: axis = 0, length = 0, point = 0, near_points = 0
        real(wp) :: f = 0, roughness = 0, side = 1, values(near) = 0
        real(wp), allocatable :: failure(:)  !! the nearest to the best point, as that was when each came
        real(wp), allocatable :: centre(:), steps(:)
    end type edge_test

contains

    pure subroutine note_failure(self, x, best_x, units)
        type(edge_test), intent(inout) :: self
        real(wp), intent(in) :: x(:), best_x(:), units(:)
        integer :: stat

        stat = 0
        if (.not. allocated(self%steps)) then
            allocate (self%failure(size(x)), self%centre(size(x)), self%steps(size(x)), stat=stat)
        else if (distance(self%failure) < distance(x)) then
            return
        end if
        if (stat == 0) self%failure = x
    contains
        pure real(wp) function distance(point)
            real(wp), intent(in) :: point(:)

            distance = maxval(abs(point/2 - best_x/2)/max(units, abs(point/2 - best_x/2)/vast))
        end function distance
    end subroutine note_failure

    !> False unless that failure was near x. A variable near a bound is left out.
    logical function begin_edge_test(self, x, f, roughness, typical_steps, lower, upper) result(is_due)
        type(edge_test), intent(inout) :: self
        real(wp), intent(in) :: x(:), f, roughness, typical_steps(:), lower(:), upper(:)

        is_due = allocated(self%steps)
        if (is_due) is_due = all(abs(self%failure/2 - x/2) <= typical_steps/2)
        if (.not. is_due) return
        self%centre = x
        self%steps = min(first_share*typical_steps, min(upper/2 - x/2, x/2 - lower/2)/2)
        self%f = f
        self%roughness = roughness
        self%is_blocked = .false.
        self%axis = 0
        call next_axis(self)
    end function begin_edge_test

    pure subroutine next_axis(self)
        type(edge_test), intent(inout) :: self

        do
            self%axis = self%axis + 1
            if (self%axis > size(self%steps)) exit
            if (self%steps(self%axis) > 0) exit
        end do
        self%length = 1
        self%point = above
        self%side = 1
    end subroutine next_axis

    !> False when the test is over.
    logical function next_edge_point(self, x) result(has_point)
        type(edge_test), intent(in) :: self
        real(wp), intent(inout) :: x(:)

        has_point = self%axis <= size(self%steps) .and. .not. self%is_blocked
        if (.not. has_point) return
        x = self%centre
        x(self%axis) = x(self%axis) + self%side*places(self%point)*self%steps(self%axis)
    end function next_edge_point

    pure subroutine absorb_edge_value(self, f)
        type(edge_test), intent(inout) :: self
        real(wp), intent(in) :: f
        real(wp) :: rises(3)
        logical :: goes_on

        self%values(self%point) = f
        select case (self%point)
        case (above)
            goes_on = .true.
        case (below)
            goes_on = is_finite(f) .neqv. is_finite(self%values(above))
            if (.not. is_finite(f)) then
                self%side = -1
                self%values(below) = self%values(above)
            end if
        case (half_way)
            goes_on = .not. is_finite(f)  ! or the failure was chance, or the edge is far off
        case (near)
            ! A minimum that is narrow beside these steps may lie between f's linear flank and its overflow.
            self%near_points = self%near_points + 1
            self%is_blocked = self%near_points == most_near_points
            if (is_finite(f)) self%is_blocked = f/2 - self%f/2 <= 2*self%roughness
            goes_on = .not. is_finite(f)
            self%steps(self%axis) = places(near)*self%steps(self%axis)
            self%point = near - 1
        case (double)
            goes_on = is_finite(f)
        case default
            goes_on = is_finite(f)
            if (goes_on) then
                rises = self%values([below, double, far])/16 - self%f/16
                goes_on = rises(1) > max(clear_rise*abs(rises(3) - 3*(rises(2) - rises(1))), 8*epsilon(f)*abs(self%f))
                if (goes_on .and. rises(3) > 2*rises(1) .and. rises(3) < most_ratio_of_a_line*rises(1)) then
                    self%point = near
                    self%near_points = 0
                    return
                end if
            end if
            goes_on = goes_on .and. self%length < lengths
            self%length = self%length + 1
            self%steps(self%axis) = shortening*self%steps(self%axis)
            self%point = 0
            self%side = 1
        end select
        self%point = self%point + 1
        if (.not. goes_on) call next_axis(self)
    end subroutine absorb_edge_value

end module bobyqa_core_edge_test
