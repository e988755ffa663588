!> Powell's call in the form that takes the objective as its last argument.
module bobyqa_module
    use, intrinsic :: iso_c_binding, only: caller => c_int32_t, wp => c_double
    implicit none
    private
    public :: bobyqa

    interface bobyqa
        subroutine bobyqa_taking_calfun(n, npt, x, xl, xu, rhobeg, rhoend, iprint, maxfun, calfun)
            import :: caller, wp
            implicit none
            integer(caller), intent(in) :: n, npt, iprint, maxfun
            real(wp), intent(inout) :: x(n)
            real(wp), intent(in) :: xl(n), xu(n), rhobeg, rhoend
            interface
                subroutine calfun(n, x, f)
                    import :: caller, wp
                    implicit none
                    integer(caller), intent(in) :: n
                    real(wp), intent(in) :: x(:)
                    real(wp), intent(out) :: f
                end subroutine calfun
            end interface
        end subroutine bobyqa_taking_calfun
    end interface bobyqa

end module bobyqa_module
