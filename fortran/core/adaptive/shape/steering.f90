!> The step under constraints, with the weights of the penalty kept high enough to lead towards feasibility, and
!> no higher than that needs.
module bobyqa_core_steering
    use bobyqa_kinds, only: wp
    use bobyqa_constraints, only: judge
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_frame, only: half_width, measure_box
    use bobyqa_core_point_set, only: step, aim, stretch_points
    use bobyqa_core_squares_step, only: model_the_sum
    use bobyqa_core_output_model, only: foretell
    use bobyqa_core_penalty, only: weighted_violation, measure_rows, choose_weights, raise_weights, rounding_of
    use bobyqa_core_penalty_step, only: penalty_step, adopt_multipliers
    use bobyqa_core_neighbourhood, only: neighbourhood, step_box, foresee, rank_points, confine, model_the_objective, &
        unload, stretch
    implicit none
    private
    public :: steered_step, reweigh, restores_feasibility, balance_axes

contains

    !> With a tilt, the weights stay as they are.
    subroutine steered_step(here, radius, trial, tilt)
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: radius
        type(step), intent(inout) :: trial
        real(wp), intent(in), optional :: tilt(here%set%np)
        real(wp) :: d(here%set%np), g(here%set%np), before, after, least, slack
        integer :: attempt, centre

        g = 0
        if (present(tilt)) g = tilt/here%model%unit
        centre = 0
        least = 0
        do attempt = 1, 25
            call prepare_rows(here, radius)
            d = 0
            call find(here, g, radius, .true., d)
            if (present(tilt)) exit
            call adopt_multipliers(here%finder, here%weights)
            before = weighted_violation(here%weights, here%rows, here%rows%centre)
            after = violation_after(here, d)
            slack = 1.0e-6_wp*radius*here%weights%slope(0)
            here%is_saturated = any(abs(here%finder%multiplier(:here%finder%count)) >= &
                here%finder%cap(:here%finder%count))
            if (.not. here%is_saturated .or. after <= 0.3_wp*before + slack) exit
            if (centre /= here%set%opt) then
                centre = here%set%opt
                least = least_violation(here, radius, before)
            end if
            if (after <= (least + 0.3_wp*(1 - least))*before + slack) exit
            if (.not. raise_weights(here%weights, 3.0_wp)) exit
            call rank_points(here)
            d = 0
        end do
        call complete(here, d, trial)
        if (here%seeks_saddles .and. .not. present(tilt)) call try_another_way(here, radius, trial)
    end subroutine steered_step

    subroutine prepare_rows(here, radius)
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: radius

        if (here%is_fit) then
            call model_the_sum(here%fit, here%set, here%model)
            associate (n => here%set%n)
                here%rows%gradients(1:n, 1) = here%model%g(:n)/here%model%unit
                here%rows%hessians(1:n, :n) = here%model%explicit(1:n, :n)/here%model%unit
            end associate
        end if
        call measure_rows(here%weights, here%rows, radius)
    end subroutine prepare_rows

    subroutine find(here, tilt, radius, heeds_f, d)
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: tilt(here%set%np), radius
        logical, intent(in) :: heeds_f
        real(wp), intent(inout) :: d(here%set%np)
        real(wp) :: lo(here%set%np), hi(here%set%np)

        call step_box(here, lo, hi)
        lo = min(lo - here%set%s, 0.0_wp)
        hi = max(hi - here%set%s, 0.0_wp)
        call penalty_step(here%finder, here%rows, here%weights, tilt, lo, hi, radius, heeds_f, d)
    end subroutine find

    subroutine complete(here, d, trial)
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: d(here%set%np)
        type(step), intent(inout) :: trial

        associate (lo => here%space%lo, hi => here%space%hi, s => here%set%s)
            trial%point = merge(lo, merge(hi, s + d, d >= hi - s), d <= lo - s)
            trial%point = min(max(trial%point, lo), hi)
        end associate
        call confine(here, trial%point)
        call aim(trial, here%set)
        call model_the_objective(here)
        call foresee(trial, here)
        trial%curvature = max(here%finder%curvature*here%model%unit, tiny(1.0_wp))
    end subroutine complete

    real(wp) function violation_after(here, d)
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: d(here%set%np)
        real(wp) :: values(0:here%rows%limits%count)

        call foretell(here%rows, d, values)
        values = values + here%rows%centre
        violation_after = weighted_violation(here%weights, here%rows, values)
    end function violation_after

    !> That the models allow within the radius, as a share of the present one.
    real(wp) function least_violation(here, radius, present) result(share)
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: radius, present
        real(wp) :: d(here%set%np), none(here%set%np)

        share = 0
        if (.not. present > 0) return
        d = 0
        none = 0
        call find(here, none, radius, .false., d)
        share = min(violation_after(here, d), present)/present
    end function least_violation

    !> At a saddle the steps that begin from s go nowhere.
    subroutine try_another_way(here, radius, trial)
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: radius
        type(step), intent(inout) :: trial
        real(wp) :: d(here%set%np), first(here%set%np), none(here%set%np), change
        integer :: i

        if (trial%length2 > (radius/2)**2) return
        none = 0
        d = 0
        do i = 1, here%set%n
            d(i) = 0.618034_wp*i*i - int(0.618034_wp*i*i) - 0.45_wp
        end do
        d = min(max(here%set%s + (radius/2/sqrt(dot(here%set%n, d, d)))*d, here%space%lo), here%space%hi)
        call confine(here, d)
        d = d - here%set%s
        first = trial%point
        change = min(trial%change, 0.0_wp)
        call find(here, none, radius, .true., d)
        call complete(here, d, trial)
        if (trial%change < 2*change - 30*here%model%unit*rounding_of(here%rows, 0, here%best_x)*max(radius, &
            1.0_wp)**2) return
        trial%point = first
        call aim(trial, here%set)
        call foresee(trial, here)
    end subroutine try_another_way

    !> Chooses the weights anew, unless the last step could not meet the constraints.
    subroutine reweigh(here, radius, first_step)
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: radius, first_step(here%set%n)

        if (here%is_saturated) return
        call prepare_rows(here, radius)
        call choose_weights(here%weights, here%rows, here%best_x, first_step)
        call rank_points(here)
    end subroutine reweigh

    !> Lengthens the unit of each variable that has little effect on any row, since steps would otherwise creep along
    !> it. If any changes, H is left to be formed afresh.
    logical function balance_axes(here, radius, most) result(has_changed)
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: radius, most  !! the largest factor
        real(wp) :: effect(here%set%n), factor(here%set%n), diagonal(here%set%n), room
        integer :: i, j

        call prepare_rows(here, radius)
        associate (rows => here%rows, n => here%set%n, slope => here%weights%slope)
            effect = 1.0e-30_wp
            do i = 0, rows%limits%count
                if (i > 0) then
                    if (min(rows%centre(i)/2 - rows%limits%lower(i)/2, rows%limits%upper(i)/2 - rows%centre(i)/2) &
                        > 10.0_wp*max(radius, 1.0_wp)*slope(i)) cycle
                end if
                if (i > rows%limits%nonlinear .and. count(abs(rows%gradients(1:n, i + 1)) > 0) < 2) cycle
                effect = max(effect, abs(rows%gradients(1:n, i + 1))/slope(i))
                if (i > rows%limits%nonlinear) cycle
                do j = 1, n
                    diagonal(j) = rows%hessians(j, i*n + j)
                end do
                effect = max(effect, sqrt(abs(diagonal)*(radius/slope(i))))
            end do
            do j = 1, n
                room = min(max(abs(here%best_x(j)), 1.0_wp), half_width(here%space, j))
                factor(j) = min(0.2_wp/effect(j), most, room/max(radius*here%space%scale(j), room/most))
                factor(j) = max(factor(j), 1.0_wp)
            end do
        end associate
        if (here%set%m > 2*here%set%n) call temper_by_curvature(here, factor)
        has_changed = any(factor > 2.5_wp .or. factor < 1/2.0_wp)
        if (.not. has_changed) return
        call unload(here)
        do j = 1, here%set%n
            if (factor(j) < 1.5_wp .and. factor(j) > 1/1.5_wp) cycle
            call stretch(here, j, factor(j))
            call stretch_points(here%set, j, 1/factor(j))
        end do
        call measure_box(here%space)
    end function balance_axes

    !> No variable is to have far more curvature in the Lagrangian than is usual among the others.
    pure subroutine temper_by_curvature(here, factor)
        type(neighbourhood), intent(in) :: here
        real(wp), intent(inout) :: factor(here%set%n)
        real(wp) :: curvature(here%set%n), usual
        integer :: i, j

        associate (rows => here%rows, n => here%set%n)
            do j = 1, n
                curvature(j) = rows%hessians(j, j)
                do i = 1, rows%limits%nonlinear
                    curvature(j) = curvature(j) + here%weights%multiplier(i)*rows%hessians(j, i*n + j)
                end do
            end do
            curvature = sqrt(abs(curvature))
            usual = 0
            do j = 1, n
                if (2*count(curvature < curvature(j)) <= n) usual = max(usual, curvature(j))
            end do
            if (.not. usual > 0) return
            where (factor*curvature > 1.5_wp*usual) factor = max(1.5_wp*usual/curvature, 0.25_wp)
        end associate
    end subroutine temper_by_curvature

    !> Whether s is infeasible, and the step removes most of the violation.
    logical function restores_feasibility(here, trial) result(restores)
        type(neighbourhood), intent(inout) :: here
        type(step), intent(in) :: trial
        real(wp) :: largest
        logical :: is_feasible

        call judge(here%rows%limits, here%rows%centre, largest, is_feasible)
        restores = .not. is_feasible .and. trial%change < 0 .and. trial%length2 > 0
        if (restores) restores = violation_after(here, trial%d) < weighted_violation(here%weights, here%rows, &
            here%rows%centre)/10
    end function restores_feasibility

end module bobyqa_core_steering
