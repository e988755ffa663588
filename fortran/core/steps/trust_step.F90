#include "sizes.h"
!> The trust-region step: conjugate gradients inside the sphere, then rotations on it (Powell 2009,
!> section 3). A variable that meets a bound is held there for the rest of the step.
module bobyqa_core_trust_step
    use bobyqa_kinds, only: wp, long
    use bobyqa_core_vectors, only: padded, dot, three_dots, place_of_largest
    use bobyqa_core_point_set, only: point_set, step, aim
    use bobyqa_core_quadratic, only: quadratic, hessian_product
    implicit none
    private
    public :: trust_step

contains

    !> Approximately minimises g·d + dᵀG d/2 within the radius and the box. Sets all of the step but `yd`;
    !> its `change` is the model's own, whatever g is.
    subroutine trust_step(set, model, g, lo, hi, radius, tolerance, trial)
        type(point_set), intent(in) :: set
        type(quadratic), intent(in) :: model
        real(wp), intent(in) :: g(NP(set)), lo(NP(set)), hi(NP(set)), radius
        !> A stage ends when it gains, or can gain, no more than this share of the reduction so far.
        real(wp), intent(in) :: tolerance
        type(step), intent(inout) :: trial
        real(wp) :: free(NP(set))             ! 1 for a free variable, 0 for a held one
        real(wp) :: p(NP(set)), gp(NP(set))    ! a direction, and G times it
        real(wp) :: pq(NP(set))               ! the free part of the gradient at s + d
        real(wp) :: pd(NP(set)), gpd(NP(set))  ! the free part of d, and G times it
        integer :: near(N(set))               ! the free variables with a bound in reach
        real(wp) :: reduction
        integer :: free_count, near_count
        integer(long) :: i, n
        logical :: on_sphere

        n = padded(N(set))
        call begin()
        call conjugate_gradients()
        if (on_sphere) call rotations()
        ! A held variable's place in `point` was set, exactly, when it was held.
        !$omp simd
        do i = 1, n
            trial%point(i) = min(max(trial%point(i) + free(i)*trial%d(i), lo(i)), hi(i))
            p(i) = model%g(i) + trial%gd(i)/2
        end do
        call aim(trial, set)
        trial%change = dot(N(set), p, trial%d)
    contains
        subroutine begin()
            integer(long) :: i, in_reach

            in_reach = 0
            !$omp simd reduction(+:in_reach)
            do i = 1, n
                trial%point(i) = set%s(i)
                trial%d(i) = 0
                trial%gd(i) = 0
                free(i) = 1
                p(i) = 0
                gp(i) = 0
                if (min(set%s(i) - lo(i), hi(i) - set%s(i)) <= radius) in_reach = in_reach + 1
            end do
            reduction = 0
            trial%curvature = 0
            free_count = N(set)
            near_count = 0
            if (in_reach == 0) return
            do i = 1, N(set)
                if (min(set%s(i) - lo(i), hi(i) - set%s(i)) > radius) cycle
                if ((set%s(i) <= lo(i) .and. g(i) >= 0) .or. (set%s(i) >= hi(i) .and. g(i) <= 0)) then
                    free(i) = 0
                    free_count = free_count - 1
                else
                    near_count = near_count + 1
                    near(near_count) = int(i)
                end if
            end do
        end subroutine begin

        !> Holds the variable in place `slot` of `near` on this bound.
        subroutine hold(slot, bound)
            integer, intent(in) :: slot
            real(wp), intent(in) :: bound

            trial%point(near(slot)) = bound
            free(near(slot)) = 0
            free_count = free_count - 1
            near(slot) = near(near_count)
            near_count = near_count - 1
        end subroutine hold

        subroutine conjugate_gradients()
            real(wp) :: free_radius2, room, qq, over_qq, kept, pp, dp, pgp, length, bound, gain
            integer :: searches, slot
            integer(long) :: i

            on_sphere = .false.
            free_radius2 = radius**2
            room = free_radius2
            searches = 0
            over_qq = 0
            do
                pq(:n) = free(:n)*(g(:n) + trial%gd(:n))
                qq = dot(N(set), pq, pq)
                if (.not. qq*free_radius2 > (tolerance*reduction)**2) return
                ! The product is with the gradient, and not with p, so that it need not wait for qq.
                call hessian_product(model, set, pq, gpd)
                kept = merge(0.0_wp, qq*over_qq, searches == 0)
                p(:n) = kept*p(:n) - pq(:n)
                gp(:n) = kept*gp(:n) - gpd(:n)
                call three_dots(N(set), p, p, trial%d, gp, pp, dp, pgp)
                length = 0
                if (pgp > 0) length = qq/pgp
                on_sphere = .not. (pgp > 0 .and. length*(2*dp + length*pp) < room)
                if (on_sphere) length = distance_to_sphere(room, dp, pp)
                call stop_at_bound(near_count, near, set%s, trial%d, p, lo, hi, length, slot, bound)

                !$omp simd
                do i = 1, n
                    trial%d(i) = trial%d(i) + length*p(i)
                    trial%gd(i) = trial%gd(i) + length*gp(i)
                end do
                room = room - length*(2*dp + length*pp)
                gain = max(length*(qq - length*pgp/2), 0.0_wp)
                reduction = reduction + gain
                over_qq = 1/qq
                searches = searches + 1
                if (slot > 0) then
                    free_radius2 = free_radius2 - trial%d(near(slot))**2
                    call hold(slot, bound)
                    searches = 0
                else if (pgp > 0 .and. length > 0) then
                    if (.not. trial%curvature > 0 .or. pgp < trial%curvature*pp) trial%curvature = pgp/pp
                end if
                on_sphere = room <= 0 .or. (slot == 0 .and. on_sphere)
                if (on_sphere) return
                if (slot == 0 .and. (searches >= free_count .or. .not. gain > tolerance*reduction)) return
            end do
        end subroutine conjugate_gradients

        subroutine rotations()
            real(wp) :: dd, dq, qq, dgd, spread, limit, bound, phi, gain, cosine, sine
            integer :: slot, turn
            logical :: newly_held
            integer(long) :: i

            trial%curvature = 0
            newly_held = .true.
            ! Each turn holds a variable or gains its share, so this limit binds only on corrupt numbers.
            do turn = 1, N(set) + 1000
                if (free_count < 2) return
                if (newly_held) call split_off_free_part()
                pq(:n) = free(:n)*(g(:n) + trial%gd(:n))
                qq = dot(N(set), pq, pq)
                call three_dots(N(set), pd, pd, pq, gpd, dd, dq, dgd)
                spread = dd*qq - dq**2
                if (.not. spread > (tolerance*reduction)**2) return
                spread = sqrt(spread)
                p(:n) = (1/spread)*(dq*pd(:n) - dd*pq(:n))
                call limit_angle(near_count, near, set%s, pd, p, lo, hi, limit, slot, bound)
                if (limit > 0) then
                    call hessian_product(model, set, p, gp)
                    call best_angle(limit, dq, spread, dgd, dot(N(set), pd, gp), dot(N(set), p, gp), phi, gain)
                    if (.not. gain > 0) return
                    sine = 2*phi/(1 + phi**2)
                    cosine = 1 - phi*sine
                    !$omp simd
                    do i = 1, n
                        trial%d(i) = trial%d(i) + (sine*p(i) - phi*sine*pd(i))
                        trial%gd(i) = trial%gd(i) + (sine*gp(i) - phi*sine*gpd(i))
                        pd(i) = free(i)*trial%d(i)
                        gpd(i) = cosine*gpd(i) + sine*gp(i)
                    end do
                    reduction = reduction + gain
                    if (phi < limit) slot = 0
                    if (slot == 0 .and. gain <= tolerance*reduction) return
                end if
                newly_held = slot > 0
                if (newly_held) call hold(slot, bound)
            end do
        end subroutine rotations

        !> Sets pd and gpd. The product is needed only if a held variable has moved.
        subroutine split_off_free_part()
            integer(long) :: i

            !$omp simd
            do i = 1, n
                pd(i) = free(i)*trial%d(i)
                gpd(i) = trial%gd(i)
                p(i) = trial%d(i) - pd(i)
            end do
            if (free_count == N(set)) return
            if (dot(N(set), p, p) > 0) call hessian_product(model, set, pd, gpd)
        end subroutine split_off_free_part
    end subroutine trust_step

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

    !> Shortens a search from s + d along p that would cross a bound. `slot` is zero if none is met.
    pure subroutine stop_at_bound(count, near, s, d, p, lo, hi, length, slot, bound)
        integer, intent(in) :: count, near(count)
        real(wp), intent(in) :: s(*), d(*), p(*), lo(*), hi(*)
        real(wp), intent(inout) :: length
        integer, intent(out) :: slot
        real(wp), intent(out) :: bound
        real(wp) :: ahead, gap
        integer :: i, j

        slot = 0
        bound = 0
        do j = 1, count
            i = near(j)
            ahead = merge(hi(i), lo(i), p(i) > 0)
            gap = abs(ahead - (s(i) + d(i)))
            if (gap < length*abs(p(i))) then
                length = gap/abs(p(i))
                slot = j
                bound = ahead
            end if
        end do
    end subroutine stop_at_bound

    !> The largest φ = tan(θ/2), up to 1, by which pd can turn towards p before a variable meets a bound.
    pure subroutine limit_angle(count, near, s, pd, p, lo, hi, limit, slot, bound)
        integer, intent(in) :: count, near(count)
        real(wp), intent(in) :: s(*), pd(*), p(*), lo(*), hi(*)
        real(wp), intent(out) :: limit, bound
        integer, intent(out) :: slot
        real(wp) :: edge, gap, slack, excess, approach
        integer :: i, j, side

        limit = 1
        slot = 0
        bound = 0
        do j = 1, count
            i = near(j)
            do side = -1, 1, 2
                edge = merge(lo(i), hi(i), side < 0)
                gap = side*(edge - s(i))
                slack = max(gap - side*pd(i), 0.0_wp)
                excess = pd(i)**2 + p(i)**2 - gap**2
                approach = 1
                if (slack > 0) then
                    if (excess <= 0) cycle
                    approach = sqrt(excess) + side*p(i)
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
        integer, parameter :: most_angles = 24
        real(wp) :: gains(0:most_angles), spacing
        integer :: i, samples, best

        samples = int(17*limit + 3.1_wp)
        spacing = limit/samples
        gains(0) = 0
        do i = 1, most_angles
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

end module bobyqa_core_trust_step
