!> Chooses the kernels at run time.
module bobyqa_dispatch
    use, intrinsic :: iso_c_binding, only: c_int
    use bobyqa_kernel_set, only: kernel_set
    use bobyqa_kernels_portable, only: portable_table => kernel_table
    use bobyqa_kernels_avx2, only: avx2_table => kernel_table
    use bobyqa_kernels_avx512, only: avx512_table => kernel_table
    implicit none
    private
    public :: chosen_kernels

    integer, parameter :: avx2 = 1, avx512 = 2

    interface
        integer(c_int) function instruction_set() bind(c, name="bobyqa_private_instruction_set")
            import :: c_int
            implicit none
        end function instruction_set
    end interface

contains

    type(kernel_set) function chosen_kernels()
        select case (instruction_set())
        case (avx512)
            chosen_kernels = avx512_table()
        case (avx2)
            chosen_kernels = avx2_table()
        case default
            chosen_kernels = portable_table()
        end select
    end function chosen_kernels

end module bobyqa_dispatch
