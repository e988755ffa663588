#include "sizes.h"
!> The last tries of `minimize`, far from a point that has passed its audit, where f may well go lower: off a
!> plateau, along variables that seemed to do nothing, and behind a region that fails.
module bobyqa_core_escape
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_method, only: moves_on
    use bobyqa_signals
    use bobyqa_tuning
    use bobyqa_core_frame, only: frame, to_x, half_width
    use bobyqa_core_point_set, only: step
    use bobyqa_core_derivatives, only: model_change_along
    use bobyqa_core_surrogate, only: surrogate, moves_rows
    use bobyqa_core_merit, only: merit_function
    use bobyqa_core_scales, only: scales, set_first_step, typical_step
    use bobyqa_core_goal, only: goal, blur, gain
    implicit none
    private
    public :: last_tries, begin_tries, next_try, note_try, lengthen_steps, mirror_image

    integer, parameter :: recalls = 1, singles = 2, joints = 3, reaches = 4, leaps = 5, none_left = 6

    type :: last_tries
        private
        integer :: stage = recalls, made = 0
        real(wp) :: f = 0                 !! from which they start
        real(wp) :: f_at_scale = huge(1.0_wp)
        logical :: has_seen_change = .false.
        logical, allocatable :: is_flat(:)  !! still, at the best point
    end type last_tries

contains

    subroutine begin_tries(self, here, sizes, is_blocked, stat)
        type(last_tries), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        logical, intent(in) :: is_blocked
        integer, intent(out) :: stat

        self%stage = merge(leaps, recalls, is_blocked)
        self%f = here%best_f
        self%made = 0
        self%has_seen_change = .false.
        stat = 0
        if (any(sizes%is_blind) .and. .not. allocated(self%is_flat)) allocate (self%is_flat(N(here%set)), stat=stat)
        if (allocated(self%is_flat)) self%is_flat = sizes%is_blind
    end subroutine begin_tries

    !> False if there is none left.
    logical function next_try(self, here, merit, sizes, trial, x) result(found)
        type(last_tries), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(step), intent(inout) :: trial
        real(wp), contiguous, intent(inout) :: x(:)

        found = .false.
        do while (self%stage /= none_left)
            x = here%best_x
            select case (self%stage)
            case (recalls)
                found = next_recall(self, here, sizes, x)
            case (leaps)
                found = next_leap(self, here, merit, sizes, trial, x)
            case default
                if (allocated(self%is_flat)) found = next_blind_move(self, here, sizes, x)
            end select
            if (found) exit
            self%stage = merge(none_left, self%stage + 1, self%stage == reaches)
            self%made = 0
        end do
        x = min(max(x, here%space%lower), here%space%upper)
    end function next_try

    integer function note_try(self, here, sizes, aims, f) result(verdict)
        type(last_tries), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(inout) :: sizes
        type(goal), intent(in) :: aims
        real(wp), intent(in) :: f
        real(wp) :: slight
        integer :: i
        logical :: has_changed

        slight = max(3*blur(aims, here), slight_share*gain(here, sizes))
        has_changed = .true.
        if (is_finite(f)) has_changed = abs(f/2 - self%f/2) > slight/2
        verdict = merge(starts_again, moves_on, self%f/2 - here%best_f/2 > max(slight, least_try_gain*abs(self%f)))
        select case (self%stage)
        case (singles)
            self%is_flat(self%made) = .not. has_changed
        case (joints)
            self%has_seen_change = self%has_seen_change .or. has_changed
        case (reaches)
            if (.not. has_changed) return
            if (is_finite(f) .and. here%best_f < self%f_at_scale) verdict = has_found_scale
            if (verdict == has_found_scale) self%f_at_scale = here%best_f - least_try_gain*abs(here%best_f)
            do i = 1, N(here%set)
                if (self%is_flat(i) .and. verdict == has_found_scale) then
                    call set_first_step(sizes, i, far_step(self, here, sizes, i))
                end if
            end do
            if (modulo(self%made, 2) == 0) self%made = 2*size(far_reaches)
        case default
        end select
    end function note_try

    !> A variable can stray onto a plateau, as a rate does once its exponential has died away. There the
    !> gradient vanishes at no minimum. So each that the model finds idle is tried again nearer its start.
    logical function next_recall(self, here, sizes, x) result(found)
        type(last_tries), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        real(wp), intent(inout) :: x(:)
        integer, parameter :: tries = size(recall_shares)
        real(wp) :: back, idle_share
        integer :: i

        idle_share = idle_change*min(few_variables/size(x), 1.0_wp)**2
        found = .false.
        do while (self%made < tries*size(x))
            i = self%made/tries + 1
            self%made = self%made + 1
            back = sizes%origin(i)/2 - x(i)/2
            found = abs(back) > sizes%first_step(i)/8
            if (found) found = .not. moves_rows(here, i, sizes%first_step)
            if (found) then
                found = model_change_along(here%space, here%set, here%model, i, &
                    min(abs(back), sizes%first_step(i))) < idle_share*here%model%unit*min(abs(self%f), &
                    gain(here, sizes)/200)
            end if
            if (found) then
                x(i) = sizes%origin(i) - 2*recall_shares(modulo(self%made - 1, tries) + 1)*back
                return
            end if
            self%made = tries*i
        end do
    end function next_recall

    !> Variables whose first steps did nothing, and that still do nothing one at a time, may act together, as the
    !> factors of a product do at zero; or only over a far greater distance.
    logical function next_blind_move(self, here, sizes, x) result(found)
        type(last_tries), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        real(wp), intent(inout) :: x(:)
        real(wp) :: length
        integer :: i, first

        self%made = self%made + 1
        first = 0
        do i = size(x), merge(self%made, 1, self%stage == singles), -1
            if (self%is_flat(i)) first = i
        end do
        found = first > 0
        if (.not. found) return
        select case (self%stage)
        case (singles)
            self%made = first
            call move(first, typical_step(sizes, here%space, first))
        case (joints)
            ! All up, all down, and one against the others; then the same at shorter lengths.
            found = count(self%is_flat) > 1 .and. self%made <= merge(9, 3, self%has_seen_change)
            do i = 1, size(x)
                length = typical_step(sizes, here%space, i)*(1 - joint_taper*i/size(x))/shortenings((self%made + 2)/3)
                if (modulo(self%made, 3) == 2 .or. (modulo(self%made, 3) == 0 .and. i == first)) length = -length
                if (self%is_flat(i)) call move(i, length)
            end do
        case default
            found = self%made <= 2*size(far_reaches) .and. .not. self%has_seen_change
            do i = 1, size(x)
                if (.not. (self%is_flat(i) .and. found)) cycle
                call move(i, (2*modulo(self%made, 2) - 1)*far_step(self, here, sizes, i))
            end do
        end select
    contains
        !> The other way if a bound is in the way.
        subroutine move(j, by)
            integer, intent(in) :: j
            real(wp), intent(in) :: by
            logical :: fits

            fits = merge(here%space%upper(j)/2 - x(j)/2, x(j)/2 - here%space%lower(j)/2, by > 0) >= abs(by)/2
            x(j) = x(j) + merge(by, -by, fits)
        end subroutine move
    end function next_blind_move

    pure real(wp) function far_step(self, here, sizes, i)
        type(last_tries), intent(in) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        integer, intent(in) :: i

        far_step = min(far_reaches((self%made + 1)/2)*min(typical_step(sizes, here%space, i), vast_step), &
            half_width(here%space, i))
    end function far_step

    !> Looks for the far side of a failing region, along the model's steps for radii from 1/16 of the first
    !> step to 64 times it.
    logical function next_leap(self, here, merit, sizes, trial, x) result(found)
        type(last_tries), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(step), intent(inout) :: trial
        real(wp), contiguous, intent(inout) :: x(:)
        real(wp) :: radius

        radius = scale(1.0_wp, self%made - 4)
        found = radius <= 64
        radius = radius*min(minval(sizes%first_step/max(here%space%reach, sizes%first_step/longest_radius)), &
            longest_radius)
        self%made = self%made + 1
        call merit%find_step(here, radius, trial)
        found = found .and. trial%length2 > 0 .and. is_finite(trial%length2)
        if (.not. found) return
        trial%point = here%set%s + radius*(trial%d/sqrt(trial%length2))
        call to_x(here%space, trial%point, x)
    end function next_leap

    !> The best point, with the blind variables on the other side of their start. They left a saddle, which has
    !> two ways down, by one that chance chose, and it may have no end.
    pure subroutine mirror_image(here, sizes, x)
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        real(wp), intent(out) :: x(N(here%set))

        x = merge(sizes%origin - (here%best_x - sizes%origin), here%best_x, sizes%is_blind)
        x = min(max(x, here%space%lower), here%space%upper)
    end subroutine mirror_image

    !> x has run far, so the search is to go on in longer units. False if there is no bound ahead of it.
    logical function lengthen_steps(sizes, space, x) result(is_bounded)
        type(scales), intent(inout) :: sizes
        type(frame), intent(in) :: space
        real(wp), intent(in) :: x(:)
        integer :: i

        is_bounded = .true.
        do i = 1, N(space)
            if (abs(x(i))/sqrt(longest_radius) <= sizes%first_step(i)) cycle
            is_bounded = merge(space%upper(i), -space%lower(i), x(i) > 0) < huge(x)
            if (.not. is_bounded) return
            call set_first_step(sizes, i, abs(x(i))/2)
        end do
    end function lengthen_steps

end module bobyqa_core_escape
