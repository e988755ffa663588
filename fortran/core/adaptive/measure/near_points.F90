#include "sizes.h"
!> The first rung of every measurement: one short step along each axis, and one along them all, which the others must
!> foretell. By how much they miss it shows the noise of the outputs, or their bends. The points stay in the set, whose
!> first model then has exact slopes.
module bobyqa_core_near_points
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_tuning
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_cholesky, only: factorise, solve_lower, solve_upper
    use bobyqa_core_residual_model, only: interpolate_residuals, normal_equations, weigh_residuals
    use bobyqa_core_frame, only: set_base, half_width, measure_box
    use bobyqa_core_point_set, only: place_point
    use bobyqa_core_surrogate, only: surrogate, start_frame, recall_best, keep_first_points, confine, has_kept_rows
    use bobyqa_core_axes, only: axis_trials, lay_axes, lengthen_unit, change_axis, queue_point, choose_sides
    implicit none
    private
    public :: lay_near_points, retake_near_points, gauges, size_of_gauge, effect_of, miss_of, weakest_effect
    public :: widen_units

contains

    !> Round the best point, whose value may still be wanted.
    subroutine lay_near_points(trials, here, lengths, check_length)
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: lengths(N(here%set)), check_length
        real(wp) :: exact(N(here%set))
        integer :: i

        call set_base(here%space, here%best_x)
        do i = 1, N(here%set)
            exact(i) = exact_length(here, i, lengths(i))
        end do
        call start_frame(here, exact)
        call measure_box(here%space)
        call lay_axes(trials, here, N(here%set) + 2, with_base=.not. here%best_f < huge(1.0_wp))
        if (here%best_f < huge(1.0_wp)) call recall_best(here, 1)
        trials%check_length = check_length
        if (has_kept_rows(here)) trials%check_length = min(check_length, 1.0_wp/max(N(here%set), 2))
        call place_check(trials, here)
    end subroutine lay_near_points

    !> The nearest that stands clear of the rounding of x, and that rounding leaves as it is.
    pure real(wp) function exact_length(here, i, wanted) result(length)
        type(surrogate), intent(in) :: here
        integer, intent(in) :: i
        real(wp), intent(in) :: wanted

        associate (x => abs(here%space%base(i)))
            length = min(max(wanted, near_grains*epsilon(x)*x, tiny(x)), half_width(here%space, i)/2)
            if (x > 2*length .and. length > 8*epsilon(x)*x) length = 2*(x - (x - length/2))
        end associate
    end function exact_length

    !> Kept constraints may draw the points off their axes. The check is then a mean of them as they are drawn, and of
    !> the base, so it needs no drawing itself.
    subroutine place_check(trials, here)
        type(axis_trials), intent(in) :: trials
        type(surrogate), intent(inout) :: here
        real(wp) :: u(NP(here%set)), drawn(NP(here%set))
        integer :: i

        u = 0
        do i = 1, N(here%set)
            if (has_kept_rows(here)) then
                drawn = here%set%y(1:NP(here%set), 1 + i)
                call confine(here, drawn, from_base=.true.)
                u = u + check_share(trials, i)*drawn
            else
                u(i) = check_share(trials, i)*trials%steps%a(i)
            end if
        end do
        call place_point(here%set, N(here%set) + 2, u)
    end subroutine place_check

    !> Takes again those whose lengths these factors change much, and then the check. False if there is none.
    logical function retake_near_points(trials, here, factors) result(has_any)
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: factors(N(here%set))
        real(wp) :: factor
        integer :: i

        call trials%queue%empty()
        do i = 1, N(here%set)
            factor = exact_length(here, i, factors(i)*here%space%scale(i))/here%space%scale(i)
            if (factor > 0.5_wp .and. factor < 2) cycle
            call change_axis(here, i, factor)
            call choose_sides(trials, here, i)
            call queue_point(trials, here, 1 + i)
        end do
        has_any = trials%queue%has_more()
        if (has_any) call trials%queue%add(N(here%set) + 2)
        call place_check(trials, here)
    end function retake_near_points

    !> The check's step along axis i, over that of the axis. They alternate, so that cross terms do not add up.
    pure real(wp) function check_share(trials, i) result(share)
        type(axis_trials), intent(in) :: trials
        integer, intent(in) :: i

        share = trials%steps%b(i)/trials%steps%a(i)
        if (modulo(i, 2) == 0 .and. abs(share + 1) <= 0) share = 0.5_wp
        if (trials%check_length < 1) share = trials%check_length
    end function check_share

    !> The gauges are the residuals as a whole, or else f; and each nonlinear constraint.
    pure integer function gauges(here)
        type(surrogate), intent(in) :: here

        gauges = 1 + here%rows%limits%nonlinear
    end function gauges

    !> At the base.
    pure real(wp) function size_of_gauge(here, g) result(magnitude)
        type(surrogate), intent(in) :: here
        integer, intent(in) :: g

        magnitude = abs(here%model%f(1))
        if (HAS_ROWS(here)) magnitude = abs(here%rows%table(g - 1, here%set%slot(1)))
        if (g == 1 .and. here%fit%count > 0) magnitude = sqrt(sum(here%fit%at(1:here%fit%rows, here%set%slot(1))**2))
    end function size_of_gauge

    !> How far gauge g at point k lies from that at the base. Zero if the point failed.
    pure real(wp) function effect_of(here, g, k) result(effect)
        type(surrogate), intent(in) :: here
        integer, intent(in) :: g, k
        integer :: row

        effect = 0
        if (.not. is_finite(here%model%f(k))) return
        do row = 1, merge(here%fit%rows, 0, g == 1 .and. here%fit%count > 0)
            effect = effect + (here%fit%at(row, here%set%slot(k)) - here%fit%at(row, here%set%slot(1)))**2
        end do
        effect = merge(sqrt(effect), abs(change_at(here, g, k)), g == 1 .and. here%fit%count > 0)
    end function effect_of

    pure real(wp) function change_at(here, g, k) result(change)
        type(surrogate), intent(in) :: here
        integer, intent(in) :: g, k

        change = here%model%f(k)/2 - here%model%f(1)/2
        if (HAS_ROWS(here)) change = here%rows%table(g - 1, here%set%slot(k))/2 - here%rows%table(g - 1, &
            here%set%slot(1))/2
        change = 2*min(max(change, -nearly_huge), nearly_huge)
    end function change_at

    !> By which the axes missed gauge g at the check. Huge if a point failed.
    pure real(wp) function miss_of(trials, here, g, roots) result(miss)
        type(axis_trials), intent(in) :: trials
        type(surrogate), intent(in) :: here
        integer, intent(in) :: g
        real(wp), intent(in), optional :: roots(:)  !! to weigh the residuals
        real(wp) :: shares(N(here%set)), error
        integer :: i, row

        miss = huge(miss)
        if (.not. all(is_finite(here%model%f(:N(here%set) + 2)))) return
        do i = 1, N(here%set)
            shares(i) = check_share(trials, i)
        end do
        if (g > 1 .or. here%fit%count == 0) then
            miss = change_at(here, g, N(here%set) + 2)
            do i = 1, N(here%set)
                miss = miss - shares(i)*change_at(here, g, 1 + i)
            end do
            miss = abs(miss)
            return
        end if
        miss = 0
        associate (at => here%fit%at, slot => here%set%slot)
            do row = 1, here%fit%rows
                error = at(row, slot(N(here%set) + 2)) - at(row, slot(1))
                do i = 1, N(here%set)
                    error = error - shares(i)*(at(row, slot(1 + i)) - at(row, slot(1)))
                end do
                if (present(roots)) error = roots(row)*error
                miss = miss + error**2
            end do
        end associate
        miss = sqrt(miss)
    end function miss_of

    !> The least length of a combination of their effects on a fit, whose shares have unit length; or a little less.
    !> The set must have a model.
    real(wp) function weakest_effect(trials, here, roots) result(effect)
        type(axis_trials), intent(in) :: trials
        type(surrogate), intent(inout) :: here
        real(wp), contiguous, intent(in), optional :: roots(:)
        real(wp) :: free(NP(here%set)), v(NP(here%set)), length
        integer :: i

        effect = 0
        associate (fit => here%fit, set => here%set, n => N(here%set))
            call interpolate_residuals(fit, set, here%model%unit)
            if (present(roots)) call weigh_residuals(fit, set, roots)
            call normal_equations(fit, set, v, fit%normal(1, 1))
            free = 0
            free(:n) = 1
            if (.not. factorise(LD(set), n, fit%normal(1, 1), 0.0_wp, free, fit%factor(1, 1))) return
            v = 0
            do i = 1, n
                if (.not. fit%factor(i, i)*sqrt(fit%normal(i, i)) < most_inflation) return
                v(i) = golden*i*i - int(golden*i*i) - off_centre
            end do
            do i = 1, 3  ! inverse iteration
                length = max(sqrt(dot(n, v, v)), minute)
                v(:n) = (v(:n)/length)/trials%steps%a
                call solve_lower(LD(set), n, fit%factor(1, 1), v)
                call solve_upper(LD(set), n, fit%factor(1, 1), v)
                v(:n) = min(max(v(:n)/trials%steps%a, -vast), vast)
            end do
            effect = 1/sqrt(here%model%unit*max(sqrt(dot(n, v, v)), minute))
        end associate
    end function weakest_effect

    !> Drops the check, and gives the axes these units while their points stay. The set is to have m points.
    subroutine widen_units(trials, here, units, m)
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: units(N(here%set))
        integer, intent(in) :: m
        integer :: i

        call keep_first_points(here, N(here%set) + 1, m)
        do i = 1, N(here%set)
            call lengthen_unit(trials, here, i, units(i)/here%space%scale(i))
        end do
    end subroutine widen_units

end module bobyqa_core_near_points
