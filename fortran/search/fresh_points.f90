!> Random points for a discrete search whose evaluations fail: to find a first value, and to show that the objective
!> still works without paying for any point twice.
module bobyqa_fresh_points
    use bobyqa_kinds, only: wp, infinity, is_finite
    use bobyqa_choices, only: continuous
    use bobyqa_dice, only: dice, throw
    use bobyqa_pending, only: pending
    use bobyqa_point_record, only: visit_at
    use bobyqa_visits, only: visits, coordinate, value_at, pitch, is_ordered, keeps_limits
    use bobyqa_lattice_descent, only: walker, made_allowed, first_radius
    implicit none
    private
    public :: opening_point, safe_point

    integer, parameter :: most_throws = 100
    !> The searches in vain for a point within the kept constraints, times the square of the number of variables.
    integer, parameter :: refusal_work = 40000
    real(wp), parameter :: slight_move = 1.0e-6_wp  !! of a continuous variable, as a share of its unit

contains

    !> The start; and then points ever further from it. False if no new one can be found.
    logical function opening_point(walk, ground, out, start, luck, x) result(has_point)
        type(walker), intent(inout) :: walk
        type(visits), intent(in) :: ground
        type(pending), intent(in) :: out
        real(wp), intent(in) :: start(:)
        type(dice), intent(inout) :: luck
        real(wp), intent(inout) :: x(:)
        real(wp) :: width
        integer :: i, try, refusals

        x = start
        has_point = .false.
        refusals = 0
        do try = 1, merge(most_throws, 0, ground%count < most_throws*ground%n)
            if (made_allowed(walk, ground, out, x, 0)) then
                has_point = visit_at(ground, x) == 0
            else
                refusals = refusals + 1
            end if
            if (has_point .or. refusals > refusal_work/ground%n**2) return
            width = min(first_radius*(1 + ground%count/4 + try/4), 1.0_wp)
            do i = 1, ground%n
                x(i) = value_at(ground, i, coordinate(ground%sets(i), start(i)) &
                    + width*ground%unit(i)*(2*throw(luck) - 1))
            end do
        end do
    end function opening_point

    !> A new point that is likely to have a value. It lies beside a visit that has one, and of those that are tried it
    !> is the furthest from any failure. False if there is none.
    logical function safe_point(ground, luck, x) result(has_point)
        type(visits), intent(in) :: ground
        type(dice), intent(inout) :: luck
        real(wp), intent(inout) :: x(:)
        real(wp) :: y(ground%n), distance, furthest
        integer :: k, try

        furthest = -1
        do try = 1, most_throws
            k = 1 + int(throw(luck)*ground%count)
            if (.not. is_finite(ground%f(k))) cycle
            y = ground%x(:, k)
            call nudge(ground, luck, y)
            if (visit_at(ground, y) > 0 .or. .not. keeps_limits(ground, y)) cycle
            distance = infinity
            do k = 1, ground%count
                if (.not. is_finite(ground%f(k))) distance = min(distance, sum(((ground%x(:, k) - y)/ground%unit)**2))
            end do
            if (distance > furthest) x = y
            furthest = max(furthest, distance)
        end do
        has_point = furthest >= 0
    end function safe_point

    !> Moves one variable as little as it can: a continuous one, if there is any.
    subroutine nudge(ground, luck, x)
        type(visits), intent(in) :: ground
        type(dice), intent(inout) :: luck
        real(wp), intent(inout) :: x(:)
        real(wp) :: length
        integer :: i

        i = 1 + int(throw(luck)*ground%n)
        do while (ground%sets(i)%form /= continuous .and. any(ground%sets%form == continuous))
            i = modulo(i, ground%n) + 1
        end do
        length = merge(pitch(ground, i, x(i)), 1.0_wp, is_ordered(ground%sets(i)))
        if (ground%sets(i)%form == continuous) length = slight_move*ground%unit(i)*throw(luck)
        x(i) = value_at(ground, i, coordinate(ground%sets(i), x(i)) + sign(length, throw(luck) - 0.5_wp))
    end subroutine nudge

end module bobyqa_fresh_points
