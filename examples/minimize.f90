! gfortran minimize.f90 $(python -m bobyqa --fflags --libs)
module valleys
    use bobyqa, only: wp => bobyqa_wp
    implicit none
    private
    public :: valley

contains

    real(wp) function valley(x)
        real(wp), intent(in) :: x(:)

        valley = (1 - x(1))**2 + 100*(x(2) - x(1)**2)**2
    end function valley

end module valleys

program find_minimum
    use bobyqa, only: wp => bobyqa_wp, minimize, bobyqa_result
    use valleys, only: valley
    implicit none
    real(wp) :: x(2)
    type(bobyqa_result) :: result

    x = [-1.2_wp, 1.0_wp]
    call minimize(valley, x, result, upper=[0.5_wp, 2.0_wp], maxfev=500)
    print "(a, /, 'f = ', f8.6, ' at (', f7.5, ', ', f7.5, ')')", result%message, result%fun, x
    if (.not. result%success) error stop
end program find_minimum
