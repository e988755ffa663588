!> Chooses, at run time, the copy of the core that suits the CPU. The build points each `use` at its own copy; as it
!> stands, as fpm builds it, they are all the same one.
module bobyqa_dispatch
    use, intrinsic :: iso_c_binding, only: c_int
    use bobyqa_method, only: method
    use bobyqa_core_methods, only: new_portable => new_method, prepare_linear
    use bobyqa_core_methods, only: new_avx2 => new_method
    use bobyqa_core_methods, only: new_avx512 => new_method
    implicit none
    private
    public :: new_method, prepare_linear

    integer, parameter :: avx2 = 1, avx512 = 2  ! as in machine.c

    interface
        integer(c_int) function instruction_set() bind(c, name="bobyqa_private_instruction_set")
            import :: c_int
            implicit none
        end function instruction_set
    end interface

contains

    subroutine new_method(fresh, powell, stat)
        class(method), allocatable, intent(inout) :: fresh
        logical, intent(in) :: powell
        integer, intent(out) :: stat

        select case (instruction_set())
        case (avx512)
            call new_avx512(fresh, powell, stat)
        case (avx2)
            call new_avx2(fresh, powell, stat)
        case default
            call new_portable(fresh, powell, stat)
        end select
    end subroutine new_method

end module bobyqa_dispatch
