!> Takes E04JCF to one exit. Usage: e04jcf_exits CASE IFAIL [UNIT]
module exit_cases
    use nag_library, only: nag_wp
    implicit none
    private
    public :: objfun, monfun

    integer, parameter, public :: bowl = 0, objfun_stops = 1, monfun_stops = 2, linear = 3, trough = 4

contains

    !> IUSER holds the case and counts the calls of both routines. RUSER(1) is where the bowl is least.
    subroutine objfun(n, x, f, iuser, ruser, inform)
        integer, intent(in) :: n
        real(nag_wp), intent(in) :: x(n)
        real(nag_wp), intent(out) :: f
        integer, intent(inout) :: iuser(*)
        real(nag_wp), intent(inout) :: ruser(*)
        integer, intent(out) :: inform

        iuser(2) = iuser(2) + 1
        f = sum((x - ruser(1))**2) + sum(x - ruser(1))**4
        if (iuser(1) == linear) f = x(1)
        if (iuser(1) == trough) f = (x(1) - 1)**2 + x(2)
        inform = merge(-1, 1, iuser(1) == objfun_stops .and. iuser(2) == 8)
    end subroutine objfun

    subroutine monfun(n, nf, x, f, rho, iuser, ruser, inform)
        integer, intent(in) :: n, nf
        real(nag_wp), intent(in) :: x(n), f, rho
        integer, intent(inout) :: iuser(*)
        real(nag_wp), intent(inout) :: ruser(*)
        integer, intent(out) :: inform

        if (nf /= iuser(2)) error stop "NF is not the number of calls"
        iuser(3) = iuser(3) + 1
        ruser(2) = rho
        inform = merge(-1, 0, iuser(1) == monfun_stops)
    end subroutine monfun

end module exit_cases

program e04jcf_exits
    use nag_library, only: nag_wp, e04jcf, x02ajf, x02alf, x04aaf
    use exit_cases, only: objfun, monfun, bowl, objfun_stops, monfun_stops, linear, trough
    implicit none
    real(nag_wp), allocatable :: x(:), bl(:), bu(:)
    real(nag_wp) :: rhobeg, rhoend, f, ruser(2)
    integer :: n, npt, maxcal, nf, iuser(3), ifail, on_entry, unit, k
    character(20) :: name, word

    call get_command_argument(1, name)
    call get_command_argument(2, word)
    read (word, *) on_entry
    if (command_argument_count() > 2) then
        call get_command_argument(3, word)
        read (word, *) unit
        call x04aaf(1, unit)
        call x04aaf(0, k)
        if (k /= unit) error stop "X04AAF forgets"
    end if
    n = merge(10001, 2, name == "memory")
    allocate (x(n), bl(n), bu(n))
    bu = x02alf()**0.25_nag_wp
    bl = -bu
    npt = 2*n + 1
    maxcal = 2000
    rhobeg = 0.5_nag_wp
    rhoend = 1.0e-6_nag_wp
    iuser = [bowl, 0, 0]
    ruser = [0.25_nag_wp, 0.0_nag_wp]
    select case (name)
    case ("maxcal")
        maxcal = 0
    case ("rhobeg")
        rhobeg = -2
    case ("rhoend")
        rhoend = x02ajf()/2
    case ("rhos")
        rhoend = 1
    case ("narrow")
        bl(2) = 0
        bu(2) = 0.75_nag_wp
    case ("fixed")
        bl(2) = bu(2)
    case ("npt")
        npt = 7
    case ("budget")
        maxcal = 7
    case ("objfun")
        iuser(1) = objfun_stops
    case ("monfun")
        iuser(1) = monfun_stops
    case default
    end select
    if (name == "3" .or. name == "4") call search_for_exit()
    call solve(on_entry)
    print "('IFAIL=', i0, ' NF=', i0, ' calls=', i0, ' monitored=', i0, ' rho=', es7.1, ' x=', f0.4)", ifail, nf, &
        iuser(2:3), ruser(2), x(1)
    deallocate (x, bl, bu)

contains

    subroutine solve(mode)
        integer, intent(in) :: mode

        x = -1
        x(1) = 3
        iuser(2:) = 0
        ifail = mode
        call e04jcf(objfun, n, npt, x, bl, bu, rhobeg, rhoend, monfun, maxcal, f, nf, iuser, ruser, ifail)
    end subroutine solve

    !> Which input takes a rounding exit depends on the rounding.
    subroutine search_for_exit()
        do k = 0, 499
            iuser(1) = merge(linear, trough, modulo(k, 2) == 0)
            npt = 4 + modulo(k, 3)
            bu = merge(10, 1000, modulo(k, 5) == 0)
            bl = -bu
            rhobeg = 10.0_nag_wp**(-modulo(k, 7))*(1 + k/100.0_nag_wp)
            call solve(1)
            if (ifail == merge(3, 4, name == "3")) return
        end do
    end subroutine search_for_exit

end program e04jcf_exits
