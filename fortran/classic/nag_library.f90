!> Declares the routines that a caller of E04JCF takes from the module of this name in the NAG Library.
module nag_library
    use, intrinsic :: iso_c_binding, only: caller => c_int32_t
    implicit none
    private
    public :: nag_wp, e04jcf, e04jcp, x02ajf, x02alf, x04aaf

    integer, parameter :: nag_wp = selected_real_kind(15)

    interface
        subroutine e04jcf(objfun, n, npt, x, bl, bu, rhobeg, rhoend, monfun, maxcal, f, nf, iuser, ruser, ifail)
            import :: nag_wp, caller
            implicit none
            ! No interface, so that callbacks are accepted however they declare their intents.
            external :: objfun, monfun
            integer(caller), intent(in) :: n, npt, maxcal
            real(nag_wp), intent(inout) :: x(n), ruser(*)
            real(nag_wp), intent(in) :: bl(n), bu(n), rhobeg, rhoend
            real(nag_wp), intent(out) :: f
            integer(caller), intent(out) :: nf
            integer(caller), intent(inout) :: iuser(*), ifail
        end subroutine e04jcf

        subroutine e04jcp(n, nf, x, f, rho, iuser, ruser, inform)
            import :: nag_wp, caller
            implicit none
            integer(caller), intent(in) :: n, nf
            real(nag_wp), intent(in) :: x(n), f, rho
            integer(caller), intent(inout) :: iuser(*)
            real(nag_wp), intent(inout) :: ruser(*)
            integer(caller), intent(out) :: inform
        end subroutine e04jcp

        real(nag_wp) function x02ajf()
            import :: nag_wp
            implicit none
        end function x02ajf

        real(nag_wp) function x02alf()
            import :: nag_wp
            implicit none
        end function x02alf

        subroutine x04aaf(iflag, nerr)
            import :: caller
            implicit none
            integer(caller), intent(in) :: iflag
            integer(caller), intent(inout) :: nerr
        end subroutine x04aaf
    end interface

end module nag_library
