!> The unit of each variable in a discrete search. The radius of a descent is a share of these units.
module bobyqa_units
    use bobyqa_kinds, only: wp
    use bobyqa_choices, only: continuous, count_allowed
    use bobyqa_visits, only: visits, coordinate, pitch
    use bobyqa_lattice_descent, only: first_radius
    implicit none
    private
    public :: guess_units, adopt_steps

    real(wp), parameter, public :: run_away = 1.0e15_wp  !! a length that counts as unbounded
    !> A descent first reaches as far as a subproblem's first step; or so many of a fit's, which are short.
    real(wp), parameter :: fit_steps_in_reach = 10
    real(wp), parameter :: most_growth = 100  !! of a continuous variable's unit, beyond what was measured
    real(wp), parameter :: trusted_box = 10   !! its range is its unit, unless that is so many times what was measured
    real(wp), parameter :: open_range = 2, open_pitches = 20  !! the unit without bounds: times the start, or the pitch

contains

    !> From the bounds and the start. That of a continuous variable serves only until a subproblem has measured it.
    pure subroutine guess_units(ground, x, rhobeg)
        type(visits), intent(inout) :: ground
        real(wp), intent(in) :: x(:), rhobeg(:)
        integer :: i

        do i = 1, ground%n
            ground%unit(i) = unit_of(ground, i, x(i), rhobeg(i))
        end do
        ground%widest = ground%unit
    end subroutine guess_units

    pure real(wp) function unit_of(ground, i, x, rhobeg) result(unit)
        type(visits), intent(in) :: ground
        integer, intent(in) :: i
        real(wp), intent(in) :: x, rhobeg

        associate (set => ground%sets(i), lower => ground%lower(i), upper => ground%upper(i))
            unit = coordinate(set, upper) - coordinate(set, lower)
            if (upper - lower >= run_away*max(abs(x), 1.0_wp) .or. max(upper, -lower) >= 2.0_wp**53 &
                .and. set%form /= continuous) then
                unit = max(open_range*merge(abs(x), 1.0_wp, abs(x) > 0 .and. .not. set%is_log), &
                    open_pitches*pitch(ground, i, x))
            end if
            if (rhobeg > 0) unit = min(unit, rhobeg/merge(x, 1.0_wp, set%is_log)/first_radius)
            if (set%form < continuous .and. .not. set%is_log) unit = max(unit, 1/first_radius)
            if (set%form > continuous) unit = max(unit, unit/(count_allowed(set, lower, upper) - 1)/first_radius)
        end associate
    end function unit_of

    !> From the first steps that a subproblem has measured, which are zero for the discrete variables. The descents
    !> balance the units, so a subproblem after the first only shortens them.
    pure subroutine adopt_steps(ground, steps, is_fit, is_first)
        type(visits), intent(inout) :: ground
        real(wp), intent(in) :: steps(:)
        logical, intent(in) :: is_fit, is_first
        real(wp) :: units(ground%n)

        associate (factor => merge(fit_steps_in_reach, 1.0_wp, is_fit))
            where (steps > 0)
                ground%widest = min(ground%upper/2 - ground%lower/2, most_growth*factor*steps/first_radius/2)*2
                units = min(factor*steps/first_radius, ground%widest)
                where (ground%widest/trusted_box < units) units = ground%widest
                ground%unit = merge(units, min(units, ground%unit), is_first)
            end where
        end associate
    end subroutine adopt_steps

end module bobyqa_units
