!> Matrices and vectors laid out as the kernels want them.
module bobyqa_core_storage
    use, intrinsic :: iso_c_binding, only: c_loc, c_intptr_t
    use bobyqa_kinds, only: wp
    use bobyqa_core_vectors, only: slack, padded
    implicit none
    private
    public :: allocate_matrix, allocate_vector, leading_dimension

    type :: held_vector
        real(wp), allocatable :: v(:)
    end type held_vector

contains

    !> Padded rows, and slack for the alignment.
    elemental integer function leading_dimension(rows)
        integer, intent(in) :: rows

        leading_dimension = int(padded(rows)) + slack
    end function leading_dimension

    !> A zeroed, padded matrix whose row 1 starts a cache line, if there is slack. Does nothing if `stat` is nonzero.
    !>
    !> Fortran cannot ask for alignment, so the lower bound of the rows absorbs the offset: address the
    !> matrix as a(1:rows, j), never a(:, j). The offset is known only after allocating, and an allocator
    !> nearly always hands back the block just freed. When it does not, only speed is lost.
    subroutine allocate_matrix(a, rows, cols, stat)
        real(wp), allocatable, target, intent(inout) :: a(:, :)
        integer, intent(in) :: rows, cols
        integer, intent(inout) :: stat
        integer(c_intptr_t) :: address
        integer :: attempt, offset, excess

        offset = 0
        do attempt = 1, 3
            if (allocated(a)) deallocate (a, stat=excess)
            if (stat == 0) allocate (a(1 - offset:leading_dimension(rows) - offset, max(4, (cols + 3)/4*4)), stat=stat)
            if (stat /= 0) return
            address = transfer(c_loc(a(1, 1)), address)
            excess = int(modulo(address/8, int(max(slack, 1), c_intptr_t)))
            if (excess == 0) exit
            offset = modulo(offset - excess, max(slack, 1))
        end do
        a(:, :) = 0
    end subroutine allocate_matrix

    !> A vector of zeros that starts a cache line, if one of a few blocks does. Its bounds cannot absorb an offset,
    !> since it is used whole. A load that spans two lines has to wait for an earlier store to reach the cache.
    subroutine allocate_vector(v, length, stat)
        real(wp), allocatable, target, intent(inout) :: v(:)
        integer, intent(in) :: length
        integer, intent(inout) :: stat
        type(held_vector) :: passed(16)
        integer :: attempt

        do attempt = 1, size(passed)
            if (allocated(v)) call move_alloc(v, passed(attempt)%v)
            if (stat == 0) allocate (v(length), stat=stat)
            if (stat /= 0) return
            if (length <= slack .or. modulo(transfer(c_loc(v), 0_c_intptr_t), 64_c_intptr_t) == 0) exit
        end do
        v(:) = 0
    end subroutine allocate_vector

end module bobyqa_core_storage
