!> The table through which the core calls the kernels of one instruction set. kernels.f90 says what
!> each one computes.
module bobyqa_kernel_set
    use bobyqa_kinds, only: wp
    implicit none
    private
    public :: kernel_set

    abstract interface
        pure real(wp) function dot_kernel(rows, x, y)
            import :: wp
            implicit none
            integer, value :: rows
            real(wp), intent(in) :: x(*), y(*)
        end function dot_kernel

        pure subroutine dots_kernel(ld, rows, cols, a, x, ax)
            import :: wp
            implicit none
            integer, value :: ld, rows, cols
            real(wp), intent(in) :: a(ld, *), x(*)
            real(wp), intent(inout) :: ax(*)
        end subroutine dots_kernel

        pure subroutine two_sided_kernel(ld, rows, cols, a, c, x, ax, y)
            import :: wp
            implicit none
            integer, value :: ld, rows, cols
            real(wp), intent(in) :: a(ld, *), c(*), x(*)
            real(wp), intent(inout) :: ax(*), y(*)
        end subroutine two_sided_kernel

        pure subroutine rank_one_kernel(ld, rows, cols, a, x, c)
            import :: wp
            implicit none
            integer, value :: ld, rows, cols
            real(wp), intent(inout) :: a(ld, *)
            real(wp), intent(in) :: x(*), c(*)
        end subroutine rank_one_kernel

        pure subroutine rank_one_norms_kernel(ld, rows, cols, a, x, c, norms)
            import :: wp
            implicit none
            integer, value :: ld, rows, cols
            real(wp), intent(inout) :: a(ld, *), norms(*)
            real(wp), intent(in) :: x(*), c(*)
        end subroutine rank_one_norms_kernel

        pure subroutine rank_two_kernel(ld, rows, cols, a, x, c, y, e)
            import :: wp
            implicit none
            integer, value :: ld, rows, cols
            real(wp), intent(inout) :: a(ld, *)
            real(wp), intent(in) :: x(*), c(*), y(*), e(*)
        end subroutine rank_two_kernel

        pure subroutine rotate_kernel(rows, x, y, c, s)
            import :: wp
            implicit none
            integer, value :: rows
            real(wp), intent(inout) :: x(*), y(*)
            real(wp), value :: c, s
        end subroutine rotate_kernel
    end interface

    type :: kernel_set
        procedure(dot_kernel), pointer, nopass :: dot => null()
        procedure(dots_kernel), pointer, nopass :: dots => null(), combine => null()
        procedure(two_sided_kernel), pointer, nopass :: gram => null(), two_sided => null()
        procedure(rank_one_kernel), pointer, nopass :: rank_one => null()
        procedure(rank_one_norms_kernel), pointer, nopass :: rank_one_norms => null()
        procedure(rank_two_kernel), pointer, nopass :: rank_two => null()
        procedure(rotate_kernel), pointer, nopass :: rotate => null()
    end type kernel_set

end module bobyqa_kernel_set
