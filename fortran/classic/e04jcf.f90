!> Minimises OBJFUN within bounds, with the arguments and exits of the NAG routine of this name.
recursive subroutine e04jcf(objfun, n, npt, x, bl, bu, rhobeg, rhoend, monfun, maxcal, f, nf, iuser, ruser, ifail)
    use, intrinsic :: iso_c_binding, only: c_loc
    use bobyqa_kinds, only: wp, long, not_a_number
    use bobyqa_status, only: bobyqa_converged, bobyqa_invalid_input, bobyqa_no_memory, bobyqa_no_finite_value, &
        bobyqa_no_predicted_reduction, bobyqa_blocked
    use bobyqa_run, only: wants_nothing
    use bobyqa_statement, only: statement, powells_statement
    use bobyqa_abi, only: create, destroy, request_of, ask_point, tell_value, resume_run, halt_run
    use bobyqa_abi_results, only: summarise, summary
    use bobyqa_nag_errors, only: message_length, describe_fault, describe_exit, leave
    use bobyqa_classic_width, only: caller, narrowed
    implicit none
    external :: objfun, monfun
    integer(caller), intent(in) :: n, npt, maxcal
    real(wp), intent(inout), target :: x(n)
    real(wp), intent(in), target :: bl(n), bu(n)
    real(wp), intent(in) :: rhobeg, rhoend
    real(wp), intent(inout) :: ruser(*)
    real(wp), intent(out) :: f
    integer(caller), intent(out) :: nf
    integer(caller), intent(inout) :: iuser(*), ifail
    type(statement) :: problem
    character(message_length) :: text
    character(6) :: last_called
    type(summary) :: best
    integer(long) :: run
    integer(caller) :: inform
    integer :: status

    f = not_a_number
    nf = 0
    problem = powells_statement(narrowed(n), real(narrowed(npt), wp), c_loc(x), c_loc(bl), c_loc(bu), rhobeg, rhoend, &
        real(maxcal, wp))
    call describe_fault(problem, text)
    if (text /= "") then
        call leave(ifail, bobyqa_invalid_input, "On entry, "//text)
        return
    end if
    run = create(problem)
    if (run == 0) then
        call describe_exit(bobyqa_no_memory, maxcal, "", text)
        call leave(ifail, bobyqa_no_memory, text)
        return
    end if

    ! The callbacks get copies, in X and F, so that one which changes its inputs cannot harm the run.
    do while (request_of(run) /= wants_nothing)
        inform = 0
        if (ask_point(run, x) /= 0) then
            last_called = "OBJFUN"
            f = not_a_number
            call objfun((n), x, f, iuser, ruser, inform)
            if (inform >= 0) status = tell_value(run, 0_long, f, 1)
        else
            last_called = "MONFUN"
            call summarise(run, x, best)
            call monfun((n), int(best%nfev, caller), x, best%f, best%rho, iuser, ruser, inform)
            if (inform >= 0) call resume_run(run)
        end if
        if (inform < 0) call halt_run(run, calls=merge(1, 0, last_called == "OBJFUN"))
    end do

    call summarise(run, x, best)
    call destroy(run)
    f = best%f
    nf = int(best%nfev, caller)
    status = best%status
    if (status == bobyqa_converged) then
        ifail = 0
    else
        call describe_exit(status, maxcal, last_called, text)
        if (status == bobyqa_no_finite_value .or. status == bobyqa_blocked) status = bobyqa_no_predicted_reduction
        call leave(ifail, status, text)
    end if
end subroutine e04jcf
