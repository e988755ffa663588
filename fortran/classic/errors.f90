!> E04JCF's messages, and what IFAIL on entry makes of them.
module bobyqa_nag_errors
    use, intrinsic :: iso_c_binding, only: c_int
    use, intrinsic :: iso_fortran_env, only: error_unit
    use bobyqa_status, only: bobyqa_maxfev_reached, bobyqa_no_predicted_reduction, bobyqa_rescue_failed, &
        bobyqa_no_finite_value, bobyqa_no_memory, bobyqa_blocked
    use bobyqa_kinds, only: long
    use bobyqa_options, only: npt_id, maxfev_id
    use bobyqa_problem, only: full_quadratic, most_variables, most_points
    use bobyqa_statement, only: statement, variable_of, free_count, find_fault, macheps, no_fault, &
        bad_option, bad_rhobeg, bad_rhoend, rhoend_above_rhobeg, bad_start, bad_bounds, too_few_free
    use bobyqa_beginning, only: variable
    use bobyqa_classic_width, only: caller
    implicit none
    private
    public :: message_unit, message_length, describe_fault, describe_exit, leave

    !> Set by X04AAF. A solve only reads it.
    integer :: message_unit = error_unit

    integer, parameter :: message_length = 320
    character(*), parameter :: words_and_values = "(*(g0))"

    interface
        subroutine c_exit(status) bind(c, name="exit")
            import :: c_int
            implicit none
            integer(c_int), value :: status
        end subroutine c_exit
    end interface

contains

    !> Blank if every constraint holds.
    subroutine describe_fault(problem, text)
        type(statement), intent(in) :: problem
        character(message_length), intent(out) :: text
        type(variable) :: v
        integer :: i, fault

        fault = find_fault(problem, i)
        if (i > 0 .and. fault /= bad_option) v = variable_of(problem, i)
        select case (fault)
        case (no_fault)
            text = ""
        case (bad_option)
            write (text, words_and_values) "MAXCAL = ", int(problem%options(maxfev_id), long), &
                ". Constraint: MAXCAL >= 1."
        case (bad_rhobeg)
            write (text, words_and_values) "RHOBEG = ", problem%rhobeg, ". Constraint: RHOBEG > 0, and finite."
        case (bad_rhoend)
            write (text, words_and_values) "RHOEND = ", problem%rhoend, ". Constraint: RHOEND >= X02AJF() = ", &
                macheps, ", and finite."
        case (rhoend_above_rhobeg)
            write (text, words_and_values) "RHOBEG = ", problem%rhobeg, " and RHOEND = ", problem%rhoend, &
                ". Constraint: RHOEND <= RHOBEG."
        case (bad_start)
            write (text, words_and_values) "X(", i, ") = ", v%x0, ". Constraint: X(i) is finite."
        case (bad_bounds)
            write (text, words_and_values) "RHOBEG = ", v%rhobeg, ", BL(", i, ") = ", v%lower, " and BU(", i, ") = ", &
                v%upper, ". Constraint: BU(i) - BL(i) >= 2*RHOBEG, unless BL(i) = BU(i)."
        case (too_few_free)
            write (text, words_and_values) "N = ", problem%n, " with n_r = ", free_count(problem), &
                " unequal bounds. Constraint: n_r >= 2."
        case default
            write (text, words_and_values) "NPT = ", int(problem%options(npt_id), long), " with n_r = ", &
                free_count(problem), " unequal bounds. Constraint: n_r + 2 <= NPT <= (n_r + 1)(n_r + 2)/2 = ", &
                full_quadratic(free_count(problem)), "."
        end select
    end subroutine describe_fault

    subroutine describe_exit(status, maxcal, stopped_by, text)
        integer, intent(in) :: status
        integer(caller), intent(in) :: maxcal
        character(*), intent(in) :: stopped_by
        character(message_length), intent(out) :: text
        character(*), parameter :: advice = " X may be the minimum. If not, check OBJFUN, rescale, or start elsewhere."

        select case (status)
        case (bobyqa_maxfev_reached)
            write (text, words_and_values) "The limit of MAXCAL = ", maxcal, " calls of OBJFUN was reached. Raise it."
        case (bobyqa_no_predicted_reduction)
            text = "Rounding errors left a trust-region step with no predicted reduction."//advice
        case (bobyqa_rescue_failed)
            text = "Rounding errors damaged the model, and a rescue made no progress."//advice
        case (bobyqa_no_finite_value)
            text = "OBJFUN gave no finite value at any of the first points. Check it, or start elsewhere."
        case (bobyqa_blocked)
            text = "The search ended beside points where OBJFUN fails, so X may be no minimum. Exclude them by bounds."
        case (bobyqa_no_memory)
            write (text, &
                words_and_values) "The memory for this problem could not be had. Fix variables or lower NPT; ", &
                "the limits are ", most_variables, " free variables and NPT = ", most_points, "."
        case default
            text = stopped_by//" asked for termination by a negative INFORM."
        end select
    end subroutine describe_exit

    !> Sets IFAIL to a nonzero code, explaining and halting as its value on entry asks.
    subroutine leave(ifail, code, text)
        integer(caller), intent(inout) :: ifail
        integer, intent(in) :: code
        character(*), intent(in) :: text
        integer :: iostat

        if (ifail <= 0 .and. message_unit >= 0) then
            ! A unit that cannot be written must not cost the caller the result.
            write (message_unit, "(' ** ', a/' ** E04JCF ', a, ' with IFAIL = ', i0)", iostat=iostat) trim(text), &
                trim(merge("halts the program", "returns          ", ifail == 0)), code
            if (iostat == 0) flush (message_unit, iostat=iostat)
        end if
        if (ifail == 0) call c_exit(1)
        ifail = code
    end subroutine leave

end module bobyqa_nag_errors
