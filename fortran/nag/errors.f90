!> E04JCF's constraints, its messages, and what IFAIL on entry makes of them.
module bobyqa_nag_errors
    use, intrinsic :: iso_c_binding, only: c_int
    use, intrinsic :: iso_fortran_env, only: error_unit
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_status, only: bobyqa_maxfev_reached, bobyqa_no_predicted_reduction, bobyqa_rescue_failed, &
        bobyqa_no_finite_value, bobyqa_no_memory
    use bobyqa_problem, only: full_quadratic, most_variables, most_points
    implicit none
    private
    public :: message_unit, macheps, message_length, find_fault, describe_exit, leave

    !> Set by X04AAF. This is the library's only global state, and a solve only reads it.
    integer :: message_unit = error_unit

    real(wp), parameter :: macheps = epsilon(1.0_wp)/2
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
    subroutine find_fault(n, npt, x, bl, bu, rhobeg, rhoend, maxcal, fault)
        integer, intent(in) :: n, npt, maxcal
        real(wp), intent(in) :: x(n), bl(n), bu(n), rhobeg, rhoend
        character(message_length), intent(out) :: fault
        integer :: free

        fault = ""
        if (maxcal < 1) then
            write (fault, words_and_values) "MAXCAL = ", maxcal, ". Constraint: MAXCAL >= 1."
        else if (.not. (rhobeg > 0 .and. is_finite(rhobeg))) then
            write (fault, words_and_values) "RHOBEG = ", rhobeg, ". Constraint: RHOBEG > 0, and finite."
        else if (.not. rhoend >= macheps) then
            write (fault, words_and_values) "RHOEND = ", rhoend, ". Constraint: RHOEND >= X02AJF() = ", macheps, "."
        else if (rhoend > rhobeg) then
            write (fault, words_and_values) "RHOBEG = ", rhobeg, " and RHOEND = ", rhoend, &
                ". Constraint: RHOEND <= RHOBEG."
        else
            call find_faulty_variable(n, x, bl, bu, rhobeg, fault)
        end if
        if (fault /= "") return
        free = count(bl < bu)
        if (free < 2) then
            write (fault, words_and_values) "N = ", n, " with n_r = ", free, " unequal bounds. Constraint: n_r >= 2."
        else if (npt - 2 < free .or. npt > full_quadratic(free)) then
            write (fault, words_and_values) "NPT = ", npt, " with n_r = ", free, " unequal bounds. Constraint: ", &
                "n_r + 2 <= NPT <= (n_r + 1)(n_r + 2)/2 = ", full_quadratic(free), "."
        end if
    end subroutine find_fault

    subroutine find_faulty_variable(n, x, bl, bu, rhobeg, fault)
        integer, intent(in) :: n
        real(wp), intent(in) :: x(n), bl(n), bu(n), rhobeg
        character(message_length), intent(inout) :: fault
        integer :: i

        do i = 1, n
            if (.not. is_finite(x(i))) then
                write (fault, words_and_values) "X(", i, ") = ", x(i), ". Constraint: X(i) is finite."
                return
            end if
            if (bu(i)/2 - bl(i)/2 >= rhobeg .or. (bl(i) >= bu(i) .and. bl(i) <= bu(i) .and. is_finite(bl(i)))) cycle
            write (fault, words_and_values) "RHOBEG = ", rhobeg, ", BL(", i, ") = ", bl(i), " and BU(", i, ") = ", &
                bu(i), &
                ". Constraint: BU(i) - BL(i) >= 2*RHOBEG, unless BL(i) = BU(i)."
            return
        end do
    end subroutine find_faulty_variable

    subroutine describe_exit(status, maxcal, stopped_by, text)
        integer, intent(in) :: status, maxcal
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
        integer, intent(inout) :: ifail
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
