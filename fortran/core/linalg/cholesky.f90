!> The factor Rᵀ R of a symmetric matrix, for the dense steps. It is held as L = Rᵀ, by columns, with zeros above
!> the diagonal and the reciprocals of the pivots on it.
module bobyqa_core_cholesky
    use bobyqa_kinds, only: wp
    use bobyqa_core_vectors, only: padded, set_entry
    use bobyqa_core_kernels, only: combine
    implicit none
    private
    public :: factorise, solve_lower, solve_upper

contains

    !> Of A + shift I, for the variables that are free; the others get rows of zeros. False unless it is positive
    !> definite, clear of rounding.
    logical function factorise(ld, n, a, shift, free, l) result(is_definite)
        integer, value :: ld, n
        real(wp), intent(in) :: a(ld, *), shift
        real(wp), intent(in) :: free(*)  !! 1 or 0, and padded
        real(wp), intent(inout) :: l(ld, *)
        real(wp) :: row(n + 3), column(padded(n)), below(padded(n)), pivot
        integer :: j, k

        below = free(:padded(n))
        row = 0
        is_definite = .true.
        do j = 1, n
            call set_entry(n, below, j, 0.0_wp)
            if (free(j) <= 0) then
                l(:padded(n), j) = 0
                cycle
            end if
            do k = 1, j - 1
                row(k) = -l(j, k)
            end do
            column = a(:padded(n), j)
            call combine(ld, n, j - 1, l, row, column)
            pivot = column(j) + shift + 1.0e-14_wp*a(j, j)
            is_definite = pivot > max(1.0e-15_wp*(abs(a(j, j)) + shift), 1.0e-280_wp)
            if (.not. is_definite) return
            pivot = sqrt(pivot)*(1/pivot)  ! neither waits for the other
            l(:padded(n), j) = (pivot*below)*column
            call set_entry(n, l(1, j), j, pivot)
        end do
    end function factorise

    !> x becomes L⁻¹ x.
    pure subroutine solve_lower(ld, n, l, x)
        integer, value :: ld, n
        real(wp), intent(in) :: l(ld, *)
        real(wp), intent(inout) :: x(*)
        real(wp) :: entry
        integer :: i, j

        do j = 1, n
            entry = x(j)*l(j, j)
            x(j) = entry
            do i = j + 1, n
                x(i) = x(i) - entry*l(i, j)
            end do
        end do
    end subroutine solve_lower

    !> x becomes L⁻ᵀ x.
    pure subroutine solve_upper(ld, n, l, x)
        integer, value :: ld, n
        real(wp), intent(in) :: l(ld, *)
        real(wp), intent(inout) :: x(*)
        real(wp) :: entry
        integer :: i, j

        do j = n, 1, -1
            entry = x(j)*l(j, j)
            x(j) = entry
            do i = 1, j - 1
                x(i) = x(i) - entry*l(j, i)
            end do
        end do
    end subroutine solve_upper

end module bobyqa_core_cholesky
