!> The linear constraints as they were stated, in all the variables, and the variables that follow from the others
!> because equalities must hold at every point.
module bobyqa_linear_rows
    use bobyqa_kinds, only: wp
    use bobyqa_constraints, only: violation
    implicit none
    private
    public :: linear_rows, join, keeps_to, fill_dependents

    type :: linear_rows
        real(wp), allocatable :: matrix(:, :)  !! a column for each constraint
        real(wp), allocatable :: lower(:), upper(:)
        logical, allocatable :: is_kept(:)
        !> x(dependent(k)) = offset(k) - links(:, k)·x, within box(:, k). No link leads to another of them.
        integer, allocatable :: dependent(:)
        real(wp), allocatable :: offset(:), links(:, :), box(:, :)
    end type linear_rows

contains

    !> These outputs, and then the values of the constraints and of the dependent variables, if there are any. One that
    !> only rounding puts past a limit is on it.
    pure subroutine join(self, x, outputs, joined)
        type(linear_rows), intent(in) :: self
        real(wp), intent(in) :: x(:), outputs(:)
        real(wp), intent(out) :: joined(:)

        joined(:size(outputs)) = outputs
        if (size(joined) > size(outputs)) call linear_values(self, x, joined(size(outputs) + 1:))
    end subroutine join

    !> Whether x satisfies the constraints that are kept, to this share of their terms.
    pure logical function keeps_to(self, x, share)
        type(linear_rows), intent(in) :: self
        real(wp), intent(in) :: x(:), share
        integer :: i

        keeps_to = all(x(self%dependent) >= self%box(1, :) .and. x(self%dependent) <= self%box(2, :))
        do i = 1, size(self%lower)
            if (.not. (keeps_to .and. self%is_kept(i))) cycle
            keeps_to = violation(sum(self%matrix(:, i)*x), self%lower(i), self%upper(i)) &
                <= share*sum(abs(self%matrix(:, i)*x))
        end do
    end function keeps_to

    pure subroutine linear_values(self, x, values)
        type(linear_rows), intent(in) :: self
        real(wp), intent(in) :: x(:)
        real(wp), intent(out) :: values(:)
        real(wp) :: nearest
        integer :: i

        do i = 1, size(self%lower)
            values(i) = sum(self%matrix(:, i)*x)
            nearest = min(max(values(i), self%lower(i)), self%upper(i))
            if (abs(nearest - values(i)) <= merge(256, 4, self%is_kept(i))*epsilon(x)*sum(abs(self%matrix(:, &
                i)*x))) then
                values(i) = nearest
            end if
        end do
        do i = 1, size(self%dependent)
            values(size(self%lower) + i) = x(self%dependent(i))
        end do
    end subroutine linear_values

    pure subroutine fill_dependents(self, x)
        type(linear_rows), intent(in) :: self
        real(wp), intent(inout) :: x(:)
        real(wp) :: value, rounding
        integer :: k

        do k = 1, size(self%dependent)
            value = self%offset(k) - sum(self%links(:, k)*x)
            rounding = 8*epsilon(x)*sum(abs(self%links(:, k)*x))
            if (value - rounding <= self%box(1, k)) value = self%box(1, k)
            if (value + rounding >= self%box(2, k)) value = self%box(2, k)
            x(self%dependent(k)) = value
        end do
    end subroutine fill_dependents

end module bobyqa_linear_rows
