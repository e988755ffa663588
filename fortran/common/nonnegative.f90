!> Least squares with unknowns that may not be negative, by the active-set method of Lawson and Hanson (1974).
module bobyqa_nonnegative
    use bobyqa_kinds, only: wp
    use bobyqa_singular, only: length_of
    implicit none
    private
    public :: fit_nonnegative, mirror_for

    !> A column is taken in only if this share of it, and of the residual, is new.
    real(wp), parameter :: least_new_share = 1.0e-13_wp

contains

    !> Makes A times the weights as near as it can to the last unit vector. The columns must be of about unit length.
    !> They are transformed in place, so that a residual far below them is still resolved.
    pure subroutine fit_nonnegative(a, weights)
        real(wp), contiguous, intent(inout) :: a(:, :)
        real(wp), intent(out) :: weights(size(a, 2))
        real(wp) :: b(size(a, 1)), aim(size(a, 1)), share, pull, most
        integer :: members(size(a, 1)), taken, entering, leaving, iteration, j
        logical :: is_open(size(a, 2))

        b = 0
        b(size(b)) = 1
        weights = 0
        taken = 0
        is_open = .true.
        do iteration = 1, 3*size(a, 2) + size(b)
            if (taken == size(b)) return
            entering = 0
            most = 0
            do j = 1, size(a, 2)
                if (.not. is_open(j)) cycle
                pull = sum(a(taken + 1:, j)*b(taken + 1:))
                if (pull <= most) cycle
                if (pull <= least_new_share*length_of(b(taken + 1:))) cycle
                entering = j
                most = pull
            end do
            if (entering == 0) return
            taken = taken + 1
            members(taken) = entering
            is_open(entering) = .false.
            call triangulate(a, b, taken, size(b), entering)
            do while (taken > 0)
                aim(:taken) = b(:taken)
                do j = taken, 1, -1
                    aim(j) = aim(j)/a(j, members(j))
                    aim(:j - 1) = aim(:j - 1) - aim(j)*a(:j - 1, members(j))
                end do
                share = 1
                leaving = 0
                do j = 1, taken
                    if (weights(members(j)) + share*(aim(j) - weights(members(j))) >= 0) cycle
                    share = weights(members(j))/(weights(members(j)) - aim(j))
                    leaving = j
                end do
                do j = 1, taken
                    weights(members(j)) = max(weights(members(j)) + share*(aim(j) - weights(members(j))), 0.0_wp)
                end do
                if (leaving == 0) exit
                weights(members(leaving)) = 0
                is_open(members(leaving)) = members(leaving) /= entering
                taken = taken - 1
                do j = leaving, taken
                    members(j) = members(j + 1)
                    call triangulate(a, b, j, j + 1, members(j))
                end do
            end do
        end do
    end subroutine fit_nonnegative

    !> Reflects these rows, so that this column keeps only the first.
    pure subroutine triangulate(a, b, first, last, column)
        real(wp), intent(inout) :: a(:, :), b(:)
        integer, intent(in) :: first, last, column
        real(wp) :: v(first:last)
        integer :: j

        v = a(first:last, column)
        call mirror_for(v)
        do j = 1, size(a, 2)
            a(first:last, j) = a(first:last, j) - sum(v*a(first:last, j))*v
        end do
        b(first:last) = b(first:last) - sum(v*b(first:last))*v
    end subroutine triangulate

    !> Turns a vector into the v for which I - v vᵀ reflects it onto the first axis.
    pure subroutine mirror_for(v)
        real(wp), intent(inout) :: v(:)

        v = v/max(length_of(v), tiny(v))
        v(1) = v(1) + sign(1.0_wp, v(1))
        v = v*(sqrt(2.0_wp)/length_of(v))
    end subroutine mirror_for

end module bobyqa_nonnegative
