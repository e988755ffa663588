!> Chooses, at run time, the copy of the core that suits the CPU.
module bobyqa_dispatch
    use, intrinsic :: iso_c_binding, only: c_int
    use bobyqa_run, only: run
    use bobyqa_portable_solver, only: portable_solver => solver
    use bobyqa_avx2_solver, only: avx2_solver => solver
    use bobyqa_avx512_solver, only: avx512_solver => solver
    implicit none
    private
    public :: new_run

    integer, parameter :: avx2 = 1, avx512 = 2  ! as in machine.c

    interface
        integer(c_int) function instruction_set() bind(c, name="bobyqa_private_instruction_set")
            import :: c_int
            implicit none
        end function instruction_set
    end interface

contains

    !> `stat` is nonzero if memory cannot be had.
    subroutine new_run(fresh, stat)
        class(run), allocatable, intent(out) :: fresh
        integer, intent(out) :: stat

        select case (instruction_set())
        case (avx512)
            allocate (avx512_solver :: fresh, stat=stat)
        case (avx2)
            allocate (avx2_solver :: fresh, stat=stat)
        case default
            allocate (portable_solver :: fresh, stat=stat)
        end select
    end subroutine new_run

end module bobyqa_dispatch
