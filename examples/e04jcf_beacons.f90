! A program written for the NAG Library: finds a position from its distances to three beacons.
! gfortran e04jcf_beacons.f90 $(python -m bobyqa --fflags --libs)
module beacons
    use nag_library, only: nag_wp
    implicit none
    private
    public :: misfit

contains

    !> IUSER(1) is the number of beacons. RUSER holds, for each, its position and the distance measured.
    subroutine misfit(n, x, f, iuser, ruser, inform)
        integer, intent(in) :: n
        real(nag_wp), intent(in) :: x(n)
        real(nag_wp), intent(out) :: f
        integer, intent(inout) :: iuser(*)
        real(nag_wp), intent(inout) :: ruser(*)
        integer, intent(out) :: inform
        integer :: k

        f = 0
        do k = 0, iuser(1) - 1
            f = f + (norm2(x - ruser(3*k + 1:3*k + 2)) - ruser(3*k + 3))**2
        end do
        inform = 0
    end subroutine misfit

end module beacons

program locate
    use nag_library, only: nag_wp, e04jcf, e04jcp
    use beacons, only: misfit
    implicit none
    real(nag_wp) :: x(2), bl(2), bu(2), f, ruser(9)
    integer :: nf, iuser(1), ifail

    iuser = 3
    ruser = [0, 0, 5, 8, 16, 13, 11, -2, 10]
    x = 1
    bl = 0
    bu = 20
    ifail = -1
    call e04jcf(misfit, 2, 5, x, bl, bu, 1.0_nag_wp, 1.0e-8_nag_wp, e04jcp, 500, f, nf, iuser, ruser, ifail)
    print "('IFAIL = ', i0, ', position (', f7.5, ', ', f7.5, ')')", ifail, x
end program locate
