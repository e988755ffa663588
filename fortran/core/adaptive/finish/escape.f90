!> The last tries of `minimize` at places where a local search is stuck but f may well go lower: on a
!> plateau, behind a region that fails, and on the way to infinity.
module bobyqa_core_escape
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_gate, only: gate, failures
    use bobyqa_core_frame, only: frame, to_x
    use bobyqa_core_point_set, only: step
    use bobyqa_core_derivatives, only: model_change_along
    use bobyqa_core_neighbourhood, only: neighbourhood
    use bobyqa_core_barrier, only: plain_trust_step
    use bobyqa_core_scales, only: scales, set_first_step
    use bobyqa_core_ending, only: longest_radius
    implicit none
    private
    public :: next_recall, next_leap, metric_is_spoilt, lengthen_steps

    !> A variable is idle if a first step in it changes the model by less than this share of f.
    real(wp), parameter :: idle_change = 0.01_wp

contains

    !> A variable can stray onto a plateau, as a rate does once its exponential has died away. There the
    !> gradient vanishes at no minimum. So each that the model finds idle is tried again nearer its start.
    logical function next_recall(here, sizes, values, made, x) result(found)
        type(neighbourhood), intent(in) :: here
        type(scales), intent(in) :: sizes
        type(gate), intent(in) :: values
        integer, intent(inout) :: made  !! of the tries
        real(wp), intent(inout) :: x(:)
        integer, parameter :: tries = 3
        real(wp), parameter :: share(tries) = [0.0_wp, 0.03_wp, 0.3_wp]  !! of the way from its start
        real(wp) :: back
        integer :: i

        found = .false.
        do while (made < tries*size(x))
            i = made/tries + 1
            made = made + 1
            back = sizes%origin(i)/2 - values%best_x(i)/2
            found = abs(back) > sizes%first_step(i)/8
            if (found) found = model_change_along(here%space, here%set, here%model, i, &
                min(abs(back), sizes%first_step(i))) < idle_change*abs(here%model%unit*values%best_f)
            if (found) then
                x = values%best_x
                x(i) = sizes%origin(i) - 2*share(modulo(made - 1, tries) + 1)*back
                x(i) = min(max(x(i), here%space%lower(i)), here%space%upper(i))
                return
            end if
            made = tries*i
        end do
    end function next_recall

    !> Whether the audit was blind. Over a very long run the metric drifts until ρ meets its floor; and each
    !> failed pair of first points shortens its axis, which in the end hides the slope along it.
    pure logical function metric_is_spoilt(space, sizes, values) result(spoilt)
        type(frame), intent(in) :: space
        type(scales), intent(in) :: sizes
        type(gate), intent(in) :: values
        real(wp) :: longest, per_first_step
        integer :: i

        longest = maxval(space%reach/sizes%first_step)
        spoilt = longest > sqrt(longest_radius)
        if (failures(values) <= values%nfev/10) return
        do i = 1, space%n
            per_first_step = sizes%first_step(i)/space%scale(i)  ! how far u moves
            if (allocated(space%axes)) per_first_step = per_first_step*maxval(abs(space%inverse_axes(:, i)))
            spoilt = spoilt .or. longest*per_first_step > 1.0e5_wp
        end do
    end function metric_is_spoilt

    !> Looks for the far side of a failing region, along the model's steps for radii from 1/16 of the first
    !> step to 64 times it.
    logical function next_leap(here, sizes, made, trial, x) result(found)
        type(neighbourhood), intent(in) :: here
        type(scales), intent(in) :: sizes
        integer, intent(inout) :: made  !! of the tries
        type(step), intent(inout) :: trial
        real(wp), contiguous, intent(inout) :: x(:)
        integer, parameter :: tries = 21
        real(wp) :: radius

        radius = scale(merge(1.0_wp, sqrt(2.0_wp), modulo(made, 2) == 0), made/2 - 4)
        radius = radius*min(minval(sizes%first_step/here%space%reach), longest_radius)
        made = made + 1
        call plain_trust_step(here, here%model%g, radius, trial)
        found = made <= tries .and. trial%length2 > 0 .and. is_finite(trial%length2)
        if (.not. found) return
        trial%point = here%set%s + radius*(trial%d/sqrt(trial%length2))
        call to_x(here%space, trial%point, x)
    end function next_leap

    !> x has run far, so the search is to go on in longer units. False if there is no bound ahead of it.
    logical function lengthen_steps(sizes, space, x) result(is_bounded)
        type(scales), intent(inout) :: sizes
        type(frame), intent(in) :: space
        real(wp), intent(in) :: x(:)
        integer :: i

        is_bounded = .true.
        do i = 1, space%n
            if (abs(x(i))/sqrt(longest_radius) <= sizes%first_step(i)) cycle
            is_bounded = merge(space%upper(i), -space%lower(i), x(i) > 0) < huge(x)
            if (.not. is_bounded) return
            call set_first_step(sizes, i, abs(x(i))/2)
        end do
    end function lengthen_steps

end module bobyqa_core_escape
