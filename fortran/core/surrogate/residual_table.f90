!> The residuals at the points of the set. Many are held as coordinates in an orthonormal basis of the few vectors
!> that have been seen lately, so that only taking one in costs time in proportion to their number.
module bobyqa_core_residual_table
    use bobyqa_kinds, only: wp, lanes
    use bobyqa_problem, only: residual_rows
    use bobyqa_core_vectors, only: padded, dot
    use bobyqa_core_kernels, only: dots, combine
    use bobyqa_core_storage, only: allocate_matrix, leading_dimension
    implicit none
    private
    public :: residual_table, allocate_table, enter_residuals, expand, expand_slot

    type :: residual_table
        integer :: count = 0           !! of the residuals
        integer :: rows = 0            !! of their coordinates
        integer :: slots = 0, used = 0 !! columns of `at`, and of the basis
        real(wp), allocatable :: at(:, :)
        real(wp), allocatable :: basis(:, :), spare(:, :), work(:)  !! none if the residuals are held as they are
    end type residual_table

contains

    subroutine allocate_table(table, count, slots, is_whole, stat)
        type(residual_table), intent(inout) :: table
        integer, intent(in) :: count, slots
        logical, intent(in) :: is_whole  !! whether they must be held as they are
        integer, intent(inout) :: stat

        table%count = count
        table%slots = slots
        table%rows = merge(count, residual_rows(count, slots), is_whole)
        call allocate_matrix(table%at, table%rows, slots, stat)
        if (table%rows == count) return
        call allocate_matrix(table%basis, count, table%rows, stat)
        call allocate_matrix(table%spare, table%rows, slots, stat)
        if (stat == 0) allocate (table%work(padded(count)), source=0.0_wp, stat=stat)
    end subroutine allocate_table

    !> The residuals must be finite, and so must the sum of their squares.
    subroutine enter_residuals(table, slot, residuals)
        type(residual_table), intent(inout) :: table
        integer, intent(in) :: slot
        real(wp), intent(in) :: residuals(table%count)

        if (.not. allocated(table%basis)) then
            table%at(1:table%count, slot) = residuals
            return
        end if
        if (table%used == table%rows) call shrink_basis(table)
        table%work(:table%count) = residuals
        call extend(table%count, table%used, table%basis(1, 1), table%work, table%at(1:table%rows, slot))
    end subroutine enter_residuals

    !> Finds the coordinates of v, and adds what is left of it to the basis (Gram-Schmidt, twice over).
    subroutine extend(rows, used, basis, v, coordinates)
        integer, intent(in) :: rows
        integer, intent(inout) :: used
        real(wp), intent(inout) :: basis(leading_dimension(rows), *), v(padded(rows))
        real(wp), intent(out) :: coordinates(:)
        real(wp) :: part(used + 3), length, left
        integer :: pass

        coordinates = 0
        length = sqrt(dot(rows, v, v))
        left = length
        do pass = 1, 2
            length = left
            call dots(leading_dimension(rows), rows, used, basis, v, part)
            coordinates(:used) = coordinates(:used) + part(:used)
            part(:used) = -part(:used)
            part(used + 1:) = 0
            call combine(leading_dimension(rows), rows, used, basis, part, v)
            left = sqrt(dot(rows, v, v))
        end do
        if (.not. left > max(length/2, 1.0e-150_wp)) return  ! only rounding was left
        used = used + 1
        coordinates(used) = left
        basis(:padded(rows), used) = (1/left)*v
    end subroutine extend

    !> To the span of the vectors that are still held.
    subroutine shrink_basis(table)
        type(residual_table), intent(inout) :: table
        real(wp) :: v(padded(table%rows)), coordinates(table%rows), line(lanes, table%rows), total(lanes)
        integer :: first, j, k

        table%used = 0
        do k = 1, table%slots
            v = table%at(1:padded(table%rows), k)
            call extend(table%rows, table%used, table%spare(1, 1), v, coordinates)
            table%at(1:table%rows, k) = coordinates
        end do
        do first = 1, table%count, lanes
            line = table%basis(first:first + lanes - 1, :table%rows)
            do j = 1, table%used
                total = 0
                do k = 1, table%rows
                    total = total + table%spare(k, j)*line(:, k)
                end do
                table%basis(first:first + lanes - 1, j) = total
            end do
        end do
    end subroutine shrink_basis

    !> The residuals, or the change in them, that has these coordinates.
    subroutine expand(table, coordinates, residuals)
        type(residual_table), intent(inout) :: table
        real(wp), intent(in) :: coordinates(padded(table%rows))
        real(wp), intent(out) :: residuals(table%count)

        if (allocated(table%basis)) then
            table%work = 0
            call combine(leading_dimension(table%count), table%count, table%used, table%basis(1, 1), coordinates, &
                table%work)
            residuals = table%work(:table%count)
        else
            residuals = coordinates(:table%count)
        end if
    end subroutine expand

    !> The residuals in a slot, less any in another; or their coordinates, if the array has only so many rows.
    subroutine expand_slot(table, slot, residuals, less)
        type(residual_table), intent(inout) :: table
        integer, intent(in) :: slot
        real(wp), contiguous, intent(out) :: residuals(:)
        integer, intent(in), optional :: less

        residuals(:table%rows) = table%at(1:table%rows, slot)
        if (present(less)) residuals(:table%rows) = residuals(:table%rows) - table%at(1:table%rows, less)
        if (size(residuals) == table%rows) return
        block
            real(wp) :: coordinates(padded(table%rows))

            coordinates = 0
            coordinates(:table%rows) = residuals(:table%rows)
            call expand(table, coordinates, residuals)
        end block
    end subroutine expand_slot

end module bobyqa_core_residual_table
