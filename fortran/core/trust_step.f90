!> The trust-region step: conjugate gradients inside the sphere, then rotations on it (Powell 2009,
!> section 3). A variable that meets a bound is held there for the rest of the step.
module bobyqa_core_trust_step
    use bobyqa_kinds, only: wp, long, lanes
    use bobyqa_core_vectors, only: padded, dot, three_dots, place_of_largest
    use bobyqa_core_interpolation, only: interpolation_set, step, aim
    use bobyqa_core_model, only: quadratic, hessian_product
    implicit none
    private
    public :: trust_search, allocate_search, trust_step

    type :: trust_search
        !> A stage ends when it gains, or can gain, no more than this share of the reduction so far.
        real(wp) :: tolerance = 0.01_wp
        !> κ: the least positive curvature met, or zero if the step reached the sphere.
        real(wp) :: curvature = 0
        real(wp) :: reduction = 0
        integer :: free_count = 0
        real(wp), allocatable :: free(:)         !! 1 for a free variable, 0 for a held one
        integer, allocatable :: near(:)          !! the free variables with a bound in reach
        integer :: near_count = 0
        real(wp), allocatable :: g(:)            !! the gradient to use, which the caller sets
        real(wp), allocatable :: p(:), gp(:)     !! a direction, and G times it
        real(wp), allocatable :: pq(:)           !! the free part of the gradient at s + d
        real(wp), allocatable :: pd(:), gpd(:)   !! the free part of d, and G times it
    end type trust_search

contains

    subroutine allocate_search(work, set, stat)
        type(trust_search), intent(inout) :: work
        type(interpolation_set), intent(in) :: set
        integer, intent(inout) :: stat

        if (stat == 0) allocate (work%free(set%np), work%g(set%np), work%p(set%np), work%gp(set%np), &
            work%pq(set%np), work%pd(set%np), work%gpd(set%np), source=0.0_wp, stat=stat)
        if (stat == 0) allocate (work%near(set%n), stat=stat)
    end subroutine allocate_search

    !> Approximately minimises g·d + dᵀG d/2 within the radius and the box, for g = `work%g`. Sets all of
    !> the step but `yd`; its `change` is the model's own.
    subroutine trust_step(work, set, model, lo, hi, radius, trial)
        type(trust_search), intent(inout) :: work
        type(interpolation_set), intent(in) :: set
        type(quadratic), intent(in) :: model
        real(wp), intent(in) :: lo(set%np), hi(set%np), radius
        type(step), intent(inout) :: trial
        logical :: on_sphere
        integer(long) :: i

        call begin(work, set, lo, hi, radius, trial)
        call conjugate_gradients(work, set, model, lo, hi, radius, trial, on_sphere)
        if (on_sphere) call rotations(work, set, model, lo, hi, trial)
        ! A held variable's place in `point` was set, exactly, when it was held.
        !$omp simd
        do i = 1, padded(set%n)
            trial%point(i) = min(max(trial%point(i) + work%free(i)*trial%d(i), lo(i)), hi(i))
            work%p(i) = model%g(i) + trial%gd(i)/2
        end do
        call aim(trial, set)
        trial%change = dot(set%n, work%p, trial%d)
    end subroutine trust_step

    subroutine begin(work, set, lo, hi, radius, trial)
        type(trust_search), intent(inout) :: work
        type(interpolation_set), intent(in) :: set
        real(wp), intent(in) :: lo(set%np), hi(set%np), radius
        type(step), intent(inout) :: trial
        integer(long) :: i, in_reach

        in_reach = 0
        !$omp simd reduction(+:in_reach)
        do i = 1, padded(set%n)
            trial%point(i) = set%s(i)
            trial%d(i) = 0
            trial%gd(i) = 0
            work%free(i) = 1
            work%p(i) = 0
            if (min(set%s(i) - lo(i), hi(i) - set%s(i)) <= radius) in_reach = in_reach + 1
        end do
        work%reduction = 0
        work%curvature = 0
        work%free_count = set%n
        work%near_count = 0
        if (in_reach == 0) return
        do i = 1, set%n
            if (min(set%s(i) - lo(i), hi(i) - set%s(i)) > radius) cycle
            if ((set%s(i) <= lo(i) .and. work%g(i) >= 0) .or. (set%s(i) >= hi(i) .and. work%g(i) <= 0)) then
                work%free(i) = 0
                work%free_count = work%free_count - 1
            else
                work%near_count = work%near_count + 1
                work%near(work%near_count) = int(i)
            end if
        end do
    end subroutine begin

    !> Holds the variable in place `slot` of `near` on this bound.
    pure subroutine hold(work, trial, slot, bound)
        type(trust_search), intent(inout) :: work
        type(step), intent(inout) :: trial
        integer, intent(in) :: slot
        real(wp), intent(in) :: bound

        trial%point(work%near(slot)) = bound
        work%free(work%near(slot)) = 0
        work%free_count = work%free_count - 1
        work%near(slot) = work%near(work%near_count)
        work%near_count = work%near_count - 1
    end subroutine hold

    subroutine conjugate_gradients(work, set, model, lo, hi, radius, trial, on_sphere)
        type(trust_search), intent(inout) :: work
        type(interpolation_set), intent(in) :: set
        type(quadratic), intent(in) :: model
        real(wp), intent(in) :: lo(set%np), hi(set%np), radius
        type(step), intent(inout) :: trial
        logical, intent(out) :: on_sphere
        real(wp) :: free_radius2, room, qq, old_qq, pp, dp, pgp, to_sphere, length, bound, gain
        integer :: searches, slot
        integer(long) :: i, n

        n = padded(set%n)
        on_sphere = .false.
        free_radius2 = radius**2
        room = free_radius2
        searches = 0
        old_qq = 1
        do
            call free_gradient(set%n, work%free, work%g, trial%gd, work%pq, qq)
            if (.not. qq*free_radius2 > (work%tolerance*work%reduction)**2) return
            work%p(:n) = merge(0.0_wp, qq/old_qq, searches == 0)*work%p(:n) - work%pq(:n)
            call hessian_product(model, set, work%p, trial%yd, work%gp)
            call three_dots(set%n, work%p, work%p, trial%d, work%gp, pp, dp, pgp)
            to_sphere = distance_to_sphere(room, dp, pp)
            length = to_sphere
            if (pgp > 0) length = min(length, qq/pgp)
            call stop_at_bound(work, set, lo, hi, trial, length, slot, bound)

            !$omp simd
            do i = 1, n
                trial%d(i) = trial%d(i) + length*work%p(i)
                trial%gd(i) = trial%gd(i) + length*work%gp(i)
            end do
            room = room - length*(2*dp + length*pp)
            gain = max(length*(qq - length*pgp/2), 0.0_wp)
            work%reduction = work%reduction + gain
            old_qq = qq
            searches = searches + 1
            if (slot > 0) then
                free_radius2 = free_radius2 - trial%d(work%near(slot))**2
                call hold(work, trial, slot, bound)
                searches = 0
            else if (pgp > 0 .and. length > 0) then
                if (.not. work%curvature > 0 .or. pgp < work%curvature*pp) work%curvature = pgp/pp
            end if
            on_sphere = room <= 0 .or. (slot == 0 .and. length >= to_sphere)
            if (on_sphere) return
            if (slot == 0 .and. (searches >= work%free_count .or. .not. gain > work%tolerance*work%reduction)) return
        end do
    end subroutine conjugate_gradients

    !> The positive root of pp a² + 2 dp a = room, without cancellation.
    pure real(wp) function distance_to_sphere(room, dp, pp) result(a)
        real(wp), intent(in) :: room, dp, pp
        real(wp) :: root

        root = sqrt(pp*room + dp**2)
        if (dp < 0) then
            a = (root - dp)/pp
        else
            a = room/(root + dp)
        end if
    end function distance_to_sphere

    !> Shortens a search along p that would cross a bound. `slot` is zero if none is met.
    pure subroutine stop_at_bound(work, set, lo, hi, trial, length, slot, bound)
        type(trust_search), intent(in) :: work
        type(interpolation_set), intent(in) :: set
        real(wp), intent(in) :: lo(set%np), hi(set%np)
        type(step), intent(in) :: trial
        real(wp), intent(inout) :: length
        integer, intent(out) :: slot
        real(wp), intent(out) :: bound
        real(wp) :: ahead, gap
        integer :: i, j

        slot = 0
        bound = 0
        do j = 1, work%near_count
            i = work%near(j)
            ahead = merge(hi(i), lo(i), work%p(i) > 0)
            gap = abs(ahead - (set%s(i) + trial%d(i)))
            if (gap < length*abs(work%p(i))) then
                length = gap/abs(work%p(i))
                slot = j
                bound = ahead
            end if
        end do
    end subroutine stop_at_bound

    subroutine rotations(work, set, model, lo, hi, trial)
        type(trust_search), intent(inout) :: work
        type(interpolation_set), intent(in) :: set
        type(quadratic), intent(in) :: model
        real(wp), intent(in) :: lo(set%np), hi(set%np)
        type(step), intent(inout) :: trial
        real(wp) :: dd, dq, qq, dgd, spread, limit, bound, phi, gain, cosine, sine
        integer :: slot, turn
        logical :: newly_held
        integer(long) :: i, n

        n = padded(set%n)
        work%curvature = 0
        newly_held = .true.
        ! Each turn holds a variable or gains its share, so this limit binds only on corrupt numbers.
        do turn = 1, set%n + 1000
            if (work%free_count < 2) return
            if (newly_held) call split_off_free_part(work, set, model, trial)
            call free_gradient(set%n, work%free, work%g, trial%gd, work%pq, qq)
            call three_dots(set%n, work%pd, work%pd, work%pq, work%gpd, dd, dq, dgd)
            spread = dd*qq - dq**2
            if (.not. spread > (work%tolerance*work%reduction)**2) return
            spread = sqrt(spread)
            work%p(:n) = (dq/spread)*work%pd(:n) - (dd/spread)*work%pq(:n)
            call limit_angle(work, set, lo, hi, limit, slot, bound)
            if (limit > 0) then
                call hessian_product(model, set, work%p, trial%yd, work%gp)
                call best_angle(limit, dq, spread, dgd, dot(set%n, work%pd, work%gp), &
                    dot(set%n, work%p, work%gp), phi, gain)
                if (.not. gain > 0) return
                sine = 2*phi/(1 + phi**2)
                cosine = 1 - phi*sine
                !$omp simd
                do i = 1, n
                    trial%d(i) = trial%d(i) + (sine*work%p(i) - phi*sine*work%pd(i))
                    trial%gd(i) = trial%gd(i) + (sine*work%gp(i) - phi*sine*work%gpd(i))
                    work%pd(i) = work%free(i)*trial%d(i)
                    work%gpd(i) = cosine*work%gpd(i) + sine*work%gp(i)
                end do
                work%reduction = work%reduction + gain
                if (phi < limit) slot = 0
                if (slot == 0 .and. gain <= work%tolerance*work%reduction) return
            end if
            newly_held = slot > 0
            if (newly_held) call hold(work, trial, slot, bound)
        end do
    end subroutine rotations

    !> Sets pd and gpd. The product is needed only if a held variable has moved.
    subroutine split_off_free_part(work, set, model, trial)
        type(trust_search), intent(inout) :: work
        type(interpolation_set), intent(in) :: set
        type(quadratic), intent(in) :: model
        type(step), intent(inout) :: trial
        integer(long) :: i

        !$omp simd
        do i = 1, padded(set%n)
            work%pd(i) = work%free(i)*trial%d(i)
            work%gpd(i) = trial%gd(i)
            work%p(i) = trial%d(i) - work%pd(i)
        end do
        if (work%free_count == set%n) return
        if (dot(set%n, work%p, work%p) > 0) call hessian_product(model, set, work%pd, trial%yd, work%gpd)
    end subroutine split_off_free_part

    !> The largest φ = tan(θ/2), up to 1, by which pd can turn towards p before a variable meets a bound.
    pure subroutine limit_angle(work, set, lo, hi, limit, slot, bound)
        type(trust_search), intent(in) :: work
        type(interpolation_set), intent(in) :: set
        real(wp), intent(in) :: lo(set%np), hi(set%np)
        real(wp), intent(out) :: limit, bound
        integer, intent(out) :: slot
        real(wp) :: edge, gap, slack, excess, approach
        integer :: i, j, side

        limit = 1
        slot = 0
        bound = 0
        do j = 1, work%near_count
            i = work%near(j)
            do side = -1, 1, 2
                edge = merge(lo(i), hi(i), side < 0)
                gap = side*(edge - set%s(i))
                slack = max(gap - side*work%pd(i), 0.0_wp)
                excess = work%pd(i)**2 + work%p(i)**2 - gap**2
                approach = 1
                if (slack > 0) then
                    if (excess <= 0) cycle
                    approach = sqrt(excess) + side*work%p(i)
                end if
                if (slack < limit*approach) then
                    limit = slack/approach
                    slot = j
                    bound = edge
                end if
            end do
        end do
    end subroutine limit_angle

    !> Samples the reduction on (0, limit], and refines an interior best sample by a parabola.
    pure subroutine best_angle(limit, dq, spread, dgd, dgp, pgp, phi, gain)
        real(wp), intent(in) :: limit, dq, spread, dgd, dgp, pgp
        real(wp), intent(out) :: phi, gain
        integer, parameter :: most = 3*lanes
        real(wp) :: gains(0:most), spacing
        integer :: i, samples, best

        samples = int(17*limit + 3.1_wp)
        spacing = limit/samples
        gains(0) = 0
        do i = 1, most
            gains(i) = reduction_at(i*spacing)
        end do
        best = place_of_largest(samples, gains(1))
        gain = gains(best)
        phi = limit
        if (best == samples .or. .not. gain > 0) return
        phi = spacing*(best + (gains(best + 1) - gains(best - 1))/(2*(2*gain - gains(best - 1) - gains(best + 1))))
        gain = reduction_at(phi)
    contains
        pure real(wp) function reduction_at(t)
            real(wp), intent(in) :: t
            real(wp) :: sine

            sine = 2*t/(1 + t**2)
            reduction_at = sine*(t*dq + spread - sine/2*(pgp + t*(t*dgd - 2*dgp)))
        end function reduction_at
    end subroutine best_angle

    !> pq = free∘(g + gd), and its squared length.
    pure subroutine free_gradient(n, free, g, gd, pq, qq)
        integer, value :: n
        real(wp), intent(in) :: free(*), g(*), gd(*)
        real(wp), intent(inout) :: pq(*)
        real(wp), intent(out) :: qq

        pq(:padded(n)) = free(:padded(n))*(g(:padded(n)) + gd(:padded(n)))
        qq = dot(n, pq, pq)
    end subroutine free_gradient

end module bobyqa_core_trust_step
