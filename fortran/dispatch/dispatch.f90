!> Makes the method of a run. This is the plain way, for fpm and the unit tests; meson writes its own, from
!> dispatch.f90.in, which chooses among many copies of the core.
module bobyqa_dispatch
    use bobyqa_options, only: settings
    use bobyqa_method, only: method
    use bobyqa_core_powell, only: new_powell
    use bobyqa_core_adaptive, only: new_adaptive
    use bobyqa_core_polytope, only: prepare_linear
    implicit none
    private
    public :: new_method, prepare_linear

contains

    subroutine new_method(fresh, options, n, stat)
        class(method), allocatable, intent(inout) :: fresh  !! not yet allocated
        type(settings), intent(in) :: options
        integer, intent(in) :: n                            !! the free variables
        integer, intent(out) :: stat                        !! nonzero if memory cannot be had

        if (options%powell) then
            call new_powell(fresh, options, n, stat)
        else
            call new_adaptive(fresh, options, n, stat)
        end if
    end subroutine new_method

end module bobyqa_dispatch
