!> Powell's call, which makes the run of E04JCF. IPRINT 1 prints the result, 2 each new RHO too, and 3 each value.
recursive subroutine bobyqa_taking_calfun(n, npt, x, xl, xu, rhobeg, rhoend, iprint, maxfun, calfun)
    use, intrinsic :: iso_c_binding, only: c_loc
    use bobyqa_kinds, only: wp, long, not_a_number, is_finite
    use bobyqa_status, only: bobyqa_converged, bobyqa_maxfev_reached, bobyqa_no_finite_value, bobyqa_blocked
    use bobyqa_run, only: wants_nothing
    use bobyqa_statement, only: statement, powells_statement, find_fault_above, no_fault, macheps
    use bobyqa_abi, only: create, destroy, request_of, ask_point, tell_value, resume_run
    use bobyqa_abi_results, only: summarise, summary
    use bobyqa_classic_width, only: caller, narrowed
    implicit none
    integer(caller), intent(in) :: n, npt, iprint, maxfun
    real(wp), intent(inout), target :: x(n)
    real(wp), intent(in), target :: xl(n), xu(n)
    real(wp), intent(in) :: rhobeg, rhoend
    interface
        subroutine calfun(n, x, f)
            import :: caller, wp
            implicit none
            integer(caller), intent(in) :: n
            real(wp), intent(in) :: x(:)
            real(wp), intent(out) :: f
        end subroutine calfun
    end interface
    character(*), parameter :: point = "(1x, a, i0, ': F =', es24.15e3, ' at X ='/(5es24.15e3))"
    type(statement) :: problem
    type(summary) :: best
    integer(long) :: run
    real(wp) :: f
    integer :: unused

    problem = powells_statement(narrowed(n), real(narrowed(npt), wp), c_loc(x), c_loc(xl), c_loc(xu), rhobeg, rhoend, &
        real(maxfun, wp))
    if (is_finite(rhobeg) .and. is_finite(rhoend)) then  ! Powell's code takes any RHOEND, even zero
        problem%rhoend = min(merge(max(rhoend, macheps**2*rhobeg), macheps*min(rhobeg, 1.0_wp), rhoend > 0), rhobeg)
    end if
    run = 0
    if (find_fault_above(0.0_wp, problem, unused) == no_fault) run = create(problem)
    if (run == 0) then  ! said even with IPRINT = 0, since there is no other way to say it
        print "(*(g0))", " BOBYQA did nothing: N = ", n, ", NPT = ", npt, ", RHOBEG = ", rhobeg, &
            ", MAXFUN = ", maxfun, "."
        print "(a)", " It needs 2 <= N <= 10000, N+2 <= NPT <= (N+1)(N+2)/2, finite X and RHOEND, MAXFUN >= 1,", &
            " and 0 < 2*RHOBEG <= XU(i) - XL(i)."
        return
    end if
    do while (request_of(run) /= wants_nothing)
        call summarise(run, x, best)
        if (ask_point(run, x) /= 0) then
            f = not_a_number
            call calfun((n), x, f)
            if (iprint >= 3) print point, "Evaluation ", best%nfev + 1, f, x
            unused = tell_value(run, 0_long, f, 1)
        else
            if (iprint >= 2) print "(' RHO falls to', es12.4e3)", best%rho
            if (iprint >= 2) print point, "Best of ", best%nfev, best%f, x
            call resume_run(run)
        end if
    end do
    call summarise(run, x, best)
    call destroy(run)
    if (iprint < 1) return
    select case (best%status)
    case (bobyqa_converged)
        print "(a)", " BOBYQA has converged."
    case (bobyqa_maxfev_reached)
        print "(a)", " BOBYQA has used up MAXFUN before converging."
    case (bobyqa_no_finite_value)
        print "(a)", " BOBYQA has had no finite value from CALFUN."
    case (bobyqa_blocked)
        print "(a)", " BOBYQA has ended beside points where CALFUN fails, so X may be no minimum."
    case default
        print "(a)", " BOBYQA can go no further, because of rounding errors."
    end select
    print point, "Best of ", best%nfev, best%f, x
end subroutine bobyqa_taking_calfun
