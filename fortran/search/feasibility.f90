!> The violation of each constraint that a discrete search counts as feasible, unless the user has given `ctol`.
module bobyqa_feasibility
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_choices, only: continuous
    use bobyqa_constraints, only: default_tolerance
    use bobyqa_gate, only: gate, set_tolerance, admit
    use bobyqa_visits, only: visits, kept_share
    implicit none
    private
    public :: estimate_tolerances, apply_tolerances

contains

    !> From the first visits. As in the usual method, a constraint in small units gets less than the default, and one
    !> with large terms gets their rounding. Nonlinear ones are left to the subproblems, if there are any.
    subroutine estimate_tolerances(ground, values)
        type(visits), intent(inout) :: ground
        type(gate), intent(inout) :: values
        real(wp) :: low, high, terms
        integer :: j, k

        associate (limits => ground%limits, first => size(ground%outputs, 1) - ground%limits%count)
            if (limits%ctol > 0 .or. first < 0 .or. .not. any(is_finite(ground%f(:ground%count)))) return
            do j = merge(limits%nonlinear + 1, 1, any(ground%sets%form == continuous)), limits%count
                low = huge(low)
                high = -huge(high)
                terms = 0
                do k = 1, ground%count
                    if (.not. is_finite(ground%f(k))) cycle
                    low = min(low, ground%outputs(first + j, k))
                    high = max(high, ground%outputs(first + j, k))
                    if (j <= limits%nonlinear) cycle
                    terms = max(terms, sum(abs(limits%gradients(:, j - limits%nonlinear)*ground%x(:, k))))
                end do
                if (abs(limits%lower(j)) < huge(low)) terms = max(terms, abs(limits%lower(j)))
                if (abs(limits%upper(j)) < huge(low)) terms = max(terms, abs(limits%upper(j)))
                limits%tolerance(j) = max(2*default_tolerance*min(high/2 - low/2, 0.5_wp), kept_share*terms)
            end do
        end associate
        call apply_tolerances(ground, values)
    end subroutine estimate_tolerances

    !> Gives the gate the search's tolerances. Another visit may be the best under them.
    subroutine apply_tolerances(ground, values)
        type(visits), intent(in) :: ground
        type(gate), intent(inout) :: values
        real(wp) :: unused
        integer :: k

        call set_tolerance(values, ground%limits%tolerance)
        do k = 1, ground%count
            if (is_finite(ground%f(k))) unused = admit(values, ground%x(:, k), ground%f(k), ground%outputs(:, k), &
                paid=.false.)
        end do
    end subroutine apply_tolerances

end module bobyqa_feasibility
