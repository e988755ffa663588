! The small NAG routines that callers of E04JCF use with it.

!> The monitor that does nothing.
subroutine e04jcp(n, nf, x, f, rho, iuser, ruser, inform)
    use bobyqa_kinds, only: wp
    use bobyqa_classic_width, only: caller
    implicit none
    integer(caller), intent(in) :: n, nf
    real(wp), intent(in) :: x(n), f, rho
    integer(caller), intent(inout) :: iuser(*)
    real(wp), intent(inout) :: ruser(*)
    integer(caller), intent(out) :: inform

    inform = 0
end subroutine e04jcp

!> The machine precision: half the spacing of the numbers just above 1.
function x02ajf()
    use bobyqa_kinds, only: wp
    use bobyqa_statement, only: macheps
    implicit none
    real(wp) :: x02ajf

    x02ajf = macheps
end function x02ajf

!> The largest finite number.
function x02alf()
    use bobyqa_kinds, only: wp
    implicit none
    real(wp) :: x02alf

    x02alf = huge(1.0_wp)
end function x02alf

!> Reads (IFLAG = 0) or sets (IFLAG = 1) the unit for error messages. A negative unit silences them.
subroutine x04aaf(iflag, nerr)
    use bobyqa_nag_errors, only: message_unit
    use bobyqa_classic_width, only: caller
    implicit none
    integer(caller), intent(in) :: iflag
    integer(caller), intent(inout) :: nerr

    if (iflag == 0) nerr = message_unit
    if (iflag == 1) message_unit = int(nerr)
end subroutine x04aaf
