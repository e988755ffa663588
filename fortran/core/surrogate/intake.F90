#include "sizes.h"
!> How points enter and leave the surrogate.
module bobyqa_core_intake
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_tuning
    use bobyqa_core_point_set, only: point_set, step, project, assess, furthest_point, store_point, centre_on
    use bobyqa_core_quadratic, only: quadratic, set_value, fold_all, rise, move_gradient
    use bobyqa_core_update, only: point_to_replace, replace_point, add_point, remove_point
    use bobyqa_core_shift, only: shift_is_due, shift_base_under
    use bobyqa_core_fading, only: note_prediction, fade_if_stale
    use bobyqa_core_output_model, only: learn_point, interpolate_afresh
    use bobyqa_core_row_hessians, only: fold_from_rows, drop_from_rows, fold_rows, shift_rows
    use bobyqa_core_surrogate, only: surrogate, keep_outputs, model_first_row
    implicit none
    private
    public :: is_wild, take_in, replace, shed_far_points, review_model

contains

    !> Whether the step's value failed, or lies so far above those in the set that it would swamp the model.
    pure logical function is_wild(here, trial, f)
        type(surrogate), intent(in) :: here
        type(step), intent(in) :: trial
        real(wp), intent(in) :: f
        real(wp) :: spread

        is_wild = .not. is_finite(f)
        if (is_wild) return
        associate (model => here%model, set => here%set)
            if (f <= model%f(set%opt)) return
            spread = rise(model, set, maxval(model%f(:set%m))) + abs(trial%change) &
                + least_spread*model%unit*abs(model%f(set%opt))
            is_wild = spread > 0 .and. rise(model, set, f) > wild_ratio*spread
        end associate
    end function is_wild

    !> Puts the point of a predicted step into the set: as an extra point if there is room and it tells
    !> something new, otherwise in place of another.
    subroutine take_in(here, trial, f, radius, sound)
        type(surrogate), intent(inout) :: here
        type(step), intent(inout) :: trial
        real(wp), intent(in) :: f, radius
        logical, intent(out) :: sound  !! false if H is damaged, and must be formed afresh
        integer :: t

        here%youth = max(here%youth - 1, 0)
        associate (set => here%set, model => here%model)
            if (shift_is_due(set, trial%length2)) then
                if (HAS_ROWS(here)) call shift_rows(here%rows%row_hessians, set)
                call shift_base_under(trial, here%space, set, model)
            end if
            call project(trial, set)
            call assess(set, trial)
            if (.not. allocated(set%slot)) call note_prediction(here%past, set, model, trial, f)
            sound = .true.
            if (set%m < here%most .and. set%beta > least_novelty*trial%length2**2/2) then
                if (HAS_ROWS(here)) call interpolate_afresh(here%rows, set, trial%length2)
                call add_point(set, model, trial, f)
                call learn_outputs(here, set%m, trial)
                return
            end if
            t = point_to_replace(set, trial, radius, improves=f < model%f(set%opt), is_strict=.true.)
            sound = t > 0
            if (sound) then
                call replace(here, t, trial, f)
            else
                t = furthest_point(set)
                if (HAS_ROWS(here)) call fold_rows(here%rows%row_hessians, set)
                call force_in(set, model, t, trial, f)
                call keep_outputs(here, t)
            end if
        end associate
    end subroutine take_in

    !> The assessed and predicted step takes the place of point t.
    subroutine replace(here, t, trial, f)
        type(surrogate), intent(inout) :: here
        integer, value :: t
        type(step), intent(inout) :: trial
        real(wp), intent(in) :: f

        if (HAS_ROWS(here)) call interpolate_afresh(here%rows, here%set, trial%length2)
        if (HAS_ROWS(here)) call fold_from_rows(here%rows%row_hessians, here%set, t)
        call replace_point(here%set, here%model, t, trial, f)
        call learn_outputs(here, t, trial)
    end subroutine replace

    !> In place of point t, leaving H behind.
    subroutine force_in(set, model, t, trial, f)
        type(point_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        integer, intent(in) :: t
        type(step), intent(inout) :: trial
        real(wp), intent(in) :: f

        call fold_all(model, set)
        call store_point(set, t, trial)
        call set_value(model, t, f)
        if (f < model%f(set%opt)) then
            call move_gradient(model, trial)
            call centre_on(set, t)
        end if
    end subroutine force_in

    !> Drops the points beyond this distance, which costs no evaluation.
    subroutine shed_far_points(here, far, found, needed)
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: far
        logical, intent(out) :: found   !! whether there was such a point at all
        integer, intent(out) :: needed  !! one that cannot be spared, or zero

        found = .false.
        do
            needed = furthest_point(here%set)
            if (.not. here%set%distance2(needed) > far**2) exit
            found = .true.
            ! A small Ω_tt means that the point is needed for the gradient, not just for curvature.
            if (here%set%m <= here%fewest) return
            if (.not. here%set%diagonal(needed)*here%set%distance2(needed)**2 > least_omega_to_spare) return
            if (HAS_ROWS(here)) call drop_from_rows(here%rows%row_hessians, here%set, needed)
            call remove_point(here%set, here%model, needed)
        end do
        needed = 0
    end subroutine shed_far_points

    !> After a trust-region step.
    subroutine review_model(here)
        type(surrogate), intent(inout) :: here

        call fade_if_stale(here%past, here%set, here%model)
    end subroutine review_model

    !> When the step has become point t, and H has followed.
    subroutine learn_outputs(here, t, trial)
        type(surrogate), intent(inout) :: here
        integer, value :: t
        type(step), intent(in) :: trial

        call keep_outputs(here, t)
        if (.not. HAS_ROWS(here)) return
        call learn_point(here%rows, here%set, t, trial%d)
        call model_first_row(here)
    end subroutine learn_outputs

end module bobyqa_core_intake
