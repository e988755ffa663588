!> Nested and threaded calls of both Fortran doors give the bits of calls made alone.
module reentry
    use, intrinsic :: iso_fortran_env, only: int64
    use nag_library, only: wp => nag_wp, e04jcf, e04jcp
    use bobyqa, only: minimize, bobyqa_result
    implicit none
    private
    public :: fingerprint

contains

    !> The bits of both doors' answers. If `nested`, every evaluation makes solves of its own.
    recursive function fingerprint(n, nested) result(bits)
        integer, intent(in) :: n
        logical, intent(in) :: nested
        integer(int64) :: bits(2)
        real(wp) :: x(n), edge(n), f, ruser(1)
        integer :: nf, iuser(1), ifail
        type(bobyqa_result) :: result

        x = 0
        edge = 0.9_wp
        iuser = merge(1, 0, nested)
        ifail = 0
        call e04jcf(objfun, n, 2*n + 1, x, -edge, edge, 0.1_wp, 1.0e-7_wp, e04jcp, 9999, f, nf, iuser, ruser, ifail)
        bits(1) = transfer(sum(x) + nf, bits(1))
        x = 0
        if (nested) call minimize(nesting_valley, x, result, lower=-edge, upper=edge)
        if (.not. nested) call minimize(valley, x, result, lower=-edge, upper=edge)
        if (.not. result%success) error stop "minimize failed"
        bits(2) = transfer(sum(x) + result%nfev, bits(1))
    end function fingerprint

    recursive real(wp) function valley(x)
        real(wp), intent(in) :: x(:)

        valley = sum((x - 1)**2) + 9*sum((x(2:) - x(:size(x) - 1)**2)**2)
    end function valley

    recursive real(wp) function nesting_valley(x)
        real(wp), intent(in) :: x(:)

        if (any(fingerprint(2, nested=.false.) == 0)) error stop "an inner solve failed"
        nesting_valley = valley(x)
    end function nesting_valley

    recursive subroutine objfun(n, x, f, iuser, ruser, inform)
        integer, intent(in) :: n
        real(wp), intent(in) :: x(n)
        real(wp), intent(out) :: f
        integer, intent(inout) :: iuser(*)
        real(wp), intent(inout) :: ruser(*)
        integer, intent(out) :: inform

        if (iuser(1) == 1) f = nesting_valley(x)
        if (iuser(1) == 0) f = valley(x)
        inform = 0
    end subroutine objfun

end module reentry

program e04jcf_reentry
    use, intrinsic :: iso_fortran_env, only: int64
    use reentry, only: fingerprint
    implicit none
    integer(int64) :: alone(2, 2:17), together(2, 2:17)
    integer :: n

    do n = 2, 17
        alone(:, n) = fingerprint(n, nested=.false.)
    end do
    !$omp parallel do num_threads(4) schedule(static, 1)
    do n = 2, 17
        together(:, n) = fingerprint(n, nested=n < 9)
    end do
    if (any(alone /= together)) error stop "the bits differ"
    print "(z16)", alone
end program e04jcf_reentry
