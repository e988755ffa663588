#include "sizes.h"
!> Measures the scale of each variable, when the first steps have proved to mislead. The size of a start says nothing of
!> it if that is a line's position, a frequency or a time. A step is shortened until its effects fall in proportion.
module bobyqa_core_proportion
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_tuning
    use bobyqa_core_surrogate, only: surrogate, newest
    use bobyqa_core_scales, only: scales, set_first_step
    use bobyqa_core_axes, only: axis_trials, axis_values, on_axis, retake_axis, lengthen_unit, may_only_shrink
    implicit none
    private
    public :: scale_search, is_worth_a_check, outputs_mislead, begin_measuring, measure_scales

    !> The gauges are the residuals as a whole, or else f and each nonlinear constraint.
    type :: scale_search
        private
        !> By gauge and axis, at the first length and at the last.
        real(wp), allocatable :: first_effect(:, :), effect(:, :)
        real(wp), allocatable :: factor(:), total(:)  !! an axis's last shortening, or 1 if it is done; and all of them
    end type scale_search

contains

    pure integer function gauges(here)
        type(surrogate), intent(in) :: here

        gauges = 1 + merge(0, here%rows%limits%nonlinear, here%fit%count > 0)
    end function gauges

    !> Of axis i on gauge g. Zero if a point failed.
    pure real(wp) function effect_of(here, g, i) result(effect)
        type(surrogate), intent(in) :: here
        integer, intent(in) :: g, i
        type(axis_values) :: axis

        axis = on_axis(here, i)
        if (.not. all(is_finite(axis%side))) then
            effect = 0
        else if (here%fit%count > 0) then
            associate (at => here%fit%at, rows => here%fit%rows, slot => here%set%slot)
                effect = sqrt(sum((at(1:rows, slot(1 + i)) - at(1:rows, slot(1)))**2))
            end associate
        else if (HAS_ROWS(here)) then
            effect = abs(here%rows%table(g - 1, here%set%slot(1 + i))/2 - here%rows%table(g - 1, here%set%slot(1))/2)
        else
            effect = maxval(axis%effect)
        end if
    end function effect_of

    !> An effect that dwarfs gauge g's value at the base.
    pure real(wp) function large_effect(here, g)
        type(surrogate), intent(in) :: here
        integer, intent(in) :: g

        large_effect = abs(here%model%f(1))
        if (here%fit%count > 0) then
            large_effect = sqrt(2*large_effect)
        else if (HAS_ROWS(here)) then
            large_effect = dwarfing*min(abs(here%rows%table(g - 1, here%set%slot(1))), vast)
            if (.not. large_effect > 0) large_effect = huge(1.0_wp)
        end if
    end function large_effect

    !> For outputs that have linear models. A step that changes the residuals but little has not left a feature behind.
    !> Rows have no such sign, so they are checked only if a start is large.
    pure logical function is_worth_a_check(here) result(is_worth)
        type(surrogate), intent(in) :: here
        integer :: i

        is_worth = here%fit%count == 0 .and. any(here%space%reach > suspect_step)
        do i = 1, merge(N(here%set), 0, here%fit%count > 0)
            is_worth = is_worth .or. effect_of(here, 1, i) > telling_change*large_effect(here, 1)
        end do
    end function is_worth_a_check

    !> Whether the newest outputs, a little way along all the axes at once, are far from what the axes foretell. A row
    !> may be near its own minimum, so only an error like a whole step's effect counts, or an effect that is vast.
    pure logical function outputs_mislead(here) result(misleads)
        type(surrogate), intent(in) :: here
        real(wp) :: changes(N(here%set)), error, size
        integer :: row

        error = 0
        size = 0
        misleads = .false.
        associate (slot => here%set%slot, n => N(here%set))
            do row = 1, merge(here%fit%rows, 0, here%fit%count > 0)
                changes = check_length*(here%fit%at(row, slot(2:n + 1)) - here%fit%at(row, slot(1)))
                error = error + (here%fit%at(row, newest) - here%fit%at(row, slot(1)) - sum(changes))**2
                size = size + sum(changes)**2
            end do
            do row = 0, merge(-1, here%rows%limits%nonlinear, here%fit%count > 0)
                associate (values => here%rows%table)
                    changes = values(row, slot(2:n + 1))/2 - values(row, slot(1))/2
                    error = abs(values(row, newest)/2 - values(row, slot(1))/2 - sum(check_length*changes))
                end associate
                size = sum(abs(check_length*changes))
                if (.not. size > 0) cycle  ! only a cross term can have moved it
                misleads = misleads .or. error > misleading_rows*size &
                    .or. (error > misleading_error*size .and. size > check_length*large_effect(here, row + 1))
            end do
        end associate
        if (here%fit%count > 0) misleads = error > misleading_residuals**2*size
    end function outputs_mislead

    !> Before all the steps are shortened by this factor.
    subroutine begin_measuring(self, here, factor, stat)
        type(scale_search), intent(out) :: self
        type(surrogate), intent(in) :: here
        real(wp), intent(in) :: factor
        integer, intent(out) :: stat
        integer :: g, i

        associate (n => N(here%set))
            allocate (self%first_effect(gauges(here), n), self%effect(gauges(here), n), self%factor(n), self%total(n), &
                source=1.0_wp, stat=stat)
            if (stat /= 0) return
            do g = 1, gauges(here)
                do i = 1, n
                    self%effect(g, i) = effect_of(here, g, i)
                end do
                where (self%effect(g, :) <= faint_axis*maxval(self%effect(g, :))) self%effect(g, :) = 0
            end do
        end associate
        self%first_effect = self%effect
        self%factor = factor
    end subroutine begin_measuring

    !> Queues new points for the axes whose effects were out of proportion.
    subroutine measure_scales(self, trials, here, sizes)
        type(scale_search), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(inout) :: sizes
        real(wp) :: effect, factor
        logical :: has_fallen
        integer :: g, i

        call trials%queue%empty()
        do i = 1, N(here%set)
            if (self%factor(i) >= 1) cycle
            factor = 1
            has_fallen = .false.
            do g = 1, gauges(here)
                if (.not. self%effect(g, i) > 0) cycle
                effect = effect_of(here, g, i)
                has_fallen = has_fallen .or. (effect > 0 .and. effect < self%first_effect(g, i)/10)
                if (effect > 0) factor = min(factor, shortening_for(self, here, g, i, effect))
                self%effect(g, i) = effect
            end do
            self%factor(i) = factor
            ! An effect that never falls, or vanishes at once, is noise or a jump.
            if (factor*self%total(i) < shortest_share .or. .not. any(self%effect(:, i) > 0) &
                .or. factor*here%space%reach(i) < least_roundings*epsilon(factor)*abs(here%space%base(i))) then
                factor = merge(1.0_wp, 1/self%total(i), has_fallen)
                self%factor(i) = 1
            end if
            if (abs(factor - 1) <= 0) cycle
            self%total(i) = factor*self%total(i)
            trials%stage(i) = may_only_shrink
            call retake_axis(trials, here, i, factor)
            call set_first_step(sizes, i, here%space%reach(i))
        end do
        if (trials%queue%has_more() .or. .not. allocated(here%set%slot)) return
        ! Linear models hold beyond the short steps, so the units are made longer, and the points stay.
        do i = 1, N(here%set)
            call lengthen_unit(trials, here, i, measured_unit)
            call set_first_step(sizes, i, here%space%reach(i))
        end do
    end subroutine measure_scales

    !> Outputs with linear models should change as the first power of a step, and f alone as the first or the second.
    pure real(wp) function shortening_for(self, here, g, i, effect) result(factor)
        type(scale_search), intent(in) :: self
        type(surrogate), intent(in) :: here
        integer, intent(in) :: g, i
        real(wp), intent(in) :: effect
        real(wp) :: ratio, least

        ratio = effect/max(self%effect(g, i), effect/endless)
        least = self%factor(i)*merge(1/out_of_proportion, self%factor(i)/2, allocated(here%set%slot))
        factor = 1
        if (ratio > out_of_proportion*self%factor(i) .and. effect > self%first_effect(g, i)/10) then
            factor = merge(plateau_shortening, further_shortening, ratio > plateau_ratio)
        else if (ratio < least .and. effect > large_effect(here, g)) then
            factor = merge(plateau_shortening, further_shortening, effect/wild_ratio > large_effect(here, g))
        end if
    end function shortening_for

end module bobyqa_core_proportion
