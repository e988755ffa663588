!> The way into one copy of the core.
module bobyqa_core_methods
    use bobyqa_method, only: method
    use bobyqa_core_powell, only: powell_run
    use bobyqa_core_adaptive, only: adaptive_run
    use bobyqa_core_polytope, only: prepare_linear
    implicit none
    private
    public :: new_method, prepare_linear

contains

    subroutine new_method(fresh, powell, stat)
        class(method), allocatable, intent(inout) :: fresh  !! not yet allocated
        logical, intent(in) :: powell
        integer, intent(out) :: stat                        !! nonzero if memory cannot be had

        if (powell) then
            allocate (powell_run :: fresh, stat=stat)
        else
            allocate (adaptive_run :: fresh, stat=stat)
        end if
    end subroutine new_method

end module bobyqa_core_methods
