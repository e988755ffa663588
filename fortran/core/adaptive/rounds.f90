!> Plans parallel rounds: the trust-region step goes out beside steps for other radii and beside points
!> that improve the model.
module bobyqa_core_rounds
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_batch, only: batch
    use bobyqa_core_frame, only: frame, to_x, leaves_box
    use bobyqa_core_point_set, only: step
    use bobyqa_core_trust_region, only: trust_region
    use bobyqa_core_neighbourhood, only: neighbourhood
    use bobyqa_core_barrier, only: barrier, guarded_trust_step
    use bobyqa_core_dice, only: dice, throw
    implicit none
    private
    public :: parallel_round, allocate_round, plan_round, note_value, trial_to_judge

    !> Points are kept in x, since taking one in may change the coordinates of the others. The first
    !> `trials` are trust-region steps.
    type :: parallel_round
        type(batch) :: queue
        integer :: trials = 0
        real(wp), allocatable :: x(:, :), f(:), radius(:), length(:), change(:)
    end type parallel_round

contains

    subroutine allocate_round(round, n, workers, stat)
        type(parallel_round), intent(inout) :: round
        integer, intent(in) :: n, workers
        integer, intent(inout) :: stat

        if (stat == 0 .and. workers > 1) allocate (round%x(n, workers), round%f(workers), round%radius(workers), &
            round%length(workers), round%change(workers), round%queue%member(workers), stat=stat)
    end subroutine allocate_round

    !> The round starts with the present step: a trust-region step, or else a geometry step.
    subroutine plan_round(round, here, wall, region, trial, with_step, luck)
        type(parallel_round), intent(inout) :: round
        type(neighbourhood), intent(in) :: here
        type(barrier), intent(inout) :: wall
        type(trust_region), intent(in) :: region
        type(step), intent(inout) :: trial
        logical, intent(in) :: with_step
        type(dice), intent(inout) :: luck
        real(wp) :: centre(here%set%np), length

        call round%queue%empty()
        round%trials = 0
        length = sqrt(trial%length2)
        centre = merge(trial%point, here%set%s, with_step)
        if (with_step) then
            call plan_trials(round, here, wall, region, trial)
        else
            call plan(round, here%space, trial%point)
        end if
        call plan_model_points(round, here%space, centre, max(0.3_wp*length, region%rho()), luck)
    end subroutine plan_round

    !> Steps for radii above and below Δ, in turn.
    subroutine plan_trials(round, here, wall, region, trial)
        type(parallel_round), intent(inout) :: round
        type(neighbourhood), intent(in) :: here
        type(barrier), intent(inout) :: wall
        type(trust_region), intent(in) :: region
        type(step), intent(inout) :: trial
        real(wp) :: radius, longest, shortest
        integer :: attempt
        logical :: binding

        radius = region%radius()
        longest = min(radius, sqrt(trial%length2))
        shortest = longest
        do attempt = 1, max(1, min(size(round%f)/3, 5))
            if (attempt > 1) then
                radius = merge(2.5_wp*longest, shortest/2.5_wp, modulo(attempt, 2) == 0)
                if (radius < region%rho()/2) cycle
                call guarded_trust_step(wall, here, radius, trial, binding)
                if (.not. (trial%change < 0 .and. is_finite(trial%change))) cycle
                if (.not. (trial%length2 > (1.2_wp*longest)**2 .or. radius < shortest)) cycle
                if (leaves_box(here%space, trial%point)) cycle
            end if
            call plan(round, here%space, trial%point)
            round%trials = round%queue%size
            round%radius(round%trials) = radius
            round%length(round%trials) = min(radius, sqrt(trial%length2))
            round%change(round%trials) = trial%change
            longest = max(longest, round%length(round%trials))
            shortest = min(shortest, round%length(round%trials))
        end do
    end subroutine plan_trials

    !> Fills the round with points at this distance from the centre, in scattered directions.
    subroutine plan_model_points(round, space, centre, distance, luck)
        type(parallel_round), intent(inout) :: round
        type(frame), intent(in) :: space
        real(wp), intent(in) :: centre(space%np), distance
        type(dice), intent(inout) :: luck
        real(wp) :: direction(space%np), point(space%np)
        integer :: attempt, i

        direction = 0
        do attempt = 1, 2*size(round%f)
            if (round%queue%size == size(round%f)) exit
            do i = 1, space%n
                direction(i) = throw(luck) - 0.5_wp
            end do
            direction = (distance/sqrt(dot(space%n, direction, direction)))*direction
            where (centre + direction < space%lo .or. centre + direction > space%hi) direction = -direction
            point = min(max(centre + direction, space%lo), space%hi)
            if (.not. leaves_box(space, point)) call plan(round, space, point)
        end do
    end subroutine plan_model_points

    subroutine plan(round, space, u)
        type(parallel_round), intent(inout) :: round
        type(frame), intent(in) :: space
        real(wp), intent(in) :: u(space%np)
        integer :: j, next

        next = round%queue%size + 1
        call to_x(space, u, round%x(:, next))
        do j = 1, next - 1
            if (.not. any(abs(round%x(:, j) - round%x(:, next)) > 0)) return
        end do
        call round%queue%add(next)
    end subroutine plan

    pure subroutine note_value(round, j, f)
        type(parallel_round), intent(inout) :: round
        integer, intent(in) :: j
        real(wp), intent(in) :: f

        round%f(j) = f
        call round%queue%note_told()
    end subroutine note_value

    !> The step that sets the next radius: the best if any went below `best`, otherwise the shortest.
    pure integer function trial_to_judge(round, best) result(judged)
        type(parallel_round), intent(in) :: round
        real(wp), value :: best
        integer :: j

        judged = 0
        if (round%trials == 0) return
        judged = max(1, minloc(round%length(:round%trials), dim=1))
        do j = 1, round%trials
            if (.not. is_finite(round%f(j))) cycle
            if (round%f(j) >= best) cycle
            best = round%f(j)
            judged = j
        end do
    end function trial_to_judge

end module bobyqa_core_rounds
