!> The points round the best, their coordinates and their model, which `minimize` changes together: points
!> come and go, the metric follows the valley, and H is formed afresh when rounding has had its way.
module bobyqa_core_neighbourhood
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_problem, only: settings, fewest_points, set_capacity, has_metric
    use bobyqa_core_frame, only: frame, allocate_frame, to_u
    use bobyqa_core_point_set, only: point_set, step, allocate_set, aim, project, assess, furthest_point, &
        store_point, centre_on
    use bobyqa_core_quadratic, only: quadratic, allocate_model, set_value, fold_all, fit_unit, rise, predict, &
        move_gradient
    use bobyqa_core_update, only: point_to_replace, replace_point, add_point, remove_point
    use bobyqa_core_shift, only: shift_is_due, shift_base, shift_base_under
    use bobyqa_core_rebuild, only: rebuild
    use bobyqa_core_trust_region, only: trust_region
    use bobyqa_core_fading, only: hindsight, note_prediction
    implicit none
    private
    public :: neighbourhood, allocate_neighbourhood, aim_at, is_wild, take_in, shed_far_points, unload, reload

    !> A value that rises this many times as far as those round it would swamp the model.
    real(wp), parameter, public :: wild_ratio = 1000

    type :: neighbourhood
        type(frame) :: space
        type(point_set) :: set
        type(quadratic) :: model
        type(hindsight) :: past
        integer :: fewest = 0  !! the size of the first set
    end type neighbourhood

contains

    subroutine allocate_neighbourhood(here, options, x, lower, upper, stat)
        type(neighbourhood), intent(inout) :: here
        type(settings), intent(in) :: options
        real(wp), intent(in) :: x(:), lower(:), upper(:)
        integer, intent(out) :: stat

        here%fewest = fewest_points(options, size(x))
        call allocate_set(here%set, size(x), set_capacity(options, size(x)), stat)
        call allocate_model(here%model, here%set, stat)
        call allocate_frame(here%space, x, lower, upper, has_metric(size(x)), stat)
    end subroutine allocate_neighbourhood

    !> Makes the step lead to this point of the box, and predicts it.
    subroutine aim_at(trial, here, x)
        type(step), intent(inout) :: trial
        type(neighbourhood), intent(in) :: here
        real(wp), intent(in) :: x(here%set%n)

        call to_u(here%space, x, trial%point)
        call aim(trial, here%set)
        call predict(here%model, here%set, trial)
    end subroutine aim_at

    !> Whether the step's value failed, or lies so far above those in the set that it would swamp the model.
    pure logical function is_wild(here, trial, f)
        type(neighbourhood), intent(in) :: here
        type(step), intent(in) :: trial
        real(wp), intent(in) :: f
        real(wp) :: spread

        is_wild = .not. is_finite(f)
        if (is_wild) return
        associate (model => here%model, set => here%set)
            if (f <= model%f(set%opt)) return
            spread = rise(model, set, maxval(model%f(:set%m))) + abs(trial%change) &
                + 1.0e-6_wp*model%unit*abs(model%f(set%opt))
            is_wild = spread > 0 .and. rise(model, set, f) > wild_ratio*spread
        end associate
    end function is_wild

    !> Puts the point of a predicted step into the set: as an extra point if there is room and it tells
    !> something new, otherwise in place of another.
    subroutine take_in(here, trial, f, radius, sound)
        type(neighbourhood), intent(inout) :: here
        type(step), intent(inout) :: trial
        real(wp), intent(in) :: f, radius
        logical, intent(out) :: sound  !! false if H is damaged, and must be formed afresh
        integer :: t

        associate (set => here%set, model => here%model)
            if (shift_is_due(set, trial%length2)) call shift_base_under(trial, here%space, set, model)
            call project(trial, set)
            call assess(set, trial)
            call note_prediction(here%past, set, model, trial, f)
            sound = .true.
            if (set%m < set%capacity .and. set%beta > 1.0e-4_wp*trial%length2**2/2) then
                call add_point(set, model, trial, f)
                return
            end if
            t = point_to_replace(set, trial, radius, improves=f < model%f(set%opt))
            sound = t > 0
            if (sound) then
                call replace_point(set, model, t, trial, f)
            else
                call force_in(set, model, trial, f)
            end if
        end associate
    end subroutine take_in

    !> In place of the furthest point, leaving H behind.
    subroutine force_in(set, model, trial, f)
        type(point_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        type(step), intent(inout) :: trial
        real(wp), intent(in) :: f
        integer :: t

        t = furthest_point(set)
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
        type(neighbourhood), intent(inout) :: here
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
            if (.not. here%set%diagonal(needed)*here%set%distance2(needed)**2 > 0.1_wp) return
            call remove_point(here%set, here%model, needed)
        end do
        needed = 0
    end subroutine shed_far_points

    !> Frees the points and the model from H, so that the coordinates can change.
    subroutine unload(here)
        type(neighbourhood), intent(inout) :: here

        call fold_all(here%model, here%set)
        call shift_base(here%space, here%set, here%model, with_inverse=.false.)
    end subroutine unload

    subroutine reload(here, region, poised)
        type(neighbourhood), intent(inout) :: here
        type(trust_region), intent(in) :: region
        logical, intent(out) :: poised  !! false if the points no longer determine a model

        call fit_unit(here%model, here%set)
        call rebuild(here%set, here%model, region%rho(), poised)
    end subroutine reload

end module bobyqa_core_neighbourhood
