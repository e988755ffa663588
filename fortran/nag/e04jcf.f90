!> Minimises OBJFUN within bounds, with the arguments and exits of the NAG routine of this name.
recursive subroutine e04jcf(objfun, n, npt, x, bl, bu, rhobeg, rhoend, monfun, maxcal, f, nf, iuser, ruser, ifail)
    use bobyqa_kinds, only: wp, long, not_a_number
    use bobyqa_status, only: bobyqa_converged, bobyqa_invalid_input, bobyqa_no_memory, bobyqa_no_finite_value, &
        bobyqa_no_predicted_reduction
    use bobyqa_problem, only: settings
    use bobyqa_run, only: run, wants_nothing, wants_value
    use bobyqa_elimination, only: start_without_fixed
    use bobyqa_nag_errors, only: message_length, find_fault, describe_exit, leave
    implicit none
    external :: objfun, monfun
    integer, intent(in) :: n, npt, maxcal
    real(wp), intent(inout) :: x(n), ruser(*)
    real(wp), intent(in) :: bl(n), bu(n), rhobeg, rhoend
    real(wp), intent(out) :: f
    integer, intent(out) :: nf
    integer, intent(inout) :: iuser(*), ifail
    class(run), allocatable :: core
    character(message_length) :: text
    character(6) :: last_called
    logical :: started
    integer :: inform

    f = not_a_number
    nf = 0
    call find_fault(n, npt, x, bl, bu, rhobeg, rhoend, maxcal, text)
    if (text /= "") then
        call leave(ifail, bobyqa_invalid_input, "On entry, "//text)
        return
    end if
    call start_without_fixed(core, settings(powell=.true., npt=npt, maxfev=int(maxcal, long), &
        report_resolutions=.true.), &
        n, x, bl, bu, [rhobeg], [rhoend], started)
    if (.not. started) then
        call describe_exit(bobyqa_no_memory, maxcal, "", text)
        call leave(ifail, bobyqa_no_memory, text)
        return
    end if

    ! The callbacks get copies, in X and F, so that one which changes its inputs cannot harm the run.
    do while (core%request /= wants_nothing)
        inform = 0
        if (core%request == wants_value) then
            last_called = "OBJFUN"
            x = core%x
            f = not_a_number
            call objfun((n), x, f, iuser, ruser, inform)
            if (inform >= 0) call core%tell(f, paid=.true.)
        else
            last_called = "MONFUN"
            x = core%values%best_x
            f = core%values%best_f
            call monfun((n), int(core%values%nfev), x, f, (core%reported_rho), iuser, ruser, inform)
            if (inform >= 0) call core%resume()
        end if
        if (inform < 0) call core%halt(calls=merge(1, 0, core%request == wants_value))
    end do

    x = core%values%best_x
    f = core%values%best_f
    nf = int(core%values%nfev)
    if (core%status == bobyqa_converged) then
        ifail = 0
    else
        call describe_exit(core%status, maxcal, last_called, text)
        call leave(ifail, merge(bobyqa_no_predicted_reduction, core%status, core%status == bobyqa_no_finite_value), &
            text)
    end if
end subroutine e04jcf
