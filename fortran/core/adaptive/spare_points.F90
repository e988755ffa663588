#include "sizes.h"
!> Points for workers that would otherwise wait.
module bobyqa_core_spare_points
    use bobyqa_kinds, only: wp
    use bobyqa_pending, only: pending
    use bobyqa_tuning
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_frame, only: to_u, leaves_box
    use bobyqa_core_point_set, only: step, aim
    use bobyqa_core_surrogate, only: surrogate, confine
    use bobyqa_core_merit, only: merit_function
    use bobyqa_dice, only: dice, throw
    implicit none
    private
    public :: is_out, other_radius, scatter

contains

    !> Whether a point that is out lies so near the end of the step that it will tell the same.
    logical function is_out(here, out, trial)
        type(surrogate), intent(in) :: here
        type(pending), intent(in) :: out
        type(step), intent(in) :: trial
        real(wp) :: u(NP(here%set))
        integer :: k

        is_out = .false.
        do k = out%count, max(1, out%count - most_compared), -1
            call to_u(here%space, out%x(:, k), u)
            u = u - trial%point
            is_out = dot(N(here%set), u, u) <= same_step**2*trial%length2
            if (is_out) return
        end do
    end function is_out

    !> A radius beyond or short of the steps of this kind that are out, in turn. Zero if there are enough of them.
    pure real(wp) function other_radius(out, kind, length) result(radius)
        type(pending), intent(in) :: out
        integer, intent(in) :: kind
        real(wp), intent(in) :: length  !! of the step that the model asks for
        real(wp) :: longest, shortest
        integer :: k, steps

        longest = length
        shortest = length
        steps = 0
        do k = 1, out%count
            if (out%why(k)%kind /= kind) cycle
            steps = steps + 1
            longest = max(longest, out%why(k)%length)
            shortest = min(shortest, out%why(k)%length)
        end do
        radius = merge(2*longest, shortest/2, modulo(out%count, 2) == 0)
        if (4*steps >= min(out%count, 20) .or. longest > 7*length) radius = 0
    end function other_radius

    !> A predicted step to a point at this distance from the centre, in a scattered direction. False if there
    !> is no room for a new one.
    logical function scatter(here, merit, out, centre, distance, luck, trial) result(found)
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(in) :: merit
        type(pending), intent(in) :: out
        real(wp), intent(in) :: centre(NP(here%set)), distance
        type(dice), intent(inout) :: luck
        type(step), intent(inout) :: trial
        real(wp) :: direction(NP(here%set))
        integer :: attempt, i

        direction = 0
        do attempt = 1, 4
            do i = 1, N(here%set)
                direction(i) = throw(luck) - 0.5_wp
            end do
            direction = (distance*(least_scatter + scatter_range*throw(luck))/sqrt(dot(N(here%set), direction, &
                direction)))*direction
            where (centre + direction < here%space%lo .or. centre + direction > here%space%hi) direction = -direction
            trial%point = min(max(centre + direction, here%space%lo), here%space%hi)
            call confine(here, trial%point)
            call aim(trial, here%set)
            found = trial%length2 > (distance/10)**2
            if (found) found = .not. leaves_box(here%space, trial%point)
            if (found) found = .not. is_out(here, out, trial)
            if (found) exit
        end do
        if (found) call merit%predict(here, trial)
    end function scatter

end module bobyqa_core_spare_points
