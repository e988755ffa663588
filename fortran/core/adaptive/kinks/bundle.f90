!> The last gradients round a kink, and what they prove. If a mean of them is g, and their planes pass on that mean
!> within α of the best point, then a convex f falls by no more than α + |g| within a step of it.
module bobyqa_core_bundle
    use bobyqa_kinds, only: wp
    use bobyqa_singular, only: length_of
    use bobyqa_nonnegative, only: fit_nonnegative
    use bobyqa_tuning
    use bobyqa_core_room, only: room, gap_to_wall
    implicit none
    private
    public :: bundle, open_bundle, add_plane, least_change, most_to_gain

    type :: bundle
        integer :: added = 0
        real(wp), allocatable, private :: z(:, :), f(:), slopes(:, :), system(:, :)
    end type bundle

contains

    subroutine open_bundle(self, n, walls, stat)
        type(bundle), intent(out) :: self
        integer, intent(in) :: n, walls
        integer, intent(out) :: stat

        associate (most => planes_per_variable*n + spare_planes)
            allocate (self%z(n, most), self%f(most), self%slopes(n, most), self%system(n + 2, most + walls), stat=stat)
        end associate
    end subroutine open_bundle

    !> Through the present point of the room, with its slopes.
    pure subroutine add_plane(self, space, f)
        type(bundle), intent(inout) :: self
        type(room), intent(in) :: space
        real(wp), intent(in) :: f
        integer :: i, k

        k = modulo(self%added, size(self%f)) + 1
        self%added = self%added + 1
        self%z(:, k) = space%z
        self%f(k) = f
        do i = 1, size(space%z)
            self%slopes(i, k) = sum(space%duals(i, :)*space%slopes)
        end do
    end subroutine add_plane

    !> On the flattest plane, when each variable moves this far in z.
    pure real(wp) function least_change(self, moves) result(change)
        type(bundle), intent(in) :: self
        real(wp), intent(in) :: moves(:)
        integer :: k

        change = merge(huge(change), 0.0_wp, self%added > 0)
        do k = 1, min(self%added, size(self%f))
            change = min(change, length_of(self%slopes(:, k)*moves))
        end do
    end function least_change

    !> On the point z, whose value is f. The walls' normals join the mean with any weights.
    real(wp) function most_to_gain(self, space, z, f) result(bound)
        type(bundle), intent(inout) :: self
        type(room), intent(in) :: space
        real(wp), intent(in) :: z(:), f
        real(wp) :: weights(size(self%system, 2)), column(size(z) + 2), total(size(z) + 2), unit
        integer :: k, planes

        bound = huge(bound)
        planes = min(self%added, size(self%f))
        if (planes == 0) return
        column = 1
        unit = max(least_change(self, column(:size(z))), least_grain*maxval(abs(self%slopes(:, :planes))), tiny(unit))
        do k = 1, planes + space%walls
            call describe(k)
            self%system(:, k) = column
        end do
        call fit_nonnegative(self%system(:, :planes + space%walls), weights)
        total = 0
        do k = 1, planes + space%walls
            if (.not. weights(k) > 0) cycle
            call describe(k)
            total = total + weights(k)*column
        end do
        associate (n => size(z))
            if (total(n + 2) > minute) bound = unit*((length_of(total(:n)) + total(n + 1))/total(n + 2))
        end associate
    contains
        !> A plane from far off counts for less, since f need not be convex.
        subroutine describe(j)
            integer, intent(in) :: j

            if (j > planes) then
                column = [space%normal(:, j - planes), gap_to_wall(space, j - planes, z), 0.0_wp]
            else
                column(:size(z)) = self%slopes(:, j)/unit
                column(size(z) + 1) = (f - self%f(j))/max(unit, abs(f - self%f(j))/endless) &
                    - sum(column(:size(z))*(z - self%z(:, j)))
                column(size(z) + 1) = max(abs(column(size(z) + 1)), &
                    distrust*length_of(column(:size(z)))*sum((z - self%z(:, j))**2))
                column(size(z) + 2) = 1
            end if
            column = column/length_of(column)
        end subroutine describe
    end function most_to_gain

end module bobyqa_core_bundle
