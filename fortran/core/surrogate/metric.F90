#include "sizes.h"
!> Changes of variables that make the valley rounder, so that the trust region and the least-change
!> update follow it. Each is a product of maps u = (I + a bᵀ) u′.
!>
!> For a change the surrogate must be unloaded: H is void until it is formed afresh.
module bobyqa_core_metric
    use bobyqa_kinds, only: wp, long
    use bobyqa_tuning
    use bobyqa_core_vectors, only: dot, rotate
    use bobyqa_core_frame, only: frame, measure_box, room_above, room_below, half_width, &
        times_axes, couple, decouple
    use bobyqa_core_quadratic, only: is_explicit
    use bobyqa_core_surrogate, only: surrogate, transform
    implicit none
    private
    public :: is_round, follow_valley, align_near_bounds

contains

    !> Whether the curvatures are so alike that a change would not repay its cost. That is known only if M is the whole
    !> Hessian. The cross terms of a variable that is to stay aligned do not count, since no change would remove them;
    !> nor does a variable that is on a bound.
    pure logical function is_round(here, radius)
        type(surrogate), intent(in) :: here
        real(wp), intent(in) :: radius
        logical :: may_turn(N(here%set))
        real(wp) :: trace, squares
        integer :: j, counted

        is_round = .false.
        if (.not. is_explicit(here%set)) return
        trace = 0
        squares = 0
        counted = 0
        do j = 1, N(here%set)
            may_turn(j) = here%space%coupled(j)
            if (.not. may_turn(j)) may_turn(j) = room(here%space, j) > 2*radius
            if (here%set%s(j) <= here%space%lo(j) .or. here%set%s(j) >= here%space%hi(j)) cycle
            counted = counted + 1
            associate (column => here%model%explicit(1:j, j))
                trace = trace + abs(column(j))
                squares = squares + column(j)**2
                if (may_turn(j)) squares = squares + 2*sum(column(:j - 1)**2, may_turn(:j - 1))
            end associate
        end do
        is_round = counted*squares <= (1 + slight_spread)*trace**2
    end function is_round

    !> Stretches each principal axis of the Hessian by a negative power of its curvature.
    subroutine follow_valley(here, radius, rho, typical, roots)
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: radius, rho
        real(wp), intent(in) :: typical(N(here%set))  !! the first steps, in x
        integer, intent(in) :: roots
        real(wp) :: factors(N(here%set)), a(NP(here%set)), factor
        integer :: j
#ifdef FIXED_N
        real(wp) :: axes(FIXED_NP, FIXED_N)
#else
        real(wp), allocatable :: axes(:, :)
        integer :: stat

        allocate (axes(NP(here%set), N(here%set)), stat=stat)
        if (stat /= 0) return
#endif

        do j = 1, N(here%set)
            if (room(here%space, j) > 2*radius) call couple(here%space, j)
        end do
        call principal_axes(here%space, here%model%explicit(1:N(here%set), :N(here%set)), axes, factors)
        call stretches(factors, roots)
        do j = 1, N(here%set)
            factor = factors(j)
            if (factor > 1) factor = min(factor, max(1.0_wp, widest_stretch(here%space, axes(:, j), rho, typical)))
            if (abs(factor - 1) < least_stretch) cycle
            a = (factor - 1)*axes(:, j)
            call transform(here, a, axes(:, j))
        end do
        call measure_box(here%space)
    end subroutine follow_valley

    !> Aligns every coupled variable that a step of this length could take out of its bounds.
    subroutine align_near_bounds(here, length)
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: length
        integer :: i

        do i = 1, N(here%set)
            if (here%space%coupled(i) .and. room(here%space, i) <= length) call align(here, i)
        end do
        call measure_box(here%space)
    end subroutine align_near_bounds

    pure real(wp) function room(space, i)
        type(frame), intent(in) :: space
        integer, intent(in) :: i

        room = min(room_below(space, i, space%base(i)), room_above(space, i, space%base(i)))
    end function room

    !> A reflection among the coupled coordinates, which keeps the metric, and then a shear that removes
    !> the aligned coordinates from row i of L.
    subroutine align(here, i)
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: i
        real(wp) :: a(NP(here%set)), b(NP(here%set)), length

        associate (space => here%space, n => N(here%set))
            b = 0
            b(:n) = merge(space%axes(i, :n), 0.0_wp, space%coupled)
            length = sqrt(dot(n, b, b))
            b(i) = b(i) + sign(length, b(i))
            a = (-1/(length*abs(b(i))))*b
            call transform(here, a, b)

            b(:n) = merge(0.0_wp, -space%axes(i, :n)/space%axes(i, i), space%coupled)
            b(i) = sign(1.0_wp, space%axes(i, i)) - 1
            a = 0
            a(i) = 1
            call transform(here, a, b)
            call decouple(space, i, length)
        end associate
    end subroutine align

    !> With the sizes of their curvatures. An aligned variable keeps its own axis.
    subroutine principal_axes(space, hessian, axes, sizes)
        type(frame), intent(in) :: space
        real(wp), intent(in) :: hessian(:, :)
        real(wp), intent(out) :: axes(NP(space), N(space)), sizes(N(space))
        real(wp) :: largest
        integer :: j

        axes = 0
        largest = max(maxval(abs(hessian)), tiny(largest))
        do j = 1, N(space)
            if (space%coupled(j)) then
                axes(:N(space), j) = merge(hessian(:, j)*(1/largest), 0.0_wp, space%coupled)
            else
                axes(j, j) = hessian(j, j)/largest
            end if
        end do
        call orthogonalise_columns(space, axes)
        do j = 1, N(space)
            sizes(j) = sqrt(dot(N(space), axes(1, j), axes(1, j)))
            if (sizes(j) > minute) then
                axes(:, j) = (1/sizes(j))*axes(:, j)
            else
                sizes(j) = 0
            end if
        end do
    end subroutine principal_axes

    !> One-sided Jacobi rotations. The orthogonal columns that they make of a symmetric matrix are its
    !> eigenvectors, each as long as its eigenvalue. A rough answer serves: any metric is a valid one.
    subroutine orthogonalise_columns(space, a)
        type(frame), intent(in) :: space
        real(wp), intent(inout) :: a(NP(space), N(space))
        real(wp) :: length2(N(space)), cross, half_gap, tangent, cosine
        integer :: sweep, i, j
        logical :: rotated

        do sweep = 1, most_sweeps
            do j = 1, N(space)
                length2(j) = dot(N(space), a(1, j), a(1, j))
            end do
            rotated = .false.
            do i = 1, N(space) - 1
                if (.not. space%coupled(i)) cycle
                do j = i + 1, N(space)
                    if (.not. space%coupled(j)) cycle
                    cross = dot(N(space), a(1, i), a(1, j))
                    if (.not. cross**2 > max(nearly_orthogonal*abs(length2(i)*length2(j)), minute**2)) cycle
                    half_gap = (length2(j) - length2(i))/2
                    tangent = cross/(half_gap + sign(sqrt(half_gap**2 + cross**2), half_gap))
                    cosine = 1/sqrt(1 + tangent**2)
                    call rotate(N(space), a(1, i), a(1, j), cosine, cosine*tangent)
                    length2(i) = length2(i) - tangent*cross
                    length2(j) = length2(j) + tangent*cross
                    rotated = .true.
                end do
            end do
            if (.not. rotated) exit
        end do
    end subroutine orthogonalise_columns

    !> Turns curvatures into stretches: a power of each against their geometric mean, within a limit.
    !> Only square roots are used, since other functions round differently between machines.
    pure subroutine stretches(values, roots)
        real(wp), intent(inout) :: values(:)
        integer, intent(in) :: roots
        real(wp) :: floor, mean, limit
        integer :: j, counted

        floor = least_curvature_share*maxval(values)
        mean = 0
        counted = 0
        do j = 1, size(values)
            if (.not. values(j) > 0) cycle
            values(j) = max(values(j), floor)
            mean = mean + real(transfer(values(j), 0_long), wp)  ! the bits of a number grow nearly as its logarithm
            counted = counted + 1
        end do
        mean = merge(transfer(int(mean/max(counted, 1), long), mean), 1.0_wp, counted > 0)
        values = mean/merge(values, mean, values > 0)
        do j = 1, roots
            values = sqrt(values)
        end do
        limit = merge(most_gentle_stretch, most_thorough_stretch, roots /= thorough)
        values = min(max(values, 1/limit), limit)
    end subroutine stretches

    !> The stretch along an axis at which a step of ρ would outgrow a variable's size or its box. Without
    !> this limit a variable that f ignores would be stretched for ever.
    real(wp) function widest_stretch(space, axis, rho, typical) result(widest)
        type(frame), intent(in) :: space
        real(wp), intent(in) :: axis(NP(space)), rho, typical(N(space))
        real(wp) :: t(NP(space)), moved, allowed
        integer :: i

        call times_axes(space, axis, t)
        widest = 1000
        do i = 1, N(space)
            moved = rho*abs(t(i))*space%scale(i)
            allowed = min(max(typical(i), abs(space%base(i))), half_width(space, i))
            if (allowed/widest < moved) widest = allowed/moved
        end do
    end function widest_stretch

end module bobyqa_core_metric
