#include "sizes.h"
!> Steers round a region where evaluations fail, without putting false values into the model.
!>
!> The recent failures near s are separated from the good points by the plane of widest margin, and the
!> trust-region step is kept on the good side of it. Each new value, good or failed, moves the plane.
module bobyqa_core_barrier
    use bobyqa_kinds, only: wp
    use bobyqa_tuning
    use bobyqa_core_vectors, only: padded, dot, swap_columns
    use bobyqa_core_kernels, only: dots
    use bobyqa_core_storage, only: allocate_matrix
    use bobyqa_core_point_set, only: point_set, step
    use bobyqa_core_frame, only: frame, to_u
    use bobyqa_core_surrogate, only: surrogate
    use bobyqa_core_merit, only: merit_function
    implicit none
    private
    public :: barrier, record_failure, forget_failures, guarded_trust_step

    type :: barrier
        integer :: count = 0, capacity = 0
        real(wp), allocatable :: x(:, :)       !! the failures, oldest first; in x, which never changes
        real(wp), allocatable :: u(:, :)       !! the same points in the present coordinates
        real(wp), allocatable :: normal(:)     !! towards the failures
        real(wp) :: limit = 0                  !! on normal·d
    end type barrier

contains

    !> Most runs have no failure, so the room is found at the first. Without memory for it, there is no barrier.
    subroutine record_failure(wall, x)
        type(barrier), intent(inout) :: wall
        real(wp), intent(in) :: x(:)
        integer :: stat

        if (wall%capacity == 0) then
            wall%capacity = min(4*(size(x)/2 + 2), most_failures_kept)
            allocate (wall%normal(padded(size(x))), source=0.0_wp, stat=stat)
            call allocate_matrix(wall%x, size(x), wall%capacity, stat)
            call allocate_matrix(wall%u, size(x), wall%capacity, stat)
        end if
        if (.not. allocated(wall%u)) return
        if (wall%count == wall%capacity) call forget(wall, 1)
        wall%count = wall%count + 1
        wall%x(1:size(x), wall%count) = x
    end subroutine record_failure

    pure subroutine forget(wall, k)
        type(barrier), intent(inout) :: wall
        integer, intent(in) :: k
        integer :: j

        do j = k, wall%count - 1
            call swap_columns(wall%x, j, j + 1)
            call swap_columns(wall%u, j, j + 1)
        end do
        wall%count = wall%count - 1
    end subroutine forget

    pure subroutine forget_failures(wall)
        type(barrier), intent(inout) :: wall

        wall%count = 0
    end subroutine forget_failures

    !> The trust-region step, kept behind the plane by a multiplier on its normal, found by bisection.
    subroutine guarded_trust_step(wall, here, merit, radius, trial, binding)
        type(barrier), intent(inout) :: wall
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        real(wp), intent(in) :: radius
        type(step), intent(inout) :: trial
        logical, intent(out) :: binding  !! whether the plane shaped the step
        real(wp) :: weak, strong
        integer :: attempt

        binding = .false.
        call merit%find_step(here, radius, trial)
        if (wall%count == 0) return
        call place_plane(wall, here%space, here%set, radius)
        if (wall%count < fewest_failures) return
        binding = dot(N(here%set), wall%normal, trial%d) > wall%limit
        if (.not. binding) return
        weak = 0
        strong = sqrt(dot(N(here%set), here%model%g, here%model%g))/2
        do attempt = 1, 30
            if (stays_behind(strong)) exit
            weak = strong
            strong = 3*strong
        end do
        do attempt = 1, 10
            if (stays_behind((weak + strong)/2)) then
                strong = (weak + strong)/2
            else
                weak = (weak + strong)/2
            end if
        end do
        if (stays_behind(strong)) return
        trial%change = 0  ! no step that gains stays behind the plane
    contains
        logical function stays_behind(multiplier)
            real(wp), intent(in) :: multiplier
            real(wp) :: g(NP(here%set))

            g = multiplier*wall%normal
            call merit%find_step(here, radius, trial, g)
            stays_behind = dot(N(here%set), wall%normal, trial%d) <= wall%limit
        end function stays_behind
    end subroutine guarded_trust_step

    !> Forgets the failures that are out of reach, and then the oldest until a plane separates the rest.
    subroutine place_plane(wall, space, set, radius)
        type(barrier), intent(inout) :: wall
        type(frame), intent(in) :: space
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: radius
        real(wp) :: u(NP(set)), reach2
        integer :: k

        reach2 = (10*radius)**2
        do k = wall%count, 1, -1
            call to_u(space, wall%x(1:N(set), k), u)
            u = u - set%s
            wall%u(1:NP(set), k) = u
            if (dot(N(set), u, u) > reach2) call forget(wall, k)
        end do
        do while (wall%count > 0)
            if (separates(wall, set, reach2)) return
            call forget(wall, 1)
        end do
    end subroutine place_plane

    !> Seeks the shortest segment between the convex hulls of the failures and of the near good points, by
    !> moving weight between two points of one hull at a time (the method of Mitchell, Demyanov and Malozemov).
    logical function separates(wall, set, reach2)
        type(barrier), intent(inout) :: wall
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: reach2
        real(wp) :: height(wall%capacity), share(wall%capacity)  ! of the failures
        real(wp) :: good_height(MP(set)), good_share(set%m), u(NP(set)), length2, margin
        integer :: iteration, low, high, donor, good_donor

        share = 0
        share(wall%count) = 1
        good_share = 0
        good_share(set%opt) = 1
        wall%normal = wall%u(1:NP(set), wall%count)
        do iteration = 1, 200
            call dots(LD(set), N(set), wall%count, wall%u(1, 1), wall%normal, height)
            call dots(LD(set), N(set), set%m, set%y(1, 1), wall%normal, good_height)
            good_height(:set%m) = good_height(:set%m) - good_height(set%opt)
            low = max(1, minloc(height(:wall%count), dim=1))
            high = max(1, maxloc(good_height(:set%m), dim=1, mask=set%distance2(:set%m) <= reach2))
            length2 = dot(N(set), wall%normal, wall%normal)
            margin = height(low) - good_height(high)
            wall%limit = good_height(high) + plane_share*margin
            separates = margin > 0
            if (margin > wide_margin*length2 .or. .not. length2 > touching*reach2 .or. iteration == 200) exit
            donor = maxloc(height(:wall%count), dim=1, mask=share(:wall%count) > 0)
            good_donor = minloc(good_height(:set%m), dim=1, mask=good_share(:set%m) > 0)
            if (height(donor) - height(low) > good_height(high) - good_height(good_donor)) then
                u = wall%u(1:NP(set), low) - wall%u(1:NP(set), donor)
                call move_share(share, donor, low)
            else
                u = set%y(1:NP(set), good_donor) - set%y(1:NP(set), high)
                call move_share(good_share, good_donor, high)
            end if
        end do
        separates = separates .and. length2 > 0
        if (.not. separates) return
        wall%normal = wall%normal/sqrt(length2)
        wall%limit = wall%limit/sqrt(length2)
    contains
        subroutine move_share(shares, from, to)
            real(wp), intent(inout) :: shares(:)
            integer, intent(in) :: from, to
            real(wp) :: moved

            moved = -dot(N(set), u, wall%normal)/max(dot(N(set), u, u), tiny(moved))
            moved = min(moved, shares(from))
            shares(from) = shares(from) - moved
            shares(to) = shares(to) + moved
            wall%normal = wall%normal + moved*u
        end subroutine move_share
    end function separates

end module bobyqa_core_barrier
