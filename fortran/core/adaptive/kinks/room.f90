!> The room round a point: the walls of the box and of the constraints that are kept, and a metric in which steps and
!> differences keep within them. A point is x = origin + step∘z, and a move in z is L u.
module bobyqa_core_room
    use bobyqa_kinds, only: wp
    use bobyqa_constraints, only: constraints
    use bobyqa_singular, only: length_of
    use bobyqa_nonnegative, only: fit_nonnegative, mirror_for
    use bobyqa_tuning
    implicit none
    private
    public :: room, open_room, reset_metric, place_in_room, move_by, gap_to_wall, free_length, face_walls, &
        scale_metric, contract_along, slide_downhill, shorten_steps

    type :: room
        real(wp), allocatable :: origin(:), step(:), lower(:), upper(:)
        real(wp), allocatable :: z(:)
        integer :: walls = 0
        real(wp), allocatable :: normal(:, :), limit(:)  !! normal·z ≤ limit, with normals of unit length
        real(wp), allocatable :: axes(:, :), duals(:, :)  !! L, and the transpose of its inverse
        real(wp), allocatable :: slopes(:)                !! a gradient in u, which follows each change of metric
        !> Only the first axes lead off the walls that are faced. Row j is the normal of the j-th, in u.
        integer :: faced = 0
        real(wp), allocatable :: triangle(:, :)
    end type room

contains

    subroutine open_room(self, x, steps, lower, upper, limits, stat)
        type(room), intent(out) :: self
        real(wp), intent(in) :: x(:), steps(:), lower(:), upper(:)
        type(constraints), intent(in) :: limits
        integer, intent(out) :: stat
        real(wp) :: a(size(x))
        integer :: i, n, most

        n = size(x)
        most = 2*n
        if (allocated(limits%interior)) most = most + 2*count(limits%is_kept)
        allocate (self%origin(n), self%step(n), self%lower(n), self%upper(n), self%z(n), self%normal(n, most), &
            self%limit(most), self%axes(n, n), self%duals(n, n), self%slopes(n), self%triangle(n, n), &
            source=0.0_wp, stat=stat)
        if (stat /= 0) return
        self%origin = x
        self%step = min(steps, vast_length)
        self%lower = lower
        self%upper = upper
        do i = 1, n
            a = 0
            a(i) = 1
            call add_walls(x(i), lower(i), upper(i))
        end do
        do i = 1, merge(limits%count - limits%nonlinear, 0, allocated(limits%interior))
            a = limits%gradients(:, i)
            if (limits%is_kept(i)) call add_walls(limits%offsets(i) + sum(a*x), limits%lower(limits%nonlinear + i), &
                limits%upper(limits%nonlinear + i))
        end do
        call reset_metric(self, 1.0_wp)
    contains
        subroutine add_walls(value, low, high)
            real(wp), intent(in) :: value, low, high
            real(wp) :: length, half_gap
            integer :: side

            length = length_of(a*self%step)
            do side = -1, 1, 2
                half_gap = max(merge(high/2 - value/2, value/2 - low/2, side > 0), 0.0_wp)
                if (half_gap/endless >= length) cycle
                self%walls = self%walls + 1
                self%normal(:, self%walls) = side*(a*self%step)/length
                self%limit(self%walls) = 2*(half_gap/length)
            end do
        end subroutine add_walls
    end subroutine open_room

    !> While z is zero.
    pure subroutine shorten_steps(self, factor)
        type(room), intent(inout) :: self
        real(wp), intent(in) :: factor

        self%step = factor*self%step
        self%limit = self%limit/factor
    end subroutine shorten_steps

    !> Makes L this multiple of the identity.
    pure subroutine reset_metric(self, length)
        type(room), intent(inout) :: self
        real(wp), intent(in) :: length
        integer :: i

        self%axes = 0
        self%duals = 0
        self%slopes = 0
        do i = 1, size(self%z)
            self%axes(i, i) = length
            self%duals(i, i) = 1/length
        end do
    end subroutine reset_metric

    !> The point at the end of the step u. A variable that is on a bound but for rounding is exactly so.
    pure subroutine place_in_room(self, u, x)
        type(room), intent(in) :: self
        real(wp), intent(in) :: u(:)
        real(wp), intent(out) :: x(:)
        real(wp) :: rounding
        integer :: i

        do i = 1, size(x)
            x(i) = self%origin(i) + self%step(i)*(self%z(i) + sum(self%axes(i, :)*u))
            rounding = self%step(i)*(wall_rounding*maxval(abs(self%axes(i, :)))*maxval(abs(u)) &
                + 4*epsilon(x)*abs(self%z(i)))
            if (x(i)/2 - self%lower(i)/2 <= rounding) x(i) = self%lower(i)
            if (self%upper(i)/2 - x(i)/2 <= rounding) x(i) = self%upper(i)
        end do
    end subroutine place_in_room

    !> To a point that has been placed.
    pure subroutine move_by(self, u)
        type(room), intent(inout) :: self
        real(wp), intent(in) :: u(:)
        real(wp) :: x(size(u))

        call place_in_room(self, u, x)
        self%z = (x - self%origin)/self%step
    end subroutine move_by

    pure real(wp) function gap_to_wall(self, k, z) result(gap)
        type(room), intent(in) :: self
        integer, intent(in) :: k
        real(wp), intent(in) :: z(:)

        gap = max(self%limit(k) - sum(self%normal(:, k)*z), 0.0_wp)
    end function gap_to_wall

    !> The unit normal of wall k in u, and the length of the shortest step that reaches it.
    pure subroutine wall_in_u(self, k, normal, distance)
        type(room), intent(in) :: self
        integer, intent(in) :: k
        real(wp), intent(out) :: normal(:), distance
        integer :: j

        distance = endless
        normal = 0
        if (gap_to_wall(self, k, self%z) > 2*size(normal)*maxval(abs(self%axes))) return
        do j = 1, size(normal)
            normal(j) = sum(self%normal(:, k)*self%axes(:, j))
        end do
        distance = max(length_of(normal), minute)
        normal = normal/distance
        distance = gap_to_wall(self, k, self%z)/distance
    end subroutine wall_in_u

    !> The multiple of u that keeps within the walls, up to 1.
    pure real(wp) function free_length(self, u) result(length)
        type(room), intent(in) :: self
        real(wp), intent(in) :: u(:)
        real(wp) :: move(size(u)), sizes(size(u)), approach
        integer :: k

        do k = 1, size(u)
            move(k) = sum(self%axes(k, :)*u)
            sizes(k) = maxval(abs(self%axes(k, :)))*maxval(abs(u))
        end do
        length = 1
        do k = 1, self%walls
            approach = sum(self%normal(:, k)*move)
            if (approach <= wall_rounding*sum(abs(self%normal(:, k))*sizes)) cycle
            if (length*approach > gap_to_wall(self, k, self%z)) length = gap_to_wall(self, k, self%z)/approach
        end do
    end function free_length

    !> Turns the axes, keeping the metric, so that all but the first few run along the walls within this distance.
    pure subroutine face_walls(self, reach)
        type(room), intent(inout) :: self
        real(wp), intent(in) :: reach
        real(wp) :: distances(self%walls), normal(size(self%z))
        integer :: i, k

        self%faced = 0
        do k = 1, self%walls
            call wall_in_u(self, k, normal, distances(k))
        end do
        do while (any(distances <= reach) .and. self%faced < size(normal))
            k = minloc(distances, dim=1)
            call wall_in_u(self, k, normal, distances(k))
            distances(k) = endless
            if (length_of(normal(self%faced + 1:)) < dependent_wall) cycle
            self%faced = self%faced + 1
            associate (v => normal(self%faced:), first => self%faced)
                self%triangle(first, :first - 1) = normal(:first - 1)
                self%triangle(first, first) = -sign(length_of(v), v(1))
                call mirror_for(v)
                do i = 1, size(normal)
                    self%axes(i, first:) = self%axes(i, first:) - sum(self%axes(i, first:)*v)*v
                    self%duals(i, first:) = self%duals(i, first:) - sum(self%duals(i, first:)*v)*v
                end do
                self%slopes(first:) = self%slopes(first:) - sum(self%slopes(first:)*v)*v
            end associate
        end do
    end subroutine face_walls

    !> The first so many axes.
    pure subroutine scale_metric(self, factor, last)
        type(room), intent(inout) :: self
        real(wp), intent(in) :: factor
        integer, intent(in) :: last

        self%axes(:, :last) = factor*self%axes(:, :last)
        self%duals(:, :last) = self%duals(:, :last)/factor
        self%slopes(:last) = factor*self%slopes(:last)
    end subroutine scale_metric

    pure subroutine contract_along(self, direction, factor)
        type(room), intent(inout) :: self
        real(wp), intent(in) :: direction(:), factor
        real(wp) :: v(size(direction))
        integer :: i

        v = direction/max(length_of(direction), tiny(v))
        do i = 1, size(v)
            self%axes(i, :) = self%axes(i, :) + ((factor - 1)*sum(self%axes(i, :)*v))*v
            self%duals(i, :) = self%duals(i, :) + ((1/factor - 1)*sum(self%duals(i, :)*v))*v
        end do
        self%slopes = self%slopes + ((factor - 1)*sum(self%slopes*v))*v
    end subroutine contract_along

    !> The step down the slopes, projected within the walls: of about unit length, unless they leave less.
    pure subroutine slide_downhill(self, u)
        type(room), intent(in) :: self
        real(wp), intent(out) :: u(:)
        real(wp) :: way(size(u)), push
        integer :: pass

        way = -self%slopes/max(length_of(self%slopes), tiny(way))
        u = way
        if (free_length(self, u) >= 1) return
        push = 1
        do pass = 1, most_pushes
            call project_within(self, way, push, u)
            if (length_of(u) > 0.5_wp .or. push >= hardest_push) exit
            push = min(push/max(length_of(u), 1/hardest_push), hardest_push)
        end do
        if (length_of(u) < push*wall_rounding) u = 0
    end subroutine slide_downhill

    !> The step nearest to push × way, as a problem of least distance.
    pure subroutine project_within(self, way, push, u)
        type(room), intent(in) :: self
        real(wp), intent(in) :: way(:), push
        real(wp), intent(out) :: u(:)
        real(wp), allocatable :: system(:, :)
        real(wp) :: weights(self%walls), normal(size(way)), distance, left
        integer :: near(self%walls), found, k, stat

        u = 0
        allocate (system(size(way) + 1, self%walls), stat=stat)
        if (stat /= 0) return
        found = 0
        do k = 1, self%walls
            call wall_in_u(self, k, normal, distance)
            if (distance > with_rounding) cycle
            found = found + 1
            near(found) = k
            system(:size(way), found) = -normal
            system(size(way) + 1, found) = sum(normal*way) - distance/push
        end do
        call fit_nonnegative(system(:, :found), weights)
        deallocate (system, stat=stat)
        left = 1
        do k = 1, found
            if (.not. weights(k) > 0) cycle
            call wall_in_u(self, near(k), normal, distance)
            u = u - weights(k)*normal
            left = left - weights(k)*(sum(normal*way) - distance/push)
        end do
        u = push*(way + u/max(left, epsilon(left)))
        u = u/max(length_of(u), 1.0_wp)
    end subroutine project_within

end module bobyqa_core_room
