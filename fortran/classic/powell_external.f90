! Powell's call in its first form. It has a file to itself, so that only its callers must have a CALFUN.

!> W is not used.
subroutine bobyqa(n, npt, x, xl, xu, rhobeg, rhoend, iprint, maxfun, w)
    use bobyqa_kinds, only: wp
    use bobyqa_classic_width, only: caller
    implicit none
    integer(caller), intent(in) :: n, npt, iprint, maxfun
    real(wp), intent(inout) :: x(n), w(*)
    real(wp), intent(in) :: xl(n), xu(n), rhobeg, rhoend
    interface
        subroutine bobyqa_calling_calfun(n, x, f)
            import :: caller, wp
            implicit none
            integer(caller), intent(in) :: n
            real(wp), intent(in) :: x(:)
            real(wp), intent(out) :: f
        end subroutine bobyqa_calling_calfun
    end interface
    external :: bobyqa_taking_calfun

    call bobyqa_taking_calfun(n, npt, x, xl, xu, rhobeg, rhoend, iprint, maxfun, bobyqa_calling_calfun)
end subroutine bobyqa

subroutine bobyqa_calling_calfun(n, x, f)
    use bobyqa_kinds, only: wp
    use bobyqa_classic_width, only: caller
    implicit none
    integer(caller), intent(in) :: n
    real(wp), intent(in) :: x(:)
    real(wp), intent(out) :: f
    real(wp) :: copy(n)  ! which an old CALFUN may change
    external :: calfun

    copy = x
    call calfun(n, copy, f)
end subroutine bobyqa_calling_calfun
