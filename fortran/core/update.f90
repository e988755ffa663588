!> Changes to the set and the model together: a point is replaced, added or removed, or the base moves.
module bobyqa_core_update
    use bobyqa_kinds, only: wp
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_kernels, only: combine, rank_two
    use bobyqa_core_inverse, only: replace_row, append_row, delete_row
    use bobyqa_core_interpolation, only: interpolation_set, step, store_point, advance_centre, swap_points, &
        translate, shift_inverse, centre_on
    use bobyqa_core_model, only: quadratic, fold_point, rise, least_norm_interpolant
    implicit none
    private
    public :: point_to_replace, replace_point, add_point, remove_point, shift_base, interpolant_is_flatter
    public :: adopt_interpolant

contains

    !> The point whose replacement by the assessed step best keeps the set poised, favouring far points;
    !> zero if rounding has damaged H. If the step `improves`, distances are from it, and s too may go.
    integer function point_to_replace(set, trial, radius, improves) result(t)
        type(interpolation_set), intent(inout) :: set
        type(step), intent(in) :: trial
        real(wp), intent(in) :: radius
        logical, intent(in) :: improves
        real(wp) :: best, largest_square, offset
        integer :: k

        if (improves) then
            offset = 2*trial%yd(set%opt) + trial%length2
            set%w = max(1.0_wp, ((set%distance2 - 2*trial%yd + offset)*(1/radius**2))**2)
        else
            set%w = max(1.0_wp, (set%distance2*(1/radius**2))**2)
            set%w(set%opt) = 0
        end if
        set%p = set%w*set%v**2
        set%w = set%w*set%diagonal*set%beta + set%p
        t = 0
        best = 0
        largest_square = 0
        do k = 1, set%m
            if (set%w(k) > best) then
                best = set%w(k)
                t = k
            end if
            largest_square = max(largest_square, set%p(k))
        end do
        if (.not. (best > largest_square/2 .and. best < huge(best))) t = 0
    end function point_to_replace

    !> The assessed step, with the value f, takes the place of point t.
    subroutine replace_point(set, model, t, trial, f)
        type(interpolation_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        integer, intent(in) :: t
        type(step), intent(inout) :: trial
        real(wp), intent(in) :: f

        call fold_point(model, set, t)
        call replace_row(set%inverse, t)
        call interpolate(set, model, t, trial, f)
    end subroutine replace_point

    !> The assessed step, with the value f, joins the set.
    subroutine add_point(set, model, trial, f)
        type(interpolation_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        type(step), intent(inout) :: trial
        real(wp), intent(in) :: f

        call append_row(set%inverse)
        call interpolate(set, model, set%m, trial, f)
    end subroutine add_point

    !> Point t, which is not the best, leaves the set. The model does not change.
    subroutine remove_point(set, model, t)
        type(interpolation_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        integer, value :: t

        call fold_point(model, set, t)
        call swap_points(set, t, set%m)
        model%mu(t) = model%mu(set%m)
        model%mu(set%m) = 0
        set%y(:, set%m) = 0
        call delete_row(set%inverse, t)
    end subroutine remove_point

    !> Stores the new point t, and adds its Lagrange function times the model's error there.
    subroutine interpolate(set, model, t, trial, f)
        type(interpolation_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        integer, value :: t
        type(step), intent(inout) :: trial
        real(wp), intent(in) :: f
        real(wp) :: error
        logical :: improves

        error = rise(model, set, f) - trial%change
        improves = f < set%f(set%opt)
        call store_point(set, t, trial, f)
        if (improves) then
            call advance_centre(set, t, trial)
            model%g = model%g + trial%gd
        end if
        model%mu = model%mu + error*set%column
        set%w = (error*set%column)*set%ys
        set%u = error*set%xi(1:set%np, t)
        call combine(set%ld, set%n, set%m, set%y(1, 1), set%w, set%u)
        model%g = model%g + set%u
    end subroutine interpolate

    !> Makes s the base, so that the fourth powers in H stay comparable with the step's.
    subroutine shift_base(set, model, with_inverse)
        type(interpolation_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        logical, intent(in) :: with_inverse  !! false if H is about to be rebuilt

        call translate(set, 0.5_wp)
        set%u = 0
        call combine(set%ld, set%n, set%m, set%y(1, 1), model%mu, set%u)
        call rank_two(set%ld, set%n, set%n, model%explicit(1, 1), set%u, set%s, set%s, set%u)
        if (with_inverse) call shift_inverse(set)
        call translate(set, 0.5_wp)
        set%y(:, set%opt) = 0
        call centre_on(set, set%opt)
    end subroutine shift_base

    !> Whether the least-norm interpolant has a far smaller projected gradient than the model: a sign
    !> that the model still carries huge curvature from points long gone.
    logical function interpolant_is_flatter(set, model, lo, hi) result(flatter)
        type(interpolation_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        real(wp), intent(in) :: lo(set%np), hi(set%np)

        set%w = model%unit*set%f - model%unit*set%f(set%opt)
        call least_norm_interpolant(model, set)
        flatter = projected_norm2(model%g) >= 10*projected_norm2(model%new_g)
    contains
        real(wp) function projected_norm2(g)
            real(wp), intent(in) :: g(set%np)

            set%u = min(g, merge(0.0_wp, huge(g), set%s <= lo))
            set%u = max(set%u, merge(0.0_wp, -huge(g), set%s >= hi))
            projected_norm2 = dot(set%n, set%u, set%u)
        end function projected_norm2
    end function interpolant_is_flatter

    !> The interpolant that `interpolant_is_flatter` has just formed replaces the model.
    pure subroutine adopt_interpolant(model)
        type(quadratic), intent(inout) :: model

        model%g = model%new_g
        model%mu = model%new_mu
        model%explicit = 0
    end subroutine adopt_interpolant

end module bobyqa_core_update
