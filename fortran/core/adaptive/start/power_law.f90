!> A term of the residuals that is proportional to a power of one variable: an amplitude, its square, or its inverse.
!>
!> When the variable goes from x to v, the residuals change by a fixed vector times a coefficient, (v/x)^p - 1. For a
!> plain amplitude the coefficient is v - x, so that x may be zero. A logarithmic variable holds the logarithm of x.
module bobyqa_core_power_law
    use bobyqa_kinds, only: wp
    use bobyqa_elementary, only: logarithm, exponential
    use bobyqa_tuning, only: vast, minute
    implicit none
    private
    public :: power_law, is_linear, coefficient_at, whole_term, value_for_coefficient, value_for_factor

    real(wp), parameter, public :: usual_powers(*) = [1.0_wp, 2.0_wp, -1.0_wp, 0.5_wp, -2.0_wp, -0.5_wp, 3.0_wp]

    type :: power_law
        real(wp) :: x = 0, power = 1
        logical :: is_log = .false.
    end type power_law

contains

    !> Whether the term is linear in the variable as the search sees it.
    elemental logical function is_linear(law)
        type(power_law), intent(in) :: law

        is_linear = abs(law%power - 1) <= 0 .and. .not. law%is_log
    end function is_linear

    !> Zero where the law has no value.
    pure real(wp) function coefficient_at(law, v) result(coefficient)
        type(power_law), intent(in) :: law
        real(wp), intent(in) :: v
        real(wp) :: log_ratio

        coefficient = 0
        if (max(abs(v), abs(law%x)) > vast**2) return
        if (is_linear(law)) then
            coefficient = v - law%x
            return
        else if (law%is_log) then
            log_ratio = v - law%x
        else
            if (min(abs(v), abs(law%x)) < minute .or. (v > 0 .neqv. law%x > 0)) return
            log_ratio = logarithm(abs(v)) - logarithm(abs(law%x))
        end if
        if (law%power*log_ratio < logarithm(vast)) coefficient = exponential(law%power*log_ratio) - 1
    end function coefficient_at

    !> The coefficient of the term itself, at x.
    pure real(wp) function whole_term(law)
        type(power_law), intent(in) :: law

        whole_term = merge(law%x, 1.0_wp, is_linear(law))
    end function whole_term

    !> The coefficient must be positive, unless the law is linear.
    pure real(wp) function value_for_coefficient(law, coefficient) result(v)
        type(power_law), intent(in) :: law
        real(wp), intent(in) :: coefficient

        if (is_linear(law)) then
            v = law%x + coefficient
        else
            v = value_for_factor(law, 1 + coefficient)
        end if
    end function value_for_coefficient

    !> At which the term is this many times what it is at x. Only a linear law reaches zero.
    pure real(wp) function value_for_factor(law, factor) result(v)
        type(power_law), intent(in) :: law
        real(wp), intent(in) :: factor

        if (is_linear(law)) then
            v = factor*law%x
        else
            v = min(max(logarithm(max(factor, minute))/law%power, logarithm(minute)), logarithm(vast))
            v = merge(law%x + v, law%x*exponential(v), law%is_log)
        end if
    end function value_for_factor

end module bobyqa_core_power_law
