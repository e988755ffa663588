!> The points round the best, their coordinates and their model, which `minimize` changes together.
module bobyqa_core_neighbourhood
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_problem, only: settings, fewest_points, set_capacity, has_metric
    use bobyqa_core_vectors, only: copy
    use bobyqa_core_frame, only: frame, allocate_frame, to_u, to_x, stretch_axis, scale_frame
    use bobyqa_core_point_set, only: point_set, step, allocate_set, aim, centre_on, empty_set
    use bobyqa_core_quadratic, only: quadratic, allocate_model, set_value, fold_all, fit_unit, rise, predict, &
        forget_values, stretch_model, clear_model
    use bobyqa_core_shift, only: shift_is_due, shift_base
    use bobyqa_core_rebuild, only: rebuild
    use bobyqa_core_stencil, only: stencil
    use bobyqa_core_first_model, only: lay_pairs, build_first_model
    use bobyqa_core_fading, only: hindsight
    use bobyqa_core_residual_table, only: enter_residuals
    use bobyqa_core_residual_model, only: residual_model, allocate_residuals
    use bobyqa_constraints, only: constraints
    use bobyqa_core_output_model, only: output_model, allocate_outputs, refit, recentre, foretell
    use bobyqa_core_penalty, only: penalty, allocate_penalty, merit, weighted_violation
    use bobyqa_core_penalty_step, only: step_finder, allocate_finder
    use bobyqa_core_confinement, only: draw_inside
    implicit none
    private
    public :: neighbourhood, allocate_neighbourhood, note_value, centre_value, rise_of, aim_at, foresee
    public :: forget_points, store_value, recall_best, order_axes, build_model, keep_outputs
    public :: rescale_values, shift_if_due, unload, reload, stretch, rescale_frame, return_to_base, step_box
    public :: note_outputs, recall_outputs, impose, newest_value, rank_points, confine, model_the_objective

    !> The slots for outputs that come before those of the points.
    integer, parameter, public :: newest = 1, best = 2

    type :: neighbourhood
        type(frame) :: space
        type(point_set) :: set
        type(quadratic) :: model
        type(hindsight) :: past
        logical :: is_fit = .false.
        type(residual_model) :: fit  !! in the slots of the points, and two more for the newest and the best
        !> With constraints, the values that rank the points are the penalty function's.
        logical :: is_constrained = .false.
        type(output_model) :: rows
        type(penalty) :: weights
        type(step_finder) :: finder
        logical :: is_saturated = .false.   !! whether the last step left a constraint violated
        logical :: seeks_saddles = .false.
        integer :: fewest = 0, most = 0  !! points, other than during an audit
        integer :: youth = 0             !! steps until the first model counts as grown
        logical :: follows_valleys = .false.
        !> The best point that has come back, which the set may not hold.
        real(wp), allocatable :: best_x(:)
        real(wp) :: best_f = huge(1.0_wp)
    end type neighbourhood

contains

    subroutine allocate_neighbourhood(here, options, x, lower, upper, stat)
        type(neighbourhood), intent(inout) :: here
        type(settings), intent(in) :: options
        real(wp), intent(in) :: x(:), lower(:), upper(:)
        integer, intent(out) :: stat
        integer :: k

        here%fewest = fewest_points(options, size(x))
        here%youth = 2*size(x)
        here%most = set_capacity(options, size(x))
        here%is_fit = options%least_squares
        here%is_constrained = options%constrained
        here%follows_valleys = has_metric(size(x)) .and. size(x) > 1 .and. .not. (here%is_fit .or. here%is_constrained)
        call allocate_set(here%set, size(x), max(here%most, 2*size(x) + 1), stat)
        if (stat == 0) allocate (here%best_x(here%set%n), stat=stat)
        if (stat == 0) here%best_x = x
        call allocate_model(here%model, here%set, stat)
        call allocate_frame(here%space, x, lower, upper, has_metric(size(x)) .and. .not. here%is_constrained, stat)
        if (.not. (here%is_fit .or. here%is_constrained)) return
        if (stat == 0) allocate (here%set%slot(here%set%capacity), stat=stat)
        do k = 1, merge(here%set%capacity, 0, stat == 0)
            here%set%slot(k) = best + k
        end do
    end subroutine allocate_neighbourhood

    !> Before any value.
    subroutine impose(here, limits, stat)
        type(neighbourhood), intent(inout) :: here
        type(constraints), intent(in) :: limits
        integer, intent(out) :: stat

        call allocate_outputs(here%rows, limits, here%set, best + here%set%capacity, stat)
        call allocate_penalty(here%weights, limits%count, stat)
        call allocate_finder(here%finder, here%set%n, limits%count, stat)
    end subroutine impose

    !> Those of the value that is about to be noted or stored. The first show how many there are.
    subroutine note_outputs(here, f, outputs, stat)
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: f
        real(wp), contiguous, intent(in) :: outputs(:)
        integer, intent(out) :: stat  !! nonzero if memory cannot be had
        integer :: residuals

        stat = 0
        residuals = size(outputs) - here%rows%limits%count
        if (here%is_constrained) then
            here%rows%table(0, newest) = f
            here%rows%table(1:, newest) = outputs(residuals + 1:)
        end if
        if (residuals == 0) return
        if (here%fit%count == 0) call allocate_residuals(here%fit, here%set, residuals, best + here%set%capacity, &
            stat)
        if (stat == 0) call enter_residuals(here%fit%residual_table, newest, outputs(:residuals))
    end subroutine note_outputs

    !> What the newest point is ranked by, if its objective is f.
    pure real(wp) function newest_value(here, f)
        type(neighbourhood), intent(in) :: here
        real(wp), intent(in) :: f

        newest_value = f
        if (here%is_constrained .and. is_finite(f)) newest_value = merit(here%weights, here%rows, here%rows%table(:, &
            newest))
    end function newest_value

    !> Brings the values, s and the best point up to date with the weights of the penalty.
    subroutine rank_points(here)
        type(neighbourhood), intent(inout) :: here
        real(wp) :: d(here%set%np)
        integer :: k, least

        associate (set => here%set, f => here%model%f)
            do k = 1, set%m
                f(k) = merit(here%weights, here%rows, here%rows%table(:, set%slot(k)))
            end do
            least = minloc(f(:set%m), dim=1)
            if (f(least) < f(set%opt)) then
                d = set%y(1:set%np, least) - set%s
                call recentre(here%rows, d, set%slot(least))
                call centre_on(set, least)
            end if
            here%best_f = merit(here%weights, here%rows, here%rows%table(:, best))
            if (f(set%opt) < here%best_f) then
                here%best_f = f(set%opt)
                call to_x(here%space, set%s, here%best_x)
                call copy_outputs(here, set%slot(set%opt), best)
            end if
        end associate
        call fit_unit(here%model, here%set)
        call model_the_objective(here)
    end subroutine rank_points

    !> With constraints, `model` is that of f, though its values are the penalty function's.
    pure subroutine model_the_objective(here)
        type(neighbourhood), intent(inout) :: here

        associate (np => here%set%np, n => here%set%n)
            here%model%g = here%model%unit*here%rows%gradients(1:np, 1)
            here%model%explicit(1:np, :n) = here%model%unit*here%rows%hessians(1:np, :n)
            here%model%mu = 0
        end associate
    end subroutine model_the_objective

    !> Draws the point u within the linear constraints that are kept, and no further than it was from s, or from the
    !> base.
    subroutine confine(here, u, from_base)
        type(neighbourhood), intent(in) :: here
        real(wp), intent(inout) :: u(here%set%np)
        logical, intent(in), optional :: from_base
        real(wp) :: origin(here%set%np), before, after

        if (.not. allocated(here%rows%limits%interior)) return
        origin = merge(0.0_wp, here%set%s, present(from_base))
        before = sum((u - origin)**2)
        call draw_inside(here%rows%limits, here%space, u)
        after = sum((u - origin)**2)
        if (after > 1.01_wp*before) u = origin + sqrt(before/after)*(u - origin)
    end subroutine confine

    !> Makes those of the best point the newest.
    pure subroutine recall_outputs(here)
        type(neighbourhood), intent(inout) :: here

        call copy_outputs(here, best, newest)
    end subroutine recall_outputs

    pure subroutine copy_outputs(here, from, to)
        type(neighbourhood), intent(inout) :: here
        integer, value :: from, to

        if (here%fit%count > 0) call copy(here%fit%rows, here%fit%at(1, from), here%fit%at(1, to))
        if (here%is_constrained) here%rows%table(:, to) = here%rows%table(:, from)
    end subroutine copy_outputs

    !> Gives point k the newest outputs.
    pure subroutine keep_outputs(here, k)
        type(neighbourhood), intent(inout) :: here
        integer, value :: k

        if (allocated(here%set%slot)) call copy_outputs(here, newest, here%set%slot(k))
    end subroutine keep_outputs

    pure subroutine note_value(here, x, f)
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: x(here%set%n), f

        if (.not. is_finite(f)) return
        if (f >= here%best_f) return
        here%best_f = f
        here%best_x = x
        call copy_outputs(here, newest, best)
    end subroutine note_value

    !> Makes point 1 the best, whatever has been seen further off.
    pure subroutine return_to_base(here)
        type(neighbourhood), intent(inout) :: here

        here%best_f = here%model%f(1)
        here%best_x = here%space%base
        if (allocated(here%set%slot)) call copy_outputs(here, here%set%slot(1), best)
    end subroutine return_to_base

    !> The box for a trust-region step. While the model is young, a step goes only half of the way to a bound that
    !> is far off: on a bound some other variable may lose its effect, and the search then stays there.
    pure subroutine step_box(here, lo, hi)
        type(neighbourhood), intent(in) :: here
        real(wp), intent(out) :: lo(here%set%np), hi(here%set%np)
        real(wp), parameter :: near = 0.3_wp

        lo = here%space%lo
        hi = here%space%hi
        if (here%youth == 0) return
        where (here%set%s - lo > near) lo = lo/2 + here%set%s/2
        where (hi - here%set%s > near) hi = hi/2 + here%set%s/2
    end subroutine step_box

    pure real(wp) function centre_value(here)
        type(neighbourhood), intent(in) :: here

        centre_value = here%model%f(here%set%opt)
    end function centre_value

    !> Above the centre, in the units of a step's `change`.
    pure real(wp) function rise_of(here, f)
        type(neighbourhood), intent(in) :: here
        real(wp), intent(in) :: f

        rise_of = rise(here%model, here%set, f)
    end function rise_of

    !> Makes room for m new points. Only M is kept.
    pure subroutine forget_points(here, m)
        type(neighbourhood), intent(inout) :: here
        integer, intent(in) :: m

        call empty_set(here%set, m)
        call forget_values(here%model, m)
    end subroutine forget_points

    !> For a new point k, before there is a model.
    pure subroutine store_value(here, k, f)
        type(neighbourhood), intent(inout) :: here
        integer, intent(in) :: k
        real(wp), intent(in) :: f

        call set_value(here%model, k, f)
        call keep_outputs(here, k)
    end subroutine store_value

    pure subroutine recall_best(here, k)
        type(neighbourhood), intent(inout) :: here
        integer, intent(in) :: k

        call recall_outputs(here)
        call store_value(here, k, here%best_f)
    end subroutine recall_best

    !> Gives failed points on the axes stand-in values, and makes a_i the better side.
    pure subroutine order_axes(here, steps)
        type(neighbourhood), intent(inout) :: here
        type(stencil), intent(inout) :: steps

        call fill_in_outputs(here, min(here%set%m, 2*here%set%n + 1))
        call lay_pairs(steps, here%set, here%model)
        call fit_unit(here%model, here%set)
    end subroutine order_axes

    !> A point among the first m that failed gets the outputs of the base, so that no step is drawn to it.
    pure subroutine fill_in_outputs(here, m)
        type(neighbourhood), intent(inout) :: here
        integer, intent(in) :: m
        integer :: k

        do k = 2, merge(m, 0, allocated(here%set%slot))
            if (.not. is_finite(here%model%f(k))) call copy_outputs(here, here%set%slot(1), here%set%slot(k))
        end do
    end subroutine fill_in_outputs

    !> From the points of a stencil. With constraints they may have been drawn off it.
    subroutine build_model(here, steps, poised)
        type(neighbourhood), intent(inout) :: here
        type(stencil), intent(in) :: steps
        logical, intent(out), optional :: poised
        logical :: is_sound

        call fill_in_outputs(here, here%set%m)
        is_sound = .true.
        if (here%is_constrained) then
            where (.not. is_finite(here%model%f)) here%model%f = here%model%f(1)
            call clear_model(here%model)
            call reload(here, 1.0_wp, is_sound)
        else
            call build_first_model(steps, here%set, here%model)
        end if
        if (present(poised)) poised = is_sound
        here%past = hindsight()
    end subroutine build_model

    !> Completes an aimed step with the change that the model predicts.
    subroutine foresee(trial, here)
        type(step), intent(inout) :: trial
        type(neighbourhood), intent(inout) :: here
        real(wp) :: values(0:here%rows%limits%count), change

        call predict(here%model, here%set, trial)
        if (.not. here%is_constrained) return
        call foretell(here%rows, trial%d, values)
        change = values(0)
        values = values + here%rows%centre
        trial%change = here%model%unit*(change + (weighted_violation(here%weights, here%rows, values) &
            - weighted_violation(here%weights, here%rows, here%rows%centre)))
    end subroutine foresee

    !> Makes the step lead to this point of the box, and predicts it.
    subroutine aim_at(trial, here, x)
        type(step), intent(inout) :: trial
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: x(here%set%n)

        call to_u(here%space, x, trial%point)
        call aim(trial, here%set)
        call foresee(trial, here)
    end subroutine aim_at

    !> Keeps the model's numbers in range as f changes in size.
    pure subroutine rescale_values(here)
        type(neighbourhood), intent(inout) :: here

        call fit_unit(here%model, here%set)
    end subroutine rescale_values

    subroutine shift_if_due(here, length2)
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: length2

        if (shift_is_due(here%set, length2)) call shift_base(here%space, here%set, here%model, with_inverse=.true.)
    end subroutine shift_if_due

    !> Makes a unit of u_i this many times as long, keeping M true. The points do not follow.
    pure subroutine stretch(here, i, factor)
        type(neighbourhood), intent(inout) :: here
        integer, intent(in) :: i
        real(wp), intent(in) :: factor

        call stretch_axis(here%space, i, factor)
        call stretch_model(here%model, i, factor)
    end subroutine stretch

    !> The same for all of u.
    pure subroutine rescale_frame(here, factor)
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: factor

        call scale_frame(here%space, factor)
        here%model%explicit = factor*(factor*here%model%explicit)
    end subroutine rescale_frame

    !> Frees the points and the model from H, so that the coordinates can change.
    subroutine unload(here)
        type(neighbourhood), intent(inout) :: here

        call fold_all(here%model, here%set)
        call shift_base(here%space, here%set, here%model, with_inverse=.false.)
    end subroutine unload

    subroutine reload(here, rho, poised)
        type(neighbourhood), intent(inout) :: here
        real(wp), intent(in) :: rho
        logical, intent(out) :: poised  !! false if the points no longer determine a model

        call fit_unit(here%model, here%set)
        call rebuild(here%set, here%model, rho, poised)
        poised = poised .and. here%set%m >= min(here%fewest, here%set%n + 2)
        if (.not. (poised .and. here%is_constrained)) return
        call refit(here%rows, here%set, here%space%scale)
        call rank_points(here)
    end subroutine reload

end module bobyqa_core_neighbourhood
