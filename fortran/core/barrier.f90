!> Steers round a region where evaluations fail, without putting false values into the model.
!>
!> The recent failures near s are separated from the good points by the plane of widest margin, and the
!> trust-region step is kept on the good side of it. Each new value, good or failed, moves the plane.
module bobyqa_core_barrier
    use bobyqa_kinds, only: wp
    use bobyqa_core_vectors, only: copy, dot
    use bobyqa_core_kernels, only: dots
    use bobyqa_core_storage, only: allocate_matrix, swap_columns
    use bobyqa_core_interpolation, only: interpolation_set, step
    use bobyqa_core_model, only: quadratic
    use bobyqa_core_frame, only: frame, to_u
    use bobyqa_core_trust_step, only: trust_search, trust_step
    implicit none
    private
    public :: barrier, allocate_barrier, record_failure, guarded_trust_step

    !> Fewer may well be chance, and a plane drawn from them would bar the way for nothing.
    integer, parameter :: fewest_failures = 3

    type :: barrier
        integer :: count = 0, capacity = 0
        logical :: binding = .false.           !! whether the plane shaped the last step
        real(wp), allocatable :: x(:, :)       !! the failures, oldest first; in x, which never changes
        real(wp), allocatable :: u(:, :)       !! the same points in the present coordinates
        real(wp), allocatable :: normal(:)     !! towards the failures
        real(wp), allocatable :: height(:), share(:)  !! for each failure
        real(wp) :: limit = 0                  !! on normal·d
    end type barrier

contains

    subroutine allocate_barrier(wall, set, stat)
        type(barrier), intent(inout) :: wall
        type(interpolation_set), intent(in) :: set
        integer, intent(inout) :: stat

        wall%capacity = min(4*(set%n/2 + 2), 40)
        call allocate_matrix(wall%x, set%n, wall%capacity, stat)
        call allocate_matrix(wall%u, set%n, wall%capacity, stat)
        if (stat == 0) allocate (wall%normal(set%np), wall%height(wall%capacity), wall%share(wall%capacity), &
            source=0.0_wp, stat=stat)
    end subroutine allocate_barrier

    pure subroutine record_failure(wall, x)
        type(barrier), intent(inout) :: wall
        real(wp), intent(in) :: x(:)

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

    !> The trust-region step, kept behind the plane by a multiplier on its normal, found by bisection.
    subroutine guarded_trust_step(wall, search, space, set, model, radius, trial)
        type(barrier), intent(inout) :: wall
        type(trust_search), intent(inout) :: search
        type(frame), intent(inout) :: space
        type(interpolation_set), intent(inout) :: set
        type(quadratic), intent(in) :: model
        real(wp), intent(in) :: radius
        type(step), intent(inout) :: trial
        real(wp) :: weak, strong
        integer :: attempt

        wall%binding = .false.
        call copy(set%n, model%g, search%g)
        call trust_step(search, set, model, space%lo, space%hi, radius, trial)
        if (wall%count == 0) return
        call place_plane(wall, space, set, radius)
        if (wall%count < fewest_failures) return
        wall%binding = dot(set%n, wall%normal, trial%d) > wall%limit
        if (.not. wall%binding) return
        weak = 0
        strong = sqrt(dot(set%n, model%g, model%g))/2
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

            search%g = model%g + multiplier*wall%normal
            call trust_step(search, set, model, space%lo, space%hi, radius, trial)
            stays_behind = dot(set%n, wall%normal, trial%d) <= wall%limit
        end function stays_behind
    end subroutine guarded_trust_step

    !> Forgets the failures that are out of reach, and then the oldest until a plane separates the rest.
    subroutine place_plane(wall, space, set, radius)
        type(barrier), intent(inout) :: wall
        type(frame), intent(inout) :: space
        type(interpolation_set), intent(inout) :: set
        real(wp), intent(in) :: radius
        real(wp) :: reach2
        integer :: k

        reach2 = (10*radius)**2
        do k = wall%count, 1, -1
            call to_u(space, wall%x(1:set%n, k), set%u)
            set%u = set%u - set%s
            wall%u(1:set%np, k) = set%u
            if (dot(set%n, set%u, set%u) > reach2) call forget(wall, k)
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
        type(interpolation_set), intent(inout) :: set
        real(wp), intent(in) :: reach2
        real(wp) :: length2, margin
        integer :: iteration, low, high, donor, good_donor

        wall%share = 0
        wall%share(wall%count) = 1
        set%p = 0  ! the good points' shares
        set%p(set%opt) = 1
        wall%normal = wall%u(1:set%np, wall%count)
        do iteration = 1, 200
            call dots(set%ld, set%n, wall%count, wall%u(1, 1), wall%normal, wall%height)
            call dots(set%ld, set%n, set%m, set%y(1, 1), wall%normal, set%w)
            set%w = set%w - set%w(set%opt)
            low = max(1, minloc(wall%height(:wall%count), dim=1))
            high = max(1, maxloc(set%w(:set%m), dim=1, mask=set%distance2(:set%m) <= reach2))
            length2 = dot(set%n, wall%normal, wall%normal)
            margin = wall%height(low) - set%w(high)
            wall%limit = set%w(high) + 0.3_wp*margin
            separates = margin > 0
            if (margin > 0.9_wp*length2 .or. .not. length2 > 1.0e-12_wp*reach2 .or. iteration == 200) exit
            donor = maxloc(wall%height(:wall%count), dim=1, mask=wall%share(:wall%count) > 0)
            good_donor = minloc(set%w(:set%m), dim=1, mask=set%p(:set%m) > 0)
            if (wall%height(donor) - wall%height(low) > set%w(high) - set%w(good_donor)) then
                set%u = wall%u(1:set%np, low) - wall%u(1:set%np, donor)
                call move_share(wall%share, donor, low)
            else
                set%u = set%y(1:set%np, good_donor) - set%y(1:set%np, high)
                call move_share(set%p, good_donor, high)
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

            moved = -dot(set%n, set%u, wall%normal)/max(dot(set%n, set%u, set%u), tiny(moved))
            moved = min(moved, shares(from))
            shares(from) = shares(from) - moved
            shares(to) = shares(to) + moved
            wall%normal = wall%normal + moved*set%u
        end subroutine move_share
    end function separates

end module bobyqa_core_barrier
