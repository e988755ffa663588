#include "sizes.h"
!> The surrogate: the points round the best, their coordinates, and the models of their outputs. Only the modules in
!> this directory write those models.
!>
!> `model` has the value by which the merit ranks each point, and the quadratic of f. Where f is the only output, that
!> interpolates it. Otherwise it is derived from the models of the residuals, or from row 0 of `rows`.
module bobyqa_core_surrogate
    use bobyqa_kinds, only: wp, long, is_finite, not_a_number
    use bobyqa_options, only: settings
    use bobyqa_problem, only: full_quadratic
    use bobyqa_constraints, only: constraints
    use bobyqa_alarm, only: alarm
    use bobyqa_gate, only: gate
    use bobyqa_tuning
    use bobyqa_core_vectors, only: copy, dot
    use bobyqa_core_frame, only: frame, allocate_frame, to_x, stretch_axis, scale_frame, reset_frame, &
        transform_frame, undo_metric
    use bobyqa_core_point_set, only: point_set, step, allocate_set, centre_on, empty_set, stretch_points, &
        transform_points
    use bobyqa_core_quadratic, only: quadratic, allocate_model, set_value, fold_all, fit_unit, rise, forget_values, &
        stretch_model, clear_model, set_curvature, move_gradient, transform_model
    use bobyqa_core_shift, only: shift_is_due, shift_base
    use bobyqa_core_rebuild, only: rebuild
    use bobyqa_core_stencil, only: stencil
    use bobyqa_core_first_model, only: lay_pairs, build_first_model, strike_out_penalties
    use bobyqa_core_fading, only: hindsight
    use bobyqa_core_residual_table, only: enter_residuals
    use bobyqa_core_residual_model, only: residual_model, allocate_residuals, interpolate_residuals, normal_equations
    use bobyqa_core_output_model, only: output_model, allocate_outputs, refit, recentre, learn_cross_terms
    use bobyqa_core_row_hessians, only: clear_hessians, add_hessians, set_first_row, fold_rows, shift_rows, &
        stretch_rows, transform_rows, is_implicit
    use bobyqa_core_confinement, only: draw_inside, draw_x_inside
    implicit none
    private
    public :: has_kept_rows
    public :: surrogate, shape_of_set, allocate_surrogate, add_rows, note_outputs, recall_outputs, keep_outputs
    public :: note_value, centre_value, rise_of, revalue, store_value, recall_best, return_to_base, fail_penalties
    public :: forget_points, forget_model, start_frame, order_axes, build_model, learn_cross_term
    public :: smooth_value, smooth_points, moves_rows, keep_inside, share_model, forget_best_point
    public :: keep_first_points, come_of_age
    public :: model_the_sum, model_first_row, follow_step, rescale_values, shift_if_due, unload, reload, stretch
    public :: model_lagrangian, transform, stretch_with_points, rescale_frame, step_box, confine

    !> The slots for outputs that come before those of the points.
    integer, parameter, public :: newest = 1, best = 2

    !> What a merit asks of the set. It starts with the fewest points, and may grow to `extra` more than the usual.
    type :: shape_of_set
        integer :: fewest = 0, usual = 0, extra = 0
        logical :: has_metric = .false., keeps_outputs = .false.
        logical :: has_loss = .false.  !! which needs each residual by itself
        logical :: is_fit = .false.
    end type shape_of_set

    type :: surrogate
        type(frame) :: space
        type(point_set) :: set
        type(quadratic) :: model
        type(hindsight) :: past
        !> The outputs other than f, if there are any: residuals, and f with the values of constraints.
        type(residual_model) :: fit
        type(output_model) :: rows
        integer :: fewest = 0, most = 0  !! points, other than during an audit
        logical :: has_loss = .false.
        logical :: is_fit = .false.      !! known before the first value shows how many residuals there are
        logical :: is_noisy = .false.    !! as the caller knows beforehand
        type(alarm) :: bell              !! at which the search for a step gives up
        integer :: youth = 0             !! steps until the first model counts as grown
        real(wp), allocatable :: guess(:, :, :)  !! of the Hessians, until the first model has used it
        !> The best point that has come back, which the set may not hold.
#ifdef FIXED_N
        real(wp) :: best_x(FIXED_N) = 0
#else
        real(wp), allocatable :: best_x(:)
#endif
        real(wp) :: best_f = huge(1.0_wp)
    end type surrogate

contains

    subroutine allocate_surrogate(here, shape, options, x, lower, upper, stat)
        type(surrogate), intent(inout) :: here
        type(shape_of_set), intent(in) :: shape
        type(settings), intent(in) :: options
        real(wp), contiguous, intent(in) :: x(:), lower(:), upper(:)
        integer, intent(out) :: stat
        integer :: k

        associate (n => size(x), full => full_quadratic(size(x)))
            here%youth = 2*n
            here%has_loss = shape%has_loss
            here%is_fit = shape%is_fit
            here%is_noisy = options%is_noisy
            here%fewest = shape%fewest
            here%most = int(min(int(shape%usual + max(shape%extra, min(4*options%workers, 1000)), long), full))
            if (options%npt > 0) here%fewest = int(min(int(max(options%npt, n + 2), long), full))
            if (options%npt > 0) here%most = here%fewest
            call allocate_set(here%set, n, max(here%most, 2*n + 1), stat)
        end associate
#ifndef FIXED_N
        if (stat == 0) allocate (here%best_x(size(x)), stat=stat)
#endif
        if (stat == 0) here%best_x = x
        call allocate_model(here%model, here%set, stat)
        call allocate_frame(here%space, x, lower, upper, shape%has_metric, stat)
        if (stat == 0 .and. associated(options%hessians)) then
            if (size(options%hessians, 1) == size(x)) allocate (here%guess, source=options%hessians, stat=stat)
        end if
        if (.not. shape%keeps_outputs) return
        if (stat == 0) allocate (here%set%slot(here%set%capacity), stat=stat)
        do k = 1, merge(here%set%capacity, 0, stat == 0)
            here%set%slot(k) = best + k
        end do
    end subroutine allocate_surrogate

    !> The last outputs of each point are to be the values of these constraints.
    subroutine add_rows(here, limits, stat)
        type(surrogate), intent(inout) :: here
        type(constraints), intent(in) :: limits
        integer, intent(out) :: stat

        call allocate_outputs(here%rows, limits, here%set, best + here%set%capacity, stat)
    end subroutine add_rows

    !> Those of the value that is about to be noted or stored. The first show how many there are.
    subroutine note_outputs(here, f, outputs, stat)
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: f
        real(wp), contiguous, intent(in) :: outputs(:)
        integer, intent(out) :: stat  !! nonzero if memory cannot be had
        integer :: residuals

        stat = 0
        residuals = size(outputs) - here%rows%limits%count
        if (HAS_ROWS(here)) then
            here%rows%table(0, newest) = f
            here%rows%table(1:, newest) = outputs(residuals + 1:)
        end if
        if (residuals == 0) return
        if (here%fit%count == 0) call allocate_residuals(here%fit, here%set, residuals, best + here%set%capacity, &
            here%has_loss, stat)
        if (stat == 0) call enter_residuals(here%fit%residual_table, newest, outputs(:residuals))
    end subroutine note_outputs

    !> The merit has changed, and these are its values in the slots of the points and of the best.
    subroutine revalue(here, values)
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: values(best:)
        real(wp) :: d(NP(here%set))
        integer :: k, least

        associate (set => here%set, f => here%model%f)
            do k = 1, set%m
                f(k) = values(set%slot(k))
            end do
            least = minloc(f(:set%m), dim=1)
            if (f(least) < f(set%opt)) then
                d = set%y(1:NP(set), least) - set%s
                call recentre(here%rows, set, d, set%slot(least))
                call centre_on(set, least)
            end if
            here%best_f = values(best)
            if (f(set%opt) < here%best_f) then
                here%best_f = f(set%opt)
                call to_x(here%space, set%s, here%best_x)
                call copy_outputs(here, set%slot(set%opt), best)
            end if
        end associate
        call fit_unit(here%model, here%set)
        call model_first_row(here)
    end subroutine revalue

    !> Derives the quadratic of f from row 0.
    pure subroutine model_first_row(here)
        type(surrogate), intent(inout) :: here

        here%model%g = here%model%unit*here%rows%gradients(1:NP(here%set), 1)
        here%rows%room(0, 1) = here%model%unit
        call add_hessians(here%rows%row_hessians, here%rows%room(:0, 1), here%model%explicit(1, 1), here%model%mu)
    end subroutine model_first_row

    !> Derives it from the Lagrangian instead, until the rows next change.
    pure subroutine model_lagrangian(here, multipliers)
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: multipliers(:)
        integer :: i

        here%rows%multipliers = multipliers
        here%rows%datum = here%rows%centre(1:)
        associate (factors => here%rows%room, rows => here%rows, model => here%model)
            factors(0, 1) = model%unit
            factors(1:size(multipliers), 1) = model%unit*multipliers
            model%g = 0
            do i = 0, size(multipliers)
                if (abs(factors(i, 1)) > 0) model%g = model%g + factors(i, 1)*rows%gradients(1:NP(here%set), i + 1)
            end do
        end associate
        call add_hessians(here%rows%row_hessians, here%rows%room(:here%rows%last, 1), here%model%explicit(1, 1), &
            here%model%mu)
    end subroutine model_lagrangian

    !> Derives it from the residuals, as Gauss and Newton do.
    subroutine model_the_sum(here)
        type(surrogate), intent(inout) :: here

        call interpolate_residuals(here%fit, here%set, here%model%unit)
        call normal_equations(here%fit, here%set, here%model%g, here%model%explicit(1, 1))
        call share_model(here)
    end subroutine model_the_sum

    !> When g and M have been derived from the residuals. Row 0, if there is one, takes them too.
    pure subroutine share_model(here)
        type(surrogate), intent(inout) :: here

        here%model%mu = 0
        if (.not. HAS_ROWS(here)) return
        here%rows%gradients(1:NP(here%set), 1) = here%model%g/here%model%unit
        call set_first_row(here%rows%row_hessians, here%model%explicit(1, 1), here%model%unit)
    end subroutine share_model

    pure logical function has_kept_rows(here)
        type(surrogate), intent(in) :: here

        has_kept_rows = HAS_ROWS(here) .and. allocated(here%rows%limits%interior)
    end function has_kept_rows

    !> Draws the point u within the linear constraints that are kept, and no further than it was from s, or from the
    !> base.
    subroutine confine(here, u, from_base)
        type(surrogate), intent(in) :: here
        real(wp), intent(inout) :: u(NP(here%set))
        logical, intent(in), optional :: from_base
        real(wp) :: origin(NP(here%set)), before, after

        if (.not. has_kept_rows(here)) return
        origin = merge(0.0_wp, here%set%s, present(from_base))
        before = sum((u - origin)**2)
        call draw_inside(here%rows%limits, here%space, u)
        after = sum((u - origin)**2)
        if (after > with_rounding*before) u = origin + sqrt(before/after)*(u - origin)
    end subroutine confine

    !> Makes those of the best point the newest.
    pure subroutine recall_outputs(here)
        type(surrogate), intent(inout) :: here

        call copy_outputs(here, best, newest)
    end subroutine recall_outputs

    pure subroutine copy_outputs(here, from, to)
        type(surrogate), intent(inout) :: here
        integer, value :: from, to

        if (here%fit%count > 0) call copy(here%fit%rows, here%fit%at(1, from), here%fit%at(1, to))
        if (HAS_ROWS(here)) here%rows%table(:, to) = here%rows%table(:, from)
    end subroutine copy_outputs

    !> Gives point k the newest outputs.
    pure subroutine keep_outputs(here, k)
        type(surrogate), intent(inout) :: here
        integer, value :: k

        if (allocated(here%set%slot)) call copy_outputs(here, newest, here%set%slot(k))
    end subroutine keep_outputs

    pure subroutine note_value(here, x, f, is_forced)
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: x(N(here%set)), f
        logical, intent(in), optional :: is_forced  !! to be the best, whatever has been seen

        if (.not. is_finite(f)) return
        if (f >= here%best_f .and. .not. present(is_forced)) return
        here%best_f = f
        here%best_x = x
        call copy_outputs(here, newest, best)
    end subroutine note_value

    pure subroutine forget_best_point(here, x)
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: x(N(here%set))

        here%best_f = huge(x)
        here%best_x = x
    end subroutine forget_best_point

    !> Makes point 1 the best, whatever has been seen further off.
    pure subroutine return_to_base(here)
        type(surrogate), intent(inout) :: here

        here%best_f = here%model%f(1)
        here%best_x = here%space%base
        if (allocated(here%set%slot)) call copy_outputs(here, here%set%slot(1), best)
    end subroutine return_to_base

    !> The box for a trust-region step. While the model is young, a step goes only half of the way to a bound that
    !> is far off: on a bound some other variable may lose its effect, and the search then stays there.
    pure subroutine step_box(here, lo, hi)
        type(surrogate), intent(in) :: here
        real(wp), intent(out) :: lo(NP(here%set)), hi(NP(here%set))

        lo = here%space%lo
        hi = here%space%hi
        if (here%youth == 0) return
        where (here%set%s - lo > near_bound) lo = lo/2 + here%set%s/2
        where (hi - here%set%s > near_bound) hi = hi/2 + here%set%s/2
    end subroutine step_box

    pure real(wp) function centre_value(here)
        type(surrogate), intent(in) :: here

        centre_value = here%model%f(here%set%opt)
    end function centre_value

    !> Above the centre, in the units of a step's `change`.
    pure real(wp) function rise_of(here, f)
        type(surrogate), intent(in) :: here
        real(wp), intent(in) :: f

        rise_of = rise(here%model, here%set, f)
    end function rise_of

    !> Makes room for m new points. Only M is kept.
    pure subroutine forget_points(here, m)
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: m

        call empty_set(here%set, m)
        call forget_values(here%model, m)
    end subroutine forget_points

    !> Before there is a model: the set is to have m points, of which so many are there.
    pure subroutine keep_first_points(here, kept, m)
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: kept, m

        here%set%y(:, kept + 1) = 0
        here%model%f(kept + 1) = 0
        here%model%f(kept + 1:m) = not_a_number
        here%set%m = m
    end subroutine keep_first_points

    !> From now on a step may go all the way to a bound.
    pure subroutine come_of_age(here)
        type(surrogate), intent(inout) :: here

        here%youth = 0
    end subroutine come_of_age

    pure subroutine forget_model(here)
        type(surrogate), intent(inout) :: here

        call clear_model(here%model)
        if (HAS_ROWS(here)) call clear_hessians(here%rows%row_hessians)
    end subroutine forget_model

    !> Gives each variable its own axis, of this length, and forgets the quadratic. The caller then sets the base.
    pure subroutine start_frame(here, lengths)
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: lengths(N(here%set))

        call reset_frame(here%space, lengths)
        call forget_model(here)
    end subroutine start_frame

    !> Before there is a model: see `strike_out_penalties`.
    pure subroutine fail_penalties(here, values, even_all)
        type(surrogate), intent(inout) :: here
        type(gate), intent(inout) :: values
        logical, intent(in) :: even_all

        call strike_out_penalties(here%model, here%set%m, values, even_all)
    end subroutine fail_penalties

    !> From the newest value, at a point u that lies in the plane of axes i and j. The models must have just been built
    !> from points on the axes, which the cross term leaves as they are. A wild value gives none.
    subroutine learn_cross_term(here, i, j, u, f)
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: i, j
        real(wp), intent(in) :: u(NP(here%set)), f
        real(wp) :: cross, largest, values(5)
        integer :: places(5), k

        if (HAS_ROWS(here)) then
            if (is_finite(f)) call learn_cross_terms(here%rows, here%set, i, j, u, newest)
            return
        end if
        cross = 0
        places(1) = 1
        places(2) = 1 + i
        places(3) = 1 + j
        places(4:) = places(2:3) + N(here%set)
        values = here%model%f(places)
        do k = 1, merge(size(places), 0, here%fit%has_duals)
            values(k) = smooth_value(here, values(k), here%set%slot(places(k)))
        end do
        associate (unit => here%model%unit, s => here%set%s)
            if (is_finite(f)) cross = (smooth_value(here, f, newest)/4 - values(2)/4) - (values(3)/4 - values(1)/4)
            largest = maxval(abs(values/4 - values(1)/4))
            if (abs(cross)/wild_ratio > max(largest, abs(values(1)), 1/unit)) cross = 0
            cross = 4*(unit*cross)/(u(i)*u(j))
            here%model%g(i) = here%model%g(i) + (cross - here%model%explicit(i, j))*s(j)
            here%model%g(j) = here%model%g(j) + (cross - here%model%explicit(i, j))*s(i)
        end associate
        call set_curvature(here%model, i, j, cross)
    end subroutine learn_cross_term

    !> Of a point whose merit is f, and whose outputs are in this slot: the part that has no kink where a constraint
    !> binds, or where a loss has one.
    pure real(wp) function smooth_value(here, f, slot) result(value)
        type(surrogate), intent(in) :: here
        real(wp), intent(in) :: f
        integer, intent(in) :: slot

        value = f
        if (here%fit%has_duals .and. is_finite(f)) value = dot(here%fit%rows, here%fit%duals, here%fit%at(1, slot))
        if (.not. (HAS_ROWS(here) .and. is_finite(f))) return
        associate (rows => here%rows)
            value = rows%table(0, slot) + sum(rows%multipliers*(rows%table(1:, slot) - rows%datum))
        end associate
    end function smooth_value

    !> Gives the points those values, until the merit next ranks them.
    pure subroutine smooth_points(here)
        type(surrogate), intent(inout) :: here
        integer :: k

        do k = 1, merge(here%set%m, 0, HAS_ROWS(here))
            here%model%f(k) = smooth_value(here, here%model%f(k), here%set%slot(k))
        end do
    end subroutine smooth_points

    !> Whether variable i has a notable share in the slope of some constraint.
    logical function moves_rows(here, i, steps)
        type(surrogate), intent(in) :: here
        integer, intent(in) :: i
        real(wp), intent(in) :: steps(N(here%set))
        real(wp) :: slopes(NP(here%set))
        integer :: row

        moves_rows = .false.
        do row = 1, merge(here%rows%limits%count, 0, HAS_ROWS(here))
            call undo_metric(here%space, here%rows%gradients(1, row + 1), slopes)
            slopes(:N(here%set)) = abs(slopes(:N(here%set)))*(steps/here%space%scale)
            moves_rows = slopes(i) > idle_effect*maxval(slopes)
            if (moves_rows) return
        end do
    end function moves_rows

    !> The last guard of the linear constraints that are kept, for a point of the box.
    pure subroutine keep_inside(here, x)
        type(surrogate), intent(in) :: here
        real(wp), intent(inout) :: x(N(here%set))

        if (.not. HAS_ROWS(here)) return
        if (has_kept_rows(here)) call draw_x_inside(here%rows%limits, here%space, x)
    end subroutine keep_inside

    !> The gradient moves to the end of a predicted step, which is the answer but does not join the set.
    pure subroutine follow_step(here, trial)
        type(surrogate), intent(inout) :: here
        type(step), intent(in) :: trial

        call move_gradient(here%model, trial)
    end subroutine follow_step

    !> For a new point k, before there is a model.
    pure subroutine store_value(here, k, f)
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: k
        real(wp), intent(in) :: f

        call set_value(here%model, k, f)
        call keep_outputs(here, k)
    end subroutine store_value

    pure subroutine recall_best(here, k)
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: k

        call recall_outputs(here)
        call store_value(here, k, here%best_f)
    end subroutine recall_best

    !> Gives failed points on the axes stand-in values, and makes a_i the better side.
    pure subroutine order_axes(here, steps)
        type(surrogate), intent(inout) :: here
        type(stencil), intent(inout) :: steps

        call fill_in_outputs(here, min(here%set%m, 2*N(here%set) + 1))
        call lay_pairs(steps, here%set, here%model)
        call fit_unit(here%model, here%set)
    end subroutine order_axes

    !> A point among the first m that failed gets the outputs of the base, so that no step is drawn to it.
    pure subroutine fill_in_outputs(here, m)
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: m
        integer :: k

        do k = 2, merge(m, 0, allocated(here%set%slot))
            if (.not. is_finite(here%model%f(k))) call copy_outputs(here, here%set%slot(1), here%set%slot(k))
        end do
    end subroutine fill_in_outputs

    !> From the points of a stencil. With rows, they may have been drawn off it. The merit then ranks them.
    subroutine build_model(here, steps, poised)
        type(surrogate), intent(inout) :: here
        type(stencil), intent(in) :: steps
        logical, intent(out), optional :: poised
        logical :: is_sound

        call fill_in_outputs(here, here%set%m)
        is_sound = .true.
        if (HAS_ROWS(here)) then
            where (.not. is_finite(here%model%f)) here%model%f = here%model%f(1)
            call clear_model(here%model)
            if (has_kept_rows(here) .or. .not. is_implicit(here%rows%row_hessians)) then
                call reload(here, 1.0_wp, is_sound)
            else  ! the n³ of a general H can be spared
                call build_first_model(steps, here%set, here%model)
                call refit(here%rows, here%set, here%space)
            end if
        else
            call build_first_model(steps, here%set, here%model)
        end if
        if (present(poised)) poised = is_sound
        here%past = hindsight()
    end subroutine build_model

    !> Keeps the model's numbers in range as f changes in size.
    pure subroutine rescale_values(here)
        type(surrogate), intent(inout) :: here

        call fit_unit(here%model, here%set)
    end subroutine rescale_values

    subroutine shift_if_due(here, length2)
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: length2

        if (.not. shift_is_due(here%set, length2)) return
        if (HAS_ROWS(here)) call shift_rows(here%rows%row_hessians, here%set)
        call shift_base(here%space, here%set, here%model, with_inverse=.true.)
    end subroutine shift_if_due

    !> Makes a unit of u_i this many times as long, keeping M true. The points do not follow.
    pure subroutine stretch(here, i, factor)
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: i
        real(wp), intent(in) :: factor

        call stretch_axis(here%space, i, factor)
        call stretch_model(here%model, i, factor)
        if (HAS_ROWS(here)) call stretch_rows(here%rows%row_hessians, i, factor)
    end subroutine stretch

    !> The same for an unloaded set, whose points keep their places in x.
    pure subroutine stretch_with_points(here, i, factor)
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: i
        real(wp), intent(in) :: factor

        call stretch(here, i, factor)
        call stretch_points(here%set, i, 1/factor)
    end subroutine stretch_with_points

    !> Stretches all of u, and the points do not follow.
    pure subroutine rescale_frame(here, factor)
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: factor

        call scale_frame(here%space, factor)
        here%model%explicit = factor*(factor*here%model%explicit)
        if (HAS_ROWS(here)) here%rows%hessians = factor*(factor*here%rows%hessians)
    end subroutine rescale_frame

    !> Changes an unloaded surrogate to the coordinates u′ given by u = (I + a bᵀ) u′.
    subroutine transform(here, a, b)
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: a(NP(here%set)), b(NP(here%set))
        real(wp) :: back(NP(here%set))

        back = (-1/(1 + dot(N(here%set), a, b)))*a
        call transform_frame(here%space, a, b, back)
        call transform_points(here%set, back, b)
        call transform_model(here%model, here%set, a, b)
        if (HAS_ROWS(here)) call transform_rows(here%rows%row_hessians, a, b)
    end subroutine transform

    !> Frees the points and the model from H, so that the coordinates can change.
    subroutine unload(here)
        type(surrogate), intent(inout) :: here

        call fold_all(here%model, here%set)
        if (HAS_ROWS(here)) call fold_rows(here%rows%row_hessians, here%set)
        call shift_base(here%space, here%set, here%model, with_inverse=.false.)
    end subroutine unload

    !> Forms H afresh. The merit then ranks the points.
    subroutine reload(here, rho, poised)
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: rho
        logical, intent(out) :: poised  !! false if the points no longer determine a model

        call fit_unit(here%model, here%set)
        call rebuild(here%set, here%model, rho, poised)
        poised = poised .and. here%set%m >= min(here%fewest, N(here%set) + 2)
        if (poised .and. HAS_ROWS(here)) call refit(here%rows, here%set, here%space)
    end subroutine reload

end module bobyqa_core_surrogate
